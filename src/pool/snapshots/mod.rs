//! Snapshots: taking, listing, comparing, expiring and deleting them, and the record of a rollback.
//! Which rows a snapshot has is decided in `meta/version.rs`.

mod catalog;
mod commands;
mod diff;
mod life;
mod rollback;
mod timer;
mod usage;

pub use catalog::{Catalog, IN_USE_FOR, LATEST, MAX_SNAPSHOTS, SNAPSHOT_ID_BITS};
pub use commands::{DeleteReport, ListReport, PathUsage, SnapshotReport, UsageReport};
pub use commands::{create, delete, find_all, list, usage};
pub use diff::{Change, ChangeKind, DiffReport, Finding, diff};
pub use life::{InUse, Taker};
pub use rollback::{NewRollback, RollbackRecord};
pub use timer::{Mounted, SnapshotTimer};
pub use usage::{Holder, freed_bytes, largest_holders};

use crate::pool::Pool;

/// Changes a pool's snapshots. [`Catalog`] says which there are.
pub struct Snapshots<'a> {
    pool: &'a Pool,
}

impl Pool {
    pub fn snapshots(&self) -> Snapshots<'_> {
        Snapshots { pool: self }
    }
}
