//! Writes Android sparse images, chunk for chunk as libsparse does.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use fs_mgr::sparse::{Chunk, Header};
use fs_mgr::volume::{Volume, Window};

use crate::error::Result;
use crate::input::stream;
use crate::mosaic::Mosaic;
use crate::output::Output;

const BLOCK_SIZE: u32 = 4096;
/// libsparse splits longer runs, for the sake of 32-bit fastboot.
const LONGEST_RUN: u64 = 64 << 20;
/// A chunk's header holds its size in 32 bits.
const LONGEST_RAW_CHUNK: u64 = (1 << 32) - (1 << 20);

/// Writes `volume` as a sparse image, padded to whole blocks of 4096 bytes.
pub fn write(volume: &dyn Volume, path: impl AsRef<Path>) -> Result<()> {
    let mut padded = Mosaic::default();
    padded.push_padded(volume, BLOCK_SIZE.into());
    let output = Output::filled(path.as_ref(), |file| {
        let mut writer = Writer::new(file, BLOCK_SIZE)?;
        writer.condensed(&padded)?;
        writer.finish()
    });
    output?.commit()
}

/// Writes `volume` as a raw image, with holes for its zeros.
pub fn expand(volume: &dyn Volume, path: impl AsRef<Path>) -> Result<()> {
    let mut image = Mosaic::default();
    image.push(volume, volume.size());
    Output::filled(path.as_ref(), |file| image.write_raw(file))?.commit()
}

/// Appends chunks to an empty file. Every size must be a multiple of the block size.
pub(crate) struct Writer<'a> {
    out: BufWriter<&'a File>,
    header: Header,
    /// A fill that the next blocks may still lengthen, and its size.
    fill: Option<([u8; 4], u64)>,
}

impl<'a> Writer<'a> {
    pub fn new(file: &'a File, block_size: u32) -> io::Result<Self> {
        let header = Header { block_size, blocks: 0, chunks: 0 };
        let mut out = BufWriter::with_capacity(1 << 16, file);
        out.write_all(&header.encode())?;
        Ok(Self { out, header, fill: None })
    }

    /// Appends one chunk; a raw one's data must follow.
    pub fn chunk(&mut self, chunk: Chunk, size: u64) -> io::Result<()> {
        self.flush_fill()?;
        let too_large = || io::Error::other("a sparse image has at most 2^32 - 1 blocks");
        let blocks =
            u32::try_from(size / u64::from(self.header.block_size)).map_err(|_| too_large())?;
        self.header.blocks = self.header.blocks.checked_add(blocks).ok_or_else(too_large)?;
        self.header.chunks += 1;
        self.out.write_all(&chunk.encode(blocks, self.header.block_size).ok_or_else(too_large)?)
    }

    /// Appends "don't care" up to `offset`.
    pub fn skip_to(&mut self, offset: u64) -> io::Result<()> {
        match offset.saturating_sub(self.header.size() + self.fill.map_or(0, |(_, size)| size)) {
            0 => Ok(()),
            gap => self.chunk(Chunk::DontCare, gap),
        }
    }

    /// Appends `data` as it is. Empty data gives an empty chunk, as with avbtool.
    pub fn verbatim(&mut self, data: &dyn Volume) -> io::Result<()> {
        for start in (0..data.size().max(1)).step_by(crate::length(LONGEST_RAW_CHUNK)) {
            let part = Window::new(data, start, LONGEST_RAW_CHUNK);
            self.chunk(Chunk::Raw, part.size())?;
            stream(&part, |bytes, _| self.out.write_all(bytes))?;
        }
        Ok(())
    }

    /// Appends `data`, with a fill for each run of blocks that repeat four bytes.
    pub fn condensed(&mut self, data: &dyn Volume) -> io::Result<()> {
        let block_size = u64::from(self.header.block_size);
        // A chunk's length comes before its data, so a raw run is read again once its end is known.
        let mut raw = 0..0;
        stream(data, |part, _| {
            for block in part.chunks(crate::length(block_size)) {
                let pattern =
                    block.first_chunk().filter(|_| block[4..] == block[..block.len() - 4]);
                if !raw.is_empty() && (pattern.is_some() || raw.end - raw.start == LONGEST_RUN) {
                    self.verbatim(&Window::new(data, raw.start, raw.end - raw.start))?;
                    raw.start = raw.end;
                }
                raw.end += block_size;
                if let Some(pattern) = pattern {
                    self.extend_fill(*pattern, block_size)?;
                    raw.start = raw.end;
                }
            }
            Ok(())
        })?;
        if raw.is_empty() {
            Ok(())
        } else {
            self.verbatim(&Window::new(data, raw.start, raw.end - raw.start))
        }
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.flush_fill()?;
        self.out.into_inner()?.write_all_at(&self.header.encode(), 0)
    }

    fn extend_fill(&mut self, pattern: [u8; 4], size: u64) -> io::Result<()> {
        match &mut self.fill {
            Some((current, so_far)) if *current == pattern && *so_far < LONGEST_RUN => {
                *so_far += size
            }
            _ => {
                self.flush_fill()?;
                self.fill = Some((pattern, size));
            }
        }
        Ok(())
    }

    fn flush_fill(&mut self) -> io::Result<()> {
        self.fill.take().map_or(Ok(()), |(pattern, size)| self.chunk(Chunk::Fill(pattern), size))
    }
}
