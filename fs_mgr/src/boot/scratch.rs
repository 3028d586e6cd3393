//! The overlays of `fs_mgr remount`, laid out as by AOSP: `overlay/NAME/{upper,work}` on the partition `scratch`.

use fstab::{Entry, Flag, MountFlags};

use super::error::{Error, Result};
use super::flow::Flow;
use super::root::is_within;
use super::{Mount, MountState, Verdict, mount, overlay};

pub(crate) const PARTITION: &str = "scratch";
pub(crate) const MOUNT_POINT: &str = "/mnt/scratch";
/// Where mounts below an overlaid one wait meanwhile.
const WAITING_ROOM: &str = "/dev/remount";

/// Mounts each overlay that was set up, read-only until the next `remount`. Nothing here stops the boot.
pub(super) fn mount_all(flow: &Flow<'_>) {
    if !flow.record().mappings.contains_key(PARTITION) || !flow.params.is_unlocked() {
        return;
    }
    let mut mounts = flow.record().mounts.clone();
    mounts.retain(|mount| {
        mount.state == MountState::Mounted
            && !matches!(mount.verdict, Verdict::Verity(_))
            && may_overlay(&mount.entry)
    });
    // The changes were made to the stock system, and do not fit a DSU's.
    if mounts.is_empty() || flow.record().dsu.is_some() {
        return;
    }
    let _ = mount::conclude(flow, mount_partition(flow));
    for Mount { entry, .. } in &mounts {
        if flow.world.exists(&folders(entry)[1]) {
            match mount_overlay(flow, entry) {
                Ok(()) => flow.info(&format!("{}: overlaid from {PARTITION}", target(entry))),
                Err(failure) => flow.warn(format!("doing without an overlay: {failure}")),
            }
        }
    }
}

pub(crate) fn may_overlay(entry: &Entry) -> bool {
    entry.mount_flags.contains(MountFlags::READ_ONLY)
        && matches!(entry.fs_type.as_str(), "ext4" | "erofs" | "f2fs" | "squashfs")
        && !entry.has(Flag::SlotSelectOther)
        && !entry.mount_flags.words().any(|word| word == "unbindable")
}

/// The root itself cannot be covered, so of the system partition only `/system` is.
pub(crate) fn target(entry: &Entry) -> &str {
    if entry.mount_point == "/" { "/system" } else { &entry.mount_point }
}

/// The upper folder and the work folder, which is made last.
pub(crate) fn folders(entry: &Entry) -> [String; 2] {
    let name = target(entry).trim_start_matches('/').replace('/', "@");
    ["upper", "work"].map(|folder| format!("{MOUNT_POINT}/overlay/{name}/{folder}"))
}

/// scratch as a line of the fstab.
pub(crate) fn entry(fs_type: &str) -> Entry {
    let mut entry = Entry::default();
    (entry.blk_device, entry.mount_point) = (PARTITION.to_owned(), MOUNT_POINT.to_owned());
    // A change must survive a developer's abrupt reboot.
    let synchronous = MountFlags::from_word("sync").unwrap_or_default();
    (entry.fs_type, entry.mount_flags) = (fs_type.to_owned(), MountFlags::NOATIME | synchronous);
    entry.flags.set(Flag::Logical, true);
    entry.flags.set(Flag::NoFail, true);
    entry
}

pub(crate) fn mount_partition(flow: &Flow<'_>) -> Mount {
    let lines = ["ext4", "f2fs"].map(entry);
    mount::mount(flow, &lines).unwrap_or_else(|| Mount::new(&lines[0], MountState::Skipped))
}

/// Covers one mount, and keeps in sight the mounts below it.
pub(crate) fn mount_overlay(flow: &Flow<'_>, entry: &Entry) -> Result<()> {
    let (point, [upper, work]) = (target(entry), folders(entry));
    let mut options = format!("lowerdir={point},upperdir={upper},workdir={work}");
    for label in entry.fs_options.split(',').filter(|option| option.starts_with("context=")) {
        options = options + "," + label;
    }
    let mut moved: Vec<(String, String)> = Vec::new();
    let mut result = Ok(());
    let carry = |from: &str, to: &str| {
        let carried = flow.world.create_folders(to).and_then(|()| flow.world.move_mount(from, to));
        carried
            .map_err(|source| Error::File { action: "move", path: from.to_owned(), source }.into())
    };
    for below in flow.world.mount_points().unwrap_or_default() {
        let is_next = below != point
            && is_within(&below, point)
            && !moved.iter().any(|(above, _)| is_within(&below, above));
        if is_next && result.is_ok() {
            let room = format!("{WAITING_ROOM}/{}", moved.len());
            result = carry(&below, &room).map(|()| moved.push((below, room)));
        }
    }
    result = result.and_then(|()| overlay::mount(flow, "overlay", point, &options));
    for (below, room) in &moved {
        result = result.and(carry(room, below));
        let _ = flow.world.remove(room);
    }
    let _ = flow.world.remove(WAITING_ROOM);
    result
}
