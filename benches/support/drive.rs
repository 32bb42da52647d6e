//! A directory that behaves like a whole disk: of any size, and with one head.
//!
//! Requests are served one at a time, in the order they arrive. There is no
//! cache, no read-ahead and no reordering, so all of that is left to the pool.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use mendfs::drive::{Backing, Directory, Drive, DriveFile, HostSpace, Owner};
use parking_lot::Mutex;

pub const SHARED_PREFIX: &str = "shared-";

#[derive(Clone, Copy)]
pub struct Model {
    pub capacity_bytes: u64,
    /// Infinite for a drive as fast as the directory under it.
    pub bytes_per_second: f64,
    pub seek: Duration,
    /// The copies of a log are links to one file, so that a very large one fits.
    pub shares_logs: bool,
}

impl Model {
    fn transfer(&self, len_bytes: u64) -> Duration {
        Duration::from_secs_f64(len_bytes as f64 / self.bytes_per_second)
    }
}

/// How a drive has spent its time.
#[derive(Clone, Copy, Default)]
pub struct Spent {
    pub transferring: Duration,
    pub seeking: Duration,
}

struct Head {
    place: Option<(DriveFile, u64)>,
    free_at: Instant,
    spent: Spent,
}

pub struct Modelled {
    inner: Arc<dyn Drive>,
    device: u64,
    model: Model,
    head: Mutex<Head>,
    /// A file that becomes the next column.
    prepared: Mutex<Option<PathBuf>>,
}

impl Modelled {
    pub fn at(path: &Path, device: u64, model: Model) -> Arc<Modelled> {
        Arc::new(Modelled {
            inner: Directory::at(path),
            device,
            model,
            prepared: Mutex::default(),
            head: Mutex::new(Head {
                place: None,
                free_at: Instant::now(),
                spent: Spent::default(),
            }),
        })
    }

    /// Has the next column written over zeros, in a file that outlives the drive.
    /// A virtual machine can be slower to touch fresh memory than a disk is to write.
    pub fn prepare_column(&self, len_bytes: u64) -> io::Result<()> {
        let path = self.path().with_extension("column");
        let mut file = File::options()
            .write(true)
            .create(true)
            .truncate(false)
            .open(&path)?;
        let zeros = vec![0; super::CHUNK_BYTES];
        for _ in 0..len_bytes.div_ceil(zeros.len() as u64) {
            file.write_all(&zeros)?;
        }
        *self.prepared.lock() = Some(path);
        Ok(())
    }

    /// Where the drives find the one copy of a log.
    fn shared(&self, file: DriveFile) -> Option<PathBuf> {
        let is_shared = self.model.shares_logs && matches!(file, DriveFile::Log(_));
        is_shared.then(|| self.path().with_file_name(format!("{SHARED_PREFIX}{file}")))
    }

    /// Since the last call.
    pub fn take_spent(&self) -> Spent {
        std::mem::take(&mut self.head.lock().spent)
    }

    /// Does `io`, and returns when the head would have. With no `place`, the
    /// head goes somewhere else.
    fn serve(
        &self,
        place: Option<(DriveFile, u64)>,
        len_bytes: u64,
        io: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let mut head = self.head.lock();
        let travel = match (head.place, place) {
            (Some((here, from)), Some((there, to))) if here == there && from <= to => {
                self.model.transfer(to - from).min(self.model.seek)
            }
            _ => self.model.seek,
        };
        let done_at = head.free_at.max(Instant::now()) + travel + self.model.transfer(len_bytes);
        head.place = place.map(|(file, offset)| (file, offset + len_bytes));
        head.free_at = done_at;
        head.spent.transferring += self.model.transfer(len_bytes);
        head.spent.seeking += travel;
        drop(head);
        let result = io();
        std::thread::sleep(done_at.saturating_duration_since(Instant::now()));
        result
    }
}

impl Drive for Modelled {
    fn path(&self) -> &Path {
        self.inner.path()
    }

    fn make(&self, owner: Option<Owner>) -> io::Result<()> {
        self.inner.make(owner)
    }

    fn lock(&self) -> io::Result<bool> {
        self.inner.lock()
    }

    fn unlock(&self) {
        self.inner.unlock();
    }

    fn check(&self) -> io::Result<()> {
        self.inner.check()
    }

    fn list(&self) -> io::Result<Vec<OsString>> {
        self.inner.list()
    }

    fn space(&self) -> io::Result<HostSpace> {
        Ok(HostSpace {
            backing: Backing::alone(self.device),
            available_bytes: self.model.capacity_bytes,
            is_read_only: false,
            column_bytes: None,
        })
    }

    fn len_bytes(&self, file: DriveFile) -> io::Result<u64> {
        self.inner.len_bytes(file)
    }

    fn read(&self, file: DriveFile, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.serve(Some((file, offset)), buffer.len() as u64, || {
            self.inner.read(file, offset, buffer)
        })
    }

    fn write(&self, file: DriveFile, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        if let DriveFile::Column(_) = file
            && let Some(prepared) = self.prepared.lock().take()
        {
            fs::hard_link(prepared, self.path().join(file.to_string()))?;
        }
        if let Some(shared) = self.shared(file).filter(|_| offset == 0) {
            File::options().append(true).create(true).open(&shared)?;
            fs::hard_link(shared, self.path().join(file.to_string()))?;
        }
        let len_bytes: u64 = parts.iter().map(|part| part.len() as u64).sum();
        self.serve(Some((file, offset)), len_bytes, || {
            self.inner.write(file, offset, parts)
        })
    }

    /// Costs a seek, to the host filesystem's journal.
    fn sync(&self, file: DriveFile) -> io::Result<()> {
        self.serve(None, 0, || self.inner.sync(file))
    }

    fn evict(&self, file: DriveFile) {
        self.inner.evict(file);
    }

    fn punch(&self, file: DriveFile, range: Range<u64>) -> io::Result<()> {
        self.inner.punch(file, range)
    }

    fn truncate(&self, file: DriveFile, len_bytes: u64) -> io::Result<()> {
        self.inner.truncate(file, len_bytes)
    }

    fn remove(&self, file: DriveFile) -> io::Result<()> {
        let _ = self.shared(file).map(fs::remove_file);
        self.inner.remove(file)
    }
}
