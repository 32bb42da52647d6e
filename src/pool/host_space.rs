//! Asking the drives' host filesystems how much room they have.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use rustix::io::Errno;

use super::Pool;
use super::gate::Writers;
use super::members::{HostRoom, Member};
use super::space::Room;
use super::state::State;
use crate::drive::{Condition, DiskIdentity, DriveHandle, Held, HostSpace, Request};
use crate::ids::DriveId;

/// One part in so many of a host filesystem is left free, for its own bookkeeping.
const HOST_MARGIN_PARTS: u64 = 128;
const MAX_HOST_MARGIN_BYTES: u64 = 256 << 20;
/// Some hosts claim to be endless. This keeps every sum over the drives within 64 bits.
const MAX_AVAILABLE_BYTES: u64 = 1 << 55;
const ASK_EVERY: Duration = Duration::from_secs(1);
/// A host that takes longer to answer is taken to have what it had.
const PATIENCE: Duration = Duration::from_secs(2);

/// What one drive's host said.
struct Answer {
    drive: DriveId,
    /// What the pool had on the drive when it asked.
    used_bytes: u64,
    host: HostSpace,
    held: Held,
    disk: DiskIdentity,
}

impl Answer {
    /// Drives that share a filesystem get equal parts of its free space, so it counts once.
    fn room(&self, state: &State, sharers: u64) -> Option<HostRoom> {
        let member = state.members.get(self.drive)?;
        // What was taken or freed meanwhile may or may not be in the answer.
        let used_bytes = state.log_budget().used_on(member).min(self.used_bytes);
        // The pool counts the columns that a replacement lacks, though they aren't on its host yet.
        let used = state.groups().on_drive(self.drive);
        let used_bytes = used_bytes.saturating_sub(used.missing_bytes);
        // Where holes can't be punched, the gaps in the columns are still the pool's.
        let (taken_bytes, column_bytes) = (used.taken_bytes, self.host.column_bytes);
        let gaps_bytes = column_bytes.unwrap_or(0).saturating_sub(taken_bytes);
        // Room that one drive gives up may be taken by another on the same host, so
        // there it is kept for emergencies and not promised to writers.
        let dirty_held_bytes = self.held.dirty_bytes * u64::from(sharers == 1);
        let share_bytes = (self.host.available_bytes / sharers).min(MAX_AVAILABLE_BYTES);
        // A checkpoint that is being written, the zeros ahead of the log and the log's hold all take
        // room on the host. They lie in the room that the pool keeps for its log, so they are added back.
        let counted_bytes = state.log_budget().used_on(member) - taken_bytes;
        let for_log_bytes =
            self.held.log_bytes + self.held.in_logs_bytes.saturating_sub(counted_bytes);
        let whole_bytes = used_bytes + gaps_bytes + dirty_held_bytes + for_log_bytes + share_bytes;
        Some(HostRoom {
            total_bytes: whole_bytes - (whole_bytes / HOST_MARGIN_PARTS).min(MAX_HOST_MARGIN_BYTES),
            dirty_held_bytes,
            size_bytes: (self.host.size_bytes / sharers).min(MAX_AVAILABLE_BYTES),
            backing: self.host.backing,
        })
    }
}

/// Whether the hosts' last answers are too old to go by.
pub(super) fn is_outdated(state: &State, now: Duration) -> bool {
    let asked = state.members.hosts_asked();
    asked.is_none_or(|asked| now > asked + ASK_EVERY)
}

/// Notices the files that others have put on the hosts, unless asking would wake a drive
/// or hold up a write.
pub(super) fn refresh_if_due(pool: &Pool) {
    let (mut state, now) = (pool.state.lock(), pool.elapsed());
    let is_prompt = |drive: &Arc<DriveHandle>| !drive.is_asleep() && !drive.is_slow();
    let is_due = is_outdated(&state, now)
        && state.dirty.batches_in_flight() == 0
        && state.members.present().iter().all(is_prompt);
    // A host that has just refused a write has less than it last said.
    if is_due || state.members.iter().any(Member::has_just_run_out) {
        state.members.set_hosts_asked(now);
        drop(state);
        pool.refresh_host_space();
    }
}

/// Has each drive take the room that it should hold on its host.
pub(super) fn adjust_reserves(pool: &Pool) -> Vec<Request<()>> {
    let present = pool.state.lock().members.present();
    let prompt = present.iter().filter(|drive| !drive.is_slow());
    prompt.filter_map(DriveHandle::adjust_reserve).collect()
}

fn ask_hosts(pool: &Pool) -> Vec<Answer> {
    let mut state = pool.state.lock();
    state.members.note_full_hosts();
    let measure = |member: &Member| {
        let used_bytes = state.log_budget().used_on(member);
        Some((member.id(), used_bytes, member.readable()?.clone()))
    };
    let drives: Vec<(DriveId, u64, Arc<DriveHandle>)> =
        state.members.iter().filter_map(measure).collect();
    let wants_to_write = state.gate.writers() != Writers::Nobody;
    drop(state);
    let ask = drives.iter().map(|it| {
        it.2.queue_read(|drive| Ok((drive.space()?, drive.drive.disk())))
    });
    let requests: Vec<Request<((HostSpace, Held), DiskIdentity)>> = ask.collect();
    let mut answers: Vec<Answer> = Vec::new();
    for ((drive, used_bytes, handle), request) in drives.into_iter().zip(requests) {
        let Some(Ok(((host, held), disk))) = request.wait_unless_slow(PATIENCE) else {
            continue;
        };
        if host.is_read_only && wants_to_write && handle.condition() != Condition::Failed {
            handle.fail(&Errno::ROFS.into());
        }
        answers.push(Answer {
            drive,
            used_bytes,
            host,
            held,
            disk,
        });
    }
    answers
}

impl Pool {
    /// For `statfs`. It wakes no drive.
    pub fn room(&self) -> Room {
        refresh_if_due(self);
        self.state.lock().room()
    }

    /// Asks every drive's host how much is free.
    pub(super) fn refresh_host_space(&self) {
        for request in adjust_reserves(self) {
            request.wait_unless_slow(PATIENCE);
        }
        let answers = ask_hosts(self);
        let mut sharers: BTreeMap<u64, u64> = BTreeMap::new();
        for answer in &answers {
            *sharers.entry(answer.host.backing.filesystem).or_default() += 1;
        }
        let mut state = self.state.lock();
        for answer in answers {
            if let Some(room) = answer.room(&state, sharers[&answer.host.backing.filesystem])
                && let Some(member) = state.members.get_mut(answer.drive)
            {
                member.set_host(room);
                member.set_disk(answer.disk);
            }
        }
        state.members.set_hosts_asked(self.elapsed());
        state.refresh();
    }
}
