//! The seeded requests of the simulated days.

use std::time::Duration;

use fastrand::Rng;

use super::args::{Args, BLOCK_BYTES, DAY, Workload};
use crate::coding::checksum;
use crate::lab::workload::{Zipf, poisson_gap};
use crate::lab::{Error, within};

const MAX_REQUESTS: f64 = 500_000.0;
const BACKUP_START: Duration = Duration::from_secs(3 * 3600);
const STREAM_END: Duration = Duration::from_secs(23 * 3600);
/// Scattered items lie below this address, and large files from it on.
const FIRST_FILE_ADDRESS: u64 = 1 << 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Client {
    Backup,
    Stream,
    Writer,
    Reader,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Request {
    pub at: Duration,
    pub client: Client,
    /// Names a block. Neighbouring addresses share a group.
    pub address: u64,
    pub len_bytes: u64,
}

/// How much of each kind a day holds.
struct Day {
    backup_blocks: u64,
    streaming: Duration,
    stream_blocks: u64,
    writes_per_hour: f64,
    reads_per_hour: f64,
}

impl Day {
    fn new(args: &Args) -> Result<Self, Error> {
        let (backup_bytes, streaming, writes_per_hour, reads_per_hour) = match args.workload {
            Workload::Home => (20 << 30, Duration::from_secs(3 * 3600), 4.0, 0.0),
            Workload::Poisson => (0, Duration::ZERO, 600.0, 1.0),
        };
        let backup_bytes = args.backup.unwrap_or(backup_bytes);
        let streaming = args.streaming.unwrap_or(streaming);
        within("backup-rate", args.backup_rate, 1 << 20..=10 << 30)?;
        let rest_of_day = (DAY - BACKUP_START).as_secs();
        within("backup", backup_bytes, 0..=args.backup_rate * rest_of_day)?;
        within("stream-rate", args.stream_rate, 16 << 10..=1 << 30)?;
        within("streaming", streaming.as_secs(), 0..=STREAM_END.as_secs())?;
        let day = Self {
            backup_blocks: backup_bytes.div_ceil(BLOCK_BYTES),
            streaming,
            stream_blocks: (streaming.as_secs() * args.stream_rate).div_ceil(BLOCK_BYTES),
            writes_per_hour: args.writes_per_hour.unwrap_or(writes_per_hour),
            reads_per_hour: args.reads_per_hour.unwrap_or(reads_per_hour),
        };
        within("writes-per-hour", day.writes_per_hour, 0.0..=20_000.0)?;
        within("reads-per-hour", day.reads_per_hour, 0.0..=20_000.0)?;
        Ok(day)
    }

    fn requests(&self) -> f64 {
        (self.backup_blocks + self.stream_blocks) as f64
            + 24.0 * (self.writes_per_hour + self.reads_per_hour)
    }
}

/// Every request, in order of time.
pub(super) fn generate(args: &Args) -> Result<Vec<Request>, Error> {
    within("request-size", args.request_size, 512..=BLOCK_BYTES)?;
    within("items", args.items, 1..=1_000_000)?;
    within("zipf", args.zipf, 0.0..=4.0)?;
    let day = Day::new(args)?;
    let expected = day.requests() * f64::from(args.days);
    if expected > MAX_REQUESTS {
        return Err(Error::BadParameter(format!(
            "that is about {expected:.0} requests, and the limit is {MAX_REQUESTS}; \
             lower --days, --backup, --streaming or the rates"
        )));
    }
    let mut requests = large_files(args, &day);
    requests.extend(scattered(args, &day));
    requests.sort_by_key(|request| request.at);
    Ok(requests)
}

/// Each night's backup and each evening's stream, all of different blocks.
fn large_files(args: &Args, day: &Day) -> Vec<Request> {
    let stream_start = STREAM_END.saturating_sub(day.streaming);
    let mut requests = Vec::new();
    for midnight in (0..args.days).map(|number| DAY * number) {
        for (client, start, blocks, rate) in [
            (
                Client::Backup,
                BACKUP_START,
                day.backup_blocks,
                args.backup_rate,
            ),
            (
                Client::Stream,
                stream_start,
                day.stream_blocks,
                args.stream_rate,
            ),
        ] {
            for block in 0..blocks {
                let delay = Duration::from_secs_f64((block * BLOCK_BYTES) as f64 / rate as f64);
                requests.push(Request {
                    at: midnight + start + delay,
                    client,
                    address: FIRST_FILE_ADDRESS + requests.len() as u64,
                    len_bytes: BLOCK_BYTES,
                });
            }
        }
    }
    requests
}

fn scattered(args: &Args, day: &Day) -> Vec<Request> {
    let mut rng = Rng::with_seed(args.seed);
    let zipf = Zipf::new(args.items, args.zipf);
    let mut requests = Vec::new();
    for (client, per_hour) in [
        (Client::Writer, day.writes_per_hour),
        (Client::Reader, day.reads_per_hour),
    ] {
        let mut at = poisson_gap(&mut rng, per_hour / 3600.0);
        while at < DAY * args.days {
            // Hashed, or the hottest items would share a disk group and count against DGA.
            let rank = zipf.draw(&mut rng) as u64;
            requests.push(Request {
                at,
                client,
                address: checksum(args.seed, &rank.to_le_bytes()) % FIRST_FILE_ADDRESS,
                len_bytes: args.request_size,
            });
            at = at.saturating_add(poisson_gap(&mut rng, per_hour / 3600.0));
        }
    }
    requests
}
