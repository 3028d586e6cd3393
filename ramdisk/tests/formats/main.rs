//! Each format against the usual programs, against seeded random input, and at its limits.

mod archives;
mod boot_images;
mod editing;
mod kernels;
mod limits;
mod modules;
mod properties;

use std::fs;
use std::path::Path;
use std::process::Command;

use ramdisk::cpio::{Archive, Entry};
use ramdisk::{Ramdisk, Tree};

const FILE: u32 = 0o100_644;
const FOLDER: u32 = 0o040_755;
const SYMLINK: u32 = 0o120_777;

/// What a shell script prints when it is run in `folder`.
fn shell(folder: &Path, script: &str) -> Vec<u8> {
    let script = format!("PATH=$PATH:/usr/sbin; {script}");
    let mut bash = Command::new("bash");
    let output =
        bash.args(["-euo", "pipefail", "-c", &script]).current_dir(folder).output().unwrap();
    assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

/// What `command` makes of `input`.
fn filter(command: &str, input: &[u8]) -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("input"), input).unwrap();
    shell(folder.path(), &format!("cat input | {command}"))
}

fn file(name: &str, content: &str) -> Entry {
    Entry::new(name, FILE, content.as_bytes())
}

fn folder(name: &str) -> Entry {
    Entry::new(name, FOLDER, [])
}

fn symlink(name: &str, target: &str) -> Entry {
    Entry::new(name, SYMLINK, target.as_bytes())
}

fn hard_link(name: &str, content: &str) -> Entry {
    let mut entry = file(name, content);
    (entry.inode, entry.links) = (7, 2);
    entry
}

fn cpio<const N: usize>(entries: [Entry; N]) -> Vec<u8> {
    Archive::new(entries.into()).encode()
}

fn unpack(ramdisk: &[u8]) -> Tree {
    Ramdisk::parse(ramdisk).unwrap().tree().unwrap()
}

fn text<'a>(tree: &'a Tree, path: &str) -> &'a str {
    str::from_utf8(tree.read(path).unwrap_or_else(|| panic!("no file {path}"))).unwrap()
}

#[track_caller]
fn assert_refused<T>(result: Result<T, impl std::fmt::Display>, cause: &str) {
    let message = result.err().unwrap_or_else(|| panic!("accepted; wanted: {cause}")).to_string();
    assert!(message.contains(cause), "{message:?} lacks {cause:?}");
}
