//! Life on a full pool, whatever filled it.

use mendfs::error::Error;
use mendfs::fs::{Allocate, RenameMode, XattrMode};
use mendfs::ids::Ino;
use mendfs::layout::policy::Policy;

use crate::rig::{FILE_BYTES, KIB, MIB, Rig, assert_within, noise};

fn rename(rig: &Rig, from: &str, to: &str) -> Result<(), Error> {
    let [from, to] = [from, to].map(|name| (Ino::ROOT, name.as_bytes()));
    rig.fs.rename(from, to, RenameMode::NoReplace)
}

/// Adds files with large attributes until the pool refuses. Returns how many.
fn fill_with_attributes(rig: &mut Rig) -> usize {
    let add = |n: &usize| {
        let value = noise(*n as u64, 4 * KIB);
        let ino = rig.create(&format!("x{n}"));
        match ino.and_then(|ino| rig.fs.setxattr(ino, b"user.x", &value, XattrMode::Create)) {
            Err(Error::Full) => false,
            added => added.map(|()| true).unwrap(),
        }
    };
    (0..).take_while(add).count()
}

#[test]
fn full_pool_renames_truncates_repairs_deletes_and_gives_the_space_back() {
    for policy in [Policy::Adaptive, Policy::Paper, Policy::L] {
        let mut rig = Rig::new(policy, 4);
        let held_bytes = rig.fill();
        for _ in 0..50 {
            rename(&rig, "0", "a longer name").unwrap();
            rig.fs.fsync().unwrap();
            rename(&rig, "a longer name", "0").unwrap();
        }
        rig.replace(0..2);
        rig.fs.truncate(rig.files[0].1, 8).unwrap();
        rig.files[0].2 = 8;
        rig.verify();
        rig.delete(|_| true);
        rig.keeps_up = false;
        assert_within(&policy.to_string(), rig.fill(), held_bytes, 0.02);
    }
}

#[test]
fn refused_writes_cost_no_drive_io() {
    let mut rig = Rig::new(Policy::Adaptive, 4);
    rig.fill();
    let (ino, data) = (rig.files[0].1, noise(0, FILE_BYTES));
    let refuse = || assert!(matches!(rig.fs.write(ino, 0, &data), Err(Error::Full)));
    refuse();
    let before_bytes = rig.bytes_written();
    (0..10).for_each(|_| refuse());
    assert_eq!(rig.bytes_written(), before_bytes);
}

#[test]
fn space_freed_in_small_pieces_returns_without_a_rest() {
    for policy in [Policy::Adaptive, Policy::Paper] {
        let mut rig = Rig::new(policy, 4);
        rig.keeps_up = false;
        rig.fill_with(5000);
        rig.delete(|number| number % 3 == 0);
        rig.fs.fsync().unwrap();
        let held_bytes: usize = rig.files.iter().map(|file| file.2).sum();
        assert_within("refilled", rig.fill_with(5000), held_bytes as u64 / 2, 0.1);
        rig.verify();
    }
}

#[test]
fn pool_full_of_tiny_files_can_be_emptied() {
    let mut rig = Rig::new(Policy::Adaptive, 4);
    rig.keeps_up = false;
    let empty_bytes = rig.available_bytes();
    let held_bytes = rig.fill_with(KIB);
    assert!(
        held_bytes > empty_bytes / 2,
        "{held_bytes} of {empty_bytes}"
    );
    rig.reopen_without(0..0);
    rig.verify();
    rig.delete(|_| true);
    rig.rest();
    assert_within("df", rig.available_bytes(), empty_bytes, 0.02);
}

#[test]
fn pool_full_of_metadata_survives_churn_and_takes_more_after_deletions() {
    let mut rig = Rig::new(Policy::Adaptive, 4);
    let files = fill_with_attributes(&mut rig);
    assert!(files * 4 * KIB > 4 * MIB / 5, "{files}");
    for _ in 0..200 {
        for (from, to) in [("x0", "longer"), ("longer", "x0")] {
            rename(&rig, from, to).unwrap();
            rig.fs.fsync().unwrap();
        }
    }
    rig.replace(0..2);
    for n in 0..files / 4 {
        rig.fs
            .unlink(Ino::ROOT, format!("x{n}").as_bytes())
            .unwrap();
    }
    rig.reopen_without(0..0);
    assert!(rig.add_file(MIB));
}

#[test]
fn metadata_takes_the_place_of_data_deleted_from_every_group() {
    for policy in [Policy::H, Policy::Paper] {
        let mut rig = Rig::new(policy, 4);
        rig.fill_with(64 * KIB);
        rig.delete(|number| number % 2 == 0);
        let files = fill_with_attributes(&mut rig);
        assert!(files * 4 * KIB > 4 * MIB / 2 / 5, "{policy}: {files}");
        rig.verify();
    }
}

#[test]
fn holes_that_only_add_metadata_are_refused_in_the_end() {
    let mut rig = Rig::new(Policy::H, 4);
    rig.fill();
    let mut rng = fastrand::Rng::with_seed(1);
    let mut punch = || {
        let (ino, offset) = (rig.files[rng.usize(..40)].1, rng.u64(..FILE_BYTES as u64));
        rig.fs
            .fallocate(ino, offset, 1, Allocate::Zero { keep_size: true })
    };
    (0..100).for_each(|_| punch().unwrap());
    assert!(matches!(
        (0..100_000).try_for_each(|_| punch()),
        Err(Error::Full)
    ));
    rig.delete(|_| true);
    assert!(rig.add_file(MIB));
}
