//! The extents that one reader is expected to want next, and those that it has just passed.
//!
//! All of them are being loaded into the hosts' caches. The nearest of the long ones are also
//! prefetched: read, checked and unpacked in the daemon's memory.

use std::collections::VecDeque;
use std::sync::Arc;

use super::loads::Load;
use super::prefetch::Prefetch;
use crate::coding::frame::MAX_FRAME_BYTES;
use crate::ids::Ino;
use crate::meta::Extent;

/// A file and an offset. Places sort as the files were made, which is how they are often read.
pub type Place = (Ino, u64);

/// Reads arrive slightly out of order, so loads and prefetches are kept for this far behind.
const KEPT_LOAD_BYTES: u64 = 8 << 20;
const KEPT_PREFETCH_BYTES: u64 = 2 << 20;
const KEPT_EXTENTS: usize = 512;

pub struct Upcoming {
    pub extent: Extent,
    pub load: Option<Arc<Load>>,
    pub prefetch: Option<Prefetch>,
    /// How many bytes all the extents before it had.
    at_bytes: u64,
}

#[derive(Default)]
pub struct Window {
    extents: VecDeque<Upcoming>,
    /// How many bytes all the extents so far had.
    end_bytes: u64,
    /// The index of the first extent that the reader has not passed.
    next: usize,
    /// The indexes of the first extent that may have a prefetch, and of the first that is yet to
    /// be considered for one.
    prefetched: [usize; 2],
    prefetched_bytes: u64,
}

impl Window {
    fn index_of(&self, place: Place) -> usize {
        self.extents
            .partition_point(|it| (it.extent.ino, it.extent.end()) <= place)
    }

    fn at_bytes(&self, index: usize) -> u64 {
        self.extents
            .get(index)
            .map_or(self.end_bytes, |it| it.at_bytes)
    }

    pub fn bytes_between(&self, from: Place, to: Place) -> u64 {
        let [from, to] = [from, to].map(|place| self.at_bytes(self.index_of(place)));
        to.saturating_sub(from)
    }

    pub fn ahead_bytes(&self) -> u64 {
        self.end_bytes - self.at_bytes(self.next)
    }

    pub fn ahead_extents(&self) -> usize {
        self.extents.len() - self.next
    }

    pub fn prefetched_bytes(&self) -> u64 {
        self.prefetched_bytes
    }

    /// `None` also if the file has changed there since the extent was added.
    pub fn find(&self, extent: &Extent) -> Option<&Upcoming> {
        let (first, last) = (self.extents.front()?, self.extents.back()?);
        let files = first.extent.ino..=last.extent.ino;
        let index = files
            .contains(&extent.ino)
            .then(|| self.index_of((extent.ino, extent.start)))?;
        self.extents.get(index).filter(|it| it.extent == *extent)
    }

    /// Adds an extent, unless it starts before the last one ends, as it may in a file that changes.
    pub fn push(&mut self, extent: Extent, load: Option<Arc<Load>>) {
        if self.index_of((extent.ino, extent.start)) == self.extents.len() {
            let at_bytes = self.end_bytes;
            self.end_bytes += extent.len_bytes as u64;
            self.extents.push_back(Upcoming {
                extent,
                load,
                prefetch: None,
                at_bytes,
            });
        }
    }

    /// Notes where the reader is, and lets go of what lies far enough behind.
    pub fn advance_to(&mut self, place: Place) {
        self.next = self.index_of(place);
        let at_bytes = self.at_bytes(self.next);
        let ending_before = |kept_bytes: u64| {
            let is_behind =
                |it: &Upcoming| it.at_bytes + it.extent.len_bytes as u64 + kept_bytes <= at_bytes;
            self.extents
                .partition_point(is_behind)
                .max(self.next.saturating_sub(KEPT_EXTENTS))
        };
        let [unloaded, dropped] = [KEPT_LOAD_BYTES, KEPT_PREFETCH_BYTES].map(ending_before);
        self.drop_prefetches_before(dropped);
        self.extents.drain(..unloaded);
        self.next -= unloaded;
        self.prefetched = self.prefetched.map(|index| index - unloaded);
    }

    fn drop_prefetches_before(&mut self, end: usize) {
        for upcoming in self.extents.range_mut(self.prefetched[0].min(end)..end) {
            if upcoming.prefetch.take().is_some() {
                self.prefetched_bytes -= upcoming.extent.len_bytes as u64;
            }
        }
        self.prefetched = self.prefetched.map(|index| index.max(end));
    }

    pub fn drop_prefetches(&mut self) {
        self.drop_prefetches_before(self.prefetched[1]);
        self.prefetched = [self.next; 2];
    }

    /// New prefetches for the extents that start within `len_bytes` of the reader, who is in the
    /// file `ino`. One in a later file is prefetched only if it has a load, which shows that it
    /// wakes no drive.
    pub fn prefetch(&mut self, ino: Ino, len_bytes: u64) -> Vec<Prefetch> {
        let (end_bytes, mut added) = (self.at_bytes(self.next) + len_bytes, Vec::new());
        self.prefetched[1] = self.prefetched[1].max(self.next);
        let unseen = self.extents.range_mut(self.prefetched[1]..);
        for upcoming in unseen.take_while(|it| it.at_bytes < end_bytes) {
            self.prefetched[1] += 1;
            let extent = &upcoming.extent;
            if extent.len_bytes > MAX_FRAME_BYTES && (extent.ino == ino || upcoming.load.is_some())
            {
                self.prefetched_bytes += extent.len_bytes as u64;
                upcoming.prefetch = Some(Prefetch::new(extent.clone()));
                added.extend(upcoming.prefetch.clone());
            }
        }
        added
    }
}
