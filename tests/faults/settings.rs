//! The owner changes the pool's settings, and a program truncates a file that
//! is too large to be freed at once.

use mendfs::coding::Compression;
use mendfs::error::{Error, Result};
use mendfs::layout::policy::Policy;
use mendfs::pool::{PIECE_EXTENTS, SettingsChange};
use mendfs::upkeep;

use crate::world::World;

pub const COMPRESSIONS: [Compression; 3] = [
    Compression::Lz4,
    Compression::Zstd { level: 1 },
    Compression::Off,
];

impl World {
    pub fn change_settings(&mut self) -> Result<()> {
        let change = SettingsChange {
            redundancy: None,
            name: (self.rng.u8(..4) == 0)
                .then(|| format!("n{}", self.rng.u32(..)).parse().unwrap()),
            policy: self.rng.choice(Policy::ALL).filter(|_| self.rng.bool()),
            compression: self.rng.choice(COMPRESSIONS).filter(|_| self.rng.bool()),
            snapshots: (self.rng.choice(["off", "hourly:1", "hourly:2,daily:1"]))
                .filter(|_| self.rng.u8(..3) == 0)
                .map(|rules| rules.parse().unwrap()),
        };
        log::info!("  {change:?}");
        if self.rng.u8(..4) == 0 {
            self.halt_soon();
        }
        let before = self.fs().pool().view(|state| state.settings());
        match upkeep::set(self.fs().pool(), change, &()) {
            Ok(now) => {
                assert_eq!(now.policy, change.policy.unwrap_or(before.policy));
                if change.name.is_some() && self.rng.bool() {
                    self.unmount().map(|()| self.get_mounted())?;
                    assert_eq!(self.fs().pool().status().name, change.name);
                    self.count("pool renamed");
                }
                self.rig
                    .machine
                    .count("policy changed", u64::from(now.policy != before.policy));
                self.rig.machine.count(
                    "compression changed",
                    u64::from(now.compression != before.compression),
                );
            }
            Err(Error::Refused(why)) if self.is_running() => {
                let lacks_room = self.may_be_full || !self.faulty.is_empty();
                let is_expected = why.contains("paper can't use")
                    || (why.contains("dataset") && !self.model.now.datasets.is_empty())
                    || (lacks_room && why.contains("won't fit"));
                assert!(is_expected, "{why}");
                assert_eq!(self.fs().pool().view(|state| state.settings()), before);
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Leaves the file's dead extents for later actions to meet.
    pub fn truncate_many_extents(&mut self) -> Result<()> {
        let ino = self.some_file()?;
        for index in 0..PIECE_EXTENTS.rows() + 40 {
            self.write_at(ino, 2 * index, &[index as u8 | 1])?;
        }
        self.fsync()?;
        let size_bytes = self.rng.usize(..40);
        let inode = self.fs().truncate(ino, size_bytes as u64)?;
        self.model.change().data(ino).resize(size_bytes, 0);
        self.rig
            .machine
            .count("truncation left to upkeep", inode.is_truncating.into());
        Ok(())
    }
}
