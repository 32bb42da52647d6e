//! Clones, backups and halves of a pool, whose drives are then mixed.
//!
//! It all happens to copies of the world's drives, on other machines, so the run goes on as before.

use std::sync::Arc;

use mendfs::drive::Drive;
use mendfs::error::{Error, Result};
use mendfs::fs::{Fs, NewInode};
use mendfs::ids::Ino;
use mendfs::pool::{Access, Pool};

use crate::disk::{Disk, Io};
use crate::events::assert_healthy;
use crate::model::Tree;
use crate::rig::{Rig, noise};
use crate::world::{World, holds};

/// One of two copies of a pool.
struct Side {
    rig: Rig,
    tree: Tree,
    /// The drives that show that this side has gone its own way.
    witnesses: Vec<bool>,
}

/// Adds a file in two commits.
fn add_file(fs: &Fs, name: &str) -> Result<()> {
    let ino = fs
        .create(Ino::ROOT, name.as_bytes(), &NewInode::file(0o644))?
        .ino;
    fs.fsync()?;
    fs.write(ino, 0, &noise(ino.0, 20_000))?;
    fs.forget(ino, 1)?;
    fs.fsync()
}

fn tree_of(rig: &mut Rig) -> Result<Tree> {
    rig.offline(Access::Read, |pool| Tree::read(&Fs::new(pool.clone())?))
}

fn has_changed(disks: &[Arc<Disk>]) -> bool {
    let trace: Vec<Io> = disks.iter().flat_map(|disk| disk.take_trace()).collect();
    trace.iter().any(|io| !matches!(io, Io::Read(..)))
}

impl Side {
    fn new(mut rig: Rig, has_written: bool) -> Result<Side> {
        Ok(Side {
            tree: tree_of(&mut rig)?,
            witnesses: vec![has_written; rig.disks.len()],
            rig,
        })
    }
}

impl World {
    /// A copy of the pool, if it is sound and has room to be written to.
    fn sound_copy(&mut self) -> Result<Option<Rig>> {
        let is_calm = self.faulty.is_empty() && self.mounted_writable && !self.may_be_full;
        self.fsync()?;
        let status = self.fs().pool().status();
        let is_fit = is_calm
            && self.is_running()
            && status.drives.len() == self.rig.disks.len()
            && status.available_bytes > 1 << 20;
        Ok(is_fit.then(|| Rig::with_copies_of(&self.rig.disks, self.rng.u64(..))))
    }

    fn end_session(&mut self, rig: &Rig, fs: Fs) -> Result<bool> {
        let closes = self.rng.bool();
        if closes {
            fs.pool().close()?;
        }
        rig.cut_power(Some(fs));
        Ok(closes)
    }

    /// Mounts it up to twice, and writes each time.
    fn go_own_way(&mut self, mut rig: Rig, name: &str, least: u8) -> Result<Side> {
        let sessions = self.rng.u8(least..3);
        for session in 0..sessions {
            let fs = rig.mount()?;
            add_file(&fs, &format!("{name} {session}"))?;
            self.end_session(&rig, fs)?;
        }
        Side::new(rig, sessions > 0)
    }

    /// A pool is copied, mounted or not. Either may be written, and then their drives are mixed.
    pub fn mix_with_a_copy(&mut self) -> Result<()> {
        let Some(mut rig) = self.sound_copy()? else {
            return Ok(());
        };
        let fs = rig.mount()?;
        let (original, copy, least_sessions) = if self.rng.bool() {
            fs.pool().close()?;
            let copy = Rig::with_copies_of(&rig.disks, self.rng.u64(..));
            (self.go_own_way(rig, "original", 0)?, copy, 0)
        } else {
            fs.fsync()?;
            let copy = Rig::with_copies_of(&rig.disks, self.rng.u64(..));
            add_file(&fs, "original")?;
            let drives = fs.pool().status().drives;
            let was_closed = self.end_session(&rig, fs)?;
            // A crash leaves the labels as they were, so only the logs tell.
            let tells = |disk: &Arc<Disk>| {
                let path = mendfs::drive::Drive::path(&**disk);
                was_closed
                    || drives
                        .iter()
                        .any(|it| it.holds_metadata && *it.path == *path)
            };
            let witnesses = rig.disks.iter().map(tells).collect();
            self.count("mounted pool copied");
            let side = Side::new(rig, true)?;
            // Nothing but its data tells an unused copy from a pool that has crashed since.
            (Side { witnesses, ..side }, copy, u8::from(!was_closed))
        };
        let sides = [original, self.go_own_way(copy, "copy", least_sessions)?];
        let share_of_copy = self.rng.f32();
        let mut chosen: Vec<(usize, usize)> = (0..sides[0].rig.disks.len())
            .map(|index| (usize::from(self.rng.f32() < share_of_copy), index))
            .collect();
        self.rng.shuffle(&mut chosen);
        chosen.drain(..self.rng.usize(..self.level + 2).saturating_sub(1));
        self.open_mixed(&sides, &chosen)
    }

    /// Each half of a pool that survives the loss of the other gets a new drive, and is written to.
    pub fn split_in_halves(&mut self) -> Result<()> {
        let size = self.rig.disks.len() / 2;
        let may_split =
            self.rig.disks.len() == 2 * size && size <= self.level && self.caches.is_empty();
        let Some(mut whole) = self.sound_copy()?.filter(|_| may_split) else {
            return Ok(());
        };
        whole.repair(&[])?;
        self.rng.shuffle(&mut whole.disks);
        let mut half = |disks: &[Arc<Disk>], name: &str| {
            let mut rig = Rig::with_copies_of(disks, self.rng.u64(..));
            let new = rig.blank_disk();
            rig.disks.push(new.clone());
            rig.repair(&[new])?;
            let fs = rig.mount()?;
            add_file(&fs, name)?;
            self.end_session(&rig, fs)?;
            Side::new(rig, true)
        };
        let sides = [
            half(&whole.disks[..size], "left")?,
            half(&whole.disks[size..], "right")?,
        ];
        self.count("pool split in halves");
        let all = (0..2).flat_map(|side| (0..=size).map(move |index| (side, index)));
        self.open_mixed(&sides, &Vec::from_iter(all))
    }

    /// Opens the drives that `chosen` names by side and place. Either that is refused and changes
    /// nothing, or the pool has all that any of them has seen.
    fn open_mixed(&mut self, sides: &[Side; 2], chosen: &[(usize, usize)]) -> Result<()> {
        log::info!("  {chosen:?}");
        let disk = |(side, index): &(usize, usize)| sides[*side].rig.disks[*index].clone();
        let mut mixed =
            Rig::with_copies_of(&Vec::from_iter(chosen.iter().map(disk)), self.rng.u64(..));
        has_changed(&mixed.disks);
        let refusal = match mixed.offline(Access::Write, |pool| Ok(pool.read_only())) {
            Err(Error::Refused(why)) => why,
            opened => {
                opened?;
                let tree = tree_of(&mut mixed).expect("a mixed pool must be whole, if it opens");
                for (side, index) in chosen {
                    let Side { witnesses, .. } = &sides[*side];
                    assert!(
                        !witnesses[*index] || tree == sides[*side].tree,
                        "a mixed pool opened without what one of its drives had seen"
                    );
                }
                self.count("drives of one history opened together");
                return Ok(());
            }
        };
        assert!(!has_changed(&mixed.disks), "{refusal}");
        self.count("drives of two histories refused");
        let (kept, _) = chosen[0];
        let own = chosen.iter().filter(|(side, _)| *side == kept).count();
        let all = sides[kept].rig.disks.len();
        if (own + self.level >= all && 2 * own > all) || chosen.len() > all {
            self.keep(&mut mixed, &sides[kept].tree)?;
        }
        Ok(())
    }

    /// Drives that have silently lost the writes of their labels look like a backup. If they are
    /// half of the pool it is refused, and the owner keeps the others, as the refusal advises.
    pub fn open_to_write(&mut self) -> Result<Arc<Pool>> {
        let may_be_half = self.has_hidden_damage && self.faulty.len() >= 2;
        match self.rig.open(Access::Write) {
            Err(Error::Refused(why)) if may_be_half && why.contains("are older copies") => {
                let is_named = |it: &&Arc<Disk>| why.contains(&format!("{} ", it.path().display()));
                let named = self.rig.disks.iter().filter(is_named);
                let (faulty, sound): (Vec<&Arc<Disk>>, Vec<&Arc<Disk>>) =
                    named.partition(|disk| holds(&self.faulty, disk));
                assert!(faulty.len() >= sound.len(), "{why}");
                self.rig.keep = Some(sound[0].clone());
                self.rig.offline(Access::Repair, |_| Ok(()))?;
                self.count("half of the drives lost their labels' writes");
                self.rig.open(Access::Write)
            }
            opened => opened,
        }
    }

    /// Ends a split in favour of the first drive's history, in as many tries as it takes.
    fn keep(&mut self, mixed: &mut Rig, tree: &Tree) -> Result<()> {
        mixed.machine.halt_after(self.rng.u64(..150));
        for _ in 0..2 {
            mixed.keep = Some(mixed.disks[0].clone());
            let opened = mixed.offline(Access::Repair, |pool| Ok(pool.read_only()));
            if !mixed.machine.is_halted() {
                assert_eq!(opened.expect("one side must be kept"), None);
            }
            mixed.cut_power(None);
        }
        let report = mixed.repair(&[])?;
        if report.drives.len() == mixed.disks.len() {
            assert_healthy(&report);
        }
        assert!(
            tree_of(mixed)? == *tree,
            "the history that was kept has changed"
        );
        self.count("one of two histories kept");
        Ok(())
    }
}
