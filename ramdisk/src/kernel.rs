//! What a kernel image says about itself.

use memchr::memmem;

use crate::compression::{LZ4_FRAME_MAGIC, decompress_lz4_frame};
use crate::{
    Architecture, Compression, CompressionError, Elf, MAX_UNPACKED_SIZE, array_at, size_at,
};

/// Debian's configuration, among the largest, has 300 KiB.
const MAX_CONFIG_SIZE: usize = 8 << 20;
/// A bootloader's compression around a self-extracting image is the most that is seen.
const MAX_WRAPPERS: usize = 3;
/// The longest banner or version magic that is looked for.
const MAX_LINE: usize = 512;
/// How many look-alikes of a marker are tried before giving up.
const MAX_CANDIDATES: usize = 16;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum KernelError {
    #[error("not a Linux kernel: neither a bzImage, an Image, a zImage nor a vmlinux")]
    Unrecognised,
    #[error("the kernel's header places its payload beyond the end of the file")]
    Truncated,
    #[error("the kernel's payload is not compressed with gzip, lz4, zstd or xz")]
    UnknownCompression,
    #[error("cannot unpack the kernel: {0}")]
    Compression(CompressionError),
}

/// An unpacked kernel: from a bzImage, an arm64 or RISC-V Image, a zImage, an EFI zboot image or a
/// vmlinux, each compressed or not.
#[derive(Clone, Debug)]
pub struct KernelImage {
    payload: Vec<u8>,
    architecture: Architecture,
    compression: Compression,
}

impl KernelImage {
    pub fn parse(bytes: &[u8]) -> Result<Self, KernelError> {
        Self::parse_within(bytes, MAX_UNPACKED_SIZE)
    }

    /// As [`parse`](Self::parse), unpacking to at most `limit` bytes.
    pub fn parse_within(bytes: &[u8], limit: usize) -> Result<Self, KernelError> {
        let mut payload = bytes.to_vec();
        let mut compression = Compression::None;
        let mut architecture = None;
        for _ in 0..=MAX_WRAPPERS {
            architecture = architecture_of(&payload).or(architecture);
            let Some((wrapper, inner)) = unwrap(&payload, limit)? else {
                let architecture = architecture.ok_or(KernelError::Unrecognised)?;
                return Ok(Self { payload, architecture, compression });
            };
            (compression, payload) = (wrapper, inner);
        }
        Err(KernelError::Unrecognised)
    }

    /// The kernel proper: an ELF vmlinux on x86, an Image elsewhere. QEMU boots either.
    pub fn payload(&self) -> &[u8] {
        &self.payload
    }

    pub fn architecture(&self) -> Architecture {
        self.architecture
    }

    pub fn compression(&self) -> Compression {
        self.compression
    }

    /// The page size, where the image's header gives it (arm64).
    pub fn page_size(&self) -> Option<u32> {
        let flags = self.payload.get(24).filter(|_| has(&self.payload, 56, b"ARMd"))?;
        [None, Some(4096), Some(16384), Some(65536)][usize::from(flags >> 1 & 3)]
    }

    /// What `uname -r` prints.
    pub fn release(&self) -> Option<&str> {
        self.lines_starting("Linux version ").find_map(|banner| {
            let release = banner.split(' ').nth(2)?;
            release.starts_with(|first: char| first.is_ascii_digit()).then_some(release)
        })
    }

    /// The version magic that its modules must carry, such as `6.1.0 SMP mod_unload modversions`.
    pub fn vermagic(&self) -> Option<&str> {
        let start = format!("{} ", self.release()?);
        let is_magic = |line: &&str| {
            let first = line[start.len()..].split(' ').next();
            matches!(first, Some("SMP" | "preempt" | "preempt_rt" | "mod_unload" | "modversions"))
        };
        self.lines_starting(&start).find(is_magic).map(str::trim_end)
    }

    /// The `.config` that `CONFIG_IKCONFIG` builds in.
    pub fn config(&self) -> Option<String> {
        const MARKER: &[u8] = b"IKCFG_ST";
        memmem::find_iter(&self.payload, MARKER).take(MAX_CANDIDATES).find_map(|at| {
            let packed = &self.payload[at + MARKER.len()..];
            let (text, _) = Compression::Gzip.decompress(packed, MAX_CONFIG_SIZE).ok()?;
            Some(String::from_utf8_lossy(&text).into())
        })
    }

    /// The runs of printable text that begin with `start`.
    fn lines_starting<'a>(&'a self, start: &str) -> impl Iterator<Item = &'a str> {
        memmem::find_iter(&self.payload, start).filter_map(|at| {
            let rest = &self.payload[at..];
            let printable = rest.iter().take(MAX_LINE).take_while(|c| matches!(c, b' '..=b'~'));
            str::from_utf8(&rest[..printable.count()]).ok().filter(|line| line.len() > start.len())
        })
    }
}

fn has(bytes: &[u8], offset: usize, magic: &[u8; 4]) -> bool {
    array_at(bytes, offset) == Some(*magic)
}

fn is_bz_image(bytes: &[u8]) -> bool {
    has(bytes, 0x202, b"HdrS")
}

fn is_z_image(bytes: &[u8]) -> bool {
    has(bytes, 0x24, &0x016f_2818_u32.to_le_bytes())
}

fn architecture_of(bytes: &[u8]) -> Option<Architecture> {
    if let Some(elf) = Elf::parse(bytes) {
        elf.architecture()
    } else if has(bytes, 56, b"ARMd") {
        Some(Architecture::Aarch64)
    } else if has(bytes, 56, b"RSC\x05") {
        Some(Architecture::Riscv64)
    } else {
        is_z_image(bytes).then_some(Architecture::Arm)
    }
}

/// Takes off one layer of compression, if there is one.
fn unwrap(bytes: &[u8], limit: usize) -> Result<Option<(Compression, Vec<u8>)>, KernelError> {
    let located = |base: usize, fields: usize| {
        let start = base.checked_add(size_at(bytes, fields)?)?;
        bytes.get(start..)?.get(..size_at(bytes, fields + 4)?)
    };
    let packed = if Compression::detect(bytes) != Compression::None {
        bytes
    } else if bytes.starts_with(&LZ4_FRAME_MAGIC) {
        let payload = decompress_lz4_frame(bytes, limit).map_err(KernelError::Compression)?;
        return Ok(Some((Compression::Lz4, payload)));
    } else if is_bz_image(bytes) {
        let setup_sectors = usize::from(if bytes[0x1f1] == 0 { 4 } else { bytes[0x1f1] });
        located((setup_sectors + 1) * 512, 0x248).ok_or(KernelError::Truncated)?
    } else if bytes.starts_with(b"MZ") && has(bytes, 4, b"zimg") {
        located(0, 8).ok_or(KernelError::Truncated)?
    } else if is_z_image(bytes) {
        return Ok(find_stream(bytes, limit));
    } else if bytes.starts_with(b"UNCOMPRESSED_IMG") {
        // Qualcomm's wrapper: this marker, a size, the Image, then device trees.
        let image = bytes.get(20..).ok_or(KernelError::Truncated)?;
        return Ok(Some((Compression::None, image.to_vec())));
    } else {
        return Ok(None);
    };
    match Compression::detect(packed) {
        Compression::None => Err(KernelError::UnknownCompression),
        compression => match compression.decompress(packed, limit) {
            Ok((payload, _)) => Ok(Some((compression, payload))),
            Err(fault) => Err(KernelError::Compression(fault)),
        },
    }
}

/// A zImage does not say where its payload starts.
fn find_stream(bytes: &[u8], limit: usize) -> Option<(Compression, Vec<u8>)> {
    let starts = (0..bytes.len()).map(|at| (Compression::detect(&bytes[at..]), &bytes[at..]));
    starts.filter(|(found, _)| *found != Compression::None).take(MAX_CANDIDATES).find_map(
        |(compression, packed)| {
            let (payload, _) = compression.decompress(packed, limit).ok()?;
            (!payload.is_empty()).then_some((compression, payload))
        },
    )
}
