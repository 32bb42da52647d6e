//! Looks at a drive's files from outside, and spoils them.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{SeekFrom, seek};

/// The files whose names start with `prefix` (`label`, `log`, `column`), in order.
pub fn drive_files(drive: &Path, prefix: &str) -> Vec<PathBuf> {
    let mut files: Vec<PathBuf> = fs::read_dir(drive)
        .unwrap()
        .map(Result::unwrap)
        .filter(|entry| entry.file_name().to_string_lossy().starts_with(prefix))
        .map(|entry| entry.path())
        .collect();
    files.sort();
    files
}

/// What the drives take from their host filesystems.
pub fn used_bytes(drives: &[PathBuf]) -> u64 {
    let files = drives.iter().flat_map(|drive| drive_files(drive, ""));
    let found = files.filter_map(|file| file.metadata().ok());
    found.map(|file| file.blocks() * 512).sum()
}

/// Flips one bit in every `stride_bytes` of the drive's columns, outside their holes.
pub fn flip_bytes(drive: &Path, stride_bytes: usize) {
    let mut flipped = 0;
    for column in drive_files(drive, "column") {
        let file = File::options().read(true).write(true).open(column).unwrap();
        let mut offset = 0;
        while let Ok(data) = seek(&file, SeekFrom::Data(offset)) {
            let mut byte = [0];
            file.read_exact_at(&mut byte, data).unwrap();
            file.write_all_at(&[byte[0] ^ 0x10], data).unwrap();
            offset = data + stride_bytes as u64;
            flipped += 1;
        }
    }
    assert!(flipped > 0, "{drive:?} holds no data to spoil");
}
