use fstab::{DeviceTree, Params};

fn tree(properties: &[(&str, &str)]) -> DeviceTree {
    let mut tree = DeviceTree::default();
    properties.iter().for_each(|(path, value)| tree.insert(path, format!("{value}\0").as_bytes()));
    tree
}

const ANDROID: (&str, &str) = ("compatible", "android,firmware");

#[test]
fn the_device_tree_beats_bootconfig_which_beats_the_first_on_the_command_line() {
    let cmdline = "androidboot.hardware=first androidboot.hardware=second\n";
    let bootconfig = "androidboot.hardware = \"config\"\n";
    assert_eq!(Params::new(cmdline, "").get("hardware").unwrap(), "first");
    let params = Params::new(cmdline, bootconfig);
    assert_eq!(params.get("hardware").unwrap(), "config");
    assert_eq!(params.get_cmdline_first("hardware").unwrap(), "first");
    assert!(params.any_is("hardware", "second"));
    assert_eq!(
        params.clone().with_device_tree(tree(&[("hardware", "tree")])).get("hardware").unwrap(),
        "config"
    );
    assert_eq!(
        params.with_device_tree(tree(&[ANDROID, ("hardware", "tree")])).get("hardware").unwrap(),
        "tree"
    );
}

#[test]
fn quotes_keep_spaces_and_are_dropped() {
    let params = Params::new(
        "androidboot.a=\"x y\"  \"androidboot.b=p q\" androidboot.c androidboot.d=1=2 androidboot.e=\"open end",
        "",
    );
    assert_eq!(
        ["a", "b", "c", "d", "e"].map(|key| params.get(key).unwrap()),
        ["x y", "p q", "", "1=2", "open end"]
    );
    assert_eq!(params.get("f"), None);
}

#[test]
fn bootconfig_reads_the_same_from_proc_and_from_an_image() {
    let proc = "androidboot.list = \"a\", \"b\"\nandroidboot.empty = \"\"\n# Parameters from bootloader:\n";
    let image = "androidboot.list=old\nandroidboot.list:=a # why\nandroidboot.list += b\nandroidboot.empty\n";
    for text in [proc, image] {
        assert_eq!(
            Params::new("", text).all(),
            [("empty".into(), String::new()), ("list".into(), "a,b".into())]
        );
    }
}

#[test]
fn boot_devices_may_hold_a_comma_only_where_aosp_lets_them() {
    let devices = |cmdline, bootconfig| Params::new(cmdline, bootconfig).boot_devices();
    assert_eq!(devices("androidboot.boot_devices=a,b", "").unwrap(), ["a", "b"]);
    assert_eq!(
        devices("androidboot.boot_device=a,b androidboot.boot_device=c", "").unwrap(),
        ["a,b", "c"]
    );
    assert_eq!(
        devices("androidboot.boot_devices=x", "androidboot.boot_devices = \"a,b\", \"c\"").unwrap(),
        ["a,b", "c"]
    );
    assert_eq!(devices("", ""), None);
}

#[test]
fn the_rarer_parameters_follow_their_own_rules() {
    let cmdline = "androidboot.boot_part_uuid=1 androidboot.boot_part_uuid=2 androidboot.partition_map=vdb,metadata;bad;vdc,data \
                   dm-verity.prefetch=0 a.b=\"x y\" root=/dev/a.b quiet.flag androidboot.android_dt_dir=/sys/dt/";
    let params = Params::new(cmdline, "");
    assert_eq!(params.boot_part_uuid().unwrap(), "2");
    assert_eq!(
        params.partition_map(),
        [("vdb".into(), "metadata".into()), ("vdc".into(), "data".into())]
    );
    assert_eq!(params.device_tree_folder(), "/sys/dt");
    let options: Vec<_> =
        params.module_options().filter(|(module, _)| *module != "androidboot").collect();
    assert_eq!(options, [("dm-verity", "prefetch=0"), ("a", "b=\"x y\"")]);
}

#[test]
fn only_orange_is_unlocked() {
    let unlocked = |state: &str| {
        Params::new(&format!("androidboot.verifiedbootstate={state}"), "").is_unlocked()
    };
    assert_eq!(["orange", "green", "yellow", ""].map(unlocked), [true, false, false, false]);
}

#[test]
fn a_device_trees_fstab_lists_enabled_nodes_parents_first() {
    let mut properties =
        vec![ANDROID, ("fstab/compatible", "android,fstab"), ("fstab/off/status", "disabled")];
    properties.extend([
        ("fstab/a/dev", "/dev/a"),
        ("fstab/a/mnt_point", "/vendor/dsp"),
        ("fstab/a/type", "vfat"),
        ("fstab/a/mnt_flags", "ro"),
        ("fstab/a/fsmgr_flags", "wait"),
    ]);
    properties.extend([
        ("fstab/vendor/dev", "/dev/v"),
        ("fstab/vendor/type", "ext4"),
        ("fstab/vendor/mnt_flags", "ro"),
        ("fstab/vendor/fsmgr_flags", "avb"),
    ]);
    assert_eq!(
        tree(&properties).fstab().unwrap().unwrap(),
        "/dev/v /vendor ext4 ro avb\n/dev/a /vendor/dsp vfat ro wait\n"
    );
    assert_eq!(tree(&properties[1..]).fstab(), Ok(None));
    properties.pop();
    assert!(
        tree(&properties)
            .fstab()
            .unwrap_err()
            .to_string()
            .contains("fstab/vendor lacks the property 'fsmgr_flags'")
    );
}
