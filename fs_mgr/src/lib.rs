//! Dynamic partitions, verified boot, DSU and Android's first-stage boot flow.
#![warn(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

pub mod avb;
pub mod boot;
mod crc32;
#[cfg(feature = "device")]
pub mod device;
pub mod dm;
pub mod dsu;
pub mod gpt;
pub mod hex;
pub mod kernel;
pub mod lp;
pub mod misc;
pub mod modules;
mod parallel;
pub mod probe;
pub mod props;
pub mod report;
pub mod sparse;
pub mod volume;
pub mod world;

pub use crc32::crc32;

/// The unit of device-mapper tables and of super's extents, whatever the disk's own sector size.
pub const SECTOR: u64 = 512;

/// The text in a fixed-size field, up to its first NUL.
fn field_text(field: &[u8]) -> String {
    String::from_utf8_lossy(field.split(|byte| *byte == 0).next().unwrap_or(field)).into_owned()
}

/// `text` padded with NULs; `None` where it does not fit.
fn text_field<const N: usize>(text: &str) -> Option<[u8; N]> {
    let mut field = [0; N];
    field.get_mut(..text.len())?.copy_from_slice(text.as_bytes());
    Some(field)
}

/// Sorts with a heap. The standard library's sorts would add 5 KiB to the init for each type.
fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    items.into_iter().collect::<std::collections::BinaryHeap<T>>().into_sorted_vec()
}
