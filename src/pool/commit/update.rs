//! The way in for every change that a program makes. It applies back-pressure, asks whether
//! there is room, and then lends the tree.

use std::time::Duration;

use parking_lot::MutexGuard;

use crate::coding::Mode;
use crate::error::{Error, Result};
use crate::host::about_to_wait;
use crate::ids::Ino;
use crate::meta::paths::Paths;
use crate::meta::{Counter, Db, Entry, Queue, Style, Version, in_pages};
use crate::pool::file::{Edit, Likeness, Tree, dispatch};
use crate::pool::payload::MAX_DIRTY_BLOCKS;
use crate::pool::space::Need;
use crate::pool::state::State;
use crate::pool::{Pool, end_step, host_space};

/// A commit is forced when the changed rows that wait for one grow past this.
const MAX_CHANGED_BYTES: usize = 8 << 20;
/// So is one past this many rows. Each takes over 100 bytes of memory, however short it is.
const MAX_CHANGED_ROWS: usize = 1 << 17;
/// So is one when this many stripes wait to be freed. The drives give their room back before
/// they write again, and a larger batch would hold up the writes behind it.
const MAX_FREED_STRIPES: usize = 1024;
/// A caller that waits for shared blocks to be counted takes at most so many steps, since other
/// programs may keep changing those blocks.
pub const MAX_COUNT_STEPS: usize = 4096;
/// A program that syncs in a loop makes its next `fsync` within this time.
const NEXT_FSYNC_WITHIN: Duration = Duration::from_millis(5);

impl Pool {
    /// Call it before a write to a file, which may have to wait for the compression, or while
    /// others are syncing.
    pub fn pace(&self, ino: Ino, len_bytes: usize) {
        let mut state = self.state.lock();
        if state.dirty.compressors().are_busy() {
            let compressors = state.dirty.compressors().clone();
            MutexGuard::unlocked(&mut state, || compressors.pace(len_bytes));
        }
        let is_held = |state: &State| {
            let now = self.elapsed();
            state.pacer.holds_back(ino, now, || paced_bytes(state, now))
        };
        while self.host.threads && is_held(&state) {
            about_to_wait();
            note_held(&mut state, self.elapsed());
            let is_alone = |timed_out: bool| timed_out && !self.journal.is_locked();
            let waited = self.progress.wait_for(&mut state, NEXT_FSYNC_WITHIN);
            // If no other commit comes to end the wait, this writer makes one. A failure is left
            // for the write itself to report.
            if is_alone(waited.timed_out())
                && is_held(&state)
                && MutexGuard::unlocked(&mut state, || self.commit()).is_err()
            {
                break;
            }
        }
        state.pacer.note_write(ino, len_bytes);
    }

    /// [`Pool::commit`], for a program that waits for one file.
    pub fn commit_for(&self, ino: Ino) -> Result<()> {
        self.state.lock().pacer.note_fsync(ino, self.elapsed());
        self.commit()
    }

    /// Runs `look` under the state lock.
    pub fn view_tree<T>(
        &self,
        version: Version,
        look: impl FnOnce(&Tree<'_>) -> Result<T>,
    ) -> Result<T> {
        let mut state = self.state.lock();
        state.db.effort().note_pause();
        let seen = look(&Tree::at(&mut state, version)?);
        end_step(state);
        seen
    }

    /// An inode's names. It lets go of the lock between two pages of them.
    pub fn names_of(&self, version: Version, ino: Ino) -> impl Iterator<Item = Result<Entry>> {
        in_pages(move |after, limit| {
            self.view_tree(version, |tree| tree.names_after(ino, after, limit))
        })
    }

    /// Finds the paths in a version of the tree. It takes the lock for one directory at a time.
    pub fn paths(&self, version: Version) -> Paths<'_> {
        Paths::new(move |ino| self.view_tree(version, |tree| tree.name_of(ino)))
    }

    /// Whether `likeness` finds an edit that counts. It lets go of the lock between its steps.
    pub fn finds_edit(
        &self,
        mut likeness: Likeness<'_>,
        counts: fn(&Edit) -> bool,
    ) -> Result<bool> {
        while let Some(edits) = self.view(|state| likeness.next(&state.db))? {
            if edits.iter().any(counts) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Runs `change` under the state lock, so that a commit has all of it or none. There is
    /// no rollback: check first, then change.
    ///
    /// It may first wait for the drives to catch up. [`Error::Crowded`] means that `change`
    /// wasn't called, and may be once room has been made.
    pub fn update<T>(
        &self,
        need: Need,
        change: impl FnOnce(&mut Tree<'_>) -> Result<T>,
    ) -> Result<T> {
        if matches!(need, Need::Data(_)) {
            host_space::refresh_if_due(self);
        }
        let mut state = lock_for_change(self, need)?;
        if state.gate.is_closing() {
            return Err(Error::ReadOnly("it is closing".into()));
        }
        state.last_use = self.elapsed();
        if !state.capacity().admits(need) {
            return Err(Error::Crowded);
        }
        let result = change(&mut Tree::new(&mut state, need));
        dispatch(self, &mut state, false);
        end_step(state);
        result
    }

    /// Frees a piece of what a truncation left behind. Returns whether there was any.
    pub fn truncate_step(&self) -> Result<bool> {
        if self.view(|state| state.db.truncating_inode())?.is_none() {
            return Ok(false);
        }
        let mut state = lock_for_change(self, Need::Nothing)?;
        if let Some(mut inode) = state.db.truncating_inode()? {
            Tree::new(&mut state, Need::Nothing).clear_way(&mut inode, u64::MAX)?;
        }
        end_step(state);
        Ok(true)
    }

    /// Counts some more of a shared block that a commit had no time for. Returns whether there
    /// was any.
    pub fn count_step(&self) -> Result<bool> {
        if self.view(|it| it.db.first_uncounted_block())?.is_none() {
            return Ok(false);
        }
        let mut state = lock_for_change(self, Need::Nothing)?;
        let counted = state.blocks().count_step();
        end_step(state);
        counted
    }

    /// Writes rows behind the pool's back, which must then be closed and opened again. It is
    /// only for benchmarks, which need more metadata than they have disks for.
    pub fn forge_rows(&self, forge: impl FnOnce(&mut Db) -> Result<()>) -> Result<()> {
        forge(&mut self.lock_writable()?.db)
    }
}

/// Lets a few more inodes follow a change of their dataset. Returns whether there were any.
/// [`Error::Crowded`] means that the log has no room for that.
pub fn settle_step(pool: &Pool) -> Result<bool> {
    let (is_replica, first) =
        pool.view(|state| (state.db.is_replica(), state.db.first_in(Queue::Settle)));
    // A replica's tree is settled by its receiver, once a whole step has arrived.
    if is_replica || first?.is_none() {
        return Ok(false);
    }
    let mut state = lock_for_change(pool, Need::OldRows)?;
    if !state.capacity().admits(Need::OldRows) {
        return Err(Error::Crowded);
    }
    let settled = Tree::new(&mut state, Need::OldRows).settle();
    end_step(state);
    settled.map(|()| true)
}

/// Takes the state lock, once the writer threads and the log have caught up.
pub fn lock_for_change(pool: &Pool, need: Need) -> Result<MutexGuard<'_, State>> {
    let writes_data = matches!(need, Need::Data(_));
    let mut state = pool.state.lock();
    loop {
        state.check_writable()?;
        let changed_bytes = state.db.changed_bytes();
        if writes_data && (is_backed_up(&state) || state.gate.is_draining()) {
            if is_backed_up(&state) {
                note_held(&mut state, pool.elapsed());
            }
            about_to_wait();
            pool.progress.wait(&mut state);
        } else if must_commit_first(&state, need) {
            MutexGuard::unlocked(&mut state, || pool.commit())?;
        } else if state.checkpoint_debt.take_piece(changed_bytes) {
            MutexGuard::unlocked(&mut state, || help_checkpoint(pool));
        } else {
            state.db.effort().note_pause();
            return Ok(state);
        }
    }
}

/// Writes a piece of the checkpoint that upkeep is behind with. A failure is left for upkeep to
/// meet and report, as the caller's change may be the deletion that makes room.
fn help_checkpoint(pool: &Pool) {
    about_to_wait();
    let mut journal = pool.journal.lock();
    let is_behind = journal.is_writing() && journal.is_behind(&pool.state.lock());
    if !is_behind || !matches!(journal.write_piece(&pool.state), Ok(false)) {
        pool.state.lock().checkpoint_debt.reset(false);
    }
    MutexGuard::unlock_fair(journal);
}

/// How much one commit takes from heavy writers while others are syncing. On hard disks, that is
/// about 45 ms of writing in Modes L and M, however wide the pool is. Mode-H is for throughput, and
/// gets twice as long, as the seeks of a commit would otherwise take more time than its data.
fn paced_bytes(state: &State, now: Duration) -> u64 {
    let block_bytes = state.settings.block_bytes;
    let quarters_per_column: u64 =
        match state
            .capacity()
            .mode_for(block_bytes, Style::default(), now)
        {
            Mode::L => 2,
            Mode::M => 3,
            Mode::H => 8,
        };
    quarters_per_column * state.capacity().data_columns() * block_bytes as u64 / 4
}

fn is_backed_up(state: &State) -> bool {
    state.dirty.bytes() >= MAX_DIRTY_BLOCKS * state.settings.block_bytes
        && state.dirty.batches_in_flight() > 0
}

fn note_held(state: &mut State, now: Duration) {
    if state.bottleneck.is_at_drives() {
        state.space.note_writer_held(now);
    }
}

fn must_commit_first(state: &State, need: Need) -> bool {
    let limit_bytes = MAX_CHANGED_BYTES.min(state.settings.log_slack_bytes as usize / 2);
    let is_due = match state.gate.flush_error() {
        // More data is taken only if the old can be written now. Other changes go on without
        // a commit, as they may be the deletions that make room.
        Some(_) => matches!(need, Need::Data(_)),
        None => {
            state.db.changed_bytes() > limit_bytes
                || state.db.changed_rows() > MAX_CHANGED_ROWS
                || state.space.reclaimer().uncommitted_count() > MAX_FREED_STRIPES
        }
    };
    is_due || (need.adds_rows() && !state.gate.has_ino_after(state.db.counter(Counter::LastIno)))
}
