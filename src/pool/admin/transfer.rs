//! What `move-in` and `move-out` ask of a pool: how much room it has and what limits that, and
//! whether its disks really hold some files.

use std::ffi::OsString;

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::ids::Ino;
use crate::meta::{Counter, Extent};
use crate::pool::block::Outcome;
use crate::pool::file::{ReadBack, read_from_disks};
use crate::pool::{Pool, Watch};
use crate::units::json_path;

/// Each round moves up to a block's worth of inline data.
const INLINE_ROUNDS: usize = 16;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DriveRoom {
    #[serde(with = "json_path")]
    pub path: OsString,
    /// What it may hold now, with what it does hold.
    pub budget_bytes: u64,
    /// The limit that its owner has set.
    pub capacity_bytes: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RoomReport {
    /// As `df` shows it.
    pub available_bytes: u64,
    /// How many columns of a new block are redundancy.
    pub parities: usize,
    /// The most columns that a new block may have.
    pub width: usize,
    /// The data drives that work.
    pub drives: Vec<DriveRoom>,
}

/// Gives the hosts back all that has been freed, and asks them for their room. `is_moving` says
/// that a move is under way, and not just being planned.
pub fn measure_room(pool: &Pool, is_moving: bool) -> Result<RoomReport> {
    if is_moving {
        pool.state.lock().space.note_moving(pool.elapsed());
    }
    if pool.read_only().is_none() {
        pool.commit_and_reclaim()?;
    }
    pool.drives().measure_hosts();
    Ok(pool.view(|state| {
        let drives = state.members.working().map(|member| DriveRoom {
            path: member.path().into(),
            budget_bytes: member.budget_bytes().unwrap_or(0),
            capacity_bytes: member.capacity_bytes(),
        });
        RoomReport {
            available_bytes: state.room().available_bytes,
            parities: state.settings().redundancy.losses(),
            width: state.settings().width,
            drives: drives.collect(),
        }
    }))
}

/// Makes files durable, and reads them back from the disks.
pub fn read_back(pool: &Pool, files: &[Ino], watch: &dyn Watch) -> Result<Vec<ReadBack>> {
    pool.commit()?;
    // Inline data is moved to a block, as only the working database would be asked for it otherwise.
    for _ in 0..INLINE_ROUNDS {
        if pool.view(|state| state.db.counter(Counter::InlineBytes)) == 0 {
            break;
        }
        let _upkeep = pool.lock_upkeep();
        if pool.mover().compact(Extent::INLINE, &[])? != Outcome::Done {
            break;
        }
    }
    pool.commit()?;
    read_from_disks(pool, files, watch)
}
