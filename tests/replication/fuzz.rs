//! Streams that are wrong in any way, though every packet has a valid sum. None may harm the replica.

use std::ops::Range;

use fastrand::Rng;
use mendfs::error::Error;
use mendfs::fs::{DEFAULT_ACL, Fs, Seek};
use mendfs::ids::{Ino, SnapshotUid};
use mendfs::meta::{Cursor, DatasetSettings, Entry, Limit, Xattr};
use mendfs::replica::{self, Description, Fill, Packer, Record, Summer};
use mendfs::upkeep;
use mendfs::wire::{Reader, Writer};

use crate::batch;
use crate::disk::Tally;
use crate::history::change;
use crate::site::Site;

const CI_SEEDS: Range<u64> = 0..300;
const STREAMS_PER_SEED: usize = 12;

/// Each must have been the reason for some refusal.
const REFUSALS: &[&str] = &[
    "malformed",
    "out of its place",
    "out of order or out of range",
    "beyond its end",
    "isn't what the source's snapshot has",
    "hasn't arrived",
    "a bad name",
    "a bad xattr",
    "several names",
    "in no directory",
    "has twice",
    "lost a name",
    "lies under itself",
    "has entries, but is no directory",
    "cut short",
];

fn some_number(rng: &mut Rng) -> u64 {
    match rng.u8(..4) {
        0 => u64::MAX >> rng.u32(..64),
        1 => 1 << rng.u32(..64),
        _ => rng.u64(..24),
    }
}

fn spoil_description(rng: &mut Rng, it: &mut Description) {
    let (ino, number) = (it.inode.ino, some_number(rng));
    match (rng.u8(..12), it.names.first_mut()) {
        (0, _) => it.inode.ino = Ino(number),
        (1, _) => it.inode.mode = rng.u32(..16) << 12 | 0o644,
        (2, _) => it.inode.size_bytes = number,
        (3, _) => {
            let name = rng
                .choice([&b"user.x"[..], b"other.x", DEFAULT_ACL])
                .unwrap()
                .to_vec();
            it.xattrs = vec![Xattr {
                ino,
                name,
                value: vec![2, 0, 0, 0, 1],
            }];
        }
        (4, Some(name)) => {
            name.name = rng
                .choice([&b""[..], b"..", b"a/b", b"a\0"])
                .unwrap()
                .to_vec()
        }
        (5 | 6, Some(name)) => (name.parent, name.name) = (Ino::ROOT, vec![rng.u8(b'a'..b'l')]),
        (7, Some(name)) => name.parent = Ino(number),
        (8, Some(name)) => name.parent = ino,
        (9, Some(name)) => name.cookie = number,
        (10, Some(name)) => {
            let mut other = name.clone();
            (other.cookie, other.name) = (other.cookie + 1000, b"other".to_vec());
            it.names.push(other);
        }
        _ => it.names.clear(),
    }
}

/// Gives one inode a name that is well formed, and that contradicts the name of another.
fn tangle(rng: &mut Rng, records: &mut [Record]) {
    let mut names: Vec<&mut Entry> = Vec::new();
    for record in records {
        if let Record::Inode { description, .. } = record {
            names.extend(description.names.first_mut());
        }
    }
    let Some(other) = rng.choice(&names).map(|name| Entry::clone(name)) else {
        return;
    };
    let name = rng.choice(names).unwrap();
    match rng.u8(..4) {
        0 => (name.parent, name.cookie) = (other.parent, other.cookie),
        1 => (name.parent, name.name) = (other.parent, other.name),
        2 => name.parent = other.ino,
        _ => name.parent = name.ino,
    }
}

fn spoil(rng: &mut Rng, records: &mut Vec<Record>) {
    let (place, other, number) = (
        rng.usize(..records.len()),
        rng.usize(..records.len()),
        some_number(rng),
    );
    match (rng.u8(..10), &mut records[place]) {
        (0, _) if place != other => drop(records.remove(place)),
        (1, record) => {
            let copy = record.clone();
            records.insert(other, copy);
        }
        (2, _) => records.swap(place, other),
        (8.., _) => tangle(rng, records),
        (3..6, Record::Sum(_) | Record::Gone(_)) => {
            records.insert(place + 1, Record::Gone(Ino(number)))
        }
        (_, Record::Begin(header)) => match rng.u8(..6) {
            0 => header.base = None,
            1 => header.snapshot.created = number,
            2 => header.snapshot.name = rng.choice(["", "a/b", "latest", "one"]).unwrap().into(),
            3 => header.last_ino = number,
            _ => header.datasets.push((
                Ino(number),
                DatasetSettings {
                    skips_snapshots: rng.bool(),
                    ..Default::default()
                },
            )),
        },
        (_, Record::Inode { description, .. }) => spoil_description(rng, description),
        (_, Record::Range(range, fill)) => {
            let from = Cursor {
                ino: Ino(rng.u64(..24)),
                offset: some_number(rng),
            };
            *fill = rng
                .choice([
                    Fill::Hole,
                    Fill::Lost,
                    Fill::Share {
                        is_in_base: true,
                        from,
                    },
                    Fill::Share {
                        is_in_base: false,
                        from,
                    },
                ])
                .unwrap();
            range.end = if rng.bool() {
                range.end
            } else {
                range.start.saturating_add(number)
            };
        }
        _ => {}
    }
}

/// Gives each inode the digest that it has if all its data is in the stream, so that a wrong inode
/// gets as far as the check of the whole tree.
fn forge_sums(records: &mut [Record]) {
    let mut summer: Option<Summer> = None;
    for record in records {
        match record {
            Record::Inode {
                description,
                is_new,
            } => {
                let mut out = Writer::default();
                description.write(&mut out);
                let read = Description::read(&mut Reader(&out.0));
                summer = read
                    .filter(|it| *is_new || it.data_bytes() == 0)
                    .map(|it| Summer::new(&it));
            }
            Record::Range(_, Fill::Hole) => {}
            Record::Range(range, _) => summer.iter_mut().for_each(|it| it.add(range.clone())),
            Record::Sum(sum) => *sum = summer.take().map_or(*sum, |it| it.finish(&[])),
            _ => {}
        }
    }
}

fn pack(rng: &mut Rng, records: &[Record], flips_bytes: bool) -> Packer {
    let (mut packer, victim) = (Packer::default(), rng.usize(..records.len()));
    for (index, record) in records.iter().enumerate() {
        packer.push_with(|out| {
            let start = out.0.len();
            record.write(out);
            if flips_bytes && index == victim {
                let place = rng.usize(start..out.0.len().min(start + 80));
                out.0[place] = rng.u8(..);
            }
        });
    }
    packer
}

/// Goes through a tree that may be anything, and reads the start of each file.
fn walk(fs: &Fs) {
    let (mut left, mut steps) = (vec![Ino::ROOT], 0);
    while let Some(directory) = left.pop() {
        for entry in fs
            .read_dir(directory, 0, 1 << 14)
            .unwrap()
            .into_iter()
            .skip(2)
        {
            steps += 1;
            assert!(steps < 10_000, "the tree has a circle");
            let inode = fs.lookup(directory, &entry.name).unwrap();
            assert_eq!((inode.ino, inode.kind()), (entry.ino, entry.kind));
            left.extend(inode.is_directory().then_some(entry.ino));
            if let Ok(Some(start)) = fs.seek(entry.ino, 0, Seek::Data) {
                assert!(matches!(
                    fs.read(entry.ino, start, 1 << 16),
                    Ok(_) | Err(Error::NeverArrived)
                ));
            }
        }
    }
}

/// A forged stream may say that a range was lost. Nothing else may be.
fn assert_sound(replica: &mut Site) {
    let said_lost = replica
        .pool()
        .view(|state| state.db().lost_extents(Limit::ONE));
    if said_lost.unwrap().is_empty() {
        return replica.assert_sound();
    }
    replica.lost_files();
    assert_eq!(
        upkeep::fsck(replica.pool(), &()).unwrap().damaged_symbols,
        0
    );
}

fn run(seed: u64) -> Tally {
    let rng = &mut Rng::with_seed(seed);
    let (source, mut replica) = (Site::random(rng, false), Site::random(rng, false));
    for name in ["one", "two"] {
        (0..24).for_each(|_| change(&source, rng).unwrap());
        source.snapshot(name);
        if name == "one" {
            replica.receive(&source.records(name, None)).unwrap();
        }
    }
    if !source.names().contains(&"one".to_owned()) {
        return Tally::new();
    }
    let (honest, first) = (source.records("two", Some("one")), replica.newest());
    for _ in 0..STREAMS_PER_SEED {
        let (mut records, flips_bytes) = (honest.clone(), rng.u8(..4) == 0);
        if let Record::Begin(header) = &mut records[0] {
            header.snapshot.uid = SnapshotUid(rng.u128(1..));
        }
        (0..rng.u8(..3) + u8::from(!flips_bytes)).for_each(|_| spoil(rng, &mut records));
        if rng.u8(..4) > 0 {
            forge_sums(&mut records);
        }
        let count = |what: &'static str| replica.rig.machine.count(what, 1);
        match replica.receive_packed(pack(rng, &records, flips_bytes)) {
            Ok(_) => count("taken"),
            Err(Error::Refused(why)) => REFUSALS
                .iter()
                .filter(|it| why.contains(**it))
                .for_each(|it| count(it)),
            Err(error) => panic!("{error}"),
        }
        walk(&Fs::of_snapshot(
            replica.pool(),
            replica.snapshots().last().unwrap().id,
        ));
    }
    if rng.bool() {
        replica.crash();
    }
    assert_sound(&mut replica);
    if rng.u8(..4) == 0 {
        replica::promote(replica.pool(), &()).unwrap();
        assert_sound(&mut replica);
        walk(&replica.fs);
        replica.remount();
        replica::demote(replica.pool()).unwrap();
    }
    replica.receive(&honest).unwrap();
    replica.newest().assert_is(&source.newest());
    replica
        .view_of(&replica.snapshots()[0])
        .unwrap()
        .assert_is(&first);
    assert_sound(&mut replica);
    std::mem::take(&mut replica.rig.machine.tally.lock())
}

#[test]
fn no_stream_harms_earlier_snapshots_or_the_next_honest_step() {
    let (tally, is_whole) = batch::run(CI_SEEDS, run);
    let unseen = Vec::from_iter(
        REFUSALS
            .iter()
            .chain(&["taken"])
            .filter(|what| !tally.contains_key(*what)),
    );
    assert!(!is_whole || unseen.is_empty(), "never happened: {unseen:?}");
}
