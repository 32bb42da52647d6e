//! Drives that leave a mounted pool and come back, and spares for those that don't.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use serde_json::Value;

use crate::harness::*;

const SHAPE: [&str; 4] = ["--capacity", "256M", "--policy", "h"];

fn total(status: &Value, field: &str) -> u64 {
    let drives = status["drives"].as_array().unwrap().iter();
    drives.map(|drive| number(drive, field)).sum()
}

fn option(name: &str, path: &Path) -> String {
    format!("-o{name}={}", path.display())
}

#[test]
fn unplugged_disk_can_be_unmounted_and_is_taken_back_with_what_it_dropped() {
    let mut pool = Pool::plan(&Scratch::new(), "pool", 6);
    let disks = pool.put_on_disks(2..3, Format::Ext4, 128);
    pool.offline("create")
        .args(["--capacity", "96M"])
        .succeeds();
    let events = EventLog::new(&pool.scratch);
    pool.mount_with(&[&events.option()]);
    pool.add_noise("before", 2, 4);
    write_noise(&pool.path("unsynced"), 6);
    disks[0].unplug();
    let tree = pool.add_noise("meanwhile", 2, 4);
    pool.await_state(2, "lost");
    eventually("the disk unmounts", || {
        let mut umount = std::process::Command::new("umount");
        umount.arg(disks[0].root()).status().unwrap().success()
    });
    disks[0].mount();
    events.await_one(&format!("drive-returned {}", pool.drives[2].display()));
    assert_eq!(pool.await_health()["tolerates"], 2);
    pool.unmount();
    pool.fsck(0);
    pool.assert_survives_losing(&[0, 1], &tree);
}

#[test]
fn drive_catches_up_on_only_what_it_missed_within_a_mount_and_across_mounts() {
    let mut pool = Pool::mounted(&SHAPE);
    pool.add_noise("old", 12, 8);
    for remounts in [false, true] {
        let used = |pool: &Pool| -> u64 {
            let columns = drive_files(&pool.drives[3], "column").into_iter();
            columns
                .filter_map(|file| Some(file.metadata().ok()?.blocks() * 512))
                .sum()
        };
        let before_bytes = used(&pool);
        pool.pull(&[3]);
        pool.await_state(3, "lost");
        write_noise(&pool.path(format!("new{remounts}")), 16);
        pool.sync();
        let mut read_bytes = total(&pool.status(), "bytes_read");
        if remounts {
            pool.unmount();
            read_bytes = 0;
        }
        pool.put_back(&[3]);
        if remounts {
            pool.mount();
        }
        eventually("it has its share", || {
            used(&pool) >= before_bytes + (4 << 20)
        });
        pool.sync();
        let read_bytes = total(&pool.await_health(), "bytes_read") - read_bytes;
        assert!(read_bytes < 32 << 20, "{read_bytes} B");
    }
}

#[test]
fn pool_that_lost_three_drives_reads_and_writes_again_when_they_return() {
    let mut pool = Pool::mounted(&SHAPE);
    pool.add_noise("old", 2, 4);
    pool.pull(&[0, 2, 4]);
    pool.await_state(4, "lost");
    pool.shell("echo more > new && sync .").run().exits(1);
    pool.put_back(&[0, 2, 4]);
    pool.await_health();
    let tree = pool.add_noise("new", 2, 4);
    pool.kill();
    pool.fsck(0);
    pool.assert_survives_losing(&[1, 3], &tree);
}

#[test]
fn flapping_drive_is_left_out_and_reported_until_it_is_brought_online() {
    let mut pool = Pool::create(&SHAPE);
    let events = EventLog::new(&pool.scratch);
    pool.mount_with(&[&events.option()]);
    for round in 1..=3 {
        pool.pull(&[1]);
        pool.await_state(1, "lost");
        pool.put_back(&[1]);
        eventually("it returns", || events.count("drive-returned") == round);
    }
    pool.pull(&[1]);
    events.await_one(&format!("drive-flapping {} 60", pool.drives[1].display()));
    pool.put_back(&[1]);
    pool.online("status").run().exits(4).says("flapping");
    pool.online("online").arg(&pool.drives[1]).succeeds();
    pool.await_health();
}

#[test]
fn offline_refuses_what_would_cost_data_and_online_takes_a_new_path() {
    let mut pool = Pool::mounted(&SHAPE);
    pool.add_noise("old", 2, 4);
    pool.online("offline").arg(&pool.drives[0]).succeeds();
    let report = pool
        .online("offline")
        .args(["2", "--json"])
        .succeeds()
        .json();
    assert_eq!(
        (&report["drive"]["state"], &report["tolerates"]),
        (&"offline".into(), &0.into())
    );
    pool.online("offline")
        .arg(&pool.drives[2])
        .run()
        .is_refused()
        .says("too few");
    pool.online("offline")
        .arg("9")
        .run()
        .is_refused()
        .says("not a drive of this pool");
    let stranger = pool.scratch.dir("stranger");
    pool.online("online")
        .arg(stranger)
        .run()
        .is_refused()
        .says("not a drive of this pool");
    let tree = pool.add_noise("new", 2, 4);
    assert_eq!(pool.drive_in(&pool.status(), 0)["state"], "offline");

    let moved = pool.scratch.path("moved");
    fs::rename(
        std::mem::replace(&mut pool.drives[1], moved),
        &pool.drives[1],
    )
    .unwrap();
    for drive in &pool.drives[..2] {
        pool.online("online").arg(drive).succeeds();
    }
    assert_eq!(pool.drive_in(&pool.await_health(), 1)["id"], 2);
    pool.unmount();
    pool.assert_survives_losing(&[3, 4], &tree);
}

#[test]
fn spare_takes_over_by_itself_and_the_same_mount_line_finds_it() {
    let mut pool = Pool::create(&SHAPE);
    let [full, spare] = ["full", "spare"].map(|name| pool.scratch.dir(name));
    fs::write(full.join("precious"), "mine").unwrap();
    let absent = pool.scratch.path("absent");
    let events = EventLog::new(&pool.scratch);
    let spares = [&absent, &full, &spare].map(|dir| option("spare", dir));
    let line = [
        &spares[0],
        &spares[1],
        &spares[2],
        "-oheal_after=1s",
        &events.option(),
    ];
    pool.mount_with(&line);
    let tree = pool.add_noise("file", 4, 4);
    pool.destroy(&[4]);
    events.await_one("job-ended repair done");
    assert_eq!(
        pool.await_health()["drives"][4]["path"],
        spare.to_str().unwrap()
    );
    pool.unmount();
    assert!(!absent.exists() && fs::read_dir(&full).unwrap().count() == 1);

    pool.mount_with(&line);
    assert_eq!(pool.status()["health"], "healthy");
    pool.unmount();
    pool.drives[4] = spare;
    pool.assert_survives_losing(&[0, 1], &tree);
}

#[test]
fn spare_that_another_pool_has_taken_is_left_alone() {
    let mut pool = Pool::create(&SHAPE);
    let other = Pool::plan(&pool.scratch, "other", 4);
    other.offline("create").succeeds();
    let before = other.drive_trees();
    pool.destroy(&[0]);
    pool.mount_with(&[&option("spare", &other.drives[0]), "-oheal_after=0"]);
    eventually("the spare is refused", || {
        pool.daemon().log().contains("another pool")
    });
    pool.unmount();
    before
        .iter()
        .zip(&other.drives)
        .for_each(|(tree, drive)| tree.assert_matches(drive));
}
