use crate::Shell;

const MAKE: &str = "firststage super make --metadata-size 65536 --metadata-slots 2";

fn shell() -> Shell {
    let shell = Shell::new();
    shell.ok("seq 900000 | head -c 3145728 > system; seq 9000 | head -c 8192 > vendor; img2simg vendor vendor.sparse");
    shell
}

#[test]
fn an_ab_super_is_the_same_raw_and_sparse_and_unpacks_again() {
    let make = format!(
        "{MAKE} --device-size 8388608 --virtual-ab --group main_a:4194304 --group main_b:4194304 \
         --partition system_a:readonly:3145728:main_a --image system_a=system --partition system_b:readonly:0:main_b \
         --partition vendor_a:none:0:main_a --image vendor_a=vendor.sparse"
    );
    let listing = shell().ok(&format!("
        {make} --output raw; {make} --sparse --output sparse; simg2img sparse expanded; cmp raw expanded
        tail -c +4194305 raw | head -c 8192 | cmp - vendor
        firststage super unpack sparse out; cmp out/system_a.img system; cmp out/vendor_a.img vendor
        firststage super unpack --slot b -p vendor_a raw one"));
    let expected = "out/system_a.img: 3145728 bytes\nout/system_b.img: 0 bytes\nout/vendor_a.img: 8192 bytes\none/vendor_a.img: 8192 bytes\n";
    assert_eq!(listing, expected);
}

#[test]
fn a_retrofit_super_is_one_file_a_device() {
    let shell = shell();
    shell.ok(&format!("
        {MAKE} -D vendor:4194304 -D system:3145728 -n system -x -p system:readonly:0 -i system=system -S -o split
        firststage super unpack split/super_system.img -i split/super_vendor.img out; cmp out/system.img system"));
    shell.expect(
        "firststage super unpack split/super_system.img out",
        2,
        "no image for the block device \"vendor\"",
    );
}

#[test]
fn without_images_only_the_metadata_is_written_unless_forced() {
    let shell = shell();
    let make = format!("{MAKE} -d auto -p system:readonly:4096 -p vendor:none:4096");
    let sizes = shell.ok(&format!("{make} -o empty; {make} -F -o full; stat -c %s empty full"));
    // The geometry's block, the header, and rows for 2 partitions, 2 extents, a group and a device.
    assert_eq!(
        sizes,
        format!("{}\n{}\n", 4096 + 128 + 2 * 52 + 2 * 24 + 48 + 64, (3 << 20) + 8192)
    );
    shell.expect("firststage super unpack empty", 2, "super_empty");
}

#[test]
fn a_damaged_primary_copy_is_passed_over_with_a_warning() {
    let shell = shell();
    shell.ok(&format!("{MAKE} -d auto -p v:none:0 -i v=vendor -o super; printf XX | dd of=super bs=1 seek=12420 conv=notrunc"));
    shell.expect("firststage super unpack super; cmp v.img vendor", 0, "using its backup");
    shell.expect("firststage super unpack super -p w", 2, "only [\"v\"]");
    shell.expect("cp super v.img; firststage super unpack v.img", 2, "not an input");
}

#[test]
fn a_refusal_names_its_cause_and_keeps_the_old_output() {
    let shell = shell();
    shell.write("out", "old");
    let before = shell.ok("ls -A; cat out");
    for (flags, cause) in [
        ("-d 2097152 -p system:readonly:0 -i system=system", "only 1048576 are left"),
        (
            "-d auto -p system:readonly:4096 -i system=system",
            "has 3145728 bytes, and the partition only 4096",
        ),
        ("-d auto -p system:readonly:0 -i odm=vendor", "no partition \"odm\""),
        ("-d auto -p system:readonly:0 -i system=absent", "cannot read absent"),
        ("-d auto -p system:readonly:0 -i system=out", "also an input"),
        ("-d auto -p system:rw:0", "NAME:readonly:SIZE"),
        ("-d 4G -p system:none:0", "'4G' is not a 64-bit number"),
        (
            "-d auto -p system:none:0 -m 128 -p a:none:1 -p b:none:1 -p c:none:1 -p d:none:1",
            "has room for 512",
        ),
        ("-D system:4194304 -p system:none:0", "--super-name"),
        ("-D super:4194304 -d 4194304 -p system:none:0", "--device-size"),
        ("-d auto -p system:none:0 --compress", "'--compress'"),
    ] {
        shell.expect(&format!("{MAKE} -o out {flags}"), 2, cause);
    }
    assert_eq!(shell.ok("ls -A; cat out"), before);
}

#[test]
fn unpack_refuses_a_further_image_that_is_not_that_devices() {
    let shell = shell();
    let devices = "-D one:4194304 -D two:8388608 --super-name one";
    shell.ok(&format!(
        "mkdir split; {MAKE} {devices} -p s:none:0 -i s=system -p v:none:0 -i v=vendor -o split"
    ));
    let unpack = "firststage super unpack split/super_one.img";
    shell.expect(&format!("{unpack} -i system out"), 2, "that of 'two', with 8388608 bytes");
    shell.expect(&format!("{unpack} -i split/super_two.img -i system out"), 2, "no more than 2");
    shell.ok(&format!("test ! -e out; {unpack} -i split/super_two.img out; cmp out/v.img vendor"));
}
