//! A drive that is a directory of the host.
//!
//! Files are reached through the directory's descriptor, never by path, so a
//! disk that is unmounted under us can't turn writes onto the disk beneath.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::fs::{DirBuilder, File};
use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use rustix::fs::{self, Advice, AtFlags, FallocateFlags, FlockOperation, Mode, OFlags};
use rustix::io::{Errno, ReadWriteFlags};

use super::{Drive, DriveFile, HostSpace};

/// Open files kept per drive, besides those that await a sync.
const KEPT_OPEN: usize = 24;
/// Writes at least this long go to the disk at once, so the sync finds less to do.
const LARGE_WRITE_BYTES: u64 = 128 << 10;
const PAGE_BYTES: usize = 4096;

struct OpenFile {
    file: Arc<File>,
    writable: bool,
    /// The same file, opened with `O_DIRECT`.
    direct: Option<Arc<File>>,
    /// Such a file stays open: closing it could lose the news of a failed write.
    unsynced: bool,
}

pub struct Directory {
    path: PathBuf,
    dir: Mutex<Option<Arc<File>>>,
    files: Mutex<HashMap<DriveFile, OpenFile>>,
    /// Starts true, as an earlier process may have died before syncing a name.
    names_unsynced: AtomicBool,
    /// False once the host filesystem has refused `O_DIRECT`.
    takes_direct: AtomicBool,
}

impl Directory {
    /// Does no I/O: the directory need not exist.
    pub fn at(path: impl AsRef<Path>) -> Arc<dyn Drive> {
        let path = path.as_ref();
        Arc::new(Directory {
            path: std::path::absolute(path).unwrap_or_else(|_| path.to_owned()),
            dir: Mutex::default(),
            files: Mutex::default(),
            names_unsynced: AtomicBool::new(true),
            takes_direct: AtomicBool::new(true),
        })
    }

    fn dir(&self) -> io::Result<Arc<File>> {
        if let Some(dir) = self.dir.lock().clone() {
            return Ok(dir);
        }
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let dir = Arc::new(File::from(fs::open(&self.path, flags, Mode::empty())?));
        Ok(self.dir.lock().get_or_insert(dir).clone())
    }

    fn open(&self, name: DriveFile, flags: OFlags) -> io::Result<Arc<File>> {
        let writable = flags.contains(OFlags::RDWR);
        let writing = flags.contains(OFlags::CREATE);
        if let Some(open) = self.files.lock().get_mut(&name)
            && (open.writable || !writable)
        {
            open.unsynced |= writing;
            return Ok(open.file.clone());
        }
        let file = Arc::new(open_in(&*self.dir()?, name, flags)?);
        self.names_unsynced.fetch_or(writing, Ordering::SeqCst);

        let mut files = self.files.lock();
        if files.len() >= KEPT_OPEN {
            files.retain(|_, open| open.unsynced || Arc::strong_count(&open.file) > 1);
        }
        if writable || !files.contains_key(&name) {
            let open = OpenFile {
                file: file.clone(),
                writable,
                direct: None,
                unsynced: writing,
            };
            files.insert(name, open);
        }
        Ok(file)
    }

    fn open_direct(&self, name: DriveFile) -> io::Result<Arc<File>> {
        if let Some(file) = self
            .files
            .lock()
            .get(&name)
            .and_then(|open| open.direct.clone())
        {
            return Ok(file);
        }
        let flags = OFlags::RDWR | OFlags::DIRECT | OFlags::CLOEXEC | OFlags::NOFOLLOW;
        let file = Arc::new(File::from(fs::openat(
            self.dir()?,
            name.to_string(),
            flags,
            Mode::empty(),
        )?));
        if let Some(open) = self.files.lock().get_mut(&name) {
            open.direct = Some(file.clone());
        }
        Ok(file)
    }

    /// Writes whole pages of a column past the host's cache, which saves a copy,
    /// and leaves that cache to data that somebody reads. False if it can't.
    fn write_directly(&self, name: DriveFile, offset: u64, parts: &[&[u8]]) -> io::Result<bool> {
        let in_pages = |part: &&[u8]| {
            part.is_empty() || (part.as_ptr().addr() | part.len()).is_multiple_of(PAGE_BYTES)
        };
        let suits = matches!(name, DriveFile::Column(_))
            && offset.is_multiple_of(PAGE_BYTES as u64)
            && parts.iter().all(in_pages);
        if !suits || !self.takes_direct.load(Ordering::Relaxed) {
            return Ok(false);
        }
        match self
            .open_direct(name)
            .and_then(|file| write_all(&file, offset, parts))
        {
            Err(error)
                if matches!(
                    Errno::from_io_error(&error),
                    Some(Errno::INVAL | Errno::NOTSUP)
                ) =>
            {
                self.takes_direct.store(false, Ordering::Relaxed);
                Ok(false)
            }
            written => written.map(|()| true),
        }
    }
}

fn open_in(dir: &File, name: DriveFile, flags: OFlags) -> io::Result<File> {
    // NONBLOCK, so that a FIFO under one of our names can't hang us.
    let flags = flags | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
    let owner_only = Mode::RUSR | Mode::WUSR;
    // Updating an access time would be a write, and would wake the disk.
    let fd = match fs::openat(dir, name.to_string(), flags | OFlags::NOATIME, owner_only) {
        Err(Errno::PERM) => fs::openat(dir, name.to_string(), flags, owner_only),
        opened => opened,
    };
    Ok(File::from(fd?))
}

fn write_all(file: &File, mut offset: u64, parts: &[&[u8]]) -> io::Result<()> {
    let parts = parts.iter().filter(|part| !part.is_empty());
    let mut slices: Vec<IoSlice<'_>> = parts.map(|part| IoSlice::new(part)).collect();
    let mut rest = &mut slices[..];
    while !rest.is_empty() {
        match rustix::io::retry_on_intr(|| rustix::io::pwritev(file, rest, offset))? {
            0 => return Err(io::ErrorKind::WriteZero.into()),
            written => {
                offset += written as u64;
                IoSlice::advance_slices(&mut rest, written);
            }
        }
    }
    Ok(())
}

fn gone(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::NotFound, what)
}

/// Some network filesystems can't sync a directory; they store names at once.
fn sync_names(dir: &File) -> io::Result<()> {
    match fs::fsync(dir) {
        Err(Errno::INVAL | Errno::NOTSUP) => Ok(()),
        synced => Ok(synced?),
    }
}

fn start_writeback(file: &File, offset: u64, len_bytes: u64) {
    // SAFETY: the call takes only integers, and `file` keeps the descriptor open.
    // It is a hint, and without a WAIT flag it leaves any error for the sync.
    unsafe {
        let flags = libc::SYNC_FILE_RANGE_WRITE;
        libc::sync_file_range(file.as_raw_fd(), offset as _, len_bytes as _, flags);
    }
}

impl Drive for Directory {
    fn path(&self) -> &Path {
        &self.path
    }

    fn make(&self) -> io::Result<()> {
        let missing: Vec<&Path> = self
            .path
            .ancestors()
            .take_while(|dir| !dir.exists())
            .collect();
        for dir in missing.into_iter().rev() {
            let mode = if dir == self.path { 0o700 } else { 0o777 };
            DirBuilder::new().mode(mode).recursive(true).create(dir)?;
            sync_names(&File::open(dir.parent().unwrap_or(dir))?)?;
        }
        // Whoever made it may not have synced its name. The parent may be closed to us.
        if let Ok(parent) = File::open(self.path.join("..")) {
            let _ = sync_names(&parent);
        }
        Ok(())
    }

    fn lock(&self) -> io::Result<bool> {
        // Any other failure means a filesystem without locks. The drive is
        // usable all the same: the pool's other drives keep intruders out.
        let locked = fs::flock(self.dir()?, FlockOperation::NonBlockingLockExclusive);
        Ok(locked != Err(Errno::WOULDBLOCK))
    }

    fn unlock(&self) {
        self.files.lock().clear();
        if let Some(dir) = self.dir.lock().take() {
            // Closing isn't enough while a forked child shares the descriptor.
            let _ = fs::flock(dir, FlockOperation::Unlock);
        }
    }

    fn check(&self) -> io::Result<()> {
        let dir = self.dir()?;
        let (held, named) = (dir.metadata()?, self.path.metadata()?);
        if (held.dev(), held.ino()) != (named.dev(), named.ino()) {
            return Err(gone("another directory has taken its place"));
        }
        let has = |copy| fs::statat(&dir, DriveFile::Label(copy).to_string(), AtFlags::empty());
        has(0).or_else(|_| has(1))?;
        Ok(())
    }

    fn list(&self) -> io::Result<Vec<OsString>> {
        let mut names = Vec::new();
        for entry in fs::Dir::read_from(self.dir()?)? {
            let entry = entry?;
            let name = entry.file_name().to_bytes();
            if !matches!(name, b"." | b".." | b"lost+found") {
                names.push(OsStr::from_bytes(name).to_owned());
            }
        }
        names.sort();
        Ok(names)
    }

    fn space(&self) -> io::Result<HostSpace> {
        // A directory that is yet to be made will be on its parent's filesystem.
        let dir = self.dir().or_else(|error| {
            let parent = self.path.ancestors().find(|dir| dir.is_dir());
            File::open(parent.ok_or(error)?).map(Arc::new)
        })?;
        let stats = fs::fstatvfs(&dir)?;
        Ok(HostSpace {
            device: dir.metadata()?.dev(),
            available_bytes: stats.f_bavail.saturating_mul(stats.f_frsize),
        })
    }

    fn len_bytes(&self, file: DriveFile) -> io::Result<u64> {
        Ok(self.open(file, OFlags::RDONLY)?.metadata()?.len())
    }

    fn read(&self, file: DriveFile, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.open(file, OFlags::RDONLY)?
            .read_exact_at(buffer, offset)
    }

    fn read_if_cached(&self, file: DriveFile, offset: u64, buffer: &mut [u8]) -> bool {
        // Opening may wait for the disk, so only a file that is open will do.
        let Some(file) = self.files.lock().get(&file).map(|open| open.file.clone()) else {
            return false;
        };
        let len_bytes = buffer.len();
        let buffers = &mut [IoSliceMut::new(buffer)];
        rustix::io::preadv2(file, buffers, offset, ReadWriteFlags::NOWAIT) == Ok(len_bytes)
    }

    fn evict(&self, name: DriveFile) {
        // Linux reports a failed write once to each descriptor, so these are new.
        if let Ok(dir) = self.dir()
            && let Ok(file) = open_in(&dir, name, OFlags::RDONLY)
        {
            let names = fs::openat(
                &dir,
                ".",
                OFlags::DIRECTORY | OFlags::CLOEXEC,
                Mode::empty(),
            );
            let _ = (file.sync_data(), names.map(fs::fsync));
            let _ = fs::fadvise(file, 0, None, Advice::DontNeed);
        }
        // An open descriptor would hide that the file was deleted or swapped.
        self.files
            .lock()
            .retain(|other, open| *other != name || open.unsynced);
    }

    fn write(&self, name: DriveFile, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        let file = self.open(name, OFlags::RDWR | OFlags::CREATE)?;
        let len_bytes: u64 = parts.iter().map(|part| part.len() as u64).sum();
        let is_large = len_bytes >= LARGE_WRITE_BYTES;
        if is_large && self.write_directly(name, offset, parts)? {
            return Ok(());
        }
        write_all(&file, offset, parts)?;
        if is_large {
            start_writeback(&file, offset, len_bytes);
        }
        Ok(())
    }

    fn sync(&self, name: DriveFile) -> io::Result<()> {
        let file = self.open(name, OFlags::RDWR)?;
        if let Some(open) = self.files.lock().get_mut(&name) {
            open.unsynced = false;
        }
        file.sync_data()?;
        let dir = self.dir()?;
        if self.names_unsynced.swap(false, Ordering::SeqCst) {
            sync_names(&dir)?;
        }
        // A write to a deleted or renamed file succeeds, and is lost all the same.
        let named = fs::statat(&dir, name.to_string(), AtFlags::empty())?;
        if named.st_ino != fs::fstat(&file)?.st_ino {
            return Err(gone("a file was replaced while it was being written"));
        }
        self.check()
    }

    fn punch(&self, file: DriveFile, range: Range<u64>) -> io::Result<()> {
        let mode = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        let file = self.open(file, OFlags::RDWR)?;
        match fs::fallocate(file, mode, range.start, range.end - range.start) {
            Err(Errno::NOTSUP | Errno::NOSYS) => Ok(()),
            punched => Ok(punched?),
        }
    }

    fn remove(&self, file: DriveFile) -> io::Result<()> {
        self.files.lock().remove(&file);
        match fs::unlinkat(self.dir()?, file.to_string(), AtFlags::empty()) {
            Err(Errno::NOENT) => Ok(()),
            removed => Ok(removed?),
        }
    }
}
