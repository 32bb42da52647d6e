//! Upgrades, feature flags, and the features that need them.

use std::sync::Arc;
use std::time::Duration;

use mendfs::coding::Compression;
use mendfs::drive::label::Label;
use mendfs::drive::{DriveHandle, Features};
use mendfs::fs::{Allocate, Seek};
use mendfs::host::Host;
use mendfs::pool::{PIECE_EXTENTS, Pool, SettingsChange};
use mendfs::upkeep;

use super::*;
use crate::disk::Fault;
use crate::events::assert_healthy;

fn version_1_pool() -> (Rig, Fs) {
    let options = CreateOptions {
        capacities: vec![CAPACITY_BYTES],
        features: Features::default(),
        ..CreateOptions::default()
    };
    let mut rig = Rig::create(1, 6, 0, &options);
    let fs = rig.mount().unwrap();
    store(&fs, "old", FILE_BYTES).unwrap();
    (rig, fs)
}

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

#[test]
fn a_version_1_pool_gets_no_flag_and_no_feature_until_it_is_upgraded() {
    let (mut rig, fs) = version_1_pool();
    let zstd = SettingsChange {
        policy: None,
        compression: Compression::zstd(3),
        ..SettingsChange::default()
    };
    for refused in [
        upkeep::set(fs.pool(), zstd, &()).map(drop),
        set_policy(&fs, Policy::H),
    ] {
        assert!(refused.unwrap_err().to_string().contains("mendfs upgrade"));
    }
    unmount(fs);
    assert_healthy(&rig.repair(&[]).unwrap());
    assert_eq!(flags_of(&rig), [Features::default(); 6]);

    let fs = rig.mount().unwrap();
    assert_eq!(fs.pool().status().format, 1);
    assert!(upkeep::upgrade(fs.pool()).unwrap().upgraded);
    assert!(!upkeep::upgrade(fs.pool()).unwrap().upgraded);
    assert_eq!(fs.pool().traffic().column_bytes_written, 0);
    upkeep::set(fs.pool(), zstd, &()).unwrap();
    rig.clock.advance(Duration::from_secs(1));
    store(&fs, "new", 100).unwrap();
    let tree = unmount(fs);
    let fs = rig.mount().unwrap();
    let [old, new] = [b"old", b"new"].map(|name| fs.lookup(Ino::ROOT, name).unwrap());
    assert_eq!((old.btime, new.btime), (None, Some(new.atime)));
    unmount(fs);
    assert_any_two_can_go(&mut rig, &tree);
}

#[test]
fn no_row_uses_a_feature_before_every_label_has_it_wherever_the_power_goes() {
    let mut half_upgraded = 0;
    for changes in 0.. {
        let (mut rig, fs) = version_1_pool();
        let tree = contents(&fs);
        rig.machine.halt_after(changes);
        let is_done = upkeep::upgrade(fs.pool()).is_ok() && !rig.machine.is_halted();
        rig.cut_power(Some(fs));
        let flags = flags_of(&rig);
        let format = |pool: &Arc<Pool>| Ok(pool.status().format);
        if flags != [Features::ALL; 6] {
            assert_eq!(rig.offline(Access::Read, format).unwrap(), 1);
        }
        let has_begun = flags.contains(&Features::ALL);
        half_upgraded += u32::from(has_begun && flags != [Features::ALL; 6]);
        assert_eq!(
            rig.offline(Access::Write, format).unwrap(),
            1 + u32::from(has_begun)
        );
        assert_holds(&mut rig, &tree);
        assert_healthy(&rig.fsck().unwrap());
        if is_done {
            break;
        }
    }
    assert!(half_upgraded > 5);
}

#[test]
fn an_upgrade_needs_every_drive() {
    let (mut rig, fs) = version_1_pool();
    rig.disks[2].fail(Fault::Vanish);
    let refused = upkeep::upgrade(fs.pool()).unwrap_err().to_string();
    assert!(refused.contains("needs every drive"), "{refused}");
    unmount(fs);
    rig.disks.remove(2);
    assert_eq!(flags_of(&rig), [Features::default(); 5]);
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
    const EXTENTS: u64 = 4 * PIECE_EXTENTS as u64;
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
