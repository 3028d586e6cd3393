//! Finds the partitions that the boot needs, and gives them their nodes and links.

mod links;
mod missing;

use std::collections::{BTreeMap, btree_map};
use std::io;
use std::sync::Mutex;
use std::time::Duration;

use fstab::Fstab;

pub(crate) use missing::describe;

use super::error::{Error, Result};
use super::flow::Flow;
use crate::gpt::Gpt;
use crate::parallel::lock;
use crate::world::{BlockDevice, Disk};
use links::{BootDisks, Candidate};

/// How long a disk may take to appear, as in AOSP.
pub(crate) const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct State {
    boot: Mutex<BootDisks>,
    /// Each node and link that was made.
    published: Mutex<BTreeMap<String, BlockDevice>>,
}

/// A partition to wait for.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Want {
    path: String,
    /// It is not opened through `path`, so one of that name on any disk will do.
    anywhere: bool,
}

impl Want {
    pub fn entry(entry: &fstab::Entry) -> Self {
        Self { path: entry.blk_device.clone(), anywhere: entry.fs_type == "emmc" }
    }

    /// A partition that metadata or a parameter names. An SD card is no boot device, and goes by its kernel name.
    pub fn named(name: &str) -> Self {
        let path =
            if name.starts_with("mmcblk") { format!("/dev/block/{name}") } else { by_name(name) };
        Self { path, anywhere: false }
    }

    fn names_controller(&self) -> bool {
        ["/dev/block/platform/", "/dev/block/pci/", "/dev/block/vbd/"]
            .iter()
            .any(|bus| self.path.starts_with(bus))
    }

    fn name(&self) -> &str {
        self.path.rsplit('/').next().unwrap_or_default()
    }
}

pub(crate) fn by_name(name: &str) -> String {
    format!("/dev/block/by-name/{name}")
}

/// Settles which disks the device booted from. `fstab` has all entries, not only the first stage's.
pub(crate) fn choose_boot_disks(flow: &Flow<'_>, fstab: &Fstab, patience: Duration) -> Result<()> {
    let boot = match flow.params.boot_part_uuid() {
        Some(uuid) => {
            let disk = wait(flow, patience, &|| uuid.clone(), &mut || {
                Ok(flow.world.disks().into_iter().find(|disk| has_uuid(flow, disk, &uuid)))
            })?;
            BootDisks::Holder(Box::new(disk.ok_or_else(|| missing::no_boot_uuid(flow, &uuid))?))
        }
        None => flow
            .params
            .boot_devices()
            .map_or_else(|| BootDisks::FromFstab(fstab.boot_devices()), BootDisks::Passed),
    };
    *lock(&flow.disks.boot) = boot;
    Ok(())
}

fn has_uuid(flow: &Flow<'_>, disk: &Disk, uuid: &str) -> bool {
    let partitions = flow.world.partitions(disk, None);
    if partitions.iter().all(|partition| partition.uuid.is_some()) {
        return partitions
            .iter()
            .filter_map(|partition| partition.uuid.as_ref())
            .any(|found| found.eq_ignore_ascii_case(uuid));
    }
    let table =
        flow.world.open(&disk.device, false).ok().and_then(|volume| Gpt::read(&volume).ok());
    table.is_some_and(|table| {
        table.partitions.iter().any(|partition| partition.uuid.eq_ignore_ascii_case(uuid))
    })
}

/// Looks again whenever devices change, until `look` finds something or patience ends.
fn wait<T>(
    flow: &Flow<'_>,
    patience: Duration,
    what: &dyn Fn() -> String,
    look: &mut dyn FnMut() -> Result<Option<T>>,
) -> Result<Option<T>> {
    let (deadline, mut told) = (flow.world.now() + patience, false);
    loop {
        let found = look()?;
        if found.is_some() || patience.is_zero() {
            return Ok(found);
        }
        if !std::mem::replace(&mut told, true) {
            flow.info(&format!("waiting up to {} s for {}", patience.as_secs(), what()));
        }
        if !flow.world.wait_for_devices(deadline) {
            // Another thread may have taken the last uevent.
            return look();
        }
    }
}

/// Waits for each of `wants`. One that turns up only on another disk than its path says is left for [`device`] to refuse.
pub(crate) fn require(flow: &Flow<'_>, wants: &[Want], patience: Duration) -> Result<()> {
    let boot = lock(&flow.disks.boot).clone();
    let pending = Mutex::new(
        wants
            .iter()
            .filter(|want| lookup(flow, &want.path).is_none())
            .map(|want| (want, false))
            .collect::<Vec<_>>(),
    );
    let names = || {
        lock(&pending)
            .iter()
            .map(|(want, _)| want.name())
            .collect::<super::error::List>()
            .to_string()
    };
    wait(flow, patience, &names, &mut || {
        let mut pending = lock(&pending);
        for thorough in [false, true] {
            if !pending.is_empty() {
                scan(flow, &boot, &mut pending, thorough)?;
            }
        }
        Ok(pending.is_empty().then_some(()))
    })?;
    let strict = matches!(boot, BootDisks::Holder(_));
    let absent: Vec<&Want> =
        lock(&pending).iter().filter(|(_, seen)| strict || !seen).map(|(want, _)| *want).collect();
    if absent.is_empty() { Ok(()) } else { Err(missing::explain(flow, &boot, &absent)) }
}

/// Publishes every device that has a pending name. Drops the wants that are met, and marks those seen elsewhere.
fn scan(
    flow: &Flow<'_>,
    boot: &BootDisks,
    pending: &mut Vec<(&Want, bool)>,
    thorough: bool,
) -> Result<()> {
    let names: Vec<&str> = pending.iter().map(|(want, _)| want.name()).collect();
    let candidates = links::candidates(flow, boot, (!thorough).then_some(&names));
    for candidate in
        candidates.iter().filter(|candidate| names.iter().any(|name| candidate.is_named(name)))
    {
        publish(flow, candidate)?;
        pending.retain_mut(|(want, seen)| {
            let named = candidate.is_named(want.name());
            *seen |= named;
            // No later disk can give a better answer than the boot disk's own, unless the path names its controller.
            let last_word = !want.names_controller() && (candidate.on_boot_disk || boot.is_empty());
            !(named && (want.anywhere || last_word || lookup(flow, &want.path).is_some()))
        });
    }
    Ok(())
}

fn publish(flow: &Flow<'_>, candidate: &Candidate) -> Result<()> {
    let (device, node) = (&candidate.device, candidate.device.node());
    flow.world.make_node(device).map_err(|source| Error::File {
        action: "create",
        path: node.clone(),
        source,
    })?;
    let mut published = lock(&flow.disks.published);
    for path in candidate.links() {
        if let btree_map::Entry::Vacant(free) = published.entry(path) {
            link(flow, &node, free.key())?;
            free.insert(device.clone());
        }
    }
    if candidate.zoned {
        link(
            flow,
            &format!("/sys/class/block/{}", device.name),
            "/dev/sys/block/by-name/zoned_device",
        )?;
    }
    published.insert(node, device.clone());
    Ok(())
}

/// Makes a link and its folders; one that exists stays.
pub(super) fn link(flow: &Flow<'_>, target: &str, path: &str) -> Result<()> {
    match flow.world.with_parents(path, || flow.world.symlink(target, path)) {
        Err(source) if source.kind() != io::ErrorKind::AlreadyExists => {
            Err(Error::File { action: "create", path: path.to_owned(), source }.into())
        }
        _ => Ok(()),
    }
}

/// The device behind a node or link that [`require`] made.
pub(crate) fn lookup(flow: &Flow<'_>, path: &str) -> Option<BlockDevice> {
    lock(&flow.disks.published).get(path).cloned()
}

/// The device that [`require`] found for `want`, or why its path leads nowhere.
pub(crate) fn device(flow: &Flow<'_>, want: &Want) -> Result<BlockDevice> {
    let found =
        lookup(flow, &want.path).or_else(|| lookup(flow, &flow.world.real_path(&want.path).ok()?));
    found.ok_or_else(|| missing::explain(flow, &lock(&flow.disks.boot).clone(), &[want]))
}

/// Waits for one partition by name, and returns it.
pub(crate) fn find(flow: &Flow<'_>, name: &str) -> Result<BlockDevice> {
    let want = Want::named(name);
    require(flow, std::slice::from_ref(&want), PATIENCE)?;
    device(flow, &want)
}
