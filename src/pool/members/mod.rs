//! The drives that belong to a pool, and the questions that are about all of them.
//!
//! `scan` finds drives among the directories named, `load` matches them with the pool's
//! rows, and `validate` decides whether a directory may become a drive.

mod load;
mod member;
mod quorum;
mod scan;
mod spare;
mod validate;

pub use spare::SpareStatus;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

pub use load::{load_members, needs_predecessors};
pub use member::{HostRoom, Member};
use quorum::Rules;
pub use scan::{
    Labelled, Scan, belongs_to_pool, check_resources, glance_at_label, identify, label_at, scan,
    token_at,
};
pub use validate::{MAX_CAPACITY_BYTES, MAX_DRIVES, MIN_CAPACITY_BYTES};
pub use validate::{check_apart, check_capacity, check_empty, claim, refuse, validate_newcomer};

use crate::coding::Redundancy;
use crate::drive::label::Label;
use crate::drive::{Condition, Counters, DriveHandle, Obstacle};
use crate::error::{Error, Result, shown};
use crate::ids::{DriveId, GroupId};
use crate::layout::safety::{Attendance, Exposure, Quorum, SPARE_REPLICAS};
use crate::meta::chain::{Chain, Link};
use crate::meta::lineage::Standing;
use crate::meta::{Db, DriveRow, Group, Protection, Role, Settings};
use crate::units::in_words;

#[derive(Default)]
pub struct Members {
    pub(in crate::pool) rules: Rules,
    drives: BTreeMap<DriveId, Member>,
    /// The traffic of drives that have left, so that the pool's total never goes down.
    departed: Counters,
    standby_after: Option<Duration>,
    /// When the hosts were last asked for their free space.
    hosts_asked: Option<Duration>,
    returns: u64,
    /// The logs that hold the metadata, if there are several.
    continued_logs: Vec<Link>,
    /// As a mounted pool last found them.
    pub(in crate::pool) spares: Vec<SpareStatus>,
}

/// What anyone may ask, jobs included.
impl Members {
    /// What all the data and the log have.
    pub fn redundancy(&self) -> Redundancy {
        self.rules.redundancy
    }

    pub fn row(&self, drive: DriveId) -> Option<DriveRow> {
        self.get(drive).map(Member::row)
    }

    pub fn rows(&self) -> Vec<DriveRow> {
        self.iter().map(Member::row).collect()
    }

    /// The drives that are lost, and then those that only take no more writes.
    pub fn down(&self) -> Vec<DriveRow> {
        let mut down: Vec<&Member> = self.iter().filter(|member| member.is_down()).collect();
        down.sort_by_key(|member| member.readable().is_some());
        down.into_iter().map(Member::row).collect()
    }

    pub fn ids(&self) -> impl Iterator<Item = DriveId> {
        self.drives.keys().copied()
    }

    pub fn is_down(&self, drive: DriveId) -> bool {
        self.get(drive).is_some_and(Member::is_down)
    }

    /// Whether a job is emptying a drive.
    pub fn is_leaving(&self, drive: DriveId) -> bool {
        self.get(drive).is_some_and(Member::is_leaving)
    }

    pub fn down_ids(&self) -> Vec<DriveId> {
        self.ids_where(Member::is_down)
    }

    /// How often a drive has been taken back since the pool was opened.
    pub fn returns(&self) -> u64 {
        self.returns
    }

    pub fn count(&self) -> usize {
        self.drives.len()
    }

    pub fn down_count(&self) -> usize {
        self.count_where(Member::is_down)
    }

    /// How many drives are down that the pool hasn't been protected from. These are the losses
    /// that the copies of the log must outlast.
    pub fn losses(&self) -> usize {
        self.down_count() - self.count_where(Member::is_written_off)
    }

    /// Whether more drives are down than the pool survives, so that it opens only for a rescue.
    pub fn has_lost_too_many(&self) -> bool {
        !self.redundancy().survives(self.losses())
    }

    pub fn protection(&self, drive: DriveId) -> Protection {
        self.get(drive).map_or(Protection::None, Member::protection)
    }

    /// Such as "drive 2 (/mnt/b), drive 5 (/mnt/e)".
    pub fn name_down(&self) -> String {
        let down = self.iter().filter(|member| member.is_down());
        down.map(Member::name).collect::<Vec<String>>().join(", ")
    }

    /// For when `lost` is more than the pool survives.
    pub fn describe_losses(&self, lost: usize) -> String {
        let are = if lost == 1 { "drive is" } else { "drives are" };
        let survives = in_words(self.redundancy().losses());
        format!(
            "{lost} {are} lost, and this pool survives {survives}: {}",
            self.name_down()
        )
    }

    pub fn takes_writes(&self, drive: DriveId) -> bool {
        self.writable(drive).is_some()
    }

    pub fn any_asleep(&self) -> bool {
        self.present().iter().any(|drive| drive.is_asleep())
    }

    /// What a group lacks without the drives that can't be read at all.
    pub fn exposure(&self, group: &Group) -> Exposure {
        group.exposure(|drive| self.get(drive).is_none_or(Member::is_unreachable))
    }

    /// What keeps this process from some drive's files.
    pub fn obstacle(&self) -> Option<Obstacle> {
        self.iter().find_map(Member::obstacle)
    }

    /// The drives that hold P and Q, if the pool has dedicated parity. While one is being
    /// replaced, that is the newer.
    pub fn dedicated(&self) -> Option<[DriveId; 2]> {
        let with = |role: Role| self.drives.values().rfind(|member| member.role() == role);
        Some([with(Role::P)?.id(), with(Role::Q)?.id()])
    }

    /// The drives on which a write has found no room.
    pub(in crate::pool) fn full(&self) -> impl Iterator<Item = &Member> {
        self.iter().filter(|it| it.condition() == Condition::Full)
    }

    /// The drives whose label or log failed a check when the pool was opened.
    pub fn with_damaged_metadata(&self) -> Vec<DriveId> {
        self.ids_where(|member| member.has_damaged_metadata)
    }

    pub fn has_stale(&self) -> bool {
        self.first_unchecked_group().is_some()
    }

    /// The first group in which a stale drive has yet to be checked.
    pub fn first_unchecked_group(&self) -> Option<GroupId> {
        let present = self.iter().filter(|member| !member.is_unreachable());
        present.filter_map(|it| it.marks.unchecked_from).min()
    }

    /// Whether the stale and the lost drives are more than can be rebuilt from the others.
    pub fn are_too_many_stale(&self) -> bool {
        let stale = self.count_where(|it| it.is_stale() && !it.is_down());
        stale > 0 && !self.redundancy().survives(stale + self.losses())
    }

    pub(in crate::pool) fn ids_where(&self, test: impl Fn(&Member) -> bool) -> Vec<DriveId> {
        self.iter().filter(|it| test(it)).map(Member::id).collect()
    }

    /// The data drives that aren't down.
    pub(in crate::pool) fn working(&self) -> impl Iterator<Item = &Member> {
        self.iter().filter(|it| it.holds_data() && !it.is_down())
    }

    fn count_where(&self, test: impl Fn(&Member) -> bool) -> usize {
        self.iter().filter(|member| test(member)).count()
    }

    /// Whether the pool could be written if this drive were down too.
    pub fn has_quorum_without(&self, drive: Option<DriveId>) -> bool {
        self.rules.has_quorum(self.attendance(drive))
    }

    fn attendance(&self, without: Option<DriveId>) -> Attendance {
        let is_up = |member: &Member| !member.is_down() && Some(member.id()) != without;
        Attendance {
            all: self.count(),
            down: self.count_where(|it| !is_up(it)),
            written_off: self.count_where(Member::is_written_off),
            returned: self.count_where(|it| is_up(it) && it.is_back_from_write_off()),
        }
    }

    /// Why the drives that remain may not be written to, if they may not.
    pub fn lacks_quorum(&self) -> Option<String> {
        (!self.has_quorum_without(None)).then(|| {
            let way_out = if self.has_lost_too_many() {
                "bring them back"
            } else {
                "bring them back, as they may have newer data, or if they are gone for good, run `mendfs repair` with --onto, or mount with -o degraded"
            };
            format!("too few drives remain without {}; {way_out}", self.name_down())
        })
    }

    pub fn check_quorum(&self) -> Result<()> {
        self.lacks_quorum()
            .map(Error::Unwritable)
            .map_or(Ok(()), Err)
    }

    /// Whether the drives that are down are so many that they could have been written to apart.
    pub fn may_be_outvoted(&self) -> bool {
        Quorum::Half.is_met_by(self.down_count(), self.count())
    }

    /// A warning, if a drive is on the same disk as another.
    pub fn shared_disk_warning(&self, id: DriveId) -> Option<String> {
        let disk_of = |member: &Member| Some(member.host()?.backing.disk);
        let new = self.get(id)?;
        let disk = disk_of(new)?;
        let shares = |other: &&Member| other.id() != id && disk_of(other) == Some(disk);
        let other = self.iter().find(shares)?;
        Some(format!(
            "{} shares a disk with {}, so one failure would take both",
            shown(new.path()),
            other.name()
        ))
    }

    /// What has been read and written since the pool was opened.
    pub fn traffic(&self) -> Counters {
        self.iter()
            .fold(self.departed, |sum, it| sum + it.counters())
    }
}

/// What only the pool may do: reach the drives' handles, and change the members.
impl Members {
    pub(in crate::pool) fn new(settings: &Settings) -> Members {
        Members {
            rules: Rules::of(settings),
            ..Members::default()
        }
    }

    /// The tokens of the drives that work, if a tie could ever have to be broken.
    pub(in crate::pool) fn in_a_tie(&self) -> Option<Vec<u64>> {
        let working = self.iter().filter(|it| !it.is_down()).map(Member::token);
        let may_tie = self.attendance(None).may_tie(self.rules.log_redundancy);
        may_tie.then(|| working.collect())
    }

    pub(in crate::pool) fn get(&self, drive: DriveId) -> Option<&Member> {
        self.drives.get(&drive)
    }

    pub(in crate::pool) fn get_mut(&mut self, drive: DriveId) -> Option<&mut Member> {
        self.drives.get_mut(&drive)
    }

    pub(in crate::pool) fn iter(&self) -> impl Iterator<Item = &Member> {
        self.drives.values()
    }

    pub(in crate::pool) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Member> {
        self.drives.values_mut()
    }

    /// How the drive with this label compares with what the pool knows of it.
    pub(in crate::pool) fn standing_of(&self, label: &Label) -> Standing {
        match self.get(label.drive).filter(|it| it.token() == label.token) {
            None => Standing::Outsider,
            Some(member) if member.has_outgrown(label) => Standing::Outdated,
            Some(member) if member.is_stale() => Standing::Stale,
            Some(_) => Standing::Current,
        }
    }

    /// Where the metadata says that this copy of the pool last had a drive.
    pub(in crate::pool) fn recorded_path(&self, drive: DriveId) -> Option<&Path> {
        let (row, _) = self.get(drive)?.saved.as_ref()?;
        (!row.is_path_foreign).then_some(&row.path)
    }

    /// Keeps every report from calling the pool sound, as its metadata may not be the newest.
    pub(in crate::pool) fn doubt_metadata(&mut self) {
        let present = self.iter_mut().filter(|member| !member.is_down());
        present.for_each(|member| member.has_damaged_metadata = true);
    }

    /// Notes which drives are to hold mirrors of the log. Once those mirrors `are_whole`, any other
    /// drive that is awake gives up its mirror. Returns whether anything changed, and those drives.
    pub(in crate::pool) fn set_mirrors(
        &mut self,
        chosen: &[Arc<DriveHandle>],
        are_whole: bool,
    ) -> (bool, Vec<Arc<DriveHandle>>) {
        let (mut has_changed, mut former) = (false, Vec::<Arc<DriveHandle>>::new());
        for member in self.iter_mut() {
            let awake = member.writable().filter(|it| !it.is_asleep()).cloned();
            let holds =
                member.is_among(chosen) || (member.holds_mirror && !(are_whole && awake.is_some()));
            if std::mem::replace(&mut member.holds_mirror, holds) != holds {
                has_changed = true;
                former.extend(awake.filter(|_| !holds));
            }
        }
        (has_changed, former)
    }

    /// The members whose handles these are.
    pub(in crate::pool) fn among<'a>(
        &'a mut self,
        handles: &'a [Arc<DriveHandle>],
    ) -> impl Iterator<Item = &'a mut Member> {
        self.iter_mut().filter(|member| member.is_among(handles))
    }

    pub(in crate::pool) fn writable(&self, drive: DriveId) -> Option<Arc<DriveHandle>> {
        self.get(drive)?.writable().cloned()
    }

    pub(in crate::pool) fn readable(&self, drive: DriveId) -> Option<Arc<DriveHandle>> {
        self.get(drive)?.readable().cloned()
    }

    /// The handle of every drive that isn't lost.
    pub(in crate::pool) fn present(&self) -> Vec<Arc<DriveHandle>> {
        self.iter().filter_map(Member::readable).cloned().collect()
    }

    /// The handle of each of a group's drives that isn't lost.
    pub(in crate::pool) fn present_in(&self, group: &Group) -> Vec<Arc<DriveHandle>> {
        let drives = group.drives.iter();
        drives.filter_map(|drive| self.readable(*drive)).collect()
    }

    pub(in crate::pool) fn insert(&mut self, member: Member) {
        member.set_standby(self.standby_after);
        let replaced = self.drives.insert(member.id(), member);
        assert!(replaced.is_none(), "two drives have one id");
    }

    /// Inserts a drive that gets no block before the next commit. Only a pool that has no
    /// other uses it at once.
    pub(in crate::pool) fn join(&mut self, mut member: Member) {
        let others = self.count_where(|other| other.holds_data() && other.takes_new());
        member.is_joining = others > 0;
        self.insert(member);
    }

    /// Notes that what was last saved is durable.
    pub(in crate::pool) fn note_durable(&mut self) {
        for member in self.iter_mut() {
            member.is_joining &= member.saved.is_none();
            member.is_unrecorded &= member.saved.is_none();
        }
    }

    pub(in crate::pool) fn remove(&mut self, drive: DriveId) -> Option<Member> {
        let member = self.drives.remove(&drive)?;
        self.departed = self.departed + member.counters();
        Some(member)
    }

    /// Puts a member in the place of the one with its id, which it keeps as its
    /// predecessor if that can be read. Returns the handles that are no longer needed.
    pub(in crate::pool) fn replace(&mut self, mut member: Member) -> Vec<Arc<DriveHandle>> {
        let old = self
            .remove(member.id())
            .map(|it| [it.handle, it.predecessor]);
        let mut sources: Vec<Arc<DriveHandle>> = old.into_iter().flatten().flatten().collect();
        // If a replacement failed while it was being rebuilt, the drive before it has more data.
        let kept = sources.iter().rposition(|drive| !drive.stage().is_gone());
        member.predecessor = kept.map(|index| sources.remove(index));
        member.is_unrecorded = true;
        self.join(member);
        sources
    }

    pub(in crate::pool) fn take_back(&mut self, drive: DriveId, handle: Arc<DriveHandle>) {
        let standby_after = self.standby_after;
        if let Some(member) = self.get_mut(drive) {
            let is_first = member.handle.is_none();
            member.take_back(handle);
            if is_first {
                member.set_standby(standby_after);
            }
            self.returns += 1;
        }
    }

    /// Gives a drive back the one that it replaced, to read from. Returns whether it had none.
    pub(in crate::pool) fn take_back_predecessor(
        &mut self,
        drive: DriveId,
        old: Arc<DriveHandle>,
    ) -> bool {
        let member = self.get_mut(drive);
        let is_new = member.is_some_and(|it| it.offer_predecessor(old));
        self.returns += u64::from(is_new);
        is_new
    }

    /// Moves the chosen drives on from one stage of protection to another.
    pub(in crate::pool) fn move_protection(
        &mut self,
        is_chosen: impl Fn(&Member) -> bool,
        from: Protection,
        to: Protection,
    ) {
        for member in self
            .iter_mut()
            .filter(|it| it.protection() == from && is_chosen(it))
        {
            member.marks.protection = to;
        }
    }

    pub(in crate::pool) fn set_note(&mut self, drive: DriveId, note: String) {
        if let Some(member) = self.get_mut(drive).filter(|member| member.is_down()) {
            member.note = Some(note);
        }
    }

    /// Demotes the drives whose reads keep failing, as far as the pool can do without them.
    /// Returns whether it did.
    pub(in crate::pool) fn demote_failing(&self) -> bool {
        let is_failing = |it: &&Member| it.handle().is_some_and(|drive| drive.reads_keep_failing());
        let can_go = |member: &&Member| self.has_quorum_without(Some(member.id()));
        let failing = self.iter().filter(is_failing).filter(can_go);
        let handles = failing.filter_map(Member::handle);
        handles.inspect(|drive| drive.demote()).count() > 0
    }

    pub(in crate::pool) fn take_predecessors(&mut self) -> Vec<Arc<DriveHandle>> {
        self.iter_mut()
            .filter_map(|member| member.predecessor.take())
            .collect()
    }

    pub(in crate::pool) fn set_leaving(&mut self, drives: &[DriveId], is_leaving: bool) {
        let by: i32 = if is_leaving { 1 } else { -1 };
        for member in self.iter_mut().filter(|it| drives.contains(&it.id())) {
            member.evacuations = member.evacuations.saturating_add_signed(by);
        }
    }

    /// Notes which drives hold the newest log of `chain`, or one of its bases.
    pub(in crate::pool) fn set_log_replicas(
        &mut self,
        replicas: &[Arc<DriveHandle>],
        chain: &Chain,
    ) {
        for member in self.iter_mut() {
            let holds_base = chain.bases().iter().any(|it| member.is_among(&it.holders));
            member.holds_log = holds_base || member.is_among(replicas);
        }
        self.continued_logs = if chain.has_bases() {
            chain.links().to_vec()
        } else {
            Vec::new()
        };
    }

    /// Counts the working drives that hold each of these logs, and returns the lowest count.
    pub(in crate::pool) fn least_holders(&self, logs: &[Link]) -> usize {
        let holders =
            |log: &Link| self.count_where(|it| !it.is_down() && it.is_among(&log.holders));
        logs.iter().map(holders).min().unwrap_or(0)
    }

    /// Whether some of the metadata has too few copies, until the next checkpoint.
    pub(in crate::pool) fn base_lacks_replicas(&self) -> bool {
        let holders = self.least_holders(&self.continued_logs);
        !self.continued_logs.is_empty() && !self.redundancy().is_met_by(holders)
    }

    /// How many copies a commit should have, and how many drives work and are to stay.
    pub(in crate::pool) fn commit_needs(&self) -> (usize, usize) {
        (
            self.rules.log_redundancy.copies(),
            self.count_where(|it| !it.is_down() && !it.is_leaving())
                .max(1),
        )
    }

    /// How many copies these logs lack, besides those that went with lost drives. They lack some if
    /// they were written while too few drives worked, and others have come back since.
    pub(in crate::pool) fn lacking_replicas(&self, logs: &[Link]) -> usize {
        self.redundancy()
            .copies()
            .saturating_sub(self.least_holders(logs) + self.losses())
    }

    /// How many copies of the log there should be. With cache drives it is kept
    /// off the data drives as far as safety allows, so that they can sleep.
    pub(in crate::pool) fn wanted_replicas(&self) -> usize {
        let fit = match self.count_where(|it| it.takes_new() && !it.holds_data()) {
            0 => self.count_where(Member::takes_new),
            caches => caches,
        };
        let copies = self.rules.log_redundancy.copies();
        fit.clamp(copies, copies + SPARE_REPLICAS)
    }

    /// Lets the data drives, and any that join later, stop after this long without use.
    pub(in crate::pool) fn set_standby(&mut self, after: Option<Duration>) {
        self.standby_after = after;
        self.iter().for_each(|member| member.set_standby(after));
    }

    pub(in crate::pool) fn hosts_asked(&self) -> Option<Duration> {
        self.hosts_asked
    }

    pub(in crate::pool) fn set_hosts_asked(&mut self, now: Duration) {
        self.hosts_asked = Some(now);
    }

    /// Notes which hosts are refusing writes, just before they are asked for their room.
    pub(in crate::pool) fn note_full_hosts(&mut self) {
        self.iter_mut().for_each(Member::note_host_asked);
    }

    /// Notes that the groups from `first` up to `next` were checked and mended, or with
    /// `None` all the rest. A stale drive that was checked to the end is current again.
    pub(in crate::pool) fn note_checked(&mut self, first: GroupId, next: Option<GroupId>) {
        for member in self.iter_mut().filter(|member| !member.is_unreachable()) {
            if let Some(from) = member.marks.unchecked_from.filter(|from| *from >= first) {
                member.marks.unchecked_from = next.map(|next| next.max(from));
            }
        }
    }

    pub(in crate::pool) fn has_changes(&self) -> bool {
        self.iter().any(Member::has_changes)
    }

    /// Writes the rows that have changed.
    pub(in crate::pool) fn save(&mut self, db: &mut Db) -> Result<()> {
        let commits = db.has_changes();
        let mut changed = self.iter_mut().filter(|it| commits || it.has_changes());
        changed.try_for_each(|member| member.save(db))
    }
}

#[cfg(test)]
mod tests {
    use crate::pool::testing::{lose, members};

    #[test]
    fn writing_takes_a_majority_of_data_and_cache_drives() {
        for (data, caches, lost, may_write) in [
            (6, 0, &[1, 2][..], true),
            (9, 0, &[1, 2, 3], false),
            (4, 0, &[1], true),
            (4, 0, &[1, 2], false),
            (4, 3, &[1, 5], true),
            (4, 3, &[1, 2], true),
        ] {
            let members = members(&vec![1 << 30; data], caches);
            lose(&members, lost);
            assert_eq!(
                members.lacks_quorum().is_none(),
                may_write,
                "{data}+{caches} without {lost:?}"
            );
        }
    }

    #[test]
    fn cache_drives_keep_the_log_off_the_data_drives_as_far_as_is_safe() {
        let wanted = [0, 1, 3, 4, 6].map(|caches| members(&[1 << 30; 6], caches).wanted_replicas());
        assert_eq!(wanted, [4, 3, 3, 4, 4]);
    }
}
