//! What the rest of the machine does to a pool: other files fill its hosts, and the
//! disk of its state directory fails.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;

use mendfs::error::{Error, Result};

use crate::rig::noise;
use crate::stamps::own_dir;
use crate::world::World;

/// Makes this process's descriptor of a file behave as one on a full disk.
fn make_full(path: &Path) {
    let full = File::options()
        .read(true)
        .write(true)
        .open("/dev/full")
        .unwrap();
    for entry in fs::read_dir("/proc/self/fd").unwrap().flatten() {
        if fs::read_link(entry.path()).is_ok_and(|target| target == path) {
            let fd: i32 = entry.file_name().to_str().unwrap().parse().unwrap();
            // SAFETY: only this thread uses that descriptor, and it stays open.
            assert_eq!(unsafe { libc::dup2(full.as_raw_fd(), fd) }, fd);
        }
    }
}

impl World {
    /// Whatever was accepted must be kept, and deleting must work, also after a new mount.
    pub fn fill_hosts(&mut self) -> Result<()> {
        if !self.faulty.is_empty() || self.may_be_full {
            return Ok(());
        }
        self.rig.machine.restart();
        self.create_file()?;
        let (all, left_bytes) = (
            self.rng.bool(),
            self.rng.choice([0, 0, 8192, 200_000]).unwrap(),
        );
        for disk in self.rig.disks.iter().filter(|_| all || self.rng.bool()) {
            disk.fill_host(left_bytes);
        }
        for _ in 0..self.rng.u8(1..4) {
            match self.create_file() {
                Ok(()) | Err(Error::Full) => {}
                Err(error) => panic!("a write to full hosts gave: {error}"),
            }
            match self.rng.u8(..4) {
                0 => self.unmount().map(|()| self.get_mounted())?,
                1 => self.fsync()?,
                _ => {}
            }
            // A file that a snapshot has may have to wait until that is gone.
            if let Err(error) = self.unlink() {
                assert!(
                    !self.model.now.snapshots.is_empty(),
                    "deleting must work: {error}"
                );
                while !self.model.now.snapshots.is_empty() && self.is_running() {
                    self.delete_snapshot_calmly()
                        .expect("deleting a snapshot must work");
                }
                self.unlink().expect("deleting must work");
            }
            self.fsync()?;
            self.count("file deleted on full hosts");
        }
        self.check_status()?;
        self.rig.disks.iter().for_each(|disk| disk.empty_host());
        self.rig.clock.advance(Duration::from_secs(10));
        self.fs().pool().drives().measure_hosts();
        Ok(())
    }

    pub fn spoil_database(&mut self) {
        let path = own_dir(&self.rig, self.fs()).join("working.db");
        let Ok(file) = File::options().write(true).open(&path) else {
            return;
        };
        let len_bytes = file.metadata().unwrap().len();
        self.rig
            .machine
            .count("working database spilled", u64::from(len_bytes > 0));
        match self.rng.u8(..3) {
            0 => file.set_len(self.rng.u64(..=len_bytes)).unwrap(),
            1 => {
                let garbage = noise(self.rng.u64(..), self.rng.usize(1..40_000));
                file.write_all_at(&garbage, self.rng.u64(..=len_bytes))
                    .unwrap();
            }
            _ => {
                drop(file);
                make_full(&path);
            }
        }
    }

    /// No call may fail for it, let alone answer wrongly.
    pub fn harm_state_dir(&mut self) -> Result<()> {
        if self.rng.u8(..8) == 0 {
            // Nothing can be made under a file.
            let state_dir = self.rig.state_dir.clone().unwrap();
            let _ = fs::remove_dir_all(&state_dir);
            fs::write(&state_dir, "").unwrap();
            let remounted = self.unmount().map(|()| self.get_mounted());
            fs::remove_file(&state_dir).unwrap();
            return remounted;
        }
        let rebuilds = |world: &World| world.fs().pool().view(|state| state.db().rebuilds());
        let before = rebuilds(self);
        self.spoil_database();
        self.create_file()?;
        self.read_everything()?;
        self.rig
            .machine
            .count("working database rebuilt", rebuilds(self) - before);
        Ok(())
    }
}
