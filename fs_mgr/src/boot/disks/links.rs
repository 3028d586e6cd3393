//! Which disks are boot devices, and the names that Android gives each block device.

use super::by_name;
use crate::boot::flow::Flow;
use crate::world::{BlockDevice, Controller, Disk, is_plain_name};

/// The disks whose partitions get a link in `/dev/block/by-name`.
#[derive(Debug, Clone)]
pub(super) enum BootDisks {
    /// Those on the controllers of `androidboot.boot_devices`.
    Passed(Vec<String>),
    /// Those on the controllers that the fstab's paths name.
    FromFstab(Vec<String>),
    /// The medium that has the partition of `androidboot.boot_part_uuid`.
    Holder(Box<Disk>),
}

impl Default for BootDisks {
    fn default() -> Self {
        Self::FromFstab(Vec::new())
    }
}

impl BootDisks {
    pub fn is_empty(&self) -> bool {
        matches!(self, Self::Passed(paths) | Self::FromFstab(paths) if paths.is_empty())
    }

    /// A boot disk's place in the list; of two with the same partition names, the earlier wins.
    fn rank(&self, disk: &Disk) -> Option<usize> {
        match self {
            Self::Passed(paths) | Self::FromFstab(paths) => paths
                .iter()
                .position(|path| disk.controller.as_ref().is_some_and(|own| own.path == *path)),
            Self::Holder(holder) if holder.device == disk.device => Some(0),
            Self::Holder(holder) => {
                (holder.medium.is_some() && holder.medium == disk.medium).then_some(1)
            }
        }
    }
}

/// A disk or a partition.
pub(super) struct Candidate {
    pub device: BlockDevice,
    pub label: Option<String>,
    /// Its name in `androidboot.partition_map`.
    alias: Option<String>,
    /// The first is the one that `androidboot.boot_devices` takes.
    pub controllers: Vec<Controller>,
    pub on_boot_disk: bool,
    pub zoned: bool,
}

/// Every disk and its partitions, boot disks first. With `labels`, the partitions of other names may be left out.
pub(super) fn candidates(
    flow: &Flow<'_>,
    boot: &BootDisks,
    labels: Option<&[&str]>,
) -> Vec<Candidate> {
    let aliases = flow.params.partition_map();
    let disks = flow.world.disks();
    let order = crate::sorted(disks.iter().zip(0..).map(|(disk, place)| {
        (boot.rank(disk).unwrap_or(usize::MAX), disk.device.major, disk.device.minor, place)
    }));
    let mut all = Vec::new();
    for (rank, .., place) in order {
        let disk: &Disk = &disks[place];
        let medium = disk.medium.clone().filter(|_| matches!(boot, BootDisks::Holder(_)));
        let controllers: Vec<Controller> =
            disk.controller.clone().into_iter().chain(medium).collect();
        let partitions = flow
            .world
            .partitions(disk, labels)
            .into_iter()
            .map(|partition| (partition.device, partition.label, false));
        for (device, label, zoned) in
            [(disk.device.clone(), None, disk.zoned)].into_iter().chain(partitions)
        {
            let alias = aliases
                .iter()
                .find(|(kernel_name, _)| *kernel_name == device.name)
                .map(|(_, alias)| alias.clone());
            all.push(Candidate {
                device,
                label,
                alias,
                controllers: controllers.clone(),
                on_boot_disk: rank != usize::MAX,
                zoned,
            });
        }
    }
    all
}

impl Candidate {
    pub fn is_named(&self, name: &str) -> bool {
        let labelled =
            |label: &str| label == name || label.len() == name.len() && link_name(label) == name;
        self.label.as_deref().is_some_and(labelled)
            || self.device.name == name
            || self.alias.as_deref() == Some(name)
    }

    pub fn links(&self) -> Vec<String> {
        let label = self.label.as_deref().map(link_name).filter(|name| is_plain_name(name));
        let mut links = Vec::new();
        if self.on_boot_disk {
            links.push(by_name(label.as_deref().unwrap_or(&self.device.name)));
            links.extend(self.alias.as_deref().filter(|name| is_plain_name(name)).map(by_name));
        }
        for Controller { bus, path } in &self.controllers {
            links.extend(
                label.iter().map(|label| format!("/dev/block/{bus}/{path}/by-name/{label}")),
            );
            links.push(format!("/dev/block/{bus}/{path}/{}", self.device.name));
        }
        links.extend(self.zoned.then(|| by_name("zoned_device")));
        links
    }
}

/// A label with all but letters, digits and `_-.` replaced, so that it cannot leave its folder.
fn link_name(label: &str) -> String {
    label
        .bytes()
        .map(|byte| {
            if byte.is_ascii_alphanumeric() || b"-.".contains(&byte) {
                char::from(byte)
            } else {
                '_'
            }
        })
        .collect()
}
