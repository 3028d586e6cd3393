//! One image of a package, on its way to a volume.

use std::io::{self, Cursor, Read};

use super::{Error, MAX_IMAGE_SIZE, read_start};
use crate::volume::Volume;
use crate::{SECTOR, sparse};

const BUFFER_SIZE: usize = 1 << 20;
/// How much padding may follow a sparse image's last chunk.
const MAX_PADDING: u64 = 16 << 20;

enum Content<'a> {
    Raw(Box<dyn Read + 'a>),
    Sparse(sparse::Reader<Box<dyn Read + 'a>>),
}

/// An image whose size is known and whose bytes are still to be read.
pub struct Image<'a> {
    partition: String,
    size: u64,
    content: Content<'a>,
}

impl<'a> Image<'a> {
    /// `raw_size` is the length of `bytes`, which a sparse image does without.
    pub(super) fn new(
        partition: String,
        mut bytes: impl Read + 'a,
        raw_size: Option<u64>,
    ) -> Result<Self, Error> {
        let start = read_start(&mut bytes).map_err(|error| read_failure(&partition, error))?;
        let sparse = is_sparse(&start);
        let bytes: Box<dyn Read> = Box::new(Cursor::new(start).chain(bytes));
        let (size, content) = if sparse {
            let reader = sparse::Reader::new(bytes)
                .map_err(|error| read_failure(&partition, io::Error::other(error)))?;
            (reader.header().size(), Content::Sparse(reader))
        } else {
            (raw_size.ok_or_else(|| Error::UnknownSize(partition.clone()))?, Content::Raw(bytes))
        };
        if size > MAX_IMAGE_SIZE {
            return Err(Error::TooLarge { partition, limit: MAX_IMAGE_SIZE });
        }
        if size == 0 {
            return Err(Error::Truncated(format!("{partition} is empty")));
        }
        Ok(Self { partition, size, content })
    }

    /// A filesystem's image that ends within a sector has lost its end.
    pub(super) fn in_whole_sectors(self) -> Result<Self, Error> {
        let Self { partition, size, .. } = &self;
        if !size.is_multiple_of(SECTOR) {
            let fault = format!("{partition} has {size} bytes, which is no multiple of 512");
            return Err(Error::Truncated(fault));
        }
        Ok(self)
    }

    pub fn partition(&self) -> &str {
        &self.partition
    }

    /// Unpacked and expanded.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Writes every byte to the start of `target`, and checks the package's own checksums. It does not sync.
    /// `progress` gets the number of bytes done so far.
    pub fn copy_to(self, target: &dyn Volume, progress: &dyn Fn(u64)) -> Result<(), Error> {
        let Self { partition, size, mut content } = self;
        let failed = |error| read_failure(&partition, error);
        let reader: &mut dyn Read = match &mut content {
            Content::Raw(bytes) => bytes,
            Content::Sparse(reader) => reader,
        };
        let mut buffer = vec![0; BUFFER_SIZE];
        for offset in (0..size).step_by(BUFFER_SIZE) {
            let length = usize::try_from(size - offset).unwrap_or(BUFFER_SIZE).min(BUFFER_SIZE);
            reader.read_exact(&mut buffer[..length]).map_err(failed)?;
            target
                .write_at(&buffer[..length], offset)
                .map_err(|source| Error::Write { partition: partition.clone(), source })?;
            progress(offset + length as u64);
        }
        // Decoders compare their checksums only when they are read to the end.
        let mut overlong = !read_start(reader).map_err(failed)?.is_empty();
        if let Content::Sparse(reader) = content {
            let padding = io::copy(&mut reader.into_source().take(MAX_PADDING), &mut io::sink());
            overlong |= padding.map_err(failed)? == MAX_PADDING;
        }
        if overlong {
            return Err(Error::Overlong { partition, size });
        }
        Ok(())
    }
}

pub(super) fn is_sparse(start: &[u8]) -> bool {
    start == sparse::MAGIC.to_le_bytes()
}

pub(super) fn read_failure(partition: &str, source: io::Error) -> Error {
    let inner = source.get_ref().and_then(|inner| inner.downcast_ref());
    if source.kind() == io::ErrorKind::UnexpectedEof
        || matches!(inner, Some(sparse::Error::Truncated))
    {
        Error::Truncated(format!("it ends in the middle of {partition}"))
    } else if source.raw_os_error().is_some() {
        Error::Io(source)
    } else {
        Error::Damaged { partition: partition.to_owned(), source }
    }
}
