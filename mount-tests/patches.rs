//! Repair by patches, onto a new drive or in the pool's own free space.

use serde_json::Value;

use crate::harness::*;

const DATA_MIB: usize = 24;

/// An unmounted pool whose last drive is lost.
fn degraded(policy: &str) -> (Pool, Tree) {
    let mut pool = Pool::mounted(&["--policy", policy, "--capacity", "1G"]);
    let tree = pool.add_noise("noise", 2, DATA_MIB / 2);
    pool.unmount();
    pool.pull(&[5]);
    (pool, tree)
}

#[track_caller]
fn assert_is_cheap(report: &Value, most_read: f64) {
    let share = |field: &str| number(report, field) as f64 / (DATA_MIB * MIB) as f64;
    assert!(share("bytes_read") <= most_read, "{report:#}");
    assert!((0.16..=0.24).contains(&share("patch_bytes")), "{report:#}");
    assert_eq!(report["tolerates"], 2);
}

#[test]
fn replacement_is_safe_with_patches_and_the_mounted_pool_fills_its_columns_in() {
    let (mut pool, tree) = degraded("l");
    let report = pool.repair(&[5]);
    assert_is_cheap(&report, 0.55);
    assert!(used_bytes(&pool.drives[5..]) < (DATA_MIB * MIB / 4) as u64);
    pool.fsck(0);
    pool.assert_survives_losing(&[0, 4], &tree);
    pool.offline("status").succeeds().says("still to be copied");

    pool.mount();
    eventually("the columns are filled in", || {
        pool.status()["patch_bytes"] == 0
    });
    assert_eq!(pool.status()["unfilled_bytes"], 0);
    pool.unmount();
    pool.scratch.shell("! ls pool/d?/patches-*").succeeds();
    pool.assert_survives_losing(&[0, 4], &tree);
}

#[test]
fn full_repair_and_the_paper_policy_write_no_patches() {
    for (policy, flags) in [("m", &["--full"][..]), ("paper", &[])] {
        let (pool, _) = degraded(policy);
        let report = pool.repair_command(&[5]).args(flags).succeeds().json();
        assert_eq!([&report["patch_bytes"], &report["unfilled_bytes"]], [0, 0]);
    }
}

#[test]
fn protected_pool_reads_with_three_of_six_drives_and_is_repaired_from_them() {
    let (mut pool, tree) = degraded("m");
    let report = pool
        .offline("repair")
        .args(["--protect", "--json"])
        .run()
        .exits(4)
        .json();
    assert_is_cheap(&report, 0.45);
    pool.offline("status")
        .run()
        .exits(4)
        .says("It is protected");
    for second in 0..5 {
        (0..second).for_each(|first| pool.assert_survives_losing(&[first, second], &tree));
    }
    pool.destroy(&[0, 4]);
    pool.repair(&[0, 4, 5]);
    pool.assert_survives_losing(&[1, 2], &tree);
}

#[test]
fn pool_with_no_spare_protects_itself_and_drops_the_patches_when_the_drive_is_back() {
    let (mut pool, _) = degraded("adaptive");
    pool.mount_with(&["-o", "heal_after=1s"]);
    eventually("it is protected", || pool.status()["tolerates"] == 2);
    let tree = pool.add_noise("later", 1, 3);
    let status = pool.status();
    assert_eq!(
        [&status["tolerates"], &status["health"]],
        [&Value::from(2), &"degraded".into()]
    );
    pool.put_back(&[5]);
    eventually("the patches are dropped", || {
        pool.status()["patch_bytes"] == 0
    });
    pool.await_health();
    pool.unmount();
    pool.assert_survives_losing(&[0, 4], &tree);
}

#[test]
fn pool_that_is_too_full_to_protect_says_how_much_is_lacking_and_changes_nothing() {
    let mut pool = Pool::mounted(&["--policy", "h", "--capacity", "8M"]);
    pool.add_noise("noise", 25, 1);
    pool.unmount();
    pool.pull(&[5]);
    let before = pool.drive_trees();
    pool.offline("repair")
        .arg("--protect")
        .run()
        .exits(8)
        .says("lacks about")
        .says("MiB");
    assert!(pool.drive_trees() == before);

    pool.mount();
    pool.shell("rm noise1?").succeeds();
    eventually("they are freed", || pool.status()["files"] == 15);
    let tree = Tree::read(&pool.mountpoint);
    let report = pool
        .online("repair")
        .args(["--protect", "--json"])
        .run()
        .exits(4)
        .json();
    assert_eq!(report["tolerates"], 2);
    pool.unmount();
    pool.assert_survives_losing(&[0, 1], &tree);
}
