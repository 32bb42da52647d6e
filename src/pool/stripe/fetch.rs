//! Reading a block's symbols by the planner's plan, and planning again around every *cell*, a
//! symbol's place in a column, that is unreadable, wrong or slow.

use std::io;
use std::ops::Range;

use super::load::{PATIENCE, RUN_BYTES, Span};
use super::location::BlockLocation;
use super::salvage::Salvage;
use crate::coding::{Cell, Plan, Reach, plan, plan_across, share_of_ring};
use crate::drive::{Cause, Client, Condition, DriveHandle, Request, SLICE};
use crate::error::{Error, Result};
use crate::pool::buffer::Buffer;

/// What was the matter with a cell.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Unreadable,
    /// It failed its checksum.
    Wrong,
    /// This process lacked permission or resources, which says nothing about the drive.
    Blocked,
}

impl Fault {
    pub fn of(error: &io::Error) -> Fault {
        if Cause::of(error).is_obstacle() {
            Fault::Blocked
        } else {
            Fault::Unreadable
        }
    }
}

/// Which drives a read prefers, where several hold the same symbols. It never wakes one for that.
#[derive(Clone, Copy, Debug, Default)]
pub enum Spread {
    /// The fewest, which lets the others sleep.
    #[default]
    None,
    /// The few of one turn. Runs of blocks that are read at once get different turns.
    Turn(u64),
    /// One for each symbol, for a block that is read by itself.
    All,
}

/// One read of one block, with what it has found out so far.
pub struct Fetch<'a> {
    location: &'a BlockLocation,
    /// Who the read is for. Only a user's read gives up on a slow drive and tries others.
    client: Client,
    spread: Spread,
    faults: Vec<(Cell, Fault)>,
}

/// Cells that follow each other both in a column and in the buffer.
struct Run {
    cells: Vec<Cell>,
    offset: u64,
    into: Range<usize>,
}

/// Which bytes of the symbols are read, and where they go.
#[derive(Clone)]
struct Window {
    /// The range that is read of each symbol. The buffer gives each symbol just this much room.
    of_symbol: Range<usize>,
    /// If nothing need be combined, only this part of the buffer is filled.
    of_buffer: Range<usize>,
    verified: bool,
}

impl<'a> Fetch<'a> {
    pub fn new(location: &'a BlockLocation, client: Client) -> Fetch<'a> {
        Fetch {
            location,
            client,
            spread: Spread::None,
            faults: Vec::new(),
        }
    }

    pub fn spread_as(self, spread: Spread) -> Fetch<'a> {
        Fetch { spread, ..self }
    }

    /// Picks the turn by the block's place, for a job that goes through whole groups. The drives
    /// then change every [`RUN_BYTES`] of a column.
    pub fn spread(self) -> Fetch<'a> {
        let block = &self.location.block;
        self.spread_as(Spread::Turn(
            block.group.0.wrapping_add(block.position / RUN_BYTES),
        ))
    }

    /// The cells that it would read first.
    pub fn cells(&self, wanted: &[usize]) -> Vec<Cell> {
        self.plan(wanted).map_or(Vec::new(), |plan| plan.reads)
    }

    /// Adds what [`Fetch::unverified`] would read first.
    pub fn add_spans_under(&self, range: &Range<usize>, spans: &mut Vec<Span>) {
        let location = self.location;
        let wanted = self.symbols_under(range).unwrap_or_default();
        let Some(plan) = self.plan(&wanted) else {
            return;
        };
        for cell in &plan.reads {
            let whole = location.span(location.scheme.symbol_at(*cell));
            let part = if plan.is_copy() {
                range.start.max(whole.start)..range.end.min(whole.end)
            } else {
                whole.clone()
            };
            let in_cell = part.start - whole.start..part.end - whole.start;
            Span::add(spans, location, *cell, in_cell);
        }
    }

    /// The cells that were found to be bad, for the caller to count and mend.
    pub fn faults(&self) -> &[(Cell, Fault)] {
        &self.faults
    }

    /// A buffer with room for all symbols, in which the wanted ones have passed
    /// their checksums.
    pub fn symbols(&mut self, wanted: &[usize]) -> Result<Buffer> {
        let window = Window {
            of_symbol: 0..self.location.symbol_bytes,
            of_buffer: 0..usize::MAX,
            verified: true,
        };
        self.load(wanted, &window)
    }

    /// As [`Fetch::symbols`], with every other copy as a last resort.
    pub fn symbols_or_salvage(&mut self, wanted: &[usize]) -> Result<Buffer> {
        self.symbols(wanted).or_else(|_| {
            let mut salvage = Salvage::new(self.location);
            if salvage.recover(wanted) {
                Ok(salvage.into_symbols())
            } else {
                Err(salvage.error())
            }
        })
    }

    /// A range of the payload, and where it starts in the buffer. Reads as
    /// little as it can, so only the caller's frame checksums vouch for it.
    pub fn unverified(&mut self, range: Range<usize>) -> Result<(Buffer, usize)> {
        let wanted = self.symbols_under(&range)?;
        let symbol_bytes = self.location.symbol_bytes;
        let (of_symbol, start) = match wanted[..] {
            [only] => (
                range.start - only * symbol_bytes..range.end - only * symbol_bytes,
                only * range.len(),
            ),
            _ => (0..symbol_bytes, range.start),
        };
        let window = Window {
            of_symbol,
            of_buffer: start..start + range.len(),
            verified: false,
        };
        Ok((self.load(&wanted, &window)?, start))
    }

    /// The data symbols that hold a range of the payload.
    pub fn symbols_under(&self, range: &Range<usize>) -> Result<Vec<usize>> {
        let block = &self.location.block;
        if range.is_empty() || range.end > block.payload_bytes {
            let what = format!("an extent lies outside block {}", block.id);
            return Err(Error::Corrupt(what));
        }
        Ok(self.location.symbols_under(range).collect())
    }

    /// Columns that are marked as missing are used only if nothing else will do. The mark
    /// may be for one bad cell, so the rest of such a column is often good.
    fn plan(&self, wanted: &[usize]) -> Option<Plan> {
        let has_marks = self.location.block.missing != 0;
        self.plan_among(wanted, false)
            .or_else(|| has_marks.then(|| self.plan_among(wanted, true))?)
    }

    fn plan_among(&self, wanted: &[usize], with_missing: bool) -> Option<Plan> {
        let location = self.location;
        let preferred: u32 = match self.spread {
            Spread::Turn(turn) => share_of_ring(location.scheme, turn),
            Spread::None | Spread::All => u32::MAX,
        };
        let reach_of = |column: usize| -> Option<Reach> {
            let drive = location.columns[column].handle.as_ref();
            let drive = drive.filter(|_| with_missing || !location.is_missing(column))?;
            match drive.condition() {
                Condition::Lost => None,
                Condition::Failed => Some(Reach::Slow),
                _ if drive.is_slow() => Some(Reach::Slow),
                _ if drive.is_asleep() => Some(Reach::Asleep),
                _ if preferred >> column & 1 == 0 => Some(Reach::Busy),
                _ => Some(Reach::Ready),
            }
        };
        let mut columns: Vec<Option<Reach>> = (0..location.columns.len()).map(reach_of).collect();
        let plan_with = |columns: &[Option<Reach>], wanted: &[usize]| {
            let sound = |cell: Cell| self.faults.iter().all(|(faulty, _)| *faulty != cell);
            let reach = |cell: Cell| columns[cell.column].filter(|_| sound(cell));
            let across = matches!(self.spread, Spread::All)
                .then(|| plan_across(location.scheme, &reach, wanted));
            across
                .flatten()
                .or_else(|| plan(location.scheme, &reach, wanted))
        };
        // Wake only drives that would serve the rest of the block too, or reading
        // it bit by bit would wake more than reading it whole.
        if columns.contains(&Some(Reach::Asleep))
            && let Some(whole) = plan_with(&columns, &location.data_symbols())
        {
            for (column, reach) in columns.iter_mut().enumerate() {
                if *reach == Some(Reach::Asleep)
                    && whole.reads.iter().all(|cell| cell.column != column)
                {
                    *reach = Some(Reach::Slow);
                }
            }
        }
        plan_with(&columns, wanted)
    }

    /// Plans and reads until every wanted symbol is there, or no plan is left.
    fn load(&mut self, wanted: &[usize], window: &Window) -> Result<Buffer> {
        let location = self.location;
        let beyond_repair = || Error::BeyondRepair(location.block.id);
        let mut buffer = Buffer::new(location.scheme.symbols() * window.of_symbol.len());
        let mut held = vec![false; location.scheme.symbols()];
        // The rounds are bounded, since each that fails rules out a cell or finds a column slow.
        for _ in 0..=location.columns.len() * (location.scheme.rows() + 2) {
            let plan = self.plan(wanted).ok_or_else(beyond_repair)?;
            let whole = window.verified || !plan.is_copy();
            let is_needed = |cell: &Cell| !held[location.scheme.symbol_at(*cell)];
            let runs = self.runs(plan.reads.iter().copied().filter(is_needed), window, whole);
            let expected: usize = runs.iter().map(|run| run.cells.len()).sum();
            let mut good = 0;
            for cell in self.read_runs(runs, &mut buffer) {
                let symbol = location.scheme.symbol_at(cell);
                if window.verified && !location.is_good(symbol, &buffer[location.span(symbol)]) {
                    self.faults.push((cell, Fault::Wrong));
                } else {
                    held[symbol] = whole;
                    good += 1;
                }
            }
            if good == expected {
                plan.combine(&mut buffer);
                let mut combined = wanted.iter().filter(|it| window.verified && !held[**it]);
                let is_sound =
                    combined.all(|it| location.is_good(*it, &buffer[location.span(*it)]));
                return is_sound.then_some(buffer).ok_or_else(beyond_repair);
            }
        }
        Err(beyond_repair())
    }

    fn runs(&self, cells: impl Iterator<Item = Cell>, window: &Window, whole: bool) -> Vec<Run> {
        let stride = window.of_symbol.len();
        let clip = if whole {
            0..usize::MAX
        } else {
            window.of_buffer.clone()
        };
        let mut runs: Vec<Run> = Vec::new();
        for cell in cells {
            let start = self.location.scheme.symbol_at(cell) * stride;
            let into = start.max(clip.start)..(start + stride).min(clip.end);
            let offset = self.location.offset_of(cell)
                + (window.of_symbol.start + into.start - start) as u64;
            match runs.last_mut() {
                Some(run)
                    if run.cells[0].column == cell.column
                        && run.into.end == into.start
                        && run.offset + run.into.len() as u64 == offset =>
                {
                    run.into.end = into.end;
                    run.cells.push(cell);
                }
                _ => runs.push(Run {
                    cells: vec![cell],
                    offset,
                    into,
                }),
            }
        }
        runs
    }

    /// Reads from all the drives at once, and returns the cells that arrived.
    fn read_runs(&mut self, runs: Vec<Run>, buffer: &mut [u8]) -> Vec<Cell> {
        let mut arrived: Vec<Cell> = Vec::new();
        let mut requests: Vec<(Run, bool, Request<Buffer>)> = Vec::new();
        for run in runs {
            let Some(drive) = &self.location.columns[run.cells[0].column].handle else {
                continue;
            };
            let file = self.location.file(run.cells[0].column);
            if drive.read_if_cached(file, run.offset, &mut buffer[run.into.clone()]) {
                arrived.extend(run.cells);
                continue;
            }
            // The queued read gets a buffer of its own, since it goes on if we stop waiting for it.
            let (offset, mut part) = (run.offset, Buffer::new(run.into.len()));
            drive.wake();
            // The plan has a slow drive in it only if there is no other way, so wait for it.
            let patient = self.client != Client::User || drive.is_slow();
            let read =
                move |drive: &DriveHandle| drive.read(file, offset, &mut part).map(|()| part);
            requests.push((run, patient, drive.queue_read_for(self.client, read)));
        }
        for (run, patient, request) in requests {
            let answer: Option<io::Result<Buffer>> = if patient {
                Some(request.wait())
            } else if request.drive.turns.is_rebuilding() {
                request.wait_unless_slow(PATIENCE + SLICE)
            } else {
                request.wait_unless_slow(PATIENCE)
            };
            match answer {
                Some(Ok(part)) => {
                    buffer[run.into].copy_from_slice(&part);
                    arrived.extend(run.cells);
                }
                Some(Err(error)) => self
                    .faults
                    .extend(run.cells.into_iter().map(|cell| (cell, Fault::of(&error)))),
                None => {}
            }
        }
        arrived
    }
}
