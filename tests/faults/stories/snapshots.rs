//! Snapshots and shared data, under upkeep and damage.

use std::time::Duration;

use mendfs::error::Error;
use mendfs::fs::{RenameMode, Restore, Rollback, SetAttr, SetTime};
use mendfs::layout::width::Width;
use mendfs::pool::snapshots;
use mendfs::pool::{Health, IN_USE_FOR, MAX_SNAPSHOTS, SettingsChange, Taker};
use mendfs::upkeep::{self, RebalanceOptions};

use super::*;
use crate::damage::Damage;
use crate::events::{assert_healthy, blocks};
use crate::model::snapshots_of;
use crate::snapshots::changes;

const HOUR: Duration = Duration::from_secs(3600);

fn take(fs: &Fs, name: &str) {
    mendfs::upkeep::create_snapshot(fs.pool(), Some(name.as_bytes())).unwrap();
}

fn copy(fs: &Fs, from: Ino, name: &str) -> Ino {
    let to = store(fs, name, 0).unwrap();
    fs.copy_range((from, 0), (to, 0), u64::MAX).unwrap();
    to
}

fn unlink(fs: &Fs, name: &str) {
    fs.unlink(Ino::ROOT, name.as_bytes()).unwrap();
}

fn held(fs: &Fs) -> (Vec<u64>, u64) {
    fs.fsync().unwrap();
    let list = snapshots::list(fs.pool()).unwrap();
    (
        list.snapshots.iter().map(|it| it.held_bytes).collect(),
        list.snapshot_bytes,
    )
}

fn set_schedule(fs: &Fs, rules: &str) {
    let change = SettingsChange {
        snapshots: Some(rules.parse().unwrap()),
        ..SettingsChange::default()
    };
    upkeep::set(fs.pool(), change, &()).unwrap();
}

fn run(reconciler: &mut Reconciler, fs: &Fs) {
    while reconciler.step(fs.pool()).unwrap() {}
    fs.pool().tick().unwrap();
}

#[test]
fn a_snapshot_holds_only_what_nothing_else_names() {
    let fs = new_pool(6, Policy::H, CAPACITY_BYTES).mount().unwrap();
    // Whole blocks, as an inline end would be copied.
    let all: u64 = 256 << 10;
    let [_, second] = ["first", "second"].map(|name| store(&fs, name, all as usize).unwrap());
    take(&fs, "a");
    assert_eq!(held(&fs), (vec![0], 0));
    copy(&fs, second, "copy");
    unlink(&fs, "second");
    assert_eq!(held(&fs), (vec![0], 0));
    unlink(&fs, "first");
    assert_eq!(held(&fs), (vec![all], all));
    take(&fs, "b");
    unlink(&fs, "copy");
    assert_eq!(held(&fs), (vec![all, 0], 2 * all));
    snapshots::delete(fs.pool(), &["a".into()], false, &()).unwrap();
    assert_eq!(held(&fs), (vec![all], all));
    let status = fs.pool().status();
    assert_eq!((status.logical_bytes, status.compressed_bytes), (0, all));
}

#[test]
fn compacting_and_changing_drives_keep_data_shared() {
    let (mut rig, fs) = mounted_pool();
    let original = store(&fs, "original", 1 << 20).unwrap();
    let copies = ["one", "two", "three"].map(|name| copy(&fs, original, name));
    // Every block is left half live, with other parts of it in each file.
    for (index, ino) in copies.into_iter().chain([original]).enumerate() {
        for offset in (0..1 << 20).step_by(8000) {
            let zero = mendfs::fs::Allocate::Zero { keep_size: true };
            fs.fallocate(ino, offset, 4000 + 100 * index as u64, zero)
                .unwrap();
        }
    }
    take(&fs, "a");
    unlink(&fs, "one");
    unlink(&fs, "first");
    let tree = Tree::read(&fs).unwrap();
    do_all_upkeep(&rig, &fs);
    let options = RebalanceOptions {
        width: Some(Width::Fixed(4)),
        dry_run: false,
    };
    upkeep::rebalance(fs.pool(), &options, &()).unwrap();
    let old: std::sync::Arc<dyn Drive> = rig.disks.pop().unwrap();
    upkeep::remove_drive(fs.pool(), &old, &()).unwrap();

    let status = fs.pool().status();
    // Beside each of its 131 holes, the copy that is gone had 100 bytes that the others lack.
    let held_bytes = FILE_BYTES as u64 + 100 * 131;
    assert_eq!(status.snapshot_bytes, held_bytes);
    let once_bytes = fs.getattr(copies[1]).unwrap().allocated_bytes;
    assert!(
        status.compressed_bytes < (held_bytes + once_bytes) / 100 * 103,
        "{status:?}"
    );
    assert_eq!(changes(fs.pool(), b"a", None).unwrap().len(), 2);
    fs.pool().close().unwrap();
    assert_healthy(&rig.fsck().unwrap());
    assert_any_two_can_go(&mut rig, &tree);
}

#[test]
fn a_block_of_very_many_copies_is_counted_rightly_as_they_go() {
    let (mut rig, fs) = mounted_pool();
    let copies = store(&fs, "copies", 0).unwrap();
    for index in 0..600 {
        fs.copy_range((Ino(2), index / 200 * 1000), (copies, index * 1000), 1000)
            .unwrap();
    }
    unlink(&fs, "first");
    take(&fs, "a");
    for (kept, held_bytes) in [(500, 0), (400, 1000), (201, 1000), (150, 2000), (0, 3000)] {
        fs.truncate(copies, kept * 1000).unwrap();
        while fs.pool().truncate_step().unwrap() {}
        assert_eq!(held(&fs).1, held_bytes, "with {kept}");
    }
    fs.pool().close().unwrap();
    assert_healthy(&rig.fsck().unwrap());
}

#[test]
fn lost_files_are_named_with_each_snapshot_that_has_them() {
    let (mut rig, fs) = mounted_pool();
    take(&fs, "a");
    fs.rename(
        (Ino::ROOT, b"first"),
        (Ino::ROOT, b"moved"),
        RenameMode::Replace,
    )
    .unwrap();
    store(&fs, "gone", FILE_BYTES).unwrap();
    take(&fs, "b");
    unlink(&fs, "gone");
    fs.pool().close().unwrap();
    for disk in &rig.disks[..3] {
        Damage::Rot.apply(disk, &mut fastrand::Rng::with_seed(1), is_column);
    }
    assert_eq!(
        rig.fsck().unwrap().lost_files,
        ["moved", "a://first", "b://gone", "b://moved"]
    );
}

#[test]
fn fsck_recounts_what_is_shared() {
    let (mut rig, fs) = mounted_pool();
    copy(&fs, Ino(2), "copy");
    fs.fsync().unwrap();
    let (mut block, _) = blocks(fs.pool()).unwrap().pop_first().unwrap().1;
    block.held_bytes = 1;
    fs.pool().forge_rows(|db| db.put(&block)).unwrap();
    fs.pool().close().unwrap();
    let report = rig.fsck().unwrap();
    let expected = format!("the count of shared bytes is wrong in block {}", block.id);
    assert!(report.health == Health::Damaged && report.metadata_problems.contains(&expected));
}

#[test]
fn the_schedule_skips_quiet_hours_and_expires_only_its_own() {
    let (rig, fs) = mounted_pool();
    let mut reconciler = Reconciler::default();
    take(&fs, "mine");
    set_schedule(&fs, "hourly:2");
    let ids = || Vec::from_iter(snapshots_of(fs.pool()).iter().map(|it| it.id.0));
    for (hour, changes, expected) in [
        (0, false, &[1, 2][..]),
        (1, true, &[1, 2]),
        (2, true, &[1, 2, 3]),
        (3, false, &[1, 3, 4]),
        (4, false, &[1, 3, 4]),
    ] {
        run(&mut reconciler, &fs);
        if changes {
            store(&fs, &format!("at {hour}"), 10).unwrap();
            run(&mut reconciler, &fs);
        }
        assert_eq!(ids(), expected, "in hour {hour}");
        rig.clock.advance(HOUR);
    }
}

#[test]
fn the_schedule_leaves_a_snapshot_alone_during_its_use_and_for_a_while_after() {
    let (rig, fs) = mounted_pool();
    let mut reconciler = Reconciler::default();
    set_schedule(&fs, "hourly:1");
    run(&mut reconciler, &fs);
    let in_use = fs.pool().snapshots().hold(snapshots_of(fs.pool())[0].id);
    unlink(&fs, "first");
    let mut count_after = |time: Duration| {
        rig.clock.advance(time);
        run(&mut reconciler, &fs);
        snapshots_of(fs.pool()).len()
    };
    assert_eq!([HOUR, 100 * HOUR].map(&mut count_after), [2, 2]);
    drop(in_use);
    assert_eq!([IN_USE_FOR / 2; 3].map(count_after), [2, 1, 1]);
}

#[test]
fn status_warns_of_a_clock_that_is_behind_and_not_of_one_date_that_was_ahead() {
    let (mut rig, fs) = mounted_pool();
    for (name, days) in [("a", 10), ("b", 10), ("far ahead", 9000)] {
        rig.clock.advance(days * 24 * HOUR);
        take(&fs, name);
    }
    unmount(fs);
    let warnings = [21, 19].map(|days| {
        rig.clock = Default::default();
        rig.clock.advance(days * 24 * HOUR);
        (rig.offline(Access::Read, |pool| Ok(pool.status().warnings))).unwrap()
    });
    assert!(warnings[0].is_empty() && warnings[1][0].contains("clock is behind"));
}

#[test]
fn a_diff_lists_all_of_a_tree_that_was_being_restored_when_the_snapshot_was_taken() {
    struct Takes<'a>(&'a Fs);
    impl upkeep::Watch for Takes<'_> {
        fn progress(&self, _: &str, done_bytes: u64, _: u64) -> bool {
            if done_bytes > 0 && snapshots_of(self.0.pool()).len() == 1 {
                take(self.0, "amid");
            }
            true
        }
    }
    let fs = new_pool(4, Policy::H, CAPACITY_BYTES).mount().unwrap();
    for (name, len_bytes) in [("empty", 0), ("full", 10), ("later", 10)] {
        store(&fs, name, len_bytes).unwrap();
    }
    take(&fs, "a");
    let request = Restore {
        snapshot: "a".into(),
        path: "/".into(),
        to: Some("all".into()),
        mountpoints: Vec::new(),
    };
    fs.restore(&request, &Takes(&fs)).unwrap();
    let found = changes(fs.pool(), b"amid", None).unwrap().into_iter();
    assert_eq!(
        Vec::from_iter(found.map(|it| format!("{} {}", it.change, it.path.display()))),
        [
            "added all",
            "added all/empty",
            "added all/full",
            "added all/later"
        ]
    );
}

#[test]
fn a_scheduled_snapshot_wakes_no_drive_and_lacks_the_change_that_does() {
    let mut rig = new_pool(6, Policy::H, CAPACITY_BYTES);
    rig.standby_after = Some(Duration::from_secs(60));
    let (fs, mut reconciler) = (rig.mount().unwrap(), Reconciler::default());
    set_schedule(&fs, "hourly:1");
    run(&mut reconciler, &fs);
    store(&fs, "first", FILE_BYTES).unwrap();
    let (files, io) = (Tree::read(&fs).unwrap().files(), fs.pool().traffic());
    for _ in 0..70 {
        rig.clock.advance(Duration::from_secs(60));
        run(&mut reconciler, &fs);
    }
    assert_eq!(snapshots_of(fs.pool()).last().unwrap().id.0, 2);
    assert_eq!(fs.pool().traffic().writes, io.writes);
    assert!(fs.pool().status().drives.iter().all(|drive| drive.asleep));

    unlink(&fs, "first");
    fs.fsync().unwrap();
    rig.cut_power(Some(fs));
    let found = Tree::read(&rig.mount().unwrap()).unwrap();
    assert!(**found.snapshots.last_key_value().unwrap().1 == files);
}

#[test]
fn diff_names_each_kind_of_change_once() {
    let (_rig, fs) = mounted_pool();
    let make = |parent: Ino, name: &str, new: NewInode| {
        let ino = fs.create(parent, name.as_bytes(), &new).unwrap().ino;
        fs.forget(ino, 1).map(|()| ino).unwrap()
    };
    let rename = |from: &str, to: &str| {
        (fs.rename(
            (Ino::ROOT, from.as_bytes()),
            (Ino::ROOT, to.as_bytes()),
            RenameMode::Replace,
        ))
        .unwrap()
    };
    let directory = make(Ino::ROOT, "dir", NewInode::directory(0o755));
    make(directory, "untouched", NewInode::file(0o644));
    let [disguised, ..] =
        ["disguised", "saved", "doomed"].map(|name| store(&fs, name, 100).unwrap());
    take(&fs, "a");
    let mtime = Some(SetTime::At(fs.getattr(disguised).unwrap().mtime));
    fs.write(disguised, 0, b"x").unwrap();
    fs.setattr(
        disguised,
        &SetAttr {
            mtime,
            ..SetAttr::default()
        },
    )
    .unwrap();
    store(&fs, "temporary", 100).unwrap();
    rename("temporary", "saved");
    rename("dir", "folder");
    make(directory, "new", NewInode::file(0o644));
    unlink(&fs, "doomed");

    let lines = |from: &[u8], to: Option<&[u8]>| {
        let changes = changes(fs.pool(), from, to).unwrap().into_iter();
        Vec::from_iter(changes.map(|it| {
            format!(
                "{} {} {}",
                it.change,
                it.path.display(),
                it.from.unwrap_or_default().display()
            )
        }))
    };
    let expected = [
        "changed disguised ",
        "removed doomed ",
        "renamed folder dir",
        "added folder/new ",
        "changed saved ",
    ];
    assert_eq!(lines(b"a", None), expected);
    take(&fs, "b");
    unlink(&fs, "first");
    assert_eq!(lines(b"a", Some(b"b")), expected);
    assert_eq!(
        lines(b"b", Some(b"a"))[..2],
        ["renamed dir folder", "changed disguised "]
    );
}

#[test]
fn a_restore_that_a_crash_cuts_short_leaves_nothing() {
    struct CrashAt(std::sync::Arc<mendfs::pool::Pool>);
    impl upkeep::Watch for CrashAt {
        fn progress(&self, _: &str, done_bytes: u64, _: u64) -> bool {
            done_bytes == 0 || self.0.close().is_err()
        }
    }
    let (mut rig, fs) = mounted_pool();
    take(&fs, "a");
    let tree = Tree::read(&fs).unwrap();
    let request = Restore {
        snapshot: "a".into(),
        path: "/".into(),
        to: Some("all".into()),
        mountpoints: Vec::new(),
    };
    assert!(fs.restore(&request, &CrashAt(fs.pool().clone())).is_err());
    assert_eq!(
        rig.offline(Access::Read, |pool| Ok(pool.status().files))
            .unwrap(),
        Some(4)
    );
    assert_healthy(&rig.fsck().unwrap());
    let fs = rig.mount().unwrap();
    assert!(Tree::read(&fs).unwrap() == tree && fs.pool().status().files == Some(1));
}

#[test]
fn one_snapshot_more_than_the_limit_is_refused() {
    let fs = new_pool(4, Policy::H, 64 << 20).mount().unwrap();
    let take = |number: usize| {
        fs.pool()
            .snapshots()
            .take(Taker::User(Some(number.to_string().as_bytes())))
    };
    (0..MAX_SNAPSHOTS).for_each(|number| drop(take(number).unwrap()));
    assert!(
        matches!(take(MAX_SNAPSHOTS), Err(Error::Refused(why)) if why.contains("at most 4096"))
    );
    store(&fs, "new", 10).unwrap();
    let rollback = Rollback {
        snapshot: "0".into(),
        path: "/".into(),
        discard: true,
        mountpoints: Vec::new(),
    };
    assert_eq!(fs.roll_back(&rollback, &(), &|_| {}).unwrap().files, 1);
}
