//! A pool that looks after itself: drives that come back or flap, spares, and jobs that go on.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use mendfs::drive::Drive;
use mendfs::error::{Error, Result};
use mendfs::meta::registry::Registry;
use mendfs::pool::{DriveState, Event, Health};
use mendfs::upkeep::{self, DEFAULT_HEAL_AFTER, RebalanceOptions, Reconciler, Watch};

use crate::disk::{Disk, Fault};
use crate::rig::Healer;
use crate::world::{World, holds};

/// The faults that a pool notices, and that end without a trace on the drive's label.
const BLIPS: [Fault; 6] = [
    Fault::Vanish,
    Fault::Vanish,
    Fault::Unplug,
    Fault::WriteError,
    Fault::FailedSync,
    Fault::ReadOnly,
];

/// A detached job, which an unmount stops after so many reports of progress.
struct Unmounting(AtomicU32);

impl Watch for Unmounting {
    fn progress(&self, _: &str, _: u64, _: u64) -> bool {
        self.0.fetch_sub(1, Ordering::Relaxed) > 0
    }

    fn is_detached(&self) -> bool {
        true
    }

    fn is_postponed(&self) -> bool {
        true
    }
}

impl World {
    pub fn healer(&self) -> Healer {
        self.rig.healer(self.fs().pool(), &[])
    }

    pub fn is_running(&self) -> bool {
        !self.rig.machine.is_halted()
    }

    fn state_of(&self, disk: &Disk) -> Option<DriveState> {
        let mut drives = self.fs().pool().status().drives.into_iter();
        Some(drives.find(|drive| *drive.path == *disk.path())?.state)
    }

    /// A drive of a pool with no fault, which is faulty from now on.
    pub fn only_victim(&mut self) -> Option<Arc<Disk>> {
        let is_calm = self.faulty.is_empty() && self.mounted_writable && !self.may_be_full;
        let disk = is_calm.then(|| self.victim())?;
        self.state_of(&disk).map(|_| disk)
    }

    /// Upkeep and the checks leave a drive alone while it sleeps.
    pub fn wake_drives(&self) -> Result<()> {
        let pool = self.fs().pool();
        if pool.view(|state| state.members().any_asleep()) {
            pool.checks().mend_metadata(|_, _| Ok(()))?;
        }
        Ok(())
    }

    pub fn use_a_little(&mut self) -> Result<()> {
        for _ in 0..self.rng.u8(..4) {
            let uses = [
                World::create_file,
                World::rewrite,
                World::unlink,
                World::read,
                World::fsync,
            ];
            self.rng.choice(uses).unwrap()(self)?;
        }
        Ok(())
    }

    pub fn let_pass(&mut self, healer: &mut Healer, seconds: u64) -> Result<()> {
        healer.step()?;
        self.rig.clock.advance(Duration::from_secs(seconds));
        healer.step().and_then(|()| healer.step())
    }

    /// With no command, the pool must become healthy. Then any drives may be faulty again.
    fn see_it_heal(&mut self, healer: &mut Healer, disk: &Disk) -> Result<()> {
        self.let_pass(healer, 70)?;
        let state = self.state_of(disk);
        let is_down = matches!(state, Some(DriveState::Lost | DriveState::Failed));
        assert!(!is_down || !self.is_running(), "it wasn't taken back");
        self.use_a_little()?;
        self.fsync()?;
        let mut reconciler = Reconciler::default();
        for _ in 0..200 {
            if self.fs().pool().status().health == Health::Healthy && self.is_running() {
                self.check_status()?;
                self.faulty.clear();
                self.count("pool healed by itself");
                return Ok(());
            }
            // The data drives may be asleep, and upkeep waits for them.
            self.wake_drives()?;
            self.step(&mut reconciler)?;
            self.let_pass(healer, 20)?;
        }
        assert!(!self.is_running(), "it never became healthy");
        Ok(())
    }

    /// One drive after another is away for a moment.
    pub fn blip(&mut self) -> Result<()> {
        let mut healer = self.healer();
        for _ in 0..self.rng.u8(1..=3) {
            let Some(disk) = self.only_victim() else {
                return self.let_pass(&mut healer, 70);
            };
            self.use_a_little()?;
            disk.fail(self.rng.choice(BLIPS).unwrap());
            self.use_a_little()?;
            healer.step()?;
            disk.recover();
            if self.rng.u8(..4) == 0 {
                self.halt_soon();
            }
            self.see_it_heal(&mut healer, &disk)?;
        }
        Ok(())
    }

    pub fn flap(&mut self) -> Result<()> {
        let (Some(disk), mut healer) = (self.only_victim(), self.healer()) else {
            return Ok(());
        };
        let events = self.fs().pool().events();
        for round in 1..=4 {
            disk.fail(Fault::Vanish);
            self.use_a_little()?;
            self.wake_drives()?;
            self.let_pass(&mut healer, 3)?;
            disk.recover();
            self.let_pass(&mut healer, 10)?;
            let is_reported = events
                .try_iter()
                .any(|event| matches!(event, Event::DriveFlapping { .. }));
            let is_left_out = self.state_of(&disk) == Some(DriveState::Lost);
            assert!([is_reported, is_left_out] == [round == 4; 2] || !self.is_running());
        }
        self.count("flapping drive backed off");
        self.see_it_heal(&mut healer, &disk)
    }

    pub fn offline_and_online(&mut self) -> Result<()> {
        let (disk, pool) = (self.victim(), self.fs().pool().clone());
        let drive: Arc<dyn Drive> = disk.clone();
        let Some(id) = pool.drives().member_at(&drive)? else {
            return Ok(());
        };
        // A log that was written during an absence is short of a copy until the next checkpoint.
        let is_alone = self.faulty.len() == 1
            && self.state_of(&disk) == Some(DriveState::Ok)
            && !pool.view(|state| state.log_budget().lacks_replicas());
        match pool.drives().take_offline(id) {
            Err(Error::Refused(_))
                if !is_alone || self.has_hidden_damage || self.rig.disks.len() == 2 =>
            {
                self.count("offline refused");
                return Ok(());
            }
            taken => taken?,
        }
        assert_eq!(self.state_of(&disk), Some(DriveState::Offline));
        self.use_a_little()?;
        self.check_status()?;
        // It may have faults of its own.
        if pool.drives().take_back(&drive).is_ok() {
            self.count("drive brought online");
        }
        Ok(())
    }

    /// The rebuild goes on after any halt, with no command.
    pub fn use_spare(&mut self) -> Result<()> {
        let Some(dead) = self.only_victim().filter(|disk| !holds(&self.caches, disk)) else {
            return Ok(());
        };
        self.rig.machine.restart();
        dead.fail(Fault::Vanish);
        self.use_a_little()?;
        self.replace(0);
        let spare = self.faulty.clone();
        for halts_left in (0..self.rng.u8(1..4)).rev() {
            let mut healer = self.rig.healer(self.fs().pool(), &spare);
            self.wake_drives()?;
            if halts_left > 0 {
                self.halt_soon();
            }
            let healed = self.let_pass(&mut healer, DEFAULT_HEAL_AFTER.as_secs() + 1);
            drop(healer);
            if self.is_running() {
                self.rig.machine.restart();
                healed?;
                assert_eq!(self.fs().pool().status().health, Health::Healthy);
                self.count("spare took over");
                return self.check_status();
            }
            self.count("halt while a spare took over");
            self.rig.cut_power(self.mounted.take());
            self.get_mounted();
            if !self.mounted_writable && self.has_struck_every_drive() {
                self.count("mirror lost its last drive while a spare joined");
                return Ok(());
            }
        }
        Ok(())
    }

    /// A halt reaches the drives one by one. If a mirror's last goes before the spare that is
    /// joining, it is struck from the tiebreak, and only the owner can make it write again.
    fn has_struck_every_drive(&self) -> bool {
        let registry = Registry::in_dir(self.rig.state_dir.as_ref().unwrap());
        let known = registry.get(self.fs().pool().id());
        known.is_some_and(|it| !it.tiebreak.tags.is_empty() && it.tiebreak.current.is_empty())
    }

    /// A detached job is cut short, and the next mount must finish it.
    pub fn resume_job(&mut self) -> Result<()> {
        self.rig.machine.restart();
        self.mend_all()?;
        self.get_mounted();
        let (pool, watch) = (
            self.fs().pool().clone(),
            Unmounting(self.rng.u32(..6).into()),
        );
        let width = self.some_width();
        let rebalances = self.rng.bool();
        let stopped = if rebalances {
            let options = RebalanceOptions {
                width: Some(width),
                dry_run: false,
            };
            upkeep::rebalance(&pool, &options, &watch).map(drop)
        } else {
            upkeep::scrub(&pool, &watch).map(drop)
        };
        // A rebalance may be stopped when only its tidying is left, which is no job's.
        let is_done = rebalances && pool.view(|state| state.jobs().change.is_none());
        drop(pool);
        match stopped {
            Err(Error::Interrupted) => {}
            Err(Error::Refused(_)) => return Ok(()),
            ended => return ended,
        }
        if self.rng.bool() {
            self.unmount()?
        } else {
            self.rig.cut_power(self.mounted.take())
        }
        self.get_mounted();
        let pool = self.fs().pool().clone();
        // If the crash left the metadata short of a copy, a repair comes first. So does a change of
        // redundancy that an earlier crash cut short.
        self.let_pass(&mut self.healer(), 0)?;
        let ended = pool.events().try_iter().find_map(|event| match event {
            Event::JobEnded { kind, result, .. } if !["repair", "set"].contains(&kind) => {
                Some((kind, result))
            }
            _ => None,
        });
        let (status, record) = (pool.status(), pool.view(|state| state.jobs()));
        let kind = ["scrub", "rebalance"][usize::from(rebalances)];
        assert!(
            ended == Some((kind, "done")) || (is_done && ended.is_none()),
            "{ended:?}"
        );
        assert!(if rebalances {
            pool.view(crate::growth::width_of) == width
        } else {
            status.last_scrub.is_some()
        });
        self.count("job resumed by a mount");
        assert_eq!((record.is_scrubbing, record.change), (false, None));
        Ok(())
    }

    /// For a storm, in which it may fail.
    pub fn heal(&mut self) -> Result<()> {
        let seconds = self.rng.choice([3, 70]).unwrap();
        self.let_pass(&mut self.healer(), seconds)
    }
}
