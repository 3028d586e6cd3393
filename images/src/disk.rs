//! Disk images with a GUID partition table.

use std::collections::HashSet;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::Path;

use fs_mgr::avb::HashKind;
use fs_mgr::volume::Volume;
use gptman::{GPT, GPTPartitionEntry};

use crate::error::{Error, Result, require_multiple, require_within};
use crate::mosaic::copy_into_hole;
use crate::output::Output;

/// Partitions start at multiples of this, and the tables at both ends get as much.
const ALIGNMENT: u64 = 1 << 20;
const MAX_PARTITIONS: usize = 128;
const MAX_LABEL_UNITS: usize = 36;
/// Keeps sums of sizes from overflowing.
const MAX_PARTITION_SIZE: u64 = 1 << 50;
const LINUX_DATA: &str = "0fc63daf-8483-4772-8e79-3d69d8477de4";

type Guid = [u8; 16];

/// A disk to be written. The same description always gives the same bytes.
#[non_exhaustive]
pub struct Disk<'a> {
    /// 512 or 4096.
    pub sector_size: u64,
    /// As text. `None` derives one from the labels.
    pub guid: Option<String>,
    /// `None` is just enough.
    pub size: Option<u64>,
    /// In order, both in the table and on the disk.
    pub partitions: Vec<DiskPartition<'a>>,
}

/// One partition of a [`Disk`].
#[non_exhaustive]
pub struct DiskPartition<'a> {
    /// The GPT label, by which Android finds it.
    pub name: String,
    /// Rounded up to whole sectors.
    pub size: u64,
    /// As text, as in `androidboot.boot_part_uuid`. `None` derives one from the disk's.
    pub guid: Option<String>,
    /// What the partition starts with. The rest is zeros.
    pub content: Option<&'a dyn Volume>,
}

impl DiskPartition<'_> {
    /// A partition of zeros.
    pub fn new(name: impl Into<String>, size: u64) -> Self {
        Self { name: name.into(), size, guid: None, content: None }
    }

    fn check(&self) -> Result<()> {
        if self.name.encode_utf16().count() > MAX_LABEL_UNITS || self.name.contains('\0') {
            return Err(Error::parameter(
                "GPT label",
                &self.name,
                "at most 36 characters, none of them NUL",
            ));
        }
        if !(1..=MAX_PARTITION_SIZE).contains(&self.size) {
            let found = format!("{} for '{}'", self.size, self.name);
            return Err(Error::parameter(
                "partition size",
                found,
                format!("1 to {MAX_PARTITION_SIZE}"),
            ));
        }
        match self.content.map_or(0, Volume::size) {
            size if size > self.size => {
                Err(Error::ContentTooLarge { partition: self.name.clone(), size, room: self.size })
            }
            _ => Ok(()),
        }
    }
}

impl Disk<'_> {
    /// A disk without partitions.
    pub fn new(sector_size: u64) -> Self {
        Self { sector_size, guid: None, size: None, partitions: Vec::new() }
    }

    /// Writes the disk, with holes for its zeros, and returns where each partition lies, in bytes.
    pub fn write(&self, path: impl AsRef<Path>) -> Result<Vec<Range<u64>>> {
        let (places, size) = self.lay_out()?;
        let labels: Vec<&str> =
            self.partitions.iter().map(|partition| partition.name.as_str()).collect();
        let guid = chosen_or_derived(self.guid.as_deref(), &[labels.join("\0").as_bytes()])?;
        let entries = self.entries(guid, &places)?;
        let output = Output::filled(path.as_ref(), |file| {
            file.set_len(size)?;
            write_table(file, self.sector_size, guid, entries).map_err(io::Error::other)?;
            let mut contents = self
                .partitions
                .iter()
                .zip(&places)
                .filter_map(|(partition, place)| Some((partition.content?, place)));
            contents.try_for_each(|(content, place)| copy_into_hole(content, file, place.start))
        });
        output?.commit()?;
        Ok(places)
    }

    /// Each partition's place, and the size of the disk.
    fn lay_out(&self) -> Result<(Vec<Range<u64>>, u64)> {
        if !matches!(self.sector_size, 512 | 4096) {
            return Err(Error::parameter("sector size", self.sector_size, "512 or 4096"));
        }
        if self.partitions.len() > MAX_PARTITIONS {
            return Err(Error::parameter(
                "number of partitions",
                self.partitions.len(),
                "at most 128",
            ));
        }
        let (mut places, mut next) = (Vec::new(), ALIGNMENT);
        for partition in &self.partitions {
            partition.check()?;
            let end = next + partition.size.next_multiple_of(self.sector_size);
            places.push(next..end);
            next = end.next_multiple_of(ALIGNMENT);
        }
        let size = self.size.unwrap_or(next + ALIGNMENT);
        require_multiple("disk size", size, self.sector_size)?;
        require_within("backup partition table", next, ALIGNMENT, size)?;
        Ok((places, size))
    }

    fn entries(&self, disk_guid: Guid, places: &[Range<u64>]) -> Result<Vec<GPTPartitionEntry>> {
        let mut used = HashSet::new();
        let entries = self.partitions.iter().zip(places).map(|(partition, place)| {
            let guid = chosen_or_derived(
                partition.guid.as_deref(),
                &[&disk_guid, &place.start.to_le_bytes()],
            )?;
            if !used.insert(guid) {
                let found = format!("given twice, the second time for '{}'", partition.name);
                return Err(Error::parameter("partition UUID", found, "one for each partition"));
            }
            Ok(GPTPartitionEntry {
                partition_type_guid: parse_guid(LINUX_DATA)?,
                unique_partition_guid: guid,
                starting_lba: place.start / self.sector_size,
                ending_lba: place.end / self.sector_size - 1,
                attribute_bits: 0,
                partition_name: partition.name.as_str().into(),
            })
        });
        entries.collect()
    }
}

fn write_table(
    mut file: &File,
    sector_size: u64,
    guid: Guid,
    entries: Vec<GPTPartitionEntry>,
) -> gptman::Result<()> {
    let mut table = GPT::new_from(&mut file, sector_size, guid)?;
    for (number, entry) in (1..).zip(entries) {
        table[number] = entry;
    }
    table.write_into(&mut file)?;
    GPT::write_protective_mbr_into(&mut file, sector_size)
}

fn chosen_or_derived(text: Option<&str>, seed: &[&[u8]]) -> Result<Guid> {
    if let Some(text) = text {
        return parse_guid(text);
    }
    let mut guid = Guid::default();
    guid.copy_from_slice(&HashKind::Sha256.digest(seed)[..size_of::<Guid>()]);
    // The version and variant of a random UUID.
    guid[7] = guid[7] & 0x0f | 0x40;
    guid[8] = guid[8] & 0x3f | 0x80;
    Ok(guid)
}

/// The bytes on disk, where the first three groups are little-endian.
fn parse_guid(text: &str) -> Result<Guid> {
    let groups: Option<Vec<Vec<u8>>> = text.split('-').map(fs_mgr::hex::decode).collect();
    let guid = groups.filter(|groups| groups.iter().map(Vec::len).eq([4, 2, 2, 2, 6])).and_then(
        |mut groups| {
            groups[..3].iter_mut().for_each(|group| group.reverse());
            groups.concat().try_into().ok()
        },
    );
    guid.ok_or_else(|| Error::parameter("UUID", text, "hex digits in groups of 8-4-4-4-12"))
}
