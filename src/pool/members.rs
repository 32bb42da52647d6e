//! The drives that belong to a pool, present or not.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::read_cache::Shelf;
use crate::drive::spin::Spin;
use crate::drive::{Backing, Cause, Condition, DriveHandle, Obstacle};
use crate::error::{Result, shown};
use crate::ids::DriveId;
use crate::meta::log::{MIN_HOLDERS, WANTED_HOLDERS};
use crate::meta::{Db, DriveMarks, DriveRow, Role};

/// How many drives may be lost.
pub const TOLERATED: usize = 2;

pub struct Member {
    pub row: DriveRow,
    pub marks: DriveMarks,
    saved: Option<(DriveRow, DriveMarks)>,
    /// `None` if it wasn't among the directories named.
    pub handle: Option<Arc<DriveHandle>>,
    /// What the pool could take on the host filesystem, when last asked.
    pub host_bytes: Option<u64>,
    /// The part of that which it holds for dirty data.
    pub dirty_held_bytes: u64,
    /// Whether the host was refusing writes when last asked.
    pub had_run_out: bool,
    pub backing: Option<Backing>,
    /// Its host is nearly full, and the others aren't.
    pub is_gone_round: bool,
    /// The drive that it replaced, which is only read, and only as a last resort.
    pub predecessor: Option<Arc<DriveHandle>>,
    /// What kept its directory from being opened.
    pub denied: Option<Obstacle>,
    pub holds_log: bool,
    /// Empty, unless it is a cache drive.
    pub read_cache: Arc<Shelf>,
    /// Its label or its copy of the log failed a check.
    pub damaged_metadata: bool,
    /// It is being emptied, and gets nothing new.
    pub leaving: bool,
    /// How many of the handle's write errors the row includes.
    counted_write_errors: u64,
}

pub(super) fn new_row(
    id: DriveId,
    token: u64,
    role: Role,
    capacity_bytes: Option<u64>,
    drive: &DriveHandle,
) -> DriveRow {
    DriveRow {
        id,
        token,
        role,
        capacity_bytes,
        read_errors: 0,
        write_errors: 0,
        checksum_errors: 0,
        path: drive.path().to_owned(),
    }
}

impl Member {
    pub fn new(row: DriveRow, handle: Option<Arc<DriveHandle>>) -> Member {
        Member {
            row,
            marks: DriveMarks::default(),
            saved: None,
            handle,
            host_bytes: None,
            dirty_held_bytes: 0,
            had_run_out: false,
            backing: None,
            is_gone_round: false,
            predecessor: None,
            denied: None,
            holds_log: false,
            read_cache: Arc::default(),
            damaged_metadata: false,
            leaving: false,
            counted_write_errors: 0,
        }
    }

    pub fn condition(&self) -> Condition {
        self.handle
            .as_ref()
            .map_or(Condition::Lost, |handle| handle.condition())
    }

    /// Whether it counts among the two that may go.
    pub fn is_down(&self) -> bool {
        matches!(self.condition(), Condition::Failed | Condition::Lost)
    }

    /// The handle, if the drive takes writes.
    pub fn writable(&self) -> Option<&Arc<DriveHandle>> {
        self.handle
            .as_ref()
            .filter(|handle| handle.condition() == Condition::Good)
    }

    /// Whether it may be given new blocks, groups and logs.
    pub fn takes_new(&self) -> bool {
        self.writable().is_some() && !self.leaving && !self.is_gone_round
    }

    /// What stands between this process and the drive's files. A shortage passes, so
    /// it counts only while writes go round the drive.
    pub fn obstacle(&self) -> Option<Obstacle> {
        let met = self.readable().and_then(|handle| handle.obstacle());
        let lasts = |obstacle: &Obstacle| {
            obstacle.cause == Cause::Permission || self.condition() == Condition::Obstructed
        };
        met.filter(lasts).or_else(|| self.denied.clone())
    }

    /// Whether no read of it can be expected to work.
    pub fn is_unreachable(&self) -> bool {
        (self.handle.as_ref()).is_none_or(|handle| handle.is_unreachable())
    }

    /// The handle, unless the drive is lost.
    pub fn readable(&self) -> Option<&Arc<DriveHandle>> {
        self.handle
            .as_ref()
            .filter(|handle| handle.condition() != Condition::Lost)
    }

    pub fn holds_data(&self) -> bool {
        self.row.role != Role::Cache
    }

    /// Cache drives never stop.
    pub fn let_sleep(&self, standby_after: Option<Duration>) {
        if let Some(drive) = self.readable().filter(|_| self.holds_data()) {
            drive.with_spin(|spin, now| *spin = Spin::new(standby_after, now));
        }
    }

    /// The most that the pool may use on it. Unknown for some lost drives.
    pub fn budget_bytes(&self) -> Option<u64> {
        self.row
            .capacity_bytes
            .into_iter()
            .chain(self.host_bytes)
            .min()
    }

    /// The row, with the errors that only the handle has seen yet.
    pub fn current_row(&self) -> DriveRow {
        DriveRow {
            write_errors: self.row.write_errors + self.uncounted_write_errors(),
            ..self.row.clone()
        }
    }

    fn uncounted_write_errors(&self) -> u64 {
        let seen = self
            .handle
            .as_ref()
            .map_or(0, |handle| handle.counters().write_errors);
        seen.saturating_sub(self.counted_write_errors)
    }

    fn has_changes(&self) -> bool {
        let is_saved =
            |(row, marks): &(DriveRow, DriveMarks)| (row, marks) == (&self.row, &self.marks);
        !self.saved.as_ref().is_some_and(is_saved) || self.uncounted_write_errors() > 0
    }
}

#[derive(Default)]
pub struct Members(BTreeMap<DriveId, Member>);

impl Members {
    /// `find` gives the handle of the directory that is a drive.
    pub fn load(db: &Db, find: impl Fn(&DriveRow) -> Option<Arc<DriveHandle>>) -> Result<Members> {
        let mut members = Members::default();
        for row in db.drives()? {
            let mut member = Member::new(row.clone(), find(&row));
            if let Some(handle) = &member.handle {
                member.row.path = handle.path().to_owned();
            }
            member.marks = db.drive_marks(row.id)?;
            member.saved = Some((row, member.marks));
            members.insert(member);
        }
        Ok(members)
    }

    /// Returns the member that had its id.
    pub fn insert(&mut self, member: Member) -> Option<Member> {
        self.0.insert(member.row.id, member)
    }

    pub fn remove(&mut self, drive: DriveId) -> Option<Member> {
        self.0.remove(&drive)
    }

    pub fn get(&self, drive: DriveId) -> Option<&Member> {
        self.0.get(&drive)
    }

    pub fn get_mut(&mut self, drive: DriveId) -> Option<&mut Member> {
        self.0.get_mut(&drive)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Member> {
        self.0.values()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Member> {
        self.0.values_mut()
    }

    pub fn writable(&self, drive: DriveId) -> Option<Arc<DriveHandle>> {
        self.get(drive)?.writable().cloned()
    }

    pub fn readable(&self, drive: DriveId) -> Option<Arc<DriveHandle>> {
        self.get(drive)?.readable().cloned()
    }

    /// Every drive that isn't lost.
    pub fn present(&self) -> Vec<Arc<DriveHandle>> {
        self.iter()
            .filter_map(|member| member.readable().cloned())
            .collect()
    }

    /// The members whose handles these are.
    pub fn among<'a>(
        &'a mut self,
        handles: &'a [Arc<DriveHandle>],
    ) -> impl Iterator<Item = &'a mut Member> {
        let listed = |own: &Arc<DriveHandle>| handles.iter().any(|handle| Arc::ptr_eq(handle, own));
        self.iter_mut()
            .filter(move |member| member.handle.as_ref().is_some_and(listed))
    }

    pub fn set_log_holders(&mut self, holders: &[Arc<DriveHandle>]) {
        self.iter_mut().for_each(|member| member.holds_log = false);
        self.among(holders)
            .for_each(|member| member.holds_log = true);
    }

    /// How many copies of the log there should be. With cache drives it is kept
    /// off the data drives as far as safety allows, so that they can sleep.
    pub fn wanted_holders(&self) -> usize {
        let fit: Vec<&Member> = self.iter().filter(|member| member.takes_new()).collect();
        match fit.iter().filter(|member| !member.holds_data()).count() {
            0 => WANTED_HOLDERS,
            caches => caches.clamp(MIN_HOLDERS, WANTED_HOLDERS),
        }
        .min(fit.len())
        .max(MIN_HOLDERS)
    }

    pub fn obstacle(&self) -> Option<Obstacle> {
        self.iter().find_map(Member::obstacle)
    }

    pub fn dedicated(&self) -> Option<[DriveId; 2]> {
        let with = |role: Role| Some(self.iter().find(|member| member.row.role == role)?.row.id);
        Some([with(Role::P)?, with(Role::Q)?])
    }

    pub fn down_count(&self) -> usize {
        self.iter().filter(|member| member.is_down()).count()
    }

    /// Such as "drive 2 (/mnt/b), drive 5 (/mnt/e)".
    pub fn name_down(&self) -> String {
        let name =
            |member: &Member| format!("drive {} ({})", member.row.id, shown(&member.row.path));
        self.iter()
            .filter(|member| member.is_down())
            .map(name)
            .collect::<Vec<String>>()
            .join(", ")
    }

    /// Why the drives that remain may not be written to, if they may not.
    /// Asking for a majority keeps two halves of a pool from going separate ways.
    pub fn lacks_quorum(&self) -> Option<String> {
        let (all, down) = (self.0.len(), self.down_count());
        let data_drives = self
            .iter()
            .filter(|member| member.holds_data() && !member.is_down())
            .count();
        (down > TOLERATED || down * 2 >= all || data_drives <= TOLERATED).then(|| {
            format!(
                "too few drives remain without {}; bring them back, or run `mendfs repair` with --onto",
                self.name_down()
            )
        })
    }

    pub fn has_changes(&self) -> bool {
        self.iter().any(Member::has_changes)
    }

    pub fn save(&mut self, db: &mut Db) -> Result<()> {
        for member in self.iter_mut().filter(|member| member.has_changes()) {
            let uncounted = member.uncounted_write_errors();
            member.row.write_errors += uncounted;
            member.counted_write_errors += uncounted;
            let before = member.saved.replace((member.row.clone(), member.marks));
            if before.as_ref().is_none_or(|(row, _)| *row != member.row) {
                db.put(&member.row)?;
            }
            if before.is_none_or(|(_, marks)| marks != member.marks) {
                db.put_drive_marks(member.row.id, member.marks)?;
            }
        }
        Ok(())
    }
}
