//! Pools of one drive and up, of each redundancy, and growing from one to another.

use crate::harness::*;

fn mounted(drives: usize, flags: &[&str]) -> Pool {
    let mut pool = Pool::plan(&Scratch::new(), "pool", drives);
    pool.offline("create")
        .args(["--capacity", "128M"])
        .args(flags)
        .succeeds();
    pool.mount();
    pool
}

fn assert_is_read_only(pool: &Pool) {
    pool.shell("touch refused").run().exits(1).says("Read-only");
}

#[test]
fn a_mirror_takes_writes_on_one_drive_and_copies_them_when_the_other_is_back() {
    let mut pool = mounted(2, &[]);
    assert_eq!(number(&pool.status(), "redundancy"), 1);
    pool.add_noise("before", 2, 4);
    pool.sync();
    pool.pull(&[1]);
    pool.await_state(1, "lost");
    pool.add_noise("meanwhile", 2, 4);
    pool.sync();
    pool.kill();
    pool.mount();
    pool.add_noise("after a crash", 2, 4);
    assert_eq!(number(&pool.status(), "tolerates"), 0);
    pool.put_back(&[1]);
    assert_eq!(number(&pool.await_health(), "tolerates"), 1);
    let tree = Tree::read(&pool.mountpoint);
    pool.unmount();
    for drive in 0..2 {
        pool.assert_survives_losing(&[drive], &tree);
    }
}

#[test]
fn a_mirror_is_rebuilt_onto_a_new_drive_without_the_machines_own_disk() {
    let mut pool = mounted(2, &[]);
    let tree = pool.add_sample("sample");
    pool.unmount();
    pool.destroy(&[0]);
    pool.forget_state();
    assert_eq!(number(&pool.repair(&[0]), "tolerates"), 1);
    pool.assert_survives_losing(&[1], &tree);
}

/// A mirror whose first drive has gone on alone, and is away now. The other is back.
fn with_newer_half_away() -> Pool {
    let mut pool = mounted(2, &[]);
    pool.unmount();
    pool.pull(&[1]);
    pool.mount();
    pool.shell("touch first").succeeds();
    pool.unmount();
    pool.put_back(&[1]);
    pool.pull(&[0]);
    pool
}

#[test]
fn the_newer_half_of_a_mirror_is_never_advised_to_be_given_up() {
    let mut pool = with_newer_half_away();
    pool.mount();
    pool.put_back(&[0]);
    pool.online("online")
        .arg(&pool.drives[0])
        .run()
        .says("has newer data");
    // The daemon may not have tried that drive yet.
    eventually("it advises unmounting", || {
        let status = pool.online("status").run();
        assert!(!status.stdout.contains("NEWDIR"), "{status}");
        status.stdout.contains("mendfs unmount")
    });
}

#[test]
fn after_a_split_the_half_that_is_named_is_the_one_that_opens() {
    let mut pool = with_newer_half_away();
    pool.mount_with(&["-o", "degraded"]);
    pool.shell("touch second").succeeds();
    pool.unmount();
    pool.put_back(&[0]);
    for (drive, name) in [(0, "first"), (1, "second")] {
        let mut command = pool.mendfs("mount");
        command
            .args(["-o", "ro"])
            .arg(&pool.drives[drive])
            .arg(&pool.mountpoint);
        pool.mount_by(&mut command);
        assert_eq!(pool.shell("ls").succeeds().stdout.trim(), name);
        pool.unmount();
    }
}

#[test]
fn a_drive_may_leave_although_fewer_stay_than_the_log_has_copies() {
    let pool = mounted(4, &["--redundancy", "3"]);
    pool.add_noise("file", 1, 2);
    for drive in ["1", "2"] {
        pool.online("offline").arg(drive).succeeds();
    }
    let mut mirror = mounted(2, &[]);
    mirror.add_noise("file", 1, 2);
    mirror.unmount();
    mirror.destroy(&[0]);
    mirror.mount();
    let new = mirror.scratch.dir("new");
    let replaced = mirror
        .online("repair")
        .args(["--replace", "2", "--onto"])
        .arg(new)
        .run()
        .says("is retired");
    assert!(!replaced.stdout.contains("narrowed"), "{replaced}");
}

#[test]
fn the_half_of_a_mirror_that_was_left_behind_only_reads_unless_it_is_forced() {
    let mut pool = mounted(2, &[]);
    pool.unmount();
    pool.pull(&[1]);
    pool.mount();
    pool.shell("echo first >file").succeeds();
    pool.unmount();
    pool.put_back(&[1]);
    pool.pull(&[0]);
    pool.mount();
    assert_is_read_only(&pool);
    pool.online("unmount").succeeds();
    pool.await_exit()
        .says("as the others last saw it")
        .says("-o degraded");

    pool.mount_with(&["-o", "degraded"]);
    pool.shell("echo second >file").succeeds();
    pool.unmount();
    pool.put_back(&[0]);
    let before = pool.drive_trees();
    pool.mount_command().run().is_refused().says("--keep");
    assert!(pool.drive_trees() == before);
}

#[test]
fn a_mirror_grows_to_three_losses_while_it_is_in_use() {
    let mut pool = mounted(2, &[]);
    pool.add_noise("first", 4, 8);
    for (count, flags) in [(3, &[][..]), (4, &["--redundancy", "2"]), (5, &[])] {
        let new = pool.drives[0].with_file_name(format!("d{count}"));
        let total_bytes = number(&pool.status(), "total_bytes");
        pool.online("add-drive")
            .args(["--capacity", "128M", "--new"])
            .arg(&new)
            .args(flags)
            .succeeds();
        pool.drives.push(new);
        let grown_bytes = number(&pool.status(), "total_bytes").saturating_sub(total_bytes);
        assert_eq!(grown_bytes > 115 << 20, flags.is_empty(), "{grown_bytes}");
        pool.add_noise(&format!("at {count}"), 1, 8);
    }
    pool.online("set")
        .args(["redundancy=3", "--detach"])
        .succeeds();
    pool.add_noise("meanwhile", 2, 4);
    let tree = Tree::read(&pool.mountpoint);
    pool.sync();
    pool.kill();
    pool.mount();
    eventually("the raise has ended", || {
        number(&pool.status(), "tolerates") == 3
    });
    pool.unmount();
    pool.assert_survives_losing(&[0, 1, 4], &tree);
}

#[test]
fn with_no_redundancy_damage_is_found_and_never_read() {
    let mut pool = mounted(1, &["--redundancy", "0"]);
    pool.add_noise("noise", 1, 4);
    pool.online("status")
        .succeeds()
        .says("nothing can be rebuilt");
    pool.unmount();
    let spoil =
        "for file in pool/d1/column-*; do printf rot | dd of=$file bs=1 seek=99 conv=notrunc; done";
    pool.scratch.shell(spoil).succeeds();
    pool.mount();
    pool.shell("cat noise* >/dev/null")
        .run()
        .exits(1)
        .says("Input/output error");
    pool.unmount();
    assert_eq!(pool.fsck(4)["lost_files"].as_array().unwrap().len(), 1);
}
