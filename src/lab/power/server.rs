//! One scheme serving the requests.
//!
//! Without cache drives every request goes to the data drives. With them, a
//! write is buffered, unless it is a full striped block whose drives are all
//! awake. Buffers are emptied when a region overflows and when a read wakes a
//! drive, and at no other time, so that a trickle can't keep drives turning.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use fastrand::Rng;

use super::args::{Args, BLOCK_BYTES, DAY, Layout};
use super::buffers::{Buffers, Pending};
use super::drives::Drive;
use super::report::Outcome;
use super::requests::{Client, Request};
use crate::coding::{Cell, Code, Reach, Redundancy, Scheme, checksum, plan};
use crate::lab::Error;
use crate::layout::buffers::{CachePlacement, Geometry};

/// Groups repeat their order of drives after this many, which bounds the backlog's kinds.
const DRIVE_ORDERS: u64 = 1024;

/// The cache drives, and what they hold.
struct Caches {
    drives: Vec<Drive>,
    /// Items are numbered as their requests are.
    buffers: Buffers<usize>,
    last_write: HashMap<u64, usize>,
    /// The read cache: the latest read of each address, and the same by age.
    last_read: HashMap<u64, usize>,
    by_age: BTreeMap<usize, Request>,
    read_bytes: u64,
}

impl Caches {
    /// Whether a read can be served from here. If not, it can be next time.
    fn hit(&mut self, number: usize, request: &Request, capacity_bytes: u64) -> bool {
        let written = self.last_write.get(&request.address);
        let buffered = written.is_some_and(|&id| self.buffers.contains(id));
        let cached = self.forget(request.address);
        self.last_read.insert(request.address, number);
        self.by_age.insert(number, *request);
        self.read_bytes += request.len_bytes;
        while self.read_bytes > capacity_bytes
            && let Some(oldest) = self.by_age.values().next()
        {
            self.forget(oldest.address);
        }
        buffered || cached
    }

    /// Drops an address from the read cache. True if it was there.
    fn forget(&mut self, address: u64) -> bool {
        let number = self.last_read.remove(&address);
        let cached = number.and_then(|number| self.by_age.remove(&number));
        self.read_bytes -= cached.map_or(0, |request| request.len_bytes);
        cached.is_some()
    }

    /// Drops what a new write to `address` makes stale.
    fn supersede(&mut self, number: usize, address: u64) {
        self.forget(address);
        if let Some(old) = self.last_write.insert(address, number) {
            self.buffers.remove(old);
        }
    }
}

/// The drive of each column of a group.
fn drive_order(args: &Args, group: u64) -> Vec<usize> {
    let mut drives: Vec<usize> = (0..args.drives).collect();
    Rng::with_seed(checksum(args.seed, &group.to_le_bytes())).shuffle(&mut drives);
    drives.truncate(args.width());
    drives
}

/// The data drives, and where data lies on them.
struct DataDrives<'a> {
    args: &'a Args,
    scheme: Scheme,
    orders: Vec<Vec<usize>>,
    /// The planner's answers, by awake columns and wanted symbols: wide plans are slow.
    plans: HashMap<(u32, Vec<usize>), Vec<Cell>>,
    drives: Vec<Drive>,
}

impl DataDrives<'_> {
    /// The drive of each column of a striped block, or of each replica of a chained item.
    fn holders(&self, address: u64) -> Vec<usize> {
        let count = self.drives.len();
        if self.args.layout == Layout::Chained {
            let primary = (address % count as u64) as usize;
            let replicas = 0..self.args.replicas;
            return replicas.map(|r| (primary + r) % count).collect();
        }
        let group = address / (self.args.group_size / BLOCK_BYTES) % DRIVE_ORDERS;
        self.orders[group as usize].clone()
    }

    fn is_awake(&self, drive: usize) -> bool {
        !self.drives[drive].spin.is_asleep()
    }

    fn spin_ups(&self) -> u64 {
        self.drives.iter().map(|drive| drive.spin.spin_ups()).sum()
    }

    /// Writes to all of `holders` at once, and returns when that is done.
    fn write(&mut self, now: Duration, holders: &[usize], len_bytes: u64) -> Duration {
        let len_bytes = match self.args.layout {
            Layout::Striped => self.scheme.column_bytes(len_bytes as usize),
            Layout::Chained => len_bytes,
        };
        let access = |&drive: &usize| self.drives[drive].access(now, len_bytes);
        holders.iter().map(access).fold(now, Duration::max)
    }

    fn read(&mut self, request: &Request) -> Duration {
        let holders = self.holders(request.address);
        let reads = match self.args.layout {
            Layout::Striped => self.planned_reads(request, &holders),
            Layout::Chained => {
                let awake = holders.iter().find(|&&drive| self.is_awake(drive));
                BTreeMap::from([(*awake.unwrap_or(&holders[0]), request.len_bytes)])
            }
        };
        let access = |(drive, len): (usize, u64)| self.drives[drive].access(request.at, len);
        reads
            .into_iter()
            .map(access)
            .fold(request.at, Duration::max)
    }

    /// The bytes that the planner wants from each drive, for part of a full block.
    fn planned_reads(&mut self, request: &Request, holders: &[usize]) -> BTreeMap<usize, u64> {
        let symbol_bytes = self.scheme.symbol_bytes(BLOCK_BYTES as usize) as u64;
        let count = request.len_bytes.div_ceil(symbol_bytes);
        let first = request.address % (self.scheme.data_symbols() as u64 - count + 1);
        let wanted: Vec<usize> = (first as usize..(first + count) as usize).collect();
        let awake_columns = (0..holders.len()).filter(|&column| self.is_awake(holders[column]));
        let awake: u32 = awake_columns.map(|column| 1 << column).sum();
        let reach = |cell: Cell| match awake >> cell.column & 1 {
            1 => Some(Reach::Ready),
            _ => Some(Reach::Asleep),
        };
        let cells = self
            .plans
            .entry((awake, wanted))
            .or_insert_with_key(|(_, wanted)| {
                plan(self.scheme, &reach, wanted)
                    .expect("no cell is missing")
                    .reads
            });
        let mut reads = BTreeMap::new();
        for cell in cells {
            *reads.entry(holders[cell.column]).or_default() += request.len_bytes.div_ceil(count);
        }
        reads
    }

    /// Writes all that the awake drives allow, and returns when that is done.
    fn flush(&mut self, now: Duration, buffers: &mut Buffers<usize>, all: &[Request]) -> Duration {
        let ready: Vec<_> = buffers.ready(|drive| self.is_awake(drive)).collect();
        let mut done = now;
        for copy in ready {
            buffers.written(copy);
            let request = &all[copy.id];
            let holders = self.holders(request.address);
            let targets = match self.args.layout {
                Layout::Chained => &holders[copy.replica..=copy.replica],
                Layout::Striped if copy.replica == 0 => &holders,
                Layout::Striped => continue,
            };
            done = done.max(self.write(now, targets, request.len_bytes));
        }
        done
    }
}

pub(super) struct Server<'a> {
    args: &'a Args,
    data: DataDrives<'a>,
    caches: Option<Caches>,
}

impl<'a> Server<'a> {
    /// Drives that never stop without `standby`; no cache drives without `placement`.
    pub fn new(
        args: &'a Args,
        standby: Option<Duration>,
        placement: Option<CachePlacement>,
    ) -> Result<Self, Error> {
        let unsound =
            || Error::BadParameter("no pool has this shape; change --width or --caches".into());
        let caches = placement.map(|placement| {
            let buffers = Buffers::new(Geometry {
                placement,
                caches: args.caches,
                data_drives: args.drives,
                replicas: args.replicas,
                region_bytes: args.region_size,
            });
            Ok::<_, Error>(Caches {
                drives: vec![Drive::new(args.model.of_cache(), None); args.caches],
                buffers: buffers.ok_or_else(unsound)?,
                last_write: HashMap::new(),
                last_read: HashMap::new(),
                by_age: BTreeMap::new(),
                read_bytes: 0,
            })
        });
        let data = DataDrives {
            args,
            scheme: Scheme::new(args.mode, Code::Rs, Redundancy::TWO, args.width())
                .ok_or_else(unsound)?,
            orders: (0..DRIVE_ORDERS)
                .map(|group| drive_order(args, group))
                .collect(),
            plans: HashMap::new(),
            drives: vec![Drive::new(args.model.clone(), standby); args.drives],
        };
        let caches = caches.transpose()?;
        Ok(Self { args, data, caches })
    }

    pub fn serve(mut self, requests: &[Request]) -> Outcome {
        let mut waited_seconds = 0.0;
        let mut answered = [Duration::ZERO; 4];
        for (number, request) in requests.iter().enumerate() {
            for drive in &mut self.data.drives {
                drive.advance(request.at);
            }
            let done = match request.client {
                Client::Backup | Client::Writer => self.write(number, requests),
                Client::Stream | Client::Reader => self.read(number, requests),
            };
            // A client that goes through a file waits for one block at a time,
            // so one stall counts once, not once for each block behind it.
            let previous = &mut answered[request.client as usize];
            let asked = match request.client {
                Client::Backup | Client::Stream => request.at.max(*previous),
                Client::Writer | Client::Reader => request.at,
            };
            waited_seconds += done.saturating_sub(asked).as_secs_f64();
            *previous = done.max(*previous);
        }
        let spin_ups = self.data.spin_ups();
        let mut drives = self.data.drives;
        drives.extend(self.caches.into_iter().flat_map(|caches| caches.drives));
        let queues = drives.iter().map(|drive| drive.free_at);
        let end = queues.fold(DAY * self.args.days, Duration::max);
        Outcome {
            spin_ups,
            joules: drives.iter_mut().map(|drive| drive.joules(end)).sum(),
            mean_response_ms: 1e3 * waited_seconds / requests.len().max(1) as f64,
        }
    }

    fn read(&mut self, number: usize, all: &[Request]) -> Duration {
        let request = &all[number];
        let Some(caches) = &mut self.caches else {
            return self.data.read(request);
        };
        let cache = (request.address % caches.drives.len() as u64) as usize;
        if caches.hit(number, request, self.args.read_cache) {
            return caches.drives[cache].access(request.at, request.len_bytes);
        }
        let spin_ups = self.data.spin_ups();
        let done = self.data.read(request);
        if request.len_bytes <= self.args.read_cache {
            caches.drives[cache].access(request.at, request.len_bytes);
        }
        if self.data.spin_ups() > spin_ups {
            self.data.flush(request.at, &mut caches.buffers, all);
        }
        done
    }

    fn write(&mut self, number: usize, all: &[Request]) -> Duration {
        let Request {
            at,
            address,
            len_bytes,
            ..
        } = all[number];
        let holders = self.data.holders(address);
        let Some(caches) = &mut self.caches else {
            return self.data.write(at, &holders, len_bytes);
        };
        caches.supersede(number, address);
        let striped = self.args.layout == Layout::Striped;
        if striped && len_bytes == BLOCK_BYTES && holders.iter().all(|&d| self.data.is_awake(d)) {
            return self.data.write(at, &holders, len_bytes);
        }
        // No column of a striped block is special, so blocks take the columns in turn.
        let column = if striped {
            address % holders.len() as u64
        } else {
            0
        };
        let (geometry, primary) = (caches.buffers.geometry(), holders[column as usize]);
        let item = if striped {
            Pending::striped(geometry, primary, len_bytes, &holders)
        } else {
            Pending::chained(geometry, primary, len_bytes)
        };
        caches.buffers.push(number, item);
        let mut done = at;
        for cache in caches.buffers.geometry().caches_for(primary) {
            done = done.max(caches.drives[cache].access(at, len_bytes));
        }
        // The write that overflows a region waits for the room.
        while let Some(drives) = caches.buffers.to_wake() {
            drives.iter().for_each(|&d| self.data.drives[d].wake(at));
            done = done.max(self.data.flush(at, &mut caches.buffers, all));
        }
        done
    }
}
