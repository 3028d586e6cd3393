//! What a signature does not vouch for: that an image mounts, and that a system runs on the device.

use std::io::{self, ErrorKind};

use firststage::filesystem::{self, Source};
use fs_mgr::probe;
use fstab::text::MAX_TEXT_BYTES;
use fstab::{DSU_KEY_FOLDER, DSU_SUFFIX};

use super::check::Report;
use super::target::Target;

const SECOND_STAGE: &str = "/system/bin/init";
const BUILD_PROP: &str = "/system/build.prop";

pub fn check(
    partition: &str,
    image: Source,
    target: &Target,
    report: &mut Report,
) -> io::Result<()> {
    let found = probe::identify(&image)?;
    let Some(fs_type) = found.kind.fs_type() else {
        report.causes.push(format!("{partition} has no filesystem: it holds {found}"));
        return Ok(());
    };
    match target.filesystems.get(fs_type) {
    Some(true) => {}
    Some(false) => report.causes.push(format!("{partition} is {fs_type}, which neither the device's kernel nor its ramdisk's modules have")),
    None => report.not_checked.push(format!("that the kernel has {fs_type}, for {partition}")),
}
    if let Some(mut fstab) = target.fstab.clone() {
        let name = format!("{partition}{DSU_SUFFIX}");
        fstab.use_dsu(&[&name], DSU_KEY_FOLDER);
        let lines = fstab.entries.iter().filter(|entry| entry.blk_device == name);
        let tried: Vec<&str> = lines.map(|entry| &entry.fs_type[..]).collect();
        if !tried.contains(&fs_type) {
            report.causes.push(format!(
                "{partition} is {fs_type}, and the device would mount it only as {}",
                tried.join(" or ")
            ));
        }
    }
    if partition == "system"
        && let Err(error) = check_system(image, target, report)
    {
        report.not_checked.push(format!("the architecture and release in {BUILD_PROP}: {error}"));
    }
    Ok(())
}

fn check_system(image: Source, target: &Target, report: &mut Report) -> io::Result<()> {
    let files = filesystem::open(image)?;
    if files.node(SECOND_STAGE).is_err_and(|error| error.kind() == ErrorKind::NotFound) {
        report.causes.push(format!("system has no {SECOND_STAGE}"));
    }
    let mut own = Target::default();
    own.add_properties(&files.read(BUILD_PROP, MAX_TEXT_BYTES)?).map_err(io::Error::other)?;
    let fit = own.for_loader().as_image().fit(&target.for_loader());
    report.causes.extend(fit.mismatches.iter().map(|mismatch| format!("system's {mismatch}")));
    report.not_checked.extend(fit.unchecked);
    Ok(())
}
