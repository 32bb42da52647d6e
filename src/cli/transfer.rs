//! `mendfs move-in` and `mendfs move-out`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use clap::ValueHint;

use super::exit::{DAMAGE_REMAINS, DONE, Exit};
use super::output::{Format, count, defuse, quote_all, table};
use super::progress::Progress;
use super::state_dir::StateDir;
use super::unmount;
use crate::error::Result;
use crate::transfer::{self, Direction, Note, Outcome, Plan, Request, SourcePlan};
use crate::units::{escape, format_size};

/// Move files into a pool, also from the disks that its drives are on
///
/// The contents of all the sources are merged. A file is deleted only after its copy is durable, and
/// has been read back from the drives and compared. After any interruption, the same command goes
/// on. It keeps all that `rsync -aHAXS` keeps, and overwrites nothing. It exits 4 if a file is left
/// behind, and refuses to start if the pool would run out of room.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs move-in /srv/tank /mnt/disk{1..4} --dry-run
  mendfs move-in /srv/tank /mnt/disk{1..4}
  mendfs move-in /srv/tank /media/usb --to photos --keep")]
pub struct InArgs {
    /// Where the pool is mounted, or its name
    #[arg(value_hint = ValueHint::DirPath)]
    mountpoint: PathBuf,
    /// The directories whose contents are moved. Name the disks, and not a mergerfs mount of them
    #[arg(required = true, value_name = "SOURCE", value_hint = ValueHint::DirPath)]
    sources: Vec<PathBuf>,
    /// The directory to move them into, from the pool's root. It is made if it is missing
    #[arg(long, value_name = "PATH", default_value = "/")]
    to: PathBuf,
    #[command(flatten)]
    manner: Manner,
}

/// Move a pool's files out to ordinary disks, also to those that its drives are on
///
/// Each file goes whole to the target with the most free space, along with its hard links. A file
/// is deleted from the pool only after its copy is durable, and has been read back and compared.
/// After any interruption, the same command goes on. It overwrites nothing. It exits 4 if a file is
/// left behind, and refuses to start if the targets would run out of room.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs move-out /srv/tank /mnt/disk{1..6} --dry-run
  mendfs move-out /srv/tank /mnt/disk{1..6}
  mendfs move-out /srv/tank /media/usb --from photos --keep")]
pub struct OutArgs {
    /// Where the pool is mounted, or its name
    #[arg(value_hint = ValueHint::DirPath)]
    mountpoint: PathBuf,
    /// The directories to spread the files over
    #[arg(required = true, value_name = "TARGET", value_hint = ValueHint::DirPath)]
    targets: Vec<PathBuf>,
    /// The directory whose contents are moved, from the pool's root
    #[arg(long, value_name = "PATH", default_value = "/")]
    from: PathBuf,
    #[command(flatten)]
    manner: Manner,
}

#[derive(clap::Args)]
struct Manner {
    /// Only copy, and delete nothing
    #[arg(long)]
    keep: bool,
    /// Print the plan, and change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    format: Format,
}

pub fn move_in(args: &InArgs, state_dir: &StateDir) -> Result<Exit> {
    let pool = (&*args.mountpoint, &*args.to);
    run(Direction::In, pool, &args.sources, &args.manner, state_dir)
}

pub fn move_out(args: &OutArgs, state_dir: &StateDir) -> Result<Exit> {
    let pool = (&*args.mountpoint, &*args.from);
    run(Direction::Out, pool, &args.targets, &args.manner, state_dir)
}

fn run(
    direction: Direction,
    (mountpoint, pool_path): (&Path, &Path),
    disks: &[PathBuf],
    manner: &Manner,
    state_dir: &StateDir,
) -> Result<Exit> {
    let request = Request {
        direction,
        mount: unmount::find(mountpoint, state_dir)?,
        pool_path: pool_path.to_owned(),
        disks: disks.to_vec(),
        keeps: manner.keep,
        is_dry_run: manner.dry_run,
        state_dir: state_dir.path()?,
    };
    let progress = Progress::new();
    progress.catch_signals();
    let report = transfer::run(&request, &progress)?;
    drop(progress);
    manner.format.print(&report, || {
        let summary = if manner.dry_run {
            describe_plan(&report.plan, manner.keep)
        } else {
            describe_outcome(&report.outcome, manner.keep)
        };
        summary + &describe_exceptions(&report.outcome)
    })?;
    Ok(if report.outcome.left_count == 0 {
        DONE
    } else {
        DAMAGE_REMAINS
    })
}

fn describe_plan(plan: &Plan, keeps: bool) -> String {
    let row = |source: &SourcePlan| {
        [
            source.files.to_string(),
            format_size(source.bytes),
            format_size(source.available_bytes),
            quote_all(&source.paths),
        ]
    };
    let rows: Vec<[String; 4]> = plan.sources.iter().map(row).collect();
    format!(
        "Would {} {} ({}) to {}, where {} is free now. They will fit.\n{}",
        if keeps { "copy" } else { "move" },
        count(plan.files, "file"),
        format_size(plan.bytes),
        quote_all(&plan.destinations),
        format_size(plan.available_bytes),
        table(
            [">files", ">size", ">free", "source, the tightest first"],
            &rows
        )
    )
}

fn describe_outcome(outcome: &Outcome, keeps: bool) -> String {
    let verb = if keeps { "Copied" } else { "Moved" };
    let (files, size) = (
        count(outcome.moved_files, "file"),
        format_size(outcome.moved_bytes),
    );
    match outcome.duplicates {
        0 => format!("{verb} {files} ({size}).\n"),
        equal => format!("{verb} {files} ({size}). An equal file was there already for {equal}.\n"),
    }
}

fn describe_exceptions(outcome: &Outcome) -> String {
    let path = |path: &OsString| escape(path.as_bytes());
    let note = |note: &Note| format!("  {}: {}\n", path(&note.path), defuse(&note.why));
    let conflicts = outcome.conflicts.iter();
    let conflicts =
        conflicts.map(|it| format!("  {} is now {}\n", path(&it.path), path(&it.kept_as)));
    let lists: [(&str, Vec<String>, u64); 3] = [
        ("Skipped", outcome.skipped.iter().map(note).collect(), 0),
        (
            "Kept under another name",
            conflicts.collect(),
            outcome.conflict_count,
        ),
        (
            "Left behind",
            outcome.left.iter().map(note).collect(),
            outcome.left_count,
        ),
    ];
    let mut text = String::new();
    for (heading, lines, all) in lists.into_iter().filter(|it| !it.1.is_empty()) {
        text += &format!("{heading}:\n{}", lines.concat());
        if let more @ 1.. = all.saturating_sub(lines.len() as u64) {
            text += &format!("  and {more} more, which the warnings name\n");
        }
    }
    text
}
