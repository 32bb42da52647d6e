//! Patches that rot, lose their home, or are in the way of another job.

use std::sync::Arc;

use fastrand::Rng;
use mendfs::coding::Code;
use mendfs::layout::width::Width;
use mendfs::pool::{Health, Status};
use mendfs::upkeep::{self, Goal, Named};

use super::*;
use crate::damage::Damage;
use crate::disk::Fault;
use crate::events::assert_healthy;

fn is_patches(file: &DriveFile) -> bool {
    matches!(file, DriveFile::Patches(_))
}

fn status(rig: &mut Rig) -> Status {
    (rig.offline(Access::Read, |pool| Ok(pool.status()))).unwrap()
}

fn protect(rig: &mut Rig) {
    let report = rig.offline(Access::Repair, |pool| upkeep::protect(pool, &()));
    assert_eq!(report.unwrap().tolerates, Some(2));
}

/// A closed pool that has lost a drive, and is protected.
fn protected(drives: usize, width: usize, policy: Policy) -> (Rig, Tree) {
    let (rig, tree, _) = protected_from(drives, width, policy);
    (rig, tree)
}

/// The same, with the drive.
fn protected_from(drives: usize, width: usize, policy: Policy) -> (Rig, Tree, Arc<Disk>) {
    let (mut rig, tree, lost) = degraded(drives, width, policy);
    protect(&mut rig);
    (rig, tree, lost)
}

fn degraded(drives: usize, width: usize, policy: Policy) -> (Rig, Tree, Arc<Disk>) {
    degraded_with(drives, width, policy, Code::Rs)
}

fn degraded_with(
    drives: usize,
    width: usize,
    policy: Policy,
    code: Code,
) -> (Rig, Tree, Arc<Disk>) {
    let options = CreateOptions {
        code,
        capacities: vec![4 * CAPACITY_BYTES],
        width: Some(Width::Fixed(width)),
        policy,
        ..CreateOptions::default()
    };
    let mut rig = Rig::create(1, drives, 0, &options);
    let fs = rig.mount().unwrap();
    (0..8).for_each(|index| _ = store(&fs, &index.to_string(), FILE_BYTES).unwrap());
    let tree = unmount(fs);
    let lost = rig.disks.remove(0);
    (rig, tree, lost)
}

fn home(rig: &Rig) -> usize {
    let has_patches = |disk: &Arc<Disk>| disk.files().keys().any(is_patches);
    rig.disks.iter().position(has_patches).unwrap()
}

#[test]
fn protected_pool_of_any_shape_survives_any_two_more_losses() {
    for (drives, width) in [(4, 4), (5, 5), (5, 4), (6, 6), (8, 6), (8, 8)] {
        for policy in [Policy::L, Policy::M, Policy::H] {
            let (mut rig, tree) = protected(drives, width, policy);
            let has_home = drives > width || (width >= 6 && policy != Policy::H);
            let has_patches = status(&mut rig).patch_bytes > 0;
            assert_eq!(has_patches, has_home, "{policy} at {width} of {drives}");
            assert_any_two_can_go(&mut rig, &tree);
        }
    }
}

#[test]
fn second_loss_is_protected_from_too() {
    let (mut rig, tree) = protected(6, 6, Policy::M);
    rig.disks.remove(home(&rig));
    assert_eq!(status(&mut rig).tolerates, 1);
    protect(&mut rig);
    assert_any_two_can_go(&mut rig, &tree);
}

#[test]
fn damaged_patches_are_found_by_fsck_and_mended() {
    for damage in [Damage::Rot, Damage::Truncate, Damage::Delete] {
        let (mut rig, tree) = protected(6, 6, Policy::M);
        damage.apply(&rig.disks[home(&rig)], &mut Rng::with_seed(1), is_patches);
        let is_seen_unread = !matches!(damage, Damage::Rot);
        assert_eq!(status(&mut rig).tolerates < 2, is_seen_unread);
        assert_eq!(rig.fsck().unwrap().health, Health::Damaged);
        let report = rig.repair(&[]).unwrap();
        assert!(report.mended_symbols > 0);
        assert_eq!(report.tolerates, Some(2));
        assert_any_two_can_go(&mut rig, &tree);
    }
}

#[test]
fn replacing_the_home_of_patches_while_it_works_keeps_the_protection() {
    let (mut rig, tree) = protected(6, 6, Policy::L);
    let (index, new) = (home(&rig), rig.blank_disk());
    let (old, onto): (Named, Arc<dyn Drive>) =
        (Named::Directory(rig.disks[index].clone()), new.clone());
    let replace = |pool: &Arc<_>| upkeep::replace(pool, &old, &onto, Goal::Safety, &());
    assert_eq!(
        rig.offline(Access::Repair, replace).unwrap().tolerates,
        Some(2)
    );
    rig.disks[index] = new;
    assert_any_two_can_go(&mut rig, &tree);
}

#[test]
fn replacement_of_a_protected_drive_is_safe_at_once() {
    let (mut rig, tree) = protected(6, 6, Policy::L);
    let new = rig.blank_disk();
    let report = rig.repair(std::slice::from_ref(&new)).unwrap();
    assert_healthy(&report);
    assert_eq!((report.rebuilt_bytes, report.unfilled_bytes > 0), (0, true));
    rig.disks.push(new);
    assert_any_two_can_go(&mut rig, &tree);
    assert_eq!(rig.repair(&[]).unwrap().unfilled_bytes, 0);
    assert!(
        rig.disks
            .iter()
            .all(|disk| !disk.files().keys().any(is_patches))
    );
    assert_any_two_can_go(&mut rig, &tree);
}

#[test]
fn spread_is_refused_before_any_column_is_filled_in() {
    let (mut rig, ..) = degraded_with(5, 5, Policy::L, Code::Rdp);
    let new = rig.blank_disk();
    let report = rig.repair(std::slice::from_ref(&new)).unwrap();
    assert!(report.unfilled_bytes > 0);
    rig.disks.push(new);
    rig.disks.drain(..2);
    let options = upkeep::RepairOptions {
        spread: true,
        ..rig.repair_options(&[])
    };
    let refusal = rig.offline(Access::Repair, |pool| upkeep::repair(pool, &options, &()));
    let why = refusal.unwrap_err().to_string();
    assert!(why.contains("the pool would have 3"), "{why}");
    assert_eq!(status(&mut rig).unfilled_bytes, report.unfilled_bytes);
}

#[test]
fn patches_go_with_the_files_that_they_were_for() {
    let (mut rig, _) = protected(6, 6, Policy::L);
    let fs = rig.mount().unwrap();
    (0..8).for_each(|index| fs.unlink(Ino::ROOT, index.to_string().as_bytes()).unwrap());
    unmount(fs);
    assert!(
        rig.disks
            .iter()
            .all(|disk| !disk.files().keys().any(is_patches))
    );
}

#[test]
fn patches_outlast_the_return_of_their_drive_while_others_are_lost() {
    let (mut rig, tree, rotten) = protected_from(6, 6, Policy::M);
    rig.disks.drain(..2);
    Damage::Rot.apply(&rotten, &mut Rng::with_seed(1), is_column);
    rig.disks.push(rotten);
    let fs = rig.mount().unwrap();
    do_all_upkeep(&rig, &fs);
    assert!(unmount(fs) == tree);
}

#[test]
fn drive_is_removed_though_its_columns_can_go_only_where_patches_are() {
    let (mut rig, tree) = protected(7, 6, Policy::M);
    let new = rig.blank_disk();
    rig.repair(std::slice::from_ref(&new)).unwrap();
    rig.disks.push(new);
    let old: Arc<dyn Drive> = rig.disks[0].clone();
    (rig.offline(Access::Repair, |pool| upkeep::remove_drive(pool, &old, &()))).unwrap();
    rig.disks.remove(0);
    assert_any_two_can_go(&mut rig, &tree);
}

#[test]
fn nearly_full_pool_is_protected_or_refused_and_never_loses_the_room_that_df_shows() {
    let mut outcomes = Vec::new();
    for (policy, percent) in [
        (Policy::Adaptive, 55),
        (Policy::Adaptive, 68),
        (Policy::M, 75),
        (Policy::H, 85),
    ] {
        let mut rig = new_pool(6, policy, CAPACITY_BYTES);
        let fs = rig.mount().unwrap();
        let files = fs.statfs().unwrap().available_bytes as usize * percent / 100 / FILE_BYTES;
        (0..files).for_each(|index| _ = store(&fs, &index.to_string(), FILE_BYTES).unwrap());
        unmount(fs);
        rig.disks.remove(0);
        let fs = rig.mount().unwrap();
        let available_bytes = || fs.statfs().unwrap().available_bytes;
        let before_bytes = available_bytes();
        match upkeep::protect(fs.pool(), &()) {
            Ok(report) => assert_eq!(report.tolerates, Some(2)),
            Err(error) => assert_eq!(
                available_bytes(),
                before_bytes,
                "{policy} {percent}: {error}"
            ),
        }
        outcomes.push(fs.pool().status().tolerates);
        for index in 0..available_bytes() as usize / 2 / FILE_BYTES + 1 {
            let len_bytes = FILE_BYTES.min(available_bytes() as usize / 2);
            store(&fs, &format!("more {index}"), len_bytes).unwrap();
        }
    }
    assert_eq!(outcomes, [2, 1, 2, 1]);
}

/// Without a commit of its own, an opening may rest on one that only a single drive has.
#[test]
fn status_after_a_crash_claims_no_safety_from_a_torn_commit() {
    let (before, tree, _) = degraded(6, 6, Policy::L);
    for replaces in [false, true] {
        for changes in 0.. {
            let mut rig = Rig::with_copies_of(&before.disks, changes);
            let new = Vec::from_iter(replaces.then(|| rig.blank_disk()));
            let options = rig.repair_options(&new);
            rig.machine.halt_after(changes);
            _ = rig.offline(Access::Repair, |pool| {
                if replaces {
                    upkeep::repair(pool, &options, &())
                } else {
                    upkeep::protect(pool, &())
                }
            });
            let was_cut_short = rig.machine.is_halted();
            rig.cut_power(None);
            rig.disks.extend(new);
            if status(&mut rig).tolerates == 2 {
                assert_any_two_can_go(&mut rig, &tree);
            } else {
                assert!(was_cut_short);
            }
            if !was_cut_short {
                break;
            }
        }
    }
}

#[test]
fn patches_stay_until_the_columns_of_a_returned_drive_have_been_read() {
    type Job = fn(&Rig, &Fs);
    let jobs: [Job; 3] = [
        do_all_upkeep,
        |_, fs| _ = upkeep::protect(fs.pool(), &()),
        |_, fs| {
            for group in fs.pool().mover().groups_with_needless_patches() {
                fs.pool().mover().drop_patches(group, true).unwrap();
            }
        },
    ];
    for job in jobs {
        let (mut rig, tree, rotten) = protected_from(6, 6, Policy::M);
        Damage::Rot.apply(&rotten, &mut Rng::with_seed(1), is_column);
        rig.disks.push(rotten);
        let fs = rig.mount().unwrap();
        job(&rig, &fs);
        fs.pool().close().unwrap();
        assert_any_two_can_go(&mut rig, &tree);
    }
}

#[test]
fn patches_stay_while_a_returned_drive_forgets_what_is_mended() {
    let (mut rig, _, rotten) = protected_from(6, 6, Policy::M);
    Damage::Rot.apply(&rotten, &mut Rng::with_seed(1), is_column);
    rig.disks.push(rotten.clone());
    let fs = rig.mount().unwrap();
    let patch_bytes = fs.pool().status().patch_bytes;
    rotten.fail(Fault::LostWrite);
    for group in fs.pool().mover().groups_with_needless_patches() {
        fs.pool().mover().drop_patches(group, false).unwrap();
    }
    assert_eq!(fs.pool().status().patch_bytes, patch_bytes);
    rotten.recover();
    do_all_upkeep(&rig, &fs);
    assert_eq!(fs.pool().status().patch_bytes, 0);
}
