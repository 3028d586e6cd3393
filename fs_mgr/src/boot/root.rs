//! Leaving the ramdisk: the files that the second stage gets from it, and the switch of root.

use std::io;

use fstab::MountFlags;

use super::error::{Error, Result};
use super::flow::Flow;
use super::keys;
use crate::props;
use crate::world::MountRequest;

const RAMDISK_PROPERTIES: &str = "/system/etc/ramdisk/build.prop";
const FIRST_STAGE_RAMDISK: &str = "/first_stage_ramdisk";

pub(super) fn hand_over_ramdisk_files(flow: &Flow<'_>) -> Result<()> {
    copy_if_present(flow, RAMDISK_PROPERTIES, props::FILE)?;
    // The second stage uses the debug ramdisk's files only on an unlocked device.
    if flow.world.exists("/force_debuggable") {
        for file in ["/adb_debug.prop", "/userdebug_plat_sepolicy.cil"] {
            copy_if_present(flow, file, &format!("/debug_ramdisk{file}"))
                .unwrap_or_else(|failure| flow.warn(failure.cause));
        }
        flow.set_env("INIT_FORCE_DEBUGGABLE", "true");
    }
    Ok(())
}

fn copy_if_present(flow: &Flow<'_>, from: &str, to: &str) -> Result<()> {
    let copied = match flow.world.read(from) {
        Err(error)
            if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) =>
        {
            Ok(())
        }
        bytes => {
            bytes.and_then(|bytes| flow.world.with_parents(to, || flow.world.write(to, &bytes)))
        }
    };
    copied
        .map_err(|source| Error::File { action: "hand over", path: from.to_owned(), source }.into())
}

/// A ramdisk that is also recovery's keeps the normal boot's files in a folder of their own.
pub(super) fn enter_first_stage_ramdisk(flow: &Flow<'_>) -> Result<()> {
    keys::keep_stray(flow, fstab::DSU_KEY_FOLDER, " outside /first_stage_ramdisk");
    // Only a mount can become the root.
    let bind = MountRequest {
        source: FIRST_STAGE_RAMDISK,
        target: FIRST_STAGE_RAMDISK,
        fs_type: "",
        flags: MountFlags::BIND,
        options: "",
    };
    let bound =
        flow.world.create_folders(FIRST_STAGE_RAMDISK).and_then(|()| flow.world.mount(&bind));
    bound.map_err(|source| Error::File {
        action: "bind",
        path: FIRST_STAGE_RAMDISK.to_owned(),
        source,
    })?;
    switch(flow, FIRST_STAGE_RAMDISK)
}

/// Makes the mount at `root` the root, and carries every other mount along.
pub(super) fn switch(flow: &Flow<'_>, root: &str) -> Result<()> {
    let points = flow.world.mount_points().map_err(|source| Error::File {
        action: "read",
        path: "/proc/mounts".to_owned(),
        source,
    })?;
    let mut moved = vec![root];
    for point in points.iter().filter(|point| *point != "/") {
        if moved.iter().any(|above| is_within(point, above)) {
            continue;
        }
        let target = format!("{root}{point}");
        let carry = || flow.world.move_mount(point, &target);
        let carried = carry().or_else(|error| {
            flow.world.create_folders(&target).map_err(|_| error).and_then(|()| carry())
        });
        match carried {
            Ok(()) => moved.push(point),
            Err(source) => flow.fail_or_go_on(
                Error::SwitchRoot { mount_point: point.clone(), root: root.to_owned(), source }
                    .into(),
            )?,
        }
    }
    flow.world.enter_root(root).map_err(|source| {
        Error::File { action: "switch root to", path: root.to_owned(), source }.into()
    })
}

/// Whether `path` is `folder` or lies below it.
pub(super) fn is_within(path: &str, folder: &str) -> bool {
    path.strip_prefix(folder.trim_end_matches('/'))
        .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}
