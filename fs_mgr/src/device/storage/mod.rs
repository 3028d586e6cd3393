//! What only a running device asks of its filesystems, beyond [`World`](crate::world::World).

mod ioctl;
mod linux;

use std::io;
use std::ops::Range;

pub use linux::KernelStorage;

use crate::volume::Volume;
use crate::world::BlockDevice;

/// A filesystem that can hold images.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Filesystem {
    /// The partition that its blocks lie on, below any encryption.
    pub device: BlockDevice,
    /// Whether what is written to a file reaches `device` unchanged.
    pub direct: bool,
    /// In bytes, as is the next.
    pub free: u64,
    pub max_file_size: u64,
}

/// Files whose blocks stay put, so that the first stage can map them without mounting their filesystem.
pub trait Storage {
    /// The filesystem that holds `path`; an error says why it cannot hold images.
    fn filesystem(&self, path: &str) -> io::Result<Filesystem>;
    /// Creates a pinned file with all of its blocks, and writes them only where the filesystem insists.
    fn allocate(&self, path: &str, size: u64) -> io::Result<()>;
    /// Opens such a file for writing.
    fn open_file(&self, path: &str) -> io::Result<Box<dyn Volume + '_>>;
    /// The bytes of [`Filesystem::device`] that the file has, in its order; an error if it is no longer pinned.
    fn extents(&self, path: &str) -> io::Result<Vec<Range<u64>>>;
    /// Makes the next reads of `device` come from the disk.
    fn drop_cache(&self, device: &BlockDevice) -> io::Result<()>;
    /// Gives `to` the SELinux label of `from`, if that has one.
    fn copy_label(&self, from: &str, to: &str) -> io::Result<()>;
}
