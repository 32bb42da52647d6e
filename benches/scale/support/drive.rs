//! A directory that claims to be a disk of any size.
//!
//! The copies of a log are links to one file, so that a very large one fits.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use mendfs::drive::{Backing, Directory, Drive, DriveFile, HostSpace, Owner};

pub const SHARED_PREFIX: &str = "shared-";

#[derive(Clone, Copy)]
pub struct Model {
    pub capacity_bytes: u64,
}

pub struct Modelled {
    inner: Arc<dyn Drive>,
    device: u64,
    model: Model,
}

impl Modelled {
    pub fn at(path: &Path, device: u64, model: Model) -> Arc<Modelled> {
        Arc::new(Modelled {
            inner: Directory::at(path),
            device,
            model,
        })
    }

    /// Where the drives find the one copy of a log.
    fn shared(&self, file: DriveFile) -> Option<PathBuf> {
        let is_shared = matches!(file, DriveFile::Log(_));
        is_shared.then(|| self.path().with_file_name(format!("{SHARED_PREFIX}{file}")))
    }
}

impl Drive for Modelled {
    fn path(&self) -> &Path {
        self.inner.path()
    }

    fn make(&self, owner: Option<Owner>) -> io::Result<()> {
        self.inner.make(owner)
    }

    fn lock(&self) -> io::Result<bool> {
        self.inner.lock()
    }

    fn unlock(&self) {
        self.inner.unlock();
    }

    fn check(&self) -> io::Result<()> {
        self.inner.check()
    }

    fn list(&self) -> io::Result<Vec<OsString>> {
        self.inner.list()
    }

    fn space(&self) -> io::Result<HostSpace> {
        Ok(HostSpace {
            backing: Backing::alone(self.device),
            size_bytes: self.model.capacity_bytes,
            available_bytes: self.model.capacity_bytes,
            is_read_only: false,
            column_bytes: None,
        })
    }

    fn len_bytes(&self, file: DriveFile) -> io::Result<u64> {
        self.inner.len_bytes(file)
    }

    fn read(&self, file: DriveFile, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.inner.read(file, offset, buffer)
    }

    fn write(&self, file: DriveFile, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        if let Some(shared) = self.shared(file).filter(|_| offset == 0) {
            File::options().append(true).create(true).open(&shared)?;
            fs::hard_link(shared, self.path().join(file.to_string()))?;
        }
        self.inner.write(file, offset, parts)
    }

    fn sync(&self, file: DriveFile) -> io::Result<()> {
        self.inner.sync(file)
    }

    fn evict(&self, file: DriveFile) {
        self.inner.evict(file);
    }

    fn punch(&self, file: DriveFile, range: Range<u64>) -> io::Result<()> {
        self.inner.punch(file, range)
    }

    fn truncate(&self, file: DriveFile, len_bytes: u64) -> io::Result<()> {
        self.inner.truncate(file, len_bytes)
    }

    fn remove(&self, file: DriveFile) -> io::Result<()> {
        let _ = self.shared(file).map(fs::remove_file);
        self.inner.remove(file)
    }
}
