//! Upgrades, feature flags, changes of policy, and truncations that are left to upkeep.

use std::sync::Arc;

use mendfs::drive::label::Label;
use mendfs::drive::{DriveHandle, Features};
use mendfs::fs::{Allocate, Seek};
use mendfs::host::Host;
use mendfs::pool::{PIECE_EXTENTS, SettingsChange};
use mendfs::upkeep;

use super::*;
use crate::events::assert_healthy;

fn handle(disk: &Arc<Disk>) -> Arc<DriveHandle> {
    let host = Host {
        threads: false,
        ..Host::default()
    };
    DriveHandle::borrowing(disk.clone(), &host)
}

fn flags_of(rig: &Rig) -> Vec<Features> {
    let flags = |disk| Label::read(&handle(disk)).unwrap().0.features;
    rig.disks.iter().map(flags).collect()
}

fn set_policy(fs: &Fs, policy: Policy) -> Result<()> {
    let change = SettingsChange {
        policy: Some(policy),
        compression: None,
        ..SettingsChange::default()
    };
    upkeep::set(fs.pool(), change, &()).map(drop)
}

fn flags_in_log(rig: &mut Rig) -> Features {
    let flags = rig.offline(Access::Read, |pool| {
        Ok(pool.view(|state| state.db().features()))
    });
    flags.unwrap()
}

#[test]
fn a_released_pool_is_not_changed_by_reading_it() {
    for sample in ["v1/plain", "v2/exotic"] {
        let mut rig = Rig::with_sample(sample, 1);
        rig.disks.iter().for_each(|disk| _ = disk.take_trace());
        assert_healthy(&rig.fsck().unwrap());
        for access in [Access::Read, Access::Rescue] {
            rig.offline(access, |pool| Ok(pool.status())).unwrap();
        }
        let mut trace = rig.disks.iter().flat_map(|disk| disk.take_trace());
        assert!(trace.all(|io| matches!(io, crate::disk::Io::Read(..))));
    }
}

#[test]
fn any_writable_opening_upgrades_a_pool_with_drives_missing_wherever_the_power_goes() {
    for (sample, missing) in [("v1/plain", 0), ("v1/exotic", 2), ("v2/plain", 2)] {
        let mut half_upgraded = 0;
        for changes in 0.. {
            let mut rig = Rig::with_sample(sample, changes);
            let files = rig.offline(Access::Read, |pool| Ok(pool.status().files));
            let away: Vec<_> = rig.disks.drain(..missing).collect();
            rig.machine.halt_after(changes);
            let fs = rig.mount();
            let is_done = !rig.machine.is_halted();
            rig.cut_power(fs.ok());
            let flags = flags_of(&rig);
            let lacking = flags
                .iter()
                .filter(|it| **it != Features::EVERY_POOL)
                .count();
            if lacking > 0 {
                assert_ne!(flags_in_log(&mut rig), Features::EVERY_POOL);
                half_upgraded += u32::from(lacking < flags.len());
            }
            rig.offline(Access::Write, |_| Ok(())).unwrap();
            assert_eq!(flags_in_log(&mut rig), Features::EVERY_POOL);

            rig.disks.extend(away);
            assert_healthy(&rig.repair(&[]).unwrap());
            assert!(flags_of(&rig).iter().all(|it| *it == Features::EVERY_POOL));
            let status = rig.offline(Access::Read, |pool| Ok(pool.status())).unwrap();
            assert_eq!(status.files, files.unwrap());
            if is_done {
                break;
            }
        }
        assert!(half_upgraded > 5);
    }
}

#[test]
fn upgrade_says_whether_it_had_anything_to_do() {
    for sample in ["v1/empty", "v2/empty"] {
        let mut rig = Rig::with_sample(sample, 1);
        rig.disks.pop();
        let refused = rig.offline(Access::Read, |pool| upkeep::upgrade(pool));
        assert!(refused.unwrap_err().to_string().contains("read-only"));
        for upgraded in [true, false] {
            let report = rig.offline(Access::Repair, |pool| upkeep::upgrade(pool));
            let format = 2;
            assert_eq!(report.unwrap(), upkeep::UpgradeReport { format, upgraded });
        }
    }
}

#[test]
fn an_unknown_flag_is_named_and_keeps_the_pool_from_being_written_or_read() {
    let (mut rig, fs) = mounted_pool();
    let tree = unmount(fs);
    let flag = |rig: &Rig, to_read: u64, to_write: u64| {
        let drive = handle(&rig.disks[3]);
        let mut label = Label::read(&drive).unwrap().0;
        label.features = label.features | Features { to_read, to_write };
        label.write(&drive).unwrap();
    };
    flag(&rig, 0, 1 << 40);
    let labels = flags_of(&rig);
    let fs = rig.mount().unwrap();
    assert!(
        fs.pool()
            .read_only()
            .unwrap()
            .contains("flag 40, needed to write")
    );
    assert!(store(&fs, "more", 1).is_err());
    assert!(unmount(fs) == tree);
    let refused = rig.repair(&[]).unwrap_err().to_string();
    assert!(refused.contains("flag 40"), "{refused}");
    assert_eq!(flags_of(&rig), labels);

    flag(&rig, 1 << 9 | 1 << 63, 0);
    let refused = rig.open(Access::Rescue).err().unwrap().to_string();
    assert!(refused.contains("flags 9, 63, needed to read"), "{refused}");
}

#[test]
fn every_policy_can_follow_every_other_and_df_is_as_if_it_had_always_been() {
    let fill = |policy: Policy| {
        let mut rig = new_pool(6, policy, 16 << 20);
        let fs = rig.mount().unwrap();
        (0..12).for_each(|n| _ = store(&fs, &n.to_string(), 1 << 20).unwrap());
        (rig, fs)
    };
    for to in Policy::ALL {
        let expected = fill(to).1.pool().status();
        for from in Policy::ALL.into_iter().filter(|from| *from != to) {
            let (mut rig, fs) = fill(from);
            set_policy(&fs, to).unwrap();
            let at_once_bytes = fs.pool().status().available_bytes;
            do_all_upkeep(&rig, &fs);
            let status = fs.pool().status();
            if let Some(mode) = to.fixed_mode() {
                let modes = [status.modes.l, status.modes.m, status.modes.h];
                assert_eq!(modes[mode.index()], 12 << 20, "{from} to {to}");
            }
            // A block keeps the size that `paper` gave it, and pays for more padding.
            let slack_bytes = expected.total_bytes / if from == Policy::Paper { 3 } else { 20 };
            for found_bytes in [at_once_bytes, status.available_bytes] {
                let off_bytes = found_bytes.abs_diff(expected.available_bytes);
                assert!(off_bytes < slack_bytes, "{from} to {to}: {off_bytes}");
            }
            let tree = unmount(fs);
            assert_healthy(&rig.fsck().unwrap());
            assert_holds(&mut rig, &tree);
        }
    }
}

#[test]
fn a_policy_that_the_data_will_not_fit_is_refused() {
    let mut rig = new_pool(6, Policy::H, 16 << 20);
    let fs = rig.mount().unwrap();
    (0..34).for_each(|n| _ = store(&fs, &n.to_string(), 1 << 20).unwrap());
    let refused = set_policy(&fs, Policy::L).unwrap_err().to_string();
    assert!(refused.contains("won't fit under policy l"), "{refused}");
    assert_eq!(fs.pool().status().policy, Policy::H);
}

#[test]
fn what_a_truncation_left_behind_never_shows_and_is_freed_after_a_crash() {
    const EXTENTS: u64 = 4 * PIECE_EXTENTS.rows() as u64;
    type Grow = fn(&Fs, Ino);
    let ways: [Grow; 4] = [
        |_, _| {},
        |fs, ino| _ = fs.truncate(ino, 2 * EXTENTS - 100).unwrap(),
        |fs, ino| _ = fs.write(ino, 2 * EXTENTS - 100, &[0]).unwrap(),
        |fs, ino| {
            fs.fallocate(ino, 0, EXTENTS, Allocate::Room { keep_size: false })
                .unwrap()
        },
    ];
    for grow in ways {
        let mut rig = new_pool(6, Policy::H, CAPACITY_BYTES);
        let fs = rig.mount().unwrap();
        let ino = store(&fs, "file", 0).unwrap();
        (0..EXTENTS).for_each(|index| _ = fs.write(ino, 2 * index, b"x").unwrap());
        fs.fsync().unwrap();
        assert!(fs.truncate(ino, 2).unwrap().is_truncating);
        fs.fsync().unwrap();
        rig.cut_power(Some(fs));
        assert_healthy(&rig.fsck().unwrap());

        let fs = rig.mount().unwrap();
        assert_eq!(fs.seek(ino, 1, Seek::Data).unwrap(), None);
        grow(&fs, ino);
        let data = fs.read(ino, 0, 1 << 20).unwrap();
        assert!(data[0] == b'x' && data[1..].iter().all(|byte| *byte == 0));
        do_all_upkeep(&rig, &fs);
        let inode = fs.getattr(ino).unwrap();
        assert!(!inode.is_truncating && inode.allocated_bytes <= 2);
        assert_eq!(fs.pool().status().logical_bytes, inode.allocated_bytes);
    }
}
