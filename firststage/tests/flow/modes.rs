//! Recovery, charger, the debug ramdisk, hibernation, the console, and the failure report.

use fs_mgr::boot::{Mode, Outcome};
use fs_mgr::misc::BootloaderMessage;
use fs_mgr::report::{FAILURE_FILE, Report};
use fs_mgr::world::Level;

use crate::boot;
use crate::common::Rig;

fn with_a_list_for_each_mode(rig: &Rig) -> Rig {
    let rig = rig.modules("/lib/modules", &["normal", "recovery", "charger"]);
    let rig = rig.file("/lib/modules/modules.load", "normal.ko");
    rig.file("/lib/modules/modules.load.recovery", "recovery.ko")
        .file("/lib/modules/modules.load.charger", "charger.ko")
}

#[test]
fn each_mode_loads_its_own_list_and_only_recovery_mounts_nothing() {
    let normal = with_a_list_for_each_mode(&Rig::new("ramdisk.recovery = true"));
    let recovery = normal.without("force_normal_boot");
    for (rig, mode, module, mounts) in [
        (normal.clone(), Mode::Normal, "normal", 4),
        (recovery.bootconfig("androidboot.force_normal_boot = \"1\""), Mode::Normal, "normal", 4),
        (normal.param("mode", "charger"), Mode::Charger, "charger", 4),
        (recovery.clone(), Mode::Recovery, "recovery", 0),
        (recovery.param("force_normal_boot", "0"), Mode::Recovery, "recovery", 0),
        (recovery.no_file("/lib/modules/modules.load.recovery"), Mode::Recovery, "normal", 0),
    ] {
        let booted = rig.boot().ok();
        assert_eq!((booted.boot.mode, booted.mounted().len()), (mode, mounts));
        assert_eq!(booted.boot.modules, [module]);
    }
}

#[test]
fn recovery_learns_the_avb_version_from_its_own_fstab() {
    let rig = Rig::new("ramdisk.recovery = true").without("force_normal_boot");
    assert_eq!(rig.boot().ok().variable("INIT_AVB_VERSION"), None);
    let booted = rig.moved("/first_stage_ramdisk/fstab.qemu", "/etc/recovery.fstab").boot().ok();
    assert_eq!(booted.variable("INIT_AVB_VERSION"), Some("1.3"));
    assert!(booted.boot.mappings.is_empty());
}

#[test]
fn the_debug_ramdisks_files_are_handed_over_only_with_force_debuggable() {
    let rig = Rig::new("").file("/adb_debug.prop", "ro.debuggable=1");
    let plain = rig.boot().ok();
    assert!(
        !plain.has("/debug_ramdisk/adb_debug.prop")
            && plain.variable("INIT_FORCE_DEBUGGABLE").is_none()
    );
    let debug = rig.file("/force_debuggable", "").boot().ok();
    assert_eq!(debug.text("/debug_ramdisk/adb_debug.prop"), "ro.debuggable=1");
    assert_eq!(debug.variable("INIT_FORCE_DEBUGGABLE"), Some("true"));
}

#[test]
fn the_hibernation_device_is_offered_to_the_kernel() {
    let rig = Rig::new("");
    assert!(!rig.boot().ok().has("/sys/power/resume"));
    let booted = rig.bootconfig("androidboot.hibernation_resume_device = \"259:3\"").boot().ok();
    assert_eq!(booted.text("/sys/power/resume"), "259:3");
}

#[test]
fn the_console_script_runs_only_when_unlocked() {
    let rig = Rig::new("").file("/first_stage.sh", "").param("first_stage_console", "1");
    assert!(!rig.boot().ok().warns(&["locked"]).log().contains("/first_stage.sh"));
    assert!(rig.unlocked().boot().ok().log().contains("running /first_stage.sh"));
}

#[test]
fn a_healthy_boot_logs_no_error_and_one_line_a_partition() {
    let log = Rig::new("").boot().ok().world.init_log();
    assert!(log.iter().all(|(level, _)| *level == Level::Info), "{log:?}");
    for point in ["/metadata", "/system", "/vendor", "/product"] {
        assert_eq!(
            log.iter().filter(|(_, line)| line.starts_with(&format!("init: {point}: "))).count(),
            1
        );
    }
}

#[test]
fn the_report_of_a_failure_is_there_for_the_next_boot() {
    let rig = Rig::new("");
    // The first fails before /metadata is mounted, the second after the switch of root.
    for (rig, word) in [
        (rig.without("slot_suffix"), "slot_suffix"),
        (rig.edit_fstab("vendor /vendor", "oem /vendor"), "oem_a"),
    ] {
        let report =
            Report::parse(rig.boot().fails(&[word]).text(FAILURE_FILE).as_bytes()).unwrap();
        assert!(report.cause.contains(word) && !report.hint.is_empty());
        assert!(report.parameters.contains(&"androidboot.hardware=qemu".to_owned()));
        assert!(report.disks[0].contains("super"), "{report:?}");
    }
}

#[test]
fn trade_in_mode_asks_recovery_for_a_wipe_three_times() {
    let device = Rig::new("partitions.metadata.files.'tradeinmode/wipe' = '2'").device();
    for wipes in [true, false] {
        assert_eq!(boot(&device).boot.outcome, Outcome::Reboot("recovery".to_owned()));
        let message = BootloaderMessage::read(&device.partition("misc").unwrap()).unwrap();
        assert_eq!(message.command, "boot-recovery");
        assert_eq!(message.recovery_options.contains(&"--wipe_data".to_owned()), wipes);
    }
}
