//! Datasets and `fallocate`, as their users meet them.

use std::fs;
use std::process::Command;

use serde_json::Value;

use crate::harness::*;

fn dataset(pool: &Pool, verb: &str, path: &str, settings: &[&str]) -> Command {
    let mut command = pool.mendfs("dataset");
    command.arg(verb).arg(pool.path(path)).args(settings);
    command
}

fn listed(pool: &Pool) -> Value {
    dataset(pool, "list", "", &["--json"]).succeeds().json()["datasets"].clone()
}

#[test]
fn a_directory_becomes_a_dataset_in_place_and_df_and_du_agree_with_its_quota() {
    let mut pool = Pool::mounted(&[]);
    let tree = pool.add_sample("share");
    dataset(&pool, "create", "share", &["Quota= 40M"])
        .succeeds()
        .says("40.0 MiB");
    tree.assert_matches(&pool.mountpoint);
    pool.shell("df -BM --output=size share")
        .succeeds()
        .says(" 40M");
    pool.shell("head -c 50M /dev/urandom > share/large")
        .run()
        .exits(1)
        .says("quota exceeded");
    pool.shell("fallocate -l 2M share/more")
        .run()
        .exits(1)
        .says("quota exceeded");
    let status = pool.status();
    assert!(
        status["warnings"]
            .to_string()
            .contains("Dataset 'share' uses"),
        "{status}"
    );
    pool.online("status")
        .arg("--prometheus")
        .run()
        .says(",dataset=\"share\"} 41943040");
    pool.sync();
    pool.kill();
    pool.mount();
    let blocks = pool.shell(
        "find share -type f -printf '%i %b\\n' | sort -u | awk '{s += int($2 / 8)} END {print s}'",
    );
    let pages: u64 = { blocks }.succeeds().stdout.trim().parse().unwrap();
    let names = pool.shell("find share -printf x").succeeds().stdout.len() as u64;
    let xattrs = pool
        .shell("getfattr -RPh -d -m - -e hex share")
        .succeeds()
        .stdout;
    let pairs = xattrs
        .lines()
        .filter(|line| !line.starts_with('#'))
        .filter_map(|line| line.split_once('='));
    let xattr_bytes: usize = pairs
        .map(|(name, value)| name.len() + value.len().saturating_sub(2) / 2)
        .sum();
    assert_eq!(
        number(&listed(&pool)[0], "used_bytes"),
        pages * 4096 + names * 1024 + 16 * xattr_bytes as u64
    );
    pool.shell("rm share/large; head -c 1M /dev/urandom > share/new")
        .succeeds();
    dataset(&pool, "remove", "share", &[]).succeeds();
    pool.shell("head -c 50M /dev/urandom > share/large")
        .succeeds();
    pool.unmount();
    pool.fsck(0);
}

#[test]
fn mv_between_datasets_shares_the_data_and_a_link_is_refused() {
    let pool = Pool::mounted(&[]);
    dataset(&pool, "create", "downloads", &["snapshots=off"]).succeeds();
    dataset(&pool, "create", "films", &[]).succeeds();
    pool.shell("mkdir downloads/series").succeeds();
    pool.add_noise("downloads/series/part", 2, 16);
    pool.add_noise("downloads/film", 1, 16);
    pool.sync();
    pool.shell("ln downloads/film* films/")
        .run()
        .exits(1)
        .says("cross-device");
    let written = |pool: &Pool| number(&pool.status()["drives"][0], "bytes_written");
    let before = written(&pool);
    pool.shell("mv downloads/* films/").succeeds();
    pool.sync();
    assert!(written(&pool) - before < 1 << 20);
    assert_eq!(
        number(&listed(&pool)[1], "used_bytes"),
        (48 << 20) + 5 * 1024
    );
}

#[test]
fn old_data_gets_a_datasets_compression_and_mode_and_the_rest_keeps_the_pools() {
    let pool = Pool::mounted(&["--policy", "h", "--compression", "off"]);
    pool.shell("mkdir texts").succeeds();
    for number in 0..40 {
        let (name, len_bytes) = (["texts/", ""][number % 2], [30_000, 3 << 20][number / 36]);
        fs::write(
            pool.path(format!("{name}{number}")),
            prose(number as u64, len_bytes),
        )
        .unwrap();
    }
    pool.sync();
    let half_bytes = number(&pool.status(), "logical_bytes") / 2;
    dataset(&pool, "create", "texts", &["compression=zstd", "policy=l"]).succeeds();
    eventually("the old data follows", || {
        pool.status()["modes"]["h"] == half_bytes
    });
    assert!((1..half_bytes / 2).contains(&number(&pool.status()["modes"], "l")));
    fs::write(pool.path("texts/new"), prose(1, 1 << 20)).unwrap();
    pool.sync();
    assert_eq!(pool.status()["modes"]["h"], half_bytes);
    fs::remove_file(pool.path("texts/new")).unwrap();
    dataset(&pool, "set", "texts", &["policy=inherit"]).succeeds();
    eventually("it follows the pool again", || {
        pool.status()["modes"]["l"] == 0
    });
    assert_eq!(fs::read(pool.path("texts/38")).unwrap(), prose(38, 3 << 20));
}

#[test]
fn only_root_and_the_owner_change_a_dataset_and_bad_input_changes_nothing() {
    let mut pool = Pool::create(&[]);
    pool.mount_with(&["-o", "allow_other"]);
    pool.shell("chmod 777 .; touch file").succeeds();
    dataset(&pool, "create", "mine", &["quota=1M"]).succeeds();
    for script in ["rmdir mine", "mv mine other"] {
        let script = format!("setpriv --reuid 65534 {script}");
        pool.shell(&script).run().exits(1).says("not permitted");
    }
    for (verb, path, settings, code, why) in [
        ("create", "new", &["quota=1,5G"][..], 16, "decimal point"),
        ("create", "new", &["quota", "1G"], 16, "KEY=VALUE"),
        ("create", "new", &["snapshots=daily:3"], 16, "on or off"),
        ("create", "new", &["policy=paper"], 8, "whole pools"),
        ("create", "mine", &[], 8, "already"),
        ("create", "file", &[], 8, "not a directory"),
        ("create", "", &[], 8, "root"),
        ("create", "..", &[], 8, "not in a pool"),
        ("set", "mine", &["quota=0"], 16, "quota=off"),
        ("remove", "", &[], 8, "not a dataset"),
    ] {
        dataset(&pool, verb, path, settings)
            .run()
            .exits(code)
            .says(why);
    }
    assert!(!pool.path("new").exists());
    assert_eq!(listed(&pool)[0]["quota_bytes"], 1 << 20);
    pool.shell("rmdir mine").succeeds();
    assert_eq!(listed(&pool), Value::Array(Vec::new()));
}
