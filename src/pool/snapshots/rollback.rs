//! The record of a rollback that is under way, from which a mount finishes it after a crash.

use rustix::fs::FileType;

use super::Snapshots;
use crate::error::{Error, Result};
use crate::ids::{Ino, SnapshotId};
use crate::meta::{Counter, Db, Inode};
use crate::pool::file::Tree;
use crate::pool::space::Need;
use crate::pool::state::State;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RollbackRecord {
    pub to: SnapshotId,
    /// The tree as it was when the rollback began. What differs between the two is its work.
    pub from: SnapshotId,
    pub discards: bool,
    /// A nameless directory, which holds the directories that wait for their place in the tree. Its
    /// `target` is the path that is being rolled back.
    pub scaffold: Ino,
}

impl RollbackRecord {
    fn save(self, db: &mut Db) {
        db.set_counter(Counter::RollbackTo, self.to.0);
        db.set_counter(Counter::RollbackFrom, self.from.0);
        db.set_counter(Counter::RollbackDiscards, self.discards.into());
        db.set_counter(Counter::RollbackScaffold, self.scaffold.0);
    }
}

#[derive(PartialEq, Eq)]
pub struct NewRollback<'a> {
    pub to: SnapshotId,
    pub path: &'a [u8],
    pub discards: bool,
    /// A number that has been reserved for it.
    pub scaffold: Ino,
}

impl NewRollback<'_> {
    pub(super) fn record(&self, state: &mut State, from: SnapshotId) -> Result<()> {
        Tree::new(state, Need::OldRows).insert_inode(&Inode {
            ino: self.scaffold,
            mode: FileType::Directory.as_raw_mode(),
            target: self.path.to_vec(),
            ..Inode::default()
        })?;
        let record = RollbackRecord {
            to: self.to,
            from,
            discards: self.discards,
            scaffold: self.scaffold,
        };
        record.save(&mut state.db);
        Ok(())
    }
}

impl State {
    pub fn rollback(&self) -> Option<RollbackRecord> {
        let record = RollbackRecord {
            to: SnapshotId(self.db.counter(Counter::RollbackTo)),
            from: SnapshotId(self.db.counter(Counter::RollbackFrom)),
            discards: self.db.counter(Counter::RollbackDiscards) != 0,
            scaffold: Ino(self.db.counter(Counter::RollbackScaffold)),
        };
        Some(record).filter(|record| record.to.0 != 0)
    }

    /// Snapshots are neither taken nor deleted during a rollback.
    pub fn check_no_rollback(&self) -> Result<()> {
        let why = "a rollback is under way; wait for it, or mount the pool so that it is finished";
        self.rollback()
            .map_or(Ok(()), |_| Err(Error::Refused(why.into())))
    }
}

impl Snapshots<'_> {
    pub fn rollback(&self) -> Option<RollbackRecord> {
        self.pool.state.lock().rollback()
    }

    /// Clears the record, even if a failure has stopped all writing. A record that outlived its
    /// rollback would have a later mount undo whatever had been changed since.
    /// Returns the scaffold, which is an orphan like any other from now on.
    pub fn end_rollback(&self, is_finished: bool) -> Result<Ino> {
        let state: &mut State = &mut self.pool.state.lock();
        let record = state.rollback().unwrap_or_default();
        RollbackRecord::default().save(&mut state.db);
        if record.discards && is_finished {
            if state.db.is_held_by_peer(record.from)? {
                state
                    .catalog
                    .set_transient(&mut state.db, record.from, true)?;
            } else {
                state.catalog.delete(&mut state.db, record.from)?;
            }
        }
        Ok(record.scaffold)
    }
}
