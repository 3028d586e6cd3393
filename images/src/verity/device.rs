//! A model of the kernel's dm-verity target, with `ignore_zero_blocks` as Android always sets it.

use std::collections::HashMap;
use std::io;
use std::sync::{PoisonError, RwLock};

use fs_mgr::avb::HashtreeDescriptor;
use fs_mgr::volume::{Volume, Window};

use super::tree::Tree;
use crate::error::{Error, Result, require_within};
use crate::fec::Fec;
use crate::length;
use crate::mosaic::{Mosaic, read_padded};

/// A block of the data, which is level 0, or of the tree.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Block {
    pub level: usize,
    pub index: u64,
}

/// Whether a look-up may start the repair of a tree block, or only use finished repairs.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Repair {
    Allowed,
    Finished,
}

/// Reads a partition through its hash tree and FEC.
pub struct VerityDevice<V> {
    volume: V,
    pub(super) tree: Tree,
    descriptor: HashtreeDescriptor,
    pub(super) fec: Option<Fec>,
    /// Each damaged tree block met so far, and what FEC made of it.
    repairs: RwLock<HashMap<Block, Option<Vec<u8>>>>,
}

impl<V: Volume> VerityDevice<V> {
    /// Fails where the kernel would refuse the table. Nothing is read yet.
    pub fn new(volume: V, descriptor: &HashtreeDescriptor) -> Result<Self> {
        let tree = Tree::described(descriptor)?;
        require_within("data", 0, descriptor.image_size, volume.size())?;
        require_within("hash tree", descriptor.tree_offset, tree.size(), volume.size())?;
        if descriptor.root_digest.len() != tree.zero_digest.len() {
            let (found, expected) = (descriptor.root_digest.len(), tree.zero_digest.len());
            return Err(Error::parameter("root digest's size", found, expected));
        }
        let fec =
            (descriptor.fec_size > 0).then(|| described_fec(descriptor, &tree, volume.size()));
        let (fec, descriptor) = (fec.transpose()?, descriptor.clone());
        Ok(Self { volume, tree, descriptor, fec, repairs: RwLock::default() })
    }

    /// What the kernel returns for data block `index`, after any repair. `None` is corruption.
    pub fn read_block(&self, index: u64) -> io::Result<Option<Vec<u8>>> {
        if index >= self.tree.levels[0].blocks {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        self.verified(Block { level: 0, index }, Repair::Allowed)
    }

    /// The content of `block`, if it can be traced to the root digest.
    pub(super) fn verified(&self, block: Block, repair: Repair) -> io::Result<Option<Vec<u8>>> {
        if let Some(known) = self.repairs.read().unwrap_or_else(PoisonError::into_inner).get(&block)
        {
            return Ok(known.clone());
        }
        let Some(expected) = self.expected_digest(block, repair)? else { return Ok(None) };
        let mut content = self.read(block, 1)?;
        if self.is_ignored(block, &expected) {
            content.fill(0);
        }
        if self.tree.digest(&content) == expected {
            return Ok(Some(content));
        }
        if repair == Repair::Finished {
            return Ok(None);
        }
        let repaired = self.repair(&[block])?.pop().flatten();
        self.remember(block, repaired.clone());
        Ok(repaired)
    }

    /// Whether the kernel returns zeros for `block` without reading it.
    pub(super) fn is_ignored(&self, block: Block, expected: &[u8]) -> bool {
        block.level == 0 && expected == self.tree.zero_digest
    }

    pub(super) fn remember(&self, block: Block, repaired: Option<Vec<u8>>) {
        if block.level > 0 {
            self.repairs.write().unwrap_or_else(PoisonError::into_inner).insert(block, repaired);
        }
    }

    /// How many digests a tree block holds.
    pub(super) fn fan_out(&self) -> u64 {
        u64::from(self.descriptor.hash_block_size) / self.tree.slot_size() as u64
    }

    /// The digests of `block` and its siblings: its parent, or else the root digest.
    pub(super) fn digests_around(
        &self,
        block: Block,
        repair: Repair,
    ) -> io::Result<Option<Vec<u8>>> {
        if block.level + 1 == self.tree.levels.len() {
            return Ok(Some(self.descriptor.root_digest.clone()));
        }
        self.verified(Block { level: block.level + 1, index: block.index / self.fan_out() }, repair)
    }

    /// The digest of `block`, out of [`Self::digests_around`].
    pub(super) fn digest_among<'a>(&self, block: Block, digests: &'a [u8]) -> &'a [u8] {
        let start = length(block.index % self.fan_out()) * self.tree.slot_size();
        &digests[start..][..self.descriptor.root_digest.len()]
    }

    fn expected_digest(&self, block: Block, repair: Repair) -> io::Result<Option<Vec<u8>>> {
        let digests = self.digests_around(block, repair)?;
        Ok(digests.map(|digests| self.digest_among(block, &digests).to_vec()))
    }

    /// Where `block` lies in the partition, in blocks of its own size: the kernel's number for it.
    pub(super) fn number(&self, block: Block) -> u64 {
        self.offset(block) / self.tree.levels[block.level].block_size
    }

    fn offset(&self, block: Block) -> u64 {
        let level = self.tree.levels[block.level];
        let start = if block.level == 0 { 0 } else { self.descriptor.tree_offset + level.offset };
        start + block.index * level.block_size
    }

    /// `count` blocks from `first` on, unchecked.
    pub(super) fn read(&self, first: Block, count: u64) -> io::Result<Vec<u8>> {
        self.volume
            .read_vec(self.offset(first), length(count * self.tree.levels[first.level].block_size))
    }

    /// The place of `block` among those that FEC covers: the data, and right after it the tree.
    pub(super) fn fec_number(&self, block: Block) -> u64 {
        let level = self.tree.levels[block.level];
        let before = if block.level == 0 { 0 } else { self.descriptor.image_size + level.offset };
        before / level.block_size + block.index
    }

    /// Repairs blocks that share an FEC round. As the kernel does, it first decodes blindly, then
    /// again with the data blocks that fail their hashes as erasures, and believes only the hash.
    pub(super) fn repair(&self, targets: &[Block]) -> io::Result<Vec<Option<Vec<u8>>>> {
        let mut repaired = vec![None; targets.len()];
        let (Some(fec), Some(first)) = (self.fec, targets.first()) else { return Ok(repaired) };
        let round = fec.round_of(self.fec_number(*first));
        let (rows, erasures) = self.read_round(fec, round)?;
        let parity = Window::new(&self.volume, self.descriptor.fec_offset, fec.size());
        let mismatch = fec.compare(round, &rows, &parity)?;
        for erasures in [&[][..], &erasures] {
            let target_rows = targets.iter().map(|target| fec.row_of(self.fec_number(*target)));
            let mut candidates: Vec<_> = target_rows.map(|row| (row, rows[row].clone())).collect();
            if repaired.iter().all(Option::is_some)
                || mismatch.correct(&mut candidates, erasures).is_none()
            {
                continue;
            }
            for ((target, (_, content)), result) in
                targets.iter().zip(candidates).zip(&mut repaired)
            {
                if self.expected_digest(*target, Repair::Finished)?
                    == Some(self.tree.digest(&content))
                {
                    *result = Some(content);
                }
            }
        }
        Ok(repaired)
    }

    /// A round's blocks, and the rows of those that are known to be bad.
    fn read_round(&self, fec: Fec, round: u64) -> io::Result<(Vec<Vec<u8>>, Vec<usize>)> {
        let (data, descriptor) = (self.tree.levels[0], &self.descriptor);
        let mut covered = Mosaic::default();
        covered.push(&self.volume, descriptor.image_size);
        let rest = Window::new(&self.volume, descriptor.tree_offset, u64::MAX);
        covered.push(rest, descriptor.fec_offset - descriptor.image_size);

        let (mut rows, mut erasures) = (Vec::new(), Vec::new());
        for index in fec.blocks_of(round) {
            let mut content = vec![0; length(data.block_size)];
            let block = Block { level: 0, index };
            let expected = if index < data.blocks {
                self.expected_digest(block, Repair::Finished)?
            } else {
                None
            };
            if !expected.as_ref().is_some_and(|expected| self.is_ignored(block, expected)) {
                read_padded(&covered, &mut content, index * data.block_size)?;
            }
            if expected.is_some_and(|expected| expected != self.tree.digest(&content)) {
                erasures.push(rows.len());
            }
            rows.push(content);
        }
        Ok((rows, erasures))
    }
}

/// Android's table has FEC cover all that lies before it.
fn described_fec(descriptor: &HashtreeDescriptor, tree: &Tree, volume_size: u64) -> Result<Fec> {
    let block_size = descriptor.data_block_size;
    if descriptor.hash_block_size != block_size {
        let expected = format!("{block_size}: with FEC it must be the data's");
        return Err(Error::parameter("hash block size", descriptor.hash_block_size, expected));
    }
    let covered = descriptor.image_size.saturating_add(tree.size());
    if descriptor.fec_offset < covered {
        let expected = format!("at least {covered}, the size of data and tree");
        return Err(Error::parameter("FEC offset", descriptor.fec_offset, expected));
    }
    let fec = Fec::new(descriptor.fec_num_roots, block_size.into(), descriptor.fec_offset)?;
    require_within("FEC data", descriptor.fec_offset, fec.size(), volume_size)?;
    Ok(fec)
}
