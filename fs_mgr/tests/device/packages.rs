//! Reading packages: every format, hostile names, bombs and damage.

use std::io::{Cursor, Read, Write};

use flate2::write::GzEncoder;
use fs_mgr::avb::{HashKind, Vbmeta};
use fs_mgr::device::package::{self, Error, Options, Package, RevocationList, verify_tree};
use fs_mgr::sparse::{Chunk, Header};
use fs_mgr::volume::{FileVolume, Volume};
use images::avb::{HashtreeFooter, VbmetaSpec};
use zip::write::SimpleFileOptions;

use crate::assert_error;
use crate::phone::{GSI, filesystem, package};

fn zip<'a>(entries: impl IntoIterator<Item = (impl AsRef<str>, &'a [u8])>) -> Vec<u8> {
    let mut writer = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, bytes) in entries {
        writer.start_file(name.as_ref(), SimpleFileOptions::default()).unwrap();
        writer.write_all(bytes).unwrap();
    }
    writer.finish().unwrap().into_inner()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn sparse(bytes: &[u8]) -> Vec<u8> {
    let file = tempfile::NamedTempFile::new().unwrap();
    images::sparse::write(&bytes, &file).unwrap();
    std::fs::read(file).unwrap()
}

fn stream<'a>(bytes: impl Read + 'a, size: Option<u64>) -> Result<Package<'a>, Error> {
    let mut options = Options::default();
    options.size = size;
    Package::from_stream(bytes, options)
}

/// Each image's partition and bytes.
type Unpacked = Result<Vec<(String, Vec<u8>)>, Error>;

fn unpack(package: Result<Package<'_>, Error>) -> Unpacked {
    let mut images = Vec::new();
    package?.for_each_image(|image| {
        let (partition, size) = (image.partition().to_owned(), image.size());
        // As an installer would, for want of space.
        if size > 1 << 20 {
            return Err(Error::TooMany);
        }
        let file = tempfile::tempfile().unwrap();
        file.set_len(size).unwrap();
        let target = FileVolume::new(file).unwrap();
        image.copy_to(&target, &|_| ())?;
        images.push((partition, target.read_up_to(0, usize::MAX).unwrap()));
        Ok(())
    })?;
    Ok(images)
}

/// As a file, and as a stream.
fn both_ways(bytes: &[u8], size: Option<u64>) -> [Unpacked; 2] {
    [Package::from_file(Cursor::new(bytes), Options::default()), stream(bytes, size)].map(unpack)
}

fn formats() -> [Vec<u8>; 7] {
    let (front, back) = GSI.split_at(10_000);
    [
        GSI.clone(),
        gzip(&GSI),
        [gzip(front), gzip(back)].concat(),
        sparse(&GSI),
        gzip(&sparse(&GSI)),
        zip([("system.img", &GSI[..])]),
        zip([
            ("vbmeta.img", &b"x"[..]),
            ("dsu/system.img", &sparse(&GSI)),
            ("__MACOSX/._system.img", b"x"),
        ]),
    ]
}

#[test]
fn every_format_gives_the_same_image() {
    for (index, bytes) in formats().iter().enumerate() {
        for images in both_ways(bytes, Some(GSI.len() as u64)) {
            assert!(images.unwrap() == [("system".to_owned(), GSI.clone())], "format {index}");
        }
    }
    assert_error(unpack(stream(&GSI[..], None)), "cannot be told from a stream");
    assert_error(unpack(stream(&GSI[..], Some(4096))), "longer than the 4096 bytes");
    assert_error(stream(&b"\xfd7zXZ"[..], None), "compressed with xz");
}

#[test]
fn a_truncated_package_is_named_so() {
    for (index, bytes) in formats().iter().enumerate() {
        for length in [29, 1001, bytes.len() * 2 / 3 + 1] {
            for result in both_ways(&bytes[..length], Some(GSI.len() as u64)) {
                assert!(
                    matches!(result, Err(Error::Truncated(_))),
                    "format {index} at {length}: {:?}",
                    result.err()
                );
            }
        }
    }
}

#[test]
fn damage_never_panics_and_never_passes_a_checksum() {
    let mut random = fastrand::Rng::with_seed(7);
    for (index, whole) in formats().iter().enumerate() {
        for _ in 0..150 {
            let mut bytes = whole.clone();
            // The headers are at both ends.
            let at = [
                random.usize(4..120),
                bytes.len() - random.usize(1..200),
                random.usize(4..bytes.len()),
            ];
            bytes[at[random.usize(..3)]] ^= random.u8(1..);
            for images in both_ways(&bytes, Some(GSI.len() as u64)).into_iter().flatten() {
                let has_checksum = ![0, 3].contains(&index);
                assert!(
                    !has_checksum || images.iter().all(|(_, image)| *image == *GSI),
                    "format {index}"
                );
            }
        }
    }
}

#[test]
fn hostile_entry_names_are_refused_on_one_line() {
    let long = format!("{}.img", "x".repeat(33));
    for (name, cause) in [
        ("../system.img", "not a plain relative path"),
        ("/system.img", "not a plain relative path"),
        ("a/../../notes.txt", "not a plain relative path"),
        ("..\\system.img", "not a plain relative path"),
        ("sys\ntem.img", "not a plain relative path"),
        ("sys\0tem.img", "not a plain relative path"),
        ("system 0 1 zero.img", "cannot be a DSU partition"),
        ("a,userdata.img", "cannot be a DSU partition"),
        ("...img", "cannot be a DSU partition"),
        (".img", "cannot be a DSU partition"),
        ("data.img", "cannot be a DSU partition"),
        (&long, "cannot be a DSU partition"),
        ("again/product.img", "two images for product"),
    ] {
        for result in both_ways(&zip([("product.img", &[0; 512][..]), (name, &[0; 512])]), None) {
            let error = result.unwrap_err().to_string();
            assert!(
                error.contains(cause) && !error.contains(char::is_control),
                "{name:?}: {error}"
            );
        }
    }
    for result in
        both_ways(&zip([("userdata.img", &[0; 512][..]), ("scratch.img", &[0; 512])]), None)
    {
        assert_error(result, "no partition image");
    }
}

#[test]
fn counts_and_sizes_have_limits() {
    let many =
        |count, ending| zip((0..=count).map(|index| (format!("p{index}.{ending}"), &[0; 512][..])));
    for bytes in [many(package::MAX_ENTRIES, "txt"), many(package::MAX_IMAGES, "img")] {
        both_ways(&bytes, None)
            .into_iter()
            .for_each(|result| assert_error(result, "more than 1024 entries"));
    }
    assert_eq!(
        package(&many(package::MAX_IMAGES - 1, "img")).list().unwrap().unwrap().len(),
        package::MAX_IMAGES
    );
    let names = (0..100).map(|index| (format!("{index}{}", "x".repeat(60_000)), &b""[..]));
    assert_error(package(&zip(names)).list(), "its directory has over");

    let header = Header { block_size: 4096, blocks: u32::MAX, chunks: 1 };
    let sixteen_terabytes =
        [&header.encode()[..], &Chunk::DontCare.encode(u32::MAX, 4096).unwrap()].concat();
    both_ways(&sixteen_terabytes, None)
        .into_iter()
        .for_each(|result| assert_error(result, "more than the limit"));
}

#[test]
fn a_bomb_is_unpacked_only_up_to_the_limit() {
    let megabyte = gzip(&vec![0; 1 << 20]);
    let mut bomb = Cursor::new(megabyte.repeat(8192));
    let mut options = Options::default();
    options.limit = 4 << 20;
    assert_error(Package::from_file(&mut bomb, options).unwrap().list(), "limit of 4194304 bytes");
    assert!(bomb.position() < 100_000, "{} bytes were read", bomb.position());

    // Behind a declared size, or behind a sparse image's last chunk.
    for (front, size) in [(Vec::new(), Some(4096)), (gzip(&sparse(&GSI)), None)] {
        bomb.set_position(0);
        assert_error(unpack(stream(front.chain(&mut bomb), size)), "is longer than");
        assert!(bomb.position() < 100_000, "{} bytes were read", bomb.position());
    }
}

#[test]
fn a_revocation_list_reads_the_same_however_it_was_saved() {
    let key = "bf14e439d1acf231095c4109f94f00fc473148e6";
    let list = format!(
        "{{\"entries\": [\n{{\"public_key\": \"{key}\", \"status\": \"REVOKED\", \"reason\": \"café\"}}\n]}}\n"
    );
    let utf16 =
        "\u{feff}".encode_utf16().chain(list.encode_utf16()).flat_map(u16::to_le_bytes).collect();
    let latin1 = list.chars().map(|letter| u8::try_from(letter).unwrap()).collect();
    let edited = format!(
        "\u{feff}{}",
        list.replace('\n', " \r\n").replace(": ", ":\u{a0}").replace(key, &key.to_uppercase())
    );
    for bytes in [list.clone().into_bytes(), utf16, latin1, edited.into_bytes()] {
        assert_eq!(RevocationList::parse(&bytes).unwrap().reason(key), Some("café"));
    }
    assert_error(RevocationList::parse(b"{}"), "entries");
    assert_error(RevocationList::parse(list.replace("bf14", "").as_bytes()), "40 hex digits");
    assert_error(
        RevocationList::parse(list.replace("REVOKED", "REVOKE").as_bytes()),
        "status 'REVOKE'",
    );
    let deep = format!("{{\"entries\": [{{\"reason\": {}", "[".repeat(100_000));
    assert!(RevocationList::parse(deep.as_bytes()).is_err());
}

#[test]
fn the_tree_check_finds_a_change_in_any_block_at_any_level() {
    for (hash, blocks) in HashKind::ALL.iter().zip([1, 3, 5, 35]) {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, filesystem(1, blocks)).unwrap();
        let mut footer = HashtreeFooter::new("system");
        (footer.hash, footer.block_size, footer.fec_roots) = (*hash, 512, 0);
        let vbmeta =
            Vbmeta::parse(&footer.sign_file(&file, &VbmetaSpec::default()).unwrap()).unwrap();
        let (tree, mut image) =
            (vbmeta.contents().hashtree("system").unwrap(), std::fs::read(file).unwrap());
        verify_tree(&image, tree, &|_| ()).unwrap();
        for at in (511..usize::try_from(tree.tree_offset + tree.tree_size).unwrap()).step_by(512) {
            image[at] ^= 1;
            assert_error(verify_tree(&image, tree, &|_| ()), "is damaged");
            image[at] ^= 1;
        }
        let huge = fs_mgr::avb::HashtreeDescriptor { image_size: u64::MAX, ..tree.clone() };
        assert_error(verify_tree(&image, &huge, &|_| ()), "past the image's end");
    }
}
