use std::fs;

use ramdisk::{Compression, MAX_UNPACKED_SIZE, NodeKind, Ramdisk, Tree, bootconfig, concatenate};

use crate::{assert_refused, cpio, file, filter, folder, hard_link, shell, symlink, text, unpack};

const PROGRAMS: [(Compression, &str); 4] = [
    (Compression::Gzip, "gzip"),
    (Compression::Lz4, "lz4 -l"),
    (Compression::Zstd, "zstd"),
    (Compression::Xz, "xz --check=crc32"),
];

#[test]
fn reads_what_cpio_writes() {
    let work = tempfile::tempdir().unwrap();
    shell(
        work.path(),
        "mkdir -p a/b; echo one >a/b/f; chmod 4751 a/b/f; ln a/b/f g; ln -s a/b l; mkfifo p",
    );
    for format in ["newc", "crc"] {
        let stored = shell(work.path(), &format!("find . | sort | cpio -o -H {format} -R 12:34"));
        let tree = unpack(&stored);
        assert_eq!([text(&tree, "/l/f"), text(&tree, "g")], ["one\n"; 2]);
        let node = tree.get("a/b/f").unwrap();
        assert_eq!((node.permissions, node.uid, node.gid), (0o4751, 12, 34));
        assert_eq!(tree.list("/").unwrap(), ["a", "g", "l", "p"]);

        let from_host = Tree::from_folder(work.path()).unwrap();
        let summary = |tree: &Tree| -> Vec<_> {
            tree.iter().map(|(path, n)| (path.to_owned(), n.mode(), n.kind.clone())).collect()
        };
        assert_eq!(summary(&from_host), summary(&tree));
    }
}

#[test]
fn cpio_reads_what_we_write() {
    let mut tree = unpack(&cpio([hard_link("x", ""), hard_link("y", "shared")]));
    tree.add_file("/etc/deep/file", 0o640, b"content".as_slice()).unwrap();
    tree.add("link", NodeKind::Symlink("etc/deep".into()), 0o777).unwrap();
    let script = "cpio -i --quiet; cat link/file x y; stat -c ' %a %h' link/file y";
    assert_eq!(filter(script, &tree.to_cpio()), b"contentsharedshared 640 1\n 644 2\n");

    let listing = String::from_utf8(filter("cpio -tv", &Tree::skeleton().to_cpio())).unwrap();
    let console = listing.lines().find(|line| line.ends_with("dev/console")).unwrap();
    assert!(console.starts_with("crw-------") && console.contains("5,   1"), "{console}");
}

#[test]
fn compression_agrees_with_the_programs() {
    // More than one lz4 block.
    let data = "0123456789 abcdefg\n".repeat(500_000).into_bytes();
    for (compression, program) in PROGRAMS {
        let theirs = filter(&format!("{program} -1 -c"), &data);
        assert_eq!(Compression::detect(&theirs), compression);
        let followed = [&theirs, b"\0\0\0\0more".as_slice()].concat();
        assert!(
            compression.decompress(&followed, data.len()).unwrap() == (data.clone(), theirs.len())
        );
        assert_refused(compression.decompress(&theirs, data.len() - 1), "more than the limit");
        assert_refused(
            compression.decompress(&theirs[..theirs.len() - 9], data.len()),
            "cut short",
        );
        if compression != Compression::Xz {
            assert!(
                filter(&format!("{program} -dc"), &compression.compress(&data).unwrap()) == data
            );
        }
    }
}

#[test]
fn later_archives_win_whatever_their_compression() {
    let mut parts = vec![cpio([file("last", "none"), file("none", "")])];
    for (compression, program) in PROGRAMS {
        let name = compression.to_string();
        parts.push(filter(&format!("{program} -c"), &cpio([file("last", &name), file(&name, "")])));
    }
    parts.push(cpio([file("plain", "")]));
    let stored = concatenate(parts.iter().map(Vec::as_slice));
    let tree = unpack(&stored);
    assert_eq!(text(&tree, "last"), "xz");
    assert_eq!(tree.list("").unwrap(), ["gzip", "last", "lz4", "none", "plain", "xz", "zstd"]);
    assert_eq!(Ramdisk::parse(&stored).unwrap().encode().unwrap(), stored);
}

#[test]
fn lz4_frames_are_one_stream() {
    let lz4 = |data: &[u8]| Compression::Lz4.compress(data).unwrap();
    let (first, second) = (cpio([file("a", "1")]), cpio([file("b", "2")]));
    let stored =
        [lz4(&first), lz4(&second[..50]), lz4(&second[50..99]), lz4(&second[99..])].concat();
    assert_eq!(Ramdisk::parse(&stored).unwrap().segments().len(), 2);
    assert_eq!(unpack(&stored).list("/").unwrap(), ["a", "b"]);
}

#[test]
fn what_stops_the_kernel_is_named_and_what_came_before_is_kept() {
    let archive = cpio([file("a", "1")]);
    let lz4 = Compression::Lz4.compress(&archive).unwrap();
    let mut unaligned = Compression::Gzip.compress(&archive).unwrap();
    unaligned.resize(unaligned.len() | 1, 0);
    let mut bad_sum = filter("cat >f; echo f | cpio -o -H crc", b"sum");
    bad_sum[112] ^= 1;
    for (first, second, cause) in [
        (&lz4, Compression::Gzip.compress(&archive).unwrap(), "put four zero bytes between"),
        (&lz4, Compression::Zstd.compress(&archive).unwrap(), "put four zero bytes between"),
        (&lz4, archive.clone(), "put four zero bytes between"),
        (&unaligned, archive.clone(), "multiple of four"),
        (&archive, filter("lz4 -c", &archive), "lz4 -l"),
        (&archive, filter("cat >f; echo f | cpio -o -H odc", b""), "-H newc"),
        (&archive, archive[..112].to_vec(), "needs 113 bytes, and 112 are left"),
        (&archive, b"junk\n".to_vec(), "\"junk\\n\""),
        (&archive, bad_sum, "\"f\" has checksum"),
    ] {
        let (ramdisk, fault) =
            Ramdisk::parse_prefix(&[&first[..], &second].concat(), MAX_UNPACKED_SIZE);
        assert_refused(fault.map_or(Ok(()), Err), cause);
        assert_eq!(text(&ramdisk.tree().unwrap(), "a"), "1");
    }
}

#[test]
fn entries_land_where_the_kernel_puts_them() {
    let first = cpio([
        folder("system"),
        symlink("etc", "/system"),
        file("etc/through", "link"),
        file("orphan/file", ""),
        file("system", "over a full folder"),
        folder("empty"),
        file("empty", "over an empty folder"),
        symlink("init", "system/through"),
        symlink("loop", "loop"),
        file("loop/x", ""),
        hard_link("x", "old"),
        hard_link("y", ""),
    ]);
    let second = cpio([file("init", "over a link"), file("x", "new"), hard_link("z", "apart")]);
    let tree = unpack(&[first, second].concat());
    assert_eq!(text(&tree, "system/through"), "link");
    assert_eq!(text(&tree, "empty"), "over an empty folder");
    assert_eq!(text(&tree, "init"), "over a link");
    assert_eq!([text(&tree, "y"), text(&tree, "z")], ["new", "apart"]);
    let dropped: Vec<_> = tree.dropped().iter().map(|entry| &entry.name).collect();
    assert_eq!(dropped, ["orphan/file", "system", "loop/x"]);
}

#[test]
fn no_name_leaves_the_root() {
    let tree = unpack(&cpio([
        file("../../a", ""),
        file("/b", ""),
        symlink("up", "../../.."),
        file("up/../c", ""),
        file("..", ""),
    ]));
    assert_eq!(tree.iter().map(|(path, _)| path).collect::<Vec<_>>(), ["/a", "/b", "/c", "/up"]);

    let work = tempfile::tempdir().unwrap();
    fs::write(work.path().join("outside"), "").unwrap();
    shell(work.path(), "mkdir root; ln -s ../outside root/near; ln -s $PWD/outside root/far");
    let tree = Tree::from_folder(&work.path().join("root")).unwrap();
    assert_eq!((tree.read("near"), tree.read("far")), (None, None));
}

#[test]
fn bootconfig_has_the_kernels_trailer() {
    let mut stored = b"rd".to_vec();
    bootconfig::append(&mut stored, b"a=b\n").unwrap();
    assert_eq!(stored, b"rda=b\n\0\0\x06\0\0\0\x0a\x01\0\0#BOOTCONFIG\n");
    stored.extend([0; 3]);
    assert_eq!(bootconfig::split(&stored).unwrap(), (&b"rd"[..], Some(&b"a=b\n"[..])));
    stored[2] = b'c';
    assert_refused(bootconfig::split(&stored), "checksum 0x10c; its trailer says 0x10a");
    assert_refused(bootconfig::split(&stored[4..]), "size of 6 bytes, and 4 come before");
    assert_refused(bootconfig::append(&mut stored, &[b'x'; 40_000]), "at most 32767");
}
