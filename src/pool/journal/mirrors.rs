//! The copies of the log that a pool with cache drives keeps on its data drives, for a rescue.
//!
//! No commit waits for a mirror, so that the data drives can sleep. Each is a prefix of the logs,
//! which is made longer while its drive is in use anyway, and when the pool is closed. After a
//! checkpoint the mirrors start over one at a time, so that one of two is always whole.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use crate::drive::{DriveFile, DriveHandle};
use crate::error::{Error, Result};
use crate::meta::chain::{Chain, Link};
use crate::meta::lineage::Position;

/// About so much is copied in one step.
const PIECE_BYTES: usize = 4 << 20;
/// A drive counts as in use for this long after its last traffic, to cover the commit that follows.
const IN_USE_FOR: Duration = Duration::from_secs(10);
/// A mirror that has caught up waits this long, so that its disk doesn't seek for every commit.
const REST_FOR: Duration = Duration::from_secs(4);

struct Mirror {
    drive: Arc<DriveHandle>,
    /// How far it is known to be whole.
    end: Option<Position>,
    /// The mirror has deleted its files of earlier logs, and hasn't caught up since.
    is_starting_over: bool,
    /// The drive's [`traffic_bytes`] when it was last looked at. A change shows that it is in use.
    traffic_bytes: u64,
    in_use_until: Duration,
    resting_until: Duration,
}

fn traffic_bytes(drive: &DriveHandle) -> u64 {
    let counters = drive.counters();
    counters.bytes_read + counters.column_bytes_written
}

impl Mirror {
    fn new(drive: &Arc<DriveHandle>, end: Option<Position>) -> Mirror {
        Mirror {
            drive: drive.clone(),
            end,
            is_starting_over: false,
            traffic_bytes: traffic_bytes(drive),
            in_use_until: Duration::ZERO,
            resting_until: Duration::ZERO,
        }
    }

    /// Whether the mirror may be extended now: it has rested, and its drive is awake and in use.
    /// The mirror's own writes don't count as use, or they would keep the disk turning.
    fn is_due(&mut self, now: Duration) -> bool {
        let bytes = traffic_bytes(&self.drive);
        if std::mem::replace(&mut self.traffic_bytes, bytes) != bytes {
            self.in_use_until = now + IN_USE_FOR;
        }
        (self.resting_until..self.in_use_until).contains(&now) && !self.drive.is_asleep()
    }

    /// How far it has got in `chain`. `None` if it must start over.
    fn end_in(&self, chain: &Chain) -> Option<Position> {
        self.end.filter(|end| chain.contains(end.0))
    }

    /// The log and the offset at which it goes on. `None` if it has all of `chain`.
    fn next_in<'a>(&self, chain: &'a Chain) -> Option<(&'a Link, u64)> {
        let (generation, offset) = self.end_in(chain).unwrap_or_default();
        chain.links().iter().find_map(|link| {
            let is_begun = link.generation == generation;
            let from = if is_begun { offset } else { 0 };
            (link.generation >= generation && from < link.len_bytes).then_some((link, from))
        })
    }

    fn copy_piece(&mut self, chain: &Chain, link: &Link, offset: u64) -> Result<()> {
        let records = chain.records(link, offset, PIECE_BYTES)?;
        if self.end_in(chain).is_none() {
            self.is_starting_over = true;
            remove_mirrors(&self.drive, chain);
        }
        let file = DriveFile::Mirror(link.generation);
        let end = offset + records.len() as u64;
        let write = move |drive: &DriveHandle| {
            drive.append(file, offset, &records, false)?;
            drive.sync(file)
        };
        let written = self.drive.queue_write(write).wait();
        written.map_err(Error::at(self.drive.path()))?;
        self.end = Some((link.generation, end));
        self.is_starting_over &= self.next_in(chain).is_some();
        Ok(())
    }
}

/// Deletes a drive's mirrors of the logs that aren't in `kept`.
pub fn remove_mirrors(drive: &Arc<DriveHandle>, kept: &Chain) {
    let files: io::Result<Vec<DriveFile>> = drive.queue_read(DriveHandle::files).wait();
    for file in files.unwrap_or_default() {
        if matches!(file, DriveFile::Mirror(log) if !kept.contains(log)) {
            drive.remove(file);
        }
    }
}

#[derive(Default)]
pub struct Mirrors(Vec<Mirror>);

impl Mirrors {
    /// For a pool that was closed with a whole mirror, up to `end`, on each of these drives.
    pub fn whole_on(drives: &[Arc<DriveHandle>], end: Position) -> Mirrors {
        Mirrors(drives.iter().map(|it| Mirror::new(it, Some(end))).collect())
    }

    /// Has every mirror written anew, which mends any rot in it.
    pub fn distrust(&mut self) {
        self.0.iter_mut().for_each(|mirror| mirror.end = None);
    }

    /// Keeps mirrors on these drives from now on.
    pub fn place_on(&mut self, drives: &[Arc<DriveHandle>]) {
        let has = |mirror: &Mirror, drive: &Arc<DriveHandle>| Arc::ptr_eq(&mirror.drive, drive);
        self.0
            .retain(|mirror| drives.iter().any(|drive| has(mirror, drive)));
        for drive in drives {
            if !self.0.iter().any(|mirror| has(mirror, drive)) {
                self.0.push(Mirror::new(drive, None));
            }
        }
    }

    pub fn are_whole(&self, chain: &Chain) -> bool {
        self.0.iter().all(|mirror| mirror.next_in(chain).is_none())
    }

    /// Copies a piece of `chain` to each mirror that is behind, and returns whether any was copied.
    /// If `if_in_use` has the present time, it skips the drives that have been idle.
    pub fn step(&mut self, chain: &Chain, if_in_use: Option<Duration>) -> bool {
        let mut has_copied = false;
        for index in 0..self.0.len() {
            let is_anothers_turn =
                self.0.iter().any(|it| it.is_starting_over) && !self.0[index].is_starting_over;
            let mirror = &mut self.0[index];
            if if_in_use.is_none() {
                mirror.traffic_bytes = traffic_bytes(&mirror.drive);
            }
            let may_write = if_in_use.is_none_or(|now| mirror.is_due(now))
                && !(is_anothers_turn && mirror.end_in(chain).is_none());
            if let Some((link, offset)) = mirror.next_in(chain).filter(|_| may_write) {
                match mirror.copy_piece(chain, link, offset) {
                    Ok(()) => has_copied = true,
                    // This is no cause for alarm: a checkpoint may have removed the log meanwhile,
                    // and the drive's handle has noted any fault of the drive.
                    Err(error) => {
                        log::debug!("a mirror of the log stays behind: {error}");
                        (mirror.in_use_until, mirror.is_starting_over) = (Duration::ZERO, false);
                    }
                }
                if let (Some(now), None) = (if_in_use, mirror.next_in(chain)) {
                    mirror.resting_until = now + REST_FOR;
                }
            }
        }
        has_copied
    }
}
