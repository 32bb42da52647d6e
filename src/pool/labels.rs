//! Writing the drives' labels, and checking them together with the log.

use std::sync::Arc;

use super::Pool;
use super::journal::Journal;
use super::members::Member;
use crate::drive::label::Label;
use crate::drive::{DriveFile, DriveHandle, Request, check_all, evict_all};
use crate::error::Result;
use crate::ids::DriveId;
use crate::meta::record::Kind;
use crate::meta::replay::{Copies, Depth};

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
        let label =
            |member: &Member| Some((member.readable()?.clone(), self.label_for(member, journal)));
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
        }
        labelled.len()
    }

    /// Reads every label and every copy of the log from the disks, and writes
    /// them anew if any is bad. Returns the drives on which one was.
    pub fn mend_metadata(self: &Arc<Self>) -> Result<Vec<DriveId>> {
        let mut journal = self.journal.lock();
        self.state.lock().check_writable()?;
        let present = self.state.lock().members.present();
        for copy in [0, 1] {
            evict_all(&present, DriveFile::Label(copy));
        }
        let is_bad = |drive: &Arc<DriveHandle>| {
            let read = drive.queue_read(|drive| Ok(Label::read(drive)));
            !matches!(read.wait(), Ok(Ok((_, true))))
        };
        let mut bad: Vec<Arc<DriveHandle>> = present.into_iter().filter(is_bad).collect();
        check_all(&bad);
        let holders = journal.holders();
        if let Some(log) = &journal.log {
            evict_all(&holders, log.file());
            let found =
                Copies::new(self.id, log.generation(), &holders).read(Depth::Thorough, |_| Ok(()));
            let whole = found
                .ok()
                .flatten()
                .filter(|found| Some(found.tip) == log.tip())
                .map_or(Vec::new(), |found| found.holders);
            bad.extend(
                holders
                    .into_iter()
                    .filter(|holder| !whole.iter().any(|good| Arc::ptr_eq(good, holder))),
            );
        }
        let ids: Vec<DriveId> = self
            .state
            .lock()
            .members
            .among(&bad)
            .map(|member| member.row.id)
            .collect();
        if !ids.is_empty() {
            self.state
                .lock()
                .members
                .among(&bad)
                .for_each(|member| member.row.checksum_errors += 1);
            self.write_labels(&journal);
            self.finish_checkpoint(&mut journal)?;
            self.commit_as(&mut journal, Kind::Commit, true)?;
        }
        Ok(ids)
    }
}
