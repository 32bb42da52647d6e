//! Clones and backups of a pool beside the original, and drives at paths that they no longer have.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::harness::*;

const FLAGS: [&str; 4] = ["--name", "tank", "--capacity", "64M"];

fn by_name(pool: &Pool, verb: &str) -> Command {
    let mut command = pool.mendfs(verb);
    command.arg("tank").current_dir(pool.scratch.root());
    command
}

fn mount_by_name(pool: &mut Pool) {
    pool.mount_by(by_name(pool, "mount").arg(&pool.mountpoint));
}

fn add_file(pool: &mut Pool, name: &str) -> Tree {
    pool.mount();
    fs::write(pool.path(name), noise(name.len() as u64, MIB)).unwrap();
    let tree = Tree::read(&pool.mountpoint);
    pool.unmount();
    tree
}

fn swap(one: &Path, other: &Path) {
    use rustix::fs::{CWD, RenameFlags, renameat_with};
    renameat_with(CWD, one, CWD, other, RenameFlags::EXCHANGE).unwrap();
}

#[test]
fn a_clones_drive_is_refused_in_a_list_and_left_out_by_a_name_until_one_side_is_kept() {
    let mut pool = Pool::create(&FLAGS);
    let mut clone = pool.copy("clone");
    let tree = add_file(&mut pool, "original");
    for name in ["trial", "second trial"] {
        add_file(&mut clone, name);
    }
    swap(&pool.drives[0], &clone.drives[0]);
    let before = pool.drive_trees();
    let refusal = pool.mount_command().run().is_refused();
    refusal
        .says(&pool.drives[0])
        .says("last written")
        .says("--keep");
    pool.drives
        .iter()
        .zip(&before)
        .for_each(|(drive, tree)| tree.assert_matches(drive));

    mount_by_name(&mut pool);
    tree.assert_matches(&pool.mountpoint);
    assert!(pool.daemon().log().contains("is left out"));
    assert!(
        !pool
            .online("status")
            .run()
            .exits(4)
            .stdout
            .contains("mendfs online")
    );
    let mut keep = pool.online("repair");
    keep.arg("--keep")
        .arg(&pool.drives[1])
        .run()
        .is_refused()
        .says("unmounted");
    pool.unmount();
    before[0].assert_matches(&pool.drives[0]);

    let keep = |drive: usize| {
        pool.offline("repair")
            .arg("--keep")
            .arg(&pool.drives[drive])
            .run()
    };
    keep(0).exits(8).says("nothing was changed");
    keep(1).exits(0).says("gives up").says("second trial");
    pool.assert_survives_losing(&[1, 2], &tree);
}

#[test]
fn advice_for_a_backup_never_names_a_drive_of_the_original() {
    for (is_original_written, is_backup_written) in [(true, false), (false, false), (false, true)] {
        let (mut pool, _) = Pool::filled(&FLAGS);
        let mut backup = pool.copy("backup");
        backup.destroy(&[0]);
        if is_original_written {
            add_file(&mut pool, "original");
        }
        if is_backup_written {
            add_file(&mut backup, "backup");
        }
        let assert_spares_original = |report: Outcome| {
            let advice = report.stdout.lines().last().unwrap();
            assert!(advice.ends_with("--onto NEWDIR1"), "{advice}");
        };
        assert_spares_original(backup.offline("status").run().exits(4));
        assert_spares_original(backup.offline("fsck").run().exits(4));
        backup.mount_with(&["-o", "ro"]);
        // A read-only mount would refuse the repair, so the advice leads to the one above.
        let report = backup.online("status").run().exits(4);
        let unmount = format!("  mendfs unmount {}", backup.mountpoint.display());
        assert_eq!(report.stdout.lines().last().unwrap(), unmount);
        backup.unmount();
    }
}

#[test]
fn a_glob_takes_no_drive_of_a_backup_in_the_place_of_a_lost_one() {
    let (mut pool, _) = Pool::filled(&FLAGS);
    let backup = pool.copy("backup");
    add_file(&mut pool, "later");
    pool.destroy(&[0]);
    let stray = pool.scratch.path("pool/d9");
    fs::rename(&backup.drives[0], &stray).unwrap();
    let before = Tree::read(&stray);
    std::os::unix::fs::symlink(MENDFS, pool.scratch.path("mount.mendfs")).unwrap();
    let mount = "./mount.mendfs 'pool/d*' pool/mnt -o state_dir=pool/state";
    pool.scratch
        .shell(mount)
        .succeeds()
        .says("d9 is from another copy");
    eventually("the mount has looked at it", || {
        pool.online("status")
            .run()
            .stdout
            .contains("may belong to a backup")
    });
    pool.online("unmount").succeeds();
    before.assert_matches(&stray);
}

#[test]
fn a_name_finds_drives_that_were_replaced_while_their_data_is_needed() {
    let (mut pool, tree) = Pool::filled(&[&FLAGS[..], &["--policy", "h"]].concat());
    pool.pull(&[0, 1]);
    // With a third drive's columns gone, the rebuild can't finish.
    for file in drive_files(&pool.drives[2], "column") {
        fs::remove_file(file).unwrap();
    }
    by_name(&pool, "repair")
        .args(["--onto", "n1", "--onto", "n2"])
        .run()
        .exits(4);
    pool.put_back(&[0, 1]);
    pool.mount_by(
        by_name(&pool, "mount")
            .arg(&pool.mountpoint)
            .args(["-o", "ro"]),
    );
    tree.assert_matches(&pool.mountpoint);
    pool.unmount();
    by_name(&pool, "repair").succeeds().says("healthy");
}

#[test]
fn a_name_finds_every_drive_after_a_boot_at_which_the_disks_were_shifted() {
    let mut pool = Pool::create(&FLAGS);
    pool.pull(&[0, 1]);
    (2..6).for_each(|n| fs::rename(&pool.drives[n], &pool.drives[n - 2]).unwrap());
    mount_by_name(&mut pool);
    let tree = pool.add_sample("sample");
    pool.unmount();
    (2..6)
        .rev()
        .for_each(|n| fs::rename(&pool.drives[n - 2], &pool.drives[n]).unwrap());
    pool.put_back(&[0, 1]);
    mount_by_name(&mut pool);
    pool.await_health();
    tree.assert_matches(&pool.mountpoint);
}

#[test]
fn a_mount_says_so_if_all_the_drives_have_gone_back_to_an_older_state() {
    let mut pool = Pool::create(&FLAGS);
    let backup = pool.copy("backup");
    add_file(&mut pool, "later");
    pool.drives
        .iter()
        .zip(&backup.drives)
        .for_each(|(one, other)| swap(one, other));
    mount_by_name(&mut pool);
    assert!(
        pool.daemon()
            .log()
            .contains("lack what this machine last wrote")
    );
}

/// A backup that is made while the pool is mounted, which then loses a file, gains one and crashes.
fn backed_up_and_crashed(pool: &mut Pool) -> (Pool, [Tree; 2]) {
    let old = add_file(pool, "old");
    pool.mount();
    let backup = pool.copy("backup");
    pool.shell("rm old; sync .; echo new > new; sync .")
        .succeeds();
    let new = Tree::read(&pool.mountpoint);
    pool.kill();
    (backup, [old, new])
}

#[test]
fn a_backup_of_a_mounted_pool_isnt_mixed_with_it_after_a_crash() {
    let mut pool = Pool::create(&FLAGS);
    let (mut backup, [old, new]) = backed_up_and_crashed(&mut pool);
    let own = backup.drives.clone();
    for originals in [0..1, 0..3, 4..6] {
        backup.drives[originals.clone()].clone_from_slice(&pool.drives[originals]);
        let refusal = backup.mount_command().run().is_refused();
        refusal.says("are elsewhere");
        backup.drives = own.clone();
    }
    backup.drives[0] = pool.drives.remove(0);
    let mut keep = backup.offline("repair");
    keep.arg("--keep").arg(&own[1]).run().says("gives up");
    backup.assert_holds(&old);
    pool.assert_holds(&new);
}

#[test]
fn a_log_that_was_copied_during_the_last_mount_doesnt_stand_in_for_late_disks() {
    let mut pool = Pool::create(&FLAGS);
    let (backup, [_, new]) = backed_up_and_crashed(&mut pool);
    let with_log = (0..6).filter(|index| !drive_files(&pool.drives[*index], "log").is_empty());
    let with_log = Vec::from_iter(with_log);
    let (restored, late) = with_log.split_at(with_log.len() - 2);
    for index in restored {
        swap(&pool.drives[*index], &backup.drives[*index]);
    }
    pool.pull(late);
    let refusal = pool.mount_command().run().is_refused();
    refusal.says("on a drive that is absent");
    pool.put_back(late);
    pool.assert_holds(&new);
}

#[test]
fn a_backup_doesnt_get_the_name_while_its_original_is_unplugged_or_unknown() {
    let mut pool = Pool::create(&FLAGS);
    add_file(&mut pool, "old");
    let mut backup = pool.copy("backup");
    let (tree, all) = (add_file(&mut pool, "new"), [0, 1, 2, 3, 4, 5]);
    let assert_has_name = |pool: &mut Pool| {
        mount_by_name(pool);
        tree.assert_matches(&pool.mountpoint);
        pool.unmount();
    };
    pool.forget_state();
    pool.mendfs("status").args(&backup.drives).succeeds();
    pool.mount();
    pool.unmount();
    assert_has_name(&mut pool);

    pool.pull(&all);
    std::mem::swap(&mut pool.drives, &mut backup.drives);
    add_file(&mut pool, "drill");
    std::mem::swap(&mut pool.drives, &mut backup.drives);
    pool.put_back(&all);
    assert_has_name(&mut pool);
}
