//! POSIX semantics, on a real pool but without mounting it.

mod contents;
mod datasets;
mod lifetimes;
mod names;
mod permissions;
mod reserving;

use std::fmt::Debug;
use std::ops::Deref;

use mendfs::drive::Directory;
use mendfs::error::Result;
use mendfs::fs::{Fs, NewInode, RenameMode};
use mendfs::host::Host;
use mendfs::ids::Ino;
use mendfs::meta::Inode;
use mendfs::pool::{self, Access, CreateOptions, OpenOptions, Pool};
use rustix::io::Errno;
use tempfile::TempDir;

const ROOT: Ino = Ino::ROOT;

/// A filesystem on four small drives. When dropped, it checks its metadata.
struct Scratch {
    fs: Option<Fs>,
    home: TempDir,
}

impl Scratch {
    fn new() -> Scratch {
        let home = TempDir::new().unwrap();
        let mut scratch = Scratch { fs: None, home };
        let options = CreateOptions {
            capacities: vec![16 << 20],
            ..CreateOptions::default()
        };
        pool::create(&scratch.drives(), &[], &options, &Host::default()).unwrap();
        scratch.reopen(Access::Write);
        scratch
    }

    fn drives(&self) -> [std::sync::Arc<dyn mendfs::drive::Drive>; 4] {
        ["a", "b", "c", "d"].map(|name| Directory::at(self.home.path().join(name)))
    }

    /// Closes the pool without giving back any hold, and opens it from the drives alone.
    fn reopen(&mut self, access: Access) {
        if let Some(fs) = self.fs.take() {
            fs.pool().close().unwrap();
        }
        let pool = Pool::open(&self.drives(), &OpenOptions::new(access)).unwrap();
        self.fs = Some(Fs::new(pool).unwrap());
    }

    fn make(&self, parent: Ino, name: &str, new: NewInode<'_>) -> Inode {
        self.create(parent, name.as_bytes(), &new).unwrap()
    }

    fn file(&self, parent: Ino, name: &str) -> Ino {
        self.make(parent, name, NewInode::file(0o644)).ino
    }

    fn directory(&self, parent: Ino, name: &str) -> Ino {
        self.make(parent, name, NewInode::directory(0o755)).ino
    }

    fn stat(&self, ino: Ino) -> Inode {
        self.getattr(ino).unwrap()
    }

    fn ino(&self, parent: Ino, name: &str) -> Ino {
        self.lookup(parent, name.as_bytes()).unwrap().ino
    }

    fn mv(&self, from: (Ino, &str), to: (Ino, &str), mode: RenameMode) -> Result<()> {
        self.rename((from.0, from.1.as_bytes()), (to.0, to.1.as_bytes()), mode)
    }

    fn inodes(&self) -> u64 {
        self.statfs().unwrap().inodes
    }
}

impl Deref for Scratch {
    type Target = Fs;

    fn deref(&self) -> &Fs {
        self.fs.as_ref().unwrap()
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.fsync().unwrap();
            let contradictions = self
                .pool()
                .view(|state| state.db().contradictions())
                .unwrap();
            assert_eq!(contradictions, [""; 0]);
        }
    }
}

#[track_caller]
fn errno<T: Debug>(result: Result<T>) -> Errno {
    result.unwrap_err().errno()
}
