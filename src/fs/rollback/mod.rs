//! Putting the pool, or one tree, back as a snapshot has it, in place.
//!
//! A rollback first takes a snapshot, and records what it is to do. It then goes through the
//! inodes that differ between the two snapshots, and makes each as it was. That list never changes
//! and no step does harm if it is repeated, so after a crash the next mount simply starts again.

mod editor;
mod roller;

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use serde::{Deserialize, Serialize};

pub use self::editor::Stale;
use super::Fs;
use super::pool_path::shown;
use crate::error::{Error, Result};
use crate::meta::Version;
use crate::pool::{Need, NewRollback, RollbackRecord, Taker};
use crate::units::{escape, json_path};
use crate::upkeep::{self, Watch};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rollback {
    pub snapshot: OsString,
    pub path: OsString,
    /// Whether to keep no snapshot of what it replaces.
    pub discard: bool,
    /// The ways of writing the mountpoint that may come before the path.
    pub mountpoints: Vec<OsString>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RolledBack {
    /// `.` for the whole pool.
    #[serde(with = "json_path")]
    pub path: OsString,
    /// How many inodes of every kind were changed, brought back or removed.
    pub files: u64,
    /// The snapshot that has what was replaced.
    #[serde(with = "json_path::option")]
    pub saved_as: Option<OsString>,
}

impl Fs {
    /// It is durable when it returns. Once it has begun, `watch` can't stop it.
    pub fn roll_back(
        &self,
        request: &Rollback,
        watch: &dyn Watch,
        forget: &dyn Fn(Stale<'_>),
    ) -> Result<RolledBack> {
        let busy = || {
            Error::Refused(
                "another rollback, or a change of a dataset, is under way; wait for it".into(),
            )
        };
        let _only = self.rolling_back.try_lock().ok_or_else(busy)?;
        let to = self.view(|tree| Ok(tree.snapshots().named(request.snapshot.as_bytes())?.id))?;
        let (old, _in_use) = (
            Fs::of_snapshot(&self.pool, to),
            self.pool.snapshots().hold(to),
        );
        let names = self.components(&old, &request.path, &request.mountpoints)?;
        let live = self.walk(&names)?;
        if live
            .iter()
            .chain(&old.walk(&names)?)
            .any(|it| it.treatment.skips_snapshots)
        {
            return Err(Error::Refused(format!(
                "{} has or had snapshots=off, so a rollback leaves it alone; `mendfs snapshot restore` brings back what an earlier snapshot has of it",
                shown(&names)
            )));
        }
        old.walk_all(&request.snapshot, &names)?;
        let path = names.join(&b'/');
        let rollback = NewRollback {
            to,
            path: &path,
            discards: request.discard,
            scaffold: self.update(Need::OldRows, |tree, _| Ok(tree.reserve_ino()))?,
        };
        let saved = loop {
            match self.pool.snapshots().take(Taker::Rollback(&rollback)) {
                Err(Error::Crowded) => upkeep::make_room(&self.pool, Need::OldRows)?,
                begun => break begun?.name,
            }
        };
        let files = roller::roll(self, watch, forget);
        let ended = self.end_rollback(files.is_ok());
        let files = files.map_err(|error| {
            let error = upkeep::with_advice(&self.pool, error);
            Error::Refused(format!(
                "the rollback stopped part of the way, and snapshot '{}' has everything as it was before; run it again once this is mended: {error}",
                escape(&saved)
            ))
        })?;
        ended?;
        Ok(RolledBack {
            path: OsString::from_vec(if path.is_empty() { ".".into() } else { path }),
            files,
            saved_as: (!request.discard).then(|| OsString::from_vec(saved)),
        })
    }

    fn end_rollback(&self, is_finished: bool) -> Result<()> {
        let scaffold = self.pool.snapshots().end_rollback(is_finished)?;
        self.reap(scaffold, usize::MAX)?;
        // If the log has no room for it now, upkeep does it.
        while let Ok(true) = self.pool.datasets().settle_step() {}
        self.fsync()
    }

    /// Finishes a rollback that was cut short, before anyone looks at the tree.
    pub(super) fn resume_rollback(&mut self, record: RollbackRecord) -> Result<()> {
        if self.pool.read_only().is_none() {
            let outcome = roller::roll(self, &(), &|_| {});
            let is_finished = match outcome {
                Ok(_) => Some(true),
                // Drives have gone meanwhile, and the mount will be read-only.
                Err(_) if self.pool.read_only().is_some() => None,
                // These would keep the pool from ever being mounted again.
                Err(
                    error @ (Error::Full | Error::Posix(_) | Error::Refused(_) | Error::Corrupt(_)),
                ) => {
                    log::error!(
                        "a rollback that was cut short can't be finished; the newest snapshot has everything as it was before it: {error}"
                    );
                    Some(false)
                }
                Err(error) => return Err(error),
            };
            if let Some(is_finished) = is_finished {
                if let Err(error) = self.end_rollback(is_finished) {
                    log::warn!("the end of a rollback isn't durable yet: {error}");
                }
                return Ok(());
            }
        }
        if self.getattr(record.scaffold)?.target.is_empty() {
            // That is what a writable mount will make of it.
            self.version = Version::Snapshot(record.to);
        } else {
            log::warn!(
                "one tree is rolled back only in part, until a writable mount finishes that"
            );
        }
        Ok(())
    }
}
