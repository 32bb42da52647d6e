//! Drives that keep failing or come back, and the order of a rebuild.

use std::sync::Arc;

use mendfs::ids::GroupId;
use mendfs::layout::width::Width;
use mendfs::pool::{DriveState, Event, Health};
use mendfs::upkeep;

use super::*;
use crate::disk::{Fault, Io};
use crate::events::assert_healthy;

fn pool_with_many_groups(drives: usize) -> (Rig, Fs) {
    let options = CreateOptions {
        capacities: vec![CAPACITY_BYTES],
        policy: Policy::H,
        width: Some(Width::Fixed(6)),
        ..CreateOptions::default()
    };
    let mut rig = Rig::create(1, drives, 0, &options);
    let fs = rig.mount().unwrap();
    (0..30).for_each(|index| _ = store(&fs, &index.to_string(), FILE_BYTES).unwrap());
    (rig, fs)
}

fn columns_read(disk: &Disk) -> usize {
    let is_read = |io: &Io| matches!(io, Io::Read(file, _) if is_column(file));
    disk.take_trace().into_iter().filter(is_read).count()
}

#[test]
fn drive_whose_reads_keep_failing_is_demoted_and_stays_a_last_resort() {
    let (rig, fs) = pool_with_many_groups(6);
    let (tree, failing) = (contents(&fs), &rig.disks[0]);
    failing.hide_columns();
    assert!(contents(&fs) == tree);
    assert_eq!(status_of(&fs, failing).state, DriveState::Failed);
    failing.recover();
    columns_read(failing);
    assert!(contents(&fs) == tree);
    assert_eq!(columns_read(failing), 0);

    (rig.disks[1..3].iter()).for_each(|disk| disk.fail(Fault::Vanish));
    assert!(contents(&fs) == tree);
    assert!(columns_read(failing) > 0);
}

#[test]
fn demotion_never_costs_the_quorum() {
    let (rig, fs) = pool_with_many_groups(6);
    rig.disks.iter().for_each(|disk| disk.hide_columns());
    for ino in 2..32 {
        fs.read(Ino(ino), 0, FILE_BYTES).unwrap_err();
    }
    rig.disks.iter().for_each(|disk| disk.recover());
    store(&fs, "after", FILE_BYTES).unwrap();
    contents(&fs);
}

#[test]
fn blocks_that_a_drive_dropped_before_it_came_back_are_not_taken_for_durable() {
    let (mut rig, fs) = mounted_pool();
    let ino = store(&fs, "unsynced", 0).unwrap();
    // No group is new, so nothing but the failed sync tells what the drive lacks.
    fs.write(ino, 0, &noise(ino.0, 40_000)).unwrap();
    let disk = rig.disks[0].clone();
    disk.fail(Fault::Vanish);
    fs.pool().drives().check();
    disk.files()
        .values_mut()
        .for_each(|file| file.forget_unsynced());
    disk.cut_power();
    disk.recover();
    fs.pool()
        .drives()
        .take_back(&(disk as Arc<dyn Drive>))
        .unwrap();
    do_all_upkeep(&rig, &fs);
    assert_eq!(fs.pool().status().health, Health::Healthy);
    let tree = unmount(fs);
    assert_any_two_can_go(&mut rig, &tree);
}

#[test]
fn older_copy_of_a_drive_that_returns_while_mounted_is_stale_until_a_scrub() {
    let (mut rig, fs) = mounted_pool();
    unmount(fs);
    let (disk, older) = (rig.disks[0].clone(), rig.disks[0].files().clone());
    let fs = rig.mount().unwrap();
    store(&fs, "second", FILE_BYTES).unwrap();
    let mut healer = rig.healer(fs.pool(), &[]);
    disk.fail(Fault::Vanish);
    healer.step().unwrap();
    *disk.files() = older;
    disk.recover();
    healer.step().unwrap();
    assert_eq!(status_of(&fs, &disk).state, DriveState::Rebuilding);
    assert_eq!(fs.pool().status().tolerates, 1);
    rig.clock.advance(upkeep::DEFAULT_HEAL_AFTER);
    healer.step().unwrap();
    assert_eq!(fs.pool().status().health, Health::Healthy);
    drop(healer);
    let tree = unmount(fs);
    assert_healthy(&rig.fsck().unwrap());
    assert_any_two_can_go(&mut rig, &tree);
}

fn bring_back(fs: &Fs, disk: &Arc<Disk>) {
    disk.recover();
    fs.pool()
        .drives()
        .take_back(&(disk.clone() as Arc<dyn Drive>))
        .unwrap();
}

#[test]
fn copy_from_earlier_in_the_same_mount_is_stale_though_its_columns_are_as_long() {
    let (rig, fs) = mounted_pool();
    let (disk, id) = (&rig.disks[0], status_of(&fs, &rig.disks[0]).id);
    fs.pool().drives().take_offline(id).unwrap();
    let older = disk.files().clone();
    bring_back(&fs, disk);
    assert_eq!(status_of(&fs, disk).state, DriveState::Ok);
    disk.fail(Fault::Vanish);
    fs.pool().drives().check();
    *disk.files() = older;
    bring_back(&fs, disk);
    assert_eq!(status_of(&fs, disk).state, DriveState::Rebuilding);
}

#[test]
fn pool_whose_drives_dropped_the_same_block_takes_no_write_that_it_could_never_commit() {
    let (mut rig, fs) = mounted_pool();
    let ino = store(&fs, "unsynced", 0).unwrap();
    let tree = contents(&fs);
    fs.write(ino, 0, &noise(ino.0, 100_000)).unwrap();
    for disk in &rig.disks[..3] {
        disk.fail(Fault::Vanish);
        disk.files()
            .values_mut()
            .for_each(|file| file.forget_unsynced());
        disk.cut_power();
    }
    fs.fsync().unwrap_err();
    rig.disks[..3].iter().for_each(|disk| bring_back(&fs, disk));
    assert!(
        fs.pool()
            .status()
            .read_only
            .unwrap()
            .contains("mount again")
    );
    fs.write(ino, 0, b"more").unwrap_err();
    rig.kill(Some(fs));
    assert!(unmount(rig.mount().unwrap()) == tree);
}

#[test]
fn drive_that_turns_up_after_a_spare_took_its_place_is_read_for_what_the_others_lack() {
    let (mut rig, fs) = pool_with_many_groups(6);
    let (tree, old, spare) = (contents(&fs), rig.disks[0].clone(), rig.blank_disk());
    let mut healer = rig.healer(fs.pool(), &[]);
    old.fail(Fault::Vanish);
    fs.pool().drives().check();
    let row = fs.pool().drives().absences().remove(0).row;
    fs.pool().drives().replace(&[(row, spare)]).unwrap();
    rig.disks[1..3]
        .iter()
        .for_each(|disk| disk.fail(Fault::Vanish));
    healer.step().unwrap();
    assert!(Tree::read(&fs).is_err());
    old.recover();
    healer.step().unwrap();
    assert!(contents(&fs) == tree);
}

#[test]
fn drive_that_was_absent_at_the_mount_can_be_taken_offline() {
    let (mut rig, fs) = mounted_pool();
    unmount(fs);
    rig.disks[0].fail(Fault::Vanish);
    let fs = rig.mount().unwrap();
    fs.pool()
        .drives()
        .take_offline(status_of(&fs, &rig.disks[0]).id)
        .unwrap();
    rig.disks[0].recover();
    rig.healer(fs.pool(), &[]).step().unwrap();
    assert_eq!(status_of(&fs, &rig.disks[0]).state, DriveState::Offline);
}

#[test]
fn rebuild_takes_the_groups_with_the_least_redundancy_first() {
    let (mut rig, fs) = pool_with_many_groups(9);
    let also_lost = rig.disks[1].files().clone();
    (rig.disks[..2].iter()).for_each(|disk| disk.fail(Fault::Vanish));
    let new = rig.blank_disk();
    new.take_trace();
    let old = upkeep::Named::Directory(rig.disks[0].clone());
    upkeep::replace(
        fs.pool(),
        &old,
        &(new.clone() as Arc<dyn Drive>),
        upkeep::Goal::Safety,
        &(),
    )
    .unwrap();
    let synced = new.take_trace().into_iter().filter_map(|io| match io {
        Io::Sync(DriveFile::Column(group)) => Some(group),
        _ => None,
    });
    let lacks_two = |group: GroupId| also_lost.contains_key(&DriveFile::Column(group));
    let mut order: Vec<bool> = synced.map(lacks_two).collect();
    order.dedup();
    assert_eq!(order, [true, false]);
}

#[test]
fn spare_in_a_pool_with_no_file_data_gets_its_copy_of_the_metadata() {
    let options = CreateOptions {
        capacities: vec![CAPACITY_BYTES],
        ..CreateOptions::default()
    };
    // With a cache drive the log has three replicas, so a base is short of one after a loss.
    let mut rig = Rig::create(1, 6, 1, &options);
    let fs = rig.mount().unwrap();
    let holds_log = |disk: &Arc<Disk>| status_of(&fs, disk).holds_metadata;
    let dead = rig.disks.iter().position(holds_log).unwrap();
    rig.cut_power(Some(fs));
    rig.disks[dead] = rig.blank_disk();
    let fs = rig.mount().unwrap();
    let mut healer = rig.healer(fs.pool(), &rig.disks[dead..=dead]);
    healer.step().unwrap();
    rig.clock.advance(upkeep::DEFAULT_HEAL_AFTER);
    (0..2).for_each(|_| healer.step().unwrap());
    assert_eq!(fs.pool().status().health, Health::Healthy);
}

#[test]
fn pool_that_could_not_start_writing_takes_no_drive_back_until_that_takes_writes() {
    let (mut rig, fs) = mounted_pool();
    unmount(fs);
    (rig.disks[..4].iter()).for_each(|disk| disk.fail(Fault::WriteError));
    let fs = rig.mount().unwrap();
    let disk = &rig.disks[0];
    assert_eq!(status_of(&fs, disk).state, DriveState::Failed);
    let drive: Arc<dyn Drive> = disk.clone();
    fs.pool().drives().take_back(&drive).unwrap_err();
    assert_eq!(status_of(&fs, disk).state, DriveState::Failed);

    rig.disks[..4].iter().for_each(|disk| bring_back(&fs, disk));
    assert_eq!(fs.pool().status().health, Health::Healthy);
    let tree = unmount(fs);
    assert_any_two_can_go(&mut rig, &tree);
}

#[test]
fn pool_that_is_short_of_drives_is_not_said_to_be_short_of_space() {
    for fault in [Fault::WriteError, Fault::Denied] {
        let (rig, fs) = pool_with_many_groups(6);
        fs.fsync().unwrap();
        rig.disks[..4].iter().for_each(|disk| disk.fail(fault));
        store(&fs, "more", FILE_BYTES)
            .and_then(|_| fs.fsync())
            .unwrap_err();
        fs.pool().tick().unwrap();
        assert!(fs.pool().room().is_low(), "{:?}", fs.pool().status());
        let events: Vec<Event> = fs.pool().events().try_iter().collect();
        let is_low = |event: &Event| matches!(event, Event::LowSpace { .. });
        assert!(!events.iter().any(is_low), "{events:?}");
    }
}
