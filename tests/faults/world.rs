//! One run of the simulation: a random pool, random actions, and a last check.
//!
//! During the actions no more drives are faulty at once than the pool's redundancy. A drive is faulty from its
//! first fault until a repair has left the pool healthy. Half of the runs then end in
//! storms, in which any number of drives fail for a while.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use mendfs::coding::{Code, Redundancy};
use mendfs::error::{Error, Result};
use mendfs::fs::Fs;
use mendfs::layout::buffers::CachePlacement;
use mendfs::layout::policy::Policy;
use mendfs::layout::width::Width;
use mendfs::meta::{Counter, GroupKind, Role};
use mendfs::pool::{Access, CreateOptions};
use mendfs::seal::Cipher;
use tempfile::TempDir;

use crate::disk::{Disk, Fault, Tally};
use crate::model::{Model, Tree};
use crate::rig::Rig;
use crate::secrets::first_keys;
use crate::settings::COMPRESSIONS;
use crate::simulation::ACTIONS;
use crate::stamps::StateFiles;

/// The least allowed, so that a pool fills and checkpoints after little data.
pub const CAPACITY_BYTES: u64 = 4 << 20;
/// Fewer pages than there are tables and indexes, so that SQLite spills in every run.
const DATABASE_CACHE_BYTES: u64 = 48 << 10;

pub struct World {
    pub rng: Rng,
    pub rig: Rig,
    /// `None` between two mounts.
    pub mounted: Option<Fs>,
    pub model: Model,
    pub faulty: Vec<Arc<Disk>>,
    /// Named with `--onto` until a repair finishes.
    pub replacements: Vec<Arc<Disk>>,
    pub caches: Vec<Arc<Disk>>,
    /// Until this is set, ENOSPC fails the run.
    pub may_be_full: bool,
    /// A drive has been harmed in a way that only reading it can show.
    pub has_hidden_damage: bool,
    /// A drive, and its files at some time when the pool was closed.
    pub old_copy: Option<(Arc<Disk>, Arc<Disk>)>,
    /// The state directory at some earlier time.
    pub old_state: Option<StateFiles>,
    /// Drives whose files were swapped. A column there may be longer than its slot, through
    /// no act of the pool's.
    pub swapped: Vec<Arc<Disk>>,
    /// Any call may fail.
    pub in_storms: bool,
    /// How many drives may be faulty. While the redundancy changes, it is the lesser of the two.
    pub level: usize,
    /// The most redundancy that new blocks may get.
    pub highest_level: usize,
    has_crashed: bool,
    pub mounted_writable: bool,
    _state_dir: TempDir,
}

pub fn holds(disks: &[Arc<Disk>], disk: &Arc<Disk>) -> bool {
    disks.iter().any(|other| Arc::ptr_eq(other, disk))
}

/// Now and then a drive is larger.
pub fn some_capacity(rng: &mut Rng) -> u64 {
    CAPACITY_BYTES * rng.choice([2, 2, 2, 2, 3, 5]).unwrap() / 2
}

fn some_options(rng: &mut Rng, level: usize, drives: usize) -> CreateOptions {
    use Policy::{Adaptive, H, L, M, Paper};
    let may_be_classic = level == 2 && drives >= 4 && rng.bool();
    let policies = [Adaptive, Adaptive, Adaptive, L, M, H, Paper];
    let least_width = if may_be_classic { 4 } else { level + 1 };
    let is_mixed = rng.u8(..3) == 0;
    CreateOptions {
        name: None,
        keys: rng
            .choice([Cipher::Aes, Cipher::Chacha])
            .filter(|_| rng.u8(..4) == 0)
            .map(|it| first_keys(it, false)),
        compression: rng.choice(COMPRESSIONS).unwrap(),
        redundancy: Some(Redundancy::ALL[level]),
        width: (rng.u8(..3) == 0).then(|| Width::Fixed(rng.usize(least_width..=drives))),
        capacities: (0..drives)
            .map(|_| {
                if is_mixed {
                    some_capacity(rng)
                } else {
                    CAPACITY_BYTES
                }
            })
            .collect(),
        policy: policies[rng.usize(..policies.len() - usize::from(!may_be_classic))],
        code: if may_be_classic && rng.bool() {
            Code::Rdp
        } else {
            Code::Rs
        },
        dedicated_parity: may_be_classic && rng.u8(..3) == 0,
    }
}

impl World {
    fn new(seed: u64) -> World {
        crate::salts::follow(seed);
        let mut rng = Rng::with_seed(seed);
        let released = (rng.u8(..8) == 0).then(|| rng.choice(["v1/empty", "v2/empty"]).unwrap());
        let (mut rig, drives, level) = match released {
            Some(sample) => {
                log::info!("the released pool {sample}");
                (Rig::with_sample(sample, rng.u64(..)), 6, 2)
            }
            None => {
                let level: usize = rng.choice([0, 1, 1, 1, 2, 2, 2, 2, 2, 3, 3]).unwrap();
                let drives = rng.usize(level..=9).max(level + 1);
                let has_caches = level > 0 && rng.u8(..3) == 0;
                let caches = [1, 2, 3, 3, 3, 4][rng.usize(..6)] * usize::from(has_caches);
                let mut options = some_options(&mut rng, level, drives);
                options.capacities.resize(drives + caches, CAPACITY_BYTES);
                log::info!("{drives} drives, {caches} cache drives, {options:?}");
                (
                    Rig::create(rng.u64(..), drives, caches, &options),
                    drives,
                    level,
                )
            }
        };
        rig.standby_after = (rng.u8(..4) == 0).then_some(Duration::from_secs(30));
        rig.cache_placement = [CachePlacement::Cs, CachePlacement::Dga][rng.usize(..2)];
        // In memory if it can be, as each clean close syncs it.
        let state_dir = TempDir::new_in("/dev/shm")
            .or_else(|_| TempDir::new())
            .unwrap();
        rig.state_dir = Some(state_dir.path().join("state"));
        rig.database_cache_bytes = DATABASE_CACHE_BYTES;
        let mut world = World {
            rng,
            caches: rig.disks[drives..].to_vec(),
            rig,
            mounted: None,
            model: Model::default(),
            faulty: Vec::new(),
            replacements: Vec::new(),
            may_be_full: false,
            has_hidden_damage: false,
            old_copy: None,
            old_state: None,
            swapped: Vec::new(),
            in_storms: false,
            level,
            highest_level: level,
            has_crashed: false,
            mounted_writable: false,
            _state_dir: state_dir,
        };
        if released.is_some() {
            world.upgrade();
        }
        world
    }

    /// The first mount of a released pool, which may lack drives or be cut short.
    fn upgrade(&mut self) {
        while self.rng.u8(..3) == 0 {
            self.victim().fail(Fault::Vanish);
        }
        self.halt_soon();
        let _ = self.rig.mount();
        self.count(if self.rig.machine.is_halted() {
            "halt during an upgrade"
        } else {
            "pool upgraded"
        });
        self.rig.machine.halt_after(0);
    }

    /// Panics at the first broken promise.
    pub fn run(seed: u64) -> Tally {
        let mut world = World::new(seed);
        let total_weight: u32 = ACTIONS.iter().map(|action| action.0).sum();
        for _ in 0..world.rng.u32(20..70) {
            world.get_mounted();
            let mut ticket = world.rng.u32(..total_weight);
            let mut is_drawn = |weight| ticket.checked_sub(weight).map(|t| ticket = t).is_none();
            let (_, name, act) = ACTIONS.iter().find(|action| is_drawn(action.0)).unwrap();
            log::info!("{name}");
            match act(&mut world) {
                Ok(()) => world.count(name),
                Err(error) => world.excuse(&error),
            }
        }
        if world.rng.bool() {
            world.finish().unwrap()
        } else {
            world.finish_in_storms()
        }
        std::mem::take(&mut world.rig.machine.tally.lock())
    }

    pub fn fs(&self) -> &Fs {
        self.mounted.as_ref().unwrap()
    }

    pub fn count(&self, what: &'static str) {
        self.rig.machine.count(what, 1);
    }

    /// Whether so many drives are faulty that the pool may refuse to write.
    fn may_be_unwritable(&self) -> bool {
        // A blank drive is one that the pool refused to add.
        let is_sound = |disk: &&Arc<Disk>| !holds(&self.faulty, disk) && !disk.files().is_empty();
        let sound = || self.rig.disks.iter().filter(is_sound);
        let data_drives = sound().filter(|disk| !holds(&self.caches, disk)).count();
        !self.faulty.is_empty()
            && (data_drives <= self.highest_level || sound().count() <= self.faulty.len())
    }

    /// Fails the run unless the faults explain the error.
    pub fn excuse(&self, error: &Error) {
        if !(self.may_be_full && matches!(error, Error::Full)) {
            self.excuse_flush(error);
        }
    }

    /// As [`World::excuse`], but a full pool is no excuse: that is for `write` to say.
    pub fn excuse_flush(&self, error: &Error) {
        log::info!("  {error}");
        match error {
            _ if self.rig.machine.is_halted() => {}
            Error::ReadOnly(_) | Error::Unwritable(_) | Error::Full | Error::Obstructed(_)
                if self.may_be_unwritable() =>
            {
                self.count("write refused for want of drives");
            }
            // A group with no more working drives than its redundancy takes no block at all.
            Error::Full if self.may_be_full && self.has_group_without_blocks() => {}
            _ => panic!("unexpected error: {error}"),
        }
    }

    fn has_group_without_blocks(&self) -> bool {
        let is_too_narrow = |group: &mendfs::meta::Group| {
            group.kind != GroupKind::Buffer
                && group.drives.len() <= self.highest_level + self.faulty.len()
        };
        let has_one = |fs: &Fs| {
            fs.pool()
                .view(|state| state.groups().rows().any(is_too_narrow))
        };
        !self.faulty.is_empty() && self.mounted.as_ref().is_none_or(has_one)
    }

    /// For when the pool has said that all is durable. A halted process says nothing.
    pub fn promise_durable(&mut self) {
        if self.mounted_writable && !self.rig.machine.is_halted() {
            self.model.mark_durable();
        }
    }

    /// A drive that may be harmed without leaving the promise. With no redundancy, it is none of the
    /// pool's.
    pub fn victim(&mut self) -> Arc<Disk> {
        if self.level == 0 {
            return self.rig.blank_disk();
        }
        let at_limit = self.faulty.len() == self.level;
        let among = if at_limit {
            &self.faulty
        } else {
            &self.rig.disks
        };
        let disk = self.rng.choice(among).unwrap().clone();
        if !holds(&self.faulty, &disk) {
            self.faulty.push(disk.clone());
        }
        log::info!("  on {:?}", mendfs::drive::Drive::path(&*disk));
        disk
    }

    /// Most halts come soon, so that they fall within the next commit.
    pub fn halt_soon(&mut self) {
        let limit = [12, 40, 150][self.rng.usize(..3)];
        self.rig.machine.halt_after(self.rng.u64(..limit));
    }

    pub fn unmount(&mut self) -> Result<()> {
        let fs = self.mounted.take().unwrap();
        match fs.forget_all().and(fs.pool().close()) {
            Ok(()) => self.promise_durable(),
            Err(error) if self.rig.machine.is_halted() => return Err(error),
            Err(error) => {
                self.excuse_flush(&error);
                self.rig.kill(Some(fs));
            }
        }
        Ok(())
    }

    fn crash(&mut self) {
        self.has_crashed = true;
        if self.rng.u8(..4) == 0 {
            log::info!("the process dies");
            self.rig.kill(self.mounted.take());
            self.count("process killed");
        } else {
            log::info!("the power goes");
            self.rig.cut_power(self.mounted.take());
            self.count("power cut");
        }
        while self.rng.u8(..4) == 0 {
            self.victim().fail(Fault::Vanish);
            self.count("drive lost in a crash");
        }
        if self.rng.u8(..4) == 0 {
            self.halt_soon();
        }
    }

    /// Recovers from any halt, as often as it takes.
    pub fn get_mounted(&mut self) {
        while self.mounted.is_none() || self.rig.machine.is_halted() {
            if self.rig.machine.is_halted() {
                self.crash();
            }
            match self.mount() {
                _ if self.rig.machine.is_halted() => self.count("halt during recovery"),
                mounted => mounted.expect("the pool must mount"),
            }
            if self.is_running() && std::mem::take(&mut self.has_crashed) {
                self.check_status().unwrap();
            }
        }
    }

    fn mount(&mut self) -> Result<()> {
        log::info!("mount");
        let pool = self.open_to_write()?;
        // Which replacement becomes a cache is the pool's choice.
        for row in pool.view(|state| state.db().drives())? {
            let is_it = |disk: &Arc<Disk>| mendfs::drive::Drive::path(&**disk) == row.path;
            self.caches.retain(|disk| !is_it(disk));
            if row.role == Role::Cache {
                let disks = self.rig.disks.iter();
                self.caches
                    .extend(disks.filter(|disk| is_it(disk)).cloned());
            }
        }
        let read_only = pool.read_only();
        let is_from_stamp = pool.view(|state| state.db().is_from_stamp());
        (self.rig.machine).count("mount read only the log's tail", is_from_stamp.into());
        let is_continued = read_only.is_none() && self.rig.logs().len() > 1;
        (self.rig.machine).count("log continued", is_continued.into());
        let groups = pool.view(|state| state.db().groups())?;
        if groups.iter().any(|group| group.kind == GroupKind::Buffer) {
            self.count("write buffer outlived a crash");
        }
        let fs = Fs::new(pool)?;
        let found = Tree::read(&fs)?;
        // Finishing a rollback may be what shows that too few drives take writes.
        self.mounted_writable = fs.pool().read_only().is_none();
        if let Some(why) = read_only {
            self.excuse(&Error::ReadOnly(why));
        } else if fs.pool().read_only().is_none() {
            let inodes = fs.pool().view(|state| state.db().counter(Counter::Inodes));
            assert_eq!(inodes, found.nodes.len() as u64 + 1, "an orphan was kept");
        }
        if self.model.resume_from(found) {
            self.count("unsynced changes lost");
        }
        // What a writable mount has shown, no later one may take back.
        self.promise_durable();
        self.mounted = Some(fs);
        Ok(())
    }

    /// After a repair the pool is healthy, and can lose as many drives as its redundancy.
    fn finish(&mut self) -> Result<()> {
        log::info!("finish");
        self.get_mounted();
        self.rig.machine.restart();
        self.repair()?;
        let rows = self
            .rig
            .offline(Access::Read, |pool| pool.view(|state| state.db().drives()))?;
        for disk in self
            .rig
            .disks
            .iter()
            .filter(|disk| !holds(&self.swapped, disk))
        {
            let peak_bytes = disk.allocated_peak_bytes();
            let row = rows
                .iter()
                .find(|row| row.path == mendfs::drive::Drive::path(&**disk));
            let capacity_bytes = row
                .and_then(|row| row.capacity_bytes)
                .unwrap_or(CAPACITY_BYTES);
            assert!(peak_bytes <= capacity_bytes, "a drive held {peak_bytes} B");
        }
        self.rig.cut_power(None);
        self.rng.shuffle(&mut self.rig.disks);
        self.rig.disks.drain(..self.level);
        let found = Tree::read(&Fs::new(self.rig.open(Access::Read)?)?)?;
        self.model.resume_from(found);
        Ok(())
    }
}
