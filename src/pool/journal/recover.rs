//! Finding the newest commit on the drives, and getting a database that equals it.
//!
//! A commit is on three drives before it counts. So with at most two drives absent, the
//! newest log among the rest is the truth.

use std::path::PathBuf;

use crate::drive::{Features, Generation};
use crate::error::{Error, Result, shown};
use crate::meta::log::Tip;
use crate::meta::record::Kind;
use crate::meta::replay::{Depth, Found};
use crate::meta::workspace::Workspace;
use crate::meta::{Db, Logs};
use crate::pool::members::{Labelled, Scan};

/// What the drives' labels and logs say of the pool's history.
pub struct History {
    logs: Logs,
    pub(super) floor: Generation,
    /// The flags that any of the labels has.
    pub(super) features: Features,
    /// The drive whose label has that floor, if no other's has.
    lone_drive: Option<PathBuf>,
    /// The highest epoch that any drive knows of.
    pub(super) last_epoch: u64,
    /// Whether every drive that is there took part in that epoch.
    all_current: bool,
}

impl History {
    /// With `from_disks`, no log is read from a host's cache.
    pub fn of(scan: &Scan, from_disks: bool) -> History {
        let mut logs = Logs::new(scan.pool);
        scan.drives
            .iter()
            .for_each(|drive| logs.add(&drive.handle, &drive.files));
        if from_disks {
            logs.evict();
        }
        let labels = || scan.drives.iter().map(|drive| &drive.label);
        let epochs = labels()
            .map(|label| label.epoch)
            .chain(logs.newest().map(|newest| newest.epoch));
        let last_epoch = epochs.max().unwrap_or(0);
        let floor = labels().map(|label| label.floor).max().unwrap_or_default();
        let (ahead, behind): (Vec<&Labelled>, Vec<&Labelled>) =
            (scan.drives.iter()).partition(|drive| drive.label.floor == floor);
        History {
            floor,
            features: scan.features(),
            lone_drive: match ahead[..] {
                [drive] if !behind.is_empty() => Some(drive.handle.path().to_owned()),
                _ => None,
            },
            last_epoch,
            all_current: labels().all(|label| label.epoch == last_epoch),
            logs,
        }
    }

    /// Whether some drive was away the last time that the pool was written.
    pub fn has_returning_drive(&self) -> bool {
        !self.all_current
    }

    /// Whether commits may be added to the log that was found, if no drive is lost. Only
    /// then is it certain that no drive has a longer or a later one.
    pub(super) fn can_resume(&self, found: &Found) -> bool {
        found.tip.header.kind == Kind::Closed
            && self.all_current
            && self.logs.count() == found.chain.links().len()
            && found.damaged.is_empty()
    }

    fn why_no_log(&self) -> Error {
        let mut why =
            "none of these drives holds the pool's current metadata; name its other drives too"
                .to_owned();
        if let Some(path) = &self.lone_drive {
            why += &format!(
                ", or leave out {} if it comes from a copy of the pool",
                shown(path)
            );
        }
        Error::Refused(why)
    }

    /// The newest commit. Without a `workspace`, the database is kept in memory.
    pub fn recover(&self, workspace: Option<Workspace>, depth: Depth) -> Result<(Db, Found)> {
        let catch_up = |db: &mut Db, known: Tip| self.logs.catch_up(db, self.floor, known);
        let fill = |db: &mut Db| {
            (self.logs.rebuild(db, self.floor, depth)?).ok_or_else(|| self.why_no_log())
        };
        let (mut db, found) = Db::load(workspace, catch_up, fill)?;
        db.note_durable(found.tip, found.chain.clone());
        Ok((db, found))
    }
}
