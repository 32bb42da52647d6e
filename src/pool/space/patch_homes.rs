//! Where the patches for a group's column can go, and which blocks they would serve there.

use std::cmp::Reverse;

use super::slots::DriveSlots;
use crate::coding::{Mode, Scheme};
use crate::error::Result;
use crate::ids::DriveId;
use crate::meta::{Block, BlockCondition, Db, Group, GroupKind, PatchFile};
use crate::pool::members::Member;
use crate::pool::stripe::{place_in_ring, scheme_of};

/// A replacement gets patches only if they are at most this many quarters of its column.
const WORTH_QUARTERS: u64 = 3;
/// Of as many groups as the pool has drives, a replacement gets the patches of this many.
const REPLACEMENT_SHARES: u64 = 4;
/// Patches leave this many of a drive's slots free, and a share of the rest, so that the pool keeps
/// its reserve and room for a new group.
const KEPT_SLOTS: u64 = 4;
const KEPT_SLOT_PARTS: u64 = 256;

pub struct PatchPlan {
    pub file: PatchFile,
    /// The blocks that use the column, and can't have a patch there.
    pub homeless: Vec<Block>,
}

/// A view that chooses homes for patches. It changes nothing.
#[derive(Clone, Copy)]
pub struct PatchHomes<'a> {
    db: &'a Db,
    slots: DriveSlots<'a>,
}

/// The length of a block's patch for a column, if one on `home` would make it safe.
fn patch_bytes(group: &Group, block: &Block, column: usize, home: DriveId) -> Option<u64> {
    let scheme = scheme_of(group, block).ok()?;
    let scheme = scheme.with_patch(place_in_ring(block, column)?)?;
    let shared = group.drives.iter().position(|drive| *drive == home);
    let shared = shared.filter(|index| *index != column);
    let place = shared.and_then(|index| place_in_ring(block, index));
    let is_apart = place.is_none_or(|place| scheme.patch_may_join(place));
    is_apart.then(|| scheme.bytes_in(scheme.width(), block.payload_bytes))
}

fn plan(group: &Group, blocks: &[Block], column: usize, home: DriveId) -> PatchPlan {
    let (mut len_bytes, mut homeless): (u64, Vec<Block>) = (0, Vec::new());
    for block in blocks.iter().filter(|it| it.skipped >> column & 1 == 0) {
        let is_sound = block.missing == 0 && block.condition != BlockCondition::Lost;
        match patch_bytes(group, block, column, home).filter(|_| is_sound) {
            Some(bytes) => len_bytes += bytes,
            None => homeless.push(block.clone()),
        }
    }
    let file = PatchFile {
        column,
        home,
        len_bytes,
        blocks: 0,
    };
    PatchPlan { file, homeless }
}

impl<'a> PatchHomes<'a> {
    pub fn new(db: &'a Db, slots: DriveSlots<'a>) -> PatchHomes<'a> {
        PatchHomes { db, slots }
    }

    /// `None` if the group can have no patches.
    fn blocks_of(&self, group: &Group) -> Result<Option<Vec<Block>>> {
        let may_patch = group.kind != GroupKind::Buffer && group.patches.is_none();
        let blocks = may_patch.then(|| self.db.blocks_of(group.id).collect());
        blocks.transpose()
    }

    /// What a drive has outside its slots and the log's room. It is negative if they overlap.
    fn room_bytes(&self, member: &Member) -> i64 {
        let log = self.slots.0;
        let slot_bytes = self.slots.of(member).total * log.settings.column_bytes;
        slot_bytes as i64 - log.groups.on_drive(member.id()).slot_bytes as i64
    }

    /// Patches for a column that a replacement lacks, if they are quicker to write than the column.
    /// The replacement alone can't write them as fast as the other drives read, so some groups' go to
    /// one of those, while that leaves the pool its reserve.
    pub fn for_rebuild(&self, group: &Group, column: usize) -> Result<Option<PatchFile>> {
        let Some(own) = self.on_replacement(group, column)? else {
            return Ok(None);
        };
        let drives = self.homes().count() as u64;
        let stays = group.id.0 * REPLACEMENT_SHARES % drives.max(1) < REPLACEMENT_SHARES;
        if stays || !self.would_serve([(group, 1 << column)].into_iter()) {
            return Ok(Some(own));
        }
        let plan = self
            .in_free_space(group, column)?
            .filter(|plan| plan.homeless.is_empty());
        Ok(Some(plan.map_or(own, |plan| plan.file)))
    }

    /// Patches on the replacement that lacks the column, if they serve every block, and are
    /// much quicker to write than the column.
    fn on_replacement(&self, group: &Group, column: usize) -> Result<Option<PatchFile>> {
        let (log, home) = (self.slots.0, group.drives[column]);
        let has_spare_slot = log.groups.on_drive(home).own_patch_files > 0;
        let needed_bytes = group.column_bytes * u64::from(!has_spare_slot);
        let room_bytes = log.members.get(home).map(|home| self.room_bytes(home));
        if room_bytes < Some(needed_bytes as i64) {
            return Ok(None);
        }
        let blocks = self.blocks_of(group)?;
        let plan = blocks.map(|blocks| plan(group, &blocks, column, home));
        let is_worth_it = |plan: &PatchPlan| {
            let most_bytes = group.usage.used_bytes * WORTH_QUARTERS / 4;
            plan.homeless.is_empty() && (1..=most_bytes).contains(&plan.file.len_bytes)
        };
        Ok(plan.filter(is_worth_it).map(|plan| plan.file))
    }

    fn homes(&self) -> impl Iterator<Item = &Member> {
        let members = self.slots.0.members.iter();
        members.filter(|member| member.holds_data() && member.takes_new() && !member.is_stale())
    }

    /// Whether the free space would hold patches for all blocks of some groups, each with the
    /// mask of its lost columns. It goes by their sums, and leaves the pool its reserve.
    pub fn would_serve<'g>(&self, mut groups: impl Iterator<Item = (&'g Group, u32)>) -> bool {
        let settings = self.slots.0.settings;
        let room = |member: &Member| {
            let kept_slots = KEPT_SLOTS + self.slots.of(member).total / KEPT_SLOT_PARTS;
            let kept_bytes = kept_slots * settings.column_bytes;
            (member.id(), self.room_bytes(member) - kept_bytes as i64)
        };
        let mut rooms: Vec<(DriveId, i64)> = self.homes().map(room).collect();
        groups.all(|(group, lost)| {
            let (width, column) = (group.drives.len(), lost.trailing_zeros() as usize);
            let patched = |mode: Mode| group.scheme(mode, width)?.with_patch(column);
            let modes = Mode::ALL.into_iter().zip(group.usage.payload_bytes);
            let used = modes.filter(|(_, payload_bytes)| *payload_bytes > 0);
            let parts: Option<Vec<(Scheme, u64)>> = used
                .map(|(mode, bytes)| Some((patched(mode)?, bytes)))
                .collect();
            let Some(parts) = parts.filter(|_| lost.is_power_of_two() && group.patches.is_none())
            else {
                return false;
            };
            let serves = |(home, _): &&mut (DriveId, i64)| {
                let shared = group.drives.iter().position(|drive| drive == home);
                shared.is_none_or(|index| {
                    parts.iter().all(|(scheme, _)| scheme.patch_may_join(index))
                })
            };
            let len_of =
                |(scheme, bytes): &(Scheme, u64)| scheme.bytes_in(width, *bytes as usize) as i64;
            let roomiest = rooms.iter_mut().filter(serves).max_by_key(|it| it.1);
            roomiest.is_some_and(|(_, room_bytes)| {
                *room_bytes -= parts.iter().map(len_of).sum::<i64>();
                *room_bytes >= 0
            })
        })
    }

    /// Patches on the drive that serves the most blocks, and then has the most room.
    pub fn in_free_space(&self, group: &Group, column: usize) -> Result<Option<PatchPlan>> {
        let Some(blocks) = self.blocks_of(group)? else {
            return Ok(None);
        };
        let takes = |member: &&Member| member.id() != group.drives[column];
        let offer = |member: &Member| {
            let plan = plan(group, &blocks, column, member.id());
            let (len_bytes, room_bytes) = (plan.file.len_bytes as i64, self.room_bytes(member));
            (0 < len_bytes && len_bytes <= room_bytes).then_some((plan, room_bytes))
        };
        let offers = self.homes().filter(takes).filter_map(offer);
        let best =
            offers.min_by_key(|(plan, room_bytes)| (plan.homeless.len(), Reverse(*room_bytes)));
        Ok(best.map(|(plan, _)| plan))
    }
}

/// Whether a patch for a column, on `home`, would make a block safe.
pub fn serves(group: &Group, block: &Block, file: PatchFile) -> bool {
    patch_bytes(group, block, file.column, file.home).is_some()
}
