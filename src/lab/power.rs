//! `simulate power`: energy, spin-ups and response time, on a virtual clock.
//!
//! Four schemes serve the same seeded requests. They use the pool's own spin
//! state, buffer placement and read planner. The drives, and what the cache
//! drives hold, are modelled.

mod args;
mod buffers;
mod drives;
mod report;
mod requests;
mod server;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use super::Error;
use crate::layout::buffers::CachePlacement;
pub use args::{Args, Layout, Workload};
pub use drives::DriveModel;
pub use report::{Outcome, Report, Schemes};
use requests::Request;
use server::Server;

const REPLICA_COUNTS: [usize; 3] = [2, 3, 4];

/// Runs every scheme with 2, 3 and 4 replicas.
pub fn run(args: &Args) -> Result<Report, Error> {
    args.check()?;
    let requests = requests::generate(args)?;
    let mut by_replicas = BTreeMap::new();
    for replicas in REPLICA_COUNTS {
        let args = Args {
            replicas,
            caches: args.caches.max(replicas),
            ..args.clone()
        };
        by_replicas.insert(replicas, compare(&args, &requests)?);
    }
    Ok(Report {
        workload: args.workload,
        layout: args.layout,
        days: args.days,
        drives: args.drives,
        replicas: args.replicas,
        seed: args.seed,
        requests: requests.len(),
        model: args.model.clone(),
        schemes: by_replicas[&args.replicas].clone(),
        by_replicas,
    })
}

fn compare(args: &Args, requests: &[Request]) -> Result<Schemes, Error> {
    let serve = |standby, placement| -> Result<Outcome, Error> {
        Ok(Server::new(args, standby, placement)?.serve(requests))
    };
    Ok(Schemes {
        always_on: serve(None, None)?,
        timeout: serve(Some(args.standby), None)?,
        dga: serve(Some(args.standby), Some(CachePlacement::Dga))?,
        cs: serve(Some(args.standby), Some(CachePlacement::Cs))?,
    })
}
