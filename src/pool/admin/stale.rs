//! Noticing a drive that has the right label and lacks data: an older copy of itself,
//! or one whose files were deleted or cut short.
//!
//! Such a drive is still read, since every symbol is verified. It counts as yet to be
//! rebuilt until a scrub or repair has been through all its groups.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::sync::Arc;

use crate::drive::{DriveFile, DriveHandle, Request};
use crate::error::{Error, Result};
use crate::ids::{BlockId, DriveId, GroupId};
use crate::meta::{Block, Db, Group};
use crate::pool::Pool;
use crate::pool::members::Member;
use crate::pool::stripe::scheme_of;

/// The length of each column on one drive. Those that gave an error are left out.
type Lengths = BTreeMap<GroupId, u64>;

fn length_of(drive: &DriveHandle, file: DriveFile) -> Option<u64> {
    match drive.len_bytes(file) {
        Ok(len_bytes) => Some(len_bytes),
        Err(error) => (error.kind() == ErrorKind::NotFound).then_some(0),
    }
}

fn measure(drive: &DriveHandle, groups: Vec<GroupId>) -> io::Result<Lengths> {
    let length = |group: GroupId| Some((group, length_of(drive, DriveFile::Column(group))?));
    Ok(groups.into_iter().filter_map(length).collect())
}

/// Queues a check of whether any file of patches on a drive is shorter than its group's row says.
fn ask_about_patches(pool: &Pool, id: DriveId, drive: &Arc<DriveHandle>) -> Request<bool> {
    let state = pool.state.lock();
    let groups = state.groups().rows();
    let on_it = groups.filter(|group| group.patch_home() == Some(id));
    let files: Vec<(GroupId, u64)> = on_it
        .filter_map(|group| Some((group.id, group.patches?.len_bytes)))
        .collect();
    drop(state);
    drive.queue_read(move |drive| {
        Ok(files.into_iter().any(|(group, expected_bytes)| {
            length_of(drive, DriveFile::Patches(group)).is_some_and(|bytes| bytes < expected_bytes)
        }))
    })
}

/// Where a block's last symbol ends in each of its columns.
fn end_of(group: &Group, block: &Block) -> Result<u64> {
    let scheme = scheme_of(group, block)?;
    Ok(block.position + (scheme.rows() * scheme.symbol_bytes(block.payload_bytes)) as u64)
}

/// Whether a group's columns are all equally long, which saves reading its blocks' rows. Its last
/// block is on more drives than may go unmeasured, so one of the measured
/// columns holds that block.
fn are_equally_long(group: &Group, lengths: &BTreeMap<DriveId, Lengths>) -> bool {
    let length = |(_, drive): (usize, DriveId)| lengths.get(&drive)?.get(&group.id).copied();
    let columns = group.columns_in(!group.missing);
    let measured: Vec<u64> = columns.filter_map(length).collect();
    let is_whole = |len: &u64| *len == measured[0] && *len >= group.usage.used_bytes;
    measured.len() >= group.redundancy.data_columns(group.drives.len()).max(2)
        && measured.iter().all(is_whole)
}

/// The drives whose column of a group is too short for a block that it should hold.
fn short_drives(
    db: &Db,
    group: &Group,
    lengths: &BTreeMap<DriveId, Lengths>,
    unsynced: &BTreeSet<BlockId>,
) -> Result<Vec<DriveId>> {
    if are_equally_long(group, lengths) {
        return Ok(Vec::new());
    }
    let Some(last) = db.last_block_in(group.id)? else {
        return Ok(Vec::new());
    };
    let mut short: Vec<DriveId> = Vec::new();
    for (index, drive) in group.columns_in(!group.missing) {
        let Some(&len_bytes) = lengths.get(&drive).and_then(|it| it.get(&group.id)) else {
            continue;
        };
        if end_of(group, &last)? <= len_bytes {
            continue;
        }
        // A short column is fine if the last blocks were written without this drive.
        let blocks = db.blocks_of(group.id).collect::<Result<Vec<_>>>()?;
        let holds = |block: &&Block| {
            (block.skipped | block.missing) >> index & 1 == 0 && !unsynced.contains(&block.id)
        };
        if let Some(block) = blocks.iter().rfind(holds)
            && end_of(group, block)? > len_bytes
        {
            short.push(drive);
        }
    }
    Ok(short)
}

/// Whether the files of a drive that has come back are too short for its groups. The blocks in
/// `unsynced` don't count, as their sync will fail on it anyway.
pub(super) fn lacks_data(
    pool: &Pool,
    (id, drive): (DriveId, &Arc<DriveHandle>),
    unsynced: &BTreeSet<BlockId>,
) -> Result<bool> {
    let is_due = |group: &&Group| group.drives.contains(&id);
    let groups: Vec<GroupId> = pool.view(|state| {
        let due = state.groups().rows().filter(is_due);
        due.map(|group| group.id).collect()
    });
    let listed = groups.clone();
    let measured = drive.queue_read(|drive| measure(drive, listed)).wait();
    let lengths = BTreeMap::from([(id, measured.map_err(Error::at(drive.path()))?)]);
    for group in groups {
        let state = pool.state.lock();
        if let Ok(group) = state.groups().row(group)
            && !short_drives(&state.db, group, &lengths, unsynced)?.is_empty()
        {
            return Ok(true);
        }
    }
    let lacks_patches = ask_about_patches(pool, id, drive).wait();
    lacks_patches.map_err(Error::at(drive.path()))
}

pub(super) fn mark_stale(member: &mut Member) {
    log::warn!(
        "{} lacks some of its data, as an older copy of it would; `mendfs repair` brings it up to date",
        member.name()
    );
    member.mark_stale();
}

/// Marks as stale the drives whose files are too short for their groups, and those in
/// `outdated` that have any column. It reads no data. Returns the names of the data
/// drives among them that weren't known to be stale.
///
/// With `all_will_be_read`, a check of every block follows, so no drive is marked. The files are
/// still measured, since that finds those which this user can't open.
pub(super) fn find_stale_drives(
    pool: &Pool,
    outdated: &[DriveId],
    all_will_be_read: bool,
) -> Result<Vec<String>> {
    let state = pool.state.lock();
    let mut columns: BTreeMap<DriveId, Vec<GroupId>> = BTreeMap::new();
    for group in state.groups().rows() {
        for drive in &group.drives {
            columns.entry(*drive).or_default().push(group.id);
        }
        if let Some(home) = group.patch_home() {
            columns.entry(home).or_default();
        }
    }
    let mut stale: BTreeSet<DriveId> = outdated.iter().copied().collect();
    stale.retain(|id| columns.contains_key(id));
    let with_handle =
        |(id, groups): (DriveId, Vec<GroupId>)| Some((id, state.members.readable(id)?, groups));
    let drives: Vec<(DriveId, Arc<DriveHandle>, Vec<GroupId>)> =
        columns.into_iter().filter_map(with_handle).collect();
    drop(state);
    let mut of_patches: Vec<(DriveId, Request<bool>)> = Vec::new();
    for (id, drive, _) in &drives {
        of_patches.push((*id, ask_about_patches(pool, *id, drive)));
    }
    let mut requests: Vec<(DriveId, Request<Lengths>)> = Vec::new();
    for (id, drive, groups) in drives {
        requests.push((id, drive.queue_read(|drive| measure(drive, groups))));
    }
    let answer = |(id, request): (DriveId, Request<Lengths>)| Some((id, request.wait().ok()?));
    let mut lengths: BTreeMap<DriveId, Lengths> = requests.into_iter().filter_map(answer).collect();
    let if_short = |(id, request): (DriveId, Request<bool>)| request.wait().ok()?.then_some(id);
    stale.extend(of_patches.into_iter().filter_map(if_short));

    let mut state = pool.state.lock();
    if all_will_be_read {
        state.members.note_checked(GroupId(0), None);
        return Ok(Vec::new());
    }
    for group in state.groups().rows() {
        for drive in short_drives(&state.db, group, &lengths, &BTreeSet::new())? {
            // One short column is enough. Going on would read the rows of all the drive's groups.
            lengths.remove(&drive);
            stale.insert(drive);
        }
    }
    let mut names: Vec<String> = Vec::new();
    let members = state.members.iter_mut();
    for member in members.filter(|it| stale.contains(&it.id())) {
        names.extend((member.holds_data() && !member.is_stale()).then(|| member.name()));
        mark_stale(member);
    }
    Ok(names)
}
