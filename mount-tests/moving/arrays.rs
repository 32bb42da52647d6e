//! A full mergerfs array becomes a pool on its own disks, and an array again.

use std::fs;

use super::*;

fn percent_used(root: &Path) -> u64 {
    let space = rustix::fs::statvfs(root).unwrap();
    100 - space.f_bavail * 100 / space.f_blocks
}

#[test]
fn a_full_array_moves_in_and_out_with_no_other_disk() {
    let (mut pool, _disks, roots) = on_six_disks(setting("MOVE_DISK_MIB", 128));
    let scratch = pool.scratch.clone();
    let array = scratch.dir("array");
    let mount = "mergerfs -o category.create=mfs,minfreespace=0 \"$PWD/disk[1-4]\" array";
    scratch.shell(mount).succeeds();
    let mut rng = fastrand::Rng::with_seed(1);
    for n in 0.. {
        if roots[..4].iter().all(|root| percent_used(root) >= 90) {
            break;
        }
        let path = array.join(format!("dir{}/file{n}", n % 7));
        let most_bytes = if n % 4 == 0 { 2 * MIB } else { 64 * KIB };
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, noise(n, rng.usize(..most_bytes))).unwrap();
        if n % 50 == 0 {
            fs::hard_link(&path, path.with_extension("link")).unwrap();
        }
    }
    let script = "
        touch -d 2020-01-01 array/dir?
        size=$(df -B1 --output=used disk1 | tail -1)
        fallocate -l $size disk5/snapraid.parity; fallocate -l $size disk6/snapraid.2-parity";
    scratch.shell(script).succeeds();
    let tree = Tree::read(&merged(&scratch, &roots[..4]));
    pool.offline("create").succeeds();
    pool.mount();

    let refusal = mover(&pool, "move-in", &roots[..4]).run().is_refused();
    refusal
        .says("delete SnapRAID's parity")
        .says(roots[5].join("snapraid.2-parity"));
    assert_eq!(names_in(&pool.mountpoint), [""; 0]);
    scratch
        .shell("rm disk[56]/snapraid.*; sync -f disk5 disk6")
        .succeeds();

    // A program that writes through mergerfs holds its file open on the disk.
    let writer = fs::File::options()
        .append(true)
        .open(array.join("dir1/file1"));
    let report = moved(&pool, "move-in", &roots[..4], 4);
    assert_eq!(report["left"][0]["why"], "it is open for writing");
    assert_eq!(number(&report, "left_count"), 1, "{report:#}");
    drop(writer.unwrap());
    scratch.shell("umount array").succeeds();
    eventually("the last file is moved", || {
        mover(&pool, "move-in", &roots[..4]).run().code == Some(0)
    });
    tree.assert_matches(&pool.mountpoint);

    // At full width every drive holds the same, and the pool nearly as much as four disks.
    let disk = rustix::fs::statvfs(&roots[0]).unwrap();
    let disk_bytes = disk.f_blocks * disk.f_frsize;
    eventually("the pool has its full width and capacity", || {
        let status = pool.status();
        let used = (0..6).map(|n| number(pool.drive_in(&status, n), "used_bytes"));
        let spread_bytes = used.clone().max().unwrap() - used.min().unwrap();
        status["width"] == 6
            && spread_bytes < disk_bytes / 50
            && number(&status, "total_bytes") > 4 * disk_bytes * 9 / 10
    });
    pool.unmount();
    pool.assert_survives_losing(&[0, 5], &tree);
    pool.mount();

    moved(&pool, "move-out", &roots, 0);
    assert_eq!(names_in(&pool.mountpoint), [""; 0]);
    tree.assert_matches(&merged(&scratch, &roots));
    let used = roots.iter().map(|root| percent_used(root));
    assert!(used.clone().max().unwrap() - used.min().unwrap() <= 5);
}
