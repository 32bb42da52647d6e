//! `snapshot rollback`, as the kernel and running programs meet it.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;

use serde_json::json;

use crate::harness::*;
use crate::snapshots::{mount_showing, snapshot};

#[test]
fn the_kernel_sees_a_rollback_at_once() {
    let mut pool = Pool::create(&[]);
    let shown = mount_showing(&mut pool);
    pool.add_sample("sample");
    pool.shell("mkdir -p a/b held; echo old | tee a/b/file log held/file gone moved")
        .succeeds();
    let then = Tree::read(&pool.mountpoint);
    let numbers = || {
        ["a/b/file", "gone", "moved", "sample"].map(|it| pool.path(it).metadata().unwrap().ino())
    };
    let old_numbers = numbers();
    snapshot(&pool, "create", &["then"]).succeeds();
    let mut log = File::options().append(true).open(pool.path("log")).unwrap();
    log.write_all(b"a line that is rolled back\n").unwrap();
    let _removed_directory = File::open(pool.path("held")).unwrap();
    let script = "
        echo new > a/b/file; chmod 600 a/b/file; mv a/b b; mv a b/a; mv moved b
        rm -r sample gone held; mkdir gone new; touch new/file; ! test -e sample";
    pool.shell(script).succeeds();
    let replaced = Tree::read(&pool.mountpoint);

    let report = snapshot(&pool, "rollback", &["then", "--json"])
        .succeeds()
        .json();
    log.write_all(b"next\n").unwrap();
    assert_eq!(fs::read(pool.path("log")).unwrap(), b"old\nnext\n");
    snapshot(&pool, "rollback", &["then", "log", "--discard"]).succeeds();
    then.assert_matches(&pool.mountpoint);
    assert_eq!(numbers(), old_numbers);
    replaced.assert_matches(&shown.join(report["saved_as"].as_str().unwrap()));
    assert_eq!(pool.status()["snapshots"], 2);
    drop((log, _removed_directory));
    pool.kill();
    pool.fsck(0);
    pool.assert_survives_losing(&[0, 1], &then);
}

#[test]
fn a_rollback_of_one_tree_leaves_the_rest_and_refuses_what_it_cannot_do() {
    let pool = Pool::mounted(&[]);
    pool.shell("mkdir -p top/tree/sub; echo old | tee top/tree/sub/file top/tree/linked other")
        .succeeds();
    snapshot(&pool, "create", &["then"]).succeeds();
    pool.shell("mv top/tree/sub out; ln top/tree/linked link; echo new | tee out/file link other")
        .succeeds();
    let tree = pool.path("top/tree").display().to_string();
    let report = snapshot(&pool, "rollback", &["then", &tree, "--discard", "--json"])
        .succeeds()
        .json();
    assert_eq!(
        (&report["path"], &report["saved_as"]),
        (&json!("top/tree"), &json!(null))
    );
    let all = pool.shell("cat top/tree/sub/file top/tree/linked out/file link other | xargs");
    { all }.succeeds().says("old old new new new");

    pool.shell("rm -r top; touch top").succeeds();
    for (words, cause) in [
        (&["then", "top/tree"][..], "is not a directory"),
        (&["then", "out"], "has no '/out'"),
        (&["then", ""], "not a path"),
        (&["never"], "no snapshot 'never'"),
    ] {
        snapshot(&pool, "rollback", words)
            .run()
            .is_refused()
            .says(cause);
    }
    assert_eq!(pool.status()["snapshots"], 1);
}

#[test]
fn a_pool_that_ransomware_has_filled_is_rolled_back() {
    let mut pool = Pool::plan(&Scratch::new(), "pool", 6);
    for (index, drive) in pool.drives.iter_mut().enumerate() {
        *drive = pool.scratch.disk(&format!("disk{index}"), 32).join("drive");
    }
    pool.offline("create").args(["--policy", "h"]).succeeds();
    pool.mount();
    pool.shell("head -c 50M /dev/urandom | split -b 20K -a 4")
        .succeeds();
    let good = Tree::read(&pool.mountpoint);
    snapshot(&pool, "create", &["good"]).succeeds();
    let script = "
        rm x*; head -c 999M /dev/urandom | split -b 1M - locked || true
        for name in {1..99999}; do : > note$name || break; done";
    pool.shell(script).succeeds().says("No space");
    pool.online("status").run().says("snapshot rollback");
    let report = snapshot(&pool, "rollback", &["good", "--json"])
        .succeeds()
        .json();
    good.assert_matches(&pool.mountpoint);
    snapshot(&pool, "delete", &[report["saved_as"].as_str().unwrap()]).succeeds();
    pool.shell("head -c 9M /dev/urandom > new").succeeds();
    pool.unmount();
    pool.fsck(0);
}

#[test]
fn a_path_that_may_be_meant_from_a_subdirectory_is_refused() {
    let pool = Pool::mounted(&[]);
    pool.shell("mkdir share").succeeds();
    snapshot(&pool, "create", &["then"]).succeeds();
    pool.shell("touch other share/new").succeeds();
    let mut dot = snapshot(&pool, "rollback", &["then", "."]);
    let refusal = dot.current_dir(pool.path("share")).run().is_refused();
    refusal.says(pool.path("share"));
    assert!(pool.path("other").exists() && pool.path("share/new").exists());
}

#[test]
fn a_full_pool_gets_back_files_that_were_nearly_all_of_its_metadata() {
    let pool = Pool::mounted(&["--capacity", "8M", "--policy", "h"]);
    let fill = "head -c 15M /dev/urandom > large; seq 999999 | xargs touch 2>&1 | head -1 || true";
    pool.shell(fill).succeeds().says("No space");
    let count = fs::read_dir(&pool.mountpoint).unwrap().count();
    snapshot(&pool, "create", &["then"]).succeeds();
    pool.shell("find . -name '[0-9]*' -delete || true")
        .succeeds();
    assert!(fs::read_dir(&pool.mountpoint).unwrap().count() < count / 2);
    snapshot(&pool, "rollback", &["then"]).succeeds();
    assert_eq!(fs::read_dir(&pool.mountpoint).unwrap().count(), count);
}
