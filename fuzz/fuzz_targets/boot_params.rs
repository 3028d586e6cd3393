#![no_main]

use firststage_fuzz::{accepted, join, split, target};
use fstab::{DeviceTree, Fstab, Params};

target!(seeds, check);

fn seeds() -> Vec<Vec<u8>> {
    let cmdline = b"console=ttyS0 androidboot.slot_suffix=_a androidboot.boot_devices=a,b x=\"y z\" \
        ext4.debug=1 androidboot.partition_map=vdb,metadata;vdc,userdata androidboot.verifiedbootstate=orange\n";
    let bootconfig = b"androidboot.boot_devices = \"soc/a\", \"soc/b\"\nandroidboot.slot = \"b\"\n\
        androidboot.boot_part_uuid = \"12-AB\"\nandroidboot.android_dt_dir = \"/dt\"\n# comment\n";
    let device_tree = b"compatible=android,firmware\0\nslot_suffix=_b\0\nfstab/compatible=android,fstab\0\n\
        fstab/vendor/dev=/dev/block/platform/soc/by-name/vendor\0\nfstab/vendor/type=ext4\0\nfstab/vendor/status=ok\0\n\
        fstab/vendor/mnt_point=/v\0\nfstab/vendor/mnt_flags=ro\0\nfstab/vendor/fsmgr_flags=wait,avb\0";
    vec![cmdline.into(), join(&[b"", bootconfig]), join(&[cmdline, bootconfig, device_tree])]
}

fn check(input: &[u8]) {
    let [cmdline, bootconfig, nodes] = split(input).map(String::from_utf8_lossy);
    let mut device_tree = DeviceTree::default();
    for (path, value) in nodes.lines().filter_map(|line| line.split_once('=')) {
        device_tree.insert(path, value.as_bytes());
    }
    if let Some(Some(text)) = accepted(device_tree.fstab()) {
        accepted(Fstab::parse(text.as_bytes()));
    }
    let params = Params::new(&cmdline, &bootconfig).with_device_tree(device_tree);
    for (key, value) in params.all().into_iter().take(8) {
        params.get(&key);
        params.get_cmdline_first(&key);
        params.any_is(&key, &value);
    }
    params.device_tree_folder();
    params.slot_suffix();
    params.boot_devices();
    params.boot_part_uuid();
    params.partition_map();
    params.module_options().for_each(drop);
    // Nothing but this word unlocks a device.
    assert!(
        !params.is_unlocked() || String::from_utf8_lossy(input).replace('"', "").contains("orange")
    );
}
