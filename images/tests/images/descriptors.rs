use fastrand::Rng;
use images::dsu::{Catalog, Descriptor, Device, Location};

use crate::{Folder, assert_fails, mutated};

const KEY: &str = "0123456789abcdef0123456789abcdef01234567";
const SAMPLE: &str = r#"{
  "include": ["more.json"],
  "images": [{
    "name": "GSI // \"new\", ]", "details": "exp", "cpu_abi": "arm64-v8a", "os_version": "14",
    "vndk": [33, 34], "spl": "2024-06-05", "pubkey": "0123456789ABCDEF0123456789abcdef01234567",
    "tos": "https://example.com/tos.txt", "uri": "https://example.com/gsi.zip"
  }]
}
"#;

fn phone(changes: &[(&str, &str)]) -> Device {
    let usual = [
        ("ro.product.cpu.abi", "arm64-v8a"),
        ("ro.system.build.version.release", "14"),
        ("ro.vndk.version", "34"),
        ("ro.build.version.security_patch", "2024-06-05"),
    ];
    let mut device = Device::default();
    device.properties.extend(
        usual.iter().chain(changes).map(|(name, value)| (name.to_string(), value.to_string())),
    );
    device.keys = Some(vec![KEY.to_owned()]);
    device
}

fn load(folder: &Folder, name: &str) -> images::Result<Catalog> {
    Catalog::load(&Location::parse(folder.path(name).to_str().unwrap())?)
}

#[test]
fn each_attribute_is_compared_as_the_loader_does() {
    let image = Descriptor::parse(SAMPLE.as_bytes()).unwrap().images.remove(0);
    assert_eq!(image.name, r#"GSI // "new", ]"#);
    for (name, value, mismatch) in [
        ("ro.product.cpu.abi", "AArch64", None),
        ("ro.product.cpu.abi", "x86_64", Some("cpu_abi arm64-v8a is not the device's x86_64")),
        ("ro.system.build.version.release", "8.1.0", None),
        (
            "ro.system.build.version.release",
            "VanillaIceCream",
            Some("os_version 14 is older than the device's 15"),
        ),
        ("ro.vndk.version", "Tiramisu", Some("vndk [33, 34] lacks the device's 32")),
        ("ro.vndk.version", "33", None),
        ("ro.build.version.security_patch", "2024-06-01", None),
        (
            "ro.build.version.security_patch",
            "2024-10-1",
            Some("spl 2024-06-05 is older than the device's 2024-10-01"),
        ),
    ] {
        let fit = image.fit(&phone(&[(name, value)]));
        assert_eq!(fit.mismatches, Vec::from_iter(mismatch));
        assert!(fit.unchecked.is_empty());
    }
    let mut keyless = phone(&[]);
    keyless.keys = Some(Vec::new());
    assert!(image.fit(&keyless).mismatches[0].starts_with("pubkey 0123"));
    let unknown = image.fit(&Device::default());
    assert_eq!((unknown.mismatches.len(), unknown.unchecked.len()), (0, 5));
}

#[test]
fn a_descriptor_is_read_however_it_was_saved() {
    let expected = Descriptor::parse(SAMPLE.as_bytes()).unwrap();
    let variants = [
        SAMPLE.replace('\n', " \r\n").into_bytes(),
        format!("\u{feff}{}", SAMPLE.trim_end()).into_bytes(),
        SAMPLE.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        [b"// G\xe9n\xe9r\xe9\n/* \" */ # x\n", SAMPLE.as_bytes()].concat(),
        SAMPLE.replace(' ', "\u{a0}").into_bytes(),
        SAMPLE.replace("}]", ",}, /* last */ ]").into_bytes(),
        SAMPLE.replace("\"14\"", "14").replace("33", "\"33\"").into_bytes(),
    ];
    for (index, variant) in variants.iter().enumerate() {
        assert_eq!(Descriptor::parse(variant).unwrap(), expected, "variant {index}");
    }
}

#[test]
fn a_malformed_entry_fits_no_device_and_says_why() {
    for (right, wrong, fault) in [
        ("cpu_abi", "cpu_api", "rename its cpu_api"),
        ("2024-06-05", "05/06/2024", "YYYY-MM-DD"),
        ("[33, 34]", "34", "a list"),
        ("0123456789ABCDEF", "", "40 hex digits"),
    ] {
        let image =
            Descriptor::parse(SAMPLE.replace(right, wrong).as_bytes()).unwrap().images.remove(0);
        assert!(image.fit(&phone(&[])).mismatches.concat().contains(fault), "{fault}");
    }
}

#[test]
fn includes_come_first_and_each_is_read_once() {
    let folder = Folder::new();
    let descriptor = |name: &str, include: &str| {
        folder
            .write(name, format!(r#"{{"include": [{include}], "images": [{{"name": "{name}"}}]}}"#))
    };
    folder.sh("mkdir 'a b'");
    descriptor("top", &format!(r#""left", "file://{}/a%20b/right""#, folder.path("").display()));
    descriptor("left", r#""shared""#);
    descriptor("a b/right", r#""../shared", "../top""#);
    descriptor("shared", "");
    let catalog = load(&folder, "top").unwrap();
    let names: Vec<&str> = catalog.images.iter().map(|(image, _)| &image.name[..]).collect();
    assert_eq!((names, catalog.loops.len()), (vec!["shared", "left", "a b/right", "top"], 1));
}

#[test]
fn depth_count_and_size_are_bounded() {
    let folder = Folder::new();
    for n in 0..300 {
        folder.write(&format!("deep{n}"), format!(r#"{{"include": ["deep{}"]}}"#, n + 1));
        folder.write(&format!("leaf{n}"), r#"{"images": []}"#);
    }
    let leaves = |range: std::ops::Range<u32>| Vec::from_iter(range.map(|n| format!("leaf{n}")));
    folder.write("wide", format!(r#"{{"include": {:?}}}"#, leaves(0..300)));
    folder.write("half", format!(r#"{{"include": {:?}}}"#, leaves(0..150)));
    folder.write(
        "halves",
        format!(r#"{{"include": {:?}}}"#, [leaves(150..300), vec!["half".into()]].concat()),
    );
    folder.write("crowded", format!(r#"{{"images": [{}]}}"#, "{},".repeat(10_001)));
    folder.write("far", format!(r#"{{"include": ["{}"]}}"#, "x".repeat(5000)));
    folder.write("nested", "[".repeat(100_000));
    folder.write("large", " ".repeat(2 << 20));
    folder.write("other", r#"{"entries": []}"#);
    assert_fails(load(&folder, "deep0"), "16 levels of include");
    assert_fails(load(&folder, "wide"), "256 descriptors");
    assert_fails(load(&folder, "halves"), "256 descriptors");
    assert_fails(load(&folder, "crowded"), "10000 images");
    assert_fails(load(&folder, "far"), "longer than 4096 bytes");
    assert_fails(load(&folder, "nested"), "recursion limit");
    assert_fails(load(&folder, "large"), "limit of 1048576 bytes");
    assert_fails(load(&folder, "other"), "\"images\" or \"include\"");
}

#[test]
fn a_damaged_descriptor_never_fits_another_architecture() {
    let (mut random, device) = (Rng::with_seed(14), phone(&[("ro.product.cpu.abi", "riscv64")]));
    let parsed =
        (0..5000).filter_map(|_| Descriptor::parse(&mutated(&mut random, SAMPLE.as_bytes())).ok());
    let images: Vec<_> = parsed.flat_map(|descriptor| descriptor.images).collect();
    assert!(
        images.len() > 100 && images.iter().all(|image| !image.fit(&device).mismatches.is_empty())
    );
}
