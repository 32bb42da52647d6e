//! Disks that fail while nothing uses the pool, and disks that must be left to spin down.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Duration;

use crate::harness::*;

/// Longer than the pool waits between two reads of a disk.
const WHILE_A_READ_IS_DUE: Duration = Duration::from_secs(36);

/// The directory of a disk's loop device in sysfs.
fn device(disk: &Disk) -> PathBuf {
    let number = disk.root().metadata().unwrap().dev();
    let (major, minor) = (rustix::fs::major(number), rustix::fs::minor(number));
    fs::canonicalize(format!("/sys/dev/block/{major}:{minor}")).unwrap()
}

fn device_name(disk: &Disk) -> String {
    device(disk).file_name().unwrap().display().to_string()
}

/// How many reads the disk has served.
fn reads(disk: &Disk) -> String {
    let stat = fs::read_to_string(device(disk).join("stat")).unwrap();
    stat.split_whitespace().next().unwrap().to_owned()
}

/// Mounted and at rest, with its last drives on ext4 disks.
fn idle_pool(disks: usize, options: &[&str]) -> (Pool, Vec<Disk>, EventLog) {
    let mut pool = Pool::plan(&Scratch::new(), "pool", 6);
    let disks = pool.put_on_disks(6 - disks..6, Format::Ext4, 64);
    pool.offline("create")
        .args(["--policy", "h", "--capacity", "32M"])
        .succeeds();
    let events = EventLog::new(&pool.scratch);
    pool.mount_with(&[&[events.option().as_str()], options].concat());
    pool.add_noise("file", 1, 1);
    for disk in &disks {
        rustix::fs::syncfs(fs::File::open(disk.root()).unwrap()).unwrap();
    }
    (pool, disks, events)
}

#[test]
fn device_that_dies_under_an_idle_or_sleeping_drive_is_reported() {
    for options in [&[][..], &["-ostandby=1s"]] {
        let (pool, disks, events) = idle_pool(1, options);
        eventually("the drive is asleep", || {
            options.is_empty() || pool.drive_in(&pool.status(), 5)["asleep"] == true
        });
        fs::write(disks[0].image(), "").unwrap();
        let resize = format!("losetup --set-capacity /dev/{}", device_name(&disks[0]));
        pool.scratch.shell(&resize).succeeds();
        events.await_one("drive-lost");
        assert_eq!(pool.status()["health"], "degraded");
    }
}

#[test]
fn idle_disk_is_read_now_and_then_unless_it_spins() {
    let (_pool, disks, _) = idle_pool(2, &[]);
    let set_spins = |disk: &Disk, flag: &str| {
        fs::write(device(disk).join("queue/rotational"), flag).unwrap();
    };
    set_spins(&disks[0], "0");
    set_spins(&disks[1], "1");
    let before = [0, 1].map(|index| reads(&disks[index]));
    std::thread::sleep(WHILE_A_READ_IS_DUE);
    set_spins(&disks[1], "0");
    assert_ne!(reads(&disks[0]), before[0]);
    assert_eq!(reads(&disks[1]), before[1]);
}

#[test]
fn ext4_that_refuses_writes_after_an_error_fails_its_idle_drive() {
    let (pool, disks, events) = idle_pool(1, &[]);
    shell(disks[0].root(), "mount -o remount,errors=remount-ro .").succeeds();
    let trigger = format!("/sys/fs/ext4/{}/trigger_fs_error", device_name(&disks[0]));
    fs::write(trigger, "a test").unwrap();
    events.await_one("drive-lost");
    assert_eq!(pool.status()["health"], "degraded");
}

#[test]
fn idle_disk_that_fails_every_read_unknown_to_the_kernel_is_reported() {
    let mut pool = Pool::plan(&Scratch::new(), "pool", 6);
    let outer = Disk::new(&pool.scratch, "outer", Format::Ext4, 96);
    let (image, root) = (outer.root().join("image"), pool.scratch.dir("inner"));
    let inner = Disk::with_image(image, root, Format::Ext4, 64);
    pool.drives[0] = inner.root().join("drive");
    pool.offline("create")
        .args(["--capacity", "32M"])
        .succeeds();
    pool.mount();
    // With this, the filesystem has nothing left to write, which would give the fault away.
    shell(inner.root(), "fsfreeze --freeze .; fsfreeze --unfreeze .").succeeds();
    outer.unplug();
    std::thread::sleep(WHILE_A_READ_IS_DUE);
    assert_eq!(pool.drive_in(&pool.status(), 0)["state"], "lost");
}
