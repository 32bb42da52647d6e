//! The mount options `dirsync`, `sync` and `async`.

use crate::harness::*;

const DIRECTORY_CHANGES: [&str; 9] = [
    "mkdir d",
    ": >>d/f",
    "mkfifo fifo",
    "ln -s d link",
    "ln d/f f",
    "mv f g",
    "rm d/f",
    "rmdir d",
    "mv g f",
];

const FILE_CHANGES: [&str; 9] = [
    "seq 9999 >>f",
    "chmod 600 f",
    "chown 7:7 f",
    "touch -d 2001-01-01 f",
    "truncate -s 20000 f",
    "fallocate -p -l 8192 f",
    "setfattr -n user.a -v b f",
    "setfattr -x user.a f",
    "cp f copy",
];

/// Kills the daemon straight after each change, which must then be there.
fn assert_each_is_durable(option: &str, changes: &[&str]) {
    let mut pool = Pool::create(&[]);
    let describe = "find . -printf '%p %y %m %U %s %n %T@\\n' | sort
        find . -type f -exec cksum {} + -exec getfattr -d {} + | sort";
    pool.mount_with(&["-o", option]);
    for change in changes {
        let before = pool.shell(&format!("{change}; {describe}")).succeeds();
        pool.kill();
        pool.mount_with(&["-o", option]);
        let after = pool.shell(describe).succeeds();
        assert_eq!(after.stdout, before.stdout, "{change}");
    }
}

#[test]
fn with_dirsync_every_change_of_a_directory_survives_a_kill() {
    assert_each_is_durable("dirsync", &DIRECTORY_CHANGES);
}

#[test]
fn with_sync_every_change_survives_a_kill() {
    assert_each_is_durable("sync", &[DIRECTORY_CHANGES, FILE_CHANGES].concat());
}

#[test]
fn the_kernel_is_told_and_async_undoes_only_sync() {
    let mut pool = Pool::create(&[]);
    for (options, expected) in [
        ("defaults", [false, false]),
        ("async,sync", [true, false]),
        ("sync,dirsync,async", [false, true]),
    ] {
        pool.mount_with(&["-o", options]);
        let shown = mount_entry(&pool.mountpoint).unwrap().options;
        let found = ["sync", "dirsync"].map(|flag| shown.contains(&flag.to_owned()));
        assert_eq!(found, expected, "{options}");
        pool.unmount();
    }
}
