//! `mendfs simulate`.

use std::fmt::Display;
use std::fs;
use std::path::{Path, PathBuf};

use clap::{Subcommand, ValueHint};
use serde::Serialize;

use super::exit::{DONE, Exit, USAGE, fail};
use super::output::Format;
use crate::error::{Error, Result, shown};
use crate::fuse::daemon::paths::absolute;
use crate::lab::chart::Chart;
use crate::lab::{self, arrays, placement, power, repair};

/// Run an experiment; with no flags, each runs its reference set-up
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  mendfs simulate repair --svg repair.svg
  mendfs simulate power --json")]
pub struct Args {
    #[command(subcommand)]
    experiment: Experiment,
}

#[derive(Subcommand)]
enum Experiment {
    /// Compare the repair traffic of the policies with RAID-6's
    #[command(after_help = "Examples:\n  mendfs simulate repair --used 0.5 --svg repair.svg")]
    Repair(SetUp<repair::Args>),
    /// Grow a full pool one drive at a time: data moved, and how evenly rebuilds read
    #[command(after_help = "Examples:\n  mendfs simulate placement --drives 16 --width 6")]
    Placement(SetUp<placement::Args>),
    /// Count the reads and writes of the classic arrays, whole and with failed drives
    #[command(after_help = "Examples:\n  mendfs simulate arrays --latency 2ms --json")]
    Arrays(SetUp<arrays::Args>),
    /// Compare the energy, spin-ups and response time of ways to let drives sleep
    #[command(after_help = "Examples:\n  mendfs simulate power --days 7 --svg power.svg")]
    Power(SetUp<power::Args>),
}

#[derive(clap::Args)]
struct SetUp<Flags: clap::Args> {
    #[command(flatten)]
    flags: Flags,
    /// Also draw a chart, into this file
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    svg: Option<PathBuf>,
    #[command(flatten)]
    format: Format,
}

pub fn run(args: &Args) -> Result<Exit> {
    match &args.experiment {
        Experiment::Repair(it) => it.run(repair::run, repair::Report::chart),
        Experiment::Placement(it) => it.run(placement::run, placement::Report::chart),
        Experiment::Arrays(it) => it.run(arrays::run, arrays::Report::chart),
        Experiment::Power(it) => it.run(power::run, power::Report::chart),
    }
}

impl<Flags: clap::Args> SetUp<Flags> {
    fn run<Report: Serialize + Display>(
        &self,
        experiment: fn(&Flags) -> Result<Report, lab::Error>,
        chart: fn(&Report) -> Chart,
    ) -> Result<Exit> {
        self.svg.as_deref().map(check_chart_path).transpose()?;
        let report = match experiment(&self.flags) {
            Ok(report) => report,
            Err(lab::Error::BadParameter(complaint)) => return Ok(fail(&complaint, USAGE)),
            Err(error) => return Err(Error::Refused(format!("the experiment failed: {error}"))),
        };
        if let Some(path) = &self.svg {
            fs::write(path, chart(&report).to_svg()).map_err(Error::at(path))?;
        }
        self.format.print(&report, || report.to_string())?;
        Ok(DONE)
    }
}

/// A slip here shouldn't cost a whole run.
fn check_chart_path(path: &Path) -> Result<()> {
    let has_parent = absolute(path)?.parent().is_some_and(Path::is_dir);
    if has_parent && !path.is_dir() {
        return Ok(());
    }
    Err(Error::Refused(format!(
        "can't write a chart to {}; give --svg a file in a directory that exists",
        shown(path)
    )))
}
