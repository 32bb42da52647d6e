//! What programs that copy sparse files are told.

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::{SeekFrom, seek};

use crate::harness::*;

#[test]
fn holes_and_block_counts_are_whole_pages() {
    let pool = Pool::mounted(&[]);
    let file = File::create_new(pool.path("f")).unwrap();
    file.set_len(100_000).unwrap();
    file.write_all_at(b"odd", 10_001).unwrap();
    assert_eq!(seek(&file, SeekFrom::Data(0)), Ok(8192));
    assert_eq!(seek(&file, SeekFrom::Hole(8192)), Ok(12_288));
    assert_eq!(file.metadata().unwrap().blocks(), 8);
}

/// `tar -S` would store such a file as all hole, without reading it.
#[test]
fn a_file_that_was_stored_to_through_a_mapping_has_blocks() {
    let pool = Pool::mounted(&[]);
    let file = File::create_new(pool.path("f")).unwrap();
    file.set_len(MIB as u64).unwrap();
    let mapping = Mapping::of(&file);
    mapping.store(70_000, 7);
    assert_ne!(file.metadata().unwrap().blocks(), 0);
}
