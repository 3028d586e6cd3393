//! Reads and replaces one slot's metadata.

use super::Error;
use crate::device::{Context, Device};
use crate::lp::{self, Geometry, Metadata};
use crate::volume::Volume;

/// The metadata of the slot with this suffix, as its boot would see it.
pub(in crate::device) fn read(device: &Device<'_>, suffix: &str) -> Result<Metadata, Error> {
    let (name, slot) = (device.super_name(suffix), lp::slot_number(suffix));
    let loaded = Metadata::read(&device.open(&name, false)?, slot);
    let mut metadata = loaded.map_err(|source| Error::Metadata { name, source })?.value;
    metadata.resolve_slot(slot);
    Ok(metadata)
}

/// `None` for a slot that has no valid metadata, and so owns no space. Of one that cannot be read, that is not known.
pub(in crate::device) fn read_if_valid(
    device: &Device<'_>,
    suffix: &str,
) -> Result<Option<Metadata>, Error> {
    fn is_unreadable(error: &lp::Error) -> bool {
        match error {
            lp::Error::BothCopies { primary, backup, .. } => {
                is_unreadable(primary) || is_unreadable(backup)
            }
            other => matches!(other, lp::Error::Io(_)),
        }
    }
    match read(device, suffix) {
        Err(Error::Metadata { source, .. }) if !is_unreadable(&source) => Ok(None),
        read => read.map(Some),
    }
}

/// Replaces both copies of a slot's metadata, so that after a power cut readers find the old or the new.
pub(in crate::device) fn write(
    device: &Device<'_>,
    suffix: &str,
    metadata: &Metadata,
) -> Result<(), Error> {
    let (name, geometry) = (device.super_name(suffix), metadata.geometry);
    let bytes = encode(&name, suffix, metadata)?;
    let volume = device.open(&name, true)?;
    let [primary, backup] = geometry.metadata_offsets(lp::slot_number(suffix));
    // The copy that readers use now goes last: when it is torn, the other one is already whole.
    let primary_in_use = Metadata::read_at(&volume, geometry, primary).is_ok();
    let order = if primary_in_use { [backup, primary] } else { [primary, backup] };
    let store = |bytes: &[u8], offset| {
        volume.write_at(bytes, offset).and_then(|()| volume.sync()).context("write", &name)
    };
    order.into_iter().try_for_each(|offset| store(&bytes, offset))?;
    // A retrofit device's other slot has no geometry before its first update.
    for offset in lp::GEOMETRY_OFFSETS {
        if Geometry::read_at(&volume, offset).ok() != Some(geometry) {
            store(&geometry.encode(), offset)?;
        }
    }
    Ok(())
}

pub(super) fn encode(name: &str, suffix: &str, metadata: &Metadata) -> Result<Vec<u8>, Error> {
    let (slot, count) = (lp::slot_number(suffix), metadata.geometry.slot_count);
    let bytes =
        if slot < count { metadata.encode() } else { Err(lp::Error::NoSuchSlot { slot, count }) };
    bytes.map_err(|source| Error::Metadata { name: name.to_owned(), source })
}
