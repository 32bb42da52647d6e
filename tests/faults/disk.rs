//! Drives in memory that fail on demand, and the machine that powers them.
//!
//! A drive does the worst that the `Drive` trait allows. All its choices come
//! from a seed.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use fastrand::Rng;
use mendfs::drive::{Backing, Drive, DriveFile, Hold, HostSpace, Owner};
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard, RwLock};
use rustix::io::Errno;

use super::image::{File, PAGE_BYTES};

/// Far more than any test makes. An endless loop fails here, and so names its seed.
const MAX_CHANGES: u64 = 1_000_000;

const ROOMY_HOST_BYTES: u64 = 1 << 40;
/// A bad sector spoils so much of a file, as on a host whose blocks are larger than a page.
pub const HOST_BLOCK_BYTES: u64 = 16 << 10;

/// How often each kind of thing really happened.
pub type Tally = BTreeMap<&'static str, u64>;

#[derive(Default)]
pub struct Machine {
    /// How many more I/Os happen before the process stops. `None` for no end.
    fuse: Mutex<Option<u64>>,
    changes: AtomicU64,
    last_device: AtomicU64,
    pub tally: Mutex<Tally>,
    /// Every write to any drive, once this is `Some`.
    pub writes: Mutex<Option<Vec<Vec<u8>>>>,
}

impl Machine {
    pub fn count(&self, what: &'static str, times: u64) {
        if times > 0 {
            *self.tally.lock().entry(what).or_default() += times;
        }
    }

    /// From then on no call reaches any drive, as if the process were gone.
    pub fn halt_after(&self, changes: u64) {
        if !self.is_halted() {
            *self.fuse.lock() = Some(changes);
        }
    }

    pub fn is_halted(&self) -> bool {
        *self.fuse.lock() == Some(0)
    }

    pub fn restart(&self) {
        *self.fuse.lock() = None;
    }

    /// Only calls that change a drive burn the fuse: a halt at a read leaves
    /// the same bytes as one at the change before it.
    fn admit(&self, changes: bool) -> io::Result<()> {
        if changes {
            let made = self.changes.fetch_add(1, Ordering::Relaxed);
            assert_ne!(made, MAX_CHANGES, "the pool writes without end");
        }
        match &mut *self.fuse.lock() {
            Some(0) => return Err(io::Error::other("the machine is off")),
            Some(left) => *left -= u64::from(changes),
            None => {}
        }
        Ok(())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Every call fails.
    Vanish,
    ReadError,
    /// Part of the write may land.
    WriteError,
    ReadOnly,
    /// Part of the write may land.
    NoSpace,
    /// The unsynced bytes are lost, and the next sync succeeds.
    FailedSync,
    LostWrite,
    MisplacedWrite,
    /// As a disk that has dropped off its cable: `stat` works, and all I/O fails.
    Unplug,
    /// As btrfs and NFS do: the write is taken, and the sync finds no room for it.
    NoSpaceAtSync,
    /// No file may be opened.
    Denied,
    /// The process is out of descriptors.
    Shortage,
}

impl Fault {
    pub const ALL: [Fault; 12] = [
        Fault::Vanish,
        Fault::ReadError,
        Fault::WriteError,
        Fault::ReadOnly,
        Fault::NoSpace,
        Fault::FailedSync,
        Fault::LostWrite,
        Fault::MisplacedWrite,
        Fault::Unplug,
        Fault::NoSpaceAtSync,
        Fault::Denied,
        Fault::Shortage,
    ];

    /// Whether it does harm without an error.
    pub fn is_silent(self) -> bool {
        matches!(self, Fault::LostWrite | Fault::MisplacedWrite)
    }

    /// Whether it is no fault of the drive.
    pub fn is_obstacle(self) -> bool {
        matches!(self, Fault::Denied | Fault::Shortage)
    }

    pub fn name(self) -> &'static str {
        match self {
            Fault::Vanish => "drive vanished in use",
            Fault::ReadError => "read error",
            Fault::WriteError => "write error",
            Fault::ReadOnly => "read-only drive",
            Fault::NoSpace => "full drive",
            Fault::FailedSync => "failed sync",
            Fault::LostWrite => "lost write",
            Fault::MisplacedWrite => "misplaced write",
            Fault::Unplug => "drive unplugged",
            Fault::NoSpaceAtSync => "no room at a sync",
            Fault::Denied => "permission denied",
            Fault::Shortage => "too many open files",
        }
    }
}

/// Lets `spared` of the calls that it could hit pass, then hits `times` of them.
struct Trap {
    fault: Fault,
    spared: u32,
    times: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Io {
    Read(DriveFile, Range<u64>),
    Write(DriveFile, Range<u64>),
    Sync(DriveFile),
    Punch(DriveFile, Range<u64>),
    Remove(DriveFile),
}

struct State {
    files: BTreeMap<DriveFile, File>,
    /// Removed, but the directory hasn't been synced since.
    removed: BTreeMap<DriveFile, File>,
    trap: Option<Trap>,
    locked: bool,
    /// The room held for dirty data, and for the log.
    held_bytes: [u64; 2],
    /// The most that the host gives the drive, beside others' files.
    size_bytes: u64,
    /// What other files leave of that.
    host_bytes: u64,
    /// The host has no room for any write to a column, whatever was held for it.
    refuses_columns: bool,
    /// No column can be read, though all else works.
    hides_columns: bool,
    /// Where each of the host's blocks starts that has a bad sector.
    bad_blocks: BTreeSet<(DriveFile, u64)>,
    refuses_removals: bool,
    allocated_peak_bytes: u64,
    trace: Option<Vec<Io>>,
    rng: Rng,
}

pub struct Disk {
    machine: Arc<Machine>,
    path: PathBuf,
    device: u64,
    state: Mutex<State>,
    /// Reads wait while a test holds this for writing.
    pub gate: RwLock<()>,
    /// Runs once, before the next read of a log.
    pub on_log_read: Mutex<Option<Box<dyn FnOnce() + Send>>>,
    /// The same for a column.
    pub on_column_read: Mutex<Option<Box<dyn FnOnce() + Send>>>,
}

impl Disk {
    pub fn new(machine: &Arc<Machine>, seed: u64) -> Arc<Disk> {
        let device = machine.last_device.fetch_add(1, Ordering::Relaxed) + 1;
        Arc::new(Disk {
            machine: machine.clone(),
            path: format!("/disk{device}").into(),
            device,
            state: Mutex::new(State {
                files: BTreeMap::new(),
                removed: BTreeMap::new(),
                trap: None,
                locked: false,
                held_bytes: [0; 2],
                size_bytes: ROOMY_HOST_BYTES,
                host_bytes: ROOMY_HOST_BYTES,
                refuses_columns: false,
                hides_columns: false,
                bad_blocks: BTreeSet::new(),
                refuses_removals: false,
                allocated_peak_bytes: 0,
                trace: None,
                rng: Rng::with_seed(seed),
            }),
            gate: RwLock::default(),
            on_log_read: Mutex::default(),
            on_column_read: Mutex::default(),
        })
    }

    pub fn inject(&self, fault: Fault, spared: u32, times: u32) {
        self.state.lock().trap = Some(Trap {
            fault,
            spared,
            times,
        });
    }

    /// Hits every call from now on.
    pub fn fail(&self, fault: Fault) {
        self.inject(fault, 0, u32::MAX);
    }

    /// Stops the fault. What it did to the bytes stays.
    /// Until it recovers, reads of its columns fail, and nothing else shows a fault.
    pub fn hide_columns(&self) {
        self.state.lock().hides_columns = true;
    }

    pub fn recover(&self) {
        self.state.lock().hides_columns = false;
        self.state.lock().trap = None;
        self.state.lock().bad_blocks.clear();
    }

    /// The host's block at this place can't be read, nor written in part, until it is replaced whole.
    pub fn spoil_sector(&self, name: DriveFile, offset: u64) {
        let start = offset / HOST_BLOCK_BYTES * HOST_BLOCK_BYTES;
        self.state.lock().bad_blocks.insert((name, start));
    }

    pub fn refuse_removals(&self, refuses: bool) {
        self.state.lock().refuses_removals = refuses;
    }

    pub fn has_vanished(&self) -> bool {
        let trap = &self.state.lock().trap;
        trap.as_ref()
            .is_some_and(|trap| trap.fault == Fault::Vanish && trap.times > 1 << 30)
    }

    /// Others' files take all of the host but `left_bytes`.
    pub fn fill_host(&self, left_bytes: u64) {
        let mut state = self.state.lock();
        state.host_bytes = state.allocated_bytes() + left_bytes;
    }

    pub fn set_size(&self, size_bytes: u64) {
        let mut state = self.state.lock();
        (state.size_bytes, state.host_bytes) = (size_bytes, size_bytes);
    }

    pub fn refuse_columns(&self, refuses: bool) {
        self.state.lock().refuses_columns = refuses;
    }

    pub fn empty_host(&self) {
        self.state.lock().host_bytes = ROOMY_HOST_BYTES;
    }

    /// A copy of what a power cut would leave, on a machine where nothing fails.
    pub fn copy_to(&self, machine: &Arc<Machine>, seed: u64) -> Arc<Disk> {
        let copy = Disk::new(machine, seed);
        *copy.files() = self.files().clone();
        copy.cut_power();
        copy
    }

    /// For damage behind the pool's back.
    pub fn files(&self) -> MappedMutexGuard<'_, BTreeMap<DriveFile, File>> {
        MutexGuard::map(self.state.lock(), |state| &mut state.files)
    }

    pub fn allocated_peak_bytes(&self) -> u64 {
        self.state.lock().allocated_peak_bytes
    }

    /// The I/O since the last call. The first call starts the recording.
    pub fn take_trace(&self) -> Vec<Io> {
        let trace = self.state.lock().trace.replace(Vec::new());
        trace.unwrap_or_default()
    }

    pub fn cut_power(&self) {
        let state = &mut *self.state.lock();
        let rng = &mut state.rng;
        let keep: f32 = [0.0, 0.0, 0.5, 0.9, 1.0][rng.usize(..5)];
        let before = state.files.len();
        (state.files).retain(|_, file| file.name_is_synced || rng.f32() < keep.max(0.3));
        (self.machine).count("name forgotten", (before - state.files.len()) as u64);
        for (name, file) in std::mem::take(&mut state.removed) {
            if rng.bool() && !state.files.contains_key(&name) {
                state.files.insert(name, file);
                self.machine.count("removed file came back", 1);
            }
        }
        for file in state.files.values_mut() {
            let (dropped, torn) = file.cut_power(keep, rng);
            self.machine.count("unsynced page dropped", dropped);
            self.machine.count("unsynced page torn", torn);
        }
    }

    fn springs(&self, state: &mut State, fault: Fault) -> bool {
        match &mut state.trap {
            Some(trap) if trap.fault == fault && trap.spared > 0 => trap.spared -= 1,
            Some(trap) if trap.fault == fault && trap.times > 0 => {
                trap.times -= 1;
                self.machine.count(fault.name(), 1);
                return true;
            }
            _ => {}
        }
        false
    }

    fn enter(&self, io: Option<Io>) -> io::Result<MutexGuard<'_, State>> {
        let changes = !matches!(io, None | Some(Io::Read(..)));
        self.machine.admit(changes)?;
        let mut state = self.state.lock();
        if self.springs(&mut state, Fault::Vanish) {
            return Err(Errno::NOENT.into());
        }
        for (fault, errno) in [
            (Fault::Denied, Errno::ACCESS),
            (Fault::Shortage, Errno::MFILE),
        ] {
            if io.is_some() && self.springs(&mut state, fault) {
                return Err(errno.into());
            }
        }
        if io.is_some() && self.springs(&mut state, Fault::Unplug) {
            if let Some(Io::Sync(name)) = io {
                state.file(name)?.forget_unsynced();
            }
            return Err(Errno::IO.into());
        }
        if let (Some(trace), Some(io)) = (&mut state.trace, io) {
            trace.push(io);
        }
        if changes && self.springs(&mut state, Fault::ReadOnly) {
            return Err(Errno::ROFS.into());
        }
        Ok(state)
    }
}

impl State {
    fn allocated_bytes(&self) -> u64 {
        self.files
            .values()
            .map(File::allocated_bytes)
            .chain(self.held_bytes)
            .sum()
    }

    fn available_bytes(&self) -> u64 {
        self.host_bytes.saturating_sub(self.allocated_bytes())
    }

    fn meets_bad_block(&self, name: DriveFile, range: &Range<u64>) -> bool {
        self.bad_blocks.iter().any(|(file, start)| {
            *file == name && range.start.max(*start) < range.end.min(start + HOST_BLOCK_BYTES)
        })
    }

    fn cure_blocks_within(&mut self, name: DriveFile, range: &Range<u64>) {
        self.bad_blocks.retain(|(file, start)| {
            *file != name || *start < range.start || start + HOST_BLOCK_BYTES > range.end
        });
    }

    fn note_peak(&mut self) {
        self.allocated_peak_bytes = self.allocated_peak_bytes.max(self.allocated_bytes());
    }

    fn file(&mut self, name: DriveFile) -> io::Result<&mut File> {
        self.files.get_mut(&name).ok_or(Errno::NOENT.into())
    }

    /// Another page-aligned place in some file.
    fn wrong_place(&mut self) -> Option<(DriveFile, u64)> {
        let (name, file) = self.rng.choice(&self.files)?;
        let page = self.rng.u64(..=file.len_bytes() / PAGE_BYTES);
        Some((*name, page * PAGE_BYTES))
    }
}

impl Drive for Disk {
    fn path(&self) -> &Path {
        &self.path
    }

    /// Its serial number is its path.
    fn disk(&self) -> mendfs::drive::DiskIdentity {
        let serial = self.path.to_str().map(str::to_owned);
        mendfs::drive::DiskIdentity {
            serial,
            ..Default::default()
        }
    }

    fn make(&self, _: Option<Owner>) -> io::Result<()> {
        self.enter(None).map(drop)
    }

    fn lock(&self) -> io::Result<bool> {
        Ok(!std::mem::replace(&mut self.enter(None)?.locked, true))
    }

    fn unlock(&self) {
        let mut state = self.state.lock();
        (state.locked, state.held_bytes[Hold::Dirty as usize]) = (false, 0);
    }

    fn check(&self) -> io::Result<()> {
        let mut state = self.enter(None)?;
        let first = state.file(DriveFile::Label(0)).map(drop);
        first.or_else(|_| state.file(DriveFile::Label(1)).map(drop))
    }

    fn list(&self) -> io::Result<Vec<OsString>> {
        let state = self.enter(None)?;
        let has_reserve = state.held_bytes[Hold::Log as usize] > 0;
        let names = state
            .files
            .keys()
            .chain(has_reserve.then_some(&DriveFile::Reserve));
        Ok(names.map(|name| name.to_string().into()).collect())
    }

    fn space(&self) -> io::Result<HostSpace> {
        self.enter(None).map(|state| HostSpace {
            backing: Backing::alone(self.device),
            size_bytes: state.size_bytes,
            available_bytes: state.available_bytes(),
            is_read_only: false,
            column_bytes: None,
        })
    }

    fn len_bytes(&self, name: DriveFile) -> io::Result<u64> {
        let mut state = self.enter(None)?;
        match name {
            DriveFile::Reserve => Ok(state.held_bytes[Hold::Log as usize]),
            _ => Ok(state.file(name)?.len_bytes()),
        }
    }

    fn read(&self, name: DriveFile, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        drop(self.gate.read());
        let is_log = matches!(name, DriveFile::Log(_));
        let interlude = self.on_log_read.lock().take_if(|_| is_log);
        let interlude =
            interlude.or_else(|| self.on_column_read.lock().take_if(|_| name.holds_data()));
        interlude.into_iter().for_each(|act| act());
        let range = offset..offset.saturating_add(buffer.len() as u64);
        let mut state = self.enter(Some(Io::Read(name, range.clone())))?;
        let is_hidden =
            (state.hides_columns && name.holds_data()) || state.meets_bad_block(name, &range);
        if is_hidden || self.springs(&mut state, Fault::ReadError) {
            return Err(Errno::IO.into());
        }
        let filled = state.file(name)?.read(offset, buffer);
        (filled.then_some(())).ok_or(io::ErrorKind::UnexpectedEof.into())
    }

    fn evict(&self, name: DriveFile) {
        let Ok(mut state) = self.enter(None) else {
            return;
        };
        // What it can't store stays unsynced, so that the next sync fails.
        let stores = !matches!(
            state.trap,
            Some(Trap {
                fault: Fault::FailedSync | Fault::NoSpaceAtSync | Fault::Unplug,
                ..
            })
        );
        if let Ok(file) = state.file(name) {
            if stores {
                file.sync();
            }
            file.evict();
        }
    }

    fn write(&self, name: DriveFile, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        let bytes = match parts {
            [only] => std::borrow::Cow::Borrowed(*only),
            _ => parts.concat().into(),
        };
        let range = offset..offset + bytes.len() as u64;
        let state = &mut *self.enter(Some(Io::Write(name, range.clone())))?;
        if let Some(writes) = &mut *self.machine.writes.lock() {
            writes.push(bytes.to_vec());
        }
        let edges = [range.start, range.end].into_iter();
        let mut partial = edges.filter(|edge| !range.is_empty() && edge % HOST_BLOCK_BYTES != 0);
        if partial.any(|edge| state.meets_bad_block(name, &(edge..edge + 1))) {
            self.machine.count("write met a bad sector", 1);
            return Err(Errno::IO.into());
        }
        let new_bytes =
            (state.files.entry(name).or_default()).unallocated_bytes(offset, bytes.len());
        let is_refused = state.refuses_columns && name.holds_data();
        if is_refused || new_bytes > state.available_bytes() {
            self.machine.count("host had no room", 1);
            return Err(Errno::NOSPC.into());
        }
        for (fault, errno) in [
            (Fault::WriteError, Errno::IO),
            (Fault::NoSpace, Errno::NOSPC),
        ] {
            if self.springs(state, fault) {
                let landed = &bytes[..state.rng.usize(..=bytes.len())];
                state.file(name)?.write(offset, landed);
                return Err(errno.into());
            }
        }
        if self.springs(state, Fault::MisplacedWrite) {
            let (name, offset) = state.wrong_place().unwrap_or((name, offset));
            let file = state.file(name)?;
            let room_bytes = (file.len_bytes() - offset).min(bytes.len() as u64);
            file.write(offset, &bytes[..room_bytes as usize]);
            file.sync();
        } else if !self.springs(state, Fault::LostWrite) {
            state.file(name)?.write(offset, &bytes);
            state.cure_blocks_within(name, &range);
        }
        state.note_peak();
        Ok(())
    }

    fn sync(&self, name: DriveFile) -> io::Result<()> {
        let state = &mut *self.enter(Some(Io::Sync(name)))?;
        for (fault, errno) in [
            (Fault::FailedSync, Errno::IO),
            (Fault::NoSpaceAtSync, Errno::NOSPC),
        ] {
            if self.springs(state, fault) {
                state.file(name)?.forget_unsynced();
                return Err(errno.into());
            }
        }
        // Only a new name makes a drive sync its directory.
        if !state.file(name)?.name_is_synced {
            state.removed.clear();
        }
        state.file(name)?.sync();
        Ok(())
    }

    fn punch(&self, name: DriveFile, range: Range<u64>) -> io::Result<()> {
        let mut state = self.enter(Some(Io::Punch(name, range.clone())))?;
        state.cure_blocks_within(name, &range);
        state.file(name)?.punch(range);
        Ok(())
    }

    fn truncate(&self, name: DriveFile, len_bytes: u64) -> io::Result<()> {
        let mut state = self.enter(Some(Io::Punch(name, len_bytes..u64::MAX)))?;
        let file = state.file(name)?;
        if file.len_bytes() > len_bytes {
            file.truncate(len_bytes);
        }
        Ok(())
    }

    fn hold(&self, hold: Hold, len_bytes: u64) -> io::Result<u64> {
        let mut state = self.enter(None)?;
        if len_bytes > state.held_bytes[hold as usize] + state.available_bytes() {
            return Err(Errno::NOSPC.into());
        }
        state.held_bytes[hold as usize] = len_bytes;
        state.note_peak();
        Ok(len_bytes)
    }

    fn remove(&self, name: DriveFile) -> io::Result<()> {
        let mut state = self.enter(Some(Io::Remove(name)))?;
        if state.refuses_removals {
            return Err(Errno::BUSY.into());
        }
        state.cure_blocks_within(name, &(0..u64::MAX));
        if name == DriveFile::Reserve {
            state.held_bytes[Hold::Log as usize] = 0;
        }
        if let Some(file) = state.files.remove(&name) {
            state.removed.entry(name).or_insert(file);
        }
        Ok(())
    }
}
