//! A ramdisk's files in memory. Nothing here touches the host, so no name can escape.

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::sync::Arc;

use crate::MAX_UNPACKED_SIZE;
use crate::cpio::{self, Archive, Entry};

/// The longest path once symlinks are resolved, and the longest symlink.
pub(crate) const MAX_PATH: usize = 1024;
/// The most names that one look-up walks through, symlinks' targets included.
const MAX_STEPS: usize = 256;

/// The folders that the first stage mounts on.
pub(crate) const MOUNT_POINTS: [&str; 7] =
    ["debug_ramdisk", "dev", "metadata", "mnt", "proc", "second_stage_resources", "sys"];
/// What a program needs before it has mounted /dev.
const EARLY_NODES: [(&str, u32, u32); 3] =
    [("dev/console", 5, 1), ("dev/null", 1, 3), ("dev/urandom", 1, 9)];

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TreeError {
    #[error("{path:?} is longer than the limit of {MAX_PATH} bytes, or links to such a path")]
    PathTooLong { path: String },
    #[error("cannot add {path:?}: {obstacle:?} is in the way")]
    Blocked { path: String, obstacle: String },
    #[error("more than the limit of {} files or {MAX_UNPACKED_SIZE} bytes", cpio::MAX_ENTRIES)]
    TooLarge,
    #[error("cannot read {path:?}: {reason}")]
    Io { path: PathBuf, reason: std::io::Error },
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum NodeKind {
    Directory,
    File(Arc<[u8]>),
    Symlink(String),
    CharDevice { major: u32, minor: u32 },
    BlockDevice { major: u32, minor: u32 },
    Fifo,
    Socket,
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Node {
    pub kind: NodeKind,
    /// The mode without the file type.
    pub permissions: u32,
    pub uid: u32,
    pub gid: u32,
    pub mtime: u32,
}

/// An entry that the kernel passes over without a word.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Dropped {
    pub name: String,
    pub reason: &'static str,
}

/// Files by path. A path may start with `/` or not; `..` stops at the root, as it does at boot.
#[derive(Clone, Debug)]
pub struct Tree {
    /// From `/a/b`, free of symlinks, to an index into `nodes`. The root is the empty string.
    pub(crate) paths: BTreeMap<String, usize>,
    pub(crate) nodes: Vec<Node>,
    pub(crate) dropped: Vec<Dropped>,
}

impl Node {
    pub(crate) fn new(kind: NodeKind, permissions: u32) -> Self {
        Self { kind, permissions: permissions & !cpio::TYPE_MASK, uid: 0, gid: 0, mtime: 0 }
    }

    /// File type and permissions, as in `st_mode`.
    pub fn mode(&self) -> u32 {
        self.permissions
            | match self.kind {
                NodeKind::Directory => cpio::DIRECTORY,
                NodeKind::File(_) => cpio::FILE,
                NodeKind::Symlink(_) => cpio::SYMLINK,
                NodeKind::CharDevice { .. } => cpio::CHAR_DEVICE,
                NodeKind::BlockDevice { .. } => cpio::BLOCK_DEVICE,
                NodeKind::Fifo => cpio::FIFO,
                NodeKind::Socket => cpio::SOCKET,
            }
    }

    pub(crate) fn to_entry(&self, path: &str) -> Entry {
        let (data, node) = match &self.kind {
            NodeKind::File(data) => (data.clone(), (0, 0)),
            NodeKind::Symlink(target) => (target.as_bytes().into(), (0, 0)),
            NodeKind::CharDevice { major, minor } | NodeKind::BlockDevice { major, minor } => {
                (Arc::default(), (*major, *minor))
            }
            _ => Default::default(),
        };
        // A file of this name would end the archive.
        let name = if path == "/TRAILER!!!" { path } else { path.trim_start_matches('/') };
        let plain = Entry::new(name, self.mode(), data);
        Entry { uid: self.uid, gid: self.gid, mtime: self.mtime, node, ..plain }
    }
}

impl Default for Tree {
    fn default() -> Self {
        Self::new()
    }
}

impl Tree {
    /// A tree of the root alone.
    pub fn new() -> Self {
        let nodes = vec![Node::new(NodeKind::Directory, 0o755)];
        Self { paths: [(String::new(), 0)].into(), nodes, dropped: Vec::new() }
    }

    /// The mount points and device nodes that every boot ramdisk has.
    pub fn skeleton() -> Self {
        let mut tree = Self::new();
        tree.add_mount_points("/").expect("an empty tree has nothing in the way");
        for (path, major, minor) in EARLY_NODES {
            tree.add(path, NodeKind::CharDevice { major, minor }, 0o600).expect("/dev is there");
        }
        tree
    }

    /// Adds the first stage's mount points under `root`, such as `/first_stage_ramdisk`.
    pub fn add_mount_points(&mut self, root: &str) -> Result<(), TreeError> {
        MOUNT_POINTS.iter().try_for_each(|name| self.add_dir(&format!("{root}/{name}")).map(drop))
    }

    /// Adds a folder and its parents, where they are missing. Returns its resolved path.
    pub fn add_dir(&mut self, path: &str) -> Result<String, TreeError> {
        let mut folder = String::new();
        for name in path.split('/').filter(|name| !name.is_empty()) {
            let next = format!("{folder}/{name}");
            folder = match self.resolve(&next, true) {
                Some(found) if self.is_directory(&found) => found,
                Some(free) if !self.paths.contains_key(&free) => {
                    self.insert(free.clone(), Node::new(NodeKind::Directory, 0o755))?;
                    free
                }
                _ => return Err(TreeError::Blocked { path: path.into(), obstacle: next }),
            };
        }
        Ok(folder)
    }

    /// Adds a file and its folders. It replaces anything there but a folder.
    pub fn add_file(
        &mut self,
        path: &str,
        permissions: u32,
        data: impl Into<Arc<[u8]>>,
    ) -> Result<(), TreeError> {
        self.add(path, NodeKind::File(data.into()), permissions)
    }

    /// Adds any kind of node, as [`add_file`](Self::add_file) adds a file.
    pub fn add(&mut self, path: &str, kind: NodeKind, permissions: u32) -> Result<(), TreeError> {
        let (parent, name) = path.rsplit_once('/').unwrap_or(("", path));
        let full = format!("{}/{name}", self.add_dir(parent)?);
        let is_name = !matches!(name, "" | "." | "..") && !full.contains('\0');
        if !is_name || (self.is_directory(&full) && kind != NodeKind::Directory) {
            return Err(TreeError::Blocked { path: path.into(), obstacle: full });
        }
        self.insert(full, Node::new(kind, permissions)).map(drop)
    }

    /// Removes a path and everything under it. Returns whether it was there.
    pub fn remove(&mut self, path: &str) -> bool {
        let Some(found) = self.resolve(path, false).filter(|found| !found.is_empty()) else {
            return false;
        };
        let inside: Vec<_> = self.under(&found).map(|(path, _)| path.to_owned()).collect();
        for path in inside {
            self.paths.remove(&path);
        }
        self.paths.remove(&found).is_some()
    }

    /// The node at `path`, following a last symlink too, as `stat` does.
    pub fn get(&self, path: &str) -> Option<&Node> {
        self.node(&self.resolve(path, true)?)
    }

    /// The node at `path` itself, as `lstat` gives it.
    pub fn get_link(&self, path: &str) -> Option<&Node> {
        self.node(&self.resolve(path, false)?)
    }

    /// The content of the file at `path`.
    pub fn read(&self, path: &str) -> Option<&[u8]> {
        match &self.get(path)?.kind {
            NodeKind::File(data) => Some(data),
            _ => None,
        }
    }

    /// The sorted names in the folder at `path`.
    pub fn list(&self, path: &str) -> Option<Vec<&str>> {
        let folder = self.resolve(path, true).filter(|found| self.is_directory(found))?;
        let names = self.under(&folder).map(|(path, _)| &path[folder.len() + 1..]);
        Some(names.filter(|name| !name.contains('/')).collect())
    }

    /// Every node but the root, by its path from `/`, each folder before what it holds.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &Node)> {
        self.under("")
    }

    /// The entries that unpacking passed over.
    pub fn dropped(&self) -> &[Dropped] {
        &self.dropped
    }

    /// An uncompressed archive that unpacks to this tree. The same tree gives the same bytes.
    pub fn to_cpio(&self) -> Vec<u8> {
        self.to_archive().encode()
    }

    pub(crate) fn to_archive(&self) -> Archive {
        let mut links: HashMap<usize, u32> = HashMap::new();
        for &index in self.paths.values() {
            *links.entry(index).or_default() += 1;
        }
        let mut inodes = HashMap::new();
        let entries = self.paths.iter().skip(1).zip(1..).map(|((path, index), number)| {
            let inode = *inodes.entry(index).or_insert(number);
            let entry = Entry { inode, links: links[index], ..self.nodes[*index].to_entry(path) };
            // A hard-linked file's content is stored once.
            if inode == number { entry } else { Entry { data: Arc::default(), ..entry } }
        });
        Archive::new(entries.collect())
    }

    /// Where `path` leads, without symlinks. Only its last name may be missing.
    pub fn resolve(&self, path: &str, follow_last: bool) -> Option<String> {
        let mut pending: Vec<&str> = path.rsplit('/').filter(|name| !name.is_empty()).collect();
        let mut current = String::new();
        for _ in 0..MAX_STEPS {
            let Some(name) = pending.pop() else { return Some(current) };
            if !self.is_directory(&current) {
                return None;
            }
            let folder_end = current.len();
            match name {
                "." => {}
                ".." => current.truncate(current.rfind('/').unwrap_or(0)),
                _ => current.extend(["/", name]),
            }
            if let Some(Node { kind: NodeKind::Symlink(target), .. }) = self.node(&current)
                && (follow_last || !pending.is_empty())
            {
                current.truncate(if target.starts_with('/') { 0 } else { folder_end });
                pending.extend(target.rsplit('/').filter(|name| !name.is_empty()));
            }
        }
        None
    }

    pub(crate) fn node(&self, resolved: &str) -> Option<&Node> {
        self.paths.get(resolved).map(|&index| &self.nodes[index])
    }

    pub(crate) fn is_directory(&self, resolved: &str) -> bool {
        self.node(resolved).is_some_and(|node| node.kind == NodeKind::Directory)
    }

    pub(crate) fn under<'a>(
        &'a self,
        folder: &str,
    ) -> impl Iterator<Item = (&'a str, &'a Node)> + use<'a> {
        // '0' is the character after '/'.
        let inside = self.paths.range(format!("{folder}/")..format!("{folder}0"));
        inside.map(|(path, &index)| (path.as_str(), &self.nodes[index]))
    }

    pub(crate) fn insert(&mut self, resolved: String, node: Node) -> Result<usize, TreeError> {
        match &node.kind {
            NodeKind::File(data) if data.len() > MAX_UNPACKED_SIZE => Err(TreeError::TooLarge),
            NodeKind::Symlink(target) if target.len() > MAX_PATH => {
                Err(TreeError::PathTooLong { path: resolved })
            }
            _ => {
                self.nodes.push(node);
                self.link(resolved, self.nodes.len() - 1)
            }
        }
    }

    pub(crate) fn link(&mut self, resolved: String, index: usize) -> Result<usize, TreeError> {
        if resolved.len() > MAX_PATH {
            return Err(TreeError::PathTooLong { path: resolved });
        }
        self.paths.insert(resolved, index);
        Ok(index)
    }
}
