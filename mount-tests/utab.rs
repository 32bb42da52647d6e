//! The mount's line in utab, which makes plain `umount` run the helper.

use std::fs::{self, File};
use std::os::unix::fs::symlink;

use rustix::process::Signal;

use crate::harness::*;

const UTAB: &str = "/run/mount/utab";
const FOREIGN_LINE: &str = "SRC=/dev/x TARGET=/elsewhere ROOT=/ OPTS=_netdev\n";

/// An unmounted pool, with both helpers and an empty `/run` in this test's namespace.
fn pool_with_helpers() -> Pool {
    let pool = Pool::plan(&Scratch::new(), "a pool", 6);
    pool.offline("create").succeeds();
    let sbin = pool.scratch.dir("sbin");
    for name in ["mount.mendfs", "umount.fuse.mendfs"] {
        symlink(MENDFS, sbin.join(name)).unwrap();
    }
    pool.scratch.substitute(&sbin, "/sbin");
    pool.scratch
        .substitute(&pool.scratch.disk("run", 1), "/run");
    pool
}

fn write_foreign_line() {
    fs::create_dir("/run/mount").unwrap();
    fs::write(UTAB, FOREIGN_LINE).unwrap();
}

fn utab() -> String {
    fs::read_to_string(UTAB).unwrap_or_default()
}

/// Also waits until the daemon has started in full.
fn mount(pool: &mut Pool) {
    pool.mount();
    pool.status();
}

#[test]
fn plain_umount_runs_the_helper_and_keeps_the_last_stores() {
    let mut pool = pool_with_helpers();
    mount(&mut pool);
    let (file, data) = (
        File::create_new(pool.path("f")).unwrap(),
        noise(1, 32 * MIB),
    );
    file.set_len(data.len() as u64).unwrap();
    let mapping = Mapping::of(&file);
    drop(file);
    data.iter()
        .enumerate()
        .for_each(|(offset, byte)| mapping.store(offset, *byte));
    drop(mapping);
    let umount = r#"umount -v "$PWD/a pool/mnt""#;
    let outcome = pool.scratch.shell(umount).succeeds();
    outcome.says("mendfs: unmounted");
    pool.await_exit().exits(0);
    pool.mount();
    assert!(fs::read(pool.path("f")).unwrap() == data);
}

#[test]
fn the_line_goes_however_the_mount_ends_and_others_stay() {
    let mut pool = pool_with_helpers();
    write_foreign_line();
    for end in [
        "mendfs unmount",
        "umount",
        "umount -l",
        "umount -i",
        "fusermount3 -u",
    ] {
        mount(&mut pool);
        assert_eq!(utab().lines().count(), 2);
        pool.scratch
            .shell(&format!(r#"{end} "$PWD/a pool/mnt""#))
            .succeeds();
        pool.await_exit().exits(0);
        assert_eq!(utab(), FOREIGN_LINE, "{end}");
    }
    for signal in [Signal::TERM, Signal::KILL] {
        mount(&mut pool);
        pool.daemon().signal(signal);
        pool.await_exit();
        if signal == Signal::KILL {
            pool.online("unmount").succeeds();
        }
        assert_eq!(utab(), FOREIGN_LINE, "{signal:?}");
    }
    // With `_netdev`, mount(8) adds a line of its own.
    let mount = r#"mount -t mendfs -o _netdev "$PWD/a pool/d?" "a pool/mnt""#;
    pool.scratch.shell(mount).succeeds();
    pool.online("unmount").succeeds();
    assert_eq!(utab(), FOREIGN_LINE);
}

#[test]
fn a_locked_full_or_read_only_run_stops_no_mount() {
    let mut pool = pool_with_helpers();
    write_foreign_line();
    let lock = File::create("/run/mount/utab.lock").unwrap();
    lock.lock().unwrap();
    mount(&mut pool);
    assert_eq!(utab(), FOREIGN_LINE);
    drop(lock);
    pool.unmount();

    mount(&mut pool);
    assert_eq!(utab().lines().count(), 2);
    fs::write("/run/filler", vec![0; 2 * MIB]).unwrap_err();
    pool.unmount();
    assert_eq!(utab(), FOREIGN_LINE);
    for spoil in ["true", "rm /run/filler; mount -o remount,bind,ro /run"] {
        pool.scratch.shell(spoil).succeeds();
        mount(&mut pool);
        pool.unmount();
        assert_eq!(utab(), FOREIGN_LINE);
    }
}
