//! Closing a pool, so that the next opening has the least to do.

use std::sync::Arc;

use super::start::commit_epoch;
use crate::drive::DriveHandle;
use crate::error::Result;
use crate::meta::record::Kind;
use crate::meta::{Counter, Extent};
use crate::pool::commit::{commit_as, mirror_step};
use crate::pool::journal::Journal;
use crate::pool::members::Member;
use crate::pool::{Pool, host_space};

impl Pool {
    /// Makes everything durable, and releases the drives even if that fails.
    pub fn close(&self) -> Result<()> {
        self.state.lock().gate.begin_closing();
        let _through = self.mover().write_through();
        move_all_to_data_drives(self);
        let mut journal = self.journal.lock();
        let committed = last_commit(self, &mut journal);
        let tip = journal.close(&committed);
        if tip.is_some() {
            while mirror_step(self, journal.chain(), None) {}
            // The room for the log stays held while the pool is closed.
            for request in host_space::adjust_reserves(self) {
                let _ = request.wait();
            }
        }
        let mut state = self.state.lock();
        state.gate.shut("it is closed");
        state.reclaim();
        if let Some(tip) = tip.filter(|_| !state.db.has_changes())
            && let Err(error) = state.db.stamp(tip)
        {
            log::warn!("the next mount will rebuild the working database: {error}");
        }
        state.db.close();
        let handles = |member: &Member| [member.handle().cloned(), member.predecessor().cloned()];
        let drives: Vec<Arc<DriveHandle>> =
            state.members.iter().flat_map(handles).flatten().collect();
        drop(state);
        self.checks().remember_damage();
        drives.iter().for_each(DriveHandle::release);
        committed
    }
}

/// Empties the write buffers and the inline extents. What can't be moved is safe where it is.
fn move_all_to_data_drives(pool: &Pool) {
    if pool.read_only().is_none()
        && let Err(error) = pool.mover().drain_buffers()
    {
        log::warn!("some data stays on the cache drives: {error}");
    }
    let inline_bytes = pool.state.lock().db.counter(Counter::InlineBytes);
    if inline_bytes > 0 && pool.read_only().is_none() {
        let _ = pool.mover().compact(Extent::INLINE, &[]);
    }
}

/// Makes the closing commit. If anything has changed since the opening, that commit begins a new
/// epoch, which tells the drives from any copy of them that was made while the pool was open.
fn last_commit(pool: &Pool, journal: &mut Journal) -> Result<()> {
    if !journal.is_writing() {
        return Ok(());
    }
    let commit = |journal: &mut Journal| {
        // If this fails, the commit finds out why.
        let _ = journal.shorten_for_closing(&pool.state);
        // Dirty data belongs in a block, but is better kept inline than not at all.
        commit_as(pool, journal, Kind::Closed, false)
            .or_else(|_| commit_as(pool, journal, Kind::Closed, true))
    };
    let state = pool.state.lock();
    let labels = journal.labels();
    let has_changed = journal.has_gone_on()
        || state.has_changes()
        || state.members.traffic().column_bytes_written > 0
        || state.members.iter().any(|member| labels.is_behind(member));
    let labels = labels.newer_than(state.members.iter());
    drop(state);
    if !has_changed {
        return commit(journal);
    }
    labels.write(&pool.state, |member| !member.is_down());
    commit_epoch(pool, journal, labels, commit)
}
