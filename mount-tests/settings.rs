//! Compression, policy and birth times, through a mount.

use std::fs;

use crate::harness::*;

fn set(pool: &Pool, pair: &str) {
    pool.online("set").arg(pair).run().exits(0);
}

/// How much more the pool stores after a copy of `tar` goes in under a compression.
fn stored_bytes(pool: &Pool, tar: &[u8], compression: &str) -> u64 {
    let before = number(&pool.status(), "compressed_bytes");
    set(pool, &format!("compression={compression}"));
    fs::write(pool.path(compression), tar).unwrap();
    pool.sync();
    number(&pool.status(), "compressed_bytes") - before
}

#[test]
fn zstd_stores_a_fifth_less_than_lz4_and_any_mix_reads_without_two_drives() {
    let mut pool = Pool::mounted(&[]);
    pool.shell("tar -cf headers.tar -C /usr/include linux")
        .run()
        .exits(0);
    let tar = fs::read(pool.path("headers.tar")).unwrap();
    pool.sync();
    let [off, lz4, zstd] = ["off", "lz4", "zstd"].map(|kind| stored_bytes(&pool, &tar, kind));
    assert_eq!(off, tar.len() as u64);
    assert!(lz4 < off && zstd * 5 < lz4 * 4, "{off}, {lz4}, {zstd}");
    let tree = Tree::read(&pool.path(""));
    assert_eq!(fs::read(pool.path("zstd")).unwrap(), tar);
    pool.unmount();
    pool.assert_survives_losing(&[1, 4], &tree);
}

#[test]
fn a_mounted_pool_converts_its_data_to_a_new_policy() {
    let mut pool = Pool::mounted(&["--policy", "h"]);
    let tree = pool.add_noise("file", 4, 4);
    for policy in ["l", "m", "h"] {
        set(&pool, &format!("policy={policy}"));
        eventually("all is in the new mode", || {
            number(&pool.status()["modes"], policy) == 16 * MIB as u64
        });
    }
    pool.unmount();
    pool.assert_survives_losing(&[0, 2], &tree);
}

#[test]
fn a_file_keeps_its_birth_time() {
    let mut pool = Pool::mounted(&[]);
    fs::write(pool.path("f"), "").unwrap();
    let first = fs::metadata(pool.path("f")).unwrap();
    let born = first.created().unwrap();
    assert_eq!(born, first.accessed().unwrap());
    pool.shell("echo more >> f; touch -d 2001-01-01 f; mv f g")
        .run()
        .exits(0);
    pool.unmount();
    pool.forget_state();
    pool.mount();
    assert_eq!(
        fs::metadata(pool.path("g")).unwrap().created().unwrap(),
        born
    );
}
