//! Directories that seem to be apart, but are on one disk or are one directory.

use std::path::{Path, PathBuf};

use crate::harness::*;
use crate::hosts::assert_fills_as_df_says;

/// A directory in each of so many subvolumes of one btrfs disk.
fn in_subvolumes(scratch: &Scratch, count: usize) -> Vec<PathBuf> {
    let disk = Disk::new(scratch, "btrfs", Format::Btrfs, 256);
    let make = |n| {
        let script = format!("btrfs subvolume create {n}");
        shell(disk.root(), &script).succeeds();
        disk.root().join(format!("{n}/drive"))
    };
    (0..count).map(make).collect()
}

fn warns_of_sharing(outcome: &Outcome) -> bool {
    let mut warnings = outcome
        .stderr
        .lines()
        .filter(|line| line.contains("warning"));
    warnings.any(|line| line.contains("share") || line.contains("same d"))
}

#[test]
fn create_warns_that_subvolumes_share_a_disk() {
    let mut pool = Pool::plan(&Scratch::new(), "pool", 0);
    pool.drives = in_subvolumes(&pool.scratch, 4);
    let outcome = pool.offline("create").succeeds();
    assert!(warns_of_sharing(&outcome), "{outcome}");
}

#[test]
fn df_counts_the_disk_of_several_subvolumes_once() {
    let mut pool = Pool::plan(&Scratch::new(), "pool", 0);
    pool.drives = in_subvolumes(&pool.scratch, 6);
    pool.offline("create").succeeds();
    pool.mount();
    let available_bytes = pool.available_bytes();
    assert!(available_bytes < 256 * MIB as u64, "{available_bytes}");
    assert_fills_as_df_says(&mut pool);
}

/// Gives `repair` and `add-drive` a disk of their own, and then the first drive's.
fn warns_of_newcomers(mounted: bool, on_one_disk: fn(&Scratch) -> Vec<PathBuf>) {
    let scratch = Scratch::new();
    let apart = |name: &str| scratch.disk(name, 64).join("drive");
    let neighbours = on_one_disk(&scratch);
    let mut pool = Pool::plan(&scratch, "pool", 0);
    pool.drives.push(neighbours[0].clone());
    pool.drives.extend(["b", "c", "d", "e", "f"].map(apart));
    pool.offline("create").succeeds();
    pool.destroy(&[4, 5]);
    if mounted {
        pool.mount();
    }
    let mut give = |verb: &str, flag: &str, dir: &Path| {
        let outcome = pool.either_way(verb).arg(flag).arg(dir).run();
        assert!(matches!(outcome.code, Some(0 | 4)), "{outcome}");
        pool.drives.push(dir.to_owned());
        outcome
    };
    let outcome = give("repair", "--onto", &apart("g"));
    assert!(!warns_of_sharing(&outcome), "{outcome}");
    let outcome = give("repair", "--onto", &neighbours[1]);
    assert!(warns_of_sharing(&outcome), "{outcome}");
    let outcome = give("add-drive", "--new", &neighbours[2]);
    assert!(warns_of_sharing(&outcome), "{outcome}");
}

fn side_by_side(scratch: &Scratch) -> Vec<PathBuf> {
    let disk = scratch.disk("a", 256);
    ["one", "two", "three"].map(|name| disk.join(name)).into()
}

#[test]
fn repair_and_add_drive_warn_of_a_disk_that_has_a_drive_already() {
    warns_of_newcomers(false, side_by_side);
}

#[test]
fn mounted_repair_and_add_drive_warn_of_a_disk_that_has_a_drive_already() {
    warns_of_newcomers(true, side_by_side);
}

#[test]
fn repair_and_add_drive_warn_of_a_subvolume_beside_a_drive() {
    warns_of_newcomers(false, |scratch| in_subvolumes(scratch, 3));
}

/// Like an NFS client, bindfs passes on the locks of files, but not those of directories.
#[test]
fn second_client_of_a_file_server_is_kept_out_of_a_mounted_pool() {
    let mut server = Pool::create(&[]);
    let [mut first, mut second] = ["first", "second"].map(|name| {
        let view = server.scratch.dir(&format!("{name}-view"));
        let bind = format!("bindfs --multithreaded --enable-lock-forwarding pool {name}-view");
        server.scratch.shell(&bind).succeeds();
        let mut client = Pool::plan(&server.scratch, name, 0);
        client.drives = (1..=6).map(|n| view.join(format!("d{n}"))).collect();
        client
    });
    first.mount();
    let tree = first.add_noise("file", 1, 1);
    // Each may wait a while for the drives to be let go, so they wait together.
    let intruders = [second.mount_command(), second.repair_command(&[])];
    for intruder in intruders.map(|mut command| command.start()) {
        intruder.wait().is_refused().says("in use");
    }
    first.unmount();
    second.assert_holds(&tree);
    server.assert_survives_losing(&[0, 1], &tree);
}

#[test]
fn status_says_which_drives_share_a_disk_and_what_losing_it_would_cost() {
    let scratch = Scratch::new();
    let mut pool = Pool::plan(&scratch, "pool", 0);
    for (disk, count) in [("a", 3), ("b", 1), ("c", 2)] {
        let disk = scratch.disk(disk, 128);
        pool.drives
            .extend((0..count).map(|n| disk.join(n.to_string())));
    }
    pool.offline("create").succeeds();
    let expected = serde_json::json!([
        { "drives": [1, 2, 3], "tolerates": null },
        { "drives": [5, 6], "tolerates": 0 },
    ]);
    assert_eq!(pool.status()["shared_disks"], expected);
    pool.mount();
    assert_eq!(pool.status()["shared_disks"], expected);
    let page = pool.online("status").succeeds();
    page.says(
        "Drives 1, 2, 3 share a disk, and losing that disk is more than the pool can survive",
    )
    .says("Drives 5, 6 share a disk, and losing that disk would leave no redundancy");
}
