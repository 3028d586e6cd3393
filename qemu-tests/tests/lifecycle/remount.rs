//! Overlays on scratch.

use anyhow::Result;

use crate::{assert_refused, build, describe, start};

const DEVELOPER: &str = "
    kernel.load = ['overlay']
    super.size = '64M'
    vbmeta.vbmeta.flags = 1
    partitions.product.fs = 'erofs'
    partitions.firmware = { on = 'main', avb = 'none', mount = '/vendor/firmware' }";

#[test]
fn a_change_survives_a_reboot_and_never_shows_on_a_locked_device() -> Result<()> {
    let unlocked = describe(&format!("{DEVELOPER}\nbootloader.locked = false"))?;
    let device = build(unlocked.clone(), &[])?;
    let look = "cat /system/added /product/id /vendor/firmware/id; test ! -e /vendor/payload";

    let mut vm = start(&device, "system_a")?;
    assert_ne!(vm.run("touch /system/added")?.status, 0);
    assert!(vm.check("fs_mgr remount")?.contains("/vendor: writable"));
    vm.check("echo new >/system/added && echo changed >/product/id && rm /vendor/payload")?;
    assert_eq!(vm.check(look)?, "new\nchanged\nfirmware");
    vm.reboot("")?;

    let mut vm = start(&device, "system_a")?;
    assert_eq!(vm.check(look)?, "new\nchanged\nfirmware");
    assert_ne!(vm.run("touch /system/more")?.status, 0);
    vm.check("fs_mgr remount && touch /system/more")?;
    vm.reboot("")?;

    let device =
        device.with_settings_of(&describe(&format!("{DEVELOPER}\nbootloader.verify = false"))?)?;
    let mut vm = start(&device, "system_a")?;
    assert!(
        vm.report()?
            .mounts
            .iter()
            .all(|mount| mount.fs != "overlay" && mount.point != "/mnt/scratch")
    );
    assert_refused(&mut vm, "fs_mgr remount", &["locked"])?;
    vm.check("fs_mgr remount --remove")?;
    vm.reboot("")?;

    let device = device.with_settings_of(&unlocked)?;
    let mut vm = start(&device, "system_a")?;
    assert_eq!(vm.check("test ! -e /system/added && cat /product/id")?, "product_a");
    vm.power_off().map(drop)
}
