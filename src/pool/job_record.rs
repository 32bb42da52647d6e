//! What a pool remembers of its jobs: those that a mount should go on with, and the last scrub.
//!
//! No job keeps a plan, so its kind and its drives are enough.

use crate::coding::Redundancy;
use crate::ids::DriveId;
use crate::layout::width::Width;
use crate::meta::{Counter, Db};
use crate::pool::members::{Member, Members};

/// The kinds of long work that a pool may be left to do, whoever asked for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Wish {
    /// Give replacements their columns, or patches for them. Groups' rows mark those as missing.
    Rebuild,
    /// Become safe without some drives. Each has a mark of its own.
    Protect,
    /// Give replacements the columns that patches stand in for.
    FillIn,
    /// Carry out the [`JobRecord`]'s change of drives.
    Change,
    Scrub,
}

/// A job that changes the pool's drives, width or redundancy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DriveChange {
    Rebalance {
        width: Option<Width>,
    },
    Redundancy(Redundancy),
    /// Give a new drive its share of the columns.
    Add(DriveId),
    Remove(DriveId),
    /// Do without lost drives. If they are fewer than three, the last is repeated. Of more than
    /// three, all but these are written off, or the pool couldn't be written.
    Spread([DriveId; 3]),
    Replace {
        old: DriveId,
        new: DriveId,
    },
}

impl DriveChange {
    /// Stands for a new drive while a change is checked, before that drive has joined.
    pub const NEWCOMER: DriveId = DriveId(u32::MAX);

    /// The drives that it has yet to empty. A lost one that has come back is no longer given up.
    pub fn leaving(self, members: &Members) -> Vec<DriveId> {
        let leaves = |member: &&Member| match self {
            DriveChange::Rebalance { .. } | DriveChange::Add(_) | DriveChange::Redundancy(_) => {
                false
            }
            DriveChange::Remove(old) | DriveChange::Replace { old, .. } => member.id() == old,
            DriveChange::Spread(ids) if ids.contains(&member.id()) => member.is_down(),
            DriveChange::Spread([first, second, _]) => first != second && member.is_written_off(),
        };
        members.iter().filter(leaves).map(Member::id).collect()
    }

    /// Whether it may take the place of a change that is waiting: it does that one's work, or
    /// empties the drive which that one was to fill.
    pub fn supersedes(self, waiting: DriveChange, members: &Members) -> bool {
        let leaving = self.leaving(members);
        let does_its_work = match waiting {
            DriveChange::Rebalance { .. } | DriveChange::Add(_) => {
                self == waiting || matches!(self, DriveChange::Rebalance { .. })
            }
            DriveChange::Redundancy(_) => self.is_lasting(),
            _ => waiting
                .leaving(members)
                .iter()
                .all(|id| leaving.contains(id)),
        };
        does_its_work || waiting.target().is_some_and(|id| leaving.contains(&id))
    }

    /// The new drive that it fills, if any.
    pub fn target(self) -> Option<DriveId> {
        match self {
            DriveChange::Add(new) | DriveChange::Replace { new, .. } => Some(new),
            _ => None,
        }
    }

    /// Whether it goes on at the next mount even if its command wasn't detached.
    pub fn is_lasting(self) -> bool {
        self.is_repair() || matches!(self, DriveChange::Redundancy(_))
    }

    pub fn is_repair(self) -> bool {
        matches!(self, DriveChange::Spread(_) | DriveChange::Replace { .. })
    }

    /// As the counters of [`CHANGE_COUNTERS`] store it.
    fn encode(self) -> [u64; 3] {
        let pair = |low: DriveId, high: DriveId| u64::from(low.0) | u64::from(high.0) << 32;
        match self {
            DriveChange::Rebalance { width: None } => [1, 0, 0],
            DriveChange::Rebalance {
                width: Some(Width::Fixed(width)),
            } => [1, width as u64, 0],
            DriveChange::Remove(drive) => [2, drive.0.into(), 0],
            DriveChange::Spread([first, second, third]) => [3, pair(first, second), third.0.into()],
            DriveChange::Replace { old, new } => [4, pair(old, new), 0],
            DriveChange::Add(drive) => [5, drive.0.into(), 0],
            DriveChange::Rebalance {
                width: Some(Width::Auto),
            } => [6, 0, 0],
            DriveChange::Redundancy(level) => [7, level.losses() as u64, 0],
        }
    }

    fn decode([kind, argument, third]: [u64; 3]) -> Option<DriveChange> {
        let (old, new) = (DriveId(argument as u32), DriveId((argument >> 32) as u32));
        Some(match kind {
            1 => DriveChange::Rebalance {
                width: (argument != 0).then_some(Width::Fixed(argument as usize)),
            },
            2 => DriveChange::Remove(old),
            3 => DriveChange::Spread([
                old,
                new,
                if third == 0 {
                    new
                } else {
                    DriveId(third as u32)
                },
            ]),
            4 => DriveChange::Replace { old, new },
            5 => DriveChange::Add(old),
            6 => DriveChange::Rebalance {
                width: Some(Width::Auto),
            },
            7 => DriveChange::Redundancy(*Redundancy::ALL.get(argument as usize)?),
            _ => return None,
        })
    }
}

const CHANGE_COUNTERS: [Counter; 3] = [
    Counter::ChangeKind,
    Counter::ChangeArgument,
    Counter::ThirdToSpread,
];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct JobRecord {
    /// A scrub was begun, and neither ended nor was cancelled.
    pub is_scrubbing: bool,
    pub change: Option<DriveChange>,
    /// The change ends with its command, and so is kept in memory only.
    pub is_change_passing: bool,
    /// The time since which everything has been read, in seconds since 1970.
    pub last_scrub: Option<u64>,
}

impl JobRecord {
    pub(super) fn load(db: &Db) -> JobRecord {
        JobRecord {
            is_scrubbing: db.counter(Counter::IsScrubbing) != 0,
            change: DriveChange::decode(CHANGE_COUNTERS.map(|id| db.counter(id))),
            is_change_passing: false,
            last_scrub: db.counter(Counter::LastScrub).checked_sub(1),
        }
    }

    pub(super) fn save(&self, db: &mut Db) {
        let lasting = self.change.filter(|_| !self.is_change_passing);
        for (counter, value) in CHANGE_COUNTERS
            .into_iter()
            .zip(lasting.map_or([0; 3], DriveChange::encode))
        {
            db.set_counter(counter, value);
        }
        db.set_counter(Counter::IsScrubbing, self.is_scrubbing.into());
        db.set_counter(
            Counter::LastScrub,
            self.last_scrub.map_or(0, |time| time + 1),
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_record_reads_back() {
        let (old, new) = (DriveId(3), DriveId(u32::MAX));
        for change in [
            DriveChange::Rebalance { width: None },
            DriveChange::Rebalance {
                width: Some(Width::Fixed(8)),
            },
            DriveChange::Rebalance {
                width: Some(Width::Auto),
            },
            DriveChange::Redundancy(Redundancy::NONE),
            DriveChange::Remove(old),
            DriveChange::Spread([old, new, DriveId(9)]),
            DriveChange::Replace { old, new },
        ] {
            let record = JobRecord {
                is_change_passing: false,
                is_scrubbing: true,
                change: Some(change),
                last_scrub: Some(0),
            };
            let mut db = Db::in_memory().unwrap();
            record.save(&mut db);
            assert_eq!(JobRecord::load(&db), record);
        }
    }
}
