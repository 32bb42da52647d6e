//! Mounting after a crash: what is read and written at once, and what is left to upkeep.

use std::sync::Arc;

use mendfs::fs::XattrMode;
use mendfs::meta::chain::MAX_BASES;
use mendfs::pool::{Health, PIECE_EXTENTS};
use tempfile::TempDir;

use super::*;
use crate::disk::{Fault, Io};
use crate::events::assert_healthy;
use crate::model::XATTR;
use crate::stamps::{own_dir, read_state, write_state};

const LOG_BYTES: u64 = 24 << 20;

/// A mounted pool whose log is too long to be copied in passing.
fn pool_with_long_log() -> (Rig, Fs, TempDir) {
    const VALUE_BYTES: u64 = 60_000;
    let (mut rig, state_dir) = (new_pool(6, Policy::H, 1 << 30), TempDir::new().unwrap());
    rig.state_dir = Some(state_dir.path().to_owned());
    let fs = rig.mount().unwrap();
    for index in 0..LOG_BYTES / VALUE_BYTES {
        let ino = store(&fs, &index.to_string(), 0).unwrap();
        let value = noise(index, VALUE_BYTES as usize);
        fs.setxattr(ino, XATTR, &value, XattrMode::Set).unwrap();
    }
    fs.pool().checkpoint().unwrap();
    store(&fs, "last", FILE_BYTES).unwrap();
    (rig.disks).sort_by_key(|disk| !disk.files().keys().any(is_log));
    (rig, fs, state_dir)
}

/// The most that any drive has read and written of logs since the last call.
fn log_traffic(rig: &Rig) -> u64 {
    let bytes = |io: Io| match io {
        Io::Read(file, range) | Io::Write(file, range) if is_log(&file) => range.end - range.start,
        _ => 0,
    };
    let on = |disk: &Arc<Disk>| disk.take_trace().into_iter().map(bytes).sum();
    rig.disks.iter().map(on).max().unwrap()
}

#[track_caller]
fn mount_quickly(rig: &mut Rig) -> Fs {
    log_traffic(rig);
    let fs = rig.mount().unwrap();
    let bytes = log_traffic(rig);
    assert!(bytes < LOG_BYTES / 8, "a mount moved {bytes} B of the log");
    fs
}

#[test]
fn mounts_after_crashes_follow_the_tail_of_the_log_with_any_drives_lost() {
    for lost in 0..=2 {
        let (mut rig, mut fs, _state_dir) = pool_with_long_log();
        let all = rig.disks.clone();
        rig.disks.drain(..lost);
        for round in 0..3 {
            let tree = contents(&fs);
            rig.cut_power(Some(fs));
            all.iter().for_each(|disk| disk.unlock());
            fs = mount_quickly(&mut rig);
            assert!(contents(&fs) == tree);
            store(&fs, &format!("round {round}"), 1000).unwrap();
        }
        assert_eq!(rig.logs().len(), 4);
        do_all_upkeep(&rig, &fs);
        assert_eq!(rig.logs().len(), 1);
        let tree = unmount(fs);
        rig.state_dir = None;
        assert_holds(&mut rig, &tree);
    }
}

#[test]
fn a_checkpoint_that_a_crash_cut_short_is_not_read() {
    let (mut rig, fs, _state_dir) = pool_with_long_log();
    rig.cut_power(Some(fs));
    let fs = rig.mount().unwrap();
    (0..40).for_each(|_| assert!(fs.pool().checkpoint_step().unwrap()));
    assert_eq!(rig.logs().len(), 3);
    let tree = contents(&fs);
    rig.kill(Some(fs));
    assert!(contents(&mount_quickly(&mut rig)) == tree);
}

#[test]
fn a_continued_log_is_whole_without_the_state_directory_and_any_two_drives() {
    let (mut rig, fs, _state_dir) = pool_with_long_log();
    rig.cut_power(Some(fs));
    let fs = rig.mount().unwrap();
    store(&fs, "after", 1000).unwrap();
    let tree = unmount(fs);
    assert_eq!(rig.logs().len(), 2);
    // A clean mount adds no log.
    unmount(mount_quickly(&mut rig));
    assert_eq!(rig.logs().len(), 2);
    rig.state_dir = None;
    assert_healthy(&rig.fsck().unwrap());
    assert_any_two_can_go(&mut rig, &tree);
}

#[test]
fn a_commit_that_reached_one_drive_is_kept_once_a_mount_has_shown_it() {
    let (mut rig, fs, _state_dir) = pool_with_long_log();
    let log = rig.logs().pop_last().unwrap();
    let before: Vec<_> = (rig.disks[1..4]
        .iter()
        .map(|disk| disk.files()[&log].clone()))
    .collect();
    store(&fs, "unacknowledged", 0).unwrap();
    let tree = contents(&fs);
    rig.cut_power(Some(fs));
    for (disk, file) in rig.disks[1..].iter().zip(before) {
        disk.files().insert(log, file);
    }
    let fs = mount_quickly(&mut rig);
    assert!(contents(&fs) == tree);
    rig.cut_power(Some(fs));
    rig.state_dir = None;
    rig.disks.remove(0);
    assert_holds(&mut rig, &tree);
}

#[test]
fn a_log_whose_first_commit_reached_one_drive_is_not_called_safe() {
    let (mut rig, fs) = mounted_pool();
    fs.pool().checkpoint().unwrap();
    let log = rig.logs().pop_last().unwrap();
    let first_commit = fs
        .pool()
        .view(|state| state.db().durable_chain())
        .unwrap()
        .len_bytes()
        - mendfs::meta::record::SECTOR_BYTES;
    rig.cut_power(Some(fs));
    let holders = (rig.disks.iter()).filter(|disk| disk.files().contains_key(&log));
    for disk in holders.skip(1) {
        disk.files().get_mut(&log).unwrap().truncate(first_commit);
    }
    let status = rig.offline(Access::Read, |pool| Ok(pool.status())).unwrap();
    assert_eq!((status.health, status.tolerates), (Health::Degraded, 1));
}

#[test]
fn a_log_is_not_resumed_on_a_copy_whose_last_commit_is_torn() {
    for torn in 0..4 {
        let (mut rig, fs) = mounted_pool();
        let tree = unmount(fs);
        let log = rig.logs().pop_last().unwrap();
        let mut holders = (rig.disks.iter()).filter(|disk| disk.files().contains_key(&log));
        let mut files = holders.nth(torn).unwrap().files();
        let file = files.get_mut(&log).unwrap();
        file.write(file.len_bytes() - 1, &[1]);
        drop(files);
        unmount(rig.mount().unwrap());
        assert!(!rig.logs().contains(&log), "copy {torn}");
        assert_healthy(&rig.fsck().unwrap());
        assert_any_two_can_go(&mut rig, &tree);
    }
}

#[test]
fn losing_two_replicas_while_mounted_holds_up_no_commit_for_a_checkpoint() {
    let (mut rig, fs, _state_dir) = pool_with_long_log();
    (rig.disks[..2].iter()).for_each(|disk| disk.fail(Fault::Vanish));
    log_traffic(&rig);
    store(&fs, "after", 0).unwrap();
    assert!(log_traffic(&rig) < LOG_BYTES / 8);
    let tree = contents(&fs);
    rig.cut_power(Some(fs));
    rig.state_dir = None;
    assert_holds(&mut rig, &tree);
}

#[test]
fn a_base_with_too_few_copies_is_reported_until_a_checkpoint() {
    let (mut rig, fs, _state_dir) = pool_with_long_log();
    let base = rig.logs().pop_last().unwrap();
    rig.cut_power(Some(fs));
    let tree = unmount(rig.mount().unwrap());
    (rig.disks[..2].iter()).for_each(|disk| drop(disk.files().remove(&base)));
    assert_eq!(rig.fsck().unwrap().health, Health::Damaged);
    let fs = rig.mount().unwrap();
    assert_eq!(fs.pool().status().health, Health::Degraded);
    do_all_upkeep(&rig, &fs);
    assert_eq!(fs.pool().status().health, Health::Healthy);
    unmount(fs);
    assert_any_two_can_go(&mut rig, &tree);
}

#[test]
fn fsck_and_scrub_find_rot_in_a_base() {
    let (mut rig, fs, _state_dir) = pool_with_long_log();
    let base = rig.logs().pop_last().unwrap();
    rig.cut_power(Some(fs));
    unmount(rig.mount().unwrap());
    assert!(rig.disks[0].files().get_mut(&base).unwrap().rot(1 << 20));
    assert_eq!(rig.fsck().unwrap().health, Health::Damaged);
    let fs = rig.mount().unwrap();
    assert_eq!(
        fs.pool()
            .checks()
            .mend_metadata(|_, _| Ok(()))
            .unwrap()
            .len(),
        1
    );
    unmount(fs);
    assert_healthy(&rig.fsck().unwrap());
}

#[test]
fn crashes_without_end_leave_a_bounded_number_of_logs() {
    let (mut rig, mut fs, _state_dir) = pool_with_long_log();
    let tree = contents(&fs);
    for _ in 0..MAX_BASES + 2 {
        rig.cut_power(Some(fs));
        fs = rig.mount().unwrap();
        assert!(rig.logs().len() <= MAX_BASES + 1);
    }
    assert!(unmount(fs) == tree);
    assert_healthy(&rig.fsck().unwrap());
}

#[test]
fn logs_that_a_crash_kept_from_being_deleted_go_before_the_next_is_written() {
    let (mut rig, fs) = mounted_pool();
    let older: Vec<_> = rig.disks.iter().map(|disk| disk.files().clone()).collect();
    fs.pool().checkpoint().unwrap();
    rig.cut_power(Some(fs));
    for (disk, files) in rig.disks.iter().zip(older) {
        (disk.files()).extend(files.into_iter().filter(|(name, _)| is_log(name)));
        disk.take_trace();
    }
    rig.mount().unwrap();
    let of_logs = |io: &Io| matches!(io, Io::Write(file, _) | Io::Remove(file) if is_log(file));
    let firsts = (rig.disks.iter()).filter_map(|disk| disk.take_trace().into_iter().find(of_logs));
    assert_eq!(firsts.filter(|io| matches!(io, Io::Remove(_))).count(), 4);
    assert_eq!(rig.logs().len(), 2);
}

#[test]
fn a_database_that_is_ahead_of_the_drives_is_rebuilt() {
    let (mut rig, fs, _state_dir) = pool_with_long_log();
    let (dir, tree) = (own_dir(&rig, &fs), unmount(fs));
    let mut restored = Rig::with_copies_of(&rig.disks, 2);
    let fs = rig.mount().unwrap();
    store(&fs, "later", 0).unwrap();
    unmount(fs);
    let ahead = read_state(&dir);
    restored.state_dir.clone_from(&rig.state_dir);
    restored.clock.advance(Duration::from_secs(60));
    let fs = restored.mount().unwrap();
    assert!(contents(&fs) == tree);
    // Now the same log is as long again, with other records.
    store(&fs, "other", 0).unwrap();
    let tree = unmount(fs);
    write_state(&dir, ahead);
    let fs = restored.mount().unwrap();
    assert!(!fs.pool().view(|state| state.db().is_from_stamp()));
    assert!(contents(&fs) == tree);
}

#[test]
fn space_that_a_crash_left_taken_is_swept_by_upkeep_even_after_a_clean_remount() {
    let taken = |rig: &Rig| -> u64 {
        let files = rig.disks[0].files();
        let columns = files.iter().filter(|(name, _)| is_column(name));
        columns.map(|(_, file)| file.allocated_bytes()).sum()
    };
    let mut rig = new_pool(6, Policy::H, 1 << 30);
    let fs = rig.mount().unwrap();
    let ino = store(&fs, "kept", FILE_BYTES).unwrap();
    let (tree, before) = (contents(&fs), taken(&rig));
    for mib in 1..=9 {
        fs.write(ino, mib << 20, &noise(mib, 1 << 20)).unwrap();
    }
    rig.kill(Some(fs));
    unmount(rig.mount().unwrap());
    assert!(taken(&rig) > before + (1 << 19));
    let fs = rig.mount().unwrap();
    do_all_upkeep(&rig, &fs);
    assert!(taken(&rig) <= before + 4096);
    assert!(unmount(fs) == tree);
}

#[test]
fn a_mount_leaves_most_of_a_huge_orphan_to_upkeep() {
    let mut rig = new_pool(6, Policy::H, 1 << 30);
    let fs = rig.mount().unwrap();
    let ino = (fs.create(Ino::ROOT, b"open", &NewInode::file(0o644)))
        .unwrap()
        .ino;
    (0..40 * PIECE_EXTENTS.rows() as u64)
        .for_each(|index| _ = fs.write(ino, 2 * index, b"x").unwrap());
    fs.unlink(Ino::ROOT, b"open").unwrap();
    fs.fsync().unwrap();
    rig.cut_power(Some(fs));
    let fs = rig.mount().unwrap();
    assert!(fs.pool().status().logical_bytes > 0);
    do_all_upkeep(&rig, &fs);
    assert_eq!(fs.pool().status().logical_bytes, 0);
    fs.forget_all().unwrap();
    assert_eq!(fs.statfs().unwrap().inodes, 1);
    unmount(fs);
    assert_healthy(&rig.fsck().unwrap());
}
