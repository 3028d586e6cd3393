//! Ends QEMU at seeded writes. The next boot must reach a second stage, on the old state or the new.

use std::fs;
use std::ops::Range;

use anyhow::{Context, Result, ensure};
use qemu_tests::{Device, Launch, Outcome, Vm};

use crate::packages::{PRODUCT, good};
use crate::{build, describe, json, running_system, start, updates};

const INSTALL: &str =
    "fs_mgr dsu install /store/product.img --partition product --userdata-size 1M";

struct Scenario<'a> {
    name: &'a str,
    /// Brings the device to the state that every cut starts from.
    preparation: &'a str,
    /// Runs before `action`, and is not cut.
    lead: &'a str,
    /// Empty where the boot's own writes are cut.
    action: &'a str,
    cuts: usize,
    /// Judges the boot after a cut, and says which state it is in.
    judge: fn(&mut Vm<'_>) -> Result<String>,
}

impl Scenario<'_> {
    /// The writes that the action makes, counted from power-on.
    fn writes(&self, device: &Device) -> Result<Range<u64>> {
        let mut vm = device.start()?;
        vm.check(self.lead)?;
        let first = if self.action.is_empty() { 0 } else { vm.writes()? };
        vm.check(self.action)?;
        let end = vm.writes()?;
        vm.cut_power()?;
        Ok(first..end)
    }

    fn run(&self, device: &Device) -> Result<()> {
        if !self.preparation.is_empty() {
            let mut vm = start(device, "system_a")?;
            vm.check(self.preparation)?;
            vm.power_off()?;
        }
        let disk = device.disk("main");
        let saved = disk.with_extension("saved");
        fs::copy(&disk, &saved)?;
        let writes = self.writes(device)?;
        // One point in each of equal parts, so that a few cuts still cover the whole action.
        let mut random = fastrand::Rng::with_seed(fs_mgr::crc32(self.name.as_bytes()).into());
        let points: Vec<u64> = (writes.start..=writes.end).collect();
        ensure!(points.len() >= self.cuts, "{}: only {writes:?} are written", self.name);
        let bound = |part: usize| part * points.len() / self.cuts;
        let mut states = Vec::new();
        for point in (0..self.cuts).map(|part| points[random.usize(bound(part)..bound(part + 1))]) {
            fs::copy(&saved, &disk)?;
            let mut vm = device.start_with(Launch::default().cut_after_writes(point))?;
            // Where this run needs fewer writes than the one that was counted, the cut comes at its end.
            let finished = vm.run(self.lead).and_then(|_| vm.run(self.action)).is_ok();
            let boot = if finished { vm.cut_power()? } else { vm.wait()? };
            assert_eq!(boot.outcome, Outcome::PowerCut, "{}", boot.log);
            let mut vm = device.start()?;
            let state = (self.judge)(&mut vm)
                .with_context(|| format!("{}: cut at write {point}", self.name))?;
            states.push(format!("{point}: {state}"));
            vm.cut_power()?;
        }
        println!(
            "{}: {} cuts survived in writes {writes:?}: {}",
            self.name,
            self.cuts,
            states.join(", ")
        );
        Ok(())
    }
}

fn dsu_device() -> Result<Device> {
    let description = describe("partitions.userdata = { fs = 'ext4', files.note = 'mine' }")?;
    build(description, &[("product.img", &good("product", &PRODUCT)?)])
}

/// Either the whole DSU runs, or the stock system does and can get all of its space back.
fn judge_dsu(vm: &mut Vm<'_>) -> Result<String> {
    running_system(vm)?;
    let (product, status) = (vm.read("/product/id")?, json(vm, "dsu status")?);
    ensure!(status["running"] == (product == "product_gsi"), "{product}: {status}");
    ensure!(status["last_boot"]["event"] != "dsu-refused", "{status}");
    if product == "product_a" {
        let left = vm.check("fs_mgr mount_all >/dev/null && fs_mgr dsu wipe >/dev/null && find /data -name '*_gsi*' && cat /data/note")?;
        ensure!(left == "mine", "{left}");
    }
    Ok(format!("{product} {}", status["state"].as_str().unwrap_or_default()))
}

#[test]
fn cuts_while_a_dsu_boot_is_counted() -> Result<()> {
    let preparation = &format!("fs_mgr mount_all && {INSTALL}");
    Scenario { name: "DSU boot", preparation, lead: "", action: "", cuts: 4, judge: judge_dsu }
        .run(&dsu_device()?)
}

#[test]
fn cuts_in_an_install() -> Result<()> {
    let lead = "fs_mgr mount_all; sync";
    Scenario { name: "install", preparation: "", lead, action: INSTALL, cuts: 7, judge: judge_dsu }
        .run(&dsu_device()?)
}

#[test]
fn cuts_in_a_wipe() -> Result<()> {
    let preparation = &format!("fs_mgr mount_all && {INSTALL} --no-enable");
    let (lead, action) = ("fs_mgr mount_all && fs_mgr dsu enable; sync", "fs_mgr dsu wipe");
    Scenario { name: "wipe", preparation, lead, action, cuts: 5, judge: judge_dsu }
        .run(&dsu_device()?)
}

#[test]
fn cuts_in_super_and_misc() -> Result<()> {
    let [system, vendor, product, vbmeta] = updates::release(0)?;
    let store: [(&str, &[u8]); 4] =
        [("system", &system), ("vendor", &vendor), ("product", &product), ("vbmeta", &vbmeta)];
    let preparation = "set -e; for name in system vendor product vbmeta; do fs_mgr super flash $name /store/$name; done
        fs_mgr bootctl set-active-boot-slot 1; fs_mgr bootctl set-active-boot-slot 0";
    // Four writes: the slot record, the two copies of the metadata, and the record again.
    let action = "fs_mgr super create odm 1M && fs_mgr bootctl set-active-boot-slot 1";
    let judge = |vm: &mut Vm<'_>| {
        let system = running_system(vm)?;
        let has_odm = match &*system {
            "system_a" => vm.check("fs_mgr super list")?.contains("odm_b"),
            _ => vm.run("test -e /dev/block/mapper/odm_b")?.status == 0,
        };
        ensure!(system == "system_a" || has_odm, "slot b runs on its old metadata");
        Ok(format!("{system} {}", if has_odm { "new" } else { "old" }))
    };
    Scenario { name: "update", preparation, lead: "sync", action, cuts: 5, judge }
        .run(&build(updates::stock()?, &store)?)
}
