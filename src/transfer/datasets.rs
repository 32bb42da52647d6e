//! What datasets mean for a move: their quotas must hold what lands in them, no hard link can cross
//! their edges, and their directories stay in a source, since their settings would go with them.

use std::collections::BTreeSet;
use std::path::Path;

use super::daemon::Daemon;
use super::ends::{Ends, identity_of};
use super::inventory::{Inventory, Link};
use super::root::Root;
use super::stat::Identity;
use crate::error::{Error, Result, shown};
use crate::fuse::daemon::mounts::Mount;
use crate::units::format_size;

/// What to do about a hard link that would cross a dataset's edge.
pub const SPANNING_ADVICE: &str = "put a copy in place of the link, or remove the dataset";

/// The innermost dataset that a directory of the sources lands in, by its place in the pool's status.
pub fn dataset_of(ends: &Ends, dir: &Path) -> Option<usize> {
    let path = ends.landing_of(dir)?;
    // The list is sorted by path, so a dataset comes after those around it.
    let mut datasets = ends.status.datasets.iter();
    datasets.rposition(|it| path.starts_with(&it.path))
}

/// Whether the names of one file would land in several datasets.
pub fn spans_datasets(ends: &Ends, links: &[Link]) -> bool {
    let differ = |pair: &[Link]| dataset_of(ends, &pair[0].dir) != dataset_of(ends, &pair[1].dir);
    links.windows(2).any(differ)
}

/// Refuses a move that would pass a quota. Gives what the quotas around its destination have left.
pub fn check_quotas(ends: &Ends, inventory: &Inventory) -> Result<u64> {
    let (surveyed, mut room_bytes) = (&ends.status.datasets, u64::MAX);
    if surveyed.iter().all(|it| it.quota_bytes.is_none()) {
        return Ok(room_bytes);
    }
    let (costs, top) = (
        inventory.costs_by_dataset()?,
        ends.landing_of(Path::new("")),
    );
    // The first status still counted the copies that a crash had left.
    for dataset in ends.daemon.status()?.datasets {
        let Some(quota_bytes) = dataset.quota_bytes else {
            continue;
        };
        let left_bytes = quota_bytes.saturating_sub(dataset.used_bytes);
        let is_inside = |path: &Path| path.starts_with(&dataset.path);
        let inside = costs
            .iter()
            .filter(|it| is_inside(surveyed[it.0].path.as_ref()));
        let needed_bytes: u64 = inside.map(|it| it.1).sum();
        if needed_bytes > left_bytes {
            return Err(Error::Refused(format!(
                "the move couldn't finish: the dataset {} would get {}, and its quota has {} left; raise that with `mendfs dataset set`",
                shown(Path::new(&dataset.path)),
                format_size(needed_bytes),
                format_size(left_bytes)
            )));
        }
        if top.as_deref().is_some_and(is_inside) {
            room_bytes = room_bytes.min(left_bytes);
        }
    }
    Ok(room_bytes)
}

/// The directories of the datasets of the pool that a source lies in, which may be any pool. It has
/// none for a pool that doesn't answer this user, who then can't remove its datasets either.
pub fn dataset_tops(source: &Root) -> BTreeSet<Identity> {
    let Ok(Some(mount)) = Mount::around(source.path()) else {
        return BTreeSet::new();
    };
    let status = Daemon(mount.clone()).status();
    let datasets = status.into_iter().flat_map(|it| it.datasets);
    datasets
        .filter_map(|it| identity_of(&mount.path.join(it.path)))
        .collect()
}
