//! What somebody who has an encrypted pool's drives can learn from them, or make them say.

use std::collections::BTreeMap;

use mendfs::fs::XattrMode;
use mendfs::ids::PoolId;
use mendfs::meta::record::{Address, HEADER_BYTES, Header, decode_body, encode_body};
use mendfs::meta::{Change, Content, Limit, Version};
use mendfs::seal::Cipher;
use mendfs::upkeep;
use mendfs::wire::Reader;
use tempfile::TempDir;

use super::*;
use crate::events::assert_healthy;
use crate::secrets::{first_keys, next_keys};

const KINDS: [&str; 7] = [
    "data",
    "inline data",
    "name",
    "symlink",
    "xattr name",
    "xattr",
    "snapshot",
];

/// LZ4 leaves it whole where it first comes, as nothing else resembles it.
fn marker(kind: usize) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(kind as u64);
    (0..20).map(|_| rng.alphanumeric() as u8).collect()
}

fn pool_under(cipher: Option<Cipher>, caches: usize) -> Rig {
    let options = CreateOptions {
        capacities: vec![CAPACITY_BYTES],
        keys: cipher.map(|it| first_keys(it, false)),
        ..CreateOptions::default()
    };
    Rig::create(1, 4, caches, &options)
}

fn store_markers(fs: &Fs) -> Ino {
    let make = |name: &[u8], new: NewInode<'_>| fs.create(Ino::ROOT, name, &new).unwrap().ino;
    let [large, small] = [&marker(2)[..], b"small"].map(|name| make(name, NewInode::file(0o644)));
    let data = (0..300).flat_map(|piece| [marker(0), noise(piece, 1000)].concat());
    fs.write(large, 0, &Vec::from_iter(data))
        .and_then(|_| fs.fsync())
        .unwrap();
    fs.write(small, 0, &marker(1))
        .and_then(|_| fs.fsync())
        .unwrap();
    make(b"link", NewInode::symlink(&marker(3)));
    fs.setxattr(
        Ino::ROOT,
        &[b"user.", &marker(4)[..]].concat(),
        &marker(5),
        XattrMode::Set,
    )
    .unwrap();
    upkeep::create_snapshot(fs.pool(), Some(&marker(6))).unwrap();
    large
}

fn kinds_in(all: &[Vec<u8>]) -> Vec<&'static str> {
    let has = |kind: &usize| {
        all.iter()
            .any(|bytes| memchr::memmem::find(bytes, &marker(*kind)).is_some())
    };
    (0..KINDS.len())
        .filter(has)
        .map(|kind| KINDS[kind])
        .collect()
}

fn bytes_of(disk: &Disk, name: DriveFile) -> Vec<u8> {
    let files = disk.files();
    let mut bytes = vec![0; files[&name].len_bytes() as usize];
    files[&name].read(0, &mut bytes);
    bytes
}

fn all_files(rig: &Rig) -> Vec<Vec<u8>> {
    let of = |disk: &std::sync::Arc<Disk>| {
        let names = Vec::from_iter(disk.files().keys().copied());
        Vec::from_iter(names.into_iter().map(|name| bytes_of(disk, name)))
    };
    rig.disks.iter().flat_map(of).collect()
}

fn state_files(dir: &TempDir) -> Vec<Vec<u8>> {
    let pools = dir.path().read_dir().unwrap().flatten();
    let files = pools
        .flat_map(|pool| pool.path().read_dir())
        .flatten()
        .flatten();
    files
        .filter_map(|file| std::fs::read(file.path()).ok())
        .collect()
}

#[test]
fn no_write_to_any_drive_or_cache_shows_a_marker() {
    for cipher in [None, Some(Cipher::Aes), Some(Cipher::Chacha)] {
        let (mut rig, state_dir) = (pool_under(cipher, 3), TempDir::new().unwrap());
        (rig.state_dir, rig.database_cache_bytes) = (Some(state_dir.path().into()), 16 << 10);
        rig.standby_after = Some(Duration::from_secs(30));
        *rig.machine.writes.lock() = Some(Vec::new());
        let fs = rig.mount().unwrap();
        let large = store_markers(&fs);
        let mut state = state_files(&state_dir);
        rig.cut_power(Some(fs));
        rig.disks[0] = rig.blank_disk();
        let onto = [rig.disks[0].clone()];
        assert_healthy(&rig.without_key(|rig| rig.repair(&onto)).unwrap());
        let fs = rig.mount().unwrap();
        do_all_upkeep(&rig, &fs);
        let tree = Tree::read(&fs).unwrap();
        fs.truncate(large, 5000)
            .and_then(|_| fs.pool().checkpoint())
            .unwrap();
        assert!(tree.nodes[&large].data.starts_with(&marker(0)));
        fs.pool().close().unwrap();
        state.extend(state_files(&state_dir));
        let shown = kinds_in(&rig.machine.writes.lock().take().unwrap());
        assert_eq!(shown, KINDS[..KINDS.len() * usize::from(cipher.is_none())]);
        assert!(kinds_in(&state).is_empty() && state.concat().len() > 100_000);
    }
}

#[test]
fn encrypting_in_place_keeps_snapshots_and_sharing_and_leaves_no_marker_in_any_file() {
    let mut rig = pool_under(None, 3);
    let fs = rig.mount().unwrap();
    let large = store_markers(&fs);
    let copy = fs
        .create(Ino::ROOT, b"copy", &NewInode::file(0o644))
        .unwrap()
        .ino;
    fs.copy_range((large, 0), (copy, 0), u64::MAX).unwrap();
    fs.write(large, 0, &noise(1, 100_000))
        .and_then(|_| fs.fsync())
        .unwrap();
    do_all_upkeep(&rig, &fs);
    let trees = |fs: &Fs| {
        let id = fs.pool().view(|state| state.snapshots().newest().unwrap());
        [
            Tree::read(fs).unwrap(),
            Tree::read(&Fs::of_snapshot(fs.pool(), id)).unwrap(),
        ]
    };
    let (before, stored_bytes) = (trees(&fs), fs.pool().status().compressed_bytes);
    assert_eq!(kinds_in(&all_files(&rig)), KINDS);
    upkeep::put_keys(fs.pool(), &next_keys(fs.pool(), 1, true).unwrap()).unwrap();
    upkeep::reseal(fs.pool(), &()).unwrap();
    assert_eq!(kinds_in(&all_files(&rig)), [""; 0]);
    assert!(fs.pool().status().compressed_bytes <= stored_bytes / 50 * 51);
    rig.cut_power(Some(fs));
    assert!(trees(&rig.mount().unwrap()) == before);
}

/// Has `edit` change the records of each log, and makes their checksums right.
fn forge(rig: &Rig, pool: PoolId, mut edit: impl FnMut(&mut Vec<Vec<u8>>)) {
    for disk in &rig.disks {
        let names = Vec::from_iter(disk.files().keys().copied());
        for name in names {
            let (DriveFile::Log(generation) | DriveFile::Mirror(generation)) = name else {
                continue;
            };
            let at = |offset: usize| Address {
                pool,
                generation,
                offset: offset as u64,
            };
            let (bytes, mut offset) = (bytes_of(disk, name), 0);
            let (mut headers, mut records) = (Vec::new(), Vec::new());
            while let Some(header) = Header::decode(&bytes[offset..], &at(offset)) {
                records.push(
                    decode_body(&bytes[offset + HEADER_BYTES..][..header.body_bytes as usize])
                        .unwrap_or_default(),
                );
                offset += header.record_bytes() as usize;
                headers.push(header);
            }
            let original = records.clone();
            edit(&mut records);
            let (mut forged, mut checkpoint_bytes) = (Vec::new(), None);
            for (header, changes) in headers
                .into_iter()
                .zip(&records)
                .filter(|_| records != original)
            {
                let body = encode_body(changes);
                checkpoint_bytes =
                    checkpoint_bytes.or(header.kind.is_commit().then_some(forged.len() as u64));
                let header = Header {
                    body_bytes: body.len() as u64,
                    body_checksum: mendfs::coding::checksum(0, &body),
                    checkpoint_bytes: checkpoint_bytes.unwrap_or(0),
                    ..header
                };
                forged.extend(header.record(&at(forged.len()), body));
            }
            let mut files = disk.files();
            files
                .get_mut(&name)
                .map(|file| (file.write(0, &forged), file.sync()))
                .unwrap();
        }
    }
}

/// A record's changes, one by one.
fn rows_of(record: &[u8]) -> Vec<Vec<u8>> {
    let mut reader = Reader(record);
    let next = || {
        let before = reader.0;
        Change::parse(&mut reader).map(|_| before[..before.len() - reader.0.len()].to_vec())
    };
    std::iter::from_fn(next).collect()
}

/// Changes of table 17 are sections, those of 4 blocks, and those of 7 entries.
fn is_of(table: u8, row: &[u8]) -> bool {
    [2 * table, 96 + table].contains(&row[0])
}

#[test]
fn a_forged_log_with_right_checksums_is_refused_or_gives_eio() {
    type Forgery = fn(&mut [Vec<Vec<u8>>], [usize; 2]);
    let forgeries: [(Forgery, &str); 6] = [
        (
            |records, [a, _]| records[a].last_mut().unwrap()[500] ^= 1,
            "doesn't open",
        ),
        (|records, [a, _]| _ = records[a].pop(), "out of its place"),
        (|records, [a, b]| records.swap(a, b), "out of its place"),
        (
            |records, [a, b]| records[b + 1] = records[a].clone(),
            "out of its place",
        ),
        (
            |records, [a, _]| records[a].insert(0, vec![14, 1, 9, 2, 8, 1, b'x']),
            "isn't sealed",
        ),
        // Each file gets the other's block, all of whose symbols pass their checks.
        (
            |records, _| {
                let blocks = records.iter_mut().flatten().filter(|row| is_of(4, row));
                blocks.for_each(|row| row[1] ^= 3);
            },
            "can't be read",
        ),
    ];
    for (forgery, expected) in forgeries {
        let mut rig = pool_under(Some(Cipher::Aes), 0);
        let fs = rig.mount().unwrap();
        let pool = fs.pool().id();
        for name in ["a", "b"] {
            store(&fs, name, 20_000).unwrap();
        }
        store(&fs, "c", 0).unwrap();
        unmount(fs);
        forge(&rig, pool, |records| {
            let mut rows = Vec::from_iter(records.iter().map(|it| rows_of(it)));
            let has_block = |index: &usize| rows[*index].iter().any(|row| is_of(4, row));
            if let [a, b] = Vec::from_iter((0..rows.len()).filter(has_block))[..] {
                forgery(&mut rows, [a, b]);
                *records = rows.iter().map(|it| it.concat()).collect();
            }
        });
        let read = rig.offline(Access::Read, |pool| Tree::read(&Fs::new(pool.clone())?));
        let refusal = read.err().map(|it| it.to_string()).unwrap_or_default();
        assert!(refusal.contains(expected), "{refusal:?} for {expected:?}");
    }
}

/// Both copies have the same seed, the same clock, and after each crash the same state.
#[test]
fn no_salt_seals_two_things_across_crashes_and_copies() {
    let original = pool_under(Some(Cipher::Aes), 0);
    let mut sealed: BTreeMap<(Vec<u8>, usize), Vec<u8>> = BTreeMap::new();
    let mut note = |salt: &[u8], nonce: usize, tag: &[u8]| {
        assert_eq!(
            sealed.entry((salt.into(), nonce)).or_insert(tag.into()),
            tag
        );
    };
    for copy in 0..2 {
        let mut rig = Rig::with_copies_of(&original.disks, 1);
        for round in 0..10 {
            let fs = rig.mount().unwrap();
            let ino = fs
                .create(Ino::ROOT, &[b'a' + round], &NewInode::file(0o644))
                .unwrap()
                .ino;
            fs.write(ino, 0, &noise(copy * 100 + u64::from(round), FILE_BYTES))
                .unwrap();
            rig.machine
                .halt_after([u64::MAX, 30 + u64::from(round)][usize::from(round % 2)]);
            let _ = fs.fsync();
            let page = fs.pool().view(|state| {
                state
                    .db()
                    .at(Version::Live)
                    .extents(ino, 0..u64::MAX, Limit::new(64))
            });
            for extent in page.unwrap().extents.iter().flat_map(|it| it.by_frame()) {
                if let Content::Frames {
                    position,
                    frames,
                    seal,
                    ..
                } = extent.content
                {
                    note(
                        &seal.unwrap().1,
                        position,
                        &frames[0].checksum.to_le_bytes(),
                    );
                }
            }
            let pool = fs.pool().id();
            rig.kill(Some(fs));
            forge(&rig, pool, |records| {
                for row in records
                    .iter()
                    .flat_map(|it| rows_of(it))
                    .filter(|row| is_of(17, row))
                {
                    // They follow its tag, its id, its length and the number of its key.
                    note(&row[8..24], 0, &row[24..40]);
                }
            });
            rig.cut_power(None);
        }
    }
    assert!(sealed.len() > 100, "{}", sealed.len());
}

#[test]
fn a_locked_pool_is_rebuilt_but_neither_mounted_nor_compacted() {
    let mut rig = pool_under(Some(Cipher::Chacha), 0);
    let fs = rig.mount().unwrap();
    store(&fs, "file", FILE_BYTES).unwrap();
    let tree = unmount(fs);
    rig.secrets = vec![3];
    let before = all_files(&rig);
    assert!(
        rig.mount().is_err() && rig.without_key(Rig::mount).is_err() && all_files(&rig) == before
    );
    rig.secrets.clear();
    for lost in [0, 2] {
        let onto = [(); 2].map(|()| rig.blank_disk());
        rig.disks.splice(lost..lost + 2, onto.clone());
        assert_healthy(&rig.repair(&onto).unwrap());
    }
    let compact = rig.offline(Access::Repair, |pool| {
        pool.mover().compact(mendfs::ids::BlockId(1), &[])
    });
    assert!(matches!(compact, Err(mendfs::error::Error::Locked)));
    rig.secrets = vec![0];
    assert_any_two_can_go(&mut rig, &tree);
}

#[test]
fn keeping_one_copy_keeps_its_keys_whatever_the_other_has() {
    for (cipher, rotates) in [
        (Some(Cipher::Aes), true),
        (Some(Cipher::Aes), false),
        (None, true),
    ] {
        for keeps_original in [true, false] {
            let mut rigs = [pool_under(cipher, 0), pool_under(None, 0)];
            rigs[1] = Rig::with_copies_of(&rigs[0].disks, 2);
            let trees = [0, 1].map(|side| {
                let fs = rigs[side].mount().unwrap();
                if side == 1 {
                    upkeep::put_keys(fs.pool(), &next_keys(fs.pool(), 1, rotates).unwrap())
                        .unwrap();
                    upkeep::reseal(fs.pool(), &()).unwrap();
                }
                store(&fs, &side.to_string(), FILE_BYTES).unwrap();
                unmount(fs)
            });
            let (kept, other) = (usize::from(!keeps_original), usize::from(keeps_original));
            // The side that is given up has the later epoch.
            (0..3).for_each(|_| drop(unmount(rigs[other].mount().unwrap())));
            rigs[kept].disks[3] = rigs[other].disks[3].clone();
            let rig = &mut rigs[kept];
            rig.keep = Some(rig.disks[0].clone());
            assert_healthy(&rig.without_key(|rig| rig.repair(&[])).unwrap());
            rig.secrets = vec![kept as u8];
            assert_any_two_can_go(rig, &trees[kept]);
        }
    }
}

#[test]
fn encrypting_ends_only_once_a_cache_drive_that_was_away_has_been_emptied() {
    let mut rig = pool_under(None, 3);
    let fs = rig.mount().unwrap();
    store_markers(&fs);
    do_all_upkeep(&rig, &fs);
    Tree::read(&fs).unwrap();
    upkeep::put_keys(fs.pool(), &next_keys(fs.pool(), 1, true).unwrap()).unwrap();
    fs.pool().close().unwrap();
    let all = rig.disks.clone();
    rig.disks.truncate(5);
    let reseal = |rig: &mut Rig| rig.offline(Access::Repair, |pool| upkeep::reseal(pool, &()));
    assert!(
        reseal(&mut rig)
            .unwrap_err()
            .to_string()
            .contains("every drive")
    );
    rig.disks = all;
    let fs = rig.mount().unwrap();
    do_all_upkeep(&rig, &fs);
    assert!(!fs.pool().status().encryption.unwrap().resealing);
    assert_eq!(kinds_in(&all_files(&rig)), [""; 0]);
}
