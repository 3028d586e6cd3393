//! Putting files into a stored ramdisk while changing as little of it as possible.

use std::collections::HashMap;

use crate::cpio::{self, Archive, Entry};
use crate::{Compression, NodeKind, Ramdisk, Segment, Tree, TreeError};

/// An entry's segment, archive and index.
type Place = (usize, usize, usize);

impl Ramdisk {
    /// Puts everything in `additions` into the ramdisk. A file that is there is replaced where it
    /// stands and keeps its mode, owner and date. Folders and device nodes that are there stay as
    /// they are, and so does a symlink to a folder. What is new goes into the last archive.
    ///
    /// On an error the ramdisk is unchanged.
    pub fn overlay(&mut self, additions: &Tree) -> Result<(), TreeError> {
        let (mut tree, places) = self.locate_entries()?;
        let mut replaced = Vec::new();
        let mut appended = Vec::new();
        for (path, node) in additions.iter() {
            let blocked = |obstacle: &str| TreeError::Blocked {
                path: path.to_owned(),
                obstacle: obstacle.to_owned(),
            };
            let is_folder = node.kind == NodeKind::Directory;
            let resolved = tree.resolve(path, is_folder).ok_or_else(|| blocked(path))?;
            let has_content = matches!(node.kind, NodeKind::File(_) | NodeKind::Symlink(_));
            match tree.node(&resolved) {
                Some(_) if tree.is_directory(&resolved) != is_folder => {
                    return Err(blocked(&resolved));
                }
                Some(old) if !has_content || old.kind == node.kind => continue,
                Some(_) if places.contains_key(&resolved) => {
                    replaced.push((&places[&resolved], node.to_entry(&resolved)));
                }
                _ => appended.push(node.to_entry(&resolved)),
            }
            tree.insert(resolved, node.clone())?;
        }
        for (places, entry) in replaced {
            self.replace(places, entry);
        }
        self.append(appended);
        Ok(())
    }

    /// The unpacked tree, and for each of its paths the entries that wrote it, in order.
    fn locate_entries(&self) -> Result<(Tree, HashMap<String, Vec<Place>>), TreeError> {
        let mut tree = Tree::new();
        let mut places: HashMap<_, Vec<_>> = HashMap::new();
        for (segment, stored) in self.segments.iter().enumerate() {
            for (archive, entries) in stored.archives().iter().enumerate() {
                for (index, path) in tree.unpack_archive(entries)?.into_iter().enumerate() {
                    if let Some(path) = path {
                        places.entry(path).or_default().push((segment, archive, index));
                    }
                }
            }
        }
        Ok((tree, places))
    }

    fn replace(&mut self, places: &[Place], new: Entry) {
        // Writing to one name of a hard-linked file would change the others.
        for &(segment, archive, index) in places {
            if self.segments[segment].archives()[archive].entries[index].link_key().is_some() {
                unlink(self.segments[segment].archive_mut(archive), index);
            }
        }
        if let Some(&(segment, archive, index)) = places.last() {
            let entry = &mut self.segments[segment].archive_mut(archive).entries[index];
            if entry.file_type() != new.file_type() {
                (entry.mode, entry.node) = (new.mode, new.node);
            }
            entry.data = new.data;
        }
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

/// Makes the entry at `index` a file of its own. The other names keep the content.
fn unlink(archive: &mut Archive, index: usize) {
    let leaving = archive.entries[index].clone();
    archive.entries[index].links = 1;
    let mut others: Vec<_> =
        archive.entries.iter_mut().filter(|entry| entry.link_key() == leaving.link_key()).collect();
    if leaving.file_type() == cpio::FILE
        && others.iter().all(|entry| entry.data.is_empty())
        && let Some(last) = others.last_mut()
    {
        last.data = leaving.data;
    }
    let remaining = u32::try_from(others.len()).unwrap_or(u32::MAX);
    others.into_iter().for_each(|entry| entry.links = remaining);
}
