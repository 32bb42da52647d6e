//! How a long job reports its progress, and is told to stop.

use crate::error::{Error, Result};

pub trait Watch: Sync {
    /// Returning false stops the job with [`Error::Interrupted`].
    fn progress(&self, phase: &str, done_bytes: u64, total_bytes: u64) -> bool;

    /// For whoever asked for the job, who may not see this process's log.
    fn warn(&self, warning: &str) {
        log::warn!("{warning}");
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

    pub fn advance(&mut self, bytes: u64) -> Result<()> {
        self.done_bytes += bytes;
        // A mounted pool may grow while the job runs.
        let total_bytes = self.total_bytes.max(self.done_bytes);
        report(self.watch, self.name, self.done_bytes, total_bytes)
    }
}

pub fn report(watch: &dyn Watch, phase: &str, done_bytes: u64, total_bytes: u64) -> Result<()> {
    match watch.progress(phase, done_bytes, total_bytes) {
        true => Ok(()),
        false => Err(Error::Interrupted),
    }
}
