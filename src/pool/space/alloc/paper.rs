//! The `paper` policy's pair matching, on a real pool. `layout::pairing` has the rules.
//!
//! A *set* is one group, cut into segments that each have two *sides*. A block takes a side
//! in the set that its address picks. A few groups' worth of room is kept out of the sets.
//! That is the room that writers are promised, and where a block waits while a neighbour
//! is shrunk to make way for it.

use std::num::NonZeroU64;

use super::allocator::Allocator;
use crate::coding::{Mode, checksum};
use crate::error::Result;
use crate::ids::{DriveId, GroupId, Ino};
use crate::layout::pairing::{Decision, SEGMENTS, Set, set_of};
use crate::meta::{Group, GroupKind};
use crate::pool::members::Member;
use crate::pool::space::Capacity;
use crate::pool::stripe::Reservation;

/// So many groups are kept out of the sets, besides the reserve.
const SPARE_GROUPS: u64 = 2;
const LARGEST_WRITE_BYTES: u64 = 1 << 20;
/// A block that so many sets refuse, as all may while a drive is lost, waits outside them.
const MAX_REFUSALS: usize = 256;

/// The address of the block that starts at a file offset. A file's blocks get consecutive ones.
pub fn address_of(ino: Ino, offset: u64, block_bytes: usize) -> u64 {
    (checksum(0, &ino.0.to_le_bytes()) >> 1) + offset / block_bytes as u64
}

/// The room outside the sets, beyond what must stay there.
fn surplus_bytes(capacity: Capacity<'_>) -> i64 {
    let kept_bytes = capacity.group_bytes().max(2 * LARGEST_WRITE_BYTES);
    capacity.ready_bytes() - capacity.reserve_bytes() - kept_bytes as i64
}

/// How many sets there may be. It follows from the drives' sizes alone, so that an address
/// keeps its set.
fn set_count(capacity: Capacity<'_>) -> Option<NonZeroU64> {
    let data_drives = || capacity.members.iter().filter(|member| member.holds_data());
    let largest_bytes = data_drives().filter_map(Member::budget_bytes).max()?;
    let slots = |member: &Member| {
        let budget_bytes = member.budget_bytes().unwrap_or(largest_bytes);
        budget_bytes.saturating_sub(capacity.log.least_room_bytes())
            / capacity.settings.column_bytes
    };
    let groups = data_drives().map(slots).sum::<u64>() / capacity.settings.width as u64;
    let reserve_groups = capacity.reserve_bytes() as u64 / capacity.group_bytes();
    NonZeroU64::new(groups.saturating_sub(SPARE_GROUPS + reserve_groups))
}

/// The set to empty when the log, or other files on the hosts, have taken the spare groups'
/// room. It is the emptiest, if the other sets have sides for all its blocks.
pub fn surplus_set(capacity: Capacity<'_>) -> Option<GroupId> {
    let is_set = |group: &&Group| group.kind == GroupKind::Set;
    let sets = || capacity.groups.rows().filter(is_set);
    let free_bytes = |set: &Group| set.column_bytes.saturating_sub(set.usage.min_bytes);
    let emptiest = sets().min_by_key(|set| set.usage.min_bytes)?;
    let fits = sets().map(free_bytes).sum::<u64>() >= emptiest.column_bytes;
    (fits && surplus_bytes(capacity) < 0).then_some(emptiest.id)
}

/// Which sides of a set are taken. `None` if its stripes aren't laid out as sides.
fn sides_of(allocator: &mut Allocator<'_>, id: GroupId) -> Result<Option<Set>> {
    allocator.space.groups.load(allocator.db, id)?;
    let group = allocator.space.groups.get(id)?;
    let taken = group.map.iter().flat_map(|map| map.taken());
    Ok(Set::from_stripes(group.row.column_bytes / SEGMENTS as u64, taken).ok())
}

pub(super) fn fit_in_set(
    allocator: &mut Allocator<'_>,
    id: GroupId,
    mode: Mode,
    payload_bytes: usize,
) -> Result<Option<Reservation>> {
    let group = allocator.space.groups.get(id).ok();
    let Some(scheme) = group.and_then(|group| allocator.scheme_in(group, mode)) else {
        return Ok(None);
    };
    let len_bytes = scheme.column_bytes(payload_bytes);
    match sides_of(allocator, id)?.and_then(|set| set.best_fit(len_bytes)) {
        Some(position) => allocator.take(id, mode, payload_bytes, Some(position)),
        None => Ok(None),
    }
}

/// What pair matching does with a block: in the set of its address or, if every side there
/// is taken, in the next set that has one free. It may make a set, but reserves nothing.
pub fn pair(
    allocator: &mut Allocator<'_>,
    address: u64,
    payload_bytes: usize,
) -> Result<Option<(GroupId, Decision)>> {
    allocator.refresh();
    let Some(sets) = set_count(allocator.capacity()) else {
        return Ok(None);
    };
    // More sets may remain from a time when the drives had more room.
    let last_set = allocator.space.groups.last_set();
    let numbers = last_set.map_or(0, |last| last + 1).max(sets.get());
    let mut refusals: usize = 0;
    for probe in 0..numbers {
        let number = (set_of(address, sets) + probe) % numbers;
        let capacity = allocator.capacity();
        let may_make =
            number < sets.get() && surplus_bytes(capacity) >= capacity.group_bytes() as i64;
        let existing = allocator.space.groups.set(number);
        let Some(id) =
            existing.or_else(|| may_make.then(|| allocator.new_group(GroupKind::Set, number))?)
        else {
            continue;
        };
        let group = allocator.space.groups.get(id)?;
        let is_leaving = |drive: &DriveId| allocator.members.is_leaving(*drive);
        if group.row.drives.iter().any(is_leaving) {
            continue;
        }
        let has_side = group.row.usage.min_bytes < group.row.column_bytes
            && group.row.drives.len() == allocator.settings.width;
        let length = |mode: Mode| {
            let scheme = allocator.scheme_in(group, mode)?;
            Some(scheme.column_bytes(payload_bytes))
        };
        let (true, [Some(l), Some(m), Some(h)]) = (has_side, Mode::ALL.map(length)) else {
            continue;
        };
        match sides_of(allocator, id)?.map(|set| set.decide([l, m, h])) {
            None | Some(Decision::Full) if refusals == MAX_REFUSALS => break,
            None | Some(Decision::Full) => refusals += 1,
            Some(decision) => return Ok(Some((id, decision))),
        }
    }
    Ok(None)
}
