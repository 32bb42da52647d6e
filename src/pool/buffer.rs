//! Large buffers, reused. Fresh memory costs a page fault for every 4 KiB, which
//! is more than the copy into it.

use std::ops::{Deref, DerefMut};

use bytes::Bytes;
use parking_lot::Mutex;

/// Smaller buffers aren't kept, since the allocator reuses them well enough.
const MIN_REUSED_BYTES: usize = 64 << 10;
const MAX_SPARE_BYTES: usize = 160 << 20;
const PAGE_BYTES: usize = 4096;
const HUGE_PAGE_BYTES: usize = 2 << 20;

/// The unused buffers. Those returned last come last, and are the likeliest to be in a CPU cache.
static SPARE: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

/// A buffer that isn't zeroed: it starts with whatever its last user left in it.
pub struct Buffer {
    memory: Vec<u8>,
    len_bytes: usize,
}

fn alignment(size: usize) -> usize {
    if size >= HUGE_PAGE_BYTES {
        HUGE_PAGE_BYTES
    } else {
        PAGE_BYTES
    }
}

/// Asks for huge pages where they fit. A direct write then pins one page instead
/// of hundreds, and reaches the disk as one request.
fn fresh(size: usize) -> Vec<u8> {
    let mut memory: Vec<u8> = vec![0; size];
    if size >= HUGE_PAGE_BYTES {
        let start = memory.as_ptr().addr().wrapping_neg() % HUGE_PAGE_BYTES;
        let part = &mut memory[start..][..size - HUGE_PAGE_BYTES];
        // SAFETY: the range is ours, and this advice changes no byte of it.
        unsafe { libc::madvise(part.as_mut_ptr().cast(), part.len(), libc::MADV_HUGEPAGE) };
    }
    memory
}

impl Buffer {
    pub fn new(len_bytes: usize) -> Buffer {
        if len_bytes < MIN_REUSED_BYTES {
            let memory = vec![0; len_bytes];
            return Buffer { memory, len_bytes };
        }
        // Rounding up makes buffers easier to reuse, and pages that are never touched cost nothing.
        let size = len_bytes.next_power_of_two() + alignment(len_bytes.next_power_of_two());
        let mut spare = SPARE.lock();
        let place = spare.iter().rposition(|memory| memory.len() == size);
        let reused = place.map(|at| spare.remove(at));
        drop(spare);
        let memory = reused.unwrap_or_else(|| fresh(size));
        Buffer { memory, len_bytes }
    }

    /// A large buffer starts on a page, so that drives can write straight from it.
    fn start(&self) -> usize {
        if self.memory.len() < MIN_REUSED_BYTES {
            0
        } else {
            self.memory.as_ptr().addr().wrapping_neg() % alignment(self.memory.len())
        }
    }

    /// Changes the length. Only the first `keep_bytes` are sure to keep their contents.
    pub fn resize(&mut self, len_bytes: usize, keep_bytes: usize) {
        if len_bytes > self.memory.len() - self.start() {
            let mut larger = Buffer::new(len_bytes);
            larger[..keep_bytes].copy_from_slice(&self[..keep_bytes]);
            *self = larger;
        }
        self.len_bytes = len_bytes;
    }

    pub fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if self.memory.len() < MIN_REUSED_BYTES {
            return;
        }
        let mut spare = SPARE.lock();
        spare.push(std::mem::take(&mut self.memory));
        let mut spare_bytes: usize = spare.iter().map(Vec::len).sum();
        while spare_bytes > MAX_SPARE_BYTES {
            spare_bytes -= spare.remove(0).len();
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.memory[self.start()..][..self.len_bytes]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        let start = self.start();
        &mut self.memory[start..][..self.len_bytes]
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

pub fn copy_to_bytes(data: &[u8]) -> Bytes {
    if data.len() < MIN_REUSED_BYTES {
        return Bytes::copy_from_slice(data);
    }
    let mut buffer = Buffer::new(data.len());
    buffer.copy_from_slice(data);
    buffer.freeze()
}
