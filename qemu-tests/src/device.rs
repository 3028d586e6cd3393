//! A built device: a folder with its disks, and what is needed to switch it on.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tempfile::TempDir;

use crate::description::{Bootloader, Disk, MAIN_DISK, SecondStage};
use crate::{
    Arch, Boot, Description, Launch, Outcome, Slot, Vm, bootloader, builder, host, launcher,
    progress,
};

const STORED_FILE: &str = "built-device.toml";
/// Of each TOML file in a device's folder.
const FORMAT_VERSION: i64 = 1;
/// Two slots' tries, and a restart into `eio` for each.
const MAX_BOOTS: usize = 16;

pub struct Device {
    folder: PathBuf,
    pub(crate) stored: Stored,
    _temporary: Option<TempDir>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Stored {
    pub fingerprint: String,
    pub arch: Arch,
    pub hardware: String,
    /// The slot that was filled first; `None` without slots.
    pub first_slot: Option<Slot>,
    pub has_recovery: bool,
    pub ramoops: bool,
    /// Of a retrofit device: the partition with the metadata.
    pub super_partition: Option<String>,
    /// The fingerprint of the key that the bootloader trusts.
    pub trusted_key: String,
    pub device_tree: BTreeMap<String, String>,
    pub bootloader: Bootloader,
    pub second_stage: SecondStage,
    /// In the order of their addresses, `main` first.
    pub disks: Vec<(String, Disk)>,
}

impl Stored {
    fn new(description: &Description) -> Result<Self> {
        let mut disks: Vec<_> = description.disks.clone().into_iter().collect();
        disks.sort_by_key(|(name, _)| name != MAIN_DISK);
        Ok(Self {
            fingerprint: description.fingerprint(),
            arch: description.arch,
            hardware: description.hardware.clone(),
            first_slot: description.ab.then_some(description.slot),
            has_recovery: description.ramdisk.recovery,
            ramoops: description.kernel.ramoops,
            super_partition: description.super_partition.retrofit.first().cloned(),
            trusted_key: builder::trusted_key(description)?,
            device_tree: description.device_tree.clone(),
            bootloader: description.bootloader.clone(),
            second_stage: description.second_stage.clone(),
            disks,
        })
    }

    pub fn disk(&self, wanted: &str) -> Result<(usize, &Disk)> {
        let index = self.disks.iter().position(|(name, _)| name == wanted);
        index
            .map(|index| (index, &self.disks[index].1))
            .with_context(|| format!("there is no disk {wanted:?}"))
    }
}

impl Device {
    /// Builds the described device in a temporary folder.
    pub fn from_toml(description: &str) -> Result<Self> {
        Self::build_temporary(&Description::parse(description)?)
    }

    /// Builds a device in a folder that is removed when it is dropped.
    pub fn build_temporary(description: &Description) -> Result<Self> {
        let temporary = TempDir::with_prefix("firststage-device-")?;
        let device = Self::build_in(description, temporary.path())?;
        Ok(Self { _temporary: Some(temporary), ..device })
    }

    /// Builds a device in `folder`, which must be empty or missing. On an error it stays so.
    pub fn build(description: &Description, folder: &Path) -> Result<Self> {
        let is_free = !folder.exists()
            || fs::read_dir(folder).is_ok_and(|mut entries| entries.next().is_none());
        ensure!(is_free, "{} is neither an empty folder nor a built device", folder.display());
        let existed = folder.exists();
        fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))?;
        // The file that makes it a device comes last, so a killed build is never taken for one.
        Self::build_in(description, folder).inspect_err(|_| {
            // The build's own error is the one to report, so these are not.
            for path in
                fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
            {
                let _ = fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path));
            }
            if !existed {
                let _ = fs::remove_dir(folder);
            }
        })
    }

    fn build_in(description: &Description, folder: &Path) -> Result<Self> {
        description.check()?;
        let device = Self {
            folder: std::path::absolute(folder)?,
            stored: Stored::new(description)?,
            _temporary: None,
        };
        builder::build(description, &device)?;
        device.save(STORED_FILE, &device.stored)?;
        Ok(device)
    }

    /// Whether a device was built in `folder`.
    pub fn is_in(folder: &Path) -> bool {
        folder.join(STORED_FILE).exists()
    }

    /// Opens a device as its last boot left it.
    pub fn open(folder: &Path) -> Result<Self> {
        Ok(Self {
            folder: std::path::absolute(folder)?,
            stored: load(&folder.join(STORED_FILE))?,
            _temporary: None,
        })
    }

    /// Whether `description` differs from the device's own in no more than [`Device::with_settings_of`] takes.
    pub fn has_images_of(&self, description: &Description) -> bool {
        self.stored.fingerprint == description.fingerprint()
    }

    /// Takes over the bootloader's settings and the second stage's commands, for this and later boots.
    pub fn with_settings_of(mut self, description: &Description) -> Result<Self> {
        self.stored.trusted_key = builder::trusted_key(description)?;
        self.stored.bootloader = description.bootloader.clone();
        self.stored.second_stage = description.second_stage.clone();
        self.save(STORED_FILE, &self.stored)?;
        Ok(self)
    }

    /// The image file of a disk.
    pub fn disk(&self, name: &str) -> PathBuf {
        self.folder.join(format!("{name}.disk"))
    }

    /// The boot ramdisk, as the boot image has it.
    pub fn ramdisk(&self) -> PathBuf {
        self.folder.join("ramdisk.lz4")
    }

    /// The folder of the first slot's images as they were built: `boot.img`, `super.img`, `system.img` and so on.
    pub fn images(&self) -> PathBuf {
        self.folder.join("images")
    }

    /// The file with the log of the last boot.
    pub fn console_log(&self) -> PathBuf {
        self.folder.join("console.log")
    }

    pub(crate) fn memory(&self) -> PathBuf {
        self.folder.join("memory")
    }

    pub(crate) fn folder(&self) -> &Path {
        &self.folder
    }

    /// The controller of a disk, as `androidboot.boot_devices` names it.
    pub fn boot_device(&self, disk: &str) -> Result<String> {
        let (index, disk) = self.stored.disk(disk)?;
        Ok(launcher::controller_path(self.stored.arch, index, disk.bus))
    }

    /// The command line that the bootloader would pass now, were it to refuse nothing.
    pub fn cmdline(&self) -> Result<String> {
        bootloader::preview_cmdline(self)
    }

    /// Switches the device on. It is an error if the bootloader refuses.
    pub fn start(&self) -> Result<Vm<'_>> {
        self.start_with(Launch::default())
    }

    pub fn start_with(&self, launch: Launch) -> Result<Vm<'_>> {
        match bootloader::power_on(self)? {
            Ok(handover) => Vm::start(self, launch, handover),
            Err(refusal) => bail!("{}", Outcome::Refused(refusal.reason)),
        }
    }

    /// One power-on: the second stage runs the description's commands and powers off.
    pub fn boot(&self) -> Result<Boot> {
        self.boot_with(Launch::default())
    }

    pub fn boot_with(&self, launch: Launch) -> Result<Boot> {
        match bootloader::power_on(self)? {
            Ok(handover) => {
                let _step = launch.is_quiet().then(|| progress::step("booting under QEMU"));
                Vm::start(self, launch, handover)?.run_described_commands()
            }
            Err(refusal) => Ok(Boot::refused(refusal.reason, refusal.log)),
        }
    }

    /// Boots again after each restart, for as long as the next boot may go otherwise.
    pub fn boot_until_settled(&self) -> Result<Vec<Boot>> {
        self.boot_until_settled_with(Launch::default())
    }

    pub fn boot_until_settled_with(&self, launch: Launch) -> Result<Vec<Boot>> {
        let mut boots = Vec::new();
        loop {
            let boot = self.boot_with(launch.clone())?;
            let goes_on = match &boot.outcome {
                Outcome::Reboot(target) if target != "bootloader" && target != "fastboot" => {
                    // The same end twice means a loop, unless the bootloader is counting tries.
                    let is_repeat =
                        |last: &Boot| (&last.outcome, last.slot) == (&boot.outcome, boot.slot);
                    !boots.last().is_some_and(is_repeat)
                        || bootloader::is_on_trial(self, boot.slot)?
                }
                Outcome::Reboot(_) | Outcome::Panic => bootloader::is_on_trial(self, boot.slot)?,
                _ => false,
            };
            boots.push(boot);
            if !goes_on || boots.len() == MAX_BOOTS {
                return Ok(boots);
            }
        }
    }

    /// Writes a TOML file into the device's folder, whole or not at all.
    pub(crate) fn save(&self, name: &str, value: &impl Serialize) -> Result<()> {
        let text = format!("version = {FORMAT_VERSION}\n{}", toml::to_string(value)?);
        Ok(images::write_file(self.folder.join(name), text.as_bytes())?)
    }
}

/// Reads what [`Device::save`] wrote.
pub(crate) fn load<T: DeserializeOwned>(path: &Path) -> Result<T> {
    let bytes = host::read(path)?;
    let parse = || {
        let table: toml::Table = fstab::text::decode(&bytes)?.text.parse()?;
        let version = table.get("version").context("it has no version")?;
        ensure!(
            version.as_integer() == Some(FORMAT_VERSION),
            "it has version {version}, expected {FORMAT_VERSION}"
        );
        Ok(table.try_into()?)
    };
    parse().with_context(|| path.display().to_string())
}
