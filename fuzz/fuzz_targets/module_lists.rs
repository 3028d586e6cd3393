#![no_main]

use firststage_fuzz::{accepted, join, split, target};
use fs_mgr::modules::Index;
use fstab::text;

target!(seeds, check);

const FILES: [(&str, &[u8]); 6] = [
    ("modules.load", b"dm-verity.ko\nkernel/fs/ext4.ko.xz\ncrypto-crc32c\npci:v12\n"),
    (
        "modules.dep",
        b"/lib/modules/dm-verity.ko: dm-bufio.ko dm-mod.ko\ndm-mod.ko:\next4.ko : a.ko\n",
    ),
    ("modules.softdep", b"# Soft\nsoftdep ext4 pre: crypto-crc32c post: b\n"),
    (
        "modules.alias",
        b"alias crypto-crc32c crc32c_generic\nalias pci:v[0-9]?* e1000\nalias dm* dm_mod\n",
    ),
    ("modules.options", b"options ext4 a=1 b=\"2 3\"\ndyn_options a root \"/bin/x y\"\n"),
    ("modules.blocklist", b"blocklist dm-mod\r\n"),
];

fn seeds() -> Vec<Vec<u8>> {
    vec![join(&FILES.map(|(_, content)| content))]
}

fn check(input: &[u8]) {
    let contents: [_; FILES.len()] = split(input);
    let read = |wanted: &str| {
        let content = contents[FILES.iter().position(|(name, _)| *name == wanted)?];
        Some(accepted(text::decode(content))?.text)
    };
    let index = Index::parse("/lib/modules", "modules.load", &read);
    for name in index.listed().iter().take(16) {
        assert!(!name.is_empty() && !name.contains(['/', '\n']));
        for candidate in index.candidates(name) {
            index.is_blocked(&candidate);
            assert!(index.path(&candidate).is_none_or(|path| path.starts_with('/')));
        }
    }
}
