//! Checks every block of an image against its hash tree, in constant memory.

use std::io;

use super::shown;
use crate::avb::{HashKind, HashtreeDescriptor, TreeLevel};
use crate::volume::Volume;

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

/// Stops at the first fault, from the root down. `progress` gets the number of data bytes done so far.
pub fn verify_tree(
    image: &dyn Volume,
    tree: &HashtreeDescriptor,
    progress: &dyn Fn(u64),
) -> Result<(), TreeError> {
    let kind = HashKind::from_name(&tree.hash_algorithm).ok_or_else(|| {
        TreeError::Shape(format!("its algorithm '{}' is unknown", shown(&tree.hash_algorithm)))
    })?;
    let slot = kind.slot_size() as u64;
    let levels = levels(tree, kind, image.size())?;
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

/// The top level first, and the data last, each with its offset in the image of `size` bytes.
fn levels(
    tree: &HashtreeDescriptor,
    kind: HashKind,
    size: u64,
) -> Result<Vec<TreeLevel>, TreeError> {
    let shape = |fault: &str| TreeError::Shape(fault.to_owned());
    let require = |holds: bool, fault: &str| if holds { Ok(()) } else { Err(shape(fault)) };
    require(tree.dm_verity_version == 1, "its dm-verity version is not 1")?;
    require(tree.image_size.max(tree.tree_offset) <= size, "it lies past the image's end")?;
    let data_block = u64::from(tree.data_block_size);
    // The kernel leaves out a last block that is not whole.
    let covered = tree.image_size - tree.image_size.checked_rem(data_block).unwrap_or(0);
    let mut levels = TreeLevel::all(kind, [tree.data_block_size, tree.hash_block_size], covered)
        .map_err(|_| shape("a block size is not a power of two from 512 to 65536"))?;
    require(covered > 0, "it covers no data")?;
    for level in &mut levels[1..] {
        level.offset += tree.tree_offset;
        require(level.offset + level.size() <= size, "it lies past the image's end")?;
    }
    levels.reverse();
    Ok(levels)
}

fn length(bytes: u64) -> usize {
    usize::try_from(bytes).unwrap_or(usize::MAX)
}

fn read(image: &dyn Volume, offset: u64, bytes: u64) -> io::Result<Vec<u8>> {
    image.read_vec(offset, length(bytes))
}
