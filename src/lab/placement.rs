//! `simulate placement`: grows a full pool one drive at a time, and measures how
//! much moves and how evenly a rebuild would read.
//!
//! It sets the planners that pools use beside the method of Fujii et al.

mod report;
#[cfg(test)]
mod tests;

use fastrand::Rng;

use super::Error;
use crate::ids::{DriveId, GroupId};
use crate::layout::CLASSIC_WIDTHS;
use crate::layout::growth::{self, Group, Layout, Move, paper};
use crate::layout::placement::{Partners, Slots, choose};
pub use report::{Outcome, Report};

const MAX_DRIVES: usize = 128;
const MAX_SLOTS: u64 = 1024;
/// Bounds trials × drives × slots × width, at about ten times the paper's largest run.
const MAX_TRIAL_WORK: u64 = 1 << 36;

/// Grow a full pool one drive at a time: data moved, and how evenly rebuilds read
#[derive(Clone, Debug, clap::Args)]
#[group(id = "placement")]
pub struct Args {
    /// Grow to this many drives
    #[arg(long, value_name = "N", default_value_t = 64)]
    pub drives: usize,
    /// Columns in a group, and the drives to start from
    #[arg(long, value_name = "K", default_value_t = 8)]
    pub width: usize,
    /// Columns that a drive holds (the paper's blocks), rounded down to a multiple of the width
    #[arg(
        long,
        visible_alias = "blocks",
        value_name = "N",
        default_value_t = 128
    )]
    pub slots: u64,
    /// Use the paper's search, with this many trials per drive added, instead of the product's
    #[arg(long, value_name = "N")]
    pub trials: Option<u64>,
    /// Also show the paper's search at 1, 10, 100, … trials, up to this many
    #[arg(long, value_name = "N", default_value_t = 1000)]
    pub compare: u64,
    /// Seed for every random choice
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub seed: u64,
}

/// Runs the experiment.
pub fn run(args: &Args) -> Result<Report, Error> {
    check(args).map_err(Error::BadParameter)?;
    let slots = args.slots - args.slots % args.width as u64;
    let decades = std::iter::successors(Some(1u64), |trials| trials.checked_mul(10));
    let mut searches: Vec<Outcome> = decades
        .take_while(|&trials| trials <= args.compare && args.trials.is_none_or(|own| trials < own))
        .map(|trials| grow(args, slots, Some(trials)).0)
        .collect();
    let (outcome, before_last) = grow(args, slots, args.trials);
    searches.push(outcome.clone());
    Ok(Report {
        drives: args.drives,
        width: args.width,
        slots,
        seed: args.seed,
        alpha: outcome.alpha,
        moved_drives: outcome.moved_drives,
        relayout_drives: columns_moved_by_relayout(args, slots, &before_last) as f64 / slots as f64,
        searches,
    })
}

fn check(args: &Args) -> Result<(), String> {
    let Args {
        drives,
        width,
        slots,
        ..
    } = *args;
    if !CLASSIC_WIDTHS.contains(&width) {
        return Err(format!(
            "--width is {width}; use {} to {}",
            CLASSIC_WIDTHS.start(),
            CLASSIC_WIDTHS.end()
        ));
    }
    if !(width..=MAX_DRIVES).contains(&drives) {
        return Err(format!(
            "--drives is {drives}; use {width} (the --width) to {MAX_DRIVES}"
        ));
    }
    if !(width as u64..=MAX_SLOTS).contains(&slots) {
        return Err(format!(
            "--slots is {slots}; use {width} (the --width) to {MAX_SLOTS}"
        ));
    }
    let most = MAX_TRIAL_WORK / (slots * (drives * width) as u64);
    if let Some(trials) = args.trials.filter(|trials| !(1..=most).contains(trials)) {
        return Err(format!(
            "--trials is {trials}; use 1 to {most} for a pool of this size"
        ));
    }
    if args.compare > most {
        return Err(format!(
            "--compare is {}; use 0 to {most} for a pool of this size",
            args.compare
        ));
    }
    Ok(())
}

/// Grows a pool to its full size. Also returns its groups before the last addition.
fn grow(args: &Args, slots: u64, trials: Option<u64>) -> (Outcome, Vec<Group>) {
    let mut pool = Pool::new(args.width, args.width, slots, args.seed);
    pool.fill(usize::MAX);
    let mut curve = vec![(args.width, pool.alphas()[3])];
    let (mut before_last, mut moved) = (Vec::new(), 0);
    for drives in args.width + 1..=args.drives {
        before_last.clone_from(&pool.groups);
        moved = pool.add_drive(slots, trials);
        curve.push((drives, pool.alphas()[3]));
    }
    let [alpha_l, alpha_m, alpha_h, alpha] = pool.alphas();
    let moved_drives = moved as f64 / slots as f64;
    (
        Outcome {
            trials,
            alpha,
            alpha_l,
            alpha_m,
            alpha_h,
            moved_drives,
            curve,
        },
        before_last,
    )
}

/// How many columns of `groups` change drive if all are placed anew on every drive.
fn columns_moved_by_relayout(args: &Args, slots: u64, groups: &[Group]) -> usize {
    let mut fresh = Pool::new(args.drives, args.width, slots, args.seed);
    fresh.fill(groups.len());
    let pairs = groups.iter().zip(&fresh.groups);
    let columns = pairs.flat_map(|(old, new)| old.columns.iter().zip(&new.columns));
    columns.filter(|(old, new)| old != new).count()
}

/// Equal drives and their groups. Each id is its owner's index.
struct Pool {
    drives: Vec<Slots>,
    groups: Vec<Group>,
    partners: Partners,
    width: usize,
    rng: Rng,
}

impl Pool {
    fn new(drives: usize, width: usize, total: u64, seed: u64) -> Pool {
        let empty = |id| Slots {
            drive: DriveId(id),
            total,
            used: 0,
        };
        Pool {
            drives: (0..drives as u32).map(empty).collect(),
            groups: Vec::new(),
            partners: Partners::default(),
            width,
            rng: Rng::with_seed(seed),
        }
    }

    /// Adds groups until the pool is full or has `limit` of them.
    fn fill(&mut self, limit: usize) {
        while self.groups.len() < limit
            && let Some(columns) = choose(
                &self.drives,
                &self.partners,
                self.width,
                None,
                self.rng.u64(..),
            )
        {
            self.add_group(columns);
        }
    }

    fn add_group(&mut self, columns: Vec<DriveId>) {
        for drive in &columns {
            self.drives[drive.0 as usize].used += 1;
        }
        self.partners.add(&columns);
        let id = GroupId(self.groups.len() as u64);
        self.groups.push(Group {
            id,
            columns,
            live_bytes: 1,
        });
    }

    /// Adds a drive and fills the pool again. Returns how many columns moved.
    fn add_drive(&mut self, total: u64, trials: Option<u64>) -> usize {
        let drive = DriveId(self.drives.len() as u32);
        self.drives.push(Slots {
            drive,
            total,
            used: 0,
        });
        let layout = Layout {
            drives: &self.drives,
            groups: &self.groups,
            dedicated: None,
        };
        let seed = self.rng.u64(..);
        let paper::Addition { moves, new_groups } = match trials {
            Some(trials) => paper::add_drive(layout, drive, trials, seed),
            None => paper::Addition {
                moves: growth::add_drive(layout, drive, seed),
                new_groups: Vec::new(),
            },
        };
        for step in &moves {
            self.apply(step);
        }
        for group in new_groups {
            self.add_group(group);
        }
        self.fill(usize::MAX);
        moves.len()
    }

    fn apply(&mut self, step: &Move) {
        let columns = &mut self.groups[step.group.0 as usize].columns;
        self.partners.remove(columns);
        columns[step.column] = step.to;
        self.partners.add(columns);
        self.drives[step.from.0 as usize].used -= 1;
        self.drives[step.to.0 as usize].used += 1;
    }

    fn alphas(&self) -> [f64; 4] {
        let ids: Vec<DriveId> = self.drives.iter().map(|slots| slots.drive).collect();
        self.partners.alpha(&ids)
    }
}
