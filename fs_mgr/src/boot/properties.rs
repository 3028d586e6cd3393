//! Hands the second stage the `dev.mnt.*` properties of what was mounted.

use std::io;

use super::flow::Flow;
use super::{Mount, MountState, mapper};
use crate::props;

/// Adds to what the ramdisk's own `build.prop` put in the file. A boot is worth more than its properties, so this cannot fail.
pub(super) fn publish(flow: &Flow<'_>, sdk: Option<u32>) {
    let mounts: Vec<Mount> = flow
        .record()
        .mounts
        .iter()
        .filter(|mount| mount.state == MountState::Mounted)
        .cloned()
        .collect();

    let mut properties = Vec::new();
    for (mount, device) in mounts.iter().filter_map(|mount| Some((mount, mount.device()?))) {
        let point =
            if mount.entry.mount_point == "/system" { "/" } else { &mount.entry.mount_point };
        let stack = mapper::stack(flow, device);
        let bottom = stack
            .last()
            .filter(|bottom| !bottom.name.starts_with("dm-"))
            .map(|bottom| (&*bottom.name, &*bottom.disk));
        properties.extend(props::for_mount(point, (&device.name, &device.disk), bottom, sdk));
    }
    if !properties.is_empty()
        && let Err(error) = append(flow, &properties)
    {
        flow.warn(format!("cannot write {}: {error}", props::FILE));
    }
    flow.record().properties = properties;
}

fn append(flow: &Flow<'_>, properties: &[(String, String)]) -> io::Result<()> {
    let mut file = flow.world.read(props::FILE).unwrap_or_default();
    if file.last().is_some_and(|last| *last != b'\n') {
        file.push(b'\n');
    }
    for (name, value) in properties {
        file.extend_from_slice(format!("{name}={value}\n").as_bytes());
    }
    flow.world.with_parents(props::FILE, || flow.world.write(props::FILE, &file))
}
