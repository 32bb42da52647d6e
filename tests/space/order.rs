//! Files that were written out of order are put in order once they have stopped changing.

use std::time::Duration;

use mendfs::fs::Fs;
use mendfs::ids::Ino;
use mendfs::layout::policy::Policy;
use mendfs::meta::Limit;
use mendfs::pool::Taker;

use crate::rig::{KIB, MIB, Rig, noise};

const PIECE_BYTES: usize = 8 * KIB;
const FILE_BYTES: usize = 4 * MIB;

/// Writes all pieces of some noise in no order, as a torrent arrives.
fn scatter(rig: &Rig, ino: Ino, seed: u64) -> Vec<u8> {
    let contents = noise(seed, FILE_BYTES);
    let mut pieces = Vec::from_iter(contents.chunks(PIECE_BYTES).enumerate());
    fastrand::Rng::with_seed(seed).shuffle(&mut pieces);
    for (index, piece) in pieces {
        rig.fs
            .write(ino, (index * PIECE_BYTES) as u64, piece)
            .unwrap();
    }
    rig.fs.fsync().unwrap();
    contents
}

/// How many runs of a file lie in one block each.
fn runs(rig: &Rig, ino: Ino) -> usize {
    let all = rig
        .pool()
        .view(|state| state.db().extents(ino, 0..u64::MAX, Limit::MAX));
    all.unwrap().chunk_by(|a, b| a.block() == b.block()).count()
}

fn runs_in_order(rig: &Rig) -> usize {
    FILE_BYTES.div_ceil(rig.status().block_bytes as usize)
}

#[test]
fn a_scattered_file_is_put_in_order_after_a_remount_with_its_clone_and_its_snapshot() {
    let mut rig = Rig::new(Policy::H, 64);
    let [ino, clone] = ["file", "clone"].map(|name| rig.create(name).unwrap());
    let contents = scatter(&rig, ino, 1);
    while rig.fs.getattr(clone).unwrap().size_bytes < FILE_BYTES as u64 {
        let done_bytes = rig.fs.getattr(clone).unwrap().size_bytes;
        rig.fs
            .copy_range((ino, done_bytes), (clone, done_bytes), u64::MAX)
            .unwrap();
    }
    let snapshot = rig.pool().snapshots().take(Taker::User(None)).unwrap();
    rig.pass(Duration::from_secs(10));
    assert!(runs(&rig, ino) > 400, "it may still be changing");
    let before = rig.status();

    rig.reopen_without(0..0);
    rig.rest();
    assert_eq!(
        [ino, clone].map(|it| runs(&rig, it)),
        [runs_in_order(&rig); 2]
    );
    let after = rig.status();
    assert_eq!(
        (after.compressed_bytes, after.snapshot_bytes),
        (before.compressed_bytes, 0)
    );
    for fs in [&rig.fs, &Fs::of_snapshot(rig.pool(), snapshot.id)] {
        for file in [ino, clone] {
            assert!(fs.read(file, 0, 2 * FILE_BYTES).unwrap() == contents);
        }
    }
    rig.verify();
}

#[test]
fn a_file_that_keeps_changing_is_soon_left_as_it_is() {
    let mut rig = Rig::new(Policy::H, 64);
    let ino = rig.create("image").unwrap();
    let was_ordered = (0..8).map(|seed| {
        scatter(&rig, ino, seed);
        (0..10).for_each(|_| rig.pass(Duration::from_secs(60)));
        runs(&rig, ino) == runs_in_order(&rig)
    });
    assert_eq!(
        Vec::from_iter(was_ordered),
        [true, true, false, false, false, false, false, false]
    );
    rig.pass(Duration::from_hours(1));
    assert_eq!(runs(&rig, ino), runs_in_order(&rig));
}

#[test]
fn a_file_that_is_in_order_is_not_rewritten() {
    let mut rig = Rig::new(Policy::H, 64);
    let ino = rig.create("file").unwrap();
    for seed in 0..2 {
        rig.fs.write(ino, 0, &noise(seed, FILE_BYTES)).unwrap();
        rig.fs.fsync().unwrap();
    }
    rig.take_reads();
    rig.rest();
    assert_eq!(rig.take_reads(), [0; 6]);
}

#[test]
fn an_overwritten_copy_is_not_put_in_order_at_the_cost_of_its_original() {
    let mut rig = Rig::new(Policy::H, 64);
    let [original, copy] = ["original", "copy"].map(|name| rig.create(name).unwrap());
    rig.fs.write(original, 0, &noise(0, FILE_BYTES)).unwrap();
    let copied = rig.fs.copy_range((original, 0), (copy, 0), u64::MAX);
    assert_eq!(copied.unwrap(), FILE_BYTES as u64);
    let mut rng = fastrand::Rng::with_seed(1);
    for seed in 0..400 {
        let offset = rng.usize(..FILE_BYTES / PIECE_BYTES) * PIECE_BYTES;
        rig.fs
            .write(copy, offset as u64, &noise(seed, 4 * KIB))
            .unwrap();
    }
    rig.rest();
    assert_eq!(runs(&rig, original), runs_in_order(&rig));
    let rows = rig
        .pool()
        .view(|state| state.db().extents(original, 0..u64::MAX, Limit::MAX));
    assert_eq!(rows.unwrap().len(), runs_in_order(&rig));
}
