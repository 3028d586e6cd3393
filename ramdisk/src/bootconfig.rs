//! The bootconfig block that a bootloader appends to the ramdisk: text, size, checksum, magic.

use crate::{array_at, byte_sum, size_at, until_nul};

const MAGIC: &[u8] = b"#BOOTCONFIG\n";
/// The kernel's `XBC_DATA_MAX`.
pub const MAX_SIZE: usize = 32767;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BootconfigError {
    #[error("the bootconfig trailer gives a size of {size} bytes, and {room} come before it")]
    BadSize { size: usize, room: usize },
    #[error("the bootconfig has checksum {found:#x}; its trailer says {expected:#x}")]
    Checksum { expected: u32, found: u32 },
    #[error("the bootconfig has {size} bytes; the kernel takes at most {MAX_SIZE}")]
    TooLarge { size: usize },
}

/// Appends `text` and its trailer to a ramdisk that has none.
pub fn append(ramdisk: &mut Vec<u8>, text: &[u8]) -> Result<(), BootconfigError> {
    // NULs end the text and align the file, for loaders that round its size up.
    let size = (ramdisk.len() + text.len() + 1).next_multiple_of(4) - ramdisk.len();
    let stored_size = u32::try_from(size)
        .ok()
        .filter(|_| size <= MAX_SIZE)
        .ok_or(BootconfigError::TooLarge { size })?;
    ramdisk.extend(text);
    ramdisk.resize(ramdisk.len() + size - text.len(), 0);
    ramdisk.extend(stored_size.to_le_bytes());
    ramdisk.extend(byte_sum(text).to_le_bytes());
    ramdisk.extend(MAGIC);
    Ok(())
}

/// Splits a ramdisk into its archives and its bootconfig text, if it has one.
pub fn split(ramdisk: &[u8]) -> Result<(&[u8], Option<&[u8]>), BootconfigError> {
    // The kernel looks up to three bytes back from the end.
    let before_magic = (0..4)
        .filter_map(|slack| ramdisk.len().checked_sub(slack))
        .find_map(|end| ramdisk[..end].strip_suffix(MAGIC));
    let Some((body, fields)) = before_magic.and_then(|rest| rest.split_last_chunk::<8>()) else {
        return Ok((ramdisk, None));
    };
    let size = size_at(fields, 0).unwrap_or_default();
    let expected = u32::from_le_bytes(array_at(fields, 4).unwrap_or_default());
    let start = body.len().checked_sub(size);
    let start = start.ok_or(BootconfigError::BadSize { size, room: body.len() })?;
    let (archives, text) = body.split_at(start);
    match byte_sum(text) {
        found if found != expected => Err(BootconfigError::Checksum { expected, found }),
        _ if size > MAX_SIZE => Err(BootconfigError::TooLarge { size }),
        _ => Ok((archives, Some(until_nul(text)))),
    }
}
