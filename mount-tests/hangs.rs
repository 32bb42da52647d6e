//! A disk that stops answering.

use std::fs;

use crate::harness::*;

const TIMEOUT: &str = "-odrive_timeout=2s";

/// A pool with some files, whose last drive can hang.
fn pool_with_relay() -> (Pool, Relay, Tree) {
    let mut pool = Pool::plan(&Scratch::new(), "pool", 5);
    let relay = Relay::new(&pool.scratch, "pool/d6", &[]);
    pool.drives.push(relay.root().to_owned());
    pool.offline("create")
        .args(["--capacity", "256M", "--policy", "h"])
        .succeeds();
    pool.mount();
    let tree = pool.add_noise("old", 3, 4);
    pool.unmount();
    (pool, relay, tree)
}

#[test]
fn hung_drive_is_given_up_once_and_taken_back_when_it_answers() {
    let (mut pool, relay, _) = pool_with_relay();
    pool.mount_with(&[TIMEOUT]);
    relay.hang();
    let tree = pool.add_noise("new", 2, 12);
    let status = pool.status();
    assert_eq!(pool.drive_in(&status, 5)["state"], "lost");
    assert_eq!(pool.drive_in(&status, 5)["note"], "it stopped answering");
    pool.online("status")
        .run()
        .exits(4)
        .says("it stopped answering");
    assert_eq!(pool.daemon().log().matches("is lost").count(), 1);
    relay.answer();
    pool.await_health();
    pool.unmount();
    pool.fsck(0);
    pool.assert_survives_losing(&[0, 1], &tree);
}

#[test]
fn pool_mounts_and_unmounts_while_a_drive_hangs() {
    let (mut pool, relay, tree) = pool_with_relay();
    relay.hang();
    let helper = pool.scratch.path("mount.mendfs");
    std::os::unix::fs::symlink(MENDFS, &helper).unwrap();
    let mut mount = std::process::Command::new(helper);
    mount
        .arg(pool.scratch.path("pool/d?"))
        .arg(&pool.mountpoint);
    mount
        .args([TIMEOUT, "-owait=1s"])
        .env("MENDFS_STATE_DIR", &pool.state_dir);
    mount.succeeds();
    tree.assert_matches(&pool.mountpoint);
    assert_eq!(pool.status()["tolerates"], 1);
    relay.answer();
    pool.await_health();
    pool.online("unmount").succeeds();

    pool.mount_with(&[TIMEOUT]);
    relay.hang();
    pool.online("unmount").succeeds();
    relay.answer();
    pool.await_exit().exits(0);
}

#[test]
fn reads_and_status_go_on_while_more_writers_are_stuck_than_there_are_workers() {
    let (mut pool, relay, _) = pool_with_relay();
    pool.mount();
    fs::create_dir(pool.path("busy")).unwrap();
    relay.hang();
    let script = "for n in $(seq 60); do
        dd if=/dev/urandom of=busy/$n bs=300k count=1 conv=fsync status=none & done; wait";
    let mut writers = pool.shell(script).start();
    pool.await_state(5, "slow");
    eventually("every writer has begun", || {
        fs::read_dir(pool.path("busy")).unwrap().count() == 60
    });
    pool.shell("ls && cat old0 old1 old2 >/dev/null").succeeds();
    assert!(!writers.has_ended());
    relay.answer();
    writers.wait().exits(0);
    assert_eq!(pool.drive_in(&pool.status(), 5)["write_errors"], 0);
    pool.unmount();
    pool.fsck(0);
}
