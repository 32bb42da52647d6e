//! The room that `fallocate` sets aside.

use mendfs::fs::{Allocate, Seek};

use super::*;

const MIB: u64 = 1 << 20;
const GROW: Allocate = Allocate::Room { keep_size: false };
const KEEP: Allocate = Allocate::Room { keep_size: true };

fn noise(len_bytes: u64) -> Vec<u8> {
    let mut data = vec![0; len_bytes as usize];
    fastrand::Rng::with_seed(2).fill(&mut data);
    data
}

#[test]
fn reserved_room_is_kept_from_others_also_across_mounts_and_can_then_be_written() {
    let mut fs = Scratch::new();
    let (first, other) = (fs.file(ROOT, "first"), fs.file(ROOT, "other"));
    let before_bytes = fs.statfs().unwrap().available_bytes;
    let len_bytes = before_bytes * 2 / 3 / MIB * MIB;
    fs.fallocate(first, 0, len_bytes, GROW).unwrap();
    assert_eq!(fs.pool().traffic().column_bytes_written, 0);
    assert_eq!(errno(fs.fallocate(other, 0, len_bytes, GROW)), Errno::NOSPC);
    assert_eq!(fs.stat(other).disk_bytes(), 0);
    fs.reopen(Access::Write);
    assert_eq!(fs.stat(first).disk_bytes(), len_bytes);
    assert!(fs.statfs().unwrap().available_bytes <= before_bytes - len_bytes);
    assert_eq!(fs.seek(first, 0, Seek::Data).unwrap(), None);

    let piece = noise(16 << 10);
    let refusal = (0..).find_map(|index| fs.write(other, index << 14, &piece).err());
    assert_eq!(refusal.unwrap().errno(), Errno::NOSPC);
    let mut order = Vec::from_iter(0..len_bytes >> 14);
    fastrand::Rng::with_seed(1).shuffle(&mut order);
    for index in order {
        fs.write(first, index << 14, &piece).unwrap();
    }
    fs.fsync().unwrap();
    assert_eq!(fs.stat(first).reserved_bytes, 0);
}

#[test]
fn a_byte_is_reserved_from_its_allocation_until_it_is_written_or_cut_off() {
    const LEN: usize = 3000;
    let (fs, mut rng) = (Scratch::new(), fastrand::Rng::with_seed(3));
    let file = fs.file(ROOT, "f");
    // Each byte is a hole, reserved, or data.
    let (mut model, mut size) = (vec![b'h'; LEN + 40], 0);
    for step in 0..4000 {
        let start = rng.usize(..LEN);
        let range = start
            ..start
                + if step % 500 == 499 {
                    LEN - start
                } else {
                    rng.usize(1..5)
                };
        let (offset, len_bytes) = (start as u64, range.len() as u64);
        match rng.u16(..1000) {
            0..2 if start <= size => {
                size = start;
                fs.truncate(file, offset).unwrap();
                model[start..].fill(b'h');
            }
            0..300 => {
                fs.write(file, offset, &vec![1; range.len()]).unwrap();
                size = size.max(range.end);
                model[range].fill(b'd');
            }
            300..500 => {
                fs.fallocate(file, offset, len_bytes, Allocate::Zero { keep_size: true })
                    .unwrap();
                model[range].fill(b'h');
            }
            _ => {
                fs.fallocate(file, offset, len_bytes, KEEP).unwrap();
                model[range]
                    .iter_mut()
                    .filter(|it| **it == b'h')
                    .for_each(|it| *it = b'r');
            }
        }
        if step % 100 == 0 {
            fs.fsync().unwrap();
        }
        while fs.pool().truncate_step().unwrap() {}
        let count = |kind| model.iter().filter(|it| **it == kind).count() as u64;
        let inode = fs.stat(file);
        assert_eq!(
            (inode.reserved_bytes, inode.allocated_bytes),
            (count(b'r'), count(b'd')),
            "step {step}"
        );
    }
    fs.unlink(ROOT, b"f").unwrap();
    fs.forget(file, 1).unwrap();
    assert_eq!(fs.pool().status().reserved_bytes, 0);
}
