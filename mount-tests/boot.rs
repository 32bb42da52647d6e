//! Mounting in the background, as `mount(8)` and fstab do.

use std::fs;
use std::os::unix::fs::symlink;

use crate::harness::*;

/// Makes `mount -t mendfs` work, in this test's namespace only.
fn install_helper(scratch: &Scratch) {
    let sbin = scratch.dir("sbin");
    symlink(MENDFS, sbin.join("mount.mendfs")).unwrap();
    scratch.substitute(&sbin, "/sbin");
}

#[test]
fn background_mount_lets_go_of_its_output_and_directory() {
    let scratch = Scratch::new();
    scratch.disk("start", 1);
    let script = "
        (cd start; mendfs mount --create ../d{1..6} ../mnt 2>&1 | cat)
        umount start
        echo first > mnt/file
        mendfs unmount mnt
        mendfs mount --create d{1..6} mnt
        grep first mnt/file
        mendfs unmount mnt
        mendfs fsck d{1..6}";
    scratch.shell(script).succeeds();
}

#[test]
fn mount_t_takes_a_list_of_drives() {
    let (mut pool, tree) = Pool::filled(&[]);
    install_helper(&pool.scratch);
    let script = "mount -t mendfs -o ro $(echo $PWD/pool/d? | tr ' ' :) pool/mnt";
    pool.scratch.shell(script).succeeds();
    let mount = mount_entry(&pool.mountpoint).unwrap();
    assert_eq!(mount.kind, "fuse.mendfs");
    assert!(mount.options.contains(&"ro".to_owned()));
    tree.assert_matches(&pool.mountpoint);
    pool.scratch.shell("umount pool/mnt").succeeds();
    pool.assert_holds(&tree);
}

#[test]
fn fstab_line_takes_a_glob_and_the_usual_options() {
    let (mut pool, _) = Pool::filled(&[]);
    install_helper(&pool.scratch);
    let home = pool.scratch.path("pool").display().to_string();
    let options = "defaults,nofail,noatime,_netdev,x-systemd.mount-timeout=90,allow_other,wait=5s";
    let line = format!("{home}/d* {home}/mnt mendfs {options} 0 0\n");
    fs::write(pool.scratch.path("fstab"), line).unwrap();

    pool.scratch.shell("mount --fstab fstab --all").succeeds();
    assert_eq!(pool.status()["health"], "healthy");
    let tree = pool.add_sample("later");
    // People run this after every edit of fstab.
    pool.scratch.shell("mount --fstab fstab --all").succeeds();
    pool.scratch.shell("umount pool/mnt").succeeds();
    assert!(!is_mounted(&pool.mountpoint));
    pool.assert_holds(&tree);
}

#[test]
fn wait_gives_late_drives_time_to_appear() {
    let (pool, tree) = Pool::filled(&[]);
    for late in [&[5][..], &[0, 1, 2, 3, 4, 5]] {
        pool.pull(late);
        let mut mount = pool.mount_command().args(["-o", "wait=60s"]).start();
        std::thread::sleep(std::time::Duration::from_millis(700));
        assert!(!mount.has_ended(), "it didn't wait: {}", mount.wait());
        pool.put_back(late);
        mount.wait().exits(0);
        assert_eq!(pool.status()["health"], "healthy");
        tree.assert_matches(&pool.mountpoint);
        pool.online("unmount").succeeds();
    }
}

#[test]
fn wait_ends_in_a_degraded_mount_if_the_drive_never_comes() {
    let (mut pool, tree) = Pool::filled(&[]);
    pool.pull(&[0]);
    pool.mount_with(&["-o", "wait=1s"]);
    assert_eq!(pool.status()["health"], "degraded");
    tree.assert_matches(&pool.mountpoint);
}

#[test]
fn fstab_finds_a_hook_by_name_and_gives_it_a_path() {
    let pool = Pool::create(&[]);
    install_helper(&pool.scratch);
    pool.pull(&[0]);
    let script = r#"
        mkdir local
        printf '#!/bin/sh\n/usr/bin/printenv PATH >%s/heard\n' $PWD >local/tell-me
        chmod +x local/tell-me
        mount --bind local /usr/local/bin
        options=on_event=tell-me,standby=1h,standby_command=true
        echo "$PWD/pool/d? $PWD/pool/mnt mendfs $options 0 0" >fstab
        env -u PATH /bin/mount --fstab fstab --all"#;
    pool.scratch.shell(script).succeeds();
    eventually("the hook has run, with a PATH", || {
        fs::read_to_string(pool.scratch.path("heard")).is_ok_and(|path| path.contains("/usr/sbin"))
    });
    pool.online("unmount").succeeds();
}
