//! What snapshots and instant copies cost.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use crate::files::{CHANGED_FILES, FEW_FILES, Tree};
use crate::large::write_file;
use crate::mount::{Scratch, output};
use crate::support::{Result, paired, print_head, row, timed};

const ROUNDS: u64 = 21;
const SYNCED_FILES: u64 = 20_000;
const SNAPSHOTS: u64 = 100;

fn snapshot(scratch: &Scratch, verb: &str, name: &str) -> Result<f64> {
    let mut command = scratch.mendfs("snapshot");
    Ok(timed(|| output(command.arg(verb).arg(&scratch.top).arg(name)))?.1)
}

/// The longest that a small change or a look waits while a snapshot is deleted, and how long that takes.
fn longest_wait_in_deletion(scratch: &Scratch, name: &str) -> Result<[f64; 2]> {
    let probe = scratch.top.join("probe");
    std::thread::scope(|scope| {
        let deleting =
            scope.spawn(|| snapshot(scratch, "delete", name).map_err(|error| error.to_string()));
        let mut longest: f64 = 0.0;
        while !deleting.is_finished() {
            longest = longest.max(timed(|| Ok(fs::write(&probe, "x")?))?.1);
            longest = longest.max(timed(|| scratch.sync())?.1);
            std::thread::sleep(Duration::from_millis(5));
        }
        Ok([
            longest,
            deleting.join().map_err(|_| "the deletion panicked")??,
        ])
    })
}

fn many_files(dir: &Path, files: u64) -> Result<()> {
    let trees = [files, FEW_FILES].map(Tree::spread);
    let pools = [Scratch::mounted(dir)?, Scratch::mounted(dir)?];
    trees
        .iter()
        .zip(&pools)
        .try_for_each(|(tree, pool)| tree.create(&pool.top))?;
    let [take, diff, rollback] = paired(ROUNDS, |side, round| {
        let (tree, pool, name) = (trees[side], &pools[side], round.to_string());
        let take = snapshot(pool, "create", &name)?;
        tree.change(&pool.top, round)?;
        let diff = snapshot(pool, "diff", &name)?;
        let mut rollback = pool.mendfs("snapshot");
        rollback
            .arg("rollback")
            .arg(&pool.top)
            .args([&name, "--discard"]);
        Ok([take, diff, timed(|| output(&mut rollback))?.1])
    })?;
    let sizes = format!("{files} files against {FEW_FILES}");
    row(&format!("take one: {sizes}"), take);
    row(&format!("diff of {CHANGED_FILES} changes: {sizes}"), diff);
    row(
        &format!("roll back {CHANGED_FILES} changes: {sizes}"),
        rollback,
    );

    (1..ROUNDS)
        .try_for_each(|round| snapshot(&pools[0], "delete", &round.to_string()).map(drop))?;
    output(
        Command::new("find")
            .arg(&pools[0].top)
            .args(["-mindepth", "1", "-delete"]),
    )?;
    let waits = longest_wait_in_deletion(&pools[0], "0")?;
    row(
        &format!("delete one of {files} files: longest call, against all"),
        waits,
    );
    Ok(())
}

/// Each round rewrites one file in ten, and only one of the pools has had a snapshot before each.
fn rsync(dir: &Path) -> Result<()> {
    let (source, pools) = (
        tempfile::tempdir_in(dir)?,
        [Scratch::mounted(dir)?, Scratch::mounted(dir)?],
    );
    let tree = Tree {
        files: SYNCED_FILES,
        per_directory: 100,
    };
    tree.create(source.path())?;
    let mut rng = fastrand::Rng::with_seed(1);
    let mut change = |count: u64| -> Result<()> {
        for file in rng.choose_multiple(0..SYNCED_FILES, count as usize) {
            let bytes: Vec<u8> = std::iter::repeat_with(|| rng.u8(..)).take(4096).collect();
            fs::write(tree.path(source.path(), file), bytes)?;
        }
        Ok(())
    };
    let copy = |pool: &Scratch| {
        let mut rsync = Command::new("rsync");
        rsync
            .args(["-a", "--modify-window=-1"])
            .arg(source.path().join(""))
            .arg(&pool.top);
        Ok(timed(|| output(&mut rsync).and_then(|_| pool.sync()))?.1)
    };
    for round in 0..SNAPSHOTS {
        change(if round == 0 {
            SYNCED_FILES
        } else {
            SYNCED_FILES / 100
        })?;
        pools.iter().try_for_each(|pool| copy(pool).map(drop))?;
        snapshot(&pools[0], "create", &round.to_string())?;
    }
    let mut changed_for: Option<u64> = None;
    let [seconds] = paired(ROUNDS, |side, round| {
        if changed_for.replace(round) != Some(round) {
            change(SYNCED_FILES / 10)?;
            snapshot(&pools[0], "create", &format!("round {round}"))?;
        }
        copy(&pools[side]).map(|seconds| [seconds])
    })?;
    row(
        &format!("rsync of changes: {SNAPSHOTS} snapshots against none"),
        seconds,
    );
    Ok(())
}

fn large_file(dir: &Path, mib: u64) -> Result<()> {
    let pool = Scratch::mounted(dir)?;
    let [first, second] = ["first", "second"].map(|name| pool.top.join(name));
    let write = timed(|| write_file(&first, mib))?.1;
    let copy =
        timed(|| output(Command::new("cp").args([&first, &second])).and_then(|_| pool.sync()))?.1;
    row(
        &format!("cp of {mib} MiB, against writing it"),
        [copy, write],
    );
    snapshot(&pool, "create", "large")?;
    [first, second].iter().try_for_each(fs::remove_file)?;
    let waits = longest_wait_in_deletion(&pool, "large")?;
    row(
        &format!("delete one of {mib} MiB: longest call, against all"),
        waits,
    );
    Ok(())
}

pub fn report(dir: &Path, files: u64, mib: u64) -> Result<()> {
    print_head();
    many_files(dir, files.max(FEW_FILES))?;
    rsync(dir)?;
    large_file(dir, mib)
}
