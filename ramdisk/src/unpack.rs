//! What the kernel's `unpack_to_rootfs` makes of each entry.

use std::collections::HashMap;

use crate::cpio::{self, Archive, Entry};
use crate::{Dropped, Node, NodeKind, Ramdisk, Tree, TreeError, until_nul};

/// Where an entry ended up, or why it did not.
type Landing = Result<String, &'static str>;

impl Tree {
    /// Unpacks a ramdisk over what is there, as the kernel does with one that follows another.
    pub fn unpack(&mut self, ramdisk: &Ramdisk) -> Result<(), TreeError> {
        ramdisk.archives().try_for_each(|archive| self.unpack_archive(archive).map(drop))
    }

    /// Returns the resolved path of each entry that was not dropped.
    pub(crate) fn unpack_archive(
        &mut self,
        archive: &Archive,
    ) -> Result<Vec<Option<String>>, TreeError> {
        // Hard links do not reach across a trailer.
        let mut linked = HashMap::new();
        let mut paths = Vec::new();
        for entry in &archive.entries {
            let name = String::from_utf8_lossy(&entry.name);
            let first_link = entry.link_key().and_then(|key| linked.get(&key).copied());
            let landing = self.unpack_entry(&name, entry, first_link)?;
            match (&landing, entry.link_key()) {
                (Err(reason), _) => self.dropped.push(Dropped { name: name.into(), reason }),
                (Ok(path), Some(key)) => drop(linked.insert(key, self.paths[path])),
                (Ok(_), None) => {}
            }
            paths.push(landing.ok());
        }
        Ok(paths)
    }

    fn unpack_entry(
        &mut self,
        name: &str,
        entry: &Entry,
        first_link: Option<usize>,
    ) -> Result<Landing, TreeError> {
        let Some(mut node) = node_of(entry) else {
            return Ok(Err("it is not a valid file, folder, link or device"));
        };
        let Some(path) = self.resolve(name, false).filter(|_| !name.is_empty()) else {
            return Ok(Err("its folder does not come before it"));
        };
        let is_occupied_folder = path.is_empty() || self.under(&path).next().is_some();
        if is_occupied_folder && node.kind != NodeKind::Directory {
            return Ok(Err("a folder that is not empty has its name"));
        }
        // A node of the same type is opened, not replaced: its other names see the change.
        let reopened = self.paths.get(&path).copied().filter(|&index| {
            self.nodes[index].mode() & cpio::TYPE_MASK == entry.file_type()
                && entry.file_type() != cpio::SYMLINK
        });
        match first_link.or(reopened) {
            Some(index) => {
                let brings_content = entry.file_type() == cpio::FILE
                    && (first_link.is_none() || !entry.data.is_empty());
                if !brings_content {
                    node.kind = self.nodes[index].kind.clone();
                }
                self.nodes[index] = node;
                self.link(path.clone(), index)?
            }
            None => self.insert(path.clone(), node)?,
        };
        Ok(Ok(path))
    }
}

fn node_of(entry: &Entry) -> Option<Node> {
    let (major, minor) = entry.node;
    let kind = match entry.file_type() {
        cpio::FILE => NodeKind::File(entry.data.clone()),
        cpio::SYMLINK => match until_nul(&entry.data) {
            [] => return None,
            target => NodeKind::Symlink(String::from_utf8_lossy(target).into()),
        },
        _ if !entry.data.is_empty() => return None,
        cpio::DIRECTORY => NodeKind::Directory,
        cpio::CHAR_DEVICE => NodeKind::CharDevice { major, minor },
        cpio::BLOCK_DEVICE => NodeKind::BlockDevice { major, minor },
        cpio::FIFO => NodeKind::Fifo,
        cpio::SOCKET => NodeKind::Socket,
        _ => return None,
    };
    let plain = Node::new(kind, entry.mode & 0o7777);
    Some(Node { uid: entry.uid, gid: entry.gid, mtime: entry.mtime, ..plain })
}
