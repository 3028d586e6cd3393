//! Finding disks.

use anyhow::Result;
use qemu_tests::Report;

use crate::{assert_verified, device, whatever_the_load};

fn source<'a>(report: &'a Report, point: &str) -> (&'a str, &'a str) {
    let mount = report.mount(point).unwrap_or_else(|| panic!("{point} is not mounted:\n{report}"));
    (mount.node.as_deref().unwrap_or_default(), mount.id.as_deref().unwrap_or_default())
}

#[test]
fn partitions_are_found_on_every_bus_by_label_kernel_name_and_partition_map() -> Result<()> {
    let device = device(
        r#"
        fstab_extra = """
        /dev/block/mmcblk0p2 /card ext4 noatime wait,first_stage_mount
        /dev/block/by-name/whole /whole ext4 noatime wait,first_stage_mount
        """
        bootloader.cmdline = "androidboot.partition_map=vda,whole"
        [disks]
        main = { bus = "scsi", sector_size = 4096 }
        card.bus = "mmc"
        ssd.bus = "nvme"
        plain = {}
        [partitions]
        persist = { on = "ssd", avb = "none", size = "8M" }
        first = { on = "card", avb = "none", size = "8M" }
        second = { on = "card", avb = "none", size = "8M", mount = "" }
        bare = { on = "plain", avb = "none", size = "8M", mount = "" }
        "#,
    )?;
    std::fs::copy(device.images().join("bare.img"), device.disk("plain"))?;
    let boot = device.boot_with(whatever_the_load())?;
    let report = boot.report()?;
    assert_verified(report, "/", "system_a");
    assert_eq!(source(report, "/persist"), ("nvme0n1p1", "persist"));
    assert_eq!(source(report, "/first"), ("mmcblk0p1", "first"));
    assert_eq!(source(report, "/card"), ("mmcblk0p2", "second"));
    assert_eq!(source(report, "/whole"), ("vda", "bare"));
    let disks = ["metadata", "persist", "card", "whole"]
        .map(|name| report.property(&format!("dev.mnt.blk.{name}")));
    assert_eq!(disks, ["sda", "nvme0n1", "mmcblk0", "vda"].map(Some));
    Ok(())
}

#[test]
fn a_late_boot_disk_is_awaited_while_another_has_the_same_labels() -> Result<()> {
    let device = device(
        r#"
        disks.main = { bus = "scsi", absent = true }
        disks.stick.boot_device = false
        [partitions]
        false_metadata = { on = "stick", label = "metadata", avb = "none", size = "8M", mount = "" }
        false_super = { on = "stick", label = "super", avb = "none", size = "8M", mount = "" }
        "#,
    )?;
    let mut vm = device.start_with(whatever_the_load())?;
    vm.wait_for_log("init: waiting up to")?;
    std::thread::sleep(std::time::Duration::from_secs(3));
    vm.plug("main")?;
    let report = vm.report()?;
    assert_verified(report, "/", "system_a");
    assert_eq!(source(report, "/metadata").1, "metadata");
    assert!(report.by_name["super"].starts_with("sda"), "{:?}", report.by_name);
    Ok(())
}

#[test]
fn a_late_pci_disk_boots_by_its_partition_uuid() -> Result<()> {
    let differences = |parameter: &str| {
        format!(
            "disks.main = {{ bus = 'nvme', late_seconds = 1 }}\nbootloader = {{ omit = ['androidboot.boot_devices'], cmdline = '{parameter}' }}"
        )
    };
    let device = device(&differences(""))?;
    let parameter = format!("androidboot.boot_part_uuid={}", device.gpt_entry("boot_a")?.uuid);
    let boot = device
        .with_settings_of(&crate::describe(&differences(&parameter))?)?
        .boot_with(whatever_the_load())?;
    assert_verified(boot.report()?, "/vendor", "vendor_a");
    Ok(())
}
