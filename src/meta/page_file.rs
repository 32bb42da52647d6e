//! The working database's file, as a table of pages that can be frozen.
//!
//! The table gives each of SQLite's pages a slot in the file, and a seal. So the file shows no name
//! or content. SQLite doesn't notice rot, and a wrong row could free live data. With the seal in the table, a page
//! that is damaged, older, newer or from another file fails its read.
//!
//! A page of a frozen table is never overwritten: its next version takes a free slot. This
//! is shadow paging. A saved table therefore describes a whole database, whenever the
//! machine crashes.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use parking_lot::Mutex;

use crate::seal::{Key, Seal};

pub const PAGE_BYTES: usize = 4096;
/// The length of a page's entry in a frozen table: its slot's number and its seal.
const ENTRY_BYTES: usize = 4 + size_of::<Seal>();
const PURPOSE: &[u8] = b"page";

#[derive(Clone, Copy)]
struct Page {
    slot: u32,
    seal: Seal,
    /// The place of its key in the table's.
    key: u16,
    /// No frozen table names this slot, so it may be overwritten in place.
    is_private: bool,
}

/// A page that has never been written. It has no slot, and reads as zeros.
const UNWRITTEN: Page = Page {
    slot: u32::MAX,
    seal: [0; _],
    key: 0,
    is_private: false,
};

#[derive(Default)]
struct Table {
    /// The last is for new pages. A frozen table has only one.
    keys: Vec<Key>,
    pages: Vec<Page>,
    slots: u32,
    free: BinaryHeap<Reverse<u32>>,
    /// Slots that were given up since the last freeze. Its table names them, so they aren't free.
    replaced: Vec<u32>,
    /// Each freeze's number, and the slots that only the freezes before it name.
    held: VecDeque<(u64, Vec<u32>)>,
    freezes: u64,
}

impl Table {
    fn take_slot(&mut self) -> io::Result<u32> {
        match self.free.pop() {
            Some(Reverse(slot)) => Ok(slot),
            None if self.slots == UNWRITTEN.slot => Err(io::ErrorKind::FileTooLarge.into()),
            None => {
                self.slots += 1;
                Ok(self.slots - 1)
            }
        }
    }

    fn give_up(&mut self, page: Page) {
        if page.is_private {
            self.free.push(Reverse(page.slot))
        } else if page.slot != UNWRITTEN.slot {
            self.replaced.push(page.slot)
        }
    }
}

/// The table at one moment.
pub struct Frozen {
    number: u64,
    pub table: Vec<u8>,
}

pub struct PageFile {
    file: File,
    table: Mutex<Table>,
}

fn offset_of(slot: u32) -> u64 {
    u64::from(slot) * PAGE_BYTES as u64
}

impl PageFile {
    /// `frozen` is a [`Frozen::table`] of this file, or empty for a new database. `None` if it is
    /// malformed, names a slot twice, or names one beyond the file's end.
    pub fn open(file: File, key: Key, frozen: &[u8]) -> Option<PageFile> {
        let slots = u32::try_from(file.metadata().ok()?.len() / PAGE_BYTES as u64).ok()?;
        let mut is_free: Vec<bool> = vec![true; slots as usize];
        let mut pages: Vec<Page> = Vec::with_capacity(frozen.len() / ENTRY_BYTES);
        for entry in frozen.chunks(ENTRY_BYTES) {
            let (slot, seal) = entry.split_first_chunk::<4>()?;
            let slot = u32::from_le_bytes(*slot);
            if slot != UNWRITTEN.slot {
                std::mem::take(is_free.get_mut(slot as usize)?).then_some(())?;
            }
            pages.push(Page {
                slot,
                seal: seal.try_into().ok()?,
                ..UNWRITTEN
            });
        }
        let free = (0..slots).filter(|slot| is_free[*slot as usize]);
        let table = Table {
            keys: vec![key],
            pages,
            slots,
            free: free.map(Reverse).collect(),
            ..Table::default()
        };
        Some(PageFile {
            file,
            table: Mutex::new(table),
        })
    }

    pub fn key(&self) -> Key {
        let keys = &self.table.lock().keys;
        keys[keys.len() - 1]
    }

    pub fn change_key(&self, key: Key) {
        self.table.lock().keys.push(key);
    }

    pub fn pages(&self) -> usize {
        self.table.lock().pages.len()
    }

    pub fn read(&self, index: usize, bytes: &mut [u8; PAGE_BYTES]) -> io::Result<()> {
        let page = self.table.lock().pages.get(index).copied();
        let Some(page) = page.filter(|page| page.slot != UNWRITTEN.slot) else {
            bytes.fill(0);
            return Ok(());
        };
        let mut sealed: [u8; PAGE_BYTES] = [0; PAGE_BYTES];
        self.file.read_exact_at(&mut sealed, offset_of(page.slot))?;
        let key = self.table.lock().keys[usize::from(page.key)];
        let opened = key.open(PURPOSE, &page.seal, &sealed, bytes);
        opened.ok_or_else(|| io::ErrorKind::InvalidData.into())
    }

    pub fn write(&self, index: usize, bytes: &[u8; PAGE_BYTES]) -> io::Result<()> {
        let mut sealed = *bytes;
        let mut table = self.table.lock();
        let key = table.keys.len() - 1;
        let seal = table.keys[key].seal(PURPOSE, &mut sealed);
        if table.pages.len() <= index {
            table.pages.resize(index + 1, UNWRITTEN);
        }
        let old = table.pages[index];
        let slot = if old.is_private {
            old.slot
        } else {
            table.take_slot().inspect(|_| table.give_up(old))?
        };
        table.pages[index] = Page {
            slot,
            seal,
            key: key as u16,
            is_private: true,
        };
        drop(table);
        self.file.write_all_at(&sealed, offset_of(slot))
    }

    pub fn truncate(&self, pages: usize) {
        let mut table = self.table.lock();
        let kept = pages.min(table.pages.len());
        for page in table.pages.split_off(kept) {
            table.give_up(page);
        }
    }

    /// Keeps the pages as they are now, until a later freeze is passed to
    /// [`PageFile::release_before`].
    pub fn freeze(&self) -> Frozen {
        let table: &mut Table = &mut self.table.lock();
        let mut bytes: Vec<u8> = Vec::with_capacity(table.pages.len() * ENTRY_BYTES);
        for page in &mut table.pages {
            page.is_private = false;
            bytes.extend_from_slice(&page.slot.to_le_bytes());
            bytes.extend_from_slice(&page.seal);
        }
        table.freezes += 1;
        table
            .held
            .push_back((table.freezes, std::mem::take(&mut table.replaced)));
        Frozen {
            number: table.freezes,
            table: bytes,
        }
    }

    /// Frees the slots that only the freezes before this one name.
    pub fn release_before(&self, frozen: &Frozen) {
        let table: &mut Table = &mut self.table.lock();
        while let Some((_, slots)) = table.held.pop_front_if(|held| held.0 <= frozen.number) {
            table.free.extend(slots.into_iter().map(Reverse));
        }
    }

    pub fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn contents(file: &PageFile) -> Vec<u8> {
        let first_byte = |index| {
            let mut page = [1; PAGE_BYTES];
            file.read(index, &mut page).unwrap();
            page[0]
        };
        (0..file.pages()).map(first_byte).collect()
    }

    #[test]
    fn a_frozen_table_stays_whole_until_a_later_one_is_saved_and_slots_are_reused() {
        const PAGES: usize = 20;
        let (mut rng, disk) = (fastrand::Rng::with_seed(1), tempfile::tempfile().unwrap());
        let open =
            |table: &[u8]| PageFile::open(disk.try_clone().unwrap(), Key([1; 32]), table).unwrap();
        let (mut file, mut model) = (open(&[]), Vec::new());
        let (mut saved, mut waiting) = ((Vec::new(), Vec::new()), None);
        for _ in 0..3000 {
            match rng.u8(..40) {
                0 => (file, model, waiting) = (open(&saved.0), saved.1.clone(), None),
                1 => {
                    model.truncate(rng.usize(..PAGES));
                    file.truncate(model.len());
                }
                2..8 => match waiting.take() {
                    None => waiting = Some((file.freeze(), model.clone())),
                    Some((frozen, then)) => {
                        file.release_before(&frozen);
                        saved = (frozen.table, then);
                    }
                },
                _ => {
                    let (index, byte) = (rng.usize(..PAGES), rng.u8(..));
                    file.write(index, &[byte; PAGE_BYTES]).unwrap();
                    model.resize(model.len().max(index + 1), 0);
                    model[index] = byte;
                }
            }
            assert_eq!(contents(&file), model);
            assert_eq!(contents(&open(&saved.0)), saved.1);
        }
        assert!(disk.metadata().unwrap().len() as usize <= 3 * PAGES * PAGE_BYTES);
    }
}
