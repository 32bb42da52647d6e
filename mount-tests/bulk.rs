//! Large copies. A writer never waits for spare copies, and gets them once the pool is idle.

use crate::harness::*;

/// A pool with blocks of 256 KiB, one of whose drives writes 16 MB a second.
fn with_a_slow_drive() -> (Pool, Relay) {
    let mut pool = Pool::plan(&Scratch::new(), "pool", 6);
    let relay = Relay::new(&pool.scratch, "slow", &["--write-rate=16M"]);
    pool.drives[5] = relay.root().join("drive");
    pool.offline("create")
        .args(["--capacity", "128M"])
        .succeeds();
    pool.mount();
    (pool, relay)
}

#[test]
fn a_copy_that_outruns_the_drives_goes_to_h_and_is_raised_when_the_pool_is_idle() {
    let (mut pool, _relay) = with_a_slow_drive();
    let tree = pool.add_noise("file", 1, 48);
    let status = pool.status();
    let h_bytes = number(&status["modes"], "h");
    assert!(h_bytes > 32 << 20, "{}", status["modes"]);
    assert_eq!(number(&status, "unraised_bytes"), h_bytes);
    pool.online("status").succeeds().says("gets extra copies");
    eventually("all is raised", || pool.status()["unraised_bytes"] == 0);
    assert_eq!(number(&pool.status()["modes"], "l"), 48 << 20);
    pool.unmount();
    pool.assert_survives_losing(&[0, 1], &tree);
}

#[test]
fn short_bursts_get_their_mode_at_once() {
    let (pool, _relay) = with_a_slow_drive();
    for burst in 0..8 {
        pool.add_noise(&format!("burst{burst}-"), 1, 2);
        pool.sync();
        assert_eq!(pool.status()["modes"]["h"], 0);
    }
}

#[test]
fn a_disk_can_be_unmounted_as_soon_as_it_is_let_go_though_it_was_reading_ahead() {
    let mut pool = Pool::plan(&Scratch::new(), "pool", 6);
    let relay = Relay::new(
        &pool.scratch,
        "slow",
        &["--multithreaded", "--read-rate=2M"],
    );
    pool.drives[5] = relay.root().join("drive");
    pool.offline("create")
        .args(["--policy", "l", "--capacity", "8G"])
        .succeeds();
    pool.mount();
    pool.add_noise("file", 1, 64);
    pool.unmount();
    pool.mount();
    pool.shell("head -c 6M file0 >/dev/null").succeeds();
    pool.online("offline").arg("6").succeeds();
    pool.scratch.shell("umount slow").succeeds();
}
