//! Datasets: quotas, their edges, and what snapshots and rollbacks make of them.

use mendfs::fs::{Allocate, Restore, Rollback, XattrMode};
use mendfs::pool::{DatasetChange, DatasetCommand, MAX_DATASET_DEPTH};
use mendfs::upkeep::{Watch, create_snapshot};

use super::*;

const KIB: u64 = 1 << 10;

fn quota(bytes: u64) -> DatasetChange {
    DatasetChange {
        quota_bytes: Some([Some(bytes)]),
        ..DatasetChange::default()
    }
}

fn snapshots(are_on: bool) -> DatasetChange {
    DatasetChange {
        skips_snapshots: Some(!are_on),
        ..DatasetChange::default()
    }
}

impl Scratch {
    fn dataset(&self, parent: Ino, name: &str, change: DatasetChange) -> Ino {
        let top = self.directory(parent, name);
        self.change_dataset(top, DatasetCommand::Create(change), &())
            .unwrap();
        top
    }

    fn set(&self, top: Ino, change: DatasetChange) {
        self.change_dataset(top, DatasetCommand::Set(change), &())
            .unwrap();
    }

    fn used(&self, top: Ino) -> u64 {
        let all = self.pool().datasets().list().unwrap();
        all.iter().find(|it| it.top == top).unwrap().used_bytes
    }

    fn stored(&self, parent: Ino, name: &str, len_bytes: u64) -> Ino {
        let (file, mut data) = (self.file(parent, name), vec![0; len_bytes as usize]);
        fastrand::Rng::with_seed(len_bytes).fill(&mut data);
        self.write(file, 0, &data).unwrap();
        self.forget(file, 1).and_then(|()| self.fsync()).unwrap();
        file
    }

    fn snapshot(&self, name: &str) -> Fs {
        create_snapshot(self.pool(), Some(name.as_bytes())).unwrap();
        let id = self
            .pool()
            .view(|state| state.snapshots().newest().unwrap());
        Fs::of_snapshot(self.pool(), id)
    }

    fn back_to(&self, snapshot: &str, path: &str) -> Result<()> {
        let (snapshot, path) = (snapshot.into(), path.into());
        let request = Rollback {
            snapshot,
            path,
            discard: true,
            mountpoints: Vec::new(),
        };
        self.roll_back(&request, &(), &|_| {}).map(drop)
    }
}

/// Every path, each file's with its length.
fn paths(fs: &Fs) -> Vec<String> {
    let (mut found, mut left) = (Vec::new(), vec![(ROOT, String::new())]);
    while let Some((directory, above)) = left.pop() {
        for entry in fs.read_dir(directory, 2, 9999).unwrap() {
            let path = above.clone() + str::from_utf8(&entry.name).unwrap();
            found.push(match fs.read(entry.ino, 0, usize::MAX) {
                Ok(data) => format!("{path} {}", data.len()),
                Err(_) => path.clone() + "/",
            });
            left.extend(
                fs.getattr(entry.ino)
                    .unwrap()
                    .is_directory()
                    .then(|| (entry.ino, path + "/")),
            );
        }
    }
    found.sort();
    found
}

#[test]
fn a_quota_refuses_whatever_would_grow_and_nothing_else() {
    let fs = Scratch::new();
    let outside = fs.stored(ROOT, "outside", 300 * KIB);
    let outer = fs.dataset(ROOT, "outer", quota(203 * KIB));
    let inner = fs.dataset(outer, "inner", DatasetChange::default());
    let file = fs.stored(inner, "f", 200 * KIB);
    assert_eq!([outer, inner].map(|it| fs.used(it)), [203 * KIB, 202 * KIB]);
    let stat = fs.statfs_of(file).unwrap();
    assert_eq!((stat.total_bytes, stat.available_bytes), (203 * KIB, 0));
    for refused in [
        fs.write(file, 200 * KIB, b"x").map(drop),
        fs.create(inner, b"new", &NewInode::file(0)).map(drop),
        fs.tmpfile(inner, &NewInode::file(0)).map(drop),
        fs.link(file, inner, b"link").map(drop),
        fs.setxattr(file, b"user.x", b"x", XattrMode::Set),
        fs.fallocate(file, 0, 201 * KIB, Allocate::Room { keep_size: true }),
        fs.copy_range((outside, 0), (file, 0), 300 * KIB).map(drop),
        fs.mv((ROOT, "outside"), (inner, "moved"), RenameMode::Replace),
    ] {
        assert_eq!(errno(refused), Errno::DQUOT);
    }
    fs.write(file, 5, &[7; 100_000]).unwrap();
    fs.copy_range((outside, 0), (file, 0), 200 * KIB).unwrap();
    fs.mv((inner, "f"), (outer, "f"), RenameMode::Replace)
        .unwrap();
    assert_eq!([outer, inner].map(|it| fs.used(it)), [203 * KIB, KIB]);
    fs.set(outer, quota(KIB));
    fs.truncate(file, KIB).unwrap();
    fs.unlink(outer, b"f").unwrap();
    fs.rmdir(outer, b"inner").unwrap();
    fs.forget(inner, 1).unwrap();
    assert_eq!(
        (fs.used(outer), fs.pool().datasets().list().unwrap().len()),
        (KIB, 1)
    );
}

#[test]
fn only_single_files_empty_directories_and_whole_datasets_cross_an_edge() {
    let fs = Scratch::new();
    let [one, other] =
        ["one", "other"].map(|name| fs.dataset(ROOT, name, DatasetChange::default()));
    let (file, plain) = (fs.stored(one, "f", 8 * KIB), fs.directory(one, "plain"));
    assert_eq!(errno(fs.link(file, other, b"f")), Errno::XDEV);
    for (from, to, gain_bytes) in [(one, other, KIB), (other, one, 0)] {
        fs.mv((from, "plain"), (to, "plain"), RenameMode::Replace)
            .unwrap();
        assert_eq!(fs.used(other), KIB + gain_bytes);
    }
    fs.link(file, plain, b"twin").unwrap();
    assert_eq!(
        errno(fs.mv((one, "plain"), (ROOT, "plain"), RenameMode::Replace)),
        Errno::XDEV
    );
    assert_eq!(
        errno(fs.mv((one, "f"), (other, "f"), RenameMode::Replace)),
        Errno::XDEV
    );
    let refusal = fs
        .change_dataset(plain, DatasetCommand::Create(quota(1)), &())
        .unwrap_err();
    assert!(
        refusal
            .to_string()
            .contains("'one/plain/twin' has a hard link outside it, 'one/f'"),
        "{refusal}"
    );
    fs.mv((ROOT, "one"), (other, "one"), RenameMode::Replace)
        .unwrap();
    assert_eq!(fs.used(other), 13 * KIB);
    fs.change_dataset(one, DatasetCommand::Remove, &()).unwrap();
    assert_eq!(fs.used(other), 13 * KIB);
    fs.link(file, other, b"f").unwrap();

    let deepest =
        (1..MAX_DATASET_DEPTH).fold(other, |above, _| fs.dataset(above, "in", quota(1 << 30)));
    let refusal = fs.change_dataset(
        fs.directory(deepest, "in"),
        DatasetCommand::Create(quota(1)),
        &(),
    );
    assert!(refusal.unwrap_err().to_string().contains("at most 8"));
}

/// Stops a command once it is counting.
struct Stop;

impl Watch for Stop {
    fn progress(&self, phase: &str, _: u64, _: u64) -> bool {
        phase != "counting"
    }
}

#[test]
fn a_diff_has_every_file_of_a_dataset_that_is_still_coming_back_under_the_snapshots() {
    let fs = Scratch::new();
    fs.snapshot("before");
    let top = fs.dataset(ROOT, "top", snapshots(false));
    (0..1000).for_each(|number| _ = fs.file(top, &number.to_string()));
    assert_eq!(
        errno(fs.change_dataset(top, DatasetCommand::Remove, &Stop)),
        Errno::INTR
    );
    let mut all = Vec::new();
    let mut take = |found| {
        all.push(found);
        Ok(())
    };
    mendfs::pool::snapshots::diff(fs.pool(), (b"before", None), &(), &mut take).unwrap();
    assert_eq!(
        mendfs::pool::snapshots::DiffReport::of(all.concat())
            .changes
            .len(),
        1001
    );
}

#[test]
fn a_tree_may_be_rearranged_while_it_becomes_a_dataset_and_that_goes_on_after_a_remount() {
    let (mut fs, mut rng) = (Scratch::new(), fastrand::Rng::with_seed(1));
    let (top, outside) = (fs.directory(ROOT, "top"), fs.directory(ROOT, "outside"));
    let mut directories = vec![top];
    for number in 0..200 {
        let directory = fs.directory(*rng.choice(&directories).unwrap(), &number.to_string());
        fs.file(directory, "file");
        directories.push(directory);
    }
    let create = DatasetCommand::Create(snapshots(false));
    assert_eq!(errno(fs.change_dataset(top, create, &Stop)), Errno::INTR);
    fs.reopen(Access::Write);
    let mut links = 0;
    while fs.pool().datasets().settle_step().unwrap() {
        let (number, to) = (rng.usize(..200), *rng.choice(&directories).unwrap());
        let (moved, name) = (directories[number + 1], number.to_string());
        let outcome = fs.mv(
            (fs.stat(moved).parent, &name),
            (to, &name),
            RenameMode::Replace,
        );
        assert!(outcome.is_ok() || errno(outcome) == Errno::INVAL);
        let file = fs.ino(moved, "file");
        assert_eq!(errno(fs.link(file, outside, b"link")), Errno::XDEV);
        fs.link(file, to, format!("link{links}").as_bytes())
            .unwrap();
        links += 1;
    }
    assert!(links > 100);
    assert_eq!(fs.used(top), (401 + links) * KIB);
    assert_eq!(paths(&fs.snapshot("after")), ["outside/", "top/"]);
}

#[test]
fn snapshots_have_a_dataset_as_its_setting_was_when_they_were_taken() {
    let fs = Scratch::new();
    let top = fs.dataset(ROOT, "top", snapshots(true));
    let early = fs.stored(top, "early", 400 * KIB);
    fs.setxattr(early, b"user.x", b"x", XattrMode::Set).unwrap();
    let on = fs.snapshot("on");
    fs.set(top, snapshots(false));
    fs.stored(top, "brief", 900 * KIB);
    fs.stored(top, "moved", 800 * KIB);
    fs.stored(top, "stays", 5);
    let off = fs.snapshot("off");
    fs.mv((top, "moved"), (ROOT, "moved"), RenameMode::Replace)
        .unwrap();
    for (parent, name) in [(top, "early"), (top, "brief"), (ROOT, "moved")] {
        fs.unlink(parent, name.as_bytes()).unwrap();
    }
    fs.set(top, snapshots(true));
    assert_eq!(paths(&fs.snapshot("again")), ["top/", "top/stays 5"]);
    assert_eq!(paths(&on), ["top/", "top/early 409600"]);
    assert_eq!(on.getxattr(early, b"user.x").unwrap(), b"x");
    assert_eq!(paths(&off), ["top/"]);
    assert_eq!(fs.pool().status().snapshot_bytes, 400 * KIB);
}

#[test]
fn a_rollback_leaves_alone_what_has_or_had_no_snapshots() {
    let fs = Scratch::new();
    let (later, former) = (
        fs.directory(ROOT, "later"),
        fs.dataset(ROOT, "former", snapshots(false)),
    );
    let replaced = fs.directory(ROOT, "replaced");
    for (parent, name) in [
        (later, "deleted"),
        (former, "kept"),
        (ROOT, "moved"),
        (replaced, "old"),
    ] {
        fs.stored(parent, name, 3);
    }
    fs.snapshot("then");
    fs.change_dataset(later, DatasetCommand::Create(snapshots(false)), &())
        .unwrap();
    fs.change_dataset(former, DatasetCommand::Remove, &())
        .unwrap();
    fs.unlink(later, b"deleted").unwrap();
    fs.mv((ROOT, "moved"), (later, "moved"), RenameMode::Replace)
        .unwrap();
    fs.unlink(replaced, b"old")
        .and_then(|()| fs.rmdir(ROOT, b"replaced"))
        .unwrap();
    fs.forget(replaced, 1).unwrap();
    let [new, replacement] = ["new", "replaced"].map(|name| fs.directory(ROOT, name));
    for parent in [new, replacement] {
        fs.stored(parent, "goes", 1);
        fs.stored(fs.dataset(parent, "off", snapshots(false)), "stays", 2);
    }
    assert!(
        fs.back_to("then", "later")
            .unwrap_err()
            .to_string()
            .contains("snapshots=off")
    );
    fs.back_to("then", "/").unwrap();
    let aside = format!("replaced.before-rollback-{replacement}");
    assert_eq!(
        paths(&fs).join(", ").replace(&aside, "ASIDE"),
        "former/, former/kept 3, later/, later/moved 3, moved 3, new/, new/off/, new/off/stays 2, \
         ASIDE/, ASIDE/off/, ASIDE/off/stays 2, replaced/, replaced/old 3"
    );
}

#[test]
fn a_rollback_may_pass_a_quota_and_bring_back_a_link_across_an_edge_but_a_restore_may_not() {
    let fs = Scratch::new();
    let top = fs.directory(ROOT, "top");
    let linked = fs.stored(top, "linked", 8 * KIB);
    fs.stored(top, "large", 100 * KIB);
    fs.link(linked, ROOT, b"twin").unwrap();
    let then = paths(&fs.snapshot("then"));
    fs.unlink(ROOT, b"twin")
        .and_then(|()| fs.unlink(top, b"large"))
        .unwrap();
    fs.change_dataset(top, DatasetCommand::Create(quota(50 * KIB)), &())
        .unwrap();
    let restore = Restore {
        snapshot: "then".into(),
        path: "top/large".into(),
        to: None,
        mountpoints: Vec::new(),
    };
    assert!(
        fs.restore(&restore, &())
            .unwrap_err()
            .to_string()
            .contains("quota")
    );
    assert_eq!(fs.used(top), 10 * KIB);
    fs.back_to("then", "/").unwrap();
    assert_eq!((paths(&fs), fs.used(top)), (then, 102 * KIB));
    fs.set(top, snapshots(false));
    assert_eq!(paths(&fs.snapshot("off")), ["top/", "twin 8192"]);
    fs.unlink(ROOT, b"twin").unwrap();
    assert_eq!(paths(&fs.snapshot("alone")), ["top/"]);
    assert_eq!(fs.used(top), 111 * KIB);
}

#[test]
fn a_rollback_loses_nothing_to_a_directory_that_has_taken_the_name_of_another() {
    let fs = Scratch::new();
    fs.stored(fs.directory(ROOT, "photos"), "old", 3);
    let downloads = fs.dataset(ROOT, "downloads", snapshots(false));
    fs.snapshot("then");
    fs.mv((ROOT, "photos"), (ROOT, "photos.old"), RenameMode::Replace)
        .unwrap();
    let photos = fs.dataset(ROOT, "photos", snapshots(false));
    fs.rmdir(ROOT, b"downloads")
        .and_then(|()| fs.forget(downloads, 1))
        .unwrap();
    for top in [photos, fs.directory(ROOT, "downloads")] {
        fs.stored(top, "new", 2);
    }
    for _ in 0..2 {
        fs.back_to("then", "/").unwrap();
        assert_eq!(
            paths(&fs)
                .join(", ")
                .replace(&format!(".from-snapshot-{photos}"), "+"),
            "downloads/, downloads/new 2, photos+/, photos+/old 3, photos/, photos/new 2"
        );
    }
}

#[test]
fn links_and_xattrs_count_and_a_file_that_is_replaced_makes_room_for_its_successor() {
    let fs = Scratch::new();
    let top = fs.dataset(ROOT, "top", quota(100 * KIB));
    let (old, new) = (
        fs.stored(top, "f", 60 * KIB),
        fs.stored(ROOT, "f", 64 * KIB),
    );
    let set = |ino: Ino, len_bytes: usize| {
        fs.setxattr(ino, b"user.kib", &vec![1; len_bytes - 8], XattrMode::Set)
    };
    assert_eq!(errno(set(old, 4096)), Errno::DQUOT);
    set(old, 1024).and_then(|()| set(new, 64)).unwrap();
    assert_eq!(fs.used(top), (1 + 61 + 16) * KIB);
    fs.mv((ROOT, "f"), (top, "f"), RenameMode::Replace).unwrap();
    assert_eq!(fs.used(top), (1 + 65 + 1) * KIB);
    let links =
        (0..100).take_while(|index| fs.link(new, top, format!("{index}").as_bytes()).is_ok());
    assert_eq!((links.count(), fs.used(top)), (33, 100 * KIB));
    fs.removexattr(new, b"user.kib").unwrap();
    assert_eq!(fs.used(top), 99 * KIB);
}
