//! Finds the cause behind an errno. All of it runs only after a failure, so it may be slow.

use std::io;

use fstab::{Entry, Flag, MountFlags};

use super::error::{Also, Error, List, Result};
use super::flow::Flow;
use super::{Failure, Mount, MountState, SECOND_STAGE, Verdict, mapper, verity};
use crate::probe::{self, Content, Kind};
use crate::world::BlockDevice;

/// The modules that did not load, which may be why something else is missing.
pub(crate) fn module_failures(flow: &Flow<'_>) -> Also {
    let failures: List = flow.record().module_failures.iter().collect();
    Also((!failures.0.is_empty()).then(|| format!("{failures:.300}")))
}

/// The kernel's latest lines of which `is_about` holds.
pub(crate) fn complaint(flow: &Flow<'_>, is_about: &dyn Fn(&str) -> bool) -> Also {
    let mut lines: Vec<String> = flow
        .world
        .kernel_log()
        .into_iter()
        .filter(|line| !line.starts_with("init: ") && is_about(line))
        .collect();
    lines.dedup();
    Also((!lines.is_empty()).then(|| {
        format!("the kernel says \"{}\"", lines[lines.len().saturating_sub(3)..].join("; "))
    }))
}

/// Whether `line` has `name` as a whole word: `dm-1` is not in `dm-12`.
pub(crate) fn mentions(line: &str, name: &str) -> bool {
    let in_word = |found: char| found.is_ascii_alphanumeric() || found == '_';
    line.match_indices(name).any(|(at, _)| {
        let runs_on = name.ends_with(in_word) && line[at + name.len()..].starts_with(in_word);
        !runs_on && !line[..at].ends_with(in_word)
    })
}

fn complaint_about(flow: &Flow<'_>, device: &BlockDevice, line: &Entry) -> Also {
    // Option parsers name the option and not the device.
    let about_option = |said: &str| {
        let mut names = line
            .fs_options
            .split(',')
            .filter_map(|option| option.split('=').next())
            .filter(|name| !name.is_empty());
        if said.starts_with("SELinux: Unable to set superblock options") {
            return names.any(|name| name.ends_with("context"));
        }
        said.to_ascii_lowercase().starts_with(&line.fs_type)
            && !said.contains("mounted")
            && names.any(|name| mentions(said, name))
    };
    let is_news = |said: &str| {
        !said.starts_with(' ')
            && !said.contains("mounted filesystem")
            && !said.contains("unmounting")
    };
    complaint(flow, &|said| is_news(said) && mentions(said, &device.name) || about_option(said))
}

pub(crate) fn unreadable(
    flow: &Flow<'_>,
    entry: &Entry,
    device: &BlockDevice,
    source: io::Error,
) -> Error {
    let disk = mapper::stack(flow, device).pop().map_or_else(String::new, |bottom| bottom.disk);
    let complaint = complaint(flow, &|said| {
        said.contains("error") && (mentions(said, &device.name) || mentions(said, &disk))
    });
    Error::Unreadable {
        mount_point: entry.mount_point.clone(),
        partition: entry.partition_name().to_owned(),
        source,
        complaint,
    }
}

/// Why no line of a mount point could be mounted. `attempts` are the kernel's answers, for the lines that it was asked for.
pub(crate) fn refusal(
    flow: &Flow<'_>,
    mount: &Mount,
    lines: &[Entry],
    attempts: Vec<(&Entry, io::Error)>,
) -> Failure {
    let entry = &mount.entry;
    let (mount_point, partition) = (entry.mount_point.clone(), entry.partition_name().to_owned());
    let (Some(source), Some(device)) = (&mount.source, mount.device()) else {
        return Failure::new(&format!("{mount_point} has no device"), "");
    };
    if matches!(mount.verdict, Verdict::Verity(_)) {
        let about = format!("{}: ", source.number());
        let complaint =
            complaint(flow, &|said| said.contains("is corrupted") && mentions(said, &about));
        if complaint.0.is_some() {
            return Error::DamagedData { mount_point, partition, complaint }.into();
        }
    }
    // Read below dm-verity, which might restart the machine over a block that it is asked for.
    let (found, source_size) = match flow.world.open(source, false).and_then(|volume| {
        if let Verdict::Verity(verified) = &mount.verdict {
            verity::read_top(&verified.tree, &volume).transpose()?;
        }
        Ok((probe::identify(&volume)?, volume.size()))
    }) {
        Ok(found) => found,
        Err(error) => return unreadable(flow, entry, source, error).into(),
    };
    let features = features(&found);
    let fits = |line: &Entry| {
        Kind::of_fs_type(&line.fs_type)
            .map_or(found.kind == Kind::Unknown, |listed| listed == found.kind)
    };
    let Some((line, error)) = attempts.into_iter().find(|(line, _)| fits(line)) else {
        return Error::WrongContent {
            mount_point,
            partition,
            found,
            features,
            listed: lines.iter().map(|line| &line.fs_type).collect(),
        }
        .into();
    };
    let fs_type = line.fs_type.clone();
    let size = if let Verdict::Verity(verified) = &mount.verdict {
        verified.tree.image_size
    } else {
        source_size
    };
    match found.size {
        _ if error.raw_os_error() == Some(libc::ENODEV) => Error::NoFilesystem {
            mount_point,
            fs_type,
            known: filesystems(flow),
            modules: module_failures(flow),
        },
        _ if matches!(error.raw_os_error(), Some(libc::EACCES | libc::EROFS))
            && !line.mount_flags.contains(MountFlags::READ_ONLY)
            && mapper::behind(flow, device, |mapping| mapping.table.read_only) == Some(true) =>
        {
            Error::NotWritable {
                mount_point,
                partition,
                line: line.line,
                complaint: complaint_about(flow, device, line),
            }
        }
        Some(needed) if needed > size => {
            Error::Shrunk { mount_point, partition, fs_type, needed, size }
        }
        _ => {
            let features = if found.kind == Kind::Erofs { features } else { String::new() };
            Error::Refused {
                mount_point,
                partition,
                fs_type,
                features,
                options: line.fs_options.clone(),
                source: error,
                complaint: complaint_about(flow, device, line),
            }
        }
    }
    .into()
}

fn features(content: &Content) -> String {
    if content.features.is_empty() {
        String::new()
    } else {
        format!(" (features: {})", content.features.join(", "))
    }
}

/// The kernel's filesystems that live on a block device.
fn filesystems(flow: &Flow<'_>) -> List {
    flow.world
        .read_text("/proc/filesystems")
        .unwrap_or_default()
        .lines()
        .filter(|line| !line.starts_with("nodev"))
        .map(str::trim_ascii)
        .collect()
}

pub(super) fn require_second_stage(flow: &Flow<'_>) -> Result<()> {
    let source = match flow.world.kind(SECOND_STAGE[0]) {
        Err(error) if error.kind() != io::ErrorKind::Unsupported => error,
        _ => return Ok(()),
    };
    let system =
        flow.record().mounts.iter().find(|mount| mount.entry.mount_point == "/system").cloned();
    Err(match system {
        Some(mount) if mount.state != MountState::Mounted => return Ok(()),
        _ if !matches!(source.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {
            Error::Exec { source }
        }
        Some(mount) => {
            let mut top: List = flow
                .world
                .list("/")
                .unwrap_or_default()
                .into_iter()
                .map(|(name, _)| name)
                .collect();
            top.0.sort_unstable();
            Error::NoSecondStage { partition: mount.entry.partition_name().to_owned(), top }
        }
        None => Error::SystemNotMounted { reason: why_no_system(flow) },
    }
    .into())
}

fn why_no_system(flow: &Flow<'_>) -> String {
    if flow.in_recovery() {
        return "the ramdisk has /system/bin/recovery, and androidboot.force_normal_boot is not 1"
            .to_owned();
    }
    let Some((origin, fstab)) = flow.record().fstab.clone() else {
        return "no fstab was read".to_owned();
    };
    let Some(entry) =
        fstab.entries.iter().find(|entry| matches!(entry.mount_point.as_str(), "/system" | "/"))
    else {
        return format!("{origin} has no /system line");
    };
    if entry.has(Flag::FirstStageMount) {
        return format!(
            "line {} of {origin} mounts {} on /, which only the kernel's root= can do",
            entry.line, entry.blk_device
        );
    }
    let lints = fstab.lints().into_iter().filter(|lint| {
        lint.line == entry.line && !matches!(lint.kind, fstab::LintKind::NotFirstStage { .. })
    });
    lints.fold(format!("line {} of {origin} lacks first_stage_mount", entry.line), |text, lint| {
        format!("{text}; {lint}")
    })
}
