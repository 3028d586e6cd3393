//! On a locked device, each byte that the boot's trust rests on is changed in turn. The boot must be
//! refused, or mount the same verified content.

use std::ops::Range;

use firststage::device::Device;
use fs_mgr::SECTOR;
use fs_mgr::avb::{Contents, Footer, Vbmeta};
use fs_mgr::boot::Outcome;
use fs_mgr::lp::{Extent, GEOMETRY_OFFSETS, Metadata};
use fs_mgr::volume::Volume;
use fs_mgr::world::World;
use images::avb::{HashtreeFooter, Signer, VbmetaSpec};
use images::keys::TestKey;

use crate::common::Rig;
use crate::{Booted, boot};

/// Each way to vouch for a partition: the top vbmeta, a chained one, a chained footer, and avb_keys.
const DEVICE: &str = "
vbmeta.vbmeta_system = {}
vbmeta.vbmeta.props = { 'com.android.build.product.security_patch' = '2025-03-05' }
partitions.metadata.omit = true
partitions.system = { fs = 'erofs', avb = 'vbmeta_system' }
partitions.vendor = { fs = 'erofs' }
partitions.odm = { fs = 'erofs', avb = 'chained', on = 'main' }
partitions.product = { fs = 'erofs', avb = 'standalone', key = 'other' }
";
const POINTS: [&str; 4] = ["/system", "/vendor", "/odm", "/product"];

/// For each mount: its hash tree, the table's options, and a file read through it.
fn verified_content(booted: &Booted<'_>) -> Vec<String> {
    let one = |point: &str| {
        let verified = booted.verity(point).unwrap_or_else(|| panic!("{point} is not verified"));
        assert_eq!(verified.doubt, None);
        let id = booted.world.read(&format!("{}/id", point.trim_start_matches("/system")));
        let table = booted.table(&format!("{}-verity", &point[1..])).remove(0);
        let without_devices = table.replace(&verified_source(&table), "");
        format!("{without_devices} {:?}", id.ok())
    };
    POINTS.map(one).to_vec()
}

fn verified_source(table: &str) -> String {
    table.split(' ').nth(2).unwrap().to_owned()
}

/// Boots once for each byte of `range`, changed by `change`. Returns how many boots were refused.
fn refusals(device: &Device, range: Range<u64>, change: impl Fn(u64)) -> u64 {
    let expected = verified_content(&boot(device).ok());
    let refused = range.clone().filter(|&offset| {
        change(offset);
        let booted = boot(device);
        let refused = matches!(booted.boot.outcome, Outcome::Failed(_));
        assert!(
            refused || verified_content(&booted) == expected,
            "byte {offset} changes what is mounted"
        );
        change(offset);
        refused
    });
    let refused = refused.count() as u64;
    println!("{} bytes changed, {refused} boots refused", range.end - range.start);
    refused
}

/// A different bit from one byte to the next; a second flip undoes the first.
fn flip(volume: &dyn Volume, offset: u64) {
    let byte = volume.read_vec(offset, 1).unwrap()[0];
    volume.write_at(&[byte ^ (1 << (offset % 8))], offset).unwrap();
}

fn flipping(device: &Device, partition: &str, range: Range<u64>) -> u64 {
    let volume = device.partition(partition).unwrap();
    refusals(device, range, |offset| flip(&volume, offset))
}

/// The bytes of a signed image's vbmeta, and of its footer.
fn signed_parts(image: &dyn Volume, start: u64) -> [Range<u64>; 2] {
    let (footer, end) = (Footer::read(image).unwrap(), start + image.size());
    let vbmeta = start + footer.vbmeta_offset;
    [vbmeta..vbmeta + footer.vbmeta_size, end - Footer::SIZE as u64..end]
}

#[test]
fn no_byte_of_the_vbmeta_partitions_can_change() {
    let device = Rig::new(DEVICE).device();
    for name in ["vbmeta_a", "vbmeta_system_a"] {
        let size = Vbmeta::read(&device.partition(name).unwrap()).unwrap().bytes().len() as u64;
        assert_eq!(flipping(&device, name, 0..size), size, "{name}");
    }
}

#[test]
fn a_chained_footer_cannot_lead_to_other_content() {
    let device = Rig::new(DEVICE).device();
    let [vbmeta, footer] = signed_parts(&device.partition("odm_a").unwrap(), 0);
    assert_eq!(flipping(&device, "odm_a", vbmeta.clone()), vbmeta.end - vbmeta.start);
    assert!(flipping(&device, "odm_a", footer) > 0);
}

#[test]
fn the_footers_of_logical_partitions_cannot_lead_to_other_content() {
    let rig = Rig::new(DEVICE);
    let device = rig.device();
    let metadata = Metadata::read(&device.partition("super").unwrap(), 0).unwrap().value;
    let parts = |name: &str| match metadata.partition(name).unwrap().extents[..] {
        [Extent::Linear { start, .. }] => {
            signed_parts(&rig.built.partition(name).unwrap(), start * SECTOR)
        }
        _ => panic!("{name} has several extents"),
    };
    for range in parts("product_a") {
        assert!(flipping(&device, "super", range) > 0);
    }
    for name in ["system_a", "vendor_a"] {
        let [_, footer] = parts(name);
        assert_eq!(flipping(&device, "super", footer), 0, "vbmeta alone vouches for {name}");
    }
}

#[test]
fn a_changed_byte_of_super_metadata_means_the_backup_or_a_refusal() {
    let device = Rig::new(DEVICE).device();
    let volume = device.partition("super").unwrap();
    let metadata = Metadata::read(&volume, 0).unwrap().value;
    let geometry_size = 52;
    let copies = [
        (GEOMETRY_OFFSETS, geometry_size),
        (metadata.geometry.metadata_offsets(0), metadata.encode().unwrap().len() as u64),
    ];
    for (offsets, size) in copies {
        assert_eq!(refusals(&device, 0..size, |at| flip(&volume, offsets[0] + at)), 0);
        let both = |at| offsets.iter().for_each(|copy| flip(&volume, copy + at));
        assert_eq!(refusals(&device, 0..size, both), size);
    }
}

/// Nothing signs super's metadata, so whoever can write it can also make its checksums right.
#[test]
fn super_metadata_with_good_checksums_cannot_lead_to_other_content() {
    const HEADER_SIZE: usize = 128;
    let device = Rig::new(DEVICE).device();
    let volume = device.partition("super").unwrap();
    let metadata = Metadata::read(&volume, 0).unwrap().value;
    let (start, size) =
        (metadata.geometry.metadata_offsets(0)[0], metadata.encode().unwrap().len());
    let sha256 = |bytes: &[u8]| fs_mgr::avb::HashKind::Sha256.digest(&[bytes]);
    let change_and_seal = |offset| {
        flip(&volume, start + offset);
        let mut copy = volume.read_vec(start, size).unwrap();
        let tables = sha256(&copy[HEADER_SIZE..]);
        copy[48..80].copy_from_slice(&tables);
        copy[12..44].fill(0);
        let header = sha256(&copy[..HEADER_SIZE]);
        copy[12..44].copy_from_slice(&header);
        volume.write_at(&copy, start).unwrap();
    };
    assert!(refusals(&device, 80..size as u64, change_and_seal) > 0);
}

#[test]
fn nothing_unsigned_is_accepted_when_locked() {
    for (differences, name) in [
        ("vbmeta.vbmeta.algorithm = 'NONE'", "vbmeta_a"),
        (
            "vbmeta.vbmeta_system.algorithm = 'NONE'\npartitions.system.avb = 'vbmeta_system'",
            "vbmeta_system_a",
        ),
        ("partitions.odm = { on = 'main', avb = 'chained', algorithm = 'NONE' }", "odm_a"),
        ("partitions.product = { avb = 'standalone', algorithm = 'NONE' }", "product_a"),
        ("dsu.partitions.system.algorithm = 'NONE'", "system_gsi"),
    ] {
        // An empty key file must not match an image that has no key.
        let rig = Rig::new(differences)
            .file("/avb/empty.avbpubkey", "")
            .file("/avb/product.avbpubkey", "");
        rig.boot().fails(&[name, "sign"]);
        rig.unlocked().boot().ok();
    }
}

#[test]
fn a_disable_flag_in_a_chained_vbmeta_is_refused_even_unlocked() {
    for flags in [1, 2] {
        let rig = Rig::new(&format!(
            "vbmeta.vbmeta_system.flags = {flags}\npartitions.system.avb = 'vbmeta_system'"
        ));
        for rig in [rig.unlocked(), rig] {
            assert_eq!(rig.boot().fails(&["vbmeta_system_a", "flags"]).mounted(), ["/metadata"]);
        }
    }
}

#[test]
fn a_disable_flag_written_into_the_top_vbmeta_is_refused_when_locked() {
    const FLAGS_LOW_BYTE: u64 = 123;
    let device = Rig::new("").device();
    for flags in [1, 2, 3] {
        device.partition("vbmeta_a").unwrap().write_at(&[flags], FLAGS_LOW_BYTE).unwrap();
        boot(&device).fails(&["vbmeta_a"]);
    }
}

#[test]
fn a_scratch_partition_overlays_nothing_when_locked() {
    let scratch = "partitions.scratch = { avb = 'none', slotted = false, writable = true, mount = '', \
                   files = { 'overlay/vendor/upper/id' = 'changed', 'overlay/vendor/work'.folder = true } }";
    let rig = Rig::new(&format!("{scratch}\nvbmeta.vbmeta.flags = 1"));
    assert_eq!(rig.unlocked().boot().ok().text("/vendor/id"), "changed");
    let booted = rig.boot().ok();
    assert_eq!(booted.text("/vendor/id"), "vendor_a");
    assert!(!booted.world.mount_points().unwrap().iter().any(|point| point.contains("scratch")));
}

#[test]
fn a_disable_flag_in_an_images_own_footer_counts_only_when_unlocked() {
    let rig = Rig::new(DEVICE);
    let image = rig.built.images().join("product.img");
    let mut spec = VbmetaSpec::default();
    spec.signer = Some(Signer::new(TestKey::Other.private_key()));
    spec.flags = Contents::VERIFICATION_DISABLED;
    spec.add_property("com.android.build.product.security_patch", "2025-03-05");
    let mut footer = HashtreeFooter::new("product");
    footer.fec_roots = 0;
    footer.sign_file(&image, &spec).unwrap();
    rig.built.write("product_a", 0, &std::fs::read(image).unwrap()).unwrap();
    assert!(rig.boot().ok().verity("/product").is_some());
    assert!(rig.unlocked().boot().ok().verity("/product").is_none());
}
