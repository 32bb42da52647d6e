//! Reading ahead of sequential readers, a whole extent at a time.
//!
//! The next few extents are read and checked in the daemon's memory. For a fast stream, those
//! further on are [loaded](super::far_ahead) into the hosts' caches.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;

use super::far_ahead::{FarAhead, Load};
use crate::coding::frame::MAX_FRAME_BYTES;
use crate::error::Result;
use crate::host::about_to_wait;
use crate::ids::Ino;
use crate::meta::{Content, Extent, Limit, TreeRows};
use crate::pool::stripe::BlockLocation;

const MAX_STREAMS: usize = 32;
const MAX_CACHED_BYTES: usize = 64 << 20;
const MAX_PREFETCHES: usize = 64;
const MAX_CUT_FRAMES: usize = 32;
const MAX_WINDOW_BYTES: u64 = 24 << 20;
/// How far ahead one stream loads, and all of them together.
const MAX_FAR_BYTES: u64 = 160 << 20;
const ALL_FAR_BYTES: u64 = 512 << 20;
const MAX_LOADS_AT_ONCE: usize = 256;
/// Reading ahead starts once this much has been read in sequence.
const MIN_RUN_BYTES: u64 = 192 << 10;
/// A reader that starts inside a file may want just one piece of it, as a torrent's seeder does. So
/// its first this many bytes are left to the kernel's own read-ahead.
const PIECE_BYTES: u64 = 4 << 20;
/// The kernel sends a stream's large reads in parallel, so slightly out of order.
const REORDER_BYTES: u64 = 4 << 20;
/// A prefetch that nobody has used for this long may be dropped to make room for another.
const STALE_AFTER: Duration = Duration::from_secs(2);

/// An extent, and its bytes once someone has read them.
#[derive(Clone)]
pub struct Prefetch(Arc<Slot>);

struct Slot {
    extent: Extent,
    is_claimed: AtomicBool,
    bytes: OnceLock<Option<Bytes>>,
}

impl Prefetch {
    fn new(extent: Extent) -> Prefetch {
        Prefetch(Arc::new(Slot {
            extent,
            is_claimed: AtomicBool::new(false),
            bytes: OnceLock::new(),
        }))
    }

    fn extent(&self) -> &Extent {
        &self.0.extent
    }

    /// The extent's bytes. The first caller gets them with `read`, and the rest wait for it.
    pub fn get_or_read(&self, read: impl FnOnce(&Extent) -> Option<Bytes>) -> Option<Bytes> {
        // Only a caller that waits for another says so here. The first may find the bytes in the
        // hosts' caches without waiting, and then needn't wake another FUSE worker.
        if self.0.is_claimed.swap(true, Ordering::Relaxed) && self.0.bytes.get().is_none() {
            about_to_wait();
        }
        self.0.bytes.get_or_init(|| read(self.extent())).clone()
    }

    /// A weak reference, for a queued read: it gives `None` if the prefetch was dropped meanwhile.
    pub fn downgrade(&self) -> impl FnOnce() -> Option<Prefetch> + Send + use<> {
        let weak = Arc::downgrade(&self.0);
        move || weak.upgrade().map(Prefetch)
    }
}

/// A reader that is going through one file.
struct Stream {
    ino: Ino,
    /// Where its first read was, and where its next is expected.
    first: u64,
    next: u64,
    /// How much it has read in sequence.
    run_bytes: u64,
    /// The extents before this offset have been prefetched, or aren't worth it.
    ahead: u64,
    last_read: Duration,
    far: FarAhead,
}

impl Stream {
    /// How far ahead of this stream it is worth reading. One that began inside its file may stop
    /// soon, so it gets no more than it has read beyond its first [`PIECE_BYTES`].
    fn most_ahead_bytes(&self) -> u64 {
        match self.first {
            0 => u64::MAX,
            _ => self.run_bytes.saturating_sub(PIECE_BYTES),
        }
    }
}

#[derive(Default)]
pub struct ReadAhead {
    /// The most recently used first.
    streams: VecDeque<Stream>,
    /// Each with the time of its last use.
    prefetches: Vec<(Prefetch, Duration)>,
    /// The frames that reads began or ended inside, the latest first.
    cut_frames: VecDeque<Prefetch>,
    /// Drives may sleep, so a stream must prove to be fast before it is spread over more of them.
    spares_drives: bool,
    /// When a stream last proved to be fast. The next file of a large copy needn't prove it again.
    last_fast: Option<Duration>,
}

fn is_worth_reading_ahead(extent: &Extent) -> bool {
    extent.len_bytes > MAX_FRAME_BYTES && matches!(extent.content, Content::Frames { .. })
}

impl ReadAhead {
    pub fn spare_drives(&mut self, spares_drives: bool) {
        self.spares_drives = spares_drives;
    }

    /// What is bringing an extent into the hosts' caches, if anything is.
    pub fn loading(&self, extent: &Extent) -> Option<Arc<Load>> {
        let mut streams = self.streams.iter().filter(|it| it.ino == extent.ino);
        streams.find_map(|stream| stream.far.find(extent))
    }

    pub fn find(&mut self, extent: &Extent, now: Duration) -> Option<Prefetch> {
        let mut prefetches = self.prefetches.iter_mut();
        let (prefetch, last_use) = prefetches.find(|(it, _)| it.extent() == extent)?;
        *last_use = now;
        Some(prefetch.clone())
    }

    /// The prefetch for a frame that a read wants only part of. The next read often wants the rest.
    pub fn cut_frame(&mut self, frame: Extent) -> Prefetch {
        let found = self.cut_frames.iter().position(|it| *it.extent() == frame);
        let found = found.and_then(|at| self.cut_frames.remove(at));
        let prefetch = found.unwrap_or_else(|| Prefetch::new(frame));
        self.cut_frames.truncate(MAX_CUT_FRAMES - 1);
        self.cut_frames.push_front(prefetch.clone());
        prefetch
    }

    /// How many fast streams share the drives. It adds one for the stream that is being served,
    /// which has been taken out of the list.
    fn fast_streams(&self, now: Duration) -> u64 {
        let competes = |other: &&Stream| {
            other.far.is_fast()
                && other.run_bytes > REORDER_BYTES
                && other.far.is_ahead_of(other.next)
                && now < other.last_read + STALE_AFTER
        };
        1 + self.streams.iter().filter(competes).count() as u64
    }

    /// Takes out the stream that a read continues, or starts one.
    fn stream_of(&mut self, ino: Ino, range: &Range<u64>, now: Duration) -> Stream {
        let len_bytes = range.end - range.start;
        // Once a stream is under way, even small reads may be out of order: with many requests
        // outstanding, the kernel asks for some of it page by page.
        let continued = |stream: &Stream| {
            let is_large = len_bytes >= MAX_FRAME_BYTES as u64 || stream.run_bytes >= MIN_RUN_BYTES;
            stream.ino == ino
                && stream.next.abs_diff(range.start) <= REORDER_BYTES * u64::from(is_large)
        };
        let place = self.streams.iter().position(continued);
        let found = place.and_then(|at| self.streams.remove(at));
        let follows_fast = self.last_fast.is_some_and(|last| now < last + STALE_AFTER);
        let mut stream = found.unwrap_or_else(|| Stream {
            ino,
            first: range.start,
            next: 0,
            run_bytes: 0,
            ahead: 0,
            last_read: now,
            far: FarAhead::new(!self.spares_drives || follows_fast, now),
        });
        let passed = range.start.saturating_sub(REORDER_BYTES);
        let streams = self.fast_streams(now);
        if stream.far.note_read(len_bytes, passed, streams, now) {
            self.last_fast = Some(now);
        }
        Stream {
            first: stream.first.min(range.start),
            next: stream.next.max(range.end),
            run_bytes: stream.run_bytes + len_bytes,
            ahead: stream.ahead.max(range.start),
            last_read: now,
            ..stream
        }
    }

    /// Starts loading what a stream will read, beyond what has been prefetched.
    fn load_ahead(
        &self,
        rows: TreeRows<'_>,
        stream: &mut Stream,
        mut locate: impl FnMut(&Extent) -> Result<Option<BlockLocation>>,
    ) -> Result<()> {
        let share_bytes = ALL_FAR_BYTES / self.fast_streams(stream.last_read);
        // Load little at first, since a program may read only the start of a file.
        let is_under_way = stream.run_bytes > REORDER_BYTES;
        let growth = if is_under_way { 32 } else { 4 };
        let far_bytes = (stream.run_bytes * growth)
            .min(stream.most_ahead_bytes())
            .min(share_bytes)
            .min(MAX_FAR_BYTES);
        if let Some(due) = stream.far.due(stream.ahead..stream.next + far_bytes) {
            let page = rows.extents(stream.ino, due.clone(), Limit::new(MAX_LOADS_AT_ONCE))?;
            let end = page.extents.last().map_or(page.end, Extent::end);
            let mut located: Vec<(Extent, BlockLocation)> = Vec::new();
            let is_due =
                |extent: &Extent| is_worth_reading_ahead(extent) && self.loading(extent).is_none();
            for extent in page.extents.into_iter().filter(is_due) {
                located.extend(locate(&extent)?.map(|location| (extent, location)));
            }
            stream.far.load(&located, end);
        }
        Ok(())
    }

    /// Whether one more extent may be prefetched, after dropping others if need be.
    fn has_room(&mut self, extent: &Extent, now: Duration) -> bool {
        let fits = |prefetches: &[(Prefetch, Duration)]| {
            let cached_bytes: usize = prefetches.iter().map(|(it, _)| it.extent().len_bytes).sum();
            prefetches.len() < MAX_PREFETCHES && cached_bytes + extent.len_bytes <= MAX_CACHED_BYTES
        };
        if !fits(&self.prefetches) {
            // Keep what was used lately, if it is of this file or an active stream will reach it.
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

    /// Notes a read, and returns new prefetches for the extents that will be read next. `locate`
    /// finds an extent that is to be loaded far ahead, or gives `None` if it needn't be.
    pub fn plan(
        &mut self,
        rows: TreeRows<'_>,
        ino: Ino,
        range: Range<u64>,
        now: Duration,
        locate: impl FnMut(&Extent) -> Result<Option<BlockLocation>>,
    ) -> Result<Vec<Prefetch>> {
        let mut stream = self.stream_of(ino, &range, now);
        let mut new_prefetches: Vec<Prefetch> = Vec::new();
        let window_bytes = (stream.run_bytes * 4)
            .min(MAX_WINDOW_BYTES)
            .min(stream.most_ahead_bytes());
        let window_end = stream.next + window_bytes;
        // Scattered reads that happen to be near each other are no stream: they skip most bytes.
        let is_dense = stream.run_bytes * 2 >= stream.next - stream.first;
        let is_sequential = stream.run_bytes >= MIN_RUN_BYTES && window_bytes > 0 && is_dense;
        if is_sequential {
            self.load_ahead(rows, &mut stream, locate)?;
        }
        if is_sequential && stream.ahead < window_end {
            // Drop the prefetches that this stream has left behind.
            let passed = range.start.saturating_sub(REORDER_BYTES / 2);
            let behind = range.start.saturating_sub(MAX_WINDOW_BYTES)..passed;
            let is_behind = |extent: &Extent| extent.ino == ino && behind.contains(&extent.end());
            self.prefetches.retain(|(it, _)| !is_behind(it.extent()));
            let limit = Limit::new(MAX_PREFETCHES);
            for extent in rows.extents(ino, stream.ahead..window_end, limit)?.extents {
                let end = extent.end();
                if is_worth_reading_ahead(&extent) && self.find(&extent, now).is_none() {
                    if !self.has_room(&extent, now) {
                        break;
                    }
                    let prefetch = Prefetch::new(extent);
                    self.prefetches.push((prefetch.clone(), now));
                    new_prefetches.push(prefetch);
                }
                stream.ahead = end;
            }
        }
        self.streams.push_front(stream);
        self.streams.truncate(MAX_STREAMS);
        Ok(new_prefetches)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::coding::frame::Frame;
    use crate::ids::BlockId;
    use crate::meta::{Db, Version};

    const FILE: Ino = Ino(2);
    const MIB: u64 = 1 << 20;

    /// The offsets, in MiB, of what is prefetched for reads of a file of 1 MiB extents.
    fn prefetched(reads: impl IntoIterator<Item = Range<u64>>) -> Vec<u64> {
        prefetched_and_loaded(reads).0
    }

    /// The same, and how many extents would be loaded.
    fn prefetched_and_loaded(reads: impl IntoIterator<Item = Range<u64>>) -> (Vec<u64>, usize) {
        let mut db = Db::in_memory().unwrap();
        let frame = Frame {
            raw_bytes: MAX_FRAME_BYTES as u32,
            stored_bytes: 1,
            checksum: 0,
        };
        for index in 0..100 {
            let content = Content::Frames {
                block: BlockId(index + 1),
                position: 0,
                skip_bytes: 0,
                codec: crate::coding::Codec::Lz4,
                frames: vec![frame; 8],
            };
            db.put(&Extent {
                ino: FILE,
                start: index * MIB,
                len_bytes: MIB as usize,
                content,
                life: Default::default(),
            })
            .unwrap();
        }
        let (mut ahead, mut loaded) = (ReadAhead::default(), 0);
        let plans = reads.into_iter().flat_map(|range| {
            let locate = |_: &Extent| {
                loaded += 1;
                Ok(None)
            };
            ahead
                .plan(db.at(Version::Live), FILE, range, Duration::ZERO, locate)
                .unwrap()
        });
        let starts = plans
            .map(|prefetch| prefetch.extent().start / MIB)
            .collect();
        (starts, loaded)
    }

    #[test]
    fn only_a_reader_that_skips_little_has_the_drives_load_far_ahead() {
        let loaded = |first_mib: u64, step_mib: u64| {
            let reads = (0..10).map(|index| first_mib + index * step_mib);
            prefetched_and_loaded(reads.map(|mib| mib * MIB..(mib + 1) * MIB)).1
        };
        assert!(loaded(0, 1) > 80, "{}", loaded(0, 1));
        assert!(loaded(1, 1) > 0);
        assert_eq!(loaded(1, 4), 0);
    }

    #[test]
    fn a_sequential_reader_has_each_extent_ahead_of_it_prefetched_once() {
        assert_eq!(prefetched([0..MIB, MIB..2 * MIB]), Vec::from_iter(0..10));
    }

    #[test]
    fn a_reader_inside_a_file_is_read_ahead_of_only_once_it_is_past_a_piece() {
        let reads = |count: u64| (20..20 + count).map(|mib| mib * MIB..(mib + 1) * MIB);
        assert_eq!(prefetched_and_loaded(reads(4)), (Vec::new(), 0));
        assert_eq!(prefetched(reads(10)), Vec::from_iter(24..36));
    }

    #[test]
    fn scattered_reads_prefetch_nothing() {
        let reads = [50, 10, 90, 30].map(|start| start * MIB..start * MIB + 4096);
        assert_eq!(prefetched(reads), [0; 0]);
    }
}
