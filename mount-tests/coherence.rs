//! The page cache agrees with the pool, however a file is written.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use rustix::fs::copy_file_range;

use crate::harness::*;

/// Runs `work` in a thread, and `meddle` again and again until that has ended.
fn race(work: impl FnOnce() + Send, mut meddle: impl FnMut()) {
    std::thread::scope(|scope| {
        let worker = scope.spawn(work);
        while !worker.is_finished() {
            meddle();
            std::thread::yield_now();
        }
    });
}

fn open(path: &Path, flags: i32) -> File {
    let mut options = File::options();
    options.read(true).write(true).custom_flags(flags);
    options.open(path).unwrap()
}

#[test]
fn a_completed_asynchronous_write_is_seen_by_cached_readers() {
    let pool = Pool::mounted(&[]);
    let (path, len_bytes) = (pool.path("f"), 256 * KIB);
    fs::write(&path, vec![0; len_bytes]).unwrap();
    let write = || {
        let (aio, direct) = (Aio::start(), open(&path, libc::O_DIRECT));
        for round in 0..600 {
            let data = vec![round as u8; len_bytes];
            aio.write(&direct, &data, 0);
            assert!(fs::read(&path).unwrap() == data, "round {round}");
        }
    };
    race(write, || drop(fs::read(&path).unwrap()));
}

/// Has `write` put counts at the start of a file, while a later byte of the same
/// page is stored to through a mapping. Neither may undo the other.
fn assert_shares_a_page(path: &Path, write: impl Fn(&[u8]) + Send) {
    let file = &open(path, 0);
    file.set_len(8192).unwrap();
    let (mapping, mut stored) = (Mapping::of(file), 0_u8);
    let count = move || {
        for count in 0..5000_u32 {
            let mut found = [0; 4];
            write(&count.to_le_bytes());
            file.read_exact_at(&mut found, 0).unwrap();
            assert_eq!(u32::from_le_bytes(found), count, "a write was undone");
        }
    };
    race(count, || {
        assert_eq!(mapping.load(2000), stored, "a store was undone");
        stored = stored.wrapping_add(1);
        mapping.store(2000, stored);
    });
}

#[test]
fn a_write_only_creator_and_a_mapping_share_a_page() {
    let pool = Pool::mounted(&[]);
    let creator = File::create(pool.path("f")).unwrap();
    assert_shares_a_page(&pool.path("f"), |data| {
        creator.write_all_at(data, 0).unwrap()
    });
}

#[test]
fn a_copy_and_a_mapping_share_a_page() {
    let pool = Pool::mounted(&[]);
    let [from, to] = ["from", "to"].map(|name| File::create_new(pool.path(name)).unwrap());
    assert_shares_a_page(&pool.path("to"), |data| {
        from.write_all_at(data, 0).unwrap();
        let copied = copy_file_range(&from, Some(&mut 0), &to, Some(&mut 0), data.len());
        assert_eq!(copied, Ok(data.len()));
    });
}
