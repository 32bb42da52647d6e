//! Write buffers: where new blocks wait, on cache drives, so that data drives can sleep.
//!
//! A buffer is a group of three columns on neighbouring cache drives, and column r
//! is that drive's region for replica r. A buffered block is an ordinary Mode-L
//! block of width 3, so three whole copies, and commits, scrubs and repairs need
//! know nothing of buffers. Its room on the data drives stays promised to it.

use std::time::Duration;

use super::allocate::Spot;
use super::members::{Member, TOLERATED};
use super::space::GroupSpace;
use super::{Pool, State};
use crate::coding::Mode;
use crate::error::Result;
use crate::ids::{DriveId, GroupId};
use crate::layout::buffers::{CachePlacement, Geometry};
use crate::meta::GroupKind;

const REPLICAS: usize = TOLERATED + 1;
const MAX_REGION_BYTES: u64 = 256 << 20;
/// A region takes at most one part in this many of the smallest cache drive.
const REGION_PARTS: u64 = 8;
/// A stream that overflowed the buffers is over after this long without a full block.
const STREAM_ENDS_AFTER: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct WriteBuffers {
    pub placement: CachePlacement,
    /// They are being emptied, and take nothing until that is done.
    pub emptying: bool,
    /// How many [`WriteThrough`]s there are.
    holds: usize,
    /// Full blocks go past the buffers until then.
    stream_until: Duration,
    spin_ups_seen: u64,
}

/// While it lives, new blocks go straight to the data drives.
pub struct WriteThrough<'a>(&'a Pool);

impl Drop for WriteThrough<'_> {
    fn drop(&mut self) {
        self.0.state.lock().buffers.holds -= 1;
    }
}

impl Pool {
    pub fn write_through(&self) -> WriteThrough<'_> {
        self.state.lock().buffers.holds += 1;
        WriteThrough(self)
    }
}

impl State {
    /// The drives that take new blocks: data drives, or else cache drives.
    fn working(&self, data: bool) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(move |member| {
            member.holds_data() == data && self.space.is_usable(member.row.id)
        })
    }

    /// Whether there are enough cache drives for buffers.
    pub fn has_buffers(&self) -> bool {
        self.working(false).count() >= REPLICAS
    }

    pub(super) fn is_buffer(&self, group: GroupId) -> bool {
        self.group(group)
            .is_ok_and(|group| group.kind == GroupKind::Buffer)
    }

    fn region_bytes(&self) -> u64 {
        let smallest_bytes = self.working(false).filter_map(Member::budget_bytes).min();
        (smallest_bytes.unwrap_or(0) / REGION_PARTS).min(MAX_REGION_BYTES)
    }

    /// What a cache drive keeps for its regions.
    pub(super) fn buffer_room_bytes(&self, member: &Member) -> u64 {
        let regions = if self.has_buffers() { REPLICAS } else { 0 };
        let slot_bytes = self.space.sums.on_drive(member.row.id).slot_bytes;
        slot_bytes.max(regions as u64 * self.region_bytes())
    }

    /// The buffer for an address, made if need be.
    fn buffer_for(&mut self, address: u64) -> GroupId {
        let caches: Vec<DriveId> = self.working(false).map(|cache| cache.row.id).collect();
        let geometry = Geometry {
            placement: self.buffers.placement,
            caches: caches.len(),
            data_drives: self.working(true).count().max(1),
            replicas: REPLICAS,
            region_bytes: self.region_bytes(),
        };
        // No column of a block is special, so blocks take the data drives in turn.
        let places = geometry.caches_for((address % geometry.data_drives as u64) as usize);
        let drives: Vec<DriveId> = places.iter().map(|place| caches[*place]).collect();
        let existing = self
            .space
            .buffers()
            .find(|buffer| buffer.row.drives == drives)
            .map(|buffer| buffer.row.id);
        existing.unwrap_or_else(|| {
            let number = places[0] as u64;
            self.add_group(GroupKind::Buffer, number, geometry.region_bytes, drives)
        })
    }

    /// Whether the log leaves the cache drives room for their regions.
    fn regions_fit(&self) -> bool {
        self.working(false).all(|cache| {
            let needed_bytes = self.buffer_room_bytes(cache) + self.log_room_bytes(cache);
            cache.budget_bytes() >= Some(needed_bytes + cache.read_cache.len_bytes())
        })
    }

    fn a_group_is_turning(&self) -> bool {
        let drives = || self.working(true).filter_map(Member::readable);
        let awake = drives().filter(|drive| !drive.is_asleep()).count();
        awake >= self.settings.width.min(drives().count())
    }

    /// A place in a buffer for a new block, unless it is to go to the data drives.
    /// The block that overflows a region goes to them, and so wakes them for the rest.
    pub(super) fn reserve_in_buffer(
        &mut self,
        payload_bytes: usize,
        logical_bytes: usize,
        address: u64,
        now: Duration,
    ) -> Result<Option<Spot>> {
        if !self.has_buffers() || self.buffers.holds > 0 {
            return Ok(None);
        }
        let is_full = logical_bytes == self.settings.block_bytes;
        let streaming = now < self.buffers.stream_until && self.a_group_is_turning();
        if is_full && (streaming || self.buffers.emptying) {
            self.buffers.stream_until = now + STREAM_ENDS_AFTER;
            return Ok(None);
        }
        if self.buffers.emptying {
            return Ok(None);
        }
        let mut spot = None;
        if self.regions_fit() {
            let buffer = self.buffer_for(address);
            spot = self.take(buffer, Mode::L, payload_bytes, None)?;
        }
        if spot.is_none() {
            self.buffers.emptying = true;
            self.buffers.stream_until = now + STREAM_ENDS_AFTER;
        }
        Ok(spot)
    }

    /// Whether to empty the buffers: after an overflow, when reads have woken all
    /// the drives, and when a copy is in doubt. Drives that merely haven't stopped
    /// yet are no reason, or a trickle would keep them turning.
    pub(super) fn buffers_are_due(&mut self) -> bool {
        self.reckon();
        let spin_ups: u64 = (self.members.iter().filter_map(Member::readable))
            .map(|drive| drive.with_spin(|spin, _| spin.spin_ups()))
            .sum();
        let woken = std::mem::replace(&mut self.buffers.spin_ups_seen, spin_ups) < spin_ups
            && !self.any_asleep();
        let is_due = |buffer: &GroupSpace| {
            woken || self.space.usable_columns(buffer) != buffer.row.all_columns()
        };
        self.buffers.emptying |= self.space.buffers().any(is_due);
        self.buffers.emptying
    }
}
