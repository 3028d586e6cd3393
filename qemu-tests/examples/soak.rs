//! `make soak`: boots a phone-like device again and again on two processors, where races show.

use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use qemu_tests::{Boot, Device, Launch, Outcome};

const DEFAULT_BOOTS: u32 = 200;
const VERIFIED_MOUNTS: usize = 7;

fn main() -> Result<ExitCode> {
    let count = std::env::args()
        .nth(1)
        .map_or(Ok(DEFAULT_BOOTS), |count| count.parse())
        .context("the count of boots")?;
    let parallel = "bootloader.cmdline = 'androidboot.load_modules_parallel=true'";
    let device = Device::from_toml(&format!("{parallel}\n{}", include_str!("phone.toml")))?;
    let started = Instant::now();
    let mut failed = 0;
    for number in 1..=count {
        let power_on = || device.boot_with(Launch::default().cpus(2).at_once());
        let mut boot = power_on()?;
        if boot.log.contains("Oops: int3") && !boot.log.contains("Run /init") {
            println!(
                "boot {number}: the emulator crashed the kernel before it ran the init; booting again"
            );
            boot = power_on()?;
        }
        if let Err(fault) = check(&boot) {
            failed += 1;
            println!("boot {number} failed: {fault:#}\n{}", boot.log);
        }
        if number % 10 == 0 {
            println!(
                "{number} of {count} boots, {failed} failed, {} s",
                started.elapsed().as_secs()
            );
        }
    }
    println!("{} passed, {failed} failed", count - failed);
    Ok(if failed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn check(boot: &Boot) -> Result<()> {
    let report = boot.report()?;
    ensure!(boot.outcome == Outcome::PoweredOff, "{}", boot.outcome);
    ensure!(report.mount("/metadata").is_some(), "/metadata is not mounted");
    let verified: Vec<_> =
        report.mounts.iter().filter(|mount| report.stack(&mount.point).len() == 2).collect();
    ensure!(verified.len() == VERIFIED_MOUNTS, "not all partitions are verified:\n{report}");
    for mount in verified {
        let (partition, property) = match &mount.point[1..] {
            "" => ("system", "root"),
            name => (name, name),
        };
        ensure!(
            mount.id == Some(format!("{partition}_a")) && mount.read_error.is_none(),
            "{mount:?}"
        );
        ensure!(
            report.property(&format!("dev.mnt.blk.{property}")) == mount.node.as_deref(),
            "{report}"
        );
    }
    Ok(())
}
