//! What sysfs tells of a mounted block device.

use crate::world::{BlockDevice, FileKind, World};

/// Android stacks three layers at most.
const MAX_LAYERS: usize = 16;

/// The device with this `MAJOR:MINOR`; `None` for a filesystem that has no block device.
pub(super) fn by_number(world: &dyn World, number: &str) -> Option<BlockDevice> {
    let (major, minor) = number.split_once(':')?;
    let folder = world.real_path(&format!("/sys/dev/block/{number}")).ok()?;
    let mut names = folder.rsplit('/');
    let name = names.next()?;
    let disk = if world.exists(&format!("{folder}/partition")) { names.next()? } else { name };
    Some(BlockDevice {
        name: name.to_owned(),
        disk: disk.to_owned(),
        major: major.parse().ok()?,
        minor: minor.parse().ok()?,
    })
}

fn attribute(world: &dyn World, name: &str, attribute: &str) -> Option<String> {
    let text = world.read_text(&format!("/sys/class/block/{name}/{attribute}")).ok()?;
    Some(text.trim().to_owned())
}

pub(super) fn sectors(world: &dyn World, device: &BlockDevice) -> Option<u64> {
    attribute(world, &device.name, "size")?.parse().ok()
}

/// The device below all of device-mapper's layers, if there is just one.
pub(super) fn bottom(world: &dyn World, top: &BlockDevice) -> Option<BlockDevice> {
    let below = |above: &BlockDevice| {
        let slaves =
            world.names(&format!("/sys/class/block/{}/slaves", above.name), FileKind::Link);
        let [name] = &slaves.ok()?[..] else { return None };
        by_number(world, &attribute(world, name, "dev")?)
    };
    std::iter::successors(Some(top.clone()), below)
        .take(MAX_LAYERS)
        .find(|layer| !layer.name.starts_with("dm-"))
}
