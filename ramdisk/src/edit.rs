//! Putting files into a stored ramdisk while changing as little of it as possible.

use std::collections::HashMap;
use std::mem::discriminant;

use crate::cpio::{self, Archive, Entry};
use crate::{Compression, Node, NodeKind, Ramdisk, Segment, Tree, TreeError};

/// An entry's segment, archive and index.
type Place = (usize, usize, usize);

impl Ramdisk {
    /// Puts everything in `additions` into the ramdisk. A file that is there is replaced where it
    /// stands and keeps its mode, owner and date. Folders and device nodes that are there stay as
    /// they are, and so does a symlink to a folder. What is new goes into the last archive.
    ///
    /// On an error the ramdisk is unchanged.
    pub fn overlay(&mut self, additions: &Tree) -> Result<(), TreeError> {
        let (mut wanted, places) = self.locate_entries()?;
        let mut replaced = Vec::new();
        let mut appended = Vec::new();
        for (path, node) in additions.iter() {
            let blocked = |obstacle: &str| TreeError::Blocked {
                path: path.to_owned(),
                obstacle: obstacle.to_owned(),
            };
            let is_folder = node.kind == NodeKind::Directory;
            let resolved = wanted.resolve(path, is_folder).ok_or_else(|| blocked(path))?;
            let has_content = matches!(node.kind, NodeKind::File(_) | NodeKind::Symlink(_));
            let node = match wanted.node(&resolved) {
                None => node.clone(),
                Some(_) if wanted.is_directory(&resolved) != is_folder => {
                    return Err(blocked(&resolved));
                }
                Some(old) if !has_content || old.kind == node.kind => continue,
                Some(old) if discriminant(&old.kind) == discriminant(&node.kind) => {
                    Node { kind: node.kind.clone(), ..old.clone() }
                }
                Some(old) => {
                    Node { kind: node.kind.clone(), permissions: node.permissions, ..*old }
                }
            };
            match places.get(&resolved) {
                Some(&place) => replaced.push((place, node.to_entry(&resolved))),
                None => appended.push(node.to_entry(&resolved)),
            }
            wanted.insert(resolved, node)?;
        }

        let mut in_place = self.clone();
        for ((segment, archive, index), new) in replaced.iter().cloned() {
            let entry = &mut in_place.segments[segment].archive_mut(archive).entries[index];
            (entry.mode, entry.node, entry.data) = (new.mode, new.node, new.data);
        }
        in_place.append(appended.clone());
        if in_place.tree()?.iter().eq(wanted.iter()) {
            *self = in_place;
            return Ok(());
        }
        // An old entry is a hard link, or a symlink that later entries go through, so it has to
        // stay. A symlink after it makes the kernel unlink the name and not write through it.
        for (_, new) in replaced {
            appended.extend([Entry::new(new.name.clone(), cpio::SYMLINK | 0o777, *b"."), new]);
        }
        self.append(appended);
        Ok(())
    }

    /// The unpacked tree, and for each of its paths the last entry that wrote it.
    fn locate_entries(&self) -> Result<(Tree, HashMap<String, Place>), TreeError> {
        let mut tree = Tree::new();
        let mut places = HashMap::new();
        for (segment, stored) in self.segments.iter().enumerate() {
            for (archive, entries) in stored.archives().iter().enumerate() {
                for (index, path) in tree.unpack_archive(entries)?.into_iter().enumerate() {
                    places.extend(path.map(|path| (path, (segment, archive, index))));
                }
            }
        }
        Ok((tree, places))
    }

    fn append(&mut self, new: Vec<Entry>) {
        if new.is_empty() {
            return;
        }
        if self.segments.iter().all(|segment| segment.archives().is_empty()) {
            let compression = self.segments.last().map_or(Compression::Gzip, Segment::compression);
            self.segments.push(Segment::new(compression, Archive::default()));
        }
        if let Some(segment) = self.segments.iter_mut().rfind(|s| !s.archives().is_empty()) {
            let entries = &mut segment.archive_mut(segment.archives().len() - 1).entries;
            let mut inode = entries.iter().map(|entry| entry.inode).max().unwrap_or(0);
            let checksummed = entries.last().is_some_and(|entry| entry.checksummed);
            for entry in new {
                inode = inode.wrapping_add(1);
                entries.push(Entry { inode, checksummed, ..entry });
            }
        }
    }
}
