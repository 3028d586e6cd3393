#![no_main]

use firststage_fuzz::{UNPACK_LIMIT, accepted, put, target};
use ramdisk::cpio::{Archive, CpioError, Entry};
use ramdisk::{Compression, Ramdisk, RamdiskError, Tree, bootconfig, concatenate};

target!(seeds, check);

const COMPRESSIONS: [Compression; 4] =
    [Compression::None, Compression::Lz4, Compression::Gzip, Compression::Zstd];

/// The first byte says how the rest is to be compressed, and whether bootconfig follows.
fn seeds() -> Vec<Vec<u8>> {
    let mut link = Entry::new("init", 0o100_750, *b"old");
    (link.links, link.checksummed) = (2, true);
    let mut other = link.clone();
    other.name = "l/../a/f".into();
    let folder = Entry::new("a", 0o040_755, []);
    let entries = vec![
        folder,
        Entry::new("l", 0o120_777, *b"/a"),
        Entry::new("c", 0o020_600, []),
        link,
        other,
    ];
    let archive = Archive::new(entries).encode();
    let parts = COMPRESSIONS.map(|compression| compression.compress(&archive).unwrap());
    let stored = parts
        .iter()
        .cloned()
        .chain([concatenate(parts.iter().map(Vec::as_slice)), parts[1].repeat(2)]);
    stored
        .map(|stored| [&[0], &stored[..]].concat())
        .chain([[&[5], &archive[..]].concat()])
        .collect()
}

/// Gives the first entry with a wrong checksum the right one.
fn seal(archive: &mut [u8]) -> Option<()> {
    let fault = Ramdisk::parse_prefix(archive, UNPACK_LIMIT).1?;
    let RamdiskError::Cpio { reason: CpioError::Checksum { name, expected, found }, .. } = fault
    else {
        return None;
    };
    let field = [format!("{expected:08x}").as_bytes(), &name].concat();
    let offset = archive.windows(field.len()).position(|window| window == field)?;
    put(archive, offset, format!("{found:08x}").as_bytes())
}

fn check(input: &[u8]) {
    let Some((&shape, body)) = input.split_first() else { return };
    let mut body = body.to_vec();
    seal(&mut body);
    let mut stored = COMPRESSIONS[usize::from(shape % 4)].compress(&body).unwrap();
    if shape & 4 != 0 {
        bootconfig::append(&mut stored, b"a=b\n").unwrap();
    }
    let (mut ramdisk, fault) = Ramdisk::parse_prefix(&stored, UNPACK_LIMIT);
    if accepted(fault.map_or(Ok(()), Err)).is_some() {
        assert!(ramdisk.encode().unwrap() == stored);
    }
    let Some(tree) = accepted(ramdisk.tree()) else { return };
    for (path, _) in tree.iter() {
        assert!(
            path.strip_prefix('/').unwrap().split('/').all(|name| !matches!(name, "" | "." | ".."))
        );
    }
    assert!(Ramdisk::parse(&tree.to_cpio()).unwrap().tree().unwrap().iter().eq(tree.iter()));

    let mut additions = Tree::new();
    additions.add_file("init", 0o750, *b"new").unwrap();
    if accepted(ramdisk.overlay(&additions)).is_some() {
        let edited = ramdisk.tree().unwrap();
        assert_eq!(edited.read("init"), Some(&b"new"[..]));
        let is_other = |(path, _): &(&str, _)| *path != "/init";
        assert!(edited.iter().filter(is_other).eq(tree.iter().filter(is_other)));
    }
}
