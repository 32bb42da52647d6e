//! Checking whole groups as the disks hold them, not as the hosts have them cached.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::check::{CheckResult, check};
use super::scan::{BlockJob, Scan, Step};
use crate::coding::Cell;
use crate::drive::{Client, DriveFile, evict_all};
use crate::error::Result;
use crate::ids::GroupId;
use crate::pool::Pool;
use crate::pool::stripe::BlockLocation;

const MAX_GROUPS_AT_ONCE: usize = 8;

#[derive(Clone)]
struct Check {
    mend: bool,
}

impl BlockJob for Check {
    type Done = CheckResult;

    fn cells(&self, location: &BlockLocation) -> Vec<Cell> {
        let columns = 0..location.scheme.columns();
        let cells = columns.flat_map(|column| location.scheme.cells_in(column));
        cells.collect()
    }

    fn run(&self, pool: &Pool, location: BlockLocation) -> Result<CheckResult> {
        check(pool, &location, self.mend)
    }
}

/// Checks several groups at once. They may end in another order than they were added in.
pub struct Checker {
    pool: Arc<Pool>,
    scan: Scan<Check>,
    job: Check,
    at_once: usize,
    unfinished: usize,
    /// The groups of which some part was on a drive that was away.
    incomplete: BTreeSet<GroupId>,
    overflows_before: u64,
}

impl Checker {
    pub fn new(pool: &Pool, mend: bool) -> Checker {
        let state = &mut *pool.state.lock();
        // A check that only reads forgets nothing. It may be looking at an older commit, which
        // lacks blocks that the pool does have.
        if mend {
            state.damage.forget_freed(&state.db);
        }
        let data_drives = state.members.iter().filter(|member| member.holds_data());
        let others = data_drives.count().saturating_sub(state.settings.width);
        Checker {
            pool: pool.shared(),
            scan: Scan::new(pool, Client::Upkeep),
            job: Check { mend },
            // One group is enough if it is on every drive.
            at_once: (1 + others).min(MAX_GROUPS_AT_ONCE),
            unfinished: 0,
            incomplete: BTreeSet::new(),
            overflows_before: state.damage.overflows(),
        }
    }

    pub fn wants_group(&self) -> bool {
        self.scan.unloaded().count() < self.at_once && self.unfinished <= self.at_once
    }

    pub fn add(&mut self, id: GroupId) -> Result<()> {
        let state = self.pool.state.lock();
        let group = state.groups().row(id).ok();
        let drives = group.map_or(Vec::new(), |group| state.members.present_in(group));
        let home = group.and_then(|group| state.members.readable(group.patch_home()?));
        drop(state);
        evict_all(&drives, DriveFile::Column(id));
        evict_all(home.as_slice(), DriveFile::Patches(id));
        self.unfinished += 1;
        self.scan.add(id, self.job.clone())
    }

    /// `None` once every group has ended.
    pub fn step(&mut self) -> Result<Option<Step<CheckResult>>> {
        let step = self.scan.step()?;
        match &step {
            Some(Step::Block(group, result)) if result.unverified != 0 => {
                self.incomplete.insert(*group);
            }
            Some(Step::End(group)) => {
                self.unfinished -= 1;
                if self.has_read_all_of(*group) {
                    let damage = &mut self.pool.state.lock().damage;
                    damage.note_group(*group, self.overflows_before);
                }
            }
            Some(Step::Block(..)) | None => {}
        }
        Ok(step)
    }

    /// Whether no drive was away while a group was checked. The group must have ended.
    pub fn has_read_all_of(&self, group: GroupId) -> bool {
        !self.incomplete.contains(&group)
    }
}
