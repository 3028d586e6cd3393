//! Finds the fstab, in AOSP's order.

use fstab::{Flag, Fstab};

use super::error::{Error, List, Result};
use super::flow::Flow;

const SUFFIX_KEYS: [&str; 3] = ["fstab_suffix", "hardware", "hardware.platform"];
/// The first two exist only once the first stage is over.
const FOLDERS: [&str; 6] = [
    "/odm/etc/",
    "/vendor/etc/",
    "/system/etc/",
    "/first_stage_ramdisk/system/etc/",
    "/",
    "/first_stage_ramdisk/",
];
const SKIP_MOUNT: &str = "/system/system_ext/etc/init/config/skip_mount.cfg";

/// The device's fstab, with the slot applied.
pub(crate) struct Found {
    /// A path, or "the device tree".
    pub origin: String,
    /// The device tree's entries, then the file's.
    pub all: Fstab,
    /// Those for the first stage.
    pub early: Fstab,
}

/// A device tree's fstab is all for the first stage, and then the file's is not.
pub(crate) fn find(flow: &Flow<'_>) -> Result<Found> {
    let file = from_file(flow);
    let Some(early) = from_device_tree(flow) else {
        let (origin, all) = file?;
        let mut early = Fstab::default();
        early
            .entries
            .extend(all.entries.iter().filter(|entry| entry.has(Flag::FirstStageMount)).cloned());
        return Ok(Found { origin, all, early });
    };
    let mut all = early.clone();
    all.entries.extend(file.into_iter().flat_map(|(_, file)| file.entries));
    Ok(Found { origin: "the device tree".to_owned(), all, early })
}

/// Takes out the entries that the root's `skip_mount.cfg` names.
pub(crate) fn skip_mounts(flow: &Flow<'_>, fstab: &mut Fstab) -> Vec<fstab::Entry> {
    flow.world.read_text(SKIP_MOUNT).map(|config| fstab.skip_mounts(&config)).unwrap_or_default()
}

fn from_device_tree(flow: &Flow<'_>) -> Option<Fstab> {
    let text = flow.params.device_tree().fstab().map_err(|error| error.to_string()).transpose()?;
    let parsed = text.and_then(|text| {
        parse(flow, "the device tree's fstab", text.as_bytes()).map_err(|failure| failure.cause)
    });
    parsed.map_err(|fault| flow.warn(format!("{fault}; using the fstab file"))).ok()
}

fn from_file(flow: &Flow<'_>) -> Result<(String, Fstab)> {
    let path = path(flow)?;
    let bytes = flow.world.read(&path).map_err(|source| Error::File {
        action: "read",
        path: path.clone(),
        source,
    })?;
    parse(flow, &path, &bytes).map(|fstab| (path, fstab))
}

pub(crate) fn parse(flow: &Flow<'_>, path: &str, bytes: &[u8]) -> Result<Fstab> {
    let mut fstab =
        Fstab::parse(bytes).map_err(|source| Error::Fstab { path: path.to_owned(), source })?;
    fstab
        .select_slot(&flow.slot)
        .map_err(|source| Error::NoSlot { path: path.to_owned(), source })?;
    Ok(fstab)
}

/// The fstab file that this boot uses.
pub(crate) fn path(flow: &Flow<'_>) -> Result<String> {
    let suffixes = SUFFIX_KEYS.iter().filter_map(|key| flow.params.get(key));
    let (names, folders): (Vec<String>, &[&str]) = if flow.in_recovery() {
        (
            suffixes
                .map(|suffix| format!("recovery.fstab.{suffix}"))
                .chain(["recovery.fstab".to_owned()])
                .collect(),
            &["/etc/"],
        )
    } else {
        (suffixes.map(|suffix| format!("fstab.{suffix}")).collect(), &FOLDERS)
    };
    let mut paths =
        names.iter().flat_map(|name| folders.iter().map(move |folder| format!("{folder}{name}")));
    paths.find(|path| flow.world.exists(path)).ok_or_else(|| {
        let present = present(flow);
        if names.is_empty() {
            Error::NoHardware { present }
        } else {
            Error::NoFstab {
                names: List(names.clone()),
                folders: folders.iter().collect(),
                present,
            }
        }
        .into()
    })
}

/// Every file that looks like an fstab, also in folders where people put one by mistake.
fn present(flow: &Flow<'_>) -> List {
    let folders = FOLDERS.into_iter().chain([
        "/etc/",
        "/first_stage_ramdisk/etc/",
        "/first_stage_ramdisk/vendor/etc/",
    ]);
    let in_folder = |folder: &'static str| {
        let mut names: Vec<String> =
            flow.world.list(folder).unwrap_or_default().into_iter().map(|(name, _)| name).collect();
        names.sort_unstable();
        names
            .into_iter()
            .filter(|name| name.contains("fstab"))
            .map(move |name| format!("{folder}{name}"))
    };
    List(folders.flat_map(in_folder).collect())
}
