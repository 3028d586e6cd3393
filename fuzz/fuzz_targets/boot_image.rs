#![no_main]

use firststage_fuzz::{accepted, target};
use ramdisk::{BootImage, FragmentKind, ImageKind, Section};

target!(seeds, check);

fn seeds() -> Vec<Vec<u8>> {
    let boot =
        (0..=4).map(|version| (ImageKind::Boot, version, if version < 3 { 2048 } else { 4096 }));
    let shapes = boot.chain([3, 4].map(|version| (ImageKind::VendorBoot, version, 2048)));
    let seed = |(kind, version, page_size)| {
        let mut image = BootImage::new(kind, version, page_size).unwrap();
        for (section, ..) in image.clone().layout() {
            match section {
                Section::RamdiskTable => {
                    image.add_fragment(FragmentKind::Dlkm, "dlkm", b"more".into())
                }
                _ => image.set_section(section, section.to_string().into()),
            }
            .unwrap();
        }
        image.encode()
    };
    shapes.map(seed).collect()
}

fn check(input: &[u8]) {
    let Some(old) = accepted(BootImage::parse(input)) else { return };
    assert!(old.encode() == input);
    old.os_version().release();
    old.os_version().patch_level();

    let mut expected = old.fragments();
    let Some(index) = input.len().checked_rem(expected.len()) else { return };
    expected[index].data = &[7; 2500];
    let mut new = old.clone();
    new.set_fragment(index, expected[index].data.to_vec()).unwrap();
    let new = BootImage::parse(&new.encode()).unwrap();
    assert_eq!(new.fragments(), expected);
    let kept = |image: &BootImage| {
        (image.cmdline(), image.board(), image.addresses(), image.tail().to_vec())
    };
    assert_eq!(kept(&new), kept(&old));
    for (section, ..) in old.layout() {
        let may_change = matches!(section, Section::Ramdisk | Section::RamdiskTable);
        assert!(may_change || new.section(section) == old.section(section));
    }
}
