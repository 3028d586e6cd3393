//! Failures that people have reported from real devices, each with what they needed to be told.

use std::fs;

use fs_mgr::lp::{Extent, Partition};
use fs_mgr::report::DSU_FILE;
use fs_mgr::volume::Volume;
use fs_mgr::world::Level;
use images::keys::TestKey;

use crate::common::{CONFIG, FSTAB, MAGIC, Rig, kernel_image};
use crate::{assert_mentions, boot, edit_super, fingerprint, logical};

#[test]
fn the_fstab_names_an_sd_card_and_the_board_booted_from_nvme() {
    let rig = Rig::new("").edit_fstab("by-name/metadata", "mmcblk0p2");
    let rig = rig.disks(&[("main", "device=soc/pcie")]).param("boot_devices", "soc/pcie");
    rig.boot().fails(&["/dev/block/mmcblk0p2", "nvme0n1 at soc/pcie", "metadata"]);
}

#[test]
fn after_a_kernel_swap_the_storage_driver_does_not_load() {
    let other_kernel = kernel_image("6.6.30 SMP preempt mod_unload aarch64", CONFIG, 4);
    let rig = Rig::new("").modules("/lib/modules", &["ufs_qcom"]).kernel(&other_kernel);
    rig.boot().fails(&["no disk appeared", "ufs_qcom", "version magic", MAGIC, "6.6.30"]);
}

#[test]
fn a_patcher_joined_two_flags() {
    let line =
        "system /system ext4 ro wait,logical,slotselect,first_stage_mount_keys=/avb/q.avbpubkey";
    Rig::new("").line("/system", line).boot().fails(&[
        "line 5",
        "'first_stage_mount_keys=",
        "first_stage_mount",
    ]);
}

#[test]
fn repacking_lost_the_archive_with_the_fstab() {
    let rig = Rig::new("");
    rig.no_file(FSTAB).boot().fails(&[
        "fstab.qemu",
        "/first_stage_ramdisk/",
        "present: none",
        "concatenated",
    ]);
    rig.moved(FSTAB, "/etc/recovery.fstab").boot().fails(&["present: /etc/recovery.fstab"]);
}

#[test]
fn product_was_shrunk_or_deleted_to_fit_a_gsi() {
    for rig in [Rig::new(""), Rig::new("partitions.product = { avb = 'none', writable = false }")] {
        let device = rig.device();
        edit_super(&device, |metadata| {
            if let Extent::Linear { sectors, .. } = &mut logical(metadata, "product_a").extents[0] {
                *sectors = 64;
            }
        });
        boot(&device).fails(&["product_a", "32768", "nofail", "skip_mount.cfg"]);
        edit_super(&device, |metadata| metadata.partitions.retain(|it| it.name != "product_a"));
        boot(&device).fails(&["product_a", "nofail", "skip_mount.cfg"]);
    }
}

#[test]
fn the_image_is_erofs_and_the_fstab_or_the_kernel_does_not_fit() {
    let rig =
        Rig::new("partitions.vendor = { fs = 'erofs', mkfs_args = ['-zlz4', '-Eztailpacking'] }");
    rig.edit_fstab("erofs", "ext4").boot().fails(&["erofs", "ztailpacking", "fstab says ext4"]);
    let old_kernel = kernel_image("5.10.43 SMP preempt mod_unload aarch64", CONFIG, 4);
    rig.kernel(&old_kernel).boot().fails(&["vendor_a", "ztailpacking", "please upgrade kernel"]);
}

#[test]
fn another_image_was_written_onto_super() {
    let rig = Rig::new("");
    let (system, sparse) = (rig.built.images().join("system.img"), rig.new_folder().join("sparse"));
    images::sparse::write(&rig.built.partition("super").unwrap(), &sparse).unwrap();
    for (image, found) in [(system, "an ext4 filesystem"), (sparse, "sparse image")] {
        let device = rig.device();
        device.partition("super").unwrap().write_at(&fs::read(image).unwrap()[..16384], 0).unwrap();
        boot(&device).fails(&["super", found]);
    }
}

#[test]
fn the_fallback_from_avb_keys_on_a_stock_image_is_no_error() {
    let booted =
        Rig::new("partitions.system.flags = 'avb_keys=/avb/q-gsi.avbpubkey:/avb/dsu.avbpubkey'")
            .boot()
            .ok();
    assert!(
        booted.world.init_log().iter().all(|(level, _)| *level == Level::Info),
        "{}",
        booted.log()
    );
    assert_mentions(
        &booted.log(),
        &["/system: ext4 on system-verity", "on system_a", "verified by vbmeta_a"],
    );
}

#[test]
fn a_corruption_loop_is_told_as_stale_vbmeta_or_as_damaged_data() {
    Rig::new("partitions.vendor.stale = true").boot().fails(&["vendor_a", "vbmeta_a is stale"]);
    Rig::new("damage = [{ partition = 'vendor_a', offset = 2000 }]")
        .boot()
        .fails(&["vendor_a has damaged data", "block 0"]);
}

#[test]
fn the_dsu_key_is_in_the_other_avb_folder() {
    let (inner, outer) = ("/first_stage_ramdisk/avb/dsu.avbpubkey", "/avb/dsu.avbpubkey");
    let other_key = TestKey::Other.private_key().public_key().avb_bytes().to_vec();
    let rig = Rig::new("dsu = {}").moved(outer, inner).file("/avb/oem.avbpubkey", other_key);
    rig.boot().fails(&[
        "not in /avb",
        inner,
        &fingerprint(TestKey::Dsu),
        &fingerprint(TestKey::Other),
    ]);
    Rig::new("dsu = {}\nramdisk.recovery = true")
        .moved(inner, outer)
        .boot()
        .fails(&["outside /first_stage_ramdisk"]);
}

#[test]
fn the_stock_system_can_read_why_a_dsu_did_not_boot() {
    let device = Rig::new("dsu.partitions.system.security_patch = '2020-01-05'").device();
    boot(&device).fails(&["2020-01-05"]);
    assert_mentions(&boot(&device).ok().text(DSU_FILE), &["dsu-refused", "2020-01-05"]);
}

#[test]
fn a_dsu_of_665_extents_boots() {
    let booted = Rig::new("dsu.partitions.system.extents = 665").boot().ok();
    assert_eq!(
        (booted.table("system_gsi").len(), booted.text("/id").as_str()),
        (665, "system_gsi")
    );
}

#[test]
fn a_dumped_super_with_cow_names_and_unsorted_extents_boots() {
    let device = Rig::new("super = { size = '32M', virtual_ab = true }").device();
    edit_super(&device, |metadata| {
        let extents =
            [30, 28, 29].map(|mib| Extent::Linear { sectors: 2048, device: 0, start: mib * 2048 });
        let cow = Partition {
            name: "system_b-cow".to_owned(),
            extents: extents.to_vec(),
            ..Partition::default()
        };
        metadata.partitions.insert(0, cow);
    });
    assert_eq!(boot(&device).ok().table("system_b-cow").len(), 3);
    assert_eq!(device.explain(Default::default()).warnings, []);
}
