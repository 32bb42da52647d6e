//! Snapshots and instant copies, as programs meet them.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::{DirEntryExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::Signal;
use serde_json::json;

use crate::harness::*;

pub fn mount_showing(pool: &mut Pool) -> PathBuf {
    let shown = pool.scratch.path("snapshots");
    pool.mount_with(&["-o", &format!("allow_other,snapshots={}", shown.display())]);
    shown
}

pub fn snapshot(pool: &Pool, verb: &str, words: &[&str]) -> Command {
    let mut command = pool.mendfs("snapshot");
    command.arg(verb).arg(&pool.mountpoint).args(words);
    command
}

#[test]
fn a_snapshot_shows_the_tree_as_it_was_and_brings_it_back() {
    let mut pool = Pool::create(&[]);
    let shown = mount_showing(&mut pool);
    let script = "mkdir -m 750 private; echo secret > private/file; truncate -s 9M sparse; echo end >> sparse
        echo x > listed; chmod 600 listed; setfacl -m u:nobody:r listed";
    pool.shell(script).succeeds();
    let tree = pool.add_sample("sample");
    let sample = Tree::read(&pool.path("sample"));
    assert!(!shown.join("before").exists());
    snapshot(&pool, "create", &["before"]).succeeds();
    pool.shell("rm -r sample private listed; echo changed > sparse; ! test -e sample; ls")
        .succeeds();

    tree.assert_matches(&shown.join("before"));
    let old = File::open(shown.join("before/sparse")).unwrap();
    assert_eq!(
        rustix::fs::seek(&old, rustix::fs::SeekFrom::Data(0)),
        Ok(9 << 20)
    );
    let as_nobody = "setpriv --reuid=nobody --regid=nogroup --clear-groups";
    let script =
        format!("{as_nobody} cat listed; if {as_nobody} cat private/file; then exit 1; fi");
    shell(&shown.join("before"), &script)
        .succeeds()
        .says("Permission denied");

    let stored_bytes = number(&pool.status(), "compressed_bytes");
    snapshot(&pool, "restore", &["before", "/sample/"]).succeeds();
    pool.shell("ls | grep -x sample").succeeds();
    sample.assert_matches(&pool.path("sample"));
    assert!(number(&pool.status(), "compressed_bytes") <= stored_bytes + 64 * KIB as u64);
    snapshot(&pool, "restore", &["before", "private/file"]).succeeds();
    let [from, to] = ["listed", "again"].map(|name| pool.path(name).display().to_string());
    snapshot(&pool, "restore", &["before", &from, "--to", &to]).succeeds();
    assert_eq!(fs::read(to).unwrap(), b"x\n");
    assert_eq!(
        pool.path("private").metadata().unwrap().mode() & 0o777,
        0o750
    );
    for (words, cause) in [
        (&["before", "sparse"][..], "exists already"),
        (&["before", "none"], "has no '/none'"),
        (&["before", "../x"], "without .."),
        (&["before", "sparse", "--to", "no/where"], "doesn't exist"),
        (
            &["before", "sparse", "--to", "sparse/x"],
            "is not a directory",
        ),
        (&["after", "sparse"], "no snapshot 'after'"),
    ] {
        snapshot(&pool, "restore", words)
            .run()
            .is_refused()
            .says(cause);
    }

    let now = Tree::read(&pool.mountpoint);
    pool.kill();
    pool.destroy(&[1, 4]);
    pool.forget_state();
    mount_showing(&mut pool);
    now.assert_matches(&pool.mountpoint);
    tree.assert_matches(&shown.join("before"));
    pool.unmount();
    assert!(!is_mounted(&shown));
}

#[test]
fn nothing_writes_through_a_snapshot_and_a_deleted_one_is_gone() {
    let mut pool = Pool::create(&[]);
    let shown = mount_showing(&mut pool);
    write_noise(&pool.path("file"), 1);
    let mut file = File::options()
        .read(true)
        .write(true)
        .open(pool.path("file"));
    let mapping = Mapping::of(file.as_mut().unwrap());
    let stored = !mapping.load(0);
    mapping.store(0, stored);
    snapshot(&pool, "create", &["one"]).succeeds();
    drop((mapping, file));
    let script = "
        for round in 1 2; do
            for act in 'echo x >> one/file' 'rm one/file' 'chmod 0 one/file' 'mkdir new' 'mv one two' \
                'truncate -s 0 one/file' 'setfattr -n user.a one/file' 'ln one/file one/link'; do
                if bash -c \"$act\"; then exit 1; fi
            done
            mount -i -o remount,rw .
        done";
    shell(&shown, script).succeeds();
    let (mut open, mut first) = (File::open(shown.join("one/file")).unwrap(), [0]);
    open.read_exact(&mut first).unwrap();
    assert_eq!(first, [stored]);

    fs::write(pool.path("file"), "new").unwrap();
    let diff = snapshot(&pool, "diff", &["one", "--json"])
        .succeeds()
        .json();
    assert_eq!(
        diff,
        json!({"changes": [{"change": "changed", "path": "file"}]})
    );
    snapshot(&pool, "delete", &["one"]).succeeds();
    assert_eq!(fs::read_dir(&shown).unwrap().count(), 0);
    snapshot(&pool, "create", &["one"]).succeeds();
    assert_eq!(fs::read(shown.join("one/file")).unwrap(), b"new");
    assert_eq!(
        open.read_to_end(&mut Vec::new())
            .unwrap_err()
            .raw_os_error(),
        Some(libc::ESTALE)
    );

    pool.daemon().signal(Signal::KILL);
    pool.await_exit();
    pool.online("unmount").succeeds();
    assert!(!is_mounted(&shown));
}

#[test]
fn cp_shares_data_and_each_copy_changes_alone() {
    let mut pool = Pool::mounted(&[]);
    write_noise(&pool.scratch.path("noise"), 24);
    pool.shell("cat ../../noise > first; touch third; cp first second; cp first third; sync .")
        .succeeds();
    let status = pool.status();
    assert!(
        number(&status, "compressed_bytes") <= 24 * MIB as u64,
        "{status:#}"
    );
    assert_eq!(number(&status, "logical_bytes"), 72 * MIB as u64);
    let script = "
        cp ../../noise ../../changed
        for file in first ../../changed; do echo new | dd of=$file bs=1 seek=5000000 conv=notrunc; done
        rm third";
    pool.shell(script).succeeds();
    pool.unmount();
    pool.fsck(0);
    pool.mount();
    pool.shell("cmp first ../../changed; cmp second ../../noise")
        .succeeds();
}

#[test]
fn a_full_pool_says_what_snapshots_hold_and_deletes_them() {
    let mut pool = Pool::mounted(&["--capacity", "8M", "--policy", "h"]);
    let empty_bytes = pool.available_bytes();
    pool.shell("head -c 15M /dev/urandom > first").succeeds();
    snapshot(&pool, "create", &["one"]).succeeds();
    pool.shell("rm first; head -c 99M /dev/urandom > second || true")
        .succeeds()
        .says("No space");
    pool.online("status").succeeds().says("snapshots hold 15");
    snapshot(&pool, "delete", &["one"])
        .succeeds()
        .says("held 15");
    pool.shell("head -c 13M /dev/urandom >> second").succeeds();
    fs::remove_file(pool.path("second")).unwrap();
    eventually("no data is left", || {
        let status = pool.online("status").arg("--json").run().json();
        status["compressed_bytes"] == 0 && status["snapshot_bytes"] == 0
    });
    // On drives this small `df` varies with the log's length, which a writer has cut.
    let most_bytes = empty_bytes / 100 * 98;
    pool.shell(&format!("head -c {most_bytes} /dev/urandom > third"))
        .succeeds();
    pool.unmount();
    pool.fsck(0);
}

#[test]
fn a_backup_sees_the_same_numbers_each_night_and_a_walk_sees_none_twice() {
    let mut pool = Pool::create(&[]);
    let shown = mount_showing(&mut pool);
    pool.shell("mkdir photos; echo 1 > photos/a; echo 2 > photos/b; ln photos/b photos/c")
        .succeeds();
    // What `stat` says, and then what a listing says.
    let numbers = |dir: &Path| {
        let entries = fs::read_dir(dir.join("photos"))
            .unwrap()
            .map(Result::unwrap);
        let pairs = entries.map(|it| (it.file_name(), [it.metadata().unwrap().ino(), it.ino()]));
        BTreeMap::from_iter(pairs.inspect(|(_, both)| assert_eq!(both[0], both[1])))
    };
    let nights = ["backup-01", "backup-02"].map(|name| {
        snapshot(&pool, "create", &[name]).succeeds();
        let found = numbers(&shown.join(name));
        snapshot(&pool, "create", &[&name.replace("backup", "kept")]).succeeds();
        snapshot(&pool, "delete", &[name]).succeeds();
        found
    });
    assert_eq!(nights[0], nights[1]);

    for name in ["kept-01", "kept-02"] {
        assert_eq!(
            numbers(&shown.join(".stable").join(name)),
            numbers(&pool.mountpoint)
        );
    }
    let script = "
        test $(find . -printf '%i\\n' | sort -u | wc -l) = 9
        cp -a . ../copy
        test \"$(stat -c %h ../copy/kept-0?/photos/[ab] | xargs)\" = '1 2 1 2'";
    shell(&shown, script).succeeds();
}

#[test]
fn a_schedule_among_the_mount_options_is_refused() {
    let pool = Pool::create(&[]);
    for schedule in ["daily:30", "\"Hourly:24,daily:30\"", "daily", "off"] {
        let mut mount = pool.mount_command();
        let refusal = mount.arg(format!("-osnapshots={schedule}")).run();
        refusal.is_refused().says("looks like a schedule");
    }
}

#[test]
fn snapshots_say_what_they_hold_together_and_for_which_files() {
    let pool = Pool::mounted(&[]);
    pool.shell(
        "mkdir films; head -c 8M /dev/urandom > films/large; head -c 1M /dev/urandom > small",
    )
    .succeeds();
    for name in ["a", "b", "c"] {
        snapshot(&pool, "create", &[name]).succeeds();
    }
    pool.shell("rm films/large small; sync .").succeeds();
    let freed_mib = |names: &[&str]| {
        let mut trial = snapshot(&pool, "delete", names);
        number(
            &trial.args(["--dry-run", "--json"]).succeeds().json(),
            "freed_bytes",
        ) >> 20
    };
    assert_eq!([&["a", "b"][..], &["a", "b", "c"]].map(freed_mib), [0, 9]);
    let usage = snapshot(&pool, "usage", &["--json"]).succeeds().json();
    let row =
        |path: &str, mib: usize| json!({"path": path, "held_bytes": mib * MIB, "snapshot": "c"});
    assert_eq!(
        usage["paths"],
        json!([row("films/large", 8), row("small", 1)])
    );
}
