//! The lock that keeps a second process off a drive.
//!
//! It is an `flock` on the directory, and another on the first label: clients of NFS,
//! CIFS and FUSE pass only a regular file's lock on to their server.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use rustix::fs::{self, AtFlags, FlockOperation, OFlags};
use rustix::io::Errno;

use super::DriveFile;
use super::descriptors::open_in;

pub const LOCKED_FILE: DriveFile = DriveFile::Label(0);

pub struct DriveLock {
    dir: Arc<File>,
    /// With whether it is open for writing. `None` while there is no such file.
    label: Option<(Arc<File>, bool)>,
}

fn try_lock(file: &File) -> rustix::io::Result<()> {
    fs::flock(file, FlockOperation::NonBlockingLockExclusive)
}

impl DriveLock {
    /// `None` if another process has the drive. Any other failure means a filesystem
    /// without locks, which is usable: the pool's other drives keep intruders out.
    pub fn take(dir: Arc<File>) -> Option<DriveLock> {
        if try_lock(&dir) == Err(Errno::WOULDBLOCK) {
            return None;
        }
        let mut lock = DriveLock { dir, label: None };
        // NFS gives an exclusive lock only to a writer. A shared one still keeps writers out.
        for (flags, operation) in [
            (OFlags::RDONLY, FlockOperation::NonBlockingLockExclusive),
            (OFlags::RDWR, FlockOperation::NonBlockingLockExclusive),
            (OFlags::RDONLY, FlockOperation::NonBlockingLockShared),
        ] {
            let Ok(label) = open_in(&lock.dir, LOCKED_FILE, flags) else {
                continue;
            };
            match fs::flock(&label, operation) {
                Ok(()) => {
                    lock.label = Some((Arc::new(label), flags == OFlags::RDWR));
                    break;
                }
                // CIFS says EACCES.
                Err(Errno::WOULDBLOCK | Errno::ACCESS) => return None,
                Err(_) => {}
            }
        }
        Some(lock)
    }

    /// The locked label, if it still has that name. On CIFS a lock is mandatory, so
    /// the label can be used through this descriptor only.
    pub fn label(&self, for_writing: bool) -> Option<Arc<File>> {
        let (file, writable) = self.label.as_ref()?;
        let named = fs::statat(&self.dir, LOCKED_FILE.to_string(), AtFlags::empty()).ok()?;
        (named.st_ino == file.metadata().ok()?.ino() && (*writable || !for_writing))
            .then(|| file.clone())
    }

    /// Moves the lock to another descriptor of the label. The pool's other drives
    /// keep intruders out in between.
    pub fn move_to(&mut self, label: Arc<File>, writable: bool) {
        self.unlock_label();
        self.label = try_lock(&label).is_ok().then_some((label, writable));
    }

    fn unlock_label(&mut self) {
        if let Some((label, _)) = self.label.take() {
            let _ = fs::flock(label, FlockOperation::Unlock);
        }
    }
}

impl Drop for DriveLock {
    fn drop(&mut self) {
        // Closing isn't enough while a forked child shares the descriptors.
        self.unlock_label();
        let _ = fs::flock(&self.dir, FlockOperation::Unlock);
    }
}
