//! Disks that drop off their cable while the pool is mounted, and come back intact.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::process::Command;
use std::time::SystemTime;

use crate::harness::*;

const CAPACITY: [&str; 2] = ["--capacity", "32M"];

/// A mounted pool of eight whose last drives share a cable.
struct Enclosure {
    pool: Pool,
    disks: Vec<Disk>,
    tree: Tree,
}

impl Enclosure {
    fn new(format: Format, bays: usize) -> Enclosure {
        let mut pool = Pool::plan(&Scratch::new(), "pool", 8);
        let disks = pool.put_on_disks(8 - bays..8, format, 300);
        let mut create = pool.offline("create");
        create.args(CAPACITY).args(["--policy", "h"]).succeeds();
        pool.mount();
        let tree = pool.add_noise("file", 16, 1);
        Enclosure { pool, disks, tree }
    }

    /// Adds empty drives, so that there is something to move and somewhere to put it.
    fn grown_by(mut self, count: usize) -> Enclosure {
        for n in 0..count {
            let new = self.pool.scratch.path(&format!("added{n}"));
            let mut add = self.pool.online("add-drive");
            add.arg("--new").arg(&new).arg("--no-rebalance");
            add.args(CAPACITY).succeeds();
            self.pool.drives.push(new);
        }
        self
    }

    /// Runs the job with the cable pulled. It must fail, and must have cost nothing.
    #[track_caller]
    fn assert_job_fails_harmlessly(mut self, job: &mut Command) -> Enclosure {
        // A mount's first checkpoint writes to every drive, and so would give the fault away.
        let root = File::open(&self.pool.mountpoint).unwrap();
        for _ in 0..60 {
            root.set_modified(SystemTime::now()).unwrap();
            root.sync_all().unwrap();
        }
        drop(root);
        self.disks.iter().for_each(Disk::unplug);
        let outcome = job.run();
        println!("{outcome}");
        reboot(&mut self.pool, &self.disks);
        self.pool.assert_holds(&self.tree);
        outcome.fails();
        self
    }

    #[track_caller]
    fn assert_heals(mut self, onto: &[usize]) {
        self.pool.repair(onto);
        self.pool.assert_survives_losing(&[0, 1], &self.tree);
    }
}

/// With so many drives gone the last commit may fail, so any exit code will do.
fn reboot(pool: &mut Pool, disks: &[Disk]) {
    pool.online("unmount").run();
    pool.await_exit();
    disks.iter().for_each(Disk::plug_back);
}

fn rebalance_without(format: Format, bays: usize, flags: &[&str]) {
    let enclosure = Enclosure::new(format, bays).grown_by(4);
    let mut job = enclosure.pool.online("rebalance");
    let enclosure = enclosure.assert_job_fails_harmlessly(job.args(flags));
    enclosure.assert_heals(&[]);
}

#[test]
fn rebalance_that_cannot_read_four_ext4_disks_fails_and_loses_nothing() {
    rebalance_without(Format::Ext4, 4, &[]);
}

#[test]
fn rebalance_that_cannot_read_three_xfs_disks_fails_and_loses_nothing() {
    rebalance_without(Format::Xfs, 3, &[]);
}

#[test]
fn change_of_width_that_cannot_read_fails_and_loses_nothing() {
    rebalance_without(Format::Ext4, 3, &["--width", "6"]);
}

#[test]
fn remove_drive_that_must_narrow_and_cannot_read_fails_and_loses_nothing() {
    let enclosure = Enclosure::new(Format::Ext4, 3);
    let mut job = enclosure.pool.online("remove-drive");
    job.arg("--old").arg(&enclosure.pool.drives[3]);
    let enclosure = enclosure.assert_job_fails_harmlessly(&mut job);
    enclosure.assert_heals(&[]);
}

fn with_a_dead_drive(enclosure: Enclosure) -> Enclosure {
    let pool = &enclosure.pool;
    pool.destroy(&[2]);
    eventually("the loss is noticed", || {
        pool.drive_in(&pool.status(), 2)["state"] != "ok"
    });
    enclosure
}

#[test]
fn spread_that_cannot_read_fails_and_loses_nothing() {
    let enclosure = with_a_dead_drive(Enclosure::new(Format::Ext4, 2).grown_by(2));
    let mut job = enclosure.pool.online("repair");
    let mut enclosure = enclosure.assert_job_fails_harmlessly(job.arg("--spread"));
    enclosure.pool.offline("repair").arg("--spread").succeeds();
    let tree = &enclosure.tree;
    enclosure.pool.assert_survives_losing(&[0, 1], tree);
}

#[test]
fn removal_of_a_dead_drive_that_cannot_read_fails_and_can_be_finished_later() {
    let enclosure = with_a_dead_drive(Enclosure::new(Format::Ext4, 2).grown_by(2));
    let old = enclosure.pool.drives[2].clone();
    let mut job = enclosure.pool.online("remove-drive");
    let enclosure = enclosure.assert_job_fails_harmlessly(job.arg("--old").arg(&old));
    let mut again = enclosure.pool.offline("remove-drive");
    again.arg("--old").arg(&old).succeeds();
    enclosure.assert_heals(&[]);
}

#[test]
fn rebuild_that_cannot_read_fails_and_can_be_finished_later() {
    let enclosure = with_a_dead_drive(Enclosure::new(Format::Ext4, 2));
    let mut job = enclosure.pool.repair_command(&[2]);
    let enclosure = enclosure.assert_job_fails_harmlessly(&mut job);
    enclosure.assert_heals(&[2]);
}

fn scrub_without_two_then_lose_a_third(format: Format) {
    let enclosure = Enclosure::new(format, 2);
    let mut job = enclosure.pool.online("scrub");
    let mut enclosure = enclosure.assert_job_fails_harmlessly(&mut job);
    enclosure.pool.destroy(&[2]);
    enclosure.pool.assert_holds(&enclosure.tree);
    enclosure.assert_heals(&[2]);
}

#[test]
fn ext4_disks_that_missed_a_scrub_still_stand_in_for_a_dead_drive() {
    scrub_without_two_then_lose_a_third(Format::Ext4);
}

#[test]
fn xfs_disks_that_missed_a_scrub_still_stand_in_for_a_dead_drive() {
    scrub_without_two_then_lose_a_third(Format::Xfs);
}

/// The story that the README tells, on disks.
#[test]
fn six_ext4_disks_keep_a_tree_when_one_is_unplugged_in_mid_write_and_another_pulled() {
    let scratch = Scratch::new();
    let source = setting("SOURCE_TREE", PathBuf::from("/usr/include/linux"));
    let size_mib = 128 + 2 * Tree::read(&source).plain_bytes() as usize / MIB;
    let mut pool = Pool::plan(&scratch, "pool", 6);
    let disks = pool.put_on_disks(0..6, Format::Ext4, size_mib);
    pool.offline("create").succeeds();
    pool.mount();
    pool.add_sample("sample");

    // The copy is held in the middle of a file, so that it can't end too soon.
    let film = noise(1, 24 * MIB);
    let (first_half, second_half) = film.split_at(film.len() / 2);
    let mut copy = File::create(pool.path("film")).unwrap();
    let mut rsync = Command::new("rsync");
    rsync.args(["-aHAX", "--modify-window=-1"]);
    let rsync = rsync.arg(source.join("")).arg(pool.path("tree")).start();
    eventually("rsync is under way", || pool.path("tree").exists());
    copy.write_all(first_half).unwrap();
    disks[1].unplug();
    copy.write_all(second_half).unwrap();
    copy.sync_all().unwrap();
    drop(copy);
    rsync.wait().exits(0);
    let tree = Tree::read(&pool.mountpoint);
    assert_eq!(pool.status()["health"], "degraded");
    pool.unmount();

    disks[4].unmount();
    pool.forget_state();
    pool.mount();
    Tree::read(&source).assert_matches(&pool.path("tree"));
    assert!(fs::read(pool.path("film")).unwrap() == film);
    tree.assert_matches(&pool.mountpoint);
    pool.unmount();
    let report = pool.fsck(4);
    assert_eq!(report["health"], "degraded", "{report:#}");
    assert_eq!(report["lost_files"], serde_json::json!([]));

    for drive in [1, 4] {
        let disk = Disk::new(&scratch, &format!("new{drive}"), Format::Ext4, size_mib);
        pool.drives[drive] = disk.root().join("drive");
    }
    pool.repair(&[1, 4]);
    pool.fsck(0);
    pool.assert_holds(&tree);
    pool.assert_survives_losing(&[0, 5], &tree);
}
