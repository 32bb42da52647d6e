use mendfs::fs::XattrMode;

use super::*;

#[test]
fn an_unlinked_file_lives_until_its_last_hold_is_given_back() {
    let fs = Scratch::new();
    let file = fs.file(ROOT, "f");
    fs.setxattr(file, b"user.a", b"1", XattrMode::Set).unwrap();
    fs.ino(ROOT, "f");
    fs.unlink(ROOT, b"f").unwrap();
    fs.write(file, 0, &[7; 100_000]).unwrap();
    fs.forget(file, 1).unwrap();
    assert_eq!(fs.read(file, 0, 1 << 20).unwrap(), vec![7; 100_000]);

    fs.forget(file, 1).unwrap();
    assert_eq!(errno(fs.lookup(file, b".")), Errno::STALE);
    assert_eq!(errno(fs.getxattr(file, b"user.a")), Errno::STALE);
    assert_eq!(fs.inodes(), 1);
}

#[test]
fn orphans_are_swept_by_the_next_writer_and_their_numbers_never_return() {
    let mut fs = Scratch::new();
    let file = fs.file(ROOT, "f");
    fs.write(file, 0, &[7; 100_000]).unwrap();
    fs.unlink(ROOT, b"f").unwrap();
    fs.reopen(Access::Read);
    assert_eq!(fs.inodes(), 2);
    assert_eq!(errno(fs.truncate(file, 0)), Errno::ROFS);
    fs.reopen(Access::Write);
    assert_eq!(fs.inodes(), 1);
    assert!(fs.file(ROOT, "f") > file);
}

#[test]
fn a_temporary_file_stays_only_if_it_is_linked() {
    let fs = Scratch::new();
    let [kept, dropped] = [(); 2].map(|()| fs.tmpfile(ROOT, &NewInode::file(0o600)).unwrap().ino);
    let directory = fs.directory(ROOT, "d");
    let linked = fs.link(kept, directory, b"kept").unwrap();
    assert_eq!((linked.nlink, linked.parent), (1, directory));
    fs.forget(kept, 2).unwrap();
    fs.forget(dropped, 1).unwrap();
    assert_eq!(fs.ino(directory, "kept"), kept);
    assert_eq!(errno(fs.getattr(dropped)), Errno::STALE);
}

#[test]
fn a_listing_holds_only_the_entries_that_were_accepted() {
    let fs = Scratch::new();
    let files = ["a", "b"].map(|name| fs.file(ROOT, name));
    fs.forget_all().unwrap();
    fs.read_dir_plus(ROOT, 0, 9, |entry, _| entry.name != b"b")
        .unwrap();
    fs.unlink(ROOT, b"a").unwrap();
    fs.unlink(ROOT, b"b").unwrap();
    assert_eq!(files.map(|file| fs.getattr(file).is_ok()), [true, false]);
}

#[test]
fn a_lookup_that_races_the_last_forget_gets_a_live_inode_or_none() {
    let fs = Scratch::new();
    for _ in 0..100 {
        let file = fs.file(ROOT, "f");
        std::thread::scope(|scope| {
            scope.spawn(|| {
                fs.unlink(ROOT, b"f").unwrap();
                fs.forget(file, 1).unwrap();
            });
            while fs.lookup(file, b".").is_ok() {
                fs.getattr(file).unwrap();
                fs.forget(file, 1).unwrap();
                std::thread::yield_now();
            }
        });
    }
    assert_eq!(fs.inodes(), 1);
}

#[test]
fn a_write_that_races_with_closing_is_kept_or_refused() {
    for _ in 0..10 {
        let mut fs = Scratch::new();
        let file = fs.file(ROOT, "log");
        let taken_bytes = std::thread::scope(|threads| {
            let writer = threads.spawn(|| {
                (0..)
                    .take_while(|at| fs.write(file, *at, b"x").is_ok())
                    .count()
            });
            while fs.stat(file).size_bytes == 0 {
                std::thread::yield_now();
            }
            fs.pool().close().unwrap();
            writer.join().unwrap()
        });
        fs.fs = None;
        fs.reopen(Access::Write);
        assert_eq!(fs.stat(file).size_bytes, taken_bytes as u64);
    }
}

#[test]
fn an_orphan_of_many_extents_is_out_of_reach_and_goes_whole() {
    let mut fs = Scratch::new();
    let file = fs.file(ROOT, "f");
    for page in 0..1000 {
        fs.write(file, page * 4096, b"apart").unwrap();
    }
    fs.unlink(ROOT, b"f").unwrap();
    assert_eq!(fs.lookup(file, b".").unwrap().allocated_bytes, 5000);
    fs.reopen(Access::Read);
    assert_eq!(errno(fs.lookup(file, b".")), Errno::STALE);
    fs.reopen(Access::Write);
    assert_eq!((fs.inodes(), fs.pool().status().logical_bytes), (1, 0));
}
