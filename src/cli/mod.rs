//! The command line: one file for each subcommand, and what they share.
//!
//! Reports go to standard output; logs and progress go to standard error. A
//! failure is one line, and its exit code is that of fsck(8).

mod add_drive;
mod advice;
mod cancel;
mod check_report;
mod clear;
mod create;
mod dataset;
mod detach;
mod exit;
mod forget;
mod fsck;
mod growth_report;
mod helpers;
mod inspect;
mod key;
mod link;
mod list;
mod mount;
mod names;
mod offline;
mod output;
mod progress;
mod rebalance;
mod remove_drive;
mod repair;
mod replica;
mod replicate;
mod retired;
mod scrub;
mod search;
mod secret;
mod serve;
mod set;
mod simulate;
mod snapshot;
mod state_dir;
mod status;
mod system_disk;
mod target;
mod test_event;
mod transfer;
mod unmount;
mod upgrade;

use std::ffi::OsString;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use self::exit::{COULD_NOT_RUN, Exit, USAGE, explain_usage, fail};
use self::state_dir::StateDir;
use crate::error::Result;
use crate::fuse::daemon::{self, logging};

/// Join one directory per drive into a filesystem that survives the loss of drives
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
    Forget(forget::Args),
    Status(status::Args),
    Fsck(fsck::Args),
    Repair(repair::Args),
    Scrub(scrub::Args),
    Cancel(cancel::Args),
    Clear(clear::Args),
    TestEvent(test_event::Args),
    Offline(offline::OfflineArgs),
    Online(offline::OnlineArgs),
    AddDrive(add_drive::Args),
    Rebalance(rebalance::Args),
    RemoveDrive(remove_drive::Args),
    MoveIn(transfer::InArgs),
    MoveOut(transfer::OutArgs),
    Snapshot(snapshot::Args),
    Dataset(dataset::Args),
    Replicate(replicate::Args),
    Replica(replica::Args),
    Send(replicate::SendArgs),
    Receive(replicate::ReceiveArgs),
    Serve(serve::Args),
    Encrypt(key::EncryptArgs),
    Key(key::Args),
    Set(set::Args),
    Upgrade(upgrade::Args),
    Inspect(inspect::Args),
    Simulate(simulate::Args),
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
        Command::Forget(args) => forget::run(&args, &state_dir),
        Command::Status(args) => status::run(&args, &state_dir),
        Command::Fsck(args) => fsck::run(&args, &state_dir),
        Command::Repair(args) => repair::run(&args, &state_dir),
        Command::Scrub(args) => scrub::run(&args, &state_dir),
        Command::Cancel(args) => cancel::run(&args, &state_dir),
        Command::Clear(args) => clear::run(&args, &state_dir),
        Command::TestEvent(args) => test_event::run(&args, &state_dir),
        Command::Offline(args) => offline::offline(&args, &state_dir),
        Command::Online(args) => offline::online(&args, &state_dir),
        Command::AddDrive(args) => add_drive::run(&args, &state_dir),
        Command::Rebalance(args) => rebalance::run(&args, &state_dir),
        Command::RemoveDrive(args) => remove_drive::run(&args, &state_dir),
        Command::MoveIn(args) => transfer::move_in(&args, &state_dir),
        Command::MoveOut(args) => transfer::move_out(&args, &state_dir),
        Command::Snapshot(args) => snapshot::run(args, &state_dir),
        Command::Dataset(args) => dataset::run(&args, &state_dir),
        Command::Replicate(args) => replicate::run(&args, &state_dir),
        Command::Replica(args) => replica::run(&args, &state_dir),
        Command::Send(args) => replicate::send(&args, &state_dir),
        Command::Receive(args) => replicate::receive(&args, &state_dir),
        Command::Serve(args) => serve::run(&args, &state_dir),
        Command::Encrypt(args) => key::encrypt(&args, &state_dir),
        Command::Key(args) => key::run(&args, &state_dir),
        Command::Set(args) => set::run(&args, &state_dir),
        Command::Upgrade(args) => upgrade::run(&args, &state_dir),
        Command::Inspect(args) => inspect::run(&args),
        Command::Simulate(args) => simulate::run(&args),
    }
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
