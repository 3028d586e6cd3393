//! The library against the programs that read and write the same formats, and against random input.

mod deep_check;
mod descriptors;
mod disks;
mod keys;
mod signing;
mod supers;

use std::path::PathBuf;
use std::process::Command;

use fastrand::Rng;
use fs_mgr::avb::{HashtreeDescriptor, Vbmeta};
use images::avb::{HashtreeFooter, VbmetaSpec};

const BLOCK: usize = 4096;

/// A temporary folder, in which other programs run.
struct Folder(tempfile::TempDir);

impl Folder {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, bytes: impl AsRef<[u8]>) -> PathBuf {
        std::fs::write(self.path(name), bytes).unwrap();
        self.path(name)
    }

    fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap()
    }

    /// Runs a shell line that must succeed, and returns what it prints.
    fn sh(&self, line: &str) -> String {
        let line = format!("PATH=$PATH:/usr/sbin:/sbin; {line}");
        let output = Command::new("sh").args(["-ec", &line]).current_dir(&self.0).output().unwrap();
        assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    /// `data` as `footer` signs it, and its descriptor.
    fn signed(&self, data: &[u8], footer: &HashtreeFooter) -> (Vec<u8>, HashtreeDescriptor) {
        let vbmeta = footer.sign_file(self.write("signed", data), &VbmetaSpec::default()).unwrap();
        let tree = Vbmeta::parse(&vbmeta).unwrap().contents().hashtrees().next().unwrap().clone();
        (self.read("signed"), tree)
    }
}

fn noise(random: &mut Rng, size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    random.fill(&mut bytes);
    bytes
}

/// Blocks of noise, of zeros and of a repeated word, as a filesystem has them.
fn mixed_blocks(random: &mut Rng, count: usize) -> Vec<u8> {
    let blocks = (0..count).map(|_| match random.u8(..4) {
        0 => vec![0; BLOCK],
        1 => b"fill".repeat(BLOCK / 4),
        _ => noise(random, BLOCK),
    });
    blocks.collect::<Vec<_>>().concat()
}

/// `bytes` with a few bytes changed, and perhaps cut short.
fn mutated(random: &mut Rng, bytes: &[u8]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for _ in 0..random.usize(1..4) {
        let (to, from) = (random.usize(..bytes.len()), random.usize(..bytes.len()));
        bytes[to] = if random.bool() { bytes[from] } else { random.u8(..) };
    }
    bytes.truncate(random.usize(..bytes.len() * 5));
    bytes
}

/// The error's message with those of its causes.
fn failure<T>(result: images::Result<T>) -> String {
    let error = result.err().expect("this should have failed");
    let chain =
        std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
    chain.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}

#[track_caller]
fn assert_fails<T>(result: images::Result<T>, expected: &str) {
    let message = failure(result);
    assert!(message.contains(expected), "{message:?} lacks {expected:?}");
}
