//! Write buffers: where new blocks wait, on cache drives, so that data drives can sleep.
//!
//! A buffer is a group of the least width, whose columns are called *regions*, on neighbouring cache
//! drives. A buffered block is an ordinary Mode-L block, and so a whole copy in each. So
//! commits, scrubs and repairs need know nothing of buffers. The block's room on the data
//! drives stays promised to it.

use std::time::Duration;

use super::allocator::Allocator;
use crate::coding::Mode;
use crate::error::Result;
use crate::ids::{DriveId, GroupId};
use crate::layout::buffers::{CachePlacement, Geometry};
use crate::meta::GroupKind;
use crate::pool::members::Member;
use crate::pool::space::LogBudget;
use crate::pool::space::sums::GroupSpace;
use crate::pool::stripe::Reservation;

const MAX_REGION_BYTES: u64 = 256 << 20;
/// A region takes at most one part in this many of the smallest cache drive.
const REGION_PARTS: u64 = 8;
/// A stream that overflowed the buffers is over after this long without a full block.
const STREAM_ENDS_AFTER: Duration = Duration::from_secs(60);

fn usable_drives(log: LogBudget<'_>) -> impl Iterator<Item = &Member> {
    let members = log.members.iter();
    members.filter(move |member| log.groups.is_usable(member.id()))
}

fn cache_drives(log: LogBudget<'_>) -> impl Iterator<Item = &Member> {
    usable_drives(log).filter(|member| !member.holds_data())
}

fn data_drives(log: LogBudget<'_>) -> impl Iterator<Item = &Member> {
    usable_drives(log).filter(|member| member.holds_data())
}

/// Whether enough cache drives take writes for there to be buffers.
pub fn has_buffers(log: LogBudget<'_>) -> bool {
    log.settings.redundancy.is_met_by(cache_drives(log).count())
}

fn region_bytes(log: LogBudget<'_>) -> u64 {
    let smallest_bytes = cache_drives(log).filter_map(Member::budget_bytes).min();
    (smallest_bytes.unwrap_or(0) / REGION_PARTS).min(MAX_REGION_BYTES)
}

/// What a cache drive keeps for its regions.
pub fn buffer_room_bytes(log: LogBudget<'_>, member: &Member) -> u64 {
    let regions = log.settings.redundancy.copies() * usize::from(has_buffers(log));
    let slot_bytes = log.groups.on_drive(member.id()).slot_bytes;
    slot_bytes.max(regions as u64 * region_bytes(log))
}

/// Whether the log leaves the cache drives room for their regions.
fn regions_fit(log: LogBudget<'_>) -> bool {
    cache_drives(log).all(|cache| {
        let needed_bytes = buffer_room_bytes(log, cache) + log.room_on(cache);
        cache.budget_bytes() >= Some(needed_bytes + cache.read_cache().len_bytes())
    })
}

/// Whether enough data drives are turning to take a block without waking another.
fn a_group_is_awake(log: LogBudget<'_>) -> bool {
    let drives = || data_drives(log).filter_map(Member::readable);
    let awake = drives().filter(|drive| !drive.is_asleep()).count();
    awake >= log.settings.width.min(drives().count())
}

/// Decides which new blocks are buffered, and when the buffers are emptied.
#[derive(Default)]
pub struct WriteBuffers {
    placement: CachePlacement,
    /// The buffers are being emptied, and take nothing until that is done.
    is_emptying: bool,
    /// How many callers want new blocks to go straight to the data drives.
    write_throughs: usize,
    /// Until then a large write is taken to be going on, and full blocks aren't buffered.
    stream_until: Duration,
    spin_ups_seen: u64,
}

impl WriteBuffers {
    pub fn new(placement: CachePlacement) -> WriteBuffers {
        WriteBuffers {
            placement,
            ..WriteBuffers::default()
        }
    }

    pub fn begin_write_through(&mut self) {
        self.write_throughs += 1;
    }

    pub fn end_write_through(&mut self) {
        self.write_throughs -= 1;
    }

    /// Lets the buffers take blocks again.
    pub fn note_emptied(&mut self) {
        self.is_emptying = false;
    }

    /// The buffer for an address, made if need be.
    fn buffer_for(&self, allocator: &mut Allocator<'_>, address: u64) -> GroupId {
        let log = allocator.log_budget();
        let caches: Vec<DriveId> = cache_drives(log).map(Member::id).collect();
        let geometry = Geometry {
            placement: self.placement,
            caches: caches.len(),
            data_drives: data_drives(log).count().max(1),
            replicas: log.settings.redundancy.copies(),
            region_bytes: region_bytes(log),
        };
        // `Geometry` picks the cache drives by the one data drive that a block belongs to. Here a
        // block is spread over many, so its address stands in for that drive.
        let places = geometry.caches_for((address % geometry.data_drives as u64) as usize);
        let drives: Vec<DriveId> = places.iter().map(|place| caches[*place]).collect();
        if let Some(existing) = log.groups.buffers().find(|it| it.row.drives == drives) {
            return existing.row.id;
        }
        let number = places[0] as u64;
        allocator.add_group(GroupKind::Buffer, number, geometry.region_bytes, drives)
    }

    /// A stripe in a buffer for a new block, or `None` if it is to go to the data drives.
    /// The block that overflows a region goes to them, and so wakes them for the rest.
    pub fn reserve(
        &mut self,
        allocator: &mut Allocator<'_>,
        payload_bytes: usize,
        logical_bytes: usize,
        address: u64,
        now: Duration,
    ) -> Result<Option<Reservation>> {
        let log = allocator.log_budget();
        if !has_buffers(log) || self.write_throughs > 0 {
            return Ok(None);
        }
        let is_full = logical_bytes == log.settings.block_bytes;
        let is_streaming = now < self.stream_until && a_group_is_awake(log);
        if is_full && (is_streaming || self.is_emptying) {
            self.stream_until = now + STREAM_ENDS_AFTER;
            return Ok(None);
        }
        if self.is_emptying {
            return Ok(None);
        }
        let mut reservation: Option<Reservation> = None;
        if regions_fit(log) {
            let buffer = self.buffer_for(allocator, address);
            reservation = allocator.take(buffer, Mode::L, payload_bytes, None)?;
        }
        if reservation.is_none() {
            (self.is_emptying, self.stream_until) = (true, now + STREAM_ENDS_AFTER);
        }
        Ok(reservation)
    }

    /// Whether to empty the buffers now: after an overflow, when reads have woken all the
    /// drives anyway, or when a cache drive has failed. Drives that merely haven't stopped
    /// yet are no reason, or a trickle of writes would keep them turning.
    pub fn are_due(&mut self, allocator: &mut Allocator<'_>) -> bool {
        allocator.refresh();
        let (members, groups) = (&*allocator.members, &allocator.space.groups);
        let drives = members.iter().filter_map(Member::readable);
        let counts = drives.map(|drive| drive.with_spin(|spin, _| spin.spin_ups()));
        let spin_ups: u64 = counts.sum();
        let were_woken = std::mem::replace(&mut self.spin_ups_seen, spin_ups) < spin_ups
            && !members.any_asleep();
        let is_due = |buffer: &GroupSpace| {
            were_woken || groups.usable_columns(buffer) != buffer.row.all_columns()
        };
        self.is_emptying |= groups.buffers().any(is_due);
        self.is_emptying
    }
}
