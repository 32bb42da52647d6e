//! Writing a whole column, or a file of patches, from start to end, in large pieces.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;

use super::write::as_slices;
use crate::drive::{DriveFile, DriveHandle, Request, WriteMark};
use crate::error::{Error, Result};

/// Neighbouring blocks are written together up to this size, for shingled disks.
const WRITE_BYTES: usize = 4 << 20;
/// The most slices in one write. Each keeps its block's buffer alive, and the kernel allows 1024.
const MAX_SLICES: usize = 512;
const WRITES_IN_FLIGHT: usize = 2;

/// Writes one file. Dropping it waits for its writes, so none lands after the caller has moved on.
pub struct ColumnWriter {
    drive: Arc<DriveHandle>,
    file: DriveFile,
    offset: u64,
    parts: Vec<Bytes>,
    len_bytes: usize,
    in_flight: VecDeque<Request<()>>,
    /// Taken before its first write, so that the sync can tell whether any was lost.
    mark: WriteMark,
}

impl ColumnWriter {
    pub fn new(drive: Arc<DriveHandle>, file: DriveFile) -> ColumnWriter {
        ColumnWriter {
            drive,
            file,
            offset: 0,
            parts: Vec::new(),
            len_bytes: 0,
            in_flight: VecDeque::new(),
            mark: WriteMark::now(),
        }
    }

    pub fn drive(&self) -> Arc<DriveHandle> {
        self.drive.clone()
    }

    /// Adds bytes to write at a position. An error may be that of an earlier write.
    pub fn push(&mut self, position: u64, parts: Vec<Bytes>) -> Result<()> {
        if self.offset + self.len_bytes as u64 != position {
            self.flush(WRITES_IN_FLIGHT)?;
            self.offset = position;
        }
        self.len_bytes += parts.iter().map(Bytes::len).sum::<usize>();
        self.parts.extend(parts);
        if self.len_bytes >= WRITE_BYTES || self.parts.len() >= MAX_SLICES {
            self.flush(WRITES_IN_FLIGHT)?;
        }
        Ok(())
    }

    fn flush(&mut self, leave_in_flight: usize) -> Result<()> {
        let (file, offset, parts) = (self.file, self.offset, std::mem::take(&mut self.parts));
        if self.len_bytes > 0 {
            self.offset += std::mem::take(&mut self.len_bytes) as u64;
            let write = move |drive: &DriveHandle| drive.write(file, offset, &as_slices(&parts));
            self.in_flight.push_back(self.drive.queue_write(write));
        }
        while self.in_flight.len() > leave_in_flight
            && let Some(oldest) = self.in_flight.pop_front()
        {
            oldest.wait().map_err(Error::at(self.drive.path()))?;
        }
        Ok(())
    }

    /// Writes the rest, and makes the column durable.
    pub fn finish(&mut self) -> Result<()> {
        self.flush(0)?;
        let (file, mark) = (self.file, self.mark);
        // The empty write makes the file, even if no block uses this column.
        let request = self.drive.queue_write(move |drive| {
            drive.write(file, 0, &[])?;
            drive.sync_since(file, mark)
        });
        request.wait().map_err(Error::at(self.drive.path()))
    }
}

impl Drop for ColumnWriter {
    fn drop(&mut self) {
        for request in self.in_flight.drain(..) {
            let _ = request.wait();
        }
    }
}
