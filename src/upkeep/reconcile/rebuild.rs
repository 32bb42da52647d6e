//! Rebuilding the columns that replacement drives lack, or patching them until upkeep does.
//!
//! The groups that are nearest to losing data go first. Each is recorded as it's finished, so
//! a second run goes on from there.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use crate::drive::Client;
use crate::error::{Error, Result};
use crate::ids::{BlockId, DriveId, GroupId};
use crate::layout::policy::Policy;
use crate::layout::safety::Exposure;
use crate::meta::{BlockCondition, Group, Limit, PatchFile};
use crate::pool::{Copied, Copier, Phase, Pool, Progress, State, Watch};
use crate::upkeep::check::Findings;

/// So many damaged blocks are looked at for the order.
const MAX_MARKED_BLOCKS: Limit = Limit::new(1024);

/// When a rebuild is over.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Goal {
    /// Every block has its redundancy again. Patches get there soonest.
    #[default]
    Safety,
    /// Every column is whole, which reads the least in all.
    Columns,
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
    /// The drives that can be given nothing.
    down: Vec<DriveId>,
    goal: Goal,
}

impl Backlog<'_> {
    fn of<'a>(state: &'a State, goal: Goal, full: &[DriveId]) -> Backlog<'a> {
        let down = [&state.members().down_ids(), full].concat();
        Backlog { state, down, goal }
    }

    fn exposure(&self, group: &Group) -> Exposure {
        group.exposure(|drive| self.down.contains(&drive))
    }

    /// The columns to write.
    fn columns(&self, group: &Group) -> Columns {
        let mask = match self.goal {
            _ if group.missing == 0 => 0,
            Goal::Safety => self.exposure(group).columns_to_rebuild(),
            Goal::Columns => self.exposure(group).columns_to_fill(),
        };
        group.columns_in(mask).collect()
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
        let losses = |group: &&Group| {
            let with = |&damaged: &u32| {
                Exposure {
                    damaged,
                    ..self.exposure(group)
                }
                .losses()
            };
            let masks = marked.get(&group.id).into_iter().flatten();
            Reverse(masks.chain(&[0]).map(with).max())
        };
        let is_due = |group: &&Group| !self.columns(group).is_empty() && !copier.has(group.id);
        Ok(self.state.groups().rows().filter(is_due).min_by_key(losses))
    }

    fn work_on(&self, group: &Group, may_patch: bool) -> Result<Work> {
        let columns = self.columns(group);
        let wants_patches = may_patch
            && self.goal == Goal::Safety
            && self.state.settings().policy != Policy::Paper
            && self.exposure(group).columns_to_cover() == 0;
        let file = match columns[..] {
            [(column, _)] if wants_patches => {
                self.state.patch_homes().for_rebuild(group, column)?
            }
            _ => None,
        };
        Ok(file.map_or(Work::Columns(columns), Work::Patches))
    }
}

/// The replacements that lack columns which safety can't wait for.
pub fn drives_to_rebuild(state: &State) -> Vec<DriveId> {
    let (backlog, groups) = (Backlog::of(state, Goal::Safety, &[]), state.groups());
    let is_due = |id: &DriveId| {
        let used = groups.on_drive(*id);
        let mut columns = groups.rows().flat_map(|group| backlog.columns(group));
        used.missing_columns + used.unfilled_bytes > 0 && columns.any(|(_, to)| to == *id)
    };
    state.members().ids().filter(is_due).collect()
}

/// Whether a drive that takes writes lacks columns that patches stand in for. That waits for the
/// end of any rebuild, which its owner may have stopped.
pub fn has_columns_to_fill(state: &State) -> bool {
    let members = state.members();
    let working = members.ids().filter(|id| members.takes_writes(*id));
    let uses: Vec<_> = working.map(|id| state.groups().on_drive(id)).collect();
    uses.iter().any(|used| used.unfilled_bytes > 0)
        && uses.iter().all(|used| used.missing_columns == 0)
}

/// A replacement whose disk turns out to be full holds up no other. Its error comes at the end.
pub fn rebuild(pool: &Pool, goal: Goal, findings: &mut Findings, watch: &dyn Watch) -> Result<()> {
    let (mut full, mut put_off): (Vec<DriveId>, Result<()>) = (Vec::new(), Ok(()));
    loop {
        let outcome = write_all(pool, (goal, Client::Rebuild), &full, findings, watch);
        let now_full = pool.view(State::full_replacements);
        match outcome {
            Err(Error::Io { .. }) if now_full.iter().any(|id| !full.contains(id)) => {
                full.extend(now_full);
                put_off = outcome;
            }
            _ => return outcome.and(put_off).and(pool.commit()),
        }
    }
}

/// Fills in the columns that patches stand in for. It buys no safety, so it makes way for users.
pub fn fill_in(pool: &Pool, watch: &dyn Watch) -> Result<()> {
    let (how, mut findings) = ((Goal::Columns, Client::Upkeep), Findings::default());
    write_all(pool, how, &[], &mut findings, watch).and(pool.commit())
}

fn write_all(
    pool: &Pool,
    (goal, client): (Goal, Client),
    full: &[DriveId],
    findings: &mut Findings,
    watch: &dyn Watch,
) -> Result<()> {
    let (earlier_bytes, left_bytes) = pool.view(|state| Backlog::of(state, goal, full).progress());
    let mut phase = Phase::new(watch, "rebuilding", left_bytes).after(earlier_bytes);
    let mut copier = Copier::new(pool, client);
    let (mut unpatchable, mut had_patches) = (BTreeSet::new(), BTreeSet::new());
    let mut may_have_more = true;
    loop {
        while may_have_more && copier.wants_group() {
            let next = pool.view(|state| -> Result<Option<(GroupId, Work)>> {
                let backlog = Backlog::of(state, goal, full);
                let Some(group) = backlog.most_urgent(&copier)? else {
                    return Ok(None);
                };
                had_patches.extend(group.patches.map(|_| group.id));
                let work = backlog.work_on(group, !unpatchable.contains(&group.id))?;
                Ok(Some((group.id, work)))
            })?;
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
                findings.rebuilt_bytes += written_bytes;
                findings.patch_bytes += written_bytes * u64::from(is_patch);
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
            None => return Ok(()),
        }
    }
}
