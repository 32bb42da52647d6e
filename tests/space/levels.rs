//! A pool of any drives and any redundancy holds what they allow, however it has grown.

use mendfs::coding::Redundancy;
use mendfs::error::{Error, Result};
use mendfs::layout::width::Width;
use mendfs::pool::{CreateOptions, Health, SettingsChange};
use mendfs::upkeep::{self, AddOptions, GrowthReport, RebalanceOptions};

use crate::rig::*;

fn pool_of(drives_mib: &[u64], losses: usize) -> Rig {
    let options = CreateOptions {
        redundancy: Some(Redundancy::ALL[losses]),
        capacities: drives_mib.iter().map(|mib| mib << 20).collect(),
        ..CreateOptions::default()
    };
    Rig::with(drives_mib.len(), &options)
}

/// What a new pool on the same drives would hold. Drives this small lose too much to the padding of
/// their small blocks for their sum to be the measure.
fn allowed_bytes(rig: &Rig) -> u64 {
    let sizes = Vec::from_iter(rig.drives.iter().map(|drive| drive.capacity_bytes >> 20));
    pool_of(&sizes, rig.status().redundancy.losses()).available_bytes()
}

fn held_bytes(rig: &Rig) -> u64 {
    rig.files.iter().map(|file| file.2 as u64).sum()
}

fn fill_to_nine_tenths(rig: &mut Rig) {
    let wanted_bytes = rig.status().total_bytes / 10 * 9;
    rig.add(wanted_bytes.saturating_sub(held_bytes(rig)));
}

fn add(rig: &mut Rig, mib: u64, losses: Option<usize>) -> Result<GrowthReport> {
    let options = AddOptions {
        capacity_bytes: Some(mib << 20),
        redundancy: losses.map(|losses| Redundancy::ALL[losses]),
        ..AddOptions::default()
    };
    let new = rig.plug_in(mib << 20);
    upkeep::add_drive(rig.pool(), &new, &options, &())
}

fn set(rig: &Rig, losses: usize) -> Result<()> {
    let redundancy = Some(Redundancy::ALL[losses]);
    upkeep::set(
        rig.pool(),
        SettingsChange {
            redundancy,
            ..SettingsChange::default()
        },
        &(),
    )
    .map(drop)
}

#[track_caller]
fn assert_foretells_all(rig: &Rig) {
    let (foretold_bytes, allowed_bytes) =
        (held_bytes(rig) + rig.available_bytes(), allowed_bytes(rig));
    assert!(
        foretold_bytes > allowed_bytes / 100 * 96,
        "{foretold_bytes} of {allowed_bytes}"
    );
}

#[track_caller]
fn assert_holds_all(rig: &mut Rig) {
    let foretold_bytes = held_bytes(rig) + rig.available_bytes();
    rig.fill();
    assert!(
        held_bytes(rig) > allowed_bytes(rig) / 100 * 96,
        "{} of {}",
        held_bytes(rig),
        allowed_bytes(rig)
    );
    assert_within(
        "df against what fitted",
        foretold_bytes,
        held_bytes(rig),
        0.05,
    );
    rig.verify();
}

#[test]
fn mixed_drives_hold_what_df_foretells() {
    for (drives_mib, losses) in [
        (&[32][..], 0),
        (&[16, 40], 0),
        (&[32, 48], 1),
        (&[16, 32, 32], 1),
        (&[16, 16, 48, 48, 48], 2),
        (&[16, 16, 32, 32, 32, 48, 48, 64], 2),
        (&[16, 24, 32, 40, 48, 56], 3),
    ] {
        assert_holds_all(&mut pool_of(drives_mib, losses));
    }
}

#[test]
fn a_mirror_that_is_nine_tenths_full_grows_to_six_drives_and_three_losses() {
    let mut rig = pool_of(&[24, 24], 1);
    for raise in [None, Some(2), None, Some(3)] {
        fill_to_nine_tenths(&mut rig);
        let before_bytes = held_bytes(&rig);
        let report = add(&mut rig, 24, raise).unwrap();
        assert!(
            raise.is_some() || report.bytes_moved < before_bytes,
            "{report:?}"
        );
        assert_foretells_all(&rig);
        rig.verify();
    }
    let status = rig.status();
    assert_eq!(
        (status.health, status.tolerates, status.width),
        (Health::Healthy, 3, 6)
    );
    assert_holds_all(&mut rig);
    rig.reopen_without(0..3);
    rig.verify();
}

/// At these sizes a wide group's last sixth holds no whole block, and so is no room to work in.
#[test]
fn a_writer_that_never_pauses_gets_all_the_room_of_a_grown_mirror() {
    let mut rig = pool_of(&[128, 128], 1);
    rig.keeps_up = false;
    for _ in 0..2 {
        fill_to_nine_tenths(&mut rig);
        add(&mut rig, 128, None).unwrap();
    }
    assert_holds_all(&mut rig);
}

#[test]
fn drives_of_any_sizes_that_join_one_at_a_time_give_all_their_room() {
    let seeds = std::env::var("MENDFS_GROWTH_SEEDS").map_or(3, |it| it.parse().unwrap());
    for seed in 0..seeds {
        let mut rng = fastrand::Rng::with_seed(seed);
        let losses = 1 + seed as usize % 3;
        let mut sizes = Vec::from_iter((0..rng.usize(losses + 3..=8)).map(|_| rng.u64(32..72)));
        // So that a new pool on all of them has blocks of the same size.
        sizes[0] = 32 + sizes[0] % 32;
        println!("{sizes:?} at redundancy {losses}");
        let mut rig = pool_of(&sizes[..=losses], losses);
        // A writer that never pauses must do the widening itself.
        rig.keeps_up = rng.bool();
        for mib in &sizes[losses + 1..] {
            fill_to_nine_tenths(&mut rig);
            add(&mut rig, *mib, None).unwrap();
            assert_foretells_all(&rig);
        }
        assert_holds_all(&mut rig);
    }
}

#[test]
fn old_groups_are_widened_only_once_the_room_is_needed() {
    let mut rig = pool_of(&[24, 24], 1);
    fill_to_nine_tenths(&mut rig);
    add(&mut rig, 24, None).unwrap();
    let in_mirror = |rig: &Rig| rig.status().widths.get("2").copied().unwrap_or(0);
    let before_bytes = in_mirror(&rig);
    rig.rest();
    assert_eq!(in_mirror(&rig), before_bytes);
    fill_to_nine_tenths(&mut rig);
    rig.rest();
    assert!(
        (1..before_bytes / 2).contains(&in_mirror(&rig)),
        "{}",
        in_mirror(&rig)
    );
}

#[test]
fn a_full_pool_lowers_its_redundancy_and_refuses_a_raise_that_will_not_fit() {
    let mut rig = pool_of(&[16; 5], 2);
    rig.fill();
    let (written_bytes, refused) = (rig.bytes_written(), set(&rig, 3));
    assert!(
        matches!(&refused, Err(Error::Refused(why)) if why.contains("delete about 1")),
        "{refused:?}"
    );
    assert_eq!(rig.bytes_written(), written_bytes);
    set(&rig, 1).unwrap();
    assert_eq!(rig.status().tolerates, 1);
    assert_holds_all(&mut rig);
}

#[test]
fn a_pool_of_a_fixed_width_can_be_given_an_automatic_one() {
    let options = CreateOptions {
        width: Some(Width::Fixed(4)),
        capacities: vec![16 << 20],
        ..CreateOptions::default()
    };
    let mut rig = Rig::with(6, &options);
    rig.fill();
    let options = RebalanceOptions {
        width: Some(Width::Auto),
        dry_run: false,
    };
    upkeep::rebalance(rig.pool(), &options, &()).unwrap();
    assert_holds_all(&mut rig);
}
