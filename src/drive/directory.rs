//! A drive that is a directory of the host.
//!
//! Files are reached through the directory's descriptor, never by path, so a
//! disk that is unmounted under us can't turn writes onto the disk beneath.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::fs::{DirBuilder, File};
use std::io::{self, IoSlice, IoSliceMut};
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use rustix::fs::{self, Access, Advice, AtFlags, FallocateFlags, Mode, OFlags, StatVfsMountFlags};
use rustix::io::{Errno, ReadWriteFlags};
use rustix::process::geteuid;

use super::backing::{ZFS, device_of, is_emergency_read_only, kind_of};
use super::descriptors::{OpenFile, OpenFiles, open_in};
use super::device::Device;
use super::direct::{self, Bypassed, PAGE_BYTES};
use super::free_space::{FreeSpace, available_bytes, size_bytes};
use super::lock::{DriveLock, LOCKED_FILE};
use super::{Backing, DiskIdentity, Drive, DriveFile, Hold, HostSpace, Owner, ballast};

/// Writes at least this long go to the disk at once, so the sync finds less to do.
const LARGE_WRITE_BYTES: u64 = 128 << 10;
/// Linux cuts each request to read ahead to the disk's limit, which is this by default.
const ADVICE_BYTES: u64 = 128 << 10;

pub struct Directory {
    path: PathBuf,
    dir: Mutex<Option<Arc<File>>>,
    lock: Mutex<Option<DriveLock>>,
    files: Mutex<OpenFiles>,
    /// Failures of the syncs that were made early, to free descriptors.
    failed_syncs: Mutex<HashMap<DriveFile, io::Error>>,
    /// The file behind [`Hold::Dirty`].
    dirty_room: Mutex<Option<File>>,
    backing: OnceLock<Backing>,
    device: OnceLock<Option<Device>>,
    bypassed: Bypassed,
    free_space: FreeSpace,
    /// What each column takes. `None` unless the host is known not to punch holes.
    unpunched: Mutex<Option<HashMap<DriveFile, u64>>>,
    /// Starts true, as an earlier process may have died before syncing a name.
    names_unsynced: AtomicBool,
    /// False once the host filesystem has refused `O_DIRECT`.
    takes_direct: AtomicBool,
    /// From an unlock until the next lock. The path may by then lead to the disk beneath.
    is_let_go: AtomicBool,
}

impl Directory {
    /// Does no I/O: the directory need not exist.
    pub fn at(path: impl AsRef<Path>) -> Arc<dyn Drive> {
        let path = path.as_ref();
        Arc::new(Directory {
            path: std::path::absolute(path).unwrap_or_else(|_| path.to_owned()),
            dir: Mutex::default(),
            lock: Mutex::default(),
            files: Mutex::new(OpenFiles::new()),
            failed_syncs: Mutex::default(),
            dirty_room: Mutex::default(),
            backing: OnceLock::new(),
            device: OnceLock::new(),
            bypassed: Bypassed::default(),
            free_space: FreeSpace::default(),
            unpunched: Mutex::default(),
            names_unsynced: AtomicBool::new(true),
            takes_direct: AtomicBool::new(true),
            is_let_go: AtomicBool::new(false),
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

    /// A write that was under way when the drive was let go must end there.
    fn dir_for(&self, flags: OFlags) -> io::Result<Arc<File>> {
        let dir = self.dir()?;
        if flags.contains(OFlags::RDWR) && self.is_let_go.load(Ordering::SeqCst) {
            Err(gone("the drive has been let go"))
        } else {
            Ok(dir)
        }
    }

    /// A new descriptor. If the process has none left, this drive's idle ones go first.
    fn open_anew(&self, name: DriveFile, flags: OFlags) -> io::Result<File> {
        let dir = self.dir_for(flags)?;
        open_in(&dir, name, flags).or_else(|error| match Errno::from_io_error(&error) {
            Some(Errno::MFILE | Errno::NFILE) => {
                self.files.lock().close_idle();
                open_in(&dir, name, flags)
            }
            _ => Err(error),
        })
    }

    fn open_locked_file(&self, flags: OFlags) -> io::Result<Arc<File>> {
        let writable = flags.contains(OFlags::RDWR);
        let mut lock = self.lock.lock();
        if let Some(file) = lock.as_ref().and_then(|lock| lock.label(writable)) {
            return Ok(file);
        }
        let file = Arc::new(self.open_anew(LOCKED_FILE, flags)?);
        if let Some(lock) = &mut *lock {
            lock.move_to(file.clone(), writable);
        }
        Ok(file)
    }

    fn open(&self, name: DriveFile, flags: OFlags) -> io::Result<Arc<File>> {
        let writable = flags.contains(OFlags::RDWR);
        let writing = flags.contains(OFlags::CREATE);
        if let Some(open) = self.files.lock().get(name)
            && (open.writable || !writable)
        {
            open.unsynced |= writing;
            return Ok(open.file.clone());
        }
        let file = match name {
            LOCKED_FILE => self.open_locked_file(flags)?,
            _ => Arc::new(self.open_anew(name, flags)?),
        };
        self.names_unsynced.fetch_or(writing, Ordering::SeqCst);
        let open = OpenFile {
            file: file.clone(),
            writable,
            direct: None,
            unsynced: writing,
        };
        self.files.lock().keep(name, open);
        Ok(file)
    }

    fn open_direct(&self, name: DriveFile) -> io::Result<Arc<File>> {
        let kept = self
            .files
            .lock()
            .get(name)
            .and_then(|open| open.direct.clone());
        if let Some(file) = kept {
            return Ok(file);
        }
        let file = Arc::new(self.open_anew(name, OFlags::RDWR | OFlags::DIRECT)?);
        // Some hosts honour NONBLOCK in a direct write.
        fs::fcntl_setfl(&file, OFlags::DIRECT)?;
        if let Some(open) = self.files.lock().get(name) {
            open.direct = Some(file.clone());
        }
        Ok(file)
    }

    fn read_directly(&self, name: DriveFile, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let file = self.open_anew(name, OFlags::RDONLY | OFlags::DIRECT)?;
        direct::read_exact(&file, offset, buffer)
    }

    /// `None` also for a device that was dead at the first look, as one disk of a btrfs mirror
    /// may be while the filesystem works.
    fn device(&self) -> Option<&Device> {
        let dir = self.dir().ok()?;
        let find = || device_of(&dir).filter(|device| device.check().is_ok());
        self.device.get_or_init(find).as_ref()
    }

    /// From now on [`Drive::space`] tells what the columns take.
    fn note_no_punching(&self) -> io::Result<()> {
        if self.unpunched.lock().is_none() {
            let (dir, mut sizes) = (self.dir()?, HashMap::new());
            for name in self.list()? {
                if let Some(column @ DriveFile::Column(_)) = DriveFile::parse(&name) {
                    let found = fs::statat(&dir, name, AtFlags::empty())?;
                    sizes.insert(column, found.st_blocks as u64 * 512);
                }
            }
            *self.unpunched.lock() = Some(sizes);
        }
        Ok(())
    }

    fn punch_in(&self, file: &File, range: Range<u64>) -> io::Result<()> {
        let mode = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        match fs::fallocate(file, mode, range.start, range.end - range.start) {
            Err(Errno::NOTSUP | Errno::NOSYS) => self.note_no_punching(),
            punched => Ok(punched?),
        }
    }

    fn resize_ballast(&self, file: &File, len_bytes: u64) -> io::Result<bool> {
        let change_bytes = ballast::held_bytes(file)?.abs_diff(len_bytes);
        let resized = ballast::resize(file, len_bytes);
        self.free_space.note_change(change_bytes);
        resized
    }

    fn hold_for_log(&self, len_bytes: u64) -> io::Result<u64> {
        let file = self.open_anew(DriveFile::Reserve, OFlags::RDWR | OFlags::CREATE)?;
        // Beyond the end, so this only finds out whether the host can punch.
        let beyond = file.metadata()?.len().next_multiple_of(PAGE_BYTES as u64);
        let _ = self.punch_in(&file, beyond..beyond + PAGE_BYTES as u64);
        if !self.resize_ballast(&file, len_bytes)? {
            ballast::fill_with_noise(&file, len_bytes)?;
        }
        Ok(file.metadata()?.len())
    }

    fn hold_for_dirty(&self, len_bytes: u64) -> io::Result<u64> {
        let mut room = self.dirty_room.lock();
        if room.is_none() {
            *room = ballast::unnamed(&*self.dir_for(OFlags::RDWR)?)?;
        }
        match &*room {
            Some(file) if self.resize_ballast(file, len_bytes)? => Ok(len_bytes),
            _ => Ok(0),
        }
    }

    /// Writes whole pages of a column past the host's cache, which saves a copy,
    /// and leaves that cache to data that somebody reads. False if it can't.
    fn write_directly(&self, name: DriveFile, offset: u64, parts: &[&[u8]]) -> io::Result<bool> {
        let in_pages = |part: &&[u8]| {
            part.is_empty() || (part.as_ptr().addr() | part.len()).is_multiple_of(PAGE_BYTES)
        };
        let suits = name.holds_data()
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

fn read_without_waiting(file: &File, offset: u64, buffer: &mut [u8]) -> bool {
    let len_bytes = buffer.len();
    let buffers = &mut [IoSliceMut::new(buffer)];
    rustix::io::preadv2(file, buffers, offset, ReadWriteFlags::NOWAIT) == Ok(len_bytes)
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

    fn make(&self, owner: Option<Owner>) -> io::Result<()> {
        let missing: Vec<&Path> = self
            .path
            .ancestors()
            .take_while(|dir| !dir.exists())
            .collect();
        for dir in missing.into_iter().rev() {
            let mode = if dir == self.path { 0o700 } else { 0o777 };
            DirBuilder::new().mode(mode).recursive(true).create(dir)?;
            if let Some((uid, gid)) = owner.filter(|_| dir == self.path && geteuid().is_root()) {
                // A host without owners lets everyone in anyway.
                let _ = std::os::unix::fs::lchown(dir, Some(uid), Some(gid));
            }
            sync_names(&File::open(dir.parent().unwrap_or(dir))?)?;
        }
        // Whoever made it may not have synced its name. The parent may be closed to us.
        if let Ok(parent) = File::open(self.path.join("..")) {
            let _ = sync_names(&parent);
        }
        Ok(())
    }

    fn owner(&self) -> Option<Owner> {
        let found = self.dir().ok()?.metadata().ok()?;
        Some((found.uid(), found.gid()))
    }

    fn lock(&self) -> io::Result<bool> {
        let mut lock = self.lock.lock();
        if lock.is_none() {
            *lock = DriveLock::take(self.dir()?);
            self.files.lock().close_if_synced(LOCKED_FILE);
        }
        self.is_let_go.fetch_and(lock.is_none(), Ordering::SeqCst);
        Ok(lock.is_some())
    }

    fn unlock(&self) {
        self.is_let_go.store(true, Ordering::SeqCst);
        self.files.lock().close_all();
        *self.dirty_room.lock() = None;
        *self.lock.lock() = None;
        *self.dir.lock() = None;
    }

    fn check(&self) -> io::Result<()> {
        let dir = self.dir()?;
        let (held, named) = (dir.metadata()?, self.path.metadata()?);
        if (held.dev(), held.ino()) != (named.dev(), named.ino()) {
            return Err(gone("another directory has taken its place"));
        }
        let has = |copy| fs::statat(&dir, DriveFile::Label(copy).to_string(), AtFlags::empty());
        has(0).or_else(|_| has(1))?;
        // When its disk drops off, ext4 goes on answering `stat`, but not this.
        match fs::fgetxattr(&dir, "user.mendfs", &mut [0_u8; 0][..]) {
            Err(Errno::IO) => Err(Errno::IO.into()),
            _ => Ok(()),
        }
    }

    fn check_device(&self) -> io::Result<()> {
        self.device().map_or(Ok(()), Device::check)
    }

    fn disk(&self) -> DiskIdentity {
        self.device()
            .map(|it| it.identity.clone())
            .unwrap_or_default()
    }

    fn try_disk(&self, is_turning: bool) -> io::Result<bool> {
        if !is_turning && !self.device().is_some_and(Device::can_be_read_freely) {
            return Ok(false);
        }
        match self.read_directly(DriveFile::Label(1), 0, &mut [0]) {
            // Any other error may only mean that the host has no direct reads.
            Err(error) if Errno::from_io_error(&error) == Some(Errno::IO) => Err(error),
            _ => Ok(true),
        }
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
        let stats = self.free_space.measure(&dir)?;
        let backing = match self.backing.get() {
            Some(backing) => *backing,
            None => Backing::of(&dir)?,
        };
        let unpunched = self.unpunched.lock();
        Ok(HostSpace {
            backing: *self.backing.get_or_init(|| backing),
            size_bytes: size_bytes(&stats),
            available_bytes: available_bytes(&stats),
            is_read_only: stats.f_flag.contains(StatVfsMountFlags::RDONLY)
                || is_emergency_read_only(&dir),
            column_bytes: unpunched.as_ref().map(|sizes| sizes.values().sum()),
        })
    }

    fn len_bytes(&self, file: DriveFile) -> io::Result<u64> {
        let (dir, name) = (self.dir()?, file.to_string());
        let found = fs::statat(&dir, &name, AtFlags::SYMLINK_NOFOLLOW)?;
        if !geteuid().is_root() {
            fs::accessat(&dir, &name, Access::READ_OK, AtFlags::empty())?;
        }
        Ok(match file {
            // A copy of the drive may have made a hole of it.
            DriveFile::Reserve => (found.st_size as u64).min(found.st_blocks as u64 * 512),
            _ => found.st_size as u64,
        })
    }

    fn read(&self, name: DriveFile, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        if self.bypassed.has(name) {
            return self.read_directly(name, offset, buffer);
        }
        let is_page = buffer.len() == PAGE_BYTES && offset.is_multiple_of(PAGE_BYTES as u64);
        let file = self.open(name, OFlags::RDONLY)?;
        file.read_exact_at(buffer, offset).or_else(|error| {
            // The host caches several pages as one, and fails them all for one bad sector.
            if is_page && Errno::from_io_error(&error) == Some(Errno::IO) {
                self.read_directly(name, offset, buffer).or(Err(error))
            } else {
                Err(error)
            }
        })
    }

    fn read_if_cached(&self, file: DriveFile, offset: u64, buffer: &mut [u8]) -> bool {
        if self.bypassed.has(file) {
            return false;
        }
        // Opening may wait for the disk, and so may a thread that is closing a file.
        let files = self.files.try_lock();
        let Some(file) = files.and_then(|mut files| Some(files.get(file)?.file.clone())) else {
            return false;
        };
        read_without_waiting(&file, offset, buffer)
    }

    fn load(&self, name: DriveFile, ranges: &[Range<u64>]) -> bool {
        if self.bypassed.has(name) {
            return false;
        }
        let Ok(file) = self.open(name, OFlags::RDONLY) else {
            return false;
        };
        for range in ranges {
            for start in range.clone().step_by(ADVICE_BYTES as usize) {
                let len_bytes = NonZeroU64::new(ADVICE_BYTES.min(range.end - start));
                let _ = fs::fadvise(&*file, start, len_bytes, Advice::WillNeed);
            }
        }
        // The advice only starts the reads.
        let lasts = ranges.iter().map(|range| range.end.saturating_sub(1));
        let waited = lasts.filter(|last| !read_without_waiting(&file, *last, &mut [0]));
        waited
            .filter(|last| file.read_at(&mut [0], *last).is_ok())
            .count()
            > 0
    }

    fn unload(&self, name: DriveFile, range: Range<u64>) {
        let file = self.files.lock().get(name).map(|open| open.file.clone());
        if let (Some(file), Some(len_bytes)) = (file, NonZeroU64::new(range.end - range.start)) {
            let _ = fs::fadvise(file, range.start, Some(len_bytes), Advice::DontNeed);
        }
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
            if kind_of(&dir) == Some(ZFS) {
                self.bypassed.add(name);
            }
        }
        // An open descriptor would hide that the file was deleted or swapped.
        self.files.lock().close_if_synced(name);
    }

    fn write(&self, name: DriveFile, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        let in_the_way = self.files.lock().in_the_way_of(name);
        for other in in_the_way {
            if let Err(error) = self.sync(other) {
                self.failed_syncs.lock().insert(other, error);
            }
        }
        let file = self.open(name, OFlags::RDWR | OFlags::CREATE)?;
        let len_bytes: u64 = parts.iter().map(|part| part.len() as u64).sum();
        let is_large = len_bytes >= LARGE_WRITE_BYTES;
        if !(is_large && self.write_directly(name, offset, parts)?) {
            write_all(&file, offset, parts).or_else(|error| {
                // A host with large blocks must read a label's block to overwrite part of it. If
                // that block has a bad sector, only a label that starts from nothing gets past it.
                let is_whole_label = matches!(name, DriveFile::Label(_)) && offset == 0;
                if !is_whole_label || Errno::from_io_error(&error) != Some(Errno::IO) {
                    return Err(error);
                }
                file.set_len(0).and_then(|()| write_all(&file, 0, parts))
            })?;
            if is_large {
                start_writeback(&file, offset, len_bytes);
            }
        }
        self.free_space.note_change(len_bytes);
        if matches!(name, DriveFile::Column(_)) && self.unpunched.lock().is_some() {
            let taken_bytes = file.metadata()?.blocks() * 512;
            self.unpunched
                .lock()
                .iter_mut()
                .for_each(|sizes| _ = sizes.insert(name, taken_bytes));
        }
        Ok(())
    }

    fn sync(&self, name: DriveFile) -> io::Result<()> {
        if let Some(error) = self.failed_syncs.lock().remove(&name) {
            return Err(error);
        }
        let file = self.open(name, OFlags::RDWR)?;
        if let Some(open) = self.files.lock().get(name) {
            open.unsynced = false;
        }
        file.sync_data()?;
        let dir = self.dir()?;
        if self.names_unsynced.swap(false, Ordering::SeqCst) {
            sync_names(&dir).inspect_err(|_| self.names_unsynced.store(true, Ordering::SeqCst))?;
        }
        // A write to a deleted or renamed file succeeds, and is lost all the same.
        let named = fs::statat(&dir, name.to_string(), AtFlags::empty())?;
        if named.st_ino != fs::fstat(&file)?.st_ino {
            return Err(gone("a file was replaced while it was being written"));
        }
        self.check()
    }

    fn punch(&self, file: DriveFile, range: Range<u64>) -> io::Result<()> {
        let len_bytes = range.end - range.start;
        self.punch_in(&*self.open(file, OFlags::RDWR)?, range)?;
        self.free_space.note_change(len_bytes);
        Ok(())
    }

    fn truncate(&self, file: DriveFile, len_bytes: u64) -> io::Result<()> {
        let file = self.open(file, OFlags::RDWR)?;
        if file.metadata()?.len() > len_bytes {
            file.set_len(len_bytes)
        } else {
            Ok(())
        }
    }

    fn hold(&self, hold: Hold, len_bytes: u64) -> io::Result<u64> {
        match hold {
            Hold::Dirty => self.hold_for_dirty(len_bytes),
            Hold::Log => self.hold_for_log(len_bytes),
        }
    }

    fn remove(&self, file: DriveFile) -> io::Result<()> {
        self.files.lock().close(file);
        self.failed_syncs.lock().remove(&file);
        self.unpunched
            .lock()
            .iter_mut()
            .for_each(|sizes| _ = sizes.remove(&file));
        let len_bytes = self.len_bytes(file).unwrap_or(0);
        match fs::unlinkat(
            self.dir_for(OFlags::RDWR)?,
            file.to_string(),
            AtFlags::empty(),
        ) {
            Err(Errno::NOENT) => {}
            removed => removed?,
        }
        self.free_space.note_change(len_bytes);
        Ok(())
    }
}
