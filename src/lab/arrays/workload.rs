//! The accesses, their timing, and the check of every byte.
//!
//! One store goes through all its rows, losing a drive between rounds. Each
//! round reads back all that it wrote, and the next reads it again with one more
//! drive gone, so wrong parity shows too. Only the stripes that the accesses
//! touch are ever filled; the rest of each drive stays a hole.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::time::{Duration, Instant};

use serde::Serialize;

use super::Args;

/// Small accesses are one block; large ones are a whole stripe.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub enum Access {
    #[serde(rename = "sr")]
    SmallRead,
    #[serde(rename = "sw")]
    SmallWrite,
    #[serde(rename = "lr")]
    LargeRead,
    #[serde(rename = "lw")]
    LargeWrite,
}

impl Access {
    pub const ALL: [Access; 4] = [
        Access::SmallRead,
        Access::SmallWrite,
        Access::LargeRead,
        Access::LargeWrite,
    ];
}

/// All the accesses of one kind, on one array in one state.
#[derive(Clone, Debug, Serialize)]
pub struct Row {
    pub array: &'static str,
    pub write_xor: bool,
    pub access: Access,
    pub failed: usize,
    /// Requests to drives.
    pub reads_per_access: f64,
    pub writes_per_access: f64,
    pub read_bytes_per_access: f64,
    pub written_bytes_per_access: f64,
    /// The measured time, plus the latency of every request.
    pub seconds: f64,
}

impl Row {
    pub(super) fn label(&self) -> String {
        let suffix = if self.write_xor { "+WriteXOR" } else { "" };
        format!("{}{suffix}", self.array)
    }
}

/// What is measured. Accesses are one aligned block or one aligned stripe.
pub(super) trait Store {
    fn shape(&self) -> Shape;
    fn read(&mut self, offset: u64, out: &mut [u8]) -> io::Result<()>;
    fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// Ends a run of writes. A store that holds them back sends them now.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
    fn fail(&mut self, drive: usize) -> io::Result<()>;
    /// What reached the drives since the last call.
    fn take_traffic(&mut self) -> Traffic;
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Shape {
    pub name: &'static str,
    pub write_xor: bool,
    pub tolerated_failures: usize,
    /// The data in one stripe: a whole number of blocks.
    pub stripe_bytes: usize,
    pub stripes: u64,
}

/// Requests to drives, and the bytes in them.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Traffic {
    pub reads: u64,
    pub writes: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
}

/// A row for each access and each number of failures that the store survives.
/// The first drives fail, which hold data where parity is dedicated.
pub(super) fn measure(store: &mut dyn Store, args: &Args) -> io::Result<Vec<Row>> {
    let mut bench = Bench::new(store, args);
    bench.on_every_stripe(Bench::write)?;
    bench.store.flush()?;
    let mut rows = Vec::new();
    for failed in 0..=bench.shape.tolerated_failures {
        for access in Access::ALL {
            rows.push(bench.row(access, failed)?);
            if matches!(access, Access::SmallWrite | Access::LargeWrite) {
                bench.on_every_stripe(Bench::read)?;
            }
        }
        // Large writes replaced the parity that small writes had updated. Update
        // it again, so that the next failure puts both kinds to the test.
        if failed < bench.shape.tolerated_failures {
            bench.perform(Access::SmallWrite)?;
            bench.store.fail(failed)?;
        }
    }
    Ok(rows)
}

struct Bench<'a> {
    store: &'a mut dyn Store,
    args: &'a Args,
    shape: Shape,
    /// The offset of the block that each access falls on.
    targets: Vec<u64>,
    /// The seed of each written block's bytes, by offset.
    contents: HashMap<u64, u64>,
    rng: fastrand::Rng,
}

impl<'a> Bench<'a> {
    fn new(store: &'a mut dyn Store, args: &'a Args) -> Bench<'a> {
        let shape = store.shape();
        let mut rng = fastrand::Rng::with_seed(args.seed);
        let blocks = shape.stripes * shape.stripe_bytes as u64 / args.block_size;
        let target = |_| rng.u64(..blocks) * args.block_size;
        Bench {
            targets: (0..args.accesses).map(target).collect(),
            contents: HashMap::new(),
            store,
            args,
            shape,
            rng,
        }
    }

    fn stripe_start(&self, offset: u64) -> u64 {
        offset - offset % self.shape.stripe_bytes as u64
    }

    fn on_every_stripe(
        &mut self,
        act: fn(&mut Self, u64, usize) -> io::Result<Duration>,
    ) -> io::Result<()> {
        let starts: BTreeSet<_> = self.targets.iter().map(|&t| self.stripe_start(t)).collect();
        for start in starts {
            act(self, start, self.shape.stripe_bytes)?;
        }
        Ok(())
    }

    /// Does all the accesses of one kind, and returns the time the store took.
    fn perform(&mut self, access: Access) -> io::Result<Duration> {
        let (small, large) = (self.args.block_size as usize, self.shape.stripe_bytes);
        let targets = self.targets.clone();
        let one = |block| match access {
            Access::SmallRead => self.read(block, small),
            Access::SmallWrite => self.write(block, small),
            Access::LargeRead => self.read(self.stripe_start(block), large),
            Access::LargeWrite => self.write(self.stripe_start(block), large),
        };
        let accessing = targets.into_iter().map(one).sum::<io::Result<Duration>>()?;
        let start = Instant::now();
        if matches!(access, Access::SmallWrite | Access::LargeWrite) {
            self.store.flush()?;
        }
        Ok(accessing + start.elapsed())
    }

    fn row(&mut self, access: Access, failed: usize) -> io::Result<Row> {
        self.store.take_traffic();
        let elapsed = self.perform(access)?;
        let traffic = self.store.take_traffic();
        let per_access = |total: u64| total as f64 / self.args.accesses as f64;
        // Requests go one at a time, as in the paper, so their delays add up.
        let delay = self.args.latency.as_secs_f64() * (traffic.reads + traffic.writes) as f64;
        Ok(Row {
            array: self.shape.name,
            write_xor: self.shape.write_xor,
            access,
            failed,
            reads_per_access: per_access(traffic.reads),
            writes_per_access: per_access(traffic.writes),
            read_bytes_per_access: per_access(traffic.read_bytes),
            written_bytes_per_access: per_access(traffic.written_bytes),
            seconds: elapsed.as_secs_f64() + delay,
        })
    }

    fn blocks(&self, offset: u64, len_bytes: usize) -> impl Iterator<Item = u64> + use<> {
        (offset..offset + len_bytes as u64).step_by(self.args.block_size as usize)
    }

    fn expected(&self, offset: u64, len_bytes: usize) -> Vec<u8> {
        let mut bytes = vec![0; len_bytes];
        let pieces = bytes.chunks_mut(self.args.block_size as usize);
        for (block, piece) in self.blocks(offset, len_bytes).zip(pieces) {
            fastrand::Rng::with_seed(self.contents[&block]).fill(piece);
        }
        bytes
    }

    fn write(&mut self, offset: u64, len_bytes: usize) -> io::Result<Duration> {
        for block in self.blocks(offset, len_bytes) {
            self.contents.insert(block, self.rng.u64(..));
        }
        let bytes = self.expected(offset, len_bytes);
        let start = Instant::now();
        self.store.write(offset, &bytes)?;
        Ok(start.elapsed())
    }

    fn read(&mut self, offset: u64, len_bytes: usize) -> io::Result<Duration> {
        let mut bytes = vec![0; len_bytes];
        let start = Instant::now();
        self.store.read(offset, &mut bytes)?;
        let elapsed = start.elapsed();
        if bytes != self.expected(offset, len_bytes) {
            let message = format!("{} returned wrong bytes at {offset}", self.shape.name);
            return Err(io::Error::new(io::ErrorKind::InvalidData, message));
        }
        Ok(elapsed)
    }
}
