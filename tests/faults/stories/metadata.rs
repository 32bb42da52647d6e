//! Labels, logs and working databases that can't be believed.

use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fastrand::Rng;
use mendfs::error::Error;
use mendfs::host::{Clock, VirtualClock};
use mendfs::pool::{Event, Health, OpenOptions, Pool};
use tempfile::TempDir;

use super::*;
use crate::damage::Damage;
use crate::disk::Fault;
use crate::events::assert_healthy;
use crate::rig::as_drives;

#[test]
fn damaged_logs_and_labels_give_way_to_other_copies_and_are_mended() {
    for damage in [Damage::Rot, Damage::Truncate, Damage::Delete] {
        let (mut rig, fs) = mounted_pool();
        let tree = unmount(fs);
        let replicas = (rig.disks.iter()).filter(|disk| disk.files().keys().any(is_log));
        for disk in replicas.take(2) {
            let is_hit = |file: &DriveFile| is_log(file) || *file == DriveFile::Label(0);
            damage.apply(disk, &mut Rng::with_seed(1), is_hit);
        }
        assert_holds(&mut rig, &tree);
        let report = rig.fsck().unwrap();
        assert_ne!(report.health, Health::Healthy, "{damage:?}");
        let named = report.drives.iter().filter(|drive| drive.damaged_metadata);
        assert_eq!(named.count(), 2, "{damage:?}");
        assert_healthy(&rig.repair(&[]).unwrap());
        assert_any_two_can_go(&mut rig, &tree);
    }
}

#[test]
fn a_repair_ends_the_damage_of_a_log_whose_drive_was_full_at_the_mount() {
    let (mut rig, fs) = mounted_pool();
    unmount(fs);
    let mut replicas = (rig.disks.iter()).filter(|disk| disk.files().keys().any(is_log));
    let disk = replicas.next().unwrap().clone();
    Damage::Truncate.apply(&disk, &mut Rng::with_seed(1), is_log);
    disk.fail(Fault::NoSpaceAtSync);
    let fs = rig.mount().unwrap();
    fs.pool().checkpoint().unwrap();
    assert_eq!(fs.pool().status().health, Health::Damaged);
    disk.recover();
    rig.clock.advance(Duration::from_secs(20));
    mendfs::upkeep::repair(fs.pool(), &rig.repair_options(&[]), &()).unwrap();
    assert_eq!(fs.pool().status().health, Health::Healthy);
}

#[test]
fn the_damaged_log_of_a_drive_that_is_gone_is_no_damage_to_the_pool() {
    let (mut rig, fs) = mounted_pool();
    unmount(fs);
    let mut replicas = (rig.disks.iter()).filter(|disk| disk.files().keys().any(is_log));
    let disk = replicas.next().unwrap().clone();
    Damage::Truncate.apply(&disk, &mut Rng::with_seed(1), is_log);
    disk.fail(Fault::WriteError);
    let fs = rig.mount().unwrap();
    disk.fail(Fault::Vanish);
    mendfs::upkeep::protect(fs.pool(), &()).unwrap();
    let status = fs.pool().status();
    assert_eq!((status.health, status.tolerates), (Health::Degraded, 2));
}

#[test]
fn read_error_is_not_taken_for_the_end_of_the_log() {
    let mut refusals = 0;
    for spared in 0..40 {
        let (mut rig, fs) = mounted_pool();
        for name in ["second", "third", "fourth"] {
            store(&fs, name, 20_000).unwrap();
        }
        let tree = contents(&fs);
        rig.cut_power(Some(fs));
        (rig.disks).sort_by_key(|disk| !disk.files().keys().any(is_log));
        let all = rig.disks.clone();
        rig.disks.drain(..2);
        for replica in &rig.disks[..2] {
            replica.inject(Fault::ReadError, spared, u32::MAX);
        }
        if let Err(error) = rig.offline(Access::Write, |_| Ok(())) {
            refusals += usize::from(error.to_string().contains("gives read errors"));
        }
        rig.disks = all;
        rig.disks.iter().for_each(|disk| disk.recover());
        assert_holds(&mut rig, &tree);
    }
    assert!(refusals > 0);
}

/// A closed pool whose working database is on disk, and where that is.
fn pool_with_state_dir() -> (Rig, Tree, TempDir, PathBuf) {
    let (mut rig, state_dir) = (
        new_pool(6, Policy::H, CAPACITY_BYTES),
        TempDir::new().unwrap(),
    );
    rig.state_dir = Some(state_dir.path().to_owned());
    let fs = rig.mount().unwrap();
    store(&fs, "first", FILE_BYTES).unwrap();
    let own = state_dir.path().join(fs.pool().id().to_string());
    (rig, unmount(fs), state_dir, own.join("working.db"))
}

fn rot_pages(database: &std::path::Path, pages: std::ops::Range<u64>) {
    let file = std::fs::File::options().write(true).open(database).unwrap();
    for page in pages {
        file.write_all_at(b"rot", page * 4096 + 4070).unwrap();
    }
}

#[test]
fn working_database_with_a_rotted_page_is_rebuilt() {
    let (mut rig, tree, _state_dir, database) = pool_with_state_dir();
    for page in 0..database.metadata().unwrap().len() / 4096 {
        rot_pages(&database, page..page + 1);
        assert!(unmount(rig.mount().unwrap()) == tree, "page {page}");
    }
}

/// SQLite has a shorter way to read such a value, once it has nothing to write.
#[test]
fn rot_in_a_long_value_of_the_working_database_is_never_served() {
    let (mut rig, _, _state_dir, database) = pool_with_state_dir();
    let (fs, value) = (rig.mount().unwrap(), noise(1, 60_000));
    let link = vec![b'a'; 4095];
    let ino = fs
        .create(Ino::ROOT, b"link", &NewInode::symlink(&link))
        .unwrap()
        .ino;
    fs.setxattr(Ino::ROOT, b"user.long", &value, mendfs::fs::XattrMode::Set)
        .unwrap();
    fs.pool().close().unwrap();
    // The file is sealed, so the values can't be found in it. Each page has its turn.
    let mut rebuilds = 0;
    for page in 0..database.metadata().unwrap().len() / 4096 {
        let fs = Fs::new(rig.open(Access::Read).unwrap()).unwrap();
        rot_pages(&database, page..page + 1);
        assert!(fs.readlink(ino).unwrap() == link);
        assert!(fs.getxattr(Ino::ROOT, b"user.long").unwrap() == value);
        rebuilds += fs.pool().view(|state| state.db().rebuilds());
        fs.pool().close().unwrap();
    }
    assert!(rebuilds >= 15, "{rebuilds}");
}

/// Real rot changes no timestamp, so it is only found when the page is read.
#[test]
fn working_database_that_rots_in_use_is_rebuilt_with_the_changes_not_yet_committed() {
    let (mut rig, tree, _state_dir, database) = pool_with_state_dir();
    rig.database_cache_bytes = 16 << 10;
    let fs = rig.mount().unwrap();
    let rebuilds = || fs.pool().view(|state| state.db().rebuilds());
    // The second failure moves it into memory.
    for (round, name) in [(1, "second"), (2, "third")] {
        fs.create(Ino::ROOT, name.as_bytes(), &NewInode::file(0o644))
            .unwrap();
        rot_pages(&database, 0..database.metadata().unwrap().len() / 4096);
        let found = contents(&fs);
        assert_eq!(
            (rebuilds(), found.nodes.len()),
            (round, tree.nodes.len() + round as usize)
        );
    }
    assert!(!database.exists());
    fs.pool().tick().unwrap();
    assert_eq!(fs.pool().events().try_recv(), Ok(Event::DatabaseRebuilt));
    assert_eq!(fs.pool().status().health, Health::Healthy);
    let tree = unmount(fs);
    assert!(unmount(rig.mount().unwrap()) == tree);
    assert_healthy(&rig.fsck().unwrap());
}

#[test]
fn working_database_that_loses_a_write_never_answers_from_the_older_page() {
    let (mut rig, _, _state_dir, database) = pool_with_state_dir();
    rig.database_cache_bytes = 16 << 10;
    let fs = rig.mount().unwrap();
    let older = std::fs::read(&database).unwrap();
    store(&fs, "second", FILE_BYTES).unwrap();
    let tree = contents(&fs);
    let file = std::fs::File::options()
        .write(true)
        .open(&database)
        .unwrap();
    file.write_all_at(&older, 0).unwrap();
    assert!(contents(&fs) == tree);
    assert_eq!(fs.pool().view(|state| state.db().rebuilds()), 1);
}

#[test]
fn working_database_that_cannot_be_rebuilt_fails_every_call_and_says_so() {
    let (mut rig, tree, _state_dir, database) = pool_with_state_dir();
    let fs = rig.mount().unwrap();
    rot_pages(&database, 1..database.metadata().unwrap().len() / 4096);
    rig.disks
        .iter()
        .for_each(|disk| disk.fail(Fault::ReadError));
    assert!(Tree::read(&fs).is_err());
    rig.disks.iter().for_each(|disk| disk.recover());
    assert_eq!(
        fs.getattr(Ino::ROOT).unwrap_err().errno(),
        rustix::io::Errno::IO
    );
    store(&fs, "second", FILE_BYTES).unwrap_err();
    let status = fs.pool().status();
    assert_eq!(status.health, Health::Damaged);
    assert!(status.read_only.unwrap().contains("working database"));
    fs.pool().tick().unwrap();
    assert!(matches!(
        fs.pool().events().try_recv(),
        Ok(Event::DatabaseFailed { .. })
    ));
    fs.pool().close().unwrap_err();
    assert!(unmount(rig.mount().unwrap()) == tree);
    assert_healthy(&rig.fsck().unwrap());
}

#[test]
fn commits_and_checkpoints_go_on_while_a_scrub_reads_the_log() {
    for checkpoints in [false, true] {
        let (mut rig, fs) = mounted_pool();
        let fs = Arc::new(fs);
        let (writer, (done, wait)) = (fs.clone(), std::sync::mpsc::channel());
        let write = move || {
            store(&writer, "meanwhile", 100).unwrap();
            if checkpoints {
                writer.pool().checkpoint().unwrap();
            }
            done.send(()).unwrap();
        };
        let mut replicas = (rig.disks.iter()).filter(|disk| disk.files().keys().any(is_log));
        *replicas.next().unwrap().on_log_read.lock() = Some(Box::new(move || {
            let writing = std::thread::spawn(write);
            wait.recv_timeout(Duration::from_secs(60)).unwrap();
            writing.join().unwrap();
        }));
        assert_eq!(fs.pool().checks().mend_metadata(|_, _| Ok(())).unwrap(), []);
        fs.lookup(Ino::ROOT, b"meanwhile").unwrap();
        let tree = contents(&fs);
        rig.cut_power(Arc::into_inner(fs));
        assert_holds(&mut rig, &tree);
    }
}

#[test]
fn a_slow_checkpoint_goes_around_hosts_that_keep_filling_up() {
    /// Every look at it finds that a minute has passed.
    struct Racing(VirtualClock);
    impl Clock for Racing {
        fn wall(&self) -> SystemTime {
            self.0.wall()
        }
        fn elapsed(&self) -> Duration {
            self.0.advance(Duration::from_secs(60));
            self.0.elapsed()
        }
        fn sleep(&self, _: Duration) {}
    }
    let (mut rig, fs) = mounted_pool();
    let tree = unmount(fs);
    let mut options = OpenOptions::new(Access::Write);
    (options.host.clock, options.host.threads) = (Arc::new(Racing(VirtualClock::default())), false);
    let pool = Pool::open(&as_drives(&rig.disks), &options).unwrap();
    let replicas = (rig.disks.iter()).filter(|disk| disk.files().keys().any(is_log));
    let full: Vec<Arc<Disk>> = replicas.take(2).cloned().collect();
    full.iter().for_each(|disk| disk.fail(Fault::NoSpace));
    pool.checkpoint().unwrap();
    let drives = pool.status().drives;
    assert_eq!(
        drives.iter().filter(|drive| drive.holds_metadata).count(),
        4
    );
    pool.close().unwrap();
    assert_any_two_can_go(&mut rig, &tree);
}

#[test]
fn a_scrub_can_be_stopped_while_it_reads_the_log() {
    let (_rig, fs) = mounted_pool();
    let stopped = fs
        .pool()
        .checks()
        .mend_metadata(|_, _| Err(Error::Interrupted));
    assert!(matches!(stopped, Err(Error::Interrupted)));
    assert_eq!(fs.pool().status().health, Health::Healthy);
}
