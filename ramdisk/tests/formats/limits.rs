use ramdisk::cpio::{Archive, MAX_ENTRIES};
use ramdisk::{Compression, Ramdisk};

use crate::{assert_refused, cpio, file, folder, symlink, unpack};

#[test]
fn the_size_limit_covers_all_parts_together() {
    let archive = cpio([file("big", &"x".repeat(1 << 20))]);
    for compression in [Compression::None, Compression::Gzip, Compression::Lz4, Compression::Zstd] {
        let stored = compression.compress(&archive).unwrap().repeat(4);
        let (ramdisk, fault) = Ramdisk::parse_prefix(&stored, 3 << 20);
        assert_eq!(ramdisk.segments().len(), 2, "{compression}");
        assert_refused(fault.map_or(Ok(()), Err), "limit of 3145728 bytes");
    }
}

#[test]
fn entries_and_parts_are_counted() {
    let entries = (1..MAX_ENTRIES).map(|number| file(&number.to_string(), ""));
    let full = Archive::new(entries.collect()).encode();
    assert_eq!(unpack(&full).iter().count(), MAX_ENTRIES - 1);
    assert_refused(Ramdisk::parse(&[full, cpio([])].concat()), "limit of 100000 cpio entries");

    for compression in [Compression::Gzip, Compression::Lz4] {
        let empty = compression.compress(&[]).unwrap();
        assert_eq!(Ramdisk::parse(&empty.repeat(1024)).unwrap().segments().len(), 1024);
        assert_refused(Ramdisk::parse(&empty.repeat(1025)), "limit of 1024 parts");
    }
}

#[test]
fn names_and_paths_are_bounded() {
    assert_refused(Ramdisk::parse(&cpio([file(&"n".repeat(4096), "")])), "at most 4096");
    let long = "n".repeat(600);
    let deep = cpio([folder(&long), symlink("in", &long), file(&format!("in/{long}"), "")]);
    assert_refused(Ramdisk::parse(&deep).unwrap().tree(), "limit of 1024 bytes");

    let mut claims_4_gib = cpio([file("a", "b")]);
    claims_4_gib[54..62].fill(b'f');
    assert_refused(Ramdisk::parse(&claims_4_gib), "needs 4294967407 bytes");
}
