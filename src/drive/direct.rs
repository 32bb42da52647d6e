//! Reading a file from its disk, past every cache of the host.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::DriveFile;

pub const PAGE_BYTES: usize = 4096;
/// About the longest that a scrub spends on one column.
const BYPASS_FOR: Duration = Duration::from_secs(10 * 60);

/// Fills `buffer` from a file that was opened with `O_DIRECT`, which reads only whole pages.
pub fn read_exact(file: &File, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
    let skip_bytes = offset as usize % PAGE_BYTES;
    let wanted = skip_bytes..skip_bytes + buffer.len();
    let len_bytes = wanted.end.next_multiple_of(PAGE_BYTES);
    let mut room: Vec<u8> = vec![0; len_bytes + PAGE_BYTES];
    let start = room.as_ptr().align_offset(PAGE_BYTES);
    let pages = &mut room[start..start + len_bytes];
    let read = || rustix::io::pread(file, &mut *pages, offset - skip_bytes as u64);
    if rustix::io::retry_on_intr(read)? < wanted.end {
        return Err(ErrorKind::UnexpectedEof.into());
    }
    buffer.copy_from_slice(&pages[wanted]);
    Ok(())
}

/// The files to read directly for a while, because their host can't be made to forget them. ZFS
/// has a cache of its own, which `POSIX_FADV_DONTNEED` leaves as it is.
#[derive(Default)]
pub struct Bypassed(Mutex<HashMap<DriveFile, Instant>>);

impl Bypassed {
    pub fn add(&self, file: DriveFile) {
        let mut files = self.0.lock();
        files.retain(|_, since| since.elapsed() < BYPASS_FOR);
        files.insert(file, Instant::now());
    }

    pub fn has(&self, file: DriveFile) -> bool {
        self.0
            .lock()
            .get(&file)
            .is_some_and(|since| since.elapsed() < BYPASS_FOR)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn any_range_is_read_up_to_the_end_of_the_file_and_no_further() {
        let bytes: Vec<u8> = std::iter::repeat_with(|| fastrand::u8(..))
            .take(10_000)
            .collect();
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(&bytes).unwrap();
        for range in [0..1, 48..4096, 4095..8193, 9000..10_000] {
            let mut buffer: Vec<u8> = vec![0; range.len()];
            read_exact(&file, range.start as u64, &mut buffer).unwrap();
            assert_eq!(buffer, bytes[range]);
        }
        let beyond = read_exact(&file, 9999, &mut [0; 2]);
        assert_eq!(beyond.unwrap_err().kind(), ErrorKind::UnexpectedEof);
    }
}
