//! A machine in memory: one disk, one tree of files, and a record of every write.

mod media;
mod storage;
mod world;

use std::io;
use std::sync::{Mutex, MutexGuard};

use fs_mgr::dm::{Table, Target};
use fs_mgr::volume::{Volume, check_range};
use fs_mgr::world::BlockDevice;
use media::Scope;
pub use media::{Event, Media, Node};

const DM_MAJOR: u32 = 253;

#[derive(Default)]
pub struct State {
    pub media: Media,
    /// The writes and syncs that a power cut can fall between.
    pub events: Vec<Event>,
    /// Mount points, each with its source.
    pub mounts: Vec<(String, String)>,
    mappings: Vec<(String, Option<Table>)>,
    /// Files get their space in pieces of this size, back to front.
    pub fragment: u64,
    /// Writes to files of this name fail, as on a full filesystem.
    pub no_room_for: Option<&'static str>,
}

pub struct Machine(Mutex<State>);

impl Machine {
    pub fn new(media: Media) -> Self {
        Self(Mutex::new(State { media, fragment: 256 << 10, ..State::default() }))
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    /// The media after an orderly shutdown.
    pub fn media(&self) -> Media {
        self.state().media.clone().settled()
    }

    /// Runs `action`, and returns the media before it and what it did to them.
    pub fn record(&self, action: impl FnOnce()) -> (Media, Vec<Event>) {
        let before = self.media();
        self.state().events.clear();
        action();
        (before, std::mem::take(&mut self.state().events))
    }

    fn happen(&self, event: Event) {
        let mut state = self.state();
        state.media.apply(&event);
        state.events.push(event);
    }

    fn device_of(&self, label: &str) -> BlockDevice {
        let index = self.state().media.partitions.keys().position(|name| name == label).unwrap();
        let minor = u32::try_from(index).unwrap() + 1;
        BlockDevice { name: format!("vda{minor}"), disk: "vda".into(), major: 254, minor }
    }

    fn device_at(&self, node: &str) -> BlockDevice {
        let name = node.trim_start_matches("/dev/block/");
        match name.strip_prefix("dm-") {
            Some(minor) => mapped(minor.parse().unwrap()),
            None => BlockDevice {
                name: name.into(),
                disk: "vda".into(),
                major: 254,
                minor: name[3..].parse().unwrap(),
            },
        }
    }

    fn pieces(&self, device: &BlockDevice) -> Vec<Piece> {
        if device.major != DM_MAJOR {
            let state = self.state();
            let (name, bytes) =
                state.media.partitions.iter().nth(device.minor as usize - 1).unwrap();
            return vec![(name.clone(), 0..bytes.len() as u64)];
        }
        let table = self.state().mappings[device.minor as usize].1.clone().unwrap();
        let of_target = |target: &Target| match target {
            Target::Linear { sectors, device, start } => {
                vec![(self.pieces(device).remove(0).0, start * 512..(start + sectors) * 512)]
            }
            other => self.pieces(other.device().unwrap()),
        };
        table.targets.iter().flat_map(of_target).collect()
    }

    /// All the bytes of what is mounted at `point`; dm-verity is passed through.
    pub fn mounted(&self, point: &str) -> Vec<u8> {
        let source = self.state().mounts.iter().find(|mount| mount.0 == point).unwrap().1.clone();
        Pieces(self, self.pieces(&self.device_at(&source))).read_up_to(0, usize::MAX).unwrap()
    }

    /// Where a device-mapper device lies.
    pub fn mapping(&self, name: &str) -> Option<Vec<Piece>> {
        fs_mgr::world::World::find_mapping(self, name).map(|device| self.pieces(&device))
    }
}

fn mapped(index: usize) -> BlockDevice {
    let name = format!("dm-{index}");
    BlockDevice { disk: name.clone(), name, major: DM_MAJOR, minor: index.try_into().unwrap() }
}

/// Bytes of a partition.
pub type Piece = (String, std::ops::Range<u64>);

struct Pieces<'a>(&'a Machine, Vec<Piece>);

impl Pieces<'_> {
    /// Each partition that a request touches, with the offset there and the part of the buffer.
    fn parts(
        &self,
        offset: u64,
        length: usize,
    ) -> io::Result<Vec<(&str, usize, std::ops::Range<usize>)>> {
        check_range(self.size(), offset, length)?;
        let (mut parts, mut start) = (Vec::new(), 0);
        let index = |at: u64| usize::try_from(at).unwrap();
        for (partition, range) in &self.1 {
            let end = start + range.end - range.start;
            let (from, to) = (start.max(offset), end.min(offset + length as u64));
            if from < to {
                parts.push((
                    &**partition,
                    index(range.start + from - start),
                    index(from - offset)..index(to - offset),
                ));
            }
            start = end;
        }
        Ok(parts)
    }
}

impl Volume for Pieces<'_> {
    fn size(&self) -> u64 {
        self.1.iter().map(|(_, range)| range.end - range.start).sum()
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        for (partition, at, part) in self.parts(offset, buffer.len())? {
            buffer[part.clone()]
                .copy_from_slice(&self.0.state().media.partitions[partition][at..][..part.len()]);
        }
        Ok(())
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        for (partition, offset, part) in self.parts(offset, bytes.len())? {
            self.0.happen(Event::Blocks {
                partition: partition.into(),
                offset,
                bytes: bytes[part].to_vec(),
            });
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.0.happen(Event::Sync(Scope::Partition(self.1[0].0.clone())));
        Ok(())
    }
}
