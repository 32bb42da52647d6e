//! The report that `add-drive`, `rebalance` and `remove-drive` share.

use std::collections::BTreeMap;

use super::exit::{DONE, Exit};
use super::output::{Format, drive_cells, may_be_lost, quote_all, table};
use super::retired;
use super::target::Target;
use crate::error::Result;
use crate::ids::DriveId;
use crate::units::format_size;
use crate::upkeep::{GrowthReport, Job, Plan, Retired};

/// Does a job that changes the pool's drives or width, and prints the result.
pub fn run(target: &Target, job: &Job, format: &Format) -> Result<Exit> {
    let (report, retired): (GrowthReport, Vec<Retired>) = retired::run(target, job)?;
    format.print(&report, || text(&report, &retired, target, job))?;
    Ok(DONE)
}

fn text(report: &GrowthReport, retired: &[Retired], target: &Target, job: &Job) -> String {
    let rows: Vec<_> = report.drives.iter().map(drive_cells).collect();
    let headings = [">drive", "state", ">used", ">capacity", ">full", "path"];
    let mut text = table(headings, &rows) + "\n";
    text += &match &report.plan {
        Some(plan) => plan_text(plan, report),
        None => format!(
            "Read {} and moved {}. {} pool holds {}, of which {} is free.\n",
            format_size(report.bytes_read),
            format_size(report.bytes_moved),
            if report.auto_width {
                "The".to_owned()
            } else {
                format!(
                    "At width {} (the drives that each block lies on) the",
                    report.width
                )
            },
            format_size(report.total_bytes),
            format_size(report.available_bytes)
        ),
    };
    if matches!(job, Job::AddDrive { options, .. } if options.redundancy.is_some()) {
        text += &format!("{}\n", may_be_lost(report.redundancy));
    }
    text += &retired::text(retired, false);
    text += match job {
        Job::AddDrive { .. } => {
            "Wherever you list the drives, name the new drive with the others.\n"
        }
        Job::RemoveDrive { .. } => {
            "The drive has left the pool; wherever you list the drives, stop naming it.\n"
        }
        _ => "",
    };
    if let Some(wider) = report.wider {
        text += &format!(
            "\nAt width {0} it would hold about {1} more. To re-encode all its data:\n  mendfs rebalance {2} --width {0}\n",
            wider.width,
            format_size(wider.gained_bytes),
            pool_words(report, target)
        );
    }
    text
}

/// The arguments that name the pool as it is now.
fn pool_words(report: &GrowthReport, target: &Target) -> String {
    match target {
        Target::Mounted(_) => target.words(),
        Target::Drives { .. } => quote_all(report.drives.iter().map(|drive| &drive.path)),
    }
}

fn plan_text(plan: &Plan, report: &GrowthReport) -> String {
    let size = format_size(plan.bytes_to_move);
    let summary = if plan.groups_to_reencode > 0
        || (plan.width != report.width && plan.moves.is_empty() && !report.auto_width)
    {
        format!(
            "Would re-encode the data to lie across {} drives (the width), writing about {size}.",
            plan.width
        )
    } else if plan.moves.is_empty() {
        "The drives are even, so there is nothing to move.".to_owned()
    } else {
        format!("{}\nWould move {size} between the drives.", routes(plan))
    };
    summary + " Nothing was changed.\n"
}

/// The moves, summed for each pair of drives.
fn routes(plan: &Plan) -> String {
    let mut sums: BTreeMap<(DriveId, DriveId), u64> = BTreeMap::new();
    for step in &plan.moves {
        *sums.entry((step.from, step.to)).or_default() += step.bytes;
    }
    let row = |((from, to), bytes): ((DriveId, DriveId), u64)| {
        [from.to_string(), to.to_string(), format_size(bytes)]
    };
    let rows: Vec<_> = sums.into_iter().map(row).collect();
    table([">from drive", ">to drive", ">size"], &rows)
}
