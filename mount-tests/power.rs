//! Sleeping drives, watched from outside with inotify.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::Write;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

use crate::harness::{KIB, MIB, Pool, Run, Scratch, Tree};
use crate::harness::{eventually, noise, number, setting, write_noise};

const DATA_DRIVES: usize = 6;
const STANDBY: [&str; 2] = ["-o", "standby=1s"];

/// Hears of every open, read, write, punch and removal in the drives' directories.
struct Watcher {
    inotify: OwnedFd,
    drives: BTreeMap<i32, usize>,
}

impl Watcher {
    fn new(pool: &Pool) -> Watcher {
        Watcher::of(pool, WatchFlags::ALL_EVENTS)
    }

    fn of_changes(pool: &Pool) -> Watcher {
        let reading = WatchFlags::OPEN | WatchFlags::ACCESS | WatchFlags::CLOSE_NOWRITE;
        Watcher::of(pool, WatchFlags::ALL_EVENTS - reading)
    }

    fn of(pool: &Pool, events: WatchFlags) -> Watcher {
        let inotify = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC).unwrap();
        let watch = |(drive, path)| {
            let id = inotify::add_watch(&inotify, path, events);
            (id.unwrap(), drive)
        };
        let drives = pool.drives.iter().enumerate().map(watch).collect();
        Watcher { inotify, drives }
    }

    /// The drives that were used since the last call, by index.
    fn take_used(&self) -> BTreeSet<usize> {
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut events = inotify::Reader::new(&self.inotify, &mut buffer);
        let mut used = BTreeSet::new();
        while let Ok(event) = events.next() {
            used.insert(*self.drives.get(&event.wd()).expect("events were lost"));
        }
        used
    }

    #[track_caller]
    fn assert_only_caches_were_used(&self) {
        let used = self.take_used();
        let first = used.first().expect("no drive was used at all");
        assert!(*first >= DATA_DRIVES, "drives {used:?} were used");
    }
}

fn cached_pool() -> Pool {
    let pool = Pool::plan(&Scratch::new(), "pool", DATA_DRIVES + 3);
    let (drives, caches) = pool.drives.split_at(DATA_DRIVES);
    let mut create = pool.mendfs("create");
    create.args(drives).args(["--capacity", "256M"]);
    for cache in caches {
        create.arg("--cache").arg(cache);
    }
    create.succeeds();
    pool
}

/// Mounted, with the sample tree on its data drives, which are asleep.
fn sleeping(mut pool: Pool) -> (Pool, Tree) {
    pool.mount();
    let tree = pool.add_sample("sample");
    remount_and_let_sleep(&mut pool);
    (pool, tree)
}

fn remount_and_let_sleep(pool: &mut Pool) {
    pool.unmount();
    pool.mount_with(&STANDBY);
    eventually("the data drives sleep", || {
        let status = pool.status();
        (0..DATA_DRIVES).all(|drive| pool.drive_in(&status, drive)["asleep"] == true)
    });
}

fn spin_ups(pool: &Pool) -> u64 {
    let status = pool.status();
    let of = |drive| number(pool.drive_in(&status, drive), "spin_ups");
    (0..pool.drives.len()).map(of).sum()
}

fn write_small_files(pool: &Pool) {
    for n in 0..100 {
        let mut file = File::create(pool.path(format!("note-{n}"))).unwrap();
        // Some are small enough for the log itself, and some need a block.
        file.write_all(&noise(n, 1 + n as usize * KIB)).unwrap();
        file.sync_all().unwrap();
    }
}

#[test]
fn an_idle_pool_writes_nothing_and_touches_no_sleeping_drive() {
    let pools = [cached_pool(), Pool::create(&[])].map(|pool| sleeping(pool).0);
    let watchers = pools
        .each_ref()
        .map(|it| (Watcher::new(it), Watcher::of_changes(it)));
    sleep(Duration::from_secs(setting("IDLE_SECONDS", 35)));
    for (pool, (uses, changes)) in pools.iter().zip(watchers) {
        // Cache drives stay awake, so a page of each is read now and then to see that it works.
        assert_eq!(uses.take_used().range(..DATA_DRIVES).next(), None);
        assert_eq!(changes.take_used(), [].into());
        assert_eq!(spin_ups(pool), 0);
    }
}

#[test]
fn status_df_ls_find_and_an_unchanged_rsync_wake_no_drive() {
    for pool in [cached_pool(), Pool::create(&[])] {
        let (pool, _) = sleeping(pool);
        let watcher = Watcher::new(&pool);
        pool.online("status").succeeds();
        pool.shell("df .; ls -lR; find . -ls").succeeds();
        let mut rsync = Command::new("rsync");
        rsync.arg("-aHAX");
        rsync.arg(pool.scratch.path("source-sample").join(""));
        rsync.arg(pool.path("sample")).succeeds();
        // Whatever they had changed would now be written.
        pool.sync();
        assert_eq!(watcher.take_used(), [].into());
        assert_eq!(spin_ups(&pool), 0);
    }
}

#[test]
fn files_read_before_a_remount_are_read_again_from_the_cache_drives() {
    let (mut pool, tree) = sleeping(cached_pool());
    tree.assert_matches(&pool.mountpoint);
    assert!(spin_ups(&pool) > 0);
    // So that no byte is left in memory.
    remount_and_let_sleep(&mut pool);
    let watcher = Watcher::new(&pool);
    tree.assert_matches(&pool.mountpoint);
    watcher.assert_only_caches_were_used();
}

#[test]
fn small_fsynced_writes_wake_no_drive_and_outlive_a_kill_and_any_two_drives() {
    let (mut pool, _) = sleeping(cached_pool());
    let watcher = Watcher::new(&pool);
    write_small_files(&pool);
    // Long enough for background work to show.
    sleep(Duration::from_secs(3));
    watcher.assert_only_caches_were_used();
    assert!(number(&pool.status(), "buffered_bytes") > 3 * MIB as u64);
    pool.kill();
    for second in 0..pool.drives.len() {
        for first in 0..second {
            pool.pull(&[first, second]);
            pool.forget_state();
            pool.mount_with(&["-o", "ro"]);
            for n in 0..100 {
                let found = fs::read(pool.path(format!("note-{n}"))).unwrap();
                let wanted = noise(n, 1 + n as usize * KIB);
                assert!(found == wanted, "note {n} without {first} and {second}");
            }
            pool.unmount();
            pool.put_back(&[first, second]);
        }
    }
}

#[test]
fn without_standby_small_writes_still_stay_on_the_cache_drives_until_unmount() {
    let mut pool = cached_pool();
    pool.mount();
    let watcher = Watcher::new(&pool);
    write_small_files(&pool);
    watcher.assert_only_caches_were_used();
    pool.unmount();
    assert_eq!(number(&pool.status(), "buffered_bytes"), 0);
    assert!(watcher.take_used().is_superset(&(0..DATA_DRIVES).collect()));
    pool.fsck(0);
}

#[test]
fn streaming_a_mode_l_file_wakes_two_of_six_drives() {
    let mut pool = Pool::mounted(&["--policy", "l", "--capacity", "256M"]);
    // It spans a dozen groups, each with its own order of drives.
    write_noise(&pool.path("film"), 48);
    remount_and_let_sleep(&mut pool);
    let watcher = Watcher::new(&pool);
    pool.shell("cat film > /dev/null").succeeds();
    let used = watcher.take_used();
    assert_eq!(used.len(), 2, "{used:?}");
}

#[test]
fn the_standby_command_gets_each_data_drive_and_no_cache_drive() {
    let mut pool = cached_pool();
    let (program, record) = (pool.scratch.path("stop"), pool.scratch.path("stop.log"));
    fs::write(&program, "#!/bin/sh\necho \"$1\" >> \"$0.log\"\n").unwrap();
    fs::set_permissions(&program, fs::Permissions::from_mode(0o755)).unwrap();
    let options = format!("standby=1s,standby_command={}", program.display());
    pool.mount_with(&["-o", &options]);
    let stopped = || fs::read_to_string(&record).unwrap_or_default();
    eventually("six drives stop", || {
        stopped().lines().count() >= DATA_DRIVES
    });
    pool.unmount();
    let mut paths: Vec<std::path::PathBuf> = stopped().lines().map(Into::into).collect();
    paths.sort();
    assert_eq!(paths, pool.drives[..DATA_DRIVES]);
}
