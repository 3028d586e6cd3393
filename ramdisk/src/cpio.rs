//! cpio archives in the "newc" format, the only one that the kernel unpacks.

use std::io::Write;
use std::sync::Arc;

use crate::{byte_sum, pad_to, until_nul};

/// The most entries in one ramdisk. A large recovery ramdisk has about 5,000.
pub const MAX_ENTRIES: usize = 100_000;
/// The kernel's `PATH_MAX`, which counts the closing NUL.
pub(crate) const MAX_NAME_SIZE: usize = 4096;

pub(crate) const TYPE_MASK: u32 = 0o170_000;
pub(crate) const FIFO: u32 = 0o010_000;
pub(crate) const CHAR_DEVICE: u32 = 0o020_000;
pub(crate) const DIRECTORY: u32 = 0o040_000;
pub(crate) const BLOCK_DEVICE: u32 = 0o060_000;
pub(crate) const FILE: u32 = 0o100_000;
pub(crate) const SYMLINK: u32 = 0o120_000;
pub(crate) const SOCKET: u32 = 0o140_000;

const MAGIC: &[u8] = b"070701";
const CHECKSUMMED_MAGIC: &[u8] = b"070702";
const FIELDS: usize = 13;
const HEADER_SIZE: usize = MAGIC.len() + 8 * FIELDS;
const TRAILER: &[u8] = b"TRAILER!!!";
/// What the `cpio` program reads at a time, and so where it looks for a next archive.
const BLOCK_SIZE: usize = 512;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CpioError {
    #[error("no newc cpio header at byte {offset}, but \"{}\"", found.escape_ascii())]
    BadMagic { offset: usize, found: Vec<u8> },
    #[error("the cpio archive has the old format; the kernel needs `cpio -H newc`")]
    OldFormat,
    #[error("the cpio header at byte {offset} has a field that is not hexadecimal")]
    BadField { offset: usize },
    #[error("the cpio entry at byte {offset} needs {needed} bytes, and {left} are left")]
    Truncated { offset: usize, needed: usize, left: usize },
    #[error(
        "the name of the cpio entry at byte {offset} takes {size} bytes; it must end in a NUL \
         and take at most {MAX_NAME_SIZE}"
    )]
    BadName { offset: usize, size: usize },
    #[error("\"{}\" has checksum {found:#x}; its header says {expected:#x}", name.escape_ascii())]
    Checksum { name: Vec<u8>, expected: u32, found: u32 },
    #[error("more than the limit of {MAX_ENTRIES} cpio entries")]
    TooManyEntries,
}

/// One member of an archive, with every field of its header.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// As stored: any bytes but NUL. Only a [`Tree`](crate::Tree) gives it a meaning.
    pub name: Vec<u8>,
    /// File type and permissions, as in `st_mode`.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub mtime: u32,
    /// Entries with two or more `links` and the same `inode` and `device` are one file.
    pub links: u32,
    pub inode: u32,
    pub device: (u32, u32),
    /// Major and minor of a device node.
    pub node: (u32, u32),
    /// Whether the header carries a checksum (`cpio -H crc`).
    pub checksummed: bool,
    /// A file's content or a symlink's target; under 4 GiB.
    pub data: Arc<[u8]>,
}

/// The entries up to a trailer.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Archive {
    pub entries: Vec<Entry>,
}

impl Entry {
    /// An entry that root owns, dated 1970.
    pub fn new(name: impl Into<Vec<u8>>, mode: u32, data: impl Into<Arc<[u8]>>) -> Self {
        Self { name: name.into(), mode, links: 1, data: data.into(), ..Self::default() }
    }

    pub(crate) fn file_type(&self) -> u32 {
        self.mode & TYPE_MASK
    }

    /// What all the names of a hard-linked file have in common.
    pub(crate) fn link_key(&self) -> Option<((u32, u32), u32, u32)> {
        let can_link = !matches!(self.file_type(), DIRECTORY | SYMLINK);
        (can_link && self.links >= 2).then_some((self.device, self.inode, self.file_type()))
    }

    /// The entry at `offset`, and where it ends.
    fn parse(bytes: &[u8], offset: usize) -> Result<(Self, usize), CpioError> {
        let rest = &bytes[offset..];
        let need = |needed| {
            rest.get(..needed).ok_or(CpioError::Truncated { offset, needed, left: rest.len() })
        };
        let magic = need(MAGIC.len())?;
        if magic == b"070707" {
            return Err(CpioError::OldFormat);
        } else if !starts_archive(magic) {
            return Err(CpioError::BadMagic { offset, found: magic.to_vec() });
        }
        let mut fields = [0; FIELDS];
        for (field, digits) in fields.iter_mut().zip(need(HEADER_SIZE)?[MAGIC.len()..].chunks(8)) {
            *field = digits
                .iter()
                .try_fold(0, |value, &digit| Some(value << 4 | char::from(digit).to_digit(16)?))
                .ok_or(CpioError::BadField { offset })?;
        }
        let [inode, mode, uid, gid, links, mtime, size, ..] = fields;
        let [.., major, minor, node_major, node_minor, name_size, checksum] = fields;

        let bad_name = CpioError::BadName { offset, size: name_size as usize };
        if name_size as usize > MAX_NAME_SIZE {
            return Err(bad_name);
        }
        let name_end = HEADER_SIZE + name_size as usize;
        let name = until_nul(need(name_end)?[HEADER_SIZE..].strip_suffix(b"\0").ok_or(bad_name)?);
        let data_start = name_end.next_multiple_of(4);
        let data_end = data_start.saturating_add(size as usize);
        let data = if size == 0 { &[] } else { &need(data_end)?[data_start..] };

        let checksummed = magic == CHECKSUMMED_MAGIC;
        if checksummed && mode & TYPE_MASK == FILE && byte_sum(data) != checksum {
            let name = name.to_vec();
            return Err(CpioError::Checksum { name, expected: checksum, found: byte_sum(data) });
        }
        let (device, node) = ((major, minor), (node_major, node_minor));
        let plain = Self::new(name, mode, data);
        let entry = Self { uid, gid, mtime, links, inode, device, node, checksummed, ..plain };
        Ok((entry, offset + data_end.next_multiple_of(4).min(rest.len())))
    }

    fn encode(&self, out: &mut Vec<u8>) {
        let size = |length: usize| u32::try_from(length).expect("a cpio entry is under 4 GiB");
        let has_sum = self.checksummed && self.file_type() == FILE;
        let fields: [u32; FIELDS] = [
            self.inode,
            self.mode,
            self.uid,
            self.gid,
            self.links,
            self.mtime,
            size(self.data.len()),
            self.device.0,
            self.device.1,
            self.node.0,
            self.node.1,
            size(self.name.len() + 1),
            if has_sum { byte_sum(&self.data) } else { 0 },
        ];
        out.extend(if self.checksummed { CHECKSUMMED_MAGIC } else { MAGIC });
        for field in fields {
            write!(out, "{field:08x}").expect("writing to memory does not fail");
        }
        out.extend(&self.name);
        out.push(0);
        pad_to(out, 4);
        out.extend_from_slice(&self.data);
        pad_to(out, 4);
    }
}

impl Archive {
    pub fn new(entries: Vec<Entry>) -> Self {
        Self { entries }
    }

    /// Reads the archive at `offset` and returns where it ends. As for the kernel, the trailer is
    /// optional and zeros may follow any entry. Each entry read is taken off `entries_left`.
    pub(crate) fn parse(
        bytes: &[u8],
        mut offset: usize,
        entries_left: &mut usize,
    ) -> Result<(Self, usize), CpioError> {
        let mut entries = Vec::new();
        loop {
            *entries_left = entries_left.checked_sub(1).ok_or(CpioError::TooManyEntries)?;
            let (entry, end) = Entry::parse(bytes, offset)?;
            if entry.name == TRAILER {
                return Ok((Self { entries }, end));
            }
            entries.push(entry);
            offset = end + crate::leading_zeros(&bytes[end..]);
            if !offset.is_multiple_of(4) || bytes.get(offset) != Some(&b'0') {
                return Ok((Self { entries }, end));
            }
        }
    }

    /// The entries and a trailer, padded as `cpio` pads them.
    ///
    /// # Panics
    /// If an entry holds 4 GiB or more, which the format cannot say.
    pub fn encode(&self) -> Vec<u8> {
        // Growing step by step would take up to twice the memory.
        let size = |entry: &Entry| entry.name.len() + entry.data.len() + 128;
        let mut out =
            Vec::with_capacity(self.entries.iter().map(size).sum::<usize>() + 2 * BLOCK_SIZE);
        for entry in &self.entries {
            entry.encode(&mut out);
        }
        let checksummed = self.entries.last().is_some_and(|entry| entry.checksummed);
        Entry { checksummed, ..Entry::new(TRAILER, 0, []) }.encode(&mut out);
        pad_to(&mut out, BLOCK_SIZE);
        out
    }
}

pub(crate) fn starts_archive(bytes: &[u8]) -> bool {
    bytes.starts_with(MAGIC) || bytes.starts_with(CHECKSUMMED_MAGIC)
}
