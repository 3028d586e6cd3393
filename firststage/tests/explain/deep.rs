//! `--deep`.

use firststage::explanation::{Explanation, Options, Verdict};

use crate::common::Rig;
use crate::{assert_clean, assert_verdict, assert_warns};

fn deep(rig: &Rig) -> Explanation {
    let mut options = Options::default();
    options.deep = true;
    rig.device().explain(options)
}

fn damaged(partition: &str, fec_roots: u32, blocks: u32) -> Rig {
    let damage = format!(
        "{{ partition = '{partition}_a', region = 'payload', length = {} }}",
        blocks * 4096
    );
    Rig::new(&format!("partitions.{partition}.fec_roots = {fec_roots}\ndamage = [{damage}]"))
}

/// The damaged data blocks, as first, last and whether FEC repairs them.
fn runs(explanation: &Explanation) -> Vec<(u64, u64, bool)> {
    let damaged = explanation.deep.iter().flatten().flat_map(|check| &check.damaged);
    damaged.map(|run| (run.first, run.last, run.repairable)).collect()
}

#[test]
fn damage_that_the_first_stage_does_not_read_needs_deep() {
    // The system image is read around the damaged block, for its second stage and build.prop.
    let rig = damaged("system", 0, 1);
    assert_clean(&rig.explain());
    assert_verdict(&rig.explain(), Verdict::Boots, &["not checked: the blocks"]);
    let explanation = deep(&rig);
    let [(block, _, false)] = runs(&explanation)[..] else { panic!("{explanation:#?}") };
    assert_verdict(
        &explanation,
        Verdict::Fails,
        &[&format!("cause: system_a has damaged data block {block},"), "no FEC"],
    );
    let inverted: Vec<u8> =
        rig.built.read("system_a", block * 4096, 4096).unwrap().iter().map(|byte| !byte).collect();
    rig.built.write("system_a", block * 4096, &inverted).unwrap();
    assert_clean(&deep(&rig));
}

#[test]
fn it_says_whether_fec_repairs_the_damage() {
    assert_warns(
        &deep(&damaged("vendor", 2, 1)),
        "repairable-blocks",
        &["vendor_a", "FEC repairs"],
    );
    let explanation = deep(&damaged("vendor", 2, 8));
    assert_verdict(&explanation, Verdict::Fails, &["FEC cannot repair"]);
    assert!(matches!(runs(&explanation)[..], [(first, last, false)] if last == first + 7));
}

#[test]
fn damage_ends_the_boot_only_in_a_mode_that_restarts() {
    let rig = damaged("vendor", 0, 1);
    assert_warns(
        &deep(&rig.param("veritymode", "eio")),
        "damaged-blocks",
        &["reading there fails"],
    );
    assert_warns(&deep(&rig.param("veritymode", "logging")), "damaged-blocks", &["through"]);
    assert_verdict(&deep(&rig.param("veritymode", "panicking")), Verdict::Fails, &[]);
}

#[test]
fn damage_that_the_first_stage_reads_ends_the_boot_even_on_a_nofail_line() {
    let rig = Rig::new(
        "partitions.product.flags = 'nofail'\ndamage = [{ partition = 'product_a', offset = 2000 }]",
    );
    assert_verdict(
        &rig.explain(),
        Verdict::Fails,
        &["cause: dm-verity restarts", "block 0 of product"],
    );
    assert_verdict(
        &rig.param("veritymode", "eio").explain(),
        Verdict::Boots,
        &["doing without /product"],
    );
}

#[test]
fn an_image_whose_vbmeta_is_stale_is_not_called_damaged() {
    let explanation = deep(&Rig::new("partitions.vendor.stale = true"));
    assert_verdict(&explanation, Verdict::Fails, &["vendor_a"]);
    assert_eq!(Vec::from_iter(explanation.faults.iter().map(|fault| fault.code)), ["init"]);
}
