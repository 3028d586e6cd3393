//! The order of the mounts, and what runs side by side.

use std::sync::{Mutex, OnceLock};

use fstab::{Entry, Flag, Fstab};

use super::disks::{self, Want};
use super::error::{Error, Result};
use super::flow::Flow;
use super::logical::Pending;
use super::mount::{self, Job};
use super::root::{self, is_within};
use super::{
    Mount, MountState, SECOND_STAGE, dsu, fstab_search, keys, logical, overlay, properties,
    snapshots, trust,
};
use crate::parallel::{self, lock};
use crate::world::BlockDevice;

/// What is left to do once the disks are found and `/metadata` is mounted.
pub(super) struct Plan {
    fstab: Fstab,
    /// Super's partitions, which are mapped while `/system` waits for the disk.
    pending: Pending,
}

impl Plan {
    /// Maps at once what would have waited.
    pub fn map_now(&self, flow: &Flow<'_>) -> Result<()> {
        self.pending
            .activate(flow, flow.world.cpus(), &|| ())
            .inspect_err(|_| self.pending.release(flow))
    }
}

/// Finds the disks, mounts `/metadata` and reads super.
pub(super) fn create_devices(flow: &Flow<'_>) -> Result<Plan> {
    let mut fstab = find_partitions(flow, fstab_search::find(flow)?)?;
    // As in AOSP, a `/metadata` inside super is mounted in its turn, and is too late for a DSU.
    let is_late = |entry: &Entry| entry.mount_point == "/metadata" && entry.has(Flag::Logical);
    let metadata_lines = if fstab.entries.iter().any(is_late) {
        Vec::new()
    } else {
        take_lines(&mut fstab, "/metadata")
    };
    let super_name = logical::super_name(&flow.params, &flow.slot);
    let has_logical = fstab.entries.iter().any(|entry| entry.has(Flag::Logical));
    let super_device =
        has_logical.then(|| disks::device(flow, &Want::named(&super_name))).transpose()?;
    let mapped = OnceLock::new();
    // A `/metadata` with dm-verity would race with super's partitions for its number.
    let threads =
        if metadata_lines.iter().any(Entry::wants_verity) { 1 } else { flow.world.threads() };
    parallel::each(threads, 3, &|step| match (step, &super_device) {
        (0, _) => mount_metadata(flow, &metadata_lines),
        (1, Some(device)) => _ = mapped.set(start_mapping(flow, &fstab, &super_name, device)),
        (2, _) if fstab.entries.iter().any(Entry::wants_verity) => trust::read_ahead(flow),
        _ => {}
    });
    flow.lap("super");
    let Some(mapped) = mapped.into_inner() else {
        return Ok(Plan { fstab, pending: Pending::default() });
    };
    // Mapping reads and writes nothing, so it need not have waited for this.
    snapshots::check(flow).inspect_err(|_| mapped.iter().for_each(|all| all.release(flow)))?;
    Ok(Plan { fstab, pending: mapped? })
}

/// Numbers super's partitions, and maps the one that is needed first.
fn start_mapping(
    flow: &Flow<'_>,
    fstab: &Fstab,
    name: &str,
    device: &BlockDevice,
) -> Result<Pending> {
    let layout = logical::read(flow, name, device)?;
    flow.record().super_metadata = Some((name.to_owned(), layout.clone()));
    let backing = logical::backing_devices(flow, &layout, Some(device))?;
    let pending = Pending::reserve(flow, name, &layout, &backing)?;
    if let Some(system) = fstab.entries.iter().find(|entry| entry.mount_point == "/system") {
        pending.activate_one(flow, &system.blk_device).inspect_err(|_| pending.release(flow))?;
    }
    Ok(pending)
}

/// Waits for the partitions that the fstab needs. Returns the first stage's entries.
fn find_partitions(flow: &Flow<'_>, found: fstab_search::Found) -> Result<Fstab> {
    let fstab_search::Found { origin, all, mut early } = found;
    all.near_misses().for_each(|lint| flow.warn(format!("{origin}: {lint}")));
    fstab_search::skip_mounts(flow, &mut early);
    flow.lap("fstab");
    let chosen = disks::choose_boot_disks(flow, &all, disks::PATIENCE);
    flow.record().fstab = Some((origin, all));
    chosen?;
    // The second stage needs the node even where no mapping is made here; a mapping that is made reports the error.
    let _ = flow.world.start_device_mapper();
    disks::require(flow, &wants(flow, &early)?, disks::PATIENCE)?;
    flow.lap("disks");
    Ok(early)
}

fn wants(flow: &Flow<'_>, fstab: &Fstab) -> Result<Vec<Want>> {
    let (logical, physical): (Vec<&Entry>, Vec<&Entry>) = fstab
        .entries
        .iter()
        .filter(|entry| entry.fs_type != "overlay")
        .partition(|entry| entry.has(Flag::Logical));
    let mut names = Vec::new();
    if let Some(entry) = fstab.entries.iter().find(|entry| entry.has(Flag::Avb)) {
        names = vbmeta_partitions(flow, fstab.entries.iter());
        if names.is_empty() {
            return Err(Error::NoVbmetaNamed {
                line: entry.line,
                mount_point: entry.mount_point.clone(),
            }
            .into());
        }
        names.retain(|name| logical.iter().all(|entry| entry.partition_name() != name));
    }
    names
        .splice(0..0, (!logical.is_empty()).then(|| logical::super_name(&flow.params, &flow.slot)));
    Ok(names
        .iter()
        .map(|name| Want::named(name))
        .chain(physical.into_iter().map(Want::entry))
        .collect())
}

/// The partitions of the vbmeta chain that the device tree and `avb=` name, with the slot's suffix.
pub(crate) fn vbmeta_partitions<'a>(
    flow: &'a Flow<'_>,
    entries: impl Iterator<Item = &'a Entry>,
) -> Vec<String> {
    let from_tree = flow.params.device_tree().get("vbmeta/parts").unwrap_or_default().split(',');
    let named = from_tree
        .chain(entries.map(|entry| entry.vbmeta_partition.as_str()))
        .filter(|name| !name.is_empty());
    let mut names: Vec<String> = named.map(|name| format!("{name}{}", flow.slot)).collect();
    names.sort_unstable();
    names.dedup();
    names
}

/// Takes out the first run of lines for `point`.
fn take_lines(fstab: &mut Fstab, point: &str) -> Vec<Entry> {
    let start = fstab
        .entries
        .iter()
        .position(|entry| entry.mount_point == point)
        .unwrap_or(fstab.entries.len());
    let count =
        fstab.entries[start..].iter().take_while(|entry| entry.mount_point == point).count();
    fstab.entries.drain(start..start + count).collect()
}

/// The boot does without `/metadata`, whatever its flags: the second stage formats it on a new device.
fn mount_metadata(flow: &Flow<'_>, lines: &[Entry]) {
    let done = flow.record().mounts.iter().any(|mount| mount.state == MountState::Mounted);
    if !done && let Some(mut mount) = mount::mount(flow, lines) {
        if let MountState::Failed(failure) = mount.state {
            mount.state = MountState::Tolerated(failure);
        }
        let _ = mount::conclude(flow, mount);
    }
    dsu::prepare(flow);
}

/// Mounts `/system` and makes it the root, then all the rest.
pub(super) fn mount_all(flow: &Flow<'_>, Plan { mut fstab, pending }: Plan) -> Result<()> {
    mount_system(flow, &mut fstab, &pending)?;
    flow.lap("system");
    let mut skipped = fstab_search::skip_mounts(flow, &mut fstab);
    skipped.dedup_by(|later, first| later.mount_point == first.mount_point);
    skipped
        .iter()
        .try_for_each(|entry| mount::conclude(flow, Mount::new(entry, MountState::Skipped)))?;
    let sdk = OnceLock::new();
    let read_system = || {
        sdk.get_or_init(|| {
            flow.world.prefetch(SECOND_STAGE[0]);
            crate::props::sdk(flow.world)
        });
    };
    waves(&fstab).iter().try_for_each(|wave| mount_wave(flow, wave, &read_system))?;
    read_system();
    overlay::mount_all(flow, &fstab)?;
    flow.lap("mounts");
    properties::publish(flow, sdk.into_inner().flatten());
    flow.lap("properties");
    Ok(())
}

fn mount_system(flow: &Flow<'_>, fstab: &mut Fstab, pending: &Pending) -> Result<()> {
    // A chain that could not be read ahead may lead into any logical partition.
    if flow.record().chain.is_none() {
        pending.activate(flow, flow.world.cpus(), &|| ())?;
    }
    let dsu = if fstab.entries.is_empty() { None } else { dsu::start(flow, fstab) };
    keys::keep(flow, fstab);
    let mut lines = take_lines(fstab, "/system");
    fstab.entries.retain(|entry| entry.mount_point != "/system");
    // No flag makes the root optional.
    for line in &mut lines {
        line.flags.set(Flag::NoFail, false);
        line.flags.set(Flag::Formattable, false);
    }
    let (job, system) = (Job::plan(flow, &lines), OnceLock::new());
    if dsu.is_some_and(|dsu| dsu.removable) && job.as_ref().is_some_and(Job::check_at_most_once) {
        return Err(Error::CheckOnceOnRemovable.into());
    }
    let job = Mutex::new(job);
    pending.activate(flow, flow.world.threads(), &|| {
        _ = system.set(lock(&job).take().map(|job| job.prepare_and_run(flow)))
    })?;
    let Some(system) = system.into_inner().flatten() else { return Ok(()) };
    let mounted = system.state == MountState::Mounted;
    mount::conclude(flow, system)?;
    if mounted { root::switch(flow, "/system") } else { Ok(()) }
}

/// Sorts the mount points into waves, so that none needs another of its own wave or a later one.
fn waves(fstab: &Fstab) -> Vec<Vec<Vec<Entry>>> {
    let mut waves: Vec<Vec<Vec<Entry>>> = Vec::new();
    for run in fstab.entries.chunk_by(|left, right| left.mount_point == right.mount_point) {
        let lines: Vec<Entry> = run
            .iter()
            .filter(|line| !matches!(line.fs_type.as_str(), "overlay" | "emmc"))
            .cloned()
            .collect();
        let Some(first) = lines.first() else { continue };
        let follows = |earlier: &Vec<Entry>| {
            earlier.iter().take(1).any(|earlier| must_follow(first, earlier))
        };
        let wave =
            waves.iter().rposition(|wave| wave.iter().any(follows)).map_or(0, |place| place + 1);
        waves.resize_with(waves.len().max(wave + 1), Vec::new);
        waves[wave].push(lines);
    }
    waves
}

fn must_follow(entry: &Entry, earlier: &Entry) -> bool {
    let mut reads = entry
        .avb_keys
        .split(':')
        .chain([entry.avb_hashtree_digest.as_str(), &entry.mount_point])
        .filter(|path| !path.is_empty());
    reads.any(|path| is_within(path, &earlier.mount_point))
        || is_within(&earlier.mount_point, &entry.mount_point)
        || entry.blk_device == earlier.blk_device
}

/// `meanwhile` runs beside the slow part.
fn mount_wave(flow: &Flow<'_>, wave: &[Vec<Entry>], meanwhile: &(dyn Fn() + Sync)) -> Result<()> {
    let mut jobs = Vec::new();
    for job in wave.iter().filter_map(|lines| Job::plan(flow, lines)) {
        // A later partition must not restart the machine over a fault that comes second.
        let is_last = job.has_failed() && !flow.options.keep_going;
        jobs.push(Mutex::new(job));
        if is_last {
            break;
        }
    }
    parallel::each(flow.world.threads(), 1 + jobs.len(), &|step| match step.checked_sub(1) {
        None => meanwhile(),
        Some(place) => lock(&jobs[place]).prepare(flow, jobs.len() > 1),
    });
    jobs.into_iter()
        .filter_map(|job| job.into_inner().ok())
        .try_for_each(|job| mount::conclude(flow, job.run(flow)))
}

/// Recovery mounts nothing, and only learns whether the device has AVB.
pub(super) fn check_vbmeta_in_recovery(flow: &Flow<'_>) {
    let Ok(found) = fstab_search::find(flow) else { return };
    let uses_avb = found.early.entries.iter().any(|entry| entry.has(Flag::Avb));
    let in_device_tree =
        flow.params.device_tree().get("vbmeta/compatible") == Some("android,vbmeta");
    if (uses_avb || in_device_tree)
        && let Err(failure) = find_partitions(flow, found).and_then(|_| trust::get(flow))
    {
        flow.warn(format!("recovery starts without INIT_AVB_VERSION: {failure}"));
    }
}
