//! The entries of a zip.

use std::io::{self, Read, Seek};

use zip::ZipArchive;
use zip::read::{Config, ZipFile, read_zipfile_from_stream};
use zip::result::ZipError;
use zip::unstable::read::ZipIterable;

use super::{Error, Image, MAX_ENTRIES, MAX_IMAGES, check_partition_name, shown};
use crate::world::is_plain_name;

/// What a release's zip may hold beside the images that a DSU replaces. Any `vbmeta*` is passed over too.
const OTHER_IMAGES: &[&str] = &[
    "boot",
    "cache",
    "dtbo",
    "init_boot",
    "metadata",
    "pvmfw",
    "recovery",
    "scratch",
    "super",
    "super_empty",
    "system_other",
    "userdata",
    "vendor_boot",
    "vendor_kernel_boot",
];
/// The most bytes of names, comments and extra fields, all of which are held in memory.
const MAX_DIRECTORY_SIZE: u64 = 4 << 20;

type Visitor<'a, E> = dyn FnMut(Image<'_>) -> Result<(), E> + 'a;

#[derive(Default)]
struct Seen {
    partitions: Vec<String>,
    others: Vec<String>,
}

pub(super) fn visit_file<E: From<Error>>(
    mut file: impl Read + Seek,
    visit: &mut Visitor<'_, E>,
) -> Result<Vec<String>, E> {
    check_directory(&mut file)?;
    let mut archive = ZipArchive::new(file).map_err(failure)?;
    if archive.has_duplicate_names() {
        return Err(Error::Zip("two entries have the same name".to_owned()).into());
    }
    let mut seen = Seen::default();
    for index in 0..archive.len() {
        seen.entry(archive.by_index(index).map_err(failure)?, visit)?;
    }
    Ok(seen.finish()?)
}

pub(super) fn visit_stream<E: From<Error>>(
    mut stream: impl Read,
    visit: &mut Visitor<'_, E>,
) -> Result<Vec<String>, E> {
    let unreadable = |error| match error {
        ZipError::UnsupportedArchive(why) => {
            Error::Zip(format!("{why}; name a file, not a stream"))
        }
        error => failure(error),
    };
    let mut seen = Seen::default();
    while let Some(entry) = read_zipfile_from_stream(&mut stream).map_err(unreadable)? {
        seen.entry(entry, visit)?;
    }
    Ok(seen.finish()?)
}

/// Bounds the directory, one entry at a time, before all of it is loaded.
fn check_directory(file: impl Read + Seek) -> Result<(), Error> {
    let mut directory =
        ZipIterable::try_new(file, Config::default()).map_err(|error| match error {
            ZipError::InvalidArchive(_) => {
                Error::Truncated("the zip's directory, at its end, is missing".to_owned())
            }
            error => failure(error),
        })?;
    if directory.len() > MAX_ENTRIES {
        return Err(Error::TooMany);
    }
    let mut first = None;
    for entry in directory.files().map_err(failure)? {
        let start = entry.map_err(failure)?.central_header_start();
        if start.saturating_sub(*first.get_or_insert(start)) > MAX_DIRECTORY_SIZE {
            return Err(Error::Zip(format!("its directory has over {MAX_DIRECTORY_SIZE} bytes")));
        }
    }
    Ok(())
}

impl Seen {
    fn entry<E: From<Error>>(
        &mut self,
        entry: ZipFile<'_, impl Read>,
        visit: &mut Visitor<'_, E>,
    ) -> Result<(), E> {
        if self.others.len() + self.partitions.len() == MAX_ENTRIES {
            return Err(Error::TooMany.into());
        }
        let name = String::from_utf8_lossy(entry.name_raw()).into_owned();
        let Some(partition) = partition_of(&name)? else {
            self.others.push(shown(&name));
            return Ok(());
        };
        if self.partitions.contains(&partition) {
            return Err(Error::Duplicate(partition).into());
        }
        if self.partitions.len() == MAX_IMAGES {
            return Err(Error::TooMany.into());
        }
        self.partitions.push(partition.clone());
        let size = entry.size();
        visit(Image::new(partition, entry, Some(size))?.in_whole_sectors()?)
    }

    fn finish(self) -> Result<Vec<String>, Error> {
        if self.partitions.is_empty() { Err(Error::NoImages) } else { Ok(self.others) }
    }
}

/// The partition that an entry is the image of. Its folder does not matter, but must not lead out of the zip.
fn partition_of(name: &str) -> Result<Option<String>, Error> {
    if !name
        .strip_suffix('/')
        .unwrap_or(name)
        .split(['/', '\\'])
        .all(|part| part == "." || is_plain_name(part))
    {
        return Err(Error::EntryName(shown(name)));
    }
    let file = name.rsplit(['/', '\\']).next().unwrap_or(name);
    // macOS adds a `._NAME` for each file.
    let wanted = |stem: &&str| {
        !stem.starts_with("._") && !stem.starts_with("vbmeta") && !OTHER_IMAGES.contains(stem)
    };
    let stem = file.strip_suffix(".img").filter(wanted);
    stem.map(|stem| check_partition_name(stem).map(|()| stem.to_owned())).transpose()
}

fn failure(error: ZipError) -> Error {
    match error {
        ZipError::Io(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
            Error::Truncated("the zip ends before its directory does".to_owned())
        }
        ZipError::Io(error) => Error::Io(error),
        error => Error::Zip(shown(&error.to_string())),
    }
}
