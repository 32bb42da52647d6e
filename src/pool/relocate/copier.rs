//! Writing whole columns of groups onto drives, or patches in their place: rebuilding the
//! lost ones, and moving healthy ones.
//!
//! A column moves, and patches count, only if every symbol was verified. A column that is
//! rebuilt frees nothing, so it gets the symbols that can be had, and is marked as missing in
//! the blocks whose symbols can't.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::MutexGuard;
use rustix::io::Errno;

use super::mover::Mover;
use super::patches::drop_if_rewritten;
use super::rebuild::{Rebuild, Rebuilt};
use crate::drive::{Client, DriveFile, DriveHandle};
use crate::error::{Error, Result};
use crate::ids::{BlockId, DriveId, GroupId};
use crate::meta::{Block, BlockCondition, Patch, PatchFile};
use crate::pool::Pool;
use crate::pool::block::{Scan, Step};
use crate::pool::members::Member;
use crate::pool::space::{ColumnCopy, PatchCopy, serves};
use crate::pool::state::State;
use crate::pool::stripe::ColumnWriter;

const POLL: Duration = Duration::from_millis(1);
/// One group's patches come from only a few drives, so it takes several to keep all busy.
const PATCHED_AT_ONCE: usize = 8;

/// What became of the columns or patches that were to be written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Copied {
    Done,
    /// Nothing has changed, because this block can't be read whole, or can have no patch.
    Skipped(BlockId),
}

pub enum Progress {
    /// One block is done. It covers `column_bytes` of the columns, and took `written_bytes` to write.
    Block {
        column_bytes: u64,
        written_bytes: u64,
        is_patch: bool,
    },
    End(GroupId, Copied),
}

enum Kind {
    /// With the blocks whose marks change, each with the columns that now lack it.
    Columns(ColumnCopy, Vec<(Block, u32)>),
    /// With the patches so far, and their length.
    Patches(PatchCopy, Vec<(Block, Patch)>, u64),
}

/// A group that is being written.
struct Task {
    kind: Kind,
    /// For each column, by its place in the group.
    writers: BTreeMap<usize, (DriveId, ColumnWriter)>,
    outcome: Copied,
}

/// Writes several groups in one stream of reads. Dropping it abandons those that haven't ended.
pub struct Copier {
    pool: Arc<Pool>,
    client: Client,
    scan: Scan<Rebuild>,
    tasks: BTreeMap<GroupId, Task>,
}

impl Mover<'_> {
    /// [`Copier::add_columns`] for one group. `progress` gets the bytes written, block by block.
    pub fn write_columns_onto(
        &self,
        group: GroupId,
        targets: &[(usize, DriveId)],
        mut progress: impl FnMut(u64) -> Result<()>,
    ) -> Result<Copied> {
        let mut copier = Copier::new(self.pool, Client::Rebuild);
        copier.add_columns(group, targets)?;
        while copier.tasks.values().all(|it| it.outcome == Copied::Done) {
            match copier.step()? {
                Some(Progress::Block { column_bytes, .. }) => progress(column_bytes)?,
                Some(Progress::End(_, copied)) => return Ok(copied),
                None => return Ok(Copied::Done),
            }
        }
        Ok(copier.tasks[&group].outcome)
    }

    /// Fills in the missing columns of one group, for a writer whose blocks would otherwise skip
    /// them. Returns whether there were any. It waits for no other job, which may be waiting for
    /// that writer.
    pub fn fill_for_writer(&self) -> bool {
        let Some((group, targets)) = self.pool.view(|state| state.groups().worth_filling()) else {
            return false;
        };
        if let Err(error) = self.copy_for_writer(group, &targets) {
            log::warn!("new blocks will skip a column that can't be filled in: {error}");
            self.pool.state.lock().space.accept_narrow_blocks();
        }
        true
    }

    /// Frees a slot on a full drive, if another has some that are of no use. Returns whether it did.
    pub fn even_out_for_writer(&self) -> bool {
        let choose = |state: &State| {
            let may_gain = state.capacity().gainable_bytes() > 0;
            let narrow = may_gain.then(|| state.slots().narrow_groups())??;
            narrow.column_to_move()
        };
        let Some((group, (column, to))) = self.pool.view(choose) else {
            return false;
        };
        if let Err(error) = self.copy_for_writer(group, &[(column, to)]) {
            log::warn!("data can't be moved to a drive that has room: {error}");
        }
        let has_moved = |state: &State| {
            state
                .groups()
                .row(group)
                .is_ok_and(|it| it.drives[column] == to)
        };
        self.pool.view(has_moved)
    }

    fn copy_for_writer(&self, group: GroupId, targets: &[(usize, DriveId)]) -> Result<()> {
        let mut copier = Copier::new(self.pool, Client::User);
        copier.add_columns(group, targets)?;
        while copier.step()?.is_some() {}
        Ok(())
    }
}

impl Copier {
    pub fn new(pool: &Pool, client: Client) -> Copier {
        Copier {
            pool: pool.shared(),
            client,
            scan: Scan::new(pool, client),
            tasks: BTreeMap::new(),
        }
    }

    /// Whole columns go one after another, as their drive's writes are what takes the time.
    pub fn wants_group(&self) -> bool {
        let is_patching = |task: &Task| matches!(task.kind, Kind::Patches(..));
        if self.tasks.values().all(is_patching) {
            self.tasks.len() < PATCHED_AT_ONCE
        } else {
            self.tasks.len() < 2 && self.scan.unloaded().count() == 0
        }
    }

    pub fn has(&self, group: GroupId) -> bool {
        self.tasks.contains_key(&group)
    }

    /// Begins to write each listed column of a group onto its drive: either all onto the ones
    /// they are on, or all onto others. A group that is gone, or has been rebuilt meanwhile, is
    /// passed over. If another job has the group, a job waits for it, and a writer passes it over.
    pub fn add_columns(&mut self, id: GroupId, targets: &[(usize, DriveId)]) -> Result<()> {
        self.add(id, DriveFile::Column(id), targets, |state| {
            let group = state.groups().row(id)?;
            for &(index, to) in targets {
                let is_named_twice = targets.iter().filter(|(_, other)| *other == to).count() > 1;
                if is_named_twice || (group.drives[index] != to && !group.may_move(index, to)) {
                    return Err(refuse(state, to, "already has a column of that group"));
                }
            }
            let copy = ColumnCopy::begin(&mut state.space, id, targets)?;
            Ok(Some(Kind::Columns(copy, Vec::new())))
        })
    }

    /// As [`Copier::add_columns`], for a file of patches. A group that has one is passed over.
    pub fn add_patches(&mut self, id: GroupId, file: PatchFile) -> Result<()> {
        let targets = [(file.column, file.home)];
        self.add(id, DriveFile::Patches(id), &targets, |state| {
            if state.groups().row(id)?.patches.is_some() {
                return Ok(None);
            }
            let copy = PatchCopy::begin(&mut state.space, id, file)?;
            Ok(Some(Kind::Patches(copy, Vec::new(), 0)))
        })
    }

    fn add(
        &mut self,
        id: GroupId,
        file: DriveFile,
        targets: &[(usize, DriveId)],
        begin: impl FnOnce(&mut State) -> Result<Option<Kind>>,
    ) -> Result<()> {
        assert!(!self.has(id), "group {id} would wait for itself");
        let Some(mut state) = lock_when_free(&self.pool, id, self.client)? else {
            return Ok(());
        };
        let group = state.groups().row(id)?;
        let is_there = |&(index, to): &(usize, DriveId)| {
            group.drives[index] == to && group.missing >> index & 1 == 0
        };
        if targets.iter().any(is_there) {
            return Ok(());
        }
        let mut writers: BTreeMap<usize, (DriveId, ColumnWriter)> = BTreeMap::new();
        for &(index, to) in targets {
            let drive = state.members.writable(to);
            let drive = drive.ok_or_else(|| why_no_writes(&state, to))?;
            writers.insert(index, (to, ColumnWriter::new(drive, file)));
        }
        let Some(kind) = begin(&mut state)? else {
            return Ok(());
        };
        let data_drives = state.members.iter().filter(|member| member.holds_data());
        let job = Rebuild {
            spreads: data_drives.count() <= state.settings.width,
            mask: writers.keys().fold(0, |mask, index| mask | 1 << index),
            is_patch: matches!(kind, Kind::Patches(..)),
            client: self.client,
        };
        let outcome = Copied::Done;
        let task = Task {
            kind,
            writers,
            outcome,
        };
        self.tasks.insert(id, task);
        state.refresh();
        // Blocks that got their stripes before now still use these columns.
        while state.groups().is_being_written(id)? {
            // A write that the database failed to record never ends.
            state.db.check_sound()?;
            self.pool.progress.wait_for(&mut state, POLL);
        }
        drop(state);
        self.scan.add(id, job)
    }

    /// Writes one block, or ends a group. `None` once all have ended.
    pub fn step(&mut self) -> Result<Option<Progress>> {
        Ok(match self.scan.step()? {
            Some(Step::Block(id, rebuilt)) => {
                let task = self.tasks.get_mut(&id).expect("each group has a task");
                Some(task.write(&self.pool, rebuilt)?)
            }
            Some(Step::End(id)) => {
                let mut task = self.tasks.remove(&id).expect("each group has a task");
                let synced = task.sync();
                Some(Progress::End(id, task.end(&self.pool, id, synced)?))
            }
            None => None,
        })
    }
}

impl Drop for Copier {
    fn drop(&mut self) {
        self.scan = Scan::new(&self.pool, self.client);
        for (id, task) in std::mem::take(&mut self.tasks) {
            let _ = task.end(&self.pool, id, Err(Error::Interrupted));
        }
    }
}

impl Task {
    fn write(&mut self, pool: &Pool, mut rebuilt: Rebuilt) -> Result<Progress> {
        let (block, incomplete) = (rebuilt.block, rebuilt.incomplete);
        let columns = (rebuilt.columns.len() as u64).max(incomplete.count_ones().into());
        if incomplete != 0 {
            pool.view(|state| check_within_reach(state, block.group))?;
        }
        let writes = rebuilt.columns.iter().flat_map(|(_, writes)| writes);
        let parts = writes.flat_map(|(_, parts)| parts);
        let written_bytes: u64 = parts.map(|part| part.len() as u64).sum();
        match &mut self.kind {
            Kind::Columns(copy, _) if copy.is_move() && incomplete != 0 => {
                pool.checks().block(block.id, true)?;
                self.outcome = Copied::Skipped(block.id);
            }
            Kind::Columns(copy, marks) if incomplete | block.missing & copy.mask() != 0 => {
                marks.push((block, incomplete));
            }
            Kind::Patches(..) if incomplete != 0 => self.outcome = Copied::Skipped(block.id),
            Kind::Patches(_, patches, len_bytes) if written_bytes > 0 => {
                let position = std::mem::replace(len_bytes, *len_bytes + written_bytes);
                rebuilt.columns[0].1[0].0 = position;
                let checksum = rebuilt.patch_checksum;
                patches.push((block, Patch { position, checksum }));
            }
            Kind::Columns(..) | Kind::Patches(..) => {}
        }
        rebuilt.columns.retain(|_| self.outcome == Copied::Done);
        for (index, writes) in rebuilt.columns {
            let (_, writer) = self.writers.get_mut(&index).expect("it has a writer");
            for (position, parts) in writes {
                writer.push(position, parts)?;
            }
        }
        Ok(Progress::Block {
            column_bytes: rebuilt.column_bytes * columns,
            written_bytes,
            is_patch: matches!(self.kind, Kind::Patches(..)),
        })
    }

    fn sync(&mut self) -> Result<()> {
        self.writers.values_mut().try_for_each(|it| it.1.finish())
    }

    /// Records what was written, if it is whole and `synced`. If not, that is freed.
    fn end(self, pool: &Pool, id: GroupId, synced: Result<()>) -> Result<Copied> {
        // Dropping the writers waits for their writes.
        let handles = self.writers.into_values().map(|(id, it)| (id, it.drive()));
        let written_to: Vec<(DriveId, Arc<DriveHandle>)> = handles.collect();
        // A commit that has been cut must sync the drives that its cut names, so the
        // group's drives change only between two commits.
        let _between_commits = pool.journal.lock();
        let state: &mut State = &mut pool.state.lock();
        let is_same_drive = |(id, drive): &(DriveId, Arc<DriveHandle>)| {
            let member = state.members.get(*id);
            member.is_some_and(|to| to.is_among(std::slice::from_ref(drive)))
        };
        let mut outcome = if written_to.iter().all(is_same_drive) {
            synced.map(|()| self.outcome)
        } else {
            Err(Error::Unwritable(
                "a drive left while it was being written".into(),
            ))
        };
        match self.kind {
            Kind::Columns(copy, marks) => {
                let (mask, is_done) = (copy.mask(), matches!(outcome, Ok(Copied::Done)));
                copy.finish(&mut state.space, is_done)?;
                if is_done {
                    mark(state, marks, mask)?;
                    drop_if_rewritten(state, id, mask)?;
                }
            }
            Kind::Patches(copy, patches, len_bytes) => {
                let (mut file, group) = (copy.file(), state.groups().row(id)?);
                file.len_bytes = len_bytes;
                // A block that was written after the home was chosen may have a column too near it.
                if let Some((block, _)) = patches.iter().find(|it| !serves(group, &it.0, file)) {
                    outcome = outcome.and(Ok(Copied::Skipped(block.id)));
                }
                let is_done = matches!(outcome, Ok(Copied::Done));
                copy.finish(&mut state.space, is_done)?;
                if is_done {
                    state.blocks().add_patches(id, file, patches)?;
                }
            }
        }
        state.refresh();
        outcome
    }
}

/// Clears the marks of the columns in `mask`, but for those that still lack a block.
fn mark(state: &mut State, marks: Vec<(Block, u32)>, mask: u32) -> Result<()> {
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
    Ok(())
}

/// A drive that was full a moment ago gives the error that a write to it would.
fn why_no_writes(state: &State, drive: DriveId) -> Error {
    match state.members.full().find(|member| member.id() == drive) {
        Some(full) => Error::at(full.path())(Errno::NOSPC),
        None => {
            let why = "takes no writes; check it, then run the command again";
            refuse(state, drive, why)
        }
    }
}

fn refuse(state: &State, drive: DriveId, why: &str) -> Error {
    let member = state.members.get(drive);
    let name = member.map_or_else(|| format!("drive {drive}"), Member::name);
    Error::Unwritable(format!("{name} {why}"))
}

/// Locks once no other job has the group, and none of its files awaits removal. That removal
/// could delete the very file that this copy writes. `None` if the group is gone, or a
/// user would have to wait for a job.
fn lock_when_free(
    pool: &Pool,
    id: GroupId,
    client: Client,
) -> Result<Option<MutexGuard<'_, State>>> {
    loop {
        let mut journal = pool.journal.lock();
        let state = pool.lock_writable()?;
        let is_busy = match state.groups().is_being_copied(id) {
            Ok(is_busy) if !is_busy || client != Client::User => is_busy,
            _ => return Ok(None),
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

/// Fails if a group has had too many losses only because a drive is away. The rebuild then waits
/// for that drive, and doesn't mark the block that it couldn't read as lost.
fn check_within_reach(state: &State, group: GroupId) -> Result<()> {
    state.members.check_quorum()?;
    let exposure = state.members.exposure(state.groups().row(group)?);
    if exposure.absent != 0 && !exposure.is_readable() {
        return Err(Error::Unwritable(format!(
            "some data can't be rebuilt without {}; bring it back, or give that data up by replacing it too with `mendfs repair` and --onto",
            state.members.name_down()
        )));
    }
    Ok(())
}
