//! `mendfs replica`.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use clap::{Subcommand, ValueHint};
use serde_json::json;

use super::exit::{DONE, Exit};
use super::link::Link;
use super::output::Format;
use super::progress::Progress;
use super::state_dir::StateDir;
use super::target::Target;
use crate::error::Result;
use crate::pool::{Access, Pool, PoolRole};
use crate::replica::{self, Reply, Request, unexpected};
use crate::units::{escape, json_path};

/// Fail over to a replica and back, or end a replication
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs replica promote backup
  mendfs replica demote tank
  mendfs replica forget tank backup")]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Make an unmounted replica writable, with the files of its newest snapshot
    ///
    /// Any snapshot that has arrived only in part is given up.
    #[command(after_help = "\
Examples:
  mendfs replica promote backup")]
    Promote(RoleArgs),
    /// Make an unmounted pool a replica, so that it can follow the one that took its place
    ///
    /// Whatever has changed in it since it was last replicated is kept in a snapshot diverged-TIME.
    #[command(after_help = "\
Examples:
  mendfs replica demote tank")]
    Demote(RoleArgs),
    /// Stop holding snapshots for another pool, and stop warning about it
    #[command(after_help = "\
Examples:
  mendfs replica forget tank backup")]
    Forget {
        /// The pool's name, its mountpoint or one of its drives
        #[arg(value_hint = ValueHint::DirPath)]
        pool: PathBuf,
        /// The other pool's name or id, as `mendfs status` shows it
        peer: String,
        #[command(flatten)]
        format: Format,
    },
}

#[derive(clap::Args)]
struct RoleArgs {
    /// The pool's name, one drive to find the others by, or all the drives to use
    #[arg(value_name = "POOL", required = true, value_hint = ValueHint::DirPath)]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    format: Format,
}

impl RoleArgs {
    fn with_pool<T>(
        &self,
        state_dir: &StateDir,
        change: impl FnOnce(&Arc<Pool>) -> Result<T>,
    ) -> Result<T> {
        let pool = Target::find(&self.paths, state_dir)?.open(Access::Write)?;
        let (changed, closed) = (change(&pool), pool.close());
        changed.and_then(|changed| closed.map(|()| changed))
    }
}

pub fn run(args: &Args, state_dir: &StateDir) -> Result<Exit> {
    match &args.command {
        Command::Promote(args) => {
            let was_replica =
                args.with_pool(state_dir, |pool| replica::promote(pool, &Progress::new()))?;
            let text = if was_replica {
                "The pool is no longer a replica, and may be written."
            } else {
                "The pool is no replica."
            };
            args.format
                .print(&json!({ "role": PoolRole::Primary }), || text.into())
        }
        Command::Demote(args) => {
            let kept = args.with_pool(state_dir, replica::demote)?;
            let report = json!({ "role": PoolRole::Replica, "saved_as": kept.as_ref().map(json_path::encode) });
            let kept = kept.map(|name| {
                format!(
                    " Snapshot '{}' keeps its own changes.",
                    escape(name.as_bytes())
                )
            });
            args.format.print(&report, || {
                format!("The pool is a replica.{}", kept.unwrap_or_default())
            })
        }
        Command::Forget { pool, peer, format } => {
            let mut link = Link::to(
                &Target::find(std::slice::from_ref(pool), state_dir)?,
                true,
                None,
            )?;
            let Reply::Forgotten(forgotten) = link.end().ask(Request::Forget(peer.clone()))? else {
                return Err(unexpected());
            };
            link.close()?;
            let report = json!({ "pool": forgotten.pool, "name": forgotten.name });
            format.print(&report, || {
                let stays = forgotten.snapshot.as_ref().map(|name| {
                    let name = escape(name.as_encoded_bytes());
                    format!(" Both have snapshot '{name}'. Delete it only if the two will never replicate again.")
                });
                format!("No snapshot is held for pool {peer} any more.{}", stays.unwrap_or_default())
            })
        }
    }?;
    Ok(DONE)
}
