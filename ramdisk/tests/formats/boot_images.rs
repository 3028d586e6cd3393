use std::fs;

use ramdisk::{BootImage, FragmentKind, ImageKind, OsVersion, Section};

use crate::{assert_refused, shell};

const PARTS: &str = "seq 2000 >kernel; seq 50 >ramdisk; seq 900 >dtb; seq 7 >second";

fn with_sections(kind: ImageKind, version: u32, sections: &[(Section, &[u8])]) -> BootImage {
    let mut image = BootImage::new(kind, version, 4096).unwrap();
    for (section, data) in sections {
        image.set_section(*section, data.to_vec()).unwrap();
    }
    image
}

fn word(bytes: &[u8], offset: usize) -> u32 {
    u32::from_le_bytes(bytes[offset..][..4].try_into().unwrap())
}

#[test]
fn a_new_ramdisk_gives_the_bytes_that_mkbootimg_gives() {
    let work = tempfile::tempdir().unwrap();
    let boot =
        "--kernel kernel --ramdisk ramdisk --os_version 11.0.2 --os_patch_level 2021-03 -o out";
    for options in [
        format!(
            "{boot} --header_version 0 --second second --board b --cmdline {}",
            "x".repeat(600)
        ),
        format!("{boot} --header_version 1 --pagesize 16384"),
        format!("{boot} --header_version 2 --dtb dtb --base 0x40000000"),
        format!("{boot} --header_version 3 --cmdline a=b"),
        "--header_version 3 --vendor_ramdisk ramdisk --dtb dtb --vendor_boot out".to_owned(),
    ] {
        let old = shell(work.path(), &format!("{PARTS}; mkbootimg {options}; cat out"));
        let new = shell(work.path(), &format!("seq 9000 >ramdisk; mkbootimg {options}; cat out"));
        let mut image = BootImage::parse(&old).unwrap();
        assert!(image.encode() == old, "{options}");
        image.set_fragment(0, fs::read(work.path().join("ramdisk")).unwrap()).unwrap();
        assert!(image.encode() == new, "{options}");
        assert!(options.contains(&image.cmdline()));
    }
}

#[test]
fn a_new_image_is_mkbootimgs() {
    let work = tempfile::tempdir().unwrap();
    let options = "--header_version 2 --pagesize 4096 --kernel kernel --ramdisk ramdisk --dtb dtb \
                   --cmdline a=b --board phone --os_version 14.1.2 --os_patch_level 2025-03";
    let theirs = shell(work.path(), &format!("{PARTS}; mkbootimg {options} -o out; cat out"));
    let mut image = with_sections(ImageKind::Boot, 2, &[]);
    for section in [Section::Kernel, Section::Ramdisk, Section::Dtb] {
        image
            .set_section(section, fs::read(work.path().join(section.to_string())).unwrap())
            .unwrap();
    }
    let version = OsVersion::default().with_release([14, 1, 2]).unwrap();
    image.set_os_version(version.with_patch_level(2025, 3).unwrap()).unwrap();
    image.set_cmdline("a=b").unwrap();
    image.set_board("phone").unwrap();
    assert!(image.encode() == theirs);
    let version = BootImage::parse(&theirs).unwrap().os_version();
    assert_eq!([version.release().unwrap(), version.patch_level().unwrap()], ["14.1.2", "2025-03"]);
}

#[test]
fn the_recovery_dtbo_is_found_after_the_ramdisk_grows() {
    let sections = [(Section::Ramdisk, &b"r"[..]), (Section::RecoveryDtbo, b"overlay")];
    let mut image =
        BootImage::parse(&with_sections(ImageKind::Boot, 1, &sections).encode()).unwrap();
    image.set_fragment(0, vec![1; 9000]).unwrap();
    let script = "cat >image; unpack_bootimg --boot_img image >/dev/null; cat out/recovery_dtbo";
    assert_eq!(crate::filter(script, &image.encode()), b"overlay");
}

/// Debian's mkbootimg stops at version 3, so these offsets come from AOSP's bootimg.h.
#[test]
fn version_4_has_the_documented_layout() {
    let sections = [(Section::Ramdisk, &b"rd"[..]), (Section::Signature, b"sig")];
    let boot = with_sections(ImageKind::Boot, 4, &sections).encode();
    assert_eq!([8, 12, 20, 40, 1580].map(|at| word(&boot, at)), [0, 2, 1584, 4, 3]);
    assert_eq!(
        (&boot[4096..4098], &boot[8192..8195], boot.len()),
        (&b"rd"[..], &b"sig"[..], 12288)
    );

    let sections =
        [(Section::Ramdisk, &b"one"[..]), (Section::Dtb, b"d"), (Section::Bootconfig, b"a=b\n")];
    let mut image = with_sections(ImageKind::VendorBoot, 4, &sections);
    image.add_fragment(FragmentKind::Dlkm, "dlkm", b"two".to_vec()).unwrap();
    image.set_fragment(0, b"first".to_vec()).unwrap();
    let vendor = image.encode();
    let header = [8, 24, 2096, 2100, 2112, 2116, 2120, 2124].map(|at| word(&vendor, at));
    assert_eq!(header, [4, 8, 2128, 1, 216, 2, 108, 4]);
    let table = &vendor[3 * 4096..];
    assert_eq!([0, 4, 8, 108, 112, 116].map(|at| word(table, at)), [5, 0, 1, 3, 5, 3]);
    assert_eq!((&table[120..125], &table[4096..4100]), (&b"dlkm\0"[..], &b"a=b\n"[..]));
    assert_eq!(&vendor[4096..4104], b"firsttwo");
}

#[test]
fn vendors_oddities_survive_an_edit() {
    let mut stored = with_sections(ImageKind::Boot, 0, &[(Section::Ramdisk, b"rd")]).encode();
    stored[40] = 12; // Qualcomm's device-tree size
    stored[576..584].copy_from_slice(b"own mark"); // the id
    stored[3000] = 9; // in the header's page
    stored.extend(b"device trees");
    stored.resize(3 * 4096, 0xff);
    stored.extend(b"SEANDROIDENFORCE");

    let mut image = BootImage::parse(&stored).unwrap();
    assert_eq!((image.header_version(), image.section(Section::Dtb)), (0, &b"device trees"[..]));
    image.set_fragment(0, b"RD".to_vec()).unwrap();
    stored[4096..4098].copy_from_slice(b"RD");
    assert!(image.encode() == stored);
}

#[test]
fn damage_is_named() {
    let mut image = with_sections(ImageKind::VendorBoot, 4, &[(Section::Ramdisk, b"one")]);
    image.add_fragment(FragmentKind::Recovery, "", b"two".to_vec()).unwrap();
    for (offset, value, cause) in [
        (0, 0, "not a boot or vendor_boot image"),
        (8, 5, "header version 5"),
        (12, 3000, "page size is 3000"),
        (24, u32::MAX, "its ramdisk ends at byte 4294971391"),
        (2116, 3, "216 bytes are not 3 entries of 108"),
        (2116, 300, "the limit is 256"),
        (2120, 0, "not 2 entries of 0"),
        (8192, 7, "bytes 0..7 of a section of 6"),
        (8192, 4, "overlap"),
    ] {
        let mut stored = image.encode();
        stored[offset..][..4].copy_from_slice(&u32::to_le_bytes(value));
        assert_refused(BootImage::parse(&stored), cause);
    }
    assert_refused(BootImage::parse(b"ANDROID!"), "ends within its header");
    assert_refused(image.set_cmdline(&"x".repeat(2048)), "room for 2047");
    assert_refused(image.set_section(Section::Kernel, vec![1]), "has no kernel section");
}
