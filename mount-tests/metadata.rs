//! The working database is disposable, and labels and logs have spare copies.

use std::fs;

use twox_hash::XxHash3_64;

use crate::harness::*;

/// Mounts writable, which is when a wrong database could do harm.
fn assert_unharmed(pool: &mut Pool, tree: &Tree) {
    pool.mount();
    tree.assert_matches(&pool.mountpoint);
    pool.unmount();
    pool.fsck(0);
}

#[test]
fn missing_empty_or_corrupt_working_database_is_rebuilt() {
    let (mut pool, tree) = Pool::filled(&[]);
    for spoil in [
        "rm $db",
        ": > $db",
        "truncate -s 5000 $db",
        "dd if=source-sample/noise of=$db bs=4k seek=1 count=8 conv=notrunc",
        "rm $db; sqlite3 $db 'CREATE TABLE stranger (a); PRAGMA user_version = 999'",
    ] {
        let script = format!("db=$(ls pool/state/*/working.db); {spoil}");
        pool.scratch.shell(&script).succeeds();
        assert_unharmed(&mut pool, &tree);
    }
}

#[test]
fn older_working_database_deletes_nothing() {
    let (mut pool, _) = Pool::filled(&[]);
    pool.scratch.shell("mv pool/state old-state").succeeds();
    pool.mount();
    let tree = pool.add_sample("later");
    pool.unmount();
    pool.scratch
        .shell("rm -r pool/state; mv old-state pool/state")
        .succeeds();
    assert_unharmed(&mut pool, &tree);
}

#[test]
fn newer_working_database_from_a_copy_of_the_pool_is_not_trusted() {
    let (mut pool, tree) = Pool::filled(&[]);
    let mut copy = pool.copy("copy");
    copy.state_dir = pool.state_dir.clone();
    copy.mount();
    fs::remove_dir_all(copy.path("sample")).unwrap();
    let copys_tree = copy.add_sample("other");
    copy.unmount();
    assert_unharmed(&mut pool, &tree);
    assert_unharmed(&mut copy, &copys_tree);
}

/// Spoils the files of one kind on the first two drives that have any.
fn another_copy_serves(prefix: &str, spoil: fn(Vec<u8>) -> Vec<u8>) {
    let (mut pool, tree) = Pool::filled(&[]);
    let holds = |&drive: &usize| !drive_files(&pool.drives[drive], prefix).is_empty();
    let spoiled: Vec<usize> = (0..6).filter(holds).take(2).collect();
    for file in spoiled
        .iter()
        .flat_map(|&n| drive_files(&pool.drives[n], prefix))
    {
        fs::write(&file, spoil(fs::read(&file).unwrap())).unwrap();
    }
    pool.forget_state();
    pool.assert_holds(&tree);
    pool.fsck(4);

    if prefix == "label" {
        // Without a label, nothing shows that the directory is ours to overwrite.
        pool.destroy(&spoiled);
        pool.repair(&spoiled);
    } else {
        pool.repair(&[]);
    }
    pool.fsck(0);
    pool.assert_survives_losing(&[4, 5], &tree);
}

#[test]
fn garbage_labels_lose_nothing() {
    another_copy_serves("label", |bytes| noise(1, bytes.len()));
}

#[test]
fn garbage_logs_lose_nothing() {
    another_copy_serves("log", |bytes| vec![0xff; bytes.len()]);
}

#[test]
fn torn_logs_lose_nothing() {
    another_copy_serves("log", |bytes| bytes[..bytes.len() / 2].to_vec());
}

#[test]
fn one_torn_label_file_on_every_drive_is_mended() {
    let (mut pool, tree) = Pool::filled(&[]);
    pool.scratch
        .shell("truncate -s 100 pool/d?/label-0")
        .succeeds();
    pool.assert_holds(&tree);
    pool.repair(&[]);
    pool.scratch.shell("rm pool/d?/label-1").succeeds();
    pool.assert_holds(&tree);
}

#[test]
fn newer_format_is_refused_with_both_versions() {
    let pool = Pool::create(&[]);
    for file in pool
        .drives
        .iter()
        .flat_map(|drive| drive_files(drive, "label"))
    {
        let mut bytes = fs::read(&file).unwrap();
        for label in bytes.chunks_mut(512) {
            label[8] = 77;
            let checksum = XxHash3_64::oneshot(&label[..504]);
            label[504..].copy_from_slice(&checksum.to_le_bytes());
        }
        fs::write(file, bytes).unwrap();
    }
    let before = pool.drive_trees();
    for mut command in [pool.mount_command(), pool.offline("repair")] {
        command
            .run()
            .is_refused()
            .says("version 77")
            .says("version 2");
    }
    assert!(pool.drive_trees() == before);
}
