//! `move-in` and `move-out`: moving trees between ordinary disks and a mounted pool, as an ordinary
//! client of both. One engine serves both directions.
//!
//! A move surveys its sources into an inventory, plans, and then takes the files in batches:
//!
//! 1. Copy each file into a staging directory, where it has no real name.
//! 2. Make the copies durable, read them back from the drives, and compare their digests.
//! 3. Rename them into place, never over anything, and make that durable.
//! 4. Delete each original that is unchanged, isn't open for writing, and still has its copy.
//!
//! So every file is whole in at least one place at every moment. A run that follows a crash needs
//! no record of that progress. It empties the staging directory, and takes an equal file that it
//! finds in place as the copy, from step 2 on. All the names of a file move together, which keeps
//! hard links. Only the directories' times are recorded, since step 4 changes them in the sources.

mod attributes;
mod batch;
mod contents;
mod context;
mod copy;
mod daemon;
mod datasets;
mod destination;
mod directories;
mod ends;
mod forecast;
mod inventory;
mod ledger;
mod mover;
mod original;
mod parallel;
mod plan;
mod queue;
mod root;
mod snapraid;
mod staging;
mod stat;
mod survey;

use std::sync::OnceLock;

use serde::Serialize;

pub use ends::{Direction, Request};
pub use ledger::{Conflict, Note, Outcome};
pub use plan::{Plan, SourcePlan};

use self::context::Context;
use self::directories::Directories;
use self::ends::Ends;
use self::inventory::Inventory;
use self::ledger::Ledger;
use self::mover::Mover;
use self::snapraid::OldParity;
use self::staging::Staging;
use crate::error::Result;
use crate::upkeep::Watch;

/// The names of its fields are the JSON of docs/json.md.
#[derive(Debug, Serialize)]
pub struct Report {
    pub plan: Plan,
    #[serde(flatten)]
    pub outcome: Outcome,
}

/// Plans a move and, unless it is a dry run, makes it.
pub fn run(request: &Request, watch: &dyn Watch) -> Result<Report> {
    let mut ends = Ends::open(request)?;
    if !request.is_dry_run {
        // The copies that a crash left would count against the room.
        for destination in &ends.destinations {
            Staging::clear_leftovers(destination.root())?;
        }
    }
    let ledger = Ledger::new(watch);
    let inventory = Inventory::new(&request.state_dir)?;
    let parity = OldParity::find(&ends);
    survey::survey(&ends, &parity, &inventory, &ledger)?;
    let (plan, disks) = plan::make(&ends, &parity, &inventory)?;
    plan.warnings.iter().for_each(|it| watch.warn(it));
    if !request.is_dry_run {
        ends.prepare()?;
        let stagings: Vec<OnceLock<Staging>> =
            ends.destinations.iter().map(|_| OnceLock::new()).collect();
        let context = Context {
            ends: &ends,
            stagings: &stagings,
            ledger: &ledger,
        };
        let directories = Directories::new(context, &inventory);
        directories.begin()?;
        ledger.begin_moving(plan.bytes);
        Mover::new(context, &inventory, &disks)?.run()?;
        directories.finish()?;
    }
    Ok(Report {
        plan,
        outcome: ledger.finish(),
    })
}
