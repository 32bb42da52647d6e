//! Writing whole columns of a group onto a drive: rebuilding the lost ones, and
//! moving healthy ones. Either way the planner says what to read, each symbol is
//! verified, and nothing is decompressed or re-encoded.
//!
//! The group's row changes only after the new columns are synced, and an old
//! column goes only after that is committed.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::MutexGuard;

use super::blocks::{Freed, Site};
use super::fetch::Fetch;
use super::members::TOLERATED;
use super::memory::Buffer;
use super::space::DriveUse;
use super::write::{as_slices, column_parts};
use super::{Pool, State};
use crate::coding::Cell;
use crate::drive::{DriveFile, DriveHandle, Request};
use crate::error::{Error, Result, shown};
use crate::ids::{DriveId, GroupId};
use crate::meta::{Block, Chore};

/// Neighbouring blocks are written together up to this size, for shingled disks.
const WRITE_BYTES: usize = 4 << 20;
/// Each slice keeps its block's buffer alive, and a vectored write takes 1024 at most.
const MAX_SLICES: usize = 512;
const POLL: Duration = Duration::from_millis(1);
const WRITES_IN_FLIGHT: usize = 2;

/// Writes one column from start to end, in large pieces.
struct ColumnWriter {
    index: usize,
    drive: Arc<DriveHandle>,
    file: DriveFile,
    offset: u64,
    parts: Vec<Bytes>,
    len_bytes: usize,
    in_flight: VecDeque<Request<()>>,
}

impl ColumnWriter {
    fn push(&mut self, position: u64, parts: Vec<Bytes>) -> Result<()> {
        if self.offset + self.len_bytes as u64 != position
            || self.len_bytes >= WRITE_BYTES
            || self.parts.len() >= MAX_SLICES
        {
            self.flush(WRITES_IN_FLIGHT)?;
            self.offset = position;
        }
        self.len_bytes += parts.iter().map(Bytes::len).sum::<usize>();
        self.parts.extend(parts);
        Ok(())
    }

    fn flush(&mut self, leave_in_flight: usize) -> Result<()> {
        let (file, offset, parts) = (self.file, self.offset, std::mem::take(&mut self.parts));
        if std::mem::take(&mut self.len_bytes) > 0 {
            self.in_flight.push_back(
                self.drive
                    .queue_write(move |drive| drive.write(file, offset, &as_slices(&parts))),
            );
        }
        while self.in_flight.len() > leave_in_flight {
            self.in_flight
                .pop_front()
                .map_or(Ok(()), Request::wait)
                .map_err(Error::at(self.drive.path()))?;
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<()> {
        self.flush(0)?;
        let file = self.file;
        // The empty write makes the file, even if no block uses this column.
        let request = self
            .drive
            .queue_write(move |drive| drive.write(file, 0, &[]).and_then(|()| drive.sync(file)));
        request.wait().map_err(Error::at(self.drive.path()))
    }
}

impl Drop for ColumnWriter {
    fn drop(&mut self) {
        self.in_flight
            .drain(..)
            .for_each(|request| drop(request.wait()));
    }
}

/// A block's symbols for the columns being written.
struct Rebuilt {
    site: Arc<Site>,
    symbols: Bytes,
    whole: bool,
}

/// The symbols that can still be had. The others are as their own cell has them:
/// wrong as a whole, it may still hold good frames.
fn salvage(site: &Site, columns: u32) -> Buffer {
    let mut symbols = Buffer::new(site.scheme.symbols() * site.symbol_bytes);
    symbols.fill(0);
    for (column, at) in site
        .columns
        .iter()
        .enumerate()
        .filter(|(column, _)| columns >> column & 1 == 1)
    {
        for cell in (0..site.scheme.rows()).map(|row| Cell { column, row }) {
            let (symbol, offset) = (site.scheme.symbol_at(cell), site.offset_of(cell));
            let into = &mut symbols[site.span(symbol)];
            match (Fetch::new(site, false).symbols(&[symbol]), &at.handle) {
                (Ok(found), _) => into.copy_from_slice(&found[site.span(symbol)]),
                (Err(_), Some(drive)) => {
                    if let Ok(bytes) = drive.read_or_give_up(site.file(), offset, into.len()) {
                        into.copy_from_slice(&bytes);
                    }
                }
                (Err(_), None) => {}
            }
        }
    }
    symbols
}

impl State {
    /// Blocks that seem lost because a third of their drives is away are not, and
    /// zeros must not take their place.
    fn check_within_reach(&self, group: GroupId) -> Result<()> {
        if let Some(why) = self.members.lacks_quorum() {
            return Err(Error::Unwritable(why));
        }
        let group = self.group(group)?;
        let is_away = |drive: DriveId| self.members.readable(drive).is_none();
        let away: u32 = (group.drives.iter().enumerate()).fold(0, |mask, (index, drive)| {
            mask | u32::from(is_away(*drive)) << index
        });
        if away != 0 && (away | group.missing).count_ones() as usize > TOLERATED {
            return Err(Error::Unwritable(format!(
                "some data can't be rebuilt without {}; bring it back, or give that data up by replacing it too with `mendfs repair` and --onto",
                self.members.name_down()
            )));
        }
        Ok(())
    }
}

impl Pool {
    /// Writes each listed column of a group onto its drive, which may be the
    /// one it is on. `progress` gets the bytes written, block by block.
    pub fn write_columns_onto(
        self: &Arc<Self>,
        group: GroupId,
        targets: &[(usize, DriveId)],
        progress: impl FnMut(u64) -> Result<()>,
    ) -> Result<()> {
        let mask: u32 = targets.iter().fold(0, |mask, (index, _)| mask | 1 << index);
        let Some((writers, slot)) = self.begin_copy(group, targets, mask)? else {
            return Ok(());
        };
        let copied = self.copy(group, writers, mask, progress);

        // A commit that has been cut must sync the drives that its cut names.
        let _between_commits = self.journal.lock();
        let mut state = self.state.lock();
        let old = state.space.get(group)?.row.clone();
        state.space.edit(group, |group| group.copying &= !mask);
        let moves = targets
            .iter()
            .filter(|(index, to)| old.drives[*index] != *to);
        for (index, to) in moves {
            state.space.sums.count_slot(*to, slot, u64::wrapping_sub);
            state.free_column(
                group,
                if copied.is_ok() {
                    old.drives[*index]
                } else {
                    *to
                },
                slot,
            );
        }
        let lost = copied?;
        let mut drives = old.drives.clone();
        targets.iter().for_each(|(index, to)| drives[*index] = *to);
        state.space.set_drives(group, drives);
        state.space.edit_row(group, |row| row.missing &= !mask);
        for block in lost {
            if let Some(block) = state.still_in_place(&block)? {
                state.edit_block(block, |block| block.chore = Chore::Lost)?;
            }
        }
        state.reckon();
        Ok(())
    }

    /// Keeps new blocks off the columns, and takes the slots that they move to.
    fn begin_copy(
        self: &Arc<Self>,
        id: GroupId,
        targets: &[(usize, DriveId)],
        mask: u32,
    ) -> Result<Option<(Vec<ColumnWriter>, DriveUse)>> {
        let Some(mut state) = self.lock_for_copy(id)? else {
            return Ok(None);
        };
        let group = state.space.get(id)?;
        let (old, file) = (group.row.drives.clone(), DriveFile::Column(id));
        let slot = group.slot();
        let writer = |(index, to): &(usize, DriveId)| -> Result<ColumnWriter> {
            let refuse = |why: &str| {
                let path = state
                    .members
                    .get(*to)
                    .map(|member| shown(&member.row.path))
                    .unwrap_or_default();
                Error::Unwritable(format!("drive {to} ({path}) {why}"))
            };
            if *index >= old.len() || (old[*index] != *to && old.contains(to)) {
                return Err(refuse("already has a column of that group"));
            }
            let drive = state
                .members
                .writable(*to)
                .ok_or_else(|| refuse("takes no writes; check it, then run the command again"))?;
            Ok(ColumnWriter {
                index: *index,
                drive,
                file,
                offset: 0,
                parts: Vec::new(),
                len_bytes: 0,
                in_flight: VecDeque::new(),
            })
        };
        let writers = targets
            .iter()
            .map(writer)
            .collect::<Result<Vec<ColumnWriter>>>()?;
        for (_, to) in targets.iter().filter(|(index, to)| old[*index] != *to) {
            state.space.sums.count_slot(*to, slot, u64::wrapping_add);
        }
        state.space.edit(id, |group| group.copying |= mask);
        state.reckon();
        // Blocks that got their place before now still use these columns.
        while state.space.get(id)?.writing > 0 {
            self.progress.wait_for(&mut state, POLL);
        }
        Ok(Some((writers, slot)))
    }

    /// Locks once no other copy has the group, and no file of it awaits removal,
    /// which could hit the file of this copy. `None` if the group is gone.
    fn lock_for_copy(self: &Arc<Self>, id: GroupId) -> Result<Option<MutexGuard<'_, State>>> {
        let is_removal =
            |freed: &Freed| matches!(freed, Freed::Column { group, .. } if *group == id);
        loop {
            let journal = self.journal.lock();
            let state = self.state.lock();
            state.check_writable()?;
            let Ok(group) = state.space.get(id) else {
                return Ok(None);
            };
            let awaiting = state.awaiting_readers.iter().flat_map(|(_, freed)| freed);
            let removing = state
                .freed
                .iter()
                .chain(&journal.freed)
                .chain(awaiting)
                .any(is_removal);
            if group.copying == 0 && !removing {
                return Ok(Some(state));
            }
            drop((state, journal));
            std::thread::sleep(POLL);
            self.commit()?;
        }
    }

    /// Returns the blocks that are beyond repair.
    fn copy(
        self: &Arc<Self>,
        group: GroupId,
        mut writers: Vec<ColumnWriter>,
        mask: u32,
        mut progress: impl FnMut(u64) -> Result<()>,
    ) -> Result<Vec<Block>> {
        let mut lost: Vec<Block> = Vec::new();
        let pool = self.clone();
        self.scan_group(
            group,
            move |site| pool.rebuild_block(site, mask),
            |Rebuilt {
                 site,
                 symbols,
                 whole,
             }| {
                let block = &site.block;
                for writer in &mut writers {
                    let Some(column) = site.columns.iter().position(|at| at.index == writer.index)
                    else {
                        continue;
                    };
                    writer.push(
                        block.position,
                        column_parts(site.scheme, column, &symbols, block.payload_bytes),
                    )?;
                    progress(site.scheme.column_bytes(block.payload_bytes))?;
                }
                if !whole {
                    lost.push(block.clone());
                }
                Ok(())
            },
        )?;
        writers.iter_mut().try_for_each(ColumnWriter::finish)?;
        if !lost.is_empty() {
            self.state.lock().check_within_reach(group)?;
        }
        Ok(lost)
    }

    fn rebuild_block(&self, site: Site, mask: u32) -> Result<Rebuilt> {
        let site = Arc::new(site);
        let listed = site
            .columns
            .iter()
            .enumerate()
            .filter(|(_, at)| mask >> at.index & 1 == 1);
        let columns: u32 = listed.fold(0, |columns, (column, _)| columns | 1 << column);
        let mut fetch = Fetch::new(&site, false);
        let (symbols, whole) = match fetch.symbols(&site.scheme.symbols_in(columns)) {
            Err(Error::BeyondRepair(_)) => (salvage(&site, columns), false),
            symbols => (symbols?, true),
        };
        self.heal(&site, &fetch.faults);
        Ok(Rebuilt {
            site,
            symbols: symbols.freeze(),
            whole,
        })
    }
}
