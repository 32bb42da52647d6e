//! Finding the newest commit on the drives, and getting a database that equals it.
//!
//! A commit counts once it is on one drive more than the pool may lose, or on all of a quorum. So
//! the newest log among the drives of a quorum is the truth.

use crate::drive::{DriveFile, Features, Generation};
use crate::error::{Error, Result};
use crate::meta::log::Tip;
use crate::meta::record::Kind;
use crate::meta::replay::{Depth, Found};
use crate::meta::workspace::Workspace;
use crate::meta::{Db, Logs};
use crate::pool::members::Scan;
use crate::seal::Keys;

/// What the drives' labels and logs say of the pool's history.
pub struct History {
    logs: Logs,
    mirrors: Logs,
    pub(super) floor: Generation,
    /// The flags that any of the labels has.
    pub(super) features: Features,
    /// The highest epoch that any drive knows of.
    pub(super) last_epoch: u64,
    /// Whether every drive that is there took part in that epoch.
    all_current: bool,
}

impl History {
    /// With `from_disks`, no log is read from a host's cache.
    pub fn of(scan: &Scan, from_disks: bool) -> History {
        let (mut logs, mut mirrors) = (Logs::new(scan.pool), Logs::new(scan.pool));
        for drive in &scan.drives {
            for file in &drive.files {
                match *file {
                    DriveFile::Log(log) => logs.add(&drive.handle, log),
                    DriveFile::Mirror(log) => mirrors.add(&drive.handle, log),
                    _ => {}
                }
            }
        }
        if from_disks {
            logs.evict();
        }
        let labels = || scan.drives.iter().map(|drive| &drive.label);
        let of_logs = logs.newest().map_or(0, |newest| newest.epoch);
        let last_epoch = labels().map(|label| label.epoch).fold(of_logs, u64::max);
        let floor = labels().map(|label| label.floor).max().unwrap_or_default();
        History {
            floor,
            features: scan.features(),
            last_epoch,
            all_current: labels().all(|label| label.epoch == last_epoch),
            logs,
            mirrors,
        }
    }

    /// The same history, for an opening whose epoch must outrank all that `others` have had.
    pub fn outranking(self, others: &Scan) -> History {
        let others = History::of(others, false);
        History {
            features: self.features | others.features,
            last_epoch: self.last_epoch.max(others.last_epoch),
            all_current: false,
            ..self
        }
    }

    /// Whether some drive was away the last time that the pool was written.
    pub fn has_returning_drive(&self) -> bool {
        !self.all_current
    }

    /// Whether commits may be appended to the log that was found, provided that no drive is lost.
    /// These conditions make it certain that no drive has a longer copy of it, or a later log.
    pub(super) fn can_resume(&self, found: &Found) -> bool {
        found.tip.header.kind == Kind::Closed
            && self.all_current
            && self.logs.count() == found.chain.links().len()
            && found.damaged.is_empty()
    }

    /// A database at the newest commit of the logs, or of the mirrors if no log has one. Without a
    /// `workspace`, the database is kept in memory.
    pub fn recover(
        &mut self,
        workspace: Option<Workspace>,
        keys: &Keys,
        depth: Depth,
    ) -> Result<(Db, Found)> {
        let catch_up = |db: &mut Db, known: Tip| self.logs.catch_up(db, self.floor, known);
        let fill = |db: &mut Db| {
            let found = match self.logs.rebuild(db, self.floor, depth)? {
                None => self.mirrors.rebuild(db, Generation::default(), depth)?,
                found => found,
            };
            let why = "none of these drives holds the pool's current metadata, so some are absent or are from a copy of the pool";
            found.ok_or_else(|| Error::Refused(why.into()))
        };
        let (mut db, found) = Db::load(workspace, keys, catch_up, fill)?;
        db.note_durable(found.tip, found.chain.clone());
        self.last_epoch = self.last_epoch.max(db.lineage()?.last_epoch());
        Ok((db, found))
    }
}
