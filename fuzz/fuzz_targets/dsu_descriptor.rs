#![no_main]

//! The JSON that lists DSU images, and the key revocation list.

use firststage_fuzz::{accepted, join, split, target};
use fs_mgr::device::package::RevocationList;
use images::dsu::{Descriptor, Device};

target!(seeds, check);

fn seeds() -> Vec<Vec<u8>> {
    let descriptor = br#"{"include": ["more.json"], "images": [{"name": "GSI", "details": "d", "uri": "a.zip",
        "os_version": "11", "cpu_abi": "arm64-v8a", "vndk": [29, 30], "spl": "2025-03-05", "tos": "tos.txt",
        "pubkey": "bf14e439d1acf231095c4109f94f00fc473148e6"}, {"os_version": 10}]}"#;
    let properties =
        b"ro.product.cpu.abi=arm64-v8a\nro.build.version.release=10\nro.vndk.version=29\n\
        ro.build.version.security_patch=2024-01-05";
    let revoked = br#"{"entries": [{"public_key": "bf14e439d1acf231095c4109f94f00fc473148e6",
        "status": "REVOKED", "reason": "leaked"}]}"#;
    vec![join(&[descriptor, properties]), revoked.into()]
}

fn check(input: &[u8]) {
    let [json, properties] = split(input);
    accepted(RevocationList::parse(json));
    let Some(descriptor) = accepted(Descriptor::parse(json)) else { return };
    let mut device = Device::default();
    let properties = String::from_utf8_lossy(properties);
    let pairs = properties.lines().filter_map(|line| line.split_once('='));
    device.properties = pairs.map(|(name, value)| (name.into(), value.into())).collect();
    device.keys = Some(Vec::new());
    for image in descriptor.images {
        let fit = image.fit(&device);
        // The device trusts no key.
        assert!(image.pubkey.is_none() || !fit.mismatches.is_empty());
    }
}
