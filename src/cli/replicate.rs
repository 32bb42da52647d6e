//! `mendfs replicate`, `send` and `receive`.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use clap::ValueHint;

use super::exit::{DAMAGE_REMAINS, DONE, Exit, USAGE, fail};
use super::link::{Link, Reach, Side};
use super::output::{Format, count};
use super::progress::Progress;
use super::state_dir::StateDir;
use super::target::Target;
use crate::error::{Error, Result};
use crate::replica::{self, Channel, Depth, Message, Options, Replicated};
use crate::units::{escape, format_size, parse_size};

/// Bring a replica up to date with a pool
///
/// It sends every snapshot that the replica lacks, and then takes and sends one more if anything has
/// changed. After a cut, the next run goes on from there. An empty pool becomes a replica; it may
/// have other drives, another redundancy and other keys. Either pool may be mounted or not, and
/// either may be on another machine, as [USER@]HOST:POOL.
#[derive(clap::Args)]
#[command(args_override_self = true)]
#[command(after_help = "\
Examples:
  mendfs replicate tank backup
  mendfs replicate tank nas:backup --limit 10M
  mendfs replicate nas:tank backup --verify tree

Exit codes:
  0 done; 4 files are lost, differ or stay behind; 8 cut short or refused; 16 usage")]
pub struct Args {
    /// The pool to copy: its name, its mountpoint or one of its drives
    #[arg(value_hint = ValueHint::DirPath)]
    from: PathBuf,
    /// The replica, named in the same way
    #[arg(value_hint = ValueHint::DirPath)]
    to: PathBuf,
    /// Then compare the newest snapshot on both sides
    #[arg(long, value_name = "WHAT", conflicts_with = "dry_run")]
    verify: Option<Depth>,
    /// Send only the newest snapshot, and skip those before it
    #[arg(long)]
    latest: bool,
    /// Send at most so many bytes a second, such as 10M
    #[arg(long, value_name = "RATE", value_parser = parse_rate)]
    limit: Option<u64>,
    /// Only say what would be sent
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    reach: Reach,
    #[command(flatten)]
    format: Format,
}

/// Write one snapshot, or its changes since another, to standard output
///
/// The stream isn't encrypted, even if the pool is. It holds no snapshot against expiry. With
/// --json, the report goes to standard error.
#[derive(clap::Args)]
#[command(
    override_usage = "mendfs send [OPTIONS] <POOL>... <NAME>",
    after_help = "\
Examples:
  mendfs send tank monday > monday.mendfs
  mendfs send tank tuesday --from monday | mendfs receive backup"
)]
pub struct SendArgs {
    /// The pool's name, its mountpoint or its drives, and then the snapshot
    #[arg(value_name = "POOL", required = true, num_args = 1.., value_hint = ValueHint::DirPath)]
    words: Vec<PathBuf>,
    /// Send only what has changed since this snapshot, which the replica must have
    #[arg(long, value_name = "NAME")]
    from: Option<OsString>,
    #[command(flatten)]
    format: Format,
}

/// Add the snapshot that `mendfs send` wrote to a replica, from standard input
///
/// An empty pool becomes a replica. A stream that is damaged or cut short adds nothing, and leaves
/// the earlier snapshots as they are.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs receive backup < monday.mendfs

Exit codes:
  0 done; 4 files are lost; 8 a bad stream, or refused; 16 usage")]
pub struct ReceiveArgs {
    /// The pool's name, its mountpoint or its drives
    #[arg(value_name = "POOL", required = true, value_hint = ValueHint::DirPath)]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    format: Format,
}

fn parse_rate(text: &str) -> Result<u64, String> {
    let rate = parse_size(text.strip_suffix("/s").unwrap_or(text))?;
    if rate == 0 {
        Err("a rate must be more than 0".into())
    } else {
        Ok(rate)
    }
}

/// Standard input or output, without the buffer that would look for lines in it.
pub fn unbuffered(stream: impl AsFd, name: &str) -> Result<File> {
    let copy = stream.as_fd().try_clone_to_owned();
    Ok(copy.map_err(Error::at(Path::new(name)))?.into())
}

pub fn run(args: &Args, state_dir: &StateDir) -> Result<Exit> {
    let (from, to) = (
        Side::find(&args.from, state_dir)?,
        Side::find(&args.to, state_dir)?,
    );
    let [mut from, mut to] = args.reach.link_both(from, to, [!args.dry_run; 2])?;
    let options = Options {
        only_latest: args.latest,
        verify: args.verify,
        bytes_per_second: args.limit,
        dry_run: args.dry_run,
    };
    let progress = Progress::new();
    progress.catch_signals();
    from.cut_on_signal().and_then(|()| to.cut_on_signal())?;
    let report = replica::replicate(from.end(), to.end(), options, &progress)?;
    drop(progress);
    // Each may have a pool to close, and need not wait for the other.
    std::thread::scope(|scope| {
        let source = scope.spawn(|| from.close());
        to.close().and(
            source
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
        )
    })?;
    print(&report, "Sent", &args.format)
}

pub fn send(args: &SendArgs, state_dir: &StateDir) -> Result<Exit> {
    let Some((name, pool @ [_, ..])) = args.words.split_last() else {
        return Ok(fail(
            &"name the pool, and then the snapshot; see `mendfs send --help`",
            USAGE,
        ));
    };
    if io::stdout().is_terminal() {
        return Ok(fail(
            &"a stream is no text; send standard output to a file or a pipe",
            USAGE,
        ));
    }
    let mut out = Channel::new(
        io::empty(),
        unbuffered(io::stdout(), "standard output")?,
        "standard output",
    );
    let mut from = Link::to(&Target::find(pool, state_dir)?, false, None)?;
    let names = (name.as_os_str(), args.from.as_deref());
    let write = |packet: Vec<u8>| out.write(&Message::Packet(packet));
    let report = replica::send(from.end(), names, write, &Progress::new())?;
    from.close()?;
    if args.format.json {
        eprintln!("{}", serde_json::json!(report));
    }
    Ok(DONE)
}

pub fn receive(args: &ReceiveArgs, state_dir: &StateDir) -> Result<Exit> {
    if io::stdin().is_terminal() {
        return Ok(fail(
            &"give the stream on standard input, from a file or a pipe",
            USAGE,
        ));
    }
    let mut input = Channel::new(
        unbuffered(io::stdin(), "standard input")?,
        io::sink(),
        "standard input",
    );
    let mut to = Link::to(&Target::find(&args.paths, state_dir)?, true, None)?;
    let read = || match input.read()? {
        Some(Message::Packet(packet)) => Ok(Some(packet)),
        Some(_) => Err(Error::Refused(
            "standard input: it is no stream that `mendfs send` wrote".into(),
        )),
        None => Ok(None),
    };
    let report = replica::receive(to.end(), read, &Progress::new())?;
    to.close()?;
    print(&report, "Received", &args.format)
}

/// Fetches from a replica what a pool knows to be beyond repair. Returns how many bytes that was.
pub fn fetch_lost(
    pool: Target,
    replica: &Path,
    reach: &Reach,
    state_dir: &StateDir,
) -> Result<u64> {
    let replica = Side::find(replica, state_dir)?;
    let [mut pool, mut replica] = reach.link_both(Side::Here(pool), replica, [true, false])?;
    let fetched_bytes = replica::mend(pool.end(), replica.end(), &Progress::new())?;
    pool.close().map(|()| fetched_bytes)
}

const CHANGES_LEFT: &str = "The changes since the last snapshot stay behind, as the source is read-only and can't take another. Make it writable, or copy them from its mount.\n";

fn print(report: &Replicated, verb: &str, format: &Format) -> Result<Exit> {
    format.print(report, || {
        if report.dry_run {
            forecast(report)
        } else {
            text(report, verb)
        }
    })?;
    let is_whole =
        report.lost_files.is_empty() && report.differences.is_empty() && !report.changes_left;
    Ok(if is_whole { DONE } else { DAMAGE_REMAINS })
}

fn list(names: &[OsString]) -> String {
    names
        .iter()
        .map(|name| format!("  {}\n", escape(name.as_bytes())))
        .collect()
}

fn forecast(report: &Replicated) -> String {
    let mut text = String::new();
    if !report.snapshots.is_empty() {
        let snapshots = count(report.snapshots.len() as u64, "snapshot");
        text += &format!("It would send {snapshots}:\n{}", list(&report.snapshots));
    }
    if report.new_snapshot {
        text += "It would take a new snapshot, and send that.";
    }
    if report.changes_left {
        text += CHANGES_LEFT;
    }
    if text.is_empty() {
        "The replica is up to date.".into()
    } else {
        text
    }
}

fn text(report: &Replicated, verb: &str) -> String {
    let mut text = String::new();
    if !report.snapshots.is_empty() {
        let snapshots = count(report.snapshots.len() as u64, "snapshot");
        let resumed = if report.resumed {
            ", going on from an earlier run"
        } else {
            ""
        };
        text = format!(
            "{verb} {snapshots} in {}{resumed}:\n",
            format_size(report.sent_bytes)
        );
        text += &list(&report.snapshots);
    } else if !report.changes_left {
        text += "The replica is up to date.\n";
    }
    if report.changes_left {
        text += CHANGES_LEFT;
    }
    if report.shared_bytes > 0 {
        text += &format!(
            "Another {} is shared with data that the replica had.\n",
            format_size(report.shared_bytes)
        );
    }
    if !report.lost_files.is_empty() {
        text += "\nParts of these files are beyond repair on the replica, and reading those fails. Each run asks for them again:\n";
        text += &list(&report.lost_files);
    }
    match report.verified {
        Some(_) if !report.differences.is_empty() => {
            text += "\nThese differ between the two pools, or can't be read in one:\n";
            text += &list(&report.differences);
        }
        Some(Depth::Tree) => {
            text += "The newest snapshot has the same names, attributes and holes in both pools.\n"
        }
        Some(Depth::Data) => {
            text += "The newest snapshot has the same names, attributes and bytes in both pools.\n"
        }
        None => {}
    }
    text
}
