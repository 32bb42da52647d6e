//! How a long job reports its progress, and is told to stop.

use std::sync::Arc;

use crate::error::{Error, Result};
use crate::pool::{DriveChange, JobRecord, Pool};

pub trait Watch: Sync {
    /// Returning false stops the job with [`Error::Interrupted`].
    fn progress(&self, phase: &str, done_bytes: u64, total_bytes: u64) -> bool;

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
        report(self.watch, self.name, self.done_bytes, total_bytes)
    }
}

pub fn report(watch: &dyn Watch, phase: &str, done_bytes: u64, total_bytes: u64) -> Result<()> {
    if watch.progress(phase, done_bytes, total_bytes) {
        Ok(())
    } else {
        Err(Error::Interrupted)
    }
}

/// Does `work` while the pool's record has it, so that a mount goes on with it after an
/// unmount or a crash. A detached job that fails for a drive's absence goes on after its return.
/// `mark` is told whether it is under way.
pub fn recorded<T>(
    pool: &Arc<Pool>,
    watch: &dyn Watch,
    mark: impl Fn(&mut JobRecord, bool),
    work: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let drives =
        || pool.view(|state| Ok((state.members().down_count(), state.members().returns())));
    let before = drives()?;
    pool.record_jobs(|record| mark(record, true));
    let outcome = pool.commit().and_then(|()| {
        watch.note_started();
        work()
    });
    let goes_on_later = match outcome {
        Ok(_) => false,
        Err(Error::Interrupted) => watch.is_postponed(),
        Err(_) => watch.is_detached() && drives()? != before,
    };
    if !goes_on_later {
        pool.record_jobs(|record| mark(record, false));
    }
    let committed = pool.commit();
    outcome.and_then(|value| committed.map(|()| value))
}

/// [`recorded`], for a change of drives. It takes the place of any that was waiting. Only a
/// rebuild or a detached job outlives its command.
pub fn changing_drives<T>(
    pool: &Arc<Pool>,
    watch: &dyn Watch,
    change: Option<DriveChange>,
    work: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let is_rebuild = matches!(
        change,
        Some(DriveChange::Spread(_) | DriveChange::Replace { .. })
    );
    let kept = change.filter(|_| is_rebuild || watch.is_detached());
    let mark =
        |record: &mut JobRecord, is_running: bool| record.change = kept.filter(|_| is_running);
    recorded(pool, watch, mark, work)
}
