//! mendfs's own block store as a row: one file in a real pool, in one mode.
//!
//! It has no threads, so its requests go one at a time like the arrays'. A row's
//! writes end with a commit and whatever upkeep a busy pool would do, and both
//! are counted and timed.

use std::io;
use std::sync::Arc;

use tempfile::TempDir;

use super::Args;
use super::drives::scratch_error;
use super::workload::{Shape, Store, Traffic};
use crate::coding::Mode;
use crate::drive::{Directory, Drive};
use crate::error::{Error, Result};
use crate::host::{Host, VirtualClock};
use crate::ids::Ino;
use crate::layout::policy::Policy;
use crate::layout::width::Width;
use crate::meta::Inode;
use crate::pool::{self, Access, CreateOptions, Need, OpenOptions, Pool, copy_to_bytes};
use crate::upkeep::{Reconciler, make_room};

const FILE: Ino = Ino(2);
const WRITE_BYTES: usize = 1 << 20;
/// Holds the largest array in Mode-L, and gives full-sized blocks. It is only a limit.
const CAPACITY_BYTES: u64 = 8 << 30;

pub(super) struct Pooled {
    pool: Arc<Pool>,
    drives: Vec<Arc<dyn Drive>>,
    options: OpenOptions,
    shape: Shape,
    /// What the pool's counters stood at when last taken.
    taken: Traffic,
    home: TempDir,
}

impl Pooled {
    pub fn create(mode: Mode, args: &Args) -> io::Result<Pooled> {
        let dir = args.scratch();
        let home = TempDir::new_in(&dir).map_err(|error| scratch_error(&dir, &error))?;
        let drive = |n: usize| Directory::at(home.path().join(n.to_string()));
        let drives: Vec<Arc<dyn Drive>> = (0..args.drives).map(drive).collect();
        let (name, policy) = match mode {
            Mode::L => ("mendfs-l", Policy::L),
            Mode::M => ("mendfs-m", Policy::M),
            Mode::H => ("mendfs-h", Policy::H),
        };
        let create = CreateOptions {
            width: Some(Width::Fixed(args.drives)),
            capacities: vec![CAPACITY_BYTES],
            policy,
            ..CreateOptions::default()
        };
        let host = Host {
            clock: Arc::new(VirtualClock::default()),
            threads: false,
            seed: args.seed,
            ..Host::default()
        };
        let mut options = OpenOptions {
            host,
            ..OpenOptions::new(Access::Write)
        };
        let pool = quietly(|| pool::create(&drives, &[], &create, &options.host))
            .and_then(|_| open(&drives, &mut options))?;
        let shape = Shape {
            name,
            write_xor: false,
            // Half of a pool takes no writes.
            tolerated_failures: if args.drives > 4 { 2 } else { 1 },
            stripe_bytes: args.chunk_bytes() * (args.drives - 2),
            stripes: args.drive_size / args.chunk_bytes() as u64,
        };
        Ok(Pooled {
            pool,
            drives,
            options,
            shape,
            taken: Traffic::default(),
            home,
        })
    }

    fn write_piece(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        let need = Need::Data(bytes.len());
        make_room(&self.pool, need)?;
        let data = copy_to_bytes(bytes);
        let mut file = Inode {
            ino: FILE,
            ..Inode::default()
        };
        self.pool
            .update(need, |tx| tx.write(&mut file, offset, data).map(drop))
    }
}

/// Drives that share a device, or are lost, are the point here and no cause for warnings.
fn quietly<T>(act: impl FnOnce() -> Result<T>) -> io::Result<T> {
    let level = log::max_level();
    log::set_max_level(level.min(log::LevelFilter::Error));
    let result = act();
    log::set_max_level(level);
    result.map_err(io::Error::other)
}

fn open(drives: &[Arc<dyn Drive>], options: &mut OpenOptions) -> io::Result<Arc<Pool>> {
    options.host.seed = options.host.seed.wrapping_add(1);
    quietly(|| Pool::open(drives, options))
}

impl Store for Pooled {
    fn shape(&self) -> Shape {
        self.shape
    }

    fn read(&mut self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        let bytes = self.pool.read(
            crate::meta::Version::Live,
            (FILE, offset),
            out.len(),
            |_| Ok(u64::MAX),
        );
        out.copy_from_slice(&bytes.map_err(io::Error::other)?);
        Ok(())
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut pieces = (offset..)
            .step_by(WRITE_BYTES)
            .zip(bytes.chunks(WRITE_BYTES));
        let written = pieces.try_for_each(|(offset, piece)| self.write_piece(offset, piece));
        written.map_err(io::Error::other)
    }

    fn flush(&mut self) -> io::Result<()> {
        let mut reconciler = Reconciler::default();
        let mut settle = || -> Result<(), Error> {
            while reconciler.step(&self.pool)? {}
            self.pool.commit()
        };
        settle().map_err(io::Error::other)
    }

    fn fail(&mut self, drive: usize) -> io::Result<()> {
        self.pool.close().map_err(io::Error::other)?;
        std::fs::remove_dir_all(self.home.path().join(drive.to_string()))?;
        self.pool = open(&self.drives, &mut self.options)?;
        self.taken = Traffic::default();
        Ok(())
    }

    fn take_traffic(&mut self) -> Traffic {
        let counters = self.pool.traffic();
        let now = Traffic {
            reads: counters.reads,
            writes: counters.writes,
            read_bytes: counters.bytes_read,
            written_bytes: counters.bytes_written,
        };
        let before = std::mem::replace(&mut self.taken, now);
        Traffic {
            reads: now.reads - before.reads,
            writes: now.writes - before.writes,
            read_bytes: now.read_bytes - before.read_bytes,
            written_bytes: now.written_bytes - before.written_bytes,
        }
    }
}
