//! Patches: on a replacement, in a degraded pool's free space, and filling their columns in.

use mendfs::error::{Error, Result};
use mendfs::pool::Health;
use mendfs::upkeep::{self, DEFAULT_HEAL_AFTER};

use crate::disk::Fault;
use crate::world::{World, holds};

impl World {
    /// Blocks large enough for a patch to be shorter than its column.
    fn store_some_blocks(&mut self) -> Result<()> {
        (0..self.rng.u8(..4)).try_for_each(|_| self.create_file().and_then(|()| self.rewrite()))?;
        self.fsync()
    }

    fn halt_at_times(&mut self) {
        if self.rng.u8(..3) == 0 {
            self.rig.machine.halt_after(self.rng.u64(..120));
        }
    }

    /// Once the repair has ended, any drives may be faulty again.
    pub fn patch_onto_replacement(&mut self) -> Result<()> {
        self.store_some_blocks()?;
        let Some(dead) = self.only_victim().filter(|disk| !holds(&self.caches, disk)) else {
            return Ok(());
        };
        dead.fail(Fault::Vanish);
        self.use_a_little()?;
        self.replace(0);
        self.wake_drives()?;
        self.halt_at_times();
        let options = self.rig.repair_options(&self.replacements);
        let report = upkeep::repair(self.fs().pool(), &options, &())?;
        if self.is_running() && report.health == Health::Healthy {
            self.check_status()?;
            self.faulty.clear();
            self.replacements.clear();
            (self.rig.machine).count("replacement patched", (report.patch_bytes > 0).into());
            if self.rng.bool() {
                self.fill_in()?;
            }
        }
        Ok(())
    }

    pub fn fill_in(&mut self) -> Result<()> {
        let pool = self.fs().pool().clone();
        let unfilled_bytes = pool.status().unfilled_bytes;
        if unfilled_bytes == 0 || pool.read_only().is_some() {
            return Ok(());
        }
        // Filling in makes few changes, so a later halt would seldom meet it.
        if self.rng.bool() {
            self.rig.machine.halt_after(self.rng.u64(..12));
        }
        match upkeep::fill_in(&pool, &()) {
            // The replacement may be the faulty drive.
            Err(_) if !self.faulty.is_empty() => {}
            filled => drop(filled?),
        }
        if !self.is_running() {
            self.count("halt while columns were filled in");
        } else if self.faulty.is_empty() {
            assert_eq!(pool.status().patch_bytes, 0);
            self.count("columns filled in");
        }
        self.check_status()
    }

    /// By the command, or by the pool itself.
    pub fn protect(&mut self) -> Result<()> {
        self.store_some_blocks()?;
        let is_calm = self.faulty.is_empty() && self.mounted_writable && !self.may_be_full;
        // Without a drive to spare, only a new one can make the pool safe again.
        let is_calm = is_calm && self.rig.disks.len() - self.caches.len() > self.level + 1;
        self.victim().fail(Fault::Vanish);
        self.use_a_little()?;
        self.wake_drives()?;
        let pool = self.fs().pool().clone();
        self.halt_at_times();
        let protected = if self.rng.bool() {
            upkeep::protect(&pool, &()).map(drop)
        } else {
            self.let_pass(&mut self.healer(), DEFAULT_HEAL_AFTER.as_secs() + 1)
        };
        if !self.is_running() {
            self.count("halt while the pool was protected");
            return Ok(());
        }
        let status = pool.status();
        match protected {
            // Another faulty drive may be the home of some patches.
            Err(Error::Refused(_) | Error::Io { .. }) if !is_calm => {}
            protected => protected?,
        }
        if is_calm && status.drives.iter().any(|drive| drive.protected) {
            assert_eq!(status.tolerates, self.level, "{status:?}");
            self.count(match status.patch_bytes {
                0 => "pool protected by re-encoding",
                _ => "pool protected by patches",
            });
        } else {
            assert!(!is_calm || status.health == Health::Healthy, "{status:?}");
        }
        self.check_status()
    }
}
