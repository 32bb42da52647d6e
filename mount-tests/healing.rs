//! A pool that is left alone, or kept busy, gets its safety and its capacity back by itself.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::PathBuf;

use serde_json::{Value, json};

use crate::harness::*;

/// Appends noise to a new file until the pool is full. Returns the file's size.
fn fill(pool: &Pool, name: &str, piece_bytes: usize) -> u64 {
    let mut file = File::create(pool.path(name)).unwrap();
    let refusal = (0..).find_map(|seed| file.write_all(&noise(seed, piece_bytes)).err());
    assert_eq!(refusal.unwrap().kind(), ErrorKind::StorageFull);
    file.sync_all().unwrap();
    file.metadata().unwrap().len()
}

/// Six drives on hosts of 128 MiB, of which other files take 96 MiB on the last three.
fn beside_other_files(width: &str) -> (Pool, Vec<PathBuf>) {
    let mut pool = Pool::plan(&Scratch::new(), "pool", 6);
    let hosts = Vec::from_iter((0..6).map(|n| pool.scratch.disk(&format!("host{n}"), 128)));
    pool.drives = hosts.iter().map(|host| host.join("drive")).collect();
    let others = Vec::from_iter(hosts[3..].iter().map(|host| host.join("other")));
    others.iter().for_each(|path| write_noise(path, 96));
    pool.offline("create").args(["--width", width]).succeeds();
    pool.mount();
    (pool, others)
}

#[test]
fn disks_that_were_once_full_cost_no_capacity_and_df_never_hides_data() {
    fills_disks_that_were_once_full("6");
}

#[test]
fn nor_do_they_under_an_automatic_width() {
    fills_disks_that_were_once_full("auto");
}

fn fills_disks_that_were_once_full(width: &str) {
    let (pool, others) = beside_other_files(width);
    let first_bytes = fill(&pool, "first", MIB);
    let status = pool.status();
    let used_bytes = number(&status, "total_bytes") - number(&status, "available_bytes");
    assert!(used_bytes >= first_bytes, "{used_bytes} of {first_bytes}");
    others.iter().for_each(|it| fs::remove_file(it).unwrap());
    eventually("the room is seen", || pool.available_bytes() > 16 << 20);
    let held_mib = (first_bytes + fill(&pool, "second", MIB)) >> 20;
    assert!(held_mib >= 4 * 128 * 9 / 10, "{held_mib} MiB");
}

#[test]
fn room_that_df_shows_on_a_full_pool_can_be_written() {
    let pool = Pool::mounted(&["--capacity", "128M"]);
    (0..8).for_each(|n| fs::write(pool.path(n.to_string()), noise(n, 2 * MIB)).unwrap());
    File::create(pool.path("last")).unwrap();
    fill(&pool, "bulk", MIB);
    fill(&pool, "last", 4 * KIB);
    assert!(pool.available_bytes() < 32 << 10);
    (0..4).for_each(|n| fs::remove_file(pool.path(n.to_string())).unwrap());
    eventually("they are freed", || pool.available_bytes() >= 4 << 20);
    let shown_bytes = pool.available_bytes() as usize;
    fs::write(pool.path("4"), noise(9, shown_bytes - shown_bytes % MIB)).unwrap();
}

#[test]
fn a_replacement_takes_every_new_block_and_costs_no_capacity() {
    let pool = Pool::mounted(&["--capacity", "32M"]);
    let empty_bytes = pool.available_bytes();
    pool.add_noise("old", 12, 4);
    pool.destroy(&[2]);
    assert!(number(&pool.repair(&[2]), "unfilled_bytes") > 0);
    let held_bytes = (48 << 20) + fill(&pool, "new", MIB);
    assert!(
        held_bytes >= empty_bytes / 100 * 97,
        "{held_bytes} of {empty_bytes}"
    );
    let report = pool
        .mendfs("inspect")
        .arg(pool.path("new"))
        .arg("--json")
        .succeeds()
        .json();
    let blocks = report["blocks"].as_array().unwrap();
    assert!(blocks.iter().all(|block| block["width"] == 6));
}

#[test]
fn a_full_pool_leaves_roots_blocks_alone_so_that_an_equal_disk_will_do() {
    let mut pool = Pool::plan(&Scratch::new(), "pool", 5);
    let disks = pool.put_on_disks(0..5, Format::Ext4WithReserve, 96);
    let new = pool.drives.pop().unwrap();
    pool.offline("create").args(["--policy", "h"]).succeeds();
    pool.mount();
    fill(&pool, "all", MIB);
    pool.unmount();
    disks[3].unmount();
    pool.drives[3] = new;
    pool.repair(&[3]);
}

#[test]
fn a_replacement_whose_disk_fills_is_named_and_the_pool_gets_safe_without_it() {
    let mut pool = Pool::mounted(&["--policy", "h", "--capacity", "96M"]);
    let tree = pool.add_noise("file", 24, 4);
    let host = pool.scratch.disk("host", 32);
    pool.destroy(&[2]);
    pool.drives[2] = host.join("drive");
    pool.repair_command(&[2]).arg("--detach").succeeds();
    pool.kill();
    fill_host(&host);

    pool.mount_with(&["-o", "heal_after=never"]);
    eventually("it is stuck", || {
        pool.status()["waiting"][0]["kind"] == "repair"
    });
    pool.online("status")
        .run()
        .says("its disk is full")
        .says("--protect");
    pool.unmount();
    pool.mount_with(&["-o", "heal_after=1s"]);
    eventually("it is safe", || pool.status()["tolerates"] == 2);
    pool.unmount();
    pool.assert_survives_losing(&[0, 1], &tree);
}

#[test]
fn a_change_that_cant_go_on_is_shown_blocks_nothing_and_can_be_cancelled() {
    let mut pool = Pool::plan(&Scratch::new(), "pool", 7);
    pool.offline("create")
        .args(["--policy", "h", "--capacity", "64M", "--width", "6"])
        .succeeds();
    pool.mount_with(&["-o", "heal_after=1s"]);
    pool.add_noise("file", 8, 4);
    let relay = Relay::new(&pool.scratch, "slow", &["--write-rate=1M"]);
    pool.drives.push(relay.root().join("new"));
    let mut repair = pool.online("repair");
    repair
        .args(["--replace", "3", "--detach", "--onto"])
        .arg(&pool.drives[7])
        .succeeds();
    pool.pull(&[7]);
    let why = || pool.status()["waiting"][0]["why"].clone();
    eventually("it waits", || {
        why().as_str().is_some_and(|why| why.starts_with("drive 8"))
    });
    pool.destroy(&[2]);
    pool.await_state(2, "lost");
    eventually("it is safe", || {
        let status = pool.status();
        status["tolerates"] == 2 && status["job"].is_null()
    });
    pool.online("status")
        .run()
        .says("The repair is waiting: drive 8");
    let cancelled = pool.online("cancel").arg("--json").succeeds().json();
    assert_eq!(cancelled["cancelled"], "repair");
    pool.unmount();
    assert_eq!(pool.status()["waiting"], json!([]));
}

#[test]
fn a_wide_pool_protects_itself_from_one_loss_after_another_and_can_drop_them_all() {
    let mut pool = Pool::plan(&Scratch::new(), "pool", 12);
    pool.offline("create")
        .args(["--capacity", "16M", "--width", "6"])
        .succeeds();
    pool.mount_with(&["-o", "heal_after=1s"]);
    for drive in 0..4 {
        pool.add_noise(&format!("before{drive}-"), 1, 2);
        pool.destroy(&[drive]);
        eventually("it is protected", || {
            pool.drive_in(&pool.status(), drive)["protected"] == true
        });
    }
    let tree = pool.add_noise("after", 1, 2);
    pool.online("repair").arg("--spread").succeeds();
    pool.drives.drain(..4);
    assert_eq!(pool.await_health()["drives"].as_array().unwrap().len(), 8);
    pool.unmount();
    pool.assert_survives_losing(&[0, 1], &tree);
}

#[test]
fn a_plain_repair_pauses_while_the_pool_protects_itself() {
    let mut pool = Pool::plan(&Scratch::new(), "pool", 7);
    let relay = Relay::new(&pool.scratch, "slow", &["--read-rate=1M"]);
    pool.drives.push(relay.root().to_owned());
    pool.offline("create")
        .args(["--policy", "l", "--capacity", "64M"])
        .succeeds();
    pool.mount_with(&["-o", "heal_after=1s"]);
    pool.add_noise("file", 6, 4);
    let repair = pool.online("repair").start();
    let phase = || -> Value { pool.status()["job"]["phase"].take() };
    eventually("it checks", || phase() == "checking");
    pool.destroy(&[0]);
    eventually("it is safe, and the check goes on", || {
        let status = pool.status();
        pool.drive_in(&status, 0)["protected"] == true && status["job"]["phase"] == "checking"
    });
    repair.wait().exits(4);
}
