//! `firststage inspect`: recognises an image by its content and shows it.

mod avb;
mod boot_image;
mod disk;
mod metadata;
mod page;
mod ramdisk_files;
mod super_image;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use fs_mgr::probe::{self, Kind};
use fs_mgr::volume::{FileVolume, Volume};
use fs_mgr::{lp, report, sparse};
use images::ImageFile;
use images::keys::PublicKey;
use ramdisk::{BootImage, MAX_UNPACKED_SIZE};
use serde::Serialize;

use self::metadata::{Dsu, Files, Report};
use self::page::{Page, size};
use self::ramdisk_files::{Earlier, Ramdisk};
use self::super_image::Super;

/// Rises only if a field of the JSON goes away or changes its meaning.
const JSON_VERSION: u32 = 1;
/// How much of a file of no known format is searched for a key or a report.
const MAX_TEXT_SIZE: usize = 16 << 20;

const EXAMPLES: &str = "\
Examples:
  firststage inspect super.img            The layout and the free space of each slot
  firststage inspect vbmeta.img           The chain of trust, through the images beside it
  firststage inspect metadata.img         The DSU's state, and why the last boot failed
  firststage inspect --json boot.img | jq -r .boot.cmdline";

/// Show what an image holds
///
/// The format is told by content, raw or sparse: super and super_empty, vbmeta and AVB footers,
/// keys, boot, init_boot and vendor_boot, a ramdisk, a GPT disk, a saved failure report, and DSU
/// state (a /metadata image, a copy of its files, or an lp_metadata).
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// An image, or a folder with a copy of /metadata
    file: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// List every file of a ramdisk, also in crowded folders
    #[arg(long)]
    all: bool,
}

/// Whichever parts a file has.
#[derive(Default, Serialize)]
struct Inspection {
    version: u32,
    format: &'static str,
    /// For a sparse image, once it is expanded.
    size: Option<u64>,
    sparse: bool,
    #[serde(rename = "super", skip_serializing_if = "Option::is_none")]
    super_image: Option<Super>,
    #[serde(skip_serializing_if = "Option::is_none")]
    boot: Option<boot_image::Boot>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ramdisk: Option<Ramdisk>,
    #[serde(skip_serializing_if = "Option::is_none")]
    gpt: Option<disk::Disk>,
    #[serde(skip_serializing_if = "Option::is_none")]
    filesystem: Option<disk::Filesystem>,
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<avb::Key>,
    #[serde(skip_serializing_if = "Option::is_none")]
    footer: Option<avb::Footer>,
    #[serde(skip_serializing_if = "Option::is_none")]
    vbmeta: Option<avb::Vbmeta>,
    #[serde(skip_serializing_if = "Option::is_none")]
    dsu: Option<Dsu>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    reports: Vec<Report>,
    warnings: Vec<String>,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let path = &args.file;
    let mut inspection = Inspection { version: JSON_VERSION, ..Inspection::default() };
    if path.is_dir() { inspection.read_folder(path) } else { inspection.read_file(path) }
        .with_context(|| format!("cannot inspect {}", path.display()))?;
    let text = if args.json {
        serde_json::to_string_pretty(&inspection)? + "\n"
    } else {
        inspection.show(path, args.all)
    };
    std::io::stdout().write_all(text.as_bytes())?;
    Ok(ExitCode::SUCCESS)
}

impl Inspection {
    fn read_folder(&mut self, folder: &Path) -> Result<()> {
        self.format = "metadata_folder";
        let files = Files::in_folder(folder)?.context(
            "the folder has no DSU state and no report; for a folder of images, use `firststage explain`",
        )?;
        self.read_metadata(&files);
        Ok(())
    }

    fn read_file(&mut self, path: &Path) -> Result<()> {
        let volume = Arc::new(ImageFile::open(path)?);
        self.size = Some(volume.size());
        self.sparse = FileVolume::open(path)?.read_up_to(0, 4)? == sparse::MAGIC.to_le_bytes();
        let content = probe::identify(&volume)?;
        self.format = disk::format_name(content.kind);
        let folder = path.parent();
        // A disk or a super image may end in its last partition's footer.
        if !matches!(content.kind, Kind::Gpt | Kind::Super) {
            self.read_footer(&volume, folder);
        }

        let warnings = &mut self.warnings;
        match content.kind {
            Kind::Super => self.super_image = Some(Super::read(&volume, warnings)?),
            Kind::SuperEmpty => {
                let table = lp::Metadata::read_image(&volume).context("its metadata is damaged")?;
                if table.partitions.iter().any(|image| image.name.ends_with(fstab::DSU_SUFFIX)) {
                    self.format = "lp_metadata";
                }
                self.super_image = Some(Super::of_image(&table));
            }
            Kind::Vbmeta => {
                let vbmeta = fs_mgr::avb::Vbmeta::read(&volume)?;
                self.vbmeta = Some(avb::Vbmeta::new(&vbmeta, folder, warnings));
            }
            Kind::BootImage | Kind::VendorBootImage => {
                let image = BootImage::parse(&volume.read_up_to(0, MAX_UNPACKED_SIZE)?)?;
                self.boot = Some(boot_image::Boot::new(&image, warnings));
            }
            Kind::Gpt => self.gpt = Some(disk::Disk::read(&volume, warnings)?),
            kind if kind.fs_type().is_some() => {
                self.filesystem = Some(disk::Filesystem::new(content));
                match Files::in_image(volume) {
                    Ok(files) => self.read_metadata(&files),
                    Err(fault) => warnings.push(format!("its files were not looked at: {fault}")),
                }
            }
            kind => self.read_other(&volume, kind)?,
        }
        Ok(())
    }

    fn read_footer(&mut self, volume: &dyn Volume, folder: Option<&Path>) {
        let found = fs_mgr::avb::Footer::read(volume)
            .and_then(|footer| Ok((footer, footer.read_vbmeta(volume)?)));
        match found {
            Ok((footer, vbmeta)) => {
                self.footer = Some(avb::Footer::new(footer, &vbmeta, volume, &mut self.warnings));
                self.vbmeta = Some(avb::Vbmeta::new(&vbmeta, folder, &mut self.warnings));
            }
            Err(fs_mgr::avb::Error::NoFooter) => {}
            Err(fault) => self.warnings.push(format!("the AVB footer is damaged: {fault}")),
        }
    }

    fn read_metadata(&mut self, files: &Files) {
        self.warnings.extend(files.caveat().map(Into::into));
        self.dsu = Dsu::read(files, &mut self.warnings);
        self.reports = Report::read_saved(files, &mut self.warnings);
    }

    /// The formats that a partition's probe does not know.
    fn read_other(&mut self, volume: &dyn Volume, kind: Kind) -> Result<()> {
        if self.footer.is_some() {
            return Ok(());
        }
        let head = volume.read_up_to(0, MAX_TEXT_SIZE)?;
        if ramdisk::Ramdisk::may_start(&head) {
            self.format = "ramdisk";
            let stored = volume.read_up_to(0, MAX_UNPACKED_SIZE + 1)?;
            self.ramdisk = Some(Ramdisk::read(&stored, &mut Earlier::none(), &mut self.warnings)?);
        } else if let Some(key) = avb::Key::parse(&head) {
            (self.format, self.key) = ("avbpubkey", Some(key));
        } else if let Ok(key) = PublicKey::parse(&head) {
            (self.format, self.key) = ("key", avb::Key::parse(key.avb_bytes()));
        } else if fs_mgr::gpt::Gpt::read(volume).is_ok() {
            (self.format, self.gpt) = ("gpt", Some(disk::Disk::read(volume, &mut self.warnings)?));
        } else {
            match report::Report::parse(&head) {
                Err(report::Error::NotReport) => match self.warnings.first() {
                    Some(footer_fault) => bail!("it holds {kind}, and {footer_fault}"),
                    None => bail!("it holds {kind}; `firststage inspect --help` lists the formats"),
                },
                report => (self.format, self.reports) = ("report", vec![report?.into()]),
            }
        }
        Ok(())
    }

    fn show(&self, path: &Path, all: bool) -> String {
        let mut page = Page::for_stdout();
        let sparse = if self.sparse { ", sparse" } else { "" };
        let length = self.size.map(|bytes| format!(", {}", size(bytes))).unwrap_or_default();
        page.heading(format_args!("{}: {}{sparse}{length}", path.display(), self.format));
        self.super_image.iter().for_each(|part| part.show(&mut page));
        self.boot.iter().for_each(|part| part.show(&mut page, all));
        self.ramdisk.iter().for_each(|part| part.show(&mut page, all));
        self.gpt.iter().for_each(|part| part.show(&mut page));
        self.filesystem.iter().for_each(|part| part.show(&mut page));
        self.key.iter().for_each(|part| part.show(&mut page));
        self.footer.iter().for_each(|part| part.show(&mut page));
        self.vbmeta.iter().for_each(|part| part.show(&mut page));
        self.dsu.iter().for_each(|part| part.show(&mut page));
        self.reports.iter().for_each(|part| part.show(&mut page));
        page.finish(&self.warnings)
    }
}
