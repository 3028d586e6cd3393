//! The on-device command.

use clap::Parser;

/// Installs DSUs, updates slots and mounts filesystems on a running device.
#[derive(Parser)]
#[command(name = "fs_mgr", version, arg_required_else_help = true)]
struct Arguments {}

fn main() {
    Arguments::parse();
}
