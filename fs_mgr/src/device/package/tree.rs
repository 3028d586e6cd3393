//! Checks every block of an image against its hash tree, in constant memory.

use std::io;

use super::shown;
use crate::avb::{HashKind, HashtreeDescriptor};
use crate::volume::Volume;

/// dm-verity's blocks are no larger than a page.
const BLOCK_SIZES: std::ops::RangeInclusive<u32> = 512..=65536;
/// How many bytes of blocks are read at once.
const BATCH: u64 = 1 << 20;

/// The messages follow the partition's name.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TreeError {
    #[error("cannot be read back: {0}")]
    Io(#[from] io::Error),
    #[error("has a hash tree that cannot be used: {0}")]
    Shape(String),
    #[error("is damaged: the block at byte {offset} does not match its hash tree")]
    Block { offset: u64 },
    #[error("is damaged: its hash tree does not match the signed root digest")]
    Root,
}

/// Blocks that follow each other: the data, or one level of the tree.
#[derive(Clone, Copy)]
struct Level {
    offset: u64,
    blocks: u64,
    block_size: u64,
}

/// Stops at the first fault, from the root down. `progress` gets the number of data bytes done so far.
pub fn verify_tree(
    image: &dyn Volume,
    tree: &HashtreeDescriptor,
    progress: &dyn Fn(u64),
) -> Result<(), TreeError> {
    let kind = HashKind::from_name(&tree.hash_algorithm).ok_or_else(|| {
        TreeError::Shape(format!("its algorithm '{}' is unknown", shown(&tree.hash_algorithm)))
    })?;
    let slot = kind.size().next_power_of_two() as u64;
    let levels = levels(tree, slot, image.size())?;
    let digest = |block: &[u8]| kind.digest(&[&tree.salt, block]);
    if digest(&read(image, levels[0].offset, levels[0].block_size)?) != tree.root_digest {
        return Err(TreeError::Root);
    }
    for (hashes, level) in levels.iter().zip(&levels[1..]) {
        let (block_size, batch) = (level.block_size, BATCH / level.block_size);
        for first in (0..level.blocks.div_ceil(batch)).map(|index| index * batch) {
            let count = batch.min(level.blocks - first);
            let offset = level.offset + first * block_size;
            let expected = read(image, hashes.offset + first * slot, count * slot)?;
            let blocks = read(image, offset, count * block_size)?;
            let mut pairs = blocks.chunks(length(block_size)).zip(expected.chunks(length(slot)));
            if let Some(index) = pairs.position(|(block, hash)| !hash.starts_with(&digest(block))) {
                return Err(TreeError::Block { offset: offset + index as u64 * block_size });
            }
            if level.offset == 0 {
                progress(offset + count * block_size);
            }
        }
    }
    Ok(())
}

/// The top level first, and the data last.
fn levels(tree: &HashtreeDescriptor, slot: u64, size: u64) -> Result<Vec<Level>, TreeError> {
    let require = |holds: bool, fault: &str| {
        if holds { Ok(()) } else { Err(TreeError::Shape(fault.to_owned())) }
    };
    let usable = |size: &u32| BLOCK_SIZES.contains(size) && size.is_power_of_two();
    require(tree.dm_verity_version == 1, "its dm-verity version is not 1")?;
    require(
        [tree.data_block_size, tree.hash_block_size].iter().all(usable),
        "a block size is not a power of two from 512 to 65536",
    )?;
    let (data_block, block_size) = (tree.data_block_size.into(), u64::from(tree.hash_block_size));
    require(tree.image_size >= data_block, "it covers no data")?;
    require(tree.image_size.max(tree.tree_offset) <= size, "it lies past the image's end")?;
    let data = Level { offset: 0, blocks: tree.image_size / data_block, block_size: data_block };
    let above = |below: &Level| {
        let blocks = below.blocks.div_ceil(block_size / slot);
        (below.blocks > 1).then_some(Level { offset: 0, blocks, block_size })
    };
    let mut levels: Vec<Level> = std::iter::successors(Some(data), above).collect();
    let mut offset = tree.tree_offset;
    for level in levels[1..].iter_mut().rev() {
        level.offset = offset;
        offset += level.blocks * block_size;
    }
    require(offset <= size, "it lies past the image's end")?;
    levels.reverse();
    Ok(levels)
}

fn length(bytes: u64) -> usize {
    usize::try_from(bytes).unwrap_or(usize::MAX)
}

fn read(image: &dyn Volume, offset: u64, bytes: u64) -> io::Result<Vec<u8>> {
    image.read_vec(offset, length(bytes))
}
