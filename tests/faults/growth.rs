//! The owner changes the pool's drives or its width, and the machine stops in the
//! middle. Wherever it stops, it has its redundancy, and a second run finishes.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use mendfs::drive::Drive;
use mendfs::error::{Error, Result};
use mendfs::fs::Fs;
use mendfs::layout::width::Width;
use mendfs::pool::{Access, Pool, State};
use mendfs::upkeep::{self, AddOptions, Named, RebalanceOptions, RepairOptions, Watch};

use crate::disk::{Disk, Fault};
use crate::events::assert_healthy;
use crate::model::Tree;
use crate::world::{World, holds, some_capacity};

pub type Job<'a> = &'a dyn Fn(&Arc<Pool>, &dyn Watch) -> Result<()>;

/// Notes that a job has begun to move data, and so may no longer refuse.
#[derive(Default)]
struct Started(AtomicBool);

impl Watch for Started {
    fn progress(&self, _: &str, _: u64, _: u64) -> bool {
        self.0.store(true, Ordering::Relaxed);
        true
    }
}

pub fn width_of(state: &State) -> Width {
    match state.settings() {
        settings if settings.has_auto_width => Width::Auto,
        settings => Width::Fixed(settings.width),
    }
}

impl World {
    pub fn some_width(&mut self) -> Width {
        let most = (self.rig.disks.len() - self.caches.len()).max(self.level + 1);
        if self.rng.u8(..4) == 0 {
            Width::Auto
        } else {
            Width::Fixed(self.rng.usize(self.level + 1..=most))
        }
    }

    /// Pulls as many drives as the pool says that it tolerates, and at least as many as it must.
    fn assert_tolerance(&mut self) {
        let tolerates = self
            .rig
            .offline(Access::Report, |pool| Ok(pool.status().tolerates))
            .unwrap();
        let all = self.rig.disks.clone();
        self.rng.shuffle(&mut self.rig.disks);
        self.rig.disks.drain(..tolerates.max(self.level));
        let read = |pool: &Arc<Pool>| Tree::read(&Fs::new(pool.clone())?);
        let found = self.rig.offline(Access::Read, read).unwrap();
        let expected = &self.model.now;
        assert!(found == *expected, "{}", expected.difference(&found));
        self.rig.disks = all;
    }

    /// Leaves the pool healthy and unmounted.
    pub fn mend_all(&mut self) -> Result<()> {
        self.get_mounted();
        if !self.faulty.is_empty() {
            self.repair()?;
            self.get_mounted();
        }
        self.unmount()
    }

    /// Runs an offline job again and again until no halt cuts it short. False if
    /// it refused.
    fn see_through(&mut self, job: Job<'_>, started: &Started) -> bool {
        loop {
            if self.rng.bool() {
                let limit = [30, 100, 400][self.rng.usize(..3)];
                self.rig.machine.halt_after(self.rng.u64(..limit));
            }
            let outcome = self.rig.offline(Access::Repair, |pool| job(pool, started));
            if !self.rig.machine.is_halted() {
                self.rig.machine.restart();
                return match outcome {
                    Err(Error::Refused(why)) if !started.0.load(Ordering::Relaxed) => {
                        log::info!("  {why}");
                        self.count("change of drives refused");
                        false
                    }
                    outcome => outcome.map(|()| true).expect("the job must finish"),
                };
            }
            log::info!("  halted");
            self.count("halt during a change of drives");
            if self.rng.bool() {
                self.rig.kill(None)
            } else {
                self.rig.cut_power(None)
            }
            if self.faulty.is_empty() {
                self.assert_tolerance();
            }
        }
    }

    /// Perhaps tries a job on the mounted pool, faults and all. Then runs it
    /// offline on a healthy one. False if it refused.
    pub fn reshape(&mut self, job: Job<'_>) -> Result<bool> {
        let started = Started::default();
        self.rig.machine.restart();
        if self.rng.bool() {
            match job(self.fs().pool(), &started) {
                Ok(()) => self.count("drives changed while mounted"),
                Err(Error::Refused(_)) => {}
                Err(error) => assert!(!self.faulty.is_empty(), "unexpected error: {error}"),
            }
        }
        self.mend_all()?;
        let done = self.see_through(job, &started);
        assert_healthy(&self.rig.fsck()?);
        Ok(done)
    }

    pub fn forget_disk(&mut self, gone: &Arc<Disk>) {
        for disks in [&mut self.rig.disks, &mut self.caches] {
            disks.retain(|disk| !Arc::ptr_eq(disk, gone));
        }
    }

    pub fn add_drive(&mut self) -> Result<()> {
        let options = AddOptions {
            capacity_bytes: Some(some_capacity(&mut self.rng)),
            no_rebalance: self.rng.u8(..4) == 0,
            cache: self.level > 0 && self.rng.u8(..6) == 0,
            redundancy: None,
        };
        log::info!("  {options:?}");
        let disk = self.rig.blank_disk();
        self.rig.disks.push(disk.clone());
        self.caches.extend(options.cache.then(|| disk.clone()));
        let new: Arc<dyn Drive> = disk;
        let add: Job<'_> = &|pool, watch| upkeep::add_drive(pool, &new, &options, watch).map(drop);
        assert!(self.reshape(add)?, "an empty drive must be taken");
        Ok(())
    }

    pub fn rebalance(&mut self) -> Result<()> {
        let options = RebalanceOptions {
            width: (self.rng.u8(..4) > 0).then(|| self.some_width()),
            dry_run: false,
        };
        log::info!("  {options:?}");
        let before = self.fs().pool().view(width_of);
        if self.reshape(&|pool, watch| upkeep::rebalance(pool, &options, watch).map(drop))? {
            let width = (self.rig).offline(Access::Read, |pool| Ok(pool.view(width_of)))?;
            assert_eq!(width, options.width.unwrap_or(before));
            if width != before {
                self.count(if width == Width::Auto {
                    "width made automatic"
                } else {
                    "width changed"
                });
            }
        }
        Ok(())
    }

    pub fn retire_drive(&mut self) -> Result<()> {
        let mut sound = self.rig.disks.clone();
        sound.retain(|disk| !holds(&self.faulty, disk));
        let disk = self.rng.choice(sound).unwrap();
        log::info!("  {:?}", disk.path());
        let old: Arc<dyn Drive> = disk.clone();
        if self.reshape(&|pool, watch| upkeep::remove_drive(pool, &old, watch).map(drop))? {
            // A power cut may bring back files that were deleted, but never as a drive.
            assert!(!mendfs::pool::belongs_to_pool(&old, Duration::MAX));
            self.forget_disk(&disk);
            assert_healthy(&self.rig.fsck()?);
            self.count("drive retired");
        }
        Ok(())
    }

    /// At no moment may the pool be a drive short.
    pub fn replace_working_drive(&mut self) -> Result<()> {
        self.rig.machine.restart();
        self.mend_all()?;
        self.get_mounted();
        let (old, new) = (
            self.rng.choice(&self.rig.disks).unwrap().clone(),
            self.rig.blank_disk(),
        );
        log::info!("  {:?} by {:?}", old.path(), new.path());
        self.rig.disks.push(new.clone());
        self.caches
            .extend(holds(&self.caches, &old).then(|| new.clone()));
        let (named, onto): (_, Arc<dyn Drive>) = (Named::Directory(old.clone()), new);
        if self.reshape(&|pool, watch| {
            upkeep::replace(pool, &named, &onto, upkeep::Goal::Safety, watch).map(drop)
        })? {
            assert!(World::is_unrecognisable(&old));
            self.forget_disk(&old);
            assert_healthy(&self.rig.fsck()?);
            self.count("working drive replaced");
        }
        Ok(())
    }

    pub fn spread(&mut self) -> Result<()> {
        self.rig.machine.restart();
        self.mend_all()?;
        self.get_mounted();
        for _ in 0..self.rng.u8(1..=3) {
            self.victim().fail(Fault::Vanish);
        }
        self.create_file()
            .unwrap_or_else(|error| self.excuse(&error));
        self.unmount()?;
        let options = RepairOptions {
            spread: true,
            ..self.rig.repair_options(&[])
        };
        let spread: Job<'_> = &|pool, watch| match upkeep::repair(pool, &options, watch) {
            // Too few are left for a quorum.
            Err(Error::ReadOnly(why)) => Err(Error::Refused(why)),
            repaired => repaired.map(drop),
        };
        if self.see_through(spread, &Started::default()) {
            for disk in std::mem::take(&mut self.faulty) {
                self.forget_disk(&disk);
            }
            assert_healthy(&self.rig.fsck()?);
            self.count("lost drive dropped");
        }
        Ok(())
    }
}
