//! What a device keeps on /metadata: the state of a DSU, and the init's reports.

use std::collections::BTreeSet;
use std::io;
use std::path::Path;
use std::sync::Arc;

use firststage::filesystem::{self, Filesystem};
use fs_mgr::dsu::{self, Slot, State, Status};
use fs_mgr::lp;
use fs_mgr::report::{self, Event};
use fs_mgr::volume::Volume;
use fs_mgr::world::MAX_FILE_SIZE;
use ramdisk::Tree;
use serde::Serialize;

use super::avb::Key;
use super::page::{Page, size};

const MOUNT_POINT: &str = "/metadata";
/// The most slots or keys that are shown. A device has a handful.
const MAX_LISTED: usize = 64;

/// The files of /metadata, by their paths on the device.
pub enum Files {
    Image(Box<dyn Filesystem>),
    /// A folder's files, and the path on the device that it is a copy of.
    Copy(Tree, &'static str),
}

impl Files {
    pub fn in_image(volume: Arc<dyn Volume>) -> io::Result<Self> {
        filesystem::open(volume).map(Self::Image)
    }

    /// `folder` may be a copy of /metadata, of a folder within it, or of the one above it.
    pub fn in_folder(folder: &Path) -> anyhow::Result<Option<Self>> {
        let places = ["", MOUNT_POINT, "/metadata/gsi", dsu::FOLDER, report::FOLDER];
        let marks = [dsu::STATUS_FILE, dsu::ACTIVE_FILE, report::FAILURE_FILE, report::DSU_FILE];
        let has = |place: &str, mark: &str| {
            let path = mark.strip_prefix(place).map(|inside| folder.join(&inside[1..]));
            path.is_some_and(|path| path.is_file())
        };
        let place = places.into_iter().find(|place| marks.iter().any(|mark| has(place, mark)));
        let Some(place) = place.or(folder.join("gsi/dsu").is_dir().then_some(MOUNT_POINT)) else {
            return Ok(None);
        };
        // A tree in memory keeps the copy's symlinks from leading out of it.
        Ok(Some(match place {
            "" => Self::Copy(Tree::from_folder(&folder.join(&MOUNT_POINT[1..]))?, MOUNT_POINT),
            _ => Self::Copy(Tree::from_folder(folder)?, place),
        }))
    }

    /// What the kernel would see and this reader does not.
    pub fn caveat(&self) -> Option<&'static str> {
        if let Self::Image(image) = self { image.caveat() } else { None }
    }

    fn inside<'a>(&self, path: &'a str) -> io::Result<&'a str> {
        let root = if let Self::Copy(_, place) = self { place } else { MOUNT_POINT };
        path.strip_prefix(root).ok_or(io::ErrorKind::NotFound.into())
    }

    fn read(&self, path: &str) -> io::Result<Vec<u8>> {
        let path = self.inside(path)?;
        match self {
            Self::Image(image) => image.read(path, MAX_FILE_SIZE.try_into().unwrap_or(usize::MAX)),
            Self::Copy(tree, _) => {
                tree.read(path).map(Vec::from).ok_or(io::ErrorKind::NotFound.into())
            }
        }
    }

    fn list(&self, path: &str) -> Option<Vec<String>> {
        let path = self.inside(path).ok()?;
        let mut names = match self {
            Self::Image(image) => image.list(path).ok()?,
            Self::Copy(tree, _) => tree.list(path)?.into_iter().map(Into::into).collect(),
        };
        names.sort();
        names.truncate(MAX_LISTED);
        Some(names)
    }
}

#[derive(Serialize)]
pub struct Dsu {
    /// The content of `install_status`; `None` if no DSU is installed.
    status: Option<String>,
    #[serde(skip)]
    meaning: &'static str,
    /// Whether the init tries the DSU at the next normal boot.
    boots_next: bool,
    one_shot: bool,
    booted: bool,
    avb_enforce: bool,
    active_slot: Option<String>,
    slots: Vec<Installation>,
    keys: Vec<NamedKey>,
}

#[derive(Serialize)]
struct Installation {
    name: String,
    images: Vec<Image>,
}

#[derive(Serialize)]
struct Image {
    name: String,
    size: u64,
    extents: usize,
    read_only: bool,
    /// The block devices that it lies on.
    devices: Vec<String>,
}

#[derive(Serialize)]
struct NamedKey {
    name: String,
    #[serde(flatten)]
    key: Key,
}

impl Dsu {
    /// `None` where there is no DSU folder.
    pub fn read(files: &Files, warnings: &mut Vec<String>) -> Option<Self> {
        let names = files.list(dsu::FOLDER)?;
        let read = |path: &str| files.read(path);
        let mut warn = |fault: dsu::Error| warnings.push(fault.to_string());
        let state = State::read(&read).map_err(&mut warn).ok().flatten();
        let active = state.as_ref().and_then(|_| Slot::active(&read).map_err(&mut warn).ok());
        let mut slots = Vec::new();
        for slot in names.iter().filter_map(|name| Slot::new(name).ok()) {
            if files.list(slot.file("").trim_end_matches('/')).is_some()
                && let Ok(Some(table)) = slot.images(&read).map_err(&mut warn)
            {
                slots.push(Installation::new(slot.name(), &table));
            }
        }
        let active_slot = active.map(|slot| slot.name().to_owned());
        let has_images = slots
            .iter()
            .any(|slot| Some(&slot.name) == active_slot.as_ref() && !slot.images.is_empty());
        if let (Some(name), false) = (&active_slot, has_images) {
            warnings.push(format!("the active DSU slot '{name}' has no images that can be read"));
        }
        let keys = files.list(dsu::KEY_FOLDER).into_iter().flatten().filter_map(|name| {
            let key = Key::parse(&read(&format!("{}/{name}", dsu::KEY_FOLDER)).ok()?)?;
            Some(NamedKey { name, key })
        });
        Some(Self {
            status: state.as_ref().map(|state| state.status.to_string()),
            meaning: state.as_ref().map_or("none is installed", meaning),
            boots_next: has_images
                && state.as_ref().is_some_and(|state| state.after_boot().is_some()),
            one_shot: state.is_some_and(|state| state.one_shot),
            booted: read(dsu::BOOTED_FILE).is_ok(),
            avb_enforce: read(dsu::ENFORCE_FILE).is_ok(),
            active_slot,
            slots,
            keys: keys.collect(),
        })
    }

    pub fn show(&self, page: &mut Page) {
        page.heading("DSU");
        let stored = self.status.as_ref().map(|status| format!(" (install_status is '{status}')"));
        page.field("state", format_args!("{}{}", self.meaning, stored.unwrap_or_default()));
        page.field("next boot", if self.boots_next { "the DSU" } else { "stock" });
        page.field("active slot", self.active_slot.as_deref().unwrap_or_default());
        let marks = [
            (self.one_shot, "one-shot"),
            (self.booted, "booted"),
            (self.avb_enforce, "avb_enforce"),
        ];
        page.field(
            "marks",
            marks.iter().filter(|mark| mark.0).map(|mark| mark.1).collect::<Vec<_>>().join(", "),
        );
        for NamedKey { name, key } in &self.keys {
            page.field("trusted key", format_args!("{} {name}", key.sha1));
        }
        let rows = self.slots.iter().flat_map(|slot| {
            slot.images.iter().map(|image| {
                let access = if image.read_only { "read-only" } else { "writable" };
                let (extents, devices) = (image.extents.to_string(), image.devices.join(","));
                [
                    slot.name.clone(),
                    image.name.clone(),
                    size(image.size),
                    extents,
                    devices,
                    access.into(),
                ]
            })
        });
        page.table(["slot", "image", ">size", ">extents", "on", ""], rows);
    }
}

fn meaning(state: &State) -> &'static str {
    match state.status {
        Status::Attempts(_) if state.after_boot().is_some() => "enabled, and not yet tried",
        Status::Attempts(_) => "tried, and not marked successful",
        Status::Sticky => "marked successful",
        Status::Disabled => "disabled",
        Status::Wipe => "to be wiped",
        _ => "damaged",
    }
}

impl Installation {
    fn new(name: &str, table: &lp::Metadata) -> Self {
        let images = table.partitions.iter().map(|image| {
            let devices = image.extents.iter().filter_map(|extent| match extent {
                lp::Extent::Linear { device, .. } => Some(*device),
                lp::Extent::Zero { .. } => None,
            });
            let devices: BTreeSet<_> = devices.collect();
            Image {
                name: image.name.clone(),
                size: image.size(),
                extents: image.extents.len(),
                read_only: image.has(lp::Partition::READ_ONLY),
                devices: devices
                    .into_iter()
                    .map(|index| table.block_devices[index].name.clone())
                    .collect(),
            }
        });
        Self { name: name.into(), images: images.collect() }
    }
}

#[derive(Serialize)]
pub struct Report {
    event: &'static str,
    #[serde(skip)]
    title: &'static str,
    cause: String,
    hint: String,
    kernel: String,
    parameters: Vec<String>,
    disks: Vec<String>,
    log: Vec<String>,
}

impl From<report::Report> for Report {
    fn from(report: report::Report) -> Self {
        let report::Report { event, cause, hint, kernel, parameters, disks, log, .. } = report;
        let title = match event {
            Event::DsuSkipped => "A DSU was skipped",
            Event::DsuRefused => "A DSU was refused",
            _ => "A boot failed",
        };
        Self { event: event.name(), title, cause, hint, kernel, parameters, disks, log }
    }
}

impl Report {
    pub fn read_saved(files: &Files, warnings: &mut Vec<String>) -> Vec<Self> {
        let mut reports = Vec::new();
        for path in [report::FAILURE_FILE, report::DSU_FILE] {
            match files.read(path).map(|bytes| report::Report::parse(&bytes)) {
                Ok(Ok(report)) => reports.push(report.into()),
                Ok(Err(fault)) => warnings.push(format!("{path}: {fault}")),
                Err(fault)
                    if matches!(
                        fault.kind(),
                        io::ErrorKind::NotFound | io::ErrorKind::NotADirectory
                    ) => {}
                Err(fault) => warnings.push(format!("{path} cannot be read: {fault}")),
            }
        }
        reports
    }

    pub fn show(&self, page: &mut Page) {
        page.heading(self.title);
        page.field("kernel", &self.kernel);
        for (name, lines) in
            [("parameters", &self.parameters), ("disks", &self.disks), ("kernel log", &self.log)]
        {
            for (index, line) in lines.iter().enumerate() {
                page.field(if index == 0 { name } else { "" }, line);
            }
        }
        page.field("cause", &self.cause);
        page.field("hint", &self.hint);
    }
}
