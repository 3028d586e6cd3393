//! Finding the fstab, the parameters that choose it, and what its flags do.

use crate::common::{FSTAB, Rig};

const SKIP_MOUNT: &str =
    "partitions.system.files.'system/system_ext/etc/init/config/skip_mount.cfg'";

#[track_caller]
fn origin(rig: &Rig) -> String {
    rig.boot().ok().boot.fstab.unwrap().0
}

#[test]
fn each_suffix_is_tried_in_every_folder_before_the_next() {
    let rig = Rig::new("").param("fstab_suffix", "emmc").param("hardware.platform", "soc");
    let folders = [
        "/odm/etc",
        "/vendor/etc",
        "/system/etc",
        "/first_stage_ramdisk/system/etc",
        "",
        "/first_stage_ramdisk",
    ];
    let order = ["emmc", "qemu", "soc"]
        .map(|suffix| folders.map(|folder| format!("{folder}/fstab.{suffix}")));
    let (text, order) = (rig.fstab(), order.as_flattened());
    let mut rig = order.iter().fold(rig, |rig, path| rig.file(path, &text));
    for path in order {
        assert_eq!(&origin(&rig), path);
        rig = rig.no_file(path);
    }
    rig.boot().fails(&["fstab.emmc", "fstab.qemu", "fstab.soc"]);
}

#[test]
fn the_device_tree_beats_bootconfig_which_beats_the_command_line() {
    let rig = Rig::new("");
    let rig = rig.file("/fstab.config", rig.fstab()).file("/fstab.tree", rig.fstab());
    assert_eq!(origin(&rig.word("androidboot.hardware=config")), FSTAB, "the first of two wins");
    assert_eq!(origin(&rig.param("hardware", "\"config\"")), "/fstab.config");
    assert_eq!(
        origin(
            &rig.without("hardware")
                .word("x=\"a androidboot.hardware=tree\" androidboot.hardware=config")
        ),
        "/fstab.config"
    );
    let rig = rig.bootconfig("androidboot.hardware = \"config\"\n");
    assert_eq!(origin(&rig), "/fstab.config");
    assert_eq!(origin(&rig.device_tree(&[("hardware", "tree")])), "/fstab.tree");
    assert_eq!(
        origin(&rig.device_tree(&[("hardware", "tree"), ("compatible", "other")])),
        "/fstab.config"
    );
}

#[test]
fn a_device_tree_fstab_is_used_in_place_of_the_file_unless_it_is_off_or_broken() {
    let rig = Rig::new("");
    let mut tree = vec![
        ("fstab/compatible".to_owned(), "android,fstab"),
        ("vbmeta/parts".to_owned(), "vbmeta"),
    ];
    for node in ["system", "vendor", "product"] {
        let properties = [
            ("dev", node),
            ("type", "ext4"),
            ("mnt_flags", "ro"),
            ("fsmgr_flags", "wait,slotselect,logical,avb"),
        ];
        tree.extend(properties.map(|(name, value)| (format!("fstab/{node}/{name}"), value)));
    }
    let with = |more: &[(&str, &str)]| {
        let all =
            tree.iter().map(|(name, value)| (name.as_str(), *value)).chain(more.iter().copied());
        rig.device_tree(&all.collect::<Vec<_>>())
    };
    let booted = with(&[("fstab/product/status", "disabled")]).no_file(FSTAB).boot().ok();
    assert_eq!(booted.mounted(), ["/system", "/vendor"]);
    assert!(booted.verity("/vendor").is_some());
    assert_eq!(
        with(&[]).boot().ok().mounted(),
        ["/system", "/product", "/vendor"],
        "the file's /metadata is not added"
    );
    assert_eq!(origin(&with(&[("fstab/status", "disabled")])), FSTAB);
    assert_eq!(origin(&with(&[("fstab/odm/type", "ext4")])), FSTAB, "a node without dev");
}

#[test]
fn slotselect_other_mounts_the_other_slot_and_asks_avb_for_name_other() {
    let rig = Rig::new(
        "both_slots = true\npartitions.extra = { on = 'main', slotted = true, avb = 'none', writable = false }",
    );
    let line = "/dev/block/by-name/extra /extra ext4 ro slotselect_other,first_stage_mount";
    assert_eq!(rig.line("/extra", line).boot().ok().text("/extra/id"), "extra_b");
    rig.line("/extra", &format!("{line},avb")).boot().fails(&["descriptor for extra_other"]);
}

#[test]
fn only_first_stage_lines_are_mounted_and_emmc_lines_only_get_their_links() {
    let rig = Rig::new("")
        .line("/boot", "/dev/block/by-name/boot /boot emmc defaults slotselect,first_stage_mount");
    let booted = rig.line("/product", "product /product ext4 ro logical,slotselect").boot().ok();
    assert_eq!(booted.mounted(), ["/metadata", "/system", "/vendor"]);
    assert!(booted.has("/dev/block/by-name/boot_a") && !booted.has("/dev/block/by-name/boot_b"));
}

#[test]
fn nofail_and_formattable_spare_a_mount_but_not_the_root_or_a_missing_partition() {
    let rig = Rig::new("");
    for flag in ["nofail", "formattable"] {
        let line = |name: &str| {
            format!("{name} /{name} erofs ro logical,slotselect,first_stage_mount,{flag}")
        };
        let booted =
            rig.line("/product", &line("product")).boot().ok().warns(&["/product", "ext4"]);
        assert_eq!(booted.mounted(), ["/metadata", "/system", "/vendor"]);
        rig.line("/system", &line("system")).boot().fails(&["/system", "ext4"]);
        let absent = format!("/dev/block/by-name/oem /odm ext4 ro first_stage_mount,{flag}");
        rig.line("/odm", &absent).boot().fails(&["by-name/oem not found"]);
    }
}

#[test]
fn a_later_line_gets_its_turn_when_the_kernel_refuses_an_option() {
    let flags = "logical,slotselect,avb,first_stage_mount";
    let lines = format!(
        "vendor /vendor ext4 ro,inline_xattr {flags}\nvendor /vendor ext4 ro,discard {flags}"
    );
    let booted = Rig::new("").line("/vendor", &lines).boot().ok();
    assert_eq!(booted.boot.mounts.last().unwrap().entry.fs_options, "discard");
    assert!(booted.verity("/vendor").is_some());
}

#[test]
fn read_ahead_is_set_on_every_device_of_the_stack() {
    let booted = Rig::new("partitions.vendor.flags = 'readahead_size_kb=256'").boot().ok();
    let node =
        |name: &str| booted.link(&format!("/dev/block/mapper/{name}")).replace("/dev/block/", "");
    for device in [node("vendor-verity"), node("vendor_a"), "vda".to_owned()] {
        assert_eq!(booted.text(&format!("/sys/block/{device}/queue/read_ahead_kb")), "256");
    }
    assert!(!booted.has(&format!("/sys/block/{}/queue/read_ahead_kb", node("system_a"))));
}

#[test]
fn check_runs_the_ramdisks_fsck_if_there_is_one() {
    let rig = Rig::new("partitions.metadata.flags = 'check'");
    let with_fsck = rig.file("/system/bin/e2fsck", "");
    assert!(!rig.boot().ok().log().contains("e2fsck"));
    assert!(with_fsck.boot().ok().log().contains("/metadata: /system/bin/e2fsck"));
    let unasked = with_fsck.edit_fstab(",check", "").device();
    assert!(!crate::boot(&unasked).ok().log().contains("e2fsck"));
    // Its state is no longer "cleanly unmounted".
    unasked.partition("metadata").unwrap().write_at(&[0], 1024 + 58).unwrap();
    assert!(crate::boot(&unasked).log().contains("/metadata: /system/bin/e2fsck"));
}

#[test]
fn skip_mount_cfg_takes_patterns_and_comments_however_it_was_saved() {
    let rig = Rig::new(&format!(
        "partitions.odm = {{}}\n{SKIP_MOUNT} = \"\\uFEFF# /vendor\\r\\n/prod*\\r\\n\\r\\n/odm \""
    ));
    assert_eq!(rig.boot().ok().mounted(), ["/metadata", "/system", "/vendor"]);
}

#[test]
fn an_fstab_gives_the_same_boot_however_it_was_saved() {
    let rig = Rig::new("");
    let text = rig.fstab();
    let utf16: Vec<u8> =
        format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let latin1 = [b"# caf\xe9\n", text.trim_end().as_bytes()].concat();
    let expected = rig.boot().ok().boot.mappings;
    for saved in
        [text.replace('\n', " \r\n").into(), text.replace(' ', "\u{a0}").into(), utf16, latin1]
    {
        assert_eq!(rig.file(FSTAB, saved).boot().ok().boot.mappings, expected);
    }
}

#[test]
fn a_mount_point_must_be_a_real_folder() {
    let rig = Rig::new(
        "partitions.system.files.product.link = '/system/product'\npartitions.system.files.'system/product'.folder = true",
    );
    rig.boot().fails(&["/product", "/system/product", "skip_mount.cfg"]);
    let line = "product /elsewhere ext4 ro logical,slotselect,first_stage_mount";
    rig.line("/product", line).boot().fails(&["/elsewhere", "does not exist"]);
    let booted = rig.line("/product", &line.replace("/elsewhere", "/mnt/vendor/more")).boot().ok();
    assert_eq!(booted.text("/mnt/vendor/more/id"), "product_a");
}

#[test]
fn overlay_lines_stack_folders_and_never_stop_the_boot() {
    let rig = Rig::new(
        "partitions.product.files.'over/id' = 'upper'\npartitions.vendor.files.'etc/own' = 'lower'",
    );
    let overlay = |point: &str, lower: &str| {
        rig.line("-", &format!("overlay {point} overlay ro,lowerdir={lower} first_stage_mount"))
            .boot()
            .ok()
    };
    let booted = overlay("/vendor/etc", "/product/over:/vendor/etc");
    assert_eq!([booted.text("/vendor/etc/id"), booted.text("/vendor/etc/own")], ["upper", "lower"]);
    assert!(
        !overlay("/vendor/etc", "/product/absent:/vendor/etc")
            .warns(&["/product/absent"])
            .has("/vendor/etc/id")
    );
    assert!(
        overlay("/system/bin", "/product/over:/system/bin")
            .warns(&["not allowed"])
            .has("/system/bin/init")
    );
}

#[test]
fn the_properties_follow_the_systems_release_and_keep_the_ramdisks_own() {
    let file = |sdk: u32| {
        let rig = Rig::new(&format!("partitions.system.sdk = {sdk}"))
            .file("/system/etc/ramdisk/build.prop", "ro.own=1");
        rig.disks(&[("main", "device=soc/mmc,name=mmcblk0")])
            .param("boot_devices", "soc/mmc")
            .boot()
            .ok()
            .text(fs_mgr::props::FILE)
    };
    crate::assert_mentions(
        &file(32),
        &["ro.own=1\n", "dev.mnt.blk.root=dm-", "dev.mnt.blk.metadata=mmcblk0\n"],
    );
    crate::assert_mentions(
        &file(33),
        &[
            "dev.mnt.dev.root=dm-",
            "dev.mnt.blk.vendor=mmcblk0p",
            "dev.mnt.rootdisk.vendor=mmcblk0\n",
        ],
    );
}
