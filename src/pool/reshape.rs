//! What re-encoding whole groups needs of a pool: another width, and ways to
//! place a block when every slot is taken.
//!
//! A group's slots come free only once all its blocks are elsewhere, so a full
//! pool *borrows*: it makes a group beyond its slots. Columns are sparse and the
//! old ones shrink block by block, so no drive ever holds more than it may.

use std::sync::Arc;

use super::allocate::Spot;
use super::members::{Member, TOLERATED};
use super::{Outcome, Pool, State};
use crate::coding::{Mode, Scheme};
use crate::error::Result;
use crate::ids::{DriveId, GroupId};
use crate::layout::pairing::SEGMENTS;
use crate::layout::placement::{Slots, choose};
use crate::layout::policy::Policy;
use crate::meta::{Block, Counter, GroupKind, Settings};

/// How many slots a drive may be over.
const MAX_BORROWED_SLOTS: u64 = 2;

impl Settings {
    /// Under `paper` a block fills a side of a segment, so its size follows the width.
    pub fn at_width(self, width: usize) -> Settings {
        let side_bytes = self.column_bytes / (2 * SEGMENTS as u64);
        let block_bytes = match Scheme::new(Mode::H, self.code, width) {
            Some(scheme) if self.policy == Policy::Paper => scheme.max_payload(side_bytes),
            _ => self.block_bytes,
        };
        Settings {
            width,
            block_bytes: block_bytes.min(Settings::MAX_BLOCK_BYTES),
            ..self
        }
    }
}

impl State {
    /// The drives that columns may move to.
    pub fn drive_slots(&self) -> Vec<Slots> {
        let takes = |member: &&Member| member.holds_data() && !member.is_down() && !member.leaving;
        let members = self.members.iter().filter(takes);
        members.map(|member| self.slots_of(member)).collect()
    }

    pub fn dedicated(&self) -> Option<[DriveId; 2]> {
        self.members.dedicated()
    }

    /// The room that writers must leave to upkeep, as bytes of one group's column.
    pub fn reserve_column_bytes(&self) -> u64 {
        self.reserve_bytes() as u64 / (self.reckoning.width - TOLERATED) as u64
    }

    /// About the room that each further block's rows take on a drive.
    pub fn rows_bytes_per_block(&self) -> u64 {
        const BLOCKS: u64 = 1 << 20;
        self.log_growth_bytes(self.reckoning.log_bytes, BLOCKS) / BLOCKS
    }

    /// The width of new groups. Those that exist keep theirs.
    pub fn set_width(&mut self, width: usize) -> Result<()> {
        if width != self.settings.width {
            let settings = self.settings.at_width(width);
            if settings.block_bytes != self.settings.block_bytes {
                let last_block = self.db.counter(Counter::LastBlock);
                self.db.set_counter(Counter::LastMisfitBlock, last_block);
            }
            self.settings = settings;
            self.db.put(&self.settings)?;
            self.reckon();
        }
        Ok(())
    }

    fn borrow_group(&mut self) -> Option<GroupId> {
        let (slots, seed) = (self.drive_slots(), self.rng.u64(..));
        let drives = (0..=MAX_BORROWED_SLOTS).find_map(|borrowed| {
            let stretch = |slots: &Slots| Slots {
                total: slots.total + borrowed,
                ..*slots
            };
            let slots: Vec<Slots> = slots.iter().map(stretch).collect();
            let (partners, width) = (&self.space.partners, self.settings.width);
            choose(&slots, partners, width, self.dedicated(), seed)
        })?;
        Some(self.add_group(GroupKind::Data, 0, self.settings.column_bytes, drives))
    }

    fn is_overfull(&self, drive: DriveId) -> bool {
        self.members.get(drive).is_some_and(|member| {
            // A log shares its drive with the next checkpoint.
            let next_log_bytes = self.reckoning.log_bytes * u64::from(member.holds_log);
            let needed_bytes =
                self.used_on(member) + next_log_bytes + self.settings.log_slack_bytes;
            member
                .budget_bytes()
                .is_some_and(|bytes| needed_bytes > bytes)
        })
    }

    pub(super) fn fit_borrowing(
        &mut self,
        mode: Mode,
        payload_bytes: usize,
    ) -> Result<Option<Spot>> {
        // Writers were promised their room first.
        if self.dirty.bytes() > 0 {
            return Ok(None);
        }
        let mut spot = self.fit_in_existing(mode, payload_bytes, true)?;
        if spot.is_none()
            && let Some(group) = self.borrow_group()
        {
            spot = self.take(group, mode, payload_bytes, None)?;
        }
        let Some(spot) = spot else { return Ok(None) };
        let drives = &self.space.get(spot.group)?.row.drives;
        if drives.iter().any(|drive| self.is_overfull(*drive)) {
            self.abandon(spot);
            return Ok(None);
        }
        Ok(Some(spot))
    }

    fn set_closed(&mut self, groups: &[GroupId], closed: bool) {
        for group in groups {
            self.space.edit(*group, |group| group.closed = closed);
        }
    }
}

impl Pool {
    /// Cuts a block up to fit the gaps of any groups but those to `avoid`.
    pub fn scatter(self: &Arc<Self>, block: &Block, avoid: &[GroupId]) -> Result<Outcome> {
        let mut state = self.state.lock();
        state.set_closed(avoid, true);
        let mut outcome = Ok(Outcome::NoRoom);
        if state.can_spare(block.live_bytes as usize) {
            drop(state);
            outcome = self
                .compact(block.id)
                .and_then(|outcome| self.commit().map(|()| outcome));
            state = self.state.lock();
        }
        state.set_closed(avoid, false);
        outcome
    }
}
