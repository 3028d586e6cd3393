//! Seeded property tests.

use fastrand::Rng;
use fstab::{Fstab, Params};

const PIECES: &[&str] = &[
    " ",
    " ",
    "\t",
    "\n",
    "\r\n",
    ",",
    "=",
    ":",
    "#",
    "\"",
    "'",
    "é",
    "\u{a0}",
    "\u{feff}",
    "/system",
    "ext4",
    "ro",
    "avb",
    "logical",
    "slotselect",
    "first_stage_mount",
    "zramsize=",
    "reservedsize=",
    "voldmanaged=",
    "0x",
    "-",
    "%",
    "99999999999999999999",
    "7",
    "K",
    "androidboot.",
    "a b c d ",
];

fn soup(random: &mut Rng) -> String {
    (0..random.usize(..40)).map(|_| PIECES[random.usize(..PIECES.len())]).collect()
}

#[test]
fn whatever_parses_has_whole_fields_and_lints_within_the_file() {
    let (mut random, mut parsed) = (Rng::with_seed(1), 0);
    for _ in 0..20_000 {
        let text = soup(&mut random);
        let Ok(fstab) = Fstab::parse(text.as_bytes()) else { continue };
        parsed += 1;
        for entry in &fstab.entries {
            assert!(
                [&entry.blk_device, &entry.mount_point, &entry.fs_type]
                    .iter()
                    .all(|field| !field.is_empty() && !field.contains(char::is_whitespace)),
                "{text:?}"
            );
        }
        for lint in fstab.lints() {
            let line = text.split('\n').nth(lint.line - 1).unwrap();
            assert!(
                (1..=line.chars().count() + 1).contains(&lint.column)
                    && !lint.suggestion().is_empty(),
                "{text:?}: {lint}"
            );
        }
    }
    assert!(parsed > 1000, "only {parsed} parsed");
}

#[test]
fn a_quoted_value_comes_back_from_either_source_whatever_follows() {
    let mut random = Rng::with_seed(2);
    for _ in 0..5000 {
        let (value, rest) = (soup(&mut random).replace(['"', '\r', '\n'], ""), soup(&mut random));
        assert_eq!(
            Params::new(&format!("androidboot.key=\"{value}\" {rest}"), &rest).get("key"),
            Some(value.clone())
        );
        assert_eq!(
            Params::new(&rest, &format!("androidboot.key = \"{value}\"\n{rest}")).get("key"),
            Some(value)
        );
    }
}
