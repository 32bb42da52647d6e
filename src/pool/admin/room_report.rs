//! How much room a pool has and what limits it, for a command that frees or takes room on the
//! drives' hosts.

use std::ffi::OsString;

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::pool::Pool;
use crate::units::json_path;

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

/// Gives the hosts back all that has been freed, and asks them for their room. `is_moving_in` says
/// that much data is about to come.
pub fn measure_room(pool: &Pool, is_moving_in: bool) -> Result<RoomReport> {
    if is_moving_in {
        pool.state.lock().space.note_moving_in(pool.elapsed());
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
