//! Pools with cache drives: when the data drives are used, and when they are not.

use std::sync::Arc;
use std::time::Duration;

use mendfs::drive::DriveFile;
use mendfs::error::Error;
use mendfs::fs::{Fs, NewInode, XattrMode};
use mendfs::ids::Ino;
use mendfs::layout::buffers::CachePlacement;
use mendfs::layout::policy::Policy;
use mendfs::meta::GroupKind;
use mendfs::pool::{Access, CreateOptions};
use mendfs::upkeep::{self, AddOptions, Reconciler};

use super::{CAPACITY_BYTES, status_of};
use super::{assert_any_two_can_go, assert_holds, contents, is_column, store, unmount};
use crate::damage::Damage;
use crate::disk::{Disk, Fault, Io};
use crate::rig::{Rig, noise};

const DRIVES: usize = 6;
/// Whole blocks, so that no tail goes into the log.
const FILE_BYTES: usize = 320 << 10;
const STANDBY: Duration = Duration::from_secs(600);
/// More than the three buffers hold, at an eighth of a cache drive each.
const OVERFLOW_BYTES: usize = CAPACITY_BYTES as usize / 2;

fn cached_pool(caches: usize, policy: Policy) -> Rig {
    let options = CreateOptions {
        capacities: vec![CAPACITY_BYTES],
        policy,
        ..CreateOptions::default()
    };
    let mut rig = Rig::create(1, DRIVES, caches, &options);
    rig.standby_after = Some(STANDBY);
    rig
}

/// Does all that a mount's background would, and then lets time pass.
fn wait(rig: &Rig, fs: &Fs, time: Duration) {
    let mut reconciler = Reconciler::default();
    while reconciler.step(fs.pool()).unwrap() {}
    fs.fsync().unwrap();
    rig.clock.advance(time);
    fs.pool().tick().unwrap();
}

fn mount_asleep(rig: &mut Rig) -> Fs {
    let fs = rig.mount().unwrap();
    wait(rig, &fs, STANDBY);
    take_io(&rig.disks);
    fs
}

/// Unmounted, with one file on its data drives.
fn filled_pool(len_bytes: usize) -> Rig {
    let mut rig = cached_pool(3, Policy::H);
    let fs = rig.mount().unwrap();
    store(&fs, "first", len_bytes).unwrap();
    fs.pool().close().unwrap();
    rig
}

fn take_io(disks: &[Arc<Disk>]) -> Vec<Io> {
    disks.iter().flat_map(|disk| disk.take_trace()).collect()
}

fn buffered_bytes(fs: &Fs) -> u64 {
    fs.pool().status().buffered_bytes
}

fn is_cache(file: &DriveFile) -> bool {
    matches!(file, DriveFile::Cache(_))
}

#[test]
fn a_trickle_neither_wakes_drives_nor_keeps_them_turning() {
    let mut rig = cached_pool(3, Policy::Adaptive);
    let fs = rig.mount().unwrap();
    take_io(&rig.disks);
    for n in 0..200 {
        store(&fs, &format!("{n}"), 4000 + n % 3 * 4000).unwrap();
        wait(&rig, &fs, STANDBY / 10);
    }
    assert_eq!(take_io(&rig.disks[..DRIVES]), []);
    let is_checkpoint = |io: &Io| matches!(io, Io::Remove(DriveFile::Log(_)));
    assert!(take_io(&rig.disks).iter().any(is_checkpoint));
    let drives = fs.pool().status().drives;
    assert!(drives[..DRIVES].iter().all(|drive| drive.asleep));
    let tree = contents(&fs);
    rig.cut_power(Some(fs));
    assert_any_two_can_go(&mut rig, &tree);
}

#[test]
fn an_overflow_wakes_the_drives_once_and_empties_every_buffer_in_the_policys_mode() {
    let mut rig = cached_pool(3, Policy::H);
    let fs = mount_asleep(&mut rig);
    store(&fs, "large", OVERFLOW_BYTES).unwrap();
    assert!(buffered_bytes(&fs) > 0);
    wait(&rig, &fs, Duration::ZERO);
    let status = fs.pool().status();
    assert_eq!((status.buffered_bytes, status.modes.l), (0, 0));
    assert!(status.drives[..DRIVES].iter().all(|d| d.spin_ups == 1));

    store(&fs, "stream", 8 * status.block_bytes as usize).unwrap();
    assert_eq!(buffered_bytes(&fs), 0, "full blocks go past");
    store(&fs, "small", 20_000).unwrap();
    assert_eq!(buffered_bytes(&fs), 20_000);
    wait(&rig, &fs, STANDBY);
    store(&fs, "later", FILE_BYTES).unwrap();
    assert_eq!(buffered_bytes(&fs), 20_000 + FILE_BYTES as u64);
    let tree = unmount(fs);
    assert_holds(&mut rig, &tree);
}

#[test]
fn buffers_outlive_a_crash_and_are_emptied_once_reads_have_woken_the_drives() {
    let mut rig = filled_pool(OVERFLOW_BYTES);
    let fs = rig.mount().unwrap();
    store(&fs, "second", FILE_BYTES).unwrap();
    rig.cut_power(Some(fs));
    let fs = mount_asleep(&mut rig);
    assert_eq!(buffered_bytes(&fs), FILE_BYTES as u64);
    upkeep::scrub(fs.pool(), &()).unwrap();
    wait(&rig, &fs, Duration::ZERO);
    assert_eq!(buffered_bytes(&fs), 0);
    assert_eq!(contents(&fs).nodes.len(), 2);
}

#[test]
fn the_placement_decides_which_caches_hold_primary_copies() {
    // Six drives make three disk groups of two, so only striping uses a fourth cache.
    for (placement, firsts) in [(CachePlacement::Dga, 3), (CachePlacement::Cs, 4)] {
        let mut rig = cached_pool(4, Policy::H);
        rig.cache_placement = placement;
        let fs = rig.mount().unwrap();
        store(&fs, "file", FILE_BYTES).unwrap();
        let groups = fs.pool().view(|state| state.db().groups()).unwrap();
        assert_eq!(groups.len(), firsts, "{placement}");
        for group in groups {
            let cache = |replica| (DRIVES as u64 + 1 + (group.number + replica) % 4) as u32;
            let drives: Vec<u32> = group.drives.iter().map(|drive| drive.0).collect();
            assert_eq!(group.kind, GroupKind::Buffer);
            assert_eq!(drives, [0, 1, 2].map(cache));
        }
    }
}

#[test]
fn losing_one_of_three_caches_empties_the_buffers_and_writes_through() {
    let mut rig = cached_pool(3, Policy::H);
    let fs = mount_asleep(&mut rig);
    store(&fs, "before", FILE_BYTES).unwrap();
    rig.disks[DRIVES].fail(Fault::Vanish);
    fs.pool().drives().check();
    wait(&rig, &fs, STANDBY);
    store(&fs, "after", FILE_BYTES).unwrap();
    assert_eq!(buffered_bytes(&fs), 0);
    let tree = contents(&fs);
    rig.cut_power(Some(fs));
    rig.disks.remove(DRIVES);
    rig.disks.remove(DRIVES);
    assert_holds(&mut rig, &tree);
}

#[test]
fn a_pool_filled_through_its_buffers_holds_as_much_and_still_empties_them() {
    let fill = |caches: usize, policy: Policy| {
        let mut rig = cached_pool(caches, policy);
        let fs = rig.mount().unwrap();
        // Half a block pads badly, and large files get there sooner.
        let len_bytes = |n: usize| {
            if n.is_multiple_of(8) {
                FILE_BYTES
            } else {
                17_000
            }
        };
        let mut reconciler = Reconciler::default();
        for n in 0.. {
            let name = format!("{n}");
            let ino = fs.create(Ino::ROOT, name.as_bytes(), &NewInode::file(0o644));
            match ino.and_then(|file| fs.write(file.ino, 0, &noise(n as u64, len_bytes(n)))) {
                Err(Error::Full) => break,
                written => _ = written.unwrap(),
            }
            fs.fsync().unwrap();
            while reconciler.step(fs.pool()).unwrap() {}
        }
        fs.pool().close().unwrap();
        let status = rig.offline(Access::Read, |pool| Ok(pool.status())).unwrap();
        assert_eq!(status.buffered_bytes, 0, "{policy}");
        for disk in &rig.disks {
            assert!(disk.allocated_peak_bytes() <= CAPACITY_BYTES, "{policy}");
        }
        status.logical_bytes
    };
    for policy in [Policy::Adaptive, Policy::L] {
        let (cached_bytes, plain_bytes) = (fill(3, policy), fill(0, policy));
        assert!(
            cached_bytes >= plain_bytes / 100 * 98,
            "{policy}: {cached_bytes} {plain_bytes}"
        );
    }
}

#[test]
fn a_damaged_read_cache_only_misses_and_fills_again() {
    for damage in Damage::ALL {
        let mut rig = filled_pool(OVERFLOW_BYTES);
        let tree = unmount(rig.mount().unwrap());
        let mut rng = fastrand::Rng::with_seed(1);
        for cache in &rig.disks[DRIVES..] {
            assert!(damage.apply(cache, &mut rng, is_cache) > 0);
        }
        crate::events::assert_healthy(&rig.fsck().unwrap());
        assert!(unmount(rig.mount().unwrap()) == tree);
        let fs = mount_asleep(&mut rig);
        assert!(contents(&fs) == tree);
        assert_eq!(take_io(&rig.disks[..DRIVES]), [], "{damage:?}");
    }
}

#[test]
fn the_read_cache_hides_no_loss_from_fsck() {
    let mut rig = filled_pool(FILE_BYTES);
    unmount(rig.mount().unwrap());
    for disk in &rig.disks[..3] {
        Damage::Delete.apply(disk, &mut fastrand::Rng::with_seed(1), is_column);
    }
    assert_eq!(rig.fsck().unwrap().lost_files.len(), 1);
}

#[test]
fn a_read_only_pool_writes_no_read_cache() {
    let mut rig = filled_pool(FILE_BYTES);
    take_io(&rig.disks);
    contents(&Fs::new(rig.open(Access::Read).unwrap()).unwrap());
    let io = take_io(&rig.disks);
    assert!(!io.is_empty() && io.iter().all(|io| matches!(io, Io::Read(..))));
}

#[test]
fn the_read_cache_stays_within_capacity_and_gives_way_to_metadata() {
    let mut rig = filled_pool(20 << 20);
    let fs = rig.mount().unwrap();
    contents(&fs);
    let full_bytes = fs.pool().status().read_cache_bytes;
    assert!(full_bytes > CAPACITY_BYTES);
    for n in 0..150 {
        let (ino, value) = (store(&fs, &format!("{n}"), 1).unwrap(), noise(n, 8000));
        fs.setxattr(ino, b"user.a", &value, XattrMode::Set).unwrap();
    }
    assert!(fs.pool().status().read_cache_bytes < full_bytes / 2);
    for disk in &rig.disks {
        assert!(disk.allocated_peak_bytes() <= CAPACITY_BYTES);
    }
}

#[test]
fn a_cache_drive_leaves_with_nothing_in_it_and_a_new_data_drive_sleeps_like_the_rest() {
    let mut rig = cached_pool(3, Policy::H);
    let fs = mount_asleep(&mut rig);
    store(&fs, "buffered", FILE_BYTES).unwrap();
    let tree = contents(&fs);
    let (old, new) = (rig.disks.remove(DRIVES), rig.blank_disk());
    upkeep::remove_drive(fs.pool(), &(old.clone() as _), &()).unwrap();
    assert!(old.files().is_empty());
    let options = AddOptions {
        capacity_bytes: Some(CAPACITY_BYTES),
        ..AddOptions::default()
    };
    upkeep::add_drive(fs.pool(), &(new.clone() as _), &options, &()).unwrap();
    wait(&rig, &fs, STANDBY);
    assert!(status_of(&fs, &new).asleep);
    rig.disks.push(new);
    rig.cut_power(Some(fs));
    assert_any_two_can_go(&mut rig, &tree);
}

#[test]
fn a_lost_block_in_a_buffer_does_not_stop_a_drive_from_being_spread() {
    let mut rig = filled_pool(FILE_BYTES);
    let fs = mount_asleep(&mut rig);
    store(&fs, "buffered", FILE_BYTES).unwrap();
    rig.cut_power(Some(fs));
    for cache in &rig.disks[DRIVES..] {
        cache.files().retain(|file, _| !is_column(file));
    }
    rig.disks.remove(0);
    let options = upkeep::RepairOptions {
        spread: true,
        ..Default::default()
    };
    let report = rig.offline(Access::Repair, |pool| upkeep::repair(pool, &options, &()));
    assert_eq!(report.unwrap().lost_files, ["buffered"]);

    rig.disks.drain(..2);
    let fs = Fs::new(rig.open(Access::Rescue).unwrap()).unwrap();
    let first = fs.lookup(Ino::ROOT, b"first").unwrap().ino;
    assert!(fs.read(first, 0, FILE_BYTES).unwrap() == noise(first.0, FILE_BYTES));
}

#[test]
fn a_buffered_block_that_was_unreadable_for_a_while_is_not_called_lost() {
    let mut rig = cached_pool(3, Policy::H);
    let fs = rig.mount().unwrap();
    store(&fs, "file", FILE_BYTES).unwrap();
    rig.disks.iter().for_each(|disk| disk.hide_columns());
    assert!(fs.pool().mover().drain_buffers().is_err());
    rig.disks.iter().for_each(|disk| disk.recover());
    assert!(fs.pool().mover().drain_buffers().unwrap());
    assert_eq!(buffered_bytes(&fs), 0);
    let tree = unmount(fs);
    assert_any_two_can_go(&mut rig, &tree);
}
