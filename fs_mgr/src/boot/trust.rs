//! Decides what vouches for a partition: the vbmeta chain that the bootloader verified, or the image's own footer.

use fstab::{Entry, Flag, Params};

use super::error::{Also, Error, List, Rejection, Result};
use super::flow::Flow;
use super::{Failure, disks, keys, mapper};
use crate::avb::{self, Chain, ChainError, Contents, Footer, HashKind, HashtreeDescriptor, Vbmeta};
use crate::volume::Volume;
use crate::world::BlockDevice;
use crate::{dsu, hex};

/// The slot's vbmeta chain, accepted.
pub(crate) struct Trust {
    pub chain: Chain,
    /// Faults are tolerated: the device is unlocked, and no DSU asks for enforcement.
    permissive: bool,
    /// The first fault that was tolerated.
    doubt: Option<String>,
}

/// The hash tree that a partition must match.
pub(crate) struct Choice {
    pub tree: HashtreeDescriptor,
    pub vbmeta: String,
    pub public_key: Vec<u8>,
    pub accepted_by: Option<String>,
    pub doubt: Option<String>,
    /// The image's own vbmeta was refused, and the stock tree stands in. If that does not match, this is the cause.
    pub rejection: Option<Failure>,
}

/// `logical` finds the partitions that are not physical.
fn load_chain(
    flow: &Flow<'_>,
    logical: &dyn Fn(&str) -> Option<BlockDevice>,
) -> Result<Chain, ChainError> {
    let open = |name: &str| {
        let device = disks::lookup(flow, &disks::by_name(name)).or_else(|| logical(name))?;
        Some(flow.world.open(&device, false))
    };
    Chain::load(&open, &flow.slot)
}

/// Does the reading and the arithmetic early. A chain that leads into a logical partition has to wait for [`get`].
pub(super) fn read_ahead(flow: &Flow<'_>) {
    let chain = load_chain(flow, &|_| None).ok();
    flow.record().chain = chain;
}

/// Judges the chain once, when first needed: by then `/metadata` can say whether to enforce.
pub(crate) fn get<'f>(flow: &'f Flow<'_>) -> Result<&'f Trust> {
    flow.trust.get_or_init(|| judge(flow)).as_ref().map_err(Failure::clone)
}

fn judge(flow: &Flow<'_>) -> Result<Trust> {
    let read_ahead = flow.record().chain.take();
    let mut chain = read_ahead
        .map_or_else(|| load_chain(flow, &|name| mapper::find(flow, name)), Ok)
        .map_err(|error| chain_failure(flow, error))?;
    let permissive = flow.params.is_unlocked() && !flow.world.exists(dsu::ENFORCE_FILE);
    let fault = chain
        .take_faults()
        .into_iter()
        .next()
        .map(Error::Chain)
        .or_else(|| check_digest(&flow.params, &chain).err().map(|error| *error));
    let doubt = match fault {
        Some(fault) if !permissive => return Err(fault.into()),
        fault => fault.map(|fault| fault.to_string()),
    };
    if let Some(doubt) = &doubt {
        flow.warn(format!("tolerated, as the device is unlocked: {doubt}"));
    }
    flow.set_env("INIT_AVB_VERSION", &format!("{}.{}", avb::VERSION.0, avb::VERSION.1));
    Ok(Trust { chain, permissive, doubt })
}

/// A vbmeta partition that the fstab names, and that has no link, lies on another disk.
fn chain_failure(flow: &Flow<'_>, error: ChainError) -> Failure {
    let fstab = flow.record().fstab.clone().map(|(_, fstab)| fstab).unwrap_or_default();
    let early = fstab.entries.iter().filter(|entry| entry.has(Flag::FirstStageMount));
    if let ChainError::NoTop { partition } | ChainError::NoLink { partition } = &error
        && super::stages::vbmeta_partitions(flow, early).contains(partition)
        && let Err(failure) = disks::device(flow, &disks::Want::named(partition))
    {
        return failure;
    }
    Error::Chain(error).into()
}

/// The bootloader checked the top-level key; the digest proves that these are the images that it checked.
fn check_digest(params: &Params, chain: &Chain) -> Result<(), Box<Error>> {
    fn param<T>(
        params: &Params,
        key: &'static str,
        expected: &'static str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<T, Box<Error>> {
        let value = params.get(&format!("vbmeta.{key}"));
        let found =
            || value.as_ref().map_or_else(|| "not set".to_owned(), |value| format!("'{value}'"));
        value
            .as_deref()
            .and_then(parse)
            .ok_or_else(|| Box::new(Error::VbmetaParam { key, found: found(), expected }))
    }
    let number = |text: &str| {
        text.strip_prefix("0x")
            .map_or_else(|| text.parse(), |digits| usize::from_str_radix(digits, 16))
            .ok()
    };
    let expected_size = param(params, "size", "a number of bytes", number)?;
    let kind = param(params, "hash_alg", "sha256 or sha512", |name| {
        HashKind::from_name(name).filter(|kind| matches!(kind, HashKind::Sha256 | HashKind::Sha512))
    })?;
    let expected = param(params, "digest", "a whole digest in hexadecimal", |text| {
        hex::decode(text).filter(|digest| digest.len() == kind.size())
    })?;
    let found = chain.digest(kind);
    if found == expected && chain.size() == expected_size {
        return Ok(());
    }
    let partitions = chain.links().iter().map(|link| &link.partition).collect();
    Err(Box::new(Error::VbmetaDigest {
        partitions,
        found: hex::encode(&found),
        found_size: chain.size(),
        expected: hex::encode(&expected),
        expected_size,
    }))
}

impl Trust {
    /// Whether a flag in the top-level vbmeta turns dm-verity off.
    pub fn disables_verity(&self) -> bool {
        self.chain.top().vbmeta.contents().flags
            & (Contents::HASHTREE_DISABLED | Contents::VERIFICATION_DISABLED)
            != 0
    }

    /// The tree for an entry that wants verity; `None` where a flag turns it off. `image` is the entry's partition.
    pub fn choose(
        &self,
        flow: &Flow<'_>,
        entry: &Entry,
        image: &dyn Volume,
    ) -> Result<Option<Choice>> {
        if self.disables_verity() {
            return Ok(None);
        }
        let name = entry.avb_name(&flow.slot);
        if entry.avb_keys.is_empty() && entry.has(Flag::Avb) {
            return self.stock(entry, &name, None).map(Some);
        }
        let rejection = match Footer::read(image).and_then(|footer| footer.read_vbmeta(image)) {
            Err(error) => Rejection::Unreadable(error),
            Ok(own) => match accept(flow, entry, &name, &own) {
                Err(rejection) if !self.permissive => *rejection,
                accepted => return self.own(flow, entry, &name, own.contents(), accepted),
            },
        };
        if entry.has(Flag::Avb) {
            self.stock(entry, &name, Some(rejection)).map(Some)
        } else {
            Err(untrusted(entry, rejection))
        }
    }

    fn stock(&self, entry: &Entry, name: &str, rejection: Option<Rejection>) -> Result<Choice> {
        let Some((tree, link)) = self.chain.hashtree(name) else {
            let links = self.chain.links();
            return Err(Error::NoDescriptor {
                mount_point: entry.mount_point.clone(),
                name: name.to_owned(),
                searched: links.iter().map(|link| &link.partition).collect(),
                described: links
                    .iter()
                    .flat_map(|link| link.vbmeta.contents().hashtrees())
                    .map(|tree| &tree.partition_name)
                    .collect(),
                rejection: Also(rejection.map(|rejection| rejection.to_string())),
            }
            .into());
        };
        // A stock image has no signature of its own, so a mismatch then says nothing about keys.
        let foreign = |rejection: &Rejection| {
            entry.blk_device.ends_with(fstab::DSU_SUFFIX)
                || matches!(rejection, Rejection::UnknownKey { .. })
        };
        Ok(Choice {
            tree: tree.clone(),
            vbmeta: link.partition.clone(),
            public_key: link.vbmeta.contents().public_key.clone(),
            accepted_by: None,
            doubt: self.doubt.clone(),
            rejection: rejection.filter(foreign).map(|rejection| untrusted(entry, rejection)),
        })
    }

    /// The tree in the image's own vbmeta, which was accepted or is tolerated.
    fn own(
        &self,
        flow: &Flow<'_>,
        entry: &Entry,
        name: &str,
        own: &Contents,
        accepted: Result<String, Box<Rejection>>,
    ) -> Result<Option<Choice>> {
        let (mount_point, partition) =
            (entry.mount_point.clone(), entry.partition_name().to_owned());
        let rollback = self.rollback(flow, entry, name, own).filter(|_| !entry.avb_keys.is_empty());
        let mut doubt = accepted.as_ref().err().map(ToString::to_string);
        match rollback {
            Some(rollback) if !flow.params.is_unlocked() => return Err(rollback.into()),
            rollback => doubt = doubt.or(rollback.map(|rollback| rollback.to_string())),
        }
        // Whoever signs an image may not switch off a locked device's checks.
        if own.flags & Contents::VERIFICATION_DISABLED != 0 && flow.params.is_unlocked() {
            return Ok(None);
        }
        let tree = own.hashtree(name).ok_or_else(|| Error::NoDescriptor {
            mount_point,
            name: name.to_owned(),
            searched: List(vec![format!("the footer of {partition}")]),
            described: own.hashtrees().map(|tree| &tree.partition_name).collect(),
            rejection: Also(None),
        })?;
        if doubt.is_some() && self.chain.hashtree(name).is_some_and(|(stock, _)| stock == tree) {
            return self.stock(entry, name, None).map(Some);
        }
        Ok(Some(Choice {
            tree: tree.clone(),
            vbmeta: partition,
            public_key: own.public_key.clone(),
            accepted_by: accepted.ok(),
            doubt,
            rejection: None,
        }))
    }

    /// As in AOSP, a level that is missing on either side counts as a rollback.
    fn rollback(
        &self,
        flow: &Flow<'_>,
        entry: &Entry,
        name: &str,
        own: &Contents,
    ) -> Option<Error> {
        let passed =
            || flow.params.get(&format!("{name}.security_patch")).filter(|level| !level.is_empty());
        let (found, stock) =
            (own.security_patch(name), self.chain.security_patch(name).or_else(passed));
        let level = |level: Option<String>| level.unwrap_or_else(|| format!("none for {name}"));
        (stock.is_none() || found < stock).then(|| Error::Rollback {
            mount_point: entry.mount_point.clone(),
            partition: entry.partition_name().to_owned(),
            found: level(found),
            stock: level(stock),
        })
    }
}

/// The file that vouches for an image's own vbmeta: a key of `avb_keys`, or else that of `avb_hashtree_digest`.
fn accept(
    flow: &Flow<'_>,
    entry: &Entry,
    name: &str,
    own: &Vbmeta,
) -> Result<String, Box<Rejection>> {
    own.verify().map_err(Rejection::Signature)?;
    if !entry.avb_keys.is_empty() {
        return keys::find(flow, &entry.avb_keys, &own.contents().public_key);
    }
    let path = entry.avb_hashtree_digest.clone();
    let found = own.contents().hashtree(name).map(|tree| hex::encode(&tree.root_digest));
    match flow.world.read_text(&path).map(|text| text.trim_ascii().to_ascii_lowercase()) {
        Ok(expected) if Some(&expected) == found.as_ref() => Ok(path),
        expected => {
            let expected = expected.map_or_else(
                |error| format!("nothing, as it cannot be read: {error}"),
                |text| text.chars().take(128).collect(),
            );
            Err(Box::new(Rejection::Digest {
                path,
                expected,
                found: found.unwrap_or_else(|| format!("missing for {name}")),
            }))
        }
    }
}

fn untrusted(entry: &Entry, rejection: Rejection) -> Failure {
    Error::Untrusted {
        mount_point: entry.mount_point.clone(),
        partition: entry.partition_name().to_owned(),
        rejection,
    }
    .into()
}
