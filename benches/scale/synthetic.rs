//! The life of a pool that has the metadata of a large one, and none of its data.
//!
//! Each step is a process of its own, and prints its own lines of the table.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use clap::ValueEnum;
use mendfs::drive::Drive;
use mendfs::fs::{Fs, NewInode};
use mendfs::host::Host;
use mendfs::ids::Ino;
use mendfs::layout::policy::Policy;
use mendfs::meta::Counter;
use mendfs::pool::{self, Access, CreateOptions, OpenOptions, Pool, State};
use mendfs::units::format_size;
use mendfs::upkeep::{Background, HealOptions, JobRunner};

use crate::forge::{HUGE_FILE, build};
use crate::mount::peak_mib;
use crate::support::drive::SHARED_PREFIX;
use crate::support::{Model, Noise, Result, as_drives, drives_in, ensure, timed, write_file};

const NEW_CHUNKS: u64 = 256;
const FILES_BEFORE_CRASH: u64 = 100_000;
const CALL_EVERY: Duration = Duration::from_millis(100);

/// A step that doesn't close the pool is a crash, from which the next one recovers.
#[derive(Clone, Copy, ValueEnum)]
pub enum Step {
    Build,
    Use,
    Recover,
    Truncate,
    RecoverDegraded,
    Rebuild,
}

pub fn report(dir: &Path, data_bytes: u64) -> Result<()> {
    let root = tempfile::tempdir_in(dir)?;
    println!(
        "| metadata for {} | seconds | peak MiB | on disk, all copies |\n|---|---|---|---|",
        format_size(data_bytes)
    );
    for step in Step::value_variants()
        .iter()
        .flat_map(Step::to_possible_value)
    {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["--step", step.get_name(), "--synthetic"]);
        command.arg(data_bytes.to_string());
        let status = command.arg("--dir").arg(root.path()).status()?;
        ensure(status.success(), "a step failed")?;
    }
    Ok(())
}

fn disk_bytes(path: &Path) -> u64 {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    match path.read_dir() {
        _ if name.starts_with(SHARED_PREFIX) => 0,
        Ok(entries) => entries.flatten().map(|at| disk_bytes(&at.path())).sum(),
        Err(_) => path.metadata().map_or(0, |file| file.blocks() * 512),
    }
}

fn line<T>(root: &Path, name: &str, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let (result, seconds) = timed(work)?;
    let peak = peak_mib(std::process::id()).ok_or("no /proc")?;
    let disk = format_size(disk_bytes(root));
    println!("| {name} | {seconds:.4} | {peak:.0} | {disk} |");
    Ok(result)
}

fn start_background(pool: &Arc<Pool>) -> Background {
    Background::start(pool, &JobRunner::new(pool), HealOptions::default(), ())
}

/// Stores a small file again and again, until upkeep has made `is_done` true.
fn call_until(
    root: &Path,
    name: &str,
    fs: &Fs,
    is_done: impl Fn(&State) -> mendfs::error::Result<bool>,
) -> Result<()> {
    let call = || {
        let ino = fs.create(Ino::ROOT, b"probe", &NewInode::file(0o644))?.ino;
        fs.write(ino, 0, &[1; 4096])?;
        fs.fsync()?;
        fs.unlink(Ino::ROOT, b"probe")?;
        fs.forget(ino, 1)?;
        Ok(fs.pool().view(&is_done)?)
    };
    let longest = line(root, name, || {
        let mut longest: f64 = 0.0;
        loop {
            let (is_done, seconds) = timed(call)?;
            longest = longest.max(seconds);
            if is_done {
                return Ok(longest);
            }
            std::thread::sleep(CALL_EVERY);
        }
    })?;
    println!("| the longest call meanwhile | {longest:.4} | | |");
    Ok(())
}

/// Ends the process at once, so that nothing in the background gets to finish.
fn create_files_and_crash(fs: &Fs, directory: &str) -> Result<()> {
    let parent = fs.create(Ino::ROOT, directory.as_bytes(), &NewInode::directory(0o755))?;
    for index in 0..FILES_BEFORE_CRASH {
        let file = fs.create(
            parent.ino,
            index.to_string().as_bytes(),
            &NewInode::file(0o644),
        )?;
        fs.forget(file.ino, 1)?;
    }
    fs.fsync()?;
    std::process::exit(0)
}

pub fn run_step(step: Step, root: &Path, data_bytes: u64) -> Result<()> {
    let model = Model {
        capacity_bytes: data_bytes.max(1 << 40) / 3,
    };
    let drives: Vec<Arc<dyn Drive>> = as_drives(&drives_in(root, model));
    let state_dir = root.join("state");
    let options = OpenOptions {
        state_dir: Some(state_dir.clone()),
        ..OpenOptions::new(Access::Write)
    };
    let mount_with = |drives: &[Arc<dyn Drive>]| Ok(Fs::new(Pool::open(drives, &options)?)?);
    let mount = || mount_with(&drives);
    match step {
        Step::Build => {
            let create = CreateOptions {
                policy: Policy::H,
                ..CreateOptions::default()
            };
            pool::create(&drives, &[], &create, &Host::default())?;
            let fs = mount()?;
            line(root, "build the rows", || build(fs.pool(), data_bytes))?;
            Ok(fs.pool().close()?)
        }
        Step::Use => {
            let fs = line(root, "clean mount", mount)?;
            let status = line(root, "status", || Ok(fs.pool().status()))?;
            ensure(status.logical_bytes >= data_bytes, "the pool lacks rows")?;
            let noise = Noise::new();
            line(root, "allocate, write and commit 256 MiB", || {
                write_file(fs.pool(), &noise, NEW_CHUNKS)
            })?;
            create_files_and_crash(&fs, "first")
        }
        Step::Recover => {
            let fs = line(root, "mount after a crash", mount)?;
            let background = start_background(fs.pool());
            call_until(root, "checkpoint", &fs, |state| {
                Ok(state.log_budget().has_checkpointed())
            })?;
            call_until(root, "sweep", &fs, |state| {
                Ok(state.db().counter(Counter::LastUnsweptGroup) == 0)
            })?;
            background.stop();
            Ok(fs.pool().close()?)
        }
        Step::Truncate => {
            let fs = mount()?;
            let background = start_background(fs.pool());
            let huge = fs.lookup(Ino::ROOT, format!("file-{HUGE_FILE}").as_bytes())?;
            let name = format!("truncate {}", format_size(huge.size_bytes));
            line(root, &name, || Ok(fs.truncate(huge.ino, 0)?))?;
            call_until(root, "free what that left", &fs, |state| {
                Ok(state.db().truncating_inode()?.is_none())
            })?;
            background.stop();
            create_files_and_crash(&fs, "second")
        }
        Step::RecoverDegraded => {
            let has_log = |drive: &Arc<dyn Drive>| {
                let mut names = drive.list().unwrap_or_default().into_iter();
                names.any(|name| name.to_string_lossy().starts_with("log-"))
            };
            let mut left = drives.clone();
            left.sort_by_key(has_log);
            left.truncate(drives.len() - 2);
            let name = "mount after a crash, without two of the log's drives";
            line(root, name, || mount_with(&left)).map(drop)
        }
        Step::Rebuild => {
            std::fs::remove_dir_all(&state_dir)?;
            line(root, "mount without the state directory", mount).map(drop)
        }
    }
}
