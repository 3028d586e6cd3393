//! The fstab's `overlay` lines: read-only stacks of folders. One that fails never stops the boot.

use fstab::{Entry, Flag, Fstab, MountFlags};

use super::error::{Error, Result};
use super::flow::Flow;
use super::{Failure, Mount, MountState, diagnose, mount};
use crate::world::{KernelInfo, MountRequest};

/// As in AOSP's user builds, `/system` cannot be overlaid.
const OPEN_TO_OVERLAYS: [&str; 8] = [
    "/odm",
    "/odm_dlkm",
    "/oem",
    "/product",
    "/system_dlkm",
    "/system_ext",
    "/vendor",
    "/vendor_dlkm",
];
const OPEN_BELOW: [&str; 2] = ["/mnt/product/", "/mnt/vendor/"];

pub(super) fn mount_all(flow: &Flow<'_>, fstab: &Fstab) -> Result<()> {
    fstab
        .entries
        .iter()
        .filter(|entry| entry.fs_type == "overlay")
        .try_for_each(|entry| mount::conclude(flow, mount_line(flow, entry)))
}

pub(crate) fn mount_line(flow: &Flow<'_>, entry: &Entry) -> Mount {
    let started = flow.world.now();
    let mut mount = Mount::new(entry, MountState::Mounted);
    if entry.has(Flag::RemoveMissingLowerdir) {
        mount.entry.lowerdir = entry
            .lowerdir
            .split(':')
            .filter(|folder| flow.world.exists(folder))
            .collect::<Vec<_>>()
            .join(":");
    }
    if let Err(failure) = try_mount(flow, &mount.entry) {
        mount.state = MountState::Tolerated(failure);
    }
    mount.time = flow.world.now().saturating_sub(started);
    mount
}

fn try_mount(flow: &Flow<'_>, entry: &Entry) -> Result<()> {
    let point = entry.mount_point.as_str();
    let within = |folder: &&str| {
        point.strip_prefix(*folder).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    };
    if !OPEN_TO_OVERLAYS.iter().any(within)
        && !OPEN_BELOW.iter().any(|folder| point.starts_with(folder) && point != *folder)
    {
        let hint = format!(
            "overlay only in {} or below {}",
            OPEN_TO_OVERLAYS.join(", "),
            OPEN_BELOW.join(", ")
        );
        return Err(Failure::new(&format!("{point}: an overlay is not allowed there"), &hint));
    }
    mount::make_mount_point(flow, point)?;
    let options = format!("lowerdir={}{}", entry.lowerdir, kernel_options(flow));
    let flags = MountFlags::READ_ONLY | MountFlags::NOATIME;
    let request = MountRequest {
        source: &format!("overlay-{}", entry.blk_device),
        target: point,
        fs_type: "overlay",
        flags,
        options: &options,
    };
    flow.world.mount(&request).map_err(|source| {
        let complaint = diagnose::complaint(flow, &|said| said.starts_with("overlay"));
        let (mount_point, partition, fs_type) =
            (point.to_owned(), entry.blk_device.clone(), entry.fs_type.clone());
        Error::Refused {
            mount_point,
            partition,
            fs_type,
            features: String::new(),
            options: options.clone(),
            source,
            complaint,
        }
        .into()
    })
}

/// What Android adds to every overlay's options on this kernel.
pub(crate) fn kernel_options(flow: &Flow<'_>) -> &'static str {
    if KernelInfo::series(&flow.world.kernel().release) >= Some((5, 15)) {
        ",userxattr"
    } else {
        ""
    }
}
