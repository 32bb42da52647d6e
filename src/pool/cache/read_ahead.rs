//! Reading ahead: telling the readers apart, and sharing the drives and the memory among them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::loads::{Load, load_blocks};
use super::prefetch::Prefetch;
use super::stream::{Read, Stream};
use super::window::Upcoming;
use crate::drive::Client;
use crate::error::Result;
use crate::ids::{BlockId, Ino};
use crate::meta::{Extent, TreeRows};
use crate::pool::stripe::BlockLocation;

const MAX_STREAMS: usize = 32;
/// Only so many of the latest streams may go on in another file. Among all of them, a reader that
/// picks files at random would often seem to follow one.
const MAX_CROSSING_STREAMS: usize = 8;
/// Small files are no longer fetched whole once so many readers in a row have only peeked into theirs.
const MANY_PEEKS: usize = 4;
const MAX_FINISHED: usize = 64;
const MAX_CUT_FRAMES: usize = 32;
/// How far ahead one stream prefetches, and all of them together.
const MAX_NEAR_BYTES: u64 = 24 << 20;
const ALL_NEAR_BYTES: u64 = 64 << 20;
/// How far ahead a fast stream loads, and all of them together.
const MAX_FAR_BYTES: u64 = 160 << 20;
const ALL_FAR_BYTES: u64 = 512 << 20;
/// A stream that has read nothing for this long gives up its share.
const STALE_AFTER: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct ReadAhead {
    /// The most recently used first.
    streams: VecDeque<Stream>,
    /// The frames that reads began or ended inside, the latest first.
    cut_frames: VecDeque<Prefetch>,
    /// The files that were last read to their ends. The kernel has those, and won't ask again.
    finished: VecDeque<Ino>,
    /// Drives may sleep, so a stream must prove to be fast before it is spread over more of them.
    spares_drives: bool,
    /// When a stream last proved to be fast. The next file of a large copy needn't prove it again.
    last_fast: Option<Duration>,
}

fn is_active(stream: &Stream, now: Duration) -> bool {
    now < stream.last.now + STALE_AFTER && !stream.is_at_end()
}

impl ReadAhead {
    pub fn spare_drives(&mut self, spares_drives: bool) {
        self.spares_drives = spares_drives;
    }

    fn upcoming<'a>(&'a self, extent: &'a Extent) -> impl Iterator<Item = &'a Upcoming> {
        self.streams.iter().filter_map(|it| it.window.find(extent))
    }

    /// What is bringing an extent into the hosts' caches, if anything is.
    pub fn loading(&self, extent: &Extent) -> Option<Arc<Load>> {
        self.upcoming(extent).find_map(|it| it.load.clone())
    }

    pub fn find(&self, extent: &Extent) -> Option<Prefetch> {
        self.upcoming(extent).find_map(|it| it.prefetch.clone())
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

    /// Takes out the stream that a read continues, or starts one.
    fn stream_of(&mut self, read: &Read) -> Stream {
        let mut latest = self.streams.iter().take(MAX_CROSSING_STREAMS);
        let place = self.streams.iter().position(|it| it.goes_on_in_file(read));
        let place = place.or_else(|| latest.position(|it| it.goes_on_in_later_file(read)));
        let follows_fast = self
            .last_fast
            .is_some_and(|last| read.now < last + STALE_AFTER);
        let found = place.and_then(|at| self.streams.remove(at));
        found.unwrap_or_else(|| Stream::new(read, !self.spares_drives || follows_fast))
    }

    /// Whether a stream that is out of the list may prefetch more, after those that have stopped
    /// have dropped theirs if need be.
    fn has_room(&mut self, stream: &Stream) -> bool {
        let fits = |others: &VecDeque<Stream>| {
            let all = others.iter().chain([stream]);
            all.map(|it| it.window.prefetched_bytes()).sum::<u64>() < ALL_NEAR_BYTES
        };
        if !fits(&self.streams) {
            let stopped = self
                .streams
                .iter_mut()
                .filter(|it| !is_active(it, stream.last.now));
            stopped.for_each(|it| it.window.drop_prefetches());
        }
        fits(&self.streams)
    }

    /// How far ahead of a stream to prefetch, and to load. It shares with `others` streams.
    fn distances(&self, stream: &Stream, read: &Read, others: u64) -> [u64; 2] {
        let latest = self
            .streams
            .iter()
            .filter(|it| it.is_in_small_file())
            .take(MANY_PEEKS);
        let begins = stream.begins_small_file(read);
        if begins && latest.filter(|it| it.has_only_peeked()).count() == MANY_PEEKS {
            return [0; 2];
        }
        // The rest of the file may be on drives that sleep.
        let whole_bytes =
            read.size_bytes * u64::from(begins && stream.is_fast() && !stream.is_at_end());
        let near_bytes = stream
            .worth_bytes(4)
            .min(MAX_NEAR_BYTES)
            .min(ALL_NEAR_BYTES / (others + 1));
        // Load little at first, since a program may read only the start of a file, or a few files.
        let growth = if stream.is_under_way() && !stream.is_in_small_file() {
            32
        } else {
            4
        };
        let far_bytes = stream
            .worth_bytes(growth)
            .min(MAX_FAR_BYTES)
            .min(ALL_FAR_BYTES / (others + 1));
        let far_bytes = if stream.is_fast() {
            far_bytes
        } else {
            near_bytes
        };
        // The window begins with the read itself.
        let own_bytes = (read.range.end - read.range.start) * u64::from(near_bytes > 0);
        [near_bytes, far_bytes].map(|bytes| (own_bytes + bytes).max(whole_bytes))
    }

    /// Notes a read, starts loading what will be read next, and returns new prefetches for the
    /// nearest of that. An extent that `is_cached` on a cache drive needs no load.
    pub fn plan(
        &mut self,
        rows: TreeRows<'_>,
        read: &Read,
        is_cached: impl Fn(&Extent) -> bool,
        locate: impl FnMut(BlockId) -> Result<Option<BlockLocation>>,
    ) -> Result<Vec<Prefetch>> {
        let mut stream = self.stream_of(read);
        let competes = |it: &&Stream| it.is_under_way() && is_active(it, read.now);
        let others = self.streams.iter().filter(competes);
        let fast_others = others.clone().filter(|it| it.is_fast()).count() as u64;
        if stream.note_read(read, fast_others + 1) {
            self.last_fast = Some(read.now);
        }
        let [near_bytes, far_bytes] = self.distances(&stream, read, others.count() as u64);

        // Another reader of the same files may be loading some of them already.
        let is_wanted = |it: &Extent| it.ino == read.ino || !self.finished.contains(&it.ino);
        let batch = stream.look_ahead(rows, far_bytes, is_wanted)?.into_iter();
        let batch: Vec<(Option<Arc<Load>>, Extent)> =
            batch.map(|it| (self.loading(&it), it)).collect();
        let needs_load = |(shared, extent): &&(Option<Arc<Load>>, Extent)| {
            shared.is_none() && !is_cached(extent)
        };
        let unloaded = batch.iter().filter(needs_load).map(|(_, extent)| extent);
        let loads =
            stream.with_spread(|spread| load_blocks(unloaded, Client::User, spread, locate))?;
        for (shared, extent) in batch {
            let load = shared.or_else(|| loads.get(&extent.block()).cloned());
            stream.window.push(extent, load);
        }

        let mut prefetches: Vec<Prefetch> = Vec::new();
        if near_bytes > 0 && self.has_room(&stream) {
            prefetches = stream.window.prefetch(read.ino, near_bytes);
        }
        if read.range.end == read.size_bytes {
            self.finished.truncate(MAX_FINISHED - 1);
            self.finished.push_front(read.ino);
        }
        self.streams.push_front(stream);
        self.streams.truncate(MAX_STREAMS);
        Ok(prefetches)
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;
    use crate::coding::frame::{Frame, MAX_FRAME_BYTES};
    use crate::meta::{Content, Db, Version};

    const MIB: u64 = 1 << 20;

    /// Plans reads of 200 MiB in extents of 1 MiB, cut into files of `file_mib`. Everything is named
    /// by its offset in those 200 MiB. Returns the MiB that are prefetched, and those that are loaded.
    fn planned(file_mib: u64, reads: impl IntoIterator<Item = Range<u64>>) -> [Vec<u64>; 2] {
        let mut db = Db::in_memory().unwrap();
        let frame = Frame {
            raw_bytes: MAX_FRAME_BYTES as u32,
            stored_bytes: 1,
            checksum: 0,
        };
        let size_bytes = file_mib * MIB;
        let place = |offset: u64| (Ino(2 + offset / size_bytes), offset % size_bytes);
        for index in 0..200 {
            let content = Content::Frames {
                block: BlockId(index + 1),
                position: 0,
                skip_bytes: 0,
                codec: crate::coding::Codec::Lz4,
                frames: vec![frame; 8],
                seal: None,
            };
            let ((ino, start), life) = (place(index * MIB), Default::default());
            let len_bytes = MIB as usize;
            db.put(&Extent {
                ino,
                start,
                len_bytes,
                content,
                life,
            })
            .unwrap();
        }
        let (mut ahead, mut prefetched, mut loaded) = (ReadAhead::default(), vec![], vec![]);
        for range in reads {
            let ((ino, start), now) = (place(range.start), Duration::ZERO);
            let range = start..start + range.end - range.start;
            let read = Read {
                ino,
                range,
                size_bytes,
                now,
            };
            let locate = |id: BlockId| {
                loaded.push(id.0 - 1);
                Ok(None)
            };
            let plan = ahead
                .plan(db.at(Version::Live), &read, |_| false, locate)
                .unwrap();
            prefetched.extend(plan.iter().map(|it| it.extent().block().0 - 1));
        }
        [prefetched, loaded]
    }

    fn whole(mibs: impl IntoIterator<Item = u64>) -> impl Iterator<Item = Range<u64>> {
        mibs.into_iter().map(|mib| mib * MIB..(mib + 1) * MIB)
    }

    #[test]
    fn only_a_reader_that_skips_little_has_the_drives_load_far_ahead() {
        let loaded = |first_mib: u64, step_mib: u64| {
            planned(
                100,
                whole((0..10).map(|index| first_mib + index * step_mib)),
            )[1]
            .len()
        };
        assert_eq!(
            loaded(0, 1),
            100,
            "all of its own file, and nothing of the next"
        );
        assert!(loaded(1, 1) > 0);
        assert_eq!(loaded(1, 4), 0);
    }

    #[test]
    fn a_sequential_reader_has_each_extent_ahead_of_it_prefetched_once() {
        assert_eq!(planned(100, whole(0..2))[0], Vec::from_iter(0..10));
    }

    #[test]
    fn a_reader_inside_a_file_is_read_ahead_of_only_once_it_is_past_a_piece() {
        assert_eq!(planned(100, whole(20..24)), [[0; 0]; 2]);
        assert_eq!(planned(100, whole(20..30))[0], Vec::from_iter(24..36));
    }

    #[test]
    fn scattered_reads_prefetch_nothing() {
        let reads = [50, 10, 90, 30].map(|start| start * MIB..start * MIB + 4096);
        assert_eq!(planned(100, reads), [[0; 0]; 2]);
    }

    #[test]
    fn files_that_are_read_as_they_were_written_are_loaded_ahead_once() {
        let [_, loaded] = planned(2, whole(0..20));
        assert!(
            loaded.len() > 60 && loaded.iter().copied().eq(0..loaded.len() as u64),
            "{loaded:?}"
        );
    }

    #[test]
    fn files_that_are_picked_out_are_loaded_whole_and_no_others() {
        let firsts = [40, 8, 120, 16, 24, 32];
        let mibs = Vec::from_iter(firsts.into_iter().flat_map(|first| first..first + 4));
        assert_eq!(planned(4, whole(mibs.clone()))[1], mibs);
        assert_eq!(planned(4, std::iter::once(0..256 << 10))[1], [0, 1, 2, 3]);
        assert_eq!(planned(4, std::iter::once(0..16 << 10))[1], [0; 0]);
    }

    #[test]
    fn a_program_that_only_peeks_into_files_soon_has_nothing_loaded() {
        let ends = |start: u64| {
            [
                start..start + (256 << 10),
                start + 4 * MIB - 4096..start + 4 * MIB,
            ]
        };
        let peeks = [7, 3, 9, 1, 5, 11, 15, 13]
            .into_iter()
            .flat_map(|file| ends(file * 4 * MIB));
        assert_eq!(planned(4, peeks)[1].len(), 4 * MANY_PEEKS);
    }
}
