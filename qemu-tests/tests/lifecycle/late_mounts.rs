//! `mount_all`, and the properties that follow the mounts.

use anyhow::Result;
use qemu_tests::Vm;
use qemu_tests::description::File;
use serde_json::Value;

use crate::{add_programs, build, describe, files_of, start};

const DEVICE: &str = "
    kernel.load = ['crc32_generic', 'f2fs']
    partitions.system.sdk = 34
    partitions.userdata.flags = 'check,readahead_size_kb=512'
    partitions.persist = { on = 'main', avb = 'none', mount = '' }
    partitions.broken = { on = 'main', avb = 'none', mount = '' }
    partitions.secret = { on = 'main', avb = 'none', fs = 'none', size = '8M' }
    partitions.cache = { on = 'main', avb = 'none', fs = 'none', size = '64M' }
    partitions.odm.mount = ''
    disks.slow.absent = true
    partitions.slow = { on = 'slow', avb = 'none', mount = '' }
    damage = [{ partition = 'broken', offset = 1080, length = 2 }]
    fstab_extra = '''
        /dev/block/by-name/persist /persist f2fs noatime check
        /dev/block/by-name/persist /persist ext4 noatime check
        odm /odm ext4 ro logical,slotselect,avb=vbmeta
        tmpfs /scribble tmpfs size=1m defaults
        /dev/block/by-name/absent /absent ext4 noatime nofail
        /devices/platform/sdhci* auto auto defaults voldmanaged=sdcard:auto
        /dev/block/by-name/broken /broken ext4 noatime formattable,latemount
        /dev/block/by-name/secret /secret ext4 noatime formattable,latemount,fileencryption=aes-256-xts
        /dev/block/by-name/cache /cache f2fs noatime formattable,latemount
        /dev/block/by-name/slow /slow ext4 noatime wait,latemount
    '''";

/// Each mount point with its outcome, from `mount_all --json`.
fn outcomes(json: &str) -> Result<String> {
    let mounts: Vec<Value> = serde_json::from_str(json)?;
    let words = mounts.iter().flat_map(|mount| [&mount["mount_point"], &mount["outcome"]]);
    Ok(words.filter_map(Value::as_str).collect::<Vec<_>>().join(" "))
}

/// The watcher is another process, so this waits; the launcher's timeout ends a wait in vain.
fn properties_once(vm: &mut Vm<'_>, condition: &str) -> Result<String> {
    vm.check(&format!(
        "until {condition} /dev/fs_mgr/properties; do sleep 0.1; done; cat /dev/fs_mgr/properties"
    ))
}

#[test]
fn the_rest_of_the_fstab_is_mounted_and_the_properties_follow() -> Result<()> {
    let mut description = describe(DEVICE)?;
    add_programs(&mut description, &["mke2fs", "mkfs.f2fs"])?;
    let checker = File::executable("#!/system/bin/sh\necho \"$@\" >>/dev/checked\n");
    files_of(&mut description, "system").insert("system/bin/e2fsck".into(), checker);
    let device = build(description, &[])?;
    let untouched = || ["broken", "secret"].map(|name| device.read(name, 0, 1 << 20).ok());
    let before = untouched();
    let mut vm = start(&device, "system_a")?;

    vm.check("fs_mgr props --watch >/dev/changes 2>&1 &")?;
    let live = properties_once(&mut vm, "grep -qs root")?;
    let first_stage =
        vm.report()?.properties.iter().filter(|(name, _)| name.starts_with("dev.mnt."));
    assert_eq!(
        live,
        first_stage.map(|(name, value)| format!("{name}={value}\n")).collect::<String>()
    );

    assert_eq!(
        outcomes(&vm.check("fs_mgr mount_all --early --json")?)?,
        "/metadata already-mounted /persist mounted /odm mounted /scribble mounted /absent tolerated"
    );
    assert_eq!(
        vm.read("/dev/checked")?,
        format!("-y /dev/block/{}\n", vm.inspect()?.by_name["persist"])
    );
    assert_eq!(vm.inspect()?.stack("/odm")[0].targets[0].kind, "verity");

    vm.check("(fs_mgr mount_all --late --json >/dev/late; echo $? >/dev/status) 2>/dev/said &")?;
    properties_once(&mut vm, "grep -q cache")?;
    vm.plug("slow")?;
    assert_eq!(vm.check("until test -s /dev/status; do sleep 0.1; done; cat /dev/status")?, "1\n");
    assert_eq!(
        outcomes(&vm.read("/dev/late")?)?,
        "/data formatted /broken failed /secret needs-vold /cache formatted /slow mounted"
    );
    assert!(vm.read("/dev/said")?.contains("not mounted: /broken"));
    assert_eq!(vm.read("/sys/block/vda/queue/read_ahead_kb")?, "512\n");
    assert_eq!(
        vm.run("test -e /metadata/firststage/failure")?.status,
        1,
        "a late mount is no failed boot"
    );

    let userdata = vm.inspect()?.by_name["userdata"].clone();
    let live = properties_once(&mut vm, "grep -q slow")?;
    assert!(
        live.contains(&format!("dev.mnt.blk.data={userdata}\n"))
            && live.contains("dev.mnt.rootdisk.data=vda\n"),
        "{live}"
    );
    let tuned = &vm.inspect()?.read_ahead["data"];
    assert_eq!((&*tuned.device, tuned.after_kb), ("vda", 2048));
    vm.check("umount /data")?;
    let live = properties_once(&mut vm, "! grep -q '[.]data='")?;
    assert!(live.contains("dev.mnt.rootdisk.slow=vdb\n"), "{live}");
    vm.check("until grep -qx dev.mnt.blk.data= /dev/changes; do sleep 0.1; done")?;
    vm.power_off()?;
    assert!(
        untouched() == before && before[0].is_some(),
        "a partition that is not wiped was written"
    );
    Ok(())
}
