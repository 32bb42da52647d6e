//! Jobs that belong to the daemon: detached, cancelled, paused and resumed.

use serde_json::Value;

use crate::harness::*;

const SHAPE: [&str; 4] = ["--capacity", "128M", "--policy", "h"];

/// Waits until a job has done a quarter of a phase, and returns how much that is.
#[track_caller]
fn await_progress(pool: &Pool, kind: &str, phase: &str) -> u64 {
    let mut job = Value::Null;
    eventually(&format!("{kind} is under way"), || {
        job = pool.status()["job"].take();
        job["kind"] == kind
            && job["phase"] == phase
            && job["seconds_left"].is_number()
            && number(&job, "done_bytes") * 4 > number(&job, "total_bytes")
    });
    number(&job, "done_bytes")
}

/// A mounted pool whose scrub takes some seconds.
fn pool_with_slow_reads() -> (Pool, Relay) {
    let mut pool = Pool::plan(&Scratch::new(), "pool", 5);
    let relay = Relay::new(&pool.scratch, "slow", &["--read-rate=3M"]);
    pool.drives.push(relay.root().to_owned());
    pool.offline("create").args(SHAPE).succeeds();
    pool.mount();
    (0..12).for_each(|n| write_noise(&pool.path(n.to_string()), 4));
    pool.sync();
    (pool, relay)
}

#[test]
fn detached_rebuild_goes_on_where_it_was_after_a_crash() {
    let mut pool = Pool::mounted(&SHAPE);
    let tree = pool.add_noise("file", 12, 4);
    let relay = Relay::new(&pool.scratch, "slow", &["--write-rate=1500k"]);
    pool.destroy(&[2]);
    pool.drives[2] = relay.root().to_owned();
    let started = pool.repair_command(&[2]).arg("--detach").succeeds().json();
    assert_eq!(started["started"], "repair");
    await_progress(&pool, "repair", "rebuilding");
    let metrics = pool.online("status").arg("--prometheus").run();
    metrics
        .says("mendfs_job_seconds_left{")
        .says("mendfs_tolerates{");
    pool.online("rebalance")
        .run()
        .is_refused()
        .says("mendfs cancel");
    pool.sync();
    pool.kill();

    pool.mount();
    let written_bytes = number(pool.drive_in(&pool.await_health(), 2), "bytes_written");
    assert!(written_bytes < 11 << 20, "{written_bytes} of 12 MiB");
    pool.unmount();
    pool.assert_survives_losing(&[0, 1], &tree);
}

#[test]
fn scrub_goes_on_after_an_unmount_but_not_after_a_cancel() {
    let (mut pool, _relay) = pool_with_slow_reads();
    let events = EventLog::new(&pool.scratch);
    assert_eq!(pool.status()["last_scrub"], Value::Null);
    pool.online("scrub").arg("--detach").succeeds();
    await_progress(&pool, "scrub", "checking");
    pool.unmount();

    pool.mount_with(&[&events.option()]);
    await_progress(&pool, "scrub", "checking");
    let cancelled = pool.online("cancel").arg("--json").succeeds().json();
    assert_eq!(cancelled["cancelled"], "scrub");
    events.await_one("job-ended scrub cancelled");
    pool.online("cancel").succeeds().says("No job is running");
    pool.unmount();

    pool.mount_with(&[&events.option()]);
    assert_eq!(pool.status()["job"], Value::Null);
    let report = pool.online("scrub").arg("--json").succeeds().json();
    assert!(number(&report, "bytes_read") < 60 << 20);
    events.await_one("job-ended scrub done");
    pool.unmount();
    assert!(pool.status()["last_scrub"].is_number());
}

#[test]
fn rebuild_pauses_a_scrub_which_then_goes_on() {
    let (mut pool, _relay) = pool_with_slow_reads();
    pool.unmount();
    let events = EventLog::new(&pool.scratch);
    pool.mount_with(&[&events.option()]);
    let scrub = pool.online("scrub").start();
    await_progress(&pool, "scrub", "checking");
    pool.destroy(&[0]);
    pool.repair(&[0]);
    scrub.wait().exits(0);
    events.await_one("job-ended scrub done");
    let log = pool.daemon().log();
    assert!(log.find("repair has ended").unwrap() < log.find("scrub has ended").unwrap());
}

#[test]
fn working_drive_is_replaced_without_the_pool_being_a_drive_short() {
    let mut pool = Pool::mounted(&SHAPE);
    let tree = pool.add_noise("file", 8, 4);
    let relay = Relay::new(&pool.scratch, "slow", &["--write-rate=2M"]);
    let mut repair = pool.online("repair");
    repair
        .args(["--replace", "4", "--detach", "--onto"])
        .arg(relay.root())
        .succeeds();
    await_progress(&pool, "repair", "moving columns");
    assert_eq!(pool.status()["tolerates"], 2);
    pool.unmount();
    pool.drives.push(relay.root().to_owned());
    pool.assert_survives_losing(&[0, 1], &tree);

    pool.mount();
    let old = pool.drives.remove(3);
    eventually("the old drive is empty", || {
        old.read_dir().unwrap().count() == 0
    });
    assert_eq!(pool.await_health()["drives"].as_array().unwrap().len(), 6);
    pool.unmount();
    pool.assert_survives_losing(&[0, 1], &tree);
}

#[test]
fn detached_replacement_goes_on_when_the_new_drive_is_back() {
    let mut pool = Pool::mounted(&SHAPE);
    pool.add_noise("file", 4, 4);
    let relay = Relay::new(&pool.scratch, "slow", &["--write-rate=2M"]);
    pool.drives.push(relay.root().join("new"));
    let mut repair = pool.online("repair");
    repair
        .args(["--replace", "1", "--detach", "--onto"])
        .arg(&pool.drives[6])
        .succeeds();
    pool.pull(&[6]);
    eventually("it fails", || pool.daemon().log().contains("repair failed"));
    pool.put_back(&[6]);
    eventually("the old drive is empty", || {
        pool.drives[0].read_dir().unwrap().count() == 0
    });
    pool.await_health();
}

#[test]
fn detach_reports_a_refusal_and_needs_a_mount() {
    let mut pool = Pool::mounted(&SHAPE);
    let refused = pool
        .online("rebalance")
        .args(["--width", "9", "--detach"])
        .run();
    refused.is_refused().says("needs at least 9");
    let mut watch = pool
        .scratch
        .shell(r#""$0" status --watch pool/mnt | head -1 || true"#);
    watch.arg(MENDFS).succeeds().says("is healthy");
    pool.unmount();
    pool.offline("rebalance").arg("--detach").run().exits(16);
}
