//! Serving reads from the cache drives, and keeping there what the others served.
//!
//! A frame is found by its file and its checksum, and must pass that checksum to
//! be used. So nothing is ever invalidated or synced, and a cache that is stale,
//! torn or gone only misses. Checks and repairs never come this way.

mod shelf;

use std::sync::Arc;

use bytes::Bytes;

pub use shelf::Shelf;

use super::blocks::Site;
use super::members::Member;
use super::memory::Buffer;
use super::read::{stored_range, unpack};
use super::{Pool, State};
use crate::coding::checksum;
use crate::coding::frame::Frame;
use crate::drive::DriveHandle;
use crate::error::Result;
use crate::meta::{Content, Extent};
use shelf::{Key, Limits, Place};

/// Over all cache drives.
const MAX_BYTES: u64 = 16 << 30;
/// Over all cache drives. It bounds the memory, and the files kept open.
const MAX_PARTS: usize = 128;

/// A cache drive, as of one read.
pub struct CacheDrive {
    handle: Arc<DriveHandle>,
    shelf: Arc<Shelf>,
    /// `None` if it may not be written to.
    limits: Option<Limits>,
}

/// A frame of an extent.
struct Wanted {
    key: Key,
    frame: Frame,
    /// Which cache drive has it, and where.
    found: Option<(usize, Place)>,
}

impl Wanted {
    fn len_bytes(&self) -> usize {
        self.frame.stored_bytes as usize
    }
}

impl State {
    /// The read cache takes three quarters of what the log and the buffers leave,
    /// so that the log can grow between two trims.
    fn cache_limits(&self, member: &Member, caches: usize) -> Limits {
        let kept_bytes = self.log_room_bytes(member) + self.buffer_room_bytes(member);
        let spare_bytes = member
            .budget_bytes()
            .unwrap_or(0)
            .saturating_sub(kept_bytes);
        Limits {
            len_bytes: match self.space.is_usable(member.row.id) {
                true => (spare_bytes / 4 * 3).min(MAX_BYTES / caches as u64),
                // It is leaving, or its host filesystem is full.
                false => 0,
            },
            parts: (MAX_PARTS / caches).max(2),
        }
    }

    pub(super) fn cache_drives(&self) -> Vec<CacheDrive> {
        self.cache_drives_if(self.read_only.is_none())
    }

    fn cache_drives_if(&self, may_write: bool) -> Vec<CacheDrive> {
        let caches = || self.members.iter().filter(|member| !member.holds_data());
        let cache_drive = |member: &Member| {
            let writable = may_write && !member.is_down();
            Some(CacheDrive {
                handle: member.readable().filter(|drive| !drive.is_slow())?.clone(),
                shelf: member.read_cache.clone(),
                limits: writable.then(|| self.cache_limits(member, caches().count())),
            })
        };
        caches().filter_map(cache_drive).collect()
    }
}

fn look_up(caches: &[CacheDrive], extent: &Extent) -> Vec<Wanted> {
    let Content::Frames { frames, .. } = &extent.content else {
        return Vec::new();
    };
    let look = |frame: &Frame| {
        // With the inode, so that no file can be crafted to pass for another.
        let key = Key(checksum(extent.ino.0, &frame.checksum.to_le_bytes()));
        let on = |(index, cache): (usize, &CacheDrive)| {
            Some((index, cache.shelf.find(&cache.handle, key)?))
        };
        Wanted {
            key,
            frame: *frame,
            found: caches.iter().enumerate().find_map(on),
        }
    };
    frames.iter().map(look).collect()
}

fn all_found(frames: &[Wanted]) -> bool {
    frames.iter().all(|frame| frame.found.is_some())
}

/// The frames back to back, unchecked, if all are there.
fn gather(caches: &[CacheDrive], frames: &[Wanted], len_bytes: usize) -> Option<Bytes> {
    if !all_found(frames) {
        return None;
    }
    let adjoins = |one: &Wanted, next: &Wanted| {
        let end = one
            .found
            .map(|(cache, place)| (cache, place.after(one.len_bytes())));
        end == next.found
    };
    let mut stored = Buffer::new(len_bytes);
    let mut rest: &mut [u8] = &mut stored;
    for run in frames.chunk_by(adjoins) {
        let (cache, place) = run[0].found?;
        let into = rest.split_off_mut(..run.iter().map(Wanted::len_bytes).sum::<usize>())?;
        place.read(&caches[cache].handle, into)?;
    }
    Some(stored.freeze())
}

fn forget_damaged(caches: &[CacheDrive], frames: &[Wanted]) {
    for wanted in frames {
        let Some((index, place)) = wanted.found else {
            continue;
        };
        let (cache, mut stored) = (&caches[index], Buffer::new(wanted.len_bytes()));
        let read = !cache.handle.is_slow() && place.read(&cache.handle, &mut stored).is_some();
        if !read || !wanted.frame.matches(&stored) {
            cache.shelf.forget(wanted.key);
        }
    }
}

/// Puts the frames that weren't found on the drive with the most room.
fn keep(caches: &[CacheDrive], frames: &[Wanted], mut stored: Bytes) {
    let writable = caches
        .iter()
        .filter_map(|cache| Some((cache, cache.limits?)));
    let least_used = writable
        .filter(|(_, limits)| limits.len_bytes > 0)
        .min_by_key(|(cache, limits)| cache.shelf.turnover(*limits));
    let Some((cache, limits)) = least_used else {
        return;
    };
    let new = frames.iter().filter_map(|frame| {
        let bytes = stored.split_to(frame.len_bytes());
        frame.found.is_none().then_some((frame.key, bytes))
    });
    cache.shelf.keep(&cache.handle, limits, new.collect());
}

impl Pool {
    /// As [`Pool::read_frames`], for a user's read.
    pub(super) fn read_through_cache(
        &self,
        caches: &[CacheDrive],
        extent: &Extent,
        site: &Arc<Site>,
    ) -> Result<Bytes> {
        if caches.is_empty() {
            return Ok(self.read_frames(extent, site)?.contents);
        }
        let mut frames = look_up(caches, extent);
        // A frame that was found damaged before may since be on another drive too.
        for _ in caches {
            let cached = gather(caches, &frames, stored_range(extent).len());
            if let Some(contents) = cached.and_then(|stored| unpack(extent, stored)) {
                return Ok(contents);
            }
            forget_damaged(caches, &frames);
            frames = look_up(caches, extent);
            if !all_found(&frames) {
                break;
            }
        }
        let read = self.read_frames(extent, site)?;
        keep(caches, &frames, read.stored);
        Ok(read.contents)
    }

    /// Finds out how much the read cache holds. With `trim`, brings that within
    /// its limits, which shrink as the log grows.
    pub(super) fn measure_read_cache(&self, trim: bool) {
        let caches = self.state.lock().cache_drives_if(trim);
        for cache in caches {
            cache.shelf.trim(&cache.handle, cache.limits);
        }
    }
}
