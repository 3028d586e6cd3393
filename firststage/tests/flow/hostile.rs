//! Names read from a disk never leave their folder, add words to a table, or forge a line.

use firststage::world::ImageWorld;
use fs_mgr::boot::Outcome;
use fs_mgr::dsu::{ACTIVE_FILE, KEY_FOLDER};
use fs_mgr::lp::Metadata;
use fs_mgr::world::{FileKind, World};
use images::disk::{Disk, DiskPartition};

use crate::common::Rig;
use crate::{Booted, boot, edit_super};

const NAMES: [&str; 9] = [
    "..",
    ".",
    "../../escaped",
    "/escaped",
    "a/../../../escaped",
    "a\ninit: cause: forged",
    "a b 0 zero",
    "a,b",
    "a\x1b[2Jb",
];

#[track_caller]
fn assert_contained(booted: &Booted<'_>) {
    let log = booted.world.kernel_log();
    assert!(log.iter().all(|line| !line.contains(char::is_control)), "{log:?}");
    assert!(log.iter().all(|line| !line.starts_with("init: cause: forged")));
    for folder in ["/", "/dev", "/dev/block", "/metadata", "/metadata/gsi"] {
        assert!(!booted.has(&format!("{folder}/escaped")), "{folder}");
    }
    for folder in ["/dev/block/by-name", "/dev/block/mapper"] {
        let entries = booted.world.list(folder).unwrap_or_default();
        assert!(
            entries.iter().all(|(name, kind)| *kind == FileKind::Link || name == "by-uuid"),
            "{entries:?}"
        );
    }
    if booted.boot.outcome == Outcome::SecondStage {
        assert!(booted.text(fs_mgr::props::FILE).lines().all(|line| line.starts_with("dev.mnt.")));
    }
}

#[test]
fn the_name_of_a_logical_partition() {
    let rig = Rig::new("partitions.spare = { avb = 'none', slotted = false, mount = '' }");
    for name in NAMES {
        let device = rig.device();
        edit_super(&device, |metadata| crate::logical(metadata, "spare").name = name.to_owned());
        assert_contained(&boot(&device));
    }
}

#[test]
fn a_gpt_label_that_super_names_as_its_block_device() {
    let mut rig = Rig::new("");
    let mut disk = Disk::new(512);
    disk.partitions = NAMES.iter().map(|name| DiskPartition::new(*name, 1 << 20)).collect();
    let path = rig.new_folder().join("disk");
    disk.write(&path).unwrap();
    let mut second = rig.inputs.disks[0].clone();
    second.file = path;
    rig.inputs.disks.push(second);
    for name in NAMES {
        let device = rig.device();
        edit_super(&device, |metadata| {
            let extra = fs_mgr::lp::BlockDevice {
                name: name.to_owned(),
                ..metadata.block_devices[0].clone()
            };
            metadata.block_devices.push(extra);
        });
        assert_contained(&boot(&device));
    }
    // This failure lists every label.
    assert_contained(
        &rig.edit_fstab("by-name/metadata", "by-name/absent").boot().fails(&["absent", "escaped"]),
    );
}

#[test]
fn the_dsu_slot_and_the_names_of_its_images() {
    const LP_METADATA: &str = "/metadata/gsi/dsu/dsu/lp_metadata";
    let rig = Rig::new("dsu.status = 'ok'");
    for name in NAMES {
        for path in [ACTIVE_FILE, LP_METADATA] {
            let device = rig.device();
            let world = boot(&device).ok().world;
            let mut images = Metadata::read_image(&world.read(LP_METADATA).unwrap()).unwrap();
            images.partitions[0].name = format!("{name}_gsi");
            let content =
                if path == ACTIVE_FILE { name.into() } else { images.encode_image().unwrap() };
            world.write(path, &content).unwrap();
            let booted = boot(&device).ok();
            assert_eq!(booted.text("/id"), "system_a", "{path}: {name}");
            assert_contained(&booted);
        }
    }
}

#[test]
fn the_hash_algorithm_of_a_descriptor_adds_no_word_to_the_table() {
    let device = Rig::new("").unlocked().device();
    let volume = device.partition("vbmeta_a").unwrap();
    let vbmeta = volume.read_vec(0, 4096).unwrap();
    for (at, _) in vbmeta.windows(7).enumerate().filter(|(_, bytes)| bytes == b"sha256\0") {
        volume.write_at(b"sha256 00 - 1 ignore_corruption", at as u64).unwrap();
    }
    assert_contained(&boot(&device).fails(&["not a plain name"]));
}

#[test]
fn a_link_on_metadata_never_has_another_folder_emptied() {
    // The key is copied before the switch of root, and /mnt is carried past it.
    let with_bystander = |files: &str| {
        let device = Rig::new(&format!("partitions.metadata.files = {{ {files} }}")).device();
        let world = ImageWorld::new(Box::leak(Box::new(device)));
        world.create_folder("/mnt/avb").and_then(|()| world.write("/mnt/avb/kept", b"")).unwrap();
        let booted = Booted { boot: fs_mgr::boot::run(&world, Default::default()), world }.ok();
        assert_eq!(booted.world.list("/mnt/avb").unwrap(), [("kept".to_owned(), FileKind::File)]);
        assert!(booted.text("/id") == "system_a" && booted.verity("/vendor").is_some());
        booted
    };
    for target in ["/", "/mnt/avb"] {
        let booted = with_bystander(&format!("'gsi/dsu/avb'.link = '{target}'"));
        let copy = format!("{KEY_FOLDER}/dsu.avbpubkey");
        assert_eq!(booted.link(&copy), copy);
    }
    with_bystander("'gsi/dsu'.link = '/mnt'").warns(&["a link"]);
}
