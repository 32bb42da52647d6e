//! Writing whole columns of a group onto drives: rebuilding the lost ones, and moving
//! healthy ones. Either way the planner says what to read, each symbol is verified, and
//! nothing is decompressed or re-encoded.
//!
//! A column moves only if every symbol of it was verified. A column that is rebuilt frees
//! nothing, so it gets the symbols that can be had, and is marked as missing in the blocks
//! whose symbols can't.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::MutexGuard;

use crate::coding::Cell;
use crate::drive::{Client, DriveHandle};
use crate::error::{Error, Result};
use crate::ids::{BlockId, DriveId, GroupId};
use crate::meta::{Block, BlockCondition};
use crate::pool::Pool;
use crate::pool::block::{heal, scan_group};
use crate::pool::buffer::Buffer;
use crate::pool::members::Member;
use crate::pool::space::ColumnCopy;
use crate::pool::state::State;
use crate::pool::stripe::{
    BlockLocation, ColumnLocation, ColumnWriter, Fetch, Salvage, TOLERATED, column_parts,
    page_write,
};

const POLL: Duration = Duration::from_millis(1);

/// What became of the columns that were to be written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Copied {
    Done,
    /// They stay where they were, because this block of theirs can't be read whole.
    Skipped(BlockId),
}

/// A writer for each column, by its place in the group.
type ColumnWriters = BTreeMap<usize, ColumnWriter>;
/// The writes for one column of a block: where each goes, and its bytes.
type Writes = Vec<(u64, Vec<Bytes>)>;

/// What is to be written of one block.
struct Rebuilt {
    block: Block,
    column_bytes: u64,
    /// By the column's place in the group.
    columns: Vec<(usize, Writes)>,
    /// The mask of those columns that lack a symbol.
    incomplete: u32,
}

impl Pool {
    /// Writes each listed column of a group onto its drive: either all onto the ones they
    /// are on, or all onto others. `progress` gets the bytes written, block by block. It
    /// waits while another job has the group, so never call it within [`Pool::while_emptying`].
    pub fn write_columns_onto(
        self: &Arc<Self>,
        group: GroupId,
        targets: &[(usize, DriveId)],
        progress: impl FnMut(u64) -> Result<()>,
    ) -> Result<Copied> {
        let Some((copy, writers)) = begin(self, group, targets)? else {
            return Ok(Copied::Done);
        };
        let written_to: Vec<Arc<DriveHandle>> = writers.values().map(ColumnWriter::drive).collect();
        let (mask, written) = (copy.mask(), write_blocks(self, &copy, writers, progress));
        // A commit that has been cut must sync the drives that its cut names, so the
        // group's drives change only between two commits.
        let _between_commits = self.journal.lock();
        let mut state = self.state.lock();
        let is_same_drive = |(_, id): &(usize, DriveId)| {
            (state.members.get(*id)).is_some_and(|to| to.is_among(&written_to))
        };
        let written = match targets.iter().all(is_same_drive) {
            true => written,
            false => Err(Error::Unwritable(
                "a drive left while it was being written".into(),
            )),
        };
        copy.finish(&mut state.space, written.is_ok())?;
        let marks = match written {
            Err(Error::BeyondRepair(block)) => return Ok(Copied::Skipped(block)),
            written => written?,
        };
        for (seen, incomplete) in marks {
            if let Some(block) = state.db.still_in_place(&seen)? {
                state.blocks().edit(block, |block| {
                    block.missing = block.missing & !(seen.missing & mask) | incomplete;
                    if incomplete != 0 {
                        block.condition = BlockCondition::Lost;
                    }
                })?;
            }
        }
        state.refresh();
        Ok(Copied::Done)
    }
}

/// `None` if the group is gone.
fn begin(
    pool: &Arc<Pool>,
    id: GroupId,
    targets: &[(usize, DriveId)],
) -> Result<Option<(ColumnCopy, ColumnWriters)>> {
    let Some(mut state) = lock_when_free(pool, id)? else {
        return Ok(None);
    };
    let drives = &state.groups().row(id)?.drives;
    let writer = |&(index, to): &(usize, DriveId)| -> Result<(usize, ColumnWriter)> {
        let refuse = |why: &str| {
            let name = state
                .members
                .get(to)
                .map_or_else(|| format!("drive {to}"), Member::name);
            Error::Unwritable(format!("{name} {why}"))
        };
        let is_named_twice = targets.iter().filter(|(_, other)| *other == to).count() > 1;
        if is_named_twice || (drives[index] != to && drives.contains(&to)) {
            return Err(refuse("already has a column of that group"));
        }
        let drive = (state.members.writable(to))
            .ok_or_else(|| refuse("takes no writes; check it, then run the command again"))?;
        Ok((index, ColumnWriter::new(drive, id)))
    };
    let writers = targets
        .iter()
        .map(writer)
        .collect::<Result<ColumnWriters>>()?;
    let copy = ColumnCopy::begin(&mut state.space, id, targets)?;
    state.refresh();
    // Blocks that got their stripes before now still use these columns.
    while state.groups().is_being_written(id)? {
        // A write that the database failed to record never ends.
        state.db.check_sound()?;
        pool.progress.wait_for(&mut state, POLL);
    }
    Ok(Some((copy, writers)))
}

/// Locks once no other job has the group, and none of its files awaits removal. That removal
/// could delete the very file that this copy writes. `None` if the group is gone.
fn lock_when_free(pool: &Arc<Pool>, id: GroupId) -> Result<Option<MutexGuard<'_, State>>> {
    loop {
        let mut journal = pool.journal.lock();
        let state = pool.lock_writable()?;
        let Ok(is_busy) = state.groups().is_being_copied(id) else {
            return Ok(None);
        };
        if !is_busy
            && !journal.cut().frees_column_of(id)
            && !state.space.reclaimer().will_remove_column_of(id)
        {
            return Ok(Some(state));
        }
        drop((state, journal));
        pool.host.clock.sleep(POLL);
        pool.commit()?;
    }
}

/// Writes and syncs the columns. Returns the blocks whose marks change, each with the columns
/// that now lack it. A move stops at the first such column, with [`Error::BeyondRepair`].
fn write_blocks(
    pool: &Arc<Pool>,
    copy: &ColumnCopy,
    mut writers: ColumnWriters,
    mut progress: impl FnMut(u64) -> Result<()>,
) -> Result<Vec<(Block, u32)>> {
    let (group, mask, shared) = (copy.group(), copy.mask(), pool.clone());
    let mut marks: Vec<(Block, u32)> = Vec::new();
    let write = |rebuilt: Rebuilt| {
        if rebuilt.incomplete != 0 {
            pool.view(|state| check_within_reach(state, group))?;
            if copy.is_move() {
                pool.check_block(rebuilt.block.id, true)?;
                return Err(Error::BeyondRepair(rebuilt.block.id));
            }
        }
        for (index, writes) in rebuilt.columns {
            let writer = writers
                .get_mut(&index)
                .expect("each column of the mask has a writer");
            (writes.into_iter()).try_for_each(|(position, parts)| writer.push(position, parts))?;
            progress(rebuilt.column_bytes)?;
        }
        if rebuilt.incomplete | rebuilt.block.missing & mask != 0 {
            marks.push((rebuilt.block, rebuilt.incomplete));
        }
        Ok(())
    };
    scan_group(
        pool,
        group,
        move |location| rebuild_block(&shared, &location, mask),
        write,
    )?;
    writers.values_mut().try_for_each(ColumnWriter::finish)?;
    Ok(marks)
}

/// Fails if a block may be unreadable only because a third of its drives is away. The
/// rebuild then waits for that drive, rather than call the block lost.
fn check_within_reach(state: &State, group: GroupId) -> Result<()> {
    if let Some(why) = state.members.lacks_quorum() {
        return Err(Error::Unwritable(why));
    }
    let group = state.groups().row(group)?;
    let away = state.members.unreachable_columns(group);
    if away != 0 && (away | group.missing).count_ones() as usize > TOLERATED {
        return Err(Error::Unwritable(format!(
            "some data can't be rebuilt without {}; bring it back, or give that data up by replacing it too with `mendfs repair` and --onto",
            state.members.name_down()
        )));
    }
    Ok(())
}

/// Works out one block's part of the columns in `mask`, or as much of it as can be had.
fn rebuild_block(pool: &Pool, location: &BlockLocation, mask: u32) -> Result<Rebuilt> {
    let (block, scheme) = (&location.block, location.scheme);
    let listed =
        || (location.columns.iter().enumerate()).filter(|(_, at)| mask >> at.index & 1 == 1);
    let wanted = scheme.symbols_in(listed().fold(0, |columns, (column, _)| columns | 1 << column));
    let whole = |symbols: Buffer| -> Vec<(usize, Writes)> {
        let symbols = symbols.freeze();
        let parts = |column: usize| column_parts(scheme, column, &symbols, block.payload_bytes);
        (listed().map(|(column, at)| (at.index, vec![(block.position, parts(column))]))).collect()
    };
    let (mut fetch, mut incomplete) = (Fetch::new(location, Client::Rebuild), 0);
    let columns = fetch.symbols(&wanted).map(whole).or_else(|_| {
        let mut salvage = Salvage::new(location);
        if salvage.recover(&wanted) {
            return Ok(whole(salvage.into_symbols()));
        }
        salvage.obstacle().map_or(Ok(()), Err)?;
        let partial = |(column, at): (usize, &ColumnLocation)| {
            let cells = (0..scheme.rows()).map(|row| Cell { column, row });
            let known = cells.filter_map(|cell| page_write(location, &salvage, cell, false));
            let writes: Writes = known.map(|(at, bytes)| (at, vec![bytes.into()])).collect();
            incomplete |= u32::from(writes.len() < scheme.rows()) << at.index;
            (at.index, writes)
        };
        Ok::<_, Error>(listed().map(partial).collect())
    });
    heal(pool, location, fetch.faults());
    Ok(Rebuilt {
        block: block.clone(),
        column_bytes: scheme.column_bytes(block.payload_bytes),
        columns: columns?,
        incomplete,
    })
}
