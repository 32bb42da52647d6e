//! The plan of a move: what it takes, from where, and a refusal with advice if it can't finish.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::datasets::{SPANNING_ADVICE, check_quotas};
use super::ends::{Direction, Ends};
use super::forecast::{Disk, Drive, PoolModel, Shortage};
use super::inventory::Inventory;
use super::root::Space;
use super::snapraid::OldParity;
use super::survey::disk_of;
use crate::drive::{Directory, filesystem_of};
use crate::error::{Error, Result, shown};
use crate::host::Host;
use crate::pool::Health;
use crate::units::{count, format_size, json_path};

/// One part in so many of a target stays free, up to a limit, as the pool may need it to commit.
const TARGET_MARGIN_PARTS: u64 = 512;
const MAX_TARGET_MARGIN_BYTES: u64 = 64 << 20;

/// The sources on one disk.
#[derive(Debug, Serialize)]
pub struct SourcePlan {
    #[serde(with = "json_path::list")]
    pub paths: Vec<OsString>,
    pub files: u64,
    pub bytes: u64,
    pub available_bytes: u64,
}

#[derive(Debug, Serialize)]
pub struct Plan {
    pub files: u64,
    pub directories: u64,
    pub bytes: u64,
    /// The room that the destinations have now, before the sources give any back.
    pub available_bytes: u64,
    /// Those that go first if room is short come first.
    pub sources: Vec<SourcePlan>,
    #[serde(with = "json_path::list")]
    pub destinations: Vec<OsString>,
    pub warnings: Vec<String>,
}

/// What files may take of a target.
pub fn usable_bytes(space: Space) -> u64 {
    let margin_bytes = (space.total_bytes / TARGET_MARGIN_PARTS).min(MAX_TARGET_MARGIN_BYTES);
    space.available_bytes.saturating_sub(margin_bytes)
}

fn filesystem_at(path: impl AsRef<Path>) -> Option<u64> {
    filesystem_of(&Directory::at(path), &Host::default())
}

pub fn pool_model(ends: &Ends, is_moving: bool) -> Result<PoolModel> {
    let room = ends.daemon.measure_room(is_moving)?;
    let drives = room.drives.iter().map(|drive| Drive {
        filesystem: filesystem_at(&drive.path).unwrap_or(0),
        budget_bytes: drive.budget_bytes,
        capacity_bytes: drive.capacity_bytes,
    });
    Ok(PoolModel {
        available_bytes: room.available_bytes,
        parities: room.parities,
        width: room.width,
        drives: drives.collect(),
    })
}

/// The plan, and the disks in its order.
pub fn make(ends: &Ends, parity: &OldParity, inventory: &Inventory) -> Result<(Plan, Vec<Disk>)> {
    let (pool, sources) = (pool_model(ends, false)?, &ends.sources);
    let mut disks: Vec<Disk> = Vec::new();
    for number in (0..sources.len()).filter(|it| disk_of(sources, *it) == *it) {
        let filesystem = sources[number].filesystem();
        disks.push(Disk {
            number,
            filesystem,
            space: sources[number].space()?,
            totals: inventory.totals(number)?,
            budget_bytes: pool.budget_on(filesystem).filter(|_| !ends.keeps),
        });
    }
    disks.sort_by_key(|disk| disk.budget_bytes.unwrap_or(u64::MAX));
    let (available_bytes, destinations): (u64, Vec<OsString>) = match ends.direction {
        Direction::In => {
            check_room_in_pool(ends, parity, &pool, &disks)?;
            let room_bytes = pool.available_bytes.min(check_quotas(ends, inventory)?);
            (room_bytes, vec![ends.path_in_pool().into()])
        }
        Direction::Out => {
            let paths = ends.destinations.iter().map(|it| it.root().path().into());
            (check_room_on_targets(ends, &disks[0])?, paths.collect())
        }
    };
    let source_plan = |disk: &Disk| {
        let on_it = (0..sources.len()).filter(|it| disk_of(sources, *it) == disk.number);
        SourcePlan {
            paths: on_it.map(|it| sources[it].path().into()).collect(),
            files: disk.totals.names,
            bytes: disk.totals.bytes,
            available_bytes: disk.space.available_bytes,
        }
    };
    let plan = Plan {
        files: disks.iter().map(|it| it.totals.names).sum(),
        directories: inventory.count_dirs()?,
        bytes: disks.iter().map(|it| it.totals.bytes).sum(),
        available_bytes,
        sources: disks.iter().map(source_plan).collect(),
        destinations,
        warnings: warnings(ends, parity, &disks),
    };
    Ok((plan, disks))
}

fn parity_paths(parity: &OldParity) -> String {
    let paths: Vec<String> = parity.files().map(|(path, _)| shown(path)).collect();
    paths.join(" and ")
}

fn warnings(ends: &Ends, parity: &OldParity, disks: &[Disk]) -> Vec<String> {
    let mut warnings: Vec<String> = Vec::new();
    let (is_in, status) = (ends.direction == Direction::In, &ends.status);
    if is_in && !ends.keeps {
        let which = match parity_paths(parity) {
            paths if paths.is_empty() => "any SnapRAID parity of these disks".to_owned(),
            paths => format!("SnapRAID's parity in {paths}"),
        };
        warnings.push(format!(
            "as files are moved, {which} stops protecting those that are left"
        ));
    }
    if status.health != Health::Healthy {
        warnings.push(format!(
            "the pool is {}; see `mendfs status`",
            status.health
        ));
    }
    if !is_in && !ends.keeps && status.snapshots > 0 {
        warnings.push(format!(
            "the pool has {}, and gives back no room for the files that those have",
            count(status.snapshots, "snapshot")
        ));
    }
    if let files @ 1.. = disks.iter().map(|it| it.totals.linked_outside).sum::<u64>() {
        warnings.push(format!(
            "this move breaks the hard links of {} with names outside it, which then take room of their own; to keep them, move a directory that has all the names",
            count(files, "file")
        ));
    }
    if let files @ 1.. = disks
        .iter()
        .map(|it| it.totals.linked_across_datasets)
        .sum::<u64>()
    {
        warnings.push(format!(
            "{} can't be moved, as no hard link can cross a dataset's edge; {SPANNING_ADVICE}",
            count(files, "file")
        ));
    }
    warnings
}

fn refusal(problem: &str, mut advice: Vec<String>, last_resort: &str) -> Error {
    advice.push(last_resort.to_owned());
    Error::Refused(format!(
        "the move couldn't finish: {problem}; {}",
        advice.join("; or ")
    ))
}

fn check_room_in_pool(
    ends: &Ends,
    parity: &OldParity,
    pool: &PoolModel,
    disks: &[Disk],
) -> Result<()> {
    let mut planned: Vec<Disk> = disks.to_vec();
    for disk in planned.iter_mut().filter(|_| ends.keeps) {
        disk.totals.freed_bytes = 0;
    }
    let Some(shortage) = pool.shortage(&planned, &[]) else {
        return Ok(());
    };
    let problem = match shortage {
        Shortage::FullAfter(bytes) => format!(
            "the pool would be full after about {} of {}",
            format_size(bytes),
            format_size(disks.iter().map(Disk::needed_bytes).sum())
        ),
        Shortage::FileOf(bytes) => format!(
            "the pool would never have room for a file of {} beside its original",
            format_size(bytes)
        ),
    };
    let mut advice: Vec<String> = Vec::new();
    let on_host = |(path, bytes): &(PathBuf, u64)| Some((filesystem_at(path.parent()?)?, *bytes));
    let freed: Vec<(u64, u64)> = parity.files().filter_map(on_host).collect();
    if pool.shortage(&planned, &freed).is_none() {
        advice.push(format!(
            "delete SnapRAID's parity in {}, which makes enough room but leaves the old files unprotected until they are moved",
            parity_paths(parity)
        ));
    }
    if ends.keeps && pool.shortage(disks, &[]).is_none() {
        advice.push("leave out --keep, so that the pool gets the sources' room".into());
    }
    if ends.status.snapshot_bytes > 0 {
        let held = format_size(ends.status.snapshot_bytes);
        advice.push(format!("delete snapshots, which hold {held}"));
    }
    let last_resort = "free room on the pool's disks, add a drive, or move a part at a time with --to, which breaks any hard links between the parts";
    Err(refusal(&problem, advice, last_resort))
}

/// Gives the room that the targets have now.
fn check_room_on_targets(ends: &Ends, source: &Disk) -> Result<u64> {
    let status = &ends.status;
    // For each filesystem: its room now, and what it gains once the files have left the pool.
    let mut hosts: BTreeMap<u64, (u64, u64)> = BTreeMap::new();
    for root in ends.destinations.iter().map(|it| it.root()) {
        hosts.insert(root.filesystem(), (usable_bytes(root.space()?), 0));
    }
    let share = (source.totals.bytes as f64 / status.logical_bytes.max(1) as f64).min(1.0);
    for drive in &status.drives {
        if let Some(host) = filesystem_at(&drive.path).and_then(|it| hosts.get_mut(&it)) {
            host.1 += (drive.used_bytes as f64 * share) as u64;
        }
    }
    let (needed_bytes, largest_bytes) = (source.needed_bytes(), source.totals.largest_bytes);
    // Some file is no larger than the average.
    let usual_bytes = needed_bytes / source.totals.new_names.max(1);
    if hosts.values().all(|(now, _)| *now < usual_bytes) {
        let problem = "the targets have no room to begin with, and the pool gives room back only for files that have been copied";
        return Err(refusal(
            problem,
            Vec::new(),
            "delete some files, or name another target too",
        ));
    }
    // The largest file's own room comes back only after it has been copied.
    let before_largest = 1.0 - largest_bytes as f64 / source.totals.bytes.max(1) as f64;
    let problem = |gains: bool| {
        let room = |(now, gain): &(u64, u64), part: f64| {
            now + (*gain as f64 * part) as u64 * u64::from(gains)
        };
        let all_bytes: u64 = hosts.values().map(|it| room(it, 1.0)).sum();
        if all_bytes < needed_bytes {
            let (all, needed) = (format_size(all_bytes), format_size(needed_bytes));
            return Some(format!("the targets would have room for {all} of {needed}"));
        }
        let fits = hosts
            .values()
            .any(|it| room(it, before_largest) >= largest_bytes);
        let largest = format_size(largest_bytes);
        (!fits).then(|| format!("no target would have room for a file of {largest}"))
    };
    let Some(found) = problem(!ends.keeps && status.snapshots == 0) else {
        return Ok(hosts.values().map(|(now, _)| now).sum());
    };
    let mut advice: Vec<String> = Vec::new();
    if problem(true).is_none() {
        let steps = [
            (status.snapshots > 0)
                .then_some("delete the pool's snapshots and turn off their schedule"),
            ends.keeps.then_some("leave out --keep"),
        ];
        let steps: Vec<&str> = steps.into_iter().flatten().collect();
        advice.push(format!(
            "{}, so that the pool gives its room back",
            steps.join(", and ")
        ));
    }
    Err(refusal(
        &found,
        advice,
        "name more targets, or move a part at a time with --from, which breaks any hard links between the parts",
    ))
}
