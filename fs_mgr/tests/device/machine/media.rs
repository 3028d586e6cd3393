//! What outlasts a boot, and what a power cut makes of writes that were not synced.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

/// A disk writes each of these whole or not at all.
const SECTOR: usize = 512;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Node {
    Folder,
    Link(String),
    /// A file, by its number.
    File(usize),
    /// A file that has these bytes of userdata.
    Pinned(Vec<Range<u64>>),
}

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Media {
    pub partitions: BTreeMap<String, Vec<u8>>,
    pub names: BTreeMap<String, Node>,
    pub contents: BTreeMap<usize, Vec<u8>>,
}

/// What one sync covers, and no more: a file's content says nothing of its name.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    Partition(String),
    File(usize),
    Folder(String),
}

#[derive(Clone)]
pub enum Event {
    Blocks {
        partition: String,
        offset: usize,
        bytes: Vec<u8>,
    },
    Content {
        file: usize,
        bytes: Vec<u8>,
    },
    /// Names of one folder, which change together.
    Names(Vec<(String, Option<Node>)>),
    Sync(Scope),
}

pub fn parent(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(parent, _)| parent)
}

impl Event {
    fn scope(&self) -> Scope {
        match self {
            Self::Blocks { partition, .. } => Scope::Partition(partition.clone()),
            Self::Content { file, .. } => Scope::File(*file),
            Self::Names(names) => Scope::Folder(parent(&names[0].0).to_owned()),
            Self::Sync(scope) => scope.clone(),
        }
    }
}

impl Media {
    pub fn apply(&mut self, event: &Event) {
        match event {
            Event::Blocks { partition, offset, bytes } => self.write(partition, *offset, bytes),
            Event::Content { file, bytes } => drop(self.contents.insert(*file, bytes.clone())),
            Event::Names(names) => {
                for (path, node) in names {
                    self.names.remove(path);
                    self.names.extend(node.clone().map(|node| (path.clone(), node)));
                }
            }
            Event::Sync(_) => {}
        }
    }

    pub fn write(&mut self, partition: &str, offset: usize, bytes: &[u8]) {
        self.partitions.get_mut(partition).unwrap()[offset..][..bytes.len()].copy_from_slice(bytes);
    }

    /// The media after a cut that follows `events`. Each that was not synced is kept, lost or torn, and
    /// those of data land in any order.
    pub fn after_cut(&self, events: &[Event], random: &mut fastrand::Rng) -> Self {
        let (mut synced, mut safe, mut loose) = (BTreeSet::new(), Vec::new(), Vec::new());
        for event in events.iter().rev() {
            match event {
                Event::Sync(scope) => drop(synced.insert(scope.clone())),
                _ if synced.contains(&event.scope()) => safe.push(event),
                Event::Names(_) => safe.extend(random.bool().then_some(event)),
                _ => loose.push(event),
            }
        }
        let mut media = self.clone();
        safe.into_iter().rev().for_each(|event| media.apply(event));
        random.shuffle(&mut loose);
        for event in loose {
            match random.u8(..3) {
                0 => media.apply(event),
                1 => media.tear(event, random),
                _ => {}
            }
        }
        media.settled()
    }

    fn tear(&mut self, event: &Event, random: &mut fastrand::Rng) {
        match event {
            Event::Blocks { partition, offset, bytes } => {
                for sector in offset / SECTOR..(offset + bytes.len()).div_ceil(SECTOR) {
                    let start = (sector * SECTOR).max(*offset) - offset;
                    let end = ((sector + 1) * SECTOR - offset).min(bytes.len());
                    if random.bool() {
                        self.write(partition, offset + start, &bytes[start..end]);
                    }
                }
            }
            Event::Content { file, bytes } => {
                let content = self.contents.entry(*file).or_default();
                if random.bool() {
                    content.resize(bytes.len(), 0);
                }
                let landed = random.usize(..=bytes.len().min(content.len()));
                content[..landed].copy_from_slice(&bytes[..landed]);
            }
            _ => self.apply(event),
        }
    }

    /// Without what lived in memory, and without names whose folder is gone.
    pub fn settled(mut self) -> Self {
        let mut kept = BTreeSet::new();
        self.names.retain(|path, _| {
            let stays = matches!(&**path, "/data" | "/metadata") || kept.contains(parent(path));
            stays && kept.insert(path.clone())
        });
        self
    }

    /// The bytes of userdata that files have, sorted.
    pub fn allocated(&self) -> Vec<Range<u64>> {
        let pinned = self.names.values().filter_map(|node| match node {
            Node::Pinned(ranges) => Some(ranges.clone()),
            _ => None,
        });
        let mut ranges: Vec<_> = pinned.flatten().collect();
        ranges.sort_by_key(|range| range.start);
        ranges
    }

    /// The gaps between them, past the superblock.
    pub fn free(&self) -> Vec<Range<u64>> {
        let (size, used) = (self.partitions["userdata"].len() as u64, self.allocated());
        let starts = [4096].into_iter().chain(used.iter().map(|range| range.end));
        let ends = used.iter().map(|range| range.start).chain([size]);
        starts.zip(ends).map(|(start, end)| start..end).filter(|gap| !gap.is_empty()).collect()
    }

    /// Writes a file as if it had always been there.
    pub fn put(&mut self, path: &str, bytes: impl Into<Vec<u8>>) {
        let file = self.contents.keys().last().map_or(0, |last| last + 1);
        self.contents.insert(file, bytes.into());
        self.put_node(path, Node::File(file));
    }

    pub fn put_node(&mut self, path: &str, node: Node) {
        self.names.insert(path.to_owned(), node);
        if !parent(path).is_empty() {
            self.put_node(parent(path), Node::Folder);
        }
    }
}
