//! Boots an installed DSU in place of the stock partitions. Whatever is wrong with its state, the stock system boots.

use std::io;

use fstab::{DSU_KEY_FOLDER, Fstab};

use super::error::Result;
use super::flow::Flow;
use super::{Failure, fatal, logical};
use crate::dsu::{self, Slot, State, Status};
use crate::report::{self, Event, Report};
use crate::world::{FileKind, World};

const REINSTALL: &str = "wipe the DSU and install it again";

/// A DSU whose images are mapped.
pub(super) struct Running {
    /// Some of it lies elsewhere than on `userdata`.
    pub removable: bool,
}

/// What is due as soon as `/metadata` is there, while the ramdisk still is.
pub(super) fn prepare(flow: &Flow<'_>) {
    if !flow.world.exists(dsu::FOLDER) {
        return;
    }
    // From here on the marker means this boot, which the fatal path relies on.
    let _ = flow.world.remove(dsu::BOOTED_FILE);
    if let Err(error) = copy_keys(flow.world) {
        flow.warn(format!("cannot copy {DSU_KEY_FOLDER} to {}: {error}", dsu::KEY_FOLDER));
    }
}

/// Mirrors the ramdisk's keys for the installer, and writes nothing when they are the same.
fn copy_keys(world: &dyn World) -> io::Result<()> {
    // Nothing vouches for /metadata: a link there must not have another folder emptied.
    if world.real_path(dsu::FOLDER)? != dsu::FOLDER {
        return Err(io::Error::other("a link leads that folder elsewhere"));
    }
    if world.real_path(dsu::KEY_FOLDER).ok().is_none_or(|real| real != dsu::KEY_FOLDER) {
        let _ = world.remove(dsu::KEY_FOLDER);
    }
    let wanted = world.names(DSU_KEY_FOLDER, FileKind::File).ok();
    for (name, _) in world.list(dsu::KEY_FOLDER).unwrap_or_default() {
        if !wanted.as_ref().is_some_and(|wanted| wanted.contains(&name)) {
            world.remove(&format!("{}/{name}", dsu::KEY_FOLDER))?;
        }
    }
    let Some(wanted) = wanted else {
        let _ = world.remove(dsu::KEY_FOLDER);
        return Ok(());
    };
    world.create_folders(dsu::KEY_FOLDER)?;
    wanted.iter().try_for_each(|name| {
        let (key, copy) = (
            world.read(&format!("{DSU_KEY_FOLDER}/{name}"))?,
            format!("{}/{name}", dsu::KEY_FOLDER),
        );
        if world.read(&copy).is_ok_and(|old| old == key) {
            Ok(())
        } else {
            world.write(&copy, &key)
        }
    })
}

/// Counts the attempt, maps the images and points `fstab` at them, if a DSU is to boot.
pub(super) fn start(flow: &Flow<'_>, fstab: &mut Fstab) -> Option<Running> {
    let state = match State::read(&|path| flow.world.read(path)) {
        Ok(state) => state?,
        Err(dsu::Error::Read { source, .. }) if source.kind() == io::ErrorKind::Unsupported => {
            return None;
        }
        Err(error) => return refuse(flow, &damaged(&error)),
    };
    let Some(next) = state.after_boot() else { return skip(flow, &state) };
    // The attempt is on disk before anything is tried, so a DSU that hangs or restarts is not tried again.
    if next != state.status
        && let Err(error) = set_status(flow.world, &next)
    {
        let cause = format!("its boot attempt cannot be counted in {}: {error}", dsu::STATUS_FILE);
        return refuse(flow, &Failure::new(&cause, "/metadata is full, read-only or damaged"));
    }
    let _ = flow.world.remove(report::DSU_FILE);
    switch_to(flow, fstab).map_or_else(|failure| refuse(flow, &failure), Some)
}

fn switch_to(flow: &Flow<'_>, fstab: &mut Fstab) -> Result<Running> {
    let read = |path: &str| flow.world.read(path);
    let slot = Slot::active(&read).map_err(|error| damaged(&error))?;
    let (mut names, mut removable) = (Vec::new(), false);
    if let Some(images) = slot.images(&read).map_err(|error| damaged(&error))? {
        let backing = logical::backing_devices(flow, &images, None)?;
        logical::map_all(flow, &format!("DSU {}", slot.name()), &images, &backing)?;
        removable = images.block_devices.iter().any(|device| device.name != "userdata");
        names = images.partitions.into_iter().map(|image| image.name).collect();
    } else {
        // AOSP still marks such a boot as a DSU's, with no image replaced.
        refuse(
            flow,
            &Failure::new(&format!("{} does not exist", slot.file("lp_metadata")), REINSTALL),
        );
    }
    // Without these files the second stage would mount the stock /data under the DSU.
    let marked = flow
        .world
        .write(dsu::NAMES_FILE, names.join(",").as_bytes())
        .and_then(|()| flow.world.write(dsu::BOOTED_FILE, b"1"));
    if let Err(error) = marked {
        let _ = flow.world.remove(dsu::BOOTED_FILE);
        names.iter().for_each(|name| _ = super::mapper::remove(flow, name));
        return Err(Failure::new(
            &format!("it cannot be marked as running in {}: {error}", dsu::FOLDER),
            "/metadata is full, read-only or damaged",
        ));
    }
    fstab.use_dsu(&names, &slot.key_folder(&read));
    flow.record().dsu = Some(slot.name().to_owned());
    Ok(Running { removable })
}

fn damaged(error: &dsu::Error) -> Failure {
    Failure::new(&format!("its state is damaged: {error}"), REINSTALL)
}

fn set_status(world: &dyn World, status: &Status) -> io::Result<()> {
    // In place, which works on a full filesystem; any torn value reads as "not enabled".
    world
        .write(dsu::STATUS_FILE, status.to_string().as_bytes())
        .and_then(|()| world.sync(dsu::STATUS_FILE))
}

fn skip(flow: &Flow<'_>, state: &State) -> Option<Running> {
    let (cause, hint) = match &state.status {
        Status::Attempts(_) => (
            "it has used its one boot attempt, and was not marked successful",
            "enable it again, and mark it successful once it has booted",
        ),
        Status::Disabled if state.one_shot => {
            ("it was enabled for one boot, which is over", "enable it again")
        }
        Status::Wipe => ("it is marked to be wiped", "install it again"),
        Status::Unknown(text) => {
            return refuse(
                flow,
                &Failure::new(
                    &format!("its state is damaged: install_status is '{text}'"),
                    "enable it again",
                ),
            );
        }
        _ => ("it is disabled", "enable it"),
    };
    flow.info(&format!("DSU skipped: {cause}"));
    // A refusal says more than the skip that follows from it, and an unchanged reason is not worth a write.
    let known = flow.world.read(report::DSU_FILE).ok().and_then(|bytes| Report::parse(&bytes).ok());
    if known.is_none_or(|known| known.event == Event::DsuSkipped && known.cause != cause) {
        let report = Report {
            event: Event::DsuSkipped,
            cause: cause.to_owned(),
            hint: hint.to_owned(),
            kernel: flow.world.kernel().release,
            ..Report::default()
        };
        fatal::save(flow.world, report::DSU_FILE, &report);
    }
    None
}

fn refuse(flow: &Flow<'_>, failure: &Failure) -> Option<Running> {
    flow.warn(format!("DSU refused, booting stock: {failure}"));
    fatal::save(flow.world, report::DSU_FILE, &fatal::report(flow, Event::DsuRefused, failure));
    None
}

/// After a failed boot of a DSU: keeps the reason, and sees to it that the next boot is stock.
pub(super) fn give_up(flow: &Flow<'_>, report: &Report) {
    if !flow.world.exists(dsu::BOOTED_FILE) {
        return;
    }
    if flow
        .world
        .read(dsu::STATUS_FILE)
        .is_ok_and(|status| Status::parse(&status) == Status::Sticky)
    {
        match set_status(flow.world, &Status::Disabled) {
            Ok(()) => flow.info("DSU disabled: the next boot is stock"),
            Err(error) => flow.warn(format!("the DSU cannot be disabled: {error}")),
        }
    }
    fatal::save(
        flow.world,
        report::DSU_FILE,
        &Report { event: Event::DsuRefused, ..report.clone() },
    );
}
