//! What must hold of each parser on any bytes. The fuzz targets and the property
//! tests share these.
//!
//! Checksums would turn nearly every input away, so each check seals its bytes
//! with valid ones. Each returns whether the parser accepted them.

use std::sync::Arc;
use std::time::SystemTime;

use mendfs::coding::frame::{self, Frame, MAX_FRAME_BYTES};
use mendfs::coding::{Compression, checksum};
use mendfs::drive::label::Label;
use mendfs::drive::{Drive, DriveFile, DriveHandle, Generation};
use mendfs::host::Host;
use mendfs::ids::{BlockId, GroupId, Ino, PoolId, SnapshotId};
use mendfs::meta::record::{Address, Header, Kind, decode_body, encode_body};
use mendfs::meta::replay::Depth;
use mendfs::meta::{BlockCondition, BlockWalk, Db, DumpCursor, Extent, Limit, Logs, Version};
use mendfs::seal::{Key, KeyBlock, MAX_SLOTS, Secret};
use mendfs::wire::Reader;

#[path = "../tests/faults"]
#[allow(dead_code, reason = "the parsers need only a plain drive")]
pub mod simulated {
    pub mod disk;
    pub mod image;
}

use simulated::disk::{Disk, Machine};

pub const POOL: PoolId = PoolId(7);
const ROWS: Limit = Limit::new(64);

pub fn label(bytes: &[u8]) -> bool {
    let _ = Label::decode(bytes);
    let mut sealed = [b"mendfs\0\0", bytes].concat();
    sealed.resize(504, 0);
    sealed.extend(checksum(0, &sealed).to_le_bytes());
    Label::decode(&sealed)
        .inspect(|label| assert_eq!(Label::decode(&label.encode()), Ok(*label)))
        .is_ok()
}

/// Only the slots that need no slow hashing are tried.
pub fn keys(bytes: &[u8]) -> bool {
    let mut body = bytes.to_vec();
    body.resize(KeyBlock::BYTES - 8, 0);
    let block = [&checksum(0, &body).to_le_bytes()[..], &body].concat();
    let Some(file) = KeyBlock(block.try_into().unwrap()).decode() else {
        return false;
    };
    assert!(file.slots.len() <= MAX_SLOTS && file.current > 0);
    let opened = file.find_slot(&Secret::new(vec![0xff; 32]));
    assert!(opened.is_none() && file.open(&Key([0; 32])).is_none());
    true
}

/// The first three bytes are the length that the rest claims to unpack to, by either codec.
pub fn frame(bytes: &[u8]) -> bool {
    let accepted =
        [Compression::Lz4, Compression::Zstd { level: 1 }].map(|how| frame_under(how, bytes));
    accepted.contains(&true)
}

fn frame_under(how: Compression, bytes: &[u8]) -> bool {
    let Some(([a, b, c], stored)) = bytes.split_first_chunk() else {
        return false;
    };
    let stored = &stored[..stored.len().min(MAX_FRAME_BYTES)];
    let mut packed = vec![0; stored.len()];
    let honest = frame::pack(how, stored, &mut packed);
    packed.truncate(honest.stored_bytes as usize);
    let mut unpacked = vec![0; stored.len()];
    assert!(honest.matches(&packed) && honest.unpack(how.codec(), &packed, &mut unpacked).is_ok());
    assert_eq!(unpacked, stored);

    let raw_bytes = u32::from_le_bytes([*a, *b, *c, 0]) % (MAX_FRAME_BYTES as u32 + 1);
    let claimed = Frame {
        raw_bytes,
        stored_bytes: stored.len() as u32,
        checksum: checksum(raw_bytes.into(), stored).into(),
    };
    assert!(claimed.matches(stored));
    // What a buffer held before must never show through.
    let [over_zeros, over_ones] = [0, 0xff].map(|filler| {
        let mut out = vec![filler; raw_bytes as usize];
        claimed.unpack(how.codec(), stored, &mut out).map(|()| out)
    });
    assert_eq!(over_zeros, over_ones);
    over_zeros.is_ok()
}

pub fn log_drives(count: u64) -> (Vec<Arc<Disk>>, Vec<Arc<DriveHandle>>) {
    let machine = Arc::new(Machine::default());
    let host = Host {
        threads: false,
        ..Host::default()
    };
    let disks: Vec<Arc<Disk>> = (0..count).map(|seed| Disk::new(&machine, seed)).collect();
    let handles = disks
        .iter()
        .map(|disk| DriveHandle::new(disk.clone(), &host))
        .collect();
    (disks, handles)
}

/// Writes the next record that `script` describes, and moves `at` past it. The
/// flags say which copies get it, and in which ways it lies.
fn write_record(script: &mut Reader<'_>, at: &mut Address, disks: &[Arc<Disk>]) -> Option<()> {
    let &[kind, flags] = script.take(2)? else {
        return None;
    };
    let flag = |bit: usize| flags >> bit & 1 == 1;
    let given = script.bytes()?;
    let body = if flag(3) {
        given.to_vec()
    } else {
        encode_body(given)
    };
    let honest = Header {
        kind: [Kind::Rows, Kind::Commit, Kind::Closed, Kind::Bases][usize::from(kind % 4)],
        time_nanos: 0,
        checkpoint_bytes: if flag(4) { script.int()? } else { 0 },
        body_bytes: body.len() as u64,
        body_checksum: checksum(0, &body),
    };
    let header = Header {
        body_bytes: if flag(5) {
            script.int()?
        } else {
            honest.body_bytes
        },
        ..honest
    };
    let mut record = [header.encode(at), body].concat();
    if !flag(6) {
        record.resize(honest.record_bytes() as usize, 0);
    }
    for (_, disk) in disks.iter().enumerate().filter(|(copy, _)| !flag(*copy)) {
        let file = DriveFile::Log(at.generation);
        disk.write(file, at.offset, &[&record]).unwrap();
    }
    at.offset += honest.record_bytes();
    if flag(7) {
        at.generation.number += 1;
        at.offset = 0;
    }
    Some(())
}

/// The bytes describe the records of some logs on three drives.
pub fn log(bytes: &[u8]) -> bool {
    let mut at = Address {
        pool: POOL,
        generation: Generation::default(),
        offset: 0,
    };
    let _ = (Header::decode(bytes, &at), decode_body(bytes));
    let (disks, handles) = log_drives(3);
    let mut script = Reader(bytes);
    let _ = (0..ROWS.rows()).try_for_each(|_| write_record(&mut script, &mut at, &disks));

    let mut logs = Logs::new(POOL);
    for handle in &handles {
        for file in handle.files().unwrap() {
            if let DriveFile::Log(log) = file {
                logs.add(handle, log);
            }
        }
    }
    let depth = [Depth::Quick, Depth::Thorough][bytes.len() % 2];
    let mut db = Db::in_memory().unwrap();
    let Ok(Some(found)) = logs.rebuild(&mut db, Generation::default(), depth) else {
        return false;
    };
    assert!(found.tip.header.kind.is_commit());
    let _ = logs.catch_up(&mut db, Generation::default(), found.tip);
    true
}

pub fn dump(db: &Db, piece_bytes: usize) -> Vec<u8> {
    let (mut cursor, mut rows) = (DumpCursor::default(), Vec::new());
    while !cursor.is_done() {
        rows.extend(db.dump(&mut cursor, piece_bytes).unwrap());
    }
    rows
}

/// The bytes are changes. Whatever rows they leave are read through the queries.
pub fn checkpoint(bytes: &[u8]) -> bool {
    let mut db = Db::in_memory().unwrap();
    let accepted = db.replay(bytes).is_ok();
    read_tree(&db);
    read_storage(&db);
    assert_eq!(dump(&db, 1), dump(&db, usize::MAX));
    accepted
}

fn read_tree(db: &Db) {
    let _ = (db.orphans_after(Ino(0), ROWS), db.contradictions());
    for inode in db.inodes_after(Ino(0), ROWS).unwrap_or_default() {
        assert_eq!(db.inode(inode.ino).unwrap().as_ref(), Some(&inode));
        let _ = [inode.atime, inode.mtime, inode.ctime].map(SystemTime::from);
        let _ = (inode.kind(), db.entries_in(inode.ino, 0..u64::MAX, ROWS));
    }
    let _ = db.snapshots();
    for version in [Version::Live, Version::Snapshot(SnapshotId(2))] {
        for ino in (0..4).map(Ino) {
            let rows = db.at(version);
            for entry in rows.names_of(ino).flatten() {
                let _ = rows.entry(entry.parent, &entry.name);
            }
            let _ = (
                rows.inode(ino),
                rows.xattr_sizes(ino).map(|sizes| {
                    Vec::from_iter(sizes.iter().map(|(name, _)| rows.xattr(ino, name)))
                }),
            );
            let page = rows.extents(ino, 0..u64::MAX, ROWS);
            page.iter()
                .flat_map(|page| &page.extents)
                .for_each(cut_extent);
        }
    }
    for ino in (0..4).map(Ino) {
        for (name, _) in db.at(Version::Live).xattr_sizes(ino).unwrap_or_default() {
            assert!(db.xattr(ino, &name).unwrap().is_some());
        }
        let extents = db.extents(ino, 0..u64::MAX, ROWS).unwrap_or_default();
        extents.iter().for_each(cut_extent);
    }
}

fn read_storage(db: &Db) {
    let _ = (db.settings(), db.drives());
    for group in db.groups().unwrap_or_default() {
        assert_eq!(
            group.all_columns().count_ones() as usize,
            group.drives.len()
        );
    }
    for id in 0..4 {
        let _ = (db.block(BlockId(id)), db.blocks_in(GroupId(id), 0, ROWS));
        let extents = BlockWalk::new(BlockId(id))
            .next_page(db, ROWS)
            .unwrap_or_default();
        extents.iter().for_each(cut_extent);
    }
    let _ = db.blocks_with(BlockCondition::Missing, BlockId(0), ROWS);
}

fn cut_extent(extent: &Extent) {
    let middle = extent.start + extent.len_bytes as u64 / 2;
    let halves = [0..middle, middle..u64::MAX].map(|range| extent.within(range));
    let len_bytes: usize = halves.iter().flatten().map(|half| half.len_bytes).sum();
    assert_eq!(len_bytes, extent.len_bytes);
}
