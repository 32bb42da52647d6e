//! Pools written by each released format must open, whole, in every later release.
//!
//! `v1/` and `v2/` each hold small pools of that format version. Never write them again: a
//! new format adds a folder, which `MENDFS_KEEP_POOLS=DIR cargo test --test format`
//! makes, as `v2/later/` was for the flags that version 2 has gained. Between them they have every mode, code, kind of group and kind of file. Each also has
//! an empty pool, from which some runs of the fault simulation start.

mod history;
mod later;
mod tree;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use mendfs::coding::{Code, Compression, Mode};
use mendfs::drive::{Directory, Drive};
use mendfs::fs::Fs;
use mendfs::host::Host;
use mendfs::layout::policy::Policy;
use mendfs::meta::{Block, Counter, GroupKind};
use mendfs::pool::{self, Access, CreateOptions, Health, OpenOptions, Outcome, Pool, Target};
use mendfs::upkeep::{self, AddOptions, RepairOptions};
use tempfile::TempDir;

#[derive(Clone, Copy)]
enum Sample {
    /// The defaults, closed cleanly, with a block that was written around a lost drive.
    Plain,
    /// RDP, dedicated parity, pair matching and three cache drives. It crashed,
    /// and so has inline data and buffered blocks. From version 2 on it also has zstd.
    Exotic,
    /// Frames and blocks of full size, in Mode-H. A drive was added, and another removed.
    /// From version 2 on, two crashes have left it a continued log.
    Grown,
}

fn drives(home: &Path, sample: Sample) -> Vec<Arc<dyn Drive>> {
    let count = [6, 9, 6][sample as usize];
    (1..=count)
        .map(|id| Directory::at(home.join(format!("d{id}"))))
        .collect()
}

fn open(drives: &[Arc<dyn Drive>], access: Access) -> Fs {
    let mut options = OpenOptions::new(access);
    options.host.threads = false;
    Fs::new(Pool::open(drives, &options).unwrap()).unwrap()
}

fn write(home: &Path, sample: Sample) {
    let drives = drives(home, sample);
    let mut options = CreateOptions {
        capacities: vec![16 << 20],
        ..CreateOptions::default()
    };
    match sample {
        Sample::Plain => {}
        Sample::Exotic => {
            (options.policy, options.code) = (Policy::Paper, Code::Rdp);
            options.dedicated_parity = true;
            options.compression = Compression::Zstd { level: 3 };
        }
        Sample::Grown => return write_grown(home, &drives),
    }
    pool::create(&drives[..6], &drives[6..], &options, &Host::default()).unwrap();
    let fs = open(&drives, Access::Write);
    let coded = tree::write_early(&fs);
    fs.pool().close().unwrap();

    let fs = open(&drives, Access::Write);
    for (file, mode) in coded.into_iter().zip([Mode::M, Mode::H]) {
        let (_through, blocks) = (
            fs.pool().mover().write_through(),
            upkeep::inspect(fs.pool(), file, |_| unreachable!())
                .unwrap()
                .blocks,
        );
        assert_eq!(
            fs.pool()
                .mover()
                .recode(blocks[0].id, Target::Whole(mode))
                .unwrap(),
            Outcome::Done
        );
    }
    fs.pool().close().unwrap();

    match sample {
        Sample::Plain => {
            let fs = open(&drives[1..], Access::Write);
            tree::write_late(&fs);
            fs.pool().close().unwrap();
        }
        _ => tree::write_late(&open(&drives, Access::Write)),
    }
}

fn write_grown(home: &Path, drives: &[Arc<dyn Drive>]) {
    let options = CreateOptions {
        capacities: vec![1 << 30],
        policy: Policy::H,
        ..CreateOptions::default()
    };
    let mut first = drives.to_vec();
    first[0] = Directory::at(home.join("old"));
    pool::create(&first, &[], &options, &Host::default()).unwrap();
    let fs = open(&first, Access::Write);
    tree::write_early(&fs);
    tree::write_late(&fs);
    tree::write_large(&fs);
    let add = AddOptions {
        capacity_bytes: Some(1 << 30),
        ..AddOptions::default()
    };
    upkeep::add_drive(fs.pool(), &drives[0], &add, &()).unwrap();
    upkeep::remove_drive(fs.pool(), &first[0], &()).unwrap();
    fs.pool().close().unwrap();
    std::fs::remove_dir(first[0].path()).unwrap();
    (0..2).for_each(|_| drop(open(drives, Access::Write)));
}

fn assert_has_every_feature(pool: &Pool, sample: Sample) {
    let look = |state: &pool::State| -> mendfs::error::Result<()> {
        let groups: Vec<_> = state.groups().rows().collect();
        let blocks = groups.iter().flat_map(|group| {
            state
                .db()
                .blocks_of(group.id)
                .collect::<mendfs::error::Result<Vec<_>>>()
                .unwrap()
        });
        let blocks: Vec<_> = blocks.collect();
        let modes: BTreeSet<_> = blocks.iter().map(|block| block.mode).collect();
        match sample {
            Sample::Grown => assert_eq!(modes, [Mode::H].into()),
            _ => assert_eq!(modes, Mode::ALL.into()),
        }
        match sample {
            Sample::Plain => assert!(blocks.iter().any(|block| block.skipped != 0)),
            Sample::Exotic => {
                for kind in [GroupKind::Data, GroupKind::Set, GroupKind::Buffer] {
                    assert!(groups.iter().any(|group| group.kind == kind), "{kind:?}");
                }
                assert_eq!(state.settings().code, Code::Rdp);
                assert!(state.db().counter(Counter::InlineBytes) > 0);
            }
            Sample::Grown => {
                // Symbols of this length are rounded to pages.
                let is_large = |block: &Block| block.payload_bytes > 4 * (128 << 10);
                let large = blocks.into_iter().find(is_large).unwrap();
                assert_eq!(large.logical_bytes, 4 << 20);
                assert_eq!(state.db().counter(Counter::LastDrive), 7);
            }
        }
        Ok(())
    };
    pool.view(look).unwrap();
}

fn assert_whole(drives: &[Arc<dyn Drive>], sample: Sample, health: Health) {
    let fs = open(drives, Access::Check);
    tree::check(&fs, matches!(sample, Sample::Grown));
    let report = upkeep::fsck(fs.pool(), &()).unwrap();
    assert_eq!((report.health, report.damaged_symbols), (health, 0));
    fs.pool().close().unwrap();
}

fn copy_of(original: &Path) -> TempDir {
    let home = TempDir::new().unwrap();
    for drive in std::fs::read_dir(original).unwrap().map(Result::unwrap) {
        let copy = home.path().join(drive.file_name());
        std::fs::create_dir(&copy).unwrap();
        for file in std::fs::read_dir(drive.path()).unwrap().map(Result::unwrap) {
            std::fs::write(
                copy.join(file.file_name()),
                std::fs::read(file.path()).unwrap(),
            )
            .unwrap();
        }
    }
    home
}

/// Works on a copy: checks every byte, loses two drives, repairs, loses two others.
fn check_and_repair(original: &Path, sample: Sample) {
    let home = copy_of(original);
    let drives = drives(home.path(), sample);
    assert_has_every_feature(open(&drives, Access::Read).pool(), sample);
    assert_whole(&drives, sample, Health::Healthy);

    drives[2..4]
        .iter()
        .for_each(|drive| std::fs::remove_dir_all(drive.path()).unwrap());
    assert_whole(&drives, sample, Health::Degraded);
    let fs = open(&drives, Access::Repair);
    let options = RepairOptions {
        onto: drives[2..4].to_vec(),
        spread: false,
        ..RepairOptions::default()
    };
    assert_eq!(
        upkeep::repair(fs.pool(), &options, &()).unwrap().health,
        Health::Healthy
    );
    fs.pool().close().unwrap();
    assert_whole(&drives, sample, Health::Healthy);
    assert_whole(&drives[2..], sample, Health::Degraded);
}

const SAMPLES: [(&str, Sample); 3] = [
    ("plain", Sample::Plain),
    ("exotic", Sample::Exotic),
    ("grown", Sample::Grown),
];

#[test]
fn version_1_pools_open_whole_and_can_be_repaired() {
    let kept = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/format/v1");
    for (name, sample) in SAMPLES {
        check_and_repair(&kept.join(name), sample);
    }
}

#[test]
fn version_2_pools_open_whole_and_can_be_repaired() {
    let kept = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/format/v2");
    for (name, sample) in SAMPLES {
        assert_eq!(
            label_versions(&drives(&kept.join(name), sample)),
            [2].into()
        );
        check_and_repair(&kept.join(name), sample);
    }
    history::check_and_repair(&kept.join("history"));
    let drives = drives(&kept.join("grown"), Sample::Grown);
    let names = drives.iter().flat_map(|drive| drive.list().unwrap());
    let logs = names.filter(|name| name.to_string_lossy().starts_with("log-"));
    assert_eq!(logs.collect::<BTreeSet<_>>().len(), 2);
}

/// The version in each copy of each label.
fn label_versions(drives: &[Arc<dyn Drive>]) -> BTreeSet<u8> {
    let files = drives
        .iter()
        .flat_map(|drive| ["label-0", "label-1"].map(|name| drive.path().join(name)));
    let labels = files.map(|file| std::fs::read(file).unwrap());
    labels
        .flat_map(|label| [label[8], label[512 + 8]])
        .collect()
}

#[test]
fn version_1_pools_are_upgraded_by_a_mount_and_are_whole_afterwards() {
    let kept = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/format/v1");
    for (name, sample) in SAMPLES {
        let home = copy_of(&kept.join(name));
        let drives = drives(home.path(), sample);
        assert_eq!(label_versions(&drives), [1].into());
        let fs = open(&drives, Access::Write);
        assert_eq!(label_versions(&drives), [2].into());
        // Not closing it is a crash, and keeps the blocks that are in the write buffers.
        drop(fs);
        check_and_repair(home.path(), sample);
    }
}

#[test]
fn pools_written_today_pass_the_same_checks() {
    let scratch = TempDir::new().unwrap();
    let home =
        std::env::var_os("MENDFS_KEEP_POOLS").map_or(scratch.path().to_owned(), PathBuf::from);
    for (name, sample) in SAMPLES {
        write(&home.join(name), sample);
        check_and_repair(&home.join(name), sample);
    }
    history::write(&home.join("history"));
    history::check_and_repair(&home.join("history"));
}

#[test]
fn pools_with_the_later_flags_open_whole_and_can_be_repaired() {
    let scratch = TempDir::new().unwrap();
    let home =
        std::env::var_os("MENDFS_KEEP_POOLS").map_or(scratch.path().to_owned(), PathBuf::from);
    later::write(&home.join("later"));
    let kept = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/format/v2");
    for home in [home, kept] {
        for sample in later::SAMPLES {
            later::check_and_repair(&home.join("later"), sample);
        }
    }
}
