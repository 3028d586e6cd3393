//! Checks every block of a partition, and tries FEC on those that fail.

use std::io;
use std::ops::Range;

use fs_mgr::avb::HashtreeDescriptor;
use fs_mgr::volume::Volume;
use rayon::prelude::*;

use super::device::{Block, Repair, VerityDevice};
use crate::error::Result;
use crate::{Progress, length};

/// The most bytes that one task reads at once.
const READ_SIZE: u64 = 512 << 10;

/// All that dm-verity would find wrong with a partition.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Damage {
    /// Data blocks that do not match the tree, in order.
    pub data: Vec<DamagedBlocks>,
    /// Tree blocks that do not match the level above, in order.
    pub tree: Vec<DamagedBlocks>,
    /// Data blocks that cannot be read because a tree block above them is lost.
    pub unchecked: Vec<Range<u64>>,
    /// The top of the tree does not match the root digest even after FEC, as when the descriptor
    /// belongs to another build.
    pub root_mismatch: bool,
}

/// A run of damaged blocks with one fate.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct DamagedBlocks {
    /// Counted from the start of the partition, as in the kernel's log.
    pub blocks: Range<u64>,
    /// The kernel would repair them through FEC.
    pub repairable: bool,
}

impl Damage {
    /// No block is damaged.
    pub fn is_clean(&self) -> bool {
        self.data.is_empty() && self.tree.is_empty()
    }

    /// Every read would succeed, through FEC where need be.
    pub fn is_repairable(&self) -> bool {
        self.data.iter().chain(&self.tree).all(|run| run.repairable)
    }
}

/// Checks `volume` against `descriptor` on all cores. `progress` is told of each byte of data.
///
/// A block that the tree says is all zeros never counts as damaged: the kernel does not read it.
pub fn check(
    volume: &dyn Volume,
    descriptor: &HashtreeDescriptor,
    progress: Progress,
) -> Result<Damage> {
    let device = VerityDevice::new(volume, descriptor)?;
    let mut damage = Damage::default();
    let top = device.tree.levels.len() - 1;
    // Top down, so that each level is judged by one that is already repaired.
    for level in (0..=top).rev() {
        let (damaged, unchecked) =
            scan(&device, level, if level == 0 { progress } else { &|_| {} })?;
        let fates = repair(&device, level, damaged)?;
        damage.root_mismatch |= level == top && fates.iter().any(|(_, repairable)| !repairable);
        let runs = if level == 0 { &mut damage.data } else { &mut damage.tree };
        for (index, repairable) in fates {
            let number = device.number(Block { level, index });
            match runs.last_mut() {
                Some(run) if run.blocks.end == number && run.repairable == repairable => {
                    run.blocks.end += 1
                }
                _ => runs.push(DamagedBlocks { blocks: number..number + 1, repairable }),
            }
        }
        damage.unchecked = unchecked;
    }
    Ok(damage)
}

type Device<'a> = VerityDevice<&'a dyn Volume>;

/// The blocks of `level` that are damaged, and those that have no digest to be judged by.
fn scan(
    device: &Device,
    level: usize,
    progress: Progress,
) -> io::Result<(Vec<u64>, Vec<Range<u64>>)> {
    let shape = device.tree.levels[level];
    // Both are powers of two, so a batch never spans two parents.
    let batch_size = device.fan_out().min(READ_SIZE / shape.block_size);
    let batch = |number: u64| number * batch_size..shape.blocks.min((number + 1) * batch_size);
    let results = (0..shape.blocks.div_ceil(batch_size)).into_par_iter().map(|number| {
        let indices = batch(number);
        let damaged = scan_siblings(device, level, indices.clone());
        progress((indices.end - indices.start) * shape.block_size);
        damaged
    });
    let (mut damaged, mut unchecked) = (Vec::new(), Vec::<Range<u64>>::new());
    for (indices, result) in (0..).map(batch).zip(results.collect::<io::Result<Vec<_>>>()?) {
        match (result, unchecked.last_mut()) {
            (Some(found), _) => damaged.extend(found),
            (None, Some(run)) if run.end == indices.start => run.end = indices.end,
            (None, _) => unchecked.push(indices),
        }
    }
    Ok((damaged, unchecked))
}

fn scan_siblings(
    device: &Device,
    level: usize,
    indices: Range<u64>,
) -> io::Result<Option<Vec<u64>>> {
    let first = Block { level, index: indices.start };
    let Some(digests) = device.digests_around(first, Repair::Finished)? else { return Ok(None) };
    let content = device.read(first, indices.end - indices.start)?;
    let blocks = indices.zip(content.chunks(length(device.tree.levels[level].block_size)));
    let damaged = blocks.filter(|&(index, content)| {
        let block = Block { level, index };
        let expected = device.digest_among(block, &digests);
        !device.is_ignored(block, expected) && device.tree.digest(content) != expected
    });
    Ok(Some(damaged.map(|(index, _)| index).collect()))
}

/// Each of the `damaged` blocks in order, and whether FEC repairs it. A round is decoded once.
fn repair(device: &Device, level: usize, mut damaged: Vec<u64>) -> io::Result<Vec<(u64, bool)>> {
    let Some(fec) = device.fec else {
        return Ok(damaged.into_iter().map(|index| (index, false)).collect());
    };
    let round = |index: &u64| fec.round_of(device.fec_number(Block { level, index: *index }));
    damaged.sort_by_key(round);
    let rounds = damaged.par_chunk_by(|a, b| round(a) == round(b)).map(|indices| {
        let blocks: Vec<Block> = indices.iter().map(|&index| Block { level, index }).collect();
        let repaired = indices.iter().zip(device.repair(&blocks)?);
        // Only tree blocks are needed again.
        let kept = |content: Vec<u8>| if level == 0 { Vec::new() } else { content };
        Ok(repaired.map(|(&index, content)| (index, content.map(kept))).collect::<Vec<_>>())
    });
    let mut fates = Vec::new();
    for (index, content) in rounds.collect::<io::Result<Vec<_>>>()?.into_iter().flatten() {
        fates.push((index, content.is_some()));
        device.remember(Block { level, index }, content);
    }
    fates.sort_unstable();
    Ok(fates)
}
