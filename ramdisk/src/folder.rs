//! Reading an unpacked ramdisk from the host.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use crate::compression::read_within;
use crate::{MAX_UNPACKED_SIZE, Node, NodeKind, Tree, TreeError, cpio};

impl Tree {
    /// The files under `root`, with their permissions, as root's and dated 1970. Symlinks are kept
    /// as symlinks and never followed on the host.
    pub fn from_folder(root: &Path) -> Result<Self, TreeError> {
        let mut tree = Self::new();
        let mut bytes_left = MAX_UNPACKED_SIZE;
        let mut folders = vec![(root.to_owned(), String::new())];
        while let Some((folder, inside)) = folders.pop() {
            let unreadable = |reason| TreeError::Io { path: folder.clone(), reason };
            for entry in fs::read_dir(&folder).map_err(unreadable)? {
                let entry = entry.map_err(unreadable)?;
                let node = read_node(&entry.path(), &mut bytes_left)
                    .map_err(|reason| TreeError::Io { path: entry.path(), reason })?
                    .filter(|_| tree.nodes.len() < cpio::MAX_ENTRIES)
                    .ok_or(TreeError::TooLarge)?;
                let name = utf8(entry.file_name())
                    .map_err(|reason| TreeError::Io { path: entry.path(), reason })?;
                let path = format!("{inside}/{name}");
                if node.kind == NodeKind::Directory {
                    folders.push((entry.path(), path.clone()));
                }
                tree.insert(path, node)?;
            }
        }
        Ok(tree)
    }
}

/// Replacing the bytes that are not UTF-8 could make two names one.
fn utf8(name: OsString) -> io::Result<String> {
    name.into_string().map_err(|name| io::Error::other(format!("the name {name:?} is not UTF-8")))
}

/// `None` if the file is larger than `bytes_left`.
fn read_node(path: &Path, bytes_left: &mut usize) -> io::Result<Option<Node>> {
    let metadata = fs::symlink_metadata(path)?;
    let file_type = metadata.file_type();
    let field = |shift: u32, mask: u64| ((metadata.rdev() >> shift) & mask).try_into().unwrap_or(0);
    let (major, minor): (u32, u32) = (field(8, 0xfff), field(0, 0xff) | field(12, 0xfff00));
    let kind = if file_type.is_dir() {
        NodeKind::Directory
    } else if file_type.is_symlink() {
        NodeKind::Symlink(utf8(fs::read_link(path)?.into())?)
    } else if file_type.is_char_device() {
        NodeKind::CharDevice { major, minor }
    } else if file_type.is_block_device() {
        NodeKind::BlockDevice { major, minor }
    } else if file_type.is_fifo() {
        NodeKind::Fifo
    } else if file_type.is_socket() {
        NodeKind::Socket
    } else if metadata.len() > *bytes_left as u64 {
        return Ok(None);
    } else {
        let Some(data) = read_within(File::open(path)?, *bytes_left)? else { return Ok(None) };
        *bytes_left -= data.len();
        NodeKind::File(data.into())
    };
    Ok(Some(Node::new(kind, metadata.mode())))
}
