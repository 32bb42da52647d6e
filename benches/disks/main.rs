//! Whole systems on six modelled hard disks: `cargo bench --bench disks`, as root.
//!
//! mendfs runs on ext4 under each policy, and the kernel's btrfs raid6 is the peer. It needs
//! `btrfs-progs`, `e2fsprogs` and `rsync`.

mod days;
mod disk;
mod head;
mod race;
mod systems;

use std::error::Error;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use clap::Parser;
use signal_hook::consts::{SIGINT, SIGTERM};

use self::disk::Disk;
use self::head::Speed;
use self::race::{Figures, Race};
use self::systems::{Btrfs, Mendfs, System};

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

const PEER: &str = "btrfs";

/// The disks are served by this process, so it must outlive all that is mounted on them.
static IS_STOPPED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

#[derive(Parser)]
struct Options {
    /// Ordinary days, large files and repair, large files on a mirror of two disks, or replicating
    /// them to six more disks or to one
    #[arg(default_value = "days", value_parser = ["days", "large", "mirror", "replica", "usb"])]
    part: String,
    #[arg(long, default_value = "adaptive,m,h,btrfs", value_delimiter = ',', value_parser = ["adaptive", "l", "m", "h", "encrypted", PEER])]
    systems: Vec<String>,
    /// The size of the large files together, in units of 64 MiB
    #[arg(long, default_value_t = 16, value_parser = clap::value_parser!(u8).range(1..=64))]
    size: u8,
    /// What a disk reads or writes in a second, in MB
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u16).range(1..))]
    mbps: u16,
    #[arg(long, default_value_t = 8)]
    seek_ms: u8,
    /// The tree of small files
    #[arg(long, default_value = "/usr/include")]
    tree: PathBuf,
    /// Where the disks' bytes are kept, which takes about twelve times the size
    #[arg(long, default_value = "/dev/shm")]
    dir: PathBuf,
    /// Passed by Cargo
    #[arg(long, hide = true)]
    bench: bool,
}

/// Runs a program with some arguments, and gives what it printed.
macro_rules! run {
    ($program:expr $(, $argument:expr)*) => {
        $crate::output_of(std::process::Command::new($program)$(.arg($argument))*)
    };
}
use run;

fn output_of(command: &mut Command) -> Result<String> {
    let output = command
        .stdin(Stdio::null())
        .output()
        .map_err(|error| format!("{command:?}: {error}"))?;
    if output.status.success() {
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    } else {
        Err(format!("{command:?}: {}", String::from_utf8_lossy(&output.stderr)).into())
    }
}

fn check_not_stopped() -> Result<()> {
    if IS_STOPPED.load(Ordering::Relaxed) {
        Err("interrupted".into())
    } else {
        Ok(())
    }
}

/// Lends `work` a mounted system on so many disks and a spare.
fn with_system(
    name: &str,
    count: usize,
    (data, options): (&[u8], &Options),
    work: impl FnOnce(&mut Race<'_>) -> Result<()>,
) -> Result<Figures> {
    let root = tempfile::tempdir_in(&options.dir)?;
    let speed = Speed {
        bytes_per_second: f64::from(options.mbps) * 1e6,
        seek: Duration::from_millis(options.seek_ms.into()),
    };
    let disks = (0..=count).map(|number| Disk::new(root.path(), &format!("disk{number}"), speed));
    let (disks, mountpoint) = (
        disks.collect::<Result<Vec<Disk>>>()?,
        root.path().join("mnt"),
    );
    std::fs::create_dir(&mountpoint)?;
    let system: Box<dyn System> = match name {
        PEER => Box::new(Btrfs::new(&disks, &mountpoint)?),
        _ => Box::new(Mendfs::new(&disks, &mountpoint, name)?),
    };
    let mut race = Race {
        system,
        disks: &disks,
        mountpoint: &mountpoint,
        data,
        tree: &options.tree,
        figures: Figures::new(),
    };
    race.system.mount()?;
    work(&mut race)?;
    Ok(std::mem::take(&mut race.figures))
}

fn race(name: &str, data: &[u8], options: &Options) -> Result<Figures> {
    let (part, given) = (options.part.as_str(), (data, options));
    let replicate = |source: &mut Race<'_>, count: usize| {
        with_system(name, count, given, |replica| source.replicate_to(replica)).map(drop)
    };
    with_system(
        name,
        if part == "mirror" { 2 } else { 6 },
        given,
        |race| match part {
            "days" => race.ordinary_days(),
            "mirror" => race.large_files_alone(),
            "replica" => replicate(race, 6),
            "usb" => replicate(race, 1),
            _ => race.large_files_and_repair(),
        },
    )
}

/// Each of mendfs's figures is followed by its ratio to the peer's.
fn print_table(results: &[(&String, Figures)]) {
    let names: Vec<&str> = results.iter().map(|(name, _)| name.as_str()).collect();
    println!(
        "| | {} |\n|---|{}",
        names.join(" | "),
        "---|".repeat(names.len())
    );
    let find = |system: &str, row: &str| {
        let (_, figures) = results.iter().find(|(name, _)| *name == system)?;
        Some(figures.iter().find(|(name, _)| name == row)?.1)
    };
    let longest = results
        .iter()
        .map(|(_, figures)| figures)
        .max_by_key(|figures| figures.len());
    for (row, _) in longest.into_iter().flatten() {
        let cell = |system: &&str| match (
            find(system, row),
            find(PEER, row).filter(|_| *system != PEER),
        ) {
            (Some(figure), Some(peer)) => format!("{figure:.2} ({:.2})", figure / peer),
            (Some(figure), None) => format!("{figure:.2}"),
            (None, _) => String::new(),
        };
        println!(
            "| {row} | {} |",
            names.iter().map(cell).collect::<Vec<String>>().join(" | ")
        );
    }
}

fn main() -> Result<()> {
    let options = Options::parse();
    if !rustix::process::geteuid().is_root() {
        return Err("loop devices and mounts need root".into());
    }
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, IS_STOPPED.clone())?;
    }
    let mut data: Vec<u8> = vec![0; usize::from(options.size) << 26];
    fastrand::Rng::with_seed(1).fill(&mut data);
    let mut results: Vec<(&String, Figures)> = Vec::new();
    for name in &options.systems {
        eprintln!("racing {name}");
        results.push((name, race(name, &data, &options)?));
    }
    print_table(&results);
    Ok(())
}
