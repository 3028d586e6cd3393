//! Slips that must not cost the user a file, or give a broken one.

use crate::{Work, assert_has};

const IMAGE: &str =
    "archive root | gzip >ramdisk; mkbootimg --kernel kernel --ramdisk ramdisk -o boot.img";

fn with_image() -> Work {
    let work = Work::new();
    work.run(IMAGE);
    work
}

#[test]
fn no_command_writes_over_one_of_its_inputs() {
    let work = with_image();
    work.run(
        "cp boot.img signed.img; cp rsa2048.pem key.pem; ln key.pem linked.pem
         firststage avb add_hash_footer --image signed.img --partition_name signed --partition_size 131072
         firststage avb make_vbmeta_image --chain_partition signed:1:key.pem --output vbmeta.img",
    );
    let before = work.run("md5sum *.*  init kernel");
    let footer =
        "avb add_hash_footer --image boot.img --partition_name boot --partition_size 131072";
    for command in [
        "pack boot.img --init init --key key.pem -o key.pem",
        "pack boot.img --init init --key key.pem -o linked.pem",
        "pack boot.img --init init -o init",
        "pack boot.img --keep-init --trust-key key.pem -o key.pem",
        "pack boot.img --keep-init --add kernel=/kernel -o kernel",
        "pack --new boot --kernel kernel --init init -o kernel",
        "avb make_vbmeta_image --chain_partition a:1:key.pem --output key.pem",
        "avb make_vbmeta_image --include_descriptors_from_image signed.img --output signed.img",
        "avb make_vbmeta_image --prop_from_file a:init --output init",
        "avb calculate_vbmeta_digest --image vbmeta.img --output signed.img",
        &format!(
            "{footer} --include_descriptors_from_image signed.img --output_vbmeta_image signed.img"
        ),
    ] {
        work.assert_refused(&format!("firststage {command}"), "is also an input");
    }
    for (copy, cause) in [
        ("absent/", "directory"),
        ("absent/x", "there is no folder absent"),
        ("/dev/full", "No space"),
    ] {
        work.assert_refused(&format!("firststage {footer} --output_vbmeta_image {copy}"), cause);
    }
    work.assert_refused(
        "ulimit -f 1; firststage pack boot.img --init init -o boot.img",
        "too large",
    );
    assert_eq!(work.run("md5sum *.*  init kernel"), before);
}

#[test]
fn an_image_on_standard_output_has_no_messages_in_it_and_a_dangling_link_is_followed() {
    with_image().run(
        "pack='firststage pack boot.img --init init -o'; $pack file.img
         $pack /dev/stdout >redirected.img; $pack - | cat >piped.img
         mkdir sub; ln -s ../target.img sub/link; $pack sub/link; test -L sub/link
         for name in redirected piped target; do cmp file.img $name.img; done",
    );
}

#[test]
fn an_interrupt_waits_until_an_image_that_is_signed_in_place_is_whole() {
    let work = Work::new();
    let sign = "firststage avb add_hashtree_footer --image system.img --partition_name system --partition_size 1048576";
    work.run(&format!("seq 99999 | head -c 65536 >system.img || true; {sign}"));
    for (signal, code) in [("HUP", 129), ("TERM", 143)] {
        let inject = format!(
            "env --default-signal strace -o /dev/null -P $PWD/system.img -e inject=pwrite64:signal={signal}:when=1"
        );
        let script = format!("status=0; {inject} {sign} || status=$?; test $status = {code}");
        work.run(&format!("{script}; firststage avb verify_image --image system.img"));
    }
}

#[test]
fn a_dump_keeps_its_partitions_size_and_its_footer_is_found_before_the_padding() {
    let work = with_image();
    work.run(
        r"seq 9000 >>init; cp boot.img signed.img
          firststage avb add_hash_footer --image signed.img --partition_name boot --partition_size 131072 \
              --algorithm SHA256_RSA2048 --key rsa2048.pem
          dump() { (cat $1.img; head -c $((262144 - $(stat -c %s $1.img))) /dev/zero | tr '\0' $2) >$1$3.img; }
          for image in boot signed; do dump $image '\0' 00; dump $image '\377' ff; done",
    );
    for dump in ["boot00", "bootff", "signed00", "signedff"] {
        let pack = format!("firststage pack {dump}.img -o new.img --init");
        work.run(&format!("{pack} root/init; cmp {dump}.img new.img"));
        let printed = work.run(&format!("{pack} init"));
        assert_eq!(
            printed.contains("AVB footer is now stale"),
            dump.starts_with("signed"),
            "{printed}"
        );
        assert_eq!(work.read("new.img").len(), 262_144, "{dump}");
        work.run(&format!("{pack} init --key rsa2048.pem"));
        assert_eq!(work.read("new.img").len(), 262_144, "{dump}");
        work.run(&format!(
            "{pack} init --key rsa2048.pem --partition-size 196608; firststage avb verify_image --image new.img"
        ));
        assert_eq!(work.read("new.img").len(), 196_608, "{dump}");
    }
}

#[test]
fn two_files_for_one_path_are_refused() {
    let work = with_image();
    work.run(r"mkdir one two odd; cp rsa2048.pem one/key.pem; cp rsa4096.pem two/key.pem; touch odd/$'caf\xe9'");
    for (options, cause) in [
        (
            "boot.img --trust-key one/key.pem --trust-key two/key.pem",
            "would become /avb/key.avbpubkey",
        ),
        ("boot.img --add kernel=/init", "use --init"),
        (
            "boot.img --add kernel=/etc/new --add init=/system/etc/new",
            "would become /system/etc/new",
        ),
        ("--new init_boot --ramdisk odd", "is not UTF-8"),
    ] {
        work.assert_refused(&format!("firststage pack {options} --init init -o new.img"), cause);
    }
}

#[test]
fn a_first_ramdisk_gets_a_load_address_or_a_row_in_the_table() {
    let work = Work::new();
    let printed = work.run(
        "mkbootimg --header_version 1 --kernel kernel -o bare.img
         firststage pack bare.img --compression gzip --init init -o new.img; unpack_bootimg --boot_img new.img",
    );
    assert_has(&printed, &["ramdisk load address: 0x11000000"]);

    let empty = ramdisk::BootImage::new(ramdisk::ImageKind::VendorBoot, 4, 4096).unwrap();
    work.write("empty.img", empty.encode());
    work.run("firststage pack empty.img --compression lz4 --keep-init -o new.img");
    let new = ramdisk::BootImage::parse(&work.read("new.img")).unwrap();
    assert_eq!(new.fragments()[0].kind, ramdisk::FragmentKind::Platform);
}

#[test]
fn one_set_of_mkbootimgs_flags_makes_both_boot_and_vendor_boot() {
    let work = with_image();
    let flags = "--header_version 3 --kernel kernel --ramdisk ramdisk --vendor_ramdisk vendor --dtb kernel \
        --cmdline old --cmdline generic --vendor_cmdline own --board b --pagesize 0x1000 --os_version 12L";
    let printed = work.run(&format!(
        "archive root/system | gzip >vendor; mkbootimg {flags} -o boot.img --vendor_boot vendor_boot.img
         for kind in boot vendor_boot; do
             firststage pack --new $kind {flags} --keep-init -o ours.img
             diff <(unpack_bootimg --boot_img $kind.img --out theirs) <(unpack_bootimg --boot_img ours.img --out ours)
             diff -r ours theirs
         done"
    ));
    assert_has(&printed, &["--dtb is left out: boot of", "--kernel is left out: vendor_boot of"]);
}
