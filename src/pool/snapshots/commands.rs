//! `snapshot create`, `list`, `usage` and `delete`, and their reports.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use serde::{Deserialize, Serialize};

use super::life::Taker;
use super::usage::{Holder, Meter, freed_bytes, largest_holders};
use crate::error::Result;
use crate::ids::{Ino, SnapshotId};
use crate::meta::{Limit, Peer, Snapshot, Version};
use crate::pool::commit::MAX_COUNT_STEPS;
use crate::pool::{Pool, State, Watch};
use crate::units::json_path;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotReport {
    #[serde(with = "json_path")]
    pub name: OsString,
    /// In seconds since 1970.
    pub created: u64,
    pub scheduled: bool,
    /// What deleting it alone would free.
    pub held_bytes: u64,
    /// The peers that need it, each by its name or else its id.
    pub held_for: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListReport {
    /// The oldest first.
    pub snapshots: Vec<SnapshotReport>,
    /// What deleting them all would free.
    pub snapshot_bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DeleteReport {
    #[serde(with = "json_path::list")]
    pub names: Vec<OsString>,
    /// What deleting them together frees.
    pub freed_bytes: u64,
    pub dry_run: bool,
    /// The snapshot, if only one was named.
    #[serde(flatten)]
    pub only: Option<SnapshotReport>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PathUsage {
    #[serde(with = "json_path")]
    pub path: OsString,
    /// The room that only its versions in snapshots take.
    pub held_bytes: u64,
    /// The newest snapshot that has some of that data, under this path.
    #[serde(with = "json_path")]
    pub snapshot: OsString,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct UsageReport {
    /// The largest first.
    pub paths: Vec<PathUsage>,
    pub snapshot_bytes: u64,
}

/// How many files `snapshot usage` lists.
const USAGE_FILES: usize = 100;
/// How many of the largest versions of files it adds up for that.
const USAGE_VERSIONS: usize = 1 << 16;

fn describe(snapshot: Snapshot, held_bytes: u64) -> SnapshotReport {
    SnapshotReport {
        name: OsString::from_vec(snapshot.name),
        created: snapshot.created,
        scheduled: snapshot.is_scheduled,
        held_for: Vec::new(),
        held_bytes,
    }
}

/// Takes a snapshot, which is durable once this returns. After an error there is no snapshot.
/// `Error::Crowded` means that the log needs room first.
pub fn create(pool: &Pool, name: Option<&[u8]>) -> Result<SnapshotReport> {
    let snapshot = pool.snapshots().take(Taker::User(name))?;
    // A snapshot whose commit fails is withdrawn, or a second try would find its name taken.
    pool.commit()
        .inspect_err(|_| drop(pool.snapshots().withdraw(snapshot.id)))?;
    Ok(describe(snapshot, 0))
}

pub fn list(pool: &Pool) -> Result<ListReport> {
    let (all, snapshot_bytes): (Vec<Snapshot>, u64) = pool.view(|state| {
        let all = state.snapshots().iter().cloned().collect();
        (all, state.snapshot_bytes())
    });
    let peers = pool.view(|state| state.db().peers())?;
    let mut meter = Meter::new(pool, &())?;
    let mut snapshots: Vec<SnapshotReport> = Vec::new();
    for snapshot in all {
        let held_bytes = meter.freed_bytes(&[snapshot.id])?;
        let holders = peers.iter().filter(|peer| peer.holds(snapshot.id));
        snapshots.push(SnapshotReport {
            held_for: holders.map(Peer::word).collect(),
            ..describe(snapshot, held_bytes)
        });
    }
    Ok(ListReport {
        snapshots,
        snapshot_bytes,
    })
}

pub fn usage(pool: &Pool, watch: &dyn Watch) -> Result<UsageReport> {
    // Many programs change a file by putting a new one in its place, so its versions add up by name.
    let mut by_name: BTreeMap<Option<(Ino, Vec<u8>)>, Holder> = BTreeMap::new();
    for holder in largest_holders(pool, USAGE_VERSIONS, watch)? {
        let name = pool.view(|state| {
            let rows = state.db().at(Version::Snapshot(holder.snapshot));
            rows.names_after(holder.ino, None, Limit::ONE)
        });
        let add = |sum: &mut Holder| {
            sum.held_bytes += holder.held_bytes;
            if holder.snapshot > sum.snapshot {
                (sum.ino, sum.snapshot) = (holder.ino, holder.snapshot);
            }
        };
        let name = name?.pop().map(|it| (it.parent, it.name));
        by_name.entry(name).and_modify(add).or_insert(holder);
    }
    let mut holders: Vec<Holder> = by_name.into_values().collect();
    holders.sort_by_key(|holder| Reverse(*holder));
    let mut paths: Vec<PathUsage> = Vec::new();
    for holder in holders.into_iter().take(USAGE_FILES) {
        let snapshot = pool.view(|state| {
            let found = state.snapshots().iter().find(|it| it.id == holder.snapshot);
            found.map(|it| OsString::from_vec(it.name.clone()))
        });
        if let Some(snapshot) = snapshot {
            let version = Version::Snapshot(holder.snapshot);
            let path = pool.paths(version).of_inode(holder.ino)?;
            paths.push(PathUsage {
                path: path.unwrap_or("(deleted files that were still open)".into()),
                held_bytes: holder.held_bytes,
                snapshot,
            });
        }
    }
    Ok(UsageReport {
        paths,
        snapshot_bytes: pool.view(|state| state.snapshot_bytes()),
    })
}

/// The snapshots that have these names, the oldest first, and each once.
pub fn find_all(pool: &Pool, names: &[OsString]) -> Result<Vec<Snapshot>> {
    let find =
        |name: &OsString| pool.view(|state| state.snapshots().named(name.as_bytes()).cloned());
    let mut found: Vec<Snapshot> = names.iter().map(find).collect::<Result<_>>()?;
    found.sort_by_key(|snapshot| snapshot.id);
    found.dedup();
    Ok(found)
}

/// Deletes snapshots, and waits until their room is back. If it is stopped, upkeep does the rest.
pub fn delete(
    pool: &Pool,
    names: &[OsString],
    dry_run: bool,
    watch: &dyn Watch,
) -> Result<DeleteReport> {
    let snapshots = find_all(pool, names)?;
    let ids: Vec<SnapshotId> = snapshots.iter().map(|snapshot| snapshot.id).collect();
    pool.view(|state| state.snapshots().check_unheld(state.db(), &ids))?;
    // Only a dry run may be stopped while it measures.
    let freed_bytes = freed_bytes(pool, &ids, if dry_run { watch } else { &() })?;
    if !dry_run {
        pool.snapshots().delete(&ids)?;
        pool.commit()?;
        let held = || pool.view(State::snapshot_bytes);
        let before_bytes = held();
        while pool.snapshots().prune_step()? {
            let done_bytes = before_bytes.saturating_sub(held()).min(freed_bytes);
            watch.report("deleting", done_bytes, freed_bytes)?;
        }
        // A commit has no time to count the live bytes of a block that very many extents share.
        // Such a block is freed only once it has been counted, so that is done here.
        pool.commit()?;
        let mut steps: usize = 0;
        while steps < MAX_COUNT_STEPS && pool.count_step()? {
            steps += 1;
        }
        pool.commit_and_reclaim()?;
    }
    let only = snapshots.first().filter(|_| snapshots.len() == 1);
    let only = only.map(|only| describe(only.clone(), freed_bytes));
    let names = snapshots.into_iter().map(|it| OsString::from_vec(it.name));
    Ok(DeleteReport {
        only,
        names: names.collect(),
        freed_bytes,
        dry_run,
    })
}
