//! A directory that fails the test the moment it holds more than its capacity.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use mendfs::drive::{Directory, Drive, DriveFile, Hold, HostSpace, Owner};
use parking_lot::Mutex;

pub struct Metered {
    directory: Arc<dyn Drive>,
    pub capacity_bytes: u64,
    /// Each file's allocated or apparent size, whichever is larger.
    sizes: Mutex<BTreeMap<DriveFile, u64>>,
    pub column_bytes_read: AtomicU64,
}

impl Metered {
    pub fn at(path: &Path, capacity_bytes: u64) -> Arc<Metered> {
        Arc::new(Metered {
            directory: Directory::at(path),
            capacity_bytes,
            sizes: Mutex::default(),
            column_bytes_read: AtomicU64::new(0),
        })
    }

    fn measure(&self, file: DriveFile, done: io::Result<()>) -> io::Result<()> {
        let found = self.path().join(file.to_string()).metadata();
        let mut sizes = self.sizes.lock();
        match found {
            Ok(found) => sizes.insert(file, found.len().max(found.blocks() * 512)),
            Err(_) => sizes.remove(&file),
        };
        let total_bytes: u64 = sizes.values().sum();
        assert!(
            total_bytes <= self.capacity_bytes,
            "{total_bytes} bytes after changing {file}"
        );
        done
    }
}

impl Drive for Metered {
    fn path(&self) -> &Path {
        self.directory.path()
    }

    fn make(&self, _: Option<Owner>) -> io::Result<()> {
        std::fs::create_dir_all(self.path())
    }

    fn lock(&self) -> io::Result<bool> {
        self.directory.lock()
    }

    fn unlock(&self) {
        self.directory.unlock();
    }

    fn check(&self) -> io::Result<()> {
        self.directory.check()
    }

    fn list(&self) -> io::Result<Vec<OsString>> {
        self.directory.list()
    }

    fn space(&self) -> io::Result<HostSpace> {
        self.directory.space()
    }

    fn len_bytes(&self, file: DriveFile) -> io::Result<u64> {
        self.directory.len_bytes(file)
    }

    fn read(&self, file: DriveFile, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        if matches!(file, DriveFile::Column(_)) {
            self.column_bytes_read
                .fetch_add(buffer.len() as u64, Ordering::Relaxed);
        }
        self.directory.read(file, offset, buffer)
    }

    fn write(&self, file: DriveFile, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        self.measure(file, self.directory.write(file, offset, parts))
    }

    /// No power is cut here, so it only lets the file be closed.
    fn sync(&self, _: DriveFile) -> io::Result<()> {
        self.directory.unlock();
        assert!(self.directory.lock()?, "the drive was taken meanwhile");
        Ok(())
    }

    fn punch(&self, file: DriveFile, range: Range<u64>) -> io::Result<()> {
        self.measure(file, self.directory.punch(file, range))
    }

    fn truncate(&self, file: DriveFile, len_bytes: u64) -> io::Result<()> {
        self.measure(file, self.directory.truncate(file, len_bytes))
    }

    /// The room for dirty data has no name to be measured by.
    fn hold(&self, hold: Hold, len_bytes: u64) -> io::Result<u64> {
        match hold {
            Hold::Dirty => Ok(0),
            Hold::Log => {
                let held_bytes = self.directory.hold(hold, len_bytes)?;
                self.measure(DriveFile::Reserve, Ok(()))
                    .map(|()| held_bytes)
            }
        }
    }

    fn remove(&self, file: DriveFile) -> io::Result<()> {
        self.measure(file, self.directory.remove(file))
    }
}
