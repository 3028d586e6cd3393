//! Runs a filesystem's checker before its mount, where the present root has one.

use fstab::{Entry, Flag, MountFlags};

use super::flow::Flow;
use crate::probe::{self, Kind};
use crate::world::{BlockDevice, MountRequest, Program};

const E2FSCK: &str = "/system/bin/e2fsck";
const FSCK_F2FS: &str = "/system/bin/fsck.f2fs";

fn checker(line: &Entry) -> Option<(Kind, &'static str)> {
    match (Kind::of_fs_type(&line.fs_type)?, line.has(Flag::Check)) {
        // Nothing can be repaired through dm-verity.
        (Kind::Ext4, asked) if asked || !line.wants_verity() => Some((Kind::Ext4, E2FSCK)),
        (Kind::F2fs, true) => Some((Kind::F2fs, FSCK_F2FS)),
        _ => None,
    }
}

pub(super) fn may_check(line: &Entry) -> bool {
    checker(line).is_some()
}

/// Checks what has the `check` flag, and an ext4 that was not unmounted cleanly. The mount is tried whatever comes of it.
pub(super) fn check(flow: &Flow<'_>, line: &Entry, device: &BlockDevice) {
    let Some((kind, path)) = checker(line) else { return };
    let asked = line.has(Flag::Check);
    if !flow.world.exists(path) {
        return;
    }
    let content = flow.world.open(device, false).and_then(|volume| probe::identify(&volume));
    let Some(content) =
        content.ok().filter(|content| content.kind == kind && (asked || content.unclean))
    else {
        return;
    };
    let node = device.node();
    let args: &[&str] = match kind {
        Kind::F2fs => &["-a", &node],
        _ if !replay_journal(flow, line, &node) || content.unclean => &["-f", "-y", &node],
        _ => &["-y", &node],
    };
    run_tool(flow, line, path, args);
}

/// Runs a filesystem's tool, logs how it went, and returns whether it succeeded.
pub(super) fn run_tool(flow: &Flow<'_>, line: &Entry, path: &str, args: &[&str]) -> bool {
    let point = &line.mount_point;
    match flow.world.run(&Program { path, args, uid: 0, on_console: false }) {
        Ok(finished) if finished.code == Some(0) => {
            flow.info(&format!("{point}: {path} {} succeeded", args.join(" ")));
            return true;
        }
        Ok(finished) => {
            let said = finished
                .output
                .iter()
                .rev()
                .find_map(|text| text.lines().rfind(|line| !line.trim_ascii().is_empty()))
                .unwrap_or_default();
            let ending = finished
                .code
                .map_or_else(|| "a signal".to_owned(), |code| format!("status {code}"));
            flow.warn(format!("{point}: {path} ended with {ending}: {said}"));
        }
        Err(error) => flow.warn(format!("{point}: {path}: {error}")),
    }
    false
}

/// The kernel replays a journal far faster than e2fsck does. Returns whether the filesystem mounted.
fn replay_journal(flow: &Flow<'_>, line: &Entry, source: &str) -> bool {
    let flags = MountFlags::NOATIME | MountFlags::NOEXEC | MountFlags::NOSUID;
    let request = MountRequest {
        source,
        target: &line.mount_point,
        fs_type: &line.fs_type,
        flags,
        options: "errors=remount-ro",
    };
    flow.world.mount(&request).and_then(|()| flow.world.unmount(&line.mount_point)).is_ok()
}
