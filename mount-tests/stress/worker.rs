//! Threads that each change the files of one directory, and compare them with a model.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};

use fastrand::Rng;

use super::Tally;
use super::model::{Change, Data, Files, Model};
use crate::harness::{KIB, MIB};

const NAMES: u8 = 8;
const MAX_OFFSET: usize = MIB;

/// What the workers must have done by the end.
pub const WORK: [&str; 8] = [
    "create",
    "append",
    "overwrite",
    "truncate",
    "rename",
    "unlink",
    "fsync",
    "read",
];

pub struct Worker {
    dir: PathBuf,
    rng: Rng,
    model: Model,
    tally: Tally,
}

impl Worker {
    /// `dir` must be empty, and durable.
    pub fn new(dir: PathBuf, rng: Rng, tally: Tally) -> Worker {
        let model = Model::default();
        Worker {
            dir,
            rng,
            model,
            tally,
        }
    }

    fn path(&self, name: u8) -> PathBuf {
        self.dir.join(name.to_string())
    }

    fn step(&mut self) -> io::Result<()> {
        let name = self.rng.u8(..NAMES);
        let old_len = self.model.files().get(&name).map(Vec::len);
        let done = match (old_len, self.rng.u8(..100)) {
            (None, _) => self.change(Change::Create { name }).and(Ok("create")),
            (Some(len), 0..25) => {
                let offset = len.min(MAX_OFFSET);
                self.write(name, offset).and(Ok("append"))
            }
            (Some(len), 25..50) => {
                let offset = self.rng.usize(..=len.min(MAX_OFFSET));
                self.write(name, offset).and(Ok("overwrite"))
            }
            (Some(_), 50..56) => {
                let len_bytes = self.rng.usize(..MAX_OFFSET);
                let change = Change::Truncate { name, len_bytes };
                self.change(change).and(Ok("truncate"))
            }
            (Some(_), 56..60) => {
                let (from, to) = (name, self.rng.u8(..NAMES));
                self.change(Change::Rename { from, to }).and(Ok("rename"))
            }
            (Some(_), 60..63) => self.change(Change::Unlink { name }).and(Ok("unlink")),
            (Some(_), 63..65) => self.sync(name).and(Ok("fsync")),
            (Some(_), _) => self.read_back(name).and(Ok("read")),
        };
        self.tally.count(done?);
        Ok(())
    }

    fn write(&mut self, name: u8, offset: usize) -> io::Result<()> {
        let most_bytes = [100, 8 * KIB, 64 * KIB, 512 * KIB][self.rng.usize(..4)];
        let (seed, len_bytes) = (self.rng.u64(..), self.rng.usize(1..most_bytes));
        let data = Data { seed, len_bytes };
        self.change(Change::Write { name, offset, data })
    }

    fn change(&mut self, change: Change) -> io::Result<()> {
        self.model.record(change);
        let open = |name| File::options().write(true).open(self.path(name));
        match change {
            Change::Create { name } => File::create_new(self.path(name)).map(drop),
            Change::Write { name, offset, data } => {
                open(name)?.write_all_at(&data.bytes(), offset as u64)
            }
            Change::Truncate { name, len_bytes } => open(name)?.set_len(len_bytes as u64),
            Change::Rename { from, to } => fs::rename(self.path(from), self.path(to)),
            Change::Unlink { name } => fs::remove_file(self.path(name)),
        }
    }

    /// Any fsync commits the whole pool.
    fn sync(&mut self, name: u8) -> io::Result<()> {
        File::open(self.path(name))?.sync_all()?;
        self.model.mark_synced();
        Ok(())
    }

    fn read_back(&mut self, name: u8) -> io::Result<()> {
        // Half of the reads go past the kernel's cache, and so must reach the daemon.
        let flags = if self.rng.bool() { libc::O_DIRECT } else { 0 };
        let mut options = File::options();
        let mut file = options
            .read(true)
            .custom_flags(flags)
            .open(self.path(name))?;
        let mut found = Vec::new();
        io::Read::read_to_end(&mut file, &mut found)?;
        let wanted = &self.model.files()[&name];
        assert!(
            found == *wanted,
            "{:?} has {} bytes for {}, and differs from byte {:?}, after {:#?}",
            self.path(name),
            found.len(),
            wanted.len(),
            found.iter().zip(wanted).position(|(a, b)| a != b),
            self.model.unsynced(),
        );
        Ok(())
    }

    fn read_all(&self) -> Files {
        let read = |entry: io::Result<fs::DirEntry>| {
            let entry = entry.unwrap();
            let name = entry.file_name().to_str().unwrap().parse().unwrap();
            match fs::read(entry.path()) {
                Ok(bytes) => (name, bytes),
                Err(error) => panic!("can't read {:?}: {error}", entry.path()),
            }
        };
        fs::read_dir(&self.dir).unwrap().map(read).collect()
    }

    /// Checks what a crash has left, and goes on from there.
    pub fn recover(&mut self) {
        let found = self.read_all();
        let lengths: Vec<_> = found
            .iter()
            .map(|(name, file)| (name, file.len()))
            .collect();
        assert!(
            self.model.has_been(&found),
            "{:?} has files {lengths:?}, as it never had since the fsync before {:#?}",
            self.dir,
            self.model.unsynced(),
        );
        if found != *self.model.files() {
            self.tally.count("kill undid changes");
        }
        self.model.restart_from(found);
    }

    pub fn assert_nothing_is_lost(&self) {
        let same = self.read_all() == *self.model.files();
        assert!(same, "{:?} differs from its model", self.dir);
    }
}

#[derive(Default)]
struct Signals {
    stop: AtomicBool,
    daemon_may_die: AtomicBool,
}

/// Workers at work. Dropping it stops them.
#[derive(Default)]
pub struct Workload {
    threads: Vec<JoinHandle<Worker>>,
    signals: Arc<Signals>,
}

impl Workload {
    pub fn start(workers: Vec<Worker>) -> Workload {
        let signals = Arc::<Signals>::default();
        let spawn = |mut worker: Worker| {
            let signals = signals.clone();
            thread::spawn(move || {
                while !signals.stop.load(Ordering::SeqCst) {
                    if let Err(error) = worker.step() {
                        let excused = signals.daemon_may_die.load(Ordering::SeqCst);
                        let last = worker.model.unsynced().last();
                        assert!(excused, "{:?}: {error}, at or after {last:?}", worker.dir);
                        break;
                    }
                }
                worker
            })
        };
        let threads = workers.into_iter().map(spawn).collect();
        Workload { threads, signals }
    }

    /// From now on a call that fails only ends its worker's thread.
    pub fn expect_errors(&self) {
        self.signals.daemon_may_die.store(true, Ordering::SeqCst);
    }

    pub fn stop(&mut self) -> Vec<Worker> {
        self.signals.stop.store(true, Ordering::SeqCst);
        let ended: Vec<_> = self.threads.drain(..).map(JoinHandle::join).collect();
        let unwrap = |worker: thread::Result<Worker>| worker.expect("a worker failed");
        ended.into_iter().map(unwrap).collect()
    }

    #[track_caller]
    pub fn assert_is_running(&self) {
        let failed = self.threads.iter().any(JoinHandle::is_finished);
        assert!(!failed, "a worker failed");
    }
}

impl Drop for Workload {
    fn drop(&mut self) {
        self.signals.stop.store(true, Ordering::SeqCst);
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }
}
