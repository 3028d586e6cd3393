//! The host command: boots, explains, inspects and builds Android images.

/// As `eprintln!`, which panics when nobody reads standard error any more.
macro_rules! note {
    ($($text:tt)*) => {{
        let _ = std::io::Write::write_fmt(&mut std::io::stderr(), format_args!("{}\n", format_args!($($text)*)));
    }};
}

mod commands;
mod signals;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

/// Exit code for bad usage and for input that cannot be read, as clap's own.
const CANNOT_TELL: u8 = 2;

const EXAMPLES: &str = "\
Examples:
  firststage boot                        Build the default device and boot it under QEMU
  firststage explain out/target/product/myphone
                                         Say whether these images boot, and why not
  firststage inspect super.img           Show what an image holds
  firststage fstab fstab.qcom --slot _a  Parse and lint an fstab";

/// Android's first-stage init, on the host: boot it, explain it, build its images.
#[derive(Parser)]
#[command(name = "firststage", version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Boot(commands::boot::Args),
    Explain(commands::explain::Args),
    Inspect(commands::inspect::Args),
    Fstab(commands::fstab::Args),
    Pack(commands::pack::Args),
    Avb(Box<commands::avb::Args>),
    Super(commands::super_image::Args),
    Dsu(commands::dsu::Args),
    /// Print a shell's completion script
    #[command(
        after_help = "Example:\n  firststage completions bash > ~/.local/share/bash-completion/completions/firststage"
    )]
    Completions {
        shell: clap_complete::Shell,
    },
}

fn main() -> ExitCode {
    signals::survive_file_size_limit();
    let result = match Cli::parse().command {
        Command::Boot(args) => commands::boot::run(args),
        Command::Explain(args) => commands::explain::run(args),
        Command::Inspect(args) => commands::inspect::run(args),
        Command::Fstab(args) => commands::fstab::run(args),
        Command::Pack(args) => commands::pack::run(args),
        Command::Avb(args) => commands::avb::run(*args),
        Command::Super(args) => commands::super_image::run(args),
        Command::Dsu(args) => commands::dsu::run(args),
        Command::Completions { shell } => print_completions(shell),
    };
    result.unwrap_or_else(|error| {
        let reader_left = error
            .chain()
            .filter_map(|cause| cause.downcast_ref::<std::io::Error>())
            .any(|cause| cause.kind() == std::io::ErrorKind::BrokenPipe);
        if !reader_left {
            note!("error: {error:#}");
        }
        ExitCode::from(CANNOT_TELL)
    })
}

fn print_completions(shell: clap_complete::Shell) -> anyhow::Result<ExitCode> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "firststage", &mut script);
    std::io::Write::write_all(&mut std::io::stdout(), &script)?;
    Ok(ExitCode::SUCCESS)
}
