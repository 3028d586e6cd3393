//! Which disk is the boot disk, and the names that its partitions get.

use crate::common::Rig;

const UFS: &str = "soc/1d84000.ufshc";
const MMC: &str = "soc/7c4000.sdhci";

#[test]
fn each_kind_of_controller_gives_its_links() {
    let rig = Rig::new("");
    let number = rig.built.gpt_entry("super").unwrap().number;
    for (controller, bus, node) in [
        (UFS, "platform", "sda"),
        (MMC, "platform", "mmcblk0p"),
        ("soc/1c00000.pcie", "platform", "nvme0n1p"),
        ("pci0000:00/0000:00:1f.2", "pci", "vda"),
    ] {
        let booted = rig
            .disks(&[("main", &format!("device={controller}"))])
            .param("boot_devices", controller)
            .boot()
            .ok();
        let folder = format!("/dev/block/{bus}/{controller}");
        for link in [
            "/dev/block/by-name/super",
            &format!("{folder}/by-name/super"),
            &format!("{folder}/{node}{number}"),
        ] {
            assert_eq!(booted.link(link), format!("/dev/block/{node}{number}"));
        }
    }
}

#[test]
fn boot_devices_come_from_any_parameter_or_else_from_the_fstab() {
    let rig = Rig::new("").disks(&[("main", "device=soc/a,b.ufs")]).without("boot_devices");
    rig.boot().fails(&["not a boot device", "androidboot.boot_devices=soc/a,b.ufs"]);
    rig.bootconfig("androidboot.boot_devices = \"soc/other\", \"soc/a,b.ufs\"").boot().ok();
    rig.param("boot_device", "soc/a,b.ufs").boot().ok();
    let rig = rig.disks(&[("main", &format!("device={UFS}"))]);
    rig.param("boot_devices", &format!("{MMC},{UFS}")).boot().ok();
    rig.device_tree(&[("boot_devices", UFS)]).boot().ok();
    rig.edit_fstab(
        "/dev/block/by-name/userdata",
        &format!("/dev/block/platform/{UFS}/by-name/userdata"),
    )
    .boot()
    .ok();
}

#[test]
fn a_partition_of_the_same_name_on_another_disk_is_not_taken() {
    let rig = Rig::new(
        "disks.card = {}\npartitions.decoy = { on = 'card', label = 'metadata', avb = 'none', mount = '' }",
    );
    let rig = rig.disks(&[("card", &format!("device={MMC}")), ("main", &format!("device={UFS}"))]);
    let uuid = rig.built.gpt_entry("boot_a").unwrap().uuid;
    for rig in
        [rig.param("boot_devices", UFS), rig.without("boot_devices").param("boot_part_uuid", &uuid)]
    {
        assert_eq!(rig.boot().ok().text("/metadata/id"), "metadata");
    }
}

#[test]
fn boot_part_uuid_wins_over_boot_devices_and_adds_the_mediums_links() {
    let rig = Rig::new("").disks(&[("main", &format!("device={MMC}"))]).param("boot_devices", UFS);
    let uuid = rig.built.gpt_entry("boot_a").unwrap().uuid;
    let booted = rig.param("boot_part_uuid", &uuid).boot().ok();
    assert!(booted.has(&format!("/dev/block/mmc/{MMC}/mmc_host/mmc0/mmc0:0001/by-name/super")));
    let other = "12345678-0000-0000-0000-000000000000";
    rig.param("boot_part_uuid", other).boot().fails(&[other, "mmcblk0"]);
}

#[test]
fn the_logical_units_of_one_controller_are_all_boot_disks() {
    let rig =
        Rig::new("disks.second = {}\npartitions.metadata.on = 'second'").param("boot_devices", UFS);
    let place = format!("device={UFS}");
    let booted = rig.disks(&[("main", &place), ("second", &place)]).boot().ok();
    assert_eq!(booted.link("/dev/block/by-name/metadata"), "/dev/block/sdb1");
}

#[test]
fn a_kernel_name_or_partition_map_finds_what_has_no_label() {
    let mut rig =
        Rig::new("").disks(&[("main", &format!("device={MMC}"))]).param("boot_devices", MMC);
    let number = rig.built.gpt_entry("metadata").unwrap().number;
    let by_number = rig.edit_fstab("by-name/metadata", &format!("mmcblk0p{number}"));
    assert_eq!(by_number.boot().ok().text("/metadata/id"), "metadata");

    let whole_disk =
        format!("{},device={MMC},name=vdb", rig.built.images().join("metadata.img").display());
    rig.inputs.disks.push(whole_disk.parse().unwrap());
    let mapped = rig
        .edit_fstab("by-name/metadata", "by-name/state")
        .param("partition_map", "vdc,other;vdb,state");
    assert_eq!(mapped.boot().ok().link("/dev/block/by-name/state"), "/dev/block/vdb");
}

#[test]
fn bootdevice_links_do_not_exist_yet() {
    let rig = Rig::new("")
        .line("/odm", "/dev/block/bootdevice/by-name/misc /odm ext4 ro first_stage_mount");
    rig.boot()
        .fails(&["/dev/block/bootdevice/by-name/misc does not exist", "/dev/block/by-name/misc"]);
}

#[test]
fn a_disk_with_4_kib_sectors_boots_and_refuses_an_extent_between_them() {
    let device = Rig::new("disks.main.sector_size = 4096").device();
    crate::boot(&device).ok();
    crate::edit_super(&device, |metadata| {
        if let fs_mgr::lp::Extent::Linear { start, .. } =
            &mut crate::logical(metadata, "vendor_a").extents[0]
        {
            *start += 1;
        }
    });
    crate::boot(&device).fails(&["vendor_a", "not aligned to h/w logical block size 4096"]);
}
