//! Reading ahead of sequential readers, a whole extent at a time.
//!
//! A prefetch is found by its extent, which names bytes that never change. So no
//! write ever has to invalidate one.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;

use super::{Pool, State};
use crate::coding::frame::MAX_FRAME_BYTES;
use crate::error::Result;
use crate::host::about_to_wait;
use crate::ids::Ino;
use crate::meta::{Content, Extent};

const MAX_STREAMS: usize = 16;
const MAX_CACHED_BYTES: usize = 64 << 20;
const MAX_PREFETCHES: usize = 64;
const MAX_WINDOW_BYTES: u64 = 24 << 20;
/// Reading ahead starts once this much has been read in sequence.
const MIN_RUN_BYTES: u64 = 192 << 10;
/// The kernel sends a stream's large reads in parallel, so slightly out of order.
const REORDER_BYTES: u64 = 4 << 20;
/// A prefetch that nobody has used for this long may be taken by another.
const STALE_AFTER: Duration = Duration::from_secs(2);

/// An extent, and its bytes once someone has read them.
#[derive(Clone)]
pub struct Prefetch(Arc<(Extent, OnceLock<Option<Bytes>>)>);

impl Prefetch {
    fn extent(&self) -> &Extent {
        &self.0.0
    }

    /// Reads the extent, or waits for whoever is already doing so.
    pub fn fill(&self, pool: &Pool) -> Option<Bytes> {
        let read = || {
            let locate = |state: &State| {
                let site = state.site(state.named_block(self.extent().block())?)?;
                Ok((Arc::new(site), state.cache_drives()))
            };
            let (site, caches) = pool.view(locate).ok()?;
            pool.read_through_cache(&caches, self.extent(), &site).ok()
        };
        if self.0.1.get().is_none() {
            about_to_wait();
        }
        self.0.1.get_or_init(read).clone()
    }
}

struct Stream {
    ino: Ino,
    next: u64,
    run_bytes: u64,
    /// Extents before this have been considered.
    ahead: u64,
}

#[derive(Default)]
pub struct ReadAhead {
    streams: VecDeque<Stream>,
    /// Each with the time of its last use.
    prefetches: Vec<(Prefetch, Duration)>,
}

impl ReadAhead {
    pub fn find(&mut self, extent: &Extent, now: Duration) -> Option<Prefetch> {
        let (prefetch, last_use) = self
            .prefetches
            .iter_mut()
            .find(|(prefetch, _)| prefetch.extent() == extent)?;
        *last_use = now;
        Some(prefetch.clone())
    }

    /// Takes out the stream that a read continues, or starts one.
    fn stream_of(&mut self, ino: Ino, range: &Range<u64>) -> Stream {
        let len_bytes = range.end - range.start;
        let tolerance = if len_bytes >= MAX_FRAME_BYTES as u64 {
            REORDER_BYTES
        } else {
            0
        };
        let continued =
            |stream: &Stream| stream.ino == ino && stream.next.abs_diff(range.start) <= tolerance;
        let found = self
            .streams
            .iter()
            .position(continued)
            .and_then(|at| self.streams.remove(at));
        let stream = found.unwrap_or(Stream {
            ino,
            next: 0,
            run_bytes: 0,
            ahead: 0,
        });
        Stream {
            ino,
            next: stream.next.max(range.end),
            run_bytes: stream.run_bytes + len_bytes,
            ahead: stream.ahead.max(range.start),
        }
    }

    fn has_room(&mut self, extent: &Extent, now: Duration) -> bool {
        let fits = |prefetches: &[(Prefetch, Duration)]| {
            let cached_bytes: usize = prefetches
                .iter()
                .map(|(prefetch, _)| prefetch.extent().len_bytes)
                .sum();
            prefetches.len() < MAX_PREFETCHES && cached_bytes + extent.len_bytes <= MAX_CACHED_BYTES
        };
        if !fits(&self.prefetches) {
            // What no stream is still heading for goes first.
            let awaited = |prefetch: &Prefetch| {
                self.streams.iter().take(MAX_STREAMS / 2).any(|stream| {
                    stream.ino == prefetch.extent().ino && prefetch.extent().end() > stream.next
                })
            };
            self.prefetches.retain(|(prefetch, last_use)| {
                now < *last_use + STALE_AFTER
                    && (awaited(prefetch) || prefetch.extent().ino == extent.ino)
            });
        }
        fits(&self.prefetches)
    }
}

impl Pool {
    /// Notes a read, and makes prefetches for the extents that should be read next.
    pub(super) fn plan_read_ahead(
        &self,
        state: &State,
        ino: Ino,
        range: Range<u64>,
    ) -> Result<Vec<Prefetch>> {
        let (mut ahead, now) = (self.read_ahead.lock(), self.elapsed());
        let mut stream = ahead.stream_of(ino, &range);
        let mut new_prefetches: Vec<Prefetch> = Vec::new();
        let window_end = stream.next + (stream.run_bytes * 4).min(MAX_WINDOW_BYTES);
        let is_sequential = stream.run_bytes >= MIN_RUN_BYTES
            && (stream.run_bytes > range.end - range.start || range.start == 0);
        if is_sequential && stream.ahead < window_end {
            let passed = range.start.saturating_sub(REORDER_BYTES / 2);
            ahead.prefetches.retain(|(prefetch, _)| {
                prefetch.extent().ino != ino
                    || !(range.start.saturating_sub(MAX_WINDOW_BYTES)..passed)
                        .contains(&prefetch.extent().end())
            });
            for extent in state.extents(ino, stream.ahead..window_end, MAX_PREFETCHES)? {
                let worth_it = extent.len_bytes > MAX_FRAME_BYTES
                    && matches!(extent.content, Content::Frames { .. });
                let end = extent.end();
                if worth_it && ahead.find(&extent, now).is_none() {
                    if !ahead.has_room(&extent, now) {
                        break;
                    }
                    let prefetch = Prefetch(Arc::new((extent, OnceLock::new())));
                    ahead.prefetches.push((prefetch.clone(), now));
                    new_prefetches.push(prefetch);
                }
                stream.ahead = end;
            }
        }
        ahead.streams.push_front(stream);
        ahead.streams.truncate(MAX_STREAMS);
        Ok(new_prefetches)
    }

    pub(super) fn start_read_ahead(self: &Arc<Self>, prefetches: Vec<Prefetch>) {
        for prefetch in prefetches {
            let (pool, prefetch) = (self.clone(), Arc::downgrade(&prefetch.0));
            // A prefetch that was dropped in the meantime isn't worth reading.
            self.readers.run(move || {
                prefetch
                    .upgrade()
                    .map(|prefetch| drop(Prefetch(prefetch).fill(&pool)))
            });
        }
    }
}
