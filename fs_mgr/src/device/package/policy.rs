//! Whether a device accepts an image: its signature, its key and its security patch level.

use std::collections::BTreeMap;

use super::{RevocationList, shown};
use crate::avb::{self, Footer, HashtreeDescriptor, SignatureError, fingerprint};
use crate::volume::Volume;

/// What a device asks of a DSU's images.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Policy {
    /// The content of each trusted `.avbpubkey`.
    pub keys: Vec<Vec<u8>>,
    pub revoked: RevocationList,
    /// The device's own level for each partition that has one, such as `2025-03-05`.
    pub security_patches: BTreeMap<String, String>,
}

/// One reason to refuse an image. The messages follow the partition's name.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Fault {
    #[error("is unsigned or truncated: {0}")]
    NoVbmeta(avb::Error),
    #[error("has no hash tree of that name, only for [{found}]")]
    NoHashtree { found: String },
    #[error("has a bad signature: {0}")]
    Signature(SignatureError),
    #[error("is signed with revoked key {key}: {reason}")]
    Revoked { key: String, reason: String },
    #[error("is signed with unknown key {key}; the device trusts [{trusted}]")]
    UnknownKey { key: String, trusted: String },
    #[error("has vbmeta flags {0}, which turn verification off")]
    Flags(u32),
    #[error("has security patch level {found}, which is older than the device's {device}")]
    OlderPatch { found: String, device: String },
    #[error("has no security patch level to compare with the device's {device}")]
    NoPatch { device: String },
    #[error("cannot be checked for a rollback: the device has no security patch level for it")]
    NoDevicePatch,
}

impl Fault {
    /// Whether the first stage of an unlocked device boots the image all the same, and its owner may choose to.
    pub fn passes_unlocked(&self) -> bool {
        !matches!(self, Self::NoVbmeta(_) | Self::NoHashtree { .. } | Self::Revoked { .. })
    }
}

/// What an image says of itself, and all that is wrong with it.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Verdict {
    /// The fingerprint of the key that it carries.
    pub key: Option<String>,
    pub security_patch: Option<String>,
    /// For [`super::verify_tree`].
    pub tree: Option<HashtreeDescriptor>,
    /// Empty where the device accepts it.
    pub faults: Vec<Fault>,
}

impl Policy {
    /// Adds a level of the device's; of two for one partition, the later counts.
    pub fn require_patch(&mut self, partition: &str, level: &str) {
        let known = self.security_patches.entry(partition.to_owned()).or_default();
        if known.as_str() < level {
            level.clone_into(known);
        }
    }

    /// Adds the level of each partition that the device's vbmeta gives one.
    pub fn require_patches_of(&mut self, chain: &avb::Chain) {
        let descriptors = chain.links().iter().flat_map(|link| &link.vbmeta.contents().descriptors);
        let partitions = descriptors.filter_map(|descriptor| match descriptor {
            avb::Descriptor::Property { key, .. } => {
                key.strip_prefix("com.android.build.")?.strip_suffix(".security_patch")
            }
            _ => None,
        });
        for partition in partitions {
            self.require_patch(partition, &chain.security_patch(partition).unwrap_or_default());
        }
    }

    /// Judges the vbmeta in `image`'s footer, and reads nothing else.
    pub fn check(&self, partition: &str, image: &dyn Volume) -> Verdict {
        let vbmeta = match Footer::read(image).and_then(|footer| footer.read_vbmeta(image)) {
            Ok(vbmeta) => vbmeta,
            Err(error) => {
                return Verdict { faults: vec![Fault::NoVbmeta(error)], ..Verdict::default() };
            }
        };
        let contents = vbmeta.contents();
        let mut faults = Vec::from_iter(vbmeta.verify().err().map(Fault::Signature));
        let key = Some(&contents.public_key).filter(|key| !key.is_empty());
        faults.extend(key.and_then(|key| self.check_key(key)));
        faults.extend((contents.flags != 0).then_some(Fault::Flags(contents.flags)));
        let tree = contents.hashtree(partition).cloned();
        let security_patch = contents.security_patch(partition).map(|level| shown(&level));
        if tree.is_some() {
            faults.extend(self.check_patch(partition, security_patch.as_deref()));
        } else {
            let names: Vec<_> = contents.hashtrees().map(|tree| &*tree.partition_name).collect();
            faults.push(Fault::NoHashtree { found: shown(&names.join(", ")) });
        }
        Verdict { key: key.map(|key| fingerprint(key)), security_patch, tree, faults }
    }

    fn check_key(&self, encoded: &Vec<u8>) -> Option<Fault> {
        let key = fingerprint(encoded);
        if let Some(reason) = self.revoked.reason(&key) {
            return Some(Fault::Revoked { key, reason: reason.to_owned() });
        }
        let trusted: Vec<String> = self.keys.iter().map(|key| fingerprint(key)).collect();
        (!self.keys.contains(encoded))
            .then(|| Fault::UnknownKey { key, trusted: trusted.join(", ") })
    }

    fn check_patch(&self, partition: &str, level: Option<&str>) -> Option<Fault> {
        let device = self.security_patches.get(partition).filter(|level| !level.is_empty());
        let Some(device) = device.cloned() else { return Some(Fault::NoDevicePatch) };
        match level {
            None => Some(Fault::NoPatch { device }),
            Some(found) if *found < *device => {
                Some(Fault::OlderPatch { found: found.to_owned(), device })
            }
            Some(_) => None,
        }
    }
}
