//! The headers as they are stored. Each version adds fields at the end of an earlier one.

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

pub(super) const BOOT_MAGIC: &[u8; 8] = b"ANDROID!";
pub(super) const VENDOR_MAGIC: &[u8; 8] = b"VNDRBOOT";

/// A boot image of versions 0 to 2, which carries its own load addresses.
#[derive(Clone, Debug, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(super) struct Legacy {
    pub magic: [u8; 8],
    pub kernel_size: U32,
    pub kernel_address: U32,
    pub ramdisk_size: U32,
    pub ramdisk_address: U32,
    pub second_size: U32,
    pub second_address: U32,
    pub tags_address: U32,
    pub page_size: U32,
    /// Before version 1, Qualcomm kept the size of a device-tree section here.
    pub version: U32,
    pub os_version: U32,
    pub board: [u8; 16],
    pub cmdline: [u8; 512],
    /// A hash of each section and its size.
    pub id: [u8; 32],
    pub extra_cmdline: [u8; 1024],
    // Version 1.
    pub recovery_dtbo_size: U32,
    pub recovery_dtbo_offset: U64,
    pub header_size: U32,
    // Version 2.
    pub dtb_size: U32,
    pub dtb_address: U64,
}

/// A boot or init_boot image of versions 3 and 4, whose pages have 4096 bytes.
#[derive(Clone, Debug, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(super) struct Generic {
    pub magic: [u8; 8],
    pub kernel_size: U32,
    pub ramdisk_size: U32,
    pub os_version: U32,
    pub header_size: U32,
    pub reserved: [U32; 4],
    pub version: U32,
    pub cmdline: [u8; 1536],
    // Version 4.
    pub signature_size: U32,
}

/// A vendor_boot image of versions 3 and 4.
#[derive(Clone, Debug, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(super) struct Vendor {
    pub magic: [u8; 8],
    pub version: U32,
    pub page_size: U32,
    pub kernel_address: U32,
    pub ramdisk_address: U32,
    /// All fragments together.
    pub ramdisk_size: U32,
    pub cmdline: [u8; 2048],
    pub tags_address: U32,
    pub board: [u8; 16],
    pub header_size: U32,
    pub dtb_size: U32,
    pub dtb_address: U64,
    // Version 4.
    pub table_size: U32,
    pub table_entries: U32,
    pub table_entry_size: U32,
    pub bootconfig_size: U32,
}

/// One row of a version 4 vendor_boot image's ramdisk table.
#[derive(Clone, Debug, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(super) struct TableEntry {
    pub size: U32,
    /// From the start of the ramdisk section.
    pub offset: U32,
    pub kind: U32,
    pub name: [u8; 32],
    pub board_id: [U32; 16],
}

const _: () = assert!(size_of::<Legacy>() == 1660 && size_of::<Generic>() == 1584);
const _: () = assert!(size_of::<Vendor>() == 2128 && size_of::<TableEntry>() == 108);

/// A part of an image. Each starts on a page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Section {
    Kernel,
    /// In a vendor_boot image, all fragments together.
    Ramdisk,
    /// A second-stage bootloader.
    Second,
    RecoveryDtbo,
    Dtb,
    /// The certificate of a generic kernel image, which only the compliance tests check.
    Signature,
    RamdiskTable,
    Bootconfig,
}

impl std::fmt::Display for Section {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.pad(match self {
            Self::Kernel => "kernel",
            Self::Ramdisk => "ramdisk",
            Self::Second => "second",
            Self::RecoveryDtbo => "recovery_dtbo",
            Self::Dtb => "dtb",
            Self::Signature => "boot_signature",
            Self::RamdiskTable => "ramdisk_table",
            Self::Bootconfig => "bootconfig",
        })
    }
}

#[derive(Clone, Debug)]
pub(super) enum Header {
    Legacy(Box<Legacy>),
    Generic(Box<Generic>),
    Vendor(Box<Vendor>),
}

/// A value in the version field above this is Qualcomm's device-tree size.
pub(super) const LAST_PLAUSIBLE_VERSION: u32 = 8;

impl Header {
    pub fn version(&self) -> u32 {
        match self {
            Self::Legacy(header) if header.version.get() > LAST_PLAUSIBLE_VERSION => 0,
            Self::Legacy(header) => header.version.get(),
            Self::Generic(header) => header.version.get(),
            Self::Vendor(header) => header.version.get(),
        }
    }

    pub fn page_size(&self) -> u32 {
        match self {
            Self::Legacy(header) => header.page_size.get(),
            Self::Generic(_) => 4096,
            Self::Vendor(header) => header.page_size.get(),
        }
    }

    pub fn as_bytes(&self) -> &[u8] {
        match self {
            Self::Legacy(header) => header.as_bytes(),
            Self::Generic(header) => header.as_bytes(),
            Self::Vendor(header) => header.as_bytes(),
        }
    }

    /// The sections of this version in their stored order, each with its size field.
    pub fn sizes(&mut self) -> Vec<(Section, &mut U32)> {
        let version = self.version();
        let since = match self {
            Self::Legacy(header) => {
                let has_qualcomm_dtb = header.version.get() > LAST_PLAUSIBLE_VERSION;
                vec![
                    (0, Section::Kernel, &mut header.kernel_size),
                    (0, Section::Ramdisk, &mut header.ramdisk_size),
                    (0, Section::Second, &mut header.second_size),
                    (1, Section::RecoveryDtbo, &mut header.recovery_dtbo_size),
                    if has_qualcomm_dtb {
                        (0, Section::Dtb, &mut header.version)
                    } else {
                        (2, Section::Dtb, &mut header.dtb_size)
                    },
                ]
            }
            Self::Generic(header) => vec![
                (3, Section::Kernel, &mut header.kernel_size),
                (3, Section::Ramdisk, &mut header.ramdisk_size),
                (4, Section::Signature, &mut header.signature_size),
            ],
            Self::Vendor(header) => vec![
                (3, Section::Ramdisk, &mut header.ramdisk_size),
                (3, Section::Dtb, &mut header.dtb_size),
                (4, Section::RamdiskTable, &mut header.table_size),
                (4, Section::Bootconfig, &mut header.bootconfig_size),
            ],
        };
        let present = since.into_iter().filter(|(first, ..)| *first <= version);
        present.map(|(_, section, size)| (section, size)).collect()
    }
}
