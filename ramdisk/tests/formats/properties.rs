use fastrand::Rng;
use ramdisk::cpio::{Archive, Entry};
use ramdisk::{
    BootImage, Compression, FragmentKind, ImageKind, KernelImage, ModInfo, Node, NodeKind, Ramdisk,
    Section, Tree, concatenate,
};

use crate::{FILE, FOLDER, SYMLINK, unpack};

fn for_seeds(count: u64, mut check: impl FnMut(&mut Rng, u64)) {
    (0..count).for_each(|seed| check(&mut Rng::with_seed(seed), seed));
}

fn random_bytes(rng: &mut Rng, most: usize) -> Vec<u8> {
    (0..rng.usize(..=most)).map(|_| rng.u8(..)).collect()
}

/// Few names, so that entries meet.
fn random_path(rng: &mut Rng) -> String {
    let names = ["a", "b", "c", "a", "b", "c", ".", "..", ""];
    (0..rng.usize(1..3)).map(|_| rng.choice(names).unwrap()).collect::<Vec<_>>().join("/")
}

fn random_entry(rng: &mut Rng) -> Entry {
    let (mode, data) = match rng.u8(..6) {
        0 | 1 => (FOLDER, Vec::new()),
        2 => (SYMLINK, random_path(rng).into()),
        3 => (0o020_600, Vec::new()),
        _ => (FILE, random_bytes(rng, 3)),
    };
    let mut entry = Entry::new(random_path(rng), mode, data);
    (entry.inode, entry.links, entry.checksummed) = (rng.u32(..2), rng.u32(1..3), rng.bool());
    (entry.uid, entry.gid, entry.mtime) = (rng.u32(..), rng.u32(..), rng.u32(..));
    (entry.device, entry.node) = ((8, 1), (rng.u32(..), rng.u32(..)));
    entry
}

fn random_ramdisk(rng: &mut Rng) -> (Vec<Archive>, Vec<u8>) {
    let archives: Vec<_> = (0..rng.usize(1..4))
        .map(|_| Archive::new((0..rng.usize(..9)).map(|_| random_entry(rng)).collect()))
        .collect();
    let compressions = [Compression::None, Compression::Gzip, Compression::Lz4, Compression::Zstd];
    let compress =
        |archive: &Archive| rng.choice(compressions).unwrap().compress(&archive.encode());
    let parts: Vec<_> = archives.iter().map(compress).map(Result::unwrap).collect();
    (archives, concatenate(parts.iter().map(Vec::as_slice)))
}

fn random_image(rng: &mut Rng) -> BootImage {
    let version = rng.u32(..5);
    let kind = if version >= 3 && rng.bool() { ImageKind::VendorBoot } else { ImageKind::Boot };
    let page_size =
        if kind == ImageKind::Boot && version >= 3 { 4096 } else { 2048 << rng.u8(..2) };
    let mut image = BootImage::new(kind, version, page_size).unwrap();
    for (section, ..) in image.clone().layout() {
        if section == Section::RamdiskTable {
            image.add_fragment(FragmentKind::Recovery, "r", random_bytes(rng, 2)).unwrap();
            image.add_fragment(FragmentKind::Dlkm, "d", random_bytes(rng, 900)).unwrap();
        } else if rng.bool() {
            image.set_section(section, random_bytes(rng, 5000)).unwrap();
        }
    }
    image
}

fn damaged(rng: &mut Rng, bytes: &[u8]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for _ in 0..rng.usize(1..6) {
        let reach = if rng.bool() { bytes.len().min(64) } else { bytes.len() };
        bytes[rng.usize(..reach)] = rng.choice([0, 1, b'0', b'f', 0x7f, 0xff]).unwrap();
    }
    if rng.u8(..4) == 0 {
        bytes.truncate(rng.usize(..bytes.len()));
    }
    bytes
}

fn nodes(tree: &Tree) -> Vec<(&str, &Node)> {
    tree.iter().collect()
}

#[test]
fn ramdisks_and_trees_round_trip() {
    for_seeds(500, |rng, seed| {
        let (archives, stored) = random_ramdisk(rng);
        let ramdisk = Ramdisk::parse(&stored).unwrap();
        let read: Vec<_> = ramdisk.segments().iter().flat_map(|s| s.archives().to_vec()).collect();
        assert_eq!(read, archives, "seed {seed}");
        assert_eq!(ramdisk.encode().unwrap(), stored, "seed {seed}");
        let tree = ramdisk.tree().unwrap();
        assert_eq!(nodes(&unpack(&tree.to_cpio())), nodes(&tree), "seed {seed}");
    });
}

#[test]
fn an_overlay_changes_its_file_and_no_other() {
    let mut additions = Tree::new();
    additions.add_file("a", 0o750, b"the new file".as_slice()).unwrap();
    for_seeds(3000, |rng, seed| {
        let mut ramdisk = Ramdisk::parse(&random_ramdisk(rng).1).unwrap();
        let mut expected = ramdisk.tree().unwrap();
        if expected.get_link("a").is_some_and(|node| node.kind == NodeKind::Directory) {
            return assert!(ramdisk.overlay(&additions).is_err(), "seed {seed}");
        }
        ramdisk.overlay(&additions).unwrap();
        let mut found = unpack(&ramdisk.encode().unwrap());
        assert_eq!(found.read("a"), additions.read("a"), "seed {seed}");
        found.remove("a");
        expected.remove("a");
        assert_eq!(nodes(&found), nodes(&expected), "seed {seed}");
    });
}

#[test]
fn a_fragment_is_replaced_alone() {
    for_seeds(300, |rng, seed| {
        let old = random_image(rng);
        let mut expected = old.fragments();
        let data = [random_bytes(rng, 9000), vec![1]].concat();
        let Some(index) = rng.choice(0..expected.len()) else { return };
        expected[index].data = &data;
        let mut new = BootImage::parse(&old.encode()).unwrap();
        new.set_fragment(index, data.clone()).unwrap();
        let new = BootImage::parse(&new.encode()).unwrap();
        assert_eq!(new.fragments(), expected, "seed {seed}");
        for section in [Section::Kernel, Section::Second, Section::Dtb, Section::Bootconfig] {
            assert_eq!(new.section(section), old.section(section), "seed {seed}");
        }
    });
}

#[test]
fn damaged_input_is_refused_or_kept_whole() {
    let mut accepted = [0; 2];
    for_seeds(1500, |rng, seed| {
        let stored = random_ramdisk(rng).1;
        let stored = damaged(rng, &stored);
        if let Ok(ramdisk) = Ramdisk::parse(&stored) {
            assert_eq!(ramdisk.encode().unwrap(), stored, "seed {seed}");
            ramdisk.tree().unwrap();
            accepted[0] += 1;
        }
        let stored = random_image(rng).encode();
        let stored = damaged(rng, &stored);
        if let Ok(image) = BootImage::parse(&stored) {
            assert!(image.encode() == stored, "seed {seed}");
            image.fragments();
            accepted[1] += 1;
        }
    });
    assert!(accepted.iter().all(|count| (20..1400).contains(count)), "{accepted:?}");
}

#[test]
fn damaged_kernels_and_modules_do_not_panic() {
    let work = tempfile::tempdir().unwrap();
    let module = crate::modules::make_module(work.path(), "a.ko", "name=a;softdep=pre: b");
    let kernel = crate::kernels::arm64_image();
    let mut read = [0; 2];
    for_seeds(3000, |rng, _| {
        read[0] += usize::from(ModInfo::parse(&damaged(rng, &module)).is_ok());
        if let Ok(kernel) = KernelImage::parse(&damaged(rng, &kernel)) {
            read[1] += usize::from(kernel.vermagic().is_some() & kernel.config().is_some());
        }
    });
    assert!(read.iter().all(|count| (20..2900).contains(count)), "{read:?}");
}
