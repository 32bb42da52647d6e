//! Moves into and out of datasets.

use super::*;

#[test]
fn a_tree_moves_through_a_dataset_which_stays() {
    let pool = Pool::mounted(&[]);
    let script = "mkdir -p source/up/set/sub/deep target; echo text >source/up/set/sub/file
        mkdir pool/mnt/up; mendfs dataset create pool/mnt/up/set quota=5M snapshots=off";
    pool.scratch.shell(script).succeeds();
    let (source, target) = (pool.scratch.path("source"), pool.scratch.path("target"));
    moved(&pool, "move-in", &[source], 0);
    let report = moved(&pool, "move-out", &[&target], 0);
    assert_eq!(listed(&pool, &report, "skipped"), ["pool/mnt/up/set"]);
    assert_eq!(
        names_in(&target.join("up/set")),
        ["sub", "sub/deep", "sub/file"]
    );
    assert_eq!(names_in(&pool.mountpoint), ["up", "up/set"]);
    assert_eq!(
        number(&pool.status()["datasets"][0], "quota_bytes"),
        5 << 20
    );
}

#[test]
fn the_plan_counts_the_quotas_around_and_inside_the_destination() {
    let pool = Pool::mounted(&[]);
    let script =
        "mkdir -p source/set/inner; head -c 2M /dev/urandom | tee source/set/a >source/set/inner/b
        mendfs dataset create pool/mnt/set quota=3M; mendfs dataset create pool/mnt/set/inner";
    pool.scratch.shell(script).succeeds();
    let plan = |words: &str| {
        let script = format!("mendfs move-in pool/mnt --dry-run {words}");
        pool.scratch.shell(&script).run()
    };
    for words in ["source", "source --to set/inner/new"] {
        plan(words).exits(8).says("its quota has");
    }
    plan("source --to elsewhere").exits(0);
    plan("source/set/inner --to set")
        .exits(0)
        .says("3.0 MiB is free");
}

#[test]
fn a_hard_link_across_an_edge_is_left_whole_and_explained() {
    let pool = Pool::mounted(&[]);
    let script = "mkdir -p source/set; echo text >source/a; ln source/a source/set/b
        mendfs dataset create pool/mnt/set";
    pool.scratch.shell(script).succeeds();
    mover(&pool, "move-in", &[pool.scratch.path("source")])
        .run()
        .exits(4)
        .says("1 file can't be moved")
        .says("would cross a dataset's edge");
    assert_eq!(names_in(&pool.mountpoint), ["set"]);
}
