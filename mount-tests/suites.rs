//! Other people's conformance suites: pjdfstest for POSIX, fsx for file contents.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::harness::{Pool, Run, Tree, setting, shell};

/// fsx leaks a mapping with each mapped read, and the kernel slows as they pile up.
const FSX_RUN_OPERATIONS: u64 = 10_000;

fn config(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("mount-tests")
        .join(name)
}

/// pjdfstest on a pool that is open to its two other users.
fn pjdfstest(pool: &mut Pool, config: &Path) -> Command {
    pool.mount_with(&["-o", "allow_other,dev,suid"]);
    let mut command = Command::new("pjdfstest");
    command.env("NO_COLOR", "1").arg("-c").arg(config);
    command.arg("-p").arg(&pool.mountpoint);
    command.arg("-s").arg(pool.scratch.dir("elsewhere"));
    command
}

#[test]
fn pjdfstest_finds_no_failure() {
    let mut pool = Pool::create(&[]);
    let outcome = pjdfstest(&mut pool, &config("pjdfstest.toml")).succeeds();
    // Skipped are the 13 cases of the next test, and `link_count_max`.
    outcome.says("Summary: 0 failed, 14 skipped, 384 passed");
    pool.unmount();
    pool.fsck(0);
}

/// These cases run apart, because others leave deleted files open, and Linux
/// then refuses to make any filesystem read-only.
#[test]
fn pjdfstest_finds_no_failure_after_remounting_read_only() {
    let mut pool = Pool::create(&[]);
    let home = pool.scratch.dir("remounting");
    // The kernel remounts by itself; a FUSE mount helper doesn't.
    let prepare = r#"
        sed 's/allow_remount = false/allow_remount = true/' "$0" >pjdfstest.toml
        printf '#!/bin/sh\nexec %s --internal-only "$@"\n' "$(command -v mount)" >mount
        chmod +x mount"#;
    shell(&home, prepare)
        .arg(config("pjdfstest.toml"))
        .succeeds();
    let search_path = format!("{}:{}", home.display(), std::env::var("PATH").unwrap());
    let mut command = pjdfstest(&mut pool, &home.join("pjdfstest.toml"));
    let outcome = command.env("PATH", search_path).arg("erofs").succeeds();
    outcome.says("Summary: 0 failed, 0 skipped, 13 passed");
}

/// Runs fsx, then checks that the drives alone hold what the mount showed.
fn exercise(pool: &mut Pool, seed: u64) {
    pool.mount();
    let operations: u64 = setting("FSX_OPERATIONS", 2000);
    for run in 0..operations.div_ceil(FSX_RUN_OPERATIONS) {
        let count = FSX_RUN_OPERATIONS.min(operations - run * FSX_RUN_OPERATIONS);
        let mut fsx = Command::new("fsx");
        fsx.arg("-f").arg(config("fsx.toml"));
        fsx.arg("-P").arg(pool.scratch.root());
        fsx.args(["-N", &count.to_string()]);
        fsx.args(["-S", &(seed + 2 * run).to_string()]);
        fsx.arg(pool.path("exercised")).succeeds().says("A-OK");
    }
    let tree = Tree::read(&pool.mountpoint);
    pool.unmount();
    pool.forget_state();
    pool.assert_holds(&tree);
}

#[test]
fn fsx_is_clean_on_a_healthy_pool() {
    let mut pool = Pool::create(&["--capacity", "256M"]);
    exercise(&mut pool, 1);
    pool.fsck(0);
}

#[test]
fn fsx_is_clean_with_two_drives_lost() {
    let mut pool = Pool::create(&["--capacity", "256M"]);
    pool.destroy(&[1, 4]);
    exercise(&mut pool, 2);
    assert_eq!(pool.fsck(4)["lost_files"], serde_json::json!([]));
}
