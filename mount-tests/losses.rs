//! Any two drives may go, with the machine's own disk, and repair is cheap.

use std::fs;
use std::path::PathBuf;

use crate::harness::*;

/// Loses drives and the state directory, reads, repairs, then loses two others.
fn survives_and_repairs(pool: &mut Pool, lost: &[usize], tree: &Tree) {
    println!("losing {lost:?}");
    pool.destroy(lost);
    pool.forget_state();
    pool.mount();
    tree.assert_matches(&pool.mountpoint);
    pool.unmount();

    let report = pool.fsck(4);
    assert_eq!(report["health"], "degraded");
    assert_eq!(report["lost_files"], serde_json::json!([]));
    pool.repair(lost);
    pool.fsck(0);

    let onward = (1..6).map(|step| (lost[0] + step) % 6);
    let others: Vec<usize> = onward.filter(|n| !lost.contains(n)).take(2).collect();
    pool.assert_survives_losing(&others, tree);
}

fn survives_every_loss(policy: &str) {
    let (original, tree) = Pool::filled(&["--policy", policy]);
    let status = original.status();
    let in_mode = number(&status["modes"], policy);
    assert!(in_mode > 5 * MIB as u64, "{status:#}");
    assert_eq!(in_mode, number(&status, "compressed_bytes"));

    for first in 0..6 {
        for second in first..6 {
            let mut lost = vec![first, second];
            lost.dedup();
            survives_and_repairs(&mut original.copy("case"), &lost, &tree);
            fs::remove_dir_all(original.scratch.path("case")).unwrap();
        }
    }
}

#[test]
fn mode_l_survives_every_single_and_double_loss() {
    survives_every_loss("l");
}

#[test]
fn mode_m_survives_every_single_and_double_loss() {
    survives_every_loss("m");
}

#[test]
fn mode_h_survives_every_single_and_double_loss() {
    survives_every_loss("h");
}

/// A mounted pool that holds real source files and random data.
fn with_real_data(flags: &[&str]) -> (Pool, Tree) {
    let pool = Pool::mounted(flags);
    let sources = setting("SOURCE_TREE", PathBuf::from("/usr/include/linux"));
    pool.copy_in(&sources, "sources");
    let random = pool.scratch.dir("random");
    write_noise(&random.join("noise"), setting("RANDOM_MIB", 64));
    pool.copy_in(&random, "random");
    let tree = Tree::read(&pool.mountpoint);
    (pool, tree)
}

#[test]
fn default_pool_of_real_data_survives_two_losses() {
    let (mut pool, tree) = with_real_data(&[]);
    pool.unmount();
    survives_and_repairs(&mut pool, &[1, 4], &tree);
}

#[test]
fn rdp_with_dedicated_parity_survives_two_losses() {
    let flags = ["--policy", "h", "--code", "rdp", "--parity", "dedicated"];
    let (mut pool, tree) = Pool::filled(&flags);
    survives_and_repairs(&mut pool, &[0, 2], &tree);
}

fn repair_of_one_drive_reads_at_most(policy: &str, limit: f64) {
    let (mut pool, tree) = with_real_data(&["--policy", policy]);
    pool.unmount();
    let compressed_bytes = number(&pool.status(), "compressed_bytes");
    pool.destroy(&[2]);
    pool.forget_state();

    let ratio = number(&pool.repair(&[2]), "bytes_read") as f64 / compressed_bytes as f64;
    println!("mode {policy}: repair read {ratio:.4} of {compressed_bytes} compressed bytes");
    assert!(ratio <= limit, "{ratio} is over {limit}");
    assert!(ratio > limit - 0.1, "{ratio} is too good to be true");
    pool.assert_survives_losing(&[1, 3], &tree);
}

#[test]
fn mode_l_repair_reads_half_the_data() {
    repair_of_one_drive_reads_at_most("l", 0.55);
}

#[test]
fn mode_m_repair_reads_two_fifths_of_the_data() {
    repair_of_one_drive_reads_at_most("m", 0.45);
}

#[test]
fn mode_h_repair_reads_the_data_once() {
    repair_of_one_drive_reads_at_most("h", 1.05);
}

#[test]
fn header_tree_takes_less_than_its_plain_size_in_mode_h() {
    let mut pool = Pool::mounted(&["--policy", "h"]);
    let headers = PathBuf::from("/usr/include");
    pool.copy_in(&headers, "include");
    pool.unmount();
    let (raw_bytes, plain_bytes) = (used_bytes(&pool.drives), Tree::read(&headers).plain_bytes());
    println!("{plain_bytes} bytes of headers take {raw_bytes} on the drives");
    assert!(raw_bytes < plain_bytes);
}

#[test]
fn data_written_while_degraded_survives_two_further_losses() {
    let (mut pool, _) = Pool::filled(&["--policy", "h"]);
    pool.destroy(&[0]);
    pool.mount();
    pool.add_sample("later");
    pool.unmount();

    pool.destroy(&[2, 5]);
    pool.forget_state();
    pool.mount_with(&["-o", "rescue"]);
    Tree::read(&pool.scratch.path("source-later")).assert_matches(&pool.path("later"));
    pool.unmount();
}

#[test]
fn a_rescue_says_that_its_tree_may_be_old() {
    let (mut pool, _) = Pool::filled(&[]);
    pool.destroy(&[0, 1, 2]);
    pool.mount_with(&["-o", "rescue"]);
    pool.online("unmount").succeeds();
    pool.await_exit()
        .says("this is the tree as the others last saw it");
}
