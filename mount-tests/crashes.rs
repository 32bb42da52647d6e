//! Every way that a daemon ends: `kill -9`, signals, and plain unmounts.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::Duration;

use rustix::process::Signal;

use crate::harness::*;

const RECORD_BYTES: usize = 4 * KIB;

fn file_bytes(step: u64) -> Vec<u8> {
    noise(step, 1 << (step * 7 % 21))
}

/// Until it fails: adds a file, appends to one and overwrites another, then syncs.
fn write_and_sync(dir: &Path, synced_steps: &AtomicU64) -> io::Result<()> {
    let mut journal = File::create(dir.join("journal"))?;
    let latest = File::create(dir.join("latest"))?;
    for step in 0.. {
        let mut file = File::create(dir.join(step.to_string()))?;
        file.write_all(&file_bytes(step))?;
        file.sync_all()?;
        journal.write_all(&noise(step, RECORD_BYTES))?;
        journal.sync_data()?;
        latest.write_all_at(&noise(step, RECORD_BYTES), 0)?;
        latest.sync_data()?;
        synced_steps.store(step + 1, Ordering::SeqCst);
    }
    Ok(())
}

fn assert_has_synced_bytes(dir: &Path, steps: u64) {
    let read = |name: &str| fs::read(dir.join(name)).unwrap();
    for step in 0..steps {
        assert!(read(&step.to_string()) == file_bytes(step), "file {step}");
    }
    let records = |steps| {
        (0..steps)
            .flat_map(|n| noise(n, RECORD_BYTES))
            .collect::<Vec<u8>>()
    };
    let journal = read("journal");
    assert!(
        journal.starts_with(&records(steps)),
        "synced appends are gone"
    );
    assert!(
        records(steps + 1).starts_with(&journal),
        "bytes never written"
    );
    let candidates = [steps - 1, steps].map(|step| noise(step, RECORD_BYTES));
    assert!(candidates.contains(&read("latest")), "an overwrite is gone");
}

/// rsync gives a file its name only once it is whole.
fn assert_named_files_are_whole(source: &Path, copy: &Path) {
    for name in Tree::names(copy) {
        if source
            .join(&name)
            .symlink_metadata()
            .is_ok_and(|found| found.is_file())
        {
            let [wanted, found] = [source, copy].map(|root| fs::read(root.join(&name)).unwrap());
            assert!(wanted == found, "{name:?} is not as it ever was");
        }
    }
}

/// Returns how many steps were synced before the kill.
fn kill_during_writes(pool: &mut Pool, source: &Path, rng: &mut fastrand::Rng) -> u64 {
    pool.shell("rm -rf synced copy; mkdir synced copy")
        .succeeds();
    let mut rsync = Command::new("rsync");
    let rsync = rsync
        .arg("-aHX")
        .arg(source.join(""))
        .arg(pool.path("copy"))
        .start();
    let (dir, steps) = (pool.path("synced"), AtomicU64::new(0));
    let mut daemon_killed = false;
    thread::scope(|scope| {
        let writer = scope.spawn(|| write_and_sync(&dir, &steps));
        eventually("a write is synced", || {
            steps.load(Ordering::SeqCst) > 0 || writer.is_finished()
        });
        thread::sleep(Duration::from_millis(rng.u64(..600)));
        daemon_killed = !writer.is_finished();
        pool.daemon().signal(Signal::KILL);
        let failure = writer.join().unwrap();
        assert!(daemon_killed, "a write failed before the kill: {failure:?}");
    });
    // It must not go on into the bare mountpoint.
    drop(rsync);
    pool.kill();
    steps.into_inner()
}

#[test]
fn kill_9_loses_nothing_that_was_synced() {
    let (mut pool, _) = Pool::filled(&["--capacity", "1G"]);
    let sample = Tree::read(&pool.scratch.path("source-sample"));
    let source = setting("SOURCE_TREE", PathBuf::from("/usr/include/linux"));
    let mut rng = fastrand::Rng::with_seed(9);
    for round in 0..setting("KILL_ROUNDS", 6) {
        pool.mount();
        let steps = kill_during_writes(&mut pool, &source, &mut rng);
        let lost = match round % 3 {
            0 => Vec::new(),
            1 => rng.choose_multiple(0..6, 2),
            _ => rng.choose_multiple(0..6, rng.clone().usize(..2)),
        };
        println!("round {round}: {steps} steps synced, losing {lost:?}");
        pool.destroy(&lost);
        if round % 3 != 0 {
            pool.forget_state();
        }

        pool.mount();
        assert_has_synced_bytes(&pool.path("synced"), steps);
        assert_named_files_are_whole(&source, &pool.path("copy"));
        sample.assert_matches(&pool.path("sample"));
        pool.unmount();
        if !lost.is_empty() {
            let report = pool.fsck(4);
            assert_eq!(report["health"], "degraded", "{report:#}");
            assert_eq!(report["metadata_problems"], serde_json::json!([]));
            pool.repair(&lost);
        }
        pool.fsck(0);
    }
}

#[test]
fn unsynced_writes_are_durable_within_five_seconds() {
    let mut pool = Pool::mounted(&[]);
    write_sample_tree(&pool.path("sample"));
    let tree = Tree::read(&pool.mountpoint);
    // The promise itself, and some grace for a busy machine.
    thread::sleep(Duration::from_secs(5 + 3));
    pool.kill();
    pool.assert_survives_losing(&[0, 1], &tree);
}

/// Ends a mount that has unsynced writes, then runs `fsck` without waiting.
fn loses_nothing(end: impl FnOnce(&Pool)) {
    let mut pool = Pool::mounted(&[]);
    write_sample_tree(&pool.path("sample"));
    let tree = Tree::read(&pool.mountpoint);
    end(&pool);
    eventually("the mount goes", || !is_mounted(&pool.mountpoint));
    pool.fsck(0);
    pool.await_exit().exits(0);
    pool.assert_survives_losing(&[0, 1], &tree);
}

#[test]
fn umount_loses_nothing() {
    loses_nothing(|pool| drop(pool.scratch.shell("umount pool/mnt").succeeds()));
}

#[test]
fn fusermount_loses_nothing() {
    loses_nothing(|pool| drop(pool.scratch.shell("fusermount3 -u pool/mnt").succeeds()));
}

#[test]
fn sigterm_loses_nothing() {
    loses_nothing(|pool| pool.daemon().signal(Signal::TERM));
}

#[test]
fn sigterm_keeps_what_was_written_to_a_file_still_open() {
    let mut pool = Pool::mounted(&[]);
    let mut file = File::create(pool.path("open")).unwrap();
    file.write_all(&noise(1, MIB + 1)).unwrap();
    pool.daemon().signal(Signal::TERM);
    pool.await_exit().exits(0);
    drop(file);
    pool.mount();
    assert!(fs::read(pool.path("open")).unwrap() == noise(1, MIB + 1));
}

#[test]
fn unmount_of_a_busy_pool_fails_and_leaves_it_working() {
    let mut pool = Pool::mounted(&[]);
    let mut file = File::create(pool.path("open")).unwrap();
    pool.online("unmount").run().is_refused();
    file.write_all(b"still here").unwrap();
    file.sync_all().unwrap();
    drop(file);
    pool.unmount();
}

#[test]
fn unmount_clears_away_the_mount_of_a_dead_daemon() {
    let (mut pool, tree) = Pool::filled(&[]);
    pool.mount();
    pool.daemon().signal(Signal::KILL);
    pool.await_exit();
    pool.mount_command().run().is_refused().says("unmount");
    pool.online("unmount").run();
    assert!(!is_mounted(&pool.mountpoint));
    pool.assert_holds(&tree);
}

/// The kernel's `struct file_handle`: what an NFS client keeps of a file.
#[repr(C)]
struct Handle {
    len_bytes: u32,
    kind: i32,
    bytes: [u8; 128],
}

impl Handle {
    fn of(file: &File) -> Handle {
        let mut handle = Handle {
            len_bytes: 128,
            kind: 0,
            bytes: [0; 128],
        };
        let (call, mut mount_id) = (libc::SYS_name_to_handle_at, 0);
        let (fd, name, flags) = (file.as_raw_fd(), c"".as_ptr(), libc::AT_EMPTY_PATH);
        // SAFETY: every pointer is valid, and the handle has the room that it claims.
        let result =
            unsafe { libc::syscall(call, fd, name, &raw mut handle, &raw mut mount_id, flags) };
        assert!(result == 0, "{}", io::Error::last_os_error());
        handle
    }

    fn read(&self, mountpoint: &Path) -> io::Result<String> {
        let (call, root) = (libc::SYS_open_by_handle_at, File::open(mountpoint)?);
        // SAFETY: the kernel only reads the handle, which it filled in itself.
        match unsafe { libc::syscall(call, root.as_raw_fd(), &raw const *self, libc::O_RDONLY) } {
            -1 => Err(io::Error::last_os_error()),
            // SAFETY: the descriptor is new, so nothing else owns it.
            fd => io::read_to_string(unsafe { File::from_raw_fd(fd as i32) }),
        }
    }
}

#[test]
fn handle_of_a_file_that_a_crash_undid_never_names_another() {
    let mut pool = Pool::mounted(&[]);
    fs::write(pool.path("synced"), "synced").unwrap();
    pool.sync();
    let synced = Handle::of(&File::open(pool.path("synced")).unwrap());
    let mut undone = Vec::new();
    for round in 0..3 {
        let name = format!("unsynced{round}");
        let handle = Handle::of(&File::create(pool.path(&name)).unwrap());
        pool.kill();
        pool.forget_state();
        pool.mount();
        // A timed commit may have come first.
        if !pool.path(&name).exists() {
            undone.push(handle);
        }
        fs::write(pool.path(format!("other{round}")), "other").unwrap();
        for handle in &undone {
            let found = handle.read(&pool.mountpoint).map_err(|error| error.kind());
            assert_eq!(found, Err(io::ErrorKind::StaleNetworkFileHandle));
        }
        assert_eq!(synced.read(&pool.mountpoint).unwrap(), "synced");
    }
    assert!(!undone.is_empty(), "no crash undid anything");
}
