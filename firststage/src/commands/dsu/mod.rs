//! `firststage dsu`: makes and checks Dynamic System Update packages, and reads their descriptors.

mod check;
mod content;
mod list;
mod package;
mod target;

use std::process::ExitCode;

use anyhow::Result;

const EXAMPLES: &str = "\
Examples:
  firststage dsu package --key oem.pem --security-patch 2025-03-05 -o dsu.zip system.img product.img
  firststage dsu check dsu.zip out/target/product/myphone
  firststage dsu list gsi-src.json out/target/product/myphone";

/// Make DSU packages, and say whether they would boot on a device
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    Package(Box<package::MakePackage>),
    Check(Box<check::Check>),
    List(Box<list::List>),
}

pub fn run(args: Args) -> Result<ExitCode> {
    match args.command {
        Command::Package(args) => args.run().map(|()| ExitCode::SUCCESS),
        Command::Check(args) => args.run(),
        Command::List(args) => args.run(),
    }
}

/// Prints a result as JSON, or else as the lines that `text` makes of it.
fn print<T: serde::Serialize>(
    result: &T,
    json: bool,
    text: impl Fn(&T) -> Vec<String>,
) -> Result<()> {
    let printed =
        if json { serde_json::to_string_pretty(result)? } else { text(result).join("\n") };
    super::avb::print_line(printed)
}

/// Each of `lines` after `label`, with nothing in it that could forge another line.
fn labelled<'a>(
    label: String,
    lines: impl IntoIterator<Item = &'a String>,
) -> impl Iterator<Item = String> {
    lines.into_iter().map(move |line| format!("{label} {}", fstab::text::one_line(line)))
}

/// A line about an image, from its key's fingerprint and its patch level.
fn describe(partition: &str, size: u64, facts: [&Option<String>; 2]) -> String {
    let [key, level] = facts.map(|fact| fact.as_deref().unwrap_or("none"));
    format!(
        "{partition}: {}, key {key}, security patch level {level}",
        firststage::display::size(size)
    )
}
