//! Serving reads from the cache drives, and keeping there what the data drives served.
//!
//! A frame is found by its file and its checksum, and must pass that checksum to
//! be used. So nothing is ever invalidated or synced, and a cache that is stale,
//! torn or gone only misses. Checks and repairs never come this way.

use std::sync::Arc;

use bytes::Bytes;

use super::store::{CacheStore, Key, Limits, Place};
use crate::coding::checksum;
use crate::coding::frame::Frame;
use crate::drive::DriveHandle;
use crate::error::Result;
use crate::meta::{Content, Extent};
use crate::pool::buffer::Buffer;
use crate::pool::payload::{FrameCheck, Verified, unpack};
use crate::seal::Keys;

pub struct CacheDrive {
    pub handle: Arc<DriveHandle>,
    pub store: Arc<CacheStore>,
    /// `None` if the drive may not be written to.
    pub limits: Option<Limits>,
}

/// The cache drives as they were when a read began.
pub struct ReadCache(Vec<CacheDrive>, Keys);

/// A frame of the extent that is being read.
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

/// The key includes the inode number, so that a frame crafted to have the checksum of another
/// file's frame is never served in its place.
fn key_of(extent: &Extent, frame: &Frame) -> Key {
    Key(checksum(extent.ino.0, &frame.checksum.to_le_bytes()))
}

fn all_found(frames: &[Wanted]) -> bool {
    frames.iter().all(|frame| frame.found.is_some())
}

impl ReadCache {
    pub fn new(drives: Vec<CacheDrive>, keys: &Keys) -> ReadCache {
        ReadCache(drives, keys.clone())
    }

    /// An extent's bytes: from the cache, or else from `read`, whose frames are then kept.
    pub fn get_or_read(
        &self,
        extent: &Extent,
        read: impl FnOnce() -> Result<Verified>,
    ) -> Result<Bytes> {
        if self.0.is_empty() {
            return Ok(read()?.contents);
        }
        let mut frames = self.look_up(extent);
        // A frame that is damaged on one drive may be whole on another.
        for _ in &self.0 {
            let cached = self.gather(&frames, extent.stored_range().len());
            if let Some(contents) = cached.and_then(|stored| unpack(extent, stored, &self.1)) {
                return Ok(contents);
            }
            self.forget_damaged(extent, &frames);
            frames = self.look_up(extent);
            if !all_found(&frames) {
                break;
            }
        }
        let verified = read()?;
        self.keep(&frames, verified.stored);
        Ok(verified.contents)
    }

    /// Whether the cache may have all of an extent. It does no I/O, and says yes when in doubt.
    pub fn may_have(&self, extent: &Extent) -> bool {
        let Content::Frames { frames, .. } = &extent.content else {
            return false;
        };
        let may_have = |key: Key| self.0.iter().any(|it| it.store.has(key) != Some(false));
        frames.iter().all(|frame| may_have(key_of(extent, frame)))
    }

    /// Finds out how much each drive holds, and brings that within its limits.
    pub fn trim(&self) {
        for cache in &self.0 {
            cache.store.trim(&cache.handle, cache.limits);
        }
    }

    pub fn empty(&self) {
        for cache in &self.0 {
            cache
                .store
                .trim(&cache.handle, cache.limits.map(|_| Limits::new(0, 1)));
        }
    }

    fn look_up(&self, extent: &Extent) -> Vec<Wanted> {
        let Content::Frames { frames, .. } = &extent.content else {
            return Vec::new();
        };
        let look = |frame: &Frame| {
            let key = key_of(extent, frame);
            let on = |(index, cache): (usize, &CacheDrive)| {
                Some((index, cache.store.find(&cache.handle, key)?))
            };
            Wanted {
                key,
                frame: *frame,
                found: self.0.iter().enumerate().find_map(on),
            }
        };
        frames.iter().map(look).collect()
    }

    /// The frames back to back, unchecked, if all are there.
    fn gather(&self, frames: &[Wanted], len_bytes: usize) -> Option<Bytes> {
        if !all_found(frames) {
            return None;
        }
        let adjoins = |one: &Wanted, next: &Wanted| {
            let after = |(cache, place): (usize, Place)| (cache, place.after(one.len_bytes()));
            one.found.map(after) == next.found
        };
        let mut stored = Buffer::new(len_bytes);
        let mut rest: &mut [u8] = &mut stored;
        for run in frames.chunk_by(adjoins) {
            let (cache, place) = run[0].found?;
            let into = rest.split_off_mut(..run.iter().map(Wanted::len_bytes).sum::<usize>())?;
            place.read(&self.0[cache].handle, into)?;
        }
        Some(stored.freeze())
    }

    fn forget_damaged(&self, extent: &Extent, frames: &[Wanted]) {
        let (check, mut end) = (FrameCheck::of(extent, &self.1), extent.stored_range().start);
        for wanted in frames {
            let position = end;
            end += wanted.len_bytes();
            let Some((index, place)) = wanted.found else {
                continue;
            };
            let (cache, mut stored) = (&self.0[index], Buffer::new(wanted.len_bytes()));
            let read = !cache.handle.is_slow() && place.read(&cache.handle, &mut stored).is_some();
            if !read
                || !check
                    .as_ref()
                    .is_some_and(|it| it.passes(&wanted.frame, position, &stored))
            {
                cache.store.forget(wanted.key);
            }
        }
    }

    /// Caches the frames that weren't found, on the drive with the lowest [`CacheStore::turnover`].
    fn keep(&self, frames: &[Wanted], mut stored: Bytes) {
        let writable = self.0.iter().filter_map(|it| Some((it, it.limits?)));
        let least_used = writable
            .filter(|(_, limits)| limits.has_room())
            .min_by_key(|(cache, limits)| cache.store.turnover(*limits));
        let Some((cache, limits)) = least_used else {
            return;
        };
        let new = frames.iter().filter_map(|frame| {
            let bytes = stored.split_to(frame.len_bytes());
            frame.found.is_none().then_some((frame.key, bytes))
        });
        cache.store.keep(&cache.handle, limits, new.collect());
    }
}
