//! The metadata of a pool full of large files in Mode-H, without the data.
//!
//! One real block is written, and its rows are the pattern for all the others.
//! Each step is a process of its own, and prints its own lines of the table.

use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use clap::ValueEnum;
use mendfs::drive::Drive;
use mendfs::host::Host;
use mendfs::ids::{BlockId, GroupId, Ino};
use mendfs::layout::policy::Policy;
use mendfs::meta::{Block, Content, Counter, Db, Extent, Group, Settings, Usage};
use mendfs::pool::{self, Access, CreateOptions, Need, OpenOptions, Pool};
use mendfs::units::format_size;

use crate::mount::peak_mib;
use crate::support::drive::SHARED_PREFIX;
use crate::support::{
    CHUNK_BYTES, Model, Noise, Result, add_file, as_drives, drives_in, ensure, timed, write_file,
};

const BLOCK_BYTES: u64 = Settings::MAX_BLOCK_BYTES as u64;
const GROUPS_PER_COMMIT: u64 = 16;
const NEW_CHUNKS: u64 = 256;

#[derive(Clone, Copy, ValueEnum)]
pub enum Step {
    Build,
    Use,
    Checkpoint,
    Recover,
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
        Err(_) => path.metadata().map_or(0, |file| file.len()),
    }
}

fn line<T>(root: &Path, name: &str, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let (result, seconds) = timed(work)?;
    let peak = peak_mib(std::process::id()).ok_or("no /proc")?;
    let disk = format_size(disk_bytes(root));
    println!("| {name} | {seconds:.4} | {peak:.0} | {disk} |");
    Ok(result)
}

pub fn run_step(step: Step, root: &Path, data_bytes: u64) -> Result<()> {
    let model = Model {
        capacity_bytes: data_bytes.max(1 << 40) / 3,
        bytes_per_second: f64::INFINITY,
        seek: Duration::ZERO,
        shares_logs: true,
    };
    let drives: Vec<Arc<dyn Drive>> = as_drives(&drives_in(root, model));
    let state_dir = root.join("state");
    let options = OpenOptions {
        state_dir: Some(state_dir.clone()),
        ..OpenOptions::new(Access::Write)
    };
    let open = || Ok(Pool::open(&drives, &options)?);
    let pool = match step {
        Step::Build => {
            let create = CreateOptions {
                policy: Policy::H,
                ..CreateOptions::default()
            };
            pool::create(&drives, &[], &create, &Host::default())?;
            let pool = open()?;
            line(root, "build the rows", || build(&pool, data_bytes))?;
            pool
        }
        Step::Use => {
            let pool = line(root, "clean mount", open)?;
            let status = line(root, "status", || Ok(pool.status()))?;
            ensure(status.logical_bytes >= data_bytes, "the pool lacks rows")?;
            let noise = Noise::new();
            line(root, "allocate, write and commit 256 MiB", || {
                write_file(&pool, &noise, NEW_CHUNKS)
            })?;
            pool
        }
        Step::Checkpoint => {
            let pool = open()?;
            line(root, "checkpoint", || Ok(pool.checkpoint()?))?;
            // Not closing is a crash, from which the next step recovers.
            return Ok(());
        }
        Step::Recover => {
            std::fs::remove_dir_all(&state_dir)?;
            line(root, "recover after a crash", open)?
        }
    };
    Ok(pool.close()?)
}

/// The rows of a group that holds one block.
struct Pattern {
    group: Group,
    block: Block,
    extent: Extent,
}

fn build(pool: &Arc<Pool>, data_bytes: u64) -> Result<()> {
    let ino = write_file(pool, &Noise::new(), BLOCK_BYTES / CHUNK_BYTES as u64)?;
    let pattern = pool.view(|state| {
        let extent = state.db().extents(ino, 0..BLOCK_BYTES, 1)?.remove(0);
        let block = state.db().named_block(extent.block())?;
        Ok(Pattern {
            group: state.groups().row(block.group)?.clone(),
            block,
            extent,
        })
    })?;
    // Real groups seldom end exactly full, and a gap is more work for the allocator.
    let blocks = pattern.group.column_bytes / pattern.group.usage.used_bytes - 1;
    for group in 0..data_bytes.div_ceil(blocks * BLOCK_BYTES) {
        let ino = pool.update(Need::Rows, |tree| add_file(tree, blocks * BLOCK_BYTES))?;
        pool.forge_rows(|db| add_group(db, &pattern, ino, blocks))?;
        if group % GROUPS_PER_COMMIT == 0 {
            pool.commit()?;
        }
    }
    Ok(pool.commit()?)
}

/// Adds a group, whose blocks are all of one file.
fn add_group(db: &mut Db, pattern: &Pattern, ino: Ino, blocks: u64) -> mendfs::error::Result<()> {
    let Pattern {
        group: one,
        block,
        extent,
    } = pattern;
    let (mut group, mut block, mut extent) = (one.clone(), block.clone(), extent.clone());
    (group.id, group.usage) = (GroupId(db.add(Counter::LastGroup, 1)), Usage::default());
    for index in 0..blocks {
        block.id = BlockId(db.add(Counter::LastBlock, 1));
        (block.group, block.position) = (group.id, group.usage.used_bytes);
        (extent.ino, extent.start) = (ino, index * BLOCK_BYTES);
        if let Content::Frames {
            block: named,
            frames,
            ..
        } = &mut extent.content
        {
            *named = block.id;
            // Equal checksums would let the log compress as no real one does.
            let of_frames = frames.iter_mut().map(|frame| &mut frame.checksum);
            for checksum in of_frames.chain(&mut block.checksums) {
                *checksum = fastrand::u64(..);
            }
        }
        db.put(&block)?;
        db.put(&extent)?;
        group.usage.merge(&one.usage, u64::saturating_add);
    }
    db.put(&group)
}
