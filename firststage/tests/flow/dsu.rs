//! Booting a Dynamic System Update, over several boots.

use firststage::device::Device;
use fs_mgr::dsu::{ACTIVE_FILE, BOOTED_FILE, ENFORCE_FILE, KEY_FOLDER, NAMES_FILE, STATUS_FILE};
use fs_mgr::report::{DSU_FILE, Report};
use fs_mgr::world::World;

use crate::common::Rig;
use crate::{Booted, assert_mentions, boot};

const LP_METADATA: &str = "/metadata/gsi/dsu/dsu/lp_metadata";

#[track_caller]
fn system_of(device: &Device) -> String {
    boot(device).ok().text("/id")
}

#[track_caller]
fn saved_reason(booted: &Booted<'_>) -> String {
    Report::parse(booted.text(DSU_FILE).as_bytes()).unwrap().cause
}

/// Changes a file on /metadata between two boots.
fn store(device: &Device, path: &str, content: impl AsRef<[u8]>) {
    boot(device).world.write(path, content.as_ref()).unwrap();
}

#[test]
fn a_new_dsu_gets_one_attempt_and_a_successful_one_stays() {
    let device = Rig::new("dsu = {}").device();
    let first = boot(&device).ok();
    assert_eq!(
        [first.text("/id"), first.text(STATUS_FILE), first.text(BOOTED_FILE)],
        ["system_gsi", "1", "1"]
    );
    assert_eq!(first.text(NAMES_FILE), "system_gsi,userdata_gsi");
    assert!(first.has("/dev/block/mapper/userdata_gsi"));
    let second = boot(&device).ok();
    assert!(second.text("/id") == "system_a" && !second.has(BOOTED_FILE));
    assert_mentions(&saved_reason(&second), &["attempt"]);
    store(&device, STATUS_FILE, "ok");
    assert_eq!([system_of(&device), system_of(&device)], ["system_gsi"; 2]);
}

#[test]
fn a_dsu_that_is_marked_for_wiping_is_left_alone() {
    let booted = Rig::new("dsu.status = 'wipe'").boot().ok();
    assert_eq!([booted.text("/id"), booted.text(STATUS_FILE)], ["system_a", "wipe"]);
    assert!(booted.has(LP_METADATA) && !booted.has("/dev/block/mapper/system_gsi"));
    assert_mentions(&saved_reason(&booted), &["wiped"]);
}

#[test]
fn damaged_state_falls_back_to_stock_and_says_why() {
    let rig = Rig::new("dsu.status = 'ok'");
    let whole = rig.boot().world.read(LP_METADATA).unwrap();
    let mut flipped = whole.clone();
    flipped[4096 + 200] ^= 1;
    let cases: [(&str, &[u8], &str); 9] = [
        (STATUS_FILE, b"", "install_status"),
        (STATUS_FILE, b"o", "install_status"),
        (STATUS_FILE, b"ok\n", "install_status"),
        (STATUS_FILE, b"\0\0", "install_status"),
        (ACTIVE_FILE, b"", "not the name of a slot"),
        (ACTIVE_FILE, b"other", "other/lp_metadata"),
        (LP_METADATA, b"", "lp_metadata"),
        (LP_METADATA, &whole[..4200], "lp_metadata"),
        (LP_METADATA, &flipped, "checksum"),
    ];
    for (path, content, word) in cases {
        let device = rig.device();
        store(&device, path, content);
        let booted = boot(&device).ok();
        assert_eq!(booted.text("/id"), "system_a", "{path}: {content:?}");
        assert_mentions(&saved_reason(&booted), &[word]);
    }
}

#[test]
fn a_dsu_whose_card_is_gone_falls_back_to_stock() {
    let rig = Rig::new(
        "disks.card = {}\npartitions.sdcard = { on = 'card', fs = 'none', avb = 'none', size = '16M', mount = '' }\ndsu.on = 'sdcard'",
    );
    let booted = rig.boot().ok();
    assert!(booted.text("/id") == "system_a" && !booted.has(BOOTED_FILE));
    assert_mentions(&saved_reason(&booted), &["sdcard"]);
}

#[test]
fn check_at_most_once_is_forbidden_only_off_userdata() {
    let once = "dsu.partitions.system.check_at_most_once = true";
    Rig::new(once).boot().ok();
    let card = "partitions.sdcard = { on = 'main', fs = 'none', avb = 'none', size = '16M', mount = '' }\ndsu.on = 'sdcard'";
    Rig::new(&format!("{once}\n{card}")).boot().fails(&["check_at_most_once"]);
}

#[test]
fn avb_enforce_makes_an_unlocked_device_refuse_an_unknown_key() {
    let device =
        Rig::new("dsu.status = 'ok'\ndsu.partitions.system.key = 'other'").unlocked().device();
    assert_eq!(system_of(&device), "system_gsi");
    store(&device, ENFORCE_FILE, "1");
    boot(&device).fails(&["system_gsi", "key"]);
}

#[test]
fn a_sticky_dsu_that_cannot_be_mounted_disables_itself() {
    let device =
        Rig::new("dsu.status = 'ok'\ndsu.partitions.system.files.'system/bin/init'.omit = true")
            .device();
    boot(&device).fails(&["/system/bin/init", "system_gsi"]);
    let next = boot(&device).ok();
    assert_eq!([next.text("/id"), next.text(STATUS_FILE)], ["system_a", "disabled"]);
    assert_mentions(&saved_reason(&next), &["/system/bin/init"]);
}

#[test]
fn the_ramdisks_keys_replace_those_on_metadata() {
    let rig = Rig::new("partitions.metadata.files.'gsi/dsu/avb/stale.avbpubkey' = 'old'");
    let booted = rig.boot().ok();
    let names: Vec<String> =
        booted.world.list(KEY_FOLDER).unwrap().into_iter().map(|(name, _)| name).collect();
    assert_eq!(names, ["dsu.avbpubkey"]);
    assert_eq!(
        booted.world.read(&format!("{KEY_FOLDER}/dsu.avbpubkey")).ok().as_deref(),
        rig.ramdisk.read("/avb/dsu.avbpubkey")
    );
}

#[test]
fn the_state_is_read_from_an_f2fs_metadata_too() {
    let booted =
        Rig::new("dsu = {}\npartitions.metadata = { fs = 'f2fs', size = '64M' }").boot().ok();
    assert_eq!(booted.text("/id"), "system_gsi");
}
