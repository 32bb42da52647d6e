//! The room that snapshots hold, and the room that compaction gives back.

use mendfs::coding::Compression;
use mendfs::fs::Allocate;
use mendfs::ids::SnapshotId;
use mendfs::pool::SettingsChange;
use mendfs::pool::snapshots::{self, Holder, freed_bytes, largest_holders};

use super::*;
use crate::events::assert_healthy;

const KIB: u64 = 1 << 10;
const ZERO: Allocate = Allocate::Zero { keep_size: true };

fn take(fs: &Fs, name: &str) {
    mendfs::upkeep::create_snapshot(fs.pool(), Some(name.as_bytes())).unwrap();
}

fn unlink(fs: &Fs, name: &str) {
    fs.unlink(Ino::ROOT, name.as_bytes()).unwrap();
}

fn copy(fs: &Fs, from: Ino, name: &str) -> Ino {
    let to = store(fs, name, 0).unwrap();
    fs.copy_range((from, 0), (to, 0), u64::MAX).unwrap();
    to
}

/// Five snapshots, of which the third is deleted, and files that different ones have.
fn history() -> (Rig, Fs) {
    let mut rig = new_pool(6, Policy::H, CAPACITY_BYTES);
    let fs = rig.mount().unwrap();
    let [_, shared, kept] = [("early", 64), ("shared", 128), ("kept", 32)]
        .map(|(name, kib)| store(&fs, name, kib << 10).unwrap());
    copy(&fs, kept, "copy of kept");
    take(&fs, "1");
    store(&fs, "middle", 256 << 10).unwrap();
    copy(&fs, shared, "copy of shared");
    unlink(&fs, "shared");
    unlink(&fs, "kept");
    take(&fs, "2");
    take(&fs, "3");
    unlink(&fs, "early");
    take(&fs, "4");
    unlink(&fs, "middle");
    take(&fs, "5");
    unlink(&fs, "copy of shared");
    snapshots::delete(fs.pool(), &["3".into()], false, &()).unwrap();
    (rig, fs)
}

#[test]
fn each_set_of_snapshots_frees_what_was_foretold() {
    for set in 0..1 << 4 {
        let (_rig, fs) = history();
        let ids = [1, 2, 4, 5].into_iter().enumerate();
        let ids = ids.filter(|(index, _)| set >> index & 1 == 1);
        let ids: Vec<SnapshotId> = ids.map(|(_, id)| SnapshotId(id)).collect();
        let foretold_bytes = freed_bytes(fs.pool(), &ids, &()).unwrap();
        let before_bytes = fs.pool().status().compressed_bytes;
        for id in &ids {
            snapshots::delete(fs.pool(), &[id.to_string().into()], false, &()).unwrap();
        }
        let after_bytes = fs.pool().status().compressed_bytes;
        assert_eq!(foretold_bytes, before_bytes - after_bytes, "{ids:?}");
    }
}

#[test]
fn the_largest_holders_come_first_and_copies_divide_their_room() {
    let (_rig, fs) = history();
    let named = |holder: Holder| {
        let old = Fs::of_snapshot(fs.pool(), holder.snapshot);
        let entries = old.read_dir(Ino::ROOT, 0, 100).unwrap();
        let entry = entries.into_iter().find(|it| it.ino == holder.ino).unwrap();
        let name = String::from_utf8(entry.name).unwrap();
        format!("{}:{name} {}", holder.snapshot, holder.held_bytes / KIB)
    };
    let largest = |count: usize| {
        let holders = largest_holders(fs.pool(), count, &()).unwrap();
        Vec::from_iter(holders.into_iter().map(named))
    };
    let all = [
        "4:middle 256",
        "5:copy of shared 64",
        "1:shared 64",
        "2:early 64",
    ];
    assert_eq!(largest(10), all);
    assert_eq!(largest(1), all[..1]);
}

#[test]
fn a_snapshot_keeps_no_data_that_it_cannot_show() {
    for (is_unlinked, has_earlier) in [(false, false), (false, true), (true, false), (true, true)] {
        let mut rig = new_pool(6, Policy::H, 64 << 20);
        let fs = rig.mount().unwrap();
        let image = (fs.create(Ino::ROOT, b"image", &NewInode::file(0o644)))
            .unwrap()
            .ino;
        for index in 0..1000 {
            fs.write(image, index * 2 * KIB, &noise(index, 1 << 10))
                .unwrap();
        }
        let bytes = fs.read(image, 0, usize::MAX).unwrap();
        if has_earlier {
            take(&fs, "before");
        }
        if is_unlinked {
            unlink(&fs, "image");
        } else {
            fs.truncate(image, 20 * KIB).unwrap();
        }
        take(&fs, "after");
        fs.forget(image, 1).unwrap();
        while fs.pool().truncate_step().unwrap() {}
        if has_earlier {
            let old = Fs::of_snapshot(fs.pool(), SnapshotId(1));
            assert!(old.read(image, 0, usize::MAX).unwrap() == bytes);
            snapshots::delete(fs.pool(), &["before".into()], false, &()).unwrap();
        }
        fs.fsync().unwrap();
        assert_eq!(fs.pool().status().snapshot_bytes, 0);
        fs.pool().close().unwrap();
        assert_healthy(&rig.fsck().unwrap());
    }
}

/// Rows that each repeat one of a few values, so that they compress well only in bulk.
fn table(len_bytes: usize) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(1);
    let rows = std::iter::repeat_with(|| noise(rng.u64(..100), 100));
    rows.flatten().take(len_bytes).collect()
}

/// Punches the pages of a file that `dies` picks, and does all upkeep. Returns the bytes that are
/// stored and the bytes that `df` shows, each before and after that upkeep.
fn compacted(data: &[u8], setting: Option<Compression>, dies: fn(u64) -> bool) -> [[u64; 2]; 2] {
    let mut rig = new_pool(4, Policy::H, 128 << 20);
    let fs = rig.mount().unwrap();
    let ino = store(&fs, "file", 0).unwrap();
    fs.write(ino, 0, data).unwrap();
    fs.fsync().unwrap();
    let change = SettingsChange {
        compression: setting,
        ..SettingsChange::default()
    };
    mendfs::upkeep::set(fs.pool(), change, &()).unwrap();
    for page in (0..data.len() as u64 / 4096).filter(|page| dies(*page)) {
        fs.fallocate(ino, page * 4096, 4096, ZERO).unwrap();
    }
    let measure = || {
        fs.pool().commit_and_reclaim().unwrap();
        let blocks = crate::events::blocks(fs.pool()).unwrap().into_values();
        let stored_bytes = blocks.map(|(block, _)| block.payload_bytes as u64).sum();
        (stored_bytes, fs.statfs().unwrap().available_bytes)
    };
    let (before, tree) = (measure(), Tree::read(&fs).unwrap());
    do_all_upkeep(&rig, &fs);
    let after = measure();
    assert!(Tree::read(&fs).unwrap() == tree);
    fs.pool().close().unwrap();
    assert_healthy(&rig.fsck().unwrap());
    [[before.0, after.0], [before.1, after.1]]
}

/// What `df` may lose to the rows that compaction logs, and to padding.
const DF_SLACK_BYTES: u64 = 256 * KIB;

#[test]
fn compaction_shrinks_data_that_compresses_only_in_bulk() {
    for setting in [None, Some(Compression::Off)] {
        let [stored, df] = compacted(&table(8 << 20), setting, |page| page % 2 == 0);
        assert!(stored[1] < stored[0], "{stored:?} under {setting:?}");
        assert!(df[1] + DF_SLACK_BYTES >= df[0], "{df:?} under {setting:?}");
    }
}

#[test]
fn dead_bytes_that_took_no_room_are_neither_promised_nor_compacted() {
    // Of each 128 KiB frame, and then of each second frame.
    let is_zero: [fn(u64) -> bool; 2] = [|page| page % 32 < 12, |page| page % 64 < 32];
    for is_zero in is_zero {
        let page = |page: u64| {
            if is_zero(page) {
                vec![0; 4096]
            } else {
                noise(page, 4096)
            }
        };
        let data: Vec<u8> = (0..2048).flat_map(page).collect();
        let [stored, df] = compacted(&data, None, is_zero);
        assert!(stored[1] <= stored[0], "{stored:?}");
        assert!(df[1] + DF_SLACK_BYTES >= df[0], "{df:?}");
    }
}

#[test]
fn usage_adds_up_the_files_that_took_each_others_place_before_it_picks_the_largest() {
    let fs = new_pool(6, Policy::H, 64 << 20).mount().unwrap();
    let hold = |names: &[String], len_bytes: usize| {
        (names.iter()).for_each(|name| _ = store(&fs, name, len_bytes).unwrap());
        mendfs::upkeep::create_snapshot(fs.pool(), None).unwrap();
        (names.iter()).for_each(|name| fs.unlink(Ino::ROOT, name.as_bytes()).unwrap());
    };
    hold(&Vec::from_iter((0..100).map(|it| it.to_string())), 3000);
    (0..5).for_each(|_| hold(&["saved".into()], 2000));
    let usage = snapshots::usage(fs.pool(), &()).unwrap();
    assert_eq!(
        (usage.paths.len(), usage.paths[0].held_bytes),
        (100, 10_000)
    );
}

#[test]
fn text_among_data_that_doesnt_compress_holds_only_what_it_takes() {
    let fs = new_pool(6, Policy::H, 64 << 20).mount().unwrap();
    for index in 0..10 {
        store(&fs, &format!("noise {index}"), 50_000).unwrap();
        let text = store(&fs, &format!("text {index}"), 0).unwrap();
        fs.write(text, 0, &b"word ".repeat(10_000)).unwrap();
    }
    mendfs::upkeep::create_snapshot(fs.pool(), Some(b"a")).unwrap();
    (0..10).for_each(|index| {
        fs.unlink(Ino::ROOT, format!("text {index}").as_bytes())
            .unwrap()
    });
    fs.fsync().unwrap();
    let freed_bytes = snapshots::delete(fs.pool(), &["a".into()], true, &())
        .unwrap()
        .freed_bytes;
    assert!((1..100_000).contains(&freed_bytes), "{freed_bytes}");
}
