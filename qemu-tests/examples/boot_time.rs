//! `make bench`: the first stage's time by phase, from its own log line. The guest's clock counts a
//! nanosecond for each instruction, so the host's speed and load matter only while it waits for I/O.

use anyhow::{Context, Result};
use qemu_tests::guest::{self, Program};
use qemu_tests::{Arch, Description, Device, Launch};

const BOOTS: usize = 5;
const SUMMARY: &str = "init: first stage done in ";

fn main() -> Result<()> {
    for (name, text) in [("default", "version = 1"), ("phone", include_str!("phone.toml"))] {
        let mut description = Description::parse(text)?;
        // Writing to the serial console would take longer than the boot.
        description.bootloader.cmdline = "loglevel=1".into();
        description.second_stage.shell = true;
        let device = Device::build_temporary(&description)?;
        let boots = (0..BOOTS).map(|_| phases(&device)).collect::<Result<Vec<_>>>()?;
        println!("the {name} device, median of {BOOTS} boots");
        for (index, (phase, _)) in boots[0].iter().enumerate() {
            let mut times: Vec<f64> = boots.iter().map(|boot| boot[index].1).collect();
            times.sort_by(f64::total_cmp);
            println!(
                "  {phase:16}{:8.2} ms  ({:.2} to {:.2})",
                times[BOOTS / 2],
                times[0],
                times[BOOTS - 1]
            );
        }
    }
    println!("the x86-64 init has {} bytes", guest::program(Arch::X86_64, Program::Init)?.len());
    Ok(())
}

/// Each phase's milliseconds in one boot, then the sums.
fn phases(device: &Device) -> Result<Vec<(String, f64)>> {
    let mut vm = device.start_with(Launch::default().counted_clock(0))?;
    let line = vm.check(&format!("dmesg | grep '{SUMMARY}'"))?;
    vm.power_off()?;
    let summary =
        line.split_once(SUMMARY).and_then(|(_, summary)| summary.trim().split_once(" ms: "));
    let (total, list) = summary.with_context(|| format!("cannot read {line:?}"))?;
    let mut phases = Vec::new();
    for phase in list.split(", ") {
        let (name, time) =
            phase.rsplit_once(' ').with_context(|| format!("cannot read {line:?}"))?;
        phases.push((name.to_owned(), time.parse()?));
    }
    let total: f64 = total.parse()?;
    let modules = phases.iter().find(|(name, _)| name == "modules").map_or(0.0, |(_, time)| *time);
    phases.extend([("all".into(), total), ("all but modules".into(), total - modules)]);
    Ok(phases)
}
