//! Having the hosts read ahead: long runs of columns, in order, into their caches.
//!
//! This keeps each disk's queue full and its head moving one way, at no cost in the daemon's
//! memory. It is only a hint. The read that follows does all the checking. What came from the
//! disk is dropped from the cache afterwards, so that a long read doesn't push out all else.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::location::BlockLocation;
use super::salvage::PAGE_BYTES;
use crate::coding::Cell;
use crate::drive::{Client, DriveFile, DriveHandle, Request, SLICE};
use crate::host::about_to_wait;
use crate::ids::DriveId;

/// How long a user's read waits for one drive before it tries the others.
pub const PATIENCE: Duration = Duration::from_secs(1);
/// How much of a column one set of drives serves before another takes over. At this length a seek
/// costs about a tenth of a run's time.
pub const RUN_BYTES: u64 = 8 << 20;
/// The longest single load, so that other requests get to the disk in between.
const MAX_SPAN_BYTES: u64 = 4 << 20;

/// Ranges of a file on a drive, which are loaded by one request.
#[derive(Clone)]
pub struct Span {
    pub drive: DriveId,
    handle: Arc<DriveHandle>,
    file: DriveFile,
    ranges: Vec<Range<u64>>,
}

impl Span {
    /// Adds part of a cell to a list. It joins its drive's last span if that starts near it.
    pub fn add(spans: &mut Vec<Span>, location: &BlockLocation, cell: Cell, part: Range<usize>) {
        let (at, file) = (&location.columns[cell.column], location.file(cell.column));
        let Some(handle) = &at.handle else { return };
        let [start, end] =
            [part.start, part.end].map(|byte| location.offset_of(cell) + byte as u64);
        let is_near = |last: &&mut Span| {
            last.file == file && end.abs_diff(last.ranges[0].start) <= MAX_SPAN_BYTES
        };
        let on_drive = spans.iter_mut().rfind(|span| span.drive == at.drive);
        let Some(Span { ranges, .. }) = on_drive.filter(is_near) else {
            let (handle, ranges) = (handle.clone(), Vec::from_iter(Some(start..end)));
            return spans.push(Span {
                drive: at.drive,
                handle,
                file,
                ranges,
            });
        };
        let touches =
            |it: &&mut Range<u64>| (it.start..it.end + PAGE_BYTES as u64).contains(&start);
        match ranges.last_mut().filter(touches) {
            Some(last) => last.end = last.end.max(end),
            None => ranges.push(start..end),
        }
    }

    /// Each range's length.
    pub fn lengths(&self) -> impl Iterator<Item = u64> {
        self.ranges.iter().map(|range| range.end - range.start)
    }

    /// Whether its drive is awake, and answers in time.
    pub fn is_prompt(&self) -> bool {
        !self.handle.is_asleep() && !self.handle.is_slow()
    }
}

/// Spans on their way into the hosts' caches. Dropping it calls off those that haven't begun.
pub struct Loading {
    client: Client,
    requests: Mutex<Vec<(Span, Request<bool>)>>,
    from_disks: Mutex<Vec<Span>>,
    _wanted: Arc<()>,
}

impl Loading {
    pub fn start(spans: &[Span], client: Client) -> Loading {
        let wanted = Arc::new(());
        let start = |span: &Span| {
            let (ranges, wanted) = (span.ranges.clone(), Arc::downgrade(&wanted));
            let request = span.handle.queue_load(client, span.file, ranges, wanted);
            (span.clone(), request)
        };
        Loading {
            client,
            requests: Mutex::new(spans.iter().map(start).collect()),
            from_disks: Mutex::default(),
            _wanted: wanted,
        }
    }

    /// Waits for the loads. A user's read gives up on a drive that stops answering.
    pub fn wait(&self) {
        if self.requests.try_lock().is_some_and(|left| left.is_empty()) {
            return;
        }
        about_to_wait();
        for (span, request) in self.requests.lock().drain(..) {
            let answer = match self.client {
                Client::User if span.handle.turns.is_rebuilding() => {
                    request.wait_while_answering(PATIENCE + SLICE)
                }
                Client::User => request.wait_while_answering(PATIENCE),
                Client::Rebuild | Client::Upkeep => Some(request.wait()),
            };
            if let Some(Ok(true)) = answer {
                self.from_disks.lock().push(span);
            }
        }
    }
}

impl Drop for Loading {
    fn drop(&mut self) {
        for span in self.from_disks.get_mut().drain(..) {
            span.handle.queue_unload(span.file, span.ranges);
        }
    }
}
