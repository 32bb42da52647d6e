//! The ways back to full safety and full capacity: doing what `status` advises, and doing nothing.

use std::sync::Arc;
use std::time::Duration;

use mendfs::drive::Drive;
use mendfs::error::{Error, Result};
use mendfs::ids::DriveId;
use mendfs::pool::{Health, Status};
use mendfs::upkeep::{self, DEFAULT_HEAL_AFTER, Reconciler, Remedy};

use crate::disk::{Disk, Fault};
use crate::events::blocks;
use crate::world::{World, holds};

/// Less is better.
fn trouble(status: &Status) -> (usize, usize, Health) {
    let lacking = status.drives.iter().filter(|drive| drive.lacks_data());
    (3 - status.tolerates, lacking.count(), status.health)
}

impl World {
    fn disk_of(&self, status: &Status, id: DriveId) -> Arc<Disk> {
        let drive = status.drives.iter().find(|drive| drive.id == id).unwrap();
        let mut disks = self.rig.disks.iter();
        disks
            .find(|disk| *drive.path == *disk.path())
            .unwrap()
            .clone()
    }

    fn apply(&mut self, remedy: &Remedy, status: &Status) -> Result<()> {
        let pool = self.fs().pool().clone();
        match remedy {
            Remedy::Online(id) => {
                let disk = self.disk_of(status, *id);
                disk.recover();
                // Its label may have been among the damage, and then `online` says so.
                if pool.drives().take_back(&(disk as _)).is_err() {
                    assert!(self.has_hidden_damage, "it can't be taken back");
                    self.unmount().map(|()| self.get_mounted())?;
                }
            }
            Remedy::Unmount => self.unmount().map(|()| self.get_mounted())?,
            Remedy::Protect => drop(upkeep::protect(&pool, &())?),
            Remedy::Replace(ids) => {
                for id in ids {
                    let old = self.disk_of(status, *id);
                    self.replace(
                        self.faulty
                            .iter()
                            .position(|it| Arc::ptr_eq(it, &old))
                            .unwrap(),
                    );
                }
                upkeep::repair(&pool, &self.rig.repair_options(&self.replacements), &())?;
                self.replacements.clear();
            }
            Remedy::Mend => drop(upkeep::repair(&pool, &self.rig.repair_options(&[]), &())?),
            other => panic!("{other:?} can't help a pool that has few enough faulty drives"),
        }
        Ok(())
    }

    /// The passing faults end, and the owner pastes each command that `status` gives. None may be
    /// refused, each must help, and the pool must end up healthy.
    pub fn follow_advice(&mut self) -> Result<()> {
        if !self.replacements.is_empty() {
            return Ok(());
        }
        self.rig.machine.restart();
        while self.rng.bool() {
            self.victim().fail(Fault::Vanish);
        }
        self.wake_drives()
            .unwrap_or_else(|error| self.excuse(&error));
        let passing = self.faulty.iter().filter(|disk| !disk.has_vanished());
        passing.for_each(|disk| disk.recover());
        for _ in 0..8 {
            // A drive that was full or obstructed a moment ago is left alone for a while.
            self.rig.clock.advance(Duration::from_secs(20));
            let mut advised = upkeep::status(self.fs().pool(), None);
            let before = &advised.report;
            if before.health == Health::Healthy {
                self.check_status()?;
                return self.unmount();
            }
            let skips = advised.advice.remedies[0] == Remedy::Protect && self.rng.bool();
            let remedy = advised.advice.remedies.remove(skips.into());
            log::info!("  {remedy:?}");
            match self.apply(&remedy, before) {
                // The room that protection takes is an estimate.
                Err(Error::Refused(_)) if remedy == Remedy::Protect && self.may_be_full => continue,
                applied => applied.expect("what is advised must work"),
            }
            let after = self.fs().pool().status();
            // The work may be the first to meet a drive that had vanished too.
            let has_vanished = |path: &std::ffi::OsStr| {
                self.faulty
                    .iter()
                    .any(|it| it.has_vanished() && it.path() == path)
            };
            let has_found_loss = before
                .drives
                .iter()
                .any(|it| !it.is_down() && has_vanished(&it.path));
            let may_stay = has_found_loss
                || self.has_hidden_damage
                || matches!(remedy, Remedy::Unmount | Remedy::Online(_));
            assert!(
                trouble(&after) < trouble(before) || may_stay,
                "{before:?} became {after:?}"
            );
            self.count(match remedy {
                Remedy::Protect => "advice to protect followed",
                Remedy::Replace(_) => "advice to replace followed",
                _ => "other advice followed",
            });
        }
        panic!("the advice leads nowhere")
    }

    /// The share of the stored data, in percent, that is on fewer drives than it could be.
    fn narrow_percent(&self) -> Result<usize> {
        let all = blocks(self.fs().pool())?;
        let bytes = |is_narrow: bool| -> usize {
            let chosen = all
                .values()
                .filter(|(block, _)| !is_narrow || block.skipped != 0);
            chosen.map(|(block, _)| block.payload_bytes).sum()
        };
        Ok((100 * bytes(true)).div_ceil(bytes(false).max(1)))
    }

    /// For when a write of so many bytes has found the pool full.
    pub fn assert_full_to_capacity(&self, refused_bytes: usize) -> Result<()> {
        let status = self.fs().pool().status();
        if self.faulty.is_empty() && self.is_running() {
            assert!(status.available_bytes < refused_bytes as u64, "{status:?}");
            // The last few blocks may find no gap that holds them whole.
            let percent = self.narrow_percent()?;
            assert!(percent <= 3, "{percent}% is narrow in {status:?}");
            self.count("pool filled to its capacity");
        }
        Ok(())
    }

    /// Something leaves the pool short of safety or capacity, and no command is given. Whether it is
    /// then idle or is filled without a pause, it must get both back.
    pub fn leave_alone(&mut self) -> Result<()> {
        self.rig.machine.restart();
        let Some(disk) = self.only_victim().filter(|disk| !holds(&self.caches, disk)) else {
            return Ok(());
        };
        let (cause, mut spares) = (self.rng.u8(..3), Vec::new());
        if cause == 0 {
            disk.fill_host(0)
        } else {
            disk.fail(Fault::Vanish)
        }
        let written = (0..4).try_for_each(|_| self.create_file().and_then(|()| self.fsync()));
        // Widening is hardest on a pool that was filled to the brim while it lacked a drive.
        let is_filled = self.rng.u8(..32) == 0;
        if is_filled && cause != 0 && written.is_ok() {
            self.write_until_full()?;
        }
        disk.empty_host();
        match written {
            Err(Error::Full) if cause == 0 => {}
            written => written?,
        }
        if cause == 2 {
            self.replace(0);
            spares = std::mem::take(&mut self.replacements);
        } else {
            disk.recover();
        }
        if is_filled {
            self.wake_drives()?;
            self.let_pass(
                &mut self.rig.healer(self.fs().pool(), &spares),
                DEFAULT_HEAL_AFTER.as_secs() + 1,
            )?;
            if self.fs().pool().status().health == Health::Healthy {
                self.faulty.clear();
                return self.fill();
            }
        }
        self.come_to_rest(&spares)
    }

    /// Gives no command until the pool has all its safety and capacity, as it must get them.
    pub fn come_to_rest(&mut self, spares: &[Arc<Disk>]) -> Result<()> {
        let (mut healer, mut reconciler) = (
            self.rig.healer(self.fs().pool(), spares),
            Reconciler::default(),
        );
        self.wake_drives()?;
        self.let_pass(&mut healer, DEFAULT_HEAL_AFTER.as_secs() + 1)?;
        for _ in 0..300 {
            let status = self.fs().pool().status();
            if status.health == Health::Healthy
                && status.patch_bytes == 0
                && self.narrow_percent()? == 0
            {
                self.faulty.clear();
                self.count("pool got its safety and capacity back by itself");
                return self.check_status();
            }
            self.wake_drives()?;
            self.let_pass(&mut healer, 11)?;
            self.step(&mut reconciler)?;
        }
        panic!("it is stuck at {:?}", self.fs().pool().status())
    }
}
