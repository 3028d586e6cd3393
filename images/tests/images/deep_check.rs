use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use fastrand::Rng;
use fs_mgr::avb::HashtreeDescriptor;
use images::avb::{HashtreeFooter, TreeVerdict, verify_tree};
use images::verity::{Damage, DamagedBlocks, VerityDevice, check};

use crate::{BLOCK, Folder, assert_fails, noise};

/// With the tree's 6 blocks and 2 roots, these make 3 FEC rounds.
const DATA_BLOCKS: usize = 600;
const ZERO_BLOCK: usize = 500;

#[derive(Clone)]
struct Partition {
    image: Vec<u8>,
    tree: HashtreeDescriptor,
}

impl Partition {
    fn new(fec_roots: u32) -> Self {
        let mut data = noise(&mut Rng::with_seed(7), DATA_BLOCKS * BLOCK);
        data[ZERO_BLOCK * BLOCK..][..BLOCK].fill(0);
        let mut footer = HashtreeFooter::new("system");
        footer.fec_roots = fec_roots;
        let (image, tree) = Folder::new().signed(&data, &footer);
        Self { image, tree }
    }

    fn overwritten(&self, blocks: impl IntoIterator<Item = usize>) -> Self {
        let (mut copy, mut random) = (self.clone(), Rng::with_seed(8));
        blocks.into_iter().for_each(|block| random.fill(&mut copy.image[block * BLOCK..][..BLOCK]));
        copy
    }

    fn damage(&self) -> Damage {
        let done = AtomicU64::new(0);
        let damage =
            check(&self.image, &self.tree, &|bytes| _ = done.fetch_add(bytes, Ordering::Relaxed));
        assert_eq!(done.into_inner(), self.tree.image_size);
        damage.unwrap()
    }

    fn read(&self, block: usize) -> Option<Vec<u8>> {
        VerityDevice::new(&self.image, &self.tree).unwrap().read_block(block as u64).unwrap()
    }
}

fn runs(found: &[DamagedBlocks]) -> Vec<(Range<u64>, bool)> {
    found.iter().map(|run| (run.blocks.clone(), run.repairable)).collect()
}

#[test]
fn without_fec_damage_is_listed_and_fatal() {
    let intact = Partition::new(0);
    assert!(intact.damage().is_clean());
    let damaged = intact.overwritten([0, 127, 128, 599]);
    assert_eq!(runs(&damaged.damage().data), [(0..1, false), (127..129, false), (599..600, false)]);
    assert_eq!((damaged.read(127), damaged.read(126).is_some()), (None, true));

    let damage = intact.overwritten([602, 603]).damage();
    assert_eq!(runs(&damage.tree), [(602..604, false)]);
    assert_eq!((damage.unchecked.first(), damage.root_mismatch), (Some(&(128..384)), false));
}

#[test]
fn two_roots_repair_two_blocks_a_round_and_no_more() {
    let intact = Partition::new(2);
    let damaged = intact.overwritten(10..16);
    assert_eq!(runs(&damaged.damage().data), [(10..16, true)]);
    assert_eq!(damaged.read(13), intact.read(13));
    let damage = intact.overwritten(10..17).damage();
    assert_eq!(
        runs(&damage.data),
        [(10..11, false), (11..13, true), (13..14, false), (14..16, true), (16..17, false)]
    );
    assert!(!damage.is_repairable());
}

#[test]
fn many_blocks_of_a_round_are_repaired_if_no_codeword_has_two_errors() {
    let mut partition = Partition::new(2);
    (0..5).for_each(|n| partition.image[3 * n * BLOCK + n] ^= 1);
    let damage = partition.damage();
    assert!(damage.data.len() == 5 && damage.is_repairable());
}

#[test]
fn a_tree_block_is_repaired_and_then_used() {
    let intact = Partition::new(2);
    let damaged = intact.overwritten([600, 601, 5]);
    let damage = damaged.damage();
    assert_eq!(runs(&damage.tree), [(600..602, true)]);
    assert_eq!(runs(&damage.data), [(5..6, true)]);
    assert_eq!(damaged.read(5), intact.read(5));
}

#[test]
fn damaged_parity_repairs_nothing() {
    let partition = Partition::new(2).overwritten([9, 606, 607]);
    assert_eq!(runs(&partition.damage().data), [(9..10, false)]);
}

#[test]
fn a_block_of_zeros_is_never_read_but_verification_sees_it() {
    let intact = Partition::new(2);
    let damaged = intact.overwritten([ZERO_BLOCK]);
    assert!(damaged.damage().is_clean());
    assert_eq!(damaged.read(ZERO_BLOCK), Some(vec![0; BLOCK]));
    assert!(matches!(
        verify_tree(&damaged.image, &damaged.tree).unwrap(),
        TreeVerdict::WrongRoot(_)
    ));
    assert!(intact.overwritten([ZERO_BLOCK, 2, 5]).damage().is_repairable());
}

#[test]
fn a_descriptor_of_another_build_is_a_root_mismatch() {
    let mut partition = Partition::new(2);
    partition.tree.root_digest[0] ^= 1;
    let damage = partition.damage();
    assert!(damage.root_mismatch && damage.data.is_empty() && !damage.is_repairable());
    assert_eq!(damage.unchecked.first(), Some(&(0..600)));
    partition.image.truncate(601 * BLOCK);
    assert_fails(check(&partition.image, &partition.tree, &|_| {}), "hash tree ends at byte");
}

#[test]
fn as_many_lost_blocks_as_roots_are_always_repaired() {
    let mut random = Rng::with_seed(9);
    for roots in [3, 8, 24] {
        let (intact, lost) =
            (Partition::new(roots), random.choose_multiple(0..ZERO_BLOCK / 3, roots as usize));
        let damaged = intact.overwritten(lost.iter().map(|row| 3 * row));
        let damage = damaged.damage();
        assert!(damage.data.len() == lost.len() && damage.is_repairable(), "{roots} roots");
        assert_eq!(damaged.read(3 * lost[0]), intact.read(3 * lost[0]));
    }
}

#[test]
fn no_descriptor_makes_wrong_data_pass() {
    let (mut random, folder) = (Rng::with_seed(10), Folder::new());
    let (mut image, intact) =
        folder.signed(&noise(&mut random, 8 * BLOCK), &HashtreeFooter::new("system"));
    let first_block = image[..BLOCK].to_vec();
    image[0] ^= 1;
    for _ in 0..400 {
        let mut tree = intact.clone();
        let large = random
            .choice([0, 1, 512, 4096, 8192, 36864, 1 << 40, u64::MAX - 4095, u64::MAX])
            .unwrap();
        let small = random.choice([0, 1, 3, 24, 255, 512, 65536, 1 << 31, u32::MAX]).unwrap();
        *[
            &mut tree.image_size,
            &mut tree.tree_offset,
            &mut tree.tree_size,
            &mut tree.fec_offset,
            &mut tree.fec_size,
        ][random.usize(..5)] = large;
        *[&mut tree.data_block_size, &mut tree.hash_block_size, &mut tree.fec_num_roots, &mut 0]
            [random.usize(..4)] = small;
        assert!(!check(&image, &tree, &|_| {}).is_ok_and(|damage| damage.is_clean()), "{tree:?}");
        assert!(!matches!(verify_tree(&image, &tree), Ok(TreeVerdict::Matches)), "{tree:?}");
        let read =
            VerityDevice::new(&image, &tree).ok().and_then(|device| device.read_block(0).unwrap());
        assert!(read.is_none_or(|block| block == first_block), "{tree:?}");
    }
}
