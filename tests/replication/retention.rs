//! What must not cost a replica its history, or its last snapshot in common with the source.

use std::sync::Once;

use mendfs::fs::Rollback;
use mendfs::pool::Watch;
use mendfs::pool::snapshots::SnapshotTimer;
use mendfs::replica::{self, End, Record, Request};

use crate::site::Site;
use crate::stories::{HOUR, assert_refused, delete, pair, set_schedule};

const NAMES: [&str; 5] = ["a", "b", "c", "d", "e"];

fn run_schedule(site: &Site) {
    let mut timer = SnapshotTimer::default();
    timer.look_at_clock(site.pool());
    timer.take_if_due(site.pool()).unwrap();
    timer.expire(site.pool()).unwrap();
}

/// Sends a new snapshot, whose date is so many hours ahead of the replica's clock.
fn send_dated((source, replica): &(Site, Site), name: &str, hours: i64) {
    let base = source.names().pop();
    source.snapshot(name);
    let mut records = source.records(name, base.as_deref());
    let Record::Begin(header) = &mut records[0] else {
        panic!("a stream starts with its header");
    };
    header.snapshot.created = replica
        .pool()
        .now()
        .since_1970()
        .saturating_add_signed(hours * 3600);
    replica.receive(&records).unwrap();
    run_schedule(replica);
}

/// The replica keeps three hours, and has received five.
fn pair_with_history() -> (Site, Site) {
    let pair = pair();
    set_schedule(&pair.1, "hourly:3");
    pair.1.rig.clock.advance(HOUR * 1000);
    for hour in 0..5 {
        pair.1.rig.clock.advance(HOUR);
        send_dated(&pair, &format!("real{hour}"), 0);
    }
    assert_eq!(pair.1.names(), ["real2", "real3", "real4"]);
    pair
}

#[test]
fn dates_in_the_past_push_nothing_out_and_expire_among_themselves() {
    let pair = pair_with_history();
    for (name, hours) in NAMES.into_iter().zip(-100..) {
        send_dated(&pair, name, hours);
    }
    assert_eq!(pair.1.names(), ["real2", "real3", "real4", "c", "d", "e"]);
}

#[test]
fn dates_in_the_future_push_nothing_out_and_stay_until_their_time_has_come() {
    let pair = pair_with_history();
    for (name, hours) in NAMES.into_iter().zip(1..) {
        send_dated(&pair, name, hours);
    }
    assert_eq!(
        pair.1.names(),
        [&["real2", "real3", "real4"][..], &NAMES].concat()
    );
    pair.1.rig.clock.advance(HOUR * 5);
    run_schedule(&pair.1);
    assert_eq!(pair.1.names(), ["c", "d", "e"]);
}

#[test]
fn one_date_in_another_century_leaves_later_snapshots_their_own() {
    let pair = pair_with_history();
    send_dated(&pair, "far", 1 << 20);
    for name in NAMES {
        pair.1.rig.clock.advance(HOUR);
        send_dated(&pair, name, 0);
    }
    assert_eq!(pair.1.names(), ["far", "c", "d", "e"]);
}

#[test]
fn named_snapshots_no_longer_expire_once_their_replica_is_promoted() {
    let (source, replica) = pair();
    NAMES.into_iter().for_each(|name| source.snapshot(name));
    source.replicate(&replica).unwrap();
    replica::promote(replica.pool(), &()).unwrap();
    set_schedule(&replica, "hourly:1");
    run_schedule(&replica);
    assert_eq!(replica.names()[..NAMES.len()], NAMES);
}

#[test]
fn a_snapshot_of_the_empty_pool_does_not_take_the_place_of_the_first_backup() {
    let pair = pair();
    set_schedule(&pair.1, "hourly:3");
    run_schedule(&pair.1);
    assert_eq!(pair.1.names().len(), 1);
    send_dated(&pair, "first", 0);
    pair.1.rig.clock.advance(HOUR);
    send_dated(&pair, "second", 0);
    assert_eq!(pair.1.names(), ["first", "second"]);
}

fn forget(site: &Site, peer: &str) {
    site.session().ask(Request::Forget(peer.into())).unwrap();
}

#[test]
fn a_peer_that_was_forgotten_can_still_be_brought_up_to_date() {
    let (source, replica) = pair();
    source.store("old", b"data");
    source.replicate(&replica).unwrap();
    forget(&source, "pool2");
    source.store("new", b"data");
    source.replicate(&replica).unwrap();
    replica.newest().assert_is(&source.newest());
}

#[test]
fn a_source_that_has_gone_back_in_time_is_refused_until_the_owner_agrees() {
    let (source, replica) = pair();
    ["old", "new"]
        .into_iter()
        .for_each(|name| source.snapshot(name));
    source.replicate(&replica).unwrap();
    forget(&source, "pool2");
    delete(&source, "new").unwrap();
    assert_refused(source.replicate(&replica), "may be an old copy");
    assert_eq!(replica.names(), ["old", "new"]);
    forget(&replica, "pool1");
    assert_eq!(source.replicate(&replica).unwrap().snapshots.len(), 1);
}

/// Replicates as soon as a rollback has begun.
struct Meanwhile<'a>(&'a (Site, Site), Once);

impl Watch for Meanwhile<'_> {
    fn progress(&self, _: &str, _: u64, _: u64) -> bool {
        let (source, replica) = self.0;
        if source.pool().snapshots().rollback().is_some() {
            // It sends the rollback's own snapshot, and may then be refused a newer one.
            self.1.call_once(|| drop(source.replicate(replica)));
        }
        true
    }
}

#[test]
fn a_rollback_discards_its_own_snapshot_only_once_no_peer_holds_it() {
    let pair @ (source, replica) = &pair();
    source.store("file", b"data");
    source.snapshot("good");
    source.store("junk", b"data");
    let request = Rollback {
        snapshot: "good".into(),
        path: ".".into(),
        discard: true,
        mountpoints: Vec::new(),
    };
    source
        .fs
        .roll_back(&request, &Meanwhile(pair, Once::new()), &|_| {})
        .unwrap();
    delete(replica, "good").unwrap();
    source.replicate(replica).unwrap();
    replica.newest().assert_is(&source.newest());
    assert!(!source.names().concat().contains("rollback"));
}
