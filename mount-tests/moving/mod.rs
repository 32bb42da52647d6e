//! `move-in` and `move-out`.

mod arrays;
mod crashes;
mod datasets;
mod meanwhile;
mod merging;
mod refusals;
mod trees;

use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

use crate::harness::*;

/// `mendfs VERB MOUNTPOINT DIR…`
fn mover(pool: &Pool, verb: &str, dirs: &[impl AsRef<Path>]) -> Command {
    let mut command = pool.online(verb);
    command.args(dirs.iter().map(AsRef::as_ref));
    command
}

/// Runs a move, requires the exit code, and returns the report.
#[track_caller]
fn moved(pool: &Pool, verb: &str, dirs: &[impl AsRef<Path>], code: i32) -> Value {
    mover(pool, verb, dirs)
        .arg("--json")
        .run()
        .exits(code)
        .json()
}

/// The paths in one of a report's lists, from the test's own directory.
fn listed(pool: &Pool, report: &Value, list: &str) -> Vec<String> {
    let top = format!("{}/", pool.scratch.root().display());
    let path = |entry: &Value| entry["path"].as_str().unwrap().replace(&top, "");
    report[list].as_array().unwrap().iter().map(path).collect()
}

fn names_in(dir: &Path) -> Vec<String> {
    let names = Tree::names(dir).into_iter();
    names.map(|name| name.display().to_string()).collect()
}

/// A directory with what some disks hold together, as rsync merges them, without the pool's drives.
#[track_caller]
fn merged(scratch: &Scratch, disks: &[PathBuf]) -> PathBuf {
    let mut rsync = scratch.shell(
        r#"rm -rf merged
        rsync -aHAXS --modify-window=-1 --exclude=/drive --exclude=/lost+found "$@" merged"#,
    );
    rsync
        .arg("bash")
        .args(disks.iter().map(|disk| disk.join("")));
    rsync.succeeds();
    scratch.path("merged")
}

/// Six ext4 disks, and a planned pool with a drive on each.
fn on_six_disks(size_mib: usize) -> (Pool, Vec<Disk>, Vec<PathBuf>) {
    let mut pool = Pool::plan(&Scratch::new(), "pool", 6);
    let disks = pool.put_on_disks(0..6, Format::Ext4, size_mib);
    let roots: Vec<PathBuf> = disks.iter().map(|disk| disk.root().to_owned()).collect();
    (pool, disks, roots)
}
