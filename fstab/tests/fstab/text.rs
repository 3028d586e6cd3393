use fstab::text::{TextError, decode, one_line};
use fstab::{Fstab, glob};

const CLEAN: &str =
    "# café\nsystem /system ext4 ro logical,first_stage_mount\nvendor /vendor ext4 ro logical\n";

#[test]
fn every_way_of_saving_gives_the_same_entries() {
    let marked = format!("\u{feff}{CLEAN}");
    let saved: [Vec<u8>; 11] = [
        CLEAN.replace('\n', "\r\n").into(),
        CLEAN.replace('\n', "\r").into(),
        CLEAN.replace('\n', " \t\n").into(),
        CLEAN.replace(' ', "\u{a0}").into(),
        CLEAN.trim_end().into(),
        marked.clone().into(),
        CLEAN.replace(' ', "\u{a0}").chars().map(|found| u8::try_from(found).unwrap()).collect(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        CLEAN.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.chars().flat_map(|found| u32::from(found).to_le_bytes()).collect(),
    ];
    for (index, bytes) in saved.iter().enumerate() {
        assert_eq!(
            Fstab::parse(bytes).unwrap().entries,
            crate::parse(CLEAN).entries,
            "variant {index}"
        );
    }
}

#[test]
fn what_is_no_text_is_refused() {
    assert_eq!(decode(b"\xff\xfea\0b"), Err(TextError::Damaged { encoding: "UTF-16" }));
    assert_eq!(decode(b"one\ntwo\0three"), Err(TextError::Binary { line: 2 }));
    assert!(matches!(decode(&vec![b' '; (16 << 20) + 1]), Err(TextError::TooLarge { .. })));
}

#[test]
fn a_name_cannot_start_a_line_or_steer_a_terminal() {
    assert_eq!(one_line("a\ninit: cause\x1b[2J é"), "a\\ninit: cause\\u{1b}[2J é");
}

#[test]
fn patterns_match_as_fnmatch_does() {
    for (pattern, text) in [
        ("/product*", "/product/app"),
        ("*a*b", "xaab"),
        ("/od?", "/odm"),
        ("v[0-9]", "v7"),
        ("[!a]", "b"),
        ("[]]", "]"),
        ("a\\*", "a*"),
        ("[a", "[a"),
    ] {
        assert!(glob::matches(pattern, text), "{pattern} {text}");
    }
    for (pattern, text) in
        [("/product", "/product2"), ("*a", "ab"), ("?", ""), ("[!a]", "a"), ("a\\*", "ab")]
    {
        assert!(!glob::matches(pattern, text), "{pattern} {text}");
    }
    assert!(!glob::matches(&("*a".repeat(200) + "b"), &"a".repeat(2000)));
}
