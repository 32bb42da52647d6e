//! What other programs and the disks do in the middle of a move.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::process::Signal;

use super::*;

/// The first `mkdirat` comes after the plan, and the first `renameat2` of a move without
/// directories comes when a batch has been verified.
const PLANNED: &str = "mkdirat";
const VERIFIED: &str = "renameat2";

/// Starts a move, and returns once it has stopped after its first call of some kind.
fn stopped_after(call: &str, pool: &Pool, verb: &str, dir: &Path) -> Process {
    let mut strace = Command::new("strace");
    strace.args(["-D", "-e", &format!("trace={call}"), "-e"]);
    strace.arg(format!("inject={call}:signal=SIGSTOP:when=1"));
    strace
        .args([MENDFS, verb, "--json"])
        .arg(&pool.mountpoint)
        .arg(dir);
    let process = strace.env("MENDFS_STATE_DIR", &pool.state_dir).start();
    eventually("the move stops", || {
        process.log().contains("stopped by SIGSTOP")
    });
    process
}

fn go_on(process: Process) -> Outcome {
    process.signal(Signal::CONT);
    process.wait()
}

#[test]
fn a_file_that_changes_or_is_open_for_writing_stays_until_the_next_run() {
    let pool = Pool::mounted(&[]);
    let (source, target) = (pool.scratch.dir("source"), pool.scratch.dir("target"));
    for (verb, dir, from, to) in [
        ("move-in", &source, &source, &pool.mountpoint),
        ("move-out", &target, &pool.mountpoint, &target),
    ] {
        let script =
            "rm -f *; for name in calm early late replaced written; do echo old >$name; done";
        shell(from, script).succeeds();
        let open = |name: &str| File::options().append(true).open(from.join(name)).unwrap();
        let early = open("early");
        let process = stopped_after(VERIFIED, &pool, verb, dir);
        let late = open("late");
        let script = "echo new >new; cp -p new n; mv n replaced
            touch -r written ../time; echo new >written; touch -r ../time written";
        shell(from, script).succeeds();
        let report = go_on(process).exits(4).json();
        let left = ["early", "late", "new", "replaced", "written"];
        assert_eq!(names_in(from), left, "{verb}");
        assert_eq!(number(&report, "left_count"), 5, "{report:#}");
        assert_eq!(names_in(to), ["calm"]);

        for mut writer in [early, late] {
            writer.write_all(b"new\n").unwrap();
        }
        moved(&pool, verb, &[dir], 0);
        let all = shell(to, "cat *").succeeds().stdout;
        assert_eq!(all, "old\nold\nnew\nold\nnew\nnew\nnew\nnew\n");
    }
}

#[test]
fn no_symlink_that_is_swapped_in_is_followed() {
    let pool = Pool::mounted(&[]);
    let script = "mkdir -p source/dir outside; echo own | tee source/dir/file source/file; echo secret >outside/file";
    pool.scratch.shell(script).succeeds();
    let process = stopped_after(PLANNED, &pool, "move-in", &pool.scratch.path("source"));
    let swap =
        "mv source/dir away; ln -s ../outside source/dir; ln -sf ../outside/file source/file";
    pool.scratch.shell(swap).succeeds();
    let report = go_on(process).exits(4).json();
    assert!(listed(&pool, &report, "left").contains(&"source/dir/file".into()));
    assert_eq!(names_in(&pool.mountpoint), ["file"]);
    assert!(pool.path("file").is_symlink());
    assert_eq!(
        fs::read(pool.scratch.path("outside/file")).unwrap(),
        b"secret\n"
    );
}

#[test]
fn a_second_move_is_refused_and_ctrl_c_leaves_no_half_file() {
    let pool = Pool::mounted(&[]);
    let (source, other) = (pool.scratch.path("source"), pool.scratch.dir("other"));
    write_sample_tree(&source);
    let tree = Tree::read(&source);
    let process = stopped_after("pwrite64", &pool, "move-in", &source);
    mover(&pool, "move-out", &[other])
        .run()
        .is_refused()
        .says("another move");
    process.signal(Signal::INT);
    go_on(process).exits(8).says("run the command again");
    assert_eq!(names_in(&pool.path(".mendfs-moving")), ["times"]);
    tree.assert_matches(&source);
    moved(&pool, "move-in", &[&source], 0);
    tree.assert_matches(&pool.mountpoint);
}

#[test]
fn a_move_is_refused_inside_or_around_the_trees_of_another() {
    let pool = Pool::mounted(&[]);
    let mut other = Pool::plan(&pool.scratch, "other", 6);
    other
        .offline("create")
        .args(["--capacity", "16M"])
        .succeeds();
    other.mount();
    pool.shell("mkdir dir").succeeds();
    let source = pool.scratch.dir("outer/source");
    let inner = pool.scratch.dir("outer/source/inner");
    let process = stopped_after(PLANNED, &pool, "move-in", &source);
    for dir in [pool.path("dir"), inner, pool.scratch.path("outer")] {
        let refusal = mover(&other, "move-in", &[dir]).run().is_refused();
        refusal.says("another move");
    }
    moved(&other, "move-in", &[pool.scratch.dir("outer/beside")], 0);
    go_on(process).exits(0);
}

#[test]
fn an_original_stays_if_its_copy_has_gone() {
    let pool = Pool::mounted(&[]);
    let source = pool.scratch.dir("source");
    shell(&source, "echo a >a; echo b >b; ln a c; ln b d").succeeds();
    let process = stopped_after("linkat", &pool, "move-in", &source);
    // One of the files has been placed, and its first name is the one that is checked first.
    pool.shell("rm -f a b").succeeds();
    go_on(process).exits(4).says("its copy was deleted");
    assert_eq!(names_in(&source).len(), 2);
    let all = pool.scratch.shell("sort -u source/* pool/mnt/*").succeeds();
    assert_eq!(all.stdout, "a\nb\n");
}

#[test]
fn a_directory_that_changes_passes_that_on_or_stays() {
    let pool = Pool::mounted(&[]);
    let source = pool.scratch.dir("source");
    let script = "mkdir new merged; setfattr -n user.old -v 1 new; echo a >a; ln a b
        mkdir -m 711 ../pool/mnt/merged";
    shell(&source, script).succeeds();
    let process = stopped_after("linkat", &pool, "move-in", &source);
    let script = "chmod 700 new merged; setfattr -x user.old new; setfattr -n user.new -v 2 new";
    shell(&source, script).succeeds();
    let report = go_on(process).exits(4).json();
    assert_eq!(listed(&pool, &report, "left"), ["source/merged"]);
    let found = pool
        .shell("stat -c %a merged new; getfattr -d new")
        .succeeds();
    assert_eq!(found.stdout, "711\n700\n# file: new\nuser.new=\"2\"\n\n");
}

#[test]
fn hard_links_survive_a_rename_of_one_of_their_names() {
    let pool = Pool::mounted(&[]);
    for (call, rename, name) in [
        (PLANNED, "mv dir/b dir/c", "dir/c"),
        ("linkat", "mv dir other", "other/b"),
    ] {
        let source = pool.scratch.dir("source");
        shell(&source, "mkdir dir; echo text >a; ln a dir/b").succeeds();
        let process = stopped_after(call, &pool, "move-in", &source);
        shell(&source, rename).succeeds();
        go_on(process).exits(4);
        moved(&pool, "move-in", &[&source], 0);
        pool.shell(&format!("test a -ef {name}; rm -r *"))
            .succeeds();
    }
}

#[test]
fn a_quota_that_is_met_on_the_way_is_named() {
    let pool = Pool::mounted(&[]);
    let script = "mkdir -p source/set; head -c 2M /dev/urandom >source/set/file
        mendfs dataset create pool/mnt/set";
    pool.scratch.shell(script).succeeds();
    let process = stopped_after(PLANNED, &pool, "move-in", &pool.scratch.path("source"));
    let script = "mendfs dataset set pool/mnt/set quota=1M";
    pool.scratch.shell(script).succeeds();
    go_on(process).exits(4).says("it would pass a quota");
}

#[test]
fn hard_links_survive_a_kill_between_any_two_of_their_names() {
    let pool = Pool::mounted(&[]);
    // The kill comes as a call begins. The first three deletions are in the staging directory.
    for (call, number, placed, kept) in [("linkat", 2, 2, 3), ("unlinkat", 5, 3, 2)] {
        let source = pool.scratch.dir("source");
        shell(&source, "echo text >a; ln a b; ln a c").succeeds();
        let tree = Tree::read(&source);
        let inject = format!("inject={call}:signal=SIGKILL:when={number}");
        let script = format!("strace -e {inject} mendfs move-in pool/mnt source");
        pool.scratch.shell(&script).run().says("killed by SIGKILL");
        let links = |dir: &Path, name: &str| dir.join(name).metadata().unwrap().nlink();
        assert_eq!(
            (links(&pool.mountpoint, "a"), links(&source, "c")),
            (placed, kept)
        );
        moved(&pool, "move-in", &[&source], 0);
        tree.assert_matches(&pool.mountpoint);
        assert_eq!(pool.path("a").metadata().unwrap().nlink(), 3);
        pool.shell("rm a b c").succeeds();
    }
}

#[test]
fn a_move_goes_on_when_drives_are_lost() {
    let mut pool = Pool::mounted(&[]);
    let (source, target) = (pool.scratch.path("source"), pool.scratch.dir("target"));
    write_sample_tree(&source);
    let tree = Tree::read(&source);
    let process = stopped_after("pwrite64", &pool, "move-in", &source);
    pool.destroy(&[1, 4]);
    go_on(process).exits(0);
    pool.kill();
    pool.mount();
    mover(&pool, "move-out", &[&target])
        .succeeds()
        .says("the pool is degraded");
    tree.assert_matches(&target);
}

/// Spoils each copy of some bytes on a disk, behind the back of its filesystem's cache.
fn spoil(disk: &Disk, bytes: &[u8]) -> usize {
    let image = fs::read(disk.image()).unwrap();
    let file = File::options().write(true).open(disk.image()).unwrap();
    let spoil = |offset: &usize| file.write_all_at(&[!bytes[0]], *offset as u64).unwrap();
    memchr::memmem::find_iter(&image, bytes)
        .inspect(spoil)
        .count()
}

#[test]
fn an_original_stays_if_only_the_caches_have_its_copy() {
    let (mut pool, disks, roots) = on_six_disks(32);
    pool.offline("create").args(["--policy", "l"]).succeeds();
    pool.mount();
    let (source, bytes) = (pool.scratch.dir("source"), noise(1, 40 * KIB));
    fs::write(source.join("file"), &bytes).unwrap();
    mover(&pool, "move-in", &[&source]).arg("--keep").succeeds();
    pool.scratch
        .shell("cat pool/mnt/file disk?/drive/column* >/dev/null")
        .succeeds();
    let copies: usize = disks.iter().map(|disk| spoil(disk, &bytes[100..132])).sum();
    assert!(copies >= 3);
    // Mode-L has only copies, so nothing is left to mend them from.
    mover(&pool, "move-in", &[&source])
        .run()
        .exits(4)
        .says("can't be read back");
    assert_eq!(fs::read(source.join("file")).unwrap(), bytes);

    let bytes = noise(2, 40 * KIB);
    pool.shell("rm file").succeeds();
    for dir in [&pool.mountpoint, &roots[0]] {
        fs::write(dir.join("file"), &bytes).unwrap();
    }
    pool.scratch.shell("sync -f disk1").succeeds();
    assert_eq!(spoil(&disks[0], &bytes[100..132]), 1);
    // The first try finds the copy wrong, and the second one makes another beside it.
    let report = moved(&pool, "move-out", &roots[..1], 0);
    assert_eq!(listed(&pool, &report, "conflicts"), ["pool/mnt/file"]);
    assert_eq!(fs::read(roots[0].join("file.conflict-1")).unwrap(), bytes);
}

#[test]
fn a_file_that_cannot_be_read_is_left_and_the_rest_goes_on() {
    let mut pool = Pool::mounted(&[]);
    pool.add_noise("spoilt", 1, 2);
    pool.unmount();
    pool.drives
        .iter()
        .for_each(|drive| flip_bytes(drive, 4 * KIB));
    pool.mount();
    write_noise(&pool.path("sound"), 1);
    let target = pool.scratch.dir("target");
    let report = moved(&pool, "move-out", &[&target], 4);
    assert_eq!(listed(&pool, &report, "left"), ["pool/mnt/spoilt0"]);
    assert_eq!(names_in(&pool.mountpoint), ["spoilt0"]);
    assert_eq!(names_in(&target), ["sound"]);
}
