//! Reading a boot image without holding its kernel, which is most of it.

use std::io::{self, Read};

use super::{BootImage, BootImageError, ImageKind, Section, checked_page_size, parse_header};
use crate::{KernelError, KernelFacts, MAX_UNPACKED_SIZE};

/// The smallest page, which holds a boot header; a vendor_boot header takes two.
const HEAD_SIZE: u64 = 2048;

impl BootImage {
    /// Reads an image from its start to its last section. The result has no kernel and no tail; the
    /// kernel, if there is one, is scanned on the way.
    pub fn skim(
        mut source: impl Read,
    ) -> Result<(Self, Option<Result<KernelFacts, KernelError>>), BootImageError> {
        let mut kept = Vec::new();
        read_up_to(&mut source, HEAD_SIZE, &mut kept)?;
        if ImageKind::detect(&kept) == Some(ImageKind::VendorBoot) {
            read_up_to(&mut source, 2 * HEAD_SIZE, &mut kept)?;
        }
        let mut header = parse_header(&kept)?;
        let page_size = checked_page_size(&header)? as u64;
        let mut end = (header.as_bytes().len() as u64).next_multiple_of(page_size);
        read_up_to(&mut source, end, &mut kept)?;

        let (mut kernel, mut skipped) = (None, 0);
        for (section, size) in header.sizes() {
            let (length, padded) =
                (u64::from(size.get()), u64::from(size.get()).next_multiple_of(page_size));
            if section != Section::Kernel {
                end += padded;
            } else if length > 0 {
                let mut pages = source.by_ref().take(padded);
                kernel = Some(KernelFacts::scan(pages.by_ref().take(length)));
                io::copy(&mut pages, &mut io::sink()).map_err(BootImageError::Io)?;
                skipped = padded - pages.limit();
                if skipped < length {
                    let size = kept.len() + usize::try_from(skipped).unwrap_or(0);
                    return Err(BootImageError::Truncated { section, end: end + length, size });
                }
                size.set(0);
            }
        }
        if end > MAX_UNPACKED_SIZE as u64 {
            return Err(BootImageError::TooLarge);
        }
        read_up_to(&mut source, end, &mut kept)?;
        kept[..header.as_bytes().len()].copy_from_slice(header.as_bytes());
        match Self::parse(&kept) {
            Err(BootImageError::Truncated { section, end, size }) => {
                let size = size + usize::try_from(skipped).unwrap_or(0);
                Err(BootImageError::Truncated { section, end: end + skipped, size })
            }
            image => Ok((image?, kernel)),
        }
    }
}

/// Extends `kept` to `end` bytes, or as far as `source` goes.
fn read_up_to(source: impl Read, end: u64, kept: &mut Vec<u8>) -> Result<(), BootImageError> {
    let missing = end.saturating_sub(kept.len() as u64);
    source.take(missing).read_to_end(kept).map(drop).map_err(BootImageError::Io)
}
