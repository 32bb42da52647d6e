//! Writes that a program asks to be durable when they return.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use libc::{O_CREAT, O_DIRECT, O_DSYNC, O_SYNC, RWF_DSYNC, RWF_SYNC};
use rustix::fs::copy_file_range;

use crate::harness::*;

const LEN_BYTES: usize = 16 * KIB;

fn open(pool: &Pool, name: &str, flags: i32) -> File {
    let mut options = File::options();
    options.write(true).custom_flags(flags);
    options.open(pool.path(name)).unwrap()
}

fn make_old_file(pool: &Pool) {
    fs::write(pool.path("old"), [1; LEN_BYTES]).unwrap();
    pool.sync();
}

fn after_a_kill(pool: &mut Pool, name: &str) -> Vec<u8> {
    pool.kill();
    pool.mount();
    fs::read(pool.path(name)).unwrap_or_default()
}

#[test]
fn native_asynchronous_writes_are_durable_when_they_complete() {
    let (mut pool, aio) = (Pool::mounted(&[]), Aio::start());
    for direct in [O_DIRECT, 0] {
        for (open_flags, flags) in [(O_DSYNC, 0), (O_SYNC, 0), (0, RWF_DSYNC), (0, RWF_SYNC)] {
            make_old_file(&pool);
            let file = open(&pool, "old", direct | open_flags);
            aio.write(&file, &[2; LEN_BYTES], flags);
            let is_new = after_a_kill(&mut pool, "old") == [2; LEN_BYTES];
            assert!(is_new, "opened {:o}, flags {flags}", direct | open_flags);
        }
    }
}

#[test]
fn io_uring_writes_are_durable_when_they_complete() {
    let mut pool = Pool::mounted(&[]);
    make_old_file(&pool);
    let fio = "fio --name=old --filename=old --ioengine=io_uring --direct=1 --sync=dsync \
               --rw=write --bs=4k --iodepth=4 --size=16k --buffer_pattern=0x02";
    pool.shell(fio).succeeds();
    assert!(after_a_kill(&mut pool, "old") == [2; LEN_BYTES]);
}

#[test]
fn copies_to_a_synchronous_descriptor_are_durable_when_they_return() {
    let mut pool = Pool::mounted(&[]);
    for data_bytes in [LEN_BYTES, 100] {
        for (name, flags) in [("old", O_DSYNC), ("new", O_CREAT | O_SYNC)] {
            let from = File::create_new(pool.path("from")).unwrap();
            from.set_len(LEN_BYTES as u64).unwrap();
            from.write_all_at(&noise(1, data_bytes), 0).unwrap();
            let data = fs::read(pool.path("from")).unwrap();
            make_old_file(&pool);
            let to = open(&pool, name, flags);
            let copied = copy_file_range(&from, None, &to, None, LEN_BYTES);
            assert_eq!(copied, Ok(LEN_BYTES));
            assert!(
                after_a_kill(&mut pool, name) == data,
                "{name}, {data_bytes}"
            );
            pool.shell("rm -f from new").succeeds();
        }
    }
}
