//! Reports name the true cause: no drive is blamed for the machine's fault, and none is
//! called sound when it lacks data.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::process::Command;
use std::thread;

use crate::harness::*;

const OWNER: u32 = 2468;
const F_SETSIG: i32 = 10;

#[track_caller]
fn assert_no_drive_is_blamed(pool: &Pool) {
    let status = pool.status();
    assert_eq!(status["health"], "healthy", "{status:#}");
    for drive in status["drives"].as_array().unwrap() {
        assert_eq!(drive["state"], "ok", "{drive:#}");
        let errors = number(drive, "read_errors") + number(drive, "write_errors");
        assert_eq!(errors, 0, "{drive:#}");
    }
}

/// `mendfs VERB DIR…`, run by the pool's owner.
fn as_owner(pool: &Pool, verb: &str) -> Command {
    let mut command = Command::new("setpriv");
    command.args([format!("--reuid={OWNER}"), format!("--regid={OWNER}")]);
    command.arg("--clear-groups");
    command.arg(pool.scratch.path("mendfs")).arg(verb);
    command.env("MENDFS_STATE_DIR", pool.scratch.path("pool/owners-state"));
    command.args(&pool.drives);
    command
}

/// An ordinary user's pool, which root has mounted and written to.
fn used_by_root() -> Pool {
    let mut pool = Pool::plan(&Scratch::new(), "pool", 6);
    fs::copy(MENDFS, pool.scratch.path("mendfs")).unwrap();
    std::os::unix::fs::chown(pool.scratch.path("pool"), Some(OWNER), Some(OWNER)).unwrap();
    as_owner(&pool, "create").succeeds();
    pool.mount();
    pool.add_noise("file", 2, 2);
    // The next opening starts a new log.
    pool.kill();
    pool.repair(&[]);
    pool
}

#[test]
fn files_that_root_makes_in_a_users_drives_belong_to_that_user() {
    let pool = used_by_root();
    for file in pool.drives.iter().flat_map(|drive| drive_files(drive, "")) {
        let metadata = file.metadata().unwrap();
        assert_eq!((metadata.uid(), metadata.gid()), (OWNER, OWNER), "{file:?}");
    }
    as_owner(&pool, "repair").succeeds();
}

#[test]
fn columns_that_may_not_be_opened_are_not_called_lost() {
    let pool = used_by_root();
    let lock_out = format!("chown {OWNER} pool/d?/*; chown 0 pool/d?/column-*");
    pool.scratch.shell(&lock_out).succeeds();
    for verb in ["fsck", "repair"] {
        let outcome = as_owner(&pool, verb).run().fails();
        let text = format!("{}{}", outcome.stdout, outcome.stderr).to_lowercase();
        assert!(text.contains("permission denied"), "{outcome}");
        assert!(!text.contains("beyond repair"), "{outcome}");
        assert!(!text.contains("delete"), "{outcome}");
    }
    assert_no_drive_is_blamed(&pool);
    pool.fsck(0);
}

fn fcntl(file: &File, command: i32, argument: i32) -> i32 {
    // SAFETY: the descriptor is open, and the commands used here take a plain integer.
    let result = unsafe { libc::fcntl(file.as_raw_fd(), command, argument) };
    assert!(result >= 0, "{}", std::io::Error::last_os_error());
    result
}

/// A file server takes such leases on what its clients read, and gives them up when asked.
#[test]
fn lease_on_a_column_is_waited_for() {
    let (mut pool, _) = Pool::filled(&[]);
    pool.mount();
    let mut leased = Vec::new();
    for column in drive_files(&pool.drives[0], "column") {
        let file = File::open(column).unwrap();
        // The usual signal would end the tests. This one is ignored.
        fcntl(&file, F_SETSIG, libc::SIGURG);
        fcntl(&file, libc::F_SETLEASE, libc::F_RDLCK);
        leased.push(file);
    }
    let mut broken = 0;
    let tree = thread::scope(|scope| {
        let writer = scope.spawn(|| pool.add_noise("later", 2, 4));
        eventually("the writes end", || {
            let asked = |file: &mut File| fcntl(file, libc::F_GETLEASE, 0) == libc::F_UNLCK;
            broken += leased.extract_if(.., asked).count();
            writer.is_finished()
        });
        writer.join().unwrap()
    });
    assert!(broken > 0, "no leased column was written to");
    drop(leased);
    assert_no_drive_is_blamed(&pool);
    pool.unmount();
    pool.assert_survives_losing(&[1, 2], &tree);
}

fn with_descriptor_limit(command: &Command, limit: usize) -> Command {
    let mut limited = Command::new("prlimit");
    limited.arg(format!("--nofile={limit}:{limit}"));
    limited.arg(command.get_program()).args(command.get_args());
    limited.envs(command.get_envs().map(|(name, to)| (name, to.unwrap())));
    limited
}

/// Small drives have small columns, so that a little data makes many files.
fn small_drives(count: usize) -> Pool {
    let pool = Pool::plan(&Scratch::new(), "pool", count);
    let mut create = pool.offline("create");
    create.args(["--capacity", "16M"]).succeeds();
    pool
}

fn works_within(drive_count: usize, limit: usize) {
    let mut pool = small_drives(drive_count);
    pool.mount_by(&mut with_descriptor_limit(&pool.mount_command(), limit));
    let tree = pool.add_noise("file", drive_count, 2);
    pool.online("scrub").succeeds();
    assert_no_drive_is_blamed(&pool);
    pool.unmount();
    pool.assert_survives_losing(&[0, 1], &tree);
}

#[test]
fn twelve_drives_work_within_256_descriptors() {
    works_within(12, 256);
}

#[test]
fn twenty_four_drives_work_within_512_descriptors() {
    works_within(24, 512);
}

#[test]
fn repair_that_is_short_of_descriptors_works_or_says_so_and_blames_no_drive() {
    let mut pool = small_drives(12);
    pool.mount();
    pool.add_noise("file", 1, 16);
    pool.unmount();
    for limit in [24, 48, 96] {
        let outcome = with_descriptor_limit(&pool.offline("repair"), limit).run();
        let text = format!("{}{}", outcome.stdout, outcome.stderr);
        for blame in ["beyond repair", "no more writes", "--onto", "mendfs create"] {
            assert!(!text.contains(blame), "{outcome}");
        }
        if outcome.code != Some(0) {
            let outcome = outcome.exits(8);
            let names_it = |words| outcome.stderr.contains(words);
            let named = ["open files", "descriptors", "ulimit"].map(names_it);
            assert!(named.contains(&true), "{outcome}");
        }
        assert_no_drive_is_blamed(&pool);
    }
}

/// The last drive is spoiled behind the pool's back. No scrub is needed to see that.
fn is_not_called_healthy(spoil: &str) {
    let mut pool = Pool::create(&["--policy", "h", "--capacity", "64M"]);
    pool.scratch.shell("cp -a pool/d6 backup").succeeds();
    pool.mount();
    let tree = pool.add_noise("file", 4, 2);
    pool.unmount();
    pool.scratch.shell(spoil).succeeds();

    assert_ne!(pool.status()["health"], "healthy");
    pool.mount();
    // The daemon may mend it at once, and then the claim must hold.
    let healthy = pool.status()["health"] == "healthy";
    pool.unmount();
    if !healthy {
        pool.repair(&[]);
    }
    pool.assert_survives_losing(&[0, 1], &tree);
}

#[test]
fn drive_restored_from_an_old_backup_is_not_called_healthy() {
    is_not_called_healthy("rm -r pool/d6; mv backup pool/d6");
}

#[test]
fn drive_that_lacks_a_column_is_not_called_healthy() {
    is_not_called_healthy("set -- pool/d6/column-*; rm $1");
}

#[test]
fn drive_with_a_column_cut_short_is_not_called_healthy() {
    is_not_called_healthy("set -- pool/d6/column-*; truncate -s 4096 $1");
}

#[test]
fn pool_that_lacks_drives_is_not_told_to_delete_files() {
    let mut pool = Pool::create(&["--capacity", "32M"]);
    pool.mount();
    pool.add_noise("kept", 1, 8);
    pool.sync();
    pool.destroy(&[0, 1, 2, 3]);
    let report = pool.online("status").run().exits(4).says("0 B available");
    assert!(!report.stdout.contains("nearly full"), "{report}");
    pool.kill();
}
