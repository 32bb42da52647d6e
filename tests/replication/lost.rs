//! Data that is beyond repair on one side, and how the other side brings it back.

use mendfs::drive::DriveFile;
use mendfs::error::Error;
use mendfs::fs::Fs;
use mendfs::pool::Health;
use mendfs::replica::{self, End};
use mendfs::upkeep;

use crate::disk::Fault;
use crate::rig::noise;
use crate::site::{Site, View};

use crate::stories::{assert_refused, delete, lone_disk, pair};

/// Adds 1 to a byte in one page of every column.
fn rot(site: &Site, page: u64) {
    for disk in &site.rig.disks {
        for (name, file) in disk.files().iter_mut() {
            if matches!(name, DriveFile::Column(_)) && file.rot(page * 4096 + 9) {
                file.evict();
            }
        }
    }
}

#[test]
fn data_beyond_repair_fails_to_read_on_the_replica_until_the_source_has_it_again() {
    let (source, mut replica) = (lone_disk(1, 64 << 20), Site::plain(2, 4, 16 << 20));
    let (bytes, ino) = (noise(1, 400_000), source.store("hurt", &noise(1, 400_000)));
    source.fs.fsync().unwrap();
    source.store("whole", &noise(2, 100_000));
    source.snapshot("one");
    rot(&source, 1);
    assert_eq!(source.replicate(&replica).unwrap().lost_files, ["hurt"]);
    let first = Fs::of_snapshot(replica.pool(), replica.snapshots()[0].id);
    assert!(matches!(
        first.read(ino, 4096, 10),
        Err(Error::NeverArrived)
    ));
    assert_eq!(first.read(ino, 300_000, 100_000).unwrap(), bytes[300_000..]);
    replica.compact(&mut fastrand::Rng::with_seed(1)).unwrap();
    let report = upkeep::fsck(replica.pool(), &()).unwrap();
    assert_eq!(
        (report.lost_files, report.metadata_problems),
        (vec!["hurt".into(), "one://hurt".into()], vec![])
    );
    assert_eq!(
        [report.health, replica.pool().status().health],
        [Health::Damaged; 2]
    );

    let lost = replica.session().standing().unwrap().lost;
    let lost_bytes: u64 = lost.iter().map(|(_, range)| range.end - range.start).sum();
    assert!(lost_bytes < 300_000);
    // The fault passes: that byte comes round to its old value.
    (0..255).for_each(|_| rot(&source, 1));
    let report = source.replicate(&replica).unwrap();
    assert!(
        report.lost_files.is_empty() && report.sent_bytes < lost_bytes + 2000,
        "{report:?}"
    );
    replica.newest().assert_is(&source.newest());
    delete(&replica, "one").unwrap();
    replica.assert_sound();
}

#[test]
fn a_source_whose_drives_have_gone_sends_no_snapshot_of_lost_files() {
    let (source, replica) = pair();
    source.store("file", &noise(1, 400_000));
    source.snapshot("one");
    source
        .rig
        .disks
        .iter()
        .for_each(|disk| disk.fail(Fault::Vanish));
    let mut packets: Vec<Vec<u8>> = Vec::new();
    let keep = |packet: Vec<u8>| {
        packets.push(packet);
        Ok(())
    };
    let sent = replica::send(&mut source.session(), ("one".as_ref(), None), keep, &());
    assert_refused(sent, "drives are away");
    let mut packets = packets.into_iter();
    assert_refused(
        replica::receive(&mut replica.session(), || Ok(packets.next()), &()),
        "cut short",
    );
}

#[test]
fn what_the_replica_has_itself_lost_is_sent_again() {
    let (source, replica) = pair();
    source.store("file", &noise(1, 400_000));
    source.replicate(&replica).unwrap();
    rot(&replica, 1);
    assert!(
        !upkeep::scrub(replica.pool(), &())
            .unwrap()
            .lost_files
            .is_empty()
    );
    assert!(source.replicate(&replica).unwrap().lost_files.is_empty());
    replica.newest().assert_is(&source.newest());
}

#[test]
fn a_replica_mends_every_copy_of_what_it_has_and_nothing_else() {
    let (mut source, replica) = (lone_disk(1, 64 << 20), Site::plain(2, 4, 16 << 20));
    let ino = source.store("file", &noise(1, 400_000));
    source.snapshot("early");
    source.replicate(&replica).unwrap();
    source
        .fs
        .copy_range((ino, 0), (source.store("later clone", b""), 0), u64::MAX)
        .unwrap();
    let (live, early) = (View::read(&source.fs).unwrap(), source.newest());
    let mend = |source: &Site, replica: &Site| {
        replica::mend(&mut source.session(), &mut replica.session(), &())
    };
    let scrub = |source: &Site| upkeep::scrub(source.pool(), &()).unwrap();

    rot(&source, 1);
    assert_eq!(scrub(&source).health, Health::Damaged);
    assert_refused(
        mend(&source, &lone_disk(3, 16 << 20)),
        "no snapshot in common",
    );
    assert!(mend(&source, &replica).unwrap() > 0);
    assert_eq!(scrub(&source).health, Health::Healthy);
    source.assert_sound();
    View::read(&source.fs).unwrap().assert_is(&live);
    source.newest().assert_is(&early);

    source.fs.write(ino, 0, &noise(2, 400_000)).unwrap();
    source.fs.fsync().unwrap();
    (0..64).for_each(|page| rot(&source, page));
    scrub(&source);
    mend(&source, &replica).unwrap();
    assert_eq!(scrub(&source).lost_files, ["file"]);
}

#[test]
fn data_that_never_arrived_is_fetched_from_another_replica() {
    for is_live in [true, false] {
        let mut source = lone_disk(1, 64 << 20);
        let [good, mut hurt] = [2, 3].map(|seed| Site::plain(seed, 4, 16 << 20));
        let ino = source.store("file", &noise(1, 400_000));
        source.replicate(&good).unwrap();
        source.remount();
        rot(&source, 1);
        assert_eq!(source.replicate(&hurt).unwrap().lost_files, ["file"]);
        replica::promote(hurt.pool(), &()).unwrap();
        hurt.remount();
        if !is_live {
            hurt.fs.write(ino, 0, &noise(2, 400_000)).unwrap();
            hurt.fs.fsync().unwrap();
        }
        assert_eq!(hurt.lost_files().len(), 1 + usize::from(is_live));
        replica::mend(&mut hurt.session(), &mut good.session(), &()).unwrap();
        hurt.assert_sound();
        hurt.newest().assert_is(&good.newest());
    }
}
