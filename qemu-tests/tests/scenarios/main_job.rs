//! Healthy devices.

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use qemu_tests::{Launch, Outcome};

use crate::{assert_contains, assert_verified, device};

const PARTITIONS: [(&str, &str, &str); 3] = [
    ("/", "system_a", "root"),
    ("/vendor", "vendor_a", "vendor"),
    ("/product", "product_a", "product"),
];

#[test]
fn the_default_device_boots_verified_quietly_and_frees_its_ramdisk() -> Result<()> {
    let device = device(
        r#"
        second_stage.shell = true
        [ramdisk.files]
        ballast = { noise = "16M" }
        "system/etc/ramdisk/build.prop" = "ro.bootimage.build.id=kept"
        "#,
    )?;
    let mut vm = device.start()?;
    let report = vm.report()?.clone();
    assert_eq!(report.args, ["/system/bin/init", "selinux_setup"]);
    assert!(report.env.contains_key("FIRST_STAGE_STARTED_AT"));
    for (point, id, name) in PARTITIONS {
        assert_contains(assert_verified(&report, point, id), &["sha256", "restart_on_corruption"]);
        let top = &report.stack(point)[0].node;
        assert_eq!(report.property(&format!("dev.mnt.blk.{name}")), Some(&**top));
        assert_eq!(vm.read(&format!("/sys/block/{top}/queue/read_ahead_kb"))?, "2048\n");
    }
    assert_eq!(report.property("dev.mnt.blk.metadata"), Some("vda"));
    assert_eq!(report.property("ro.bootimage.build.id"), Some("kept"));
    assert_eq!(report.by_name["super"], format!("vda{}", device.gpt_entry("super")?.number));
    let uuids: BTreeSet<_> =
        report.mapped.iter().map(|mapped| &mapped.uuid).filter(|uuid| !uuid.is_empty()).collect();
    assert_eq!(uuids.len(), 6, "each device has a UUID of its own");

    // The ramdisk is a tmpfs, so what is left of it counts as shared memory.
    let shared_kb: u64 = vm.check("awk '/^Shmem:/ { print $2 }' /proc/meminfo")?.trim().parse()?;
    assert!(shared_kb < 1024, "{shared_kb} kB of the ramdisk are still in memory");

    let log = vm.check("dmesg -r | grep ' init: '")?;
    for line in log.lines() {
        let priority: u32 = line[1..].split('>').next().context("no priority")?.parse()?;
        assert!(priority % 8 > 4, "a healthy boot logged a warning or an error: {line}");
    }
    for (point, id) in [("/system", "system_a"), ("/vendor", "vendor_a"), ("/product", "product_a")]
    {
        let lines: Vec<_> =
            log.lines().filter(|line| line.contains(&format!("init: {point}: "))).collect();
        assert_eq!(lines.len(), 1, "one line for {point} in:\n{log}");
        assert_contains(lines[0], &[id, "verified", " ms"]);
    }
    assert_eq!(vm.power_off()?.outcome, Outcome::PoweredOff);
    Ok(())
}

#[test]
fn every_hash_algorithm_and_filesystem_boots_from_thousands_of_extents_on_4k_nvme() -> Result<()> {
    let device = device(
        r#"
        slot = "b"
        disks.main = { bus = "nvme", sector_size = 4096 }
        vbmeta.vbmeta.algorithm = "SHA512_RSA4096"
        vbmeta.vbmeta_system.algorithm = "SHA256_RSA8192"
        [partitions]
        system = { fs = "erofs", avb = "vbmeta_system", hash = "sha512", fec_roots = 2, sdk = 33 }
        vendor = { hash = "sha1", extents = 3000, flags = "readahead_size_kb=512" }
        product = { hash = "blake2b-256", check_at_most_once = true }
        odm = { fs = "f2fs", avb = "standalone", key = "other" }
        [[damage]]
        partition = "system_b"
        region = "payload"
        "#,
    )?;
    let boot = device.boot()?;
    let report = boot.report()?;
    assert_contains(assert_verified(report, "/", "system_b"), &["sha512", "fec_roots 2"]);
    assert_contains(&boot.log, &["verity-fec", "corrected"]);
    assert_contains(assert_verified(report, "/vendor", "vendor_b"), &["sha1"]);
    assert_contains(
        assert_verified(report, "/product", "product_b"),
        &["blake2b-256", "check_at_most_once"],
    );
    assert_verified(report, "/odm", "odm_b");
    assert_eq!(
        ["/", "/odm"].map(|point| report.mount(point).map(|mount| &*mount.fs)),
        [Some("erofs"), Some("f2fs")]
    );
    assert_eq!(report.stack("/vendor")[1].targets.len(), 3000);
    assert_eq!(report.read_ahead["vendor"].before_kb, 512);
    assert_ne!(report.read_ahead["product"].before_kb, 512);

    let super_node = format!("nvme0n1p{}", device.gpt_entry("super")?.number);
    assert_eq!(report.property("dev.mnt.dev.root"), Some(&*report.stack("/")[0].node));
    assert_eq!(report.property("dev.mnt.blk.root"), Some(&*super_node));
    assert_eq!(report.property("dev.mnt.rootdisk.root"), Some("nvme0n1"));
    Ok(())
}

#[test]
fn compressed_modules_load_in_parallel_with_their_options() -> Result<()> {
    let device = device(
        r#"
        bootloader.cmdline = "androidboot.load_modules_parallel=true loop.max_part=3"
        [kernel]
        compressed_modules = true
        release_folder = true
        load = ["loop", "dm_snapshot", "overlay"]
        carry = ["dm_zero"]
        "#,
    )?;
    let mut vm = device.start_with(Launch::default().cpus(2))?;
    assert_verified(vm.report()?, "/", "system_a");
    let modules = vm.read("/proc/modules")?;
    assert_contains(&modules, &["loop ", "dm_snapshot ", "dm_bufio ", "overlay "]);
    assert!(!modules.contains("dm_zero"), "a module that is not listed was loaded");
    assert_eq!(vm.read("/sys/module/loop/parameters/max_part")?, "3\n");
    Ok(())
}

#[test]
fn a_retrofit_device_boots() -> Result<()> {
    let device = device(
        "super.retrofit = ['system', 'vendor']\npartitions.product.files.big = { noise = '6M' }",
    )?;
    let boot = device.boot()?;
    let report = boot.report()?;
    for (point, id, _) in PARTITIONS {
        assert_verified(report, point, id);
    }
    assert_eq!(report.stack("/product")[1].below.len(), 2, "product spans both block devices");
    Ok(())
}
