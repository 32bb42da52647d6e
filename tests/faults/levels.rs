//! Changes of the redundancy, and pools that write on fewer drives than that needs.

use std::sync::Arc;

use mendfs::coding::Redundancy;
use mendfs::drive::Drive;
use mendfs::error::Result;
use mendfs::pool::{Access, Health, SettingsChange};
use mendfs::upkeep::{self, AddOptions};

use crate::disk::Fault;
use crate::growth::Job;
use crate::world::{World, holds, some_capacity};

impl World {
    pub fn change_redundancy(&mut self) -> Result<()> {
        let (old, new) = (self.level, self.rng.choice([0, 1, 1, 2, 2, 3, 3]).unwrap());
        let (redundancy, adds) = (Some(Redundancy::ALL[new]), self.rng.u8(..3) == 0);
        log::info!("  from {old} to {new}, with a new drive: {adds}");
        if new < self.faulty.len() {
            self.rig.machine.restart();
            self.mend_all()?;
            self.get_mounted();
        }
        (self.level, self.highest_level) = (old.min(new), old.max(new));
        let disk = self.rig.blank_disk();
        self.rig.disks.extend(adds.then(|| disk.clone()));
        let capacity_bytes = Some(some_capacity(&mut self.rng));
        let options = AddOptions {
            capacity_bytes,
            redundancy,
            ..AddOptions::default()
        };
        let change = SettingsChange {
            redundancy,
            ..SettingsChange::default()
        };
        let drive: Arc<dyn Drive> = disk.clone();
        let job: Job<'_> = &|pool, watch| {
            if adds {
                upkeep::add_drive(pool, &drive, &options, watch).map(drop)
            } else {
                upkeep::set(pool, change, watch).map(drop)
            }
        };
        let is_done = self.reshape(job)?;
        let status = self.rig.offline(Access::Read, |pool| Ok(pool.status()))?;
        if status.drives.iter().all(|it| *it.path != *disk.path()) {
            self.forget_disk(&disk);
        }
        let level = if is_done { new } else { old };
        assert_eq!(
            [status.redundancy, status.redundancy_wanted],
            [Redundancy::ALL[level]; 2]
        );
        assert_eq!(status.tolerates, level);
        (self.level, self.highest_level) = (level, level);
        match level.cmp(&old) {
            std::cmp::Ordering::Less => self.count("redundancy lowered"),
            std::cmp::Ordering::Equal => {}
            std::cmp::Ordering::Greater if adds => self.count("redundancy raised with a new drive"),
            std::cmp::Ordering::Greater => self.count("redundancy raised"),
        }
        Ok(())
    }

    /// Drives go until too few are left for a block, or only half. The pool must take writes all the
    /// same, also after a crash, and make up for it once they are back.
    pub fn write_on_too_few(&mut self) -> Result<()> {
        let (all, data) = (
            self.rig.disks.len(),
            self.rig.disks.len() - self.caches.len(),
        );
        let lost = (all / 2).min(self.level).min(data - 1);
        let is_calm = self.faulty.is_empty() && self.mounted_writable && !self.may_be_full;
        if !is_calm || lost == 0 || (2 * lost < all && data - lost > self.level) {
            return Ok(());
        }
        // The machine's record may have been harmed, and a new mount writes it anew.
        self.rig.machine.restart();
        self.unmount().map(|()| self.get_mounted())?;
        let mut disks = self.rig.disks.clone();
        disks.retain(|disk| !holds(&self.caches, disk));
        self.rng.shuffle(&mut disks);
        self.faulty = disks.split_off(data - lost);
        self.faulty.iter().for_each(|disk| disk.fail(Fault::Vanish));
        for _ in 0..self.rng.u8(1..4) {
            let written = self
                .create_file()
                .and_then(|()| self.rewrite())
                .and_then(|()| self.fsync());
            written.expect("the drives that are left must take writes");
            match self.rng.u8(..4) {
                0 => self.unmount()?,
                1 => self.rig.cut_power(self.mounted.take()),
                _ => {}
            }
            self.get_mounted();
            assert!(self.mounted_writable);
        }
        self.rig
            .machine
            .count("half of the drives took writes", u64::from(2 * lost == all));
        self.faulty.iter().for_each(|disk| disk.recover());
        if self.rng.bool() {
            self.unmount().map(|()| self.get_mounted())?;
        }
        self.check_status()?;
        self.come_to_rest(&[])?;
        assert_eq!(self.fs().pool().status().health, Health::Healthy);
        self.rig.machine.count(
            "lone copies got their redundancy back",
            u64::from(data - lost <= self.level),
        );
        Ok(())
    }
}
