//! Mounts one mount point, trying its lines in turn.

use std::io;

use fstab::{Entry, Flag, MountFlags};

use super::disks::{self, Want};
use super::error::{Error, Result};
use super::flow::{Flow, millis};
use super::verity::{self, Mismatch, Planned};
use super::{Failure, Mount, MountState, Verdict, diagnose, fsck, logical, mapper, trust, tune};
use crate::probe::{self, Kind};
use crate::volume::Volume;
use crate::world::{BlockDevice, MountRequest, Preloaded};

/// One mount point on its way, in three steps: [`Job::plan`], [`Job::prepare`] and [`Job::run`]. The first and the
/// last are taken in fstab order, so that device numbers and `/proc/mounts` are the same on every boot. The slow one
/// between them may run beside other jobs'.
pub(crate) struct Job<'a> {
    /// The alternatives. The first gives the device and the AVB flags to all, as in AOSP.
    lines: &'a [Entry],
    mount: Mount,
    verity: Option<(Planned, Box<dyn Volume + 'a>)>,
    mismatch: Option<Mismatch>,
    /// What the device holds, where that was looked at.
    content: Option<Kind>,
    preloaded: Option<Preloaded>,
}

/// Plans and runs in one go; `None` for no lines.
pub(crate) fn mount(flow: &Flow<'_>, lines: &[Entry]) -> Option<Mount> {
    Job::plan(flow, lines).map(|job| job.prepare_and_run(flow))
}

impl<'a> Job<'a> {
    /// `lines` are neighbours with one mount point.
    pub fn plan(flow: &Flow<'a>, lines: &'a [Entry]) -> Option<Self> {
        let (first, rest) = lines.split_first()?;
        let started = flow.world.now();
        let mut job = Self {
            lines,
            mount: Mount::new(first, MountState::Mounted),
            verity: None,
            mismatch: None,
            content: None,
            preloaded: None,
        };
        if let Err(failure) = job.find_source(flow, first) {
            // An optional line whose partition is missing leaves the next its turn. One that fails verification does not.
            if job.mount.source.is_none() && is_optional(first) && !rest.is_empty() {
                return Self::plan(flow, rest);
            }
            job.mount.state = failed(first, failure);
        }
        job.mount.time = flow.world.now().saturating_sub(started);
        Some(job)
    }

    fn find_source(&mut self, flow: &Flow<'a>, entry: &Entry) -> Result<()> {
        make_mount_point(flow, &entry.mount_point)?;
        let is_mapped = entry.has(Flag::Logical) && !entry.blk_device.starts_with('/');
        let source = if is_mapped {
            logical::device(flow, entry)
        } else {
            disks::device(flow, &Want::entry(entry))
        }?;
        self.mount.source = Some(source.clone());
        if entry.wants_verity() {
            let trust = trust::get(flow)?;
            let image = flow
                .world
                .open(&source, false)
                .map_err(|error| diagnose::unreadable(flow, entry, &source, error))?;
            match trust.choose(flow, entry, &image)? {
                Some(choice) => {
                    self.verity =
                        Some((verity::plan(flow, entry, &source, image.size(), choice)?, image))
                }
                None => self.mount.verdict = Verdict::Disabled,
            }
        }
        Ok(())
    }

    pub fn has_failed(&self) -> bool {
        matches!(self.mount.state, MountState::Failed(_))
    }

    pub fn check_at_most_once(&self) -> bool {
        self.verity.as_ref().is_some_and(|(planned, _)| planned.check_at_most_once())
    }

    /// Starts dm-verity. With `preload`, the kernel also reads the filesystem in, which leaves the mount little to do.
    pub fn prepare(&mut self, flow: &Flow<'_>, preload: bool) {
        let started = flow.world.now();
        self.start_verity(flow);
        if let (MountState::Mounted, Some(device), None) =
            (&self.mount.state, self.mount.device().cloned(), self.fatal_mismatch())
        {
            // A mount of the wrong type would have the kernel log an error, on a boot that is healthy.
            let is_sure = self.lines.len() == 1 && !is_optional(&self.mount.entry);
            // While the device is open, the block that was read stays cached for the kernel.
            let volume = (!is_sure).then(|| flow.world.open(&device, false).ok()).flatten();
            self.content = volume
                .as_ref()
                .and_then(|volume| probe::identify(volume).ok())
                .map(|content| content.kind);
            let untouched = |line: &&Entry| {
                line.mount_flags.contains(MountFlags::READ_ONLY) && !fsck::may_check(line)
            };
            if let Some(line) = self.fitting_lines().next().filter(|_| preload).filter(untouched) {
                self.preloaded = flow.world.preload(&request(line, &device.node()));
            }
        }
        self.mount.time += flow.world.now().saturating_sub(started);
    }

    fn start_verity(&mut self, flow: &Flow<'_>) {
        let Some((planned, image)) = self.verity.take() else { return };
        match planned.start(flow, &self.mount.entry, &image) {
            Ok((verified, mismatch)) => {
                (self.mount.verdict, self.mismatch) =
                    (Verdict::Verity(Box::new(verified)), mismatch)
            }
            Err(failure) => self.mount.state = failed(&self.mount.entry, failure),
        }
        self.mount.source.iter().for_each(|source| set_read_only(flow, source));
    }

    /// The first read through dm-verity will end the boot.
    fn fatal_mismatch(&self) -> Option<&Mismatch> {
        self.mismatch.as_ref().filter(|mismatch| mismatch.fatal)
    }

    fn fitting_lines(&self) -> impl Iterator<Item = &'a Entry> + use<'a> {
        let content = self.content;
        self.lines.iter().filter(move |line| {
            content
                .zip(Kind::of_fs_type(&line.fs_type))
                .is_none_or(|(found, listed)| found == listed)
        })
    }

    pub fn prepare_and_run(mut self, flow: &Flow<'_>) -> Mount {
        self.prepare(flow, false);
        self.run(flow)
    }

    pub fn run(mut self, flow: &Flow<'_>) -> Mount {
        let started = flow.world.now();
        if self.mount.state == MountState::Mounted {
            // The mount is still tried: the bootloader counts on the kernel's own restart reason.
            if let Some(mismatch) = self.fatal_mismatch() {
                flow.fail(mismatch.failure.clone());
            }
            match (self.try_lines(flow), self.mismatch.take()) {
                (Ok(()), None) => {}
                (Ok(()), Some(mismatch)) => flow
                    .warn(format!("let through by androidboot.veritymode: {}", mismatch.failure)),
                (Err(_), Some(Mismatch { failure, fatal: true })) => {
                    self.mount.state = MountState::Failed(failure)
                }
                (Err(_), Some(Mismatch { failure, .. })) => {
                    self.mount.state = failed(&self.mount.entry, failure)
                }
                (Err(attempts), None) => {
                    self.mount.state = failed(
                        &self.mount.entry,
                        diagnose::refusal(flow, &self.mount, self.lines, attempts),
                    )
                }
            }
        }
        self.mount.time += flow.world.now().saturating_sub(started);
        self.mount
    }

    /// On failure, returns each line that the kernel was asked for, with its answer.
    fn try_lines(&mut self, flow: &Flow<'_>) -> Result<(), Vec<(&'a Entry, io::Error)>> {
        let mut attempts = Vec::new();
        let Some(device) = self.mount.device().cloned() else { return Err(attempts) };
        for line in self.fitting_lines() {
            fsck::check(flow, line, &device);
            tune::tune(flow, line, &device);
            let mounted = flow.world.mount(&request(line, &device.node()));
            self.preloaded = None;
            if let Err(error) = mounted {
                attempts.push((line, error));
                continue;
            }
            if line.mount_flags.contains(MountFlags::READ_ONLY) {
                set_read_only(flow, &device);
            }
            let first = std::mem::replace(&mut self.mount.entry, line.clone());
            self.mount.entry.blk_device = first.blk_device;
            return Ok(());
        }
        Err(attempts)
    }
}

fn request<'a>(line: &'a Entry, source: &'a str) -> MountRequest<'a> {
    MountRequest {
        source,
        target: &line.mount_point,
        fs_type: &line.fs_type,
        flags: line.mount_flags,
        options: &line.fs_options,
    }
}

fn is_optional(entry: &Entry) -> bool {
    entry.has(Flag::NoFail) || entry.has(Flag::Formattable)
}

fn failed(entry: &Entry, failure: Failure) -> MountState {
    if is_optional(entry) { MountState::Tolerated(failure) } else { MountState::Failed(failure) }
}

/// A link must not lead a mount elsewhere than the fstab says.
pub(crate) fn make_mount_point(flow: &Flow<'_>, point: &str) -> Result<()> {
    let mount_point = point.to_owned();
    let real = flow
        .world
        .real_path(point)
        .or_else(|_| flow.world.create_folder(point).and_then(|()| flow.world.real_path(point)));
    match real {
        Ok(real) if real == point => Ok(()),
        Ok(real) => Err(Error::LinkedMountPoint { mount_point, real }.into()),
        Err(source) if source.kind() == io::ErrorKind::Unsupported => Ok(()),
        Err(source) => Err(Error::NoMountPoint { mount_point, source }.into()),
    }
}

fn set_read_only(flow: &Flow<'_>, device: &BlockDevice) {
    if mapper::behind(flow, device, |mapping| mapping.table.read_only) != Some(true)
        && let Err(error) = flow.world.set_read_only(device, true)
    {
        flow.warn(format!("cannot make {} read-only: {error}", device.name));
    }
}

/// Logs a mount's one line, applies its read-ahead, and records it. Mounts that share a disk come here in fstab order.
pub(crate) fn conclude(flow: &Flow<'_>, mount: Mount) -> Result<()> {
    let point = &mount.entry.mount_point;
    match &mount.state {
        MountState::Mounted => {
            flow.info(&format!("{point}: {}, {} ms", summary(&mount), millis(mount.time)));
            set_read_ahead(flow, &mount);
        }
        MountState::Skipped => flow.info(&format!("{point}: skipped, as skip_mount.cfg says")),
        MountState::Tolerated(failure) => flow.warn(format!(
            "doing without {point}: {}",
            failure.cause.strip_prefix(&format!("{point}: ")).unwrap_or(&failure.cause)
        )),
        MountState::Failed(_) => {}
    }
    let state = mount.state.clone();
    flow.record().mounts.push(mount);
    if let MountState::Failed(failure) = state { flow.fail_or_go_on(failure) } else { Ok(()) }
}

fn summary(mount: &Mount) -> String {
    let Mount { entry, source, verdict, .. } = mount;
    let Some(source) = source else { return format!("{} of {}", entry.fs_type, entry.lowerdir) };
    let below = format!("{} ({})", entry.partition_name(), source.name);
    match verdict {
        Verdict::Unverified => format!("{} on {below}, not verified", entry.fs_type),
        Verdict::Disabled => format!("{} on {below}, verity disabled by vbmeta", entry.fs_type),
        Verdict::Verity(verified) => {
            let verdict = match (&verified.doubt, &verified.accepted_by) {
                (Some(doubt), _) => format!("tolerated by an unlocked device ({doubt})"),
                (None, Some(path)) => format!("verified by its own footer and {path}"),
                (None, None) => format!("verified by {}", verified.vbmeta),
            };
            format!(
                "{} on {} ({}) on {below}, {verdict}",
                entry.fs_type,
                entry.verity_name(),
                verified.device.name
            )
        }
    }
}

fn set_read_ahead(flow: &Flow<'_>, mount: &Mount) {
    let (Some(size), Some(device)) = (mount.entry.readahead_size_kb, mount.device()) else {
        return;
    };
    for layer in mapper::stack(flow, device) {
        let path = format!("/sys/block/{}/queue/read_ahead_kb", layer.disk);
        if let Err(error) = flow.world.write(&path, size.to_string().as_bytes()) {
            flow.warn(format!("cannot write {path}: {error}"));
        }
    }
}
