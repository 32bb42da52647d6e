//! The loop that moves the files: which go next, where to, and when a batch is settled.
//!
//! It works in rounds, because a disk may be both a source and a destination, and is quick only in
//! long runs. In each round all the source disks first read their share into the cache at once, and
//! then all that is written. A large file takes many rounds, and may span batches.

use std::time::Duration;

use rustix::process::{Resource, getrlimit};

use super::batch::settle;
use super::context::Context;
use super::copy::{Copied, Copy, SMALL_BYTES};
use super::ends::Direction;
use super::forecast::{Disk, NAME_BYTES, budget_limit};
use super::inventory::{Inventory, Item};
use super::ledger::Setback;
use super::parallel::in_parallel;
use super::plan::{pool_model, usable_bytes};
use super::queue::Queue;
use super::survey::disk_of;
use crate::error::Result;

/// A round reads up to this much from all disks together, which must fit in the cache.
const ROUND_BYTES: u64 = 256 << 20;
/// A round opens up to so many files, if the process may.
const ROUND_NAMES: u64 = 4096;
const BATCH_BYTES: u64 = 1 << 30;
const BATCH_NAMES: usize = 16_384;
/// A batch is settled once it has one part in so many of the room. The files that are on their way
/// may take twice that, unless there is only one, so that no disk fills up meanwhile.
const BATCH_PARTS: u64 = 8;
/// Small files are copied by so many threads, since each of their calls waits for the daemon.
const COPYING_THREADS: usize = 4;
/// Room may come back late, as when the pool must compact. It is awaited so many times so long.
const ROOM_WAITS: usize = 10;
const ROOM_WAIT: Duration = Duration::from_millis(500);

/// One source disk, and the files that are on their way from it.
struct Lane<'a> {
    disk: Disk,
    queue: Queue<'a>,
    copies: Vec<Copy<'a>>,
}

/// What the destinations can still take, less what has been promised to copies.
#[derive(Default)]
struct Room {
    /// Each destination's filesystem, and its room.
    left: Vec<(u64, u64)>,
    /// Their room together, when it was measured.
    measured_bytes: u64,
    promised_bytes: u64,
}

impl Room {
    fn cost_bytes(item: &Item) -> u64 {
        item.new_bytes() + NAME_BYTES * u64::from(item.new_bytes() > 0)
    }

    /// The destination with the most room, and that room.
    fn roomiest(&self) -> (usize, u64) {
        let rooms = self.left.iter().map(|(_, bytes)| *bytes).enumerate();
        rooms
            .rev()
            .max_by_key(|(_, bytes)| *bytes)
            .unwrap_or_default()
    }

    /// Whether a file that fits must wait until others have given their room back.
    fn is_busy_for(&self, item: &Item) -> bool {
        self.promised_bytes > 0
            && self.promised_bytes + Room::cost_bytes(item) > self.measured_bytes / BATCH_PARTS * 2
    }

    /// Destinations on one filesystem share its room.
    fn promise(&mut self, destination: usize, bytes: u64) {
        self.promised_bytes += bytes;
        let filesystem = self.left[destination].0;
        for (_, left_bytes) in self.left.iter_mut().filter(|it| it.0 == filesystem) {
            *left_bytes = left_bytes.saturating_sub(bytes);
        }
    }
}

pub struct Mover<'a> {
    context: Context<'a>,
    lanes: Vec<Lane<'a>>,
    room: Room,
    batch: Vec<Copied<'a>>,
    /// The bytes and the names that have been started on since the last batch was settled.
    started: (u64, usize),
    batch_bytes: u64,
    round_names: usize,
}

impl<'a> Mover<'a> {
    pub fn new(
        context: Context<'a>,
        inventory: &'a Inventory,
        disks: &[Disk],
    ) -> Result<Mover<'a>> {
        let lane = |disk: &Disk| {
            Queue::new(inventory, disk).map(|queue| Lane {
                disk: *disk,
                queue,
                copies: Vec::new(),
            })
        };
        let open_files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        Ok(Mover {
            context,
            lanes: disks.iter().map(lane).collect::<Result<_>>()?,
            room: Room::default(),
            batch: Vec::new(),
            started: (0, 0),
            batch_bytes: 0,
            round_names: ROUND_NAMES.min(open_files / 2) as usize,
        })
    }

    pub fn run(mut self) -> Result<()> {
        self.measure()?;
        let mut waits: usize = 0;
        loop {
            self.context.ledger.advance(0)?;
            let is_full = self.started.0 >= self.batch_bytes || self.started.1 >= BATCH_NAMES;
            if !is_full && self.start_round(true)? {
                self.copy_round()?;
            } else if self.started != (0, 0) {
                self.settle()?;
            } else if self.lanes.iter().all(|lane| lane.queue.is_empty()) {
                return Ok(());
            } else if self.start_round(false)? {
                // The tightest disks have no file that fits, so the others go first.
                self.copy_round()?;
            } else if waits < ROOM_WAITS {
                waits += 1;
                std::thread::sleep(ROOM_WAIT);
                let before_bytes = self.room.roomiest().1;
                self.measure()?;
                if self.room.roomiest().1 > before_bytes {
                    waits = 0;
                }
            } else {
                self.give_up_one()?;
            }
        }
    }

    fn measure(&mut self) -> Result<()> {
        let ends = self.context.ends;
        let pool = pool_model(ends, true)?;
        self.room = Room::default();
        for (number, root) in ends.destinations.iter().map(|it| it.root()).enumerate() {
            let bytes = match ends.direction {
                _ if self.context.make_staging(number)?.is_none() => 0,
                Direction::In => pool.available_bytes,
                Direction::Out => usable_bytes(root.space()?),
            };
            self.room.left.push((root.filesystem(), bytes));
            self.room.measured_bytes = self.room.measured_bytes.saturating_add(bytes);
        }
        self.batch_bytes = (self.room.measured_bytes / BATCH_PARTS).clamp(1, BATCH_BYTES);
        for Lane { disk, copies, .. } in &mut self.lanes {
            // A disk that has failed keeps its last figure, and its files are listed one by one.
            disk.space = ends.sources[disk.number].space().unwrap_or(disk.space);
            disk.budget_bytes = pool.budget_on(disk.filesystem).filter(|_| !ends.keeps);
            for copy in copies {
                self.room.promise(copy.destination, copy.remaining_bytes());
                disk.count_as_freed(&copy.item);
            }
        }
        Ok(())
    }

    /// Gives each disk that is due its share of a round. False if nothing can be copied now.
    fn start_round(&mut self, keeps_order: bool) -> Result<bool> {
        self.lanes
            .sort_by_key(|lane| lane.disk.budget_bytes.unwrap_or(u64::MAX));
        let waiting = self.lanes.iter().filter(|lane| !lane.queue.is_empty());
        let limit_bytes = budget_limit(waiting.map(|lane| &lane.disk)).filter(|_| keeps_order);
        let is_due = |disk: &Disk| {
            limit_bytes.is_none_or(|limit| disk.budget_bytes.is_some_and(|it| it <= limit))
        };
        let takes_part = |lane: &&Lane<'_>| {
            !lane.copies.is_empty() || (!lane.queue.is_empty() && is_due(&lane.disk))
        };
        let parts = self.lanes.iter().filter(takes_part).count().max(1);
        let share_bytes = (ROUND_BYTES.min(self.batch_bytes) / parts as u64).max(1);
        let share_names = (self.round_names / parts).max(1);
        for lane in &mut self.lanes {
            let (mut left_bytes, mut names) = (share_bytes, 0);
            let mut give_turn = |copy: &mut Copy<'_>| {
                // The survey's figure is too low for a file that has grown, or is stored compressed.
                copy.turn_bytes = left_bytes.max(SMALL_BYTES);
                left_bytes = left_bytes.saturating_sub(copy.remaining_bytes());
                names += copy.item.links.len();
                left_bytes > 0 && names < share_names
            };
            let mut has_share_left = true;
            for copy in &mut lane.copies {
                has_share_left = give_turn(copy);
            }
            while has_share_left && is_due(&lane.disk) {
                let (destination, room_bytes) = self.room.roomiest();
                let Some(item) = lane.queue.take(|it| Room::cost_bytes(it) <= room_bytes)? else {
                    break;
                };
                if self.room.is_busy_for(&item) {
                    lane.queue.put_back(item);
                    break;
                }
                self.room.promise(destination, Room::cost_bytes(&item));
                lane.disk.count_as_freed(&item);
                let mut copy = Copy::new(self.context, item, destination);
                has_share_left = give_turn(&mut copy);
                lane.copies.push(copy);
            }
            self.started.0 += share_bytes - left_bytes;
            self.started.1 += names;
        }
        Ok(self.lanes.iter().any(|lane| !lane.copies.is_empty()))
    }

    fn copy_round(&mut self) -> Result<()> {
        // A pool reads ahead by itself, in the order of its disks.
        if self.context.ends.direction == Direction::In {
            let threads = self.lanes.len();
            for failed in in_parallel(&mut self.lanes, threads, Lane::load) {
                self.set_back(failed)?;
            }
        }
        let lanes = self.lanes.iter_mut().enumerate();
        let copies = lanes.flat_map(|(lane, it)| it.copies.drain(..).map(move |copy| (lane, copy)));
        let (small, large): (Vec<_>, Vec<_>) = copies.partition(|it| it.1.item.bytes < SMALL_BYTES);
        let advance = |(lane, mut copy): (usize, Copy<'a>)| (lane, copy.advance(), copy);
        // Large files are written one after another, so that each lies in long runs.
        let mut turns = in_parallel(large, 1, advance);
        turns.extend(in_parallel(small, COPYING_THREADS, advance));
        let mut failed: Vec<(Item, Setback)> = Vec::new();
        for (lane, outcome, copy) in turns {
            match outcome {
                Ok(Some(copied)) => self.batch.push(copied),
                Ok(None) => self.lanes[lane].copies.push(copy),
                Err(setback) => failed.push((copy.item, setback)),
            }
        }
        // Whatever went wrong may be put right by settling the batch, so a second try waits for that.
        if failed.iter().any(|it| matches!(it.1, Setback::Again(_))) {
            self.started.1 = BATCH_NAMES;
        }
        self.set_back(failed)
    }

    fn settle(&mut self) -> Result<()> {
        self.started = (0, 0);
        if !self.batch.is_empty() {
            let failed = settle(self.context, std::mem::take(&mut self.batch))?;
            self.set_back(failed)?;
            // A filesystem may count the room of deleted files only once that is durable. If the
            // sync fails, those files may come back, and the next run finds their copies.
            let sources = &self.context.ends.sources;
            let shared = self
                .lanes
                .iter()
                .map(|it| it.disk)
                .filter(|it| it.budget_bytes.is_some() && !it.has_plenty());
            in_parallel(shared, sources.len(), |disk| {
                drop(sources[disk.number].sync())
            });
        }
        self.measure()
    }

    /// Queues the files that get another try, and leaves the others.
    fn set_back(&mut self, failed: Vec<(Item, Setback)>) -> Result<()> {
        let sources = &self.context.ends.sources;
        for (mut item, setback) in failed {
            let disk = disk_of(sources, item.links[0].source);
            let lane = self.lanes.iter_mut().find(|it| it.disk.number == disk);
            match (setback, lane) {
                // A file may lose the race for a name to each other source in turn.
                (Setback::Again(_), Some(lane)) if item.setbacks <= sources.len() => {
                    item.setbacks += 1;
                    lane.queue.try_again(item);
                }
                (setback, _) => self.context.leave(&item.links, setback)?,
            }
        }
        Ok(())
    }

    fn give_up_one(&mut self) -> Result<()> {
        let why = match self.context.ends.direction {
            Direction::In => "the pool has no room for it",
            Direction::Out => "no target has room for it",
        };
        for lane in &mut self.lanes {
            if let Some(item) = lane.queue.take_hopeless()? {
                return self.context.leave(&item.links, Setback::Left(why.into()));
            }
        }
        Ok(())
    }
}

impl Lane<'_> {
    /// Reads this round's share into the cache, and gives the files that can't be opened.
    fn load(&mut self) -> Vec<(Item, Setback)> {
        let mut failed: Vec<(Item, Setback)> = Vec::new();
        self.copies.retain_mut(|copy| {
            let loaded = copy.load();
            loaded
                .map_err(|setback| failed.push((copy.item.clone(), setback)))
                .is_ok()
        });
        let (last, others) = self.copies.split_last().unzip();
        let large = others
            .unwrap_or_default()
            .iter()
            .filter(|it| it.item.bytes >= SMALL_BYTES);
        large.chain(last).for_each(Copy::await_load);
        failed
    }
}
