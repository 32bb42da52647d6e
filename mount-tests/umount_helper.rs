//! The program as `umount.fuse.mendfs`, which systemd relies on at shutdown.

use std::fs::{self, File};
use std::os::unix::fs::symlink;

use crate::harness::*;

/// A mounted pool, with the helper installed in this test's namespace only.
fn mounted_with_helper() -> Pool {
    let pool = Pool::mounted(&[]);
    let sbin = pool.scratch.dir("sbin");
    symlink(MENDFS, sbin.join("umount.fuse.mendfs")).unwrap();
    pool.scratch.substitute(&sbin, "/sbin");
    pool
}

/// With `-c`, as systemd runs it.
fn umount(pool: &Pool, words: &str) -> Outcome {
    let script = format!("umount -c -v {words}");
    pool.scratch.shell(&script).run()
}

#[test]
fn it_returns_once_all_is_durable_and_the_drives_are_released() {
    let mut pool = mounted_with_helper();
    write_noise(&pool.path("noise"), 8);
    let tree = Tree::read(&pool.mountpoint);
    let outcome = umount(&pool, "$PWD/pool/mnt");
    for drive in &pool.drives {
        File::open(drive).unwrap().try_lock().unwrap();
    }
    outcome.exits(0).says("mendfs: unmounted");
    pool.await_exit().exits(0);
    pool.forget_state();
    pool.assert_holds(&tree);
}

#[test]
fn it_refuses_a_busy_mount_unless_it_is_lazy() {
    let mut pool = mounted_with_helper();
    let open = File::create(pool.path("file")).unwrap();
    umount(&pool, "$PWD/pool/mnt").exits(32).says("fuser -vm");
    assert!(is_mounted(&pool.mountpoint));
    umount(&pool, "-l $PWD/pool/mnt")
        .exits(0)
        .says("mendfs: unmounted");
    assert!(!is_mounted(&pool.mountpoint));
    drop(open);
    pool.await_exit().exits(0);
}

#[test]
fn it_removes_a_bind_mount_and_leaves_the_pool_mounted() {
    let mut pool = mounted_with_helper();
    let bind = "mkdir again; mount --bind pool/mnt again";
    pool.scratch.shell(bind).succeeds();
    umount(&pool, "$PWD/again")
        .exits(0)
        .says("mendfs: unmounted");
    assert!(!is_mounted(&pool.scratch.path("again")));
    fs::write(pool.path("file"), "still here").unwrap();
    pool.unmount();
}
