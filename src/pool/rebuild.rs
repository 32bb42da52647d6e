//! Writing whole columns of a group onto a drive: rebuilding the lost ones, and
//! moving healthy ones. Either way the planner says what to read, each symbol is
//! verified, and nothing is decompressed or re-encoded.
//!
//! A column leaves its drive only if every symbol of it was verified. The group's row
//! changes only after the new columns are synced, and an old column goes only after
//! that is committed. A column that is rebuilt where it is frees nothing, so it gets
//! the symbols that can be had, and is marked as missing in the other blocks.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::MutexGuard;

use super::blocks::{Freed, Site, SiteColumn};
use super::fetch::Fetch;
use super::members::{Member, TOLERATED};
use super::memory::Buffer;
use super::mend::patch;
use super::salvage::Salvage;
use super::space::DriveUse;
use super::write::{as_slices, column_parts};
use super::{Pool, State};
use crate::coding::Cell;
use crate::drive::{DriveFile, DriveHandle, Request, WriteMark};
use crate::error::{Error, Result, shown};
use crate::ids::{BlockId, DriveId, GroupId};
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
    /// From before its first write.
    mark: WriteMark,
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
        let (file, mark) = (self.file, self.mark);
        // The empty write makes the file, even if no block uses this column.
        let request = self.drive.queue_write(move |drive| {
            drive
                .write(file, 0, &[])
                .and_then(|()| drive.sync_since(file, mark))
        });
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

/// What became of the columns that were to be written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Copied {
    Done,
    /// They stay where they were, because this block of theirs can't be read whole.
    Skipped(BlockId),
}

/// Writes for one column of a block: where each goes, and its bytes.
type Writes = Vec<(u64, Vec<Bytes>)>;

/// What is to be written of one block.
struct Rebuilt {
    block: Block,
    column_bytes: u64,
    /// By the column's place in the group.
    columns: Vec<(usize, Writes)>,
    /// Those of them that lack a symbol.
    incomplete: u32,
}

impl State {
    /// Blocks that seem lost because a third of their drives is away are not, so the
    /// rebuild waits for that drive.
    fn check_within_reach(&self, group: GroupId) -> Result<()> {
        if let Some(why) = self.members.lacks_quorum() {
            return Err(Error::Unwritable(why));
        }
        let group = self.group(group)?;
        let is_away = |drive: DriveId| self.members.get(drive).is_none_or(Member::is_unreachable);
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
    /// Writes each listed column of a group onto its drive: either all onto the ones they
    /// are on, or all onto others. `progress` gets the bytes written, block by block.
    pub fn write_columns_onto(
        self: &Arc<Self>,
        group: GroupId,
        targets: &[(usize, DriveId)],
        progress: impl FnMut(u64) -> Result<()>,
    ) -> Result<Copied> {
        let mask: u32 = targets.iter().fold(0, |mask, (index, _)| mask | 1 << index);
        let Some((writers, slot)) = self.begin_copy(group, targets, mask)? else {
            return Ok(Copied::Done);
        };
        let is_move = self.view(|state| {
            let drives = state.group(group).map_or(&[][..], |group| &group.drives);
            Ok(targets
                .iter()
                .any(|(index, to)| drives.get(*index) != Some(to)))
        })?;
        let copied = self.copy(group, writers, mask, is_move, progress);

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
        let marks = match copied {
            Err(Error::BeyondRepair(block)) => return Ok(Copied::Skipped(block)),
            copied => copied?,
        };
        let mut drives = old.drives.clone();
        targets.iter().for_each(|(index, to)| drives[*index] = *to);
        state.space.set_drives(group, drives);
        state.space.edit_row(group, |row| row.missing &= !mask);
        for (seen, incomplete) in marks {
            if let Some(block) = state.still_in_place(&seen)? {
                state.edit_block(block, |block| {
                    block.missing = block.missing & !(seen.missing & mask) | incomplete;
                    if incomplete != 0 {
                        block.chore = Chore::Lost;
                    }
                })?;
            }
        }
        state.reckon();
        Ok(Copied::Done)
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
                mark: WriteMark::now(),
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

    /// Returns the blocks whose marks change, each with the columns that now lack it.
    /// A move stops at the first such column, with [`Error::BeyondRepair`].
    fn copy(
        self: &Arc<Self>,
        group: GroupId,
        mut writers: Vec<ColumnWriter>,
        mask: u32,
        is_move: bool,
        mut progress: impl FnMut(u64) -> Result<()>,
    ) -> Result<Vec<(Block, u32)>> {
        let mut marks: Vec<(Block, u32)> = Vec::new();
        let pool = self.clone();
        let write = |rebuilt: Rebuilt| {
            if rebuilt.incomplete != 0 {
                self.state.lock().check_within_reach(group)?;
                if is_move {
                    self.check_block(rebuilt.block.id, true)?;
                    return Err(Error::BeyondRepair(rebuilt.block.id));
                }
            }
            for (index, writes) in rebuilt.columns {
                let writer = writers.iter_mut().find(|writer| writer.index == index);
                let writer = writer.expect("each column of the mask has a writer");
                (writes.into_iter())
                    .try_for_each(|(position, parts)| writer.push(position, parts))?;
                progress(rebuilt.column_bytes)?;
            }
            if rebuilt.incomplete | rebuilt.block.missing & mask != 0 {
                marks.push((rebuilt.block, rebuilt.incomplete));
            }
            Ok(())
        };
        self.scan_group(group, move |site| pool.rebuild_block(site, mask), write)?;
        writers.iter_mut().try_for_each(ColumnWriter::finish)?;
        Ok(marks)
    }

    fn rebuild_block(&self, site: Site, mask: u32) -> Result<Rebuilt> {
        let (site, mut incomplete) = (Arc::new(site), 0);
        let (block, scheme) = (&site.block, site.scheme);
        let listed =
            || (site.columns.iter().enumerate()).filter(|(_, at)| mask >> at.index & 1 == 1);
        let wanted =
            scheme.symbols_in(listed().fold(0, |columns, (column, _)| columns | 1 << column));
        let whole = |symbols: Buffer| -> Vec<(usize, Writes)> {
            let symbols = symbols.freeze();
            let parts = |column| column_parts(scheme, column, &symbols, block.payload_bytes);
            (listed().map(|(column, at)| (at.index, vec![(block.position, parts(column))])))
                .collect()
        };
        let mut fetch = Fetch::new(&site, false);
        let columns = fetch.symbols(&wanted).map(whole).or_else(|_| {
            let mut salvage = Salvage::new(&site);
            if salvage.recover(&wanted) {
                return Ok(whole(salvage.into_symbols()));
            }
            salvage.obstacle().map_or(Ok(()), Err)?;
            let writes = |(column, at): (usize, &SiteColumn)| {
                let cells = (0..scheme.rows()).map(|row| Cell { column, row });
                let patches = cells.filter_map(|cell| patch(&site, &salvage, cell, false));
                let writes: Writes = patches
                    .map(|(at, bytes)| (at, vec![bytes.into()]))
                    .collect();
                incomplete |= u32::from(writes.len() < scheme.rows()) << at.index;
                (at.index, writes)
            };
            Ok::<_, Error>(listed().map(writes).collect())
        });
        self.heal(&site, &fetch.faults);
        Ok(Rebuilt {
            block: block.clone(),
            column_bytes: scheme.column_bytes(block.payload_bytes),
            columns: columns?,
            incomplete,
        })
    }
}
