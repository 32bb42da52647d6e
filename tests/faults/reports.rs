//! Holding the pool to its word: "healthy" means that any two drives may go now.

use mendfs::error::Result;
use mendfs::fs::Fs;
use mendfs::pool::{Access, Health};

use crate::model::Tree;
use crate::rig::Rig;
use crate::world::World;

impl World {
    pub fn check_status(&mut self) -> Result<()> {
        let health = self.fs().pool().status().health;
        self.check_health(health);
        Ok(())
    }

    /// Cuts the power of a copy of the machine, and takes two of its drives.
    pub fn check_health(&mut self, health: Health) {
        if health != Health::Healthy || self.has_hidden_damage || self.rig.machine.is_halted() {
            return;
        }
        let mut disks = self.rig.disks.clone();
        self.rng.shuffle(&mut disks);
        let mut copy = Rig::with_copies_of(&disks[2..], self.rng.u64(..));
        let read = copy.offline(Access::Read, |pool| Tree::read(&Fs::new(pool.clone())?));
        let found = read.unwrap_or_else(|error| panic!("it was called healthy, but: {error}"));
        let difference = || self.model.now.difference(&found);
        assert!(
            self.model.allows(&found),
            "it was called healthy, but has {}",
            difference()
        );
        self.count("healthy pool lost two drives");
    }
}
