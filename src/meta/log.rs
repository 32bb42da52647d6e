//! Writing a log: one file, the same on each of its replicas, that starts with a
//! checkpoint or a list of bases, and goes on with commits.
//!
//! A replica whose write fails is dropped for good, so every copy is a prefix of
//! the same bytes. Zeros are written ahead of the commits, so that syncing one
//! changes none of the host's metadata, and costs one seek rather than two.

use std::io;
use std::sync::Arc;
use std::time::SystemTime;

use super::record::{Address, Header, Kind, encode_body};
use crate::coding::checksum;
use crate::drive::{Condition, DriveFile, DriveHandle, Generation, Request};
use crate::ids::PoolId;

/// Each time a log has grown by this much, it is synced and dropped from the hosts' caches.
/// Doing that for gigabytes at once, at a commit or a deletion, would take seconds.
const SETTLE_BYTES: u64 = 16 << 20;

/// Where a record is, and its header. It is usually the last record of a log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tip {
    pub at: Address,
    pub header: Header,
}

impl Tip {
    pub fn end(&self) -> Address {
        Address {
            offset: self.at.offset + self.header.record_bytes(),
            ..self.at
        }
    }
}

pub struct Log {
    /// How many replicas a commit needs.
    least_replicas: usize,
    end: Address,
    tip: Option<Tip>,
    replicas: Vec<Arc<DriveHandle>>,
    all_replicas: Vec<Arc<DriveHandle>>,
}

impl Log {
    pub fn begin(pool: PoolId, generation: Generation, replicas: Vec<Arc<DriveHandle>>) -> Log {
        Log {
            least_replicas: replicas.len(),
            end: Address {
                pool,
                generation,
                offset: 0,
            },
            tip: None,
            all_replicas: replicas.clone(),
            replicas,
        }
    }

    pub fn resume(tip: Tip, replicas: Vec<Arc<DriveHandle>>) -> Log {
        Log {
            least_replicas: replicas.len(),
            end: tip.end(),
            tip: Some(tip),
            all_replicas: replicas.clone(),
            replicas,
        }
    }

    /// Says how many drives must have each commit: `copies`, or all that work if those are fewer.
    /// It goes on with fewer than `copies` only if it began with no more. A drive that has a copy
    /// of it thus never lacks commits that so few have, and that its absence would hide.
    pub fn require(&mut self, copies: usize, working: usize) {
        self.least_replicas = copies.min(working.max(self.all_replicas.len()));
    }

    /// Whether it is still on enough drives for a commit to count.
    pub fn is_safe(&self) -> bool {
        self.replicas.len() >= self.least_replicas
    }

    pub fn generation(&self) -> Generation {
        self.end.generation
    }

    fn file(&self) -> DriveFile {
        DriveFile::Log(self.end.generation)
    }

    pub fn len_bytes(&self) -> u64 {
        self.end.offset
    }

    pub fn tip(&self) -> Option<Tip> {
        self.tip
    }

    /// Where its first commit starts, or zero if it has none.
    fn first_commit_offset(&self) -> u64 {
        self.tip.map_or(0, |tip| tip.header.checkpoint_bytes)
    }

    /// Whether any copy may have a commit. No opening uses a log without one.
    pub fn may_have_commit(&self) -> bool {
        self.first_commit_offset() > 0
    }

    /// The drives that hold all of the log and can take more. Failed ones are dropped for good.
    pub fn replicas(&mut self) -> &[Arc<DriveHandle>] {
        self.replicas
            .retain(|replica| !matches!(replica.condition(), Condition::Failed | Condition::Lost));
        &self.replicas
    }

    pub fn has_lost_a_replica(&mut self) -> bool {
        self.replicas().len() < self.all_replicas.len()
    }

    /// Deletes every copy of the log, even on the replicas that were dropped.
    pub fn remove(self) {
        self.all_replicas
            .iter()
            .for_each(|replica| replica.remove(self.file()));
    }

    pub fn failed_replicas(&self) -> impl Iterator<Item = Arc<DriveHandle>> {
        let holds = |drive: &_| self.replicas.iter().any(|kept| Arc::ptr_eq(kept, drive));
        self.all_replicas
            .iter()
            .filter(move |drive| !holds(drive))
            .cloned()
    }

    /// Writes a record to every replica, and syncs it if it is a commit.
    /// Returns how many hold it.
    pub fn append(&mut self, kind: Kind, changes: &[u8], time: SystemTime) -> usize {
        let (file, offset) = (self.file(), self.end.offset);
        let mut checkpoint_bytes = self.first_commit_offset();
        if kind.is_commit() && checkpoint_bytes == 0 {
            // Replay takes a commit as proof that all before it is on enough drives.
            self.on_replicas(move |replica| replica.sync(file));
            if !self.is_safe() {
                return 0;
            }
            checkpoint_bytes = offset;
        }
        let body = encode_body(changes);
        let since_1970 = time
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or_default();
        let header = Header {
            kind,
            time_nanos: since_1970.as_nanos() as u64,
            checkpoint_bytes,
            body_bytes: body.len() as u64,
            body_checksum: checksum(0, &body),
        };
        let record = header.record(&self.end, body);
        let settles = offset / SETTLE_BYTES < (offset + record.len() as u64) / SETTLE_BYTES;
        let record = Arc::new(record);
        self.on_replicas(move |replica| {
            replica.append(file, offset, &record, kind == Kind::Commit)?;
            if kind.is_commit() || settles {
                replica.sync(file)?;
            }
            if settles {
                replica.drive.evict(file);
            }
            Ok(())
        });
        let tip = Tip {
            at: self.end,
            header,
        };
        (self.tip, self.end) = (Some(tip), tip.end());
        self.replicas.len()
    }

    /// Cuts off the zeros that were written ahead. A copy that keeps them is still valid.
    pub fn trim(&mut self) {
        let (file, len_bytes) = (self.file(), self.len_bytes());
        self.on_replicas(move |replica| replica.trim(file, len_bytes));
    }

    fn on_replicas(
        &mut self,
        job: impl Fn(&DriveHandle) -> io::Result<()> + Clone + Send + 'static,
    ) {
        let requests: Vec<Request<()>> = self
            .replicas
            .iter()
            .map(|replica| replica.queue_write(job.clone()))
            .collect();
        let mut answers = requests.into_iter().map(Request::wait);
        self.replicas
            .retain(|_| matches!(answers.next(), Some(Ok(()))));
    }
}
