//! Repairs that are cut short, watched, or run on a mounted pool.

use std::collections::HashMap;
use std::fs;
use std::process::Command;

use crate::harness::*;

const WRITES: &str = "pwrite64,pwritev";

/// A pool whose last drive is lost, and held about 24 MiB.
fn degraded() -> (Pool, Tree) {
    let mut pool = Pool::mounted(&["--policy", "l", "--capacity", "256M"]);
    write_noise(&pool.path("noise"), 48);
    let tree = Tree::read(&pool.mountpoint);
    pool.unmount();
    pool.destroy(&[5]);
    (pool, tree)
}

/// A way to repair: its flags, the files that it writes, and how many MiB those take.
#[derive(Clone, Copy)]
struct Way(&'static [&'static str], &'static str, usize);

const PATCHES: Way = Way(&[], "/patches", 8);
const COLUMNS: Way = Way(&["--full"], "/d6/column", 24);

/// What a repair has stored: all on the last drive, and the patches on the others.
fn stored_bytes(pool: &Pool) -> u64 {
    let patches = pool.drives[..5]
        .iter()
        .flat_map(|it| drive_files(it, "patches"));
    let sizes = patches.filter_map(|file| Some(fs::metadata(file).ok()?.len()));
    used_bytes(&pool.drives[5..]) + sizes.sum::<u64>()
}

/// A repair onto the last drive, with its writes traced into the file `trace`.
fn traced_repair(pool: &Pool, way: Way, strace_flags: &[&str]) -> Command {
    let mut repair = pool.repair_command(&[5]);
    repair.args(way.0);
    let mut strace = Command::new("strace");
    strace
        .args(["-fyz", "-s0", "--seccomp-bpf", "-e", WRITES])
        .args(strace_flags);
    strace.arg("-o").arg(pool.scratch.path("trace"));
    strace.arg(MENDFS).args(repair.get_args());
    strace.env("MENDFS_STATE_DIR", &pool.state_dir);
    strace
}

/// A repair that takes seconds, once it has written so much.
fn repair_under_way(pool: &Pool, way: Way, written_mib: usize) -> Process {
    let delay = format!("--inject={WRITES}:delay_enter=250ms");
    let repair = traced_repair(pool, way, &[&delay]).start();
    eventually("the repair is under way", || {
        stored_bytes(pool) > (written_mib * MIB) as u64
    });
    repair
}

#[test]
fn killed_repair_is_no_worse_and_a_second_run_goes_on() {
    kill_and_go_on(PATCHES);
}

#[test]
fn killed_full_repair_is_no_worse_and_a_second_run_goes_on() {
    kill_and_go_on(COLUMNS);
}

fn kill_and_go_on(way: Way) {
    let (mut pool, tree) = degraded();
    // Late enough for the timed commit to have recorded some groups.
    drop(repair_under_way(&pool, way, way.2 * 7 / 8));
    pool.assert_survives_losing(&[0], &tree);
    pool.fsck(4);

    let report = pool.repair_command(&[5]).args(way.0).succeeds().json();
    let written_bytes = number(&report, "bytes_written");
    let drive_bytes = stored_bytes(&pool);
    assert!(
        written_bytes < drive_bytes * 9 / 10,
        "{written_bytes} of {drive_bytes}"
    );
    pool.fsck(0);
    pool.assert_survives_losing(&[0, 1], &tree);
}

#[test]
fn replacement_that_vanishes_leaves_the_pool_no_worse() {
    let (mut pool, tree) = degraded();
    let repair = repair_under_way(&pool, PATCHES, 2);
    pool.destroy(&[5]);
    let outcome = repair.wait();
    assert!(matches!(outcome.code, Some(4 | 8)), "{outcome}");
    assert!(!pool.drives[5].exists());

    pool.assert_survives_losing(&[0], &tree);
    pool.repair(&[5]);
    pool.assert_survives_losing(&[0, 1], &tree);
}

#[test]
fn replacement_that_fills_can_be_finished_once_it_has_room() {
    let (mut pool, tree) = degraded();
    pool.drives[5] = pool.scratch.disk("small", 300).join("drive");
    pool.scratch
        .shell("fallocate -l 250M small/theirs")
        .succeeds();
    let repair = repair_under_way(&pool, PATCHES, 2);
    pool.scratch
        .shell("cat /dev/zero >> small/theirs")
        .run()
        .says("No space left");
    let outcome = repair.wait();
    assert!(matches!(outcome.code, Some(4 | 8)), "{outcome}");
    outcome.says(&pool.drives[5]);
    pool.assert_survives_losing(&[0], &tree);

    fs::remove_file(pool.scratch.path("small/theirs")).unwrap();
    pool.repair(&[5]);
    pool.assert_survives_losing(&[0, 1], &tree);
}

/// From `7 pwritev(3</d6/column-1>, [...], 2, 4096) = 512`: the file, offset and length.
fn parse_write(line: &str) -> Option<(&str, u64, u64)> {
    let file = line.split_once('<')?.1.split_once('>')?.0;
    let (call, len_bytes) = line.rsplit_once(" = ")?;
    let offset = call.trim_end().strip_suffix(')')?.rsplit_once(", ")?.1;
    Some((file, offset.parse().ok()?, len_bytes.parse().ok()?))
}

#[test]
fn repair_writes_each_file_in_order_and_in_large_pieces() {
    [PATCHES, COLUMNS]
        .into_iter()
        .for_each(assert_writes_in_order);
}

fn assert_writes_in_order(way: Way) {
    let (pool, _) = degraded();
    traced_repair(&pool, way, &[]).succeeds();
    let trace = fs::read_to_string(pool.scratch.path("trace")).unwrap();

    let mut ends = HashMap::new();
    let (mut writes, mut total_bytes) = (0, 0);
    for line in trace.lines().filter(|line| line.contains(way.1)) {
        let (column, offset, len_bytes) = parse_write(line).expect(line);
        let end = ends.insert(column, offset + len_bytes).unwrap_or(0);
        assert!(offset >= end, "out of order: {line}");
        writes += 1;
        total_bytes += len_bytes;
    }
    assert!(total_bytes >= (way.2 * MIB) as u64, "{trace}");
    assert!(total_bytes / writes >= 256 * KIB as u64, "{trace}");
}

#[test]
fn drives_are_replaced_while_the_pool_is_in_use() {
    let (mut pool, _) = degraded();
    pool.mount();
    pool.destroy(&[2]);
    eventually("the loss is noticed", || {
        pool.drive_in(&pool.status(), 2)["state"] != "ok"
    });
    pool.drives[2] = pool.scratch.path("elsewhere");

    let repair = pool.repair_command(&[2, 5]).start();
    let tree = pool.add_sample("meanwhile");
    repair.wait().exits(0);
    assert_eq!(pool.status()["health"], "healthy");
    pool.unmount();
    pool.fsck(0);
    pool.assert_survives_losing(&[0, 1], &tree);
}
