//! The switches of an fstab line: fs_mgr's own, and the kernel's mount flags.

/// Declares each flag once: its variant, its word in the fstab, and its name in AOSP's `FsMgrFlags`.
macro_rules! flags {
    ($($variant:ident $word:literal $field:literal,)*) => {
        /// A switch in the fifth field.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Flag {
            $(#[doc = concat!("`", $word, "`")] $variant,)*
        }

        impl Flag {
            pub(crate) const ALL: &[Self] = &[$(Self::$variant,)*];

            /// The word in the fstab; one that needs a value ends in `=`.
            pub fn word(self) -> &'static str {
                match self { $(Self::$variant => $word,)* }
            }

            /// The field's name in AOSP's `FsMgrFlags`.
            pub fn aosp_name(self) -> &'static str {
                match self { $(Self::$variant => $field,)* }
            }
        }
    };
}

flags! {
    Avb "avb" "avb",
    Check "check" "check",
    CheckpointBlock "checkpoint=block" "checkpoint_blk",
    CheckpointFs "checkpoint=fs" "checkpoint_fs",
    Encryptable "encryptable=" "crypt",
    MetadataChecksums "metadata_csum" "ext_meta_csum",
    FileEncryption "fileencryption" "file_encryption",
    FirstStageMount "first_stage_mount" "first_stage_mount",
    Formattable "formattable" "formattable",
    FsCompress "fscompress" "fs_compress",
    FsVerity "fsverity" "fs_verity",
    LateMount "latemount" "late_mount",
    Logical "logical" "logical",
    NoEmulatedSd "noemulatedsd" "no_emulated_sd",
    NoFail "nofail" "no_fail",
    NoTrim "notrim" "no_trim",
    NonRemovable "nonremovable" "nonremovable",
    RemoveMissingLowerdir "overlayfs_remove_missing_lowerdir" "overlayfs_remove_missing_lowerdir",
    Quota "quota" "quota",
    RecoveryOnly "recoveryonly" "recovery_only",
    SlotSelect "slotselect" "slot_select",
    SlotSelectOther "slotselect_other" "slot_select_other",
    VoldManaged "voldmanaged=" "vold_managed",
    Wait "wait" "wait",
}

/// A set of [`Flag`]s.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Flags(u64);

impl Flags {
    /// Whether `flag` is set.
    pub fn has(self, flag: Flag) -> bool {
        self.0 & 1 << flag as u32 != 0
    }

    /// Sets or clears `flag`.
    pub fn set(&mut self, flag: Flag, on: bool) {
        self.0 = self.0 & !(1 << flag as u32) | u64::from(on) << flag as u32;
    }

    /// The flags that are set.
    pub fn iter(self) -> impl Iterator<Item = Flag> {
        Flag::ALL.iter().copied().filter(move |flag| self.has(*flag))
    }
}

/// The `MS_*` bits of `mount(2)`, which are the same on every architecture.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct MountFlags(pub u32);

#[allow(missing_docs)]
impl MountFlags {
    pub const READ_ONLY: Self = Self(1);
    pub const NOSUID: Self = Self(1 << 1);
    pub const NODEV: Self = Self(1 << 2);
    pub const NOEXEC: Self = Self(1 << 3);
    pub const NOATIME: Self = Self(1 << 10);
    pub const BIND: Self = Self(1 << 12);

    const WORDS: &[(&str, Self)] = &[
        ("defaults", Self(0)),
        ("rw", Self(0)),
        ("ro", Self::READ_ONLY),
        ("nosuid", Self::NOSUID),
        ("nodev", Self::NODEV),
        ("noexec", Self::NOEXEC),
        ("sync", Self(1 << 4)),
        ("remount", Self(1 << 5)),
        ("nosymfollow", Self(1 << 8)),
        ("noatime", Self::NOATIME),
        ("nodiratime", Self(1 << 11)),
        ("bind", Self::BIND),
        ("rec", Self(1 << 14)),
        ("unbindable", Self(1 << 17)),
        ("private", Self(1 << 18)),
        ("slave", Self(1 << 19)),
        ("shared", Self(1 << 20)),
        ("lazytime", Self(1 << 25)),
    ];

    /// The bit that a word of the fourth field stands for; any other word is the filesystem's own option.
    pub fn from_word(word: &str) -> Option<Self> {
        Self::WORDS.iter().find(|(known, _)| *known == word).map(|(_, bits)| *bits)
    }

    /// Whether every bit of `other` is set.
    pub fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    /// The fstab's words for the bits that are set.
    pub fn words(self) -> impl Iterator<Item = &'static str> {
        Self::WORDS.iter().filter(move |(_, bits)| self.0 & bits.0 != 0).map(|(word, _)| *word)
    }
}

impl std::ops::BitOr for MountFlags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}
