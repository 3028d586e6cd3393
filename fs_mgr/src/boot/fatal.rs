//! Tells of a failed boot: in the kernel log, on `/metadata`, and in pstore.

use std::time::Duration;

use fstab::Fstab;

use super::disks::{self, Want};
use super::flow::Flow;
use super::{Failure, MountState, Options, dsu, fstab_search, mount};
use crate::report::{self, Event, Report};
use crate::world::{Level, World};

const LOG_LINES: usize = 60;

/// Logs the `cause:` and `hint:` lines, and saves a report wherever one can be written. It needs nothing of the
/// boot that failed, so a panic hook may call it.
pub fn report_fatal(world: &dyn World, failure: &Failure) {
    let earlier_log = last_lines(world);
    world.log(Level::Error, &format!("cause: {}", failure.cause));
    world.log(Level::Error, &format!("hint: {}", failure.hint));
    let flow = Flow::new(world, Options::default());
    let report = Report { log: earlier_log, ..report(&flow, Event::BootFailed, failure) };
    // The empty lines set the report apart from whatever else is in the buffer.
    let _ = world.write_pstore(format!("\n{}\n", report.encode()).as_bytes());
    if world.mount_points().is_ok_and(|points| points.iter().any(|point| point == "/metadata")) {
        dsu::give_up(&flow, &report);
    } else if mount_metadata(&flow).is_none() {
        return;
    }
    save(world, report::FAILURE_FILE, &report);
}

pub(super) fn report(flow: &Flow<'_>, event: Event, failure: &Failure) -> Report {
    Report {
        event,
        cause: failure.cause.clone(),
        hint: failure.hint.clone(),
        kernel: flow.world.kernel().release,
        parameters: flow
            .params
            .all()
            .into_iter()
            .map(|(key, value)| format!("androidboot.{key}={value}"))
            .collect(),
        disks: disks::describe(flow.world, 4096),
        log: last_lines(flow.world),
    }
}

fn last_lines(world: &dyn World) -> Vec<String> {
    let mut lines = world.kernel_log();
    lines.split_off(lines.len().saturating_sub(LOG_LINES))
}

pub(super) fn save(world: &dyn World, path: &str, report: &Report) {
    if let Err(error) = world
        .create_folders(report::FOLDER)
        .and_then(|()| world.sync("/metadata"))
        .and_then(|()| world.replace(path, report.encode().as_bytes()))
    {
        world.log(Level::Info, &format!("the report is not saved: {path}: {error}"));
    }
}

/// For a boot that failed before it mounted `/metadata`. Nothing is waited for.
fn mount_metadata(flow: &Flow<'_>) -> Option<()> {
    // The slot may be what is missing, and /metadata has none.
    let unslotted = || Fstab::parse(&flow.world.read(&fstab_search::path(flow).ok()?).ok()?).ok();
    let fstab = fstab_search::find(flow).map(|found| found.all).ok().or_else(unslotted)?;
    let lines: Vec<_> = fstab
        .entries
        .iter()
        .filter(|entry| entry.mount_point == "/metadata" && !entry.wants_verity())
        .cloned()
        .collect();
    disks::choose_boot_disks(flow, &fstab, Duration::ZERO).ok()?;
    disks::require(flow, &[Want::entry(lines.first()?)], Duration::ZERO).ok()?;
    (mount::mount(flow, &lines)?.state == MountState::Mounted).then_some(())
}
