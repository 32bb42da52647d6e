//! The parts of an open pool that change, together behind one lock.
//!
//! [`State`] only holds its parts and lends out views of them. A new feature gets a part
//! of its own, not more methods here.

use std::time::Duration;

use fastrand::Rng;

use super::damage::KnownDamage;
use super::dataset_table::DatasetTable;
use super::gate::{WriteGate, Writers};
use super::job_record::JobRecord;
use super::listings::Listings;
use super::members::{Member, Members};
use super::pacer::{Bottleneck, CheckpointDebt, Pacer};
use super::payload::Dirty;
use super::scattered::Scattered;
use super::snapshots::Catalog;
use super::space::{
    self, Allocator, BlockTable, Capacity, Census, DriveSlots, Groups, LogBudget, PatchHomes,
    Prospects, Refusal, Room, Space, WriteBuffers,
};
use super::stripe::BlockLocation;
use crate::drive::Condition;
use crate::error::{Error, Result};
use crate::host::Host;
use crate::ids::{BlockId, DriveId, GroupId};
use crate::layout::policy::Policy;
use crate::meta::{Block, Counter, Db, RESERVED_BY_MODE, Settings};

pub struct State {
    pub(super) db: Db,
    pub(super) settings: Settings,
    pub(super) members: Members,
    pub(super) space: Space,
    pub(super) buffers: WriteBuffers,
    pub(super) dirty: Dirty,
    pub(super) gate: WriteGate,
    pub(super) listings: Listings,
    pub(super) refusal: Refusal,
    pub(super) pacer: Pacer,
    pub(super) bottleneck: Bottleneck,
    pub(super) scattered: Scattered,
    pub(super) checkpoint_debt: CheckpointDebt,
    pub(super) jobs: JobRecord,
    pub(super) catalog: Catalog,
    pub(super) datasets: DatasetTable,
    pub(super) damage: KnownDamage,
    /// Rises whenever a step of replication begins or ends. Only its latest receiver may go on.
    pub(super) receiver_turn: u64,
    /// When a program last read or changed anything.
    pub(super) last_use: Duration,
    /// The one source of choices, so that a simulated run replays from its seed.
    pub(super) rng: Rng,
}

/// What a job may look at, through [`Pool::view`](super::Pool::view).
impl State {
    pub fn db(&self) -> &Db {
        &self.db
    }

    pub fn settings(&self) -> Settings {
        self.settings
    }

    pub fn jobs(&self) -> JobRecord {
        self.jobs
    }

    pub fn snapshots(&self) -> &Catalog {
        &self.catalog
    }

    pub fn datasets(&self) -> &DatasetTable {
        &self.datasets
    }

    /// About what deleting every snapshot would free, as `df` counts.
    pub fn snapshot_bytes(&self) -> u64 {
        let inline_bytes = match self.db.counter(Counter::OldBytes) {
            0 => 0,
            _ => self.db.old_inline_bytes().unwrap_or(0),
        };
        self.db.counter(Counter::HeldBytes) + inline_bytes
    }

    pub fn members(&self) -> &Members {
        &self.members
    }

    pub fn groups(&self) -> &Groups {
        self.space.groups()
    }

    pub fn census(&self) -> &Census {
        self.space.census()
    }

    pub fn capacity(&self) -> Capacity<'_> {
        let (dirty_bytes, changed_bytes) = (self.dirty.bytes(), self.db.changed_bytes());
        let capacity =
            self.space
                .capacity(&self.settings, &self.members, dirty_bytes, changed_bytes);
        let more_bytes = RESERVED_BY_MODE.map(|(mode, counter)| {
            capacity.room_to_change(self.db.counter(counter), None, Some(mode))
        });
        capacity
            .with_reserved(self.db.counter(Counter::ReservedBytes) + more_bytes.iter().sum::<u64>())
    }

    /// What `df` shows.
    pub fn room(&self) -> Room {
        self.capacity()
            .room(self.refusal.is_final(self.prospects()))
    }

    pub fn log_budget(&self) -> LogBudget<'_> {
        self.space.log_budget(&self.settings, &self.members)
    }

    pub fn slots(&self) -> DriveSlots<'_> {
        self.space.slots(&self.settings, &self.members)
    }

    pub fn patch_homes(&self) -> PatchHomes<'_> {
        PatchHomes::new(&self.db, self.slots())
    }

    pub fn check_writable(&self) -> Result<()> {
        self.db.check_sound()?;
        self.gate.check_open()
    }

    /// Refuses a change of a replica's files, snapshots or datasets.
    pub fn check_primary(&self) -> Result<()> {
        if self.db.is_replica() {
            return Err(Error::ReadOnly(
                "it is a replica; `mendfs replica promote` makes it writable".into(),
            ));
        }
        Ok(())
    }

    /// Whether a drive lacks some of the data that it should have, or isn't durably a member.
    pub fn awaits_rebuild(&self, drive: DriveId) -> bool {
        let is_behind = |member: &Member| member.is_stale() || member.is_unrecorded();
        self.groups().on_drive(drive).missing_columns > 0
            || self.members.get(drive).is_some_and(is_behind)
    }

    /// The replacements whose hosts haven't the room for the columns that they must be given.
    pub fn full_replacements(&self) -> Vec<DriveId> {
        self.members.ids_where(|member| {
            let used = self.groups().on_drive(member.id());
            let is_full = member.condition() == Condition::Full
                || member.host_bytes().is_some_and(|it| it < used.taken_bytes);
            used.missing_columns > 0 && !member.is_down() && is_full
        })
    }

    /// Whether only a new mount, or a command on the unmounted pool, could write to it again.
    pub fn needs_reopening(&self) -> bool {
        !self.gate.may_reopen()
            || (self.check_writable().is_err() && self.members.has_quorum_without(None))
    }

    /// Whether new blocks can wait on cache drives.
    pub fn has_buffers(&self) -> bool {
        space::has_buffers(self.log_budget())
    }

    /// A group that the [`paper` policy](crate::layout::pairing) has set aside, and should
    /// empty to give writers room.
    pub fn surplus_set(&self) -> Option<GroupId> {
        space::surplus_set(self.capacity())
    }
}

/// What the pool's own folders use.
impl State {
    /// It is read-only until the pool starts writing.
    pub(super) fn new(db: Db, members: Members, writers: Writers, host: &Host) -> Result<State> {
        let is_locked = db.keys().is_locked();
        let mut state = State {
            settings: db.settings()?,
            space: Space::load(&db)?,
            gate: WriteGate::new(writers, db.counter(Counter::LastIno)),
            jobs: JobRecord::load(&db),
            catalog: if is_locked {
                Catalog::default()
            } else {
                Catalog::load(&db)?
            },
            datasets: if is_locked {
                DatasetTable::default()
            } else {
                DatasetTable::load(&db)?
            },
            scattered: Scattered::load(&db, host.clock.elapsed())?,
            db,
            members,
            buffers: WriteBuffers::default(),
            dirty: Dirty::default(),
            listings: Listings::default(),
            refusal: Refusal::default(),
            pacer: Pacer::default(),
            bottleneck: Bottleneck::default(),
            checkpoint_debt: CheckpointDebt::default(),
            damage: KnownDamage::default(),
            receiver_turn: 0,
            last_use: host.clock.elapsed(),
            rng: Rng::with_seed(host.seed),
        };
        state.refresh();
        Ok(state)
    }

    pub(super) fn set_settings(&mut self, new: Settings) -> Result<()> {
        let old = self.settings;
        if new == old {
            return Ok(());
        }
        self.db.put(&new)?;
        let starts_pairing = new.policy == Policy::Paper && old.policy != Policy::Paper;
        if new.block_bytes != old.block_bytes || starts_pairing {
            let last_block = self.db.counter(Counter::LastBlock);
            self.db.set_counter(Counter::LastMisfitBlock, last_block);
        }
        self.space
            .note_densest_mode(old.densest_mode(), new.densest_mode());
        self.settings = new;
        self.refresh();
        Ok(())
    }

    pub(super) fn allocator(&mut self) -> Allocator<'_> {
        self.buffers_and_allocator().1
    }

    pub(super) fn buffers_and_allocator(&mut self) -> (&mut WriteBuffers, Allocator<'_>) {
        let (db, settings, dirty_bytes) = (&mut self.db, &self.settings, self.dirty.bytes());
        let (members, space, rng) = (&mut self.members, &mut self.space, &mut self.rng);
        let allocator = Allocator::new(db, settings, members, space, rng, dirty_bytes);
        (&mut self.buffers, allocator)
    }

    pub(super) fn blocks(&mut self) -> BlockTable<'_> {
        BlockTable::new(&mut self.db, &self.settings, &mut self.space)
    }

    pub(super) fn locate(&self, block: Block) -> Result<BlockLocation> {
        space::locate(&self.space, &self.members, block)
    }

    /// `None` if the block is gone.
    pub(super) fn locate_id(&self, id: BlockId) -> Result<Option<BlockLocation>> {
        self.db.block(id)?.map(|it| self.locate(it)).transpose()
    }

    /// See [`Space::refresh`].
    pub(super) fn refresh(&mut self) {
        self.space.refresh(&self.settings, &mut self.members);
    }

    /// See [`Space::reclaim`].
    pub(super) fn reclaim(&mut self) {
        self.space.reclaim(&self.settings, &mut self.members);
    }

    pub(super) fn prospects(&self) -> Prospects {
        let (members, count) = (&self.members, |id: Counter| self.db.counter(id));
        let counters = [
            Counter::InlineBytes,
            Counter::OverlapBytes,
            Counter::OldBytes,
        ];
        Prospects {
            usage: self.groups().sums().usage,
            settings: self.settings,
            dirty_bytes: self.dirty.bytes(),
            other_bytes: counters.map(count),
            snapshots: self.catalog.count(),
            drives: (members.count(), members.down_count(), members.returns()),
            usable: members.ids_where(Member::takes_new),
        }
    }

    pub(super) fn why_read_only(&self) -> Option<String> {
        self.gate.why_shut().or_else(|| self.db.failure())
    }

    /// Stops all writing once too many drives are gone, until some return or are replaced.
    pub(super) fn check_quorum(&mut self) -> Result<()> {
        let Some(why) = self.members.lacks_quorum() else {
            return Ok(());
        };
        if self.gate.is_open() {
            log::error!("the pool is now read-only: {why}");
        }
        self.gate.shut(&why);
        Err(Error::Unwritable(why))
    }

    /// Whether a commit would have anything to record.
    pub(super) fn has_changes(&self) -> bool {
        self.db.has_changes()
            || self.groups().has_changes()
            || self.members.has_changes()
            || self.dirty.bytes() > 0
            || self.space.safety_awaits_commit()
    }
}
