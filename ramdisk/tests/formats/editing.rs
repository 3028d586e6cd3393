use ramdisk::{Compression, Ramdisk, Tree, bootconfig, concatenate};

use crate::{assert_refused, cpio, file, folder, hard_link, symlink, text, unpack};

fn overlay(stored: &[u8], files: &[(&str, &str)]) -> Result<Vec<u8>, ramdisk::TreeError> {
    let mut additions = Tree::new();
    for (path, content) in files {
        additions.add_file(path, 0o750, content.as_bytes()).unwrap();
    }
    let mut ramdisk = Ramdisk::parse(stored).unwrap();
    ramdisk.overlay(&additions)?;
    Ok(ramdisk.encode().unwrap())
}

#[test]
fn only_the_archive_that_holds_the_file_changes() {
    let mut init = file("./init", "old");
    (init.mode, init.gid, init.mtime) = (0o100_711, 2000, 5);
    let before = Compression::Zstd.compress(&cpio([file("init", "hidden")])).unwrap();
    let middle = Compression::Lz4.compress(&cpio([init, file("kept", "")])).unwrap();
    let after = cpio([file("fstab", "")]);
    let mut stored = concatenate([&before[..], &middle, &after]);
    bootconfig::append(&mut stored, b"a=b\n").unwrap();

    let edited = overlay(&stored, &[("init", "a new and longer init")]).unwrap();
    assert!(edited.starts_with(&before) && bootconfig::split(&edited).unwrap().0.ends_with(&after));
    let ramdisk = Ramdisk::parse(&edited).unwrap();
    assert_eq!(ramdisk.segments()[1].compression(), Compression::Lz4);
    assert_eq!(ramdisk.bootconfig(), Some(&b"a=b\n"[..]));
    let tree = ramdisk.tree().unwrap();
    let node = tree.get("init").unwrap();
    assert_eq!((node.permissions, node.gid, node.mtime), (0o711, 2000, 5));
    assert_eq!(text(&tree, "init"), "a new and longer init");

    assert_eq!(overlay(&stored, &[("init", "old")]).unwrap(), stored);
}

#[test]
fn a_link_is_replaced_and_what_it_named_is_not() {
    for old in [
        cpio([file("other", "old"), symlink("init", "other")]),
        cpio([hard_link("other", ""), hard_link("init", "old")]),
        cpio([hard_link("init", "old"), hard_link("other", "")]),
        [cpio([hard_link("other", ""), hard_link("init", "old")]), cpio([file("init", "old")])]
            .concat(),
    ] {
        let tree = unpack(&overlay(&old, &[("init", "new")]).unwrap());
        assert_eq!([text(&tree, "init"), text(&tree, "other")], ["new", "old"]);
    }
}

#[test]
fn new_files_go_through_links_to_folders() {
    let old = cpio([folder("system"), symlink("etc", "system/etc")]);
    let tree = unpack(&overlay(&old, &[("etc/a/fstab", "new")]).unwrap());
    assert_eq!([text(&tree, "system/etc/a/fstab"), text(&tree, "etc/a/fstab")], ["new"; 2]);
    assert_eq!(text(&unpack(&overlay(&[], &[("a/b", "new")]).unwrap()), "a/b"), "new");
}

#[test]
fn files_and_folders_do_not_replace_each_other() {
    let old = cpio([folder("a"), file("b", "")]);
    assert_refused(overlay(&old, &[("a", "")]), "\"/a\" is in the way");
    assert_refused(overlay(&old, &[("b/c", "")]), "\"/b\" is in the way");
}
