//! Scripted replications, one test for each thing that an owner relies on.

use std::time::Duration;

use mendfs::coding::Redundancy;
use mendfs::drive::Features;
use mendfs::error::{Error, Result};
use mendfs::fs::{Fs, NewInode, RenameMode};
use mendfs::ids::Ino;
use mendfs::pool::snapshots::{self, SnapshotTimer};
use mendfs::pool::{Access, CreateOptions, PoolRole, SettingsChange};
use mendfs::replica::{self, Allow, Depth, End, Message, Options, Record, Replicated, Session};
use mendfs::upkeep;

use crate::rig::{Rig, noise};
use crate::site::{Site, View};

pub const HOUR: Duration = Duration::from_secs(3600);

/// `pool1` on four drives, and `pool2` on one.
pub fn pair() -> (Site, Site) {
    (Site::plain(1, 4, 16 << 20), lone_disk(2, 64 << 20))
}

pub fn lone_disk(seed: u64, capacity_bytes: u64) -> Site {
    let options = CreateOptions {
        name: format!("pool{seed}").parse().ok(),
        capacities: vec![capacity_bytes],
        redundancy: Some(Redundancy::NONE),
        ..CreateOptions::default()
    };
    Site::create(seed, 1, options, false)
}

#[track_caller]
pub fn assert_refused<T>(outcome: Result<T>, cause: &str) {
    let why = outcome.err().expect("it should be refused").to_string();
    assert!(why.contains(cause), "{why}");
}

pub fn delete(site: &Site, name: &str) -> Result<()> {
    snapshots::delete(site.pool(), &[name.into()], false, &()).map(drop)
}

pub fn set_schedule(site: &Site, schedule: &str) {
    let change = SettingsChange {
        snapshots: Some(schedule.parse().unwrap()),
        ..SettingsChange::default()
    };
    upkeep::set(site.pool(), change, &()).unwrap();
}

/// An end that is cut off after so many packets.
struct Cut<'a>(Session<'a>, usize);

impl End for Cut<'_> {
    fn tell(&mut self, message: Message) -> Result<()> {
        if let Message::Packet(_) = message {
            self.1 = self.1.checked_sub(1).ok_or(Error::Interrupted)?;
        }
        self.0.tell(message)
    }

    fn hear(&mut self) -> Result<Message> {
        self.0.hear()
    }
}

pub fn cut_after(source: &Site, replica: &Site, packets: usize) {
    let outcome = replica::replicate(
        &mut source.session(),
        &mut Cut(replica.session(), packets),
        Options::default(),
        &(),
    );
    assert!(matches!(outcome, Err(Error::Interrupted)));
    replica.pool().commit().unwrap();
}

#[test]
fn renaming_or_cloning_sends_next_to_nothing_and_takes_no_room() {
    let (source, replica) = pair();
    let (len_bytes, directory) = (
        8 << 20,
        source.make(Ino::ROOT, "directory", &NewInode::directory(0o755)),
    );
    let ino = source.store("large", &noise(1, len_bytes));
    assert!(source.replicate(&replica).unwrap().sent_bytes > len_bytes as u64);
    let stored_bytes = replica.pool().status().compressed_bytes;

    source
        .fs
        .rename(
            (Ino::ROOT, b"large"),
            (directory, b"moved"),
            RenameMode::Replace,
        )
        .unwrap();
    assert!(source.replicate(&replica).unwrap().sent_bytes < 1000);
    source
        .fs
        .copy_range((ino, 0), (source.store("clone", b""), 0), u64::MAX)
        .unwrap();
    let Replicated {
        sent_bytes,
        shared_bytes,
        ..
    } = source.replicate(&replica).unwrap();
    assert!(sent_bytes < len_bytes as u64 / 1024, "{sent_bytes}");
    assert_eq!(shared_bytes, len_bytes as u64);
    assert_eq!(replica.pool().status().compressed_bytes, stored_bytes);
    replica.newest().assert_is(&source.newest());

    let other = lone_disk(3, 64 << 20);
    let first = replica
        .replicate_with(
            &other,
            Options {
                only_latest: true,
                ..Options::default()
            },
        )
        .unwrap();
    assert_eq!(
        (first.snapshots.len(), first.shared_bytes),
        (1, len_bytes as u64)
    );
    other.newest().assert_is(&source.newest());
}

#[test]
fn a_resumed_step_repeats_no_more_than_an_extent() {
    let (source, mut replica) = pair();
    source.store("large", &noise(1, 4 << 20));
    let block_bytes = source.pool().status().block_bytes;
    cut_after(&source, &replica, ((3 << 20) / (block_bytes / 4)) as usize);
    replica.crash();
    assert!(replica.snapshots().is_empty());
    let report = source.replicate(&replica).unwrap();
    assert!(
        report.resumed && report.sent_bytes < (1 << 20) + 3 * block_bytes,
        "{report:?}"
    );
    replica.newest().assert_is(&source.newest());
}

#[test]
fn the_work_of_a_step_follows_the_changes_and_not_the_files() {
    let [few, many] = [200, 6000].map(|files| {
        let (source, replica) = (Site::plain(1, 2, 256 << 20), lone_disk(2, 256 << 20));
        let inos =
            Vec::from_iter((0..files).map(|index| source.store(&format!("{index}"), b"small")));
        let efforts =
            || [&source, &replica].map(|site| site.pool().view(|state| state.db().effort().take()));
        source.replicate(&replica).unwrap();
        replica.newest().assert_is(&source.newest());
        for ino in inos.iter().step_by(files / 20) {
            source.fs.write(*ino, 1, b"changed").unwrap();
        }
        source.store("new", b"");
        efforts();
        source.replicate(&replica).unwrap();
        efforts().map(|[total, _]| total)
    });
    assert!(
        many[0] < few[0] * 3 / 2 && many[1] < few[1] * 3 / 2,
        "{few:?} {many:?}"
    );
}

#[test]
fn only_a_pool_that_replicates_gets_the_flag() {
    let (source, replica) = pair();
    let has_flag = |site: &Site| {
        site.pool()
            .view(|state| state.db().features().has(Features::REPLICATION))
    };
    source.store("file", b"data");
    source.snapshot("one");
    source.records("one", None);
    let report = source
        .replicate_with(
            &replica,
            Options {
                dry_run: true,
                ..Options::default()
            },
        )
        .unwrap();
    assert_eq!(
        (report.snapshots, report.new_snapshot),
        (vec!["one".into()], false)
    );
    assert!(!has_flag(&source) && !has_flag(&replica) && replica.snapshots().is_empty());
    source.replicate(&replica).unwrap();
    for site in [&source, &replica] {
        let label =
            mendfs::pool::label_at(&(site.rig.disks[0].clone() as _), site.pool().host(), HOUR);
        assert!(has_flag(site) && label.unwrap().unwrap().features.has(Features::REPLICATION));
    }
}

#[test]
fn a_released_pool_sends_its_snapshots_also_while_it_is_read_only() {
    let (mut rig, replica) = (Rig::with_sample("v2/history", 1), lone_disk(2, 64 << 20));
    let fs = Fs::new(rig.open(Access::Read).unwrap()).unwrap();
    let mut source = Site { rig, fs };
    let options = Options {
        verify: Some(Depth::Data),
        ..Options::default()
    };
    let report = source.replicate_with(&replica, options).unwrap();
    assert!(report.snapshots.len() > 1 && report.differences.is_empty() && !report.new_snapshot);
    assert!(source.pool().status().peers.is_empty());
    source.remount();
    source.store("later", b"data");
    assert_eq!(
        source.replicate(&replica).unwrap().base.as_ref(),
        report.snapshots.last()
    );
    replica.newest().assert_is(&source.newest());
}

#[test]
fn a_held_snapshot_neither_expires_nor_is_deleted_until_its_peer_is_done_with_it() {
    let (source, replica) = pair();
    set_schedule(&source, "hourly:1");
    let mut timer = SnapshotTimer::default();
    let mut pass_an_hour = |name: &str| {
        source.store(name, &noise(1, 200_000));
        source.rig.clock.advance(HOUR);
        timer.look_at_clock(source.pool());
        timer.take_if_due(source.pool()).unwrap();
        timer.expire(source.pool()).unwrap();
    };
    pass_an_hour("a");
    source.replicate(&replica).unwrap();
    pass_an_hour("b");
    cut_after(&source, &replica, 3);
    let held = source.names();
    ["c", "d"].into_iter().for_each(&mut pass_an_hour);
    assert_eq!(
        (held.len(), &source.names()[..2], source.names().len()),
        (2, &held[..], 3)
    );
    assert_refused(
        delete(&source, &held[1]),
        "held for replication with pool pool2",
    );
    assert_refused(
        delete(&replica, &held[0]),
        "held for replication with pool pool1",
    );
    let listed = snapshots::list(source.pool()).unwrap().snapshots;
    assert_eq!(
        Vec::from_iter(listed.iter().map(|it| it.held_for.join(""))),
        ["pool2", "pool2", ""]
    );

    assert!(source.replicate(&replica).unwrap().resumed);
    pass_an_hour("e");
    assert_eq!((source.names().len(), replica.names().len()), (2, 3));
    let forget = |word: &str| source.session().ask(replica::Request::Forget(word.into()));
    assert_refused(forget("pool9"), "has no peer 'pool9'");
    forget("pool2").unwrap();
    delete(&source, &source.names()[0]).unwrap();
}

#[test]
fn the_snapshots_that_replication_takes_pile_up_only_on_the_replica() {
    let (source, replica) = pair();
    source.snapshot("mine");
    for index in 0..4 {
        source.store(&format!("{index}"), b"data");
        assert!(source.replicate(&replica).unwrap().new_snapshot);
    }
    assert!(source.replicate(&replica).unwrap().snapshots.is_empty());
    assert_eq!((source.names().len(), replica.names().len()), (2, 5));
}

#[test]
fn deleting_on_the_source_deletes_no_history_and_a_name_that_is_used_again_keeps_both() {
    let (source, replica) = pair();
    source.store("precious", b"data");
    source.snapshot("nightly");
    let before = source.newest();
    source.fs.unlink(Ino::ROOT, b"precious").unwrap();
    source.snapshot("latest");
    source.replicate(&replica).unwrap();
    delete(&source, "nightly").unwrap();
    source.snapshot("nightly");
    source.replicate(&replica).unwrap();
    assert_eq!(replica.names(), ["nightly", "latest.2", "nightly.2"]);
    replica
        .view_of(&replica.snapshots()[0])
        .unwrap()
        .assert_is(&before);
}

#[test]
fn both_sides_warn_when_replication_has_stopped_for_a_week() {
    let (source, replica) = pair();
    source.store("file", &noise(1, 300_000));
    source.replicate(&replica).unwrap();
    source.fs.unlink(Ino::ROOT, b"file").unwrap();
    let status = upkeep::status_report(source.pool(), None).unwrap();
    let status: upkeep::Advised<mendfs::pool::Status> = serde_json::from_value(status).unwrap();
    assert!(status.report.peers[0].held_bytes >= 300_000);
    for (site, role) in [(&source, PoolRole::Primary), (&replica, PoolRole::Replica)] {
        site.rig.clock.advance(HOUR * (7 * 24 - 1));
        assert_eq!(
            (
                site.pool().status().warnings.len(),
                site.pool().status().role
            ),
            (0, Some(role))
        );
        site.rig.clock.advance(HOUR);
        assert!(site.pool().status().warnings[0].contains("hasn't succeeded for 7 days"));
    }
    source.replicate(&replica).unwrap();
    assert!(
        source.pool().status().warnings.is_empty() && replica.pool().status().warnings.is_empty()
    );
}

#[test]
fn a_pool_with_files_of_its_own_is_never_received_into() {
    let (source, mut replica) = pair();
    source.store("file", b"data");
    assert_refused(source.replicate(&source), "both sides are pool pool1");
    assert_refused(
        replica.replicate(&source),
        "check which is FROM and which is TO",
    );
    assert!(source.snapshots().is_empty() && replica.snapshots().is_empty());
    source.replicate(&replica).unwrap();
    assert_refused(replica.replicate(&source), "mendfs replica demote");
    let stranger = Site::plain(3, 2, 16 << 20);
    assert_refused(stranger.replicate(&replica), "no snapshot in common");

    assert_refused(
        replica.fs.create(Ino::ROOT, b"new", &NewInode::file(0o600)),
        "it is a replica",
    );
    assert_refused(
        upkeep::create_snapshot(replica.pool(), None),
        "it is a replica",
    );
    replica::promote(replica.pool(), &()).unwrap();
    replica.remount();
    replica.store("own", b"data");
    assert_refused(source.replicate(&replica), "is no replica");
    assert_eq!(View::read(&replica.fs).unwrap().0.len(), 3);
}

#[test]
fn a_limited_session_works_only_in_its_own_direction() {
    let (source, replica) = pair();
    source.store("file", b"data");
    let run = |from: Allow, to: Allow| {
        let [mut from, mut to] = [(&source, from), (&replica, to)]
            .map(|(site, allow)| Session::new(site.pool(), Some(allow), &()));
        replica::replicate(
            &mut from,
            &mut to,
            Options {
                verify: Some(Depth::Data),
                ..Options::default()
            },
            &(),
        )
    };
    assert_refused(run(Allow::Receive, Allow::Receive), "only to receive");
    assert_refused(run(Allow::Send, Allow::Send), "only to send");
    assert_eq!(run(Allow::Send, Allow::Receive).unwrap().snapshots.len(), 1);
    for allow in [Allow::Send, Allow::Receive] {
        let forget = replica::Request::Forget("pool1".into());
        assert_refused(
            Session::new(replica.pool(), Some(allow), &()).ask(forget),
            "served only to",
        );
    }
}

#[test]
fn a_second_receiver_takes_over_and_the_first_changes_nothing_more() {
    let (source, replica) = pair();
    source.store("file", &noise(1, 300_000));
    source.snapshot("one");
    let (mut packer, mut stalled) = (replica::Packer::default(), replica.session());
    source
        .records("one", None)
        .iter()
        .for_each(|record: &Record| packer.push(record));
    stalled
        .tell(Message::Packet(packer.pack(100_000).unwrap()))
        .unwrap();
    source.replicate(&replica).unwrap();
    assert_refused(
        stalled.tell(Message::Packet(packer.pack(1 << 20).unwrap())),
        "has taken over",
    );
    assert_eq!(
        (
            replica.names().len(),
            replica.pool().view(|state| state.db().step())
        ),
        (1, None)
    );
    replica.newest().assert_is(&source.newest());
}

#[test]
fn a_full_replica_pauses_the_step_and_goes_on_or_is_promoted() {
    for is_promoted in [false, true] {
        let (source, mut replica) = (Site::plain(1, 4, 16 << 20), lone_disk(2, 8 << 20));
        for name in ["old", "new"] {
            source.store(name, &noise(1, 4 << 20));
            source.snapshot(name);
            if name == "old" {
                source.fs.unlink(Ino::ROOT, b"old").unwrap();
                source.snapshot("empty");
            }
        }
        assert!(matches!(source.replicate(&replica), Err(Error::Full)));
        replica.assert_sound();
        if is_promoted {
            replica::promote(replica.pool(), &()).unwrap();
            View::read(&replica.fs)
                .unwrap()
                .assert_is(&replica.newest());
        } else {
            delete(&replica, "old").unwrap();
            assert!(source.replicate(&replica).unwrap().resumed);
            replica.newest().assert_is(&source.newest());
        }
        replica.assert_sound();
    }
}

#[test]
fn changes_that_a_read_only_source_cannot_send_are_no_success() {
    let (mut source, replica) = pair();
    source.store("old", b"data");
    source.replicate(&replica).unwrap();
    source.store("new", b"data");
    source.pool().close().unwrap();
    source.fs = Fs::new(source.rig.open(Access::Read).unwrap()).unwrap();
    let last_success = || replica.pool().status().peers[0].last_success;
    let before = last_success();
    replica.rig.clock.advance(HOUR);
    let report = serde_json::json!(source.replicate(&replica).unwrap());
    assert_eq!(
        (&report["changes_left"], last_success()),
        (&true.into(), before)
    );
}

#[test]
fn only_the_latest_snapshot_need_fit_a_replica_that_an_earlier_one_has_filled() {
    let (source, mut replica) = (Site::plain(1, 4, 16 << 20), lone_disk(2, 8 << 20));
    source.store("small", &noise(1, 1 << 20));
    source.replicate(&replica).unwrap();
    source.store("large", &noise(2, 10 << 20));
    assert!(matches!(source.replicate(&replica), Err(Error::Full)));
    source.fs.unlink(Ino::ROOT, b"large").unwrap();
    let options = Options {
        only_latest: true,
        ..Options::default()
    };
    source.replicate_with(&replica, options).unwrap();
    replica.newest().assert_is(&View::read(&source.fs).unwrap());
    replica.assert_sound();
}
