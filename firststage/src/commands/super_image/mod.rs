//! `firststage super`: lpmake and lpunpack.

mod make;
mod unpack;

use std::process::ExitCode;

const EXAMPLES: &str = "\
Examples:
  firststage super make -d auto -m 65536 -s 2 -p system_a:readonly:0 -i system_a=system.img -o super.img
  firststage super unpack super.img unpacked/

In place of lpdump, use `firststage inspect super.img`.";

/// Make and unpack super images, with the flags of lpmake and lpunpack
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    Make(Box<make::Make>),
    Unpack(unpack::Unpack),
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    match args.command {
        Command::Make(args) => args.run()?,
        Command::Unpack(args) => args.run()?,
    }
    Ok(ExitCode::SUCCESS)
}
