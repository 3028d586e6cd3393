use fstab::{Flag, Fstab, ParseError, ZramSize};

use crate::{parse, with_flags};

#[test]
fn mount_flags_are_split_from_the_filesystems_own_options() {
    let entry = &parse("# comment\n\n a\t/b  f2fs ro,noatime,reserve_root=2,nosymfollow,lowerdir=/x:/y,defaults wait").entries[0];
    assert_eq!((entry.line, &*entry.blk_device, &*entry.mount_point), (3, "a", "/b"));
    assert_eq!(entry.mount_flags.0, 1 | 1024 | 256);
    assert_eq!(entry.fs_options, "reserve_root=2,lowerdir=/x:/y");
    assert_eq!((entry.reserved_size, &*entry.lowerdir), (8192, "/x:/y"));
    assert_eq!(parse("a /b ext4 reserve_root=2 wait").entries[0].reserved_size, 0);
}

#[test]
fn each_switch_sets_itself_and_no_other() {
    let words = "wait check nonremovable recoveryonly noemulatedsd notrim formattable slotselect latemount nofail quota avb logical \
        checkpoint=block checkpoint=fs first_stage_mount slotselect_other fsverity metadata_csum fscompress \
        overlayfs_remove_missing_lowerdir fileencryption";
    for word in words.split(' ') {
        assert_eq!(with_flags(word).flags.iter().map(Flag::word).collect::<Vec<_>>(), [word]);
    }
}

#[test]
fn values_are_read_in_their_units() {
    let entry = with_flags(
        "length=-16384,swapprio=0x10,zramsize=50%,max_comp_streams=8,reservedsize=128M,readahead_size_kb=16384,eraseblk=8192,\
         logicalblk=4096,keydirectory=/k,metadata_encryption=adiantum,fileencryption=::v2,sysfs_path=/s,zram_backingdev_size=1g,\
         voldmanaged=sd:3,device=zoned:/dev/z,avb=vbmeta_system,avb_keys=/a:/b,avb_hashtree_digest=/d",
    );
    assert_eq!((entry.length, entry.swap_prio, entry.max_comp_streams), (-16384, Some(16), 8));
    assert_eq!(
        (entry.zram_size, entry.zram_backingdev_size),
        (Some(ZramSize::Percent(50)), 1 << 30)
    );
    assert_eq!((entry.reserved_size, entry.readahead_size_kb), (128 << 20, Some(16384)));
    assert_eq!((entry.erase_blk_size, entry.logical_blk_size), (8192, 4096));
    assert_eq!(
        [
            &entry.metadata_key_dir,
            &entry.metadata_encryption_options,
            &entry.encryption_options,
            &entry.sysfs_path
        ],
        ["/k", "adiantum", "::v2", "/s"]
    );
    assert_eq!((&*entry.label, entry.partnum), ("sd", Some(3)));
    assert_eq!(entry.user_devices, [("zoned".to_owned(), "/dev/z".to_owned())]);
    assert_eq!(
        [&entry.vbmeta_partition, &entry.avb_keys, &entry.avb_hashtree_digest],
        ["vbmeta_system", "/a:/b", "/d"]
    );
}

#[test]
fn a_malformed_value_is_ignored() {
    for flag in [
        "length=1k",
        "readahead_size_kb=16385",
        "eraseblk=5000",
        "logicalblk=2048",
        "zramsize=201%",
        "reservedsize=99999999999E",
        "swapprio=",
        "device=x",
    ] {
        assert_eq!(with_flags(flag), with_flags("defaults"), "{flag}");
    }
}

#[test]
fn avb_keys_alone_is_not_the_avb_flag_but_a_misspelling_of_it_is() {
    assert!(!with_flags("avb_keys=/avb").has(Flag::Avb));
    let misspelt = with_flags("avb_key=/avb");
    assert!(misspelt.has(Flag::Avb));
    assert_eq!(misspelt.vbmeta_partition, "/avb");
}

#[test]
fn a_file_that_is_no_fstab_is_named_for_what_it_is() {
    let error = |text: &str| Fstab::parse(text.as_bytes()).unwrap_err();
    assert_eq!(
        error("a /b ext4 ro wait\na /b ext4 ro"),
        ParseError::MissingFields { line: 2, column: 13, found: 4 }
    );
    assert_eq!(
        error("/boot emmc /dev/block/by-name/boot flags=display=Boot"),
        ParseError::Twrp { line: 1 }
    );
    assert_eq!(error("#ifdef UFS\na /b ext4 FLAGS\n#endif"), ParseError::Template { line: 2 });
    assert_eq!(error("# nothing\n"), ParseError::Empty);
    assert!(error("a /b\0\x01 ext4").to_string().contains("binary"));
}

#[test]
fn the_limits_are_refused_by_name() {
    let line = "a /b ext4 ro wait\n";
    assert_eq!(parse(&line.repeat(4096)).entries.len(), 4096);
    assert_eq!(
        Fstab::parse(line.repeat(4097).as_bytes()),
        Err(ParseError::TooManyEntries { line: 4097 })
    );
    assert!(matches!(Fstab::parse(&vec![b'#'; (1 << 20) + 1]), Err(ParseError::TooLarge { .. })));
}
