//! A file as a host filesystem keeps it: the image that reads see, the image
//! that is on the platter, and every version of a page in between.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;

pub const PAGE_BYTES: u64 = 4096;
type Page = Arc<[u8; PAGE_BYTES as usize]>;

#[derive(Clone, Default)]
struct Image {
    len_bytes: u64,
    pages: BTreeMap<u64, Page>,
}

impl Image {
    fn set(&mut self, index: u64, page: Option<Page>) {
        match page {
            Some(page) => self.pages.insert(index, page),
            None => self.pages.remove(&index),
        };
    }

    /// A copy of a page, with `bytes` put at `start`.
    fn patched(&self, index: u64, start: usize, bytes: &[u8]) -> Page {
        if bytes.len() == PAGE_BYTES as usize {
            return Arc::<[u8]>::from(bytes).try_into().unwrap();
        }
        let mut page = (self.pages.get(&index)).map_or([0; PAGE_BYTES as usize], |page| **page);
        page[start..][..bytes.len()].copy_from_slice(bytes);
        Arc::new(page)
    }
}

/// Each page that a range touches, and the part of that page.
fn pieces(range: Range<u64>) -> impl Iterator<Item = (u64, Range<usize>)> {
    (range.start / PAGE_BYTES..range.end.div_ceil(PAGE_BYTES)).map(move |index| {
        let base = index * PAGE_BYTES;
        let (start, end) = (range.start.max(base), range.end.min(base + PAGE_BYTES));
        (index, (start - base) as usize..(end - base) as usize)
    })
}

#[derive(Clone, Default)]
pub struct File {
    written: Image,
    synced: Image,
    /// Oldest first. `None` is a punched page.
    unsynced: Vec<(u64, Option<Page>)>,
    pub name_is_synced: bool,
}

impl File {
    pub fn len_bytes(&self) -> u64 {
        self.written.len_bytes
    }

    pub fn allocated_bytes(&self) -> u64 {
        self.written.pages.len() as u64 * PAGE_BYTES
    }

    /// The room that a write would take.
    pub fn unallocated_bytes(&self, offset: u64, len_bytes: usize) -> u64 {
        let touched = pieces(offset..offset + len_bytes as u64);
        let new = touched
            .filter(|(index, part)| !part.is_empty() && !self.written.pages.contains_key(index));
        new.count() as u64 * PAGE_BYTES
    }

    /// False if the file is too short.
    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> bool {
        let end = offset.saturating_add(buffer.len() as u64);
        if end > self.len_bytes() {
            return false;
        }
        let mut rest = buffer;
        for (index, part) in pieces(offset..end) {
            let out = rest.split_off_mut(..part.len()).unwrap();
            match self.written.pages.get(&index) {
                Some(page) => out.copy_from_slice(&page[part]),
                None => out.fill(0),
            }
        }
        true
    }

    pub fn write(&mut self, offset: u64, mut bytes: &[u8]) {
        if bytes.is_empty() {
            return;
        }
        let end = offset + bytes.len() as u64;
        for (index, part) in pieces(offset..end) {
            let piece = bytes.split_off(..part.len()).unwrap();
            self.change(index, Some(self.written.patched(index, part.start, piece)));
        }
        self.written.len_bytes = self.len_bytes().max(end);
    }

    pub fn punch(&mut self, range: Range<u64>) {
        let end = range.end.min(self.len_bytes().next_multiple_of(PAGE_BYTES));
        for (index, part) in pieces(range.start.min(end)..end) {
            if self.written.pages.contains_key(&index) {
                let zeros = &[0; PAGE_BYTES as usize][part.clone()];
                let is_partial = part.len() < PAGE_BYTES as usize;
                let page = is_partial.then(|| self.written.patched(index, part.start, zeros));
                self.change(index, page);
            }
        }
    }

    fn change(&mut self, index: u64, page: Option<Page>) {
        self.written.set(index, page.clone());
        self.unsynced.push((index, page));
    }

    pub fn sync(&mut self) {
        for (index, page) in self.unsynced.drain(..) {
            self.synced.set(index, page);
        }
        self.synced.len_bytes = self.written.len_bytes;
        self.name_is_synced = true;
    }

    /// As Linux does after a failed sync: the pages count as clean, and reads
    /// see them for as long as they stay cached.
    pub fn forget_unsynced(&mut self) {
        self.unsynced.clear();
    }

    /// Drops the clean pages from the cache.
    pub fn evict(&mut self) {
        self.written.pages = self.synced.pages.clone();
        for (index, page) in &self.unsynced {
            self.written.set(*index, page.clone());
        }
    }

    /// Keeps each unsynced page with the chance `keep`, so a later write may
    /// outlive an earlier one. Returns how many were dropped, and how many torn.
    pub fn cut_power(&mut self, keep: f32, rng: &mut Rng) -> (u64, u64) {
        let (mut dropped, mut torn) = (0, 0);
        for (index, page) in self.unsynced.drain(..) {
            match page {
                _ if rng.f32() >= keep => dropped += 1,
                Some(page) if keep < 1.0 && rng.u8(..4) == 0 => {
                    let start = rng.usize(..page.len()) * rng.usize(..2);
                    let part = &page[start..rng.usize(start..page.len())];
                    (self.synced).set(index, Some(self.synced.patched(index, start, part)));
                    torn += 1;
                }
                page => self.synced.set(index, page),
            }
        }
        let (old_bytes, new_bytes) = (self.synced.len_bytes, self.written.len_bytes);
        self.written = self.synced.clone();
        self.truncate(if rng.f32() < keep.max(0.5) {
            new_bytes
        } else if rng.bool() {
            old_bytes
        } else {
            rng.u64(old_bytes..=new_bytes)
        });
        self.name_is_synced = true;
        (dropped, torn)
    }

    /// Durable at once.
    pub fn truncate(&mut self, len_bytes: u64) {
        self.punch(len_bytes..u64::MAX);
        self.written.len_bytes = len_bytes;
        self.sync();
    }

    /// Changes one byte on the platter. False if the file holds none there.
    pub fn rot(&mut self, offset: u64) -> bool {
        let (index, within) = (offset / PAGE_BYTES, (offset % PAGE_BYTES) as usize);
        let Some(page) = self.synced.pages.get_mut(&index) else {
            return false;
        };
        Arc::make_mut(page)[within] = page[within].wrapping_add(1);
        if self.unsynced.iter().all(|(dirty, _)| *dirty != index) {
            self.written.set(index, Some(page.clone()));
        }
        true
    }

    /// Where each page on the platter starts.
    pub fn page_offsets(&self) -> Vec<u64> {
        let indexes = self.synced.pages.keys();
        indexes.map(|index| index * PAGE_BYTES).collect()
    }
}
