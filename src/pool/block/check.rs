//! Checking every stored symbol of a block, and rewriting the bad ones.
//!
//! Mending writes in place, but only the pages of cells that are bad, and only bytes
//! that have passed their checksum. So a crash in the middle leaves nothing worse.
//! Damage that stays is recorded in the block's row, so that `status` knows of it. A block
//! whose drive refuses the write is left to the caller, or to upkeep, to write elsewhere.

use std::cell::LazyCell;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::faults::{count_faults, note_faults, record, with_returned_drives};
use crate::coding::{Cell, Reach, plan};
use crate::drive::{Client, Condition, DriveHandle, Request, Stage};
use crate::error::{Error, Result};
use crate::ids::{BlockId, DriveId, GroupId, Ino};
use crate::meta::{BlockWalk, Counter, Extent, Life, Limit};
use crate::pool::Pool;
use crate::pool::events::Event;
use crate::pool::payload::FrameCheck;
use crate::pool::stripe::{
    BlockLocation, CheckedColumn, ColumnLocation, Fault, Salvage, page_write, salvage_from,
};
use crate::seal::Keys;

/// What checking one block found.
#[derive(Debug, Default)]
pub struct CheckResult {
    pub block: BlockId,
    /// The size of its columns together.
    pub raw_bytes: u64,
    /// How many symbols were bad on each drive, not counting lost drives.
    pub damaged: BTreeMap<DriveId, u64>,
    pub mended: u64,
    /// How many of the bad symbols each drive that works refused to have written again.
    pub refused: BTreeMap<DriveId, u64>,
    /// The mask of the group's columns that hold some of the block, and whose drives were away.
    pub unread: u32,
    /// As `unread`, but without a column whose patch was read in its place.
    pub unverified: u32,
    /// Some of its data can't be had from the drives that are there.
    pub lost: bool,
}

/// Checks and mends a pool's blocks and metadata, and keeps what the checks have found.
pub struct Checks<'a> {
    pub(in crate::pool) pool: &'a Pool,
}

impl Pool {
    pub fn checks(&self) -> Checks<'_> {
        Checks { pool: self }
    }
}

impl Checks<'_> {
    /// `None` if the block is gone.
    pub fn block(&self, id: BlockId, mend: bool) -> Result<Option<CheckResult>> {
        let location = self.pool.view(|state| state.locate_id(id))?;
        location.map(|it| check(self.pool, &it, mend)).transpose()
    }

    /// Notes that the groups from `first` up to `next` have been checked and mended, or with
    /// `None` all the rest. `returns` is
    /// [`Members::returns`](crate::pool::members::Members::returns) from before that check.
    pub fn note_checked(&self, first: GroupId, next: Option<GroupId>, returns: u64) -> Result<()> {
        let mut state = self.pool.lock_writable()?;
        // A drive that came back meanwhile missed some of it.
        if state.members.returns() == returns {
            state.members.note_checked(first, next);
        }
        Ok(())
    }

    /// Notes the group at which a scrub that is cut short goes on. Those before it have all been
    /// read since `began`, in seconds since 1970, unless that is `None`.
    pub fn note_scrub_place(&self, next: GroupId, began: Option<u64>) -> Result<()> {
        let db = &mut self.pool.lock_writable()?.db;
        db.set_counter(Counter::ScrubGroup, next.0);
        db.set_counter(Counter::ScrubBegan, began.map_or(0, |time| time + 1));
        Ok(())
    }

    /// The files that have bytes in a block which can't be recovered, each with its extent's life.
    pub fn files_lost_in(&self, block: BlockId) -> Result<BTreeSet<(Ino, Life)>> {
        const PAGE_EXTENTS: Limit = Limit::new(256);
        let mut lost: BTreeSet<(Ino, Life)> = BTreeSet::new();
        let Some(location) = self.pool.view(|state| state.locate_id(block))? else {
            return Ok(lost);
        };
        let (mut salvage, mut walk) = (Salvage::new(&location), BlockWalk::new(block));
        // Each frame is tried once, however many copies name it.
        let mut is_lost_at: BTreeMap<usize, bool> = BTreeMap::new();
        while !walk.is_done() {
            let page = self.pool.view(|it| walk.next_page(&it.db, PAGE_EXTENTS))?;
            for part in page.iter().flat_map(Extent::by_frame) {
                let frame = is_lost_at.entry(part.stored_range().start);
                if *frame.or_insert_with(|| {
                    salvage_frames(&mut salvage, &part, &self.pool.keys).is_none()
                }) {
                    lost.insert((part.ino, part.life));
                }
            }
        }
        salvage.obstacle().map_or(Ok(lost), Err)
    }
}

/// See [`Salvage::frames`].
pub fn salvage_frames(salvage: &mut Salvage<'_>, extent: &Extent, keys: &Keys) -> Option<Vec<u8>> {
    let check = FrameCheck::of(extent, keys)?;
    salvage.frames(extent, |frame, position, bytes| {
        check.passes(frame, position, bytes)
    })
}

/// Deals with the faults that a read met: mends the block now, or else records them.
pub fn heal(pool: &Pool, location: &BlockLocation, faults: &[(Cell, Fault)]) {
    if faults.is_empty() {
        return;
    }
    let is_mendable = |(cell, fault): &(Cell, Fault)| {
        let drive = location.columns[cell.column].handle.as_ref();
        *fault != Fault::Blocked && drive.is_some_and(|drive| drive.condition() == Condition::Good)
    };
    // Mending reads every column, so a slow drive would hold up the reader.
    let has_slow_drive = location.handles().any(|drive| drive.is_slow());
    let may_mend = faults.iter().any(is_mendable) && !has_slow_drive && pool.read_only().is_none();
    match may_mend.then(|| check(pool, location, true)) {
        // A fault that doesn't show again still counts against its drive.
        Some(Ok(result)) if result.damaged.is_empty() => _ = count_faults(pool, location, faults),
        Some(Ok(_)) => {}
        Some(Err(_)) | None => note_faults(pool, location, faults),
    }
}

/// Reads every column from its drive. One whose drive turns out to be gone is `None`.
fn read_columns(pool: &Pool, location: &BlockLocation) -> Result<Vec<Option<CheckedColumn>>> {
    let ask = |(column, at): (usize, &ColumnLocation)| {
        let (location, drive) = (location.unpinned(), at.handle.as_ref()?);
        Some(drive.queue_read_for(Client::Upkeep, move |drive| {
            Ok(CheckedColumn::read(&location, column, drive))
        }))
    };
    let requests: Vec<Option<Request<CheckedColumn>>> =
        location.columns.iter().enumerate().map(ask).collect();
    let answers = requests.into_iter().map(|request| request?.wait().ok());
    let mut columns: Vec<Option<CheckedColumn>> = answers.collect();
    for (column, at) in columns.iter_mut().zip(&location.columns) {
        let (Some(read), Some(drive)) = (&*column, &at.handle) else {
            continue;
        };
        let faults = read.faults();
        if faults.iter().any(|(_, fault)| *fault == Fault::Blocked) {
            return Err(drive.obstacle().map_or(Error::Interrupted, Error::from));
        }
        if !faults.is_empty() && count_faults(pool, location, &faults) == 0 {
            *column = None;
        }
    }
    Ok(columns)
}

pub(super) fn check(pool: &Pool, location: &BlockLocation, mend: bool) -> Result<CheckResult> {
    let (block, scheme) = (&location.block, location.scheme);
    let columns = read_columns(pool, location)?;
    let mut result = CheckResult {
        block: block.id,
        raw_bytes: scheme.column_bytes(block.payload_bytes) * scheme.width() as u64,
        ..CheckResult::default()
    };
    for (column, at) in location.columns.iter().enumerate() {
        // A column that is yet to be rebuilt holds nothing that could be read.
        let is_away = columns[column].is_none() && !at.awaits_rebuild;
        if !location.is_patch(column) {
            result.unread |= u32::from(is_away) << at.index;
            result.unverified = result.unread;
        } else if columns[column].is_some() {
            result.unverified &= !(1 << at.index);
        }
    }
    // The salvage copies every symbol, so it is made only if the block turns out to be damaged.
    let mut salvage: LazyCell<Salvage<'_>, _> = LazyCell::new(|| salvage_from(location, &columns));
    let is_good = |cell: Cell| {
        let read = columns[cell.column].as_ref();
        read.is_some_and(|read| read.fault_in(cell.row).is_none())
    };
    let data = location.data_symbols();
    let is_readable = plan(scheme, &|cell| is_good(cell).then_some(Reach::Ready), &data).is_some();
    if !is_readable && !salvage.recover(&data) {
        salvage.obstacle().map_or(Ok(()), Err)?;
        if pool.view(|state| state.db.still_in_place(block))?.is_none() {
            return Ok(result);
        }
        if let Some(now) = with_returned_drives(pool, location) {
            return check(pool, &now, mend);
        }
        result.lost = true;
    }
    let (mut whole, mut lacking): (u32, u32) = (0, 0);
    let mut unrecorded: Vec<(usize, bool)> = Vec::new();
    for (column, at) in location.columns.iter().enumerate() {
        let Some(read) = &columns[column] else {
            continue;
        };
        // A column that is marked as missing is rewritten even if it reads well. After a
        // failed sync, the host's cache may have bytes that the disk hasn't.
        let is_bad = |cell: &Cell| location.is_missing(column) || !is_good(*cell);
        let bad: Vec<Cell> = scheme.cells_in(column).filter(is_bad).collect();
        unrecorded.push((column, !mend && !bad.is_empty()));
        if bad.is_empty() {
            continue;
        }
        let mut mended: u64 = 0;
        if mend {
            salvage.recover(&scheme.symbols_in(1 << column));
            let write = |cell: &Cell| {
                let is_unreadable = read.fault_in(cell.row) == Some(Fault::Unreadable);
                page_write(location, &salvage, *cell, is_unreadable)
            };
            let writes: Vec<(u64, Vec<u8>)> = bad.iter().filter_map(write).collect();
            let symbols = writes.len() as u64;
            mended = rewrite(pool, location, column, writes);
            let is_online = |drive: &Arc<DriveHandle>| drive.stage() == Stage::Online;
            if mended < symbols && at.handle.as_ref().is_some_and(is_online) {
                *result.refused.entry(at.drive).or_default() += symbols;
            }
        }
        *result.damaged.entry(at.drive).or_default() += bad.len() as u64;
        result.mended += mended;
        // A patch and its column share one bit of `missing`, so a mended patch mustn't clear it.
        whole |= u32::from(!location.is_patch(column)) << at.index;
        lacking |= u32::from(mended < bad.len() as u64) << at.index;
    }
    if mend {
        let missing = block.missing & !whole | lacking;
        record(pool, location, missing, result.lost)?;
    }
    let state = &mut *pool.state.lock();
    let (damage, members) = (&mut state.damage, &state.members);
    damage.note_block(location, unrecorded, result.lost, members);
    Ok(result)
}

/// Makes one write for each of some cells of a column. Returns how many are durable.
fn rewrite(
    pool: &Pool,
    location: &BlockLocation,
    column: usize,
    mut writes: Vec<(u64, Vec<u8>)>,
) -> u64 {
    let (at, file) = (&location.columns[column], location.file(column));
    let symbols = writes.len() as u64;
    let Some(drive) = at.handle.as_ref().filter(|_| symbols > 0) else {
        return 0;
    };
    // Small cells that share a page have the same write, which is needed only once.
    writes.dedup();
    let request = drive.queue_write(move |drive| drive.mend(file, &writes));
    if request.wait().is_err() {
        return 0;
    }
    pool.events.send(Event::Mended {
        drive: at.drive,
        path: drive.path().to_owned(),
        symbols,
    });
    symbols
}
