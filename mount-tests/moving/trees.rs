//! What a move keeps, how it merges, and what it leaves alone.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::MetadataExt;

use super::*;

#[test]
fn every_kind_of_file_and_attribute_moves_in_and_out_again() {
    let pool = Pool::mounted(&[]);
    let (source, target) = (pool.scratch.path("source"), pool.scratch.dir("target"));
    write_sample_tree(&source);
    let script = r#"
        mkdir -p $'odd\n\xff dir/empty'; echo odd >$'odd\n\xff dir/\e[0m\\'
        ln -P symlink small/symlink-link; ln fifo small/fifo-link
        cp prose capable; chown 7 capable; setcap cap_net_raw+p capable
        setfattr -h -n trusted.note -v here symlink
        head -c 1M /dev/zero >zeros
        chmod 750 .; touch -d 1960-01-01 small/deep .
        # Nothing that is moved may inherit this.
        setfacl -d -m u:99:rwx ../target; touch ../target/own"#;
    shell(&source, script).succeeds();
    let tree = Tree::read(&source);

    let report = moved(&pool, "move-in", &[&source], 0);
    tree.assert_matches(&pool.mountpoint);
    assert_eq!(report["moved_files"], report["plan"]["files"]);
    assert_eq!(names_in(&source), [""; 0]);
    let modes = &pool.status()["modes"];
    assert_eq!(number(modes, "l") + number(modes, "m"), 0);
    let top = pool.mountpoint.metadata().unwrap();
    assert_eq!((top.mode() & 0o777, top.mtime() < 0), (0o750, true));
    for sparse in ["sparse", "zeros"] {
        assert!(
            pool.path(sparse).metadata().unwrap().blocks() <= 8,
            "{sparse}"
        );
    }

    moved(&pool, "move-out", &[&target], 0);
    fs::remove_file(target.join("own")).unwrap();
    tree.assert_matches(&target);
    assert!(target.join("sparse").metadata().unwrap().blocks() <= 16);
    assert_eq!(names_in(&pool.mountpoint), [""; 0]);
}

#[test]
fn a_vast_hole_and_a_path_longer_than_path_max_move_both_ways() {
    let pool = Pool::mounted(&[]);
    let script = r#"
        name=$(printf 'n%.0s' {1..250})
        descend() { for _ in {1..20}; do mkdir -p $name; cd $name; done; }
        mkdir source target
        (cd source; echo end | dd of=vast bs=1 seek=2T status=none; descend; echo deep >file)
        mendfs move-in pool/mnt source
        mendfs move-out pool/mnt target
        cd target; tail -c 4 vast; stat -c %s vast; descend; cat file"#;
    let outcome = pool.scratch.shell(script).succeeds();
    outcome.says("end\n2199023255556\ndeep\n");
}

#[test]
fn files_move_out_to_a_filesystem_without_links_and_overwrite_nothing() {
    let pool = Pool::mounted(&[]);
    let disk = Disk::new(&pool.scratch, "stick", Format::Exfat, 16);
    pool.shell("mkdir dir; echo lower >dir/name; echo upper >dir/NAME")
        .succeeds();
    let report = moved(&pool, "move-out", &[disk.root()], 0);
    assert_eq!(number(&report, "conflict_count"), 1);
    assert_eq!(
        shell(disk.root(), "sort dir/*").succeeds().stdout,
        "lower\nupper\n"
    );
}

#[test]
fn equal_files_become_one_and_all_others_are_kept() {
    let pool = Pool::mounted(&[]);
    let script = "
        mkdir -p a/both b/both b/clash c
        for disk in a b c; do echo same >$disk/same; echo $disk >$disk/differs.txt; done
        echo a >a/both/a; echo b >b/both/b; touch -d 2001-01-01 a/both; touch -d 2002-01-01 b/both
        echo file >a/clash; echo inside >b/clash/inside
        echo same >a/mode; echo same >b/mode; chmod 600 b/mode
        ln b/same b/same-link
        echo ours >pool/mnt/taken; echo theirs >a/taken
        ln -s /etc pool/mnt/trap; mkdir a/trap; echo caught >a/trap/file";
    pool.scratch.shell(script).succeeds();
    let sources = ["a", "b", "c"].map(|name| pool.scratch.path(name));
    let report = moved(&pool, "move-in", &sources, 0);

    let text = |name: &str| fs::read_to_string(pool.path(name)).unwrap();
    let versions = [
        "differs.txt",
        "differs.conflict-1.txt",
        "differs.conflict-2.txt",
    ]
    .map(text);
    assert_eq!(
        BTreeSet::from(versions),
        ["a\n", "b\n", "c\n"].map(String::from).into()
    );
    for (name, wanted) in [
        ("same", "same\n"),
        ("both/a", "a\n"),
        ("both/b", "b\n"),
        ("clash/inside", "inside\n"),
        ("clash.conflict-1", "file\n"),
        ("mode.conflict-1", "same\n"),
        ("taken", "ours\n"),
        ("taken.conflict-1", "theirs\n"),
        ("trap.conflict-1/file", "caught\n"),
    ] {
        assert_eq!(text(name), wanted, "{name}");
    }
    assert_eq!(pool.path("same").metadata().unwrap().nlink(), 2);
    pool.shell("date -r both +%Y").succeeds().says("2002");
    assert_eq!(number(&report, "duplicates"), 2, "{report:#}");
    assert_eq!(number(&report, "conflict_count"), 6, "{report:#}");
    assert!(sources.iter().all(|source| names_in(source).is_empty()));
}

#[test]
fn drives_other_filesystems_and_parity_are_left_alone() {
    let (mut pool, _disks, roots) = on_six_disks(32);
    pool.offline("create").succeeds();
    pool.mount();
    let script = "
        cd disk1; mkdir -p dir/mounted; mount -t tmpfs other dir/mounted
        touch file dir/mounted/file lost+found/1 snapraid.content ../disk2/old.2-parity bound
        mount --bind dir/mounted/file bound
        mendfs create --capacity 4M others/d{1..4}";
    pool.scratch.shell(script).succeeds();
    let report = moved(&pool, "move-in", &roots[..2], 0);
    let skipped = "disk1/bound disk1/dir/mounted disk1/drive disk1/lost+found disk1/others/d1 \
        disk1/others/d2 disk1/others/d3 disk1/others/d4 disk1/snapraid.content disk2/drive \
        disk2/lost+found disk2/old.2-parity";
    assert_eq!(listed(&pool, &report, "skipped").join(" "), skipped);
    assert!(skipped.split(' ').all(|it| pool.scratch.path(it).exists()));
    assert_eq!(names_in(&pool.mountpoint), ["dir", "file", "others"]);
    assert!(
        report["plan"]["warnings"][0]
            .as_str()
            .unwrap()
            .contains("old.2-parity")
    );

    // On the way out, a directory that is named like a drive must not land in it.
    pool.shell("mkdir drive; echo mine >drive/label-0")
        .succeeds();
    moved(&pool, "move-out", &roots[2..3], 0);
    let kept = fs::read(roots[2].join("drive.conflict-1/label-0"));
    assert_eq!(kept.unwrap(), b"mine\n");
    pool.unmount();
    pool.fsck(0);
}

#[test]
fn keep_only_copies_and_a_dry_run_changes_nothing() {
    let pool = Pool::mounted(&[]);
    let (source, target) = (pool.scratch.path("source"), pool.scratch.dir("target"));
    write_sample_tree(&source);
    let tree = Tree::read(&source);
    let move_in = |flag: &str| {
        mover(&pool, "move-in", &[&source])
            .args(["--to", "a/b", flag])
            .succeeds()
    };
    move_in("--dry-run").says("Would move 34 files");
    assert_eq!(names_in(&pool.mountpoint), [""; 0]);
    move_in("--keep").says("Copied 34 files");
    move_in("--keep").says("there already for 34");
    tree.assert_matches(&source);
    tree.assert_matches(&pool.path("a/b"));

    let mut move_out = mover(&pool, "move-out", &[&target]);
    move_out.arg("--keep").arg("--from").arg(pool.path("a/b"));
    move_out.succeeds();
    tree.assert_matches(&target);
    tree.assert_matches(&pool.path("a/b"));
}

#[test]
fn a_user_moves_what_is_theirs_and_is_told_of_the_rest() {
    let scratch = Scratch::new();
    scratch.disk("devices", 1);
    let script = r#"
        mknod -m 666 devices/fuse c 10 229; mount --bind devices/fuse /dev/fuse
        cp "$(command -v mendfs)" bin/; mkdir -p home/{mnt,source/closed}; cd home
        for name in own unreadable foreign closed/file; do echo $name >source/$name; done
        setfattr -n user.a -v b source/own
        chown -R 65534:65534 .; chown 0 source/foreign; chmod 444 source/own; chmod 0 source/unreadable
        chmod 555 source/closed"#;
    scratch.shell(script).succeeds();
    let as_user = |words: &str| {
        let setpriv = "setpriv --reuid 65534 --regid 65534 --clear-groups";
        scratch
            .shell(&format!(
                "cd home; MENDFS_STATE_DIR=state {setpriv} {words}"
            ))
            .run()
    };
    as_user("mendfs mount --create --capacity 16M d{1..4} mnt").exits(0);
    let outcome = as_user("mendfs move-in mnt source");
    let found = as_user("stat -c '%n %a' mnt/own mnt/closed mnt/closed/file");
    as_user("mendfs unmount mnt").exits(0);
    outcome
        .exits(4)
        .says("source/unreadable: it can't be read: Permission denied")
        .says("source/foreign: its owner can't be kept; run this as root")
        .says("source/closed/file: it has been copied, but can't be deleted");
    found
        .exits(0)
        .says("mnt/own 444\nmnt/closed 555\nmnt/closed/file 644");
    let left = ["closed", "closed/file", "foreign", "unreadable"];
    assert_eq!(names_in(&scratch.path("home/source")), left);
}

#[test]
fn reports_have_exactly_their_fields() {
    let pool = Pool::mounted(&[]);
    let script = "mkdir -p source/lost+found; echo a >source/file; echo b >pool/mnt/file";
    pool.scratch.shell(script).succeeds();
    let _writer = fs::File::create(pool.scratch.path("source/open")).unwrap();
    let report = moved(&pool, "move-in", &[pool.scratch.path("source")], 4);
    for (object, fields) in [
        (
            &report,
            "conflict_count conflicts duplicates left left_count moved_bytes moved_files plan skipped",
        ),
        (
            &report["plan"],
            "available_bytes bytes destinations directories files sources warnings",
        ),
        (
            &report["plan"]["sources"][0],
            "available_bytes bytes files paths",
        ),
        (&report["conflicts"][0], "kept_as path"),
        (&report["left"][0], "path why"),
        (&report["skipped"][0], "path why"),
    ] {
        let found: BTreeSet<&str> = object.as_object().unwrap().keys().map(|it| &**it).collect();
        assert_eq!(found, fields.split(' ').collect());
        for field in found {
            let manual = include_str!("../../docs/json.md");
            assert!(
                manual.contains(&format!("`{field}`")),
                "docs/json.md lacks {field}"
            );
        }
    }
}
