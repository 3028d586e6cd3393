//! The slow half of a mount, on its own: Linux 5.2's `fsopen`.

use std::os::fd::OwnedFd;

use rustix::mount::{FsOpenFlags, fsconfig_create, fsconfig_set_flag, fsconfig_set_string, fsopen};

use crate::world::MountRequest;

/// A later `mount(2)` of the device finds this superblock and keeps its options, so they must be exactly the request's.
pub(super) fn create(request: &MountRequest<'_>) -> Option<OwnedFd> {
    // Only these share a superblock by device; and a quoted value may hold a comma.
    if !matches!(request.fs_type, "ext4" | "erofs") || request.options.contains('"') {
        return None;
    }
    let context = fsopen(request.fs_type, FsOpenFlags::FSOPEN_CLOEXEC).ok()?;
    fsconfig_set_string(&context, "source", request.source).ok()?;
    let flags = request.flags.words().filter(|word| matches!(*word, "ro" | "sync" | "lazytime"));
    let flags: Vec<&str> = flags.collect();
    for option in
        flags.into_iter().chain(request.options.split(',').filter(|option| !option.is_empty()))
    {
        match option.split_once('=') {
            Some((key, value)) => fsconfig_set_string(&context, key, value).ok()?,
            None => fsconfig_set_flag(&context, option).ok()?,
        }
    }
    fsconfig_create(&context).ok().map(|()| context)
}
