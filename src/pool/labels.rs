//! Writing the drives' labels, and checking them together with the log.

use std::sync::Arc;

use super::Pool;
use super::journal::Journal;
use super::members::Member;
use crate::drive::label::Label;
use crate::drive::{DriveFile, DriveHandle, Request, evict_all, probe_all};
use crate::error::Result;
use crate::ids::DriveId;
use crate::meta::log::Log;
use crate::meta::replay::Copies;

impl Pool {
    pub(super) fn label_for(&self, member: &Member, journal: &Journal) -> Label {
        Label {
            pool: self.id,
            drive: member.row.id,
            token: member.row.token,
            epoch: journal.epoch.unwrap_or(journal.last_epoch),
            floor: journal.floor,
        }
    }

    /// Returns how many drives took theirs.
    pub(super) fn write_labels(&self, journal: &Journal) -> usize {
        self.write_labels_of(journal, |_| true)
    }

    pub(super) fn write_labels_of(
        &self,
        journal: &Journal,
        is_due: impl Fn(&Member) -> bool,
    ) -> usize {
        let label = |member: &Member| {
            let drive = member.readable().filter(|_| is_due(member))?;
            Some((drive.clone(), self.label_for(member, journal)))
        };
        let labels: Vec<(Arc<DriveHandle>, Label)> =
            self.state.lock().members.iter().filter_map(label).collect();
        let requests: Vec<Request<()>> = labels
            .into_iter()
            .map(|(drive, label)| drive.queue_write(move |drive| label.write(drive)))
            .collect();
        let took = |request: Request<()>| {
            let drive = request.drive.clone();
            request.wait().ok().map(|()| drive)
        };
        let labelled: Vec<Arc<DriveHandle>> = requests.into_iter().filter_map(took).collect();
        // A damaged log is never resumed, so only the label could still be bad.
        for member in self.state.lock().members.among(&labelled) {
            member.damaged_metadata = false;
            member.marks.epoch = journal.epoch.unwrap_or(journal.last_epoch);
        }
        labelled.len()
    }

    fn bad_labels(&self) -> Vec<Arc<DriveHandle>> {
        // Labels are written under this lock.
        let _journal = self.journal.lock();
        let present = self.state.lock().members.present();
        for copy in [0, 1] {
            evict_all(&present, DriveFile::Label(copy));
        }
        let is_bad = |drive: &Arc<DriveHandle>| {
            let read = drive.queue_read(|drive| Ok(Label::read(drive)));
            !matches!(read.wait(), Ok(Ok((_, true))))
        };
        present.into_iter().filter(is_bad).collect()
    }

    /// A large log takes minutes to read, so commits go on meanwhile.
    fn bad_logs(
        &self,
        progress: impl FnMut(u64, u64) -> Result<()>,
    ) -> Result<Vec<Arc<DriveHandle>>> {
        let mut journal = self.journal.lock();
        let (holders, tip) = (journal.holders(), journal.log.as_ref().and_then(Log::tip));
        drop(journal);
        let Some(tip) = tip else {
            return Ok(Vec::new());
        };
        let generation = tip.at.generation;
        evict_all(&holders, DriveFile::Log(generation));
        let bad = Copies::new(self.id, generation, &holders).bad_until(tip, progress)?;
        // A log that was replaced meanwhile has been deleted, which is no damage.
        match self.journal.lock().generation() == Some(generation) {
            true => Ok(bad),
            false => Ok(Vec::new()),
        }
    }

    /// Reads every label and every copy of the log from the disks, and writes
    /// them anew if any is bad. Returns the drives on which one was.
    pub fn mend_metadata(
        self: &Arc<Self>,
        progress: impl FnMut(u64, u64) -> Result<()>,
    ) -> Result<Vec<DriveId>> {
        self.state.lock().check_writable()?;
        let present = self.state.lock().members.present();
        present.iter().for_each(|drive| drive.forget_obstacle());
        let mut bad = self.bad_labels();
        probe_all(&bad);
        bad.extend(self.bad_logs(progress)?);
        if let Some(obstacle) = bad.iter().find_map(|drive| drive.obstacle()) {
            return Err(obstacle.into());
        }
        let journal = self.journal.lock();
        let mut state = self.state.lock();
        state.check_writable()?;
        let mut ids: Vec<DriveId> = Vec::new();
        for member in state.members.among(&bad) {
            member.row.checksum_errors += 1;
            ids.push(member.row.id);
        }
        drop(state);
        if !ids.is_empty() {
            self.write_labels(&journal);
            drop(journal);
            self.checkpoint()?;
        }
        Ok(ids)
    }
}
