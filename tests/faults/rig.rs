//! A pool on simulated drives: making it, opening it, and taking its power.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use mendfs::drive::{Drive, DriveFile};
use mendfs::error::Result;
use mendfs::fs::Fs;
use mendfs::host::{Host, VirtualClock};
use mendfs::layout::buffers::CachePlacement;
use mendfs::meta::DEFAULT_CACHE_BYTES;
use mendfs::pool::{self, Access, CreateOptions, OpenOptions, Pool};
use mendfs::upkeep::{
    self, CheckReport, DriveAt, HealOptions, JobRunner, Reconciler, RepairOptions,
};

use crate::disk::{Disk, Machine};
use crate::secrets::{SECRETS, unlock};

/// Incompressible.
pub fn noise(seed: u64, len_bytes: usize) -> Vec<u8> {
    let mut bytes = vec![0; len_bytes];
    Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn as_drives(disks: &[Arc<Disk>]) -> Vec<Arc<dyn Drive>> {
    disks.iter().map(|disk| disk.clone() as _).collect()
}

/// The parts of a daemon that look after the drives.
pub struct Healer {
    pool: Arc<Pool>,
    healer: upkeep::Healer,
    pub runner: Arc<JobRunner>,
    pub reconciler: Reconciler,
}

impl Healer {
    /// Looks at the drives, and does any job that is due. It does none of the tasks.
    pub fn step(&mut self) -> Result<()> {
        self.healer.step(&self.pool, &self.runner)?;
        self.reconciler.start_job(&self.pool);
        Ok(())
    }
}

pub struct Rig {
    pub machine: Arc<Machine>,
    pub clock: Arc<VirtualClock>,
    /// The drives that the user names: data drives, then cache drives.
    pub disks: Vec<Arc<Disk>>,
    pub state_dir: Option<PathBuf>,
    pub database_cache_bytes: u64,
    pub threads: bool,
    pub drive_timeout: Duration,
    pub standby_after: Option<Duration>,
    pub cache_placement: CachePlacement,
    /// The drive whose history the next opening keeps.
    pub keep: Option<Arc<Disk>>,
    /// The numbers of the secrets that an opening tries. With none, it leaves the pool locked.
    pub secrets: Vec<u8>,
    seeds: Rng,
}

impl Rig {
    fn empty(seed: u64) -> Rig {
        Rig {
            machine: Arc::default(),
            clock: Arc::default(),
            disks: Vec::new(),
            state_dir: None,
            database_cache_bytes: DEFAULT_CACHE_BYTES,
            threads: false,
            drive_timeout: Host::default().drive_timeout,
            standby_after: None,
            cache_placement: CachePlacement::default(),
            keep: None,
            secrets: Vec::from_iter(SECRETS),
            seeds: Rng::with_seed(seed),
        }
    }

    pub fn create(seed: u64, drives: usize, caches: usize, options: &CreateOptions) -> Rig {
        let mut rig = Rig::empty(seed);
        rig.disks = (0..drives + caches).map(|_| rig.blank_disk()).collect();
        rig.create_pool(caches, options);
        rig
    }

    /// Makes a pool of the rig's disks, of which the last so many are cache drives.
    pub fn create_pool(&mut self, caches: usize, options: &CreateOptions) {
        let all = as_drives(&self.disks);
        let (data, caches) = all.split_at(all.len() - caches);
        pool::create(data, caches, options, &self.host()).unwrap();
    }

    /// Another machine, with what a power cut would now leave on some of the disks.
    pub fn with_copies_of(disks: &[Arc<Disk>], seed: u64) -> Rig {
        let mut rig = Rig::empty(seed);
        rig.disks = (disks
            .iter()
            .map(|disk| disk.copy_to(&rig.machine, rig.seeds.u64(..))))
        .collect();
        rig
    }

    /// A machine with one of the pools that tests/format keeps, such as "v1/plain".
    pub fn with_sample(sample: &str, seed: u64) -> Rig {
        let mut rig = Rig::empty(seed);
        let home = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/format");
        let dirs = (1..).map(|id| home.join(sample).join(format!("d{id}")));
        for dir in dirs.take_while(|dir| dir.exists()) {
            let disk = rig.blank_disk();
            for entry in dir.read_dir().unwrap().map(|entry| entry.unwrap()) {
                let name = DriveFile::parse(&entry.file_name()).unwrap();
                let mut files = disk.files();
                let file = files.entry(name).or_default();
                file.write(0, &std::fs::read(entry.path()).unwrap());
                file.sync();
            }
            rig.disks.push(disk);
        }
        rig
    }

    fn drive_at(&self) -> DriveAt {
        let (disks, nothing) = (self.disks.clone(), Disk::new(&Arc::default(), 0));
        Arc::new(move |path: &Path| -> Arc<dyn Drive> {
            (disks
                .iter()
                .find(|disk| disk.path() == path)
                .unwrap_or(&nothing))
            .clone()
        })
    }

    pub fn repair_options(&self, onto: &[Arc<Disk>]) -> RepairOptions {
        RepairOptions {
            onto: as_drives(onto),
            drive_at: self.drive_at(),
            ..RepairOptions::default()
        }
    }

    /// What the daemon of a mount of all the rig's disks would have. The spares are among them.
    pub fn healer(&self, pool: &Arc<Pool>, spares: &[Arc<Disk>]) -> Healer {
        let paths =
            |disks: &[Arc<Disk>]| Vec::from_iter(disks.iter().map(|disk| disk.path().into()));
        let places = paths(&self.disks);
        let options = HealOptions {
            places: Arc::new(move || places.clone()),
            spares: paths(spares),
            drive_at: self.drive_at(),
            ..HealOptions::default()
        };
        let runner = JobRunner::new(pool);
        Healer {
            healer: upkeep::Healer::new(pool, options),
            reconciler: Reconciler::new(pool, &runner, ()),
            pool: pool.clone(),
            runner,
        }
    }

    /// The logs on the disks that are there.
    pub fn logs(&self) -> BTreeSet<DriveFile> {
        let present = self.disks.iter().filter(|disk| !disk.has_vanished());
        let files = present.flat_map(|disk| Vec::from_iter(disk.files().keys().copied()));
        files
            .filter(|file| matches!(file, DriveFile::Log(_)))
            .collect()
    }

    pub fn blank_disk(&mut self) -> Arc<Disk> {
        Disk::new(&self.machine, self.seeds.u64(..))
    }

    fn host(&mut self) -> Host {
        Host {
            clock: self.clock.clone(),
            threads: self.threads,
            seed: self.seeds.u64(..),
            drive_timeout: self.drive_timeout,
        }
    }

    pub fn open(&mut self, access: Access) -> Result<Arc<Pool>> {
        let options = OpenOptions {
            host: self.host(),
            state_dir: self.state_dir.clone(),
            database_cache_bytes: self.database_cache_bytes,
            standby_after: self.standby_after,
            cache_placement: self.cache_placement,
            unlock: Some(unlock(self.secrets.clone())),
            keep: self.keep.take().map(|disk| disk as _),
            ..OpenOptions::new(access)
        };
        let mut drives = as_drives(&self.disks);
        self.seeds.shuffle(&mut drives);
        Pool::open(&drives, &options)
    }

    pub fn mount(&mut self) -> Result<Fs> {
        Fs::new(self.open(Access::Write)?)
    }

    /// Opens the pool for one job, and closes it whatever the job answers.
    pub fn offline<T>(
        &mut self,
        access: Access,
        job: impl FnOnce(&Arc<Pool>) -> Result<T>,
    ) -> Result<T> {
        let pool = self.open(access)?;
        let (answer, closed) = (job(&pool), pool.close());
        answer.and_then(|answer| closed.map(|()| answer))
    }

    pub fn without_key<T>(&mut self, job: impl FnOnce(&mut Rig) -> T) -> T {
        let secrets = std::mem::take(&mut self.secrets);
        let answer = job(self);
        self.secrets = secrets;
        answer
    }

    pub fn fsck(&mut self) -> Result<CheckReport> {
        self.offline(Access::Check, |pool| upkeep::fsck(pool, &()))
    }

    pub fn repair(&mut self, onto: &[Arc<Disk>]) -> Result<CheckReport> {
        let options = self.repair_options(onto);
        self.offline(Access::Repair, |pool| upkeep::repair(pool, &options, &()))
    }

    /// The process dies. What it wrote stays in the host's cache, unsynced.
    pub fn kill(&self, fs: Option<Fs>) {
        self.machine.halt_after(0);
        drop(fs);
        self.disks.iter().for_each(|disk| disk.unlock());
        self.machine.restart();
    }

    pub fn cut_power(&self, fs: Option<Fs>) {
        self.kill(fs);
        self.disks.iter().for_each(|disk| disk.cut_power());
        let pools = self
            .state_dir
            .iter()
            .flat_map(|dir| dir.read_dir())
            .flatten();
        for pool in pools.flatten() {
            let _ = std::fs::remove_file(pool.path().join("stamp.unsynced"));
        }
    }
}
