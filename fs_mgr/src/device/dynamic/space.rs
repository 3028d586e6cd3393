//! The free space of super, and how partitions grow into it.

use std::ops::Range;

use super::Error;
use crate::SECTOR;
use crate::device::extents;
use crate::lp::{Extent, Metadata, Partition};

/// Sectors in use on each block device: sorted, and with no two ranges that touch.
pub(super) struct Used(Vec<Vec<Range<u64>>>);

impl Used {
    pub fn by<'a>(devices: usize, partitions: impl IntoIterator<Item = &'a Partition>) -> Self {
        let mut used = vec![Vec::new(); devices];
        for (device, range) in partitions.into_iter().flat_map(ranges) {
            if let Some(ranges) = used.get_mut(device) {
                ranges.push(range);
            }
        }
        for ranges in &mut used {
            ranges.sort_unstable_by_key(|range| range.start);
            ranges.dedup_by(|next, last| {
                let touches = next.start <= last.end;
                if touches {
                    last.end = last.end.max(next.end);
                }
                touches
            });
        }
        Self(used)
    }

    pub fn overlaps(&self, partition: &Partition) -> bool {
        ranges(partition).any(|(device, range)| {
            let used = self.0.get(device).map_or(&[][..], Vec::as_slice);
            let next = used.get(used.partition_point(|other| other.end <= range.start));
            next.is_some_and(|other| other.start < range.end)
        })
    }

    /// What `extents` could grow by, in whole blocks: first what follows their end, then each aligned gap.
    fn gaps(&self, metadata: &Metadata, extents: &[Extent]) -> Vec<(usize, Range<u64>)> {
        let block = block_size(metadata) / SECTOR;
        let tail = extents.last().and_then(range).map(|(device, range)| (device, range.end));
        let mut gaps = Vec::new();
        for (index, (device, used)) in metadata.block_devices.iter().zip(&self.0).enumerate() {
            let (mut from, end) = (device.first_logical_sector, device.size / SECTOR);
            let alignment = u64::from(device.alignment).div_ceil(SECTOR).max(1);
            for taken in used.iter().chain([&(end..end)]) {
                let follows = tail == Some((index, from));
                let start = if follows { from } else { from.min(end).next_multiple_of(alignment) };
                let sectors = taken.start.min(end).saturating_sub(start) / block * block;
                if sectors > 0 {
                    gaps.insert(
                        if follows { 0 } else { gaps.len() },
                        (index, start..start + sectors),
                    );
                }
                from = from.max(taken.end);
            }
        }
        gaps
    }
}

fn range(extent: &Extent) -> Option<(usize, Range<u64>)> {
    match *extent {
        Extent::Linear { sectors, device, start } if sectors > 0 => {
            Some((device, start..start.saturating_add(sectors)))
        }
        _ => None,
    }
}

fn ranges(partition: &Partition) -> impl Iterator<Item = (usize, Range<u64>)> {
    partition.extents.iter().filter_map(range)
}

/// Whether a partition keeps clear of the metadata and of its devices' ends.
pub(super) fn lies_within(metadata: &Metadata, partition: &Partition) -> bool {
    ranges(partition).all(|(index, range)| {
        metadata.block_devices.get(index).is_some_and(|device| {
            range.start >= device.first_logical_sector && range.end <= device.size / SECTOR
        })
    })
}

fn block_size(metadata: &Metadata) -> u64 {
    u64::from(metadata.geometry.logical_block_size).max(1).next_multiple_of(SECTOR)
}

/// One slot's metadata, and the partitions beyond it whose extents it must leave alone.
#[derive(Debug, Clone)]
pub(in crate::device) struct Layout {
    pub metadata: Metadata,
    pub reserved: Vec<Partition>,
}

impl Layout {
    fn gaps(&self, extents: &[Extent]) -> Vec<(usize, Range<u64>)> {
        let all = self.metadata.partitions.iter().chain(&self.reserved);
        Used::by(self.metadata.block_devices.len(), all).gaps(&self.metadata, extents)
    }

    /// The bytes that a new partition could have.
    pub fn free(&self) -> u64 {
        self.gaps(&[]).iter().map(|(_, gap)| (gap.end - gap.start) * SECTOR).sum()
    }

    /// Gives a partition `size` bytes, rounded up to whole blocks. The bytes that it keeps do not move.
    pub fn resize(&mut self, index: usize, size: u64) -> Result<(), Error> {
        let size =
            size.div_ceil(block_size(&self.metadata)).saturating_mul(block_size(&self.metadata));
        let partition = &self.metadata.partitions[index];
        let (before, mut extents) = (partition.size(), partition.extents.clone());
        if size > before {
            self.check_group(partition, size - before)?;
        }
        let mut wanted = size.saturating_sub(before) / SECTOR;
        for (device, gap) in self.gaps(&extents) {
            let sectors = wanted.min(gap.end - gap.start);
            if sectors > 0 {
                extents::append(&mut extents, device, gap.start, sectors);
            }
            wanted -= sectors;
        }
        if wanted > 0 {
            let (name, needed) = (partition.name.clone(), size - before);
            return Err(Error::Full { name, needed, free: needed - wanted * SECTOR });
        }
        extents::truncate(&mut extents, size / SECTOR);
        self.metadata.partitions[index].extents = extents;
        Ok(())
    }

    fn check_group(&self, partition: &Partition, growth: u64) -> Result<(), Error> {
        let members =
            self.metadata.partitions.iter().filter(|other| other.group == partition.group);
        let total = members.map(Partition::size).fold(growth, u64::saturating_add);
        match self.metadata.groups.get(partition.group) {
            Some(group) if group.maximum_size != 0 && total > group.maximum_size => {
                Err(Error::GroupFull {
                    name: partition.name.clone(),
                    group: group.name.clone(),
                    total,
                    limit: group.maximum_size,
                })
            }
            _ => Ok(()),
        }
    }
}
