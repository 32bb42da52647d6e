//! An array that keeps only each block's size and mode, and what repairing it costs.

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroU64;
use std::time::Duration;

use super::report::{Outcome, RAID6, Safety, Traffic};
use super::{Args, Write};
use crate::coding::{Cell, Code, Mode, Reach, Redundancy, Scheme, plan};
use crate::lab::Error;
use crate::layout::pairing::{Decision, Set, set_of};
use crate::layout::policy::{Conversion, Fill, Ingest, Policy, Reencoder};

/// How long the array rests between the last write and the failure.
const REST: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy)]
struct Block {
    mode: Mode,
    payload_bytes: usize,
}

/// A mode's scheme, and the mean symbols moved to mend one block.
struct Price {
    scheme: Scheme,
    /// With one drive lost, and with two.
    symbols_read: [f64; 2],
    /// With one lost, how many symbols each drive that is read gives.
    sources: Vec<usize>,
}

impl Price {
    fn new(mode: Mode, drives: usize) -> Option<Self> {
        let scheme = Scheme::new(mode, Code::Rs, Redundancy::TWO, drives)?;
        let mean_reads = |losses: Vec<u32>| {
            let reads = losses.iter().map(|&lost| {
                let reach = |cell: Cell| (lost >> cell.column & 1 == 0).then_some(Reach::Ready);
                Some(plan(scheme, &reach, &scheme.symbols_in(lost))?.reads.len())
            });
            Some(reads.sum::<Option<usize>>()? as f64 / losses.len() as f64)
        };
        let singles = (0..drives).map(|a| 1 << a);
        let pairs = (0..drives).flat_map(|a| (0..a).map(move |b| 1 << a | 1 << b));
        let symbols_read = [mean_reads(singles.collect())?, mean_reads(pairs.collect())?];
        let reach = |cell: Cell| (cell.column != 0).then_some(Reach::Ready);
        let reads = plan(scheme, &reach, &scheme.symbols_in(1))?.reads;
        let sources = reads.chunk_by(|a, b| a.column == b.column);
        Some(Self {
            scheme,
            sources: sources.map(<[Cell]>::len).collect(),
            symbols_read,
        })
    }
}

/// The fixed facts of the array under test.
pub(super) struct Array<'a> {
    args: &'a Args,
    prices: Vec<Price>,
}

impl<'a> Array<'a> {
    pub fn new(args: &'a Args) -> Result<Self, Error> {
        let prices = Mode::ALL.iter().map(|&mode| Price::new(mode, args.drives));
        let prices = prices.collect::<Option<_>>().ok_or_else(|| {
            Error::BadParameter(format!(
                "no code spans {} drives; change --drives",
                args.drives
            ))
        })?;
        Ok(Self { args, prices })
    }

    /// RAID-6, and each policy under which `writes` fit.
    pub fn outcomes(&self, writes: &[Write]) -> BTreeMap<String, Outcome> {
        let raid6 = vec![self.uncompressed(); self.args.addresses()];
        let used: BTreeSet<_> = writes.iter().map(|write| write.address).collect();
        let whole = self.traffic(&raid6);
        let used_only = self.traffic(&raid6[..used.len()]);
        let whole_seconds = self.safety(&raid6, false).seconds;
        let outcome = |blocks: &[Block], may_patch: bool| {
            let mut modes = BTreeMap::from(Mode::ALL.map(|mode| (mode, 0)));
            for block in blocks {
                *modes.entry(block.mode).or_default() += block.payload_bytes as u64;
            }
            let safety = self.safety(blocks, may_patch);
            Outcome::new(
                self.traffic(blocks),
                whole,
                used_only,
                (safety, whole_seconds),
                modes,
            )
        };
        let mut outcomes = BTreeMap::from([(RAID6.to_owned(), outcome(&raid6, false))]);
        for policy in Policy::ALL {
            let blocks = match policy {
                Policy::Paper => self.pair(writes),
                _ => FreeSpace::new(self, policy).replay(writes),
            };
            outcomes.extend(blocks.map(|blocks| {
                (
                    policy.to_string(),
                    outcome(&blocks, policy != Policy::Paper),
                )
            }));
        }
        outcomes
    }

    /// With one drive lost, and with two.
    fn traffic(&self, blocks: &[Block]) -> [Traffic; 2] {
        [1, 2].map(|lost: usize| {
            let (mut read, mut written) = (0.0, 0);
            for block in blocks {
                let price = &self.prices[block.mode.index()];
                let symbol_bytes = price.scheme.symbol_bytes(block.payload_bytes);
                read += symbol_bytes as f64 * price.symbols_read[lost - 1];
                written += (symbol_bytes * price.scheme.rows() * lost) as u64;
            }
            Traffic {
                bytes_read: read.round() as u64,
                bytes_written: written,
            }
        })
    }

    /// The first pass after one loss. It takes as long as the replacement's writes, or as the
    /// reads if those are slower when the other drives share them equally.
    fn safety(&self, blocks: &[Block], may_patch: bool) -> Safety {
        let bytes_per_second = self.args.mbps * 1e6;
        let seek_bytes = (self.args.seek_ms / 1e3 * bytes_per_second) as usize;
        let (mut first, mut second, mut head_bytes) = (Traffic::default(), Traffic::default(), 0);
        for block in blocks {
            let Price {
                scheme, sources, ..
            } = &self.prices[block.mode.index()];
            let symbol_bytes = scheme.symbol_bytes(block.payload_bytes);
            let bytes_read = (sources.iter().sum::<usize>() * symbol_bytes) as u64;
            let column_bytes = (scheme.rows() * symbol_bytes) as u64;
            let patch = scheme.with_patch(0).filter(|_| may_patch);
            first.bytes_read += bytes_read;
            if patch.is_some_and(|patch| patch.mixed_symbol().is_some()) {
                first.bytes_written += symbol_bytes as u64;
                second.bytes_read += bytes_read;
                second.bytes_written += column_bytes;
            } else {
                first.bytes_written += column_bytes;
            }
            // A head passes over the symbols that it doesn't need, or seeks if that is quicker.
            for symbols in sources {
                head_bytes += symbols * symbol_bytes
                    + seek_bytes.min((scheme.rows() - symbols) * symbol_bytes);
            }
        }
        let busiest_bytes = first
            .bytes_written
            .max((head_bytes / (self.args.drives - 1)) as u64);
        Safety {
            seconds: busiest_bytes as f64 / bytes_per_second,
            traffic: first,
            later_traffic: second,
        }
    }

    fn uncompressed(&self) -> Block {
        Block {
            mode: Mode::H,
            payload_bytes: self.args.block_size as usize,
        }
    }

    fn payload_bytes(&self, write: &Write) -> usize {
        (self.args.block_size as f64 * write.ratio).ceil() as usize
    }

    fn column_bytes(&self, block: Block) -> u64 {
        let scheme = self.prices[block.mode.index()].scheme;
        scheme.column_bytes(block.payload_bytes)
    }

    fn raw_bytes(&self, block: Block) -> u64 {
        self.column_bytes(block) * self.args.drives as u64
    }

    /// Replays `writes` under pair matching.
    fn pair(&self, writes: &[Write]) -> Option<Vec<Block>> {
        let segment_bytes = 2 * self.column_bytes(self.uncompressed());
        let mut sets = vec![Set::with_segments(segment_bytes, self.args.segments); self.args.sets];
        let set_count = NonZeroU64::new(sets.len() as u64)?;
        let mut offsets = vec![None; self.args.addresses()];
        let mut addresses = BTreeMap::new();
        let mut blocks: Vec<Option<Block>> = vec![None; offsets.len()];
        for write in writes {
            let index = set_of(write.address as u64, set_count) as usize;
            let set = &mut sets[index];
            if let Some(offset) = offsets[write.address] {
                set.remove(offset).ok()?;
            }
            let payload_bytes = self.payload_bytes(write);
            let as_mode = Mode::ALL.map(|mode| Block {
                mode,
                payload_bytes,
            });
            let lens = as_mode.map(|block| self.column_bytes(block));
            let (mode, offset) = match set.decide(lens) {
                Decision::Place { mode, offset } => (mode, offset),
                Decision::Shrink { offset, .. } => {
                    let address: usize = addresses.remove(&(index, offset))?;
                    let neighbour = blocks[address].as_mut()?;
                    neighbour.mode = Mode::H;
                    let moved = set.shrink(offset, self.column_bytes(*neighbour)).ok()?;
                    offsets[address] = Some(moved);
                    addresses.insert((index, moved), address);
                    (Mode::H, set.best_fit(lens[Mode::H.index()])?)
                }
                Decision::Full => return None,
            };
            set.insert(offset, lens[mode.index()]).ok()?;
            offsets[write.address] = Some(offset);
            addresses.insert((index, offset), write.address);
            blocks[write.address] = Some(as_mode[mode.index()]);
        }
        Some(blocks.into_iter().flatten().collect())
    }
}

/// The array under a policy that may put a block anywhere.
struct FreeSpace<'a> {
    array: &'a Array<'a>,
    policy: Policy,
    /// Payload bytes by address, for each mode.
    blocks: [BTreeMap<usize, usize>; 3],
    fill: Fill,
    ingest: Ingest,
    reencoder: Reencoder,
}

impl<'a> FreeSpace<'a> {
    fn new(array: &'a Array<'a>, policy: Policy) -> Self {
        let fill = Fill {
            mirrored_bytes: 0,
            capacity_bytes: array.raw_bytes(array.uncompressed()) * array.args.addresses() as u64,
            used_bytes: 0,
            payload_bytes: [0; 3],
            redundancy: Redundancy::TWO,
            width: array.args.drives,
        };
        Self {
            array,
            policy,
            blocks: Default::default(),
            fill,
            ingest: Ingest::default(),
            reencoder: Reencoder::default(),
        }
    }

    /// The blocks after `writes` and a rest, or `None` if they don't fit.
    fn replay(mut self, writes: &[Write]) -> Option<Vec<Block>> {
        for write in writes {
            self.write(write)?;
            self.reencode(write.at, false)?;
        }
        self.reencode(writes.last()?.at + REST, true)?;
        let in_mode = |mode: Mode| {
            let payloads = self.blocks[mode.index()].values();
            payloads.map(move |&payload_bytes| Block {
                mode,
                payload_bytes,
            })
        };
        Some(Mode::ALL.into_iter().flat_map(in_mode).collect())
    }

    fn write(&mut self, write: &Write) -> Option<()> {
        for mode in Mode::ALL {
            if let Some(old) = self.take(mode, write.address) {
                self.ingest.release(write.at, old.payload_bytes as u64);
            }
        }
        let block = Block {
            mode: self.policy.mode_for(&self.fill, &self.ingest, write.at),
            payload_bytes: self.array.payload_bytes(write),
        };
        self.ingest.record(write.at, block.payload_bytes as u64);
        self.put(write.address, block);
        while self.fill.used_bytes > self.fill.capacity_bytes {
            let adaptive = self.policy == Policy::Adaptive;
            self.convert(Reencoder::urgent(&self.fill).filter(|_| adaptive)?)?;
        }
        Some(())
    }

    fn reencode(&mut self, now: Duration, idle: bool) -> Option<()> {
        // Padding can make a step in a tiny array wider than the hysteresis.
        for _ in 0..2 * self.array.args.addresses() {
            match self.reencoder.next(&self.fill, &self.ingest, now, idle) {
                Some(conversion) if self.policy == Policy::Adaptive => self.convert(conversion)?,
                _ => break,
            }
        }
        Some(())
    }

    fn convert(&mut self, Conversion { from, to }: Conversion) -> Option<()> {
        let address = *self.blocks[from.index()].keys().next()?;
        let block = self.take(from, address)?;
        self.put(address, Block { mode: to, ..block });
        Some(())
    }

    fn put(&mut self, address: usize, block: Block) {
        self.blocks[block.mode.index()].insert(address, block.payload_bytes);
        self.fill.payload_bytes[block.mode.index()] += block.payload_bytes as u64;
        self.fill.used_bytes += self.array.raw_bytes(block);
    }

    fn take(&mut self, mode: Mode, address: usize) -> Option<Block> {
        let payload_bytes = self.blocks[mode.index()].remove(&address)?;
        let block = Block {
            mode,
            payload_bytes,
        };
        self.fill.payload_bytes[mode.index()] -= payload_bytes as u64;
        self.fill.used_bytes -= self.array.raw_bytes(block);
        Some(block)
    }
}
