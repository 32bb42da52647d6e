//! How a long job reports its progress, and is told to stop.

use crate::error::{Error, Result};
use crate::pool::job_record::Wish;

pub trait Watch: Sync {
    /// Returning false stops the job with [`Error::Interrupted`].
    fn progress(&self, phase: &str, done_bytes: u64, total_bytes: u64) -> bool;

    fn report(&self, phase: &str, done_bytes: u64, total_bytes: u64) -> Result<()> {
        let goes_on = self.progress(phase, done_bytes, total_bytes);
        goes_on.then_some(()).ok_or(Error::Interrupted)
    }

    /// Says which wish the job is working on from now on.
    fn note_wish(&self, _wish: Wish) {}

    /// For whoever asked for the job, who may not see this process's log.
    fn warn(&self, warning: &str) {
        log::warn!("{warning}");
    }

    /// Takes a part of a report that may be too large to gather first, as JSON.
    fn take_part(&self, _part: String) -> Result<()> {
        Ok(())
    }

    /// The job wasn't refused, and what a crash would need to go on with it is durable.
    fn note_started(&self) {}

    /// Whether the job is the daemon's, and not a command's.
    fn is_detached(&self) -> bool {
        false
    }

    /// Whether the job is being stopped only for now, by an unmount or a more urgent one.
    fn is_postponed(&self) -> bool {
        false
    }
}

/// Nobody is watching.
impl Watch for () {
    fn progress(&self, _: &str, _: u64, _: u64) -> bool {
        true
    }
}

/// One phase of a job.
pub struct Phase<'a> {
    watch: &'a dyn Watch,
    name: &'a str,
    done_bytes: u64,
    total_bytes: u64,
}

impl<'a> Phase<'a> {
    pub fn new(watch: &'a dyn Watch, name: &'a str, total_bytes: u64) -> Phase<'a> {
        Phase {
            watch,
            name,
            done_bytes: 0,
            total_bytes,
        }
    }

    /// Counts what an earlier run did.
    pub fn after(self, earlier_bytes: u64) -> Phase<'a> {
        Phase {
            done_bytes: earlier_bytes,
            total_bytes: self.total_bytes + earlier_bytes,
            ..self
        }
    }

    pub fn advance(&mut self, bytes: u64) -> Result<()> {
        self.done_bytes += bytes;
        // A mounted pool may grow while the job runs.
        let total_bytes = self.total_bytes.max(self.done_bytes);
        self.watch.report(self.name, self.done_bytes, total_bytes)
    }
}
