//! Drives in memory that fail on demand, and the machine that powers them.
//!
//! A drive does the worst that the `Drive` trait allows. All its choices come
//! from a seed.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use fastrand::Rng;
use mendfs::drive::{Drive, DriveFile, HostSpace};
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard, RwLock};
use rustix::io::Errno;

use super::image::{File, PAGE_BYTES};

/// Far more than any test makes. An endless loop fails here, and so names its seed.
const MAX_CHANGES: u64 = 1_000_000;

/// How often each kind of thing really happened.
pub type Tally = BTreeMap<&'static str, u64>;

#[derive(Default)]
pub struct Machine {
    /// How many more I/Os happen before the process stops. `None` for no end.
    fuse: Mutex<Option<u64>>,
    changes: AtomicU64,
    last_device: AtomicU64,
    pub tally: Mutex<Tally>,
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
}

impl Fault {
    pub const ALL: [Fault; 8] = [
        Fault::Vanish,
        Fault::ReadError,
        Fault::WriteError,
        Fault::ReadOnly,
        Fault::NoSpace,
        Fault::FailedSync,
        Fault::LostWrite,
        Fault::MisplacedWrite,
    ];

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
                allocated_peak_bytes: 0,
                trace: None,
                rng: Rng::with_seed(seed),
            }),
            gate: RwLock::default(),
            on_log_read: Mutex::default(),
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
    pub fn recover(&self) {
        self.state.lock().trap = None;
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

    fn make(&self) -> io::Result<()> {
        self.enter(None).map(drop)
    }

    fn lock(&self) -> io::Result<bool> {
        Ok(!std::mem::replace(&mut self.enter(None)?.locked, true))
    }

    fn unlock(&self) {
        self.state.lock().locked = false;
    }

    fn check(&self) -> io::Result<()> {
        let mut state = self.enter(None)?;
        let first = state.file(DriveFile::Label(0)).map(drop);
        first.or_else(|_| state.file(DriveFile::Label(1)).map(drop))
    }

    fn list(&self) -> io::Result<Vec<OsString>> {
        let state = self.enter(None)?;
        let names = state.files.keys();
        Ok(names.map(|name| name.to_string().into()).collect())
    }

    fn space(&self) -> io::Result<HostSpace> {
        self.enter(None).map(|_| HostSpace {
            device: self.device,
            available_bytes: 1 << 40,
        })
    }

    fn len_bytes(&self, name: DriveFile) -> io::Result<u64> {
        Ok(self.enter(None)?.file(name)?.len_bytes())
    }

    fn read(&self, name: DriveFile, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        drop(self.gate.read());
        let is_log = matches!(name, DriveFile::Log(_));
        let interlude = self.on_log_read.lock().take_if(|_| is_log);
        interlude.into_iter().for_each(|act| act());
        let range = offset..offset.saturating_add(buffer.len() as u64);
        let mut state = self.enter(Some(Io::Read(name, range)))?;
        if self.springs(&mut state, Fault::ReadError) {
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
                fault: Fault::FailedSync,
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
        let state = &mut *self.enter(Some(Io::Write(name, range)))?;
        state.files.entry(name).or_default();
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
        }
        let allocated_bytes = state.files.values().map(File::allocated_bytes).sum();
        state.allocated_peak_bytes = state.allocated_peak_bytes.max(allocated_bytes);
        Ok(())
    }

    fn sync(&self, name: DriveFile) -> io::Result<()> {
        let state = &mut *self.enter(Some(Io::Sync(name)))?;
        if self.springs(state, Fault::FailedSync) {
            state.file(name)?.forget_unsynced();
            return Err(Errno::IO.into());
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
        state.file(name)?.punch(range);
        Ok(())
    }

    fn remove(&self, name: DriveFile) -> io::Result<()> {
        let mut state = self.enter(Some(Io::Remove(name)))?;
        if let Some(file) = state.files.remove(&name) {
            state.removed.entry(name).or_insert(file);
        }
        Ok(())
    }
}
