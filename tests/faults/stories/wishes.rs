//! Jobs that have to wait, and what other commands do to them.

use std::sync::Arc;

use mendfs::ids::DriveId;
use mendfs::layout::width::Width;
use mendfs::pool::{DriveChange, State, Watch};
use mendfs::upkeep::{self, AddOptions, JobRunner, Named, RebalanceOptions};

use super::*;
use crate::disk::Fault;

/// Stands for an unmount that stops a detached job.
struct Postpone;

impl Watch for Postpone {
    fn progress(&self, _: &str, _: u64, _: u64) -> bool {
        false
    }

    fn is_detached(&self) -> bool {
        true
    }

    fn is_postponed(&self) -> bool {
        true
    }
}

fn narrow_pool() -> (Rig, Fs) {
    let options = CreateOptions {
        capacities: vec![CAPACITY_BYTES],
        policy: Policy::H,
        width: Some(Width::Fixed(4)),
        ..CreateOptions::default()
    };
    let mut rig = Rig::create(1, 7, 0, &options);
    let fs = rig.mount().unwrap();
    (0..10).for_each(|index| _ = store(&fs, &index.to_string(), FILE_BYTES).unwrap());
    (rig, fs)
}

fn change(fs: &Fs) -> Option<DriveChange> {
    fs.pool().view(State::jobs).change
}

/// The third drive is yet to be removed.
fn pool_with_waiting_removal() -> (Rig, Fs, DriveId) {
    let (rig, fs) = narrow_pool();
    let id = status_of(&fs, &rig.disks[2]).id;
    upkeep::remove_drive(fs.pool(), &(rig.disks[2].clone() as _), &Postpone).unwrap_err();
    assert_eq!(change(&fs), Some(DriveChange::Remove(id)));
    (rig, fs, id)
}

fn lose(fs: &Fs, disk: &Disk) {
    disk.fail(Fault::Vanish);
    fs.pool().drives().check();
}

#[test]
fn waiting_change_refuses_any_other_but_its_own_way_out() {
    let (mut rig, fs, id) = pool_with_waiting_removal();
    let (pool, new) = (fs.pool(), rig.blank_disk() as Arc<dyn Drive>);
    let other = status_of(&fs, &rig.disks[0]).id;
    let replace = |old| upkeep::replace(pool, &Named::Id(old), &new, Default::default(), &());
    for refusal in [
        upkeep::rebalance(pool, &RebalanceOptions::default(), &()).err(),
        upkeep::add_drive(pool, &new, &AddOptions::default(), &()).err(),
        upkeep::remove_drive(pool, &(rig.disks[0].clone() as _), &()).err(),
        replace(other).err(),
    ] {
        assert!(refusal.unwrap().to_string().contains("mendfs cancel"));
    }
    assert_eq!(change(&fs), Some(DriveChange::Remove(id)));
    assert_eq!(pool.status().drives.len(), 7);
    replace(id).unwrap();
    assert_eq!(change(&fs), None);
}

#[test]
fn cancel_refuses_on_a_pool_that_cannot_record_it() {
    let (mut rig, fs, _) = pool_with_waiting_removal();
    unmount(fs);
    let pool = rig.open(Access::Read).unwrap();
    let runner = JobRunner::new(&pool);
    runner.cancel().unwrap_err();
    assert_eq!(upkeep::status(&pool, Some(&runner)).report.waiting.len(), 1);
}

#[test]
fn new_disk_stays_in_the_place_of_a_drive_that_was_to_be_removed() {
    let (mut rig, fs, id) = pool_with_waiting_removal();
    lose(&fs, &rig.disks[2]);
    rig.disks[2] = rig.blank_disk();
    upkeep::repair(fs.pool(), &rig.repair_options(&rig.disks[2..3]), &()).unwrap();
    rig.healer(fs.pool(), &[]).step().unwrap();
    assert!(fs.pool().status().drives.iter().any(|it| it.id == id));
}

#[test]
fn no_width_is_advised_that_would_be_refused() {
    let (rig, fs) = narrow_pool();
    let wider = || {
        let report = upkeep::rebalance(fs.pool(), &RebalanceOptions::default(), &());
        report.unwrap().wider
    };
    assert!(wider().is_some());
    lose(&fs, &rig.disks[4]);
    assert_eq!(wider(), None);
}

/// A full pool that has wished to be safe without its second drive, and lacks the room.
fn pool_with_waiting_protection() -> (Rig, Fs, crate::rig::Healer) {
    let (rig, fs) = mounted_pool();
    let ino = store(&fs, "filler", 0).unwrap();
    let write = |at: &u64| fs.write(ino, at << 18, &noise(*at, 1 << 18)).is_ok();
    (0..).take_while(write).count();
    fs.fsync().unwrap();
    let mut healer = rig.healer(fs.pool(), &[]);
    lose(&fs, &rig.disks[1]);
    healer.step().unwrap();
    fs.fsync().unwrap();
    rig.clock.advance(upkeep::DEFAULT_HEAL_AFTER * 2);
    healer.step().unwrap();
    (rig, fs, healer)
}

#[test]
fn cancelled_protection_leaves_no_word_of_the_room_that_it_lacked() {
    let (_rig, fs, healer) = pool_with_waiting_protection();
    let said = || {
        format!(
            "{:?}",
            upkeep::status(fs.pool(), Some(&healer.runner)).report
        )
    };
    assert!(said().contains("lacks about"));
    assert_eq!(healer.runner.cancel().unwrap(), Some("repair"));
    assert!(!said().contains("lacks about"));
}

#[test]
fn protection_that_has_to_wait_survives_a_crash() {
    let (mut rig, fs, healer) = pool_with_waiting_protection();
    drop(healer);
    rig.kill(Some(fs));
    rig.disks.remove(1);
    let pool = rig.open(Access::Read).unwrap();
    assert_eq!(upkeep::status(&pool, None).report.waiting.len(), 1);
}

#[test]
fn repair_names_a_replacement_that_is_full_and_the_way_out() {
    let (mut rig, fs) = mounted_pool();
    (0..30).for_each(|index| _ = store(&fs, &index.to_string(), FILE_BYTES).unwrap());
    lose(&fs, &rig.disks[1]);
    rig.disks[1] = rig.blank_disk();
    upkeep::repair(fs.pool(), &rig.repair_options(&rig.disks[1..2]), &Postpone).unwrap_err();
    rig.disks[1].fill_host(0);
    let error = upkeep::repair(fs.pool(), &rig.repair_options(&[]), &()).unwrap_err();
    let said = error.to_string();
    assert!(
        said.contains("drive 2") && said.contains("--protect"),
        "{said}"
    );
}
