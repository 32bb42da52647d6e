//! Reading one log back. Each record comes from whichever copy has it intact.

use std::cell::Cell;
use std::sync::Arc;

use super::log::{MIN_REPLICAS, Tip, WANTED_REPLICAS};
use super::record::{Address, HEADER_BYTES, Header, Kind, SECTOR_BYTES, decode_body};
use crate::coding::checksum;
use crate::drive::{DriveFile, DriveHandle, Generation, MAX_AHEAD_BYTES};
use crate::error::{Error, Result};
use crate::ids::PoolId;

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
    /// `None` if its drive wouldn't say.
    len_bytes: Option<u64>,
    /// The first record that it lacks.
    bad_from: Option<u64>,
    /// Its drive gave an error, rather than bytes, for the record read last.
    is_unreadable: Cell<bool>,
}

/// The copies of one log.
pub struct Copies {
    start: Address,
    copies: Vec<LogCopy>,
}

/// The newest commit, and who holds it.
pub struct Found {
    pub tip: Tip,
    /// Drives whose copy is whole, as far as it was read.
    pub replicas: Vec<Arc<DriveHandle>>,
    /// Drives whose copy lacks something that it must once have had.
    pub damaged: Vec<Arc<DriveHandle>>,
    /// Drives that may hold a later commit, but gave errors.
    pub in_doubt: Vec<Arc<DriveHandle>>,
    /// Every drive that has a copy.
    pub copies: Vec<Arc<DriveHandle>>,
}

fn damaged(at: &Address) -> Error {
    let file = DriveFile::Log(at.generation);
    Error::Corrupt(format!(
        "no copy of {file} is good at byte {}; name the pool's other drives too",
        at.offset
    ))
}

impl LogCopy {
    /// Whether nothing follows `end` but the zeros that were written ahead.
    fn ends_at(&self, end: &Address) -> bool {
        match self.len_bytes.and_then(|len| len.checked_sub(end.offset)) {
            Some(0) => true,
            Some(rest_bytes @ ..=MAX_AHEAD_BYTES) => (self.read(end, 0, rest_bytes))
                .is_some_and(|rest| rest.iter().all(|byte| *byte == 0)),
            _ => false,
        }
    }

    fn read(&self, at: &Address, skip_bytes: u64, len_bytes: u64) -> Option<Vec<u8>> {
        // Checked first, so that no length from a drive can size an allocation.
        if !self.reaches(at.offset + skip_bytes + len_bytes) {
            return None;
        }
        let (file, offset) = (DriveFile::Log(at.generation), at.offset + skip_bytes);
        let read = self.drive.read_or_give_up(file, offset, len_bytes as usize);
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

    /// The padding holds nothing, but rot there is news about the drive.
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
        let file = DriveFile::Log(generation);
        let copy = |drive: &Arc<DriveHandle>| LogCopy {
            drive: drive.clone(),
            len_bytes: (drive
                .queue_read(move |handle| handle.len_bytes(file))
                .wait())
            .ok(),
            bad_from: None,
            is_unreadable: Cell::new(false),
        };
        Copies {
            start: Address {
                pool,
                generation,
                offset: 0,
            },
            copies: drives.iter().map(copy).collect(),
        }
    }

    fn record(&mut self, at: &Address, depth: Depth) -> Option<(Header, Vec<u8>)> {
        let mut found: Option<(Header, Vec<u8>)> = None;
        for copy in &mut self.copies {
            copy.is_unreadable.set(copy.len_bytes.is_none());
            let good = match (copy.header(at), &found) {
                (None, _) => false,
                (Some(header), Some((first, _))) => {
                    header == *first && (depth == Depth::Quick || copy.body(at, &header).is_some())
                }
                (Some(header), None) => {
                    found = copy.body(at, &header).map(|body| (header, body));
                    found.is_some()
                }
            };
            let padded = |(header, _): &(Header, Vec<u8>)| copy.has_padding(at, header, depth);
            if !(good && found.as_ref().is_some_and(padded)) {
                copy.bad_from.get_or_insert(at.offset);
            }
        }
        found
    }

    /// Whether any copy has a commit beyond `at`. Then the record at `at` was
    /// once whole, and is not just the torn end of the log.
    fn has_commit_after(&self, at: &Address) -> bool {
        self.copies.iter().any(|copy| {
            (at.offset + SECTOR_BYTES..copy.len_bytes.unwrap_or(0))
                .step_by(SECTOR_BYTES as usize)
                .filter_map(|offset| copy.header(&Address { offset, ..*at }))
                .any(|header| header.kind != Kind::Rows)
        })
    }

    /// Passes the changes of each record to `apply`. `None` if the log never
    /// got as far as its first commit.
    pub fn read(
        &mut self,
        depth: Depth,
        mut apply: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<Option<Found>> {
        let mut at = self.start;
        let mut tip: Option<Tip> = None;
        while let Some((header, body)) = self.record(&at, depth) {
            apply(&decode_body(&body).ok_or_else(|| damaged(&at))?)?;
            at = tip.insert(Tip { at, header }).end();
        }
        if self.has_commit_after(&at) {
            return Err(damaged(&at));
        }
        let Some(tip) = tip.filter(|tip| tip.header.kind != Kind::Rows) else {
            return Ok(None);
        };
        let in_doubt = self.in_doubt();
        // A crash may have torn it on some replicas, and their lengths don't tell.
        self.record(&tip.at, Depth::Thorough);
        Ok(Some(Found {
            in_doubt,
            ..self.found(tip)
        }))
    }

    /// Passes the changes of each record up to `tip` to `apply`. The log may grow meanwhile.
    pub fn read_until(
        mut self,
        tip: Tip,
        mut apply: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut at = self.start;
        while at.offset <= tip.at.offset {
            let (header, body) = (self.record(&at, Depth::Quick)).ok_or_else(|| damaged(&at))?;
            apply(&decode_body(&body).ok_or_else(|| damaged(&at))?)?;
            at = Tip { at, header }.end();
        }
        Ok(())
    }

    /// The drives that gave errors where the log ended, unless so many others
    /// answered that one of them would have any later commit.
    pub(super) fn in_doubt(&self) -> Vec<Arc<DriveHandle>> {
        let unreadable = self.copies.iter().filter(|copy| copy.is_unreadable.get());
        let mut drives: Vec<Arc<DriveHandle>> = unreadable.map(|copy| copy.drive.clone()).collect();
        if self.copies.len() - drives.len() > WANTED_REPLICAS - MIN_REPLICAS {
            drives.clear();
        }
        drives
    }

    fn found(&self, tip: Tip) -> Found {
        let drives = |wanted: &dyn Fn(u64) -> bool| -> Vec<Arc<DriveHandle>> {
            let copies = self
                .copies
                .iter()
                .filter(|copy| wanted(copy.bad_from.unwrap_or(u64::MAX)));
            copies.map(|copy| copy.drive.clone()).collect()
        };
        // A crash may leave the last record on only some replicas, and if that
        // is the first commit, the rows before it too.
        let sure_bytes = match tip.header.kind {
            Kind::Closed => tip.end().offset,
            _ if tip.at.offset == tip.header.checkpoint_bytes => 0,
            _ => tip.at.offset,
        };
        Found {
            tip,
            replicas: drives(&|bad_from| bad_from > tip.at.offset),
            damaged: drives(&|bad_from| bad_from < sure_bytes),
            in_doubt: self.in_doubt(),
            copies: drives(&|_| true),
        }
    }

    /// The drives whose copy is bad somewhere up to `tip`. The log may grow meanwhile.
    /// `progress` is told the bytes done and in all, and may stop it.
    pub fn bad_until(
        mut self,
        tip: Tip,
        mut progress: impl FnMut(u64, u64) -> Result<()>,
    ) -> Result<Vec<Arc<DriveHandle>>> {
        let mut at = self.start;
        while at.offset <= tip.at.offset
            && let Some((header, _)) = self.record(&at, Depth::Thorough)
        {
            at = Tip { at, header }.end();
            progress(at.offset, tip.end().offset)?;
        }
        let bad = self
            .copies
            .into_iter()
            .filter(|copy| copy.bad_from.is_some());
        Ok(bad.map(|copy| copy.drive).collect())
    }

    /// Whether every copy ends with `tip`. Reads one header of each.
    pub fn end_with(self, tip: Tip) -> Option<Found> {
        let ends_so =
            |copy: &LogCopy| copy.ends_at(&tip.end()) && copy.header(&tip.at) == Some(tip.header);
        self.copies.iter().all(ends_so).then(|| self.found(tip))
    }
}
