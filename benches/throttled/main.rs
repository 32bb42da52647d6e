//! Large writes, reads and rebuilds on drives as slow as disks:
//! `cargo bench --bench throttled`.
//!
//! Each time is set against two limits, both from the bytes that the drives
//! counted: what the busiest drive needs for its own, and what each would need
//! if all had an equal share.

#[path = "../support/mod.rs"]
mod support;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use clap::Parser;
use mendfs::host::Host;
use mendfs::ids::Ino;
use mendfs::layout::policy::Policy;
use mendfs::pool::{self, Access, CreateOptions, Health, OpenOptions, Pool};
use mendfs::units::{format_size, parse_size};
use mendfs::upkeep::{self, Background, HealOptions, Healer, JobRunner, RepairOptions};

use crate::support::{
    CHUNK_BYTES, DRIVES, Model, Modelled, Noise, Result, as_drives, drives_in, ensure, median,
    timed, write_file,
};

const DISK: Model = Model {
    capacity_bytes: 4_000_000_000_000,
    bytes_per_second: 100e6,
    seek: Duration::from_millis(8),
    shares_logs: false,
};
const WORKS: [&str; 5] = [
    "write",
    "read",
    "rebuild one drive",
    "read beside a rebuild",
    "rebuild beside a reader",
];

#[derive(Parser)]
struct Options {
    /// The size of the file
    #[arg(long, default_value = "1GiB", value_parser = parse_size)]
    size: u64,
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    #[arg(long, default_value = "l,m,h", value_delimiter = ',')]
    policies: Vec<Policy>,
    /// Where the drives' bytes are kept. In memory, no real disk adds its own delays
    #[arg(long, default_value = "/dev/shm")]
    dir: PathBuf,
    /// Passed by Cargo
    #[arg(long, hide = true)]
    bench: bool,
}

/// All in seconds.
#[derive(Clone, Copy)]
struct Timing {
    took: f64,
    busiest: f64,
    seeking: f64,
    even: f64,
}

fn measure<T>(drives: &[Arc<Modelled>], work: impl FnOnce() -> Result<T>) -> Result<(T, Timing)> {
    let take_spent = || -> Vec<_> { drives.iter().map(|drive| drive.take_spent()).collect() };
    take_spent();
    let (result, took) = timed(work)?;
    let spent = take_spent();
    let busiest = spent
        .iter()
        .max_by_key(|spent| spent.transferring)
        .ok_or("no drives")?;
    let all: Duration = spent.iter().map(|spent| spent.transferring).sum();
    let timing = Timing {
        took,
        busiest: busiest.transferring.as_secs_f64(),
        seeking: busiest.seeking.as_secs_f64(),
        even: all.as_secs_f64() / DRIVES as f64,
    };
    Ok((result, timing))
}

/// Measures `work` on the pool, opened as a mount opens it.
fn mounted<T>(
    drives: &[Arc<Modelled>],
    work: impl FnOnce(&Arc<Pool>) -> Result<T>,
) -> Result<(T, Timing)> {
    let pool = Pool::open(&as_drives(drives), &OpenOptions::new(Access::Write))?;
    let healer = Healer::new(&pool, &JobRunner::new(&pool), HealOptions::default());
    let background = Background::start(&pool, healer);
    let measured = measure(drives, || work(&pool));
    background.stop();
    pool.close()?;
    measured
}

fn read_file(pool: &Arc<Pool>, noise: &Noise, ino: Ino, chunks: u64) -> Result<()> {
    (0..chunks).try_for_each(|index| {
        let read = pool.read(ino, index * CHUNK_BYTES as u64, CHUNK_BYTES)?;
        ensure(read == noise.chunk(index), "the file read back wrong")
    })
}

/// Reads the file round and round until told to stop. Returns how many times.
fn read_until(pool: &Arc<Pool>, ino: Ino, chunks: u64, stop: &AtomicBool) -> Option<f64> {
    let mut done: u64 = 0;
    while !stop.load(Ordering::Relaxed) {
        (pool.read(ino, done % chunks * CHUNK_BYTES as u64, CHUNK_BYTES)).ok()?;
        done += 1;
    }
    Some(done as f64 / chunks as f64)
}

/// With a `reader`, which is a file and its chunks, also says how often that was read meanwhile.
fn rebuild(
    drives: &[Arc<Modelled>],
    column_bytes: u64,
    reader: Option<(Ino, u64)>,
) -> Result<(Timing, f64)> {
    let all = as_drives(drives);
    std::fs::remove_dir_all(all[0].path())?;
    drives[0].prepare_column(column_bytes)?;
    let pool = Pool::open(&all, &OpenOptions::new(Access::Repair))?;
    let options = RepairOptions {
        onto: vec![all[0].clone()],
        ..RepairOptions::default()
    };
    let stop = AtomicBool::new(false);
    let (repaired, reads) = std::thread::scope(|scope| {
        let read = |(ino, chunks): (Ino, u64)| read_until(&pool, ino, chunks, &stop);
        let reading = scope.spawn(move || reader.map_or(Some(0.0), read));
        let repaired = measure(drives, || Ok(upkeep::repair(&pool, &options, &())?));
        stop.store(true, Ordering::Relaxed);
        (repaired, reading.join().ok().flatten())
    });
    let (report, timing) = repaired?;
    pool.close()?;
    ensure(report.health == Health::Healthy, "the repair left damage")?;
    Ok((timing, reads.ok_or("a read failed")?))
}

/// One timing for each of [`WORKS`].
fn round(root: &Path, size_bytes: u64, policy: Policy, noise: &Noise) -> Result<[Timing; 5]> {
    let drives = drives_in(root, DISK);
    // Mode-L's columns are the longest: half the data, and some padding.
    let column_bytes = size_bytes / 2 + size_bytes / 256;
    for drive in &drives {
        drive.prepare_column(column_bytes)?;
    }
    let create = CreateOptions {
        policy,
        ..CreateOptions::default()
    };
    pool::create(&as_drives(&drives), &[], &create, &Host::default())?;
    let chunks = size_bytes.div_ceil(CHUNK_BYTES as u64);
    let (ino, write) = mounted(&drives, |pool| write_file(pool, noise, chunks))?;
    let (alone, _) = rebuild(&drives, column_bytes, None)?;
    let (shared, reads) = rebuild(&drives, column_bytes, Some((ino, chunks)))?;
    let shared_read = Timing {
        took: shared.took / reads,
        busiest: shared.busiest / reads,
        seeking: shared.seeking / reads,
        even: shared.even / reads,
    };
    let ((), read) = mounted(&drives, |pool| read_file(pool, noise, ino, chunks))?;
    for drive in as_drives(&drives) {
        std::fs::remove_dir_all(drive.path())?;
    }
    Ok([write, read, alone, shared_read, shared])
}

fn main() -> Result<()> {
    let (options, noise) = (Options::parse(), Noise::new());
    let root = tempfile::tempdir_in(&options.dir)?;
    println!(
        "{} on {DRIVES} drives, medians of {} rounds.\n",
        format_size(options.size),
        options.rounds
    );
    println!(
        "| policy | work | seconds | file MB/s | of the busiest drive | of which seeks | of an even spread |"
    );
    println!("|---|---|---|---|---|---|---|");
    for policy in &options.policies {
        let rounds = (0..options.rounds).map(|_| round(root.path(), options.size, *policy, &noise));
        let rounds = rounds.collect::<Result<Vec<[Timing; 5]>>>()?;
        for (index, work) in WORKS.into_iter().enumerate() {
            let middle = |of: fn(&Timing) -> f64| {
                median(rounds.iter().map(|round| of(&round[index])).collect())
            };
            let took = middle(|timing| timing.took);
            println!(
                "| {policy} | {work} | {took:.2} | {:.0} | {:.2} | {:.2} | {:.2} |",
                options.size as f64 / took / 1e6,
                middle(|timing| timing.took / timing.busiest),
                middle(|timing| timing.seeking / timing.busiest),
                middle(|timing| timing.took / timing.even),
            );
        }
    }
    Ok(())
}
