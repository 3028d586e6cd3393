//! Expected values follow AOSP's libfstab.

mod lints;
mod params;
mod parse;
mod properties;
mod text;
mod transforms;

use fstab::{Entry, Fstab};

fn parse(text: &str) -> Fstab {
    Fstab::parse(text.as_bytes()).unwrap()
}

fn with_flags(flags: &str) -> Entry {
    parse(&format!("/dev/block/by-name/x /x ext4 defaults {flags}")).entries.remove(0)
}
