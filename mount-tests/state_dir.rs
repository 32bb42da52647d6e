//! The working database when it outgrows its cache, and when its disk is full or read-only.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use rustix::fs::{XattrFlags, getxattr, setxattr};

use crate::harness::*;

const SMALL_CACHE_KIB: usize = 256;
const XATTR_BYTES: usize = 60 * KIB;

fn mount_with_cache(pool: &mut Pool, cache_kib: usize) {
    let mut mount = pool.mount_command();
    pool.mount_by(mount.env("MENDFS_DATABASE_CACHE", format!("{cache_kib}K")));
}

/// How many heavy files overflow the cache several times.
fn overflowing(cache_kib: usize) -> usize {
    100.max(3 * cache_kib * KIB / XATTR_BYTES)
}

fn xattr_of(n: usize) -> Vec<u8> {
    noise(n as u64, KIB).repeat(XATTR_BYTES / KIB)
}

/// An empty file that takes many pages of the database.
fn add_heavy_file(dir: &Path, n: usize) -> io::Result<()> {
    let path = dir.join(n.to_string());
    File::create(&path)?;
    setxattr(&path, "user.heavy", &xattr_of(n), XattrFlags::empty())?;
    Ok(())
}

#[track_caller]
fn add_heavy_files(dir: &Path, count: usize) {
    fs::create_dir(dir).unwrap();
    for n in 0..count {
        if let Err(error) = add_heavy_file(dir, n) {
            panic!("file {n} of {dir:?}: {error}");
        }
    }
}

#[track_caller]
fn assert_has_heavy_files(dir: &Path, count: usize) {
    let mut value = vec![0; XATTR_BYTES];
    for n in 0..count {
        let len_bytes = getxattr(dir.join(n.to_string()), "user.heavy", &mut value[..]).unwrap();
        assert!(value[..len_bytes] == xattr_of(n), "file {n} of {dir:?}");
    }
}

#[test]
fn metadata_larger_than_the_cache_can_be_made_deleted_and_made_again() {
    let cache_kib = setting("DATABASE_CACHE_KIB", SMALL_CACHE_KIB);
    let count = overflowing(cache_kib);
    let mut pool = Pool::create(&[]);
    mount_with_cache(&mut pool, cache_kib);
    add_heavy_files(&pool.path("first"), count);
    for n in (0..count).rev() {
        fs::remove_file(pool.path(format!("first/{n}"))).unwrap();
    }
    add_heavy_files(&pool.path("second"), count);
    pool.unmount();

    // Replaying the log takes the database through the same history.
    for mode in ["rescue", "ro", "rw"] {
        pool.forget_state();
        let mut mount = pool.mount_command();
        mount.env("MENDFS_DATABASE_CACHE", format!("{cache_kib}K"));
        pool.mount_by(mount.args(["-o", mode]));
        assert_eq!(fs::read_dir(pool.path("first")).unwrap().count(), 0);
        assert_has_heavy_files(&pool.path("second"), count);
        pool.unmount();
    }
    pool.fsck(0);
}

/// An unmounted pool with the sample tree, and a state directory on a disk of its own.
fn with_system_disk(size_mib: usize) -> (Pool, Tree) {
    let mut pool = Pool::plan(&Scratch::new(), "pool", 4);
    pool.state_dir = pool.scratch.disk("system", size_mib);
    pool.offline("create").succeeds();
    pool.mount();
    let tree = pool.add_sample("sample");
    pool.unmount();
    (pool, tree)
}

/// Changes files and syncs them, and then overflows the cache with the system disk full.
/// Returns the files, and how many heavy ones were accepted after them.
fn overflow_onto_a_full_system_disk() -> (Pool, Tree, usize) {
    let (mut pool, _) = with_system_disk(8);
    let cache_kib = 8 * SMALL_CACHE_KIB;
    mount_with_cache(&mut pool, cache_kib);
    // These pages are the first to leave the cache, so the edits' are still in it then.
    add_heavy_files(&pool.path("older"), cache_kib * KIB / XATTR_BYTES / 2);
    let edit = "mkdir sample/new heavy; echo edited | dd of=sample/noise conv=notrunc";
    pool.shell(edit).succeeds();
    pool.sync();
    let tree = Tree::read(&pool.path("sample"));
    fill_host(&pool.state_dir);
    let accepted = (0..overflowing(cache_kib))
        .take_while(|&n| add_heavy_file(&pool.path("heavy"), n).is_ok())
        .count();
    (pool, tree, accepted)
}

#[test]
fn full_system_disk_never_causes_wrong_bytes_or_short_listings() {
    let (pool, _, _) = overflow_onto_a_full_system_disk();
    let mut wanted = fs::read(pool.scratch.path("source-sample/noise")).unwrap();
    wanted[..7].copy_from_slice(b"edited\n");
    // The kernel's cache would hide the daemon's answer.
    let mut read = pool.shell("dd if=sample/noise of=../found bs=1M iflag=direct");
    let (read, listing) = (read.run(), pool.shell("ls sample").run());
    if read.code == Some(0) {
        let found = fs::read(pool.scratch.path("pool/found")).unwrap();
        assert!(found == wanted, "wrong bytes, and no error");
    }
    if listing.code == Some(0) {
        assert!(listing.stdout.contains("new\n"), "{listing}");
    }
    let status = pool.online("status").run();
    let works = read.code == Some(0) && listing.code == Some(0);
    assert!(works || status.code != Some(0), "{read}\n{status}");
}

#[test]
fn database_whose_disk_filled_is_rebuilt_and_work_goes_on() {
    let (mut pool, tree, accepted) = overflow_onto_a_full_system_disk();
    pool.scratch
        .shell("mount -o remount,size=1g system")
        .succeeds();
    eventually("writing works again", || {
        fs::write(pool.path("later"), "text").is_ok()
    });
    pool.sync();
    tree.assert_matches(&pool.path("sample"));
    assert_has_heavy_files(&pool.path("heavy"), accepted);
    assert_eq!(pool.status()["health"], "healthy");
    pool.unmount();

    pool.mount();
    tree.assert_matches(&pool.path("sample"));
    assert_has_heavy_files(&pool.path("heavy"), accepted);
    assert_eq!(fs::read(pool.path("later")).unwrap(), b"text");
}

fn reads_without_the_system_disk(spoil: impl FnOnce(&Pool)) {
    let (mut pool, tree) = with_system_disk(8);
    spoil(&pool);
    for mode in ["ro", "rescue"] {
        pool.mount_with(&["-o", mode]);
        tree.assert_matches(&pool.mountpoint);
        assert_eq!(pool.status()["health"], "healthy");
        pool.unmount();
    }
    assert_eq!(pool.status()["health"], "healthy");
    pool.fsck(0);
}

#[test]
fn pool_is_read_and_checked_with_a_full_system_disk() {
    reads_without_the_system_disk(|pool| {
        pool.scratch.shell("rm -r system/*").succeeds();
        fill_host(&pool.state_dir);
    });
}

#[test]
fn pool_is_read_and_checked_with_a_read_only_system_disk() {
    reads_without_the_system_disk(|pool| {
        pool.scratch.shell("mount -o remount,ro system").succeeds();
    });
}

#[test]
fn damage_that_fsck_found_follows_its_drives_and_is_not_put_on_a_copy() {
    let (mut pool, _) = Pool::filled(&[]);
    let mut copy = pool.copy("copy");
    copy.state_dir = pool.state_dir.clone();
    let column = |entry: &fs::DirEntry| entry.file_name().to_string_lossy().starts_with("column");
    for entry in pool.drives[0].read_dir().unwrap().flatten().filter(column) {
        let len_bytes = entry.metadata().unwrap().len() as usize;
        fs::write(entry.path(), noise(1, len_bytes)).unwrap();
    }
    pool.fsck(4);
    assert_eq!(copy.status()["health"], "healthy");
    copy.fsck(0);
    assert_eq!(pool.status()["health"], "degraded");

    for drive in &mut pool.drives {
        let moved = drive.with_extension("moved");
        fs::rename(&drive, &moved).unwrap();
        *drive = moved;
    }
    assert_eq!(pool.status()["health"], "degraded");
    pool.repair(&[]);
    assert_eq!(pool.status()["health"], "healthy");
}

#[test]
fn the_state_directory_shows_no_name_or_content_while_mounted_or_afterwards() {
    let mut pool = Pool::create(&[]);
    mount_with_cache(&mut pool, 16);
    let fill = "for n in $(seq 100); do
        echo marker | dd of=marker-$n conv=fsync status=none
        setfattr -n user.marker -v marker marker-$n; ln -s marker link-$n
    done";
    pool.shell(fill).succeeds();
    pool.mendfs("snapshot")
        .arg("create")
        .arg(&pool.mountpoint)
        .arg("marker")
        .succeeds();
    let search = "test -s pool/state/*/working.db && ! grep -r -a -l marker pool/state";
    pool.scratch.shell(search).succeeds();
    pool.unmount();
    pool.scratch.shell(search).succeeds();
}
