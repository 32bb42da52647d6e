//! RDP and dedicated parity on real pools.

use std::os::unix::fs::FileExt;

use mendfs::coding::Code;
use mendfs::drive::Drive;
use mendfs::layout::policy::Policy;
use mendfs::pool::{CreateOptions, Health};
use mendfs::upkeep;

use crate::rig::{KIB, MIB, Rig, options};

fn rig(policy: Policy, code: Code, dedicated_parity: bool, drive_mib: u64) -> Rig {
    Rig::with(
        6,
        &CreateOptions {
            code,
            dedicated_parity,
            ..options(policy, drive_mib)
        },
    )
}

/// The bytes read from columns to rebuild a drive, for each byte of data.
fn rebuild_reads(code: Code, dedicated_parity: bool, drive: usize) -> f64 {
    let mut rig = rig(Policy::H, code, dedicated_parity, 8);
    rig.add(6 * MIB as u64);
    rig.replace(drive..drive + 1);
    let read_bytes: u64 = rig.take_reads().iter().sum();
    rig.verify();
    read_bytes as f64 / (6 * MIB) as f64
}

#[test]
fn rdp_rebuilds_a_data_drive_from_three_quarters_of_the_bytes() {
    assert_eq!(rebuild_reads(Code::Rs, true, 0), 1.0);
    for drive in 0..4 {
        assert_eq!(rebuild_reads(Code::Rdp, true, drive), 0.75);
    }
    assert_eq!(
        [4, 5].map(|parity| rebuild_reads(Code::Rdp, true, parity)),
        [0.75, 1.0]
    );
    let rotating: f64 = (0..6)
        .map(|drive| rebuild_reads(Code::Rdp, false, drive) / 6.0)
        .sum();
    assert!(rotating < 0.80, "{rotating}");
}

#[test]
fn healthy_reads_never_touch_dedicated_parity() {
    for code in [Code::Rs, Code::Rdp] {
        let mut rig = rig(Policy::H, code, true, 16);
        for file_bytes in [3 * MIB, 100, 5000, 70 * KIB] {
            assert!(rig.add_file(file_bytes));
        }
        rig.reopen_without(0..0);
        let (ino, mut rng) = (rig.files[0].1, fastrand::Rng::with_seed(1));
        for _ in 0..300 {
            rig.fs
                .read(ino, rng.u64(..3 << 20), rng.usize(1..40 * KIB))
                .unwrap();
        }
        // In order, which starts the read-ahead.
        for offset in (0..3 << 20).step_by(16 * KIB) {
            rig.fs.read(ino, offset, 16 * KIB).unwrap();
        }
        rig.verify();
        let reads = rig.take_reads();
        assert!(
            !reads[..4].contains(&0) && reads[4..] == [0, 0],
            "{reads:?}"
        );
    }
}

/// Spoils the first page of each of a drive's columns.
fn spoil(drive: &dyn Drive) {
    for name in drive.list().unwrap() {
        if name.to_string_lossy().starts_with("column") {
            let file = std::fs::File::options()
                .write(true)
                .open(drive.path().join(name));
            file.unwrap().write_all_at(&[0x5a; 4 * KIB], 0).unwrap();
        }
    }
}

#[test]
fn every_policy_fills_scrubs_and_repairs_with_rdp_and_dedicated_parity() {
    for policy in Policy::ALL {
        for (code, dedicated, lost) in [
            (Code::Rdp, false, 0),
            (Code::Rs, true, 4),
            (Code::Rdp, true, 3),
        ] {
            let mut rig = rig(policy, code, dedicated, 4);
            rig.fill_with(MIB);
            spoil(&*rig.drives[1]);
            spoil(&*rig.drives[5]);
            let report = upkeep::scrub(rig.pool(), &()).unwrap();
            assert!(report.mended_symbols > 0 && report.health == Health::Healthy);
            rig.replace(lost..lost + 2);
            rig.reopen_without(1..3);
            rig.verify();
        }
    }
}
