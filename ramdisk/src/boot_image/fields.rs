//! The header fields that describe the boot, and not the image's layout.

use super::header::Header;
use super::{BootImage, BootImageError};
use crate::until_nul;

/// Where the bootloader loads each part. The default is `mkbootimg`'s.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Addresses {
    pub kernel: u32,
    pub ramdisk: u32,
    /// Only in boot images of versions 0 to 2.
    pub second: u32,
    pub tags: u32,
    /// From version 2 on.
    pub dtb: u64,
}

impl Default for Addresses {
    fn default() -> Self {
        let (kernel, ramdisk, tags, dtb) = (0x1000_8000, 0x1100_0000, 0x1000_0100, 0x11f0_0000);
        Self { kernel, ramdisk, second: 0, tags, dtb }
    }
}

/// Android's release and security patch level, packed into one field. Zero means not given.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OsVersion(u32);

impl OsVersion {
    /// With the release `major.minor.patch`; `None` if a part is above 127.
    pub fn with_release(self, release: [u32; 3]) -> Option<Self> {
        let packed =
            release.iter().try_fold(0, |all, &part| (part < 128).then_some(all << 7 | part));
        Some(Self(packed? << 11 | self.0 & 0x7ff))
    }

    /// With a patch level; `None` unless it is a month of the years 2000 to 2127.
    pub fn with_patch_level(self, year: u32, month: u32) -> Option<Self> {
        ((2000..2128).contains(&year) && (1..=12).contains(&month))
            .then(|| Self(self.0 & !0x7ff | (year - 2000) << 4 | month))
    }

    /// Such as `14.0.0`.
    pub fn release(self) -> Option<String> {
        let [major, minor, patch] = [25, 18, 11].map(|shift| self.0 >> shift & 0x7f);
        (self.0 >> 11 != 0).then(|| format!("{major}.{minor}.{patch}"))
    }

    /// Such as `2025-03`.
    pub fn patch_level(self) -> Option<String> {
        let (year, month) = (2000 + (self.0 >> 4 & 0x7f), self.0 & 0xf);
        (self.0 & 0x7ff != 0).then(|| format!("{year}-{month:02}"))
    }
}

impl BootImage {
    /// The kernel command line, with its continuation in versions 0 to 2.
    pub fn cmdline(&self) -> String {
        let text = match &self.header {
            Header::Legacy(header) => {
                &[until_nul(&header.cmdline), until_nul(&header.extra_cmdline)].concat()
            }
            Header::Generic(header) => until_nul(&header.cmdline),
            Header::Vendor(header) => until_nul(&header.cmdline),
        };
        String::from_utf8_lossy(text).into()
    }

    pub fn set_cmdline(&mut self, cmdline: &str) -> Result<(), BootImageError> {
        match &mut self.header {
            Header::Legacy(header) => set_text(
                "command line",
                &mut [&mut header.cmdline, &mut header.extra_cmdline],
                cmdline,
            ),
            Header::Generic(header) => {
                set_text("command line", &mut [&mut header.cmdline], cmdline)
            }
            Header::Vendor(header) => set_text("command line", &mut [&mut header.cmdline], cmdline),
        }
    }

    /// The board's name, where the header has the field.
    pub fn board(&self) -> Option<String> {
        let field = match &self.header {
            Header::Legacy(header) => &header.board,
            Header::Generic(_) => return None,
            Header::Vendor(header) => &header.board,
        };
        Some(text(field))
    }

    pub fn set_board(&mut self, board: &str) -> Result<(), BootImageError> {
        let field = match &mut self.header {
            Header::Legacy(header) => &mut header.board,
            Header::Generic(_) => return Err(self.lacks("board name")),
            Header::Vendor(header) => &mut header.board,
        };
        set_text("board name", &mut [field], board)
    }

    pub fn os_version(&self) -> OsVersion {
        OsVersion(match &self.header {
            Header::Legacy(header) => header.os_version.get(),
            Header::Generic(header) => header.os_version.get(),
            Header::Vendor(_) => 0,
        })
    }

    pub fn set_os_version(&mut self, version: OsVersion) -> Result<(), BootImageError> {
        match &mut self.header {
            Header::Legacy(header) => header.os_version.set(version.0),
            Header::Generic(header) => header.os_version.set(version.0),
            Header::Vendor(_) => return Err(self.lacks("OS version or patch level")),
        }
        Ok(())
    }

    /// The `id` field of versions 0 to 2, as it was read.
    pub fn id(&self) -> Option<[u8; 32]> {
        if let Header::Legacy(header) = &self.header { Some(header.id) } else { None }
    }

    /// `None` for boot images of versions 3 and 4, whose addresses are in vendor_boot.
    pub fn addresses(&self) -> Option<Addresses> {
        let has_dtb = self.header_version() >= 2;
        let ([kernel, ramdisk, second, tags], dtb) = match &self.header {
            Header::Legacy(h) => (
                [h.kernel_address, h.ramdisk_address, h.second_address, h.tags_address],
                h.dtb_address,
            ),
            Header::Generic(_) => return None,
            Header::Vendor(h) => {
                ([h.kernel_address, h.ramdisk_address, 0.into(), h.tags_address], h.dtb_address)
            }
        };
        Some(Addresses {
            kernel: kernel.get(),
            ramdisk: ramdisk.get(),
            second: second.get(),
            tags: tags.get(),
            dtb: if has_dtb { dtb.get() } else { 0 },
        })
    }

    /// Sets those of the addresses that this header has.
    pub fn set_addresses(&mut self, addresses: Addresses) {
        let has_dtb = self.header_version() >= 2;
        let (kernel, ramdisk, tags, dtb) = match &mut self.header {
            Header::Legacy(h) => {
                h.second_address.set(addresses.second);
                (
                    &mut h.kernel_address,
                    &mut h.ramdisk_address,
                    &mut h.tags_address,
                    &mut h.dtb_address,
                )
            }
            Header::Generic(_) => return,
            Header::Vendor(h) => (
                &mut h.kernel_address,
                &mut h.ramdisk_address,
                &mut h.tags_address,
                &mut h.dtb_address,
            ),
        };
        kernel.set(addresses.kernel);
        ramdisk.set(addresses.ramdisk);
        tags.set(addresses.tags);
        if has_dtb {
            dtb.set(addresses.dtb);
        }
    }
}

pub(super) fn text(field: &[u8]) -> String {
    String::from_utf8_lossy(until_nul(field)).into()
}

/// Spreads `value` over `fields`, ending each with a NUL.
pub(super) fn set_text(
    what: &str,
    fields: &mut [&mut [u8]],
    value: &str,
) -> Result<(), BootImageError> {
    let room = fields.iter().map(|field| field.len() - 1).sum();
    if value.len() > room {
        return Err(BootImageError::TooLong { what: what.into(), size: value.len(), room });
    }
    let mut rest = value.as_bytes();
    for field in fields {
        let piece;
        (piece, rest) = rest.split_at(rest.len().min(field.len() - 1));
        field.fill(0);
        field[..piece.len()].copy_from_slice(piece);
    }
    Ok(())
}
