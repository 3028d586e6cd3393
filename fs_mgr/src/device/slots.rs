//! The A/B slot record in `misc`, changed as Android's boot control HAL changes it.

use super::{Context, Device};
use crate::lp;
use crate::misc::{BootControl, Slot};
use crate::volume::Volume;

const TOP_PRIORITY: u8 = 15;
const NEW_SLOT_TRIES: u8 = 6;
/// The states of a snapshot merge, by their numbers in the record.
pub const MERGE_STATES: [&str; 5] = ["none", "unknown", "snapshotted", "merging", "cancelled"];

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(transparent)]
    Device(#[from] super::Error),
    #[error("the device has no slots: androidboot.slot_suffix is not set")]
    NoSlots,
    #[error("there is no slot {slot}: the device has {count}, numbered from 0")]
    NoSuchSlot { slot: usize, count: usize },
    #[error("slot {0} is the only one that boots; make another one active first")]
    LastBootable(usize),
    #[error("'{0}' is no merge status; expected one of {MERGE_STATES:?}")]
    MergeStatus(String),
}

/// The slots of a running device. Each change is one write, within one sector.
pub struct Slots<'a> {
    misc: Box<dyn Volume + 'a>,
    current: usize,
    record: BootControl,
}

/// `_a` for slot 0, and so on.
pub fn suffix(slot: usize) -> String {
    format!("_{}", ('a'..='z').nth(slot).unwrap_or('?'))
}

impl<'a> Slots<'a> {
    /// A missing or damaged record reads as a new one in which the running slot is good.
    pub fn open(device: &Device<'a>) -> Result<Self, Error> {
        let running = device.params().slot_suffix();
        if running.is_empty() {
            return Err(Error::NoSlots);
        }
        let current = lp::slot_number(&running) as usize;
        let misc = device.open("misc", true)?;
        let stored = BootControl::read(&misc).context("read", "misc")?;
        let slots = Self { misc, current, record: stored.unwrap_or(BootControl::fresh(current)) };
        slots.slot(current)?;
        Ok(slots)
    }

    /// The running slot.
    pub fn current(&self) -> usize {
        self.current
    }

    /// The slot that the bootloader tries next.
    pub fn active(&self) -> usize {
        self.record.active_slot().unwrap_or(self.current)
    }

    pub fn all(&self) -> &[Slot] {
        &self.record.slots
    }

    pub fn slot(&self, slot: usize) -> Result<Slot, Error> {
        self.all().get(slot).copied().ok_or(Error::NoSuchSlot { slot, count: self.all().len() })
    }

    /// One of [`MERGE_STATES`].
    pub fn merge_status(&self) -> &'static str {
        MERGE_STATES.get(usize::from(self.record.merge_status)).unwrap_or(&MERGE_STATES[1])
    }

    pub fn set_merge_status(&mut self, status: &str) -> Result<(), Error> {
        let number = (0..).zip(MERGE_STATES).find(|(_, name)| *name == status);
        let (number, _) = number.ok_or_else(|| Error::MergeStatus(status.to_owned()))?;
        self.store(BootControl { merge_status: number, ..self.record.clone() })
    }

    pub fn mark_successful(&mut self) -> Result<(), Error> {
        self.store(self.with_current_successful())
    }

    /// Has the bootloader try `slot` next, and fall back if it is not marked successful in time.
    pub fn set_active(&mut self, slot: usize) -> Result<(), Error> {
        let (before, running) = (self.slot(slot)?, slot == self.current);
        let mut record = self.record.clone();
        for other in &mut record.slots {
            other.priority = other.priority.min(TOP_PRIORITY - 1);
        }
        // What is known of the running slot stays true; another one must prove itself again.
        record.slots[slot] = Slot {
            priority: TOP_PRIORITY,
            tries_remaining: NEW_SLOT_TRIES,
            successful: running && before.successful,
            verity_corrupted: running && before.verity_corrupted,
        };
        self.store(record)
    }

    pub fn set_unbootable(&mut self, slot: usize) -> Result<(), Error> {
        self.slot(slot)?;
        let record = without(self.record.clone(), slot);
        record.active_slot().ok_or(Error::LastBootable(slot))?;
        self.store(record)
    }

    /// The first two steps of an update: the running slot is successful, and `target` does not boot.
    pub(super) fn begin_update(&mut self, target: usize) -> Result<(), Error> {
        self.slot(target)?;
        self.store(without(self.with_current_successful(), target))
    }

    fn with_current_successful(&self) -> BootControl {
        let mut record = self.record.clone();
        let slot = &mut record.slots[self.current];
        // Some bootloaders take a slot without tries for unbootable, successful or not.
        (slot.successful, slot.tries_remaining, slot.priority) = (true, 1, slot.priority.max(1));
        record
    }

    fn store(&mut self, record: BootControl) -> Result<(), Error> {
        if BootControl::read(&self.misc).ok().flatten().as_ref() != Some(&record) {
            record.write(&self.misc).context("write", "misc")?;
        }
        self.record = record;
        Ok(())
    }
}

fn without(mut record: BootControl, slot: usize) -> BootControl {
    (record.slots[slot].successful, record.slots[slot].tries_remaining) = (false, 0);
    record
}
