//! Starting to write to a pool that has been opened.
//!
//! It first raises the epoch in a quorum of the labels, and commits. From then on, no log
//! that an absent drive may hold can outrank this history. The labels then get the epoch's tag, and
//! only after that is any column written or any file deleted.
//!
//! The same two steps bring a pool up to date. A program of format version 1 takes a record that
//! it doesn't know for the torn end of the log, and would go back to an older state. So the labels
//! get the new flags first, which makes that program refuse the pool.

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::sweep::{begin_sweep, remove_leftovers};
use super::unlock::count_old_blocks;
use crate::drive::{DriveFile, DriveHandle, Generation, ask_all};
use crate::error::{Error, Result};
use crate::layout::safety::Quorum;
use crate::meta::Counter;
use crate::meta::record::Kind;
use crate::pool::Pool;
use crate::pool::commit::{commit_as, mirror_step};
use crate::pool::file::trim_read_cache;
use crate::pool::gate::{UNCOMMITTED_INOS, Writers};
use crate::pool::journal::{Journal, Labels};
use crate::pool::members::{Member, Members};
use crate::pool::space::HostHolds;
use crate::pool::state::State;

/// What a pool that starts writing must make up for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Start {
    Clean,
    /// A drive that was away may have space taken that no block names.
    DrivesChanged,
    /// Any drive may have space taken that no block names, and inode numbers may have been
    /// given out and forgotten.
    AfterCrash,
}

/// Starts writing if the pool was opened for that, and says whether it did. Drives that are
/// too few, full or failing can still be read, and a repair may bring more. `needed` covers
/// the logs that a later opening may have to fall back on.
pub(super) fn start_if_able(
    pool: &Pool,
    start: Start,
    needed: RangeInclusive<Generation>,
) -> Result<bool> {
    let mut state = pool.state.lock();
    if state.gate.writers() == Writers::Nobody {
        return Ok(false);
    }
    if let Some(why) = state.members.lacks_quorum() {
        state.gate.shut(why);
        return Ok(false);
    }
    drop(state);
    // Logs that aren't needed are deleted first, since the new log may need their room.
    for (drive, files) in list_drives(pool) {
        for file in files {
            if matches!(file, DriveFile::Log(log) if !needed.contains(&log)) {
                drive.remove(file);
            }
        }
    }
    match start_writing(pool, start) {
        Err(error @ (Error::Unwritable(_) | Error::Full | Error::Obstructed(_))) => {
            let mut state = pool.state.lock();
            state.db.check_sound()?;
            let why = why_it_cant_start(&state.members, &error);
            state.gate.shut(why);
            Ok(false)
        }
        started => started.map(|()| true),
    }
}

/// A pool that can't start writing can't delete files either, so it mustn't advise that.
fn why_it_cant_start(members: &Members, error: &Error) -> String {
    let full: Vec<String> = members.full().map(Member::name).collect();
    match error {
        Error::Full if !full.is_empty() => format!(
            "there is no room for the metadata on the disk of {}; delete other files there, and mount again",
            full.join(", ")
        ),
        _ => error.to_string(),
    }
}

pub(super) fn start_writing(pool: &Pool, start: Start) -> Result<()> {
    let mut journal = pool.journal.lock();
    let mut state = pool.state.lock();
    state.gate.shut("it is starting");
    let must_skip = start == Start::AfterCrash || state.db.counter(Counter::MustSkipInos) != 0;
    let is_locked = pool.keys.is_locked();
    state
        .db
        .set_counter(Counter::MustSkipInos, (must_skip && is_locked).into());
    if must_skip && !is_locked {
        state.db.add(Counter::LastIno, UNCOMMITTED_INOS as i64);
    }
    count_old_blocks(&mut state);
    if start != Start::Clean {
        begin_sweep(&mut state.db);
    }
    let present = state.members.present();
    drop(state);
    // A power cut may have brought back cache files that were deleted.
    trim_read_cache(pool);
    ask_all(&present, DriveHandle::take_stock);
    // A log is resumed only after a clean close with every drive, which leaves nothing behind.
    let may_have_leftovers = journal.generation().is_none();
    hold_room(&mut pool.state.lock(), may_have_leftovers);
    journal.set_writing(true);
    if let Err(error) = begin_epoch(pool, &mut journal) {
        journal.set_writing(false);
        pool.state.lock().gate.shut(error.to_string());
        return Err(error);
    }
    // Even a clean close leaves the files that a host refused to delete.
    for (drive, files) in list_drives(pool) {
        remove_leftovers(&mut journal, &pool.state.lock(), &drive, &files);
    }
    // Labelling has woken every drive, so writing the mirrors now costs no spin-up.
    mirror_step(pool, journal.chain(), None);
    let mut state = pool.state.lock();
    state.gate.open();
    hold_room(&mut state, false);
    // An offline job has no upkeep in the background, so it does the sweep itself.
    let sweeps_now = state.gate.writers() == Writers::Job;
    drop(state);
    while sweeps_now && pool.sweep_step()? {}
    pool.refresh_host_space();
    Ok(())
}

fn hold_room(state: &mut State, may_have_leftovers: bool) {
    let for_dirty_data = state.gate.writers() == Writers::Users;
    state.space.hold_room(HostHolds {
        for_dirty_data,
        may_have_leftovers,
    });
    state.refresh();
}

/// Labels the drives and commits. Until the commit records that a drive is stale, only its
/// old label shows that. So stale drives are labelled last, unless the majority needs them.
fn begin_epoch(pool: &Pool, journal: &mut Journal) -> Result<()> {
    let (drives, quorum) = pool.view(|state| (state.members.count(), state.members.rules.quorum));
    let mut labelled = journal.labels().write(&pool.state, |it| !it.is_stale());
    if !Quorum::Majority.is_met_by(labelled, drives) {
        labelled += journal.labels().write(&pool.state, Member::is_stale);
    }
    if !quorum.is_met_by(labelled, drives) {
        let why = "most of its drives take no writes; check them, or mount with -o ro";
        let obstacle = pool.state.lock().members.obstacle();
        return Err(obstacle.map_or_else(|| Error::Unwritable(why.into()), Error::from));
    }
    commit_epoch(pool, journal, journal.labels(), |journal| {
        commit_as(pool, journal, Kind::Commit, true)
    })
}

/// Has `commit` list the epoch that `labels` were given, and then gives every label its tag.
pub(super) fn commit_epoch(
    pool: &Pool,
    journal: &mut Journal,
    labels: Labels,
    commit: impl FnOnce(&mut Journal) -> Result<()>,
) -> Result<()> {
    let tag = journal.list_epoch(&labels, &mut pool.state.lock())?;
    commit(journal)?;
    journal.publish_epoch(tag, &pool.state);
    pool.state_dir.remember(&journal.roll(&pool.state));
    Ok(())
}

fn list_drives(pool: &Pool) -> Vec<(Arc<DriveHandle>, Vec<DriveFile>)> {
    let present = pool.state.lock().members.present();
    let listings = ask_all(&present, DriveHandle::files).into_iter();
    let listings = listings.map(Result::unwrap_or_default);
    present.into_iter().zip(listings).collect()
}
