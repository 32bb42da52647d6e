//! Whether any call or background step takes the pool from the others, whatever has been stored.
//!
//! Each step runs while another program keeps making small calls on a file of its own. The table
//! has the daemon's CPU time beside the clock's, since other programs on the machine change it less.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rustix::fs::{FallocateFlags, SeekFrom};

use crate::mount::{Scratch, cpu_seconds, output, peak_mib};
use crate::support::{Noise, Result, ensure};

const PAGE_BYTES: u64 = 4096;
const BLOCK_BYTES: u64 = 4 << 20;
/// The file of many extents repeats so many pages.
const PATTERN_PAGES: u64 = 1000;
const LOOK_EVERY: Duration = Duration::from_millis(10);
/// Seldom enough for a step to gather the largest commit that it may.
const SYNC_EVERY: Duration = Duration::from_secs(1);
/// Upkeep takes a pool for idle after 2 s, so it has begun its work within this.
const QUIET_FOR: Duration = Duration::from_secs(3);

struct Step {
    name: &'static str,
    /// The daemon's.
    cpu_seconds: f64,
    /// The other program's longest call, by the clock and by the daemon's CPU time.
    longest_wait: [f64; 2],
    /// The same for an `fsync`, which also waits for the drives to take what the step has changed.
    longest_sync: [f64; 2],
    peak_mib: f64,
}

/// A mounted pool, and the steps that have been measured on it.
struct Trial {
    pool: Scratch,
    steps: Vec<Step>,
}

impl Trial {
    fn new(dir: &Path) -> Result<Trial> {
        let mut pool = Scratch::create(dir, "h")?;
        pool.mount_with_snapshots()?;
        let steps = Vec::new();
        Ok(Trial { pool, steps })
    }

    fn path(&self, name: &str) -> PathBuf {
        self.pool.top.join(name)
    }

    fn create(&self, name: &str) -> Result<File> {
        let mut options = File::options();
        let options = options.read(true).write(true).create(true);
        Ok(options.open(self.path(name))?)
    }

    /// Runs `mendfs WORDS... POOL LAST...`.
    fn run(&self, words: &[&str], last: &[&str]) -> Result<()> {
        let mut command = self.pool.mendfs(words[0]);
        output(command.args(&words[1..]).arg(&self.pool.top).args(last)).map(drop)
    }

    /// Measures `work`, and the commit that makes it durable.
    fn step(&mut self, name: &'static str, work: impl FnOnce(&Trial) -> Result<()>) -> Result<()> {
        let (pid, other) = (self.pool.pid()?, self.create("other")?);
        // This sets the peak back to the memory that is resident now.
        fs::write(format!("/proc/{pid}/clear_refs"), "5")?;
        let (before, is_over) = (cpu_seconds(pid), AtomicBool::new(false));
        let (worked, [wait, sync]) = std::thread::scope(|scope| {
            let probes = [(look as Call, LOOK_EVERY), (File::sync_all, SYNC_EVERY)];
            let (other, is_over) = (&other, &is_over);
            let probing = probes.map(|it| scope.spawn(move || probe(other, it, pid, is_over)));
            let worked = work(self).and_then(|()| Ok(other.sync_all()?));
            is_over.store(true, Ordering::Relaxed);
            (
                worked,
                probing.map(|it| it.join().map_err(|_| "a probe panicked")),
            )
        });
        worked.map_err(|error| format!("{name}: {error}"))?;
        self.steps.push(Step {
            name,
            cpu_seconds: cpu_seconds(pid) - before,
            longest_wait: wait??,
            longest_sync: sync??,
            peak_mib: peak_mib(pid).ok_or("the daemon has died")?,
        });
        Ok(())
    }

    fn await_upkeep(&self) -> Result<()> {
        let pid = self.pool.pid()?;
        loop {
            let before = cpu_seconds(pid);
            std::thread::sleep(QUIET_FOR);
            if cpu_seconds(pid) - before < QUIET_FOR.as_secs_f64() / 10.0 {
                return Ok(());
            }
        }
    }
}

type Call = fn(&File) -> std::io::Result<()>;

/// Asks for an xattr, which the kernel never caches.
fn look(file: &File) -> std::io::Result<()> {
    match rustix::fs::fgetxattr(file, "user.none", &mut [0_u8; 1]) {
        Ok(_) | Err(rustix::io::Errno::NODATA) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

/// Makes a call again and again, until told to stop, and returns the longest that it took. The
/// call should change nothing, so that upkeep still finds the pool idle.
fn probe(
    file: &File,
    (call, every): (Call, Duration),
    pid: u32,
    is_over: &AtomicBool,
) -> std::io::Result<[f64; 2]> {
    let (mut longest, mut next) = ([0.0_f64; 2], Instant::now());
    while !is_over.load(Ordering::Relaxed) {
        let (start, before) = (Instant::now(), cpu_seconds(pid));
        if start < next {
            std::thread::sleep(LOOK_EVERY);
            continue;
        }
        call(file)?;
        longest[0] = longest[0].max(start.elapsed().as_secs_f64());
        longest[1] = longest[1].max(cpu_seconds(pid) - before);
        next = Instant::now() + every;
    }
    Ok(longest)
}

/// Copies a file to its own end until it is so long.
fn repeat(file: &File, size_bytes: u64) -> Result<()> {
    let mut end = file.metadata()?.len();
    while end < size_bytes {
        let len_bytes = end.min(size_bytes - end) as usize;
        let copied =
            rustix::fs::copy_file_range(file, Some(&mut 0), file, Some(&mut end), len_bytes);
        ensure(copied? > 0, "a copy stopped short")?;
    }
    Ok(())
}

fn punch(file: &File, offset: u64, len_bytes: u64) -> Result<()> {
    let mode = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    Ok(rustix::fs::fallocate(file, mode, offset, len_bytes)?)
}

fn seek_hole(path: &Path) -> Result<()> {
    Ok(rustix::fs::seek(File::open(path)?, SeekFrom::Hole(0)).map(drop)?)
}

/// What is done to the one large file of a pool, which is called `file`.
fn use_and_delete(mut trial: Trial, file: File) -> Result<Vec<Step>> {
    let size_bytes = file.metadata()?.len();
    let in_snapshot = trial.pool.snapshots().join("a/file");
    trial.step("upkeep", Trial::await_upkeep)?;
    trial.step("snapshot create", |it| {
        it.run(&["snapshot", "create"], &["a"])
    })?;
    trial.step("100 writes, each synced", |_| {
        (0..100).try_for_each(|index| {
            file.write_all_at(&[1; PAGE_BYTES as usize], size_bytes / 100 * index)?;
            Ok(file.sync_all()?)
        })
    })?;
    trial.step("100 small copies", |it| {
        let other = it.create("other")?;
        (0..100).try_for_each(|_| {
            rustix::fs::copy_file_range(&file, Some(&mut 0), &other, Some(&mut 0), 1 << 16)?;
            Ok(())
        })
    })?;
    trial.step("SEEK_HOLE", |it| seek_hole(&it.path("file")))?;
    trial.step("inspect", |it| {
        output(it.pool.mendfs("inspect").arg(it.path("file"))).map(drop)
    })?;
    trial.step("snapshot diff", |it| it.run(&["snapshot", "diff"], &["a"]))?;
    trial.step("scrub", |it| it.run(&["scrub"], &[]))?;
    trial.step("punch half", |_| punch(&file, 0, size_bytes / 2))?;
    trial.step("SEEK_HOLE in the snapshot", |_| seek_hole(&in_snapshot))?;
    trial.step("fsck", |it| it.run(&["fsck"], &[]))?;
    drop(file);
    trial.step("delete", |it| {
        fs::remove_file(it.path("file"))?;
        it.await_upkeep()
    })?;
    trial.step("status", |it| it.run(&["status"], &[]))?;
    trial.step("snapshot list", |it| it.run(&["snapshot", "list"], &[]))?;
    trial.step("snapshot delete", |it| {
        it.run(&["snapshot", "delete"], &["a"])
    })?;
    Ok(trial.steps)
}

/// A third of the block is dead, which makes upkeep look at it.
fn clones(dir: &Path, count: u64) -> Result<Vec<Step>> {
    let (mut trial, len_bytes) = (Trial::new(dir)?, BLOCK_BYTES / 16 * 11);
    let (file, noise) = (trial.create("file")?, Noise::new());
    (0..BLOCK_BYTES >> 20).try_for_each(|mib| file.write_all_at(&noise.chunk(mib), mib << 20))?;
    file.sync_all().and_then(|()| file.set_len(len_bytes))?;
    trial.step("make them", |_| repeat(&file, count * len_bytes))?;
    use_and_delete(trial, file)
}

/// Its pages lie in two blocks by turns. Half of each block dies, so upkeep moves every extent.
fn extents(dir: &Path, count: u64) -> Result<Vec<Step>> {
    let mut trial = Trial::new(dir)?;
    let (file, filler, noise) = (trial.create("file")?, trial.create("filler")?, Noise::new());
    for first in [0, 1] {
        for page in (first..PATTERN_PAGES).step_by(2) {
            let bytes = &noise.chunk(page)[..PAGE_BYTES as usize];
            [&file, &filler]
                .iter()
                .try_for_each(|it| it.write_all_at(bytes, page * PAGE_BYTES))?;
        }
        file.sync_all()?;
    }
    trial.step("make them", |_| {
        repeat(&file, count * PAGE_BYTES)?;
        Ok(filler.set_len(0)?)
    })?;
    use_and_delete(trial, file)
}

/// Each has its own version of one file, and a copy of one block that the others share.
fn snapshots(dir: &Path, count: u64) -> Result<Vec<Step>> {
    let mut trial = Trial::new(dir)?;
    let (file, noise) = (trial.create("file")?, Noise::new());
    let (source, copy) = (trial.create("source")?, trial.create("copy")?);
    source.write_all_at(&noise.chunk(0), 0)?;
    trial.step("make them", |it| {
        (0..count).try_for_each(|index| {
            file.write_all_at(&noise.chunk(index)[..PAGE_BYTES as usize], 0)?;
            rustix::fs::copy_file_range(&source, Some(&mut 0), &copy, Some(&mut 0), 1 << 20)?;
            it.run(&["snapshot", "create"], &[&index.to_string()])
        })?;
        Ok(source.set_len(0).and_then(|()| copy.set_len(0))?)
    })?;
    trial.step("upkeep", Trial::await_upkeep)?;
    trial.step("status", |it| it.run(&["status"], &[]))?;
    trial.step("snapshot list", |it| it.run(&["snapshot", "list"], &[]))?;
    trial.step("snapshot diff", |it| it.run(&["snapshot", "diff"], &["0"]))?;
    trial.step("read a file in each", |it| {
        let mut all = it.pool.snapshots().read_dir()?;
        all.try_for_each(|entry| Ok(fs::read(entry?.path().join("file")).map(drop)?))
    })?;
    trial.step("scrub", |it| it.run(&["scrub"], &[]))?;
    trial.step("fsck", |it| it.run(&["fsck"], &[]))?;
    trial.step("delete a tenth", |it| {
        let mut names = (0..count).step_by(10).map(|index| index.to_string());
        names.try_for_each(|name| it.run(&["snapshot", "delete"], &[&name]))
    })?;
    Ok(trial.steps)
}

fn compare(
    dir: &Path,
    count: u64,
    what: &str,
    trial: fn(&Path, u64) -> Result<Vec<Step>>,
) -> Result<()> {
    let tenth = count / 10;
    let steps = trial(dir, tenth)?.into_iter().zip(trial(dir, count)?);
    println!(
        "| {what} | CPU s with {tenth} | with {count} | longest other call, s | in CPU s | longest fsync, s | in CPU s | peak MiB |"
    );
    println!("|---|---|---|---|---|---|---|---|");
    for (small, large) in steps {
        let [wait, cpu_wait] = [0, 1].map(|by| small.longest_wait[by].max(large.longest_wait[by]));
        let [sync, cpu_sync] = [0, 1].map(|by| small.longest_sync[by].max(large.longest_sync[by]));
        println!(
            "| {} | {:.2} | {:.2} | {wait:.2} | {cpu_wait:.2} | {sync:.2} | {cpu_sync:.2} | {:.0} |",
            large.name,
            small.cpu_seconds,
            large.cpu_seconds,
            small.peak_mib.max(large.peak_mib)
        );
    }
    println!();
    Ok(())
}

pub fn report(dir: &Path, rows: u64, snapshot_count: u64) -> Result<()> {
    compare(dir, rows, "clones of one block", clones)?;
    compare(dir, rows, "extents of one file", extents)?;
    compare(dir, snapshot_count, "snapshots", snapshots)
}
