//! How time and memory grow with the pool: `cargo bench --bench scale -- PART`.

mod bounds;
mod encryption;
mod files;
mod forge;
mod large;
mod mount;
mod replication;
mod snapshots;
mod support;
mod synthetic;

use std::path::PathBuf;

use clap::{Parser, ValueEnum};
use mendfs::units::parse_size;

use crate::support::Result;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// Many files against a tenth as many, through a mount
    Files,
    /// Much data against a tenth as much, through a mount
    Bytes,
    /// The metadata of a large pool, without its data
    Synthetic,
    /// What snapshots and instant copies cost, through a mount
    Snapshots,
    /// Many clones, extents and snapshots: how long other calls wait, through a mount
    Bounds,
    /// Encrypted pools beside a plain one, and beside gocryptfs on that
    Encryption,
    /// Replication beside rsync and btrfs
    Replication,
}

#[derive(Parser)]
struct Options {
    #[arg(default_values = ["files", "bytes", "synthetic", "snapshots", "bounds", "encryption", "replication"])]
    parts: Vec<Part>,
    /// The larger number of files
    #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u64).range(10..))]
    files: u64,
    /// The larger amount of data
    #[arg(long, default_value = "10GiB", value_parser = parse_size)]
    bytes: u64,
    /// The data that the synthetic metadata describes
    #[arg(long, default_value = "1TB", value_parser = parse_size)]
    synthetic: u64,
    /// The larger number of clones, and of extents
    #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u64).range(10_000..))]
    extents: u64,
    /// The larger number of snapshots
    #[arg(long, default_value_t = 4000, value_parser = clap::value_parser!(u64).range(10..))]
    snapshots: u64,
    /// The tree of small files
    #[arg(long, default_value = "/usr/include")]
    tree: PathBuf,
    /// On the disk to measure
    #[arg(long, default_value = "/var/tmp")]
    dir: PathBuf,
    /// Runs one step on the synthetic pool in --dir, so that its memory is its own
    #[arg(long, hide = true)]
    step: Option<synthetic::Step>,
    /// Passed by Cargo
    #[arg(long, hide = true)]
    bench: bool,
}

/// One figure, at one size.
struct Figure {
    name: &'static str,
    value: f64,
}

fn figure(name: &'static str, value: f64) -> Figure {
    Figure { name, value }
}

/// Prints the figures at a tenth of `size` beside those at `size`.
fn compare(size: u64, unit: &str, measure: impl Fn(u64) -> Result<Vec<Figure>>) -> Result<()> {
    let small = (size / 10).max(1);
    let figures = measure(small)?.into_iter().zip(measure(size)?);
    println!("| | {small} {unit} | {size} {unit} | ratio |\n|---|---|---|---|");
    for (before, after) in figures {
        println!(
            "| {} | {:.3} | {:.3} | {:.2} |",
            after.name,
            before.value,
            after.value,
            after.value / before.value
        );
    }
    println!();
    Ok(())
}

fn main() -> Result<()> {
    let options = Options::parse();
    let dir = &options.dir;
    if let Some(step) = options.step {
        return synthetic::run_step(step, dir, options.synthetic);
    }
    for part in &options.parts {
        match part {
            Part::Files => {
                let (spread, flat) = (files::SPREAD, u64::MAX);
                compare(options.files, "files", |n| files::measure(dir, n, spread))?;
                compare(options.files, "in one directory", |n| {
                    files::measure(dir, n, flat)
                })?;
            }
            Part::Bytes => compare(options.bytes >> 20, "MiB", |mib| large::measure(dir, mib))?,
            Part::Snapshots => snapshots::report(dir, options.files, options.bytes >> 20)?,
            Part::Bounds => bounds::report(dir, options.extents, options.snapshots)?,
            Part::Encryption => encryption::report(dir, &options.tree, options.bytes >> 20)?,
            Part::Replication => replication::report(dir, &options.tree, options.files)?,
            Part::Synthetic => synthetic::report(dir, options.synthetic)?,
        }
    }
    Ok(())
}
