//! `firststage avb`, `super` and `dsu`, run from a shell as users run them.

mod avb;
mod dsu;
mod dsu_list;
mod super_image;

use std::path::Path;
use std::process::Command;

use fs_mgr::sparse::{Chunk, Header};
use images::keys::TestKey;

/// A temporary folder that has each test key as `NAME.pem`.
struct Shell(tempfile::TempDir);

impl Shell {
    fn new() -> Self {
        let shell = Self(tempfile::tempdir().unwrap());
        TestKey::ALL.iter().for_each(|key| shell.write(&format!("{}.pem", key.name()), key.pem()));
        shell
    }

    fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        std::fs::write(self.0.path().join(name), bytes).unwrap();
    }

    fn command(&self, script: &str) -> Command {
        let programs = Path::new(env!("CARGO_BIN_EXE_firststage")).parent().unwrap().display();
        let mut command = Command::new("sh");
        command.args(["-ec", script]).current_dir(&self.0).env("no_proxy", "127.0.0.1");
        command
            .env("PATH", format!("{programs}:{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap()));
        command
    }

    /// Runs a script that must end with `status` and say `expected`. Returns its standard output.
    #[track_caller]
    fn expect(&self, script: &str, status: i32, expected: &str) -> String {
        let output = self.command(script).output().unwrap();
        let [stdout, stderr] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        let says_it = stdout.contains(expected) || stderr.contains(expected);
        assert!(
            output.status.code() == Some(status) && says_it,
            "{script}\nshould give {status} and {expected:?}, gave {}:\n{stdout}{stderr}",
            output.status
        );
        stdout
    }

    #[track_caller]
    fn ok(&self, script: &str) -> String {
        self.expect(script, 0, "")
    }
}

/// A sparse image of `blocks` blocks that all repeat `pattern`.
fn repeated(blocks: u32, pattern: [u8; 4]) -> Vec<u8> {
    let header = Header { block_size: 4096, blocks, chunks: 1 };
    [&header.encode()[..], &Chunk::Fill(pattern).encode(blocks, 4096).unwrap()].concat()
}

#[test]
fn every_command_has_help_with_an_example_of_itself() {
    let shell = Shell::new();
    for (group, commands) in [
        (
            "avb",
            "extract_public_key add_hashtree_footer add_hash_footer make_vbmeta_image verify_image calculate_vbmeta_digest",
        ),
        ("super", "make unpack"),
        ("dsu", "package check list"),
    ] {
        for command in commands.split(' ') {
            let name = format!("firststage {group} {command}");
            shell.expect(&format!("{name} --help"), 0, &format!("\n  {name} "));
        }
    }
}
