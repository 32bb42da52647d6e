//! Scripted failures, one test for each thing that a user would report.

mod bounds;
mod caches;
mod checks;
mod drives;
mod encryption;
mod format;
mod growth;
mod harm;
mod healing;
mod histories;
mod metadata;
mod patches;
mod recovery;
mod repair;
mod rollback;
mod snapshots;
mod usage;
mod wishes;

use std::time::Duration;

use mendfs::drive::{Drive, DriveFile};
use mendfs::error::Result;
use mendfs::fs::{Fs, NewInode};
use mendfs::ids::Ino;
use mendfs::layout::policy::Policy;
use mendfs::pool::{Access, CreateOptions, DriveStatus};
use mendfs::upkeep::Reconciler;

use crate::disk::Disk;
use crate::model::Tree;
use crate::rig::{Rig, noise};

const CAPACITY_BYTES: u64 = 8 << 20;
const FILE_BYTES: usize = 300_000;

fn new_pool(drives: usize, policy: Policy, capacity_bytes: u64) -> Rig {
    let options = CreateOptions {
        capacities: vec![capacity_bytes],
        policy,
        ..CreateOptions::default()
    };
    Rig::create(1, drives, 0, &options)
}

/// Six drives, mounted, with one durable file.
fn mounted_pool() -> (Rig, Fs) {
    let mut rig = new_pool(6, Policy::H, CAPACITY_BYTES);
    let fs = rig.mount().unwrap();
    store(&fs, "first", FILE_BYTES).unwrap();
    (rig, fs)
}

/// Writes a file of noise, and fsyncs it.
fn store(fs: &Fs, name: &str, len_bytes: usize) -> Result<Ino> {
    let ino = (fs.create(Ino::ROOT, name.as_bytes(), &NewInode::file(0o644))?).ino;
    fs.forget(ino, 1)?;
    assert_eq!(fs.write(ino, 0, &noise(ino.0, len_bytes))?, len_bytes);
    fs.fsync().map(|()| ino)
}

/// The tree, after checking that each file holds what [`store`] wrote.
fn contents(fs: &Fs) -> Tree {
    let tree = Tree::read(fs).unwrap();
    for (ino, node) in &tree.nodes {
        assert!(*node.data == noise(ino.0, node.data.len()), "inode {ino}");
    }
    tree
}

fn unmount(fs: Fs) -> Tree {
    let tree = contents(&fs);
    fs.pool().close().unwrap();
    tree
}

#[track_caller]
fn assert_holds(rig: &mut Rig, expected: &Tree) {
    let found = (rig.offline(Access::Read, |pool| Tree::read(&Fs::new(pool.clone())?))).unwrap();
    assert!(found == *expected, "{}", expected.difference(&found));
}

#[track_caller]
fn assert_any_two_can_go(rig: &mut Rig, expected: &Tree) {
    let all = rig.disks.clone();
    for second in 0..all.len() {
        for first in 0..second {
            rig.disks.remove(second);
            rig.disks.remove(first);
            assert_holds(rig, expected);
            rig.disks.clone_from(&all);
        }
    }
}

fn do_all_upkeep(rig: &Rig, fs: &Fs) {
    let mut reconciler = Reconciler::default();
    for _ in 0..2 {
        rig.clock.advance(Duration::from_secs(4000));
        while reconciler.step(fs.pool()).unwrap() {}
    }
}

fn status_of(fs: &Fs, disk: &Disk) -> DriveStatus {
    let mut drives = fs.pool().status().drives.into_iter();
    (drives.find(|drive| *disk.path() == *drive.path)).unwrap()
}

fn is_column(file: &DriveFile) -> bool {
    matches!(file, DriveFile::Column(_))
}

fn is_log(file: &DriveFile) -> bool {
    matches!(file, DriveFile::Log(_))
}
