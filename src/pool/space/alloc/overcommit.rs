//! Placing a block when every slot is taken, so that a full pool can change its width.
//!
//! A group's slots come free only once all its blocks are elsewhere. So a full pool
//! *overcommits*: it makes a group beyond its slots. Columns are sparse files, and the old
//! ones shrink block by block, so no drive ever really holds more than it may.

use super::allocator::Allocator;
use crate::coding::Mode;
use crate::error::Result;
use crate::ids::{DriveId, GroupId};
use crate::layout::placement::Slots;
use crate::meta::GroupKind;
use crate::pool::members::Member;
use crate::pool::space::blocks::abandon;
use crate::pool::stripe::Reservation;

/// By how many slots a drive may be overcommitted.
const MAX_EXTRA_SLOTS: u64 = 2;

/// Makes a group that overcommits its drives by as little as will do.
fn new_group(allocator: &mut Allocator<'_>) -> Option<GroupId> {
    (0..=MAX_EXTRA_SLOTS).find_map(|extra| {
        let (slots, has_auto_width) = (allocator.slots(), allocator.settings.has_auto_width);
        let stretched = |member: &Member| {
            // Under an automatic width, a drive that is really full is left out.
            let is_full = has_auto_width
                && is_overfull(allocator, member.id(), allocator.settings.column_bytes);
            let own = slots.of(member);
            Slots {
                total: own.total + extra * u64::from(!is_full),
                ..own
            }
        };
        let candidates = slots
            .for_new_group(stretched)
            .filter(|_| allocator.is_next_whole())?;
        allocator.add_group_among(candidates, GroupKind::Data, 0)
    })
}

/// Whether the bytes that are really on a drive, and so many more, leave too little room for the log.
fn is_overfull(allocator: &Allocator<'_>, drive: DriveId, more_bytes: u64) -> bool {
    let log = allocator.log_budget();
    allocator.members.get(drive).is_some_and(|member| {
        // A log shares its drive with the next checkpoint.
        let next_log_bytes = log.len_bytes() * u64::from(member.holds_log());
        let needed_bytes =
            log.used_on(member) + next_log_bytes + allocator.settings.log_slack_bytes + more_bytes;
        matches!(member.budget_bytes(), Some(bytes) if needed_bytes > bytes)
    })
}

pub(super) fn fit(
    allocator: &mut Allocator<'_>,
    mode: Mode,
    payload_bytes: usize,
) -> Result<Option<Reservation>> {
    // Dirty data was promised its room first.
    if allocator.dirty_bytes > 0 {
        return Ok(None);
    }
    let mut found = allocator.fit_in_existing(mode, payload_bytes, true)?;
    if found.is_none()
        && let Some(group) = new_group(allocator)
    {
        found = allocator.take(group, mode, payload_bytes, None)?;
    }
    let Some(reservation) = found else {
        return Ok(None);
    };
    let drives = &allocator.space.groups.row(reservation.group)?.drives;
    if drives.iter().any(|drive| is_overfull(allocator, *drive, 0)) {
        abandon(allocator.space, reservation);
        return Ok(None);
    }
    Ok(Some(reservation))
}
