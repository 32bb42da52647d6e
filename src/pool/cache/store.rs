//! One cache drive's share of the read cache: numbered files, of
//! which the newest is appended to and the oldest is deleted.
//!
//! A file is a table of [`ENTRIES`] entries, then frames as stored. An entry is a
//! key of 8 bytes and an offset of 4, little-endian. Offset 0 means unused.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

use crate::drive::{DriveFile, DriveHandle, Request};
use crate::pool::buffer::Buffer;
use crate::pool::stripe::{PATIENCE, as_slices};

/// The most that the read cache holds, over all cache drives.
const MAX_BYTES: u64 = 16 << 30;
/// The most cache files, over all cache drives. It bounds memory and open file descriptors.
const MAX_FILES: usize = 128;
const ENTRIES: usize = 4096;
const ENTRY_BYTES: usize = 12;
const TABLE_BYTES: u64 = (ENTRIES * ENTRY_BYTES) as u64;
const FILE_BYTES: std::ops::RangeInclusive<u64> = 512 << 10..=1 << 30;
/// One vectored write takes 1024 slices at most.
const MAX_FRAMES_AT_ONCE: usize = 512;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Key(pub u64);

/// How much one drive's store may hold.
#[derive(Clone, Copy)]
pub struct Limits {
    len_bytes: u64,
    files: usize,
}

impl Limits {
    /// The limits for one of `cache_drives` drives, on which nothing else needs `spare_bytes`. The
    /// store takes three quarters of that, so that the log can grow between two trims.
    pub fn new(spare_bytes: u64, cache_drives: usize) -> Limits {
        Limits {
            len_bytes: (spare_bytes / 4 * 3).min(MAX_BYTES / cache_drives as u64),
            files: (MAX_FILES / cache_drives).max(2),
        }
    }

    pub(super) fn has_room(self) -> bool {
        self.len_bytes > 0
    }
}

/// Where a frame starts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Place {
    file: u32,
    offset: u32,
}

impl Place {
    pub fn after(self, len_bytes: usize) -> Place {
        Place {
            offset: self.offset.wrapping_add(len_bytes as u32),
            ..self
        }
    }

    pub fn read(self, drive: &Arc<DriveHandle>, into: &mut [u8]) -> Option<()> {
        let (file, offset) = (DriveFile::Cache(self.file), u64::from(self.offset));
        if !drive.read_if_cached(file, offset, into) {
            let mut bytes = Buffer::new(into.len());
            let request =
                drive.queue_read(move |drive| drive.read(file, offset, &mut bytes).map(|()| bytes));
            into.copy_from_slice(&request.wait_unless_slow(PATIENCE)?.ok()?);
        }
        Some(())
    }
}

struct CacheFile {
    number: u32,
    len_bytes: u64,
    keys: Vec<Key>,
    /// Only a file that was begun since the pool was opened is appended to.
    is_open: bool,
}

#[derive(Default)]
struct Contents {
    /// Oldest first.
    files: VecDeque<CacheFile>,
    places: HashMap<Key, Place>,
    /// The files' tables are read at the first look-up, so that offline jobs never pay for it.
    tables_read: bool,
    next_number: u32,
}

#[derive(Default)]
pub struct CacheStore {
    /// `None` until the drive has been listed.
    contents: Mutex<Option<Contents>>,
    /// Kept outside the lock of `contents`, which is held across reads of the drive, so that the
    /// pool can ask for it under the state lock.
    len_bytes: AtomicU64,
    /// All the bytes that the store has been given, including those since evicted.
    taken_bytes: AtomicU64,
}

impl Contents {
    fn list(drive: &DriveHandle) -> Contents {
        let file = |name: DriveFile| match name {
            DriveFile::Cache(number) => Some(CacheFile {
                number,
                len_bytes: drive.len_bytes(name).unwrap_or(0).min(u32::MAX.into()),
                keys: Vec::new(),
                is_open: false,
            }),
            _ => None,
        };
        let names = drive.files().unwrap_or_default().into_iter();
        let files: VecDeque<CacheFile> = names.filter_map(file).collect();
        Contents {
            next_number: files.back().map_or(0, |last| last.number.wrapping_add(1)),
            files,
            ..Contents::default()
        }
    }

    fn read_tables(&mut self, drive: &Arc<DriveHandle>) {
        let mut table = vec![0; TABLE_BYTES as usize];
        for file in self.files.iter_mut().rev().take(MAX_FILES) {
            let start = Place {
                file: file.number,
                offset: 0,
            };
            if drive.is_slow() || start.read(drive, &mut table).is_none() {
                continue;
            }
            let entries = table.as_chunks::<ENTRY_BYTES>().0.iter().rev();
            for [key @ .., a, b, c, d] in entries {
                let key = Key(u64::from_le_bytes(*key));
                let offset = u32::from_le_bytes([*a, *b, *c, *d]);
                if offset != 0 {
                    file.keys.push(key);
                    self.places.entry(key).or_insert(Place { offset, ..start });
                }
            }
        }
    }

    fn len_bytes(&self) -> u64 {
        self.files.iter().map(|file| file.len_bytes).sum()
    }

    fn evict_down_to(&mut self, drive: &Arc<DriveHandle>, limits: Limits) {
        while (self.files.len() > limits.files || self.len_bytes() > limits.len_bytes)
            && let Some(oldest) = self.files.pop_front()
        {
            for key in &oldest.keys {
                if self.places.get(key).map(|place| place.file) == Some(oldest.number) {
                    self.places.remove(key);
                }
            }
            // `DriveHandle::remove` would defer this, and it could then overtake a write to the
            // file.
            drive.queue_write(move |drive| drive.try_to_remove(DriveFile::Cache(oldest.number)));
        }
    }

    /// Appends as many of the first frames as one file takes, and says how many.
    fn append(
        &mut self,
        drive: &Arc<DriveHandle>,
        limits: Limits,
        frames: &[(Key, Bytes)],
    ) -> Option<(usize, Request<()>)> {
        let file_bytes = (limits.len_bytes / limits.files as u64)
            .clamp(*FILE_BYTES.start(), *FILE_BYTES.end())
            .min(limits.len_bytes);
        let fitting = |entries: usize, mut len_bytes: u64| {
            let room = (ENTRIES - entries).min(MAX_FRAMES_AT_ONCE);
            let fits = |(_, frame): &&(Key, Bytes)| {
                len_bytes += frame.len() as u64;
                len_bytes <= file_bytes
            };
            Some(frames.iter().take(room).take_while(fits).count()).filter(|count| *count > 0)
        };
        let open = self.files.back().filter(|file| file.is_open);
        let count = match open.and_then(|file| fitting(file.keys.len(), file.len_bytes)) {
            Some(count) => count,
            None => fitting(0, TABLE_BYTES).inspect(|_| self.begin_file())?,
        };

        let file = self.files.back_mut()?;
        let (name, offset) = (DriveFile::Cache(file.number), file.len_bytes);
        let table_offset = (file.keys.len() * ENTRY_BYTES) as u64;
        let (mut entries, mut stored): (Vec<u8>, Vec<Bytes>) = Default::default();
        for (key, frame) in &frames[..count] {
            let place = Place {
                file: file.number,
                offset: file.len_bytes as u32,
            };
            entries.extend(key.0.to_le_bytes());
            entries.extend(place.offset.to_le_bytes());
            stored.push(frame.clone());
            file.keys.push(*key);
            file.len_bytes += frame.len() as u64;
            self.places.insert(*key, place);
        }
        self.evict_down_to(drive, limits);
        let request = drive.queue_write(move |drive| {
            drive.write(name, offset, &as_slices(&stored))?;
            drive.write(name, table_offset, &[&entries])
        });
        Some((count, request))
    }

    fn begin_file(&mut self) {
        self.files.push_back(CacheFile {
            number: self.next_number,
            len_bytes: TABLE_BYTES,
            keys: Vec::new(),
            is_open: true,
        });
        self.next_number = self.next_number.wrapping_add(1);
    }
}

impl CacheStore {
    fn contents(&self, drive: &Arc<DriveHandle>) -> MappedMutexGuard<'_, Contents> {
        MutexGuard::map(self.contents.lock(), |contents| {
            contents.get_or_insert_with(|| {
                let listed = drive.queue_read(|drive| Ok(Contents::list(drive)));
                let contents = listed.wait().unwrap_or_default();
                let len_bytes = contents.len_bytes();
                self.len_bytes.store(len_bytes, Ordering::Relaxed);
                self.taken_bytes.store(len_bytes, Ordering::Relaxed);
                contents
            })
        })
    }

    pub fn len_bytes(&self) -> u64 {
        self.len_bytes.load(Ordering::Relaxed)
    }

    /// How many times over the store has been filled, in 1024ths. New frames go to the store with
    /// the lowest turnover, so that drives of any size keep frames equally long.
    pub(super) fn turnover(&self, limits: Limits) -> u64 {
        self.taken_bytes.load(Ordering::Relaxed) / limits.len_bytes.div_ceil(1024).max(1)
    }

    pub(super) fn find(&self, drive: &Arc<DriveHandle>, key: Key) -> Option<Place> {
        let mut contents = self.contents(drive);
        if !std::mem::replace(&mut contents.tables_read, true) {
            contents.read_tables(drive);
        }
        contents.places.get(&key).copied()
    }

    /// Whether the store has a frame. `None` if finding out would mean waiting for the drive.
    pub(super) fn has(&self, key: Key) -> Option<bool> {
        let contents = self.contents.try_lock()?;
        let known = contents.as_ref().filter(|contents| contents.tables_read)?;
        Some(known.places.contains_key(&key))
    }

    pub(super) fn forget(&self, key: Key) {
        if let Some(contents) = &mut *self.contents.lock() {
            contents.places.remove(&key);
        }
    }

    /// Lists the drive if that hasn't been done, and deletes what exceeds any limits.
    pub fn trim(&self, drive: &Arc<DriveHandle>, limits: Option<Limits>) {
        let mut contents = self.contents(drive);
        if let Some(limits) = limits {
            contents.evict_down_to(drive, limits);
            self.len_bytes
                .store(contents.len_bytes(), Ordering::Relaxed);
        }
    }

    /// Stores frames. It waits for the writes, so that they can't pile up in memory.
    pub(super) fn keep(&self, drive: &Arc<DriveHandle>, limits: Limits, frames: Vec<(Key, Bytes)>) {
        let mut rest = &frames[..];
        let mut contents = self.contents(drive);
        let mut last: Option<Request<()>> = None;
        while let Some((count, request)) = contents.append(drive, limits, rest) {
            (rest, last) = (&rest[count..], Some(request));
        }
        let given_bytes: usize = frames.iter().map(|(_, frame)| frame.len()).sum();
        self.taken_bytes
            .fetch_add(given_bytes as u64, Ordering::Relaxed);
        self.len_bytes
            .store(contents.len_bytes(), Ordering::Relaxed);
        drop(contents);
        last.map(|request| request.wait_unless_slow(PATIENCE));
    }
}
