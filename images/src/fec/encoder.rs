//! A Reed-Solomon encoder for thousands of codewords at once.
//!
//! dm-verity interleaves its codewords, so consecutive bytes on disk belong to consecutive
//! codewords. A row of input therefore advances every codeword by one symbol, and the usual
//! shift register runs on whole vectors. Multiplying by a fixed coefficient is a few doublings and
//! XORs, which the compiler turns into SSE2, AVX2 or NEON with no table look-ups.

#![allow(unsafe_code)]

use zerocopy::IntoBytes;

use super::field;

/// One symbol each of 256 codewords: as much as stays in vector registers.
type Tile = [u64; 32];
const TILE_BYTES: usize = size_of::<Tile>();

pub(super) struct Encoder {
    roots: usize,
    /// For each bit, lowest first, the register stages whose coefficient has it set.
    taps: Vec<Vec<usize>>,
    /// `roots` stages for each tile of the row, each set a ring that starts at `head`.
    stages: Vec<Tile>,
    head: usize,
    row: Vec<Tile>,
}

impl Encoder {
    /// An encoder for `width` codewords, a multiple of 256.
    pub(super) fn new(roots: usize, width: usize) -> Self {
        let mut generator = vec![0; roots + 1];
        generator[0] = 1;
        for root in 0..roots {
            field::multiply_by_binomial(&mut generator, field::power(root));
        }
        let coefficients = &generator[1..];
        let taps = (0..u8::BITS)
            .take_while(|bit| coefficients.iter().any(|coefficient| coefficient >> bit != 0))
            .map(|bit| (0..roots).filter(|&stage| coefficients[stage] >> bit & 1 == 1).collect())
            .collect();
        let tiles = width / TILE_BYTES;
        let zeros = |count| vec![Tile::default(); count];
        Self { roots, taps, stages: zeros(tiles * roots), head: 0, row: zeros(tiles) }
    }

    /// Where the next symbol of each codeword goes, before [`Self::advance`].
    pub(super) fn row(&mut self) -> &mut [u8] {
        self.row.as_mut_bytes()
    }

    pub(super) fn advance(&mut self) {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2") {
            // SAFETY: the function asks only that the CPU has AVX2, which was just checked.
            return unsafe { self.advance_with_avx2() };
        }
        self.advance_portably();
    }

    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx2")]
    fn advance_with_avx2(&mut self) {
        self.advance_portably();
    }

    /// Inlined so that each caller compiles it for its own instruction set.
    #[inline(always)]
    fn advance_portably(&mut self) {
        let (roots, oldest) = (self.roots, self.head);
        let head = (oldest + 1) % roots;
        for (symbols, stages) in self.row.iter().zip(self.stages.chunks_exact_mut(roots)) {
            let mut feedback = std::mem::take(&mut stages[oldest]);
            add(&mut feedback, symbols);
            for (bit, taps) in self.taps.iter().enumerate() {
                if bit > 0 {
                    double(&mut feedback);
                }
                for tap in taps {
                    let stage = head + tap;
                    add(&mut stages[if stage < roots { stage } else { stage - roots }], &feedback);
                }
            }
        }
        self.head = head;
    }

    /// The parity of each codeword in turn, as it is stored.
    pub(super) fn parity(&self) -> Vec<u8> {
        let mut parity = vec![0; self.stages.len() * TILE_BYTES];
        let outputs = parity.chunks_exact_mut(self.roots * TILE_BYTES);
        for (output, stages) in outputs.zip(self.stages.chunks_exact(self.roots)) {
            for root in 0..self.roots {
                let symbols = stages[(self.head + root) % self.roots].as_bytes();
                for (codeword, symbol) in output.chunks_exact_mut(self.roots).zip(symbols) {
                    codeword[root] = *symbol;
                }
            }
        }
        parity
    }
}

#[inline(always)]
fn add(sum: &mut Tile, term: &Tile) {
    for (sum, term) in sum.iter_mut().zip(term) {
        *sum ^= term;
    }
}

#[inline(always)]
fn double(tile: &mut Tile) {
    const TOP_BITS: u64 = u64::from_ne_bytes([0x80; 8]);
    const REDUCTION: u64 = u64::from_ne_bytes([field::POLYNOMIAL; 8]);
    for word in tile {
        let carries = *word & TOP_BITS;
        *word = ((*word ^ carries) << 1) ^ ((carries - (carries >> 7)) & REDUCTION);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_instruction_sets_give_codewords_that_vanish_at_the_roots() {
        let mut random = fastrand::Rng::with_seed(1);
        for roots in 2..=24 {
            let mut detected = Encoder::new(roots, TILE_BYTES);
            let mut portable = Encoder::new(roots, TILE_BYTES);
            let mut last_codeword = Vec::new();
            for _ in roots..field::ORDER {
                random.fill(detected.row());
                portable.row().copy_from_slice(detected.row());
                last_codeword.push(detected.row()[TILE_BYTES - 1]);
                detected.advance();
                portable.advance_portably();
            }
            let parity = detected.parity();
            assert_eq!(parity, portable.parity());
            last_codeword.extend(&parity[parity.len() - roots..]);
            for root in 0..roots {
                assert_eq!(field::evaluate(&last_codeword, field::power(root)), 0, "{roots} roots");
            }
        }
    }
}
