//! How a move meets what its destinations have already, and what it says of hard links.

use super::*;

/// Runs a script beside a mounted pool, with the empty directories `a` and `b`.
#[track_caller]
fn beside_pool(script: &str) -> Outcome {
    let pool = Pool::mounted(&[]);
    let script = format!("mkdir a b\n{script}");
    pool.scratch.shell(&script).succeeds()
}

#[test]
fn an_empty_destination_keeps_attributes_that_it_was_given() {
    beside_pool(
        "mkdir pool/mnt/top; chown 7 pool/mnt/top; chmod 2770 pool/mnt/top; chmod 750 a
        mendfs move-in pool/mnt a --to top; mendfs move-in pool/mnt a --to top/new
        stat -c '%n %a %u' pool/mnt/top{,/new}",
    )
    .says("top 2770 7\npool/mnt/top/new 750 0");
}

#[test]
fn hard_links_that_change_are_reported() {
    beside_pool(
        "echo 1 >a/part; ln a/part b/part
        echo 2 | tee a/x pool/mnt/x >pool/mnt/y; ln a/x a/y
        echo 3 | tee a/p >pool/mnt/p; ln a/p a/q; ln pool/mnt/p pool/mnt/r
        mendfs move-in pool/mnt a",
    )
    .says("breaks the hard links of 1 file")
    .says("a/x loses a hard link")
    .says("a/p gains hard links");
}

#[test]
fn a_conflict_passes_over_the_real_names_of_the_sources() {
    beside_pool(
        "echo old >pool/mnt/x; mkdir a/x b/x.conflict-1; touch a/x/one b/x.conflict-1/two
        mendfs move-in pool/mnt a b; cd pool/mnt; echo */*",
    )
    .says("x.conflict-1/two x.conflict-2/one\n");
}

#[test]
fn a_directory_gets_a_name_that_is_free_on_every_target() {
    beside_pool(
        "mendfs create --capacity 4M a/other b/d{1..3}; touch a/x b/y
        for name in other x y; do mkdir pool/mnt/$name; touch pool/mnt/$name/file; done
        mendfs move-out pool/mnt a b; find a b -name file -printf '%P\\n' | sort",
    )
    .says("other.conflict-1/file\nx.conflict-1/file\ny.conflict-1/file\n");
}

#[test]
fn a_lost_and_found_leaves_the_pool_but_stays_out_of_that_of_a_disk() {
    let pool = Pool::mounted(&[]);
    let disk = Disk::new(&pool.scratch, "disk", Format::Ext4, 16);
    pool.shell("mkdir lost+found; touch lost+found/file")
        .succeeds();
    moved(&pool, "move-out", &[disk.root()], 0);
    assert!(disk.root().join("lost+found.conflict-1/file").exists());
}

#[test]
fn the_plan_counts_only_what_is_written_of_a_preallocated_file() {
    let pool = Pool::mounted(&[]);
    let disk = Disk::new(&pool.scratch, "disk", Format::Ext4, 32);
    let script = "head -c 64K /dev/urandom >file; fallocate -l 16M file; sync file";
    shell(disk.root(), script).succeeds();
    let report = moved(&pool, "move-in", &[disk.root()], 0);
    assert_eq!(number(&report["plan"], "bytes"), 64 << 10);
    assert_eq!(pool.path("file").metadata().unwrap().len(), 16 << 20);
}
