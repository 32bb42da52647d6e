//! The files of one disk that wait to be moved.
//!
//! They go in the order of their inodes. The few largest go ahead of the others whenever they fit,
//! since a move may have room for them only near its start, or only near its end.

use std::collections::{BTreeSet, VecDeque};

use super::forecast::Disk;
use super::inventory::{Inventory, Item};
use crate::error::Result;

/// A file is among the largest if it has more than one part in so many of its disk's bytes,
const LARGEST_PARTS: u64 = 256;
/// unless it is so small that any disk has room for it.
const MIN_LARGEST_BYTES: u64 = 1 << 20;
/// So many names are read from the inventory at once.
const PAGE_NAMES: usize = 1024;

pub struct Queue<'a> {
    inventory: &'a Inventory,
    disk: usize,
    /// The largest files, the very largest first, and those that get another try.
    ahead: VecDeque<Item>,
    largest: BTreeSet<i64>,
    page: VecDeque<Item>,
    /// Where the next page starts. `None` after the last one.
    next_ino: Option<i64>,
}

impl<'a> Queue<'a> {
    pub fn new(inventory: &'a Inventory, disk: &Disk) -> Result<Queue<'a>> {
        let least_bytes = (disk.totals.bytes / LARGEST_PARTS).max(MIN_LARGEST_BYTES);
        let largest: Vec<i64> = inventory.larger_than(disk.number, least_bytes)?;
        let mut ahead: Vec<Item> = Vec::new();
        for ino in &largest {
            ahead.extend(inventory.items(disk.number, *ino, 1)?);
        }
        ahead.sort_by_key(|item| std::cmp::Reverse(item.bytes));
        let mut queue = Queue {
            inventory,
            disk: disk.number,
            ahead: ahead.into(),
            largest: largest.into_iter().collect(),
            page: VecDeque::new(),
            next_ino: Some(i64::MIN),
        };
        queue.turn_page().map(|()| queue)
    }

    /// Keeps the page from being empty while there are more files.
    fn turn_page(&mut self) -> Result<()> {
        while let Some(ino) = self.next_ino.filter(|_| self.page.is_empty()) {
            self.page = self.inventory.items(self.disk, ino, PAGE_NAMES)?.into();
            self.next_ino = self.page.back().and_then(|last| last.ino.checked_add(1));
            self.page.retain(|item| !self.largest.contains(&item.ino));
        }
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.ahead.is_empty() && self.page.is_empty()
    }

    /// The next file, unless it must wait until it `fits`.
    pub fn take(&mut self, fits: impl Fn(&Item) -> bool) -> Result<Option<Item>> {
        if let Some(place) = self.ahead.iter().position(&fits) {
            return Ok(self.ahead.remove(place));
        }
        let item = self.page.pop_front_if(|item| fits(item));
        self.turn_page().map(|()| item)
    }

    /// The file to give up if none fits. One of the largest may yet fit after the others have gone.
    pub fn take_hopeless(&mut self) -> Result<Option<Item>> {
        let item = self.page.pop_front().or_else(|| self.ahead.pop_front());
        self.turn_page().map(|()| item)
    }

    /// Has a file that was taken come next.
    pub fn put_back(&mut self, item: Item) {
        self.ahead.push_front(item);
    }

    pub fn try_again(&mut self, item: Item) {
        self.ahead.push_back(item);
    }
}
