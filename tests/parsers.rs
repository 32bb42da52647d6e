//! Seeded property tests of everything that parses bytes from a drive: what was
//! written reads back, damage is noticed, and no input causes a panic.

#[path = "../fuzz/checks.rs"]
mod checks;

use std::time::SystemTime;

use checks::{POOL, dump, log_drives};
use fastrand::Rng;
use mendfs::coding::Compression;
use mendfs::coding::Mode;
use mendfs::coding::frame;
use mendfs::drive::Features;
use mendfs::drive::label::Tag;
use mendfs::drive::label::{BadLabel, FORMAT_VERSION, Label};
use mendfs::drive::{DriveFile, Generation};
use mendfs::ids::{BlockId, DriveId, GroupId, Ino, PoolId, SnapshotId};
use mendfs::meta::Time;
use mendfs::meta::chain::Chain;
use mendfs::meta::log::Log;
use mendfs::meta::record::{Address, HEADER_BYTES, Header, Kind, decode_body, encode_body};
use mendfs::meta::replay::{Copies, Depth};
use mendfs::meta::{
    Block, BlockCondition, Change, Content, Db, Entry, Extent, Inode, Life, Limit, Snapshot, Xattr,
};
use mendfs::wire::{Reader, Writer};
use rustix::fs::FileType;

fn for_seeds(count: u64, mut property: impl FnMut(&mut Rng)) {
    for seed in 0..count {
        println!("seed {seed}");
        property(&mut Rng::with_seed(seed));
    }
}

/// Partly compressible.
fn some_bytes(rng: &mut Rng, max_bytes: usize) -> Vec<u8> {
    let (len_bytes, alphabet) = (rng.usize(..=max_bytes), u8::MAX >> rng.u8(..8));
    (0..len_bytes).map(|_| rng.u8(..=alphabet)).collect()
}

fn some_int(rng: &mut Rng) -> u64 {
    rng.u64(..) >> rng.u32(..64)
}

/// Half of the time the bytes stay as they are.
fn mutated(rng: &mut Rng, mut bytes: Vec<u8>) -> Vec<u8> {
    while rng.bool() && !bytes.is_empty() {
        let at = rng.usize(..bytes.len());
        match rng.u8(..4) {
            0 => bytes.truncate(at),
            1 => bytes[at] ^= 1 << rng.u8(..8),
            2 => _ = bytes.remove(at),
            _ => _ = bytes.splice(at..=at, Writer::default().int(some_int(rng)).0.clone()),
        }
    }
    bytes
}

/// The inputs must fall on both sides of the parser, or little was tested.
fn survives_mutation(count: u64, check: fn(&[u8]) -> bool, valid: impl Fn(&mut Rng) -> Vec<u8>) {
    let mut accepted = 0;
    for_seeds(count, |rng| {
        check(&some_bytes(rng, 200));
        let bytes = valid(rng);
        accepted += u64::from(check(&mutated(rng, bytes)));
    });
    assert!((count / 4..count).contains(&accepted), "{accepted}");
}

fn some_generation(rng: &mut Rng) -> Generation {
    Generation {
        epoch: some_int(rng),
        number: some_int(rng),
        nonce: rng.u32(..),
    }
}

fn some_label(rng: &mut Rng) -> Label {
    Label {
        keys: None,
        state_key: rng.bool().then(|| mendfs::seal::Key([rng.u8(1..); 32])),
        name: rng
            .bool()
            .then(|| "n".repeat(rng.usize(1..=64)).parse().unwrap()),
        pool: PoolId(rng.u128(..)),
        drive: DriveId(rng.u32(..)),
        token: rng.u64(..),
        epoch: some_int(rng) / 4,
        tag: Tag {
            epoch: some_int(rng) / 4,
            random: rng.u64(..),
            seconds: some_int(rng),
        },
        floor: some_generation(rng),
        features: Features {
            to_read: some_int(rng) * u64::from(rng.bool()),
            to_write: some_int(rng) * u64::from(rng.bool()),
        },
    }
}

fn some_compression(rng: &mut Rng) -> Compression {
    [Compression::Lz4, Compression::Zstd { level: 3 }][rng.usize(..2)]
}

fn some_extent(rng: &mut Rng, ino: Ino) -> Extent {
    let how = some_compression(rng);
    let raw = [vec![1], some_bytes(rng, 100)].concat();
    let frames = vec![frame::pack(how, &raw, &mut [0; 101]); rng.usize(1..4)];
    Extent {
        ino,
        start: some_int(rng) / 4,
        len_bytes: raw.len(),
        life: Life {
            born: SnapshotId(rng.u64(..3)),
            died: rng.bool().then(|| SnapshotId(rng.u64(3..5))),
        },
        content: if rng.bool() {
            Content::Inline(raw)
        } else {
            Content::Frames {
                block: BlockId(rng.u64(1..4)),
                position: rng.usize(..1000),
                skip_bytes: rng.usize(..frames.len()),
                codec: how.codec(),
                frames,
                seal: rng.bool().then(|| (rng.u32(1..), [rng.u8(..); 16])),
            }
        },
    }
}

fn change_a_row(rng: &mut Rng, db: &mut Db) {
    let (ino, name) = (Ino(rng.u64(1..4)), some_bytes(rng, 3));
    db.set_newest_snapshot(SnapshotId(rng.u64(..3))).unwrap();
    match rng.u8(..8) {
        7 => db.put(&Snapshot {
            uid: rng.bool().then(|| mendfs::ids::SnapshotUid(rng.u128(1..))),
            is_transient: rng.bool(),
            is_received: rng.bool(),
            id: SnapshotId(ino.0),
            created: some_int(rng),
            is_scheduled: rng.bool(),
            is_deleted: rng.bool(),
            name,
        }),
        0 => db.delete_inode(ino),
        1 => db.delete_xattr(ino, &name),
        2 => db.put(&some_extent(rng, ino)),
        3 => db.put(&Xattr {
            ino,
            name,
            value: some_bytes(rng, 40),
        }),
        4 => db.put(&Inode {
            ino,
            mode: rng.u32(..),
            size_bytes: some_int(rng),
            target: name,
            btime: rng.bool().then(|| Time {
                seconds: rng.i64(1..),
                nanos: rng.u32(..2),
            }),
            is_truncating: rng.bool(),
            ..Inode::default()
        }),
        5 => db.put(&Entry {
            parent: Ino::ROOT,
            cookie: some_int(rng) / 2,
            ino,
            kind: FileType::RegularFile,
            name,
        }),
        _ => db.put(&Block {
            patch: None,
            key: rng.u32(..3),
            style: Default::default(),
            id: BlockId(ino.0),
            group: GroupId(rng.u64(..4)),
            position: some_int(rng),
            mode: Mode::M,
            skipped: rng.u32(..),
            missing: rng.u32(..),
            payload_bytes: rng.usize(1..9999),
            logical_bytes: rng.u64(1..),
            live_bytes: some_int(rng),
            overlap_bytes: some_int(rng),
            held_bytes: some_int(rng),
            condition: BlockCondition::Missing,
            checksums: vec![rng.u64(..); 6],
        }),
    }
    .unwrap();
}

fn some_changes(rng: &mut Rng, db: &mut Db) -> Vec<u8> {
    (0..rng.u8(1..12)).for_each(|_| change_a_row(rng, db));
    let mut changes = Vec::new();
    db.take_changes(&mut changes).unwrap();
    changes
}

fn empty_db() -> Db {
    Db::in_memory().unwrap()
}

#[test]
fn label_reads_back_and_any_flip_or_cut_makes_it_garbage() {
    for_seeds(2000, |rng| {
        let label = some_label(rng);
        let mut bytes = label.encode();
        assert_eq!(Label::decode(&bytes), Ok(label));
        let at = rng.usize(..bytes.len());
        assert_eq!(Label::decode(&bytes[..at]), Err(BadLabel::Garbage));
        bytes[at] ^= rng.u8(1..);
        assert_eq!(Label::decode(&bytes), Err(BadLabel::Garbage));
    });
}

#[test]
fn label_parser_survives_sealed_garbage() {
    assert!(checks::label(&FORMAT_VERSION.to_le_bytes()));
    survives_mutation(2000, checks::label, |rng| {
        some_label(rng).encode()[8..96].to_vec()
    });
}

#[test]
fn key_block_parser_survives_sealed_garbage() {
    use mendfs::seal::{Cipher, KeyBlock, Keyring, Secret, Slot};
    let ring = Keyring::new(Cipher::Aes, true).rotated();
    let slot = Slot::new("key", &Secret::new(vec![0x80; 32]), false, &ring).unwrap();
    survives_mutation(2000, checks::keys, |rng| {
        let slots = vec![slot.clone(); rng.usize(..3)];
        KeyBlock::new(some_int(rng) / 4, &ring, &slots).unwrap().0[8..400].to_vec()
    });
}

#[test]
fn frame_parser_survives_sealed_garbage() {
    survives_mutation(1000, checks::frame, |rng| {
        let raw = some_bytes(rng, 5000);
        let mut stored = vec![0; raw.len()];
        let frame = frame::pack(some_compression(rng), &raw, &mut stored);
        stored.truncate(frame.stored_bytes as usize);
        [&frame.raw_bytes.to_le_bytes()[..3], &stored].concat()
    });
}

#[test]
fn record_header_is_good_only_whole_and_in_its_place() {
    for_seeds(2000, |rng| {
        let at = Address {
            pool: POOL,
            generation: some_generation(rng),
            offset: some_int(rng),
        };
        let header = Header {
            kind: Kind::Commit,
            time_nanos: rng.u64(..),
            checkpoint_bytes: rng.u64(..=at.offset),
            body_bytes: some_int(rng) >> 16,
            body_checksum: rng.u64(..),
        };
        let mut bytes = header.encode(&at);
        assert_eq!(Header::decode(&bytes, &at), Some(header));
        let mut elsewhere = at;
        match rng.u8(..3) {
            0 => elsewhere.pool.0 ^= 1 << rng.u8(..128),
            1 => elsewhere.generation.nonce ^= rng.u32(1..),
            _ => elsewhere.offset ^= rng.u64(1..),
        }
        assert_eq!(Header::decode(&bytes, &elsewhere), None);
        let place = rng.usize(..HEADER_BYTES);
        assert_eq!(Header::decode(&bytes[..place], &at), None);
        bytes[place] ^= rng.u8(1..);
        assert_eq!(Header::decode(&bytes, &at), None);
    });
}

#[test]
fn record_body_reads_back_across_frames() {
    for_seeds(20, |rng| {
        let changes = some_bytes(rng, 3 * frame::MAX_FRAME_BYTES);
        assert_eq!(decode_body(&encode_body(&changes)), Some(changes));
    });
}

#[test]
fn replay_takes_each_record_from_a_copy_that_has_it() {
    for_seeds(200, |rng| {
        let (disks, handles) = log_drives(3);
        let generation = some_generation(rng);
        let mut log = Log::begin(POOL, generation, handles.clone());
        let mut written = Vec::new();
        for kind in [Kind::Rows, Kind::Rows, Kind::Commit, Kind::Commit] {
            let (start, changes) = (log.len_bytes(), some_bytes(rng, 9000));
            assert_eq!(log.append(kind, &changes, SystemTime::UNIX_EPOCH), 3);
            written.push((start, changes));
        }
        for (start, changes) in &written {
            let spared = rng.usize(..3);
            for (_, disk) in disks.iter().enumerate().filter(|(n, _)| *n != spared) {
                let offset = start + rng.usize(..HEADER_BYTES + changes.len() / 9) as u64;
                let mut files = disk.files();
                let file = files.get_mut(&DriveFile::Log(generation)).unwrap();
                assert!(file.rot(offset));
            }
        }
        let mut expected = written.iter();
        let found = Copies::new(POOL, generation, &handles).read(
            Chain::empty(POOL),
            None,
            Depth::Quick,
            |changes| {
                assert_eq!(changes, expected.next().unwrap().1);
                Ok(())
            },
        );
        assert_eq!(found.unwrap().map(|found| found.tip), log.tip());
        assert_eq!(expected.next(), None);
    });
}

#[test]
fn continued_log_parser_survives_sealed_garbage() {
    survives_mutation(400, checks::log, |rng| {
        const ENDS_LOG: u8 = 1 << 7;
        let (mut db, mut script, mut bases) = (empty_db(), Writer::default(), Writer::default());
        script.0.extend([1, ENDS_LOG]);
        script.bytes(&some_changes(rng, &mut db));
        Generation::default().write(bases.int(0u8));
        script.int(3u8).int(0u8).bytes(&bases.int(4096u32).0);
        script.int(1u8).int(0u8).bytes(&some_changes(rng, &mut db));
        script.0
    });
}

#[test]
fn log_parser_survives_sealed_garbage() {
    survives_mutation(400, checks::log, |rng| {
        let (mut db, mut script) = (empty_db(), Writer::default());
        for kind in [0, 1, rng.u8(1..3)] {
            script.int(kind).int(rng.u8(..7));
            script.bytes(&some_changes(rng, &mut db));
        }
        script.0
    });
}

#[test]
fn change_that_is_cut_short_is_malformed() {
    let mut db = empty_db();
    for_seeds(300, |rng| {
        let changes = some_changes(rng, &mut db);
        let mut rest = Reader(&changes);
        assert!(Change::parse(&mut rest).is_some());
        for len_bytes in 0..changes.len() - rest.0.len() {
            assert!(Change::parse(&mut Reader(&changes[..len_bytes])).is_none());
        }
    });
}

#[test]
fn changes_and_checkpoints_rebuild_the_same_rows() {
    for_seeds(100, |rng| {
        let (mut db, mut from_log, mut from_checkpoint) = (empty_db(), empty_db(), empty_db());
        for _ in 0..5 {
            from_log.replay(&some_changes(rng, &mut db)).unwrap();
        }
        let checkpoint = dump(&db, rng.usize(1..200));
        from_checkpoint.replay(&checkpoint).unwrap();
        for copy in [from_log, from_checkpoint] {
            assert_eq!(dump(&copy, usize::MAX), checkpoint);
            let inodes = |db: &Db| db.inodes_after(Ino(0), Limit::new(9)).unwrap();
            assert_eq!(inodes(&copy), inodes(&db));
        }
    });
}

#[test]
fn checkpoint_parser_survives_garbage() {
    survives_mutation(400, checks::checkpoint, |rng| {
        some_changes(rng, &mut empty_db())
    });
}
