//! Streams as bytes: damaged ones, ones from a broken diff, and the ones that a release wrote.

use std::io;

use mendfs::error::Result;
use mendfs::fs::Allocate;
use mendfs::ids::Ino;
use mendfs::replica::{
    self, Channel, Depth, Fill, Message, Options, Packer, Record, Replicated, Unpacker,
};

use crate::rig::noise;
use crate::site::Site;
use crate::stories::{assert_refused, pair};

fn receive_bytes(site: &Site, bytes: &[u8]) -> Result<Replicated> {
    let mut input = Channel::new(bytes, io::sink(), "the file");
    let read = || match input.read()? {
        Some(Message::Packet(packet)) => Ok(Some(packet)),
        _ => Ok(None),
    };
    replica::receive(&mut site.session(), read, &())
}

fn send_bytes(site: &Site, name: &str, base: &str) -> Vec<u8> {
    let mut out = Channel::new(io::empty(), Vec::new(), "the file");
    let write = |packet: Vec<u8>| out.write(&Message::Packet(packet));
    replica::send(
        &mut site.session(),
        (name.as_ref(), Some(base.as_ref())),
        write,
        &(),
    )
    .unwrap();
    out.into_parts().1
}

/// The replica has snapshot `one`. In `two`, one file has got a hole, and another new bytes.
fn one_step_apart() -> (Site, Site) {
    let (source, replica) = pair();
    let [holed, changed] = ["holed", "changed"].map(|name| source.store(name, &noise(1, 90_000)));
    source.snapshot("one");
    source.replicate(&replica).unwrap();
    source
        .fs
        .fallocate(holed, 5000, 9000, Allocate::Zero { keep_size: true })
        .unwrap();
    source.fs.write(changed, 7, &noise(2, 70_000)).unwrap();
    source.snapshot("two");
    (source, replica)
}

#[test]
fn a_stream_with_any_byte_changed_or_missing_adds_no_snapshot() {
    let (source, mut replica) = one_step_apart();
    let (whole, before) = (send_bytes(&source, "two", "one"), replica.newest());
    for place in (0..40)
        .chain((40..whole.len()).step_by(997))
        .chain([whole.len() - 1])
    {
        let mut damaged = whole.clone();
        damaged[place] ^= 0x10;
        assert!(receive_bytes(&replica, &damaged).is_err(), "byte {place}");
        assert_refused(receive_bytes(&replica, &whole[..place]), "cut short");
    }
    assert_eq!(replica.names(), ["one"]);
    replica.newest().assert_is(&before);
    replica.assert_sound();
    receive_bytes(&replica, &whole).unwrap();
    replica.newest().assert_is(&source.newest());
    assert_refused(receive_bytes(&replica, &whole), "has this snapshot already");
}

#[test]
fn what_is_no_stream_of_this_version_is_refused_by_name() {
    let (source, replica) = one_step_apart();
    assert_refused(
        receive_bytes(&replica, b"Welcome to this machine"),
        "no mendfs stream",
    );
    assert_refused(
        receive_bytes(&replica, b"mendfs stream\n\x02P"),
        "version 2",
    );
    assert_refused(
        receive_bytes(&replica, b"mendfs stream\n\x01P\xff\xff\xff\xff"),
        "damaged",
    );
    let mut records = source.records("two", Some("one"));
    if let Record::Begin(header) = &mut records[0] {
        header.needs.push("teleport".into());
    }
    assert_refused(replica.receive(&records), "needs the feature 'teleport'");
}

#[test]
fn a_record_that_claims_to_be_huge_is_refused_at_its_first_packet() {
    let (mut packer, mut unpacker) = (Packer::default(), Unpacker::default());
    packer.push_with(|out| out.0.resize(65 << 20, 0));
    unpacker.push(&packer.pack(100).unwrap()).unwrap();
    assert_refused(unpacker.pop(), "too long");
}

#[test]
fn a_diff_that_misses_a_hole_is_noticed_by_the_digest() {
    let (source, replica) = one_step_apart();
    let mut records = source.records("two", Some("one"));
    assert_eq!(
        records
            .extract_if(.., |it| matches!(it, Record::Range(_, Fill::Hole)))
            .count(),
        1
    );
    assert_refused(
        replica.receive(&records),
        "isn't what the source's snapshot has",
    );
    assert_eq!(replica.names(), ["one"]);
    assert!(!source.replicate(&replica).unwrap().resumed);
    replica.newest().assert_is(&source.newest());
}

fn differences(source: &Site, replica: &Site, depth: Depth) -> Vec<std::ffi::OsString> {
    let options = Options {
        verify: Some(depth),
        ..Options::default()
    };
    source.replicate_with(replica, options).unwrap().differences
}

#[test]
fn a_diff_that_misses_an_inode_is_noticed_by_verifying_the_tree() {
    let (source, replica) = one_step_apart();
    let mut records = source.records("two", Some("one"));
    assert!(matches!(
        records[1..4],
        [
            Record::Inode { .. },
            Record::Range(_, Fill::Hole),
            Record::Sum(_)
        ]
    ));
    records.drain(1..4);
    replica.receive(&records).unwrap();
    assert_eq!(differences(&source, &replica, Depth::Tree), ["holed"]);
}

#[test]
fn a_diff_that_misses_an_overwrite_is_noticed_by_verifying_the_data() {
    let (source, replica) = one_step_apart();
    let mut records = source.records("two", Some("one"));
    records.retain(|it| !matches!(it, Record::Range(_, Fill::Data(_))));
    replica.receive(&records).unwrap();
    assert!(differences(&source, &replica, Depth::Tree).is_empty());
    assert_eq!(differences(&source, &replica, Depth::Data), ["changed"]);
}

/// These files are never written anew. People keep streams as backups.
#[test]
fn the_streams_of_version_1_are_still_received() {
    let (_, mut replica) = pair();
    receive_bytes(&replica, include_bytes!("v1-whole.stream")).unwrap();
    let first = replica.newest().0;
    let paths = [
        "",
        "/docs",
        "/docs/again.txt",
        "/docs/note.txt",
        "/fifo",
        "/gone",
        "/link",
        "/numbers",
        "/sparse",
    ];
    assert_eq!(Vec::from_iter(first.keys()), paths);
    let note = &first["/docs/note.txt"];
    assert_eq!(
        (note.inode.nlink, note.inode.uid, note.inode.mode),
        (2, 1000, 0o100640)
    );
    assert_eq!(note.inode.mtime.seconds, 1_000_000_000);
    assert_eq!(note.xattrs, [(b"user.colour".to_vec(), b"red".to_vec())]);
    assert_eq!(note.data, [(0, "hello\n".into())]);
    assert_eq!(first["/link"].inode.target, b"docs/note.txt");
    assert_eq!(first["/sparse"].data, [(1 << 30, "end".into())]);
    let numbers: String = (1..=3000).map(|number| format!("{number}\n")).collect();
    assert_eq!(first["/numbers"].data, [(0, numbers.clone().into())]);
    let datasets = replica.pool().datasets().list().unwrap();
    assert_eq!(
        (&*datasets[0].path, datasets[0].quota_bytes),
        ("docs".as_ref(), Some(1 << 20))
    );

    let report = receive_bytes(&replica, include_bytes!("v1-step.stream")).unwrap();
    assert_eq!(report.shared_bytes, numbers.len() as u64);
    let second = replica.newest().0;
    assert_eq!(second["/clone"].data, first["/numbers"].data);
    assert_eq!(
        second["/numbers"].data,
        [(4096, numbers[4096..].to_owned().into())]
    );
    assert_eq!(second["/papers/note.txt"].inode.ino, note.inode.ino);
    assert!(!second.contains_key("/gone") && second[""].inode.ino == Ino::ROOT);
    assert_eq!(replica.names(), ["monday", "tuesday"]);
    replica.assert_sound();
}
