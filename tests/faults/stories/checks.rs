//! What checks find, mend and remember, and whether the reports are true afterwards.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::SystemTime;

use fastrand::Rng;
use mendfs::host::Clock;
use mendfs::layout::width::Width;
use mendfs::pool::{DriveState, Health};
use mendfs::upkeep::{self, Watch};
use tempfile::TempDir;

use super::*;
use crate::damage::Damage;
use crate::disk::{Fault, HOST_BLOCK_BYTES};
use crate::events::assert_healthy;
use crate::image::PAGE_BYTES;

const MONTH: Duration = Duration::from_secs(30 * 24 * 60 * 60);

/// Calls a function at each block of a check, with how many came before. False stops the check.
struct AtBlock<F>(AtomicU32, F);

impl<F: Fn(u32) -> bool + Sync> Watch for AtBlock<F> {
    fn progress(&self, phase: &str, _: u64, _: u64) -> bool {
        phase != "checking" || self.1(self.0.fetch_add(1, Ordering::Relaxed))
    }
}

fn at_block(act: impl Fn(u32) -> bool + Sync) -> impl Watch {
    AtBlock(AtomicU32::new(0), act)
}

/// Mounted, with about a hundred blocks.
fn filled_pool() -> (Rig, Fs) {
    let (rig, fs) = mounted_pool();
    (0..10).for_each(|index| _ = store(&fs, &index.to_string(), FILE_BYTES).unwrap());
    (rig, fs)
}

fn rot(disk: &Disk) {
    Damage::Rot.apply(disk, &mut Rng::with_seed(1), is_column);
}

fn columns(disk: &Disk) -> Vec<DriveFile> {
    disk.files().keys().copied().filter(is_column).collect()
}

fn take_back(fs: &Fs, disk: &Arc<Disk>) {
    let drive: Arc<dyn Drive> = disk.clone();
    fs.pool().drives().take_back(&drive).unwrap();
}

fn seconds_now(rig: &Rig) -> u64 {
    let now = rig.clock.wall().duration_since(SystemTime::UNIX_EPOCH);
    now.unwrap().as_secs()
}

fn health(rig: &mut Rig) -> Health {
    let status = rig.offline(Access::Rescue, |pool| Ok(pool.status()));
    status.unwrap().health
}

#[test]
fn bad_sector_that_cannot_be_overwritten_fails_no_drive_now_or_when_its_room_is_reused() {
    let (mut rig, fs) = mounted_pool();
    (0..12).for_each(|index| _ = store(&fs, &index.to_string(), 70_000).unwrap());
    for disk in &rig.disks[..2] {
        for column in columns(disk) {
            disk.spoil_sector(column, HOST_BLOCK_BYTES);
        }
    }
    let report = upkeep::scrub(fs.pool(), &()).unwrap();
    assert_healthy(&report);
    assert!(report.mended_symbols > 0);
    unmount(fs);

    let fs = rig.mount().unwrap();
    (12..40).for_each(|index| _ = store(&fs, &index.to_string(), 70_000).unwrap());
    let drives = fs.pool().status().drives;
    assert!(drives.iter().all(|drive| drive.state == DriveState::Ok));
    let tree = unmount(fs);
    assert_healthy(&rig.fsck().unwrap());
    assert_any_two_can_go(&mut rig, &tree);
}

#[test]
fn scrub_that_goes_on_a_month_later_is_dated_from_its_beginning() {
    let (mut rig, fs) = filled_pool();
    let began = seconds_now(&rig);
    upkeep::scrub(fs.pool(), &at_block(|count| count < 50)).unwrap_err();
    unmount(fs);
    rig.clock.advance(MONTH);
    let fs = rig.mount().unwrap();
    upkeep::scrub(fs.pool(), &()).unwrap();
    assert_eq!(fs.pool().status().last_scrub, Some(began));
    upkeep::scrub(fs.pool(), &()).unwrap();
    assert_eq!(fs.pool().status().last_scrub, Some(seconds_now(&rig)));
}

#[test]
fn scrub_without_a_drive_is_not_put_on_record() {
    let (rig, fs) = filled_pool();
    rig.disks[0].fail(Fault::Vanish);
    upkeep::scrub(fs.pool(), &()).unwrap();
    assert_eq!(fs.pool().status().last_scrub, None);
}

#[test]
fn scrub_goes_back_for_a_drive_that_missed_part_of_it() {
    for is_interrupted in [false, true] {
        let (rig, fs) = filled_pool();
        let disk = &rig.disks[0];
        fs.pool()
            .drives()
            .take_offline(status_of(&fs, disk).id)
            .unwrap();
        rot(disk);
        let watch = at_block(|count| {
            if count == 50 {
                take_back(&fs, disk);
            }
            count < 60 || !is_interrupted
        });
        let report = upkeep::scrub(fs.pool(), &watch).or_else(|_| upkeep::scrub(fs.pool(), &()));
        assert_healthy(&report.unwrap());
        assert!(fs.pool().status().last_scrub.is_some());
        assert_healthy(&upkeep::fsck_mounted(fs.pool(), &()).unwrap());
    }
}

#[test]
fn what_fsck_finds_is_known_to_later_openings_until_it_is_mended() {
    for (rotten, expected) in [(1, Health::Degraded), (3, Health::Damaged)] {
        for is_mounted in [false, true] {
            let ((mut rig, fs), state_dir) = (filled_pool(), TempDir::new().unwrap());
            unmount(fs);
            rig.state_dir = Some(state_dir.path().to_owned());
            for (disk, seed) in rig.disks[..rotten].iter().zip(1..) {
                Damage::Rot.apply(disk, &mut Rng::with_seed(seed), is_column);
            }
            assert_eq!(health(&mut rig), Health::Healthy);
            if is_mounted {
                let fs = rig.mount().unwrap();
                upkeep::fsck_mounted(fs.pool(), &()).unwrap();
                rig.kill(Some(fs));
            } else {
                rig.fsck().unwrap();
            }
            assert_eq!(health(&mut rig), expected);
            let fs = rig.mount().unwrap();
            assert_eq!(fs.pool().status().health, expected);
            fs.pool().close().unwrap();
            rig.repair(&[]).unwrap();
            assert_eq!(health(&mut rig) == Health::Healthy, rotten == 1);
        }
    }
}

#[test]
fn rot_that_fsck_finds_early_in_the_log_is_known_until_it_is_mended() {
    let ((mut rig, fs), state_dir) = (filled_pool(), TempDir::new().unwrap());
    unmount(fs);
    rig.state_dir = Some(state_dir.path().to_owned());
    unmount(rig.mount().unwrap());
    let replica = rig
        .disks
        .iter()
        .find(|disk| disk.files().keys().any(is_log));
    for (_, log) in replica
        .unwrap()
        .files()
        .iter_mut()
        .filter(|it| is_log(it.0))
    {
        log.rot(3 * PAGE_BYTES + 60);
    }
    assert_eq!(health(&mut rig), Health::Healthy);
    assert_eq!(rig.fsck().unwrap().health, Health::Damaged);
    assert_eq!(health(&mut rig), Health::Damaged);
    rig.repair(&[]).unwrap();
    assert_eq!(health(&mut rig), Health::Healthy);
}

/// Deletes every file, while the first drive refuses to delete its columns.
fn pool_with_undeleted_columns() -> (Rig, Fs) {
    let (rig, fs) = mounted_pool();
    rig.disks[0].refuse_removals(true);
    fs.unlink(Ino::ROOT, b"first").unwrap();
    fs.pool().commit_and_reclaim().unwrap();
    assert_eq!(columns(&rig.disks[1]), []);
    assert_ne!(columns(&rig.disks[0]), []);
    (rig, fs)
}

#[test]
fn file_that_could_not_be_deleted_is_tried_again() {
    let (rig, fs) = pool_with_undeleted_columns();
    for refuses in [true, false] {
        rig.disks[0].refuse_removals(refuses);
        rig.clock.advance(Duration::from_secs(60));
        fs.pool().drives().watch();
        assert_eq!(columns(&rig.disks[0]).is_empty(), !refuses);
    }
}

#[test]
fn file_that_could_not_be_deleted_goes_at_the_next_mount() {
    let (mut rig, fs) = pool_with_undeleted_columns();
    rig.clock.advance(Duration::from_secs(6));
    unmount(fs);
    rig.disks[0].refuse_removals(false);
    unmount(rig.mount().unwrap());
    assert_eq!(columns(&rig.disks[0]), []);
}

#[test]
fn file_that_could_not_be_deleted_stays_once_it_is_in_use_again() {
    let options = CreateOptions {
        capacities: vec![CAPACITY_BYTES],
        width: Some(Width::Fixed(6)),
        ..CreateOptions::default()
    };
    let mut rig = Rig::create(1, 7, 0, &options);
    let fs = rig.mount().unwrap();
    store(&fs, "first", FILE_BYTES).unwrap();
    let group = fs
        .pool()
        .view(|state| state.db().groups())
        .unwrap()
        .remove(0);
    let mut ids = rig.disks.iter().map(|disk| status_of(&fs, disk).id);
    let other = ids.find(|id| !group.drives.contains(id)).unwrap();
    rig.disks.iter().for_each(|disk| disk.refuse_removals(true));
    for to in [other, group.drives[0]] {
        rig.clock.advance(Duration::from_secs(6));
        fs.pool()
            .mover()
            .write_columns_onto(group.id, &[(0, to)], |_| Ok(()))
            .unwrap();
        fs.pool().commit_and_reclaim().unwrap();
    }
    rig.disks
        .iter()
        .for_each(|disk| disk.refuse_removals(false));
    rig.clock.advance(Duration::from_secs(60));
    fs.pool().drives().watch();
    let has_column = |disk: &&Arc<Disk>| columns(disk).contains(&DriveFile::Column(group.id));
    assert_eq!(rig.disks.iter().filter(has_column).count(), 6);
    assert_healthy(&upkeep::fsck_mounted(fs.pool(), &()).unwrap());
}

/// At the next read of a column on one drive, each of the others goes offline and comes back.
fn cycle_others_at_a_read(
    rig: &Rig,
    fs: &Fs,
    reader: usize,
    first: impl FnOnce() + Send + 'static,
) {
    let mut others = rig.disks.clone();
    others.remove(reader);
    let ids = Vec::from_iter(others.iter().map(|disk| status_of(fs, disk).id));
    let pool = fs.pool().clone();
    *rig.disks[reader].on_column_read.lock() = Some(Box::new(move || {
        first();
        for (id, disk) in ids.into_iter().zip(others) {
            pool.drives().take_offline(id).unwrap();
            pool.drives().take_back(&(disk as Arc<dyn Drive>)).unwrap();
        }
    }));
}

#[test]
fn drives_that_go_offline_in_turn_during_a_check_are_not_taken_for_damaged() {
    for (reader, deletes) in (0..6).flat_map(|reader| [(reader, false), (reader, true)]) {
        let (rig, fs) = mounted_pool();
        let fs = Arc::new(fs);
        let deleter = deletes.then(|| fs.clone());
        cycle_others_at_a_read(&rig, &fs, reader, move || {
            deleter.inspect(|fs| fs.unlink(Ino::ROOT, b"first").unwrap());
        });
        assert_healthy(&upkeep::fsck_mounted(fs.pool(), &()).unwrap());
        for drive in fs.pool().status().drives {
            assert_eq!((drive.read_errors, drive.checksum_errors), (0, 0));
        }
    }
}

#[test]
fn drives_that_go_offline_in_turn_during_a_read_do_not_fail_it() {
    for reader in 0..6 {
        let (rig, fs) = mounted_pool();
        cycle_others_at_a_read(&rig, &fs, reader, || {});
        contents(&fs);
    }
}

#[test]
fn repair_of_a_pool_that_turned_read_only_in_use_finds_no_contradiction() {
    let (rig, fs) = filled_pool();
    fs.unlink(Ino::ROOT, b"first").unwrap();
    rig.disks[..3]
        .iter()
        .for_each(|disk| disk.fail(Fault::WriteError));
    store(&fs, "more", FILE_BYTES).unwrap_err();
    let report = upkeep::repair(fs.pool(), &rig.repair_options(&[]), &()).unwrap();
    assert_eq!(report.metadata_problems, [""; 0]);
}
