//! Faults that a job could make worse, or that a report could hide.

use std::sync::Arc;
use std::time::Duration;

use mendfs::coding::{Code, Scheme};
use mendfs::error::Error;
use mendfs::ids::DriveId;
use mendfs::layout::width::Width;
use mendfs::pool::{DriveState, Health, Pool, State};
use mendfs::upkeep::{self, AddOptions, Reconciler, RepairOptions, Watch};
use parking_lot::Mutex;

use super::*;
use crate::events::assert_healthy;

#[test]
fn a_snapshot_of_a_drive_from_the_middle_of_a_mount_is_not_taken_for_current() {
    let mut rig = new_pool(6, Policy::H, CAPACITY_BYTES);
    let fs = rig.mount().unwrap();
    store(&fs, "first", 30_000).unwrap();
    store(&fs, "last", 30_000).unwrap();
    fs.unlink(Ino::ROOT, b"first").unwrap();
    fs.fsync().unwrap();
    let snapshots: Vec<_> = rig.disks.iter().map(|disk| disk.files().clone()).collect();
    // It goes into a gap, so no column grows.
    store(&fs, "later", 30_000).unwrap();
    let tree = unmount(fs);
    for (index, snapshot) in snapshots.into_iter().enumerate() {
        let mut copy = Rig::with_copies_of(&rig.disks, 1);
        *copy.disks[index].files() = snapshot;
        let fs = copy.mount().unwrap();
        assert_eq!(
            status_of(&fs, &copy.disks[index]).state,
            DriveState::Rebuilding
        );
        assert_eq!(fs.pool().status().health, Health::Degraded);
        unmount(fs);
        assert_healthy(&copy.repair(&[]).unwrap());
        assert_any_two_can_go(&mut copy, &tree);
    }
    assert_healthy(&rig.fsck().unwrap());
}

#[test]
fn rot_on_every_drive_is_mended_if_no_two_have_it_in_the_same_page() {
    for (policy, code) in [
        (Policy::H, Code::Rs),
        (Policy::H, Code::Rdp),
        (Policy::M, Code::Rs),
        (Policy::L, Code::Rs),
    ] {
        let options = CreateOptions {
            capacities: vec![4 << 30],
            policy,
            code,
            ..CreateOptions::default()
        };
        let mut rig = Rig::create(1, 6, 0, &options);
        let fs = rig.mount().unwrap();
        store(&fs, "file", 4 << 20).unwrap();
        let tree = unmount(fs);
        let scheme = Scheme::new(
            policy.fixed_mode().unwrap(),
            code,
            mendfs::coding::Redundancy::TWO,
            6,
        )
        .unwrap();
        for (index, disk) in rig.disks.iter().enumerate() {
            let mut files = disk.files();
            let (_, column) = files.iter_mut().find(|(name, _)| is_column(name)).unwrap();
            for row in 0..scheme.rows() {
                assert!(column.rot((row * scheme.symbol_bytes(4 << 20) + index * 8192 + 5) as u64));
            }
        }
        assert_holds(&mut rig, &tree);
        assert_healthy(&rig.repair(&[]).unwrap());
        assert_any_two_can_go(&mut rig, &tree);
    }
}

#[test]
fn a_drive_that_was_joining_when_the_power_went_can_be_given_again() {
    for (replaces, changes) in [false, true]
        .into_iter()
        .flat_map(|replaces| (0..40).map(move |n| (replaces, n)))
    {
        let mut rig = new_pool(6, Policy::H, CAPACITY_BYTES);
        rig.disks.truncate(6 - usize::from(replaces));
        let (fs, new) = (rig.mount().unwrap(), [rig.blank_disk()]);
        let onto = rig.repair_options(&new);
        let join = |pool: &Arc<Pool>| {
            if replaces {
                upkeep::repair(pool, &onto, &()).map(drop)
            } else {
                upkeep::add_drive(pool, &onto.onto[0], &AddOptions::default(), &()).map(drop)
            }
        };
        let file = fs
            .create(Ino::ROOT, b"dirty", &NewInode::file(0o644))
            .unwrap();
        fs.write(file.ino, 0, &noise(file.ino.0, 20_000)).unwrap();
        rig.machine.halt_after(changes);
        let _ = join(fs.pool());
        rig.disks.extend(new);
        rig.kill(Some(fs));
        let joined = rig.offline(Access::Repair, join);
        joined.unwrap_or_else(|error| panic!("after {changes} changes: {error}"));
    }
}

/// Runs the background tasks whenever a job reports progress, as a mount would.
struct Upkeep<'a>(&'a Arc<Pool>, Mutex<Reconciler>);

impl Watch for Upkeep<'_> {
    fn progress(&self, _: &str, _: u64, _: u64) -> bool {
        (0..4).all(|_| self.1.lock().step(self.0).is_ok())
    }
}

#[test]
fn background_tasks_put_nothing_back_on_a_drive_that_is_being_emptied() {
    let options = CreateOptions {
        width: Some(Width::Fixed(5)),
        capacities: vec![CAPACITY_BYTES],
        policy: Policy::Paper,
        ..CreateOptions::default()
    };
    let mut rig = Rig::create(1, 7, 0, &options);
    let fs = rig.mount().unwrap();
    (0..20).for_each(|n| _ = store(&fs, &n.to_string(), FILE_BYTES).unwrap());
    let tree = unmount(fs);
    rig.disks.remove(0);
    let spread = RepairOptions {
        spread: true,
        ..rig.repair_options(&[])
    };
    let fs = rig.mount().unwrap();
    let report = upkeep::repair(fs.pool(), &spread, &Upkeep(fs.pool(), Mutex::default()));
    assert_healthy(&report.unwrap());
    unmount(fs);
    assert_any_two_can_go(&mut rig, &tree);
}

fn on_hosts_of(sizes_mib: &[u64], width: Width) -> Rig {
    let mut rig = Rig::with_copies_of(&[], 1);
    for size_mib in sizes_mib {
        let disk = rig.blank_disk();
        disk.set_size(size_mib << 20);
        rig.disks.push(disk);
    }
    rig.create_pool(
        0,
        &CreateOptions {
            width: Some(width),
            ..CreateOptions::default()
        },
    );
    rig
}

/// Fills the pool with one file. Returns what `df` promised, and what fitted.
fn fill(rig: &mut Rig) -> (u64, u64) {
    let fs = rig.mount().unwrap();
    let promised_bytes = fs.pool().room().available_bytes;
    let (ino, bytes) = (store(&fs, "file", 0).unwrap(), noise(1, 1 << 18));
    let mut len_bytes = 0;
    loop {
        rig.clock.advance(Duration::from_millis(50));
        match fs.write(ino, len_bytes, &bytes) {
            Err(Error::Full) => break,
            written => len_bytes += written.unwrap() as u64,
        }
    }
    fs.pool().close().unwrap();
    (promised_bytes, len_bytes)
}

#[test]
fn df_is_true_on_disks_of_unequal_sizes() {
    let mut figures = Vec::new();
    for sizes_mib in [
        &[16, 60, 60, 60, 60, 60][..],
        &[45, 60, 60, 60, 60, 60],
        &[20, 35, 70, 70, 70, 70],
        &[30, 90, 90, 90],
        &[20, 20, 40, 40, 40, 60, 60, 80],
    ] {
        for width in [Width::Auto, Width::Fixed(sizes_mib.len().min(6))] {
            figures.push(fill(&mut on_hosts_of(sizes_mib, width)));
        }
    }
    let is_true = |(promised_bytes, len_bytes): &(u64, u64)| {
        promised_bytes.abs_diff(*len_bytes) < promised_bytes / 20
    };
    assert!(figures.iter().all(is_true), "{figures:?}");
}

#[test]
fn a_pool_is_sized_by_its_disks_and_widens_onto_one_whose_other_files_have_gone() {
    let mut rig = Rig::with_copies_of(&[], 1);
    rig.disks = (0..5).map(|_| rig.blank_disk()).collect();
    rig.disks.iter().for_each(|disk| disk.set_size(32 << 20));
    rig.disks[0].fill_host(5 << 20);
    rig.create_pool(0, &CreateOptions::default());
    let (promised_bytes, len_bytes) = fill(&mut rig);
    assert!(
        promised_bytes.abs_diff(len_bytes) < promised_bytes / 20,
        "{promised_bytes} {len_bytes}"
    );
    rig.disks[0].set_size(32 << 20);
    let fs = rig.mount().unwrap();
    do_all_upkeep(&rig, &fs);
    let (status, used) = (fs.pool().status(), |index: usize| {
        status_of(&fs, &rig.disks[index]).used_bytes
    });
    assert_eq!(status.block_bytes, 128 << 10);
    assert!(used(0) > used(1) / 10 * 9, "{status:?}");
}

#[test]
fn room_that_is_kept_for_widening_is_not_promised_to_writers() {
    let mut rig = on_hosts_of(&[64; 6], Width::Auto);
    rig.disks[3..].iter().for_each(|it| it.fill_host(16 << 20));
    let (_, mut len_bytes) = fill(&mut rig);
    rig.disks.iter().for_each(|it| it.set_size(64 << 20));
    let fs = rig.mount().unwrap();
    let ready_bytes = || fs.pool().view(|state| state.capacity().ready_bytes());
    let (ino, bytes) = (store(&fs, "more", 0).unwrap(), noise(1, 1 << 18));
    let (mut before_bytes, mut offset) = (ready_bytes(), 0);
    while let Ok(written_bytes) = fs.write(ino, offset, &bytes) {
        offset += written_bytes as u64;
        let lost_bytes = std::mem::replace(&mut before_bytes, ready_bytes()) - before_bytes;
        assert!(lost_bytes < 8 << 20, "{lost_bytes} at {offset}");
    }
    len_bytes += offset;
    assert!(len_bytes > (256 << 20) / 10 * 9, "{len_bytes}");
}

#[test]
fn a_small_disk_that_blocks_have_skipped_can_be_replaced_by_one_of_its_size() {
    let mut rig = on_hosts_of(&[16, 60, 60, 60, 60, 60], Width::Fixed(6));
    fill(&mut rig);
    let fs = rig.mount().unwrap();
    let small = status_of(&fs, &rig.disks[0]);
    let real_bytes: u64 = rig.disks[0]
        .files()
        .values()
        .map(|file| file.allocated_bytes())
        .sum();
    assert!(
        small.used_bytes.abs_diff(real_bytes) < real_bytes / 20,
        "{real_bytes}: {small:?}"
    );
    assert!(
        (15 << 20..=16 << 20).contains(&small.capacity_bytes),
        "{small:?}"
    );
    fs.pool().close().unwrap();
    let new = [rig.blank_disk()];
    new[0].fill_host(16 << 20);
    rig.disks.remove(0);
    assert_healthy(&rig.repair(&new).unwrap());
}

#[test]
fn two_columns_of_a_group_never_move_to_one_drive() {
    let options = CreateOptions {
        width: Some(Width::Fixed(5)),
        capacities: vec![CAPACITY_BYTES],
        ..CreateOptions::default()
    };
    let mut rig = Rig::create(1, 6, 0, &options);
    let fs = rig.mount().unwrap();
    store(&fs, "file", FILE_BYTES).unwrap();
    let first = |state: &State| state.groups().rows().next().unwrap().clone();
    let group = fs.pool().view(first);
    let mut drives = (1..=6).map(DriveId);
    let to = drives.find(|id| !group.drives.contains(id)).unwrap();
    let moved = fs
        .pool()
        .mover()
        .write_columns_onto(group.id, &[(0, to), (1, to)], |_| Ok(()));
    assert!(matches!(moved, Err(Error::Unwritable(_))), "{moved:?}");
    let tree = unmount(fs);
    assert_any_two_can_go(&mut rig, &tree);
}

#[test]
fn a_replacement_that_no_commit_names_does_not_make_the_pool_healthy() {
    let mut rig = new_pool(6, Policy::H, CAPACITY_BYTES);
    rig.disks.truncate(5);
    let (fs, new) = (rig.mount().unwrap(), [rig.blank_disk()]);
    (rig.disks.iter()).for_each(|disk| disk.fail(crate::disk::Fault::NoSpaceAtSync));
    assert!(upkeep::repair(fs.pool(), &rig.repair_options(&new), &()).is_err());
    assert_eq!(fs.pool().status().health, Health::Degraded);
}

#[test]
fn commits_that_keep_failing_leave_no_pile_of_logs() {
    let mut rig = new_pool(4, Policy::H, CAPACITY_BYTES);
    let fs = rig.mount().unwrap();
    store(&fs, "first", FILE_BYTES).unwrap();
    rig.disks[0].fail(crate::disk::Fault::Vanish);
    rig.disks[1].fail(crate::disk::Fault::NoSpaceAtSync);
    (fs.create(Ino::ROOT, b"second", &NewInode::file(0o644))).unwrap();
    let logs_after_failing = |times| {
        (0..times).for_each(|_| assert!(fs.fsync().is_err()));
        rig.disks[2].files().keys().copied().filter(is_log).count()
    };
    assert_eq!([1, 10].map(logs_after_failing), [1, 1]);

    rig.disks[1].recover();
    fs.fsync().unwrap();
    let tree = contents(&fs);
    rig.cut_power(Some(fs));
    rig.disks.remove(0);
    assert_holds(&mut rig, &tree);
}

#[test]
fn drive_that_fills_up_and_then_dies_leaves_the_others_their_room() {
    let (mut rig, fs) = mounted_pool();
    rig.disks[0].fill_host(0);
    fs.pool().drives().measure_hosts();
    store(&fs, "second", FILE_BYTES).unwrap();
    rig.disks[0].fail(crate::disk::Fault::Vanish);
    assert_eq!(fs.pool().status().health, Health::Degraded);
    store(&fs, "third", CAPACITY_BYTES as usize).unwrap();
    let tree = unmount(fs);

    rig.disks[0] = rig.blank_disk();
    let new = [rig.disks[0].clone()];
    crate::events::assert_healthy(&rig.repair(&new).unwrap());
    assert_any_two_can_go(&mut rig, &tree);
}

#[test]
fn columns_that_a_drive_failed_to_delete_go_once_it_works() {
    let (rig, fs) = mounted_pool();
    let disks = rig.disks.iter();
    let disk = (disks.clone().find(|it| !status_of(&fs, it).holds_metadata)).unwrap();
    let columns = |disk: &Arc<Disk>| disk.files().keys().copied().filter(is_column).count();
    fs.unlink(Ino::ROOT, b"first").unwrap();
    disk.fail(crate::disk::Fault::ReadOnly);
    do_all_upkeep(&rig, &fs);
    (0..2).for_each(|_| fs.pool().commit_and_reclaim().unwrap());
    let fewest = disks.map(columns).min().unwrap();
    assert!(columns(disk) > fewest);

    disk.recover();
    let drive: Arc<dyn Drive> = disk.clone();
    fs.pool().drives().take_back(&drive).unwrap();
    assert_eq!(columns(disk), fewest);
}
