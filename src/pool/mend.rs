//! Checking every stored symbol of a block, and rewriting the bad ones.
//!
//! Mending writes in place, but only over cells that are bad, and only bytes that
//! have passed their checksum. So a crash in the middle leaves nothing worse.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::blocks::Site;
use super::fetch::Fault;
use super::memory::Buffer;
use super::{Event, Pool};
use crate::coding::{Cell, Reach, plan};
use crate::drive::{Condition, DriveFile, DriveHandle, Request, check_all, evict_all};
use crate::error::Result;
use crate::host::Pending;
use crate::ids::{BlockId, DriveId, GroupId};
use crate::meta::{Block, Chore};

/// How many blocks a scan has in flight.
const WINDOW_BLOCKS: usize = 4;
const PAGE_BLOCKS: usize = 64;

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
        if !whole
            && drive
                .read(site.file(), site.offset_of(cell), bytes)
                .is_err()
        {
            return Some(Fault::Unreadable);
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

/// Works out a symbol from the good cells.
fn recover(site: &Site, columns: &[Option<ReadColumn>], symbol: usize) -> Option<Vec<u8>> {
    let plan = plan(site.scheme, &|cell| reach(columns, cell), &[symbol])?;
    let mut symbols = Buffer::new(site.scheme.symbols() * site.symbol_bytes);
    for cell in &plan.reads {
        let read = &columns[cell.column].as_ref()?.bytes[site.span(cell.row)];
        symbols[site.span(site.scheme.symbol_at(*cell))].copy_from_slice(read);
    }
    plan.combine(&mut symbols);
    Some(symbols[site.span(symbol)].to_vec()).filter(|bytes| site.is_good(symbol, bytes))
}

fn reach(columns: &[Option<ReadColumn>], cell: Cell) -> Option<Reach> {
    columns[cell.column].as_ref()?.faults[cell.row]
        .is_none()
        .then_some(Reach::Ready)
}

impl Pool {
    /// Adds to the drives' error counts, and gives up drives that are gone.
    pub(super) fn note_faults(&self, site: &Site, faults: &[(Cell, Fault)]) {
        for (cell, fault) in faults {
            let column = &site.columns[cell.column];
            check_all(column.handle.as_slice());
            if let Some(member) = self.state.lock().members.get_mut(column.drive) {
                match fault {
                    Fault::Unreadable => member.row.read_errors += 1,
                    Fault::Wrong => member.row.checksum_errors += 1,
                }
            }
        }
    }

    /// Deals with faults that a read met: mends the block if that can be done.
    pub(super) fn heal(&self, site: &Arc<Site>, faults: &[(Cell, Fault)]) {
        let mendable = |(cell, _): &(Cell, Fault)| {
            let drive = site.columns[cell.column].handle.as_ref();
            drive.is_some_and(|drive| drive.condition() == Condition::Good)
        };
        let holds_up_reads = site
            .columns
            .iter()
            .flat_map(|column| &column.handle)
            .any(|drive| drive.is_slow());
        let checked =
            (faults.iter().any(mendable) && !holds_up_reads && self.read_only().is_none())
                .then(|| self.check_site(site, true));
        // A fault that doesn't show again still counts.
        if !matches!(checked, Some(Ok(verdict)) if !verdict.damaged.is_empty()) {
            self.note_faults(site, faults);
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

    fn check_site(&self, site: &Arc<Site>, mend: bool) -> Result<Verdict> {
        let ask = |(column, at): (usize, &super::blocks::SiteColumn)| {
            let site = site.unpinned();
            Some(
                at.handle
                    .as_ref()?
                    .queue_read(move |drive| Ok(read_column(&site, column, drive))),
            )
        };
        let requests: Vec<Option<Request<ReadColumn>>> =
            site.columns.iter().enumerate().map(ask).collect();
        let columns: Vec<Option<ReadColumn>> = requests
            .into_iter()
            .map(|request| request?.wait().ok())
            .collect();

        let mut verdict = Verdict {
            block: site.block.id,
            raw_bytes: site.scheme.column_bytes(site.block.payload_bytes) * columns.len() as u64,
            lost: plan(
                site.scheme,
                &|cell| reach(&columns, cell),
                &site.data_symbols(),
            )
            .is_none(),
            ..Verdict::default()
        };
        let mut missing = site.block.missing;
        for (column, read) in columns.iter().enumerate() {
            let Some(read) = read else { continue };
            let cells = (0..site.scheme.rows()).map(|row| Cell { column, row });
            let faults: Vec<(Cell, Fault)> = cells
                .clone()
                .filter_map(|cell| Some((cell, read.faults[cell.row]?)))
                .collect();
            // After a failed sync the host's cache may have what the disk hasn't.
            let bad: Vec<Cell> = cells
                .filter(|cell| site.is_missing(column) || read.faults[cell.row].is_some())
                .collect();
            if bad.is_empty() {
                continue;
            }
            self.note_faults(site, &faults);
            let at = &site.columns[column];
            verdict.damaged.insert(at.drive, bad.len() as u64);
            let mended = if mend {
                self.rewrite(site, &columns, &bad)
            } else {
                0
            };
            verdict.mended += mended;
            if mended == bad.len() as u64 {
                missing &= !(1 << at.index);
            } else if bad.len() == site.scheme.rows() && faults.len() == bad.len() && !verdict.lost
            {
                missing |= 1 << at.index;
            }
        }
        if mend {
            self.record(site, missing, verdict.lost)?;
        }
        Ok(verdict)
    }

    /// Rewrites cells of one column. Returns how many are now durable.
    fn rewrite(&self, site: &Site, columns: &[Option<ReadColumn>], cells: &[Cell]) -> u64 {
        let at = &site.columns[cells[0].column];
        let symbol = |cell: &Cell| {
            Some((
                site.offset_of(*cell),
                recover(site, columns, site.scheme.symbol_at(*cell))?,
            ))
        };
        let writes: Vec<(u64, Vec<u8>)> = cells.iter().filter_map(symbol).collect();
        let (file, symbols) = (site.file(), writes.len() as u64);
        let Some(drive) = at.handle.as_ref().filter(|_| symbols > 0) else {
            return 0;
        };
        let request = drive.queue_write(move |drive| {
            writes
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
