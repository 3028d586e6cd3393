//! Virtual A/B. Snapshots are not mapped, so a slot that needs them must not boot from the partitions below them.

use std::io;

use super::error::{Error, Result};
use super::flow::Flow;

/// Holds the suffix of the slot that the update started from.
const BOOT_INDICATOR: &str = "/metadata/ota/snapshot-boot";
const SAME_SLOT_INDICATOR: &str = "/metadata/ota/snapshot-boot-without-slot-switch";
const ROLLBACK_INDICATOR: &str = "/metadata/ota/rollback-indicator";
const STATE: &str = "/metadata/ota/state";

pub(super) fn check(flow: &Flow<'_>) -> Result<()> {
    let source_slot = flow.world.read(BOOT_INDICATOR).unwrap_or_default();
    if source_slot.is_empty() {
        return Ok(());
    }
    let state = match (source_slot == flow.slot.as_bytes(), flow.world.exists(SAME_SLOT_INDICATOR))
    {
        (true, true) => Some("snapshots without a slot switch".to_owned()),
        (false, true) => None,
        (true, false) => {
            note_rollback(flow);
            None
        }
        (false, false) => match flow.world.read(STATE) {
            Ok(bytes) => state_with_snapshots(&bytes).map(|state| format!("the update is {state}")),
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            Err(error) => Some(format!("the update's state cannot be read: {error}")),
        },
    };
    state.map_or(Ok(()), |state| Err(Error::Snapshots { slot: flow.slot.clone(), state }.into()))
}

fn note_rollback(flow: &Flow<'_>) {
    match flow.world.write(ROLLBACK_INDICATOR, b"1") {
        Ok(()) => flow.info("Virtual A/B: booting the update's source slot, which rolls it back"),
        Err(error) => flow.warn(format!("cannot write {ROLLBACK_INDICATOR}: {error}")),
    }
}

/// The file is a protobuf whose first field is the state, or before Android 11 a word.
fn state_with_snapshots(bytes: &[u8]) -> Option<&'static str> {
    match bytes {
        [8, 2, ..] | b"unverified" => Some("unverified"),
        [8, 3, ..] | b"merging" => Some("merging"),
        [8, 6, ..] | b"merge-failed" => Some("stuck in a failed merge"),
        _ => None,
    }
}
