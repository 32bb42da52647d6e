//! What a move asks of the pool's daemon. All else goes through the mount.

use std::sync::atomic::{AtomicU64, Ordering};

use serde::de::DeserializeOwned;
use serde_json::Value;

use super::ledger::Ledger;
use crate::error::{Error, Result};
use crate::fuse::daemon::control::Client;
use crate::fuse::daemon::mounts::Mount;
use crate::ids::Ino;
use crate::pool::{ReadBack, RoomReport, Status};
use crate::upkeep::{Advised, Job, Watch};

/// So many numbers fit in one request.
const FILES_AT_ONCE: usize = 32_768;

pub struct Daemon(pub Mount);

/// Passes the progress of one reading back on to the move's own.
struct Reading<'a> {
    ledger: &'a Ledger<'a>,
    counted_bytes: &'a AtomicU64,
}

impl Watch for Reading<'_> {
    fn progress(&self, _: &str, done_bytes: u64, _: u64) -> bool {
        let before_bytes = self.counted_bytes.fetch_max(done_bytes, Ordering::Relaxed);
        self.ledger
            .advance(done_bytes.saturating_sub(before_bytes))
            .is_ok()
    }
}

fn parse<T: DeserializeOwned>(answer: Value) -> Result<T> {
    serde_json::from_value(answer).map_err(|error| {
        Error::Refused(format!(
            "can't read the daemon's answer ({error}); unmount the pool, and mount it again"
        ))
    })
}

impl Daemon {
    pub fn status(&self) -> Result<Status> {
        let answer = Client::connect(&self.0)?.run(&Job::Status, &())?;
        Ok(parse::<Advised<Status>>(answer)?.report)
    }

    pub fn measure_room(&self, is_moving: bool) -> Result<RoomReport> {
        // The daemon answers a `statfs` only once it has freed the files that were deleted.
        rustix::fs::statfs(&self.0.path).map_err(Error::at(&self.0.path))?;
        parse(Client::connect(&self.0)?.measure_room(is_moving)?)
    }

    /// Has files made durable and read from the drives. Each comes with the bytes of its data.
    pub fn read_back(&self, files: &[(Ino, u64)], ledger: &Ledger<'_>) -> Result<Vec<ReadBack>> {
        let mut answers: Vec<ReadBack> = Vec::new();
        for part in files.chunks(FILES_AT_ONCE) {
            let counted_bytes = &AtomicU64::new(0);
            let inos: Vec<Ino> = part.iter().map(|(ino, _)| *ino).collect();
            let watch = Reading {
                ledger,
                counted_bytes,
            };
            answers.extend(parse::<Vec<ReadBack>>(
                Client::connect(&self.0)?.read_back(inos, &watch)?,
            )?);
            let all_bytes: u64 = part.iter().map(|(_, bytes)| bytes).sum();
            ledger.advance(all_bytes.saturating_sub(counted_bytes.load(Ordering::Relaxed)))?;
        }
        Ok(answers)
    }
}
