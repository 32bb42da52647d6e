//! The habits of the programs on a NAS: rewriting while listing, seeding, and filling the pool.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::harness::*;

fn traffic(pool: &Pool, field: &str) -> u64 {
    let status = pool.status();
    status["drives"]
        .as_array()
        .unwrap()
        .iter()
        .map(|drive| number(drive, field))
        .sum()
}

#[test]
fn a_listing_ends_though_each_entry_is_made_anew_and_others_list_too() {
    let pool = Pool::mounted(&[]);
    for count in [10, 1500] {
        let dir = pool.path(count.to_string());
        fs::create_dir(&dir).unwrap();
        (0..count).for_each(|n| fs::write(dir.join(n.to_string()), "").unwrap());
        let remake = |(index, entry): (usize, std::io::Result<fs::DirEntry>)| {
            let path = entry.unwrap().path();
            fs::remove_file(&path)
                .and_then(|()| fs::write(&path, ""))
                .unwrap();
            assert!(index % 100 != 0 || fs::read_dir(&dir).unwrap().count() == count);
        };
        assert_eq!(
            fs::read_dir(&dir)
                .unwrap()
                .take(2 * count)
                .enumerate()
                .map(remake)
                .count(),
            count
        );
    }
}

#[test]
fn seeding_reads_at_most_four_times_what_it_asks_for() {
    let mut pool = Pool::mounted(&[]);
    write_noise(&pool.path("file"), 40);
    pool.unmount();
    pool.mount();
    let (file, before_bytes) = (
        File::open(pool.path("file")).unwrap(),
        traffic(&pool, "bytes_read"),
    );
    for piece in [5, 1, 2, 7, 3, 8, 6, 4] {
        for part in 0..16 {
            let offset = (4 * piece + 1) * MIB + part * 16 * KIB;
            file.read_exact_at(&mut [0; 16 * KIB], offset as u64)
                .unwrap();
        }
    }
    let read_bytes = traffic(&pool, "bytes_read") - before_bytes;
    assert!(read_bytes <= 4 * 8 * 256 * KIB as u64, "{read_bytes}");
}

#[test]
fn a_full_pool_refuses_new_files_without_writing_for_each() {
    let pool = Pool::mounted(&["--capacity", "16M", "--policy", "h"]);
    let store =
        |name: String, len_bytes: usize| fs::write(pool.path(name), noise(1, len_bytes)).is_ok();
    for len_bytes in [MIB, 8 * KIB] {
        assert!((0..).any(|n| !store(format!("{len_bytes}-{n}"), len_bytes)));
    }
    let before_bytes = traffic(&pool, "bytes_written");
    let refused = (0..200).filter(|n| !store(n.to_string(), 8 * KIB)).count() as u64;
    let written_bytes = traffic(&pool, "bytes_written") - before_bytes;
    assert!(
        refused > 150 && written_bytes < 200 * 16 * KIB as u64,
        "{refused}, {written_bytes}"
    );
}

#[test]
fn the_bytes_of_a_refused_write_are_never_read() {
    let pool = Pool::mounted(&["--capacity", "8M", "--policy", "h"]);
    let old = noise(2, 2 * MIB);
    fs::write(pool.path("file"), &old).unwrap();
    pool.shell("for size in 1M 4K; do dd if=/dev/urandom of=$size bs=$size || true; done")
        .succeeds();
    let file = File::options().write(true).open(pool.path("file")).unwrap();
    for (offset, len_bytes) in [(0, MIB), (5000, 300_000), (2 * MIB - 70_000, 300_000)] {
        assert!(fs::read(pool.path("file")).unwrap() == old);
        file.write_at(&vec![7; len_bytes], offset as u64)
            .unwrap_err();
    }
    assert!(fs::read(pool.path("file")).unwrap() == old);
}

#[test]
fn the_room_of_a_deleted_file_is_there_as_soon_as_rm_returns() {
    let scratch = Scratch::new();
    let mut pool = Pool::plan(&scratch, "pool", 4);
    for (index, drive) in pool.drives.iter_mut().enumerate() {
        *drive = scratch.disk(&format!("disk{index}"), 16).join("pool");
    }
    pool.offline("create").args(["--policy", "h"]).succeeds();
    pool.mount();
    let (empty_bytes, data) = (pool.available_bytes(), noise(1, 20 * MIB));
    for round in 0..12 {
        fs::write(pool.path("file"), &data).unwrap();
        pool.sync();
        fs::remove_file(pool.path("file")).unwrap();
        if round % 3 == 0 {
            pool.sync();
        }
        if round % 3 != 2 {
            let available_bytes = pool.available_bytes();
            assert!(
                available_bytes > empty_bytes / 10 * 9,
                "{available_bytes} of {empty_bytes}"
            );
        }
    }
}
