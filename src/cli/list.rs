//! `mendfs list`.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use serde::Serialize;

use super::exit::{DONE, Exit};
use super::names;
use super::output::{Format, print, table};
use super::search::{self, Sighting};
use super::state_dir::StateDir;
use crate::drive::PoolName;
use crate::error::{Result, shown};
use crate::fuse::daemon::paths::resolve_drive;
use crate::ids::PoolId;
use crate::meta::registry::{KnownDrive, KnownPool, Registry};
use crate::pool::token_at;
use crate::units::{escape, json_path};

/// List the pools that this machine knows
///
/// It knows those that were made or used on it, and wakes no drive to list them.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs list --scan
  mendfs list")]
pub struct Args {
    /// First look for drives on the mounted disks, three directories deep and for 15 s at most, and
    /// remember where they are
    #[arg(long)]
    scan: bool,
    /// Print only the names, for a shell's completion
    #[arg(long, hide = true, conflicts_with_all = ["scan", "json"])]
    names: bool,
    #[command(flatten)]
    format: Format,
}

#[derive(Serialize)]
struct Entry {
    name: Option<PoolName>,
    pool: String,
    mountpoint: Option<String>,
    #[serde(with = "json_path::list")]
    paths: Vec<OsString>,
}

#[derive(Serialize)]
struct Report {
    pools: Vec<Entry>,
}

/// What is known of a pool, brought up to date with where its drives were seen. Of a drive and
/// its copy, neither is chosen unless it was known.
fn updated(mut pool: KnownPool, seen: &[Sighting]) -> KnownPool {
    let tokens: BTreeSet<u64> = seen.iter().map(|it| it.label.token).collect();
    let places_of = |token: u64| seen.iter().filter(move |it| it.label.token == token);
    let is_there = |drive: &KnownDrive| {
        let place = resolve_drive(Path::new(&drive.path));
        // It may lie deeper than the search goes.
        places_of(drive.token).any(|it| it.path == place) || token_at(&place) == Some(drive.token)
    };
    let present: Vec<u64> = pool
        .drives
        .iter()
        .filter(|it| is_there(it))
        .map(|it| it.token)
        .collect();
    let is_known_at = |it: &Sighting| pool.drives.iter().any(|drive| drive.is_at(&it.path));
    let copy = seen.iter().find(|it| {
        if present.contains(&it.label.token) {
            !is_known_at(it)
        } else {
            places_of(it.label.token).count() > 1
        }
    });
    if let Some(copy) = copy {
        log::warn!(
            "pool {} has a copy, with a drive at {}; to use one of the two, name all its drives",
            pool.id,
            shown(&copy.path)
        );
        return pool;
    }
    pool.drives
        .retain(|drive| present.contains(&drive.token) || !tokens.contains(&drive.token));
    for it in seen.iter().filter(|it| !present.contains(&it.label.token)) {
        pool.drives.retain(|drive| drive.path != it.path);
        pool.drives.push(KnownDrive {
            token: it.label.token,
            path: it.path.clone().into(),
        });
    }
    // A drive that was away during a renaming has the old name, and no later epoch.
    let newest = seen.iter().map(|it| &it.label).max_by_key(|label| {
        let votes = seen.iter().filter(|it| it.label.name == label.name).count();
        (label.epoch, votes)
    });
    pool.name = newest.and_then(|label| label.name).or(pool.name);
    pool
}

fn scan(registry: &Registry) -> Vec<KnownPool> {
    let mut seen: BTreeMap<PoolId, Vec<Sighting>> = BTreeMap::new();
    for sighting in search::mounted_disks() {
        seen.entry(sighting.label.pool).or_default().push(sighting);
    }
    let update = |(id, seen): (PoolId, Vec<Sighting>)| {
        let pool = updated(
            registry.get(id).unwrap_or(KnownPool {
                id,
                ..KnownPool::default()
            }),
            &seen,
        );
        if let Some(Err(error)) = (!pool.drives.is_empty()).then(|| registry.save(&pool)) {
            log::warn!("{error}; this machine won't remember pool {id}");
        }
        pool
    };
    seen.into_iter().map(update).collect()
}

pub fn run(args: &Args, state_dir: &StateDir) -> Result<Exit> {
    let registry = Registry::in_dir(&state_dir.path()?);
    if args.names {
        let names = registry.all().into_iter().filter_map(|pool| pool.name);
        return print(&names.map(|name| format!("{name}\n")).collect::<String>()).map(|()| DONE);
    }
    let mut unsaved = if args.scan {
        scan(&registry)
    } else {
        Vec::new()
    };
    let mut pools = registry.all();
    unsaved.retain(|pool| !pool.drives.is_empty() && pools.iter().all(|it| it.id != pool.id));
    pools.extend(unsaved);
    pools.extend(names::only_mounted(&pools));
    let entry = |pool: KnownPool| Entry {
        name: pool.name,
        pool: pool.id.to_string(),
        mountpoint: names::mount_of(pool.id, &pool.dirs())
            .map(|mount| json_path::encode(mount.path)),
        paths: pool.drives.into_iter().map(|drive| drive.path).collect(),
    };
    let report = Report {
        pools: pools.into_iter().map(entry).collect(),
    };
    args.format
        .print(&report, || text(&report.pools, args.scan))?;
    Ok(DONE)
}

fn text(pools: &[Entry], has_scanned: bool) -> String {
    let row = |pool: &Entry| {
        let paths: Vec<String> = pool
            .paths
            .iter()
            .map(|path| escape(path.as_bytes()))
            .collect();
        [
            pool.name.map_or("-".to_owned(), String::from),
            pool.pool.clone(),
            pool.mountpoint
                .as_deref()
                .map_or("-".to_owned(), super::output::defuse),
            paths.join(" "),
        ]
    };
    match (pools.is_empty(), has_scanned) {
        (false, _) => table(
            ["name", "id", "mounted at", "drives"],
            &pools.iter().map(row).collect::<Vec<_>>(),
        ),
        (true, false) => {
            "This machine knows no pool. `mendfs list --scan` looks on the mounted disks."
                .to_owned()
        }
        (true, true) => {
            "No pool was found. Mount its disks, or name one of its drives to `mendfs status`."
                .to_owned()
        }
    }
}
