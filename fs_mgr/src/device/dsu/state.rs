//! Enabling, disabling and wiping, and what there is to tell about a DSU.

use fstab::text::one_line;

use super::{Dsu, Error, Trust};
use crate::device::Context;
use crate::dsu::{self, Slot, State, Status};
use crate::lp::Metadata;
use crate::report::{self, Report};
use crate::world::FileKind;

/// In a slot's folder: where its images are. gsid takes any folder that has this file for a slot.
pub(super) const INSTALL_DIR: &str = "install_dir";
/// Holds `OK` once the slot is whole.
pub(super) const COMPLETE: &str = "complete";
pub(super) const LP_METADATA: &str = "lp_metadata";
/// Not gsid's: marks both slots while one replaces the other, so that the one that is not active can be cleared away.
pub(super) const SWITCHING: &str = "switching";

#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ImageInfo {
    /// Such as `system_gsi`.
    pub name: String,
    pub size: u64,
    pub extents: usize,
}

/// A DSU's state. Parts that are damaged are left out, and named in `damage`.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Overview {
    /// `None` where no DSU is installed.
    pub state: Option<State>,
    pub running: bool,
    pub slot: Option<String>,
    pub folder: Option<String>,
    pub images: Vec<ImageInfo>,
    /// Why the first stage last skipped or refused it.
    pub report: Option<Report>,
    pub damage: Vec<String>,
}

impl Overview {
    /// Whether the next boot tries the DSU.
    pub fn boots_next(&self) -> bool {
        self.state.as_ref().and_then(State::after_boot).is_some()
    }
}

pub(super) fn describe(images: &Metadata) -> Vec<ImageInfo> {
    let describe = |image: &crate::lp::Partition| ImageInfo {
        name: image.name.clone(),
        size: image.size(),
        extents: image.extents.len(),
    };
    images.partitions.iter().map(describe).collect()
}

impl Dsu<'_> {
    pub(crate) fn is_running(&self) -> bool {
        self.device.world.exists(dsu::BOOTED_FILE)
    }

    pub fn overview(&self) -> Result<Overview, Error> {
        let report = self.device.world.read(report::DSU_FILE).ok();
        let mut overview = Overview {
            state: self.state()?,
            running: self.is_running(),
            report: report.and_then(|bytes| Report::parse(&bytes).ok()),
            ..Overview::default()
        };
        if overview.state.is_some() {
            let images = self.active().and_then(|slot| {
                overview.slot = Some(slot.name().to_owned());
                overview.folder = self.folder(&slot).as_deref().map(one_line);
                self.images(&slot)
            });
            match images {
                Ok(images) => overview.images = describe(&images),
                Err(error) => overview.damage.push(one_line(&error.to_string())),
            }
        }
        Ok(overview)
    }

    /// Checks the installed images again, and gives them one boot: the only one, or one in which to be marked
    /// successful. Returns the faults that `trust` lets pass.
    pub fn enable(&self, one_shot: bool, trust: &Trust) -> Result<Vec<String>, Error> {
        if self.installed()?.status == Status::Wipe && !self.is_running() {
            return Err(Error::Wiping);
        }
        let warnings = self.verify_installed(&self.active()?, trust)?;
        self.set_state(&Status::Attempts(0), one_shot).map(|()| warnings)
    }

    pub fn disable(&self) -> Result<(), Error> {
        match self.installed()?.status {
            Status::Wipe => Ok(()),
            _ => self.set_status(&Status::Disabled),
        }
    }

    /// Keeps the running DSU booting until it is disabled. One that is one-shot or disabled stays so.
    pub fn mark_successful(&self) -> Result<Status, Error> {
        if !self.is_running() {
            return Err(Error::NotRunning);
        }
        let state = self.installed()?;
        if matches!(state.status, Status::Attempts(_)) && !state.one_shot {
            return self.set_status(&Status::Sticky).map(|()| Status::Sticky);
        }
        Ok(state.status)
    }

    /// Removes every installation. A running DSU is only marked, for the stock system to remove: then it is `false`.
    pub fn wipe(&self) -> Result<bool, Error> {
        if self.device.world.exists(dsu::STATUS_FILE) {
            // On a full /metadata the mark does not fit, and no status at all stops the boot as well.
            self.set_status(&Status::Wipe).or_else(|error| {
                if self.is_running() {
                    Err(error)
                } else {
                    Ok(self.device.remove(dsu::STATUS_FILE)?)
                }
            })?;
        }
        self.device.remove(report::DSU_FILE)?;
        if self.is_running() {
            return Ok(false);
        }
        let removed: Vec<_> = self.slots().iter().map(|slot| self.remove_slot(slot)).collect();
        removed.into_iter().collect::<Result<(), _>>()?;
        for path in [dsu::ONE_SHOT_FILE, dsu::NAMES_FILE, dsu::ACTIVE_FILE, dsu::STATUS_FILE] {
            self.device.remove(path)?;
        }
        Ok(true)
    }

    /// Carries out a wipe that a running DSU asked for, and removes what a power cut left half-done.
    /// Returns whether it wiped.
    pub fn tidy(&self) -> Result<bool, Error> {
        match self.state()? {
            _ if self.is_running() => Ok(false),
            Some(State { status: Status::Wipe, .. }) => self.wipe(),
            _ => self.remove_leftovers().map(|_| false),
        }
    }

    /// Returns the slot that is installed. Whole slots that gsid keeps beside that one stay too.
    pub(super) fn remove_leftovers(&self) -> Result<Option<Slot>, Error> {
        let is_installed = self.state()?.is_some_and(|state| state.status != Status::Wipe);
        let (active, mut installed) = (self.active().ok().filter(|_| is_installed), None);
        for slot in self.slots() {
            let has = |name| self.device.world.exists(&slot.file(name));
            if Some(&slot) == active.as_ref() && has(LP_METADATA) {
                self.device.remove(&slot.file(SWITCHING))?;
                installed = Some(slot);
            } else if !is_installed || !has(COMPLETE) || has(SWITCHING) {
                match self.remove_slot(&slot) {
                    Err(Error::Unreachable(_)) => {}
                    result => result?,
                }
            }
        }
        Ok(installed)
    }

    pub(super) fn state(&self) -> Result<Option<State>, Error> {
        Ok(State::read(&|path| self.device.world.read(path))?)
    }

    fn installed(&self) -> Result<State, Error> {
        self.state()?.ok_or(Error::NotInstalled)
    }

    pub(super) fn active(&self) -> Result<Slot, Error> {
        Ok(Slot::active(&|path| self.device.world.read(path))?)
    }

    pub(super) fn images(&self, slot: &Slot) -> Result<Metadata, Error> {
        let missing = || dsu::Error::Read {
            path: slot.file(LP_METADATA),
            source: std::io::ErrorKind::NotFound.into(),
        };
        Ok(slot.images(&|path| self.device.world.read(path))?.ok_or_else(missing)?)
    }

    /// The folder of a slot's images, with no slash at its end.
    pub(super) fn folder(&self, slot: &Slot) -> Option<String> {
        let text = self.device.world.read_text(&slot.file(INSTALL_DIR)).ok()?;
        Some(text.trim_end().trim_end_matches('/').to_owned()).filter(|path| path.starts_with('/'))
    }

    pub(super) fn slots(&self) -> Vec<Slot> {
        let names = self.device.world.names(dsu::FOLDER, FileKind::Folder).unwrap_or_default();
        let slots = names.iter().filter_map(|name| Slot::new(name).ok());
        slots.filter(|slot| slot.file("").trim_end_matches('/') != dsu::KEY_FOLDER).collect()
    }

    pub(super) fn set_status(&self, status: &Status) -> Result<(), Error> {
        Ok(self.device.replace(dsu::STATUS_FILE, status.to_string().as_bytes())?)
    }

    /// The status goes last, as it is what makes the other count.
    pub(super) fn set_state(&self, status: &Status, one_shot: bool) -> Result<(), Error> {
        match (self.device.world.exists(dsu::ONE_SHOT_FILE), one_shot) {
            (false, true) => self.device.replace(dsu::ONE_SHOT_FILE, b"1")?,
            (true, false) => self.device.remove(dsu::ONE_SHOT_FILE)?,
            _ => {}
        }
        if self.state()?.is_some_and(|state| state.status == *status) {
            Ok(())
        } else {
            self.set_status(status)
        }
    }

    /// The extents are forgotten before the files are freed, and the files' place is forgotten last.
    pub(super) fn remove_slot(&self, slot: &Slot) -> Result<(), Error> {
        self.device.remove(&slot.file(COMPLETE))?;
        let folder = self.folder(slot);
        // gsid finds the files through lp_metadata, so that stays for as long as they must.
        folder.iter().try_for_each(|folder| self.require_reachable(folder))?;
        self.device.remove(&slot.file(LP_METADATA))?;
        folder.iter().try_for_each(|folder| self.remove_files(folder))?;
        let own = format!("{}/{}", dsu::FOLDER, slot.name());
        for name in self.device.world.names(&own, FileKind::File).context("list", &own)? {
            self.device.remove(&slot.file(&name))?;
        }
        Ok(self.device.remove(&own)?)
    }
}
