//! Repair and scrub: interrupted, onto bad drives, and how they use the disks.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;
use mendfs::error::Error;
use mendfs::pool::{DriveState, Health};
use mendfs::upkeep::{self, Watch};

use super::*;
use crate::damage::Damage;
use crate::disk::{Fault, Io};
use crate::events::assert_healthy;
use crate::rig::as_drives;

const DATA_BYTES: usize = 12 << 20;

/// A closed pool in which a blank drive has taken the place of the first.
fn pool_with_replacement(capacity_bytes: u64) -> (Rig, Tree, [Arc<Disk>; 1]) {
    let mut rig = new_pool(6, Policy::H, capacity_bytes);
    let fs = rig.mount().unwrap();
    store(&fs, "file", DATA_BYTES).unwrap();
    let tree = unmount(fs);
    rig.disks[0] = rig.blank_disk();
    let new = rig.disks[0].clone();
    new.take_trace();
    (rig, tree, [new])
}

fn column_writes(disk: &Disk) -> Vec<(DriveFile, Range<u64>)> {
    let writes = disk.take_trace().into_iter().filter_map(|io| match io {
        Io::Write(file, range) if is_column(&file) && !range.is_empty() => Some((file, range)),
        _ => None,
    });
    writes.collect()
}

fn column_reads(disk: &Disk) -> Vec<(DriveFile, Range<u64>)> {
    let reads = disk.take_trace().into_iter().filter_map(|io| match io {
        Io::Read(file, range) if is_column(&file) => Some((file, range)),
        _ => None,
    });
    reads.collect()
}

fn total_bytes(ios: &[(DriveFile, Range<u64>)]) -> u64 {
    ios.iter().map(|(_, range)| range.end - range.start).sum()
}

#[test]
fn replacement_that_vanishes_or_fills_leaves_the_pool_no_worse() {
    for (fault, spared) in [(Fault::Vanish, 40), (Fault::NoSpace, 20)] {
        let (mut rig, tree, new) = pool_with_replacement(CAPACITY_BYTES);
        new[0].inject(fault, spared, u32::MAX);
        let first = rig.repair(&new);
        assert!(!first.is_ok_and(|report| report.health == Health::Healthy));
        assert!(!column_writes(&new[0]).is_empty(), "{fault:?} came early");

        let other = rig.disks.pop().unwrap();
        assert_holds(&mut rig, &tree);
        rig.disks.push(other);
        new[0].recover();
        assert_healthy(&rig.repair(&new).unwrap());
        assert_any_two_can_go(&mut rig, &tree);
    }
}

#[test]
fn killed_repair_goes_on_from_where_it_was() {
    let (mut rig, _, new) = pool_with_replacement(CAPACITY_BYTES);
    rig.repair(&new).unwrap();
    let whole = column_writes(&new[0]);

    let (mut rig, tree, new) = pool_with_replacement(CAPACITY_BYTES);
    struct KillLate<'a>(&'a Rig);
    impl Watch for KillLate<'_> {
        fn progress(&self, _: &str, done_bytes: u64, total_bytes: u64) -> bool {
            // A slow repair, so that its timed commits come due.
            self.0.clock.advance(std::time::Duration::from_secs(10));
            if done_bytes * 4 > total_bytes * 3 {
                self.0.machine.halt_after(0);
            }
            true
        }
    }
    let options = upkeep::RepairOptions {
        onto: crate::rig::as_drives(&new),
        ..Default::default()
    };
    let pool = rig.open(Access::Repair).unwrap();
    let _ = upkeep::repair(&pool, &options, &KillLate(&rig));
    assert!(rig.machine.is_halted());
    drop(pool);
    rig.cut_power(None);
    new[0].take_trace();
    assert_healthy(&rig.repair(&new).unwrap());
    let rest_bytes = total_bytes(&column_writes(&new[0]));
    assert!((1..total_bytes(&whole) / 2).contains(&rest_bytes));
    assert_any_two_can_go(&mut rig, &tree);
}

#[test]
fn replacement_gets_each_column_in_order_in_large_pieces() {
    let (mut rig, _, new) = pool_with_replacement(4 << 30);
    assert_healthy(&rig.repair(&new).unwrap());
    let writes = column_writes(&new[0]);
    let mut ends: BTreeMap<DriveFile, u64> = BTreeMap::new();
    for (file, range) in &writes {
        assert!(ends.insert(*file, range.end).unwrap_or(0) <= range.start);
    }
    assert!(total_bytes(&writes) >= DATA_BYTES as u64 / 4);
    assert!(total_bytes(&writes) / writes.len() as u64 >= 512 << 10);
}

#[test]
fn block_beyond_repair_is_listed_and_all_the_rest_is_mended() {
    let (mut rig, fs) = mounted_pool();
    let doomed = *rig.disks[0].files().keys().find(|f| is_column(f)).unwrap();
    let second = store(&fs, "second", 2 << 20).unwrap();
    unmount(fs);
    for disk in &rig.disks[..3] {
        assert!(disk.files().get_mut(&doomed).unwrap().rot(0));
    }
    let others = |file: &DriveFile| is_column(file) && *file != doomed;
    Damage::Rot.apply(&rig.disks[4], &mut Rng::with_seed(1), others);
    let report = rig.repair(&[]).unwrap();
    assert_eq!(report.health, Health::Damaged);
    assert_eq!(report.lost_files, ["first"]);

    rig.disks.drain(..2);
    let fs = rig.mount().unwrap();
    assert!(fs.read(second, 0, usize::MAX).unwrap() == noise(second.0, 2 << 20));
    let first = fs.lookup(Ino::ROOT, b"first").unwrap().ino;
    let error = fs.read(first, 0, FILE_BYTES).unwrap_err();
    assert_eq!(error.errno(), rustix::io::Errno::IO);
}

/// Drops every unsynced byte, and says whether there was any that a read could see.
fn loses_bytes_with_the_power(disk: &Disk) -> bool {
    let bytes_of = |file: &crate::image::File| {
        let mut bytes = vec![0; file.len_bytes() as usize];
        assert!(file.read(0, &mut bytes));
        bytes
    };
    let mut lost = false;
    for file in disk.files().values_mut() {
        let before = bytes_of(file);
        file.cut_power(0.0, &mut Rng::with_seed(1));
        lost |= before != bytes_of(file);
    }
    lost
}

#[test]
fn nothing_is_judged_by_bytes_that_a_killed_repair_left_in_the_hosts_cache() {
    for repairs_again in [true, false] {
        for changes in 0.. {
            let (mut rig, fs) = mounted_pool();
            let tree = unmount(fs);
            let is_hit = |file: &DriveFile| *file != DriveFile::Label(0);
            Damage::Rot.apply(&rig.disks[0], &mut Rng::with_seed(1), is_hit);
            rig.machine.halt_after(changes);
            let _ = rig.repair(&[]);
            if !rig.machine.is_halted() {
                assert!(changes > 10, "the repair had little to do");
                break;
            }
            rig.kill(None);

            if repairs_again {
                assert_healthy(&rig.repair(&[]).unwrap());
                loses_bytes_with_the_power(&rig.disks[0]);
                assert_healthy(&rig.fsck().unwrap());
            } else {
                rig.fsck().unwrap();
                let loses = |disk: &Arc<Disk>| loses_bytes_with_the_power(disk);
                assert!(!rig.disks.iter().any(loses), "after {changes} changes");
            }
            rig.disks.remove(1);
            assert_holds(&mut rig, &tree);
        }
    }
}

#[test]
fn rebuild_stops_rather_than_write_zeros_for_a_drive_that_is_only_away() {
    let (mut rig, tree, [first]) = pool_with_replacement(CAPACITY_BYTES);
    rig.disks[1] = rig.blank_disk();
    let new = [first, rig.disks[1].clone()];
    let options = upkeep::RepairOptions {
        onto: crate::rig::as_drives(&new),
        ..Default::default()
    };
    let stopped = rig.offline(Access::Repair, |pool| {
        upkeep::repair(pool, &options, &StopHalfWay)
    });
    assert!(matches!(stopped, Err(Error::Interrupted)));

    let away = rig.disks.pop().unwrap();
    let error = rig.repair(&new).unwrap_err().to_string();
    assert!(
        error.contains("can't be rebuilt without drive 6"),
        "{error}"
    );
    rig.disks.push(away);
    assert_healthy(&rig.repair(&new).unwrap());
    assert_any_two_can_go(&mut rig, &tree);
}

struct StopHalfWay;

impl Watch for StopHalfWay {
    fn progress(&self, phase: &str, done_bytes: u64, total_bytes: u64) -> bool {
        phase == "checking metadata" || done_bytes * 2 <= total_bytes
    }
}

#[test]
fn scrub_reads_each_byte_once_and_resumes_after_a_remount() {
    let (mut rig, fs) = mounted_pool();
    store(&fs, "large", DATA_BYTES).unwrap();
    let disk = rig.disks[0].clone();
    disk.take_trace();
    assert_healthy(&upkeep::scrub(fs.pool(), &()).unwrap());
    let mut whole = column_reads(&disk);
    whole.sort_by_key(|(file, range)| (*file, range.start));
    let is_apart = |[a, b]: &[(DriveFile, Range<u64>); 2]| a.0 != b.0 || a.1.end <= b.1.start;
    assert!(whole.array_windows().all(is_apart));
    assert!(total_bytes(&whole) >= DATA_BYTES as u64 / 4);

    let stopped = upkeep::scrub(fs.pool(), &StopHalfWay);
    assert!(matches!(stopped, Err(Error::Interrupted)));
    let mut both = column_reads(&disk);
    unmount(fs);
    let fs = rig.mount().unwrap();
    disk.take_trace();
    assert_healthy(&upkeep::scrub(fs.pool(), &()).unwrap());
    both.extend(column_reads(&disk));
    assert!(whole.iter().all(|read| both.contains(read)));
    assert!(total_bytes(&both) < total_bytes(&whole) * 11 / 10);
}

#[test]
fn scrub_and_repair_never_sleep_for_a_user_who_has_no_use_for_the_drives() {
    let (mut rig, fs) = mounted_pool();
    unmount(fs);
    rig.threads = true;
    let fs = rig.mount().unwrap();
    let file = fs.lookup(Ino::ROOT, b"first").unwrap().ino;
    fs.read(file, 0, 1).unwrap();
    // The virtual clock moves only when a job sleeps.
    let before = fs.pool().elapsed();
    assert_healthy(&upkeep::scrub(fs.pool(), &()).unwrap());
    assert_healthy(&upkeep::repair(fs.pool(), &Default::default(), &()).unwrap());
    assert_eq!(fs.pool().elapsed(), before);
    unmount(fs);
}

/// Makes a disk take no more writes, though it can be read.
fn fail_writes(fs: &Fs, disk: &Disk) {
    disk.fail(Fault::WriteError);
    fs.pool().checkpoint().unwrap();
    assert_eq!(status_of(fs, disk).state, DriveState::Failed);
}

fn repair_onto(fs: &Fs, onto: &[Arc<Disk>], watch: &dyn Watch) -> Result<upkeep::CheckReport> {
    let options = upkeep::RepairOptions {
        onto: crate::rig::as_drives(onto),
        spread: false,
        ..upkeep::RepairOptions::default()
    };
    upkeep::repair(fs.pool(), &options, watch)
}

fn first_replica(rig: &Rig) -> usize {
    let holds_log = |disk: &Arc<Disk>| disk.files().keys().any(is_log);
    rig.disks.iter().position(holds_log).unwrap()
}

#[test]
fn a_failed_drive_is_not_replaced_while_two_rebuilds_need_it() {
    let (mut rig, tree, _) = pool_with_replacement(CAPACITY_BYTES);
    rig.disks[1] = rig.blank_disk();
    let fs = rig.mount().unwrap();
    assert!(repair_onto(&fs, &rig.disks[..2], &StopHalfWay).is_err());
    let (at, new) = (first_replica(&rig), [rig.blank_disk()]);
    assert!(at >= 2);
    fail_writes(&fs, &rig.disks[at]);

    let refusal = repair_onto(&fs, &new, &()).err().unwrap().to_string();
    assert!(refusal.contains("can still be read"), "{refusal}");
    repair_onto(&fs, &[], &()).unwrap();
    assert_healthy(&repair_onto(&fs, &new, &()).unwrap());
    unmount(fs);
    [rig.disks[at]] = new;
    assert_any_two_can_go(&mut rig, &tree);
}

#[test]
fn one_replacement_goes_to_the_drive_that_cannot_be_read() {
    let (mut rig, fs) = mounted_pool();
    unmount(fs);
    rig.disks.pop();
    let fs = rig.mount().unwrap();
    let failed = rig.disks[first_replica(&rig)].clone();
    fail_writes(&fs, &failed);
    let new = [rig.blank_disk()];
    repair_onto(&fs, &new, &()).unwrap();
    assert_eq!(status_of(&fs, &failed).state, DriveState::Failed);
    assert_eq!(status_of(&fs, &new[0]).id.0, 6);
}

#[test]
fn status_knows_the_damage_that_a_mounted_fsck_found() {
    let expected = [
        (Health::Degraded, 1),
        (Health::Degraded, 0),
        (Health::Damaged, 0),
    ];
    for (rotten, (health, tolerates)) in (1..).zip(expected) {
        let (rig, fs) = mounted_pool();
        for disk in &rig.disks[..rotten] {
            Damage::Rot.apply(disk, &mut Rng::with_seed(1), is_column);
        }
        let report = upkeep::fsck_mounted(fs.pool(), &()).unwrap();
        assert_eq!((report.health, report.mended_symbols), (Health::Damaged, 0));
        let status = fs.pool().status();
        assert_eq!((status.health, status.tolerates), (health, tolerates));

        match health {
            Health::Damaged => fs.unlink(Ino::ROOT, b"first").unwrap(),
            _ => assert_healthy(&upkeep::scrub(fs.pool(), &()).unwrap()),
        }
        do_all_upkeep(&rig, &fs);
        assert_eq!(fs.pool().status().health, Health::Healthy);
    }
}

#[test]
fn status_knows_of_a_rotten_log_that_a_mounted_fsck_found() {
    let (_rig, fs) = pool_with_known_rot(is_log);
    let status = fs.pool().status();
    assert_eq!((status.health, status.tolerates), (Health::Damaged, 1));
    assert_healthy(&upkeep::scrub(fs.pool(), &()).unwrap());
}

/// A mounted pool whose `fsck` has found rot in some files of the first drive.
fn pool_with_known_rot(is_hit: fn(&DriveFile) -> bool) -> (Rig, Fs) {
    let (rig, fs) = mounted_pool();
    assert!(Damage::Rot.apply(&rig.disks[0], &mut Rng::with_seed(1), is_hit) > 0);
    let report = upkeep::fsck_mounted(fs.pool(), &()).unwrap();
    assert_eq!(report.health, Health::Damaged);
    (rig, fs)
}

#[test]
fn known_rot_outlasts_a_check_while_its_drive_is_away() {
    for check in [upkeep::fsck_mounted, upkeep::scrub] {
        let (rig, fs) = pool_with_known_rot(is_column);
        let id = status_of(&fs, &rig.disks[0]).id;
        fs.pool().drives().take_offline(id).unwrap();
        check(fs.pool(), &()).unwrap();
        fs.pool()
            .drives()
            .take_back(&as_drives(&rig.disks)[0])
            .unwrap();
        while fs.pool().checkpoint_step().unwrap() {}
        let status = fs.pool().status();
        assert_eq!((status.health, status.tolerates), (Health::Degraded, 1));
        assert!(status.damaged_blocks > 0);
    }
}

#[test]
fn replacement_doesnt_inherit_known_rot() {
    let is_label = |file: &DriveFile| *file == DriveFile::Label(0);
    for is_hit in [is_column, is_log, is_label] {
        let (mut rig, fs) = pool_with_known_rot(is_hit);
        rig.disks[0].fail(Fault::Vanish);
        let new = [rig.blank_disk()];
        assert_healthy(&upkeep::repair(fs.pool(), &rig.repair_options(&new), &()).unwrap());
    }
}

#[test]
fn checkpoint_ends_known_rot_in_the_log() {
    let (_rig, fs) = pool_with_known_rot(is_log);
    fs.pool().checkpoint().unwrap();
    assert_eq!(fs.pool().status().health, Health::Healthy);
}

#[test]
fn rebuild_onto_a_full_disk_names_that_cause_each_time() {
    let (mut rig, _, new) = pool_with_replacement(CAPACITY_BYTES);
    new[0].inject(Fault::NoSpace, 20, u32::MAX);
    let options = rig.repair_options(&new);
    let fs = rig.mount().unwrap();
    for _ in 0..2 {
        let why = upkeep::repair(fs.pool(), &options, &()).unwrap_err();
        let why = why.to_string();
        assert!(why.contains("No space left on device"), "{why}");
        assert!(why.contains(new[0].path().to_str().unwrap()), "{why}");
    }
    store(&fs, "second", FILE_BYTES).unwrap();
}
