#![no_main]

use firststage_fuzz::{accepted, join, split, target};
use fstab::{Fstab, text};

target!(seeds, check);

const FSTAB: &str = "\
# A comment
system /system erofs ro,nosuid wait,slotselect,avb=vbmeta_system,logical,first_stage_mount,avb_keys=/avb/a:/avb/b
/dev/block/platform/soc/1d84000.ufshc/by-name/odm /odm ext4 ro,barrier=1 avb,slotselect_other,nofail,readahead_size_kb=128
/dev/block/mmcblk0p2 /data f2fs noatime,context=\"a,b\" latemount,check,formattable,quota,reservedsize=128M,\
fileencryption=aes-256-xts:aes-256-cts:v2,keydirectory=/metadata/vold,checkpoint=fs,length=-16384,sysfs_path=/sys/x
/devices/*/mmc* auto auto defaults voldmanaged=sdcard1:auto,encryptable=userdata,eraseblk=4096,logicalblk=4096
/dev/block/zram0 none swap defaults zramsize=50%,swapprio=10,max_comp_streams=8,zram_backingdev_size=1G
overlay /product overlay ro,lowerdir=/a:/b first_stage_mount
";

fn seeds() -> Vec<Vec<u8>> {
    let utf16: Vec<_> =
        format!("\u{feff}{FSTAB}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let lines =
        FSTAB.lines().map(|line| join(&[format!("{line}\r\n").as_bytes(), b"/od[a-m]*\n/v?ndor"]));
    lines
        .chain([FSTAB.into(), utf16, b"/boot emmc /dev/block/boot flags=display=\"Boot\"".into()])
        .collect()
}

fn check(input: &[u8]) {
    let [file, skip_config] = split(input);
    let Some(mut fstab) = accepted(Fstab::parse(file)) else { return };
    let lines = text::decode(file).unwrap().text.split('\n').count();
    for lint in fstab.lints() {
        assert!(lint.line <= lines && lint.column >= 1, "{lint}: {}", lint.suggestion());
        assert!(!format!("{lint}{}", lint.suggestion()).contains('\n'));
    }
    fstab.boot_devices();
    accepted(fstab.select_slot("_a"));
    fstab.use_dsu(&["system_gsi", "product_gsi", "userdata_gsi"], "/avb");
    let before = fstab.entries.len();
    let skipped = fstab.skip_mounts(&String::from_utf8_lossy(skip_config));
    assert_eq!(skipped.len() + fstab.entries.len(), before);
}
