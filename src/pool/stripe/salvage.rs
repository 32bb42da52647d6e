//! The last resort for a block that an ordinary read can't get.
//!
//! It tries every copy: columns that are marked as missing, and drives that were
//! replaced. It reads around bad sectors a page at a time. A symbol that fails its
//! checksum may be right in most places, so frames are then worked out one by one.
//! Nothing leaves here that hasn't passed a symbol's checksum or a frame's.

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::ops::Range;
use std::sync::Arc;

use super::location::BlockLocation;
use crate::coding::frame::Frame;
use crate::coding::{Cell, Reach, plan};
use crate::drive::{Cause, DriveHandle, Obstacle};
use crate::error::Error;
use crate::meta::{Content, Extent};
use crate::pool::buffer::Buffer;

pub(super) const PAGE_BYTES: usize = 4096;

/// A cell as it was read, which has failed its checksum.
struct Suspect {
    bytes: Vec<u8>,
    /// The parts that gave errors.
    gaps: Vec<Range<usize>>,
}

impl Suspect {
    fn has(&self, range: &Range<usize>) -> bool {
        let mut gaps = self.gaps.iter();
        gaps.all(|gap| gap.end <= range.start || range.end <= gap.start)
    }
}

pub struct Salvage<'a> {
    location: &'a BlockLocation,
    symbols: Buffer,
    /// Which of them have passed their checksums.
    known: Vec<bool>,
    suspects: BTreeMap<Cell, Suspect>,
    has_searched: bool,
    obstacle: Option<Obstacle>,
}

impl<'a> Salvage<'a> {
    /// Does no I/O.
    pub fn new(location: &'a BlockLocation) -> Salvage<'a> {
        Salvage {
            location,
            symbols: Buffer::new(location.scheme.symbols() * location.symbol_bytes),
            known: vec![false; location.scheme.symbols()],
            suspects: BTreeMap::new(),
            has_searched: false,
            obstacle: None,
        }
    }

    /// Keeps bytes that pass a symbol's checksum, and says whether they do.
    pub fn offer(&mut self, symbol: usize, bytes: &[u8]) -> bool {
        let is_good = self.location.is_good(symbol, bytes);
        if is_good && !std::mem::replace(&mut self.known[symbol], true) {
            self.symbols[self.location.span(symbol)].copy_from_slice(bytes);
        }
        is_good
    }

    pub fn symbol(&self, symbol: usize) -> Option<&[u8]> {
        self.known[symbol].then(|| &self.symbols[self.location.span(symbol)])
    }

    pub fn has_all(&self, symbols: &[usize]) -> bool {
        symbols.iter().all(|symbol| self.known[*symbol])
    }

    /// All symbols in their places. Only those that [`Salvage::symbol`] gives are right.
    pub fn into_symbols(self) -> Buffer {
        self.symbols
    }

    /// The lack of permission or resources that kept some copy from being tried, if there was one.
    pub fn obstacle(&self) -> Option<Error> {
        self.obstacle.clone().map(Error::from)
    }

    /// The error for a salvage that failed. It is "beyond repair" only if every copy was tried.
    pub fn error(&self) -> Error {
        self.obstacle()
            .unwrap_or(Error::BeyondRepair(self.location.block.id))
    }

    /// Gets as many of the symbols as it can, and says whether that is all. It reads the
    /// drives only if the symbols that it was offered aren't enough.
    pub fn recover(&mut self, wanted: &[usize]) -> bool {
        self.derive(wanted, u32::MAX);
        if !self.has_all(wanted) {
            self.search();
        }
        self.has_all(wanted)
    }

    /// An extent's frames as stored, or `None` if one of them is beyond repair. `passes` judges a
    /// guess at the frame at a position.
    pub fn frames(
        &mut self,
        extent: &Extent,
        passes: impl Fn(&Frame, usize, &[u8]) -> bool,
    ) -> Option<Vec<u8>> {
        let Content::Frames { frames, .. } = &extent.content else {
            return Some(Vec::new());
        };
        let range = extent.stored_range();
        if range.end > self.location.block.payload_bytes || !self.is_within_reach(&range) {
            return None;
        }
        self.search();
        let mut stored: Vec<u8> = Vec::with_capacity(range.len());
        for frame in frames {
            let start = range.start + stored.len();
            let part = start..start + frame.stored_bytes as usize;
            let exclusions = self.exclusions().into_iter();
            let mut tries = exclusions.filter_map(|excluded| self.payload(part.clone(), excluded));
            stored.extend(tries.find(|bytes| passes(frame, start, bytes))?);
        }
        Some(stored)
    }

    fn sources(&self, column: usize) -> Vec<Arc<DriveHandle>> {
        let at = &self.location.columns[column];
        at.last_resorts.iter().chain(&at.handle).cloned().collect()
    }

    /// Whether enough drives are there to give a range of the payload, if all their bytes are good.
    /// This keeps a rescue from reading whole blocks in vain.
    fn is_within_reach(&self, range: &Range<usize>) -> bool {
        let wanted: Vec<usize> = self.location.symbols_under(range).collect();
        let reach = |cell: Cell| (!self.sources(cell.column).is_empty()).then_some(Reach::Ready);
        plan(self.location.scheme, &reach, &wanted).is_some()
    }

    /// Reads every copy of every symbol that isn't known, and works out all that it can.
    fn search(&mut self) {
        if std::mem::replace(&mut self.has_searched, true) {
            return;
        }
        let scheme = self.location.scheme;
        for column in 0..scheme.columns() {
            for drive in self.sources(column) {
                for cell in scheme.cells_in(column) {
                    self.read_cell(&drive, cell);
                }
            }
        }
        let all: Vec<usize> = (0..scheme.symbols()).collect();
        self.derive(&all, u32::MAX);
        // Cells whose bad sectors are in different places can fill each other's gaps.
        if self.suspects.values().any(|cell| !cell.gaps.is_empty()) {
            for excluded in self.exclusions() {
                self.derive(&all, excluded);
            }
            self.derive(&all, u32::MAX);
        }
        if !self.has_all(&all) {
            self.derive_by_page();
            self.derive(&all, u32::MAX);
        }
    }

    /// Recovers symbols although too many columns have rot, if that is in different pages. For
    /// each page, the parity tells which one column to leave out.
    fn derive_by_page(&mut self) {
        let symbol_bytes = self.location.symbol_bytes;
        let mut single_columns: Vec<u32> = self.exclusions();
        single_columns.retain(|mask| mask.count_ones() <= 1);
        let mut pages: Vec<(Range<usize>, u32)> = Vec::new();
        for start in (0..symbol_bytes).step_by(PAGE_BYTES) {
            let page = start..symbol_bytes.min(start + PAGE_BYTES);
            match single_columns.iter().find(|it| self.agree(&page, **it)) {
                Some(excluded) => pages.push((page, *excluded)),
                None => return,
            }
        }
        for symbol in 0..self.known.len() {
            let parts = pages
                .iter()
                .map(|(page, excluded)| self.guess(symbol, page.clone(), *excluded));
            if let Some(parts) = parts.collect::<Option<Vec<Vec<u8>>>>() {
                self.offer(symbol, &parts.concat());
            }
        }
    }

    /// Whether, within a range, each suspect cell outside `excluded` equals what the other cells
    /// say that it should be.
    fn agree(&self, range: &Range<usize>, excluded: u32) -> bool {
        self.suspects.iter().all(|(cell, suspect)| {
            let symbol = self.location.scheme.symbol_at(*cell);
            excluded >> cell.column & 1 == 1
                || self.known[symbol]
                || !suspect.has(range)
                || self
                    .guess(symbol, range.clone(), excluded | 1 << cell.column)
                    .is_none_or(|bytes| bytes == suspect.bytes[range.clone()])
        })
    }

    fn read_cell(&mut self, drive: &Arc<DriveHandle>, cell: Cell) {
        let (location, symbol) = (self.location, self.location.scheme.symbol_at(cell));
        if self.known[symbol] {
            return;
        }
        let (file, offset) = (location.file(cell.column), location.offset_of(cell));
        let read = match drive.read_or_give_up(file, offset, location.symbol_bytes) {
            Ok(bytes) => Suspect {
                bytes,
                gaps: Vec::new(),
            },
            Err(error) if Cause::of(&error).is_obstacle() => {
                self.obstacle = drive.obstacle();
                return;
            }
            Err(error) if error.kind() == ErrorKind::NotFound || drive.stage().is_gone() => return,
            Err(_) => self.read_pages(drive, cell),
        };
        // A cell of zeros is taken for a hole that was never written. As a suspect it would only
        // spoil what is combined with it.
        if !self.offer(symbol, &read.bytes) && read.bytes.iter().any(|byte| *byte != 0) {
            self.suspects.entry(cell).or_insert(read);
        }
    }

    fn read_pages(&mut self, drive: &Arc<DriveHandle>, cell: Cell) -> Suspect {
        let start = self.location.offset_of(cell) as usize;
        let len_bytes = self.location.symbol_bytes;
        let mut read = Suspect {
            bytes: vec![0; len_bytes],
            gaps: Vec::new(),
        };
        for page in (start / PAGE_BYTES * PAGE_BYTES..start + len_bytes).step_by(PAGE_BYTES) {
            let part = page.max(start) - start..(page + PAGE_BYTES - start).min(len_bytes);
            match drive.read_or_give_up(self.location.file(cell.column), page as u64, PAGE_BYTES) {
                Ok(bytes) => {
                    let within = &bytes[start + part.start - page..][..part.len()];
                    read.bytes[part].copy_from_slice(within);
                }
                Err(error) => {
                    if Cause::of(&error).is_obstacle() {
                        self.obstacle = drive.obstacle();
                    }
                    read.gaps.push(part);
                }
            }
        }
        read
    }

    /// Every way to distrust as many columns with suspect cells as the block can lose, as masks.
    fn exclusions(&self) -> Vec<u32> {
        let columns: BTreeSet<usize> = self.suspects.keys().map(|cell| cell.column).collect();
        let redundancy = self.location.scheme.redundancy();
        let survives = |mask: &u32| redundancy.survives(mask.count_ones() as usize);
        let mut masks: Vec<u32> = vec![0];
        for column in columns {
            let wider = masks.iter().map(|mask| mask | 1 << column);
            masks.extend(wider.filter(survives).collect::<Vec<u32>>());
        }
        masks.sort_by_key(|mask| mask.count_ones());
        masks
    }

    /// Works out symbols from the others, leaving out the suspect cells of the columns in
    /// `excluded`. Only those that pass their checksums are kept.
    fn derive(&mut self, wanted: &[usize], excluded: u32) {
        for &symbol in wanted {
            if !self.known[symbol]
                && let Some(bytes) = self.guess(symbol, 0..self.location.symbol_bytes, excluded)
            {
                self.offer(symbol, &bytes);
            }
        }
    }

    /// What a range of the payload is, if the suspects outside `excluded` are right there.
    fn payload(&self, range: Range<usize>, excluded: u32) -> Option<Vec<u8>> {
        let mut bytes: Vec<u8> = Vec::with_capacity(range.len());
        for symbol in self.location.symbols_under(&range) {
            let span = self.location.span(symbol);
            let part =
                range.start.max(span.start) - span.start..range.end.min(span.end) - span.start;
            bytes.extend(self.guess(symbol, part, excluded)?);
        }
        Some(bytes)
    }

    /// As [`Salvage::payload`], for a range of one symbol.
    fn guess(&self, symbol: usize, range: Range<usize>, excluded: u32) -> Option<Vec<u8>> {
        if let Some(known) = self.symbol(symbol) {
            return Some(known[range].to_vec());
        }
        let suspects = self.suspects.iter();
        let trusted = suspects.filter(|(cell, _)| excluded >> cell.column & 1 == 0);
        let gaps = trusted.flat_map(|(_, suspect)| &suspect.gaps);
        let mut cuts: Vec<usize> = gaps.flat_map(|gap| [gap.start, gap.end]).collect();
        cuts.retain(|cut| range.contains(cut));
        cuts.extend([range.start, range.end]);
        cuts.sort_unstable();
        cuts.dedup();
        let mut bytes: Vec<u8> = Vec::with_capacity(range.len());
        for cut in cuts.windows(2) {
            bytes.extend(self.combine(symbol, cut[0]..cut[1], excluded)?);
        }
        Some(bytes)
    }

    /// Computes a range of a symbol. No gap may start or end inside the range, so that
    /// one plan serves for all of it.
    fn combine(&self, symbol: usize, range: Range<usize>, excluded: u32) -> Option<Vec<u8>> {
        let scheme = self.location.scheme;
        let source = |cell: Cell| match self.symbol(scheme.symbol_at(cell)) {
            Some(known) => Some((Reach::Ready, &known[range.clone()])),
            None => {
                let suspect = self.suspects.get(&cell)?;
                let is_usable = excluded >> cell.column & 1 == 0 && suspect.has(&range);
                is_usable.then(|| (Reach::Slow, &suspect.bytes[range.clone()]))
            }
        };
        let plan = plan(scheme, &|cell| Some(source(cell)?.0), &[symbol])?;
        let span = |symbol: usize| symbol * range.len()..(symbol + 1) * range.len();
        let mut parts = Buffer::new(scheme.symbols() * range.len());
        for cell in &plan.reads {
            parts[span(scheme.symbol_at(*cell))].copy_from_slice(source(*cell)?.1);
        }
        plan.combine(&mut parts);
        Some(parts[span(symbol)].to_vec())
    }
}
