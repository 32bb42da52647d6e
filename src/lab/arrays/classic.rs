//! Update-in-place arrays, on the pool's own codes and read planner.
//!
//! A stripe is one chunk of each drive, coded as one scheme's symbols. Under RDP
//! a symbol is a block; otherwise it is the whole chunk, and a small access works
//! on the same block of every symbol. A request moves one block, or one chunk in
//! a large access.

use std::io;
use std::ops::Range;

use super::Args;
use super::drives::{Drives, xor};
use super::workload::{Shape, Store, Traffic};
use crate::coding::{self, Cell, Code, Mode, Reach, Redundancy, Scheme, encode};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// One XOR parity, on the last drive.
    Raid4,
    /// Reed-Solomon P and Q, moving on by one drive with each stripe.
    Raid6,
    /// Reed-Solomon P and Q, on the last two drives.
    Raid4Pq,
    /// Row and diagonal parity, on the last two drives.
    Rdp,
}

impl Kind {
    pub const ALL: [Kind; 4] = [Kind::Raid4, Kind::Raid6, Kind::Raid4Pq, Kind::Rdp];

    fn name(self) -> &'static str {
        ["raid4", "raid6", "raid4pq", "rdp"][self as usize]
    }

    /// RAID4 is Mode-M's code with one copy of each symbol.
    fn scheme(self, drives: usize) -> Option<Scheme> {
        match self {
            Kind::Raid4 => Scheme::new(Mode::M, Code::Rs, Redundancy::TWO, drives),
            Kind::Raid6 | Kind::Raid4Pq => Scheme::new(Mode::H, Code::Rs, Redundancy::TWO, drives),
            Kind::Rdp => Scheme::new(Mode::H, Code::Rdp, Redundancy::TWO, drives),
        }
    }
}

pub(super) struct Array {
    kind: Kind,
    write_xor: bool,
    scheme: Scheme,
    drives: Drives,
    chunk_bytes: usize,
    symbols_per_chunk: usize,
    stripes: u64,
}

/// The part of a stripe that an access works on: the same range of each symbol.
struct Window {
    stripe: u64,
    start: usize,
    len_bytes: usize,
    /// The data symbols accessed: one, or all.
    symbols: Range<usize>,
    /// How many neighbouring symbols one request moves.
    run: usize,
}

impl Window {
    /// Where a symbol lies in a buffer of this window.
    fn of(&self, symbol: usize) -> Range<usize> {
        symbol * self.len_bytes..(symbol + 1) * self.len_bytes
    }

    /// Where the request that starts at a symbol lies.
    fn request(&self, symbol: usize) -> Range<usize> {
        symbol * self.len_bytes..(symbol + self.run) * self.len_bytes
    }
}

impl Array {
    pub fn create(kind: Kind, write_xor: bool, args: &Args) -> io::Result<Array> {
        let scheme = kind
            .scheme(args.drives)
            .ok_or(io::ErrorKind::InvalidInput)?;
        Ok(Array {
            kind,
            write_xor,
            scheme,
            drives: Drives::create(args)?,
            chunk_bytes: args.chunk_bytes(),
            symbols_per_chunk: scheme.symbols() / args.drives,
            stripes: args.drive_size / args.chunk_bytes() as u64,
        })
    }

    fn symbol_bytes(&self) -> usize {
        self.chunk_bytes / self.symbols_per_chunk
    }

    fn stripe_bytes(&self) -> usize {
        self.scheme.data_symbols() * self.symbol_bytes()
    }

    fn window(&self, offset: u64, len_bytes: usize) -> Window {
        let (stripe_bytes, symbol_bytes) = (self.stripe_bytes(), self.symbol_bytes());
        let within = (offset % stripe_bytes as u64) as usize;
        let first = within / symbol_bytes;
        let large = len_bytes == stripe_bytes;
        Window {
            stripe: offset / stripe_bytes as u64,
            start: within % symbol_bytes,
            len_bytes: len_bytes.min(symbol_bytes),
            symbols: first..first + len_bytes.div_ceil(symbol_bytes),
            run: if large { self.symbols_per_chunk } else { 1 },
        }
    }

    /// The drive and the offset of a symbol's part of the window.
    fn locate(&self, window: &Window, symbol: usize) -> (usize, u64) {
        let turn = match self.kind {
            Kind::Raid6 => window.stripe as usize,
            _ => 0,
        };
        let drive = (symbol / self.symbols_per_chunk + turn) % self.scheme.width();
        let within = symbol % self.symbols_per_chunk * self.symbol_bytes() + window.start;
        (
            drive,
            window.stripe * self.chunk_bytes as u64 + within as u64,
        )
    }

    fn survives(&self, window: &Window, symbol: usize) -> bool {
        self.drives.works(self.locate(window, symbol).0)
    }

    fn buffer(&self, window: &Window) -> Vec<u8> {
        vec![0; self.scheme.symbols() * window.len_bytes]
    }

    /// A buffer of the window with the wanted symbols read or rebuilt.
    fn fetch(&mut self, window: &Window, wanted: &[usize]) -> io::Result<Vec<u8>> {
        let reach = |cell: Cell| {
            let symbol = self.scheme.symbol_at(cell);
            let stored = cell.column == symbol / self.symbols_per_chunk;
            (stored && self.survives(window, symbol)).then_some(Reach::Ready)
        };
        let plan = coding::plan(self.scheme, &reach, wanted)
            .ok_or_else(|| io::Error::other("too many drives have failed"))?;
        let run_start = |&cell| self.scheme.symbol_at(cell) / window.run * window.run;
        let mut requests: Vec<_> = plan.reads.iter().map(run_start).collect();
        requests.dedup();
        let mut buffer = self.buffer(window);
        for symbol in requests {
            let (drive, offset) = self.locate(window, symbol);
            self.drives
                .read(drive, offset, &mut buffer[window.request(symbol)])?;
        }
        plan.combine(&mut buffer);
        Ok(buffer)
    }

    /// Writes to a failed drive are dropped: the parity stands for them.
    fn put(&mut self, window: &Window, symbol: usize, bytes: &[u8]) -> io::Result<()> {
        let (drive, offset) = self.locate(window, symbol);
        if self.drives.works(drive) {
            self.drives.write(drive, offset, bytes)?;
        }
        Ok(())
    }

    fn write_stripe(&mut self, window: &Window, bytes: &[u8]) -> io::Result<()> {
        let mut buffer = self.buffer(window);
        buffer[..bytes.len()].copy_from_slice(bytes);
        encode(self.scheme, &mut buffer);
        (0..self.scheme.symbols())
            .step_by(window.run)
            .try_for_each(|symbol| self.put(window, symbol, &buffer[window.request(symbol)]))
    }

    /// The parity symbols that change with a data symbol. Under RDP that can be
    /// two of Q: the data's diagonal, and that of the row parity it changes.
    fn dependants(&self, symbol: usize) -> Vec<usize> {
        let mut unit = vec![0; self.scheme.symbols()];
        unit[symbol] = 1;
        encode(self.scheme, &mut unit);
        let parity = self.scheme.data_symbols()..self.scheme.symbols();
        parity.filter(|&symbol| unit[symbol] != 0).collect()
    }

    /// Read, modify, write. The codes are linear, so the change in the parity is
    /// the parity of the change.
    fn write_block(&mut self, window: &Window, bytes: &[u8]) -> io::Result<()> {
        let target = window.symbols.start;
        let mut parity = self.dependants(target);
        parity.retain(|&symbol| self.survives(window, symbol));
        if parity.is_empty() {
            return self.put(window, target, bytes);
        }
        let mut wanted = vec![target];
        if !self.write_xor {
            wanted.extend(&parity);
        }
        let old = self.fetch(window, &wanted)?;
        let mut change = self.buffer(window);
        change[window.of(target)].copy_from_slice(&xor(&old[window.of(target)], bytes));
        encode(self.scheme, &mut change);
        for symbol in parity {
            let delta = &change[window.of(symbol)];
            if self.write_xor {
                let (drive, offset) = self.locate(window, symbol);
                self.drives.write_xor(drive, offset, delta)?;
            } else {
                self.put(window, symbol, &xor(&old[window.of(symbol)], delta))?;
            }
        }
        self.put(window, target, bytes)
    }
}

impl Store for Array {
    fn shape(&self) -> Shape {
        Shape {
            name: self.kind.name(),
            write_xor: self.write_xor,
            tolerated_failures: if self.kind == Kind::Raid4 { 1 } else { 2 },
            stripe_bytes: self.stripe_bytes(),
            stripes: self.stripes,
        }
    }

    fn read(&mut self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        let window = self.window(offset, out.len());
        let buffer = self.fetch(&window, &window.symbols.clone().collect::<Vec<_>>())?;
        out.copy_from_slice(&buffer[window.of(window.symbols.start).start..][..out.len()]);
        Ok(())
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let window = self.window(offset, bytes.len());
        match window.symbols.len() {
            1 => self.write_block(&window, bytes),
            _ => self.write_stripe(&window, bytes),
        }
    }

    fn fail(&mut self, drive: usize) -> io::Result<()> {
        self.drives.fail(drive);
        Ok(())
    }

    fn take_traffic(&mut self) -> Traffic {
        std::mem::take(&mut self.drives.traffic)
    }
}
