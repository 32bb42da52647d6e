//! A small pool without threads, and the things that the tests do to it.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use mendfs::drive::Drive;
use mendfs::error::{Error, Result};
use mendfs::fs::{Fs, NewInode};
use mendfs::host::{Host, VirtualClock};
use mendfs::ids::Ino;
use mendfs::layout::policy::Policy;
use mendfs::layout::width::Width;
use mendfs::pool::{self, Access, CreateOptions, Health, OpenOptions, Pool, Status};
use mendfs::upkeep::{self, CheckReport, Reconciler, RepairOptions};
use tempfile::TempDir;

use crate::metered::Metered;

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;
/// The size of each file that [`Rig::add`] writes.
pub const FILE_BYTES: usize = 256 * KIB;

pub fn options(policy: Policy, drive_mib: u64) -> CreateOptions {
    CreateOptions {
        width: Some(Width::Fixed(6)),
        capacities: vec![drive_mib << 20],
        policy,
        ..CreateOptions::default()
    }
}

pub fn noise(seed: u64, len_bytes: usize) -> Vec<u8> {
    let mut bytes = vec![0; len_bytes];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

#[track_caller]
pub fn assert_within(what: &str, found: u64, wanted: u64, share: f64) {
    let ratio = found as f64 / wanted as f64;
    println!("{what}: {found} is {ratio:.4} of {wanted}");
    assert!(
        (ratio - 1.0).abs() <= share,
        "{what}: {found} is {ratio:.4} of {wanted}"
    );
}

pub struct Rig {
    pub fs: Fs,
    pub drives: Vec<Arc<Metered>>,
    /// Each holds the noise that its number seeds, and is named after it.
    pub files: Vec<(u64, Ino, usize)>,
    /// Whether upkeep gets its turn after each write.
    pub keeps_up: bool,
    next_file: u64,
    reconciler: Reconciler,
    clock: Arc<VirtualClock>,
    host: Host,
    home: TempDir,
}

fn as_drives(drives: &[Arc<Metered>]) -> Vec<Arc<dyn Drive>> {
    drives.iter().map(|drive| drive.clone() as _).collect()
}

fn open(drives: &[Arc<Metered>], host: &mut Host) -> Fs {
    host.seed += 1;
    let options = OpenOptions {
        host: host.clone(),
        ..OpenOptions::new(Access::Write)
    };
    Fs::new(Pool::open(&as_drives(drives), &options).unwrap()).unwrap()
}

impl Rig {
    pub fn new(policy: Policy, drive_mib: u64) -> Rig {
        Rig::with(6, &options(policy, drive_mib))
    }

    pub fn with(drive_count: usize, options: &CreateOptions) -> Rig {
        // In memory if there is room: these tests make thousands of small files.
        let roomy = |stats: rustix::fs::StatVfs| stats.f_bavail * stats.f_frsize > 2 << 30;
        let home = if rustix::fs::statvfs("/dev/shm").is_ok_and(roomy) {
            TempDir::new_in("/dev/shm").unwrap()
        } else {
            TempDir::new().unwrap()
        };
        let drive = |n: usize| {
            let capacity_bytes = options.capacities[n % options.capacities.len()];
            Metered::at(&home.path().join(n.to_string()), capacity_bytes)
        };
        let drives: Vec<Arc<Metered>> = (0..drive_count).map(drive).collect();
        let clock = Arc::new(VirtualClock::default());
        let mut host = Host {
            clock: clock.clone(),
            threads: false,
            seed: 1,
            ..Host::default()
        };
        pool::create(&as_drives(&drives), &[], options, &host).unwrap();
        Rig {
            fs: open(&drives, &mut host),
            drives,
            files: Vec::new(),
            keeps_up: true,
            next_file: 0,
            reconciler: Reconciler::default(),
            clock,
            host,
            home,
        }
    }

    pub fn pool(&self) -> &Arc<Pool> {
        self.fs.pool()
    }

    pub fn status(&self) -> Status {
        self.pool().status()
    }

    pub fn available_bytes(&self) -> u64 {
        self.fs.statfs().unwrap().available_bytes
    }

    pub fn bytes_written(&self) -> u64 {
        self.pool().traffic().bytes_written
    }

    /// What each drive has read from its columns since the last call.
    pub fn take_reads(&self) -> Vec<u64> {
        let take = |drive: &Arc<Metered>| drive.column_bytes_read.swap(0, Ordering::Relaxed);
        self.drives.iter().map(take).collect()
    }

    /// Closes the pool, and opens it without these drives.
    pub fn reopen_without(&mut self, lost: Range<usize>) {
        self.pool().close().unwrap();
        let mut drives = self.drives.clone();
        drives.drain(lost);
        self.fs = open(&drives, &mut self.host);
        self.reconciler = Reconciler::default();
    }

    /// Loses these drives for good. Returns the options that would rebuild them at their old paths.
    pub fn lose_for_good(&mut self, lost: Range<usize>) -> RepairOptions {
        self.reopen_without(lost.clone());
        for drive in &mut self.drives[lost.clone()] {
            std::fs::remove_dir_all(drive.path()).unwrap();
            *drive = Metered::at(drive.path(), drive.capacity_bytes);
        }
        RepairOptions {
            onto: as_drives(&self.drives[lost]),
            spread: false,
            ..RepairOptions::default()
        }
    }

    /// Loses these drives for good, and rebuilds them at their old paths.
    pub fn replace(&mut self, lost: Range<usize>) -> CheckReport {
        let options = self.lose_for_good(lost);
        let report = upkeep::repair(self.pool(), &options, &()).unwrap();
        assert_eq!(report.health, Health::Healthy);
        report
    }

    /// A directory that is to join the pool, as one of so many bytes.
    pub fn plug_in(&mut self, capacity_bytes: u64) -> Arc<dyn Drive> {
        let path = self.home.path().join(self.drives.len().to_string());
        self.drives.push(Metered::at(&path, capacity_bytes));
        as_drives(&self.drives).pop().unwrap()
    }

    /// Lets time pass, and the background threads take their turns.
    pub fn pass(&mut self, time: Duration) {
        self.clock.advance(time);
        self.pool().tick().unwrap();
        let mut steps = 0;
        while self.keeps_up && self.reconciler.step(self.fs.pool()).unwrap() {
            steps += 1;
            assert!(steps < 20_000, "upkeep never comes to rest");
        }
    }

    /// Leaves the pool alone until it has settled, and checks that it then stays so.
    pub fn rest(&mut self) {
        self.keeps_up = true;
        (0..8).for_each(|_| self.pass(Duration::from_secs(31)));
        let traffic = |rig: &Rig| (rig.pool().traffic().bytes_read, rig.bytes_written());
        let settled = traffic(self);
        (0..4).for_each(|_| self.pass(Duration::from_secs(3600)));
        assert_eq!(traffic(self), settled, "an idle pool goes on working");
    }

    pub fn create(&self, name: &str) -> Result<Ino> {
        let ino = self
            .fs
            .create(Ino::ROOT, name.as_bytes(), &NewInode::file(0o644))?
            .ino;
        self.fs.forget(ino, 1).map(|()| ino)
    }

    /// Adds a file of noise. False if the pool is full.
    pub fn add_file(&mut self, len_bytes: usize) -> bool {
        let number = self.next_file;
        self.next_file += 1;
        let written = self.create(&number.to_string()).and_then(|ino| {
            self.files.push((number, ino, 0));
            self.fs.write(ino, 0, &noise(number, len_bytes))
        });
        match written {
            Ok(len_bytes) => self.files.last_mut().unwrap().2 = len_bytes,
            Err(Error::Full) => return false,
            Err(error) => panic!("{error}"),
        }
        self.pass(Duration::from_millis(2));
        true
    }

    pub fn add(&mut self, len_bytes: u64) {
        (0..len_bytes / FILE_BYTES as u64).for_each(|_| assert!(self.add_file(FILE_BYTES)));
    }

    /// Adds files until the pool refuses. Returns the bytes added, all of them durable.
    pub fn fill_with(&mut self, file_bytes: usize) -> u64 {
        let files = (0..).take_while(|_| self.add_file(file_bytes)).count();
        self.fs.fsync().unwrap();
        (files * file_bytes) as u64
    }

    pub fn fill(&mut self) -> u64 {
        self.fill_with(FILE_BYTES) + self.fill_with(16 * KIB)
    }

    /// Deletes the files whose numbers `doomed` picks.
    pub fn delete(&mut self, doomed: impl Fn(u64) -> bool) {
        for (number, ..) in self.files.extract_if(.., |file| doomed(file.0)) {
            self.fs
                .unlink(Ino::ROOT, number.to_string().as_bytes())
                .unwrap();
        }
    }

    #[track_caller]
    pub fn verify(&self) {
        for &(number, ino, len_bytes) in &self.files {
            let found = self.fs.read(ino, 0, len_bytes + 1).unwrap();
            assert!(found == noise(number, len_bytes), "file {number} is wrong");
        }
        self.fs.fsync().unwrap();
        assert_eq!(
            self.pool()
                .view(|state| state.db().contradictions())
                .unwrap(),
            [""; 0]
        );
    }

    /// Fills the pool, and checks that `df` foretold how much would fit.
    #[track_caller]
    pub fn assert_honest_df(&mut self, what: &str) {
        let promised_bytes = self.available_bytes();
        assert_within(what, promised_bytes, self.fill(), 0.05);
        let left = self.fs.statfs().unwrap();
        assert!(
            left.available_bytes < left.total_bytes / 50,
            "{what}: {left:?}"
        );
        self.verify();
    }
}
