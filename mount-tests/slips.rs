//! Slips of the hand: a disk that isn't mounted, a stray word, a wrong drive.

use std::fs;

use crate::harness::*;

/// Six drives, each on a filesystem of its own.
fn on_own_disks() -> Pool {
    let mut pool = Pool::plan(&Scratch::new(), "pool", 6);
    for (index, drive) in pool.drives.iter_mut().enumerate() {
        *drive = pool.scratch.disk(&format!("disk{index}"), 32).join("drive");
    }
    pool
}

#[test]
fn no_drive_joins_on_the_system_disk_unless_its_owner_says_so() {
    let mut pool = on_own_disks();
    let (bare, spare) = (pool.scratch.path("bare/drive"), pool.scratch.dir("spare"));
    pool.offline("create")
        .arg(&bare)
        .run()
        .is_refused()
        .says("--allow-system-disk");
    pool.offline("create").succeeds();
    let disk = pool.drives[2].parent().unwrap().to_owned();
    rustix::mount::unmount(&disk, rustix::mount::UnmountFlags::empty()).unwrap();
    pool.mount_with(&["-o", &format!("spare={},heal_after=0", spare.display())]);
    eventually("the spare is refused", || {
        pool.online("status")
            .run()
            .stdout
            .contains("is on the system's disk")
    });
    pool.online("status").run().says("--onto NEWDIR3");
    for (verb, flags) in [
        ("repair", &["--onto"][..]),
        ("repair", &["--replace", "1", "--onto"]),
        ("add-drive", &["--new"]),
        ("add-drive", &["--cache", "--new"]),
    ] {
        let refusal = pool.online(verb).args(flags).arg(&bare).run();
        refusal.is_refused().says("--allow-system-disk");
    }
    pool.unmount();
    let mut repair = pool.repair_command(&[2]);
    repair.run().is_refused().says("--allow-system-disk");
    assert!(!bare.exists());
    assert!(drive_files(&pool.drives[2], "").is_empty() && drive_files(&spare, "").is_empty());
    repair.arg("--allow-system-disk").succeeds();
}

#[test]
fn a_mount_quotes_each_entry_that_leads_nowhere_and_no_spare_replaces_the_drive_it_missed() {
    let pool = Pool::create(&["--capacity", "64M"]);
    std::os::unix::fs::symlink(MENDFS, pool.scratch.path("mount.mendfs")).unwrap();
    let spare = pool.scratch.dir("spare");
    for (last, shown) in [
        (" pool/d6", "/ pool/d6'"),
        ("pool/d6 # six", "pool/d6 # six'"),
        ("pool/d6:pool/e*", "'pool/e*'"),
        ("pool/d6:pool/d7", "pool/d7'"),
    ] {
        let options = "state_dir=pool/state,spare=spare,heal_after=0";
        let mount = format!("./mount.mendfs 'pool/d[1-5]:{last}' pool/mnt -o {options}");
        pool.scratch.shell(&mount).succeeds().says(shown);
        eventually("the pool is safe", || {
            pool.online("status").arg("--json").run().json()["tolerates"] == 2
        });
        pool.online("unmount").succeeds();
        assert_eq!(fs::read_dir(&spare).unwrap().count(), 0);
    }
}
