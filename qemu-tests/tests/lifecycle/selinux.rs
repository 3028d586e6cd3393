//! The policy in sepolicy/, enforcing.

use anyhow::{Context, Result};
use qemu_tests::Vm;
use qemu_tests::description::File;

use crate::packages::{PRODUCT, good, gzip};
use crate::{assert_refused, build, describe, files_of, host, json, start, text};

#[test]
fn fs_mgr_opens_super_and_the_shell_is_denied() -> Result<()> {
    let policy = tempfile::tempdir()?;
    let folder = text(policy.path());
    host(concat!(env!("CARGO_MANIFEST_DIR"), "/../sepolicy/build"), &[folder])?;
    let labelled = format!("fs = 'erofs', mkfs_args = ['--file-contexts={folder}/file_contexts']");
    let mut description = describe(&format!(
        "partitions.system = {{ {labelled}, files = {{ 'system/etc/selinux/policy'.from = '{folder}/policy', \
            'system/etc/selinux/file_contexts'.from = '{folder}/file_contexts' }} }}
        partitions.vendor = {{ {labelled} }}
        partitions.metadata.files.'firststage/failure' = 'an earlier failure'
        partitions.userdata = {{ fs = 'ext4', size = '32M' }}
        super.size = '32M'"
    ))?;
    let image = File::bytes(gzip(&good("product", &PRODUCT)?)?);
    files_of(&mut description, "vendor").insert("product.raw.gz".into(), image);
    // Android's init labels /data once it is mounted; here its root is labelled from the start.
    let fstab = "/dev/block/by-name/userdata /data ext4 noatime,rootcontext=u:object_r:system_data_file:s0 wait";
    files_of(&mut description, "vendor").insert("fstab.data".into(), File::bytes(fstab));
    let device = build(description, &[])?;
    let mut vm = start(&device, "system_a")?;

    let worked = work(&mut vm);
    let boot = vm.power_off()?;
    worked.with_context(|| boot.log.clone())?;
    let denials: Vec<&str> = boot.messages().filter(|line| line.contains("avc:  denied")).collect();
    let [denial] = denials[..] else { panic!("expected one denial:\n{}", denials.join("\n")) };
    assert!(
        denial.contains("scontext=u:r:shell:s0") && denial.ends_with("permissive=0"),
        "{denial}"
    );
    Ok(())
}

fn work(vm: &mut Vm<'_>) -> Result<()> {
    assert_eq!(vm.read("/sys/fs/selinux/enforce")?, "1");
    assert_eq!(vm.check("cat /proc/self/attr/current")?.trim_end_matches('\0'), "u:r:shell:s0");
    assert_eq!(vm.check("cat /metadata/firststage/failure")?, "an earlier failure");
    assert_eq!(json(vm, "super create odm 1M")?["slot"], "_b");
    vm.check("fs_mgr bootctl mark-boot-successful && fs_mgr mount_all /vendor/fstab.data")?;
    vm.check("fs_mgr dsu install /vendor/product.raw.gz --partition product --userdata-size 1M && fs_mgr dsu wipe")?;
    assert!(
        vm.check("fs_mgr props >/dev/null && cat /dev/fs_mgr/properties")?
            .contains("dev.mnt.blk.data=vda")
    );
    assert_refused(vm, "head -c 4 /dev/block/by-name/super", &["Permission denied"])?;
    vm.wait_for_log("tcontext=u:object_r:super_block_device:s0")
}
