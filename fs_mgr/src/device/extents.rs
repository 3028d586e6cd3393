//! A partition's extents as one volume, without device-mapper.

use std::io;
use std::ops::Range;

use crate::SECTOR;
use crate::lp::Extent;
use crate::volume::{Volume, check_range};

/// A logical partition's bytes. It needs no device-mapper, which cannot map over a partition that is mounted.
pub struct Extents<V> {
    devices: Vec<V>,
    /// Each extent, with the byte at which it ends.
    extents: Vec<(u64, Extent)>,
}

type Visitor<'a> = dyn FnMut(Option<(&dyn Volume, u64)>, Range<usize>) -> io::Result<()> + 'a;

impl<V: Volume> Extents<V> {
    /// `devices` are in the order of the metadata's block devices.
    pub fn new(devices: impl IntoIterator<Item = V>, extents: &[Extent]) -> Self {
        let ends = extents.iter().scan(0u64, |end, extent| {
            *end = end.saturating_add(extent.sectors().saturating_mul(SECTOR));
            Some((*end, *extent))
        });
        Self { devices: devices.into_iter().collect(), extents: ends.collect() }
    }

    /// Visits each part of a buffer with its place on a device; `None` for a zero extent.
    fn split(&self, offset: u64, length: usize, visit: &mut Visitor<'_>) -> io::Result<()> {
        check_range(self.size(), offset, length)?;
        let mut done = 0;
        for (end, extent) in
            &self.extents[self.extents.partition_point(|(end, _)| *end <= offset)..]
        {
            if done == length {
                break;
            }
            let left = end - (offset + done as u64);
            let part = usize::try_from(left).unwrap_or(usize::MAX).min(length - done);
            let place = match *extent {
                Extent::Zero { .. } => None,
                Extent::Linear { sectors, device, start } => Some((
                    self.devices.get(device).ok_or(io::ErrorKind::NotFound)? as &dyn Volume,
                    start.saturating_add(sectors).saturating_mul(SECTOR) - left,
                )),
            };
            visit(place, done..done + part)?;
            done += part;
        }
        Ok(())
    }
}

impl<V: Volume> Volume for Extents<V> {
    fn size(&self) -> u64 {
        self.extents.last().map_or(0, |(end, _)| *end)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.split(offset, buffer.len(), &mut |place, part| {
            buffer[part.clone()].fill(0);
            place.map_or(Ok(()), |(device, at)| device.read_at(&mut buffer[part], at))
        })
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.split(offset, bytes.len(), &mut |place, part| {
            let (device, at) = place.ok_or(io::ErrorKind::ReadOnlyFilesystem)?;
            device.write_at(&bytes[part], at)
        })
    }

    fn sync(&self) -> io::Result<()> {
        self.devices.iter().try_for_each(Volume::sync)
    }
}

/// Appends `sectors` at `start`, as part of the last extent where they follow it.
pub(super) fn append(extents: &mut Vec<Extent>, device: usize, start: u64, sectors: u64) {
    match extents.last_mut() {
        Some(Extent::Linear { sectors: length, device: on, start: from })
            if *on == device && from.saturating_add(*length) == start =>
        {
            *length += sectors;
        }
        _ => extents.push(Extent::Linear { sectors, device, start }),
    }
}

/// Keeps the first `sectors`.
pub(super) fn truncate(extents: &mut Vec<Extent>, mut sectors: u64) {
    extents.retain_mut(|extent| {
        let (Extent::Linear { sectors: length, .. } | Extent::Zero { sectors: length }) = extent;
        *length = sectors.min(*length);
        sectors -= *length;
        *length > 0
    });
}

/// The same sectors, in as few extents as can be.
pub(super) fn joined(extents: &[Extent]) -> Vec<Extent> {
    let mut joined = Vec::new();
    for extent in extents {
        match *extent {
            Extent::Linear { sectors, device, start } => {
                append(&mut joined, device, start, sectors)
            }
            zero => joined.push(zero),
        }
    }
    joined
}
