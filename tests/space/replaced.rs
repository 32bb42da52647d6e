//! A pool that was filled without one of its drives gets its whole capacity back.

use mendfs::layout::policy::Policy;
use mendfs::pool::Watch;
use mendfs::upkeep::{self, RebalanceOptions, Remedy, RepairOptions};

use crate::rig::{MIB, Rig, assert_within, options};

/// A pool that is so many parts in 62 full, each about a MiB, and what it holds when it is full.
fn pool_with(stored_parts: u64) -> (Rig, u64) {
    let mut rig = Rig::new(Policy::Adaptive, 16);
    let whole_bytes = rig.available_bytes();
    rig.keeps_up = false;
    rig.add(whole_bytes * stored_parts / 62);
    (rig, whole_bytes)
}

fn stored_bytes(rig: &Rig) -> u64 {
    rig.files.iter().map(|file| file.2 as u64).sum()
}

#[test]
fn writer_has_narrow_blocks_widened_as_soon_as_the_drives_are_replaced() {
    for lost in [1..2, 1..3] {
        let (mut rig, whole_bytes) = pool_with(5);
        rig.reopen_without(lost.clone());
        rig.fill();
        rig.replace(lost);
        rig.fill();
        assert_within("stored", stored_bytes(&rig), whole_bytes, 0.05);
        rig.verify();
    }
}

#[test]
fn writer_has_them_widened_also_while_some_room_is_reserved() {
    let (mut rig, whole_bytes) = pool_with(5);
    let (ino, how) = (
        rig.create("reserved").unwrap(),
        mendfs::fs::Allocate::Room { keep_size: true },
    );
    rig.fs.fallocate(ino, 0, 4096, how).unwrap();
    rig.reopen_without(1..2);
    rig.fill();
    rig.replace(1..2);
    rig.fill();
    assert_within("stored", stored_bytes(&rig), whole_bytes, 0.05);
}

#[test]
fn writer_gets_the_room_of_a_drive_that_no_group_needed_while_it_was_away() {
    let auto = mendfs::pool::CreateOptions {
        width: None,
        ..options(Policy::Adaptive, 8)
    };
    let mut rig = Rig::with(9, &auto);
    let whole_bytes = rig.available_bytes();
    rig.keeps_up = false;
    rig.reopen_without(1..2);
    rig.fill();
    rig.reopen_without(0..0);
    rig.fill();
    assert_within("stored", stored_bytes(&rig), whole_bytes, 0.05);
    rig.verify();
}

#[test]
fn idle_pool_widens_the_narrow_blocks_that_fill_it() {
    let (mut rig, whole_bytes) = pool_with(30);
    rig.reopen_without(1..2);
    rig.fill();
    rig.replace(1..2);
    upkeep::fill_in(rig.pool(), &()).unwrap();
    rig.rest();
    let held_bytes = stored_bytes(&rig) + rig.available_bytes();
    assert_within("held", held_bytes, whole_bytes, 0.05);
}

struct Cancel;

impl Watch for Cancel {
    fn progress(&self, _: &str, _: u64, _: u64) -> bool {
        false
    }
}

#[test]
fn room_that_df_shows_after_a_cancelled_rebuild_can_be_filled() {
    let (mut rig, _) = pool_with(37);
    let options: RepairOptions = rig.lose_for_good(1..2);
    upkeep::repair(rig.pool(), &options, &Cancel).unwrap_err();
    rig.assert_honest_df("after a cancelled rebuild");
}

#[test]
fn status_advises_a_rebalance_for_as_long_as_that_would_give_room() {
    let mut narrow = options(Policy::H, 16);
    narrow.width = Some(mendfs::layout::width::Width::Fixed(4));
    let mut rig = Rig::with(6, &narrow);
    let remedies = |rig: &Rig| upkeep::status(rig.pool(), None).advice.remedies;
    rig.add(4 * MIB as u64);
    assert_eq!(remedies(&rig), []);
    rig.reopen_without(1..2);
    rig.fill();
    rig.replace(1..2);
    assert_eq!(remedies(&rig), [Remedy::Rebalance]);
    upkeep::rebalance(rig.pool(), &RebalanceOptions::default(), &()).unwrap();
    assert!(rig.fill() > 4 * MIB as u64);
    assert_eq!(remedies(&rig), []);
}
