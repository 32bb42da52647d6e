//! Host filesystems that fill up, copy on write, or can't punch holes.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::Duration;

use crate::harness::*;

const PIECE_BYTES: usize = 256 * KIB;

/// A mounted pool with each drive alone on a host, and the roots of those hosts.
/// With no format they are tmpfs.
fn on_hosts(count: usize, format: Option<Format>, size_mib: usize) -> (Pool, Vec<PathBuf>) {
    let mut pool = Pool::plan(&Scratch::new(), "pool", count);
    let make = |n| match (format!("host{n}"), format) {
        (name, None) => pool.scratch.disk(&name, size_mib),
        (name, Some(format)) => Disk::new(&pool.scratch, &name, format, size_mib)
            .root()
            .to_owned(),
    };
    let hosts: Vec<PathBuf> = (0..count).map(make).collect();
    pool.drives = hosts.iter().map(|host| host.join("drive")).collect();
    pool.offline("create").succeeds();
    pool.mount();
    (pool, hosts)
}

fn fill_all(hosts: &[PathBuf]) {
    hosts.iter().for_each(|host| fill_host(host));
}

/// Appends noise until ENOSPC, syncs, and returns how many bytes were accepted.
#[track_caller]
fn append_until_full(mut file: &File) -> u64 {
    loop {
        let len_bytes = file.metadata().unwrap().len() as usize;
        let piece = noise((len_bytes / PIECE_BYTES) as u64, PIECE_BYTES);
        if let Err(error) = file.write_all(&piece[len_bytes % PIECE_BYTES..]) {
            assert_eq!(error.kind(), ErrorKind::StorageFull);
            file.sync_all().expect("accepted bytes can be synced");
            return file.metadata().unwrap().len();
        }
    }
}

#[track_caller]
fn assert_keeps(path: &Path, accepted_bytes: u64) {
    let bytes = fs::read(path).unwrap();
    assert_eq!(bytes.len() as u64, accepted_bytes);
    for (n, piece) in bytes.chunks(PIECE_BYTES).enumerate() {
        assert!(piece == noise(n as u64, piece.len()), "piece {n} is wrong");
    }
}

/// Fills the pool with one file, and checks `df`, the file, and that it can be deleted.
#[track_caller]
pub fn assert_fills_as_df_says(pool: &mut Pool) {
    let promised_bytes = pool.available_bytes();
    let accepted_bytes = append_until_full(&File::create(pool.path("all")).unwrap());
    assert!(
        promised_bytes > 0 && accepted_bytes.abs_diff(promised_bytes) <= promised_bytes / 20,
        "df showed {promised_bytes} bytes, and {accepted_bytes} fitted"
    );
    pool.unmount();
    pool.mount();
    assert_keeps(&pool.path("all"), accepted_bytes);
    assert_deletes(pool, "all");
}

/// Deletes a file for good, and uses some of its room again.
#[track_caller]
fn assert_deletes(pool: &mut Pool, name: &str) {
    fs::remove_file(pool.path(name)).unwrap();
    pool.sync();
    pool.unmount();
    pool.forget_state();
    pool.mount();
    assert!(!pool.path(name).exists(), "{name} is back");
    eventually("its room can be used", || {
        fs::write(pool.path("next"), noise(1, MIB)).is_ok()
    });
    pool.unmount();
}

fn deletes_on_full_hosts(format: Option<Format>, size_mib: usize, fill: fn(&mut Pool, &[PathBuf])) {
    let (mut pool, hosts) = on_hosts(4, format, size_mib);
    let tree = pool.add_noise("kept", 1, 1);
    pool.add_noise("large", 1, 12);
    fill(&mut pool, &hosts);
    assert_deletes(&mut pool, "large0");
    pool.mount();
    fs::remove_file(pool.path("next")).unwrap();
    pool.unmount();
    pool.assert_survives_losing(&[0, 1], &tree);
}

#[test]
fn deleting_works_when_others_have_filled_every_host() {
    deletes_on_full_hosts(None, 32, |_, hosts| fill_all(hosts));
}

#[test]
fn deleting_works_when_others_have_filled_every_ext4_host() {
    deletes_on_full_hosts(Some(Format::Ext4), 48, |_, hosts| fill_all(hosts));
}

#[test]
fn deleting_works_when_others_have_filled_every_xfs_host() {
    deletes_on_full_hosts(Some(Format::Xfs), 300, |_, hosts| fill_all(hosts));
}

#[test]
fn deleting_works_when_others_have_filled_every_btrfs_host() {
    deletes_on_full_hosts(Some(Format::Btrfs), 160, |_, hosts| fill_all(hosts));
}

#[test]
fn deleting_works_when_the_hosts_filled_while_the_pool_was_unmounted() {
    deletes_on_full_hosts(None, 32, |pool, hosts| {
        pool.unmount();
        fill_all(hosts);
        pool.mount();
    });
}

#[test]
fn deleting_works_when_the_hosts_filled_before_a_crash() {
    deletes_on_full_hosts(None, 32, |pool, hosts| {
        fill_all(hosts);
        pool.kill();
        pool.mount();
    });
}

/// An unmounted pool that has lost two copies of a long log, its hosts, and the drive that never
/// had a copy.
fn with_two_logs_left() -> (Pool, Vec<PathBuf>, usize) {
    let (mut pool, hosts) = on_hosts(5, None, 16);
    fs::write(pool.path("old"), "x").unwrap();
    // Random names, so that the log is well past the 256 KiB below which a mount replaces it.
    for n in 0..4000 {
        let name = String::from_iter(noise(n, 50).iter().map(|byte| format!("{byte:02x}")));
        fs::write(pool.path(name), "").unwrap();
    }
    // The next mount repeats the last commit, whose size would else depend on the timer.
    pool.sync();
    pool.unmount();
    let status = pool.status();
    let (with_log, without): (Vec<usize>, Vec<usize>) =
        (0..5).partition(|drive| pool.drive_in(&status, *drive)["holds_metadata"] == true);
    pool.pull(&with_log[..2]);
    (pool, hosts, without[0])
}

#[test]
fn deleting_works_when_the_third_log_has_room_only_for_a_continuation() {
    let (mut pool, hosts, _) = with_two_logs_left();
    fill_all(&hosts);
    pool.mount();
    fs::remove_file(pool.path("old")).unwrap();
    pool.sync();
    pool.kill();
    pool.forget_state();
    pool.mount();
    assert_eq!(fs::read_dir(pool.path("")).unwrap().count(), 4000);
    pool.unmount();
}

#[test]
fn a_mount_with_no_room_for_a_third_log_names_the_full_disk() {
    let (mut pool, hosts, without_log) = with_two_logs_left();
    fs::remove_file(pool.drives[without_log].join("reserve")).unwrap();
    fill_all(&hosts);
    pool.mount();
    let why = pool.status()["read_only"].to_string();
    let full = pool.drives[without_log].to_str().unwrap();
    assert!(why.contains(full) && why.contains("other files"), "{why}");
    pool.unmount();

    hosts.iter().for_each(|host| free_host(host));
    pool.mount();
    fs::write(pool.path("new"), "x").unwrap();
    pool.unmount();
}

#[test]
fn bytes_accepted_but_not_yet_synced_are_kept_when_others_fill_every_host() {
    let (mut pool, hosts) = on_hosts(6, None, 32);
    let mut file = File::create(pool.path("file")).unwrap();
    pool.sync();
    // Less than a block, so they wait in memory.
    file.write_all(&noise(0, 96 * KIB)).unwrap();
    fill_all(&hosts);
    let accepted_bytes = append_until_full(&file);
    assert!(accepted_bytes >= 96 * KIB as u64);
    drop(file);
    pool.kill();
    pool.forget_state();
    pool.mount();
    assert_keeps(&pool.path("file"), accepted_bytes);
}

#[test]
fn btrfs_hosts_take_what_df_says_keep_it_and_let_it_be_deleted() {
    let (mut pool, _) = on_hosts(4, Some(Format::Btrfs), 200);
    assert_fills_as_df_says(&mut pool);
}

fn with_one_full_host() -> (Pool, PathBuf) {
    let (pool, hosts) = on_hosts(6, None, 32);
    pool.add_noise("before", 1, 2);
    fill_host(&hosts[1]);
    eventually("status shows the full drive", || {
        pool.drive_in(&pool.status(), 1)["state"] == "full"
    });
    (pool, hosts[1].clone())
}

#[test]
fn writes_go_round_one_full_host_and_use_it_again_once_it_has_room() {
    let (mut pool, host) = with_one_full_host();
    let tree = pool.add_noise("after", 4, 2);
    pool.unmount();
    pool.assert_survives_losing(&[0, 2], &tree);

    free_host(&host);
    pool.repair(&[]);
    assert_eq!(pool.drive_in(&pool.status(), 1)["state"], "ok");
    pool.assert_survives_losing(&[0, 2], &tree);
}

#[test]
fn df_is_true_with_one_full_host() {
    assert_fills_as_df_says(&mut with_one_full_host().0);
}

/// The first fill is half deleted. `notice_full_hosts` makes the pool see that they have no more room.
fn reuses_space_without_punching(notice_full_hosts: fn(&mut Pool)) {
    let mut pool = Pool::plan(&Scratch::new(), "pool", 4);
    pool.put_on_disks(0..4, Format::Exfat, 32);
    pool.offline("create").args(["--policy", "h"]).succeeds();
    pool.mount();
    // Small enough that every column holds parts of several.
    let contents = |n: usize| noise(n as u64, 96 * KIB);
    let fill_from = |pool: &Pool, first: usize| {
        let fits = |&n: &usize| match fs::write(pool.path(n.to_string()), contents(n)) {
            Ok(()) => true,
            Err(error) if error.kind() == ErrorKind::StorageFull => false,
            Err(error) => panic!("file {n}: {error}"),
        };
        let written = (first..).take_while(fits).inspect(|_| pool.sync());
        written.collect::<Vec<usize>>()
    };
    let (deleted, kept): (Vec<usize>, Vec<usize>) =
        fill_from(&pool, 0).iter().partition(|&n| n % 2 == 0);
    assert!(deleted.len() > 100, "{}", deleted.len());
    for n in &deleted {
        fs::remove_file(pool.path(n.to_string())).unwrap();
    }
    pool.sync();
    notice_full_hosts(&mut pool);

    let most = deleted.len() * 4 / 5;
    eventually("df shows the freed space", || {
        pool.available_bytes() >= (most * 96 * KIB) as u64
    });
    let added = fill_from(&pool, 10_000);
    assert!(added.len() >= most, "{} of {}", added.len(), deleted.len());
    pool.unmount();
    pool.mount();
    for n in kept.into_iter().chain(added) {
        assert!(fs::read(pool.path(n.to_string())).unwrap() == contents(n));
    }
}

#[test]
fn space_is_used_again_on_hosts_that_cannot_punch_holes() {
    // A mount asks at most once a second.
    reuses_space_without_punching(|_| sleep(Duration::from_secs(2)));
}

#[test]
fn space_is_used_again_by_the_next_mount_on_hosts_that_cannot_punch_holes() {
    reuses_space_without_punching(|pool| {
        pool.unmount();
        pool.mount();
    });
}
