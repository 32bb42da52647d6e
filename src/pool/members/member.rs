//! One drive of a pool, present or not.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crate::drive::label::{Label, Tag};
use crate::drive::spin::Spin;
use crate::drive::{
    Backing, Cause, Condition, Counters, DiskIdentity, DriveHandle, Obstacle, Smart, Stage,
};
use crate::error::{Result, shown};
use crate::ids::{DriveId, GroupId};
use crate::meta::{Db, DriveMarks, DriveRow, Protection, Role};
use crate::pool::cache::CacheStore;

/// Two sizes count as the same unless they differ by one part in so many.
const SIZE_PARTS: u64 = 16;

/// What a drive's host filesystem had for it when last asked.
#[derive(Clone, Copy, Debug)]
pub struct HostRoom {
    /// The most that the pool could take there, counting what it has already.
    pub total_bytes: u64,
    /// The part of that which the drive holds for dirty data.
    pub dirty_held_bytes: u64,
    /// The drive's share of the host's size.
    pub size_bytes: u64,
    pub backing: Backing,
}

pub struct Member {
    pub(super) row: DriveRow,
    pub(super) marks: DriveMarks,
    /// The row and the marks as the database has them. `None` until they are first saved.
    pub(super) saved: Option<(DriveRow, DriveMarks)>,
    /// `None` if it wasn't among the directories named.
    pub(super) handle: Option<Arc<DriveHandle>>,
    /// The drive that it replaced, which is only read, and only as a last resort.
    pub(super) predecessor: Option<Arc<DriveHandle>>,
    /// What kept its directory from being opened.
    pub(super) denied: Option<Obstacle>,
    /// Its owner took it offline while it had no handle. Otherwise the handle records that.
    is_kept_out: bool,
    /// Why it isn't being taken back, for `status`.
    pub(super) note: Option<String>,
    /// The tag that its label had when the pool was opened.
    pub(super) tag: Tag,
    pub(super) holds_log: bool,
    pub(super) holds_mirror: bool,
    /// Its label or its copy of the log failed a check.
    pub(super) has_damaged_metadata: bool,
    /// How many jobs are emptying it. While any is, it gets nothing new.
    pub(super) evacuations: u32,
    /// No durable commit names it yet. Until one does it gets no block, since after a crash
    /// a directory with columns couldn't be told from a drive that was replaced.
    pub(in crate::pool) is_joining: bool,
    /// It has taken a lost drive's place, and no durable commit says so yet.
    pub(super) is_unrecorded: bool,
    /// Its host is nearly full while the others aren't, so new blocks skip it.
    is_bypassed: bool,
    host: Option<HostRoom>,
    /// Whether the host was refusing writes when it was last asked.
    had_run_out: bool,
    /// Empty, unless it is a cache drive.
    read_cache: Arc<CacheStore>,
    /// How many of the handle's write errors the row includes.
    counted_write_errors: u64,
    /// What its disk last said of itself, in this opening.
    pub smart: Option<Smart>,
}

impl Member {
    pub(super) fn from_row(row: DriveRow, handle: Option<Arc<DriveHandle>>) -> Member {
        Member {
            row,
            marks: DriveMarks::default(),
            saved: None,
            handle,
            predecessor: None,
            denied: None,
            is_kept_out: false,
            note: None,
            tag: Tag::NONE,
            holds_log: false,
            holds_mirror: false,
            has_damaged_metadata: false,
            evacuations: 0,
            is_joining: false,
            is_unrecorded: false,
            is_bypassed: false,
            host: None,
            had_run_out: false,
            read_cache: Arc::default(),
            counted_write_errors: 0,
            smart: None,
        }
    }

    /// A drive that is joining the pool.
    pub fn new(
        id: DriveId,
        token: u64,
        role: Role,
        capacity_bytes: Option<u64>,
        handle: Arc<DriveHandle>,
    ) -> Member {
        let row = DriveRow {
            id,
            token,
            role,
            capacity_bytes,
            read_errors: 0,
            write_errors: 0,
            checksum_errors: 0,
            path: handle.path().to_owned(),
            is_path_foreign: false,
            disk: DiskIdentity::default(),
            known_defects: 0,
            replaced: None,
            size_bytes: 0,
        };
        Member::from_row(row, Some(handle))
    }

    pub fn id(&self) -> DriveId {
        self.row.id
    }

    pub fn token(&self) -> u64 {
        self.row.token
    }

    pub fn role(&self) -> Role {
        self.row.role
    }

    pub fn path(&self) -> &Path {
        &self.row.path
    }

    /// Such as "drive 2 (/mnt/b)".
    pub fn name(&self) -> String {
        format!("drive {} ({})", self.id(), shown(self.path()))
    }

    /// Its row, with the write errors that only its handle has seen so far.
    pub fn row(&self) -> DriveRow {
        DriveRow {
            write_errors: self.row.write_errors + self.uncounted_write_errors(),
            ..self.row.clone()
        }
    }

    pub fn holds_data(&self) -> bool {
        self.row.role != Role::Cache
    }

    pub fn holds_log(&self) -> bool {
        self.holds_log
    }

    pub fn holds_mirror(&self) -> bool {
        self.holds_mirror
    }

    pub fn mirror_bytes(&self) -> u64 {
        let holder = self.handle().filter(|_| self.holds_mirror);
        holder.map_or(0, |drive| drive.reserve.mirror_bytes())
    }

    pub fn tag_at_opening(&self) -> Tag {
        self.tag
    }

    /// Whether it is a replacement that a crash would leave out of the pool.
    pub fn is_unrecorded(&self) -> bool {
        self.is_unrecorded
    }

    pub fn is_leaving(&self) -> bool {
        self.evacuations > 0
    }

    pub fn read_cache(&self) -> &Arc<CacheStore> {
        &self.read_cache
    }

    /// Its handle, in whatever condition.
    pub fn handle(&self) -> Option<&Arc<DriveHandle>> {
        self.handle.as_ref()
    }

    /// Its handle, unless it is lost.
    pub fn readable(&self) -> Option<&Arc<DriveHandle>> {
        self.handle()
            .filter(|handle| handle.condition() != Condition::Lost)
    }

    /// Its handle, if it takes writes.
    pub fn writable(&self) -> Option<&Arc<DriveHandle>> {
        self.handle()
            .filter(|handle| handle.condition() == Condition::Good)
    }

    pub fn is_among(&self, handles: &[Arc<DriveHandle>]) -> bool {
        let is_one = |own: &Arc<DriveHandle>| handles.iter().any(|it| Arc::ptr_eq(it, own));
        self.handle().is_some_and(is_one)
    }

    pub fn predecessor(&self) -> Option<&Arc<DriveHandle>> {
        self.predecessor.as_ref()
    }

    /// Keeps a handle to read from as a last resort, unless it has one that works. Returns
    /// whether it did.
    pub fn offer_predecessor(&mut self, handle: Arc<DriveHandle>) -> bool {
        let is_wanted = self.predecessor().is_none_or(|old| old.stage().is_gone());
        if is_wanted {
            self.predecessor = Some(handle);
        }
        is_wanted
    }

    pub fn stage(&self) -> Stage {
        match self.handle() {
            Some(handle) => handle.stage(),
            None if self.is_kept_out => Stage::Offline,
            None => Stage::Lost,
        }
    }

    pub fn keep_out(&mut self) {
        (self.is_kept_out, self.note) = (true, None);
        if self.marks.protection == Protection::Begun {
            self.marks.protection = Protection::None;
        }
    }

    /// Why it is out of use, if that is known.
    pub fn note(&self) -> Option<String> {
        self.note.clone().or_else(|| self.handle()?.cause())
    }

    /// Puts it back into use: with the handle that it has, or with a new one if it was gone.
    pub(super) fn take_back(&mut self, handle: Arc<DriveHandle>) {
        if self.is_among(std::slice::from_ref(&handle)) {
            handle.revive()
        } else {
            handle.succeed(self.handle.as_deref())
        }
        self.note_path(handle.path());
        (self.handle, self.denied, self.note) = (Some(handle), None, None);
        self.read_cache = Arc::default();
        self.marks.protection = Protection::None;
    }

    pub fn condition(&self) -> Condition {
        self.handle()
            .map_or(Condition::Lost, |handle| handle.condition())
    }

    /// Whether it has failed or is lost.
    pub fn is_down(&self) -> bool {
        matches!(self.condition(), Condition::Failed | Condition::Lost)
    }

    /// Whether no read of it can be expected to work.
    pub fn is_unreachable(&self) -> bool {
        self.stage().is_gone()
    }

    /// Whether it may be given new blocks, groups and logs.
    pub fn takes_new(&self) -> bool {
        self.writable().is_some() && !self.is_leaving() && !self.is_joining && !self.is_bypassed
    }

    /// What keeps this process from the drive's files. A shortage of descriptors or
    /// memory passes, so it is reported only while it keeps writes off the drive.
    pub fn obstacle(&self) -> Option<Obstacle> {
        let met = self.readable().and_then(|handle| handle.obstacle());
        let lasts = |obstacle: &Obstacle| {
            obstacle.cause == Cause::Permission || self.condition() == Condition::Obstructed
        };
        met.filter(lasts).or_else(|| self.denied.clone())
    }

    /// Whether it lacks data that it should have, as an older copy of it would.
    pub fn is_stale(&self) -> bool {
        self.marks.unchecked_from.is_some()
    }

    pub fn mark_stale(&mut self) {
        self.marks.unchecked_from = Some(GroupId(0));
    }

    pub fn protection(&self) -> Protection {
        self.marks.protection
    }

    /// Whether it is down, and the metadata has been made safe without it.
    pub fn is_written_off(&self) -> bool {
        self.is_down() && self.marks.protection == Protection::Done
    }

    /// Whether it is back after it was written off, and no commit has taken it in yet.
    pub(super) fn is_back_from_write_off(&self) -> bool {
        let was_written_off =
            |(_, marks): &(DriveRow, DriveMarks)| marks.protection == Protection::Done;
        !self.is_down() && self.saved.as_ref().is_some_and(was_written_off)
    }

    /// Notes that both copies of its label have been written, with this epoch and this tag.
    pub fn note_labelled(&mut self, epoch: u64, tag: Tag) {
        // A damaged log is never resumed, so only the label could still have been bad.
        self.has_damaged_metadata = false;
        self.marks.epoch = self.marks.epoch.max(epoch);
        self.marks.tag_epoch = tag.epoch;
    }

    /// Whether this label is older than the one that the drive is known to have been given.
    pub fn has_outgrown(&self, label: &Label) -> bool {
        label.epoch < self.marks.epoch || label.tag.epoch < self.marks.tag_epoch
    }

    /// The last epoch that its label is known to have been given.
    pub fn epoch(&self) -> u64 {
        self.marks.epoch
    }

    pub fn count_errors(&mut self, read_errors: u64, checksum_errors: u64) {
        self.row.read_errors += read_errors;
        self.row.checksum_errors += checksum_errors;
    }

    /// Returns its id.
    pub fn clear_errors(&mut self) -> DriveId {
        self.counted_write_errors += self.uncounted_write_errors();
        (
            self.row.read_errors,
            self.row.write_errors,
            self.row.checksum_errors,
        ) = (0, 0, 0);
        self.row.known_defects = self.smart.map_or(self.row.known_defects, |it| it.defects);
        self.row.replaced = None;
        self.id()
    }

    /// Notes that it has come in as a spare for this drive.
    pub fn note_replaced(&mut self, old: &DriveRow) {
        let disk = old
            .disk
            .describe()
            .map(|it| format!(", last seen on {it}"))
            .unwrap_or_default();
        self.row.replaced = Some(format!("drive {} ({}){disk}", old.id, shown(&old.path)));
    }

    pub fn disk(&self) -> &DiskIdentity {
        &self.row.disk
    }

    /// At another path it may be on another disk, which is unknown until its host is asked.
    pub(super) fn note_path(&mut self, path: &Path) {
        if self.row.path != path {
            self.row.disk = DiskIdentity::default();
        }
        (self.row.path, self.row.is_path_foreign) = (path.to_owned(), false);
    }

    pub fn set_disk(&mut self, disk: DiskIdentity) {
        if self.row.disk.serial.is_some() && disk.serial != self.row.disk.serial {
            (self.row.known_defects, self.smart) = (0, None);
        }
        self.row.disk = disk;
    }

    /// Its `--capacity`.
    pub fn capacity_bytes(&self) -> Option<u64> {
        self.row.capacity_bytes
    }

    pub fn host(&self) -> Option<HostRoom> {
        self.host
    }

    pub fn set_host(&mut self, host: HostRoom) {
        self.host = Some(host);
        // The size of a ZFS dataset wavers, and that mustn't cause commits.
        if self.row.size_bytes.abs_diff(host.size_bytes) > host.size_bytes / SIZE_PARTS {
            self.row.size_bytes = host.size_bytes;
        }
    }

    /// The most that the pool could use on it if its host held no other files, if that is known.
    pub fn size_bytes(&self) -> Option<u64> {
        let of_host = Some(self.row.size_bytes).filter(|bytes| *bytes > 0);
        self.capacity_bytes().into_iter().chain(of_host).min()
    }

    pub fn is_limited_by_host(&self) -> bool {
        self.host_bytes().is_some() && self.budget_bytes() == self.host_bytes()
    }

    /// Whether other files on its host take a notable part of the room that it could have.
    pub fn is_crowded(&self) -> bool {
        let sizes = self.host_bytes().zip(self.size_bytes());
        sizes.is_some_and(|(room, size)| room < size - size / SIZE_PARTS)
    }

    pub fn host_bytes(&self) -> Option<u64> {
        self.host.map(|host| host.total_bytes)
    }

    /// The most that the pool may use on it. Unknown for some lost drives.
    pub fn budget_bytes(&self) -> Option<u64> {
        let limits = [self.capacity_bytes(), self.host_bytes()];
        limits.into_iter().flatten().min()
    }

    fn has_run_out(&self) -> bool {
        self.readable()
            .is_some_and(|drive| drive.reserve.has_run_out())
    }

    /// Whether its host has begun to refuse writes since it was last asked for its room.
    pub fn has_just_run_out(&self) -> bool {
        self.has_run_out() && !self.had_run_out
    }

    pub(super) fn note_host_asked(&mut self) {
        self.had_run_out = self.has_run_out();
    }

    pub fn is_bypassed(&self) -> bool {
        self.is_bypassed
    }

    pub fn set_bypassed(&mut self, is_bypassed: bool) {
        self.is_bypassed = is_bypassed;
    }

    /// Cache drives never stop, whatever the time.
    pub(super) fn set_standby(&self, after: Option<Duration>) {
        if let Some(drive) = self.readable().filter(|_| self.holds_data()) {
            drive.with_spin(|spin, now| *spin = Spin::new(after, now));
        }
    }

    pub fn counters(&self) -> Counters {
        self.handle().map(|it| it.counters()).unwrap_or_default()
    }

    fn uncounted_write_errors(&self) -> u64 {
        let seen = self.counters().write_errors;
        seen.saturating_sub(self.counted_write_errors)
    }

    /// A new tag is no reason for a commit, as it matters only once something else has changed.
    pub(super) fn has_changes(&self) -> bool {
        let is_saved = |(row, marks): &(DriveRow, DriveMarks)| {
            let mut marks = *marks;
            marks.tag_epoch = self.marks.tag_epoch;
            *row == self.row && marks == self.marks
        };
        !self.saved.as_ref().is_some_and(is_saved) || self.uncounted_write_errors() > 0
    }

    pub(super) fn save(&mut self, db: &mut Db) -> Result<()> {
        let uncounted = self.uncounted_write_errors();
        self.row.write_errors += uncounted;
        self.counted_write_errors += uncounted;
        let before = self.saved.replace((self.row.clone(), self.marks));
        if before.as_ref().is_none_or(|(row, _)| *row != self.row) {
            db.put(&self.row)?;
        }
        if before.is_none_or(|(_, marks)| marks != self.marks) {
            db.put_drive_marks(self.id(), self.marks)?;
        }
        Ok(())
    }
}
