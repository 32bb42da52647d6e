//! Adding and removing drives, and changing the width, on pools that are full.

use std::sync::Arc;

use mendfs::coding::Code;
use mendfs::drive::Drive;
use mendfs::error::{Error, Result};
use mendfs::fs::Fs;
use mendfs::ids::Ino;
use mendfs::layout::policy::Policy;
use mendfs::layout::width::Width;
use mendfs::pool::{Access, CreateOptions, Health};
use mendfs::upkeep::{self, AddOptions, CheckReport, GrowthReport};
use mendfs::upkeep::{RebalanceOptions, RepairOptions};

use super::{CAPACITY_BYTES, assert_any_two_can_go, assert_holds, is_column, store, unmount};
use crate::disk::Disk;
use crate::events::assert_healthy;
use crate::model::Tree;
use crate::rig::{Rig, noise};

const FILE_BYTES: usize = 128 << 10;

fn options(width: usize, policy: Policy) -> CreateOptions {
    CreateOptions {
        width: Some(Width::Fixed(width)),
        capacities: vec![CAPACITY_BYTES],
        policy,
        ..CreateOptions::default()
    }
}

/// Adds files until the pool is full, or has taken so many bytes. Returns how many it took.
fn fill_to(rig: &mut Rig, limit_bytes: u64) -> (u64, Tree) {
    let fs = rig.mount().unwrap();
    let stored_bytes = || fs.pool().status().logical_bytes;
    let before_bytes = stored_bytes();
    for n in 0..limit_bytes / FILE_BYTES as u64 {
        match store(&fs, &format!("{before_bytes}-{n}"), FILE_BYTES) {
            Err(Error::Full) => break,
            stored => drop(stored.unwrap()),
        }
    }
    (stored_bytes() - before_bytes, unmount(fs))
}

fn fill(rig: &mut Rig) -> (u64, Tree) {
    fill_to(rig, u64::MAX)
}

fn add(rig: &mut Rig, options: AddOptions) -> GrowthReport {
    let disk = rig.blank_disk();
    rig.disks.push(disk.clone());
    let options = AddOptions {
        capacity_bytes: Some(CAPACITY_BYTES),
        ..options
    };
    let added = rig.offline(Access::Repair, |pool| {
        upkeep::add_drive(pool, &(disk as _), &options, &())
    });
    added.unwrap()
}

fn add_unfilled(rig: &mut Rig) -> GrowthReport {
    let options = AddOptions {
        no_rebalance: true,
        ..AddOptions::default()
    };
    add(rig, options)
}

fn rebalance(rig: &mut Rig, width: Option<usize>, dry_run: bool) -> Result<GrowthReport> {
    let access = if dry_run {
        Access::Read
    } else {
        Access::Repair
    };
    let options = RebalanceOptions {
        width: width.map(Width::Fixed),
        dry_run,
    };
    rig.offline(access, |pool| upkeep::rebalance(pool, &options, &()))
}

fn remove(rig: &mut Rig, disk: &Arc<Disk>) -> Result<GrowthReport> {
    let old: Arc<dyn Drive> = disk.clone();
    rig.offline(Access::Repair, |pool| upkeep::remove_drive(pool, &old, &()))
}

fn spread(rig: &mut Rig) -> Result<CheckReport> {
    let options = RepairOptions {
        spread: true,
        ..RepairOptions::default()
    };
    rig.offline(Access::Repair, |pool| upkeep::repair(pool, &options, &()))
}

#[track_caller]
fn assert_sound(rig: &mut Rig, tree: &Tree) {
    let report = rig.fsck().unwrap();
    assert_healthy(&report);
    assert_holds(rig, tree);
    for disk in &rig.disks {
        assert!(disk.allocated_peak_bytes() <= report.drives[0].status.capacity_bytes);
    }
}

#[track_caller]
fn assert_near(found: u64, expected: u64, percent: u64) {
    let is_near = found.abs_diff(expected) * 100 <= expected * percent;
    assert!(is_near, "{found} is not within {percent}% of {expected}");
}

#[track_caller]
fn assert_reaches(found: u64, target: u64) {
    assert!(
        found * 100 >= target * 97,
        "{found} is over 3% short of {target}"
    );
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(outcome: Result<T>, words: &str) {
    let is_so = matches!(&outcome, Err(Error::Refused(why)) if why.contains(words));
    assert!(is_so, "wanted {words:?}, got {outcome:?}");
}

#[test]
fn a_full_pool_given_a_drive_holds_as_much_as_one_made_with_it() {
    for policy in Policy::ALL {
        let mut rig = Rig::create(1, 6, 0, &options(6, policy));
        println!("{policy}");
        let (held_bytes, _) = fill(&mut rig);
        let report = add(&mut rig, AddOptions::default());
        assert!(report.bytes_moved <= CAPACITY_BYTES * 5 / 6, "{policy}");
        let (gained_bytes, tree) = fill(&mut rig);
        let (fresh_bytes, _) = fill(&mut Rig::create(1, 7, 0, &options(6, policy)));
        assert_reaches(held_bytes + gained_bytes, fresh_bytes);
        assert_sound(&mut rig, &tree);
    }
}

#[test]
fn a_dry_run_plans_what_rebalance_then_moves() {
    let mut rig = Rig::create(1, 5, 0, &options(5, Policy::H));
    let (_, tree) = fill_to(&mut rig, 8 << 20);
    assert_eq!(add_unfilled(&mut rig).bytes_moved, 0);
    let dry = rebalance(&mut rig, None, true).unwrap();
    let planned_bytes = dry.plan.unwrap().bytes_to_move;
    assert!(dry.bytes_moved == 0 && planned_bytes > 0);
    let moved = |rig: &mut Rig| rebalance(rig, None, false).unwrap().bytes_moved;
    assert_eq!([moved(&mut rig), moved(&mut rig)], [planned_bytes, 0]);
    assert_sound(&mut rig, &tree);
}

#[test]
fn a_full_pool_widens_and_gains_what_the_hint_said() {
    for (policy, code) in [(Policy::Adaptive, Code::Rs), (Policy::H, Code::Rdp)] {
        let mut options = CreateOptions {
            code,
            ..options(4, policy)
        };
        println!("{policy}");
        let mut rig = Rig::create(1, 6, 0, &options);
        let (held_bytes, _) = fill(&mut rig);
        let wider = rebalance(&mut rig, None, true).unwrap().wider.unwrap();
        assert_eq!(wider.width, 6);
        let report = rebalance(&mut rig, Some(6), false).unwrap();
        assert_eq!((report.width, report.wider), (6, None));
        let (gained_bytes, tree) = fill(&mut rig);
        options.width = Some(Width::Fixed(6));
        let (fresh_bytes, _) = fill(&mut Rig::create(1, 6, 0, &options));
        assert_reaches(held_bytes + gained_bytes, fresh_bytes);
        // RDP has so much metadata on drives this small that the hint is rough.
        if policy == Policy::Adaptive {
            assert_near(gained_bytes, wider.gained_bytes, 10);
        }
        assert_sound(&mut rig, &tree);
    }
}

#[test]
fn a_full_paper_pool_widens_and_gains_space() {
    // On smaller drives its blocks take one page of a column at any width.
    let options = CreateOptions {
        capacities: vec![4 * CAPACITY_BYTES],
        ..options(4, Policy::Paper)
    };
    let mut rig = Rig::create(1, 6, 0, &options);
    let (held_bytes, _) = fill(&mut rig);
    rebalance(&mut rig, Some(6), false).unwrap();
    let (gained_bytes, tree) = fill(&mut rig);
    // A third more at best. Its old blocks are cut anew, and pack less tightly.
    assert!(
        gained_bytes > held_bytes / 4,
        "{gained_bytes} more than {held_bytes}"
    );
    assert_sound(&mut rig, &tree);
}

#[test]
fn a_full_pool_widens_onto_empty_drives_even_with_dedicated_parity() {
    for dedicated_parity in [false, true] {
        let options = CreateOptions {
            dedicated_parity,
            ..options(4, Policy::H)
        };
        let mut rig = Rig::create(1, 4, 0, &options);
        let (held_bytes, _) = fill(&mut rig);
        assert_refused(rebalance(&mut rig, Some(6), false), "add drives first");
        add_unfilled(&mut rig);
        add_unfilled(&mut rig);
        rebalance(&mut rig, Some(6), false).unwrap();
        let (gained_bytes, tree) = fill(&mut rig);
        assert_near(gained_bytes, held_bytes, 5);
        assert_sound(&mut rig, &tree);
    }
}

#[test]
fn a_removed_drive_ends_up_empty_under_every_policy() {
    for (policy, drives) in Policy::ALL.into_iter().flat_map(|p| [(p, 6), (p, 7)]) {
        let mut rig = Rig::create(1, drives, 0, &options(6, policy));
        let total_bytes = rebalance(&mut rig, None, true).unwrap().total_bytes;
        let (_, tree) = fill_to(&mut rig, total_bytes * if drives == 6 { 2 } else { 4 } / 5);
        let old = rig.disks[1].clone();
        let report = remove(&mut rig, &old).unwrap_or_else(|error| panic!("{policy}: {error}"));
        assert_eq!(report.width, drives - 1, "{policy}");
        assert!(old.files().is_empty());
        assert_eq!(remove(&mut rig, &old).unwrap().bytes_moved, 0);
        rig.disks.remove(1);
        assert_sound(&mut rig, &tree);
    }
}

#[test]
fn a_drive_leaves_a_pool_whose_only_free_space_is_gaps() {
    let mut rig = Rig::create(1, 7, 0, &options(6, Policy::H));
    fill(&mut rig);
    let old = rig.disks[0].clone();
    let columns = |disk: &Disk| disk.files().keys().filter(|file| is_column(file)).count();
    let before = columns(&old);
    assert_refused(remove(&mut rig, &old), "won't fit");
    assert_eq!(columns(&old), before);

    let fs = rig.mount().unwrap();
    let entries = fs.read_dir(Ino::ROOT, 0, usize::MAX).unwrap();
    let files = entries.iter().filter(|entry| entry.ino != Ino::ROOT);
    for entry in files.step_by(5) {
        fs.unlink(Ino::ROOT, &entry.name).unwrap();
    }
    let tree = unmount(fs);
    remove(&mut rig, &old).unwrap();
    rig.disks.remove(0);
    assert_sound(&mut rig, &tree);
}

#[test]
fn spreading_two_lost_drives_restores_protection_from_two_more() {
    for (drives, width) in [(8, 6), (7, 5), (6, 4)] {
        let mut rig = Rig::create(1, drives, 0, &options(6, Policy::Adaptive));
        let (_, tree) = fill_to(&mut rig, 2 << 20);
        rig.disks.drain(1..3);
        assert_healthy(&spread(&mut rig).unwrap());
        assert_eq!(rebalance(&mut rig, None, true).unwrap().width, width);
        assert_any_two_can_go(&mut rig, &tree);
    }
}

#[test]
fn spreading_rebuilds_all_but_a_file_that_is_beyond_repair() {
    let mut rig = Rig::create(1, 6, 0, &options(6, Policy::H));
    fill_to(&mut rig, 2 << 20);
    rig.disks.drain(..2);
    let first = *rig.disks[0].files().keys().find(|f| is_column(f)).unwrap();
    rig.disks[0].files().remove(&first);
    let report = spread(&mut rig).unwrap();
    assert_eq!(report.health, Health::Damaged);
    assert!((1..=3).contains(&report.lost_files.len()), "{report:?}");

    let fs = rig.mount().unwrap();
    for path in &report.lost_files {
        fs.unlink(Ino::ROOT, path.as_encoded_bytes()).unwrap();
    }
    let tree = unmount(fs);
    assert_healthy(&spread(&mut rig).unwrap());
    assert_any_two_can_go(&mut rig, &tree);
}

#[test]
fn drives_that_the_pool_needs_or_never_had_are_not_removed() {
    let options = CreateOptions {
        dedicated_parity: true,
        ..options(5, Policy::H)
    };
    let mut rig = Rig::create(1, 5, 0, &options);
    let (_, tree) = fill_to(&mut rig, 1 << 20);
    let (disks, stranger) = (rig.disks.clone(), rig.blank_disk());
    assert_refused(remove(&mut rig, &disks[4]), "dedicated to parity");
    assert_refused(remove(&mut rig, &stranger), "not a drive of this pool");
    rig.disks.remove(0);
    assert_refused(remove(&mut rig, &disks[1]), "is lost");
    remove(&mut rig, &disks[0]).unwrap();
    assert_refused(remove(&mut rig, &disks[1]), "add a drive first");
    assert_sound(&mut rig, &tree);
}

#[test]
fn a_cache_drive_takes_the_log_when_it_joins_and_gives_it_back() {
    let mut rig = Rig::create(1, 4, 0, &options(4, Policy::Adaptive));
    let cache = AddOptions {
        cache: true,
        ..AddOptions::default()
    };
    for _ in 0..3 {
        let report = add(&mut rig, cache.clone());
        assert!(report.drives.last().unwrap().holds_metadata);
    }
    let fs = rig.mount().unwrap();
    store(&fs, "buffered", FILE_BYTES).unwrap();
    while rig.disks.len() > 4 {
        let old = rig.disks.pop().unwrap();
        upkeep::remove_drive(fs.pool(), &(old.clone() as _), &()).unwrap();
        assert!(old.files().is_empty());
    }
    assert_any_two_can_go(&mut rig, &unmount(fs));
}

#[test]
fn files_written_during_each_job_arrive_whole() {
    let mut rig = Rig::create(1, 5, 0, &options(5, Policy::Adaptive));
    fill_to(&mut rig, 4 << 20);
    rig.threads = true;
    let (fs, new) = (rig.mount().unwrap(), rig.blank_disk());
    rig.disks.push(new.clone());
    let old: Arc<dyn Drive> = rig.disks.remove(0);
    let ino = store(&fs, "busy", FILE_BYTES).unwrap();
    let rewrite = |fs: &Fs| fs.write(ino, 0, &noise(ino.0, FILE_BYTES)).and(fs.fsync());
    let add = AddOptions {
        capacity_bytes: Some(CAPACITY_BYTES),
        ..AddOptions::default()
    };
    let widen = RebalanceOptions {
        width: Some(Width::Fixed(6)),
        dry_run: false,
    };
    std::thread::scope(|scope| {
        let jobs = scope.spawn(|| {
            upkeep::add_drive(fs.pool(), &(new as _), &add, &()).unwrap();
            upkeep::rebalance(fs.pool(), &widen, &()).unwrap();
            upkeep::remove_drive(fs.pool(), &old, &()).unwrap();
        });
        while !jobs.is_finished() {
            rewrite(&fs).unwrap();
            // Jobs pause while the pool was used a moment ago.
            rig.clock.advance(std::time::Duration::from_secs(1));
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
    });
    let tree = unmount(fs);
    assert_sound(&mut rig, &tree);
    assert_any_two_can_go(&mut rig, &tree);
}
