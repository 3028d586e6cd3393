//! Writes super metadata, and the partitions' contents, to image files.

use std::collections::HashSet;
use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;

use fs_mgr::SECTOR;
use fs_mgr::lp::{Extent, GEOMETRY_BLOCK, GEOMETRY_OFFSETS, Metadata};
use fs_mgr::volume::{Volume, Window};

use super::LayoutError;
use crate::error::{Error, Result, require_multiple, require_within};
use crate::mosaic::Mosaic;
use crate::output::{Output, write_file};
use crate::sparse::Writer;

/// How an image file is stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// Byte for byte, with holes for zeros.
    Raw,
    /// Android's sparse format, for fastboot.
    Sparse,
}

/// A part of a partition's content, and its offset on a block device.
type Placed<'a> = (u64, Window<&'a dyn Volume>);

/// Writes a `super_empty.img`: the metadata alone.
pub fn write_empty(metadata: &Metadata, path: impl AsRef<Path>) -> Result<()> {
    write_file(path, &metadata.encode_image()?)
}

/// Writes an image of each block device to its place in `paths`. Every slot gets `metadata`, and
/// each partition that `contents` names starts with that content.
pub fn write_image(
    metadata: &Metadata,
    contents: &[(&str, &dyn Volume)],
    paths: &[impl AsRef<Path>],
    format: Format,
) -> Result<()> {
    if paths.len() != metadata.block_devices.len() {
        let expected = format!("{}, one for each block device", metadata.block_devices.len());
        return Err(Error::parameter("number of output files", paths.len(), expected));
    }
    let block_size = match format {
        Format::Raw => 1,
        // The geometry must start on a block, whatever the logical block size.
        Format::Sparse => 1 << metadata.geometry.logical_block_size.trailing_zeros().clamp(9, 12),
    };
    let mut outputs = Vec::new();
    let mut head = Some(metadata_copies(metadata)?);
    for ((device, parts), path) in
        metadata.block_devices.iter().zip(place(metadata, contents)?).zip(paths)
    {
        let mut image = Mosaic::default();
        let verbatim = head.take().map(|copies| {
            image.push(Vec::new(), GEOMETRY_OFFSETS[0]);
            image.push_padded(copies, u64::from(block_size));
            GEOMETRY_OFFSETS[0]
        });
        for (offset, part) in parts {
            require_multiple("start of an extent in a sparse image", offset, block_size.into())?;
            if offset < image.size() {
                return Err(Error::parameter(
                    "start of an extent",
                    offset,
                    format!("{} or more, past what precedes it", image.size()),
                ));
            }
            image.skip_to(offset);
            image.push_padded(part, block_size.into());
        }
        require_within("last extent", 0, image.size(), device.size)?;
        require_multiple("device size", device.size, block_size.into())?;
        image.skip_to(device.size);
        outputs.push(Output::filled(path.as_ref(), |file| match format {
            Format::Raw => image.write_raw(file),
            Format::Sparse => write_sparse(&image, file, block_size, verbatim),
        })?);
    }
    outputs.into_iter().try_for_each(Output::commit)
}

/// Both geometries, then a primary and a backup for each slot.
fn metadata_copies(metadata: &Metadata) -> Result<Mosaic<'static>> {
    let (geometry, tables) = (metadata.geometry, Arc::new(metadata.encode()?));
    let mut copies = Mosaic::default();
    for _ in GEOMETRY_OFFSETS {
        copies.push(geometry.encode(), GEOMETRY_BLOCK as u64);
    }
    for _ in 0..2 * u64::from(geometry.slot_count) {
        copies.push(Arc::clone(&tables), geometry.metadata_max_size.into());
    }
    Ok(copies)
}

/// For each block device, the parts of `contents` that lie on it, in order.
fn place<'a>(
    metadata: &Metadata,
    contents: &[(&str, &'a dyn Volume)],
) -> Result<Vec<Vec<Placed<'a>>>> {
    let mut devices = vec![Vec::new(); metadata.block_devices.len()];
    let mut seen = HashSet::new();
    for &(name, content) in contents {
        let unknown = || LayoutError::Unknown { kind: "partition", name: name.to_owned() };
        let partition = metadata.partition(name).ok_or_else(unknown)?;
        if !seen.insert(name) {
            return Err(LayoutError::Duplicate { kind: "image for", name: name.to_owned() }.into());
        }
        if content.size() > partition.size() {
            return Err(Error::ContentTooLarge {
                partition: name.to_owned(),
                size: content.size(),
                room: partition.size(),
            });
        }
        let mut done = 0;
        for extent in &partition.extents {
            let part = Window::new(content, done, extent.sectors().saturating_mul(SECTOR));
            done += part.size();
            if let Extent::Linear { device, start, .. } = *extent
                && part.size() > 0
            {
                devices[device].push((start.saturating_mul(SECTOR), part));
            }
        }
    }
    devices.iter_mut().for_each(|parts| parts.sort_by_key(|(offset, _)| *offset));
    Ok(devices)
}

/// As with lpmake, the piece at offset `verbatim` is one raw chunk, though mostly zeros.
fn write_sparse(
    image: &Mosaic,
    file: &File,
    block_size: u32,
    verbatim: Option<u64>,
) -> io::Result<()> {
    let mut writer = Writer::new(file, block_size)?;
    for piece in image.pieces() {
        writer.skip_to(piece.offset)?;
        if verbatim == Some(piece.offset) {
            writer.verbatim(piece)?
        } else {
            writer.condensed(piece)?
        }
    }
    writer.skip_to(image.size())?;
    writer.finish()
}
