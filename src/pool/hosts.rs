//! Asking the drives' host filesystems how much room they have.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::Pool;
use super::members::Member;
use crate::drive::{DriveHandle, HostSpace, Request};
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
        if asked.is_none_or(|asked| now > asked + ASK_HOSTS_EVERY)
            && state.dirty.batches_in_flight() == 0
            && state.members.present().iter().all(prompt)
        {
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

    /// Asks the host filesystems how much is free. Drives that share one get
    /// equal parts of it, so it counts once.
    pub fn ask_hosts(&self) {
        let state = self.state.lock();
        let ask = |member: &Member| {
            let handle = member.readable()?.clone();
            Some((member.row.id, state.used_on(member), handle))
        };
        let drives: Vec<_> = state.members.iter().filter_map(ask).collect();
        drop(state);
        let requests: Vec<Request<HostSpace>> = drives
            .iter()
            .map(|(.., handle)| handle.queue_read(|handle| handle.drive.space()))
            .collect();
        let answers: Vec<(DriveId, u64, HostSpace)> = (drives.iter().zip(requests))
            .filter_map(|((id, used_bytes, _), request)| {
                let host = request.wait_unless_slow(HOST_PATIENCE)?.ok()?;
                Some((*id, *used_bytes, host))
            })
            .collect();
        let mut sharers: BTreeMap<u64, u64> = BTreeMap::new();
        answers
            .iter()
            .for_each(|(.., host)| *sharers.entry(host.device).or_default() += 1);

        let mut state = self.state.lock();
        for (id, used_before_bytes, host) in &answers {
            // What was taken or freed meanwhile may or may not be in the answer.
            let used_bytes = state
                .members
                .get(*id)
                .map_or(0, |member| state.used_on(member).min(*used_before_bytes));
            let whole_bytes =
                used_bytes + (host.available_bytes / sharers[&host.device]).min(1 << 55);
            if let Some(member) = state.members.get_mut(*id) {
                member.host_bytes =
                    Some(whole_bytes - (whole_bytes / 128).min(MAX_HOST_MARGIN_BYTES));
            }
        }
        state.reckoning.hosts_asked = Some(self.elapsed());
        state.reckon();
    }
}
