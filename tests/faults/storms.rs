//! Storms: any number of drives fail at once, in the middle of any job, and then work again.
//!
//! During a storm any call may fail, but none may answer wrongly, and each report must be
//! true. Once it has passed, everything that could be read before must be there.

use std::sync::Arc;
use std::time::Duration;

use mendfs::coding::Redundancy;
use mendfs::drive::Drive;
use mendfs::error::{Error, Result};
use mendfs::fs::Fs;
use mendfs::pool::{Access, DriveState, Pool, SettingsChange};
use mendfs::upkeep::{self, AddOptions, CheckReport, RebalanceOptions};

use crate::disk::{Disk, Fault};
use crate::events::assert_healthy;
use crate::model::Tree;
use crate::world::{CAPACITY_BYTES, World};

type Job = fn(&mut World, &Arc<Pool>) -> Result<Option<CheckReport>>;

const JOBS: [(&str, Job); 10] = [
    ("scrub", |_, pool| upkeep::scrub(pool, &()).map(Some)),
    ("repair", |world, pool| {
        upkeep::repair(pool, &world.rig.repair_options(&[]), &()).map(Some)
    }),
    ("repair onto", |world, pool| {
        let onto: Vec<Arc<Disk>> = (0..world.rng.u8(1..=2)).map(|_| world.plug_in()).collect();
        upkeep::repair(pool, &world.rig.repair_options(&onto), &()).map(Some)
    }),
    ("protect", |_, pool| upkeep::protect(pool, &()).map(Some)),
    ("fill in", |_, pool| {
        upkeep::fill_in(pool, &()).map(|_| None)
    }),
    ("spread", |world, pool| {
        let mut options = world.rig.repair_options(&[]);
        options.spread = true;
        upkeep::repair(pool, &options, &()).map(Some)
    }),
    ("add a drive", |world, pool| {
        let options = AddOptions {
            capacity_bytes: Some(CAPACITY_BYTES),
            ..AddOptions::default()
        };
        let new: Arc<dyn Drive> = world.plug_in();
        upkeep::add_drive(pool, &new, &options, &()).map(|_| None)
    }),
    ("rebalance", |world, pool| {
        let options = RebalanceOptions {
            width: world.rng.bool().then(|| world.some_width()),
            dry_run: false,
        };
        upkeep::rebalance(pool, &options, &()).map(|_| None)
    }),
    ("raise the redundancy", |world, pool| {
        let redundancy = Some(Redundancy::ALL[world.rng.usize(world.level..=3)]);
        upkeep::set(
            pool,
            SettingsChange {
                redundancy,
                ..SettingsChange::default()
            },
            &(),
        )
        .map(|_| None)
    }),
    ("remove a drive", |world, pool| {
        let old: Arc<dyn Drive> = world.rng.choice(&world.rig.disks).unwrap().clone();
        upkeep::remove_drive(pool, &old, &()).map(|_| None)
    }),
];

const USES: [fn(&mut World) -> Result<()>; 15] = [
    World::heal,
    |world| {
        world.rig.disks.iter().for_each(|disk| disk.recover());
        world.heal().and_then(|()| world.create_file())
    },
    World::move_blocks,
    World::create_file,
    World::rewrite,
    World::unlink,
    World::take_snapshot,
    World::delete_snapshot,
    World::copy,
    World::restore,
    World::read,
    World::read_everything,
    World::do_upkeep,
    World::drain_buffers,
    |world| world.fs().fsync().map(|()| world.promise_durable()),
];

impl World {
    fn plug_in(&mut self) -> Arc<Disk> {
        let disk = self.rig.blank_disk();
        self.rig.disks.push(disk.clone());
        disk
    }

    /// Does to every block what upkeep does to the few that need it.
    fn move_blocks(&mut self) -> Result<()> {
        let pool = self.fs().pool().clone();
        for (id, (block, _)) in crate::events::blocks(&pool)? {
            if self.rng.bool() {
                pool.mover()
                    .recode(id, mendfs::pool::Target::Anywhere(block.mode))?
            } else {
                pool.mover().compact(id, &[])?
            };
        }
        pool.commit()
    }

    /// Returns whether all its faults are obstacles.
    fn start_storm(&mut self) -> bool {
        // Commits go on working in such a storm, so a job can do the most harm.
        if self.rng.u8(..5) == 0 {
            for disk in self.rig.disks.iter().filter(|_| self.rng.u8(..4) != 0) {
                log::info!("  no column can be read on {:?}", disk.path());
                disk.hide_columns();
            }
            self.count("storm of unreadable columns");
            return false;
        }
        let only_obstacles = self.rng.u8(..6) == 0;
        let suits = |fault: &Fault| !fault.is_silent() && (fault.is_obstacle() || !only_obstacles);
        let faults: Vec<Fault> = Fault::ALL.into_iter().filter(suits).collect();
        // One cable, or one controller, hits its drives alike.
        let common = self
            .rng
            .bool()
            .then(|| self.rng.choice(&faults).copied())
            .flatten();
        let mut hit = self.rig.disks.clone();
        self.rng.shuffle(&mut hit);
        hit.truncate(self.rng.usize(1..=hit.len()));
        let soonest = self.rng.choice([0, 0, 10, 60]).unwrap();
        for disk in &hit {
            let fault = common.or(self.rng.choice(&faults).copied()).unwrap();
            let spared = self.rng.u32(soonest..=soonest * 2);
            let times = self.rng.choice([1, 3, 20, u32::MAX, u32::MAX]).unwrap();
            log::info!(
                "  {fault:?} on {:?}, {times} times after {spared}",
                disk.path()
            );
            disk.inject(fault, spared, times);
        }
        self.rig
            .machine
            .count("storm on more than two drives", u64::from(hit.len() > 2));
        self.rig
            .machine
            .count("storm of obstacles", u64::from(only_obstacles));
        only_obstacles
    }

    fn run_job(&mut self, pool: &Arc<Pool>, only_obstacles: bool) {
        let (name, job) = self.rng.choice(JOBS).unwrap();
        log::info!("  {name}");
        let outcome = job(self, pool);
        // A machine that has halted fails every drive.
        let only_obstacles = only_obstacles && !self.rig.machine.is_halted();
        match outcome {
            Ok(report) => {
                self.count("job outlasted a storm");
                if let Some(report) = report {
                    assert!(
                        !only_obstacles || report.lost_files.is_empty(),
                        "an obstacle lost files"
                    );
                    self.check_health(report.health);
                }
            }
            Err(error) => {
                log::info!("  {error}");
                assert!(
                    !only_obstacles || !matches!(error, Error::BeyondRepair(_)),
                    "{error}"
                );
                self.count("job stopped by a storm");
            }
        }
        let status = pool.status();
        let has_failed = status
            .drives
            .iter()
            .any(|drive| drive.state == DriveState::Failed);
        assert!(
            !only_obstacles || !has_failed || self.rig.machine.is_halted(),
            "an obstacle failed a drive"
        );
        self.check_health(status.health);
    }

    fn storm(&mut self) {
        let is_offline = self.rng.u8(..3) == 0;
        log::info!(
            "a storm, {}",
            if is_offline { "offline" } else { "mounted" }
        );
        if is_offline {
            self.close_anyhow();
        }
        let only_obstacles = self.start_storm();
        if is_offline {
            match self.rig.open(Access::Repair) {
                Ok(pool) => {
                    self.run_job(&pool, only_obstacles);
                    drop(pool.close());
                }
                Err(error) => log::info!("  {error}"),
            }
        } else {
            if self.rng.u8(..8) == 0 {
                self.spoil_database();
            }
            for _ in 0..self.rng.u8(1..6) {
                self.rig
                    .clock
                    .advance(Duration::from_secs(self.rng.u64(..2) * 10));
                if self.rng.bool() {
                    self.run_job(&self.fs().pool().clone(), only_obstacles)
                } else {
                    drop(self.rng.choice(USES).unwrap()(self))
                }
                // What the pool does when the drives come back under it matters too.
                if self.rng.u8(..5) == 0 {
                    self.rig.disks.iter().for_each(|disk| disk.recover());
                }
            }
            self.close_anyhow();
        }
        self.rig.disks.iter().for_each(|disk| disk.recover());
        if self.rng.bool() {
            self.rig.kill(None)
        } else {
            self.rig.cut_power(None)
        }
    }

    fn close_anyhow(&mut self) {
        let fs = self.mounted.take().unwrap();
        if self.rng.bool() && fs.pool().close().is_ok() {
            self.promise_durable();
        }
        self.rig.kill(Some(fs));
    }

    /// Every disk that there has ever been is named, but for those that are dead.
    fn mount_after_storm(&mut self) {
        log::info!("mount");
        let pool = self.open_to_write().expect("the pool must mount");
        let fs = Fs::new(pool).unwrap();
        self.mounted_writable = fs.pool().read_only().is_none();
        self.model
            .resume_from(Tree::read(&fs).expect("all must be there"));
        self.promise_durable();
        self.mounted = Some(fs);
    }

    /// The faulty drives keep their damage, and those that have vanished are dead.
    pub fn finish_in_storms(&mut self) {
        self.get_mounted();
        self.rig.machine.restart();
        self.close_anyhow();
        self.in_storms = true;
        self.rig.disks.retain(|disk| !disk.has_vanished());
        self.rig.disks.iter().for_each(|disk| disk.recover());
        for _ in 0..self.rng.u8(1..4) {
            self.mount_after_storm();
            self.storm();
        }
        self.mount_after_storm();
        let status = self.fs().pool().status();
        self.close_anyhow();
        let lost = status
            .drives
            .iter()
            .filter(|drive| drive.state == DriveState::Lost);
        let onto: Vec<Arc<Disk>> = lost.map(|_| self.plug_in()).collect();
        if !onto.is_empty() {
            self.rig.repair(&onto).expect("repair must run");
        }
        let report = self.rig.repair(&[]).expect("repair must run");
        assert_healthy(&report);
        self.has_hidden_damage = false;
        self.check_health(report.health);
    }
}
