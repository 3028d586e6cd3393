//! DSU packages: reading their images as streams, and judging whether a device would boot them.
//!
//! A package is a zip of `NAME.img` files, or one image that may be gzipped. Each image is raw or sparse.

mod archive;
mod image;
mod policy;
mod revocation;
mod tree;

use std::fs::File;
use std::io::{self, BufReader, Cursor, Read, Seek};
use std::path::Path;

use flate2::read::MultiGzDecoder;

pub use image::Image;
pub use policy::{Fault, Policy, Verdict};
pub use revocation::{RevocationError, RevocationList};
pub use tree::{TreeError, verify_tree};

/// The largest image, unpacked. A GSI has under 4 GiB.
pub(crate) const MAX_IMAGE_SIZE: u64 = 64 << 30;
/// The most images in a package.
pub const MAX_IMAGES: usize = 128;
/// The most entries in a zip, images or not.
pub const MAX_ENTRIES: usize = 1024;

/// Why a package cannot be read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("the package cannot be read: {0}")]
    Io(io::Error),
    #[error("the package is truncated: {0}")]
    Truncated(String),
    #[error("the zip cannot be read: {0}")]
    Zip(String),
    #[error("the package is compressed with {0}; expected a zip, a .gz, or a raw or sparse image")]
    Compression(&'static str),
    #[error("the zip has more than {MAX_ENTRIES} entries or {MAX_IMAGES} images")]
    TooMany,
    #[error("the zip has no partition image: expected entries such as system.img")]
    NoImages,
    #[error("the zip has an entry named '{0}', which is not a plain relative path")]
    EntryName(String),
    #[error(
        "'{0}' cannot be a DSU partition: expected up to 32 letters, digits, '_', '-' and '.', and not userdata or scratch"
    )]
    PartitionName(String),
    #[error("the zip has two images for {0}")]
    Duplicate(String),
    #[error("the size of {0} cannot be told from a stream: give it, or name a file")]
    UnknownSize(String),
    #[error("{partition} unpacks to more than the limit of {limit} bytes")]
    TooLarge { partition: String, limit: u64 },
    #[error("{partition} is longer than the {size} bytes that were declared")]
    Overlong { partition: String, size: u64 },
    #[error("{partition} is damaged: {source}")]
    Damaged { partition: String, source: io::Error },
    #[error("{partition} cannot be written: {source}")]
    Write { partition: String, source: io::Error },
}

/// What a package of one image does not say about itself. A zip needs none of it.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    pub partition: String,
    /// The unpacked size of a raw image. A stream needs it; a gzipped file is read twice without it.
    pub size: Option<u64>,
    /// Unpacking stops here, where there is less room than [`MAX_IMAGE_SIZE`].
    pub limit: u64,
}

impl Default for Options {
    fn default() -> Self {
        Self { partition: "system".to_owned(), size: None, limit: MAX_IMAGE_SIZE }
    }
}

/// An image that a package holds.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Listed {
    pub partition: String,
    /// Unpacked and expanded.
    pub size: u64,
}

trait Rewindable: Read + Seek {}
impl<T: Read + Seek> Rewindable for T {}

enum Source<'a> {
    File(Box<dyn Rewindable + 'a>),
    Stream(Box<dyn Read + 'a>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Format {
    Zip,
    Gzip,
    Plain,
}

/// A package, read in constant memory.
pub struct Package<'a> {
    source: Source<'a>,
    format: Format,
    options: Options,
    any_size: bool,
}

impl<'a> Package<'a> {
    /// Opens a file, a block device or a pipe.
    pub fn open(path: &Path, options: Options) -> Result<Self, Error> {
        let mut file = BufReader::new(File::open(path).map_err(Error::Io)?);
        match file.rewind() {
            Ok(()) => Self::from_file(file, options),
            Err(_) => Self::from_stream(file, options),
        }
    }

    pub fn from_file(mut file: impl Read + Seek + 'a, options: Options) -> Result<Self, Error> {
        let format = Format::of(&read_start(&mut file).map_err(Error::Io)?)?;
        Ok(Self { source: Source::File(Box::new(file)), format, options, any_size: false })
    }

    /// For what can be read only once. A zip must have its sizes in front of its entries.
    pub fn from_stream(mut stream: impl Read + 'a, options: Options) -> Result<Self, Error> {
        let start = read_start(&mut stream).map_err(Error::Io)?;
        let format = Format::of(&start)?;
        let source = Source::Stream(Box::new(Cursor::new(start).chain(stream)));
        Ok(Self { source, format, options, any_size: false })
    }

    /// Whether it is a zip, whose images have names of their own.
    pub(crate) fn is_zip(&self) -> bool {
        self.format == Format::Zip
    }

    /// For an image that is no filesystem, such as a vbmeta.
    pub(super) fn allow_partial_sector(&mut self) {
        self.any_size = true;
    }

    /// Lowers [`Options::limit`].
    pub(super) fn limit_to(&mut self, limit: u64) {
        self.options.limit = self.options.limit.min(limit);
    }

    /// The images, without unpacking them; `None` for a stream, which cannot be looked into ahead.
    pub fn list(&mut self) -> Result<Option<Vec<Listed>>, Error> {
        if matches!(self.source, Source::Stream(_)) {
            return Ok(None);
        }
        let mut listed = Vec::new();
        self.for_each_image(|image| {
            listed.push(Listed { partition: image.partition().to_owned(), size: image.size() });
            Ok::<(), Error>(())
        })?;
        Ok(Some(listed))
    }

    /// Hands over each image in turn. Returns the names of the zip's other entries, such as `vbmeta.img`.
    pub fn for_each_image<E: From<Error>>(
        &mut self,
        mut visit: impl FnMut(Image<'_>) -> Result<(), E>,
    ) -> Result<Vec<String>, E> {
        if self.format != Format::Zip {
            if self.options.size.is_none() {
                self.options.size = self.measure()?;
            }
            let Options { partition, size, .. } = self.options.clone();
            let any_size = self.any_size;
            let image = Image::new(partition, self.content()?, size)?;
            return visit(if any_size { image } else { image.in_whole_sectors()? })
                .map(|()| Vec::new());
        }
        match &mut self.source {
            Source::File(file) => archive::visit_file(file, &mut visit),
            Source::Stream(stream) => archive::visit_stream(stream, &mut visit),
        }
    }

    /// The bytes of a single image, from their start.
    fn content(&mut self) -> Result<Box<dyn Read + '_>, Error> {
        let bytes: Box<dyn Read> = match &mut self.source {
            Source::File(file) => Box::new(file.rewind().map(|()| file).map_err(Error::Io)?),
            Source::Stream(stream) => Box::new(stream),
        };
        Ok(if self.format == Format::Gzip { Box::new(MultiGzDecoder::new(bytes)) } else { bytes })
    }

    /// The length of a single raw image. A gzip's own record of it wraps at 4 GiB, so it is counted.
    fn measure(&mut self) -> Result<Option<u64>, Error> {
        let Source::File(file) = &mut self.source else { return Ok(None) };
        if self.format == Format::Plain {
            return file.seek(io::SeekFrom::End(0)).map(Some).map_err(Error::Io);
        }
        let (partition, limit) =
            (self.options.partition.clone(), self.options.limit.min(MAX_IMAGE_SIZE));
        let mut content = self.content()?;
        let failed = |source| image::read_failure(&partition, source);
        let start = read_start(&mut content).map_err(failed)?;
        if image::is_sparse(&start) {
            return Ok(None);
        }
        let rest = io::copy(&mut content.take(limit), &mut io::sink()).map_err(failed)?;
        match rest + start.len() as u64 {
            size if size > limit => Err(Error::TooLarge { partition, limit }),
            size => Ok(Some(size)),
        }
    }
}

impl Format {
    fn of(start: &[u8]) -> Result<Self, Error> {
        match start {
            [b'P', b'K', 3, 4] | [b'P', b'K', 5, 6] => Ok(Self::Zip),
            [0x1f, 0x8b, ..] => Ok(Self::Gzip),
            [0xfd, b'7', b'z', b'X'] => Err(Error::Compression("xz")),
            [0x28, 0xb5, 0x2f, 0xfd] => Err(Error::Compression("zstd")),
            [0x04, 0x22, 0x4d, 0x18] => Err(Error::Compression("lz4")),
            [b'B', b'Z', b'h', _] => Err(Error::Compression("bzip2")),
            [b'7', b'z', 0xbc, 0xaf] => Err(Error::Compression("7-Zip")),
            _ => Ok(Self::Plain),
        }
    }
}

/// The first four bytes, or all that there are.
fn read_start(source: &mut dyn Read) -> io::Result<Vec<u8>> {
    let mut start = Vec::new();
    source.take(4).read_to_end(&mut start).map(|_| start)
}

/// Fails unless a DSU may have an image for `partition`. With `_gsi` the name must fit super's 36 bytes.
pub fn check_partition_name(partition: &str) -> Result<(), Error> {
    let image = format!("{partition}{}", fstab::DSU_SUFFIX);
    let reserved = matches!(partition, "userdata" | "scratch" | "data" | "metadata");
    if crate::dsu::is_image_name(&image) && image.len() <= 36 && !reserved {
        Ok(())
    } else {
        Err(Error::PartitionName(shown(partition)))
    }
}

/// A name from a package, fit for a message.
fn shown(name: &str) -> String {
    fstab::text::one_line(&name.chars().take(100).collect::<String>())
}
