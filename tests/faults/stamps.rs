//! State directories that don't match the drives: older, ahead, foreign or damaged.
//!
//! Each case is set up between two mounts. The model then checks the tree, as after any mount.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use mendfs::error::Result;
use mendfs::fs::{Fs, NewInode};
use mendfs::ids::Ino;
use mendfs::pool::CreateOptions;

use crate::rig::{Rig, noise};
use crate::world::{CAPACITY_BYTES, World};

const FILES: [&str; 3] = ["stamp", "stamp.unsynced", "working.db"];

/// The stamps and the database, where they exist.
pub type StateFiles = [Option<Vec<u8>>; 3];

pub fn read_state(dir: &Path) -> StateFiles {
    FILES.map(|name| fs::read(dir.join(name)).ok())
}

pub fn write_state(dir: &Path, files: StateFiles) {
    for (name, bytes) in FILES.into_iter().zip(files) {
        if let Some(bytes) = bytes {
            fs::create_dir_all(dir).unwrap();
            fs::write(dir.join(name), bytes).unwrap();
        }
    }
}

pub fn own_dir(rig: &Rig, fs: &Fs) -> PathBuf {
    (rig.state_dir.as_ref().unwrap()).join(fs.pool().id().to_string())
}

/// Makes a change that the model never saw, and a stamp of it.
fn go_astray(rig: &mut Rig) -> Result<PathBuf> {
    let fs = rig.mount()?;
    fs.create(Ino::ROOT, b"astray", &NewInode::file(0o644))?;
    fs.pool().close().map(|()| own_dir(rig, &fs))
}

impl World {
    /// Unmounts or crashes, and returns the pool's place in the state directory.
    fn stop(&mut self) -> Result<PathBuf> {
        let dir = own_dir(&self.rig, self.fs());
        if self.rng.bool() {
            self.unmount()?
        } else {
            self.rig.cut_power(self.mounted.take())
        }
        Ok(dir)
    }

    /// Puts back all the files, or all but one.
    fn restore_some(&mut self, dir: &Path, mut files: StateFiles) {
        files.get_mut(self.rng.usize(..6)).map(Option::take);
        write_state(dir, files);
    }

    /// As restoring the system disk does, or its losing writes.
    pub fn restore_older_state(&mut self) -> Result<()> {
        let Some(older) = self.old_state.take() else {
            self.old_state = Some(read_state(&own_dir(&self.rig, self.fs())));
            return Ok(());
        };
        let dir = self.stop()?;
        self.restore_some(&dir, older);
        self.count("working database older than the drives");
        Ok(())
    }

    /// A copy of the pool goes on with the same state directory, as if the drives had then
    /// been restored from a backup.
    pub fn run_ahead_of_the_drives(&mut self) -> Result<()> {
        self.stop()?;
        let mut copy = Rig::with_copies_of(&self.rig.disks, self.rng.u64(..));
        copy.state_dir.clone_from(&self.rig.state_dir);
        if go_astray(&mut copy).is_ok() {
            self.count("working database ahead of the drives");
        }
        Ok(())
    }

    pub fn swap_in_foreign_state(&mut self) -> Result<()> {
        let dir = self.stop()?;
        let options = CreateOptions {
            capacities: vec![CAPACITY_BYTES],
            ..CreateOptions::default()
        };
        let mut other = Rig::create(self.rng.u64(..), 4, 0, &options);
        other.state_dir.clone_from(&self.rig.state_dir);
        self.restore_some(&dir, read_state(&go_astray(&mut other).unwrap()));
        Ok(())
    }

    pub fn damage_closed_state(&mut self) -> Result<()> {
        let path = self.stop()?.join(self.rng.choice(FILES).unwrap());
        let Ok(file) = File::options().write(true).open(path) else {
            return Ok(());
        };
        let offset = self.rng.u64(..=file.metadata().unwrap().len());
        let garbage = noise(offset, self.rng.choice([1, 20_000]).unwrap());
        match self.rng.u8(..4) {
            0 => file.set_len(offset).unwrap(),
            _ => file.write_all_at(&garbage, offset).unwrap(),
        }
        Ok(())
    }
}
