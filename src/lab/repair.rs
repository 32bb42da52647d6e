//! `simulate repair`: what a rebuild reads and writes under each policy, and how soon the
//! pool is safe again.
//!
//! This is section 5 of Hasegawa and Kaneko's paper. The pool's own policies
//! place a seeded sequence of writes, and its read planner then prices the loss
//! of every drive and every pair of drives.

mod args;
mod array;
mod report;
#[cfg(test)]
mod tests;
mod writes;

use std::collections::BTreeMap;

use super::Error;
use crate::layout::policy::Policy;
pub use args::Args;
use array::Array;
pub use report::{Outcome, Report, Safety, Traffic};
pub use writes::{Write, workload};

/// The chart has a point at each tenth of the addresses used.
const CURVE_POINTS: u32 = 10;

/// Runs the experiment at `--used`, and at each tenth for the chart.
pub fn run(args: &Args) -> Result<Report, Error> {
    args.check()?;
    let array = Array::new(args)?;
    let outcomes = |used: f64| -> Result<_, Error> {
        let writes = workload(&Args {
            used,
            ..args.clone()
        })?;
        Ok(array.outcomes(&writes))
    };
    let policies = outcomes(args.used)?;
    let [mut curves, mut safety_curves]: [BTreeMap<String, Vec<(f64, f64)>>; 2] =
        Default::default();
    for used in (1..=CURVE_POINTS).map(|point| f64::from(point) / f64::from(CURVE_POINTS)) {
        for (name, outcome) in outcomes(used)? {
            safety_curves
                .entry(name.clone())
                .or_default()
                .push((used, outcome.time_to_safety));
            curves.entry(name).or_default().push((used, outcome.single));
        }
    }
    let names = Policy::ALL.iter().map(Policy::to_string);
    Ok(Report {
        drives: args.drives,
        used: args.used,
        seed: args.seed,
        does_not_fit: names.filter(|name| !policies.contains_key(name)).collect(),
        policies,
        curves,
        safety_curves,
    })
}
