//! Drives that leave a pool in use for a while, and come back.
//!
//! Blocks that were written meanwhile skip the drive, or have its column marked as missing. Those that
//! it may have dropped are marked as missing by their commit. So all that the rows say it has is current, and it is
//! used at once. Upkeep then gives it its share of the rest.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use super::drives::Drives;
use super::stale::{lacks_data, mark_stale};
use super::sweep::{begin_sweep, remove_leftovers};
use super::tolerance::losses_tolerated;
use crate::drive::label::Tag;
use crate::drive::{Drive, DriveFile, DriveHandle, Stage, drain_all, evict_all};
use crate::error::{Error, Result, shown};
use crate::ids::{BlockId, DriveId};
use crate::meta::lineage::Standing;
use crate::meta::lineage::{Kinship, Witness};
use crate::meta::record::Kind;
use crate::meta::{DriveRow, Protection};
use crate::pool::commit::commit_as;
use crate::pool::file::measure_read_cache;
use crate::pool::journal::Journal;
use crate::pool::members::{Labelled, Member, identify, refuse};
use crate::pool::state::State;
use crate::pool::{Event, Pool};

/// A drive that is down.
#[derive(Clone, Debug)]
pub struct Absence {
    pub row: DriveRow,
    pub stage: Stage,
    /// It was in use at some time since the pool was opened.
    pub was_in_use: bool,
    /// A call on it is still to return, and could yet write to the disk.
    pub is_hung: bool,
    /// A job is emptying it.
    pub is_leaving: bool,
}

/// A drive that is about to be taken back.
struct Returning {
    id: DriveId,
    token: u64,
    old: Option<Arc<DriveHandle>>,
    /// The same as `old`, if that still has the drive's files.
    handle: Arc<DriveHandle>,
    files: Vec<DriveFile>,
    is_stale: bool,
}

fn is_hung(member: &Member) -> bool {
    member.stage().is_gone() && member.handle().is_some_and(|old| !old.has_come_to_rest())
}

fn member(state: &State, id: DriveId) -> Result<&Member> {
    let why = || format!("the pool has no drive {id}; `mendfs status` lists them");
    state.members.get(id).ok_or_else(|| Error::Refused(why()))
}

impl Drives<'_> {
    pub fn absences(&self) -> Vec<Absence> {
        let absence = |member: &Member| Absence {
            row: member.row(),
            stage: member.stage(),
            was_in_use: member.handle().is_some(),
            is_hung: is_hung(member),
            is_leaving: member.is_leaving(),
        };
        let state = self.pool.state.lock();
        let down = state.members.iter().filter(|member| member.is_down());
        down.map(absence).collect()
    }

    /// The paths of the drives whose files are open.
    pub fn paths_in_use(&self) -> Vec<PathBuf> {
        let state = self.pool.state.lock();
        let members = state.members.iter();
        let handles = members.flat_map(|member| [member.handle(), member.predecessor()]);
        let open = handles.flatten().filter(|drive| !drive.stage().is_gone());
        open.map(|drive| drive.path().to_owned()).collect()
    }

    /// How a drive's history stands to the pool's. It reads the ends of its logs.
    fn kinship_of(&self, drive: &Labelled) -> Result<Kinship> {
        let witness = Witness {
            tag: drive.label.tag,
            last_commits: drive.last_commits(None),
            ..Witness::default()
        };
        Ok(self.pool.state.lock().db.lineage()?.kinship(&witness))
    }

    /// Has `status` say why a drive that is down stays so.
    pub fn explain_absence(&self, drive: DriveId, why: String) {
        self.pool.state.lock().members.set_note(drive, why);
    }

    /// Records that the pool is to be made safe without some drives. The next commit stores that.
    /// It also clears the mark of a replacement that was full, and has been rebuilt since.
    pub fn wish_protection(&self, drives: &[DriveId]) {
        use Protection::{Begun, None};
        let State { members, space, .. } = &mut *self.pool.state.lock();
        let lacks = |id: DriveId| space.groups().on_drive(id).missing_columns > 0;
        members.move_protection(|it| drives.contains(&it.id()), None, Begun);
        members.move_protection(|it| !it.is_down() && !lacks(it.id()), Begun, None);
    }

    /// Records that the pool is safe without those of some drives that are still down.
    pub fn write_off(&self, drives: &[DriveId]) -> Result<()> {
        // An earlier log that this one builds on may have one of its copies on those drives.
        if self.pool.journal.lock().chain().has_bases() {
            self.pool.checkpoint()?;
        }
        let mut state = self.pool.lock_writable()?;
        let is_due = |member: &Member| member.is_down() && drives.contains(&member.id());
        state
            .members
            .move_protection(is_due, Protection::Begun, Protection::Done);
        state.space.await_commit_for_safety();
        drop(state);
        self.pool.commit()
    }

    /// Lets go of a drive, so that its disk can be unmounted.
    pub fn take_offline(&self, id: DriveId) -> Result<()> {
        let _alone = self.pool.taking_back.lock();
        check_can_go(&self.pool.state.lock(), id)?;
        let ids = [id];
        let _leaving = self.start_leaving(&ids);
        // The commit syncs all that the drive was given, so that it lacks nothing when it returns.
        if self.pool.read_only().is_none() {
            commit_and_relabel(self.pool, &mut self.pool.journal.lock(), id)?;
        }
        let _between_commits = self.pool.journal.lock();
        let handle = check_can_go(&self.pool.state.lock(), id)?;
        handle.iter().for_each(DriveHandle::take_offline);
        let members = &mut self.pool.state.lock().members;
        members.get_mut(id).into_iter().for_each(Member::keep_out);
        Ok(())
    }

    /// Puts the member that a directory is back into use. Returns its id.
    pub fn take_back(&self, drive: &Arc<dyn Drive>) -> Result<DriveId> {
        let path = shown(drive.path());
        let Some(id) = self.member_at(drive)? else {
            return self.take_back_predecessor(drive)?.ok_or_else(|| {
                self.explain_former(drive).unwrap_or_else(|| {
                    Error::Refused(format!(
                        "{path} is not a drive of this pool, or can't be read; is its disk mounted?"
                    ))
                })
            });
        };
        let _alone = self.pool.taking_back.lock();
        let Some(returning) = examine(self.pool, id, drive)? else {
            return Ok(id);
        };
        let handle = returning.handle.clone();
        let is_writing = attach(self.pool, returning)?;
        measure_read_cache(self.pool);
        self.pool.refresh_host_space();
        if is_writing {
            commit_return(self.pool, id);
            drain_all(std::slice::from_ref(&handle));
        }
        if handle.stage() != Stage::Online {
            return refuse(format!(
                "{path} is back, but takes no writes; check its disk"
            ));
        }
        log::info!("drive {id} ({path}) is in use again");
        let path = handle.path().to_owned();
        self.pool
            .events
            .send(Event::DriveReturned { drive: id, path });
        Ok(id)
    }
}

/// Commits, and then raises the epoch in a drive's label, so that any copy made of it until now is
/// seen to be older. If the drive is stale, only its old epoch shows that until the commit does.
fn commit_and_relabel(pool: &Pool, journal: &mut Journal, id: DriveId) -> Result<()> {
    commit_as(pool, journal, Kind::Commit, true)?;
    let labels = journal.labels();
    let labels = labels.newer_than(pool.state.lock().members.get(id).into_iter());
    labels.write(&pool.state, |member| member.id() == id && !member.is_down());
    Ok(())
}

/// Data that wasn't durable yet may have gone with several drives at once. No commit can then
/// be made without giving up the older data that it replaces, so the pool takes no more.
fn commit_return(pool: &Pool, id: DriveId) {
    let mut journal = pool.journal.lock();
    match commit_and_relabel(pool, &mut journal, id) {
        Err(Error::Unwritable(_)) if journal.cut().has_doubtful_block() => {
            let why = "several drives dropped out at once, with data that wasn't durable yet; bring back any that is still lost, or mount again to go back to the last commit";
            log::error!("the pool is read-only: {why}");
            pool.state.lock().gate.shut(why);
        }
        Err(error) => log::warn!("the commit after drive {id} came back failed: {error}"),
        Ok(()) => {}
    }
}

/// The drive's handle, unless letting go of it would cost data or the quorum.
fn check_can_go(state: &State, id: DriveId) -> Result<Option<Arc<DriveHandle>>> {
    let member = member(state, id)?;
    let name = member.name();
    if !member.is_down() && !state.members.has_quorum_without(Some(id)) {
        return refuse(format!(
            "too few drives would be left to write without {name}; bring another back first"
        ));
    }
    if !member.is_unreachable() && losses_tolerated(state, Some(id)).is_none() {
        return refuse(format!(
            "some data couldn't be read without {name}; run `mendfs repair` first"
        ));
    }
    Ok(member.handle().cloned())
}

/// Locks the drive, and finds out from its disk whether it works and what it lacks. `None`
/// if it is in use already.
fn examine(pool: &Pool, id: DriveId, drive: &Arc<dyn Drive>) -> Result<Option<Returning>> {
    let path = shown(drive.path());
    let mut journal = pool.journal.lock();
    let state = pool.state.lock();
    let member = member(&state, id)?;
    if member.readable().is_some() && member.path() != drive.path() {
        let name = member.name();
        return refuse(format!(
            "{path} is {name}, which is in use under that path; to move it, take it offline first"
        ));
    }
    if !member.is_down() {
        return Ok(None);
    }
    if is_hung(member) {
        return refuse(format!(
            "{} has yet to answer an earlier call; check its disk",
            member.name()
        ));
    }
    let mut unsynced: BTreeSet<BlockId> = state.space.unsynced_blocks().collect();
    unsynced.extend(journal.cut().unsynced_blocks());
    let label = journal.is_writing().then(|| journal.labels().of(member));
    // Only a write shows that it takes writes again, even if the pool is making none.
    let tries_a_write = label.is_some() || member.stage() == Stage::Failed;
    let (token, old) = (member.token(), member.handle().cloned());
    let kept = member.readable().cloned();
    drop((state, journal));

    // A failed drive stays a last resort if this goes badly, so it is tried through another handle.
    let probe = match &kept {
        Some(kept) => DriveHandle::borrowing(kept.drive.clone(), &pool.host),
        None => DriveHandle::new(drive.clone(), &pool.host),
    };
    let at = || Error::at(drive.path());
    if kept.is_none() && !probe.queue_read(DriveHandle::lock).wait().map_err(at())? {
        return Err(Error::InUse {
            path: drive.path().to_owned(),
            pool: None,
        });
    }
    (0..2).for_each(|copy| evict_all(std::slice::from_ref(&probe), DriveFile::Label(copy)));
    let is_it = |found: &Labelled| pool.drives().member_with(&found.label) == Some(id);
    let Some(found) = identify(&probe)?.filter(is_it) else {
        return refuse(format!("the label of {path} can't be read from its disk"));
    };
    let kinship = pool.drives().kinship_of(&found)?;
    if kinship == Kinship::Later && label.is_none() {
        return refuse(format!(
            "{path} has newer data than the drives that this mount was made from; unmount the pool, and mount it again with all of them"
        ));
    }
    // An old-format label has no tag, so only its epoch shows that it was mounted elsewhere.
    if kinship != Kinship::Ancestor
        || label
            .is_some_and(|ours| found.label.tag == Tag::NONE && found.label.epoch > ours.epoch + 1)
    {
        return refuse(format!(
            "{path} has been written by another copy of the pool, and is left alone; to give up what it has, unmount the pool, and run `mendfs repair` with it and --keep"
        ));
    }
    let standing = pool.state.lock().members.standing_of(&found.label);
    let is_stale = standing == Standing::Outdated || lacks_data(pool, (id, &probe), &unsynced)?;
    let rewrite = || probe.queue_write(move |it| found.label.write(it)).wait();
    let written = tries_a_write.then(rewrite);
    // A failed drive must prove that it takes writes. A lost one is worth having even if it doesn't.
    if kept.is_some() {
        written.transpose().map_err(at())?;
    }
    let handle = kept.unwrap_or(probe);
    let files = handle.queue_read(DriveHandle::take_stock).wait();
    let files = files.map_err(at())?;
    Ok(Some(Returning {
        id,
        token,
        old,
        handle,
        files,
        is_stale,
    }))
}

/// Returns whether the pool takes writes now.
fn attach(pool: &Pool, drive: Returning) -> Result<bool> {
    let (id, handle, files) = (drive.id, drive.handle, drive.files);
    // A commit that has been cut must sync the handles that its blocks were written to.
    let mut journal = pool.journal.lock();
    let state: &mut State = &mut pool.state.lock();
    let is_as_before = |member: &&mut Member| {
        member.is_down()
            && member.token() == drive.token
            && member.handle().map(Arc::as_ptr) == drive.old.as_ref().map(Arc::as_ptr)
    };
    let Some(member) = state.members.get_mut(id).filter(is_as_before) else {
        return refuse(format!(
            "drive {id} has changed meanwhile; see `mendfs status`"
        ));
    };
    if drive.is_stale {
        mark_stale(member);
    }
    let old = drive.old.filter(|_| !drive.is_stale);
    journal.note_return(old.as_ref(), &handle, &files);
    old.iter()
        .for_each(|old| state.db.note_return(old, &handle, &files));
    // If no event has told of its loss yet, one must before the drive is in use again.
    pool.events.poll(state);
    state.members.take_back(id, handle.clone());
    if journal.is_writing() {
        if state.members.lacking_replicas(journal.chain().links()) > 0 {
            state.space.await_commit_for_safety();
        }
        remove_leftovers(&mut journal, state, &handle, &files);
        begin_sweep(&mut state.db);
    }
    state.refresh();
    let may_write =
        journal.is_writing() && state.gate.may_reopen() && state.members.has_quorum_without(None);
    if may_write && !state.gate.is_open() {
        log::info!("the pool takes writes again");
        state.gate.open();
    } else if !journal.is_writing()
        && state.gate.may_reopen()
        && state.members.has_quorum_without(None)
    {
        state
            .gate
            .shut("it was mounted with too few drives; mount it again to write");
    }
    Ok(may_write && state.check_writable().is_ok())
}
