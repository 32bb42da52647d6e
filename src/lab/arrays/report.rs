//! The results, as JSON, a table and a chart.

use std::fmt;

use serde::Serialize;

use super::{Access, Args, Row};
use crate::lab::chart::Chart;
use crate::units::format_size;

const ACCESS_NAMES: [&str; 4] = ["small read", "small write", "large read", "large write"];
const ACCESS_INITIALS: [&str; 4] = ["SR", "SW", "LR", "LW"];

#[derive(Clone, Debug, Serialize)]
pub struct Report {
    pub drives: usize,
    pub drive_bytes: u64,
    pub block_bytes: u64,
    /// A drive's share of a stripe.
    pub chunk_bytes: u64,
    pub accesses: usize,
    pub latency_seconds: f64,
    pub seed: u64,
    /// By array, then failures, then access. RAID4 has none for two failures.
    pub rows: Vec<Row>,
}

impl Report {
    pub(super) fn new(args: &Args, rows: Vec<Row>) -> Report {
        Report {
            drives: args.drives,
            drive_bytes: args.drive_size,
            block_bytes: args.block_size,
            chunk_bytes: args.chunk_bytes() as u64,
            accesses: args.accesses,
            latency_seconds: args.latency.as_secs_f64(),
            seed: args.seed,
            rows,
        }
    }

    /// The time of every row: a cluster of bars per access and failure count.
    pub fn chart(&self) -> Chart {
        let clusters = || {
            Access::ALL
                .into_iter()
                .flat_map(|a| (0..=2).map(move |f| (a, f)))
        };
        let name = |(access, failed)| format!("{} {failed}", ACCESS_INITIALS[access as usize]);
        let chart = Chart::bars(
            &format!(
                "{} random accesses on {} drives",
                self.accesses, self.drives
            ),
            "small or large read or write, and failed drives",
            "milliseconds",
            clusters().map(name),
        );
        let arrays = self.rows.chunk_by(|a, b| a.label() == b.label());
        arrays.fold(chart, |chart, rows| {
            let milliseconds = |cluster| {
                let row = rows.iter().find(|row| (row.access, row.failed) == cluster);
                row.map_or(f64::NAN, |row| row.seconds * 1e3)
            };
            chart.bar(&rows[0].label(), clusters().map(milliseconds))
        })
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [drive, block, chunk] =
            [self.drive_bytes, self.block_bytes, self.chunk_bytes].map(format_size);
        let (drives, accesses, latency_ms) =
            (self.drives, self.accesses, self.latency_seconds * 1e3);
        writeln!(
            f,
            "{drives} drives of {drive}, {accesses} random accesses, {latency_ms:.3} ms of latency per request."
        )?;
        writeln!(
            f,
            "A small access is {block}; a large one is a stripe, {chunk} of each data drive."
        )?;
        write!(f, "\n{:23}", "")?;
        ACCESS_NAMES
            .iter()
            .try_for_each(|name| write!(f, "{name:>22}"))?;
        write!(f, "\n{:17}failed", "array")?;
        write!(f, "{}", "  reads writes      ms".repeat(ACCESS_NAMES.len()))?;
        for line in self.rows.chunks(Access::ALL.len()) {
            write!(f, "\n{:17}{:6}", line[0].label(), line[0].failed)?;
            for row in line {
                let (reads, writes) = (row.reads_per_access, row.writes_per_access);
                write!(f, " {reads:6.2} {writes:6.2} {:7.1}", row.seconds * 1e3)?;
            }
        }
        f.write_str(
            "\n\nReads and writes are requests to drives, per access; ms is for all the accesses,\n\
             with the scratch files in the page cache. Every byte read was checked.\n\
             An RDP small write changes the diagonal of its block and that of its row parity,\n\
             so it needs a fourth write unless one of the two is the unstored diagonal.\n\
             The mendfs rows are a real pool. It gathers writes into blocks, and its figures include\n\
             the commit and compaction that follow them. It alone waits for the disk to sync.\n",
        )
    }
}
