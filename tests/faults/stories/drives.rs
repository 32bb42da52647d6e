//! Drives that err, fill, stall, rot, leave and come back.

use fastrand::Rng;
use mendfs::error::Error;
use mendfs::layout::width::Width;
use mendfs::pool::{DriveState, Health};

use super::*;
use crate::damage::Damage;
use crate::disk::{Fault, Io};
use crate::events::assert_healthy;

#[test]
fn write_lands_elsewhere_when_a_drive_refuses_it() {
    for (fault, state) in [
        (Fault::WriteError, DriveState::Failed),
        (Fault::ReadOnly, DriveState::Failed),
        (Fault::FailedSync, DriveState::Failed),
        (Fault::NoSpace, DriveState::Full),
        (Fault::Vanish, DriveState::Lost),
    ] {
        let (mut rig, fs) = mounted_pool();
        rig.disks[0].fail(fault);
        store(&fs, "second", FILE_BYTES).unwrap();
        assert_eq!(status_of(&fs, &rig.disks[0]).state, state, "{fault:?}");
        let tree = contents(&fs);
        rig.cut_power(Some(fs));
        assert_holds(&mut rig, &tree);

        rig.disks[0].recover();
        assert_healthy(&rig.repair(&[]).unwrap());
        assert_any_two_can_go(&mut rig, &tree);
    }
}

#[test]
fn write_reports_the_error_when_too_few_drives_take_it() {
    for fault in [Fault::WriteError, Fault::ReadOnly, Fault::NoSpace] {
        let (mut rig, fs) = mounted_pool();
        let tree = contents(&fs);
        rig.disks[..4].iter().for_each(|disk| disk.fail(fault));
        let error = store(&fs, "second", FILE_BYTES).unwrap_err();
        assert!(
            matches!(error, Error::Unwritable(_) | Error::Full),
            "{error}"
        );
        rig.cut_power(Some(fs));
        rig.disks.iter().for_each(|disk| disk.recover());
        let found = contents(&rig.mount().unwrap());
        assert!(
            tree.nodes
                .iter()
                .all(|(ino, node)| found.nodes[ino] == *node)
        );
    }
}

#[test]
fn more_than_a_block_that_finds_no_room_waits_in_the_log_and_reads_back() {
    let mut rig = new_pool(6, Policy::H, 4 << 30);
    let fs = rig.mount().unwrap();
    let block_bytes = fs.pool().status().block_bytes as usize;
    assert_eq!(block_bytes, mendfs::meta::Settings::MAX_BLOCK_BYTES);
    let ino = store(&fs, "file", 0).unwrap();
    let bytes = noise(ino.0, 1000 + block_bytes);
    fs.write(ino, 0, &bytes[..1000]).unwrap();
    for disk in &rig.disks[..4] {
        disk.refuse_columns(true);
    }
    assert_eq!(fs.write(ino, 1000, &bytes[1000..]).unwrap(), block_bytes);
    fs.fsync().unwrap();
    assert_eq!(fs.pool().status().modes.h, 0);
    rig.disks.iter().for_each(|disk| disk.refuse_columns(false));
    let tree = contents(&fs);
    rig.cut_power(Some(fs));
    assert!(unmount(rig.mount().unwrap()) == tree);
    assert_any_two_can_go(&mut rig, &tree);
}

#[test]
fn failed_fsync_is_never_retried_and_called_good() {
    let (mut rig, fs) = mounted_pool();
    let tree = contents(&fs);
    for disk in &rig.disks {
        disk.inject(Fault::FailedSync, 0, 1);
    }
    store(&fs, "second", FILE_BYTES).unwrap_err();
    fs.fsync().unwrap_err();
    fs.pool().close().unwrap_err();
    rig.cut_power(Some(fs));
    assert_holds(&mut rig, &tree);
}

#[test]
fn reads_go_around_two_drives_that_return_errors_and_the_counts_persist() {
    let (mut rig, fs) = mounted_pool();
    let tree = contents(&fs);
    (rig.disks[..2].iter()).for_each(|disk| disk.fail(Fault::ReadError));
    assert!(contents(&fs) == tree);
    let errors = |fs: &Fs, rig: &Rig| -> Vec<u64> {
        (rig.disks.iter().map(|disk| status_of(fs, disk).read_errors)).collect()
    };
    rig.disks.iter().for_each(|disk| disk.recover());
    let counted = errors(&fs, &rig);
    assert!(counted[0] + counted[1] > 0 && counted[2..] == [0; 4]);
    unmount(fs);
    let fs = rig.mount().unwrap();
    assert_eq!(errors(&fs, &rig), counted);
}

#[test]
fn slow_drive_is_read_around_and_shown() {
    let (mut rig, fs) = mounted_pool();
    let tree = unmount(fs);
    rig.threads = true;
    let fs = rig.mount().unwrap();
    let slow = rig.disks[0].clone();
    let gate = slow.gate.write();
    assert!(contents(&fs) == tree);
    assert_eq!(status_of(&fs, &slow).state, DriveState::Slow);
    drop(gate);
    rig.clock.advance(std::time::Duration::from_secs(3600));
    assert_eq!(status_of(&fs, &slow).state, DriveState::Ok);
    unmount(fs);
}

#[test]
fn degraded_writes_survive_two_further_losses() {
    for (lost, policy) in [
        (1, Policy::L),
        (1, Policy::M),
        (1, Policy::H),
        (2, Policy::H),
    ] {
        let mut rig = new_pool(6, policy, CAPACITY_BYTES);
        rig.disks.drain(..lost);
        let fs = rig.mount().unwrap();
        store(&fs, "degraded", FILE_BYTES).unwrap();
        assert_eq!(fs.pool().status().health, Health::Degraded);
        let tree = unmount(fs);
        let all = rig.disks.clone();
        for second in 0..all.len() {
            for first in 0..second {
                rig.disks.remove(second);
                rig.disks.remove(first);
                let read = |pool: &_| Tree::read(&Fs::new(std::sync::Arc::clone(pool))?);
                assert!(rig.offline(Access::Rescue, read).unwrap() == tree);
                rig.disks.clone_from(&all);
            }
        }
    }
}

#[test]
fn stale_drive_is_never_read_as_current_and_repair_copies_only_what_it_missed() {
    let (mut rig, fs) = mounted_pool();
    store(&fs, "large", 4 << 20).unwrap();
    unmount(fs);
    let stale = rig.disks.remove(0);
    let fs = rig.mount().unwrap();
    fs.unlink(Ino::ROOT, b"first").unwrap();
    fs.fsync().unwrap();
    store(&fs, "in its place", FILE_BYTES).unwrap();
    let tree = unmount(fs);

    rig.disks.push(stale.clone());
    assert_holds(&mut rig, &tree);
    stale.take_trace();
    assert_healthy(&rig.repair(&[]).unwrap());
    let written = stale.take_trace().into_iter().map(|io| match io {
        Io::Write(file, range) if is_column(&file) => range.end - range.start,
        _ => 0,
    });
    assert!(written.sum::<u64>() < FILE_BYTES as u64 / 2);
    assert_any_two_can_go(&mut rig, &tree);
}

#[test]
fn damaged_columns_read_right_are_named_by_fsck_and_are_mended_by_repair() {
    for damage in Damage::ALL {
        let (mut rig, fs) = mounted_pool();
        store(&fs, "second", 2 << 20).unwrap();
        let tree = unmount(fs);
        for disk in &rig.disks[..2] {
            damage.apply(disk, &mut Rng::with_seed(1), is_column);
        }
        assert_holds(&mut rig, &tree);
        let drives = rig.fsck().unwrap().drives;
        let named = drives.iter().filter(|drive| drive.damaged_symbols > 0);
        let named: Vec<_> = named.map(|drive| &*drive.status.path).collect();
        assert_eq!(named, ["/disk1", "/disk2"], "{damage:?}");
        assert_healthy(&rig.repair(&[]).unwrap());
        assert_any_two_can_go(&mut rig, &tree);
    }
}

#[test]
fn read_that_meets_damage_mends_it() {
    let mut rig = new_pool(6, Policy::H, CAPACITY_BYTES);
    let fs = rig.mount().unwrap();
    store(&fs, "file", 20_000).unwrap();
    let file = contents(&fs);
    let mut mended = 0;
    for disk in &rig.disks {
        Damage::Delete.apply(disk, &mut Rng::with_seed(1), is_column);
        assert!(contents(&fs) == file);
        let mut reconciler = mendfs::upkeep::Reconciler::default();
        while reconciler.step(fs.pool()).unwrap() {}
        mended += usize::from(disk.files().keys().any(is_column));
        assert_healthy(&mendfs::upkeep::scrub(fs.pool(), &()).unwrap());
    }
    // A healthy read has no need of P and Q.
    assert!(mended >= 4, "{mended}");
}

#[test]
fn a_pool_of_width_four_takes_writes_without_both_its_parity_drives() {
    let options = mendfs::pool::CreateOptions {
        width: Some(Width::Fixed(4)),
        capacities: vec![super::CAPACITY_BYTES],
        dedicated_parity: true,
        ..Default::default()
    };
    let mut rig = crate::rig::Rig::create(1, 8, 0, &options);
    rig.disks.truncate(6);
    let fs = rig.mount().unwrap();
    store(&fs, "file", FILE_BYTES).unwrap();
    let tree = unmount(fs);
    assert_holds(&mut rig, &tree);
}
