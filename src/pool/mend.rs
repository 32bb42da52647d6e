//! Checking every stored symbol of a block, and rewriting the bad ones.
//!
//! Mending writes in place, but only the pages of cells that are bad, and only bytes
//! that have passed their checksum. So a crash in the middle leaves nothing worse.
//! Damage that stays is recorded in the block's row, so that `status` knows of it.

use std::cell::LazyCell;
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::blocks::{Site, SiteColumn};
use super::fetch::Fault;
use super::memory::Buffer;
use super::salvage::{PAGE_BYTES, Salvage};
use super::{Event, Pool};
use crate::coding::{Cell, Reach, plan};
use crate::drive::{Condition, DriveFile, DriveHandle, Request, evict_all, probe_all};
use crate::error::{Error, Result};
use crate::host::Pending;
use crate::ids::{BlockId, DriveId, GroupId};
use crate::meta::{Block, Chore};

/// How many blocks a scan has in flight.
const WINDOW_BLOCKS: usize = 4;
const PAGE_BLOCKS: usize = 64;
/// How much damage a read-only pool remembers.
const MAX_UNRECORDED_BLOCKS: usize = 10_000;

/// What checking one block found.
#[derive(Debug, Default)]
pub struct Verdict {
    pub block: BlockId,
    /// The size of its columns together.
    pub raw_bytes: u64,
    /// How many symbols were bad on each drive, not counting lost drives.
    pub damaged: BTreeMap<DriveId, u64>,
    pub mended: u64,
    /// Some of its data can't be had from the drives that are there.
    pub lost: bool,
}

/// A column as read, and what was wrong with each of its rows.
struct ReadColumn {
    bytes: Buffer,
    faults: Vec<Option<Fault>>,
}

fn read_column(site: &Site, column: usize, drive: &DriveHandle) -> ReadColumn {
    let mut bytes = Buffer::new(site.scheme.rows() * site.symbol_bytes);
    let whole = drive
        .read(site.file(), site.block.position, &mut bytes)
        .is_ok();
    let check = |(row, bytes): (usize, &mut [u8])| {
        let cell = Cell { column, row };
        if !whole && let Err(error) = drive.read(site.file(), site.offset_of(cell), bytes) {
            return Some(Fault::of(&error));
        }
        (!site.is_good(site.scheme.symbol_at(cell), bytes)).then_some(Fault::Wrong)
    };
    let faults = bytes
        .chunks_mut(site.symbol_bytes)
        .enumerate()
        .map(check)
        .collect();
    ReadColumn { bytes, faults }
}

impl ReadColumn {
    fn faults_in(&self, column: usize) -> impl Iterator<Item = (Cell, Fault)> {
        let rows = self.faults.iter().enumerate();
        rows.filter_map(move |(row, fault)| Some((Cell { column, row }, (*fault)?)))
    }
}

/// A salvage that starts from the cells that have passed their checksums.
fn salvage_from<'a>(site: &'a Site, columns: &[Option<ReadColumn>]) -> Salvage<'a> {
    let mut salvage = Salvage::new(site);
    for (column, read) in columns.iter().enumerate() {
        let Some(read) = read else { continue };
        for row in (0..site.scheme.rows()).filter(|row| read.faults[*row].is_none()) {
            salvage.offer(
                site.scheme.symbol_at(Cell { column, row }),
                &read.bytes[site.span(row)],
            );
        }
    }
    salvage
}

/// The write that mends a cell: where it goes, and its bytes. It covers whole pages if
/// the cell's neighbours are known. The host has to read a page to write less than all
/// of it, so less won't do for a cell that is `unreadable`.
pub(super) fn patch(
    site: &Site,
    salvage: &Salvage<'_>,
    cell: Cell,
    unreadable: bool,
) -> Option<(u64, Vec<u8>)> {
    let symbol = |row: usize| salvage.symbol(site.scheme.symbol_at(Cell { row, ..cell }));
    let (own, span) = (symbol(cell.row)?, site.span(cell.row));
    let pages = span.start / PAGE_BYTES * PAGE_BYTES..span.end.next_multiple_of(PAGE_BYTES);
    let first_row = pages.start / site.symbol_bytes;
    let rows = first_row
        ..pages
            .end
            .div_ceil(site.symbol_bytes)
            .min(site.scheme.rows());
    let Some(symbols) = rows.map(symbol).collect::<Option<Vec<&[u8]>>>() else {
        return (!unreadable).then(|| (site.offset_of(cell), own.to_vec()));
    };
    let mut bytes = symbols
        .concat()
        .split_off(pages.start - site.span(first_row).start);
    bytes.resize(pages.len(), 0);
    Some((site.block.position + pages.start as u64, bytes))
}

impl Pool {
    /// Adds to the drives' error counts, and gives up drives that are gone. Returns the
    /// columns, as a mask of the group's, in which a drive that is there showed damage.
    fn count_faults(&self, site: &Site, faults: &[(Cell, Fault)]) -> u32 {
        let mut mask: u32 = 0;
        for (column, at) in site.columns.iter().enumerate() {
            let count = |kind: Fault| {
                let own = faults.iter().filter(|(cell, _)| cell.column == column);
                own.filter(|(_, fault)| *fault == kind).count() as u64
            };
            let (unreadable, wrong) = (count(Fault::Unreadable), count(Fault::Wrong));
            if unreadable > 0 {
                probe_all(at.handle.as_slice());
            }
            if unreadable + wrong > 0
                && let Some(member) = self.state.lock().members.get_mut(at.drive)
            {
                member.row.read_errors += unreadable;
                member.row.checksum_errors += wrong;
                mask |= u32::from(!member.is_unreachable()) << at.index;
            }
        }
        mask
    }

    /// Records faults that are not being mended now, so that upkeep comes back to them.
    pub(super) fn note_faults(&self, site: &Site, faults: &[(Cell, Fault)]) {
        let missing = site.block.missing | self.count_faults(site, faults);
        if self
            .record(site, missing, site.block.chore == Chore::Lost)
            .is_err()
        {
            let damage = &mut self.state.lock().unrecorded_damage;
            if damage.len() < MAX_UNRECORDED_BLOCKS {
                damage.insert(site.block.id);
            }
        }
    }

    /// Deals with faults that a read met: mends the block if that can be done.
    pub(super) fn heal(&self, site: &Arc<Site>, faults: &[(Cell, Fault)]) {
        if faults.is_empty() {
            return;
        }
        let mendable = |(cell, fault): &(Cell, Fault)| {
            let drive = site.columns[cell.column].handle.as_ref();
            *fault != Fault::Blocked
                && drive.is_some_and(|drive| drive.condition() == Condition::Good)
        };
        let holds_up_reads = site
            .columns
            .iter()
            .flat_map(|column| &column.handle)
            .any(|drive| drive.is_slow());
        let may_mend = faults.iter().any(mendable) && !holds_up_reads && self.read_only().is_none();
        match may_mend.then(|| self.check_site(site, true)) {
            // A fault that doesn't show again still counts.
            Some(Ok(verdict)) if verdict.damaged.is_empty() => _ = self.count_faults(site, faults),
            Some(Ok(_)) => {}
            Some(Err(_)) | None => self.note_faults(site, faults),
        }
    }

    /// `None` if the block is gone.
    pub fn check_block(&self, id: BlockId, mend: bool) -> Result<Option<Verdict>> {
        let site = self.view(|state| state.site_of(id))?;
        site.map(|site| self.check_site(&Arc::new(site), mend))
            .transpose()
    }

    /// Checks a group's blocks in the order they lie, as the disks hold them.
    pub fn check_group(
        self: &Arc<Self>,
        group: GroupId,
        mend: bool,
        each: impl FnMut(Verdict) -> Result<()>,
    ) -> Result<()> {
        let drives = self.view(|state| {
            let drives = state
                .space
                .get(group)
                .map_or(&[][..], |group| &group.row.drives);
            Ok(drives
                .iter()
                .filter_map(|drive| state.members.readable(*drive))
                .collect::<Vec<Arc<DriveHandle>>>())
        })?;
        evict_all(&drives, DriveFile::Column(group));
        let pool = self.clone();
        self.scan_group(
            group,
            move |site| pool.check_site(&Arc::new(site), mend),
            each,
        )
    }

    /// Runs `job` on several of a group's blocks at once, and passes the results
    /// to `each` in the order the blocks lie.
    pub(super) fn scan_group<T: Send + 'static>(
        &self,
        group: GroupId,
        job: impl Fn(Site) -> Result<T> + Clone + Send + 'static,
        mut each: impl FnMut(T) -> Result<()>,
    ) -> Result<()> {
        let mut window: VecDeque<Pending<Result<T>>> = VecDeque::new();
        let mut scan = || -> Result<()> {
            let mut position: u64 = 0;
            loop {
                let page: Vec<Block> =
                    self.view(|state| state.blocks_in(group, position, PAGE_BLOCKS))?;
                let Some(last) = page.last() else { break };
                position = last.position + 1;
                for block in &page {
                    self.yield_to_users();
                    let locate = |state: &super::State| {
                        state
                            .still_in_place(block)?
                            .map(|block| state.site(block))
                            .transpose()
                    };
                    let Some(site) = self.view(locate)? else {
                        continue;
                    };
                    let job = job.clone();
                    window.push_back(self.readers.run(move || job(site)));
                    if window.len() >= WINDOW_BLOCKS {
                        window
                            .pop_front()
                            .map_or(Ok(()), |oldest| each(oldest.wait()?))?;
                    }
                }
            }
            std::iter::from_fn(|| window.pop_front()).try_for_each(|pending| each(pending.wait()?))
        };
        let scanned = scan();
        // No job may outlive the scan: it could write after the pool has closed.
        window.into_iter().for_each(|pending| drop(pending.wait()));
        scanned
    }

    /// Reads every column from its drive. One whose drive turns out to be gone is `None`.
    fn read_columns(&self, site: &Site) -> Result<Vec<Option<ReadColumn>>> {
        let ask = |(column, at): (usize, &SiteColumn)| {
            let (site, drive) = (site.unpinned(), at.handle.as_ref()?);
            Some(drive.queue_read(move |drive| Ok(read_column(&site, column, drive))))
        };
        let requests: Vec<Option<Request<ReadColumn>>> =
            site.columns.iter().enumerate().map(ask).collect();
        let mut columns: Vec<Option<ReadColumn>> = requests
            .into_iter()
            .map(|request| request?.wait().ok())
            .collect();
        for (column, (slot, at)) in columns.iter_mut().zip(&site.columns).enumerate() {
            let (Some(read), Some(drive)) = (&*slot, &at.handle) else {
                continue;
            };
            if read.faults.contains(&Some(Fault::Blocked)) {
                return Err(drive.obstacle().map_or(Error::Interrupted, Error::from));
            }
            let faults: Vec<(Cell, Fault)> = read.faults_in(column).collect();
            if !faults.is_empty() && self.count_faults(site, &faults) == 0 {
                *slot = None;
            }
        }
        Ok(columns)
    }

    fn check_site(&self, site: &Arc<Site>, mend: bool) -> Result<Verdict> {
        let columns = self.read_columns(site)?;
        let mut verdict = Verdict {
            block: site.block.id,
            raw_bytes: site.scheme.column_bytes(site.block.payload_bytes) * columns.len() as u64,
            ..Verdict::default()
        };
        let mut salvage: LazyCell<Salvage<'_>, _> = LazyCell::new(|| salvage_from(site, &columns));
        let is_good = |cell: Cell| {
            (columns[cell.column].as_ref()).is_some_and(|read| read.faults[cell.row].is_none())
        };
        let wanted = site.data_symbols();
        if plan(
            site.scheme,
            &|cell| is_good(cell).then_some(Reach::Ready),
            &wanted,
        )
        .is_none()
            && !salvage.recover(&wanted)
        {
            salvage.obstacle().map_or(Ok(()), Err)?;
            verdict.lost = true;
        }
        let mut missing = site.block.missing;
        for (column, at) in site.columns.iter().enumerate() {
            let Some(read) = &columns[column] else {
                continue;
            };
            // After a failed sync the host's cache may have what the disk hasn't.
            let bad: Vec<Cell> = (0..site.scheme.rows())
                .map(|row| Cell { column, row })
                .filter(|cell| site.is_missing(column) || !is_good(*cell))
                .collect();
            if bad.is_empty() {
                continue;
            }
            verdict.damaged.insert(at.drive, bad.len() as u64);
            let mut mended: u64 = 0;
            if mend {
                salvage.recover(&site.scheme.symbols_in(1 << column));
                let unreadable = |cell: &Cell| read.faults[cell.row] == Some(Fault::Unreadable);
                let patches =
                    (bad.iter()).filter_map(|cell| patch(site, &salvage, *cell, unreadable(cell)));
                mended = self.rewrite(site, at, patches.collect());
            }
            verdict.mended += mended;
            missing = missing & !(1 << at.index) | u32::from(mended < bad.len() as u64) << at.index;
        }
        if mend {
            self.record(site, missing, verdict.lost)?;
            self.state.lock().unrecorded_damage.remove(&site.block.id);
        }
        Ok(verdict)
    }

    /// Writes one patch for each of some cells of a column. Returns how many are durable.
    fn rewrite(&self, site: &Site, at: &SiteColumn, mut patches: Vec<(u64, Vec<u8>)>) -> u64 {
        let (file, symbols) = (site.file(), patches.len() as u64);
        let Some(drive) = at.handle.as_ref().filter(|_| symbols > 0) else {
            return 0;
        };
        patches.dedup();
        let request = drive.queue_write(move |drive| {
            patches
                .iter()
                .try_for_each(|(offset, bytes)| drive.write(file, *offset, &[bytes]))?;
            drive.sync(file)
        });
        if request.wait().is_err() {
            return 0;
        }
        self.events.send(Event::Mended {
            drive: at.drive,
            path: drive.path().to_owned(),
            symbols,
        });
        symbols
    }

    /// Saves what a check learned. `missing` is relative to the site's own mask.
    fn record(&self, site: &Site, missing: u32, lost: bool) -> Result<()> {
        if missing == site.block.missing && lost == (site.block.chore == Chore::Lost) {
            return Ok(());
        }
        let mut state = self.state.lock();
        state.check_writable()?;
        let Some(block) = state.still_in_place(&site.block)? else {
            return Ok(());
        };
        state.edit_block(block, |block| {
            block.missing = (block.missing & !site.block.missing) | missing;
            block.chore = if lost { Chore::Lost } else { Chore::None };
        })
    }
}
