//! `mendfs forget`.

use std::path::PathBuf;

use serde_json::json;

use super::exit::{DONE, Exit};
use super::names;
use super::output::Format;
use super::state_dir::StateDir;
use crate::error::{Error, Result, shown};
use crate::fuse::daemon::mounts::Mount;
use crate::meta::registry::Registry;
use crate::units::json_path;

/// Remove a pool that is gone from this machine's memory
///
/// It frees the pool's name and deletes its working database. It refuses a mounted pool, and changes
/// no drive: `mendfs list --scan` finds the pool again if its drives still exist.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs forget tank")]
pub struct Args {
    /// The pool's name or id; of several with one name, it means the one that has no drive left
    pool: PathBuf,
    #[command(flatten)]
    format: Format,
}

pub fn run(args: &Args, state_dir: &StateDir) -> Result<Exit> {
    let (word, state_dir) = (&args.pool, state_dir.path()?);
    let found = names::all_called(word, &state_dir);
    let pool = names::only_one(word, found, |it| !names::has_drive_left(it))?.ok_or_else(|| {
        Error::Refused(format!(
            "no pool has the name or id {}; `mendfs list` shows those that this machine knows",
            shown(word)
        ))
    })?;
    let id: String = pool.id.to_string();
    if let Some(mount) = Mount::all()?.into_iter().find(|it| it.pool == id) {
        return Err(Error::Refused(format!(
            "the pool is mounted at {}; unmount it first",
            shown(&mount.path)
        )));
    }
    let (removed, kept) = Registry::in_dir(&state_dir).forget(pool.id)?;
    let encoded =
        |paths: &[PathBuf]| -> Vec<String> { paths.iter().map(json_path::encode).collect() };
    let report = json!({ "pool": id, "name": pool.name, "removed": encoded(&removed), "kept": encoded(&kept) });
    args.format.print(&report, || {
        let name: String = pool.name.map_or(id.clone(), |name| format!("{name} ({id})"));
        let mut text = format!("This machine has forgotten the pool {name}. No drive was changed.\n");
        text.extend(removed.iter().map(|path| format!("  removed {}\n", shown(path))));
        text.extend(kept.iter().map(|path| format!("  kept    {}\n", shown(path))));
        text += "What is kept is small, and tells an older copy of the drives from the latest.\n";
        if names::has_drive_left(&pool) {
            text += "Its drives are still there. `mendfs list --scan`, or any use of them, brings the pool back.\n";
        }
        text
    })?;
    Ok(DONE)
}
