//! The actions of everyone else: failing hardware, background work and the
//! pool's owner.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use mendfs::drive::Drive;
use mendfs::error::Result;
use mendfs::ids::BlockId;
use mendfs::meta::{Block, GroupKind};
use mendfs::pool::{Health, Pool};
use mendfs::upkeep::{self, CheckReport, Reconciler};

use crate::damage::Damage;
use crate::disk::Fault;
use crate::world::{World, holds};

pub fn blocks(pool: &Pool) -> Result<BTreeMap<BlockId, (Block, GroupKind)>> {
    pool.view(|state| {
        let mut blocks = BTreeMap::new();
        for group in state.db().groups()? {
            let found = state
                .db()
                .blocks_of(group.id)
                .collect::<Result<Vec<_>>>()?
                .into_iter();
            blocks.extend(found.map(|block| (block.id, (block, group.kind))));
        }
        Ok(blocks)
    })
}

#[track_caller]
pub fn assert_healthy(report: &CheckReport) {
    assert_eq!(report.lost_files, [""; 0]);
    assert_eq!(report.metadata_problems, [""; 0]);
    let drives = report.drives.iter().map(|drive| {
        (
            drive.status.state,
            drive.damaged_symbols,
            drive.damaged_metadata,
        )
    });
    assert_eq!(
        report.health,
        Health::Healthy,
        "{:?}",
        Vec::from_iter(drives)
    );
}

/// Hardware.
impl World {
    pub fn halt(&mut self) -> Result<()> {
        self.halt_soon();
        Ok(())
    }

    pub fn halt_in_fsync(&mut self) -> Result<()> {
        self.rewrite()?;
        self.halt_soon();
        let synced = self.fsync();
        self.rig.machine.halt_after(0);
        synced
    }

    pub fn inject_fault(&mut self) -> Result<()> {
        // An obstacle stops a command, however few drives it hits, so it belongs to storms.
        let faults: Vec<Fault> = Fault::ALL
            .into_iter()
            .filter(|fault| !fault.is_obstacle())
            .collect();
        let fault = self.rng.choice(faults).unwrap();
        self.has_hidden_damage |= fault.is_silent();
        let spared = self.rng.u32(..20) / self.rng.u32(1..5);
        let times = self.rng.choice([1, 1, 5, u32::MAX]).unwrap();
        log::info!("  {fault:?}, {times} times after {spared}");
        self.victim().inject(fault, spared, times);
        Ok(())
    }

    pub fn damage(&mut self) -> Result<()> {
        let (disk, damage) = (self.victim(), self.rng.choice(Damage::ALL).unwrap());
        let (mut picker, one_in) = (self.rng.fork(), self.rng.u8(1..5));
        log::info!("  {damage:?}, one file in {one_in}");
        let files = damage.apply(&disk, &mut self.rng, |_| picker.u8(..one_in) == 0);
        self.rig.machine.count(damage.name(), files);
        self.has_hidden_damage = true;
        self.swapped
            .extend(matches!(damage, Damage::Swap).then_some(disk));
        Ok(())
    }

    pub fn spoil_sectors(&mut self) -> Result<()> {
        let disk = self.victim();
        let mut files = Vec::from_iter(
            disk.files()
                .iter()
                .map(|(name, file)| (*name, file.len_bytes())),
        );
        files.retain(|(name, _)| name.holds_data());
        for _ in 0..3 {
            if let Some((name, len_bytes)) = self.rng.choice(&files) {
                disk.spoil_sector(*name, self.rng.u64(..=*len_bytes));
            }
        }
        self.has_hidden_damage = true;
        if self.rng.bool() {
            self.scrub()?;
        }
        Ok(())
    }

    pub fn remove_drive(&mut self) -> Result<()> {
        self.victim().fail(Fault::Vanish);
        Ok(())
    }

    /// The first time, copies a drive of the closed pool. The second, puts the copy back.
    pub fn restore_old_copy(&mut self) -> Result<()> {
        self.unmount()?;
        if !self.faulty.is_empty() || self.level == 0 || self.rig.machine.is_halted() {
            return Ok(());
        }
        match self.old_copy.take() {
            Some((disk, copy)) if holds(&self.rig.disks, &disk) => {
                *disk.files() = copy.files().clone();
                self.faulty.push(disk);
                self.count("drive swapped for an older copy");
                self.get_mounted();
                self.check_status()?;
            }
            _ => {
                let disk = self.rng.choice(&self.rig.disks).unwrap().clone();
                self.old_copy = Some((disk.clone(), disk.copy_to(&Arc::default(), 0)));
            }
        }
        Ok(())
    }

    /// It stays faulty: its bytes are stale.
    pub fn return_drive(&mut self) -> Result<()> {
        if let Some(disk) = self.rng.choice(&self.faulty) {
            disk.recover();
        }
        Ok(())
    }
}

/// Background work.
impl World {
    pub fn drain_buffers(&mut self) -> Result<()> {
        if self.rng.bool() {
            self.halt_soon();
        }
        let pool = self.fs().pool();
        if pool.read_only().is_none() && pool.mover().drain_buffers()? {
            self.count("write buffers drained");
        }
        Ok(())
    }

    pub fn tick(&mut self) -> Result<()> {
        self.fs().pool().tick()?;
        self.rig.clock.advance(Duration::from_secs(4));
        self.fs().pool().tick()?;
        if self.fs().pool().read_only().is_none() {
            self.promise_durable();
        }
        Ok(())
    }

    pub fn do_upkeep(&mut self) -> Result<()> {
        let pool = self.fs().pool().clone();
        let (before, log_before) = (blocks(&pool)?, self.rig.logs().pop_last());
        let mut reconciler = Reconciler::default();
        for _ in 0..self.rng.u8(1..12) {
            let seconds = self.rng.choice([0, 40, 4000]).unwrap();
            self.rig.clock.advance(Duration::from_secs(seconds));
            self.step(&mut reconciler)?;
        }
        let after = blocks(&pool)?;
        for (id, (old, old_kind)) in before {
            self.count(match after.get(&id) {
                Some((_, GroupKind::Data)) if old_kind == GroupKind::Buffer => "block destaged",
                Some((_, kind)) if old_kind != *kind => "block moved to another kind of group",
                Some((new, _)) if old.mode > new.mode => "block raised",
                Some((new, _)) if old.mode != new.mode => "block re-encoded",
                Some((new, _)) if old.missing & !new.missing != 0 => "block mended",
                Some((new, _)) if old.skipped & !new.skipped != 0 => "block widened",
                None => "block compacted",
                Some(_) => continue,
            });
        }
        if self.rig.logs().pop_last() != log_before {
            self.count("checkpoint taken");
        }
        Ok(())
    }
}

/// The owner.
impl World {
    pub fn scrub(&mut self) -> Result<()> {
        let report = upkeep::scrub(self.fs().pool(), &())?;
        if !self.rig.machine.is_halted() {
            assert_eq!(report.lost_files, [""; 0]);
            self.check_health(report.health);
            (self.rig.machine).count("symbol mended by scrub", report.mended_symbols);
        }
        Ok(())
    }

    /// Whether a drive has lost every copy of its label, and so is nobody's.
    pub fn is_unrecognisable(disk: &Arc<crate::disk::Disk>) -> bool {
        let host = mendfs::host::Host {
            threads: false,
            ..Default::default()
        };
        let handle = mendfs::drive::DriveHandle::new(disk.clone(), &host);
        mendfs::drive::label::Label::read(&handle).is_err()
    }

    pub fn replace(&mut self, faulty_index: usize) {
        let new = self.rig.blank_disk();
        let old = std::mem::replace(&mut self.faulty[faulty_index], new.clone());
        self.replacements.retain(|disk| !Arc::ptr_eq(disk, &old));
        for disk in self.rig.disks.iter_mut().chain(&mut self.caches) {
            if Arc::ptr_eq(disk, &old) {
                *disk = new.clone();
            }
        }
        self.replacements.push(new);
        self.count("drive replaced");
    }

    /// Each faulty drive comes back or is replaced. The pool must end up healthy.
    pub fn repair(&mut self) -> Result<()> {
        self.unmount()?;
        if self.rig.machine.is_halted() {
            return Ok(());
        }
        for (index, disk) in self.faulty.clone().iter().enumerate() {
            disk.recover();
            let is_new =
                holds(&self.replacements, disk) && disk.list().is_ok_and(|names| names.is_empty());
            if self.rng.u8(..3) == 0 || (World::is_unrecognisable(disk) && !is_new) {
                self.replace(index);
            }
        }
        // With `--onto` it only rebuilds, so damage on the others takes a second run.
        let rebuilt = match &self.replacements[..] {
            [] => Ok(()),
            onto if self.rng.bool() => self.rig.without_key(|rig| rig.repair(onto).map(drop)),
            onto => self.rig.repair(onto).map(drop),
        };
        let repaired = rebuilt.and_then(|()| self.rig.repair(&[]));
        if self.rig.machine.is_halted() {
            self.count("halt during repair");
            return Ok(());
        }
        let repaired = repaired.expect("repair must run");
        assert_healthy(&repaired);
        (self.rig.machine).count("symbol mended by repair", repaired.mended_symbols);
        self.faulty.clear();
        (self.has_hidden_damage, self.old_copy) = (false, None);
        self.replacements.clear();
        assert_healthy(&self.rig.fsck().expect("fsck must run"));
        Ok(())
    }

    pub fn halt_in_repair(&mut self) -> Result<()> {
        self.remove_drive()?;
        self.create_file()?;
        self.fsync()?;
        self.rig.machine.halt_after(self.rng.u64(..200));
        self.repair()
    }
}
