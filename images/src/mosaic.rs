//! An image described as pieces of other volumes, so that nothing is copied until it is written.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use fs_mgr::volume::{Volume, check_range};

use crate::input::stream;
use crate::{is_zero, length};

/// The unit in which zeros become holes in a file.
const HOLE: usize = 4096;

/// A volume made of pieces of others, in order. The gaps between them read as zeros.
#[derive(Default)]
pub struct Mosaic<'a> {
    pieces: Vec<Piece<'a>>,
    size: u64,
}

/// A volume at an offset, cut or padded with zeros to a size.
pub(crate) struct Piece<'a> {
    pub offset: u64,
    size: u64,
    source: Box<dyn Volume + 'a>,
}

impl<'a> Mosaic<'a> {
    /// Appends `source`, cut or padded with zeros to `size` bytes.
    pub fn push(&mut self, source: impl Volume + 'a, size: u64) {
        self.pieces.push(Piece { offset: self.size, size, source: Box::new(source) });
        self.size = self.size.saturating_add(size);
    }

    /// Appends `source`, padded to a multiple of `unit`.
    pub(crate) fn push_padded(&mut self, source: impl Volume + 'a, unit: u64) {
        let size = source.size().next_multiple_of(unit);
        self.push(source, size);
    }

    /// Appends a gap up to `offset`, unless the image is that long already.
    pub fn skip_to(&mut self, offset: u64) {
        self.size = self.size.max(offset);
    }

    pub(crate) fn pieces(&self) -> &[Piece<'a>] {
        &self.pieces
    }

    /// Writes the image to an empty file.
    pub(crate) fn write_raw(&self, file: &File) -> io::Result<()> {
        file.set_len(self.size)?;
        self.pieces.iter().try_for_each(|piece| copy_into_hole(piece, file, piece.offset))
    }
}

impl Volume for Piece<'_> {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        check_range(self.size, offset, buffer.len())?;
        read_padded(&self.source, buffer, offset)
    }
}

impl Volume for Mosaic<'_> {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, mut buffer: &mut [u8], mut offset: u64) -> io::Result<()> {
        check_range(self.size, offset, buffer.len())?;
        let first =
            self.pieces.partition_point(|piece| piece.offset.saturating_add(piece.size) <= offset);
        for piece in &self.pieces[first..] {
            let gap = length(piece.offset.saturating_sub(offset));
            if gap >= buffer.len() {
                break;
            }
            let (zeros, rest) = buffer.split_at_mut(gap);
            zeros.fill(0);
            let within = offset.saturating_sub(piece.offset);
            let (part, rest) = rest.split_at_mut(length(piece.size - within).min(rest.len()));
            piece.read_at(part, within)?;
            (offset, buffer) = (offset + (gap + part.len()) as u64, rest);
        }
        buffer.fill(0);
        Ok(())
    }
}

/// Reads as if zeros followed the end of `volume`.
pub(crate) fn read_padded(volume: &dyn Volume, buffer: &mut [u8], offset: u64) -> io::Result<()> {
    let present = length(volume.size().saturating_sub(offset)).min(buffer.len());
    let (data, padding) = buffer.split_at_mut(present);
    padding.fill(0);
    if data.is_empty() { Ok(()) } else { volume.read_at(data, offset) }
}

/// Copies `source` to a part of `file` that reads as zeros, and leaves its own zeros unwritten.
pub(crate) fn copy_into_hole(source: &dyn Volume, file: &File, start: u64) -> io::Result<()> {
    stream(source, |part, offset| {
        let zeros: Vec<bool> = part.chunks(HOLE).map(is_zero).collect();
        let mut at = 0;
        for run in zeros.chunk_by(|a, b| a == b) {
            let end = part.len().min(at + run.len() * HOLE);
            if !run[0] {
                file.write_all_at(&part[at..end], start + offset + at as u64)?;
            }
            at = end;
        }
        Ok(())
    })
}
