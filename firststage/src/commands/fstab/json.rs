//! Entries under the field names of AOSP's `FstabEntry`, with its values for what is absent.

use std::io::{self, Write};

use fstab::{Entry, ZramSize};
use serde_json::{Value, json};

/// An array with one entry a line, which suits `diff` and `grep`.
pub fn write(out: &mut impl Write, entries: &[Entry]) -> io::Result<()> {
    let lines: Vec<String> = entries.iter().map(|entry| to_json(entry).to_string()).collect();
    writeln!(out, "[\n{}\n]", lines.join(",\n"))
}

fn to_json(entry: &Entry) -> Value {
    let mut flags: Vec<&str> = entry.flags.iter().map(|flag| flag.aosp_name()).collect();
    flags.sort_unstable();
    let (zram_size, zram_percent) = match entry.zram_size {
        Some(ZramSize::Bytes(size)) => (size, None),
        Some(ZramSize::Percent(share)) => (0, Some(share)),
        None => (0, None),
    };
    json!({
        "line": entry.line,
        "blk_device": entry.blk_device,
        "logical_partition_name": entry.logical_partition_name,
        "mount_point": entry.mount_point,
        "fs_type": entry.fs_type,
        "flags": entry.mount_flags.0,
        "fs_options": entry.fs_options,
        // AOSP fills this in while it mounts, never while it parses.
        "fs_checkpoint_opts": "",
        "metadata_key_dir": entry.metadata_key_dir,
        "metadata_encryption_options": entry.metadata_encryption_options,
        "length": entry.length,
        "label": entry.label,
        "partnum": entry.partnum.unwrap_or(-1),
        "swap_prio": entry.swap_prio.unwrap_or(-1),
        "max_comp_streams": entry.max_comp_streams,
        "zram_size": zram_size,
        "zram_percent": zram_percent,
        "reserved_size": entry.reserved_size,
        "readahead_size_kb": entry.readahead_size_kb.map_or(-1, i64::from),
        "encryption_options": entry.encryption_options,
        "erase_blk_size": entry.erase_blk_size,
        "logical_blk_size": entry.logical_blk_size,
        "sysfs_path": entry.sysfs_path,
        "vbmeta_partition": entry.vbmeta_partition,
        "zram_backingdev_size": entry.zram_backingdev_size,
        "avb_keys": entry.avb_keys,
        "lowerdir": entry.lowerdir,
        "avb_hashtree_digest": entry.avb_hashtree_digest,
        "devices": entry.user_devices.iter().map(|(kind, path)| json!({ "kind": kind, "path": path })).collect::<Value>(),
        "fs_mgr_flags": flags,
    })
}
