//! Super and super_empty images.

use anyhow::{Context, Result};
use fs_mgr::SECTOR;
use fs_mgr::lp::{self, Geometry, Metadata};
use fs_mgr::volume::Volume;
use serde::Serialize;

use super::page::{Page, flag_names, size};

/// Devices have up to three.
const MAX_SLOTS: u32 = 8;
const BAR_WIDTH: u8 = 64;
const LETTERS: &[u8] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
/// The text shows this many of a partition's extents; the JSON has them all.
const SHOWN_EXTENTS: usize = 3;

#[derive(Serialize)]
pub struct Super {
    metadata_max_size: u32,
    slot_count: u32,
    logical_block_size: u32,
    slots: Vec<Slot>,
}

#[derive(Serialize)]
struct Slot {
    /// `None` in an image of one table for all slots.
    slot: Option<u32>,
    #[serde(flatten)]
    layout: Layout,
}

#[derive(Serialize, PartialEq)]
pub struct Layout {
    version: String,
    metadata_size: Option<usize>,
    flags: Vec<String>,
    partitions: Vec<Partition>,
    groups: Vec<Group>,
    block_devices: Vec<BlockDevice>,
}

#[derive(Serialize, PartialEq)]
struct Partition {
    name: String,
    group: String,
    attributes: Vec<String>,
    size: u64,
    extents: Vec<Extent>,
}

#[derive(Serialize, PartialEq)]
#[serde(tag = "type", rename_all = "lowercase")]
enum Extent {
    Linear {
        sectors: u64,
        device: String,
        start_sector: u64,
        #[serde(skip)]
        device_index: usize,
    },
    Zero {
        sectors: u64,
    },
}

#[derive(Serialize, PartialEq)]
struct Group {
    name: String,
    flags: Vec<String>,
    maximum_size: u64,
    used: u64,
    /// What its partitions may still grow by, within the limit and the space that is left.
    free: u64,
}

#[derive(Serialize, PartialEq)]
struct BlockDevice {
    name: String,
    flags: Vec<String>,
    size: u64,
    first_sector: u64,
    alignment: u32,
    alignment_offset: u32,
    free: u64,
}

impl Super {
    /// Every slot that can be read; the others are warnings.
    pub fn read(volume: &dyn Volume, warnings: &mut Vec<String>) -> Result<Self> {
        let geometry = Geometry::read(volume)?.value;
        let mut slots = Vec::new();
        for slot in 0..geometry.slot_count.min(MAX_SLOTS) {
            match Metadata::read(volume, slot) {
                Ok(loaded) => {
                    let damage = loaded.damage.iter();
                    warnings.extend(damage.map(|(part, fault)| {
                        format!("slot {slot}: the primary {part} {fault}; the backup is shown")
                    }));
                    slots.push(Slot { slot: Some(slot), layout: Layout::new(&loaded.value) });
                }
                Err(fault) => warnings.push(format!("slot {slot}: {fault}")),
            }
        }
        slots.first().with_context(|| warnings.join("; "))?;
        if geometry.slot_count > MAX_SLOTS {
            warnings.push(format!("only {MAX_SLOTS} of {} slots are shown", geometry.slot_count));
        }
        Ok(Self::new(geometry, slots))
    }

    /// A super_empty image, or a DSU's `lp_metadata`.
    pub fn of_image(metadata: &Metadata) -> Self {
        Self::new(metadata.geometry, vec![Slot { slot: None, layout: Layout::new(metadata) }])
    }

    fn new(geometry: Geometry, slots: Vec<Slot>) -> Self {
        let Geometry { metadata_max_size, slot_count, logical_block_size } = geometry;
        Self { metadata_max_size, slot_count, logical_block_size, slots }
    }

    pub fn show(&self, page: &mut Page) {
        page.field(
            "metadata slots",
            format_args!("{} of {}", self.slot_count, size(self.metadata_max_size)),
        );
        page.field("block size", self.logical_block_size);
        for same in self.slots.chunk_by(|a, b| a.layout == b.layout) {
            let numbers: Vec<_> =
                same.iter().filter_map(|slot| Some(slot.slot?.to_string())).collect();
            let layout = &same[0].layout;
            let title = match numbers.len() {
                0 => "Layout".to_owned(),
                1 => format!("Slot {}", numbers[0]),
                _ => format!("Slots {}", numbers.join(", ")),
            };
            let about = [&[format!("version {}", layout.version)], &layout.flags[..]].concat();
            page.heading(format_args!("{title} ({})", about.join(", ")));
            layout.show(page);
        }
    }
}

impl Layout {
    fn new(metadata: &Metadata) -> Self {
        let suffixed = |is_set: bool| flag_names(is_set.into(), &[(1, "slot-suffixed")]);
        let partitions: Vec<_> =
            metadata.partitions.iter().map(|p| Partition::new(p, metadata)).collect();
        let devices = metadata
            .block_devices
            .iter()
            .zip(runs_by_device(&partitions, metadata.block_devices.len()));
        let block_devices: Vec<_> = devices
            .map(|(device, runs)| BlockDevice {
                name: device.name.clone(),
                flags: suffixed(device.slot_suffixed),
                size: device.size,
                first_sector: device.first_logical_sector,
                alignment: device.alignment,
                alignment_offset: device.alignment_offset,
                free: free_sectors(device, &runs) * SECTOR,
            })
            .collect();
        let free = block_devices.iter().map(|device| device.free).fold(0, u64::saturating_add);
        let mut used = vec![0_u64; metadata.groups.len()];
        for partition in &metadata.partitions {
            used[partition.group] = used[partition.group].saturating_add(partition.size());
        }
        let groups = metadata.groups.iter().zip(used).map(|(group, used)| Group {
            name: group.name.clone(),
            flags: suffixed(group.slot_suffixed),
            maximum_size: group.maximum_size,
            used,
            free: if group.maximum_size == 0 {
                free
            } else {
                group.maximum_size.saturating_sub(used).min(free)
            },
        });
        let known_flags = [
            (Metadata::VIRTUAL_AB, "virtual_ab_device"),
            (Metadata::OVERLAYS_ACTIVE, "overlays_active"),
        ];
        Self {
            version: format!("10.{}", metadata.minor_version),
            metadata_size: metadata.encode().ok().map(|bytes| bytes.len()),
            flags: flag_names(metadata.flags, &known_flags),
            partitions,
            groups: groups.collect(),
            block_devices,
        }
    }

    fn show(&self, page: &mut Page) {
        let mut letters = LETTERS.iter().copied();
        let letter = |p: &Partition| {
            if p.extents.is_empty() { b' ' } else { letters.next().unwrap_or(b'+') }
        };
        let marks: Vec<_> = self.partitions.iter().map(letter).collect();
        let runs = runs_by_device(&self.partitions, self.block_devices.len());
        for (device, runs) in self.block_devices.iter().zip(runs) {
            let caption =
                format!("{}: {}, {} free", device.name, size(device.size), size(device.free));
            page.bar(&bar(device, &runs, &marks), &caption);
        }
        page.line("");
        let partitions = self.partitions.iter().zip(marks).map(|(partition, mark)| {
            let (name, group) = (partition.name.clone(), partition.group.clone());
            let extents = partition.extents_text(self.block_devices.len() > 1);
            [
                char::from(mark).into(),
                name,
                size(partition.size),
                group,
                partition.attributes.join(","),
                extents,
            ]
        });
        page.table(["", "partition", ">size", "group", "attributes", "sectors"], partitions);
        page.line("");
        let groups = self.groups.iter().map(|group| {
            let limit =
                if group.maximum_size == 0 { "none".into() } else { size(group.maximum_size) };
            let is_overfull = group.maximum_size != 0 && group.used > group.maximum_size;
            let remark = if is_overfull { "OVERFULL".into() } else { group.flags.join(",") };
            [group.name.clone(), size(group.used), limit, size(group.free), remark]
        });
        page.table(["group", ">used", ">limit", ">free", ""], groups);
    }
}

impl Partition {
    fn new(partition: &lp::Partition, metadata: &Metadata) -> Self {
        let attributes = [
            (lp::Partition::READ_ONLY, "readonly"),
            (lp::Partition::SLOT_SUFFIXED, "slot-suffixed"),
            (lp::Partition::UPDATED, "updated"),
            (lp::Partition::DISABLED, "disabled"),
        ];
        let extents = partition.extents.iter().map(|extent| match *extent {
            lp::Extent::Linear { sectors, device, start } => Extent::Linear {
                sectors,
                device: metadata.block_devices[device].name.clone(),
                start_sector: start,
                device_index: device,
            },
            lp::Extent::Zero { sectors } => Extent::Zero { sectors },
        });
        Self {
            name: partition.name.clone(),
            group: metadata.groups[partition.group].name.clone(),
            attributes: flag_names(partition.attributes, &attributes),
            size: partition.size(),
            extents: extents.collect(),
        }
    }

    fn extents_text(&self, name_devices: bool) -> String {
        let shown = self.extents.iter().take(SHOWN_EXTENTS).map(|extent| match extent {
            Extent::Linear { sectors, device, start_sector, .. } if name_devices => {
                format!("{device}:{start_sector}+{sectors}")
            }
            Extent::Linear { sectors, start_sector, .. } => format!("{start_sector}+{sectors}"),
            Extent::Zero { sectors } => format!("zero+{sectors}"),
        });
        let more = (self.extents.len() > SHOWN_EXTENTS)
            .then(|| format!("… {} extents", self.extents.len()));
        shown.chain(more).collect::<Vec<_>>().join(" ")
    }
}

/// An extent's first sector, its end, and the index of its partition.
type Run = (u64, u64, usize);

/// The extents on each block device, by their start.
fn runs_by_device(partitions: &[Partition], devices: usize) -> Vec<Vec<Run>> {
    let mut runs = vec![Vec::new(); devices];
    for (index, partition) in partitions.iter().enumerate() {
        for extent in &partition.extents {
            if let Extent::Linear { sectors, start_sector: start, device_index, .. } = *extent {
                runs[device_index].push((start, start.saturating_add(sectors), index));
            }
        }
    }
    runs.iter_mut().for_each(|runs| runs.sort_unstable());
    runs
}

fn free_sectors(device: &lp::BlockDevice, runs: &[Run]) -> u64 {
    let last = device.size / SECTOR;
    let (mut free, mut reached) = (0, device.first_logical_sector);
    for (start, end, _) in runs.iter().copied().chain([(last, last, 0)]) {
        free += start.min(last).saturating_sub(reached);
        reached = reached.max(end);
    }
    free
}

/// Each cell shows the partition at its middle. One too small for that takes a free cell.
fn bar(device: &BlockDevice, runs: &[Run], marks: &[u8]) -> Vec<u8> {
    let cell = (device.size / SECTOR).div_ceil(BAR_WIDTH.into()).max(1);
    let at_middle = |index: u8| {
        let sector = u64::from(index) * cell + cell / 2;
        match runs.iter().find(|(start, end, _)| (*start..*end).contains(&sector)) {
            Some(&(.., partition)) => marks[partition],
            None if sector < device.first_sector => b'#',
            None => b'.',
        }
    };
    let mut cells: Vec<_> = (0..BAR_WIDTH).map(at_middle).collect();
    for &(start, _, partition) in runs {
        let index = usize::try_from(start / cell).unwrap_or(usize::MAX);
        if !cells.contains(&marks[partition]) && cells.get(index) == Some(&b'.') {
            cells[index] = marks[partition];
        }
    }
    cells
}
