//! An owner's ordinary chores on a mounted pool, and what the commands say of them.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, symlink};

use crate::harness::*;

#[test]
fn remount_switches_between_read_only_and_writable_and_makes_all_durable() {
    let mut pool = Pool::create(&[]);
    let sbin = pool.scratch.dir("sbin");
    symlink(MENDFS, sbin.join("mount.fuse.mendfs")).unwrap();
    pool.scratch.substitute(&sbin, "/sbin");
    let scratch = pool.scratch.clone();
    let remount = |how: &str| {
        scratch
            .shell(&format!("mount -o remount,{how} pool/mnt"))
            .run()
    };
    pool.mount_with(&["-o", "suid,noexec"]);
    let options = || mount_entry(&scratch.path("pool/mnt")).unwrap().options;
    let (before, open) = (options(), File::create(pool.path("file")).unwrap());
    remount("ro").exits(32).says("busy");
    drop(open);
    remount("ro").exits(0);
    assert!(fs::write(pool.path("file"), "no").is_err());
    remount("rw").exits(0);
    assert_eq!(options(), before);
    fs::write(pool.path("file"), "yes").unwrap();
    remount("ro").exits(0);
    pool.kill();
    pool.mount_with(&["-o", "ro"]);
    assert_eq!(fs::read(pool.path("file")).unwrap(), b"yes");
    remount("rw").exits(32).says("mount it again with rw");
}

#[test]
fn a_bind_mounted_drive_is_not_taken_for_a_copy() {
    let scratch = Scratch::new();
    (1..=4).for_each(|n| _ = scratch.disk(&format!("disk{n}"), 32));
    let script = "
        mendfs create --name bound disk{1..4}/pool; mkdir also; mount --bind disk1 also
        rm -r state; mendfs status disk2/pool
        rm -r state; mendfs list --scan | grep bound | grep disk1/pool
        mendfs status bound";
    scratch.shell(script).succeeds();
}

#[test]
fn a_container_that_keeps_the_pool_mounted_is_named() {
    let mut pool = Pool::mounted(&[]);
    let container = pool
        .scratch
        .shell("exec unshare -m sh -c 'touch started; exec sleep 300'")
        .start();
    eventually("it runs", || pool.scratch.path("started").exists());
    let process = format!("process {}", container.pid().as_raw_nonzero());
    pool.online("unmount").run().is_refused().says(&process);
    pool.offline("status").run().is_refused().says(&process);
    drop(container);
    pool.await_exit().exits(0);
}

#[test]
fn inspect_counts_each_block_once_and_explains_its_mode() {
    let pool = Pool::mounted(&[]);
    write_noise(&pool.path("file"), 1);
    pool.sync();
    let file = File::options().write(true).open(pool.path("file")).unwrap();
    let middle: Vec<u8> = fs::read(pool.path("file")).unwrap();
    file.write_all_at(&middle[..512 * KIB], 256 << 10).unwrap();
    file.sync_all().unwrap();
    let mut inspect = pool.mendfs("inspect");
    inspect
        .arg(pool.path("file"))
        .succeeds()
        .says("in 2 blocks")
        .says("three copies");
}

#[test]
fn drives_go_by_number_and_slips_with_them_are_explained() {
    let pool = Pool::mounted(&[]);
    pool.add_noise("file", 1, 8);
    let id = pool.status()["pool"].take();
    pool.mendfs("forget")
        .arg(id.as_str().unwrap())
        .run()
        .is_refused()
        .says("is mounted");
    let run = |verb: &str, words: &[&str]| {
        pool.online(verb)
            .args(words)
            .current_dir(pool.scratch.path("pool"))
            .run()
    };
    run("offline", &["3"]).exits(0);
    run("online", &["3"]).exits(0).says("Drive 3 is in use");
    run("offline", &["3"]).exits(0);
    pool.pull(&[2]);
    run("online", &["3"]).is_refused().says("where it last was");
    run("repair", &["new"]).is_refused().says("--onto");
    run("repair", &["--onto", "d2"])
        .exits(4)
        .says("already drive 2");
    run("repair", &["--onto", "new", "--full"])
        .exits(0)
        .says("is retired");
    pool.put_back(&[2]);
    for (verb, words) in [
        ("online", &["d3"][..]),
        ("add-drive", &["--new", "d3"]),
        ("remove-drive", &["--old", "d3"]),
    ] {
        run(verb, words).is_refused().says("may empty it");
    }
}

#[test]
fn the_units_options_let_other_users_in_subject_to_permissions() {
    let unit = include_str!("../packaging/systemd/mendfs@.service");
    let options = unit.split_once(" OPTIONS=").unwrap().1.lines().next();
    let mut pool = Pool::create(&[]);
    pool.mount_with(&["-o", options.unwrap()]);
    let script = "
        echo x | tee open secret; chmod 755 .; chmod 644 open; chmod 600 secret
        setpriv --reuid=7 --regid=7 --clear-groups sh -c 'cat open && ! cat secret'";
    pool.shell(script).succeeds();
}
