//! The keys that `avb_keys=` names, kept from the ramdisk for the mounts that follow the switch of root.

use std::collections::BTreeMap;

use super::error::{Also, Rejection};
use super::flow::Flow;
use crate::avb::fingerprint;
use crate::world::{FileKind, World};

/// A key's path and its encoding.
type Key = (String, Vec<u8>);

#[derive(Default)]
pub(crate) struct Kept {
    /// By the value of `avb_keys=`.
    trusted: BTreeMap<String, Vec<Key>>,
    /// Keys in the ramdisk's other `avb` folder. They are never trusted; they explain a refusal.
    stray: Vec<Key>,
}

/// Reads the files of a folder, or a list of files. One that is missing is no error: fstabs list keys of future releases.
pub(crate) fn read(world: &dyn World, places: &str) -> Vec<Key> {
    let paths: Vec<String> = match world.names(places, FileKind::File) {
        Ok(names) => {
            names.iter().map(|name| format!("{}/{name}", places.trim_end_matches('/'))).collect()
        }
        Err(_) => places.split(':').map(str::to_owned).collect(),
    };
    paths.into_iter().filter_map(|path| world.read(&path).ok().map(|key| (path, key))).collect()
}

pub(super) fn keep(flow: &Flow<'_>, fstab: &fstab::Fstab) {
    let mut trusted = BTreeMap::new();
    for entry in fstab.entries.iter().filter(|entry| !entry.avb_keys.is_empty()) {
        trusted.entry(entry.avb_keys.clone()).or_insert_with(|| read(flow.world, &entry.avb_keys));
    }
    if !trusted.is_empty() {
        keep_stray(flow, "/first_stage_ramdisk/avb", "");
    }
    flow.record().keys.trusted = trusted;
}

pub(super) fn keep_stray(flow: &Flow<'_>, folder: &str, remark: &str) {
    let keys = read(flow.world, folder);
    flow.record().keys.stray.extend(keys.into_iter().map(|(path, key)| (path + remark, key)));
}

/// The path of the file in `places` that holds `key`: on the ramdisk, or else under the present root.
pub(super) fn find(flow: &Flow<'_>, places: &str, key: &[u8]) -> Result<String, Box<Rejection>> {
    let holder = |keys: &[Key]| {
        keys.iter().find(|(_, known)| !key.is_empty() && known == key).map(|(path, _)| path.clone())
    };
    let mut known = flow.record().keys.trusted.get(places).cloned().unwrap_or_default();
    if holder(&known).is_none() {
        let later: Vec<Key> =
            read(flow.world, places).into_iter().filter(|found| !known.contains(found)).collect();
        known.extend(later);
    }
    holder(&known).ok_or_else(|| {
        Box::new(Rejection::UnknownKey {
            key: fingerprint(key),
            searched: places.to_owned(),
            trusted: known
                .iter()
                .map(|(path, key)| {
                    format!("{} {}", path.rsplit('/').next().unwrap_or(path), fingerprint(key))
                })
                .collect(),
            stray: Also(
                holder(&flow.record().keys.stray)
                    .map(|path| format!("that key is in {path}, which this boot does not read")),
            ),
        })
    })
}
