//! An image that was dumped from a partition, and so ends in the partition's padding.

use anyhow::Result;
use fs_mgr::avb::Footer;
use ramdisk::BootImage;

use super::Summary;

/// What a dump has after its image.
#[derive(Clone, Copy)]
pub struct Padding {
    /// Zeros, or the 0xff of erased flash.
    fill: u8,
    pub partition_size: usize,
}

/// The image with any footer or marker that it was flashed with, and the padding after that.
pub fn split(stored: &[u8]) -> Result<(&[u8], Option<Padding>)> {
    let Some(&fill @ (0 | 0xff)) = stored.last() else { return Ok((stored, None)) };
    let padding = Some(Padding { fill, partition_size: stored.len() });
    let content = stored.iter().rposition(|byte| *byte != fill).map_or(0, |last| last + 1);
    // A footer ends in zeros of its own.
    let footed = &stored[..content.next_multiple_of(Footer::SIZE).min(stored.len())];
    if footed.last_chunk::<{ Footer::SIZE }>().is_some_and(|end| end.starts_with(b"AVBf")) {
        return Ok((footed, padding.filter(|_| footed.len() < stored.len())));
    }
    let image = BootImage::parse(stored)?;
    let end = content.max(stored.len() - image.tail().len());
    let end = end.next_multiple_of(image.page_size() as usize);
    Ok(if end < stored.len() { (&stored[..end], padding) } else { (stored, None) })
}

impl Padding {
    /// Gives `packed` the dump's size, so that it can be flashed as the dump could.
    pub fn restore(self, packed: &mut Vec<u8>, summary: &mut Summary) {
        let (needed, size) = (packed.len(), self.partition_size);
        if needed > size {
            summary.warnings.push(format!(
                "the image now needs {needed} bytes, and the partition it was dumped from has {size}"
            ));
        }
        packed.resize(size.max(needed), self.fill);
    }
}
