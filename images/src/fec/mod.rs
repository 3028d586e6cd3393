//! dm-verity's forward error correction: RS(255, 255 - roots), interleaved over the whole image.
//!
//! The covered blocks are cut into `255 - roots` equal rows. A *round* is the blocks at one place in
//! every row, and its codewords are the bytes at one place in those blocks. Neighbouring blocks
//! thus fall into different rounds, and a long run of damage costs each round little.

mod decoder;
mod encoder;
mod field;

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use fs_mgr::volume::Volume;
use rayon::prelude::*;

use crate::error::{Error, Result};
use crate::length;
use crate::mosaic::read_padded;
use decoder::Errors;
use encoder::Encoder;

/// The kernel's limits on parity bytes a codeword.
const MIN_ROOTS: u32 = 2;
const MAX_ROOTS: u32 = 24;
/// How many codewords one task encodes: long reads, and registers that stay in the cache.
const TASK_WIDTH: u64 = 64 << 10;

/// The shape of the code over one image.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Fec {
    roots: usize,
    block_size: u64,
    rounds: u64,
}

impl Fec {
    pub fn new(roots: u32, block_size: u64, covered_size: u64) -> Result<Self> {
        if !(MIN_ROOTS..=MAX_ROOTS).contains(&roots) {
            let expected = format!("{MIN_ROOTS} to {MAX_ROOTS}, as the kernel demands");
            return Err(Error::parameter("number of FEC roots", roots, expected));
        }
        let rows = field::ORDER as u64 - u64::from(roots);
        Ok(Self {
            roots: roots as usize,
            block_size,
            rounds: covered_size.div_ceil(rows * block_size),
        })
    }

    /// The size of the parity data.
    pub fn size(&self) -> u64 {
        self.row_size() * self.roots as u64
    }

    pub fn round_of(&self, block: u64) -> u64 {
        block % self.rounds
    }

    pub fn row_of(&self, block: u64) -> usize {
        length(block / self.rounds)
    }

    /// The blocks of a round, row by row. The last may lie past the image, and count as zeros.
    pub fn blocks_of(&self, round: u64) -> impl Iterator<Item = u64> + use<> {
        let rounds = self.rounds;
        (0..self.rows()).map(move |row| row * rounds + round)
    }

    /// Writes the parity of `covered` to the start of `out`, on all cores.
    pub fn write(&self, covered: &dyn Volume, out: &File) -> io::Result<()> {
        (0..self.row_size().div_ceil(TASK_WIDTH)).into_par_iter().try_for_each(|task| {
            let start = task * TASK_WIDTH;
            let mut encoder =
                Encoder::new(self.roots, length(TASK_WIDTH.min(self.row_size() - start)));
            for row in 0..self.rows() {
                read_padded(covered, encoder.row(), row * self.row_size() + start)?;
                encoder.advance();
            }
            out.write_all_at(&encoder.parity(), start * self.roots as u64)
        })
    }

    /// Compares a round's `blocks`, as they now read, with the stored parity.
    pub fn compare(
        &self,
        round: u64,
        blocks: &[Vec<u8>],
        parity: &dyn Volume,
    ) -> io::Result<Mismatch> {
        let mut encoder = Encoder::new(self.roots, length(self.block_size));
        for block in blocks {
            encoder.row().copy_from_slice(block);
            encoder.advance();
        }
        let mut remainders = encoder.parity();
        let stored = parity.read_vec(round * remainders.len() as u64, remainders.len())?;
        remainders.iter_mut().zip(stored).for_each(|(remainder, stored)| *remainder ^= stored);
        Ok(Mismatch { roots: self.roots, remainders })
    }

    fn rows(&self) -> u64 {
        (field::ORDER - self.roots) as u64
    }

    fn row_size(&self) -> u64 {
        self.rounds * self.block_size
    }
}

/// How the codewords of one round differ from their parity.
pub(crate) struct Mismatch {
    roots: usize,
    remainders: Vec<u8>,
}

impl Mismatch {
    /// Corrects `blocks`, each given with its row, taking the rows in `erasures` to be bad. Like
    /// the kernel, it gives up if any codeword is beyond repair.
    pub fn correct(&self, blocks: &mut [(usize, Vec<u8>)], erasures: &[usize]) -> Option<()> {
        for (place, remainder) in self.remainders.chunks(self.roots).enumerate() {
            if crate::is_zero(remainder) {
                continue;
            }
            let errors = Errors::find(remainder, erasures)?;
            for (row, block) in blocks.iter_mut() {
                block[place] ^= errors.correction(*row);
            }
        }
        Some(())
    }
}
