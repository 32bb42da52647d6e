//! Creating, finding and listing many empty files.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use crate::mount::Scratch;
use crate::support::{Result, ensure, median, timed};
use crate::{Figure, figure};

/// Files in each directory, when they aren't all in one.
pub const SPREAD: u64 = 1000;
pub const FEW_FILES: u64 = 1000;
pub const CHANGED_FILES: u64 = 100;
const LOOKUPS: u64 = 50_000;
const FILES_BEFORE_CRASH: u64 = 1000;
const MOUNTS: usize = 5;

#[derive(Clone, Copy)]
pub struct Tree {
    pub files: u64,
    pub per_directory: u64,
}

impl Tree {
    pub fn spread(files: u64) -> Tree {
        Tree {
            files,
            per_directory: SPREAD,
        }
    }

    fn directory(self, top: &Path, file: u64) -> PathBuf {
        top.join((file / self.per_directory).to_string())
    }

    /// Names arrive in no order, which is the hard case for an index.
    pub fn path(self, top: &Path, file: u64) -> PathBuf {
        let name = format!("{:016x}", file.wrapping_mul(0x9e37_79b9_7f4a_7c15));
        self.directory(top, file).join(name)
    }

    pub fn create(self, top: &Path) -> Result<()> {
        for file in 0..self.files {
            if file % self.per_directory == 0 {
                fs::create_dir(self.directory(top, file))?;
            }
            File::create_new(self.path(top, file))?;
        }
        Ok(File::open(top)?.sync_all()?)
    }

    /// Rewrites a few files all over the tree. Returns once that is durable.
    pub fn change(self, top: &Path, round: u64) -> Result<()> {
        for file in (0..CHANGED_FILES).map(|index| index * (self.files / CHANGED_FILES)) {
            fs::write(self.path(top, file), round.to_string())?;
        }
        Ok(File::open(top)?.sync_all()?)
    }

    fn look_up(self, top: &Path, files: &[u64]) -> Result<()> {
        for file in files {
            self.path(top, *file).metadata()?;
        }
        Ok(())
    }

    fn list(self, top: &Path) -> Result<()> {
        let mut listed: u64 = 0;
        for directory in fs::read_dir(top)? {
            listed += fs::read_dir(directory?.path())?.flatten().count() as u64;
        }
        ensure(listed == self.files, "a listing lacks files")
    }
}

pub fn measure(dir: &Path, files: u64, per_directory: u64) -> Result<Vec<Figure>> {
    let tree = Tree {
        files,
        per_directory,
    };
    let mut rng = fastrand::Rng::with_seed(1);
    let mut sought = rng.choose_multiple(0..files, LOOKUPS.min(files) as usize);
    rng.shuffle(&mut sought);

    let mut scratch = Scratch::create(dir, "adaptive")?;
    scratch.mount()?;
    let create = timed(|| tree.create(&scratch.top))?.1 / files as f64;
    scratch.crash()?;
    let first_recovery = timed(|| scratch.mount())?.1;
    scratch.unmount()?;
    let look_up = scratch.time_mounted(|top| tree.look_up(top, &sought))? / sought.len() as f64;
    let list = scratch.time_mounted(|top| tree.list(top))? / files as f64;
    let (mut mounts, mut recoveries) = (Vec::new(), Vec::new());
    for round in 0..MOUNTS {
        mounts.push(timed(|| scratch.mount())?.1);
        let top = scratch.top.join(format!("more {round}"));
        fs::create_dir(&top)?;
        Tree {
            files: FILES_BEFORE_CRASH,
            per_directory,
        }
        .create(&top)?;
        scratch.crash()?;
        recoveries.push(timed(|| scratch.mount())?.1);
        scratch.unmount()?;
    }
    Ok(vec![
        figure("create, µs", create * 1e6),
        figure("lookup, µs", look_up * 1e6),
        figure("listed entry, µs", list * 1e6),
        figure("clean mount, ms", median(mounts) * 1e3),
        figure("mount after a crash, ms", median(recoveries) * 1e3),
        figure("the same at the end of creating, ms", first_recovery * 1e3),
        figure("daemon's peak, MiB", scratch.peak_mib),
    ])
}
