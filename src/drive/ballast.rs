//! Files that exist only to take up room on a host, until that room is needed.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::{self, FallocateFlags, Mode, OFlags};
use rustix::io::Errno;

/// Noise is written at most this much at a time, as commits wait behind it.
const MAX_NOISE_BYTES: u64 = 8 << 20;
/// Room is allocated in about so many pieces.
const PIECES: u64 = 64;
const MIN_PIECE_BYTES: u64 = 16 << 10;

/// What a file really takes, up to its length.
pub fn held_bytes(file: &File) -> io::Result<u64> {
    let found = file.metadata()?;
    Ok(found.len().min(found.blocks() * 512))
}

/// A file with no name, which goes with the process. `None` if the host has none.
pub fn unnamed(dir: &File) -> io::Result<Option<File>> {
    let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
    match fs::openat(dir, ".", flags, Mode::RUSR | Mode::WUSR) {
        Err(Errno::NOTSUP | Errno::ISDIR | Errno::INVAL | Errno::NOSYS) => Ok(None),
        opened => Ok(Some(opened?.into())),
    }
}

/// Allocates or cuts the file to `len_bytes`. False if the host can't allocate without
/// writing. ZFS says that it can, and allocates nothing.
pub fn resize(file: &File, len_bytes: u64) -> io::Result<bool> {
    let before_bytes = held_bytes(file)?;
    if len_bytes <= before_bytes {
        return file.set_len(len_bytes).map(|()| true);
    }
    // btrfs frees none of an allocation while the file keeps any part of it.
    let piece_bytes = (len_bytes / PIECES)
        .next_multiple_of(MIN_PIECE_BYTES)
        .max(MIN_PIECE_BYTES);
    let allocate = |start: u64| {
        let more_bytes = piece_bytes.min(len_bytes - start);
        fs::fallocate(file, FallocateFlags::empty(), start, more_bytes)
    };
    let allocated = (before_bytes..len_bytes)
        .step_by(piece_bytes as usize)
        .try_for_each(allocate);
    match allocated {
        Ok(()) if held_bytes(file)? >= len_bytes => Ok(true),
        Ok(()) | Err(Errno::NOTSUP | Errno::NOSYS | Errno::INVAL) => {
            file.set_len(before_bytes).map(|()| false)
        }
        Err(errno) => Err(errno.into()),
    }
}

/// Grows the file towards `len_bytes` with bytes that no host can compress away.
pub fn fill_with_noise(file: &File, len_bytes: u64) -> io::Result<()> {
    let start = file.metadata()?.len();
    let mut noise = vec![0; len_bytes.saturating_sub(start).min(MAX_NOISE_BYTES) as usize];
    fastrand::fill(&mut noise);
    file.write_all_at(&noise, start)?;
    file.sync_data()
}
