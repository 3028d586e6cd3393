//! Cuts the power at every write, many times over, and boots what is left with the real first stage.

use std::collections::BTreeMap;

use fs_mgr::device::dsu::Trust;
use fs_mgr::dsu::{ACTIVE_FILE, STATUS_FILE};
use fs_mgr::misc::BootControl;
use fs_mgr::world::World;
use images::keys::TestKey;

use crate::machine::{Event, Machine, Media};
use crate::phone::{
    self, GSI, STOCK, boot, factory, install, install_with, metadata, with_dsu, with_slots,
};

/// How many ways each cut's unsynced writes fall.
const FALLS: u64 = 24;

/// Returns the name of the state, or what is wrong with it.
type Judge<'a> = dyn Fn(Media) -> Result<&'static str, String> + 'a;

/// The states that each cut leads to, by the number of events before it.
fn states(
    (before, events): &(Media, Vec<Event>),
    judge: &Judge<'_>,
) -> Result<Vec<(usize, &'static str)>, String> {
    let mut states = Vec::new();
    for cut in 0..=events.len() {
        let mut seen = Vec::new();
        for fall in 0..FALLS {
            let media = before.after_cut(
                &events[..cut],
                &mut fastrand::Rng::with_seed(cut as u64 * FALLS + fall),
            );
            if !seen.contains(&media) {
                seen.push(media.clone());
                states.push((
                    cut,
                    judge(media).map_err(|fault| format!("cut {cut}, fall {fall}: {fault}"))?,
                ));
            }
        }
    }
    Ok(states)
}

/// Every cut must give the `old` state or the `new`, and once the action has returned, the `new`.
#[track_caller]
fn survives(name: &str, recorded: &(Media, Vec<Event>), [old, new]: [&str; 2], judge: &Judge<'_>) {
    let states = states(recorded, judge).unwrap_or_else(|fault| panic!("{name}: {fault}"));
    let mut counts = BTreeMap::new();
    for (cut, state) in &states {
        let allowed = [(*cut < recorded.1.len()).then_some(old), (*cut > 0).then_some(new)];
        assert!(
            allowed.contains(&Some(state)),
            "{name}: cut {cut} of {} gives {state}",
            recorded.1.len()
        );
        *counts.entry(state).or_insert(0) += 1;
    }
    println!(
        "{name}: {} distinct cuts survived at {} points: {counts:?}",
        states.len(),
        recorded.1.len() + 1
    );
}

fn second_gsi() -> &'static [u8] {
    static IMAGE: std::sync::LazyLock<Vec<u8>> = std::sync::LazyLock::new(|| phone::gsi(3, 20));
    &IMAGE
}

/// Says which system boots. Its blocks must be its own, and the stock system must get all space back.
fn judge_dsu(mut media: Media) -> Result<&'static str, String> {
    // The stock system may have given every free block to another file by now.
    for gap in media.free() {
        media.write(
            "userdata",
            gap.start.try_into().unwrap(),
            &vec![0xaa; (gap.end - gap.start).try_into().unwrap()],
        );
    }
    let machine = phone::powered(media, "");
    let boot_record = fs_mgr::boot::run(&machine, Default::default());
    if boot_record.outcome != fs_mgr::boot::Outcome::SecondStage {
        return Err(format!("{:?}", boot_record.outcome));
    }
    let system = machine.mounted("/system");
    let known = [("stock", &STOCK[..]), ("dsu", &GSI), ("second dsu", second_gsi())];
    let (name, _) =
        known.into_iter().find(|(_, image)| *image == system).ok_or("the system is a mixture")?;
    let stock = if name == "stock" {
        phone::mount_all(&machine);
        machine
    } else {
        let free = machine.media().free();
        let overlaps = |(_, own): &crate::machine::Piece| {
            free.iter().any(|gap| gap.start < own.end && own.start < gap.end)
        };
        if machine.mapping("userdata_gsi").ok_or("userdata_gsi is missing")?.iter().any(overlaps) {
            return Err("userdata_gsi lies on free blocks".into());
        }
        with_dsu(&machine, |dsu| dsu.disable()).unwrap();
        boot(machine.media())
    };
    with_dsu(&stock, |dsu| dsu.tidy()).map_err(|error| error.to_string())?;
    if stock.media().names.keys().filter(|name| name.ends_with("system_gsi.img.0000")).count() > 1 {
        return Err("two DSUs stay".into());
    }
    with_dsu(&stock, |dsu| dsu.wipe()).map_err(|error| error.to_string())?;
    if !stock.media().allocated().is_empty() || stock.read("/data/photo").unwrap() != b"mine" {
        return Err("a wipe does not restore /data".into());
    }
    Ok(name)
}

/// The stock system, with an enabled DSU.
fn installed(one_shot: bool) -> Machine {
    let machine = boot(factory());
    install_with(&machine, &GSI, |options| options.one_shot = one_shot).unwrap();
    machine
}

#[test]
fn the_boot_counter() {
    for (name, one_shot) in [("boot counter", false), ("one-shot boot counter", true)] {
        let machine = phone::powered(installed(one_shot).media(), "");
        survives(
            name,
            &machine.record(|| phone::first_stage(&machine)),
            ["dsu", "stock"],
            &judge_dsu,
        );
    }
    let machine = boot(installed(false).media());
    let marked = machine.record(|| drop(with_dsu(&machine, |dsu| dsu.mark_successful()).unwrap()));
    survives("mark-successful", &marked, ["stock", "dsu"], &judge_dsu);
}

#[test]
fn an_install() {
    let machine = boot(factory());
    survives(
        "install",
        &machine.record(|| drop(install(&machine, &GSI).unwrap())),
        ["stock", "dsu"],
        &judge_dsu,
    );
}

#[test]
fn an_install_over_another_in_any_state_never_inherits_its_success() {
    let judge = |media: Media| {
        let first = boot(media.clone());
        if first.mounted("/system") == second_gsi()
            && boot(first.media()).mounted("/system") != *STOCK
        {
            return Err("the new DSU boots twice, and was never marked successful".into());
        }
        judge_dsu(media)
    };
    for (status, one_shot, old) in [
        ("0", false, "dsu"),
        ("0", true, "dsu"),
        ("ok", false, "dsu"),
        ("1", false, "stock"),
        ("disabled", true, "stock"),
    ] {
        let machine = installed(one_shot);
        machine
            .write(STATUS_FILE, status.as_bytes())
            .and_then(|()| machine.sync(STATUS_FILE))
            .unwrap();
        let replaced = machine.record(|| drop(install(&machine, second_gsi()).unwrap()));
        let name = format!("install over status {status}, one-shot {one_shot}");
        survives(&name, &replaced, [old, "second dsu"], &judge);
    }
}

#[test]
fn an_install_that_cannot_switch_leaves_the_earlier_dsu_as_it_was() {
    for (status, blocked) in [("ok", ACTIVE_FILE), ("ok", STATUS_FILE), ("disabled", STATUS_FILE)] {
        let machine = installed(false);
        machine.write(STATUS_FILE, status.as_bytes()).unwrap();
        machine.state().no_room_for = Some(blocked);
        install_with(&machine, second_gsi(), |options| options.one_shot = true).unwrap_err();
        let overview = with_dsu(&machine, |dsu| dsu.overview()).unwrap();
        let state = overview.state.unwrap();
        assert_eq!((&*state.status.to_string(), state.one_shot), (status, false), "{blocked}");
        assert_eq!((overview.slot.as_deref(), overview.images.len()), (Some("dsu"), 2));
    }
}

#[test]
fn a_wipe_and_an_enable() {
    let machine = installed(true);
    let disabled = machine.record(|| with_dsu(&machine, |dsu| dsu.disable()).unwrap());
    survives("disable", &disabled, ["dsu", "stock"], &judge_dsu);
    let enabled = machine
        .record(|| drop(with_dsu(&machine, |dsu| dsu.enable(false, &Trust::default())).unwrap()));
    survives("enable", &enabled, ["stock", "dsu"], &judge_dsu);
    let wiped = machine.record(|| assert!(with_dsu(&machine, |dsu| dsu.wipe()).unwrap()));
    survives("wipe", &wiped, ["dsu", "stock"], &judge_dsu);
}

#[test]
fn a_metadata_update_also_with_one_copy_damaged_already() {
    for (name, damaged) in
        [("super", None), ("super, bad primary", Some(0)), ("super, bad backup", Some(1))]
    {
        let machine = boot(factory());
        // Enough to fill several sectors.
        (0..20).for_each(|index| {
            phone::update(&machine, |update| update.create(&format!("p{index}"), 4096, None, false))
                .unwrap()
        });
        let old = metadata(&machine.media(), 1);
        if let Some(copy) = damaged {
            machine.state().media.write(
                "super",
                old.geometry.metadata_offsets(1)[copy].try_into().unwrap(),
                b"bad",
            );
        }
        let recorded =
            machine.record(|| phone::update(&machine, |update| update.delete("p0")).unwrap());
        let new = metadata(&machine.media(), 1);
        survives(name, &recorded, ["old", "new"], &|media| {
            let found = fs_mgr::lp::Metadata::read(&media.partitions["super"], 1)
                .map_err(|error| error.to_string())?
                .value;
            assert!(boot(media).mounted("/system") == *STOCK);
            [(&old, "old"), (&new, "new")]
                .into_iter()
                .find(|(known, _)| **known == found)
                .map(|(_, name)| name)
                .ok_or("a mixture".into())
        });
    }
}

#[test]
fn a_whole_update_of_a_slot_that_was_the_fallback() {
    let [second, third] = [(4, 10), (5, 30)].map(|(seed, blocks)| {
        phone::signed("system", seed, blocks, TestKey::Rsa2048, "2025-04-05")
    });
    let machine = boot(factory());
    phone::apply_update(&machine, &second);
    let machine = boot(machine.media());
    survives(
        "update",
        &machine.record(|| phone::apply_update(&machine, &third)),
        ["old", "new"],
        &|media| {
            // Whichever slot the bootloader might fall back to must be whole too.
            let record = BootControl::read(&media.partitions["misc"])
                .unwrap()
                .ok_or("the slot record is damaged")?;
            if record.slots[0].is_bootable() {
                let a = boot(with_active(&media, 0)).mounted("/system");
                [&*STOCK, &third]
                    .contains(&&a)
                    .then_some(())
                    .ok_or("slot a is bootable and a mixture")?;
            }
            let system = boot(media).mounted("/system");
            [(&second, "old"), (&third, "new")]
                .into_iter()
                .find(|(known, _)| **known == system)
                .map(|(_, name)| name)
                .ok_or("a mixture".into())
        },
    );
}

fn with_active(media: &Media, slot: usize) -> Media {
    let machine = phone::powered(media.clone(), "");
    with_slots(&machine, |slots| slots.set_active(slot)).unwrap();
    machine.media()
}

#[test]
fn the_slot_record() {
    let machine = boot(factory());
    phone::apply_update(&machine, &phone::signed("system", 4, 10, TestKey::Rsa2048, "2025-04-05"));
    let machine = boot(machine.media());
    let record = |media: &Media| BootControl::read(&media.partitions["misc"]).unwrap();
    for verb in ["mark-boot-successful", "set-active-boot-slot", "set-slot-as-unbootable"] {
        let recorded = machine.record(|| {
            let result = with_slots(&machine, |slots| match verb {
                "mark-boot-successful" => slots.mark_successful(),
                "set-active-boot-slot" => slots.set_active(0),
                _ => slots.set_unbootable(0),
            });
            result.unwrap();
        });
        let known = [(record(&recorded.0), "old"), (record(&machine.media()), "new")];
        survives(verb, &recorded, ["old", "new"], &|media| {
            let found = record(&media);
            boot(media);
            known
                .iter()
                .find(|(known, _)| *known == found)
                .map(|(_, name)| *name)
                .ok_or("a mixture".into())
        });
    }
}

#[test]
fn the_same_install_without_its_syncs_does_not_survive() {
    let machine = boot(factory());
    let (before, mut events) = machine.record(|| drop(install(&machine, &GSI).unwrap()));
    events.retain(|event| !matches!(event, Event::Sync(_)));
    assert!(states(&(before, events), &judge_dsu).is_err());
}
