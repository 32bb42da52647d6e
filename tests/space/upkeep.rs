//! What the background work achieves, and that it then stops.

use std::time::Duration;

use mendfs::fs::Allocate;
use mendfs::layout::policy::Policy;

use crate::rig::{FILE_BYTES, KIB, MIB, Rig, noise};

#[test]
fn h_is_gone_after_deleting_four_files_in_five() {
    for file_bytes in [FILE_BYTES, 32 * KIB, 5000] {
        let mut rig = Rig::new(Policy::Adaptive, 8);
        rig.fill_with(file_bytes);
        assert_eq!(rig.status().modes.h, rig.status().compressed_bytes);
        rig.delete(|number| number % 5 != 0);
        rig.rest();
        assert_eq!(rig.status().modes.h, 0, "files of {file_bytes}");
        rig.verify();
    }
}

#[test]
fn h_is_gone_after_punching_most_of_every_block() {
    let mut rig = Rig::new(Policy::Adaptive, 4);
    rig.fill();
    for (_, ino, len_bytes) in &rig.files {
        for offset in (0..*len_bytes as u64).step_by(20 * KIB) {
            let hole = Allocate::Zero { keep_size: true };
            rig.fs.fallocate(*ino, offset, 16 << 10, hole).unwrap();
        }
    }
    rig.rest();
    assert_eq!(rig.status().modes.h, 0);
}

#[test]
fn pool_comes_to_rest_at_every_level_going_up_and_down() {
    for policy in [Policy::Adaptive, Policy::Paper] {
        let mut rig = Rig::new(policy, 4);
        while (0..40).all(|_| rig.add_file(32 * KIB)) {
            rig.rest();
        }
        for tenth in 0..10 {
            rig.delete(|number| number % 10 == tenth * 3 % 10);
            rig.rest();
            rig.verify();
        }
    }
}

#[test]
fn random_overwrites_stay_bounded_and_settle() {
    const PAGES: usize = 512;
    let mut rig = Rig::new(Policy::Adaptive, 64);
    let (ino, mut contents) = (rig.create("file").unwrap(), noise(0, PAGES * 4 * KIB));
    rig.fs.write(ino, 0, &contents).unwrap();
    rig.fs.fsync().unwrap();
    let first_bytes = rig.status().raw_bytes;
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..10 * PAGES {
        let offset = rng.usize(..PAGES) * 4 * KIB;
        let page = &mut contents[offset..][..4 * KIB];
        rng.fill(page);
        rig.fs.write(ino, offset as u64, page).unwrap();
        rig.pass(Duration::from_millis(1));
        if offset.is_multiple_of(64 * KIB) {
            assert!(rig.status().raw_bytes < first_bytes * 5 / 2);
        }
    }
    rig.rest();
    assert!(rig.status().raw_bytes < first_bytes * 3 / 2);
    assert!(rig.fs.read(ino, 0, contents.len()).unwrap() == contents);
}

#[test]
fn overwriting_a_nearly_full_pool_is_never_refused() {
    for policy in [Policy::Adaptive, Policy::Paper] {
        let mut rig = Rig::new(policy, 4);
        rig.keeps_up = false;
        rig.add(rig.available_bytes() * 3 / 4);
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let (number, ino, _) = rig.files[rng.usize(..rig.files.len())];
            let offset = rng.usize(..32) * 8 * KIB;
            let same = &noise(number, offset + 8 * KIB)[offset..];
            rig.fs.write(ino, offset as u64, same).unwrap();
        }
        rig.verify();
    }
}

#[test]
fn tiny_files_and_tiny_fsyncs_keep_no_padded_stripes() {
    for (file_bytes, synced) in [(200, false), (200, true), (3000, true), (9000, true)] {
        let mut rig = Rig::new(Policy::H, 32);
        for _ in 0..300 {
            assert!(rig.add_file(file_bytes));
            if synced {
                rig.fs.fsync().unwrap();
            }
        }
        rig.rest();
        let status = rig.status();
        let column_bytes = status.raw_bytes - status.metadata_bytes;
        // Each with a stripe of its own would take 24 KiB.
        assert!(
            column_bytes <= 2 * 300 * file_bytes as u64 + MIB as u64 / 8,
            "{status:?}"
        );
        rig.verify();
    }
}
