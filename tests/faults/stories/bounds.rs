//! No call takes the pool from the others, whatever has been stored.
//!
//! Work is counted in the steps of the database, which are the same in every run.

use mendfs::fs::{
    Allocate, HOLE_UNIT_BYTES, MAX_LINKS, MAX_MOVE_DEPTH, RenameMode, Restore, Seek, XattrMode,
};
use mendfs::ids::SnapshotId;
use mendfs::meta::{Block, Limit, MAX_XATTRS_BYTES, Xattr};
use mendfs::pool::Need;
use mendfs::pool::snapshots;
use rustix::io::Errno;

use super::*;
use crate::events::{assert_healthy, blocks};

const ZERO: Allocate = Allocate::Zero { keep_size: true };
/// On drives of 64 MiB.
const BLOCK_BYTES: u64 = 256 << 10;

struct Work {
    total: u64,
    /// The most under one hold of the lock.
    at_once: u64,
}

fn work<T>(fs: &Fs, call: impl FnOnce() -> Result<T>) -> Work {
    let take = || fs.pool().view(|state| state.db().effort().take());
    take();
    call().unwrap();
    let [total, at_once] = take();
    Work { total, at_once }
}

/// Runs each call that `measure` makes with `count` things stored, and with four times as many.
fn at_two_sizes<const N: usize>(
    count: u64,
    measure: impl Fn(&Rig, &Fs, u64) -> [Work; N],
) -> impl Iterator<Item = (usize, (Work, Work))> {
    let [small, large] = [count, 4 * count].map(|count| {
        let mut rig = new_pool(4, Policy::H, 64 << 20);
        let fs = rig.mount().unwrap();
        let found = measure(&rig, &fs, count);
        fs.pool().close().unwrap();
        assert_healthy(&rig.fsck().unwrap());
        found
    });
    small.into_iter().zip(large).enumerate()
}

#[track_caller]
fn assert_costs_the_same<const N: usize>(
    count: u64,
    measure: impl Fn(&Rig, &Fs, u64) -> [Work; N],
) {
    for (call, (small, large)) in at_two_sizes(count, measure) {
        let totals = [small.total, large.total];
        assert!(totals[1] <= totals[0] * 3 / 2, "call {call}: {totals:?}");
    }
}

/// The work may grow with what is stored, but no faster, and what is done at once may not.
#[track_caller]
fn assert_works_in_steps<const N: usize>(
    count: u64,
    measure: impl Fn(&Rig, &Fs, u64) -> [Work; N],
) {
    for (call, (small, large)) in at_two_sizes(count, measure) {
        let (totals, at_once) = ([small.total, large.total], [small.at_once, large.at_once]);
        assert!(totals[1] <= totals[0] * 6, "call {call}: {totals:?}");
        assert!(
            at_once[1] <= at_once[0] * 3 / 2,
            "call {call}: {at_once:?} at once"
        );
    }
}

fn take(fs: &Fs, name: &str) {
    mendfs::upkeep::create_snapshot(fs.pool(), Some(name.as_bytes())).unwrap();
}

/// Makes a file `count` times as long, by copying it to its own end.
fn repeat(fs: &Fs, ino: Ino, count: u64) {
    let mut size_bytes = fs.getattr(ino).unwrap().size_bytes;
    let end = size_bytes * count;
    while size_bytes < end {
        size_bytes += (fs.copy_range((ino, 0), (ino, size_bytes), end - size_bytes)).unwrap();
    }
    fs.fsync().unwrap();
}

/// A file that is `count` copies of the first `len_bytes` of a block, whose rest is dead.
fn clones(fs: &Fs, len_bytes: u64, count: u64) -> Ino {
    let ino = store(fs, "clones", BLOCK_BYTES as usize).unwrap();
    fs.truncate(ino, len_bytes).unwrap();
    repeat(fs, ino, count);
    ino
}

/// A file of `count` extents, each of which starts a byte further into one block.
fn sliding_copies(fs: &Fs, count: u64) -> Ino {
    let source = store(fs, "source", BLOCK_BYTES as usize).unwrap();
    let ino = store(fs, "copies", 0).unwrap();
    for index in 0..count {
        fs.copy_range((source, index), (ino, index * 100), 100)
            .unwrap();
    }
    fs.fsync().unwrap();
    ino
}

fn only_block(fs: &Fs) -> Block {
    let mut all = blocks(fs.pool()).unwrap();
    assert_eq!(all.len(), 1);
    all.pop_first().unwrap().1.0
}

#[test]
fn a_tree_becomes_a_dataset_in_steps() {
    use mendfs::pool::{DatasetChange, DatasetCommand};
    assert_works_in_steps(600, |_, fs, count| {
        let top = fs
            .create(Ino::ROOT, b"top", &NewInode::directory(0o755))
            .unwrap()
            .ino;
        let large = sliding_copies(fs, count);
        fs.rename(
            (Ino::ROOT, b"copies"),
            (top, b"copies"),
            RenameMode::Replace,
        )
        .unwrap();
        for index in 0..count {
            fs.create(top, format!("{index}").as_bytes(), &NewInode::file(0o644))
                .unwrap();
            fs.link(large, top, format!("link {index}").as_bytes())
                .unwrap();
        }
        take(fs, "before");
        let change = DatasetChange {
            skips_snapshots: Some(true),
            ..DatasetChange::default()
        };
        [DatasetCommand::Create(change), DatasetCommand::Remove]
            .map(|command| work(fs, || fs.change_dataset(top, command, &())))
    });
}

#[test]
fn editing_or_measuring_one_copy_reads_few_of_the_others() {
    assert_costs_the_same(500, |_, fs, count| {
        let ino = clones(fs, BLOCK_BYTES, count);
        let edit = |index: u64| fs.fallocate(ino, index * BLOCK_BYTES, 4096, ZERO);
        (0..count - 2).try_for_each(edit).unwrap();
        fs.fsync().unwrap();
        let synced = work(fs, || edit(count - 2).and_then(|()| fs.fsync()));
        take(fs, "a");
        edit(count - 1).and_then(|()| fs.fsync()).unwrap();
        let list = || snapshots::list(fs.pool());
        assert_eq!(list().unwrap().snapshots[0].held_bytes, 4096);
        [synced, work(fs, list)]
    });
}

#[test]
fn a_block_of_many_copies_is_compacted_and_measured_in_steps() {
    assert_works_in_steps(2000, |rig, fs, count| {
        let ino = clones(fs, 100_000, count);
        take(fs, "a");
        fs.fallocate(ino, 0, count / 2 * 100_000, ZERO).unwrap();
        let compacted = work(fs, || {
            do_all_upkeep(rig, fs);
            Ok(())
        });
        let block = only_block(fs);
        assert_eq!((block.payload_bytes, block.live_bytes), (100_000, 100_000));
        let old = Fs::of_snapshot(fs.pool(), SnapshotId(1));
        for index in [0, count - 1] {
            assert!(
                old.read(ino, index * 100_000, 100_000).unwrap()
                    == noise(ino.0, BLOCK_BYTES as usize)[..100_000]
            );
        }
        fs.fallocate(ino, 0, count * 100_000, ZERO).unwrap();
        fs.fsync().unwrap();
        [
            compacted,
            work(fs, || snapshots::list(fs.pool())),
            work(fs, || snapshots::largest_holders(fs.pool(), 3, &())),
        ]
    });
}

#[test]
fn a_block_whose_rows_outweigh_it_is_compacted_once_they_are_fewer() {
    let mut rig = new_pool(4, Policy::H, 64 << 20);
    let fs = rig.mount().unwrap();
    let ino = clones(&fs, 100_000, 17_000);
    do_all_upkeep(&rig, &fs);
    assert_eq!(only_block(&fs).payload_bytes as u64, BLOCK_BYTES);
    fs.truncate(ino, 1_000_000).unwrap();
    for _ in 0..2 {
        do_all_upkeep(&rig, &fs);
        fs.fsync().unwrap();
    }
    assert_eq!(only_block(&fs).payload_bytes, 100_000);
}

#[test]
fn copies_that_all_differ_are_counted_and_compacted_in_steps() {
    assert_works_in_steps(1000, |rig, fs, count| {
        let ino = sliding_copies(fs, count);
        let bytes = fs.read(ino, 0, usize::MAX).unwrap();
        let synced = work(fs, || {
            fs.unlink(Ino::ROOT, b"source").and_then(|()| fs.fsync())
        });
        let compacted = work(fs, || {
            do_all_upkeep(rig, fs);
            Ok(())
        });
        assert_eq!(only_block(fs).payload_bytes as u64, count + 99);
        assert!(fs.read(ino, 0, usize::MAX).unwrap() == bytes);
        [synced, compacted]
    });
}

#[test]
fn a_count_that_a_commit_left_undone_goes_on_after_a_crash() {
    let mut rig = new_pool(4, Policy::H, 64 << 20);
    let fs = rig.mount().unwrap();
    let ino = sliding_copies(&fs, 1000);
    fs.unlink(Ino::ROOT, b"source").unwrap();
    fs.fsync().unwrap();
    rig.cut_power(Some(fs));
    assert_eq!(rig.fsck().unwrap().metadata_problems, [""; 0]);

    let fs = rig.mount().unwrap();
    assert!(only_block(&fs).live_bytes > 1099 && fs.pool().count_step().unwrap());
    // The count has passed these bytes.
    fs.fallocate(ino, 0, 1000, ZERO).unwrap();
    while fs.pool().count_step().unwrap() {}
    assert_eq!(only_block(&fs).live_bytes, 1089);
}

#[test]
fn a_file_of_many_extents_is_searched_read_and_replaced_in_steps() {
    assert_works_in_steps(6000, |_, fs, count| {
        let (ino, size_bytes) = (clones(fs, 10, count), count * 10);
        let bytes = noise(ino.0, BLOCK_BYTES as usize)[..10].repeat(count as usize);
        let [written, deleted] = ["written", "deleted"].map(|name| store(fs, name, 0).unwrap());
        let copied = work(fs, || fs.copy_range((ino, 0), (written, 0), size_bytes));
        fs.copy_range((ino, 0), (deleted, 0), size_bytes).unwrap();
        take(fs, "a");
        let old = Fs::of_snapshot(fs.pool(), SnapshotId(1));
        let seek = |fs: &Fs| {
            let hole = fs.seek_by_page(ino, 0, Seek::Hole);
            hole.map(|hole| assert_eq!(hole, Some(size_bytes)))
        };
        let read = |fs: &Fs| (fs.read(ino, 0, 1 << 20)).map(|found| assert!(found == bytes));
        let room = Allocate::Room { keep_size: true };
        let works = [
            copied,
            work(fs, || seek(fs)),
            work(fs, || seek(&old)),
            work(fs, || read(fs)),
            work(fs, || Ok(fs.fallocate(ino, 0, 1 << 40, room).unwrap_err())),
            work(fs, || fs.fallocate(ino, 0, size_bytes, ZERO)),
            work(fs, || seek(&old)),
            work(fs, || read(&old)),
            work(fs, || fs.write(written, 0, &vec![7; size_bytes as usize])),
            work(fs, || fs.unlink(Ino::ROOT, b"deleted")),
        ];
        assert_eq!(fs.seek(ino, 0, Seek::Data).unwrap(), None);
        assert!(fs.read(written, 0, 1 << 20).unwrap() == vec![7; size_bytes as usize]);
        let allocated = [ino, written].map(|ino| fs.getattr(ino).unwrap().allocated_bytes);
        assert_eq!(allocated, [0, size_bytes]);
        works
    });
}

#[test]
fn a_snapshot_passes_over_later_extents_in_steps() {
    assert_works_in_steps(6000, |_, fs, count| {
        let ino = store(fs, "sparse", 0).unwrap();
        fs.truncate(ino, count * 10).unwrap();
        take(fs, "a");
        (fs.copy_range((clones(fs, 10, count), 0), (ino, 0), u64::MAX)).unwrap();
        let old = Fs::of_snapshot(fs.pool(), SnapshotId(1));
        let seek = || old.seek(ino, 0, Seek::Data);
        [work(fs, || seek().map(|data| assert_eq!(data, None)))]
    });
}

#[test]
fn a_short_range_of_a_long_file_costs_only_its_own_extents() {
    assert_costs_the_same(1000, |_, fs, count| {
        let (ino, to) = (clones(fs, 4096, count), store(fs, "to", 0).unwrap());
        [
            work(fs, || {
                fs.seek_in(ino, 0..65536, Seek::Hole, HOLE_UNIT_BYTES)
            }),
            work(fs, || fs.copy_range((ino, 0), (to, 0), 65536)),
        ]
    });
}

#[test]
fn xattrs_past_the_limit_are_refused_but_those_of_earlier_releases_stay_usable() {
    const VALUE_BYTES: usize = 64 << 10;
    let mut rig = new_pool(4, Policy::H, 1 << 30);
    let fs = rig.mount().unwrap();
    let (ino, most) = (
        store(&fs, "file", 0).unwrap(),
        MAX_XATTRS_BYTES / VALUE_BYTES,
    );
    let name = |index: usize| format!("user.{index}").into_bytes();
    let set = |index: usize, len_bytes: usize| {
        let set = fs.setxattr(ino, &name(index), &vec![1; len_bytes], XattrMode::Set);
        set.map_err(|error| error.errno())
    };
    (0..most)
        .try_for_each(|index| set(index, VALUE_BYTES))
        .unwrap();
    assert_eq!(set(most, 1), Err(Errno::NOSPC));

    for index in most..3 * most {
        let (name, value) = (name(index), vec![2; VALUE_BYTES]);
        let put = (fs.pool()).update(Need::Rows, |tree| tree.put(&Xattr { ino, name, value }));
        put.unwrap();
    }
    assert_eq!([set(0, VALUE_BYTES), set(1, 5)], [Ok(()); 2]);
    assert_eq!(set(1, 6), Err(Errno::NOSPC));
    take(&fs, "a");
    fs.lookup(Ino::ROOT, b"file").unwrap();
    fs.unlink(Ino::ROOT, b"file").unwrap();
    let deleted = work(&fs, || fs.forget(ino, 1));
    assert!(deleted.at_once * 2 < deleted.total);
    assert_eq!(fs.statfs().unwrap().inodes, 1);

    let request = Restore {
        snapshot: "a".into(),
        path: "file".into(),
        to: None,
        mountpoints: Vec::new(),
    };
    fs.restore(&request, &()).unwrap();
    let copy = fs.lookup(Ino::ROOT, b"file").unwrap().ino;
    assert_eq!(fs.listxattr(copy).unwrap().len(), 3 * most);
    assert!(fs.getxattr(copy, &name(most)).unwrap() == [2; VALUE_BYTES]);
}

#[test]
fn listing_a_snapshot_passes_over_other_versions_once() {
    assert_works_in_steps(500, |_, fs, count| {
        let target = store(fs, "target", 0).unwrap();
        let name = |generation: u8, index: u64| format!("{generation}.{index}").into_bytes();
        for generation in 0..3 {
            for index in 0..count {
                fs.link(target, Ino::ROOT, &name(generation, index))
                    .unwrap();
                if generation > 0 {
                    fs.unlink(Ino::ROOT, &name(generation - 1, index)).unwrap();
                }
            }
            take(fs, &generation.to_string());
        }
        [1, 2, 3].map(|id| {
            let (old, mut cookie, mut listed) = (Fs::of_snapshot(fs.pool(), SnapshotId(id)), 0, 0);
            let listing = work(fs, || {
                while let page @ [.., last] = &old.read_dir(Ino::ROOT, cookie, 20)?[..] {
                    (cookie, listed) = (last.cookie, listed + page.len() as u64);
                }
                Ok(())
            });
            assert_eq!(listed, count + 3);
            // A page must still cross all the rows that lie between two of the snapshot's.
            Work {
                at_once: 0,
                ..listing
            }
        })
    });
}

#[test]
fn inspect_hands_over_a_long_list_of_runs_in_parts() {
    let fs = new_pool(4, Policy::H, 64 << 20).mount().unwrap();
    let ino = store(&fs, "file", 0).unwrap();
    for (index, name) in [(0, "a"), (1, "b")] {
        let source = store(&fs, name, BLOCK_BYTES as usize).unwrap();
        fs.copy_range((source, 0), (ino, index * 10), 10).unwrap();
    }
    repeat(&fs, ino, 3000);
    let mut parts: Vec<usize> = Vec::new();
    let send = |runs: Vec<_>| {
        parts.push(runs.len());
        Ok(())
    };
    let last = mendfs::upkeep::inspect(fs.pool(), ino, send).unwrap();
    parts.push(last.blocks.len());
    assert_eq!(parts.iter().sum::<usize>(), 6000);
    assert!(parts.iter().all(|runs| *runs < 3000), "{parts:?}");
}

#[test]
fn short_rows_are_committed_before_very_many_have_piled_up() {
    let fs = new_pool(4, Policy::H, 4 << 30).mount().unwrap();
    let ino = store(&fs, "file", 100_000).unwrap();
    fs.truncate(ino, 10).unwrap();
    repeat(&fs, ino, 160_000);
    fs.fallocate(ino, 0, 1_600_000, ZERO).unwrap();
    let waiting = fs.pool().view(|state| state.db().changed_rows());
    assert!(waiting < 140_000);
}

#[test]
fn no_fsync_waits_for_a_whole_checkpoint_that_another_program_has_made_due() {
    let mut rig = new_pool(4, Policy::H, 1 << 30);
    let fs = rig.mount().unwrap();
    let mut written: Vec<u64> = Vec::new();
    let files = Vec::from_iter((0..40).map(|file| store(&fs, &file.to_string(), 0).unwrap()));
    // Rows that don't compress are written again and again, so that the log outgrows them.
    for (round, ino) in (0..200).zip(files.into_iter().cycle()) {
        for index in 0..4 {
            let (name, value) = (format!("user.{index}"), noise(round * 4 + index, 60_000));
            fs.setxattr(ino, name.as_bytes(), &value, XattrMode::Set)
                .unwrap();
        }
        let before = fs.pool().traffic().bytes_written;
        fs.fsync().unwrap();
        written.push(fs.pool().traffic().bytes_written - before);
    }
    assert!(
        written.iter().all(|it| *it <= 8 * written[0]),
        "{written:?}"
    );
    rig.cut_power(Some(fs));
    assert_healthy(&rig.fsck().unwrap());
    assert_eq!(rig.mount().unwrap().pool().status().files, Some(40));
}

#[test]
fn a_waiting_call_goes_before_the_next_step_of_long_work() {
    use std::sync::atomic::{AtomicBool, Ordering};

    let fs = new_pool(4, Policy::H, 64 << 20).mount().unwrap();
    let (ino, pool) = (clones(&fs, 10, 2000), fs.pool());
    let goes_first = |_: &u8| {
        let has_run = AtomicBool::new(false);
        let other_call = || pool.view(|_| has_run.swap(true, Ordering::Relaxed));
        std::thread::scope(|scope| {
            let step = pool.view(|state| {
                scope.spawn(other_call);
                // So that the other call is asleep on the lock.
                std::thread::sleep(Duration::from_millis(50));
                state.db().extents(ino, 0..u64::MAX, Limit::MAX)
            });
            let next_step = pool.view(|_| Ok(has_run.load(Ordering::Relaxed)));
            step.and(next_step).unwrap()
        })
    };
    // On a busy machine the other thread may be late now and then.
    assert!((0..20).filter(goes_first).count() >= 17);
}

#[test]
fn links_to_a_file_and_the_depth_of_a_move_are_refused_past_their_limits() {
    let fs = new_pool(4, Policy::H, 1 << 30).mount().unwrap();
    let file = store(&fs, "file", 0).unwrap();
    let link = |index: u32| fs.link(file, Ino::ROOT, index.to_string().as_bytes());
    (1..MAX_LINKS).for_each(|index| _ = link(index).unwrap());
    assert_eq!(link(0).unwrap_err().errno(), Errno::MLINK);

    let make = |parent: Ino, name: &[u8]| fs.create(parent, name, &NewInode::directory(0o755));
    let deepest = (0..MAX_MOVE_DEPTH).fold(Ino::ROOT, |parent, _| make(parent, b"d").unwrap().ino);
    make(Ino::ROOT, b"moved").unwrap();
    let move_to = |parent: Ino| {
        fs.rename(
            (Ino::ROOT, b"moved"),
            (parent, b"moved"),
            RenameMode::Replace,
        )
    };
    assert_eq!(move_to(deepest).unwrap_err().errno(), Errno::NAMETOOLONG);
    move_to(fs.getattr(deepest).unwrap().parent).unwrap();
}
