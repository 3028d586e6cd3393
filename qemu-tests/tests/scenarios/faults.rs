//! Hardware that misbehaves. Each fault ends in a boot or a named cause, in bounded time.

use anyhow::{Context, Result};
use fs_mgr::avb::Vbmeta;
use fs_mgr::lp::{GEOMETRY_OFFSETS, Geometry};
use qemu_tests::{Launch, Outcome};

use crate::{
    assert_contains, assert_failed, assert_verified, device, metadata_text, time_of,
    whatever_the_load,
};

/// The init waits 10 s for a disk; the rest is for the diagnosis.
const LONGEST_WAIT: f64 = 12.0;

#[test]
fn read_errors_in_the_primary_geometry_and_metadata_fall_back_to_the_backups() -> Result<()> {
    let geometry =
        Geometry { metadata_max_size: 64 << 10, slot_count: 3, logical_block_size: 4096 };
    let [primary, _] = geometry.metadata_offsets(0);
    let errors = [GEOMETRY_OFFSETS[0], primary]
        .map(|offset| format!("{{ partition = 'super', offset = {offset} }}"));
    let boot = device(&format!("disks.main.read_errors = [{}]", errors.join(", ")))?.boot()?;
    assert_verified(boot.report()?, "/", "system_a");
    assert_contains(&boot.log, &["I/O error, dev vda"]);
    assert_contains(&boot.init_messages().collect::<String>(), &["backup"]);
    Ok(())
}

#[test]
fn a_read_error_in_a_hash_tree_is_named_as_such_and_nofail_outlives_it() -> Result<()> {
    let partition = "partitions.odm = { on = 'main', flags = 'nofail' }";
    let (vbmeta, _) = Vbmeta::find(&device(partition)?.partition("odm_a")?)?;
    let offset = vbmeta.contents().hashtree("odm").context("no hash tree")?.tree_offset;
    let errors = format!("disks.main.read_errors = [{{ partition = 'odm_a', offset = {offset} }}]");
    let boot = device(&format!("{partition}\n{errors}"))?.boot()?;
    assert!(boot.report()?.mount("/odm").is_none());
    let warning = boot.init_messages().find(|line| line.contains("doing without /odm"));
    assert_contains(warning.context("no warning")?, &["odm_a", "I/O error, dev vda"]);
    Ok(())
}

#[test]
fn a_disk_that_never_comes_is_named_beside_those_seen() -> Result<()> {
    let device = device(
        r#"
        disks.main.absent = true
        disks.other.boot_device = false
        partitions.photos = { on = "other", avb = "none", size = "8M", mount = "" }
        "#,
    )?;
    let boot = device.boot_with(whatever_the_load())?;
    assert_failed(&boot, &["super", &device.boot_device("main")?]);
    assert_contains(
        &boot.init_messages().collect::<String>(),
        &[&device.boot_device("other")?, "vda", "photos"],
    );
    let waited = time_of(&boot, "init: cause: ")? - time_of(&boot, "init: waiting up to")?;
    assert!((9.0..LONGEST_WAIT).contains(&waited), "gave up after {waited} s");
    Ok(())
}

#[test]
fn a_disk_that_stops_answering_is_ended_by_the_watchdog() -> Result<()> {
    let differences =
        "disks.main.stalls_after = '96K'\nbootloader.cmdline = 'androidboot.first_stage_timeout=5'";
    let boot = device(differences)?.boot_with(whatever_the_load())?;
    assert_failed(&boot, &["stuck"]);
    let took = time_of(&boot, "reboot: Restarting")? - time_of(&boot, "as init process")?;
    assert!((5.0..40.0).contains(&took), "restarted after {took} s");
    Ok(())
}

#[test]
fn with_a_read_only_metadata_a_dsu_that_cannot_count_its_boot_gives_way_to_stock() -> Result<()> {
    let device = device(
        r#"
        disks.locked.read_only = true
        partitions.metadata.on = "locked"
        dsu.status = "0"
        "#,
    )?;
    assert_verified(device.boot()?.report()?, "/", "system_a");
    assert_eq!(metadata_text(&device, "gsi/dsu/install_status")?, "0");
    Ok(())
}

#[test]
fn a_full_metadata_stops_neither_a_boot_nor_a_cause() -> Result<()> {
    let device = device("second_stage.shell = true\ndsu.status = 'disabled'")?;
    let mut vm = device.start()?;
    vm.check("rm -rf /metadata/firststage; printf 0 > /metadata/gsi/dsu/install_status")?;
    let fill = "cat /dev/urandom > /metadata/full; sync; i=0; while echo > /metadata/$i; do i=$((i+1)); done; mkdir /metadata/x";
    assert_contains(
        &vm.run(fill)?.stderr,
        &["mkdir: can't create directory '/metadata/x': No space left"],
    );
    vm.power_off()?;

    // Whichever system it is, it must be a whole one.
    let boot = device.boot()?;
    let report = boot.report()?;
    let has_dsu = report
        .mapped
        .iter()
        .any(|mapped| mapped.name == "system_gsi" && mapped.node == report.stack("/")[1].node);
    assert_verified(report, "/", if has_dsu { "system_gsi" } else { "system_a" });

    device.write("super", 0, &[0; 1 << 20])?;
    assert_failed(&device.boot()?, &["super"]);
    Ok(())
}

#[test]
fn the_power_is_cut_at_the_chosen_write() -> Result<()> {
    let device = device("second_stage.shell = true\npartitions.metadata.omit = true")?;
    let userdata = device.gpt_entry("userdata")?.number;
    let mut vm = device.start_with(Launch::default().cut_after_writes(3))?;
    vm.check(&format!("mknod /dev/userdata b $(tr : ' ' < /sys/class/block/vda{userdata}/dev)"))?;
    let write = |block: u64| {
        format!("echo x | dd of=/dev/userdata bs=4096 seek={block} conv=fsync,notrunc")
    };
    for block in 0..3 {
        vm.check(&write(block))?;
    }
    assert_eq!(vm.writes()?, 3);
    assert!(vm.run(&write(3)).is_err());
    assert_eq!(vm.wait()?.outcome, Outcome::PowerCut);
    let written = device.read("userdata", 0, 4 * 4096)?;
    assert_eq!(written.chunks(4096).map(|block| block[0]).collect::<Vec<_>>(), b"xxx\0");
    Ok(())
}
