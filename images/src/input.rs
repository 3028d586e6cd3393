//! The files that images are made from.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use fs_mgr::sparse::{self, SparseVolume};
use fs_mgr::volume::{FileVolume, Volume};

use crate::error::{PathContext, Result};

/// The most that a sparse image may expand to. Forty bytes can claim 16 TiB.
const MAX_EXPANDED_SIZE: u64 = 256 << 30;

/// An image file, raw or sparse, read as if it were raw.
#[derive(Debug)]
pub struct ImageFile {
    path: PathBuf,
    content: Content,
}

#[derive(Debug)]
enum Content {
    Raw(FileVolume),
    Sparse(SparseVolume<FileVolume>),
}

impl ImageFile {
    /// Opens `path` for reading.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        Ok(Self { content: Content::open(path).reading(path)?, path: path.to_owned() })
    }

    /// The path that it was opened by.
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn sparse(&self) -> Option<&SparseVolume<FileVolume>> {
        match &self.content {
            Content::Raw(_) => None,
            Content::Sparse(sparse) => Some(sparse),
        }
    }

    fn volume(&self) -> &dyn Volume {
        match &self.content {
            Content::Raw(raw) => raw,
            Content::Sparse(sparse) => sparse,
        }
    }
}

impl Content {
    fn open(path: &Path) -> io::Result<Self> {
        let kind = fs::metadata(path)?.file_type();
        if !kind.is_file() && !kind.is_block_device() {
            return Err(io::Error::other("an image must be a file, not a folder or a stream"));
        }
        let file = FileVolume::open(path)?;
        if file.read_up_to(0, 4)? != sparse::MAGIC.to_le_bytes() {
            return Ok(Self::Raw(file));
        }
        let image = SparseVolume::new(file).map_err(io::Error::other)?;
        match image.size() {
            size if size > MAX_EXPANDED_SIZE => Err(io::Error::other(format!(
                "the sparse image expands to {size} bytes; the limit is {MAX_EXPANDED_SIZE}"
            ))),
            _ => Ok(Self::Sparse(image)),
        }
    }
}

impl Volume for ImageFile {
    fn size(&self) -> u64 {
        self.volume().size()
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.volume().read_at(buffer, offset).map_err(|error| {
            io::Error::new(error.kind(), format!("reading {}: {error}", self.path.display()))
        })
    }
}

/// Reads a whole file, or a pipe, of at most `limit` bytes.
pub fn read_file(path: &Path, limit: usize) -> Result<Vec<u8>> {
    File::open(path).and_then(|file| read_capped(file, limit)).reading(path)
}

pub(crate) fn read_capped(source: impl Read, limit: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if source.take(limit as u64 + 1).read_to_end(&mut bytes)? > limit {
        return Err(io::Error::other(format!("it is larger than the limit of {limit} bytes")));
    }
    Ok(bytes)
}

/// Hands `volume` to `take` from front to back, a mebibyte at a time, with each part's offset.
pub(crate) fn stream(
    volume: &dyn Volume,
    mut take: impl FnMut(&[u8], u64) -> io::Result<()>,
) -> io::Result<()> {
    const PART: usize = 1 << 20;
    let mut buffer = vec![0; crate::length(volume.size()).min(PART)];
    for offset in (0..volume.size()).step_by(PART) {
        let part = &mut buffer[..crate::length(volume.size() - offset).min(PART)];
        volume.read_at(part, offset)?;
        take(part, offset)?;
    }
    Ok(())
}
