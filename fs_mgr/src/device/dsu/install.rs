//! Installs a package in a new slot, and switches to it once it is whole and verified.

use fstab::{DSU_SUFFIX, DSU_USERDATA};

use super::state::{self, COMPLETE, INSTALL_DIR, LP_METADATA, SWITCHING};
use super::verify::Judge;
use super::{Dsu, Error, Filesystem, ImageInfo, Trust};
use crate::avb::HashtreeDescriptor;
use crate::device::extents::Extents;
use crate::device::package::{self, Image, Package, verify_tree};
use crate::device::{Context, Progress, Step};
use crate::dsu::{self, Slot, State, Status};
use crate::lp::{self, Extent, Metadata, Partition};
use crate::volume::Volume;
use crate::world::BlockDevice;
use crate::{SECTOR, report};

const DATA: &str = "/data";
/// vold mounts each card in a folder of this one.
const CARDS: &str = "/mnt/media_rw/";
/// This much of userdata is zeroed, so that it counts as wiped and has no superblock.
const WIPED_SIZE: usize = 1 << 20;
/// gsid's room for metadata. It grows here where there are more extents than fit.
const METADATA_ROOM: u32 = 256 << 10;

/// How to install.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Install {
    /// A mount point. Without one, an SD card that has room is preferred to `/data`.
    pub storage: Option<String>,
    pub userdata_size: u64,
    /// Whether the next boot tries it.
    pub enable: bool,
    pub one_shot: bool,
    pub trust: Trust,
}

impl Default for Install {
    fn default() -> Self {
        Self {
            storage: None,
            userdata_size: 8 << 30,
            enable: true,
            one_shot: false,
            trust: Trust::default(),
        }
    }
}

#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Installed {
    pub slot: String,
    pub folder: String,
    pub images: Vec<ImageInfo>,
    /// Entries of the zip that were not installed.
    pub ignored: Vec<String>,
    pub warnings: Vec<String>,
}

/// An installation under way.
struct Job<'a> {
    dsu: &'a Dsu<'a>,
    storage: String,
    filesystem: Filesystem,
    folder: String,
    userdata_size: u64,
    replaces: bool,
    judge: Judge,
    images: Metadata,
    progress: &'a Progress<'a>,
}

impl Dsu<'_> {
    /// An installed DSU is replaced only once the new one is verified. After a failure nothing of the new one is left.
    pub fn install(
        &self,
        package: &mut Package<'_>,
        options: &Install,
        progress: &Progress<'_>,
    ) -> Result<Installed, Error> {
        if self.is_running() {
            return Err(Error::Running);
        }
        let userdata_size = options.userdata_size;
        if userdata_size < WIPED_SIZE as u64 || !userdata_size.is_multiple_of(4096) {
            return Err(Error::UserdataSize(userdata_size));
        }
        let judge = self.judge(&options.trust)?;
        let previous = self.remove_leftovers()?;
        let (storage, filesystem) = self.choose_storage(package, options, previous.is_some())?;
        let slot = self.unused_slot()?;
        let parent = if storage == DATA { "/data/gsi/dsu" } else { &storage };
        let mut job = Job {
            dsu: self,
            folder: format!("{parent}/{}", slot.name()),
            images: self.empty_metadata(&filesystem)?,
            replaces: previous.is_some(),
            storage,
            filesystem,
            userdata_size,
            judge,
            progress,
        };
        let ignored = job
            .run(&slot, package)
            .and_then(|ignored| self.switch_to(&slot, previous.as_ref(), options).map(|()| ignored))
            .inspect_err(|_| drop(self.remove_leftovers()))?;
        let mut warnings = job.judge.warnings;
        let mut tidied = vec![
            self.device.remove(&slot.file(SWITCHING)).map_err(Error::from),
            self.device.remove(report::DSU_FILE).map_err(Error::from),
        ];
        tidied.extend(previous.map(|old| self.remove_slot(&old)));
        warnings.extend(
            tidied
                .into_iter()
                .filter_map(Result::err)
                .map(|error| format!("installed, but {error}")),
        );
        let (slot, images) = (slot.name().to_owned(), state::describe(&job.images));
        Ok(Installed { slot, folder: job.folder, images, ignored, warnings })
    }

    /// gsid's usual `dsu`, or while that is taken, `dsu2` and on.
    fn unused_slot(&self) -> Result<Slot, Error> {
        let (mut slot, mut number) = (Slot::new("dsu")?, 1);
        while self.device.world.exists(&format!("{}/{}", dsu::FOLDER, slot.name())) {
            number += 1;
            slot = Slot::new(&format!("dsu{number}"))?;
        }
        Ok(slot)
    }

    fn choose_storage(
        &self,
        package: &mut Package<'_>,
        options: &Install,
        replaces: bool,
    ) -> Result<(String, Filesystem), Error> {
        let mut places = Vec::new();
        if options.storage.is_none() {
            // USB drives are mounted there too, but the first stage does not wait for them.
            for point in
                self.device.mount_points()?.into_iter().filter(|point| point.starts_with(CARDS))
            {
                let card = self.storage.filesystem(&point).ok();
                let card =
                    card.filter(|card| card.direct && card.device.name.starts_with("mmcblk"));
                places.extend(card.map(|card| (point, card)));
            }
        }
        let point = options.storage.as_deref().unwrap_or(DATA).trim_end_matches('/');
        let usual = self.require_mounted(point).and_then(|()| self.filesystem(point));
        match usual {
            Ok(filesystem) => places.push((point.to_owned(), filesystem)),
            Err(error) if places.is_empty() => return Err(error),
            Err(_) => {}
        }
        let roomiest = places.iter().max_by_key(|(_, filesystem)| filesystem.free);
        let (storage, free) = roomiest.map_or((point, 0), |(point, found)| (point, found.free));
        let no_space =
            |needed| Error::NoSpace { storage: storage.to_owned(), needed, free, replaces };
        package.limit_to(free);
        let images = match package.list() {
            Err(package::Error::TooLarge { limit, .. }) if limit == free => {
                return Err(no_space(with_margin(free.saturating_add(options.userdata_size))));
            }
            listed => listed?.unwrap_or_default(),
        };
        let needed = with_margin(
            images.iter().map(|image| image.size).fold(options.userdata_size, u64::saturating_add),
        );
        places
            .iter()
            .find(|(_, found)| found.free >= needed)
            .cloned()
            .ok_or_else(|| no_space(needed))
    }

    fn filesystem(&self, path: &str) -> Result<Filesystem, Error> {
        let unsuitable = |error: std::io::Error| Error::Unsuitable {
            path: path.to_owned(),
            fault: error.to_string(),
        };
        self.storage.filesystem(path).map_err(unsuitable)
    }

    fn empty_metadata(&self, filesystem: &Filesystem) -> Result<Metadata, Error> {
        let device = &filesystem.device;
        let name = self.name_at_boot(device).ok_or_else(|| Error::Unsuitable {
            path: device.name.clone(),
            fault:
                "it is neither on a boot disk nor an SD card, so the first stage would not find it"
                    .to_owned(),
        })?;
        let size = self.device.open_device(device, false)?.size();
        Ok(Metadata {
            geometry: lp::Geometry {
                metadata_max_size: METADATA_ROOM,
                slot_count: 1,
                logical_block_size: 4096,
            },
            minor_version: 0,
            flags: 0,
            partitions: Vec::new(),
            groups: vec![lp::Group { name: "default".to_owned(), ..lp::Group::default() }],
            block_devices: vec![lp::BlockDevice {
                name,
                size,
                alignment: 1 << 20,
                ..lp::BlockDevice::default()
            }],
        })
    }

    /// The name by which the first stage finds a partition.
    fn name_at_boot(&self, device: &BlockDevice) -> Option<String> {
        let world = self.device.world;
        let disk = world.disks().into_iter().find(|disk| disk.device.name == device.disk)?;
        let own = world.partitions(&disk, None).into_iter().find(|found| found.device == *device);
        let names =
            [Some("userdata".to_owned()), own.and_then(|own| own.label), Some(device.name.clone())];
        names
            .into_iter()
            .flatten()
            .find(|name| self.device.partition(name).is_ok_and(|found| found == *device))
    }

    /// `active` is the switch. No boot may find the new images with the old status, which may say "successful", or the
    /// old images enabled anew. After a failure the earlier DSU is as it was.
    fn switch_to(
        &self,
        slot: &Slot,
        previous: Option<&Slot>,
        options: &Install,
    ) -> Result<(), Error> {
        previous.into_iter().try_for_each(|old| self.device.replace(&old.file(SWITCHING), b""))?;
        let activate = |slot: &Slot| -> Result<(), Error> {
            Ok(self.device.replace(dsu::ACTIVE_FILE, slot.name().as_bytes())?)
        };
        let status = if options.enable { Status::Attempts(0) } else { Status::Disabled };
        let set_state = || self.set_state(&status, options.enable && options.one_shot);
        let before = self.state()?;
        let switched = if before.as_ref().and_then(State::after_boot).is_some() {
            set_state().and_then(|()| activate(slot))
        } else {
            activate(slot).and_then(|()| set_state())
        };
        if let (Err(_), Some(old), Some(before)) = (&switched, previous, before)
            && (self.active().is_ok_and(|active| active == *old) || activate(old).is_ok())
        {
            let _ = self.set_state(&before.status, before.one_shot);
        }
        switched
    }
}

/// With room for the filesystem's own records of the files.
fn with_margin(size: u64) -> u64 {
    size.saturating_add(size / 512).saturating_add(1 << 20)
}

impl<'a> Job<'a> {
    fn run(&mut self, slot: &Slot, package: &mut Package<'_>) -> Result<Vec<String>, Error> {
        let device = self.dsu.device;
        // The place is recorded before anything is put there, so that no power cut leaks space.
        device.create_folders(&format!("{}/{}", dsu::FOLDER, slot.name()))?;
        device.replace(&slot.file(INSTALL_DIR), format!("{}/", self.folder).as_bytes())?;
        self.dsu.remove_files(&self.folder)?;
        device.create_folders(&self.folder)?;
        // Past a link or another mount, the files' extents would be taken for this device's.
        let found = self.dsu.filesystem(&self.folder)?;
        if (&found.device, found.direct) != (&self.filesystem.device, self.filesystem.direct) {
            return Err(self.unsuitable("it leads to another filesystem"));
        }
        let ignored = package.for_each_image(|image| self.add_image(image))?;
        self.add(DSU_USERDATA, self.userdata_size, 0, |volume| {
            Ok(volume.write_at(&vec![0; WIPED_SIZE], 0).context("write", DSU_USERDATA)?)
        })?;
        self.check_wiped()?;
        device.world.sync(&self.folder).context("write", &self.folder)?;
        device.replace(&slot.file(LP_METADATA), &self.encode()?)?;
        let key_folder = slot.key_folder(&|path| device.world.read(path));
        device.replace(&slot.file("metadata_encryption_dir"), key_folder.as_bytes())?;
        device.replace(&slot.file(SWITCHING), b"")?;
        device.replace(&slot.file(COMPLETE), b"OK")?;
        Ok(ignored)
    }

    fn add_image(&mut self, image: Image<'_>) -> Result<(), Error> {
        let (partition, size, progress) =
            (image.partition().to_owned(), image.size(), self.progress);
        package::check_partition_name(&partition)?;
        // A stream tells each image's size only now.
        let needed = size.saturating_add(self.userdata_size);
        let free = self.dsu.filesystem(&self.folder)?.free;
        if free < needed {
            return Err(Error::NoSpace {
                storage: self.storage.clone(),
                needed,
                free,
                replaces: self.replaces,
            });
        }
        self.add(&format!("{partition}{DSU_SUFFIX}"), size, Partition::READ_ONLY, |volume| {
            Ok(image.copy_to(volume, &Step::Writing.report(progress, &partition, size))?)
        })?;
        let disk = self.read_back()?;
        let written = Extents::new(&disk, self.last_extents());
        let Some(tree) = self.judge.admit(&partition, &written)? else { return Ok(()) };
        let removable = self.images.block_devices[0].name != "userdata";
        if removable
            && partition == "system"
            && tree.flags & HashtreeDescriptor::CHECK_AT_MOST_ONCE != 0
        {
            return Err(Error::CheckedOnce(partition));
        }
        let report = Step::Verifying.report(progress, &partition, tree.image_size);
        verify_tree(&written, &tree, &report)
            .map_err(|source| Error::Tree { partition: partition.clone(), source })
    }

    fn add(
        &mut self,
        name: &str,
        size: u64,
        attributes: u32,
        write: impl FnOnce(&dyn Volume) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let files = self.dsu.create_files(&self.folder, name, size, &self.filesystem)?;
        self.dsu.fill(&files, &self.filesystem, write)?;
        let extents = self.dsu.extents(&files)?;
        let sectors = self.images.block_devices[0].size / SECTOR;
        if extents.iter().any(|extent| matches!(extent, Extent::Linear { start, .. } if start + extent.sectors() > sectors)) {
            return Err(self.unsuitable("its filesystem spans several devices"));
        }
        self.images.partitions.push(Partition {
            name: name.to_owned(),
            attributes,
            group: 0,
            extents,
        });
        Ok(())
    }

    fn read_back(&self) -> Result<[Box<dyn Volume + 'a>; 1], Error> {
        let device = &self.filesystem.device;
        self.dsu.storage.drop_cache(device).context("flush", &device.name)?;
        Ok([self.dsu.device.open_device(device, false)?])
    }

    fn last_extents(&self) -> &[Extent] {
        self.images.partitions.last().map_or(&[], |image| &image.extents)
    }

    fn check_wiped(&self) -> Result<(), Error> {
        let start = Extents::new(&self.read_back()?, self.last_extents()).read_vec(0, WIPED_SIZE);
        if start.context("read", DSU_USERDATA)?.iter().any(|byte| *byte != 0) {
            return Err(self.unsuitable("what was written to a file is not what the disk holds"));
        }
        Ok(())
    }

    fn encode(&mut self) -> Result<Vec<u8>, Error> {
        loop {
            let images = &mut self.images;
            images.block_devices[0].first_logical_sector =
                images.geometry.metadata_end().next_multiple_of(1 << 20) / SECTOR;
            match images.encode_image() {
                Err(lp::Error::TooLarge { room, .. }) if room < lp::MAX_TABLES_SIZE => {
                    images.geometry.metadata_max_size *= 2;
                }
                result => return result.map_err(|error| self.unsuitable(&error.to_string())),
            }
        }
    }

    fn unsuitable(&self, fault: &str) -> Error {
        Error::Unsuitable { path: self.folder.clone(), fault: fault.to_owned() }
    }
}
