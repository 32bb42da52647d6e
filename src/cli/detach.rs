//! `--detach`, which the long jobs share.

use serde::Serialize;

use super::exit::{DONE, Exit, USAGE, fail};
use super::output::Format;
use super::progress::Progress;
use super::target::Target;
use crate::error::Result;
use crate::fuse::daemon::control::Client;
use crate::upkeep::{Job, Owner};

#[derive(clap::Args)]
pub struct Detach {
    /// Leave the job to the mounted pool's daemon, and return once it has started
    #[arg(long, display_order = 80)]
    pub detach: bool,
}

#[derive(Serialize)]
struct Report {
    started: &'static str,
}

impl Detach {
    /// Starts the job if the flag is given, and otherwise has `attend` do and report it.
    pub fn run(
        &self,
        target: &Target,
        job: &Job,
        format: &Format,
        attend: fn(&Target, &Job, &Format) -> Result<Exit>,
    ) -> Result<Exit> {
        let Some(ticket) = job.ticket(Owner::Detached).filter(|_| self.detach) else {
            return attend(target, job, format);
        };
        let Target::Mounted(mount) = target else {
            return Ok(fail(
                &"--detach needs a mounted pool; name its mountpoint",
                USAGE,
            ));
        };
        Client::connect(mount)?.detach(job, &Progress::new())?;
        let (started, pool) = (ticket.kind, target.words());
        format.print(&Report { started }, || {
            format!("The {started} has started. To follow it, or to stop it:\n  mendfs status --watch {pool}\n  mendfs cancel {pool}")
        })?;
        Ok(DONE)
    }
}
