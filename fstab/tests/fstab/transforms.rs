use fstab::Flag;

use crate::parse;

#[test]
fn slots_change_the_device_and_not_the_avb_name() {
    let mut fstab = parse(
        "system /system ext4 ro logical,slotselect\n/dev/block/by-name/system /postinstall ext4 ro slotselect_other\nx_b /x ext4 ro logical",
    );
    assert_eq!(fstab.clone().select_slot("").unwrap_err().line, 1);
    fstab.select_slot("_b").unwrap();
    let names: Vec<_> = fstab
        .entries
        .iter()
        .map(|entry| {
            format!("{} {} {}", entry.blk_device, entry.avb_name("_b"), entry.verity_name())
        })
        .collect();
    assert_eq!(
        names,
        [
            "system_b system system-verity",
            "/dev/block/by-name/system_a system_other postinstall-verity",
            "x_b x_b x-verity"
        ]
    );
}

#[test]
fn a_dsu_replaces_its_partitions_and_adds_what_is_lacking() {
    let mut fstab = parse(
        "system /system erofs ro logical,slotselect,avb=vbmeta,first_stage_mount\n\
         vendor /vendor ext4 ro logical,first_stage_mount\n\
         /dev/block/by-name/userdata /data f2fs rw keydirectory=/stock",
    );
    fstab.select_slot("_a").unwrap();
    fstab.use_dsu(&["system_gsi", "odm_gsi", "userdata_gsi", "scratch_gsi", "vendor"], "/own");
    let lines: Vec<_> = fstab
        .entries
        .iter()
        .map(|entry| {
            format!(
                "{} {} {} {}",
                entry.blk_device, entry.mount_point, entry.fs_type, entry.avb_keys
            )
        })
        .collect();
    assert_eq!(
        lines,
        [
            "system_gsi /system erofs /avb",
            "system_gsi /system ext4 /avb",
            "vendor /vendor ext4 ",
            "userdata_gsi /data f2fs ",
            "odm_gsi /odm ext4 /avb",
            "odm_gsi /odm erofs /avb"
        ]
    );
    let (system, data) = (&fstab.entries[0], &fstab.entries[3]);
    assert!(system.has(Flag::Avb) && system.avb_name("_a") == "system");
    assert!(
        data.has(Flag::Logical) && data.has(Flag::Formattable) && data.metadata_key_dir == "/own"
    );
}

#[test]
fn skip_mount_takes_patterns_and_comments() {
    let mut fstab = parse(
        "a /product ext4 ro wait\nb /vendor ext4 ro wait\nc /product/x ext4 ro wait\nd /oem ext4 ro wait",
    );
    let skipped = fstab.skip_mounts("# /vendor\n/product*\n\n/oem \n");
    assert_eq!(skipped.iter().map(|entry| entry.line).collect::<Vec<_>>(), [1, 3, 4]);
    assert_eq!(fstab.entries[0].mount_point, "/vendor");
}

#[test]
fn boot_devices_come_only_from_paths_that_name_a_controller() {
    let paths = [
        "platform/soc/1d84000.ufshc/by-name/a",
        "pci/pci0000:00/0000:00:04.0/by-name/b",
        "platform/soc/1d84000.ufshc/by-name/c",
        "by-name/d",
        "bootdevice/by-name/e",
        "sda1",
    ];
    let text: String =
        paths.iter().map(|path| format!("/dev/block/{path} /x ext4 ro wait\n")).collect();
    assert_eq!(parse(&text).boot_devices(), ["pci0000:00/0000:00:04.0", "soc/1d84000.ufshc"]);
}
