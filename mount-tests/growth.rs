//! Growing and shrinking real pools. `--nocapture` prints the figures.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::Value;

use crate::harness::{MIB, Pool, Run, Scratch, Tree};
use crate::harness::{drive_files, eventually, noise, number, setting, used_bytes};

/// The size of a drive. Figures depend on it only through rounding.
fn drive_mib() -> u64 {
    setting("DRIVE_MIB", 32)
}

fn capacity() -> String {
    format!("{}M", drive_mib())
}

fn create(drives: usize, flags: &[&str]) -> Pool {
    let pool = Pool::plan(&Scratch::new(), "pool", drives);
    let mut create = pool.offline("create");
    if !flags.contains(&"--capacity") {
        create.args(["--capacity", &capacity()]);
    }
    create.args(flags).succeeds();
    pool
}

/// Writes a file of noise until the pool is full, or up to a limit. Returns its
/// size, and all that the pool holds.
fn fill_to(pool: &mut Pool, name: &str, limit_mib: u64) -> (u64, Tree) {
    pool.mount();
    let mut file = File::create(pool.path(name)).unwrap();
    for mib in 0..limit_mib {
        match file.write_all(&noise(mib, MIB)) {
            Err(error) if error.kind() == ErrorKind::StorageFull => break,
            written => written.unwrap(),
        }
    }
    file.sync_all().unwrap();
    let len_bytes = file.metadata().unwrap().len();
    drop(file);
    let tree = Tree::read(&pool.mountpoint);
    pool.unmount();
    (len_bytes, tree)
}

fn fill(pool: &mut Pool, name: &str) -> (u64, Tree) {
    fill_to(pool, name, u64::MAX)
}

fn next_drive(pool: &Pool) -> PathBuf {
    pool.drives[0].with_file_name(format!("d{}", pool.drives.len() + 1))
}

/// `add-drive`, which doesn't name the new drive among the others. Later commands do.
fn add_command(pool: &mut Pool) -> Command {
    let (mut command, new) = (pool.offline("add-drive"), next_drive(pool));
    command.arg("--new").arg(&new);
    command.args(["--capacity", &capacity(), "--json"]);
    pool.drives.push(new);
    command
}

fn of_each_drive(report: &Value, field: &str) -> Vec<f64> {
    let drives = report["drives"].as_array().unwrap().iter();
    drives.map(|drive| number(drive, field) as f64).collect()
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

#[test]
fn adding_to_a_full_pool_moves_all_but_a_kth_of_a_drive_and_gains_its_space() {
    let mut pool = create(6, &["--policy", "h", "--width", "6"]);
    let (held_bytes, _) = fill(&mut pool, "first");
    let report = add_command(&mut pool).succeeds().json();
    let moved_bytes = number(&report, "bytes_moved") as f64;
    let moved = moved_bytes / (drive_mib() << 20) as f64;
    let (gained_bytes, tree) = fill(&mut pool, "second");
    let gained = gained_bytes as f64 / held_bytes as f64;
    println!("moved {moved:.3} of a drive; holds {gained:.3} more");
    assert!((moved / (5.0 / 6.0) - 1.0).abs() < 0.05);
    assert!((gained * 6.0 - 1.0).abs() < 0.05);
    assert!(number(&report, "bytes_read") as f64 / moved_bytes < 1.05);
    pool.assert_holds(&tree);
}

#[test]
fn a_pool_grown_from_six_drives_to_ten_is_even_and_survives_any_two() {
    let mut pool = create(6, &[]);
    let (_, tree) = fill_to(&mut pool, "file", drive_mib() * 3 / 4);
    for _ in 6..10 {
        let report = add_command(&mut pool).succeeds().json();
        assert!(number(&report, "bytes_moved") < (drive_mib() << 20) / 2);
    }
    let on_disk = |drive: &PathBuf| used_bytes(std::slice::from_ref(drive)) as f64;
    let used: Vec<f64> = pool.drives.iter().map(on_disk).collect();
    let off = used.iter().map(|bytes| (bytes / mean(&used) - 1.0).abs());
    let worst = off.fold(0.0, f64::max);
    println!("the least even of ten drives is {worst:.3} off the mean");
    assert!(worst < 0.10, "{used:?}");
    for second in 0..10 {
        for first in 0..second {
            pool.assert_survives_losing(&[first, second], &tree);
        }
    }
}

#[test]
fn rebuilding_one_of_twelve_drives_reads_evenly_from_the_rest() {
    for (policy, drives_of_data) in [("l", 3), ("h", 6)] {
        let mut pool = create(12, &["--width", "6", "--policy", policy]);
        let (_, tree) = fill_to(&mut pool, "file", drive_mib() * drives_of_data);
        pool.destroy(&[4]);
        let mut read = of_each_drive(&pool.repair(&[4]), "bytes_read");
        read.remove(4);
        let busiest = read.iter().copied().fold(0.0, f64::max) / mean(&read);
        println!("policy {policy}: the busiest drive supplies {busiest:.3} of the mean");
        assert!(busiest <= 1.3, "{read:?}");
        pool.assert_holds(&tree);
    }
}

#[test]
fn drives_of_mixed_sizes_hold_nine_tenths_of_the_best_possible() {
    let unit_mib = drive_mib() / 2;
    let sizes = [1, 1, 2, 2, 2, 3, 3, 4].map(|units| format!("{}M", units * unit_mib));
    let mut pool = create(8, &["--width", "6", "--capacity", &sizes.join(",")]);
    // A drive holds at most one column of a group, so the three largest count
    // as 8/3 units each: 16 units of columns, two thirds of which are data.
    let best_bytes = (unit_mib << 20) as f64 * 16.0 * 4.0 / 6.0;
    let share = fill(&mut pool, "file").0 as f64 / best_bytes;
    println!("mixed drives hold {share:.3} of the best possible");
    assert!(share >= 0.90);
    pool.fsck(0);
}

#[test]
fn a_mounted_pool_grows_widens_and_shrinks() {
    let mut pool = create(5, &["--width", "5"]);
    pool.mount();
    let tree = pool.add_sample("sample");
    let new = next_drive(&pool);
    let mut add = pool.online("add-drive");
    add.arg("--new").arg(&new).args(["--capacity", &capacity()]);
    add.succeeds().says("--width 6");
    pool.drives.push(new);
    let mut widen = pool.online("rebalance");
    widen.args(["--width", "6"]).succeeds().says("At width 6");
    let old = pool.drives.remove(0);
    let mut remove = pool.online("remove-drive");
    remove.arg("--old").arg(&old).succeeds().says("At width 5");
    assert_eq!(fs::read_dir(&old).unwrap().count(), 0);
    tree.assert_matches(&pool.mountpoint);
    pool.unmount();
    pool.fsck(0);
    pool.assert_survives_losing(&[0, 4], &tree);
}

fn assert_unchanged(pool: &Pool, before: &[Tree]) {
    for (tree, drive) in before.iter().zip(&pool.drives) {
        tree.assert_matches(drive);
    }
}

#[test]
fn wrong_directories_and_widths_are_refused_and_a_dry_run_changes_nothing() {
    let mut pool = create(6, &[]);
    let (_, tree) = fill_to(&mut pool, "file", 4);
    let occupied = pool.scratch.dir("occupied");
    fs::write(occupied.join("precious"), "mine").unwrap();
    let before = pool.drive_trees();
    let refuses = |verb: &str, flag: &str, value: &std::ffi::OsStr, words: &str| {
        let outcome = pool.offline(verb).arg(flag).arg(value).run();
        outcome.is_refused().says(words);
    };
    refuses("add-drive", "--new", occupied.as_ref(), "not empty");
    refuses(
        "add-drive",
        "--new",
        pool.drives[5].as_ref(),
        "already drive 6",
    );
    refuses(
        "add-drive",
        "--new",
        pool.drives[0].join("in").as_ref(),
        "inside",
    );
    refuses("remove-drive", "--old", occupied.as_ref(), "not a drive");
    refuses("rebalance", "--width", "2".as_ref(), "from 3 to 32");
    refuses("rebalance", "--width", "7".as_ref(), "add drives first");
    assert_eq!(fs::read_dir(&occupied).unwrap().count(), 1);
    assert_unchanged(&pool, &before);

    add_command(&mut pool).arg("--no-rebalance").succeeds();
    let before = pool.drive_trees();
    let mut dry_run = pool.offline("rebalance");
    dry_run.arg("--dry-run").succeeds().says("Would move");
    dry_run
        .args(["--width", "7"])
        .succeeds()
        .says("Would re-encode");
    assert_unchanged(&pool, &before);
    pool.assert_holds(&tree);
}

/// Kills a command a few times, each at a random moment soon after it has begun to
/// change the columns, and checks the files without `spare` more drives. Then
/// lets it finish, and runs it once more.
fn kill_then_finish(pool: &mut Pool, command: &mut Command, tree: &Tree, spare: usize) {
    let mut rng = fastrand::Rng::with_seed(pool.drives.len() as u64);
    let columns = |pool: &Pool| -> Vec<Vec<PathBuf>> {
        let present = pool.drives.iter().filter(|drive| drive.exists());
        present.map(|drive| drive_files(drive, "column")).collect()
    };
    for _ in 0..setting("KILL_ROUNDS", 3) {
        let (before, mut process) = (columns(pool), command.start());
        eventually("it begins", || {
            columns(pool) != before || process.has_ended()
        });
        std::thread::sleep(Duration::from_millis(rng.u64(..40)));
        if process.has_ended() {
            process.wait().exits(0);
            break;
        }
        process.signal(Signal::KILL);
        process.wait();
        let first = rng.usize(..3);
        pool.assert_survives_losing(&[first, first + 1][..spare], tree);
    }
    command.succeeds();
    command.succeeds();
    // A removed drive's path is refused once the state directory, which remembers it, was wiped.
    let is_emptied = |drive: &mut PathBuf| fs::read_dir(drive).unwrap().count() == 0;
    pool.drives.pop_if(is_emptied);
    pool.fsck(0);
}

#[test]
fn each_command_finishes_after_kill_9() {
    let mut pool = create(6, &[]);
    let (_, tree) = fill_to(&mut pool, "file", drive_mib() * 3 / 4);
    let mut add = add_command(&mut pool);
    kill_then_finish(&mut pool, &mut add, &tree, 2);

    add_command(&mut pool).arg("--no-rebalance").succeeds();
    let mut rebalance = pool.offline("rebalance");
    kill_then_finish(&mut pool, &mut rebalance, &tree, 2);
    kill_then_finish(&mut pool, rebalance.args(["--width", "7"]), &tree, 2);

    // The first is copied off; the second makes the pool narrower.
    for _ in 0..2 {
        let (mut remove, old) = (
            pool.offline("remove-drive"),
            pool.drives.last().unwrap().clone(),
        );
        kill_then_finish(&mut pool, remove.arg("--old").arg(&old), &tree, 2);
        assert_eq!(fs::read_dir(&old).unwrap().count(), 0);
    }

    pool.destroy(&[5]);
    // The state directory is wiped meanwhile, and with it all memory of that path.
    pool.drives.pop();
    let mut spread = pool.offline("repair");
    kill_then_finish(&mut pool, spread.arg("--spread"), &tree, 1);
    assert_eq!(number(&pool.status(), "width"), 5);
    pool.assert_survives_losing(&[0, 1], &tree);
}
