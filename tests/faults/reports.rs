//! Holding the pool to its word: "healthy" means that as many drives as the redundancy may go now, and
//! `tolerates` that so many may.

use std::sync::Arc;

use mendfs::drive::Drive;
use mendfs::error::Result;
use mendfs::fs::Fs;
use mendfs::pool::{Access, DriveState, Health};
use mendfs::upkeep;

use crate::disk::Disk;
use crate::model::Tree;
use crate::rig::Rig;
use crate::world::World;

impl World {
    pub fn check_status(&mut self) -> Result<()> {
        let status = self.fs().pool().status();
        self.check_health(status.health);
        for drive in &status.drives {
            let is_known = drive
                .disk
                .serial
                .as_ref()
                .inspect(|it| assert_eq!(drive.path, ***it))
                .is_some();
            let is_lost = drive.state == DriveState::Lost;
            self.rig.machine.count(
                "lost drive known by its serial number",
                (is_known && is_lost).into(),
            );
        }
        let count = status.tolerates;
        if count > 0 && status.health != Health::Healthy {
            use DriveState::{Failed, Lost, Offline};
            let is_down = |disk: &Arc<Disk>| {
                let mut drives = status.drives.iter();
                drives.any(|it| {
                    *it.path == *disk.path() && matches!(it.state, Lost | Failed | Offline)
                })
            };
            let up = self.rig.disks.iter().filter(|disk| !is_down(disk));
            let outcome = match count {
                _ if count < status.redundancy.losses() => {
                    "degraded pool lost the drives that it tolerates"
                }
                _ => "protected pool lost as many drives again",
            };
            self.lose_in_a_copy(up.cloned().collect(), count, outcome);
        }
        Ok(())
    }

    pub fn clear_errors(&mut self) -> Result<()> {
        let pool = self.fs().pool();
        pool.drives().clear_errors(None)?;
        assert!(
            pool.status()
                .drives
                .iter()
                .all(|it| it.checksum_errors == 0)
        );
        Ok(())
    }

    pub fn fsck_mounted(&mut self) -> Result<()> {
        let report = upkeep::fsck_mounted(self.fs().pool(), &())?;
        if self.rig.machine.is_halted() {
            return Ok(());
        }
        assert_eq!(report.lost_files, [""; 0]);
        // A pool that can't write can't replace a copy of its log, and rightly says so.
        let is_read_only = self.fs().pool().read_only().is_some();
        for problem in &report.metadata_problems {
            assert!(
                is_read_only && problem == "a copy of the metadata is missing",
                "{problem}"
            );
        }
        assert_eq!(report.mended_symbols, 0);
        if report.damaged_symbols > 0 || report.drives.iter().any(|it| it.damaged_metadata) {
            assert_ne!(self.fs().pool().status().health, Health::Healthy);
            self.count("damage found by a mounted fsck");
        }
        self.check_status()
    }

    pub fn check_health(&mut self, health: Health) {
        if health == Health::Healthy {
            let claimed = self
                .mounted
                .as_ref()
                .map_or(0, |fs| fs.pool().status().tolerates);
            self.lose_in_a_copy(
                self.rig.disks.clone(),
                claimed.max(self.level),
                "healthy pool lost the drives that it may",
            );
        }
    }

    /// Cuts the power of a copy of the machine, and takes so many of these drives.
    fn lose_in_a_copy(&mut self, mut disks: Vec<Arc<Disk>>, count: usize, outcome: &'static str) {
        if self.has_hidden_damage || self.rig.machine.is_halted() {
            return;
        }
        self.rng.shuffle(&mut disks);
        let mut copy = Rig::with_copies_of(&disks[count..], self.rng.u64(..));
        let read = copy.offline(Access::Read, |pool| Tree::read(&Fs::new(pool.clone())?));
        let found = read.unwrap_or_else(|error| panic!("a {outcome}, and then: {error}"));
        let difference = || self.model.now.difference(&found);
        assert!(
            self.model.allows(&found),
            "a {outcome}, and then had {}",
            difference()
        );
        self.count(outcome);
    }
}
