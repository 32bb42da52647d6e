//! Asking the drives' host filesystems how much room they have.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use rustix::io::Errno;

use super::Pool;
use super::members::Member;
use crate::drive::{Condition, DriveHandle, Held, HostSpace, Request};
use crate::error::shown;
use crate::ids::DriveId;

/// Left free on a host filesystem, for its own bookkeeping.
const MAX_HOST_MARGIN_BYTES: u64 = 256 << 20;
pub(super) const ASK_HOSTS_EVERY: Duration = Duration::from_secs(1);
/// A host that takes longer is taken to have what it had.
const HOST_PATIENCE: Duration = Duration::from_secs(2);

impl Pool {
    /// Notices the files that others have put on the hosts since the last write.
    pub(super) fn refresh_hosts(&self) {
        let (mut state, now) = (self.state.lock(), self.elapsed());
        let asked = state.reckoning.hosts_asked;
        let prompt = |drive: &Arc<DriveHandle>| !drive.is_asleep() && !drive.is_slow();
        // A host that has just refused a write has less than it last said.
        let has_run_out = |member: &Member| {
            let reserve = member.readable().map(|drive| &drive.reserve);
            reserve.is_some_and(|reserve| reserve.has_run_out()) && !member.had_run_out
        };
        let is_due = asked.is_none_or(|asked| now > asked + ASK_HOSTS_EVERY)
            && state.dirty.batches_in_flight() == 0
            && state.members.present().iter().all(prompt);
        if is_due || state.members.iter().any(has_run_out) {
            state.reckoning.hosts_asked = Some(now);
            drop(state);
            self.ask_hosts();
        }
    }

    /// As [`Pool::ask_hosts`], once they have been given back all that was freed.
    pub fn ask_hosts_when_tidy(&self) {
        let present = self.state.lock().members.present();
        let awake = present.iter().filter(|drive| !drive.is_asleep());
        let requests: Vec<Request<()>> = awake.map(|drive| drive.queue_write(|_| Ok(()))).collect();
        requests
            .into_iter()
            .for_each(|request| drop(request.wait()));
        self.ask_hosts();
    }

    /// Has each drive take the room that it should hold on its host.
    pub(super) fn adjust_reserves(&self) -> Vec<Request<()>> {
        let present = self.state.lock().members.present();
        let prompt = present.iter().filter(|drive| !drive.is_slow());
        prompt.filter_map(DriveHandle::adjust_reserve).collect()
    }

    /// Asks the host filesystems how much is free. Drives that share one get
    /// equal parts of it, so it counts once.
    pub fn ask_hosts(&self) {
        for request in self.adjust_reserves() {
            request.wait_unless_slow(HOST_PATIENCE);
        }
        let mut state = self.state.lock();
        for member in state.members.iter_mut() {
            member.had_run_out =
                (member.readable()).is_some_and(|drive| drive.reserve.has_run_out());
        }
        let ask = |member: &Member| {
            let handle = member.readable()?.clone();
            Some((member.row.id, state.used_on(member), handle))
        };
        let drives: Vec<(DriveId, u64, Arc<DriveHandle>)> =
            state.members.iter().filter_map(ask).collect();
        let wants_to_write = state.may_start_writing;
        drop(state);
        let requests: Vec<Request<(HostSpace, Held)>> = drives
            .iter()
            .map(|(.., handle)| handle.queue_read(DriveHandle::space))
            .collect();
        let mut answers: Vec<(DriveId, u64, HostSpace, Held)> = Vec::new();
        let mut sharers: BTreeMap<u64, u64> = BTreeMap::new();
        for ((id, used_bytes, handle), request) in drives.into_iter().zip(requests) {
            let Some(Ok((host, held))) = request.wait_unless_slow(HOST_PATIENCE) else {
                continue;
            };
            if host.is_read_only && wants_to_write && handle.condition() != Condition::Failed {
                handle.fail(&Errno::ROFS.into());
            }
            *sharers.entry(host.backing.filesystem).or_default() += 1;
            answers.push((id, used_bytes, host, held));
        }

        let mut state = self.state.lock();
        for (id, used_before_bytes, host, mut held) in answers {
            let Some(member) = state.members.get(id) else {
                continue;
            };
            // What was taken or freed meanwhile may or may not be in the answer.
            let used_bytes = state.used_on(member).min(used_before_bytes);
            // Where holes can't be punched, the gaps in the columns are still ours.
            let taken_bytes = state.space.sums.on_drive(id).taken_bytes;
            let gaps_bytes = host.column_bytes.unwrap_or(0).saturating_sub(taken_bytes);
            let share_bytes = host.available_bytes / sharers[&host.backing.filesystem];
            // Room that one drive gives up may be taken by another on the same host,
            // so there it is kept for emergencies and not promised to writers.
            held.dirty_bytes *= u64::from(sharers[&host.backing.filesystem] == 1);
            let whole_bytes = used_bytes
                + gaps_bytes
                + held.dirty_bytes
                + held.log_bytes
                + share_bytes.min(1 << 55);
            if let Some(member) = state.members.get_mut(id) {
                member.backing = Some(host.backing);
                member.dirty_held_bytes = held.dirty_bytes;
                member.host_bytes =
                    Some(whole_bytes - (whole_bytes / 128).min(MAX_HOST_MARGIN_BYTES));
            }
        }
        state.reckoning.hosts_asked = Some(self.elapsed());
        state.reckon();
    }

    /// A warning, if a drive is on the same disk as another.
    pub fn shared_disk_warning(&self, id: DriveId) -> Option<String> {
        let state = self.state.lock();
        let new = state.members.get(id)?;
        let disk = new.backing?.disk;
        let is_sharer = |other: &&Member| {
            other.row.id != id && other.backing.is_some_and(|backing| backing.disk == disk)
        };
        let other = state.members.iter().find(is_sharer)?;
        Some(format!(
            "{} shares a disk with drive {} ({}), so one failure would take both",
            shown(&new.row.path),
            other.row.id,
            shown(&other.row.path)
        ))
    }
}
