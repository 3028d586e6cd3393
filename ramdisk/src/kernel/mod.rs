//! What a kernel image says about itself.

mod strings;
mod wrappers;

use std::io::{self, Read};

use self::strings::Strings;
use self::wrappers::{Wrapper, architecture_of, page_size_of};
use crate::compression::read_within;
use crate::{Architecture, Compression, MAX_UNPACKED_SIZE};

/// A bootloader's compression around a self-extracting image is the most that is seen.
const MAX_WRAPPERS: usize = 3;
/// Enough for every header's magic number.
const HEAD_SIZE: u64 = 1024;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum KernelError {
    #[error("not a Linux kernel: neither a bzImage, an Image, a zImage nor a vmlinux")]
    Unrecognised,
    #[error("the kernel's header places its payload beyond the end of the file")]
    Truncated,
    #[error("the kernel's payload is not compressed with gzip, lz4, zstd or xz")]
    UnknownCompression,
    #[error("the kernel is damaged or cut short: {0}")]
    Unreadable(io::Error),
    #[error("the kernel unpacks to more than the limit of {limit} bytes")]
    TooLarge { limit: usize },
}

impl From<io::Error> for KernelError {
    fn from(reason: io::Error) -> Self {
        Self::Unreadable(reason)
    }
}

/// The facts in a bzImage, an arm64 or RISC-V Image, a zImage, an EFI zboot image or a vmlinux,
/// each compressed or not.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KernelFacts {
    architecture: Architecture,
    compression: Compression,
    page_size: Option<u32>,
    strings: Strings,
}

/// An unpacked kernel, and through `Deref` its facts.
#[derive(Clone, Debug)]
pub struct KernelImage {
    payload: Vec<u8>,
    facts: KernelFacts,
}

impl KernelImage {
    pub fn parse(bytes: &[u8]) -> Result<Self, KernelError> {
        Self::parse_within(bytes, MAX_UNPACKED_SIZE)
    }

    /// As [`parse`](Self::parse), unpacking to at most `limit` bytes.
    pub fn parse_within(mut bytes: &[u8], limit: usize) -> Result<Self, KernelError> {
        let mut payload = Vec::new();
        let mut keep = |piece: &[u8]| payload.extend_from_slice(piece);
        let facts = Scan::new(limit, &mut keep).layer(&mut bytes)?;
        Ok(Self { payload, facts })
    }

    /// The kernel proper: an ELF vmlinux on x86, an Image elsewhere. QEMU boots either.
    pub fn payload(&self) -> &[u8] {
        &self.payload
    }
}

impl std::ops::Deref for KernelImage {
    type Target = KernelFacts;

    fn deref(&self) -> &KernelFacts {
        &self.facts
    }
}

impl KernelFacts {
    /// Reads a kernel without holding its unpacked form.
    pub fn scan(mut source: impl Read) -> Result<Self, KernelError> {
        Scan::new(MAX_UNPACKED_SIZE, &mut |_| ()).layer(&mut source)
    }

    pub fn architecture(&self) -> Architecture {
        self.architecture
    }

    pub fn compression(&self) -> Compression {
        self.compression
    }

    /// The page size, where the image's header gives it (arm64).
    pub fn page_size(&self) -> Option<u32> {
        self.page_size
    }

    /// What `uname -r` prints.
    pub fn release(&self) -> Option<&str> {
        self.strings.release.as_deref()
    }

    /// The version magic that its modules must carry, such as `6.1.0 SMP mod_unload modversions`.
    pub fn vermagic(&self) -> Option<&str> {
        self.strings.vermagic()
    }

    /// The `.config` that `CONFIG_IKCONFIG` builds in.
    pub fn config(&self) -> Option<&str> {
        self.strings.config.as_deref()
    }
}

/// The way down through a kernel's wrappers.
struct Scan<'a> {
    limit: usize,
    keep: &'a mut dyn FnMut(&[u8]),
    depth: usize,
    architecture: Option<Architecture>,
    compression: Compression,
}

impl<'a> Scan<'a> {
    fn new(limit: usize, keep: &'a mut dyn FnMut(&[u8])) -> Self {
        Self { limit, keep, depth: 0, architecture: None, compression: Compression::None }
    }

    fn layer(mut self, source: &mut dyn Read) -> Result<KernelFacts, KernelError> {
        let mut head = Vec::new();
        source.take(HEAD_SIZE).read_to_end(&mut head)?;
        self.architecture = architecture_of(&head).or(self.architecture);
        let mut whole = head.chain(source);
        let Some(wrapper) = Wrapper::detect(&head) else { return self.payload(&head, &mut whole) };
        if self.depth == MAX_WRAPPERS {
            return Err(KernelError::Unrecognised);
        }
        let stored =
            read_within(whole, self.limit)?.ok_or(KernelError::TooLarge { limit: self.limit })?;
        match wrapper.content(&stored)? {
            Some((compression, mut packed)) => {
                let inner = Self { depth: self.depth + 1, compression, ..self };
                inner.layer(&mut compression.reader(&mut packed)?)
            }
            None => self.payload(&head, &mut stored.as_slice()),
        }
    }

    fn payload(self, head: &[u8], source: &mut dyn Read) -> Result<KernelFacts, KernelError> {
        let Self { limit, compression, keep, .. } = self;
        let architecture = self.architecture.ok_or(KernelError::Unrecognised)?;
        let mut size = 0;
        let strings = Strings::search(source, |piece| {
            size += piece.len();
            (size <= limit).then(|| keep(piece)).ok_or(KernelError::TooLarge { limit })
        })?;
        Ok(KernelFacts { architecture, compression, page_size: page_size_of(head), strings })
    }
}
