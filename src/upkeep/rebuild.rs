//! Rebuilding the columns that replacement drives lack, or patching them until upkeep does.
//!
//! The groups that are nearest to losing data go first. Each is recorded as it's finished, so
//! a second run goes on from there.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::watch::{Phase, Watch};
use crate::drive::Client;
use crate::error::Result;
use crate::ids::{BlockId, DriveId, GroupId};
use crate::layout::policy::Policy;
use crate::meta::{BlockCondition, Group, Limit, PatchFile};
use crate::pool::{Copied, Copier, Pool, Progress, State};

/// So many damaged blocks are looked at for the order.
const MAX_MARKED_BLOCKS: Limit = Limit::new(1024);

/// When a rebuild is over.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Goal {
    /// Every block survives two more losses. Patches get there soonest.
    #[default]
    Safety,
    /// Every column is whole, which reads the least in all.
    Columns,
}

/// The bytes that a job wrote in place of what was lost.
#[derive(Clone, Copy, Debug, Default)]
pub struct Rebuilt {
    pub column_bytes: u64,
    pub patch_bytes: u64,
}

/// Columns of one group, each with the drive to write it on.
type Columns = Vec<(usize, DriveId)>;

enum Work {
    Columns(Columns),
    Patches(PatchFile),
}

/// What is left to do for a goal, as the drives are now.
struct Backlog<'a> {
    state: &'a State,
    down: Vec<DriveId>,
    goal: Goal,
}

impl Backlog<'_> {
    fn of(state: &State, goal: Goal) -> Backlog<'_> {
        let down = state.members().down_ids();
        Backlog { state, down, goal }
    }

    fn down_columns(&self, group: &Group) -> u32 {
        group.columns_where(|drive| self.down.contains(&drive))
    }

    /// The columns to write. A patched one is among them once its group has had another loss.
    fn columns(&self, group: &Group) -> Columns {
        if group.missing == 0 {
            return Vec::new();
        }
        let down = self.down_columns(group);
        let is_due = self.goal == Goal::Columns
            || group.to_rebuild() | down & !group.covered != 0
            || (group.patch_home()).is_some_and(|home| self.down.contains(&home));
        (group.columns_in(group.missing & !down).filter(|_| is_due)).collect()
    }

    /// The bytes that the drives being rebuilt have already, and those that they lack.
    fn progress(&self) -> (u64, u64) {
        let (mut drives, mut left_bytes) = (BTreeSet::new(), 0);
        for group in self.state.groups().rows() {
            for (_, drive) in self.columns(group) {
                drives.insert(drive);
                left_bytes += group.usage.used_bytes;
            }
        }
        let on_them = |group: &Group| {
            let columns = group.columns_where(|drive| drives.contains(&drive));
            group.usage.used_bytes * u64::from(columns.count_ones())
        };
        let all_bytes: u64 = self.state.groups().rows().map(on_them).sum();
        (all_bytes - left_bytes, left_bytes)
    }

    /// The group with the least redundancy. It is chosen anew each time, as drives come and go.
    fn most_urgent(&self, copier: &Copier) -> Result<Option<&Group>> {
        let (db, mut marked) = (self.state.db(), BTreeMap::<GroupId, Vec<u32>>::new());
        for block in db.blocks_with(BlockCondition::Missing, BlockId(0), MAX_MARKED_BLOCKS)? {
            marked.entry(block.group).or_default().push(block.missing);
        }
        let lacking = |group: &&Group| {
            let absent = (group.missing | self.down_columns(group)) & !group.patched();
            let masks = marked.get(&group.id).into_iter().flatten().chain(&[0]);
            Reverse(masks.map(|mask| (absent | mask).count_ones()).max())
        };
        let is_due = |group: &&Group| !self.columns(group).is_empty() && !copier.has(group.id);
        Ok(self
            .state
            .groups()
            .rows()
            .filter(is_due)
            .min_by_key(lacking))
    }

    fn work_on(&self, group: &Group, may_patch: bool) -> Result<Work> {
        let columns = self.columns(group);
        let wants_patches = may_patch
            && self.goal == Goal::Safety
            && self.state.settings().policy != Policy::Paper
            && self.down_columns(group) & !group.covered == 0;
        let file = match columns[..] {
            [(column, _)] if wants_patches => {
                self.state.patch_homes().on_replacement(group, column)?
            }
            _ => None,
        };
        Ok(file.map_or(Work::Columns(columns), Work::Patches))
    }
}

pub fn has_columns_to_rebuild(state: &State, goal: Goal) -> bool {
    let backlog = Backlog::of(state, goal);
    (state.groups().rows()).any(|group| !backlog.columns(group).is_empty())
}

/// Whether a drive that takes writes lacks columns that patches stand in for. That waits for the
/// end of any rebuild, which its owner may have stopped.
pub fn has_columns_to_fill(state: &State) -> bool {
    if state.groups().sums().patch_bytes == 0 {
        return false;
    }
    let drives = state.members().rows().into_iter().map(|row| row.id);
    let working = drives.filter(|id| state.members().takes_writes(*id));
    let uses: Vec<_> = working.map(|id| state.groups().on_drive(id)).collect();
    uses.iter().any(|used| used.unfilled_bytes > 0)
        && uses.iter().all(|used| used.missing_columns == 0)
}

pub fn rebuild(pool: &Arc<Pool>, goal: Goal, watch: &dyn Watch) -> Result<Rebuilt> {
    committed(pool, write_all(pool, goal, Client::Rebuild, watch))
}

/// Fills in the columns that patches stand in for. It buys no safety, so it makes way for users.
pub fn fill_in(pool: &Arc<Pool>, watch: &dyn Watch) -> Result<Rebuilt> {
    committed(pool, write_all(pool, Goal::Columns, Client::Upkeep, watch))
}

fn committed(pool: &Arc<Pool>, rebuilt: Result<Rebuilt>) -> Result<Rebuilt> {
    let committed = pool.commit();
    rebuilt.and_then(|rebuilt| committed.map(|()| rebuilt))
}

fn write_all(pool: &Arc<Pool>, goal: Goal, client: Client, watch: &dyn Watch) -> Result<Rebuilt> {
    let (earlier_bytes, left_bytes) = pool.view(|state| Ok(Backlog::of(state, goal).progress()))?;
    let mut phase = Phase::new(watch, "rebuilding", left_bytes).after(earlier_bytes);
    let (mut copier, mut rebuilt) = (Copier::new(pool, client), Rebuilt::default());
    let (mut unpatchable, mut had_patches) = (BTreeSet::new(), BTreeSet::new());
    let mut may_have_more = true;
    loop {
        while may_have_more && copier.wants_group() {
            let next = pool.view(|state| {
                let backlog = Backlog::of(state, goal);
                let Some(group) = backlog.most_urgent(&copier)? else {
                    return Ok(None);
                };
                had_patches.extend(group.patches.map(|_| group.id));
                let work = backlog.work_on(group, !unpatchable.contains(&group.id))?;
                Ok(Some((group.id, work)))
            })?;
            next.iter().for_each(|_| watch.note_started());
            match next {
                Some((id, Work::Columns(columns))) => copier.add_columns(id, &columns)?,
                Some((id, Work::Patches(file))) => copier.add_patches(id, file)?,
                None => may_have_more = false,
            }
        }
        match copier.step()? {
            Some(Progress::Block {
                column_bytes,
                written_bytes,
                is_patch,
            }) => {
                if is_patch {
                    rebuilt.patch_bytes += written_bytes
                } else {
                    rebuilt.column_bytes += written_bytes
                }
                if client == Client::Upkeep {
                    pool.yield_to_users();
                }
                phase.advance(column_bytes)?;
            }
            Some(Progress::End(id, copied)) => {
                unpatchable.extend((copied != Copied::Done).then_some(id));
                may_have_more = true;
                // The drive has room for only one column beside its patches.
                if had_patches.remove(&id) {
                    pool.commit_and_reclaim()?
                } else {
                    pool.tick()?
                }
            }
            None => return Ok(rebuilt),
        }
    }
}
