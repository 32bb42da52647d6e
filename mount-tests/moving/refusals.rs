//! Moves that would do harm or couldn't finish are refused, and change nothing.

use super::*;

#[test]
fn unsafe_sources_and_targets_are_refused() {
    let mut pool = Pool::mounted(&[]);
    let script = "
        mkdir -p a/sub b union view frozen part pool/mnt/dir; echo a >a/file; echo pool >pool/mnt/file
        ln -s a alias; ln -s dir pool/mnt/link
        mergerfs $PWD/a:$PWD/b union; bindfs pool/mnt view; mount -o bind,ro b frozen
        mount --bind a/sub part";
    pool.scratch.shell(script).succeeds();
    let (source, names) = (
        Tree::read(&pool.scratch.path("a")),
        names_in(&pool.mountpoint),
    );
    let refuses = |pool: &Pool, words: &str, cause: &str| {
        let mut command = pool.scratch.shell(&format!("mendfs {words}"));
        command.env("MENDFS_STATE_DIR", &pool.state_dir);
        let outcome = command.run().exits(8);
        assert!(
            outcome.stderr.lines().last().unwrap().contains(cause),
            "{outcome}"
        );
    };
    for verb in ["move-in", "move-out"] {
        for (words, cause) in [
            ("a alias", "overlap"),
            ("a/sub a", "overlap"),
            ("a part", "overlap"),
            ("part a", "overlap"),
            ("absent", "No such file"),
            ("a/file", "Not a directory"),
            ("pool/mnt/dir", "in the pool itself"),
            ("pool/d1", "mendfs's own files"),
            ("pool/state", "mendfs's own files"),
            ("union", "name those disks instead: /"),
            ("view", "show the same files"),
            ("frozen", "is read-only"),
        ] {
            refuses(&pool, &format!("{verb} pool/mnt {words}"), cause);
        }
        refuses(&pool, &format!("{verb} a b"), "no pool is mounted");
    }
    refuses(&pool, "move-in pool/mnt a --to ../x", "without ..");
    refuses(
        &pool,
        "move-in pool/mnt a --to link/x",
        "not a directory of the pool",
    );
    refuses(&pool, "move-out pool/mnt b --from absent", "No such file");
    pool.scratch.shell("umount view").succeeds();
    eventually("the pool is unmounted", || {
        pool.online("unmount").run().code == Some(0)
    });
    pool.await_exit();
    pool.mount_with(&["-o", "ro"]);
    refuses(&pool, "move-in pool/mnt a", "the pool is read-only");
    refuses(&pool, "move-out pool/mnt b", "give --keep");
    source.assert_matches(&pool.scratch.path("a"));
    assert_eq!(names_in(&pool.mountpoint), names);

    let target = pool.scratch.path("b");
    mover(&pool, "move-out", &[&target])
        .arg("--keep")
        .succeeds();
    Tree::read(&pool.mountpoint).assert_matches(&target);
}

#[test]
fn a_move_out_that_snapshots_would_starve_is_refused_until_they_are_deleted() {
    let (mut pool, _disks, roots) = on_six_disks(32);
    pool.offline("create").args(["--policy", "h"]).succeeds();
    pool.mount();
    let tree = pool.add_noise("file", 70, 1);
    pool.scratch
        .shell("mendfs snapshot create pool/mnt before")
        .succeeds();
    let refusal = mover(&pool, "move-out", &roots).run().is_refused();
    refusal.says("delete the pool's snapshots");
    tree.assert_matches(&pool.mountpoint);
    pool.scratch
        .shell("mendfs snapshot delete pool/mnt before")
        .succeeds();
    moved(&pool, "move-out", &roots, 0);
    tree.assert_matches(&merged(&pool.scratch, &roots));
}

#[test]
fn a_full_target_is_refused_by_itself_and_passed_over_beside_another() {
    let pool = Pool::mounted(&[]);
    let tree = pool.add_sample("sample");
    let full = Disk::new(&pool.scratch, "full", Format::Ext4, 16);
    fill_host(full.root());
    let refusal = mover(&pool, "move-out", &[full.root()]).run().is_refused();
    refusal.says("no room to begin with");
    let roomy = pool.scratch.dir("roomy");
    moved(&pool, "move-out", &[full.root(), &roomy], 0);
    tree.assert_matches(&roomy);
}
