//! A mistake gets one clear line, and changes nothing.

use std::process::Command;

use crate::harness::*;

/// Runs each script in the scratch directory; the refusal must hold the text beside it.
fn assert_refused_without_change(scratch: &Scratch, cases: &[(&str, &str)]) {
    let without_state = || {
        // A mount that fails with nobody at the terminal is mailed to root, by the stand-in.
        let mailed = "rm -f bin/sendmail.log; touch -d @0 bin";
        scratch.shell(&format!("rm -rf state; {mailed}")).succeeds();
        Tree::read(scratch.root())
    };
    let before = without_state();
    for (script, cause) in cases {
        scratch.shell(script).run().is_refused().says(cause);
        assert!(without_state() == before, "`{script}` changed something");
    }
}

#[test]
fn bad_create_makes_nothing() {
    let pool = Pool::create(&[]);
    pool.scratch
        .shell("mkdir full; touch full/precious file")
        .succeeds();
    let cases = [
        ("mendfs create new/d{1..3} --redundancy 3", "4"),
        ("mendfs create new/d{1..5} full", "full"),
        ("mendfs create new/d{1..5} file", "file"),
        ("mendfs create new/d{1..5} pool/d1", "pool/d1"),
        ("mendfs create new/d{1..5} new/d1", "new/d1"),
        ("mendfs create new/d{1..5} new/d1/inner", "inside"),
        ("mendfs create new/d{1..6} --width 7", "width"),
        ("mendfs create new/d{1..6} --capacity 1G,2G", "capacit"),
        ("mendfs create new/d{1..6} --capacity 1k", "MiB"),
        ("mendfs mount --create new/d1 new/mnt", "--redundancy 0"),
        ("mendfs mount --create new/d{1..6} new/d1/mnt", "inside"),
    ];
    assert_refused_without_change(&pool.scratch, &cases);
}

#[test]
fn create_accepts_lost_and_found() {
    let scratch = Scratch::new();
    let script = "mkdir -p d{1..4}/lost+found; mendfs create d?; mendfs fsck d?; ls d1/lost+found";
    scratch.shell(script).succeeds();
}

#[test]
fn bad_mount_or_repair_changes_nothing() {
    let (pool, _) = Pool::filled(&[]);
    pool.destroy(&[5]);
    let set_up = "mkdir full pool/d1/mnt empty{1..4}; touch full/precious file";
    pool.scratch.shell(set_up).succeeds();
    let cases = [
        ("mendfs mount pool/d{1..6} pool/d1/mnt", "inside"),
        ("mendfs mount pool/d{1..6} pool", "pool"),
        ("mendfs mount pool/d{1..6} nowhere", "nowhere"),
        ("mendfs mount pool/d{1..6} file", "file"),
        ("mendfs mount pool/d{1..6} pool/mnt -o nonsense", "nonsense"),
        ("mendfs mount empty? pool/mnt", "create"),
        ("mendfs repair pool/d{1..6} --onto full", "full"),
        (
            "mendfs repair pool/d{1..6} --onto empty1 --onto empty2",
            "lost",
        ),
        ("mendfs unmount pool/mnt", "pool/mnt"),
        ("mendfs scrub pool/mnt", "pool/mnt"),
    ];
    assert_refused_without_change(&pool.scratch, &cases);
}

#[test]
fn missing_fuse_device_is_named_before_anything_is_made() {
    let script = "unshare -m bash -c \
        'mount -t tmpfs empty /dev; mendfs mount --create new/d{1..6} new/mnt'";
    assert_refused_without_change(&Scratch::new(), &[(script, "/dev/fuse")]);
}

#[test]
fn mounted_pool_turns_other_commands_away() {
    let (mut pool, tree) = Pool::filled(&[]);
    pool.mount();
    let mut second = pool.offline("mount");
    second.arg(pool.scratch.dir("second"));
    second.run().is_refused().says(&pool.mountpoint);
    for verb in ["fsck", "repair"] {
        pool.offline(verb)
            .run()
            .is_refused()
            .exits(8)
            .says(&pool.mountpoint);
    }
    tree.assert_matches(&pool.mountpoint);
    pool.unmount();
    pool.fsck(0);
}

#[test]
fn checks_exit_8_when_they_cannot_run_and_16_on_bad_usage() {
    let scratch = Scratch::new();
    for verb in ["status", "fsck", "repair", "scrub"] {
        let run = |argument| Command::new(MENDFS).arg(verb).arg(argument).run();
        run(scratch.dir("empty")).is_refused().exits(8);
        run("--nonsense".into()).exits(16);
    }
}
