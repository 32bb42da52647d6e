//! Damage to columns: never returned, always named, and mended where it can be.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, RenameFlags, renameat_with};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::*;

fn damaged_drives(pool: &Pool, report: &Value) -> Vec<usize> {
    let is_damaged = |&drive: &usize| number(pool.drive_in(report, drive), "damaged_symbols") > 0;
    (0..6).filter(is_damaged).collect()
}

fn is_hidden_named_and_mended(policy: &str, drives: &[usize], spoil: impl FnOnce(&[&Path])) {
    let (mut pool, tree) = Pool::filled(&["--policy", policy, "--capacity", "64M"]);
    let paths: Vec<&Path> = drives.iter().map(|&n| pool.drives[n].as_path()).collect();
    spoil(&paths);
    let spoiled = pool.drive_trees();

    pool.assert_holds(&tree);
    let report = pool.fsck(4);
    assert_eq!(damaged_drives(&pool, &report), drives, "{report:#}");
    assert_eq!(report["lost_files"], json!([]));
    let text = pool.offline("fsck").run().exits(4);
    text.says(&pool.drives[drives[0]]).says("mendfs repair");
    assert!(
        pool.drive_trees() == spoiled,
        "fsck or a read-only mount wrote"
    );

    pool.repair(&[]);
    assert_eq!(number(&pool.fsck(0), "damaged_symbols"), 0);
    pool.assert_survives_losing(&[0, 5], &tree);
}

fn flip_all(drives: &[&Path]) {
    drives.iter().for_each(|drive| flip_bytes(drive, 3 * KIB));
}

#[test]
fn flipped_bytes_on_one_drive_are_hidden_named_and_mended() {
    for policy in ["l", "m", "h"] {
        is_hidden_named_and_mended(policy, &[3], flip_all);
    }
}

#[test]
fn flipped_bytes_on_two_drives_are_hidden_named_and_mended() {
    for policy in ["l", "m", "h"] {
        is_hidden_named_and_mended(policy, &[1, 2], flip_all);
    }
}

#[test]
fn truncated_and_deleted_columns_are_hidden_named_and_mended() {
    is_hidden_named_and_mended("h", &[1, 4], |drives| {
        for column in drive_files(drives[0], "column") {
            let file = File::options().write(true).open(column).unwrap();
            file.set_len(1000).unwrap();
        }
        for column in drive_files(drives[1], "column") {
            fs::remove_file(column).unwrap();
        }
    });
}

#[test]
fn swapped_columns_are_hidden_named_and_mended() {
    is_hidden_named_and_mended("m", &[2, 3], |drives| {
        let [a, b] = [0, 1].map(|n| drive_files(drives[n], "column").remove(0));
        renameat_with(CWD, a, CWD, b, RenameFlags::EXCHANGE).unwrap();
    });
}

#[test]
fn scrub_mends_a_mounted_pool_and_its_error_counts_last() {
    let (mut pool, tree) = Pool::filled(&["--policy", "h"]);
    pool.mount();
    flip_bytes(&pool.drives[4], 3 * KIB);
    let report = pool.online("scrub").arg("--json").succeeds().json();
    assert_eq!(damaged_drives(&pool, &report), [4]);

    let again = pool.online("scrub").arg("--json").succeeds().json();
    assert_eq!(number(&again, "damaged_symbols"), 0);
    let (read_bytes, raw_bytes) = (number(&again, "bytes_read"), used_bytes(&pool.drives));
    let read_once = raw_bytes * 9 / 10..raw_bytes * 11 / 10;
    assert!(
        read_once.contains(&read_bytes),
        "{read_bytes} of {raw_bytes}"
    );
    pool.unmount();

    pool.forget_state();
    pool.fsck(0);
    let status = pool.status();
    for drive in 0..6 {
        let errors = number(pool.drive_in(&status, drive), "checksum_errors");
        assert_eq!(errors > 0, drive == 4, "{status:#}");
    }
    pool.assert_survives_losing(&[0, 1], &tree);
}

#[test]
fn scrub_all_mends_each_mounted_pool_once_and_exits_with_the_worst() {
    let scratch = Scratch::new();
    // It must find no pools but this test's.
    let mounts = scratch.shell("cat /proc/self/mountinfo").succeeds().stdout;
    assert!(!mounts.contains("fuse.mendfs"), "{mounts}");
    let scrub_all = || scratch.shell("mendfs scrub --all").run();
    assert_eq!(scrub_all().exits(0).stdout, "");

    let pools = ["a", "b"].map(|name| {
        let mut pool = Pool::plan(&scratch, name, 6);
        pool.offline("create").args(["--policy", "h"]).succeeds();
        pool.mount();
        write_noise(&pool.path("noise"), 2);
        pool.sync();
        pool
    });
    scratch
        .shell("mkdir again; mount --bind a/mnt again")
        .succeeds();
    for pool in &pools {
        flip_bytes(&pool.drives[4], 3 * KIB);
    }
    let text = scrub_all().exits(0).stdout;
    assert_eq!(text.matches("Scrubbing ").count(), 2, "{text}");
    for pool in &pools {
        assert!(number(pool.drive_in(&pool.status(), 4), "checksum_errors") > 0);
        let again = pool.online("scrub").arg("--json").succeeds().json();
        assert_eq!(number(&again, "damaged_symbols"), 0);
    }

    pools[0].destroy(&[0]);
    scrub_all().exits(4).says("is degraded").says("is healthy");
    let [_degraded, mut dead] = pools;
    dead.daemon().signal(Signal::KILL);
    dead.await_exit();
    scrub_all().exits(8).says("has died").says("is degraded");
}

#[test]
fn reading_damage_mends_it() {
    let mut pool = Pool::mounted(&["--policy", "h"]);
    let bytes = noise(1, 2 * MIB);
    fs::write(pool.path("file"), &bytes).unwrap();
    let tree = Tree::read(&pool.mountpoint);
    pool.unmount();
    let column = find_on_drives(&pool, &bytes[1000..1032]).0;
    let healthy = fs::read(&column).unwrap();
    flip_bytes(column.parent().unwrap(), 3 * KIB);

    pool.mount();
    tree.assert_matches(&pool.mountpoint);
    eventually("the damage is mended", || {
        pool.status()["health"] == "healthy" && fs::read(&column).unwrap() == healthy
    });
    pool.unmount();
    pool.fsck(0);
}

/// The column and offset at which these incompressible bytes are stored.
fn find_on_drives(pool: &Pool, bytes: &[u8]) -> (PathBuf, u64) {
    let mut columns = pool
        .drives
        .iter()
        .flat_map(|drive| drive_files(drive, "column"));
    let found = columns.find_map(|column| {
        let offset = memchr::memmem::find(&fs::read(&column).unwrap(), bytes)?;
        Some((column, offset as u64))
    });
    found.expect("the bytes are on no drive")
}

/// Overwrites every column, at the start of the file that holds these incompressible bytes.
fn spoil_beyond_repair(pool: &Pool, contents: &[u8]) {
    let (column, offset) = find_on_drives(pool, &contents[1000..1032]);
    for drive in &pool.drives {
        let path = drive.join(column.file_name().unwrap());
        let file = File::options().write(true).open(path).unwrap();
        file.write_all_at(b"beyond repair", offset).unwrap();
    }
}

#[track_caller]
fn assert_gives_eio(path: &Path) {
    let error = fs::read(path).map(|bytes| bytes.len()).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::EIO), "{error}");
}

#[test]
fn block_beyond_repair_is_listed_and_the_rest_is_mended() {
    const DOOMED: &str = "sample/\"doomed\"\n\x1b[31m";
    let (mut pool, _) = Pool::filled(&["--policy", "h"]);
    let doomed = noise(1, MIB);
    pool.mount();
    fs::write(pool.path(DOOMED), &doomed).unwrap();
    pool.unmount();

    spoil_beyond_repair(&pool, &doomed);
    flip_bytes(&pool.drives[0], 3 * KIB);

    let report = pool.repair_command(&[]).run().exits(4).json();
    assert_eq!(report["health"], "damaged");
    assert_eq!(report["lost_files"], json!([DOOMED]));
    let text = pool.offline("fsck").run().exits(4).says("doomed");
    assert!(!text.stdout.contains("\n\x1b[31m"), "not escaped: {text}");

    pool.mount();
    assert_gives_eio(&pool.path(DOOMED));
    fs::remove_file(pool.path(DOOMED)).unwrap();
    pool.unmount();
    pool.fsck(0);
}

#[test]
fn lost_files_that_are_not_utf8_are_told_apart() {
    let mut pool = Pool::mounted(&["--policy", "h"]);
    let [first, others @ ..] =
        [&b"caf\xe9"[..], b"caf\xe8", br"caf\xe9"].map(|name| pool.path(OsStr::from_bytes(name)));
    let doomed = noise(1, MIB);
    fs::write(&first, &doomed).unwrap();
    for other in others {
        fs::hard_link(&first, other).unwrap();
    }
    pool.unmount();
    spoil_beyond_repair(&pool, &doomed);

    let names = [r"caf\\xe9", r"caf\xe8", r"caf\xe9"];
    assert_eq!(pool.fsck(4)["lost_files"], json!(names));
    pool.mount();
    let report = pool.online("scrub").arg("--json").run().exits(4).json();
    assert_eq!(report["lost_files"], json!(names));
    let listed = format!("(3):\n  {}\n", names.join("\n  "));
    pool.online("scrub").run().exits(4).says(listed);
}

#[test]
fn three_lost_drives_refuse_to_mount_but_can_be_rescued() {
    let (mut pool, tree) = Pool::filled(&["--policy", "h"]);
    let source = pool.scratch.path("source-sample");
    pool.pull(&[0, 2, 4]);
    pool.forget_state();
    let before = pool.drive_trees();
    let refusal = pool.mount_command().run().is_refused().says("rescue");
    [0, 2, 4]
        .iter()
        .fold(refusal, |text, &n| text.says(&pool.drives[n]));

    pool.mount_with(&["-o", "rescue"]);
    assert_eq!(Tree::names(&pool.path("sample")), Tree::names(&source));
    assert_gives_eio(&pool.path("sample/noise"));
    let mut unreadable = Vec::new();
    for name in Tree::names(&source)
        .iter()
        .filter(|name| source.join(name).is_file())
    {
        let path = pool.path("sample").join(name);
        match fs::read(&path) {
            Ok(bytes) => assert!(bytes == fs::read(source.join(name)).unwrap(), "{name:?}"),
            Err(_) => unreadable.push(path),
        }
    }
    unreadable.iter().for_each(|path| assert_gives_eio(path));
    let error = fs::write(pool.path("new"), "x").unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::EROFS));
    pool.unmount();

    let report = pool.fsck(4);
    assert_eq!(report["health"], "damaged");
    assert!(
        report["lost_files"]
            .as_array()
            .unwrap()
            .contains(&json!("sample/noise"))
    );
    assert!(pool.drive_trees() == before, "a rescue wrote to the drives");
    pool.put_back(&[0, 2, 4]);
    pool.assert_holds(&tree);
}

#[test]
fn rescue_reads_all_that_three_drives_can_rebuild() {
    // In mode L each symbol is on three neighbours, so most triples lose nothing.
    let (mut pool, _) = Pool::filled(&["--policy", "l"]);
    let source = pool.scratch.path("source-sample");
    let mut rescued = 0;
    for lost in [[0, 1, 2], [0, 1, 3], [0, 1, 4], [0, 1, 5]] {
        pool.pull(&lost);
        let report = pool.fsck(4);
        pool.mount_with(&["-o", "rescue"]);
        if report["lost_files"] == json!([]) {
            Tree::read(&source).assert_matches(&pool.path("sample"));
            rescued += 1;
        }
        pool.unmount();
        pool.put_back(&lost);
    }
    assert!(rescued >= 2);
}

/// The disk's image is on btrfs, whose checksums make a changed sector unreadable.
#[test]
fn bad_sectors_on_a_host_with_large_blocks_are_mended_and_fail_no_drive() {
    let mut pool = Pool::plan(&Scratch::new(), "pool", 6);
    let outer = Disk::new(&pool.scratch, "outer", Format::Btrfs, 600);
    let (image, root) = (outer.root().join("image"), pool.scratch.dir("inner"));
    let inner = Disk::with_image(image, root, Format::XfsWithLargeBlocks, 320);
    pool.drives[0] = inner.root().join("drive");
    pool.offline("create")
        .args(["--policy", "h", "--capacity", "32M"])
        .succeeds();
    pool.mount();
    for seed in 0..3 {
        fs::write(pool.path(format!("small{seed}")), noise(seed, 70_000)).unwrap();
        pool.sync();
    }
    pool.unmount();
    let column = fs::read(&drive_files(&pool.drives[0], "column")[0]).unwrap();
    // A bad sector spoils what is cached with it, so one label is moved well away from the other.
    let apart = "head -c 4M /dev/urandom > filler; sync filler; dd if=label-1 of=new
        printf marked | dd of=new bs=1 seek=4090 conv=notrunc,fsync; mv new label-1; rm filler";
    shell(&pool.drives[0], apart).succeeds();
    let label = fs::read(pool.drives[0].join("label-1")).unwrap();
    inner.unmount();
    outer.unmount();
    let mut bytes = fs::read(outer.image()).unwrap();
    for sector in bytes.chunks_mut(4 * KIB) {
        if *sector == column[16 * KIB..20 * KIB] || *sector == label {
            sector[0] ^= 1;
        }
    }
    fs::write(outer.image(), bytes).unwrap();
    outer.mount();
    inner.mount();
    let is_unreadable = |file: &PathBuf| fs::read(file).is_err();
    for prefix in ["column", "label"] {
        assert!(
            drive_files(&pool.drives[0], prefix)
                .iter()
                .any(is_unreadable),
            "{prefix}"
        );
    }

    pool.mount();
    let report = pool.online("scrub").arg("--json").succeeds().json();
    assert!(number(&report, "mended_symbols") > 0);
    for seed in 3..9 {
        fs::write(
            pool.path(format!("small{seed}")),
            noise(seed, 20_000 * seed as usize),
        )
        .unwrap();
        pool.sync();
    }
    assert_eq!(pool.status()["health"], "healthy");
    let tree = Tree::read(&pool.mountpoint);
    pool.unmount();
    pool.fsck(0);
    pool.assert_survives_losing(&[1, 2], &tree);
}
