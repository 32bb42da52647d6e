//! Users other than root: as guests of a pool, and as its owner.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use crate::harness::*;

/// A script run by `nobody`, with a copy of `mendfs` that they can reach.
fn as_nobody(scratch: &Scratch, script: &str) -> Command {
    let bin = scratch.dir("bin");
    if !bin.join("mendfs").exists() {
        fs::copy(MENDFS, bin.join("mendfs")).unwrap();
    }
    let mut command = Command::new("setpriv");
    command.args(["--reuid=65534", "--regid=65534", "--clear-groups"]);
    command
        .args(["bash", "-euc", script])
        .current_dir(scratch.root());
    command.env_clear().env("HOME", scratch.path("home"));
    command.env("PATH", format!("{}:/usr/bin:/bin", bin.display()));
    command
}

/// A home for `nobody`, and a FUSE device open to all, as on a desktop system.
fn desktop() -> std::sync::Arc<Scratch> {
    let scratch = Scratch::new();
    let devices = scratch.disk("devices", 1);
    let script = "mknod -m 666 devices/fuse c 10 229; install -d -o 65534 -g 65534 home";
    scratch.shell(script).succeeds();
    scratch.substitute(&devices.join("fuse"), "/dev/fuse");
    scratch
}

#[test]
fn ordinary_user_mounts_through_fusermount3() {
    let script = "
        cd
        mendfs mount --create d{1..6} mnt
        cp -r /usr/include/linux/netfilter mnt/
        mendfs status mnt
        mendfs scrub mnt
        mendfs unmount mnt
        rm -r d2
        mendfs repair d{1..6} --onto d2
        mendfs mount d{1..6} mnt
        diff -r /usr/include/linux/netfilter mnt/netfilter
        fusermount3 -u mnt
        mendfs fsck d{1..6}";
    as_nobody(&desktop(), script).succeeds();
}

/// Leaves only an empty file where fusermount3 was.
fn hide_fusermount(scratch: &Scratch) {
    let script = "touch nothing; mount --bind nothing \"$(command -v fusermount3)\"";
    scratch.shell(script).succeeds();
}

#[test]
fn without_fusermount3_root_mounts_and_others_are_told_what_to_install() {
    let scratch = desktop();
    hide_fusermount(&scratch);
    let mut attempt = as_nobody(&scratch, "cd; mendfs mount --create d{1..6} mnt");
    attempt.run().is_refused().says("fuse3");
    assert_eq!(fs::read_dir(scratch.path("home")).unwrap().count(), 0);

    let script = "mendfs mount --create d{1..6} mnt; touch mnt/file; mendfs unmount mnt";
    scratch.shell(script).succeeds();
}

#[test]
fn others_are_kept_out_by_default() {
    let pool = Pool::mounted(&[]);
    as_nobody(&pool.scratch, "ls pool/mnt")
        .run()
        .says("Permission denied");
}

#[test]
fn allow_other_enforces_permissions_and_acls() {
    let mut pool = Pool::create(&[]);
    pool.mount_with(&["-o", "allow_other"]);
    let set_up = "
        echo text | tee public private granted denied
        chmod 600 private granted
        setfacl -m u:65534:rw granted
        setfacl -m u:65534:- denied
        mkdir -m 1777 sticky
        touch sticky/roots
        install -d -m 2777 -g 4321 team
        mkdir inherits
        setfacl -d -m u:65534:r,o::- inherits
        echo text > inherits/file";
    pool.shell(set_up).succeeds();
    pool.unmount();
    pool.mount_with(&["-o", "allow_other"]);

    let guest = |script| as_nobody(&pool.scratch, &format!("cd pool/mnt; {script}")).run();
    guest("cat public inherits/file; echo more >> granted; touch sticky/mine team/mine").exits(0);
    for denied in [
        "cat private",
        "cat denied",
        "echo >> public",
        "echo >> inherits/file",
        "touch new",
    ] {
        guest(denied).exits(1).says("Permission denied");
    }
    for forbidden in [
        "rm -f sticky/roots",
        "chmod 777 public",
        "chown 0 sticky/mine",
    ] {
        guest(forbidden).exits(1).says("not permitted");
    }
    let shared = pool.path("team/mine").metadata().unwrap();
    assert_eq!((shared.uid(), shared.gid()), (65534, 4321));
}

#[test]
fn drives_state_and_control_are_the_owners_alone() {
    let mut pool = Pool::plan(&Scratch::new(), "pool", 6);
    // Directories that exist already keep their own, open, modes.
    pool.scratch.shell("mkdir -m 755 pool/d{1..6}").succeeds();
    pool.offline("create").succeeds();
    pool.mount_with(&["-o", "allow_other"]);
    pool.add_sample("sample");

    let exposed = "find pool/d? pool/state -mindepth 1 -perm /077";
    assert_eq!(pool.scratch.shell(exposed).succeeds().stdout, "");
    for verb in ["scrub", "repair", "unmount"] {
        as_nobody(&pool.scratch, &format!("mendfs {verb} pool/mnt"))
            .run()
            .is_refused();
    }
    pool.unmount();
}
