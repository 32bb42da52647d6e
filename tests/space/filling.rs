//! What a pool holds, what filling it costs, and what `df` says beforehand.

use std::time::Duration;

use mendfs::layout::policy::Policy;
use mendfs::pool::CreateOptions;

use crate::rig::{FILE_BYTES, KIB, MIB, Rig, options};

#[test]
fn adaptive_holds_what_h_holds_for_at_most_two_and_a_half_times_the_writes() {
    let mut h = Rig::new(Policy::H, 16);
    let h_bytes = h.fill();
    for keeps_up in [true, false] {
        let mut rig = Rig::new(Policy::Adaptive, 16);
        rig.keeps_up = keeps_up;
        let held_bytes = rig.fill();
        let writes = rig.bytes_written() as f64 / h.bytes_written() as f64;
        println!("{held_bytes} against {h_bytes}, for {writes:.2} times the writes");
        assert!(
            held_bytes * 100 >= h_bytes * 99,
            "{held_bytes} of {h_bytes}"
        );
        assert!(held_bytes * 100 >= 4 * 16 * MIB as u64 * 93, "{held_bytes}");
        assert!(writes <= 2.5, "{writes}");
        rig.rest();
        rig.reopen_without(0..2);
        rig.verify();
    }
}

#[test]
fn df_of_an_empty_pool_is_honest_under_every_policy() {
    for policy in Policy::ALL {
        Rig::new(policy, 8).assert_honest_df(&policy.to_string());
    }
}

#[test]
fn df_is_honest_when_part_filled() {
    for policy in [Policy::Adaptive, Policy::Paper] {
        let mut rig = Rig::new(policy, 8);
        rig.add(6 * MIB as u64);
        assert!(rig.status().modes.h < MIB as u64);
        rig.assert_honest_df(&policy.to_string());
    }
}

#[test]
fn df_is_honest_with_more_drives_than_the_width() {
    for (policy, drives) in [(Policy::Adaptive, 7), (Policy::H, 11), (Policy::Paper, 8)] {
        Rig::with(drives, &options(policy, 8)).assert_honest_df(&format!("{policy} on {drives}"));
    }
}

#[test]
fn df_is_honest_with_drives_lost() {
    for (drives, lost, before_mib) in [(6, 1, 6), (6, 2, 6), (6, 2, 12), (8, 1, 6)] {
        let mut rig = Rig::with(drives, &options(Policy::Adaptive, 8));
        rig.add(before_mib * MIB as u64);
        rig.reopen_without(0..lost);
        rig.assert_honest_df(&format!("{lost} of {drives} lost at {before_mib} MiB"));
    }
}

#[test]
fn drives_of_mixed_sizes_fill_without_trading_slots_with_the_log_for_ever() {
    let capacities = [4, 4, 8, 8, 8, 12, 12, 16].map(|mib| mib << 20).to_vec();
    let mut rig = Rig::with(
        8,
        &CreateOptions {
            capacities,
            ..options(Policy::Adaptive, 4)
        },
    );
    let held_bytes = rig.fill_with(MIB);
    assert!(held_bytes >= 32 * MIB as u64, "{held_bytes}");
    rig.verify();
}

#[test]
fn losing_drives_starts_no_re_encoding() {
    let mut rig = Rig::new(Policy::Adaptive, 8);
    rig.add(11 * MIB as u64);
    rig.rest();
    rig.take_reads();
    rig.reopen_without(0..2);
    rig.rest();
    assert_eq!(rig.take_reads(), [0; 6]);
}

#[test]
fn long_steady_ingest_skips_l() {
    let l_bytes = |pause: Duration| {
        let mut rig = Rig::new(Policy::Adaptive, 8);
        for _ in 0..6 * MIB / (32 * KIB) {
            assert!(rig.add_file(32 * KIB));
            rig.pass(pause);
        }
        rig.status().modes.l
    };
    // Only the first minute's 1 MiB is written before the ingest is known to be steady.
    assert!(l_bytes(Duration::from_secs(2)) <= (MIB + FILE_BYTES) as u64);
    assert!(l_bytes(Duration::from_secs(30)) >= (6 * MIB - FILE_BYTES) as u64);
}
