//! Creates device-mapper devices, with the node and links that the second stage expects.

use std::io;

use super::error::{Error, Result};
use super::flow::Flow;
use super::{Mapping, diagnose, disks};
use crate::dm::Table;
use crate::world::BlockDevice;

/// A device that has its number and no table yet. Numbers are handed out in turn, so that they are the same on every
/// boot; the slow part, [`Reserved::activate`], may then run side by side.
pub(crate) struct Reserved {
    pub name: String,
    uuid: String,
    pub device: BlockDevice,
}

pub(crate) fn reserve(flow: &Flow<'_>, name: &str) -> Result<Reserved> {
    let name = name.to_owned();
    if let Err(source) = flow.world.start_device_mapper() {
        return Err(Error::NoDeviceMapper {
            name,
            source,
            modules: diagnose::module_failures(flow),
        }
        .into());
    }
    match flow.world.create_mapping(&name) {
        Ok((device, uuid)) => Ok(Reserved { name, uuid, device }),
        Err(source) => Err(Error::Map { name, source, complaint: Default::default() }.into()),
    }
}

impl Reserved {
    /// A device whose table is refused is removed again.
    pub fn activate(&self, flow: &Flow<'_>, table: Table) -> Result<BlockDevice> {
        let Self { name, uuid, device } = self;
        flow.world
            .activate_mapping(name, &table)
            .and_then(|()| flow.world.make_node(device))
            .map_err(|source| self.refused(flow, source))?;
        disks::link(flow, &device.node(), &format!("/dev/block/mapper/{name}"))?;
        disks::link(flow, &device.node(), &format!("/dev/block/mapper/by-uuid/{uuid}"))?;
        flow.record()
            .mappings
            .insert(name.clone(), Mapping { name: name.clone(), device: device.clone(), table });
        Ok(device.clone())
    }

    fn refused(&self, flow: &Flow<'_>, source: io::Error) -> Error {
        let about = format!("{}: ", self.device.number());
        let complaint = diagnose::complaint(flow, &|line| {
            line.starts_with("device-mapper:") && diagnose::mentions(line, &about)
        });
        self.release(flow);
        Error::Map { name: self.name.clone(), source, complaint }
    }

    pub fn release(&self, flow: &Flow<'_>) {
        let _ = remove(flow, &self.name);
    }
}

pub(crate) fn map(flow: &Flow<'_>, name: &str, table: Table) -> Result<BlockDevice> {
    reserve(flow, name)?.activate(flow, table)
}

/// Removes a device, with its node and links.
pub(crate) fn remove(flow: &Flow<'_>, name: &str) -> io::Result<()> {
    let device = find(flow, name);
    flow.world.remove_mapping(name)?;
    flow.record().mappings.remove(name);
    let Some(node) = device.map(|device| device.node()) else { return Ok(()) };
    let by_uuid = flow
        .world
        .list("/dev/block/mapper/by-uuid")
        .unwrap_or_default()
        .into_iter()
        .map(|(uuid, _)| format!("/dev/block/mapper/by-uuid/{uuid}"));
    let links: Vec<String> =
        by_uuid.filter(|link| flow.world.real_path(link).is_ok_and(|real| real == node)).collect();
    for path in links.into_iter().chain([format!("/dev/block/mapper/{name}"), node]) {
        // Where ueventd runs, it may have been quicker.
        let _ = flow.world.remove(&path);
    }
    Ok(())
}

/// A device that this flow mapped, or that was there before it.
pub(crate) fn find(flow: &Flow<'_>, name: &str) -> Option<BlockDevice> {
    let own = flow.record().mappings.get(name).map(|mapping| mapping.device.clone());
    own.or_else(|| flow.world.find_mapping(name))
}

/// The mapping behind `device`, if this flow made it.
pub(crate) fn behind<R>(
    flow: &Flow<'_>,
    device: &BlockDevice,
    look: impl FnOnce(&Mapping) -> R,
) -> Option<R> {
    flow.record().mappings.values().find(|mapping| mapping.device == *device).map(look)
}

/// `device`, and each one below it for as long as there is exactly one.
pub(crate) fn stack(flow: &Flow<'_>, device: &BlockDevice) -> Vec<BlockDevice> {
    std::iter::successors(Some(device.clone()), |above| {
        behind(flow, above, |mapping| mapping.table.sole_device().cloned())?
    })
    .collect()
}
