//! One cache drive's share of the read cache: numbered files, called parts, of
//! which the newest is appended to and the oldest is deleted.
//!
//! A part is a table of [`ENTRIES`] entries, then frames as stored. An entry is a
//! key of 8 bytes and an offset of 4, little-endian. Offset 0 means unused.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

use crate::drive::{Condition, DriveFile, DriveHandle, Request};
use crate::pool::fetch::PATIENCE;
use crate::pool::memory::Buffer;
use crate::pool::write::as_slices;

const ENTRIES: usize = 4096;
const ENTRY_BYTES: usize = 12;
const TABLE_BYTES: u64 = (ENTRIES * ENTRY_BYTES) as u64;
const PART_BYTES: std::ops::RangeInclusive<u64> = 512 << 10..=1 << 30;
/// One vectored write takes 1024 slices at most.
const MAX_FRAMES_AT_ONCE: usize = 512;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Key(pub u64);

#[derive(Clone, Copy)]
pub struct Limits {
    pub len_bytes: u64,
    pub parts: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Place {
    part: u32,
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
        let (file, offset) = (DriveFile::Cache(self.part), u64::from(self.offset));
        if !drive.read_if_cached(file, offset, into) {
            let mut bytes = Buffer::new(into.len());
            let request =
                drive.queue_read(move |drive| drive.read(file, offset, &mut bytes).map(|()| bytes));
            into.copy_from_slice(&request.wait_unless_slow(PATIENCE)?.ok()?);
        }
        Some(())
    }
}

struct Part {
    number: u32,
    len_bytes: u64,
    keys: Vec<Key>,
    /// Only a part that was begun since the pool was opened is appended to.
    is_open: bool,
}

#[derive(Default)]
struct Contents {
    /// Oldest first.
    parts: VecDeque<Part>,
    places: HashMap<Key, Place>,
    /// The tables are read at the first look-up, which offline jobs never make.
    tables_read: bool,
    next_number: u32,
}

#[derive(Default)]
pub struct Shelf {
    /// `None` until the drive has been listed.
    contents: Mutex<Option<Contents>>,
    /// Apart, so that the pool's lock never waits for this one.
    len_bytes: AtomicU64,
    /// All that it has been given, evicted or not.
    taken_bytes: AtomicU64,
}

impl Contents {
    fn list(drive: &DriveHandle) -> Contents {
        let part = |file: DriveFile| match file {
            DriveFile::Cache(number) => Some(Part {
                number,
                len_bytes: (drive.drive.len_bytes(file).unwrap_or(0)).min(u32::MAX.into()),
                keys: Vec::new(),
                is_open: false,
            }),
            _ => None,
        };
        let files = drive.files().unwrap_or_default().into_iter();
        let parts: VecDeque<Part> = files.filter_map(part).collect();
        Contents {
            next_number: parts.back().map_or(0, |last| last.number.wrapping_add(1)),
            parts,
            ..Contents::default()
        }
    }

    fn read_tables(&mut self, drive: &Arc<DriveHandle>) {
        let mut table = vec![0; TABLE_BYTES as usize];
        for part in self.parts.iter_mut().rev().take(super::MAX_PARTS) {
            let start = Place {
                part: part.number,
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
                    part.keys.push(key);
                    self.places.entry(key).or_insert(Place { offset, ..start });
                }
            }
        }
    }

    fn len_bytes(&self) -> u64 {
        self.parts.iter().map(|part| part.len_bytes).sum()
    }

    fn evict_down_to(&mut self, drive: &Arc<DriveHandle>, limits: Limits) {
        while (self.parts.len() > limits.parts || self.len_bytes() > limits.len_bytes)
            && let Some(oldest) = self.parts.pop_front()
        {
            for key in &oldest.keys {
                if self.places.get(key).map(|place| place.part) == Some(oldest.number) {
                    self.places.remove(key);
                }
            }
            // Not deferred, which could put it ahead of a write to the same part.
            drive.queue_write(move |drive| match drive.condition() {
                Condition::Lost => Ok(()),
                _ => drive.drive.remove(DriveFile::Cache(oldest.number)),
            });
        }
    }

    /// Appends as many of the first frames as one part takes, and says how many.
    fn append(
        &mut self,
        drive: &Arc<DriveHandle>,
        limits: Limits,
        frames: &[(Key, Bytes)],
    ) -> Option<(usize, Request<()>)> {
        let part_bytes = (limits.len_bytes / limits.parts as u64)
            .clamp(*PART_BYTES.start(), *PART_BYTES.end())
            .min(limits.len_bytes);
        let fitting = |entries: usize, mut len_bytes: u64| {
            let room = (ENTRIES - entries).min(MAX_FRAMES_AT_ONCE);
            let fits = |(_, frame): &&(Key, Bytes)| {
                len_bytes += frame.len() as u64;
                len_bytes <= part_bytes
            };
            Some(frames.iter().take(room).take_while(fits).count()).filter(|count| *count > 0)
        };
        let open = self.parts.back().filter(|part| part.is_open);
        let count = match open.and_then(|part| fitting(part.keys.len(), part.len_bytes)) {
            Some(count) => count,
            None => fitting(0, TABLE_BYTES).inspect(|_| self.begin_part())?,
        };

        let part = self.parts.back_mut()?;
        let (file, offset) = (DriveFile::Cache(part.number), part.len_bytes);
        let table_offset = (part.keys.len() * ENTRY_BYTES) as u64;
        let (mut entries, mut stored): (Vec<u8>, Vec<Bytes>) = Default::default();
        for (key, frame) in &frames[..count] {
            let place = Place {
                part: part.number,
                offset: part.len_bytes as u32,
            };
            entries.extend(key.0.to_le_bytes());
            entries.extend(place.offset.to_le_bytes());
            stored.push(frame.clone());
            part.keys.push(*key);
            part.len_bytes += frame.len() as u64;
            self.places.insert(*key, place);
        }
        self.evict_down_to(drive, limits);
        let request = drive.queue_write(move |drive| {
            drive.write(file, offset, &as_slices(&stored))?;
            drive.write(file, table_offset, &[&entries])
        });
        Some((count, request))
    }

    fn begin_part(&mut self) {
        self.parts.push_back(Part {
            number: self.next_number,
            len_bytes: TABLE_BYTES,
            keys: Vec::new(),
            is_open: true,
        });
        self.next_number = self.next_number.wrapping_add(1);
    }
}

impl Shelf {
    fn contents(&self, drive: &DriveHandle) -> MappedMutexGuard<'_, Contents> {
        MutexGuard::map(self.contents.lock(), |contents| {
            contents.get_or_insert_with(|| {
                let contents = Contents::list(drive);
                self.len_bytes
                    .store(contents.len_bytes(), Ordering::Relaxed);
                self.taken_bytes
                    .store(contents.len_bytes(), Ordering::Relaxed);
                contents
            })
        })
    }

    pub fn len_bytes(&self) -> u64 {
        self.len_bytes.load(Ordering::Relaxed)
    }

    /// How often it has been filled, in 1024ths. Giving to the lowest makes drives
    /// of any sizes keep frames equally long.
    pub fn turnover(&self, limits: Limits) -> u64 {
        self.taken_bytes.load(Ordering::Relaxed) / limits.len_bytes.div_ceil(1024).max(1)
    }

    pub fn find(&self, drive: &Arc<DriveHandle>, key: Key) -> Option<Place> {
        let mut contents = self.contents(drive);
        if !std::mem::replace(&mut contents.tables_read, true) {
            contents.read_tables(drive);
        }
        contents.places.get(&key).copied()
    }

    pub fn forget(&self, key: Key) {
        if let Some(contents) = &mut *self.contents.lock() {
            contents.places.remove(&key);
        }
    }

    pub fn trim(&self, drive: &Arc<DriveHandle>, limits: Option<Limits>) {
        let mut contents = self.contents(drive);
        if let Some(limits) = limits {
            contents.evict_down_to(drive, limits);
            self.len_bytes
                .store(contents.len_bytes(), Ordering::Relaxed);
        }
    }

    /// Waits for the writes, so that they can't pile up in memory.
    pub fn keep(&self, drive: &Arc<DriveHandle>, limits: Limits, frames: Vec<(Key, Bytes)>) {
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
