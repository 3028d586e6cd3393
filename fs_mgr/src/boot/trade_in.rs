//! Trade-in mode: a device that was evaluated for resale must be wiped before it boots again.

use super::disks;
use super::error::{Error, Result};
use super::flow::Flow;
use crate::misc::BootloaderMessage;

/// Counts the attempts; recovery's wipe removes it.
const INDICATOR: &str = "/metadata/tradeinmode/wipe";
/// After this many, recovery shows its menu instead, so that the device does not loop.
const MAX_ATTEMPTS: u32 = 3;

/// Whether the device must now restart into recovery.
pub(super) fn request_wipe(flow: &Flow<'_>) -> Result<bool> {
    let Ok(count) = flow.world.read(INDICATOR) else { return Ok(false) };
    let attempt = String::from_utf8_lossy(&count).parse().unwrap_or(0u32).saturating_add(1);
    if let Err(error) = flow
        .world
        .write(INDICATOR, attempt.to_string().as_bytes())
        .and_then(|()| flow.world.sync(INDICATOR))
    {
        flow.warn(format!("cannot write {INDICATOR}: {error}"));
    }
    let listed = flow
        .record()
        .fstab
        .iter()
        .flat_map(|(_, fstab)| &fstab.entries)
        .find(|entry| entry.mount_point == "/misc")
        .map(|entry| entry.partition_name().to_owned());
    let misc = disks::find(flow, listed.as_deref().unwrap_or("misc"))?;
    let options: &[&str] =
        if attempt <= MAX_ATTEMPTS { &["--wipe_data", "--reason=tradeinmode"] } else { &[] };
    let message = BootloaderMessage {
        command: BootloaderMessage::BOOT_RECOVERY.to_owned(),
        recovery_options: options.iter().map(|option| (*option).to_owned()).collect(),
    };
    let written = flow.world.open(&misc, true).and_then(|volume| message.write(&volume));
    written.map_err(|source| Error::File {
        action: "write the bootloader message to",
        path: misc.node(),
        source,
    })?;
    flow.info("trade-in mode: restarting into recovery to wipe the device");
    Ok(true)
}
