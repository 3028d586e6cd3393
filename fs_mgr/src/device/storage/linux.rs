//! Pinned files on ext4, f2fs and FAT.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};

use rustix::fs::{FallocateFlags, IFlags, StatVfsMountFlags, XattrFlags, fallocate};
use rustix::io::Errno;

use super::{Filesystem, Storage, ioctl};
use crate::device::sysfs;
use crate::kernel::Kernel;
use crate::volume::{FileVolume, Volume};
use crate::world::BlockDevice;

/// Of FIEMAP's flags, only these leave an extent usable: last, encrypted (with encoded), unwritten and merged.
const HARMLESS_FLAGS: u32 = 0x1 | 0x80 | 0x8 | 0x800 | 0x1000;
const LABEL: &str = "security.selinux";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Ext4,
    F2fs,
    Fat,
}

/// The running kernel's filesystems.
pub struct KernelStorage<'a>(&'a Kernel);

impl<'a> KernelStorage<'a> {
    pub fn new(kernel: &'a Kernel) -> Self {
        Self(kernel)
    }
}

fn kind(file: &File) -> io::Result<Kind> {
    match rustix::fs::fstatfs(file)?.f_type.to_le_bytes() {
        [0x53, 0xef, 0, 0, ..] => Ok(Kind::Ext4),
        [0x10, 0x20, 0xf5, 0xf2, ..] => Ok(Kind::F2fs),
        [0x44, 0x4d, 0, 0, ..] => Ok(Kind::Fat),
        _ => Err(io::Error::other("its filesystem is not ext4, f2fs or vfat")),
    }
}

impl Storage for KernelStorage<'_> {
    fn filesystem(&self, path: &str) -> io::Result<Filesystem> {
        let folder = File::open(path)?;
        let (kind, usage) = (kind(&folder)?, rustix::fs::fstatvfs(&folder)?);
        if usage.f_flag.contains(StatVfsMountFlags::RDONLY) {
            return Err(io::ErrorKind::ReadOnlyFilesystem.into());
        }
        let number = folder.metadata()?.dev();
        let number = format!("{}:{}", rustix::fs::major(number), rustix::fs::minor(number));
        let top = sysfs::by_number(self.0, &number).ok_or(io::ErrorKind::NotFound)?;
        // Encryption keeps each sector in its place, and rounds the size down to 4 KiB.
        let blocks =
            |device: &BlockDevice| sysfs::sectors(self.0, device).map(|sectors| sectors / 8);
        let device = sysfs::bottom(self.0, &top).filter(|bottom| blocks(bottom) == blocks(&top));
        let device = device.ok_or_else(|| {
            io::Error::other(format!("{} does not lie one to one on a partition", top.name))
        })?;
        Ok(Filesystem {
            direct: device == top,
            device,
            free: usage.f_bavail.saturating_mul(usage.f_frsize),
            max_file_size: if kind == Kind::Fat { u32::MAX.into() } else { 16 << 30 },
        })
    }

    fn allocate(&self, path: &str, size: u64) -> io::Result<()> {
        let file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
        match kind(&file)? {
            // FAT has no holes, so it fills the file with zeros.
            Kind::Fat => file.set_len(size)?,
            Kind::Ext4 => fallocate(&file, FallocateFlags::empty(), 0, size)?,
            Kind::F2fs => {
                ioctl::pin(&file)?;
                // f2fs gives up when it must collect garbage, and gets further on the next call.
                let mut reached = None;
                while let Err(error) = fallocate(&file, FallocateFlags::empty(), 0, size) {
                    let length = Some(file.metadata()?.len());
                    if error != Errno::AGAIN || length == std::mem::replace(&mut reached, length) {
                        return Err(if error == Errno::AGAIN { Errno::NOSPC } else { error }.into());
                    }
                }
            }
        }
        file.sync_all()
    }

    fn open_file(&self, path: &str) -> io::Result<Box<dyn Volume + '_>> {
        Ok(Box::new(FileVolume::new(File::options().read(true).write(true).open(path)?)?))
    }

    fn extents(&self, path: &str) -> io::Result<Vec<Range<u64>>> {
        let file = File::open(path)?;
        match kind(&file)? {
            Kind::Fat => clusters(&file),
            Kind::F2fs if !rustix::fs::ioctl_getflags(&file)?.contains(IFlags::NOCOW) => {
                Err(io::Error::other("f2fs does not keep it pinned"))
            }
            _ => mapped_extents(&file),
        }
    }

    fn drop_cache(&self, device: &BlockDevice) -> io::Result<()> {
        ioctl::flush_buffers(&File::open(device.node())?)
    }

    fn copy_label(&self, from: &str, to: &str) -> io::Result<()> {
        let mut label = [0; 256];
        match rustix::fs::getxattr(from, LABEL, &mut label) {
            Ok(length) => {
                Ok(rustix::fs::setxattr(to, LABEL, &label[..length], XattrFlags::empty())?)
            }
            Err(Errno::NODATA | Errno::NOTSUP) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}

fn mapped_extents(file: &File) -> io::Result<Vec<Range<u64>>> {
    let (size, mut next, mut ranges) = (file.metadata()?.len(), 0, Vec::new());
    let hole = |at| io::Error::other(format!("it has no block of its own at byte {at}"));
    while next < size {
        let from = next;
        for extent in ioctl::extents_from(file, from)? {
            // The first one may have begun in the call before.
            let skipped =
                next.checked_sub(extent.logical).filter(|skipped| *skipped < extent.length);
            let usable = extent.flags & !HARMLESS_FLAGS == 0 && extent.physical != 0;
            let skipped = skipped.filter(|_| usable).ok_or_else(|| hole(next))?;
            let length = (extent.length - skipped).min(size - next);
            ranges.push(extent.physical + skipped..extent.physical + skipped + length);
            next += length;
            if next == size {
                break;
            }
        }
        if next == from {
            return Err(hole(next));
        }
    }
    Ok(ranges)
}

/// FAT answers only for one block at a time, and a cluster's blocks follow each other.
fn clusters(file: &File) -> io::Result<Vec<Range<u64>>> {
    let (size, block) = (file.metadata()?.len(), u64::from(ioctl::block_size(file)?).max(1));
    let cluster = rustix::fs::fstatvfs(file)?.f_bsize.max(block);
    let mut ranges: Vec<Range<u64>> = Vec::new();
    for offset in (0..size.div_ceil(cluster)).map(|index| index * cluster) {
        let index = u32::try_from(offset / block).map_err(io::Error::other)?;
        let start = u64::from(ioctl::physical_block(file, index)?) * block;
        let end = start + cluster.min(size - offset);
        match ranges.last_mut() {
            _ if start == 0 => return Err(io::Error::other(format!("byte {offset} has no block"))),
            Some(last) if last.end == start => last.end = end,
            _ => ranges.push(start..end),
        }
    }
    Ok(ranges)
}
