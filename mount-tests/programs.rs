//! Real programs at work in a pool. Each is checked again after a remount.

use std::os::unix::fs::MetadataExt;

use crate::harness::*;

/// Runs `work`, then runs `check` with two drives and the state directory gone.
fn works_and_lasts(work: &str, check: &str) -> String {
    let mut pool = Pool::mounted(&[]);
    let run = |pool: &Pool, script| {
        let mut command = pool.shell(script);
        command.env("CHECKOUT", env!("CARGO_MANIFEST_DIR"));
        command.env("GIT_CONFIG_GLOBAL", "/dev/null").succeeds()
    };
    run(&pool, work);
    pool.unmount();
    pool.fsck(0);
    pool.destroy(&[1, 4]);
    pool.forget_state();
    pool.mount();
    run(&pool, check).stdout
}

#[test]
fn rsync_cp_and_tar_keep_everything() {
    let mut pool = Pool::mounted(&[]);
    let source = pool.scratch.path("source");
    write_sample_tree(&source);
    let copies = "
        rsync -aHAXS --modify-window=-1 source/ pool/mnt/rsync
        cp -a source pool/mnt/cp
        mkdir pool/mnt/tar
        keep='--format=posix --acls --xattrs --numeric-owner --sparse'
        tar -c $keep -C source . | tar -xp $keep -C pool/mnt/tar";
    pool.scratch.shell(copies).succeeds();
    pool.unmount();
    pool.forget_state();
    pool.mount();

    for copy in ["rsync", "cp", "tar"] {
        Tree::read(&source).assert_matches(&pool.path(copy));
        let blocks = pool.path(copy).join("sparse").metadata().unwrap().blocks();
        assert!((1..1024).contains(&blocks), "{copy}: {blocks} blocks");
    }
    let again = "rsync -aHAXS --itemize-changes --modify-window=-1 source/ pool/mnt/rsync";
    assert_eq!(pool.scratch.shell(again).succeeds().stdout, "");
}

#[test]
fn git_clones_collects_and_checks() {
    let work = "
        git init -q origin
        cd origin
        for part in src mount-tests; do
            cp -r \"$CHECKOUT/$part\" .
            git add .
            git -c user.name=test -c user.email=test@example.org commit -qm $part
        done
        git clone -q --no-local . ../clone
        git clone -q . ../linked
        git gc -q --aggressive --prune=now";
    let check = "
        for repository in origin clone linked; do
            git -C $repository fsck --full --strict
            git -C $repository status --porcelain
            git -C $repository rev-list --count HEAD
        done";
    assert_eq!(works_and_lasts(work, check), "2\n2\n2\n");
}

#[test]
fn sqlite_in_wal_mode_takes_parallel_writers() {
    let work = "
        test $(sqlite3 db 'PRAGMA journal_mode = WAL') = wal
        sqlite3 db 'CREATE TABLE t (key, value); CREATE INDEX by_key ON t (key)'
        write() {
            for _ in {1..20}; do
                echo 'INSERT INTO t SELECT random(), randomblob(900) FROM generate_series(1, 50);'
            done | sqlite3 -bail -cmd '.timeout 60000' db
        }
        write & first=$!
        write & second=$!
        write
        wait $first
        wait $second
        sqlite3 db 'DELETE FROM t WHERE rowid % 3 = 0; VACUUM'";
    let check = "sqlite3 db 'PRAGMA integrity_check; SELECT count(*) FROM t'";
    assert_eq!(works_and_lasts(work, check), "ok\n2000\n");
}

#[test]
fn cargo_builds_a_program_that_runs() {
    let work = "
        cargo new -q --vcs none hello
        cd hello
        cargo build -q --offline --target-dir target
        sed -i s/world/pool/ src/main.rs
        cargo build -q --offline --target-dir target";
    assert_eq!(
        works_and_lasts(work, "hello/target/debug/hello"),
        "Hello, pool!\n"
    );
}

#[test]
fn eight_fio_writers_verify() {
    let fio = format!(
        "fio --name=verify --numjobs=8 --size={}m --rw=randwrite --bsrange=4k-256k \
         --randseed=1 --fsync=64 --verify=crc32c --verify_fatal=1 --group_reporting",
        setting("RANDOM_MIB", 64) / 8
    );
    let report = works_and_lasts(&fio, &format!("{fio} --verify_only"));
    assert!(
        report.contains("err= 0") && report.contains("READ:"),
        "{report}"
    );
}
