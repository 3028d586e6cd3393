use crate::{Work, assert_has};

/// `sign IMAGE` adds a footer as a build would.
const SIGN: &str = "
    archive root | gzip >ramdisk; mkbootimg --kernel kernel --ramdisk ramdisk -o boot.img
    sign() {
        firststage avb add_hash_footer --partition_name boot --partition_size 131072 --salt 0102 \
            --prop com.android.build.boot.os_version:14 --internal_release_string 'avbtool 1.3.0' \
            $options --image $1
    }";
const SIGNED: &str = "options='--algorithm SHA512_RSA2048 --key rsa2048.pem --rollback_index 7'";

#[test]
fn the_footer_is_signed_again_as_the_build_would_sign_it() {
    let work = Work::new();
    let printed = work.run(&format!(
        "{SIGN}; {SIGNED}; seq 2000 >>init
         firststage pack boot.img -o expected.img --init init; sign expected.img
         sign boot.img; firststage pack boot.img -o boot.img --init init --key rsa2048.pem
         cmp boot.img expected.img; firststage avb verify_image --image boot.img --key rsa2048.pem"
    ));
    assert!(!printed.contains("warning"), "{printed}");

    let printed = work.run("firststage pack boot.img -o boot.img --init init --key rsa4096.pem");
    assert_has(&printed, &["the top-level vbmeta must now chain to key"]);
    let vbmeta = &work.inspect("boot.img")["vbmeta"];
    assert_eq!([&vbmeta["algorithm"], &vbmeta["signature"]], ["SHA256_RSA4096", "valid"]);
}

#[test]
fn without_a_key_the_footer_is_called_stale() {
    let work = Work::new();
    let printed = work.run(&format!(
        "{SIGN}; {SIGNED}; sign boot.img; seq 2000 >>init; firststage pack boot.img -o new.img --init init"
    ));
    assert_has(&printed, &["warning: the AVB footer is now stale"]);
    let (old, new) = (work.inspect("boot.img"), work.inspect("new.img"));
    assert_eq!([&old["footer"]["hash_matches"], &new["footer"]["hash_matches"]], [true, false]);
    assert_eq!([&old["vbmeta"], &old["size"]], [&new["vbmeta"], &new["size"]]);

    let unchanged =
        work.run("firststage pack boot.img -o same.img --init root/init; cmp boot.img same.img");
    assert!(!unchanged.contains("stale"), "{unchanged}");
}

#[test]
fn an_unsigned_footer_gets_the_new_hash() {
    let work = Work::new();
    let printed = work.run(&format!(
        "{SIGN}; options=; sign boot.img; firststage pack boot.img -o new.img --init init"
    ));
    assert_has(&printed, &["in vbmeta.img, and that is now stale"]);
    assert_eq!(work.inspect("new.img")["footer"]["hash_matches"], true);
}

#[test]
fn an_image_that_outgrows_its_partition_is_refused() {
    let work = Work::new();
    work.run(&format!("{SIGN}; {SIGNED}; sign boot.img; seq 99999 >>init"));
    let pack = "firststage pack boot.img -o new.img --init init --key rsa2048.pem";
    work.assert_refused(pack, "the partition has 131072");
    work.run(&format!("test ! -e new.img; {pack} --partition-size 0x100000"));
    assert_eq!(work.inspect("new.img")["size"], 1 << 20);
}
