//! Replication beside rsync and `btrfs send`. It needs root, `btrfs-progs` and `rsync`.

use std::fs;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use crate::files::{CHANGED_FILES, FEW_FILES, Tree};
use crate::large::write_file;
use crate::mount::{Scratch, output, peak_mib};
use crate::support::{Result, paired, print_head, row, timed};

const FIRST_ROUNDS: u64 = 5;
const ROUNDS: u64 = 21;

/// A mounted pool and its mounted replica.
struct Pair([Scratch; 2]);

impl Pair {
    fn new(dir: &Path) -> Result<Pair> {
        Ok(Pair([Scratch::mounted(dir)?, Scratch::mounted(dir)?]))
    }

    fn top(&self) -> &Path {
        &self.0[0].top
    }

    /// The seconds that it took, and the bytes that were sent.
    fn replicate(&self) -> Result<(f64, u64)> {
        let mut command = self.0[0].mendfs("replicate");
        command.arg("--json").args([self.top(), &self.0[1].top]);
        let (report, seconds) = timed(|| output(&mut command))?;
        let sent = serde_json::from_slice::<serde_json::Value>(&report)?["sent_bytes"].as_u64();
        Ok((seconds, sent.ok_or("the report lacks sent_bytes")?))
    }

    /// Makes the kernel and the daemons forget the files.
    fn remount(&mut self) -> Result<()> {
        (self.0.iter_mut()).try_for_each(|pool| pool.unmount().and_then(|()| pool.mount()))
    }
}

/// The seconds until the copy is durable.
fn rsync(from: &Path, to: &Scratch) -> Result<f64> {
    let mut command = Command::new("rsync");
    command.arg("-aHAX").arg(from.join("")).arg(&to.top);
    Ok(timed(|| output(&mut command).and_then(|_| to.sync()))?.1)
}

/// Two btrfs filesystems on loop devices, `from` and `to`.
struct Btrfs(TempDir);

impl Btrfs {
    fn new(dir: &Path) -> Result<Btrfs> {
        let btrfs = Btrfs(tempfile::tempdir_in(dir)?);
        btrfs.shell(
            "for side in from to; do truncate -s 100G $side.image; mkfs.btrfs -q $side.image
            mkdir $side; mount -o loop,noatime $side.image $side; done
            btrfs subvolume create from/live",
        )?;
        Ok(btrfs)
    }

    fn shell(&self, script: &str) -> Result<()> {
        let mut command = Command::new("bash");
        command.current_dir(self.0.path());
        output(command.args(["-eo", "pipefail", "-c", script])).map(drop)
    }

    /// The seconds of taking snapshot `number`, and sending it until it is durable.
    fn send(&self, number: u64) -> Result<f64> {
        let parent = number.checked_sub(1).map(|last| format!("-p from/{last}"));
        let script = format!(
            "btrfs subvolume snapshot -r from/live from/{number}
            btrfs send {} from/{number} | btrfs receive to; sync -f to",
            parent.unwrap_or_default()
        );
        Ok(timed(|| self.shell(&script))?.1)
    }
}

impl Drop for Btrfs {
    fn drop(&mut self) {
        let _ = self.shell("umount from to");
    }
}

fn first_copy(dir: &Path, tree: &Path) -> Result<()> {
    let [seconds] = paired(FIRST_ROUNDS, |side, _| {
        let mut pair = Pair::new(dir)?;
        rsync(tree, &pair.0[0])?;
        pair.remount()?;
        Ok([match side {
            0 => pair.replicate()?.0,
            _ => rsync(pair.top(), &pair.0[1])?,
        }])
    })?;
    row("first copy of a tree, against rsync", seconds);
    Ok(())
}

fn changes(dir: &Path, files: u64) -> Result<()> {
    let trees = [files, FEW_FILES, files].map(Tree::spread);
    let (pairs, btrfs) = ([Pair::new(dir)?, Pair::new(dir)?], Btrfs::new(dir)?);
    let tops = [
        pairs[0].top(),
        pairs[1].top(),
        &btrfs.0.path().join("from/live"),
    ];
    (trees.iter().zip(tops)).try_for_each(|(tree, top)| tree.create(top))?;
    let send = |side: usize, number: u64| match pairs.get(side) {
        Some(pair) => Ok(pair.replicate()?.0),
        None => btrfs.send(number),
    };
    let [first, _, first_of_btrfs] = [send(0, 0)?, send(1, 0)?, send(2, 0)?];
    let [[many, few, peer]] = paired(ROUNDS, |side, round| {
        trees[side].change(tops[side], round)?;
        Ok([send(side, round + 1)?])
    })?;
    let peaks = pairs[0].0.each_ref().map(|pool| peak_mib(pool.pid().ok()?));

    let copy = Scratch::mounted(dir)?;
    let first_of_rsync = rsync(tops[0], &copy)?;
    trees[0].change(tops[0], ROUNDS)?;
    row(
        &format!("first copy of {files} files, against rsync"),
        [first, first_of_rsync],
    );
    row("against btrfs", [first, first_of_btrfs]);
    row(
        &format!("{CHANGED_FILES} changes, against rsync"),
        [many, rsync(tops[0], &copy)?],
    );
    row("against btrfs", [many, peer]);
    row(
        &format!("against the same among {FEW_FILES} files"),
        [many, few],
    );
    println!(
        "\nThe daemons' peaks, in MiB: {:.0?}",
        peaks.map(Option::unwrap_or_default)
    );
    Ok(())
}

fn rename_and_clone(dir: &Path) -> Result<()> {
    let pair = Pair::new(dir)?;
    let [first, second, third] = ["first", "second", "third"].map(|name| pair.top().join(name));
    write_file(&first, 1024)?;
    pair.replicate()?;
    fs::rename(first, &second)?;
    println!("Bytes sent for renaming 1 GiB: {}", pair.replicate()?.1);
    output(Command::new("cp").args([second, third]))?;
    println!("Bytes sent for copying it: {}", pair.replicate()?.1);
    Ok(())
}

pub fn report(dir: &Path, tree: &Path, files: u64) -> Result<()> {
    print_head();
    first_copy(dir, tree)?;
    changes(dir, files.max(FEW_FILES))?;
    rename_and_clone(dir)
}
