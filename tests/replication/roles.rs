//! Failing over and back.

use mendfs::fs::{Allocate, NewInode};
use mendfs::ids::Ino;
use mendfs::pool::{DatasetChange, DatasetCommand, Replication};
use mendfs::replica::{self, Options, Record};

use crate::rig::noise;
use crate::site::{Site, View};
use crate::stories::{assert_refused, cut_after, delete, pair};

const DRY_RUN: Options = Options {
    only_latest: false,
    verify: None,
    bytes_per_second: None,
    dry_run: true,
};

fn promote(site: &mut Site) -> View {
    replica::promote(site.pool(), &()).unwrap();
    site.remount();
    site.assert_sound();
    View::read(&site.fs).unwrap()
}

#[test]
fn a_demoted_pool_keeps_its_snapshot_called_latest_under_another_name() {
    let (source, _) = pair();
    source.store("file", b"data");
    source.snapshot("latest");
    replica::demote(source.pool()).unwrap();
    assert_eq!(source.names()[0], "latest.2");
}

#[test]
fn a_promoted_pool_has_no_files_of_a_snapshot_that_was_deleted() {
    let (source, mut replica) = pair();
    for name in ["good", "bad"] {
        source.store(name, b"data");
        source.snapshot(name);
    }
    source.replicate(&replica).unwrap();
    Replication(replica.pool()).forget("pool1").unwrap();
    delete(&replica, "bad").unwrap();
    let good = replica.newest();
    promote(&mut replica).assert_is(&good);
}

#[test]
fn a_replica_without_snapshots_keeps_its_files_when_it_is_promoted() {
    let (source, mut replica) = pair();
    source.store("file", b"data");
    source.snapshot("only");
    source.replicate(&replica).unwrap();
    Replication(replica.pool()).forget("pool1").unwrap();
    delete(&replica, "only").unwrap();
    promote(&mut replica).assert_is(&source.newest());
}

#[test]
fn a_pool_whose_own_changes_are_its_newest_snapshot_is_not_up_to_date() {
    let (mut spoilt, backup) = pair();
    spoilt.store("good", b"data");
    spoilt.replicate(&backup).unwrap();
    spoilt.store("bad", b"data");
    let kept = replica::demote(spoilt.pool()).unwrap().unwrap();
    let kept = kept.to_str().unwrap();
    assert_refused(backup.replicate_with(&spoilt, DRY_RUN), kept);
    assert_refused(backup.replicate(&spoilt), kept);
    delete(&spoilt, kept).unwrap();
    backup.replicate(&spoilt).unwrap();
    promote(&mut spoilt).assert_is(&backup.newest());
}

#[test]
fn a_dry_run_too_refuses_a_replica_that_has_nothing_to_send() {
    let (source, replica) = pair();
    replica::demote(source.pool()).unwrap();
    assert_refused(
        source.replicate_with(&replica, DRY_RUN),
        "no snapshot to send",
    );
}

#[test]
fn a_step_that_is_given_up_removes_no_dataset() {
    let (source, mut replica) = pair();
    let [_, kept] = ["deleted", "kept"].map(|name| {
        let top = source.make(Ino::ROOT, name, &NewInode::directory(0o755));
        let create = DatasetCommand::Create(DatasetChange {
            quota_bytes: Some([Some(1 << 20)]),
            ..DatasetChange::default()
        });
        source.fs.change_dataset(top, create, &()).unwrap();
        top
    });
    source.replicate(&replica).unwrap();
    let list = |site: &Site| serde_json::json!(site.pool().datasets().list().unwrap());
    let before = list(&replica);
    source.fs.rmdir(Ino::ROOT, b"deleted").unwrap();
    let remove = DatasetCommand::Remove;
    source.fs.change_dataset(kept, remove, &()).unwrap();
    source.store("large", &noise(1, 8 << 20));
    cut_after(&source, &replica, 4);
    promote(&mut replica);
    assert_eq!(list(&replica), before);
}

#[test]
fn a_dataset_whose_directory_a_bad_stream_took_gets_its_files_back() {
    let (source, mut replica) = pair();
    let top = source.make(Ino::ROOT, "share", &NewInode::directory(0o755));
    source.make(top, "file", &NewInode::file(0o644));
    source.snapshot("one");
    replica.receive(&source.records("one", None)).unwrap();
    let create = DatasetCommand::Create(DatasetChange::default());
    source.fs.change_dataset(top, create, &()).unwrap();
    source.snapshot("two");
    let begin = source.records("two", Some("one")).remove(0);
    let records = [begin, Record::Gone(top), Record::End];
    assert_refused(replica.receive(&records), "has entries");
    promote(&mut replica).assert_is(&replica.newest());
}

#[test]
fn a_source_is_no_old_copy_for_having_sent_its_snapshots_out_of_order() {
    let (source, replica) = pair();
    for name in ["one", "two", "three"] {
        source.store(name, b"data");
        source.snapshot(name);
    }
    for (name, base) in [("one", None), ("three", Some("one")), ("two", Some("one"))] {
        replica.receive(&source.records(name, base)).unwrap();
    }
    source.replicate(&replica).unwrap();
    replica.newest().assert_is(&source.newest());
}

#[test]
fn a_demoted_pool_gives_up_its_reserved_room_for_what_it_receives() {
    let (mut tank, mut backup) = pair();
    let image = tank.store("image", b"data");
    let room = Allocate::Room { keep_size: false };
    tank.fs.fallocate(image, 0, 8 << 20, room).unwrap();
    tank.replicate(&backup).unwrap();
    promote(&mut backup);
    replica::demote(tank.pool()).unwrap();
    backup.store("other", b"data");
    backup.replicate(&tank).unwrap();
    promote(&mut tank).assert_is(&backup.newest());
    assert_eq!(tank.pool().status().reserved_bytes, 0);
}
