//! Reading, writing and comparing the bytes of files, without touching their holes.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;

use rustix::fs::{self, Advice, OFlags, SeekFrom};
use rustix::io::Errno;

use super::root::open_file;
use super::stat::Stat;
use crate::digest::{Digest, PAGE_BYTES, is_blank};
use crate::drive::read_directly;

/// How much is read or written with one call.
const CHUNK_BYTES: u64 = 1 << 20;
/// A direct read has no read-ahead, so it must be long to keep a disk busy.
const DIRECT_CHUNK_BYTES: u64 = 8 << 20;
/// Linux cuts each request to read ahead to the disk's limit, which is this by default.
const ADVICE_BYTES: u64 = 128 << 10;
/// So many runs of a file's data are measured for the plan, and all after them counts as data.
const MAX_MEASURED_RUNS: usize = 16_384;

/// An open file, and the size that it had then.
pub struct Contents {
    file: File,
    size_bytes: u64,
    has_holes: bool,
}

impl Contents {
    pub fn new(file: File, stat: &Stat) -> Contents {
        // A small file is read whole, which is quicker than asking for its holes.
        let has_holes = stat.allocated_bytes < stat.size_bytes && stat.size_bytes > CHUNK_BYTES;
        Contents {
            file,
            size_bytes: stat.size_bytes,
            has_holes,
        }
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    /// The first offset from `offset` on that may hold data, or the size.
    fn next_data(&self, offset: u64) -> io::Result<u64> {
        if !self.has_holes || offset >= self.size_bytes {
            return Ok(offset);
        }
        match fs::seek(&self.file, SeekFrom::Data(offset)) {
            Ok(found) => Ok(found.clamp(offset, self.size_bytes)),
            Err(Errno::NXIO) => Ok(self.size_bytes),
            Err(Errno::INVAL | Errno::NOTSUP) => Ok(offset),
            Err(errno) => Err(errno.into()),
        }
    }

    fn chunk_at(&self, start: u64, len_bytes: u64) -> Option<Range<u64>> {
        Some(start..self.size_bytes.min(start + len_bytes)).filter(|it| !it.is_empty())
    }

    fn read(&self, range: &Range<u64>, buffer: &mut Vec<u8>) -> io::Result<()> {
        buffer.resize((range.end - range.start) as usize, 0);
        self.file.read_exact_at(buffer, range.start)
    }

    /// Reads the first chunk from `offset` on that may hold data. `None` if there is no more.
    pub fn read_next(&self, offset: u64, buffer: &mut Vec<u8>) -> io::Result<Option<Range<u64>>> {
        let range = self.chunk_at(self.next_data(offset)?, CHUNK_BYTES);
        range
            .map(|it| self.read(&it, buffer).map(|()| it))
            .transpose()
    }

    /// Has the disk start to read a range into the cache, in one run.
    pub fn load(&self, offset: u64, len_bytes: u64) {
        let range = self.chunk_at(offset, len_bytes).unwrap_or_default();
        for start in range.step_by(ADVICE_BYTES as usize) {
            let _ = fs::fadvise(
                &self.file,
                start,
                NonZeroU64::new(ADVICE_BYTES),
                Advice::WillNeed,
            );
        }
    }

    /// Waits for the end of what [`Contents::load`] has asked for.
    pub fn await_load(&self, offset: u64, len_bytes: u64) {
        if let Some(range) = self.chunk_at(offset, len_bytes) {
            // An error shows again when the bytes are copied.
            let _ = self.file.read_at(&mut [0], range.end - 1);
        }
    }

    /// Drops from the cache all before `end`, so that a long move doesn't push out all else.
    pub fn unload(&self, end: u64) {
        let _ = fs::fadvise(&self.file, 0, NonZeroU64::new(end), Advice::DontNeed);
    }

    /// The digest of both files, if their bytes are equal. `goes_on` is asked after each chunk.
    pub fn digest_if_equal(
        &self,
        other: &Contents,
        goes_on: impl Fn() -> bool,
    ) -> io::Result<Option<u64>> {
        if self.size_bytes != other.size_bytes {
            return Ok(None);
        }
        let (mut ours, mut theirs) = (Vec::<u8>::new(), Vec::<u8>::new());
        let (mut offset, mut digest) = (0, Digest::default());
        loop {
            // A file that can't be read is equal to no other.
            let Ok(their_data) = other.next_data(offset) else {
                return Ok(None);
            };
            let start = self.next_data(offset)?.min(their_data);
            let Some(range) = self.chunk_at(start, CHUNK_BYTES) else {
                return Ok(Some(digest.finish(self.size_bytes)));
            };
            self.read(&range, &mut ours)?;
            if other.read(&range, &mut theirs).is_err() || ours != theirs {
                return Ok(None);
            }
            digest.add(start, &ours);
            offset = range.end;
            if !goes_on() {
                return Err(ErrorKind::Interrupted.into());
            }
        }
    }

    /// The digest of a synced file as its disk holds it. `note_read` is told each chunk's length,
    /// and says whether to go on.
    pub fn digest_from_disk(&self, note_read: impl Fn(u64) -> bool) -> io::Result<u64> {
        // ZFS has a cache of its own, which only a direct read gets past. Other filesystems
        // refuse direct reads, and need the advice.
        self.unload(0);
        let mut is_direct = fs::fcntl_setfl(&self.file, OFlags::DIRECT).is_ok();
        let (mut offset, mut digest, mut buffer) = (0, Digest::default(), Vec::<u8>::new());
        while let Some(range) = self.chunk_at(self.next_data(offset)?, DIRECT_CHUNK_BYTES) {
            buffer.resize((range.end - range.start) as usize, 0);
            if is_direct && read_directly(&self.file, range.start, &mut buffer).is_err() {
                is_direct = false;
                fs::fcntl_setfl(&self.file, OFlags::empty())?;
            }
            if !is_direct {
                self.read(&range, &mut buffer)?;
            }
            digest.add(range.start, &buffer);
            offset = range.end;
            if !note_read(buffer.len() as u64) {
                return Err(ErrorKind::Interrupted.into());
            }
        }
        Ok(digest.finish(self.size_bytes))
    }
}

/// About how many bytes a copy of a file writes. Room that `fallocate` has set aside counts as
/// allocated, and only seeking shows that it holds no data, so a large file is asked for its holes.
pub fn data_bytes_at(dir: impl AsFd, name: &OsStr, stat: &Stat) -> u64 {
    let most_bytes = stat.data_bytes();
    let measure = |file: File| {
        let (mut offset, mut sum_bytes): (u64, u64) = (0, 0);
        for _ in 0..MAX_MEASURED_RUNS {
            let start = match fs::seek(&file, SeekFrom::Data(offset)) {
                Err(Errno::NXIO) => return Ok(sum_bytes),
                start => start?,
            };
            offset = fs::seek(&file, SeekFrom::Hole(start))?;
            sum_bytes += offset.saturating_sub(start);
        }
        Ok(sum_bytes + stat.size_bytes.saturating_sub(offset))
    };
    if most_bytes <= CHUNK_BYTES {
        return most_bytes;
    }
    let measured = open_file(dir, name).and_then(measure);
    measured.map_or(most_bytes, |bytes| bytes.min(most_bytes))
}

/// Writes all but the pages of zeros, which stay holes. Gives the end of the last write, or 0.
pub fn write_sparsely(file: &File, offset: u64, bytes: &[u8]) -> io::Result<u64> {
    let blanks: Vec<bool> = bytes.chunks(PAGE_BYTES).map(is_blank).collect();
    let (mut start, mut written_end): (usize, u64) = (0, 0);
    for run in blanks.chunk_by(bool::eq) {
        let end = bytes.len().min(start + run.len() * PAGE_BYTES);
        if !run[0] {
            file.write_all_at(&bytes[start..end], offset + start as u64)?;
            written_end = offset + end as u64;
        }
        start = end;
    }
    Ok(written_end)
}
