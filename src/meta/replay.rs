//! Reading a log, or a chain of logs, back. Each record comes from whichever copy has it intact.

use std::cell::Cell;
use std::io::{self, ErrorKind};
use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use super::chain::{Chain, Link};
use super::changes::change_drives;
use super::log::Tip;
use super::record::{Address, HEADER_BYTES, Header, Kind, SECTOR_BYTES, decode_body};
use crate::coding::Redundancy;
use crate::coding::checksum;
use crate::drive::{DriveFile, DriveHandle, Generation, MAX_AHEAD_BYTES, evict_all};
use crate::error::{Error, Result};
use crate::ids::PoolId;
use crate::layout::safety::SPARE_REPLICAS;

/// How much of each copy is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Depth {
    /// Every header, and each body once.
    Quick,
    /// Every byte.
    Thorough,
}

struct LogCopy {
    drive: Arc<DriveHandle>,
    /// The log itself, or a mirror of it.
    file: DriveFile,
    /// `None` if the drive gave an error when asked for the file's length.
    len_bytes: Option<u64>,
    /// The offset of the first record that this copy was found to lack.
    bad_from: Option<u64>,
    /// Its drive gave an error, rather than bytes, for the record read last.
    is_unreadable: Cell<bool>,
    /// The offset at which this copy has a valid header other than the one that most copies have.
    /// Nothing after that is taken from it.
    fork: Option<u64>,
}

/// The copies of one log.
pub struct Copies {
    start: Address,
    copies: Vec<LogCopy>,
}

/// The newest commit, and who holds it.
pub struct Found {
    pub tip: Tip,
    /// That commit's changes.
    pub changes: Vec<u8>,
    /// The logs that hold the metadata up to that commit.
    pub chain: Chain,
    /// Drives whose copy is whole, as far as it was read.
    pub replicas: Vec<Arc<DriveHandle>>,
    /// Drives whose copy lacks something that it must once have had.
    pub damaged: Vec<Arc<DriveHandle>>,
    /// Drives that may hold a later commit, but gave errors.
    pub in_doubt: Vec<Arc<DriveHandle>>,
    /// Drives whose copy goes on with other commits, as that of a clone does.
    pub forked: Vec<Arc<DriveHandle>>,
    /// It was read from mirrors, which may lack any number of later commits.
    pub is_from_mirror: bool,
}

impl Found {
    /// Whether the commit is on so few drives that losses which the pool should survive undo it.
    pub fn may_be_undone(&self, redundancy: Redundancy, lost_drives: usize) -> bool {
        !redundancy.is_met_by(self.replicas.len() + lost_drives)
    }

    pub fn changes_drives(&self) -> bool {
        change_drives(&self.changes)
    }

    pub fn is_first_commit(&self) -> bool {
        self.tip.at.offset == self.tip.header.checkpoint_bytes
    }

    /// The generations of the logs that must be kept. Later logs never got as far as a commit.
    /// Those before the chain are needed until a commit of the newest log has reached enough
    /// drives.
    pub fn needed_logs(&self, redundancy: Redundancy) -> RangeInclusive<Generation> {
        let is_safe = !self.is_first_commit() || redundancy.is_met_by(self.replicas.len());
        let oldest = self.chain.links().first().filter(|_| is_safe);
        oldest.map_or(Generation::default(), |link| link.generation)..=self.tip.at.generation
    }
}

fn damaged(at: &Address) -> Error {
    let file = DriveFile::Log(at.generation);
    Error::Corrupt(format!(
        "no copy of {file} is good at byte {}; name the pool's other drives too",
        at.offset
    ))
}

impl LogCopy {
    /// The drive's copy of a log, or its mirror if it has no copy.
    fn new(drive: &Arc<DriveHandle>, generation: Generation) -> LogCopy {
        let measure = |file: DriveFile| drive.queue_read(move |drive| drive.len_bytes(file)).wait();
        let (log, mirror) = (DriveFile::Log(generation), DriveFile::Mirror(generation));
        let (file, len_bytes) = match measure(log) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                measure(mirror).map_or((log, None), |len_bytes| (mirror, Some(len_bytes)))
            }
            measured => (log, measured.ok()),
        };
        LogCopy {
            drive: drive.clone(),
            file,
            len_bytes,
            bad_from: None,
            is_unreadable: Cell::new(false),
            fork: None,
        }
    }

    fn is_mirror(&self) -> bool {
        matches!(self.file, DriveFile::Mirror(_))
    }

    /// Its last record, going by the headers alone.
    fn last_record(&self, start: Address) -> io::Result<Option<Tip>> {
        let mut end = self.len_bytes.ok_or(ErrorKind::Other)?;
        while end > 0 {
            let offset = end.saturating_sub(MAX_AHEAD_BYTES) / SECTOR_BYTES * SECTOR_BYTES;
            let bytes = self.read(&Address { offset, ..start }, 0, end - offset);
            let record = |(index, sector): (usize, &[u8])| {
                let offset = offset + index as u64 * SECTOR_BYTES;
                let at = Address { offset, ..start };
                Header::decode(sector, &at).map(|header| Tip { at, header })
            };
            let sectors = bytes
                .as_ref()
                .ok_or(ErrorKind::Other)?
                .chunks(SECTOR_BYTES as usize);
            if let Some(last) = sectors.enumerate().rev().find_map(record) {
                return Ok(Some(last));
            }
            end = offset;
        }
        Ok(None)
    }

    fn has_commit_after(&self, at: &Address) -> bool {
        (at.offset + SECTOR_BYTES..self.len_bytes.unwrap_or(0))
            .step_by(SECTOR_BYTES as usize)
            .filter_map(|offset| self.header(&Address { offset, ..*at }))
            .any(|header| header.kind.is_commit())
    }

    fn read(&self, at: &Address, skip_bytes: u64, len_bytes: u64) -> Option<Vec<u8>> {
        // The file's length is checked first, so that a bad header can't cause a huge allocation.
        if !self.reaches(at.offset + skip_bytes + len_bytes) {
            return None;
        }
        let offset = at.offset + skip_bytes;
        let read = self
            .drive
            .read_or_give_up(self.file, offset, len_bytes as usize);
        read.inspect_err(|_| self.is_unreadable.set(true)).ok()
    }

    fn reaches(&self, end: u64) -> bool {
        self.len_bytes.is_some_and(|len_bytes| end <= len_bytes)
    }

    fn header(&self, at: &Address) -> Option<Header> {
        Header::decode(&self.read(at, 0, HEADER_BYTES as u64)?, at)
    }

    fn body(&self, at: &Address, header: &Header) -> Option<Vec<u8>> {
        let body = self.read(at, HEADER_BYTES as u64, header.body_bytes)?;
        (checksum(0, &body) == header.body_checksum).then_some(body)
    }

    /// Whether a record's padding is intact. It holds no data, but rot there shows a failing drive.
    fn has_padding(&self, at: &Address, header: &Header, depth: Depth) -> bool {
        let filled_bytes = HEADER_BYTES as u64 + header.body_bytes;
        match depth {
            Depth::Quick => self.reaches(at.offset + header.record_bytes()),
            Depth::Thorough => self
                .read(at, filled_bytes, header.record_bytes() - filled_bytes)
                .is_some_and(|padding| padding.iter().all(|byte| *byte == 0)),
        }
    }
}

impl Copies {
    pub fn new(pool: PoolId, generation: Generation, drives: &[Arc<DriveHandle>]) -> Copies {
        let copy = |drive: &Arc<DriveHandle>| LogCopy::new(drive, generation);
        Copies {
            start: Address {
                pool,
                generation,
                offset: 0,
            },
            copies: drives.iter().map(copy).collect(),
        }
    }

    pub fn generation(&self) -> Generation {
        self.start.generation
    }

    /// The record at `at`, from any copy that has it intact. If a pool was cloned and both went on
    /// with this log, the copies differ. The record that most have is then taken, and a copy with
    /// another is not read any further.
    fn record(&mut self, at: &Address, depth: Depth) -> Option<(Header, Vec<u8>)> {
        let header_of = |copy: &LogCopy| {
            copy.is_unreadable.set(copy.len_bytes.is_none());
            copy.fork.is_none().then(|| copy.header(at))?
        };
        let headers: Vec<Option<Header>> = self.copies.iter().map(header_of).collect();
        let votes = |header: &&Header| headers.iter().filter(|it| **it == Some(**header)).count();
        let chosen = headers.iter().flatten().rev().max_by_key(votes).copied();
        let mut found: Option<(Header, Vec<u8>)> = None;
        for (copy, header) in self.copies.iter_mut().zip(headers) {
            let good = match (header, &found) {
                (None, _) => false,
                _ if header != chosen => {
                    copy.fork = Some(at.offset);
                    false
                }
                (Some(header), Some(_)) => {
                    depth == Depth::Quick || copy.body(at, &header).is_some()
                }
                (Some(header), None) => {
                    found = copy.body(at, &header).map(|body| (header, body));
                    found.is_some()
                }
            };
            let padded = |(header, _): &(Header, Vec<u8>)| copy.has_padding(at, header, depth);
            if !(good && found.as_ref().is_some_and(padded)) {
                // The last commit is read again, once the log has been found to end after it.
                copy.bad_from = Some(copy.bad_from.map_or(at.offset, |it| it.min(at.offset)));
            }
        }
        found
    }

    /// Whether any copy has a commit beyond `at`. Then the record at `at` was
    /// once whole, and is not just the torn end of the log. A mirror is no proof of that, as
    /// several of its records are written at once.
    fn has_commit_after(&self, at: &Address) -> bool {
        let mut copies = self
            .copies
            .iter()
            .filter(|it| it.fork.is_none() && !it.is_mirror());
        copies.any(|copy| copy.has_commit_after(at))
    }

    /// The drives whose copy goes on with other commits than most copies do. One differing record
    /// isn't enough, as a crash may have left it.
    pub fn forked(&self) -> Vec<Arc<DriveHandle>> {
        let goes_on = |copy: &&LogCopy| {
            copy.fork.is_some_and(|offset| {
                copy.has_commit_after(&Address {
                    offset,
                    ..self.start
                })
            })
        };
        self.copies
            .iter()
            .filter(goes_on)
            .map(|copy| copy.drive.clone())
            .collect()
    }

    /// The last commit of each copy that ends with one. It reads only the ends.
    pub fn last_commits(&self) -> impl Iterator<Item = Tip> {
        let ends = self
            .copies
            .iter()
            .filter_map(|copy| copy.last_record(self.start).ok()?);
        ends.filter(|last| last.header.kind.is_commit())
    }

    /// Whether it is certain that the log never got as far as its first commit. It reads only
    /// the end of each copy.
    pub fn lacks_commit(&self) -> bool {
        // Only commits follow a log's first commit, so its last record tells.
        let lacks = |last: Option<Tip>| last.is_none_or(|last| !last.header.kind.is_commit());
        self.copies
            .iter()
            .all(|copy| copy.last_record(self.start).is_ok_and(lacks))
    }

    /// The logs that this one continues. `None` if it has no record at all.
    pub fn bases(&mut self, depth: Depth) -> Result<Option<Chain>> {
        let at = self.start;
        match self.record(&at, depth) {
            Some((header, body)) if header.kind == Kind::Bases => decode_body(&body)
                .and_then(|list| Chain::decode(at.pool, &list))
                .map(Some)
                .ok_or_else(|| damaged(&at)),
            Some(_) => Ok(Some(Chain::empty(at.pool))),
            None if self.has_commit_after(&at) => Err(damaged(&at)),
            None => Ok(None),
        }
    }

    /// Whether some copy has the record `tip`, and none has another record in its place or a later
    /// commit without it, as a clone's log would.
    pub fn agree_on(&self, tip: Tip) -> bool {
        let (with, without): (Vec<&LogCopy>, Vec<&LogCopy>) = self
            .copies
            .iter()
            .partition(|copy| copy.header(&tip.at) == Some(tip.header));
        let goes_on =
            |copy: &&LogCopy| copy.header(&tip.at).is_some() || copy.has_commit_after(&tip.at);
        !with.is_empty() && !without.iter().any(goes_on)
    }

    /// Whether this very record can be read whole.
    pub fn has_whole(&mut self, tip: Tip) -> bool {
        self.record(&tip.at, Depth::Quick)
            .is_some_and(|(header, _)| header == tip.header)
    }

    /// The records that start in `range`, as the log stores them, up to about `limit_bytes`. A
    /// closing commit comes alone, so that a copy which has it is known to have all before it.
    pub fn records(&mut self, range: Range<u64>, limit_bytes: usize) -> Result<Vec<u8>> {
        let (mut at, mut records) = (self.skip_to(range.start), Vec::<u8>::new());
        while at.offset < range.end && records.len() < limit_bytes {
            let (header, body) = self.record(&at, Depth::Quick).ok_or_else(|| damaged(&at))?;
            if header.kind == Kind::Closed && !records.is_empty() {
                break;
            }
            records.extend(header.record(&at, body));
            at = Tip { at, header }.end();
        }
        Ok(records)
    }

    /// Skips to `offset`. Each copy is assumed to be good up to there, unless it is too short.
    fn skip_to(&mut self, offset: u64) -> Address {
        for copy in self.copies.iter_mut().filter(|copy| !copy.reaches(offset)) {
            copy.bad_from.get_or_insert(copy.len_bytes.unwrap_or(0));
        }
        Address {
            offset,
            ..self.start
        }
    }

    /// The record at `at`, and its changes. `None` if no copy has it.
    fn changes(&mut self, at: Address, depth: Depth) -> Result<Option<(Tip, Vec<u8>)>> {
        let Some((header, body)) = self.record(&at, depth) else {
            return Ok(None);
        };
        let changes = match header.kind {
            Kind::Bases => Vec::new(),
            _ => decode_body(&body).ok_or_else(|| damaged(&at))?,
        };
        Ok(Some((Tip { at, header }, changes)))
    }

    /// Passes to `apply` the changes of each record, or of each after `known`. `None` if
    /// there is no commit to end with.
    pub fn read(
        &mut self,
        bases: Chain,
        known: Option<Tip>,
        depth: Depth,
        mut apply: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<Option<Found>> {
        let mut at = self.skip_to(known.map_or(0, |known| known.at.offset));
        let mut last: Option<(Tip, Vec<u8>)> = None;
        while let Some((tip, changes)) = self.changes(at, depth)? {
            if Some(tip) != known {
                apply(&changes)?;
            }
            (at, last) = (tip.end(), Some((tip, changes)));
        }
        if self.has_commit_after(&at) {
            return Err(damaged(&at));
        }
        let Some((tip, changes)) = last.filter(|(tip, _)| tip.header.kind.is_commit()) else {
            return Ok(None);
        };
        let in_doubt = self.in_doubt();
        // Read every copy of the last commit: a crash may have torn some without shortening them.
        self.record(&tip.at, Depth::Thorough);
        // A copy is damaged only if it is bad before this offset. A crash may leave the last record
        // on only some replicas, and if that is the first commit, the rows before it too.
        let sure_bytes = match tip.header.kind {
            Kind::Closed => tip.end().offset,
            _ if tip.at.offset == tip.header.checkpoint_bytes => 0,
            _ => tip.at.offset,
        };
        let mut chain = bases;
        chain.end_with(tip, self.good_until(0), self.good_until(tip.at.offset));
        Ok(Some(Found {
            tip,
            changes,
            chain,
            replicas: self.good_until(tip.at.offset + 1),
            damaged: self.bad_before(sure_bytes),
            in_doubt,
            forked: self.forked(),
            is_from_mirror: self.copies.iter().any(LogCopy::is_mirror),
        }))
    }

    /// Passes the changes of the records that start in `range` to `apply`.
    pub fn read_range(
        &mut self,
        range: Range<u64>,
        depth: Depth,
        mut apply: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut at = self.skip_to(range.start.min(range.end));
        while at.offset < range.end {
            let (tip, changes) = self.changes(at, depth)?.ok_or_else(|| damaged(&at))?;
            apply(&changes)?;
            at = tip.end();
        }
        Ok(())
    }

    /// The drives that gave errors where the log ended, unless so many others
    /// answered that one of them would have any later commit.
    pub fn in_doubt(&self) -> Vec<Arc<DriveHandle>> {
        let unreadable = self.copies.iter().filter(|copy| copy.is_unreadable.get());
        let mut drives: Vec<Arc<DriveHandle>> = unreadable.map(|copy| copy.drive.clone()).collect();
        if self.copies.len() - drives.len() > SPARE_REPLICAS {
            drives.clear();
        }
        drives
    }

    fn drives_where(&self, is_wanted: impl Fn(u64) -> bool) -> Vec<Arc<DriveHandle>> {
        let copies = self.copies.iter();
        let wanted = copies.filter(|copy| is_wanted(copy.bad_from.unwrap_or(u64::MAX)));
        wanted.map(|copy| copy.drive.clone()).collect()
    }

    /// The drives whose copy was not found to lack anything before `offset`.
    pub fn good_until(&self, offset: u64) -> Vec<Arc<DriveHandle>> {
        self.drives_where(|bad_from| bad_from >= offset)
    }

    pub fn bad_before(&self, offset: u64) -> Vec<Arc<DriveHandle>> {
        self.drives_where(|bad_from| bad_from < offset)
    }

    /// The drives whose copy is bad somewhere before `end`. The log may grow meanwhile.
    /// `progress` is told the bytes done, and may stop it.
    pub fn bad_until(
        mut self,
        end: u64,
        mut progress: impl FnMut(u64) -> Result<()>,
    ) -> Result<Vec<Arc<DriveHandle>>> {
        let mut at = self.start;
        while at.offset < end
            && let Some((header, _)) = self.record(&at, Depth::Thorough)
        {
            at = Tip { at, header }.end();
            progress(at.offset)?;
        }
        Ok(self.bad_before(end))
    }
}

/// Reading all the logs of a chain.
impl Chain {
    fn copies_of(&self, link: &Link) -> Copies {
        Copies::new(self.pool(), link.generation, &link.copies)
    }

    /// Passes the changes of each record to `apply`. The newest log may grow meanwhile.
    pub(super) fn read(&self, mut apply: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        self.links().iter().try_for_each(|link| {
            self.copies_of(link)
                .read_range(0..link.len_bytes, Depth::Quick, &mut apply)
        })
    }

    /// The records of `link` from `offset` on. See [`Copies::records`].
    pub fn records(&self, link: &Link, offset: u64, limit_bytes: usize) -> Result<Vec<u8>> {
        self.copies_of(link)
            .records(offset..link.len_bytes, limit_bytes)
    }

    /// Reads every copy from its disk, and returns the drives on which one is bad.
    /// `progress` is told the bytes done and in all, and may stop it.
    pub fn bad_copies(
        &self,
        mut progress: impl FnMut(u64, u64) -> Result<()>,
    ) -> Result<Vec<Arc<DriveHandle>>> {
        let mut bad: Vec<Arc<DriveHandle>> = Vec::new();
        let mut done_bytes: u64 = 0;
        for link in self.links() {
            evict_all(&link.copies, DriveFile::Log(link.generation));
            let progress = |bytes: u64| progress(done_bytes + bytes, self.len_bytes());
            bad.extend(self.copies_of(link).bad_until(link.len_bytes, progress)?);
            done_bytes += link.len_bytes;
        }
        Ok(bad)
    }
}
