//! What the fuzz targets share: seeds, the allocation limit, and sealing.

mod allocator;
pub mod lp;

use std::path::Path;

/// The most that a target lets compressed data unpack to.
pub const UNPACK_LIMIT: usize = 1 << 20;

/// Declares a target from its `seeds() -> Vec<Vec<u8>>` and its `check(&[u8])`.
#[macro_export]
macro_rules! target {
    ($seeds:ident, $check:ident) => {
        libfuzzer_sys::fuzz_target!(init: $crate::write_seeds($seeds), |input: &[u8]| $check(input));
    };
}

/// Writes the seeds into the folder that `FUZZ_SEEDS` names, before libFuzzer reads its corpus.
pub fn write_seeds(seeds: fn() -> Vec<Vec<u8>>) {
    let Some(folder) = std::env::var_os("FUZZ_SEEDS") else { return };
    for (index, seed) in seeds().into_iter().enumerate() {
        std::fs::write(Path::new(&folder).join(format!("seed-{index}")), seed).unwrap();
    }
}

const SEPARATOR: &[u8] = b"\xfe\xfd\xfc\xfb";

/// Several files as one input.
pub fn join(parts: &[&[u8]]) -> Vec<u8> {
    parts.join(SEPARATOR)
}

/// The reverse of [`join`]; parts that are not there are empty.
pub fn split<const N: usize>(mut input: &[u8]) -> [&[u8]; N] {
    std::array::from_fn(|_| {
        let end = input.windows(SEPARATOR.len()).position(|window| window == SEPARATOR);
        let part = &input[..end.unwrap_or(input.len())];
        input = end.map_or(&[], |end| &input[end + SEPARATOR.len()..]);
        part
    })
}

/// The little-endian 32-bit field at `offset`.
pub fn le32(bytes: &[u8], offset: usize) -> Option<usize> {
    Some(u32::from_le_bytes(*bytes.get(offset..)?.first_chunk()?) as usize)
}

/// Overwrites the bytes at `offset`, if they are all there.
pub fn put(bytes: &mut [u8], offset: usize, value: &[u8]) -> Option<()> {
    bytes.get_mut(offset..)?.get_mut(..value.len())?.copy_from_slice(value);
    Some(())
}

/// The value, or `None` once the error has been put into words, which is code to be tried too.
pub fn accepted<T>(result: Result<T, impl std::fmt::Display>) -> Option<T> {
    result.map_err(|error| assert!(!error.to_string().is_empty())).ok()
}
