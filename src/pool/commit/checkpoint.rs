//! Replacing the log with a checkpoint: in the background, on demand, or because a label or
//! a copy of the log is bad.

use std::sync::Arc;

use parking_lot::MutexGuard;

use super::mirror::mirror_step;
use super::protocol::commit_as;
use crate::drive::label::Label;
use crate::drive::{Condition, DriveFile, DriveHandle, evict_all, probe_all};
use crate::error::{Error, Result};
use crate::ids::DriveId;
use crate::meta::Db;
use crate::meta::chain::Chain;
use crate::meta::record::Kind;
use crate::pool::Pool;
use crate::pool::block::Checks;
use crate::pool::damage::KnownDamage;
use crate::pool::journal::Journal;
use crate::seal::Key;

impl Pool {
    /// Does a little towards a checkpoint if one is due, or else towards the mirrors. Returns whether it did.
    pub fn checkpoint_step(&self) -> Result<bool> {
        let mut journal = self.journal.lock();
        let state = self.state.lock();
        if !state.gate.is_open() {
            return Ok(false);
        }
        if !journal.wants_checkpoint(&state) {
            let chain = journal.chain().clone();
            drop((state, journal));
            return Ok(mirror_step(self, &chain, Some(self.elapsed())));
        }
        drop(state);
        if journal.write_piece(&self.state)? {
            commit_as(self, &mut journal, Kind::Commit, true)?;
        }
        // An fsync that is waiting goes before the next piece.
        MutexGuard::unlock_fair(journal);
        Ok(true)
    }

    /// Replaces the log with a checkpoint now. Others may commit between its pieces.
    pub fn checkpoint(&self) -> Result<()> {
        let mut journal = self.journal.lock();
        let old = journal.generation();
        journal.retry_failed_replicas();
        while journal.generation().is_none_or(|now| Some(now) == old) || journal.chain().has_bases()
        {
            self.state.lock().check_writable()?;
            if journal.write_piece(&self.state)? {
                commit_as(self, &mut journal, Kind::Commit, true)?;
            }
            MutexGuard::bump(&mut journal);
        }
        Ok(())
    }

    /// Makes a checkpoint if that would give some of the log's room back. Returns whether it did.
    pub fn shorten_log(&self) -> Result<bool> {
        let journal = self.journal.lock();
        let helps = journal.checkpoint_would_help(&self.state.lock());
        drop(journal);
        if helps {
            self.checkpoint()?;
        }
        Ok(helps)
    }
}

impl Checks<'_> {
    /// Reads every label and every copy of the log from the disks, and writes them anew if
    /// any is bad. Returns the drives on which one was. `progress` is told the bytes done and
    /// in all, and may stop it.
    pub fn mend_metadata(
        &self,
        progress: impl FnMut(u64, u64) -> Result<()>,
    ) -> Result<Vec<DriveId>> {
        drop(self.pool.lock_writable()?);
        let bad = with_bad_metadata(self.pool, progress)?;
        self.pool.mirrors.lock().distrust();
        let journal = self.pool.journal.lock();
        let mut ids: Vec<DriveId> = Vec::new();
        for member in self.pool.lock_writable()?.members.among(&bad) {
            member.count_errors(0, 1);
            ids.push(member.id());
        }
        // What the opening found is still unmended if that drive then took no label.
        let unmended = self.pool.state.lock().members.with_damaged_metadata();
        if !ids.is_empty() || !unmended.is_empty() {
            journal.labels().write(&self.pool.state, |_| true);
            drop(journal);
            self.pool.checkpoint()?;
        }
        Ok(ids)
    }

    /// Like [`Checks::mend_metadata`], but it mends nothing.
    pub fn metadata(&self, progress: impl FnMut(u64, u64) -> Result<()>) -> Result<Vec<DriveId>> {
        let bad = with_bad_metadata(self.pool, progress)?;
        let members = &mut self.pool.state.lock().members;
        Ok(members.among(&bad).map(|member| member.id()).collect())
    }

    /// The contradictions in the last commit. It reads the log into a second database, so that the
    /// pool's own isn't locked for the whole check.
    pub fn audit_metadata(&self) -> Result<Vec<String>> {
        loop {
            let journal = self.pool.journal.lock();
            let state = self.pool.state.lock();
            // Until the pool is written, the journal's chain stops short of the last commit.
            let durable = state.db.durable_chain();
            let chain = durable.unwrap_or_else(|| journal.chain().clone());
            let present = state.members.present();
            drop((state, journal));
            // A failure is tried again if a drive has left, since the copies of the log that were
            // being read may all have gone, one after another.
            let has_lost_drive = || present.iter().any(|drive| drive.stage().is_gone());
            match Db::contradictions_in(
                &chain,
                &self.pool.keys,
                self.pool
                    .state_dir
                    .workspace(self.pool.id, Key::random(), true),
            ) {
                Err(_) if has_lost_drive() || !is_current(&self.pool.journal.lock(), &chain) => {}
                // This isn't remembered, as the log may only be out of reach while drives are away.
                Err(Error::Corrupt(what)) => return Ok(vec![what]),
                found => return found.inspect(|rows| self.note_contradictions(!rows.is_empty())),
            }
        }
    }
}

/// Whether all the logs of `chain` are still in use. One that was replaced meanwhile has been
/// deleted, so a failure to read it is no damage.
fn is_current(journal: &Journal, chain: &Chain) -> bool {
    let mut links = chain.links().iter();
    links.all(|link| journal.chain().contains(link.generation))
}

fn with_bad_metadata(
    pool: &Pool,
    progress: impl FnMut(u64, u64) -> Result<()>,
) -> Result<Vec<Arc<DriveHandle>>> {
    let present = pool.state.lock().members.present();
    present.iter().for_each(|drive| drive.forget_obstacle());
    let mut bad = with_bad_labels(pool);
    probe_all(&bad);
    bad.extend(with_bad_logs(pool, progress)?);
    let obstacle = bad.iter().find_map(|drive| drive.obstacle());
    obstacle.map_or(Ok(bad), |obstacle| Err(obstacle.into()))
}

fn with_bad_labels(pool: &Pool) -> Vec<Arc<DriveHandle>> {
    // Labels are written under this lock, so none is caught half written.
    let _journal = pool.journal.lock();
    let present = pool.state.lock().members.present();
    for copy in [0, 1] {
        evict_all(&present, DriveFile::Label(copy));
    }
    let is_bad = |drive: &Arc<DriveHandle>| {
        let read = drive.queue_read(|drive| Ok(Label::read(drive)));
        !matches!(read.wait(), Ok(Ok((_, true))))
    };
    let bad: Vec<Arc<DriveHandle>> = present.iter().filter(|it| is_bad(it)).cloned().collect();
    note_verdicts(pool, &present, &bad, KnownDamage::note_label);
    bad
}

/// A large log takes minutes to read, so commits go on meanwhile.
fn with_bad_logs(
    pool: &Pool,
    progress: impl FnMut(u64, u64) -> Result<()>,
) -> Result<Vec<Arc<DriveHandle>>> {
    let chain = pool.journal.lock().chain().clone();
    let mut read = pool.state.lock().members.present();
    let mut bad = chain.bad_copies(progress)?;
    let journal = pool.journal.lock();
    let counts = |drive: &Arc<DriveHandle>| {
        is_current(&journal, &chain)
            && !matches!(drive.condition(), Condition::Failed | Condition::Lost)
    };
    read.retain(counts);
    bad.retain(counts);
    note_verdicts(pool, &read, &bad, KnownDamage::note_log);
    Ok(bad)
}

/// Lets `status` know which of the drives that were read are bad. A drive that this process lacked
/// the permission or the resources to read gets no verdict.
fn note_verdicts(
    pool: &Pool,
    read: &[Arc<DriveHandle>],
    bad: &[Arc<DriveHandle>],
    note: fn(&mut KnownDamage, u64, bool),
) {
    let state = &mut *pool.state.lock();
    for member in state.members.among(read) {
        if member.obstacle().is_none() {
            note(&mut state.damage, member.token(), member.is_among(bad));
        }
    }
}
