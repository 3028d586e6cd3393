//! The compressions that a kernel takes, in the framing that it takes.

use std::fmt;
use std::io::{self, Read, Write};
use std::ops::Range;

use crate::size_at;

const LZ4_MAGIC: [u8; 4] = 0x184c_2102_u32.to_le_bytes();
pub(crate) const LZ4_FRAME_MAGIC: [u8; 4] = 0x184d_2204_u32.to_le_bytes();
const DEVICE_TREE_MAGIC: &[u8] = b"\xd0\x0d\xfe\xed";
const LZ4_BLOCK_SIZE: usize = 8 << 20;
/// No lz4 block unpacks to more than this many times its size.
const LZ4_MAX_RATIO: usize = 255;
/// Room for the 64 MiB dictionary of `xz -9`.
const XZ_MEMORY_KIB: u32 = 128 << 10;

const MAGICS: [(&[u8], Compression); 4] = [
    (b"\x1f\x8b", Compression::Gzip),
    (&LZ4_MAGIC, Compression::Lz4),
    (b"\x28\xb5\x2f\xfd", Compression::Zstd),
    (b"\xfd7zXZ\0", Compression::Xz),
];

/// How a ramdisk, a kernel or a module is compressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Compression {
    None,
    Gzip,
    /// The legacy frame of `lz4 -l`, the only one that the kernel reads.
    Lz4,
    Zstd,
    /// Read, but not written.
    Xz,
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CompressionError {
    #[error("the {compression} data is damaged or cut short: {reason}")]
    Damaged { compression: Compression, reason: io::Error },
    #[error("it unpacks to more than the limit of {limit} bytes")]
    TooLarge { limit: usize },
    #[error("cannot write {compression}: {reason}")]
    Write { compression: Compression, reason: io::Error },
}

/// Whether time or size matters more.
#[derive(Clone, Copy)]
pub(crate) enum Effort {
    Quick,
    /// As Android's build does it, since the result must fit the same partition.
    Tight,
}

impl Compression {
    /// The compression whose magic number `bytes` start with.
    pub fn detect(bytes: &[u8]) -> Self {
        let known = MAGICS.iter().find(|(magic, _)| bytes.starts_with(magic));
        known.map_or(Self::None, |&(_, compression)| compression)
    }

    /// Compresses quickly. The same input always gives the same bytes.
    pub fn compress(self, data: &[u8]) -> Result<Vec<u8>, CompressionError> {
        self.compress_with(Effort::Quick, data)
    }

    /// Unpacks the one stream at the start of `bytes` to at most `limit` bytes. Returns them and
    /// the length of the stream.
    pub fn decompress(
        self,
        bytes: &[u8],
        limit: usize,
    ) -> Result<(Vec<u8>, usize), CompressionError> {
        let mut rest = bytes;
        let data = (self.reader(&mut rest).and_then(|reader| read_within(reader, limit)))
            .map_err(|reason| CompressionError::Damaged { compression: self, reason })?
            .ok_or(CompressionError::TooLarge { limit })?;
        Ok((data, bytes.len() - rest.len()))
    }

    /// Unpacks one stream as it is read, and leaves in `rest` what follows it.
    pub(crate) fn reader<'a>(self, rest: &'a mut &[u8]) -> io::Result<Box<dyn Read + 'a>> {
        Ok(match self {
            Self::None => Box::new(rest),
            Self::Gzip => Box::new(flate2::bufread::GzDecoder::new(rest)),
            // Some bootloaders take the newer frame for the kernel.
            Self::Lz4 if rest.starts_with(&LZ4_FRAME_MAGIC) => Box::new(lz4::Decoder::new(rest)?),
            Self::Lz4 => Box::new(Lz4Reader::new(rest)?),
            Self::Zstd => Box::new(zstd::Decoder::with_buffer(rest)?.single_frame()),
            Self::Xz => Box::new(lzma_rust2::XzReader::new_mem_limit(rest, false, XZ_MEMORY_KIB)),
        })
    }

    pub(crate) fn compress_with(
        self,
        effort: Effort,
        data: &[u8],
    ) -> Result<Vec<u8>, CompressionError> {
        let level = |tight: u8| if matches!(effort, Effort::Tight) { tight } else { 1 };
        match self {
            Self::None => Ok(data.to_vec()),
            Self::Gzip => write_gzip(data, level(9)),
            Self::Lz4 => write_lz4(data, effort),
            Self::Zstd => write_zstd(data, level(19)),
            Self::Xz => Err(io::Error::other("only gzip, lz4 and zstd are written")),
        }
        .map_err(|reason| CompressionError::Write { compression: self, reason })
    }
}

impl fmt::Display for Compression {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::None => "none",
            Self::Gzip => "gzip",
            Self::Lz4 => "lz4",
            Self::Zstd => "zstd",
            Self::Xz => "xz",
        })
    }
}

/// Everything in `reader`, or `None` as soon as that is more than `limit`.
pub(crate) fn read_within(mut reader: impl Read, limit: usize) -> io::Result<Option<Vec<u8>>> {
    let mut data = Vec::new();
    while data.len() < limit {
        // Left to itself the vector would double, and could take twice the limit.
        let step = data.len().max(8192).min(limit - data.len());
        data.try_reserve_exact(step)?;
        if reader.by_ref().take(step as u64).read_to_end(&mut data)? < step {
            return Ok(Some(data));
        }
    }
    Ok((reader.read(&mut [0])? == 0).then_some(data))
}

/// Reads the legacy frame, which has no end mark: it stops where the next four bytes are not a
/// block's size.
struct Lz4Reader<'a, 'data> {
    rest: &'a mut &'data [u8],
    block: Vec<u8>,
    unread: Range<usize>,
    total: usize,
}

impl<'a, 'data> Lz4Reader<'a, 'data> {
    fn new(rest: &'a mut &'data [u8]) -> io::Result<Self> {
        *rest = rest.strip_prefix(&LZ4_MAGIC).ok_or_else(|| io::Error::other("no legacy magic"))?;
        Ok(Self { rest, block: Vec::new(), unread: 0..0, total: 0 })
    }

    /// Returns whether there was another block.
    fn next_block(&mut self) -> io::Result<bool> {
        let rest = *self.rest;
        let Some(size) = size_at(rest, 0).filter(|&size| size != 0) else { return Ok(false) };
        // The kernel's own build appends the unpacked size, and some boards a device tree after it.
        if size == self.total && (rest.len() == 4 || rest[4..].starts_with(DEVICE_TREE_MAGIC)) {
            *self.rest = &rest[4..];
            return Ok(false);
        }
        // Of the magic numbers, only gzip's can pass for a size.
        if size > 2 * LZ4_BLOCK_SIZE
            || (size > rest.len() && Compression::detect(rest) == Compression::Gzip)
            || rest.starts_with(b"\x1f\x8b\x08\0\0\0\0\0")
        {
            return Ok(false);
        }
        let packed = rest.get(4..4 + size).ok_or(io::ErrorKind::UnexpectedEof)?;
        self.block.resize(self.block.len().max(LZ4_BLOCK_SIZE.min(size * LZ4_MAX_RATIO)), 0);
        let room = i32::try_from(self.block.len()).map_err(io::Error::other)?;
        self.unread = 0..lz4::block::decompress_to_buffer(packed, Some(room), &mut self.block)?;
        self.total += self.unread.len();
        *self.rest = &rest[4 + size..];
        Ok(true)
    }
}

impl Read for Lz4Reader<'_, '_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.unread.is_empty() && self.next_block()? {}
        let length = (&self.block[self.unread.clone()]).read(buffer)?;
        self.unread.start += length;
        Ok(length)
    }
}

fn write_lz4(data: &[u8], effort: Effort) -> io::Result<Vec<u8>> {
    let mut frame = LZ4_MAGIC.to_vec();
    for block in data.chunks(LZ4_BLOCK_SIZE) {
        let mode = match effort {
            Effort::Quick => lz4::block::CompressionMode::DEFAULT,
            Effort::Tight => lz4::block::CompressionMode::HIGHCOMPRESSION(12),
        };
        let packed = lz4::block::compress(block, Some(mode), false)?;
        frame.extend(u32::try_from(packed.len()).map_err(io::Error::other)?.to_le_bytes());
        frame.extend(packed);
    }
    Ok(frame)
}

fn write_gzip(data: &[u8], level: u8) -> io::Result<Vec<u8>> {
    let level = flate2::Compression::new(level.into());
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), level);
    encoder.write_all(data)?;
    encoder.finish()
}

fn write_zstd(data: &[u8], level: u8) -> io::Result<Vec<u8>> {
    let mut compressor = zstd::bulk::Compressor::new(level.into())?;
    compressor.include_checksum(true)?;
    compressor.compress(data)
}
