//! The fstab's `overlay` lines: read-only stacks of folders. One that fails never stops the boot.

use fstab::{Entry, Flag, Fstab, MountFlags};

use super::error::{Error, Result};
use super::flow::Flow;
use super::root::is_within;
use super::{Failure, Mount, MountState, diagnose, mount, scratch};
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
        .try_for_each(|entry| mount::conclude(flow, mount_line(flow, entry)))?;
    scratch::mount_all(flow);
    Ok(())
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
    if !OPEN_TO_OVERLAYS.iter().any(|folder| is_within(point, folder))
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
    let source = format!("overlay-{}", entry.blk_device);
    mount(flow, &source, point, &format!("lowerdir={}", entry.lowerdir))
}

/// Mounts an overlay read-only, with what Android adds to the options on this kernel.
pub(super) fn mount(flow: &Flow<'_>, source: &str, point: &str, options: &str) -> Result<()> {
    let is_recent = KernelInfo::series(&flow.world.kernel().release) >= Some((5, 15));
    let options = format!("{options}{}", if is_recent { ",userxattr" } else { "" });
    let flags = MountFlags::READ_ONLY | MountFlags::NOATIME;
    let request =
        MountRequest { source, target: point, fs_type: "overlay", flags, options: &options };
    flow.world.mount(&request).map_err(|error| {
        Error::Refused {
            mount_point: point.to_owned(),
            partition: source.strip_prefix("overlay-").unwrap_or(source).to_owned(),
            fs_type: "overlay".to_owned(),
            features: String::new(),
            options: options.clone(),
            source: error,
            complaint: diagnose::complaint(flow, &|said| said.starts_with("overlay")),
        }
        .into()
    })
}
