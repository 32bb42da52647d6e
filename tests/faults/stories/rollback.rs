//! Rolling back random changes, of the pool or of one tree, with and without a crash.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicI32, Ordering};

use fastrand::Rng;
use mendfs::error::Result;
use mendfs::fs::{Allocate, RenameMode, Rollback, SetAttr, Stale, XattrMode};
use mendfs::meta::Inode;
use mendfs::upkeep::Watch;
use rustix::fs::FileType;

use super::*;
use crate::events::assert_healthy;
use crate::model::{XATTR, snapshots_of};
use crate::snapshots::changes;

struct File {
    parent: Ino,
    inode: Inode,
    data: Vec<u8>,
    xattr: Option<Vec<u8>>,
}

type Files = BTreeMap<String, File>;

/// By path, with the root as the empty one. It also checks every link count.
fn read_all(fs: &Fs) -> Files {
    let (mut files, mut left) = (Files::new(), vec![(String::new(), Ino::ROOT, Ino::ROOT)]);
    let mut links = BTreeMap::from([(Ino::ROOT, 0)]);
    while let Some((path, parent, ino)) = left.pop() {
        let (inode, xattr) = (fs.getattr(ino).unwrap(), fs.getxattr(ino, XATTR).ok());
        let mut data = inode.target.clone();
        *links.entry(ino).or_default() += 1;
        if inode.kind() == FileType::RegularFile {
            data = fs.read(ino, 0, usize::MAX).unwrap().into();
        } else if inode.kind() == FileType::Directory {
            assert!(ino == Ino::ROOT || inode.parent == parent);
            *links.entry(ino).or_default() += u32::from(ino != Ino::ROOT);
            *links.entry(parent).or_default() += 1;
            for entry in fs.read_dir(ino, 2, 1000).unwrap() {
                let name = String::from_utf8(entry.name).unwrap();
                left.push((format!("{path}/{name}"), ino, entry.ino));
            }
        }
        files.insert(
            path,
            File {
                parent,
                inode,
                data,
                xattr,
            },
        );
    }
    for (path, file) in &files {
        assert_eq!(file.inode.nlink, links[&file.inode.ino], "{path}");
    }
    files
}

/// With so few names, changes often meet. Those that aren't possible fail, and change nothing.
fn change_something(fs: &Fs, rng: &mut Rng) -> Result<()> {
    let files = read_all(fs);
    let (path, file) = rng.choice(&files).unwrap();
    let (ino, from) = (
        file.inode.ino,
        (file.parent, path.rsplit('/').next().unwrap().as_bytes()),
    );
    let directories = files
        .values()
        .filter(|it| it.inode.kind() == FileType::Directory);
    let parent = rng.choice(Vec::from_iter(directories)).unwrap().inode.ino;
    let (name, offset) = ([rng.u8(b'a'..=b'c')], rng.u64(..9000));
    let held = match rng.u8(..20) {
        0..4 => fs.create(parent, &name, &NewInode::directory(0o755))?,
        4..7 => fs.create(parent, &name, &NewInode::file(0o644))?,
        7 => fs.create(parent, &name, &NewInode::symlink(b"away"))?,
        8 | 9 => fs.link(ino, parent, &name)?,
        10 | 11 => return fs.rename(from, (parent, &name), RenameMode::Replace),
        12 => return fs.rename(from, (parent, &name), RenameMode::Exchange),
        13 | 14 => {
            return fs
                .unlink(from.0, from.1)
                .or_else(|_| fs.rmdir(from.0, from.1));
        }
        15 | 16 => {
            return fs
                .write(ino, offset, &noise(offset, rng.usize(1..9000)))
                .map(drop);
        }
        17 => {
            return fs.fallocate(
                ino,
                offset,
                500,
                Allocate::Zero {
                    keep_size: rng.bool(),
                },
            );
        }
        18 if rng.bool() => return fs.removexattr(ino, XATTR),
        18 => return fs.setxattr(ino, XATTR, &name, XattrMode::Set),
        _ => {
            let change = SetAttr {
                size_bytes: rng.bool().then_some(offset),
                uid: Some(rng.u32(..3)),
                ..SetAttr::default()
            };
            return fs.setattr(ino, &change).map(drop);
        }
    };
    // As the kernel does, which lets go of only some inodes.
    fs.forget(held.ino, rng.u8(..4).min(1).into())
}

/// Closes the pool after so many steps.
struct Stops<'a>(&'a Fs, AtomicI32);

impl Watch for Stops<'_> {
    fn progress(&self, _: &str, _: u64, _: u64) -> bool {
        self.1.fetch_sub(1, Ordering::Relaxed) != 0 || self.0.pool().close().is_ok()
    }
}

fn assert_alike(path: &str, found: &File, wanted: &File) {
    let facts = |file: &File| {
        let Inode {
            mode,
            uid,
            mtime,
            size_bytes,
            ..
        } = file.inode;
        (mode, uid, mtime, size_bytes, file.xattr.clone())
    };
    assert_eq!(facts(found), facts(wanted), "{path}");
    assert!(found.data == wanted.data, "{path}");
}

fn roll_back_random_changes(seed: u64) {
    let (mut rng, mut rig) = (Rng::with_seed(seed), new_pool(4, Policy::H, CAPACITY_BYTES));
    let mut fs = rig.mount().unwrap();
    let mut change = |count: usize| (0..count).for_each(|_| drop(change_something(&fs, &mut rng)));
    change(50);
    mendfs::upkeep::create_snapshot(fs.pool(), Some(b"then")).unwrap();
    let then = read_all(&fs);
    change(30);
    mendfs::upkeep::create_snapshot(fs.pool(), Some(b"between")).unwrap();
    change(30);
    let before = read_all(&fs);
    let tops = Vec::from_iter(then.keys().filter(|path| path.len() <= 4));
    let top = if seed.is_multiple_of(3) {
        ""
    } else {
        rng.choice(tops).unwrap()
    };
    let request = Rollback {
        snapshot: "then".into(),
        path: format!("{top}/").into(),
        discard: rng.bool(),
        mountpoints: Vec::new(),
    };
    let held = BTreeSet::from_iter(fs.held());
    match fs.roll_back(&request, &Stops(&fs, rng.i32(-20..20).into()), &|_| {}) {
        Err(error) if error.to_string().contains("is not a directory") => return,
        Err(_) => fs = rig.mount().unwrap(),
        Ok(_) => {}
    }

    let after = read_all(&fs);
    let is_inside = |path: &&String| format!("{path}/").starts_with(&format!("{top}/"));
    let is_above = |path: &str| top.starts_with(&format!("{path}/"));
    let is_outside = |path: &&String| !is_inside(path) && !is_above(path);
    assert_eq!(
        Vec::from_iter(after.keys().filter(is_inside)),
        Vec::from_iter(then.keys().filter(is_inside)),
        "{top}"
    );
    assert_eq!(
        Vec::from_iter(after.keys().filter(is_outside)),
        Vec::from_iter(before.keys().filter(is_outside)),
        "{top}"
    );
    let elsewhere = before.iter().filter(|(path, _)| !is_inside(path));
    let elsewhere = BTreeSet::from_iter(elsewhere.map(|(_, file)| file.inode.ino));
    let mut heirs = BTreeMap::new();
    for (path, file) in after.iter().filter(|(path, _)| is_inside(path)) {
        let (ino, old) = (file.inode.ino, &then[path].inode);
        assert_alike(path, file, &then[path]);
        assert_eq!(
            *heirs.entry(old.ino).or_insert(ino),
            ino,
            "{path} lost its link"
        );
        let may_be_dead = old.kind() == FileType::Directory && held.contains(&old.ino);
        assert!(
            ino == old.ino || may_be_dead || elsewhere.contains(&old.ino),
            "{path}"
        );
    }
    for (path, file) in after.iter().filter(|(path, _)| is_outside(path)) {
        assert_alike(path, file, &before[path]);
        assert_eq!(file.inode.ino, before[path].inode.ino);
    }
    let saved = snapshots_of(fs.pool()).split_off(2);
    assert_eq!(saved.is_empty(), request.discard);
    for snapshot in saved {
        let saved = read_all(&Fs::of_snapshot(fs.pool(), snapshot.id));
        assert!(saved.keys().eq(before.keys()));
        (saved.iter()).for_each(|(path, file)| assert_alike(path, file, &before[path]));
    }
    if top.is_empty() && heirs.iter().all(|(old, new)| old == new) {
        assert_eq!(changes(fs.pool(), b"then", None).unwrap(), []);
    }
    fs.forget_all().unwrap();
    let inodes = BTreeSet::from_iter(after.values().map(|file| file.inode.ino));
    assert_eq!(fs.statfs().unwrap().inodes, inodes.len() as u64);
    fs.pool().close().unwrap();
    assert_healthy(&rig.fsck().unwrap());
}

#[test]
fn a_rollback_makes_its_tree_as_it_was_and_leaves_the_rest_alone() {
    for seed in 0..300 {
        let outcome = std::panic::catch_unwind(|| roll_back_random_changes(seed));
        assert!(outcome.is_ok(), "with seed {seed}");
    }
}

fn directory(fs: &Fs, parent: Ino, name: &str) -> Ino {
    let ino = (fs.create(parent, name.as_bytes(), &NewInode::directory(0o755)))
        .unwrap()
        .ino;
    fs.forget(ino, 1).map(|()| ino).unwrap()
}

/// Acts after each step of a rollback, as a program that goes on working would.
struct Meanwhile<F>(F);

impl<F: Fn() + Sync> Watch for Meanwhile<F> {
    fn progress(&self, _: &str, _: u64, _: u64) -> bool {
        self.0();
        true
    }
}

fn of_tree(path: &str) -> Rollback {
    Rollback {
        snapshot: "then".into(),
        path: path.into(),
        discard: true,
        mountpoints: Vec::new(),
    }
}

#[test]
fn what_is_moved_out_of_the_tree_during_its_rollback_is_left_alone() {
    let fs = new_pool(4, Policy::H, CAPACITY_BYTES).mount().unwrap();
    let share = directory(&fs, Ino::ROOT, "share");
    let docs = directory(&fs, share, "docs");
    mendfs::upkeep::create_snapshot(fs.pool(), Some(b"then")).unwrap();
    for name in [b"a", b"b", b"c", b"d"] {
        fs.create(docs, name, &NewInode::file(0o644)).unwrap();
    }
    let rescue = Meanwhile(|| {
        if fs.lookup(docs, b"a").is_err() {
            _ = fs.rename(
                (share, b"docs"),
                (Ino::ROOT, b"rescued"),
                RenameMode::NoReplace,
            );
        }
    });
    fs.roll_back(&of_tree("share"), &rescue, &|_| {}).unwrap();
    let rescued = read_all(&fs)
        .into_keys()
        .filter(|path| path.starts_with("/rescued/"));
    assert_eq!(
        Vec::from_iter(rescued),
        ["/rescued/b", "/rescued/c", "/rescued/d"]
    );
}

#[test]
fn a_mount_finishes_a_rollback_whose_path_has_changed_since() {
    let mut rig = new_pool(4, Policy::H, CAPACITY_BYTES);
    let fs = rig.mount().unwrap();
    let anna = directory(&fs, directory(&fs, Ino::ROOT, "home"), "anna");
    mendfs::upkeep::create_snapshot(fs.pool(), Some(b"then")).unwrap();
    directory(&fs, anna, "new");
    let crash = Meanwhile(|| {
        if (fs.rename(
            (Ino::ROOT, b"home"),
            (Ino::ROOT, b"old"),
            RenameMode::NoReplace,
        ))
        .is_ok()
        {
            fs.create(Ino::ROOT, b"home", &NewInode::symlink(b"old"))
                .unwrap();
            fs.pool().close().unwrap();
        }
    });
    assert!(
        fs.roll_back(&of_tree("home/anna"), &crash, &|_| {})
            .is_err()
    );
    let paths = Vec::from_iter(read_all(&rig.mount().unwrap()).into_keys());
    assert_eq!(paths, ["", "/home", "/old", "/old/anna"]);
}

#[test]
fn a_rollback_ends_beside_a_program_that_keeps_filling_a_directory_which_it_removes() {
    let fs = new_pool(4, Policy::H, CAPACITY_BYTES).mount().unwrap();
    mendfs::upkeep::create_snapshot(fs.pool(), Some(b"then")).unwrap();
    let busy = (fs.create(Ino::ROOT, b"busy", &NewInode::directory(0o755)))
        .unwrap()
        .ino;
    let made = AtomicI32::new(0);
    let refill = |_: Stale<'_>| {
        let name = made.fetch_add(1, Ordering::Relaxed).to_string();
        assert!(name.len() < 4, "it doesn't end");
        _ = fs.create(busy, name.as_bytes(), &NewInode::file(0o644));
    };
    fs.roll_back(&of_tree("/"), &(), &refill).unwrap();
    assert_eq!(read_all(&fs).len(), 1);
}
