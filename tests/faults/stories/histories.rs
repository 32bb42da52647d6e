//! Copies of a pool, halves of one, and the metadata of a pool whose cache drives have all gone.

use std::sync::Arc;

use mendfs::pool::{DriveState, Health, OpenOptions, Pool};
use mendfs::upkeep;

use super::*;
use crate::disk::{Fault, Io};
use crate::events::assert_healthy;
use crate::rig::as_drives;

fn add(rig: &mut Rig, name: &str) -> Tree {
    let fs = rig.mount().unwrap();
    store(&fs, name, FILE_BYTES).unwrap();
    unmount(fs)
}

fn with_caches(caches: usize) -> Rig {
    let options = CreateOptions {
        capacities: vec![CAPACITY_BYTES],
        ..CreateOptions::default()
    };
    Rig::create(1, 6, caches, &options)
}

fn holds_log(disk: &Arc<Disk>) -> bool {
    disk.files().keys().any(is_log)
}

/// Requires that nothing but a rescue opens these drives, and that nothing is written to them.
#[track_caller]
fn assert_refused(disks: &[Arc<Disk>], cause: &str) {
    let mut rig = Rig::with_copies_of(disks, 3);
    rig.disks.iter().for_each(|disk| _ = disk.take_trace());
    use Access::{Check, Read, Repair, Report, Write};
    for access in [Write, Repair, Read, Report, Check] {
        let refusal = rig.open(access).err().expect("it opened").to_string();
        assert!(refusal.contains(cause), "{access:?}: {refusal}");
    }
    let mut trace = rig.disks.iter().flat_map(|disk| disk.take_trace());
    assert!(trace.all(|io| matches!(io, Io::Read(..))));
}

#[test]
fn no_drive_of_a_clone_that_was_written_opens_with_the_original() {
    let mut original = new_pool(6, Policy::H, CAPACITY_BYTES);
    let mut clone = Rig::with_copies_of(&original.disks, 2);
    add(&mut original, "original");
    for name in ["a", "b", "c"] {
        add(&mut clone, name);
        for index in 0..6 {
            let mut disks = original.disks.clone();
            disks[index] = clone.disks[index].clone();
            assert_refused(&disks, "(last written ");
        }
    }
}

#[test]
fn drives_of_the_original_dont_take_over_a_backup_that_was_never_written() {
    let mut original = new_pool(6, Policy::H, CAPACITY_BYTES);
    add(&mut original, "old");
    let backup = Rig::with_copies_of(&original.disks, 2);
    add(&mut original, "new");
    for count in 1..=3 {
        let disks = [&original.disks[..count], &backup.disks[count..]].concat();
        assert_refused(&disks, "older copies");
    }
}

/// Cuts the backup's first opening short at each step, and then gives it a drive of the original.
fn assert_refused_after_any_cut(original: &Rig, backup: &Rig) {
    let with_log = original.disks.iter().position(holds_log).unwrap();
    for steps in 0..60 {
        let mut cut_short = Rig::with_copies_of(&backup.disks, steps);
        cut_short.machine.halt_after(steps);
        let opened = cut_short.mount().ok();
        cut_short.cut_power(opened);
        cut_short.disks[with_log] = original.disks[with_log].clone();
        assert_refused(&cut_short.disks, "(last written ");
    }
}

#[test]
fn nor_do_they_take_over_one_whose_first_opening_was_cut_short() {
    let mut original = new_pool(6, Policy::H, CAPACITY_BYTES);
    let backup = Rig::with_copies_of(&original.disks, 2);
    let fs = original.mount().unwrap();
    store(&fs, "new", FILE_BYTES).unwrap();
    fs.fsync().unwrap();
    original.cut_power(Some(fs));
    assert_refused_after_any_cut(&original, &backup);
}

#[test]
fn nor_one_that_was_made_during_a_mount_which_then_ended_well() {
    let (original, fs) = mounted_pool();
    let backup = Rig::with_copies_of(&original.disks, 2);
    fs.unlink(Ino::ROOT, b"first").unwrap();
    unmount(fs);
    assert_refused_after_any_cut(&original, &backup);
}

#[test]
fn no_side_is_kept_at_the_cost_of_more_drives_than_it_can_do_without() {
    let mut original = new_pool(7, Policy::H, CAPACITY_BYTES);
    let mut clone = Rig::with_copies_of(&original.disks, 2);
    add(&mut original, "original");
    add(&mut clone, "clone");
    let drives = as_drives(&[&original.disks[..4], &clone.disks[4..]].concat());
    let mut options = OpenOptions::new(Access::Repair);
    (options.keep, options.host.threads) = (Some(drives[0].clone()), false);
    let refusal = Pool::open_if(&drives, &options, upkeep::validate_keep).err();
    assert!(
        refusal
            .unwrap()
            .to_string()
            .contains("can't give back 1 of")
    );
}

#[test]
fn a_crashed_original_doesnt_take_over_a_backup_that_was_made_while_it_was_mounted() {
    let (original, fs) = mounted_pool();
    let mut backup = Rig::with_copies_of(&original.disks, 2);
    store(&fs, "later", FILE_BYTES).unwrap();
    original.cut_power(Some(fs));
    *backup.disks[0].files() = original.disks[0].files().clone();
    assert!(holds_log(&backup.disks[0]));
    let refusal = backup.mount().err().expect("it mounted").to_string();
    assert!(refusal.contains("while the pool was mounted"), "{refusal}");
}

#[test]
fn an_old_log_isnt_taken_for_the_newest_while_that_is_on_absent_drives() {
    let mut rig = with_caches(1);
    let old_tree = add(&mut rig, "old");
    let saved = rig.disks[6].files().clone();
    let tree = add(&mut rig, "new");
    *rig.disks[6].files() = saved;
    let (late, mut present): (Vec<_>, Vec<_>) = rig.disks[..6].iter().cloned().partition(holds_log);
    present.push(rig.disks[6].clone());
    assert_eq!(late.len(), 2);
    assert_refused(&present, "newest metadata is on a drive that is absent");

    let rescued = Rig::with_copies_of(&present, 2)
        .open(Access::Rescue)
        .unwrap();
    assert_eq!(rescued.status().health, Health::Damaged);
    let found = contents(&Fs::new(rescued).unwrap());
    assert!(found == old_tree || found == tree);
    assert!(unmount(rig.mount().unwrap()) == tree);
}

#[test]
fn a_drive_that_was_written_off_doesnt_make_a_second_half_writable() {
    let mut rig = new_pool(5, Policy::H, CAPACITY_BYTES);
    add(&mut rig, "first");
    let all = rig.disks.clone();
    rig.disks.remove(0);
    let protect = |pool: &Arc<mendfs::pool::Pool>| upkeep::protect(pool, &());
    rig.offline(Access::Repair, protect).unwrap();
    let new = rig.blank_disk();
    rig.disks = vec![all[3].clone(), all[4].clone(), new.clone()];
    rig.repair(std::slice::from_ref(&new)).unwrap();
    let tree = add(&mut rig, "second");

    rig.disks = all[..3].to_vec();
    let fs = rig.mount().unwrap();
    assert!(fs.pool().read_only().is_some());
    unmount(fs);
    rig.disks = [all, vec![new]].concat();
    assert!(unmount(rig.mount().unwrap()) == tree);
}

#[test]
fn a_mounted_pool_takes_back_no_drive_of_a_clone() {
    let mut rig = new_pool(6, Policy::H, CAPACITY_BYTES);
    let mut clone = Rig::with_copies_of(&rig.disks, 2);
    add(&mut clone, "clone");
    (0..3).for_each(|index| _ = add(&mut rig, &index.to_string()));
    let fs = rig.mount().unwrap();
    rig.disks[0].fail(Fault::Vanish);
    fs.pool().drives().check();
    *rig.disks[0].files() = clone.disks[0].files().clone();
    rig.disks[0].recover();
    rig.disks[0].take_trace();
    rig.healer(fs.pool(), &[]).step().unwrap();
    let drive = status_of(&fs, &rig.disks[0]);
    assert_eq!(drive.state, DriveState::Lost);
    assert!(drive.note.unwrap().contains("another copy of the pool"));
    assert!(
        rig.disks[0]
            .take_trace()
            .iter()
            .all(|io| matches!(io, Io::Read(..)))
    );
}

#[test]
fn keeping_a_drive_that_was_away_is_refused_as_it_is_of_both_sides() {
    let mut rig = new_pool(6, Policy::H, CAPACITY_BYTES);
    add(&mut rig, "first");
    let away = rig.disks.remove(0);
    let mut clone = Rig::with_copies_of(&rig.disks, 2);
    add(&mut clone, "clone");
    let tree = add(&mut rig, "original");
    *rig.disks[0].files() = clone.disks[0].files().clone();
    rig.disks.push(away.clone());
    rig.keep = Some(away);
    let refusal = rig.repair(&[]).unwrap_err().to_string();
    assert!(refusal.contains("doesn't tell which copy"), "{refusal}");
    rig.keep = Some(rig.disks[1].clone());
    assert_healthy(&rig.repair(&[]).unwrap());
    assert_any_two_can_go(&mut rig, &tree);
}

fn rescued_without(rig: &Rig, lost: &[usize]) -> Tree {
    let left = (0..rig.disks.len()).filter(|index| !lost.contains(index));
    let left = Vec::from_iter(left.map(|index| rig.disks[index].clone()));
    let pool = Rig::with_copies_of(&left, 2).open(Access::Rescue);
    contents(&Fs::new(pool.unwrap()).unwrap())
}

#[test]
fn a_rescue_has_every_file_after_all_the_cache_drives_and_one_more_have_gone() {
    for caches in 1..=4 {
        let mut rig = with_caches(caches);
        add(&mut rig, "first");
        rig.offline(Access::Repair, |pool| pool.checkpoint())
            .unwrap();
        let tree = add(&mut rig, "second");
        for data in 0..6 {
            let lost = Vec::from_iter((6..6 + caches).chain([data]));
            assert!(rescued_without(&rig, &lost) == tree, "{lost:?}");
        }
        let holders = (0..6 + caches)
            .rev()
            .filter(|index| holds_log(&rig.disks[*index]));
        assert!(rescued_without(&rig, &Vec::from_iter(holders)) == tree);
        let files = |disk: &Arc<Disk>| Vec::from_iter(disk.files().keys().copied());
        let mirrors = rig
            .disks
            .iter()
            .flat_map(files)
            .filter(|it| matches!(it, DriveFile::Mirror(_)));
        assert_eq!(mirrors.count(), [1, 1, 2, 2][caches - 1]);
    }
}

#[test]
fn the_mirrors_follow_while_the_data_drives_are_in_use_and_only_then() {
    let mut rig = with_caches(3);
    let fs = rig.mount().unwrap();
    let catch_up = |rig: &Rig| {
        rig.clock.advance(Duration::from_secs(5));
        while fs.pool().checkpoint_step().unwrap() {}
    };
    store(&fs, "first", FILE_BYTES).unwrap();
    fs.pool().mover().drain_buffers().unwrap();
    fs.fsync().unwrap();
    catch_up(&rig);
    let tree = contents(&fs);
    assert!(rescued_without(&rig, &[6, 7, 8]) == tree);

    (0..4).for_each(|_| catch_up(&rig));
    rig.disks.iter().for_each(|disk| _ = disk.take_trace());
    store(&fs, "second", 0).unwrap();
    catch_up(&rig);
    assert!(
        rig.disks[..6]
            .iter()
            .all(|disk| disk.take_trace().is_empty())
    );
}

#[test]
fn a_power_cut_in_the_unmount_leaves_the_old_mirror_or_the_new() {
    for changes in 0.. {
        let mut rig = with_caches(3);
        let before = add(&mut rig, "first");
        let fs = rig.mount().unwrap();
        store(&fs, "second", 0).unwrap();
        fs.pool().checkpoint().unwrap();
        let after = contents(&fs);
        rig.machine.halt_after(changes);
        let is_done = fs.pool().close().is_ok() && !rig.machine.is_halted();
        rig.cut_power(Some(fs));
        let found = rescued_without(&rig, &[6, 7, 8]);
        assert!(found == after || (found == before && !is_done));
        unmount(rig.mount().unwrap());
        assert!(rescued_without(&rig, &[6, 7, 8]) == after);
        if is_done {
            break;
        }
    }
}

#[test]
fn an_opening_that_fails_or_only_rescues_leaves_the_working_database_alone() {
    let (mut rig, home) = (with_caches(3), tempfile::tempdir().unwrap());
    rig.state_dir = Some(home.path().into());
    let fs = rig.mount().unwrap();
    store(&fs, "first", FILE_BYTES).unwrap();
    let dir = crate::stamps::own_dir(&rig, &fs);
    unmount(fs);
    let (all, before) = (rig.disks.clone(), crate::stamps::read_state(&dir));
    let has_metadata = |disk: &Arc<Disk>| {
        disk.files()
            .keys()
            .any(|it| matches!(it, DriveFile::Log(_) | DriveFile::Mirror(_)))
    };
    rig.disks.retain(|disk| !holds_log(disk));
    assert!(rig.mount().is_err());
    rig.offline(Access::Rescue, |_| Ok(())).unwrap();
    rig.disks.retain(|disk| !has_metadata(disk));
    assert!(rig.open(Access::Rescue).is_err());
    assert!(crate::stamps::read_state(&dir) == before);
    rig.disks = all;
    let is_from_stamp = rig.offline(Access::Read, |pool| {
        Ok(pool.view(|it| it.db().is_from_stamp()))
    });
    assert!(is_from_stamp.unwrap());
}
