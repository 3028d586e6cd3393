//! Writes a dsu.zip.

use std::collections::HashSet;
use std::io::{BufWriter, Write};
use std::path::Path;

use fs_mgr::volume::Volume;
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, DateTime, ZipWriter};

use crate::Progress;
use crate::error::{Error, Result};
use crate::input::stream;
use crate::output::Output;
use crate::super_image::is_plain_name;

/// From here on an entry gets 64-bit sizes: deflate can make data a little larger.
const LARGE_ENTRY: u64 = (4 << 30) - (64 << 20);
/// Several times as fast as the usual 6, for a few percent in size.
const COMPRESSION_LEVEL: i64 = 2;

/// Zips each image as `PARTITION.img`, raw and as it is. The same images give the same bytes.
pub fn write_package(
    path: impl AsRef<Path>,
    images: &[(&str, &dyn Volume)],
    progress: Progress,
) -> Result<()> {
    let mut seen = HashSet::new();
    if let Some((name, _)) =
        images.iter().find(|(name, _)| !is_plain_name(name) || !seen.insert(name))
    {
        return Err(Error::parameter(
            "partition name",
            format!("'{name}'"),
            "each name once, with no slash or blank",
        ));
    }
    let output = Output::filled(path.as_ref(), |file| {
        let mut archive = ZipWriter::new(BufWriter::new(file));
        for (name, image) in images {
            let options = SimpleFileOptions::default()
                .compression_method(CompressionMethod::Deflated)
                .compression_level(Some(COMPRESSION_LEVEL))
                .last_modified_time(DateTime::default())
                .unix_permissions(0o644)
                .large_file(image.size() >= LARGE_ENTRY);
            archive.start_file(format!("{name}.img"), options)?;
            stream(*image, |part, _| {
                archive.write_all(part).map(|()| progress(part.len() as u64))
            })?;
        }
        archive.finish()?.flush()
    });
    output?.commit()
}
