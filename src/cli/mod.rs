//! The command line: one file for each subcommand, and what they share.
//!
//! Reports go to standard output; logs and progress go to standard error. A
//! failure is one line, and its exit code is that of fsck(8).

mod add_drive;
mod advice;
mod cancel;
mod check_report;
mod create;
mod detach;
mod fsck;
mod growth_report;
mod helpers;
mod inspect;
mod list;
mod mount;
mod names;
mod offline;
mod output;
mod progress;
mod rebalance;
mod remove_drive;
mod repair;
mod scrub;
mod search;
mod set;
mod simulate;
mod snapshot;
mod status;
mod system_disk;
mod target;
mod unmount;
mod upgrade;

use std::ffi::OsString;
use std::path::PathBuf;

use clap::error::ErrorKind;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand, ValueHint};

use crate::error::{Error, Result};
use crate::fuse::daemon::paths::absolute;
use crate::fuse::daemon::{self, logging};
use crate::pool::Health;

/// A process's exit code.
type Exit = u8;

const DONE: Exit = 0;
const DAMAGE_REMAINS: Exit = 4;
const COULD_NOT_RUN: Exit = 8;
const USAGE: Exit = 16;

/// Join one directory per drive into a filesystem that survives the loss of any two drives
#[derive(Parser)]
#[command(name = "mendfs", version, max_term_width = 100)]
#[command(after_help = "\
Examples:
  mendfs mount --create --name tank pool/d{1..6} pool/mnt
  mendfs status
  mendfs unmount tank

Exit codes:
  0 done, or healthy; 4 damage or a lost drive remains; 8 couldn't run; 16 usage")]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    state_dir: StateDir,
}

#[derive(Subcommand)]
enum Command {
    Create(create::Args),
    Mount(mount::Args),
    #[command(visible_alias = "umount")]
    Unmount(unmount::Args),
    List(list::Args),
    Status(status::Args),
    Fsck(fsck::Args),
    Repair(repair::Args),
    Scrub(scrub::Args),
    Cancel(cancel::Args),
    Offline(offline::OfflineArgs),
    Online(offline::OnlineArgs),
    AddDrive(add_drive::Args),
    Rebalance(rebalance::Args),
    RemoveDrive(remove_drive::Args),
    Snapshot(snapshot::Args),
    Set(set::Args),
    Upgrade(upgrade::Args),
    Inspect(inspect::Args),
    Simulate(simulate::Args),
}

#[derive(clap::Args, Default)]
struct StateDir {
    /// Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and
    /// ~/.local/state/mendfs for others]
    #[arg(long, global = true, value_name = "DIR", value_hint = ValueHint::DirPath, display_order = 100)]
    state_dir: Option<PathBuf>,
}

impl StateDir {
    /// Absolute. It need not exist yet.
    fn path(&self) -> Result<PathBuf> {
        let variable = |name| {
            let value = std::env::var_os(name).filter(|value| !value.is_empty());
            value.map(PathBuf::from)
        };
        let is_root = rustix::process::geteuid().is_root();
        let xdg = || variable("XDG_STATE_HOME").filter(|dir| dir.is_absolute());
        let dir = (self.state_dir.clone())
            .or_else(|| variable("MENDFS_STATE_DIR"))
            .or_else(|| is_root.then(|| "/var/lib/mendfs".into()))
            .or_else(|| Some(xdg()?.join("mendfs")))
            .or_else(|| Some(std::env::home_dir()?.join(".local/state/mendfs")))
            .ok_or_else(|| Error::Refused("you have no home directory; give --state-dir".into()))?;
        absolute(&dir)
    }
}

/// The definitions that help, the man pages and the completions come from.
pub fn command() -> clap::Command {
    Cli::command()
}

/// Runs the program, and gives its exit code. `mount` forks, so call this from
/// `main`, before anything else.
pub fn run(arguments: Vec<OsString>) -> u8 {
    logging::start();
    daemon::raise_open_file_limit();
    if let Some(exit) = helpers::run(&arguments) {
        return exit;
    }
    let kernel = crate::coding::kernel_name();
    let version = format!(
        "{} (Reed-Solomon kernel: {kernel})",
        env!("CARGO_PKG_VERSION")
    );
    let parsed = command()
        .version(&*version.leak())
        .try_get_matches_from(&arguments)
        .and_then(|matches| Cli::from_arg_matches(&matches));
    match parsed {
        Ok(cli) => dispatch(cli).unwrap_or_else(|error| fail(&error, COULD_NOT_RUN)),
        Err(error) => explain_usage(&error, &help_command(&arguments), USAGE),
    }
}

fn dispatch(Cli { command, state_dir }: Cli) -> Result<Exit> {
    match command {
        Command::Create(args) => create::run(&args, &state_dir),
        Command::Mount(args) => mount::run(args, state_dir),
        Command::Unmount(args) => unmount::run(&args, &state_dir),
        Command::List(args) => list::run(&args, &state_dir),
        Command::Status(args) => status::run(&args, &state_dir),
        Command::Fsck(args) => fsck::run(&args, &state_dir),
        Command::Repair(args) => repair::run(&args, &state_dir),
        Command::Scrub(args) => scrub::run(&args, &state_dir),
        Command::Cancel(args) => cancel::run(&args, &state_dir),
        Command::Offline(args) => offline::offline(&args, &state_dir),
        Command::Online(args) => offline::online(&args, &state_dir),
        Command::AddDrive(args) => add_drive::run(&args, &state_dir),
        Command::Rebalance(args) => rebalance::run(&args, &state_dir),
        Command::RemoveDrive(args) => remove_drive::run(&args, &state_dir),
        Command::Snapshot(args) => snapshot::run(args, &state_dir),
        Command::Set(args) => set::run(&args, &state_dir),
        Command::Upgrade(args) => upgrade::run(&args, &state_dir),
        Command::Inspect(args) => inspect::run(&args),
        Command::Simulate(args) => simulate::run(&args),
    }
}

/// Says why, whatever the log level, and passes `exit` on.
fn fail(why: &dyn std::fmt::Display, exit: Exit) -> Exit {
    logging::last_word(why);
    exit
}

/// Prints help where that was asked for, and otherwise clap's complaint in one line.
fn explain_usage(error: &clap::Error, help_command: &str, exit: Exit) -> Exit {
    if !error.use_stderr() || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
        // Nothing is lost if the reader of the help has gone.
        let _ = error.print();
        return if error.use_stderr() { exit } else { DONE };
    }
    let text = error.to_string();
    let complaint = text
        .trim_start_matches("error: ")
        .split("\n\n")
        .take_while(|part| !part.starts_with("Usage:") && !part.starts_with("For more"))
        .map(|part| part.split_whitespace().collect::<Vec<_>>().join(" "))
        .collect::<Vec<_>>()
        .join("; ");
    let complaint = output::defuse(&complaint);
    fail(&format!("{complaint}; see `{help_command}`"), exit)
}

/// The command that explains the subcommand named in `arguments`.
fn help_command(arguments: &[OsString]) -> String {
    let mut words = vec!["mendfs".to_owned()];
    let mut current = &command();
    for argument in arguments.iter().skip(1) {
        if let Some(subcommand) = current.find_subcommand(argument) {
            words.push(subcommand.get_name().to_owned());
            current = subcommand;
        }
    }
    format!("{} --help", words.join(" "))
}

fn exit_for(health: Health) -> Exit {
    match health {
        Health::Healthy => DONE,
        Health::Degraded | Health::Damaged => DAMAGE_REMAINS,
    }
}
