//! Drives that are absent, moved, foreign, stale, full or read-only.

use std::fs;
use std::os::unix::fs::symlink;

use crate::harness::*;

#[test]
fn empty_directory_counts_as_lost_and_is_never_written() {
    let (mut pool, _) = Pool::filled(&[]);
    pool.pull(&[1, 2]);
    fs::create_dir(&pool.drives[1]).unwrap();
    pool.mount();
    let tree = pool.add_sample("later");
    let status = pool.status();
    assert_eq!(status["health"], "degraded");
    assert_eq!(pool.drive_in(&status, 1)["state"], "lost");
    assert!(pool.daemon().log().contains("pool/d2"), "no warning");
    pool.unmount();
    pool.repair_command(&[]).run().exits(4);

    assert_eq!(fs::read_dir(&pool.drives[1]).unwrap().count(), 0);
    assert!(!pool.drives[2].exists());
    pool.assert_holds(&tree);
}

#[test]
fn drives_mount_in_any_order_at_any_paths() {
    let (mut pool, _) = Pool::filled(&[]);
    let shuffle = "cd pool; mv d1 t; mv d2 d1; mv t d2; mv d3 '../new home'";
    pool.scratch.shell(shuffle).succeeds();
    pool.drives[2] = pool.scratch.path("new home");
    pool.drives.reverse();
    pool.mount();
    assert_eq!(pool.drive_in(&pool.status(), 3)["state"], "ok");
    let tree = pool.add_sample("later");
    pool.unmount();
    pool.fsck(0);
    pool.assert_survives_losing(&[0, 1], &tree);
}

#[test]
fn foreign_and_repeated_drives_are_named_and_left_alone() {
    let (mut pool, _) = Pool::filled(&[]);
    let other = Pool::plan(&pool.scratch, "other", 6);
    other.offline("create").succeeds();
    let twin = pool.copy("twin");
    let alias = pool.scratch.path("alias");
    symlink(&pool.drives[0], &alias).unwrap();
    let before = [&pool, &other, &twin].map(Pool::drive_trees);

    for (intruder, cause) in [
        (&other.drives[0], "another pool"),
        (&twin.drives[0], "same drive"),
        (&alias, "same d"),
    ] {
        pool.drives.push(intruder.clone());
        for mut command in [pool.mount_command(), pool.repair_command(&[])] {
            command.run().is_refused().says(intruder).says(cause);
        }
        pool.drives.pop();
    }
    assert!([&pool, &other, &twin].map(Pool::drive_trees) == before);
}

#[test]
fn drives_lost_during_the_mount_stop_nothing() {
    let (mut pool, _) = Pool::filled(&["--policy", "h"]);
    pool.mount();
    pool.destroy(&[0]);
    pool.add_sample("second");
    pool.destroy(&[3]);
    let tree = pool.add_sample("third");
    eventually("both losses are noticed", || {
        let status = pool.status();
        [0, 3]
            .iter()
            .all(|&n| pool.drive_in(&status, n)["state"] != "ok")
    });
    assert!(pool.daemon().log().contains("pool/d4"), "no warning");
    pool.unmount();

    pool.forget_state();
    pool.assert_holds(&tree);
    pool.repair(&[0, 3]);
    pool.assert_survives_losing(&[1, 2], &tree);
}

#[test]
fn returning_drive_is_never_read_as_current_and_copies_only_what_it_missed() {
    let mut pool = Pool::mounted(&["--policy", "l"]);
    write_noise(&pool.path("kept"), 32);
    fs::write(pool.path("changed"), noise(1, MIB)).unwrap();
    pool.unmount();
    pool.pull(&[0]);
    pool.mount();
    fs::write(pool.path("changed"), noise(2, MIB)).unwrap();
    let tree = Tree::read(&pool.mountpoint);
    pool.unmount();
    pool.put_back(&[0]);

    pool.assert_survives_losing(&[1], &tree);
    let written_bytes = number(&pool.repair(&[]), "bytes_written");
    let drive_bytes = used_bytes(&pool.drives[..1]);
    assert!(
        written_bytes < drive_bytes / 4,
        "{written_bytes} of {drive_bytes}"
    );
    pool.fsck(0);
    pool.assert_survives_losing(&[1, 2], &tree);
}

#[test]
fn neither_half_of_a_pool_is_writable() {
    // With four drives, a half has lost only two, and so can read everything.
    let mut pool = Pool::plan(&Scratch::new(), "pool", 4);
    pool.offline("create").succeeds();
    pool.mount();
    let tree = pool.add_sample("sample");
    pool.unmount();
    let before = pool.drive_trees();

    for (name, drives) in [("here", &pool.drives[..2]), ("there", &pool.drives[2..])] {
        let mut half = Pool::plan(&pool.scratch, name, 0);
        half.drives = drives.to_vec();
        half.mount();
        tree.assert_matches(&half.mountpoint);
        let error = fs::write(half.path("new"), name).unwrap_err();
        assert_eq!(error.raw_os_error(), Some(libc::EROFS));
        half.unmount();
    }
    assert!(pool.drive_trees() == before);
}

#[test]
fn writes_go_around_a_drive_that_others_have_filled() {
    let scratch = Scratch::new();
    let mut pool = Pool::plan(&scratch, "pool", 6);
    pool.drives[0] = scratch.disk("shared", 64).join("drive");
    pool.offline("create")
        .args(["--capacity", "48M"])
        .succeeds();
    pool.mount();
    pool.add_sample("before");
    let fill = "cat /dev/zero > shared/theirs";
    scratch.shell(fill).run().says("No space left");

    let tree = pool.add_sample("after");
    pool.unmount();
    pool.assert_survives_losing(&[1], &tree);
    fs::remove_file(scratch.path("shared/theirs")).unwrap();
    pool.repair(&[]);
    pool.assert_survives_losing(&[1, 2], &tree);
}

#[test]
fn writes_go_around_a_read_only_drive() {
    let (mut pool, _) = Pool::filled(&[]);
    pool.scratch
        .shell("mount --bind -o ro pool/d1 pool/d1")
        .succeeds();
    pool.mount();
    let tree = pool.add_sample("later");
    assert_ne!(pool.drive_in(&pool.status(), 0)["state"], "ok");
    pool.unmount();

    pool.scratch.shell("umount pool/d1").succeeds();
    pool.repair(&[]);
    pool.assert_survives_losing(&[1, 2], &tree);
}
