//! Space management: what is taken, what may be promised, where a block goes, and when its
//! room comes back.
//!
//! [`Space`] owns the state. The work is done by views, which borrow it together with the
//! other parts of the pool that they need. None of them waits for a drive.
//!
//! | view | answers or does |
//! |---|---|
//! | [`LogBudget`] | How much room the log needs on each drive |
//! | [`DriveSlots`] | How many columns each drive has room for |
//! | [`Capacity`] | Whether a change is admitted, and what `df` shows |
//! | [`PatchHomes`] | Where a group's patches can go |
//! | [`Allocator`] | Reserves a stripe for a block, and makes groups |
//! | [`BlockTable`] | Adds, changes and frees blocks' rows |

mod alloc;
mod blocks;
mod capacity;
mod census;
mod columns;
mod full_drives;
mod groups;
mod host_holds;
mod log_budget;
mod log_replicas;
mod moves;
mod patch_homes;
mod reclaim;
mod refusal;
mod runs;
mod slots;
mod sums;
mod usable;
mod widening;

pub use alloc::{
    Allocator, Target, WriteBuffers, address_of, buffer_room_bytes, has_buffers, pair, surplus_set,
};
pub use blocks::{BlockTable, NameChange, has_too_many_copies, locate};
pub use capacity::{Capacity, Need, Room};
pub use census::Census;
pub use columns::{ColumnCopy, PatchCopy};
pub use groups::Groups;
pub use host_holds::HostHolds;
pub use log_budget::LogBudget;
pub use log_replicas::{choose_mirrors, choose_replicas, log_is_misplaced};
pub use patch_homes::{PatchHomes, PatchPlan, serves};
pub use reclaim::{Freed, Reclaimer};
pub use refusal::{Prospects, Refusal};
pub use slots::DriveSlots;

use std::time::Duration;

use self::log_budget::LogUsage;
use self::slots::Headroom;
use self::usable::Usable;
use crate::coding::Mode;
use crate::drive::WriteMark;
use crate::error::Result;
use crate::ids::{BlockId, DriveId, GroupId};
use crate::layout::policy::Ingest;
use crate::meta::{Counter, Db, Settings};
use crate::pool::members::Members;

/// A block that has been written, and that the next commit must sync.
#[derive(Clone, Copy)]
pub struct Unsynced {
    pub block: BlockId,
    pub group: GroupId,
    pub position: u64,
    pub skipped: u32,
    /// In each column.
    pub len_bytes: u64,
    /// Taken before its first write.
    pub mark: WriteMark,
}

/// Whether the pool is safer than its last commit, which a crash would go back to.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Safety {
    #[default]
    Durable,
    AwaitsCut,
    AwaitsCommit,
}

#[derive(Default)]
pub struct Space {
    groups: Groups,
    headroom: Headroom,
    log: LogUsage,
    /// `None` until the pool starts writing.
    holds: Option<HostHolds>,
    reclaimer: Reclaimer,
    unsynced: Vec<Unsynced>,
    census: Census,
    /// See [`Counter::DoubtfulBytes`].
    doubtful_bytes: u64,
    ingest: Ingest,
    runs: runs::Runs,
    safety: Safety,
}

impl Space {
    /// Call [`Space::refresh`] before asking it anything.
    pub fn load(db: &Db) -> Result<Space> {
        Ok(Space {
            groups: Groups::from_rows(db)?,
            doubtful_bytes: db.counter(Counter::DoubtfulBytes),
            ..Space::default()
        })
    }

    pub fn groups(&self) -> &Groups {
        &self.groups
    }

    pub fn census(&self) -> &Census {
        &self.census
    }

    pub fn reclaimer(&self) -> &Reclaimer {
        &self.reclaimer
    }

    pub fn log_budget<'a>(&'a self, settings: &'a Settings, members: &'a Members) -> LogBudget<'a> {
        LogBudget {
            settings,
            members,
            groups: &self.groups,
            usage: self.log,
        }
    }

    pub fn slots<'a>(&'a self, settings: &'a Settings, members: &'a Members) -> DriveSlots<'a> {
        DriveSlots(self.log_budget(settings, members))
    }

    pub fn capacity<'a>(
        &'a self,
        settings: &'a Settings,
        members: &'a Members,
        dirty_bytes: usize,
        changed_bytes: usize,
    ) -> Capacity<'a> {
        Capacity {
            settings,
            members,
            groups: &self.groups,
            log: self.log_budget(settings, members),
            headroom: &self.headroom,
            ingest: &self.ingest,
            dirty_bytes,
            changed_bytes,
            doubtful_bytes: self.doubtful_bytes,
            reserved_bytes: 0,
        }
    }

    /// Works out anew all that follows from the drives' sizes and conditions: which take
    /// new blocks, what they hold on their hosts, and how many more groups fit. It costs a
    /// little for each drive.
    pub fn refresh(&mut self, settings: &Settings, members: &mut Members) {
        self.bypass_full_drives(settings, members, true);
        if let Some(holds) = self.holds {
            holds.tell_drives(self.log_budget(settings, members));
        }
        self.groups.set_usable(Usable::of(settings, members));
        self.headroom = self.slots(settings, members).headroom();
    }

    /// Returns whether any drive is bypassed that wasn't. Refresh after it.
    pub fn bypass_full_drives(
        &self,
        settings: &Settings,
        members: &mut Members,
        may_shrink: bool,
    ) -> bool {
        let to_bypass =
            full_drives::drives_to_bypass(self.log_budget(settings, members), may_shrink);
        let mut has_new = false;
        for member in members.iter_mut() {
            let is_full = to_bypass.contains(&member.id());
            has_new |= is_full && !member.is_bypassed();
            member.set_bypassed(is_full);
        }
        has_new
    }

    /// Takes effect at the next refresh.
    pub fn hold_room(&mut self, holds: HostHolds) {
        self.holds = Some(holds);
    }

    pub fn holds_room(&self) -> bool {
        self.holds.is_some()
    }

    /// Notes the log that the pool was opened from, and its database's size in pages.
    pub fn note_opened(&mut self, log_bytes: u64, pages: u64) {
        (self.log.len_bytes, self.log.checkpoint_pages) = (log_bytes, pages);
    }

    /// Tells the policy that the drives hold writers up.
    pub fn note_writer_held(&mut self, now: Duration) {
        self.ingest.note_held(now);
    }

    pub(in crate::pool) fn note_moving(&mut self, now: Duration) {
        self.ingest.note_moving(now);
    }

    pub fn note_lost_replicas(&mut self, count: usize) {
        self.log.lacking_replicas = count;
    }

    pub fn note_log_length(&mut self, log_bytes: u64) {
        self.log.len_bytes = log_bytes;
    }

    pub fn note_sealed(&mut self) {
        self.log.is_sealed = true;
    }

    pub fn note_checkpoint(&mut self, pages: u64) {
        self.log = LogUsage {
            checkpoint_pages: pages,
            has_checkpointed: true,
            lacking_replicas: 0,
            ..self.log
        };
    }

    /// Marks all of a drive's columns as yet to be rebuilt, as it has been replaced.
    pub fn mark_missing(&mut self, drive: DriveId) {
        self.groups.mark_missing(drive);
    }

    /// Lets writers make narrow blocks without first working for wide ones. False if they already may.
    pub fn accept_narrow_blocks(&mut self) -> bool {
        !std::mem::replace(&mut self.groups.accepts_narrow_blocks, true)
    }

    /// Notes a gain in safety that mustn't be reported before a commit has it.
    pub fn await_commit_for_safety(&mut self) {
        self.safety = Safety::AwaitsCut;
    }

    pub fn safety_awaits_commit(&self) -> bool {
        self.safety != Safety::Durable
    }

    /// Frees a group's file of patches, if no block has one in it.
    fn free_unused_patches(&mut self, id: GroupId) {
        let file = self.groups.row(id).ok().and_then(|group| group.patches);
        if let Some(file) = file.filter(|file| file.blocks == 0) {
            self.groups.edit_row(id, |group| {
                // A column that is still covered is skipped by every block, and so lacks none.
                group.missing &= !group.patched();
                group.patches = None;
            });
            self.reclaimer.free_patches(&mut self.groups, id, file);
        }
    }

    /// Has each group remember the mode that its sums assume, if that isn't `new`.
    pub fn note_densest_mode(&mut self, old: Mode, new: Mode) {
        let ids: Vec<GroupId> = self.groups.rows().map(|group| group.id).collect();
        for id in ids.into_iter().filter(|_| old != new) {
            self.groups.edit_row(id, |group| {
                group.counted_in =
                    Some(group.counted_in.unwrap_or(old)).filter(|mode| *mode != new);
            });
        }
    }

    /// The blocks that await a commit's cut.
    pub fn unsynced_blocks(&self) -> impl Iterator<Item = BlockId> {
        self.unsynced.iter().map(|written| written.block)
    }

    /// What those take of each column.
    pub fn unsynced_bytes(&self) -> u64 {
        self.unsynced.iter().map(|block| block.len_bytes).sum()
    }

    /// Writes the groups' rows that have changed, and frees the groups that are empty.
    pub fn save(&mut self, db: &mut Db) -> Result<()> {
        for id in self.groups.changed() {
            self.free_unused_patches(id);
        }
        if self.safety == Safety::AwaitsCut {
            self.safety = Safety::AwaitsCommit;
        }
        for group in self.groups.save(db)? {
            for drive in &group.row.drives {
                self.reclaimer
                    .free_column(&mut self.groups, group.row.id, *drive, group.slot());
            }
        }
        Ok(())
    }

    /// Hands a commit the blocks that it must sync, and the space that it will free.
    pub fn take_for_commit(&mut self) -> (Vec<Unsynced>, Freed) {
        (
            std::mem::take(&mut self.unsynced),
            self.reclaimer.take_uncommitted(),
        )
    }

    /// Takes back what a commit freed. Only a durable commit may do this.
    pub fn note_durable(&mut self, freed: Freed) {
        self.reclaimer.note_durable(freed);
        if self.safety == Safety::AwaitsCommit {
            self.safety = Safety::Durable;
        }
    }

    /// Makes free all that durable commits have freed and no read can still be using.
    pub fn reclaim(&mut self, settings: &Settings, members: &mut Members) {
        self.reclaimer.reclaim(&mut self.groups, members);
        self.refresh(settings, members);
    }
}
