//! Pools by name, through a mount and on moved disks.

use std::fs;
use std::path::Path;

use rustix::process::Signal;

use crate::harness::*;

fn by_name(pool: &Pool, verb: &str, name: &str) -> std::process::Command {
    let mut command = pool.mendfs(verb);
    command.arg(name).current_dir(pool.scratch.root());
    command
}

#[test]
fn a_name_mounts_a_pool_whose_drive_was_replaced_just_before_a_crash() {
    let (mut pool, tree) = Pool::filled(&["--name", "tank", "--capacity", "64M"]);
    pool.mount_by(by_name(&pool, "mount", "tank").arg(&pool.mountpoint));
    pool.destroy(&[2]);
    pool.await_state(2, "lost");
    by_name(&pool, "repair", "tank")
        .args(["--full", "--onto", "elsewhere"])
        .succeeds();
    pool.kill();

    let helper = pool.scratch.path("mount.mendfs");
    std::os::unix::fs::symlink(MENDFS, &helper).unwrap();
    let script = "for round in 1 2; do ./mount.mendfs tank pool/mnt -o state_dir=pool/state; done";
    pool.scratch.shell(script).succeeds();
    tree.assert_matches(&pool.mountpoint);
    by_name(&pool, "scrub", "tank").succeeds().says("healthy");
    // Other tests' pools are mounted too, and may be degraded.
    let all = pool.mendfs("status").arg("--json").run().json();
    let mut pools = all["pools"].as_array().unwrap().iter();
    assert_eq!(
        pools
            .find(|it| it["mountpoint"] == pool.mountpoint.to_str().unwrap())
            .unwrap()["name"],
        "tank"
    );
    pool.mendfs("status")
        .arg(&pool.drives[0])
        .succeeds()
        .says("The pool tank at");
    by_name(&pool, "unmount", "tank").succeeds();
    by_name(&pool, "unmount", "tank")
        .run()
        .is_refused()
        .says("isn't mounted");
}

#[test]
fn a_command_on_a_copy_doesnt_reach_the_mounted_original() {
    let (mut pool, _) = Pool::filled(&["--name", "tank", "--capacity", "64M"]);
    let mut copy = pool.scratch.shell("mkdir -p a/copy; cp -a \"$@\" a/copy");
    copy.arg("sh").args(&pool.drives).succeeds();
    pool.mount_by(by_name(&pool, "mount", "tank").arg(&pool.mountpoint));
    let drive = Path::new("a/copy").join(pool.drives[0].file_name().unwrap());
    for setting in ["compression=zstd", "policy=h"] {
        by_name(&pool, "set", drive.to_str().unwrap())
            .arg(setting)
            .succeeds();
    }
    let original = by_name(&pool, "set", "tank").arg("--json").run().json();
    assert_eq!(
        [&original["compression"], &original["policy"]],
        ["lz4", "adaptive"]
    );
    let status = by_name(&pool, "status", "tank").succeeds();
    status.says("The pool tank at");
}

#[test]
fn fsck_of_a_mountpoint_finds_damage_and_mends_nothing() {
    let (mut pool, tree) = Pool::filled(&["--capacity", "64M"]);
    pool.mount();
    pool.online("fsck").succeeds().says("healthy");
    let log = drive_files(&pool.drives[0], "log-").pop().unwrap();
    std::os::unix::fs::FileExt::write_all_at(
        &fs::File::options().write(true).open(log).unwrap(),
        b"rot",
        60,
    )
    .unwrap();
    let report = pool.online("fsck").arg("--json").run().exits(4).json();
    assert_eq!(pool.drive_in(&report, 0)["damaged_metadata"], true);
    pool.online("status").run().exits(4).says("mendfs repair");
    flip_bytes(&pool.drives[5], 50_000);
    let [first, second] = [(); 2].map(|()| pool.online("fsck").arg("--json").run().exits(4).json());
    assert!(number(&first, "damaged_symbols") > 0);
    assert_eq!(
        (
            &second["damaged_symbols"],
            number(&second, "mended_symbols")
        ),
        (&first["damaged_symbols"], 0)
    );
    pool.online("scrub").succeeds();
    pool.online("status").succeeds();
    pool.online("fsck").succeeds();
    tree.assert_matches(&pool.mountpoint);
}

#[test]
fn a_scan_finds_moved_disks_and_outlasts_a_hung_one() {
    let scratch = Scratch::new();
    let mut pool = Pool::plan(&scratch, "pool", 4);
    for (index, drive) in pool.drives.iter_mut().enumerate() {
        *drive = scratch
            .disk(&format!("disk{index}"), 32)
            .join(format!("old{index}"));
    }
    pool.offline("create")
        .args(["--name", "unscanned"])
        .succeeds();
    pool.offline("set").arg("name=moved").succeeds();
    for (index, drive) in pool.drives.iter_mut().enumerate() {
        let new = drive.with_file_name(format!("{index}/pool"));
        fs::create_dir(new.parent().unwrap()).unwrap();
        fs::rename(std::mem::replace(drive, new.clone()), new).unwrap();
    }
    by_name(&pool, "status", "moved")
        .run()
        .is_refused()
        .says("list --scan");
    pool.forget_state();

    scratch.shell("mkdir source hung").succeeds();
    let hung = scratch.shell("exec bindfs -f source hung").start();
    eventually("bindfs mounts", || is_mounted(&scratch.path("hung")));
    hung.signal(Signal::STOP);
    let scan = pool.mendfs("list").arg("--scan").succeeds();
    hung.signal(Signal::CONT);
    scan.says("moved")
        .says(format!("{} didn't answer", scratch.path("hung").display()));
    by_name(&pool, "fsck", "moved").succeeds();
}
