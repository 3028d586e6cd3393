//! Images and packages to install.

use std::fs;
use std::io::Write;
use std::sync::LazyLock;

use anyhow::Result;
use fs_mgr::volume::Volume;
use images::avb::{HashtreeFooter, Signer, VbmetaSpec};
use images::keys::TestKey;
use qemu_tests::description::File;
use tempfile::NamedTempFile;

use crate::{add_programs, build, describe, files_of, host, text};

/// Later than the stock device's.
pub const NEW_PATCH: &str = "2025-06-05";

/// The filesystems of a DSU, unsigned: a system that can format either kind of `/data`, and a small product.
pub static SYSTEM: LazyLock<&[u8]> = LazyLock::new(|| &FILESYSTEMS[0]);
pub static PRODUCT: LazyLock<&[u8]> = LazyLock::new(|| &FILESYSTEMS[1]);
static FILESYSTEMS: LazyLock<Vec<Vec<u8>>> =
    LazyLock::new(|| filesystems().expect("the DSU builds"));

fn filesystems() -> Result<Vec<Vec<u8>>> {
    let mut description =
        describe("partitions.system.avb = 'none'\npartitions.product.avb = 'none'")?;
    add_programs(&mut description, &["mke2fs", "mkfs.f2fs"])?;
    for name in ["system", "product"] {
        files_of(&mut description, name).insert("id".into(), File::bytes(format!("{name}_gsi")));
    }
    let donor = build(description, &[])?;
    ["system.img", "product.img"]
        .iter()
        .map(|name| Ok(fs::read(donor.images().join(name))?))
        .collect()
}

fn in_file(bytes: &[u8]) -> Result<NamedTempFile> {
    let mut file = NamedTempFile::new()?;
    file.write_all(bytes)?;
    Ok(file)
}

pub fn signed(name: &str, filesystem: &[u8], key: TestKey, patch: &str) -> Result<Vec<u8>> {
    let file = in_file(filesystem)?;
    let mut spec = VbmetaSpec::signed_by(Signer::new(key.private_key()));
    spec.add_property(format!("com.android.build.{name}.security_patch"), patch);
    let mut footer = HashtreeFooter::new(name);
    (footer.fec_roots, footer.salt) = (0, Some(vec![7; 32]));
    footer.sign_file(file.path(), &spec)?;
    Ok(fs::read(file.path())?)
}

/// Signed so that the stock device accepts it.
pub fn good(name: &str, filesystem: &[u8]) -> Result<Vec<u8>> {
    signed(name, filesystem, TestKey::Dsu, NEW_PATCH)
}

pub fn zip(images: &[(&str, &Vec<u8>)]) -> Result<Vec<u8>> {
    let file = NamedTempFile::new()?;
    let volumes: Vec<(&str, &dyn Volume)> =
        images.iter().map(|(name, bytes)| (*name, *bytes as _)).collect();
    images::dsu::write_package(file.path(), &volumes, &|_| ())?;
    Ok(fs::read(file.path())?)
}

pub fn gzip(bytes: &[u8]) -> Result<Vec<u8>> {
    host("gzip", &["-1", "-c", text(in_file(bytes)?.path())])
}

pub fn sparse(bytes: &[u8]) -> Result<Vec<u8>> {
    let file = NamedTempFile::new()?;
    images::sparse::write(&bytes, file.path())?;
    Ok(fs::read(file.path())?)
}
