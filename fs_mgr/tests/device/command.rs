//! The command's usage. What it does to a device is tested under QEMU, never on the host.

use std::process::Command;

fn run(line: &str) -> (Option<i32>, String) {
    let output =
        Command::new(env!("CARGO_BIN_EXE_fs_mgr")).args(line.split_whitespace()).output().unwrap();
    (output.status.code(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn every_example_in_the_help_parses() {
    for command in ["", "dsu", "super", "bootctl", "remount", "mount_all", "props"] {
        let (code, help) = run(&format!("{command} --help"));
        assert_eq!(code, Some(0));
        let examples =
            help.split_once("Examples:\n").unwrap().1.lines().take_while(|line| !line.is_empty());
        for example in examples {
            // Arguments are parsed in order, so a bad one is reported before the help ends the run.
            let arguments = example.split_once("fs_mgr ").unwrap().1.split("  ").next().unwrap();
            assert_eq!(run(&format!("{arguments} --help")).0, Some(0), "{example}");
        }
    }
}

#[test]
fn bad_usage_exits_with_2() {
    for (line, words) in [
        ("super create odm 1.5X --help", "whole number of bytes"),
        ("super resize odm 99999999999T --help", "whole number of bytes"),
        ("bootctl get-suffix first --help", "slot's number or letter"),
        ("dsu instal --help", "install"),
    ] {
        let (code, said) = run(line);
        assert!(code == Some(2) && said.contains(words), "{line}: {said}");
    }
}
