//! The sample pool with snapshots, shared extents, patches, a protection and a name.

use std::path::Path;
use std::sync::Arc;

use mendfs::drive::{Directory, Drive};
use mendfs::fs::{Fs, NewInode};
use mendfs::host::Host;
use mendfs::ids::{Ino, SnapshotId};
use mendfs::meta::{Block, Counter};
use mendfs::pool::{self, Access, CreateOptions, Health, Pool, SettingsChange};
use mendfs::upkeep::{self, Goal, RepairOptions};

use crate::tree::{self, bytes};
use crate::{copy_of, open};

const SCHEDULE: &str = "hourly:24,monthly:12";
const ORIGINAL_BYTES: usize = 200_000;

fn drives(home: &Path) -> Vec<Arc<dyn Drive>> {
    let dirs = (1..=7).map(|id| Directory::at(home.join(format!("d{id}"))));
    dirs.collect()
}

fn id_of(pool: &Pool, name: &[u8]) -> SnapshotId {
    let ids = pool.view(|state| state.snapshots().iter().find(|it| it.name == name).cloned());
    ids.unwrap().id
}

fn repair(drives: &[Arc<dyn Drive>], onto: &Arc<dyn Drive>, goal: Goal) {
    let fs = open(drives, Access::Repair);
    let options = RepairOptions {
        onto: vec![onto.clone()],
        goal,
        ..RepairOptions::default()
    };
    upkeep::repair(fs.pool(), &options, &()).unwrap();
    fs.pool().close().unwrap();
}

pub fn write(home: &Path) {
    let drives = drives(home);
    let options = CreateOptions {
        name: Some("sample".parse().unwrap()),
        capacities: vec![16 << 20],
        ..CreateOptions::default()
    };
    pool::create(&drives, &[], &options, &Host::default()).unwrap();
    let fs = open(&drives, Access::Write);
    let snapshot = |name: &[u8]| mendfs::upkeep::create_snapshot(fs.pool(), Some(name)).unwrap();
    let [first, _] = tree::write_early(&fs);
    tree::write_late(&fs);
    snapshot(b"tree");

    let original = tree::file(&fs, Ino::ROOT, b"original", &bytes(8, ORIGINAL_BYTES));
    for name in [b"copy", b"twin"] {
        let copy = fs.create(Ino::ROOT, name, &NewInode::file(0o644)).unwrap();
        fs.copy_range((original, 0), (copy.ino, 0), u64::MAX)
            .unwrap();
    }
    fs.write(first, 0, b"overwritten").unwrap();
    fs.removexattr(first, b"user.note").unwrap();
    snapshot(b"dropped");
    fs.unlink(Ino::ROOT, b"late").unwrap();
    snapshot(b"copies");
    fs.write(original, 5000, &bytes(9, 9000)).unwrap();
    let change = SettingsChange {
        snapshots: Some(SCHEDULE.parse().unwrap()),
        ..SettingsChange::default()
    };
    upkeep::set(fs.pool(), change, &()).unwrap();
    // Its rows are left unpruned.
    (fs.pool()
        .snapshots()
        .delete(&[id_of(fs.pool(), b"dropped")]))
    .unwrap();
    fs.pool().close().unwrap();

    std::fs::remove_dir_all(drives[0].path()).unwrap();
    repair(&drives, &drives[0], Goal::Safety);
    std::fs::remove_dir_all(drives[6].path()).unwrap();
    let fs = open(&drives, Access::Repair);
    upkeep::protect(fs.pool(), &()).unwrap();
    fs.pool().close().unwrap();
}

fn assert_has_every_feature(drives: &[Arc<dyn Drive>]) {
    let fs = open(drives, Access::Read);
    let look = |state: &pool::State| -> mendfs::error::Result<()> {
        let blocks_of = |id| {
            state
                .db()
                .blocks_of(id)
                .collect::<mendfs::error::Result<Vec<_>>>()
                .unwrap()
        };
        let blocks: Vec<Block> = (state.groups().rows().flat_map(|it| blocks_of(it.id))).collect();
        assert!(blocks.iter().any(|block| block.patch.is_some()));
        assert!(blocks.iter().any(|block| block.overlap_bytes > 0));
        assert!(state.snapshot_bytes() > 0);
        assert_eq!(state.db().counter(Counter::LastSnapshot), 3);
        assert_eq!(state.settings().snapshots, SCHEDULE.parse().unwrap());
        Ok(())
    };
    fs.pool().view(look).unwrap();
    let status = fs.pool().status();
    assert_eq!((status.name, status.tolerates), ("sample".parse().ok(), 2));
}

fn assert_whole(drives: &[Arc<dyn Drive>], health: Health) {
    let fs = open(drives, Access::Check);
    let snapshot = |name: &[u8]| Fs::of_snapshot(fs.pool(), id_of(fs.pool(), name));
    let contents = |fs: &Fs, name: &[u8]| {
        let ino = fs.lookup(Ino::ROOT, name).ok()?.ino;
        Some(fs.read(ino, 0, 1 << 20).unwrap().to_vec())
    };
    assert_eq!(
        mendfs::pool::snapshots::list(fs.pool())
            .unwrap()
            .snapshots
            .len(),
        2
    );
    tree::check(&snapshot(b"tree"), false);
    let (copies, mut original) = (snapshot(b"copies"), bytes(8, ORIGINAL_BYTES));
    for fs in [&copies, &fs] {
        assert!(contents(fs, b"link").unwrap().starts_with(b"overwritten"));
        assert_eq!(contents(fs, b"late"), None);
        assert!(contents(fs, b"copy").unwrap() == original);
        assert!(contents(fs, b"twin").unwrap() == original);
    }
    assert!(contents(&copies, b"original").unwrap() == original);
    original[5000..14_000].copy_from_slice(&bytes(9, 9000));
    assert!(contents(&fs, b"original").unwrap() == original);
    let report = upkeep::fsck(fs.pool(), &()).unwrap();
    assert_eq!((report.health, report.damaged_symbols), (health, 0));
    fs.pool().close().unwrap();
}

/// Works on a copy: checks every byte, also with two more drives lost, and repairs.
pub fn check_and_repair(original: &Path) {
    let home = copy_of(original);
    let drives = drives(home.path());
    assert_has_every_feature(&drives);
    assert_whole(&drives, Health::Degraded);
    assert_whole(&[&drives[..2], &drives[4..]].concat(), Health::Degraded);
    repair(&drives, &drives[6], Goal::Columns);
    assert_whole(&drives, Health::Healthy);
    assert_whole(&drives[2..], Health::Degraded);
}
