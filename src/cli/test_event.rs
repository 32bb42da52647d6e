//! `mendfs test-event`.

use std::path::PathBuf;

use clap::ValueHint;
use serde_json::json;

use super::exit::{COULD_NOT_RUN, DONE, Exit};
use super::output::{Format, defuse};
use super::state_dir::StateDir;
use super::target::read_report;
use super::unmount;
use crate::error::Result;
use crate::fuse::daemon::Delivery;
use crate::fuse::daemon::control::Client;

/// Send a test message by every way that news of a lost drive would take
///
/// Those are the log, the next login, mail to root, the programs in /etc/mendfs/events.d, and the
/// mount's on_event. It says how each fared, and exits 8 if one failed.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs test-event pool/mnt")]
pub struct Args {
    /// Where the pool is mounted, or its name
    #[arg(value_hint = ValueHint::DirPath)]
    mountpoint: PathBuf,
    #[command(flatten)]
    format: Format,
}

pub fn run(args: &Args, state_dir: &StateDir) -> Result<Exit> {
    let client = Client::connect(&unmount::find(&args.mountpoint, state_dir)?)?;
    let deliveries: Vec<Delivery> = read_report(client.test_event()?)?;
    let line = |it: &Delivery| match (&it.problem, it.tried) {
        (None, _) => format!("{}: sent\n", defuse(&it.way)),
        (Some(why), true) => format!("{}: FAILED: {}\n", defuse(&it.way), defuse(why)),
        (Some(why), false) => format!("{}: not sent, as {}\n", defuse(&it.way), defuse(why)),
    };
    let report = json!({ "deliveries": deliveries });
    args.format
        .print(&report, || deliveries.iter().map(line).collect())?;
    Ok(if deliveries.iter().any(Delivery::has_failed) {
        COULD_NOT_RUN
    } else {
        DONE
    })
}
