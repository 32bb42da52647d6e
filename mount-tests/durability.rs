//! Durability where the kernel's cache or a slow compression stands in the way.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use rustix::fs::{SeekFrom, seek};
use rustix::mount::{UnmountFlags, unmount};
use rustix::process::Signal;

use crate::harness::*;

/// The promise itself, and some grace for a busy machine.
const PROMISED: Duration = Duration::from_secs(5 + 3);
/// Far more than a mount has workers.
const MAPPED_FILES: usize = 300;

fn on_one_core(command: &Command) -> Command {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let allowed = status.split("Cpus_allowed_list:").nth(1).unwrap().trim();
    let core = allowed.split(['-', ',', '\n']).next().unwrap();
    let mut pinned = Command::new("taskset");
    pinned.args(["-c", core]).arg(command.get_program());
    pinned.args(command.get_args());
    pinned.envs(
        command
            .get_envs()
            .map(|(name, value)| (name, value.unwrap())),
    );
    pinned
}

#[test]
fn writes_are_durable_within_five_seconds_under_the_slowest_compression() {
    let mut pool = Pool::create(&["--capacity", "1G", "--compression", "zstd:22"]);
    pool.mount_by(&mut on_one_core(&pool.mount_command()));
    let text = prose(1, 6 * MIB);
    thread::scope(|scope| {
        for writer in 0..8 {
            let (path, text) = (pool.path(writer.to_string()), &text);
            scope.spawn(move || fs::write(path, text).unwrap());
        }
    });
    fs::write(pool.path("note"), "note").unwrap();
    thread::sleep(PROMISED);
    pool.kill();
    pool.mount();
    assert_eq!(fs::read(pool.path("note")).unwrap(), b"note");
    for writer in 0..8 {
        assert!(fs::read(pool.path(writer.to_string())).unwrap() == text);
    }
}

/// Runs `act` while many files are mapped, and have stores that the kernel hasn't sent. Their
/// descriptors are closed, as a child that closed its copy of one would have the pages sent.
fn with_unsent_stores(pool: &mut Pool, act: impl FnOnce(&mut Pool)) {
    let map = |n: usize| {
        let file = File::create_new(pool.path(n.to_string())).unwrap();
        file.write_all_at(b"old", 0).unwrap();
        Mapping::of(&file)
    };
    let mappings: Vec<Mapping> = (0..MAPPED_FILES).map(map).collect();
    mappings.iter().for_each(|mapping| mapping.store(0, b'O'));
    act(pool);
}

#[track_caller]
fn assert_has_stores(dir: &std::path::Path) {
    let lacks_store = |n: &usize| fs::read(dir.join(n.to_string())).unwrap() != b"Old";
    assert_eq!((0..MAPPED_FILES).filter(lacks_store).count(), 0);
}

fn assert_snapshot_has_stores(take: impl FnOnce(&Pool)) {
    let mut pool = Pool::create(&[]);
    let shown = pool.scratch.dir("pool/snapshots");
    pool.mount_with(&["-o", &format!("snapshots={}", shown.display())]);
    with_unsent_stores(&mut pool, |pool| {
        take(pool);
        let first = || fs::read_dir(&shown).unwrap().next();
        eventually("there is a snapshot", || first().is_some());
        assert_has_stores(&first().unwrap().unwrap().path());
    });
    pool.unmount();
}

#[test]
fn a_snapshot_has_every_store_to_a_mapping() {
    assert_snapshot_has_stores(|pool| {
        let mut create = pool.mendfs("snapshot");
        create.arg("create").arg(&pool.mountpoint).succeeds();
    });
}

#[test]
fn a_scheduled_snapshot_has_every_store_to_a_mapping() {
    assert_snapshot_has_stores(|pool| {
        pool.online("set").arg("snapshots=hourly:2").succeeds();
    });
}

fn assert_sigterm_keeps_stores(before: impl FnOnce(&Pool)) {
    let mut pool = Pool::mounted(&[]);
    with_unsent_stores(&mut pool, |pool| {
        before(pool);
        pool.daemon().signal(Signal::TERM);
        pool.await_exit().exits(0);
    });
    pool.mount();
    assert_has_stores(&pool.mountpoint);
}

#[test]
fn sigterm_keeps_every_store_to_a_mapping() {
    assert_sigterm_keeps_stores(|_| ());
}

#[test]
fn sigterm_after_a_lazy_unmount_keeps_every_store_to_a_mapping() {
    assert_sigterm_keeps_stores(|pool| unmount(&pool.mountpoint, UnmountFlags::DETACH).unwrap());
}

/// To answer `lseek`, the daemon has the kernel drop pages, which a reader keeps locking.
#[test]
fn a_daemon_that_is_killed_while_pages_are_being_dropped_releases_its_callers() {
    let mut pool = Pool::mounted(&[]);
    let sparse = File::create_new(pool.path("sparse")).unwrap();
    sparse.write_all_at(b"end", 64 * MIB as u64).unwrap();
    sparse.sync_all().unwrap();
    drop(sparse);
    for _ in 0..12 {
        let file = File::open(pool.path("sparse")).unwrap();
        let has_sought = AtomicBool::new(false);
        let mut reader = pool
            .shell("while cat sparse; do :; done >/dev/null")
            .start();
        thread::scope(|scope| {
            let seeker = scope.spawn(|| {
                while seek(&file, SeekFrom::Data(0)).is_ok() {
                    has_sought.store(true, Ordering::SeqCst);
                }
            });
            eventually("a hole is found", || has_sought.load(Ordering::SeqCst));
            thread::sleep(Duration::from_millis(100));
            // Requests now stay unanswered, whether a worker has taken them or not.
            pool.daemon().signal(Signal::STOP);
            thread::sleep(Duration::from_millis(20));
            pool.daemon().signal(Signal::KILL);
            eventually("the callers return", || {
                seeker.is_finished() && reader.has_ended()
            });
        });
        pool.kill();
        pool.mount();
    }
}

#[test]
fn a_cache_helper_that_was_killed_is_replaced() {
    let pool = Pool::mounted(&[]);
    let file = File::create_new(pool.path("sparse")).unwrap();
    file.write_all_at(b"end", MIB as u64).unwrap();
    assert_eq!(seek(&file, SeekFrom::Data(0)), Ok(MIB as u64));
    // The daemon may have other children just now, such as one that looks at a disk.
    let mut kill_children = Command::new("pkill");
    kill_children.args(["-KILL", "-P", &pool.daemon().pid().to_string()]);
    kill_children.succeeds();
    assert_eq!(seek(&file, SeekFrom::Data(0)), Ok(MIB as u64));
}
