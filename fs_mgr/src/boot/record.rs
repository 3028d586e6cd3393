//! What a boot did, as far as it got.

use std::time::Duration;

use fstab::{Entry, Fstab, Params};

use super::Failure;
use crate::avb::{HashtreeDescriptor, Link};
use crate::dm::Table;
use crate::lp;
use crate::world::BlockDevice;

#[derive(Debug)]
#[non_exhaustive]
pub struct Boot {
    pub outcome: Outcome,
    pub params: Params,
    pub mode: Mode,
    /// The modules that were loaded, in order.
    pub modules: Vec<String>,
    /// Where the fstab was found, and all its entries, with the slot applied.
    pub fstab: Option<(String, Fstab)>,
    /// The super partition's name, and this slot's metadata.
    pub super_metadata: Option<(String, lp::Metadata)>,
    /// The vbmeta chain, if a mount needed it and it was accepted.
    pub vbmeta: Vec<Link>,
    /// The slot of the DSU that was booted.
    pub dsu: Option<String>,
    /// In the order of their numbers.
    pub mappings: Vec<Mapping>,
    pub mounts: Vec<Mount>,
    /// For the second stage, as are the properties.
    pub environment: Vec<(String, String)>,
    pub properties: Vec<(String, String)>,
    /// What was wrong and did not stop the boot.
    pub warnings: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// All is ready for the exec.
    SecondStage,
    /// The device is to restart into this target, and nothing is wrong.
    Reboot(String),
    /// The failure that ends the boot, then any further ones.
    Failed(Vec<Failure>),
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mode {
    #[default]
    Normal,
    Recovery,
    Charger,
}

/// A device-mapper device.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Mapping {
    pub name: String,
    pub device: BlockDevice,
    pub table: Table,
}

/// One mount point of the fstab.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Mount {
    /// The line that was mounted, or else the first for this mount point. `/system` stays so, though it becomes `/`.
    pub entry: Entry,
    /// The partition, if it was found. An overlay has none.
    pub source: Option<BlockDevice>,
    pub verdict: Verdict,
    pub state: MountState,
    pub time: Duration,
}

#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum MountState {
    Mounted,
    /// `skip_mount.cfg` names it.
    Skipped,
    /// It failed, and the boot does without it.
    Tolerated(Failure),
    Failed(Failure),
}

/// What vouches for a partition's content.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub enum Verdict {
    /// The fstab asks for no verification, or the boot did not get that far.
    #[default]
    Unverified,
    /// A flag in vbmeta turns dm-verity off.
    Disabled,
    Verity(Box<Verified>),
}

/// A partition under dm-verity.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Verified {
    /// The dm-verity device.
    pub device: BlockDevice,
    pub tree: HashtreeDescriptor,
    /// The partition with the vbmeta that holds `tree`.
    pub vbmeta: String,
    /// The encoded key that signed that vbmeta; empty if none did.
    pub public_key: Vec<u8>,
    /// For an image that vouches for itself: the file of `avb_keys` or `avb_hashtree_digest` that accepted it.
    pub accepted_by: Option<String>,
    /// Why a locked device would have refused it.
    pub doubt: Option<String>,
}

impl Mount {
    pub(crate) fn new(entry: &Entry, state: MountState) -> Self {
        Self {
            entry: entry.clone(),
            source: None,
            verdict: Verdict::Unverified,
            state,
            time: Duration::ZERO,
        }
    }

    /// The device that the filesystem is read from.
    pub fn device(&self) -> Option<&BlockDevice> {
        match &self.verdict {
            Verdict::Verity(verified) => Some(&verified.device),
            _ => self.source.as_ref(),
        }
    }
}
