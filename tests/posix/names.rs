use mendfs::fs::RenameMode::{Exchange, NoReplace, Replace};
use rustix::fs::FileType;

use super::*;

#[test]
fn names_are_kept_byte_for_byte_up_to_255_bytes() {
    let mut fs = Scratch::new();
    let names: [&[u8]; 7] = [
        b"a",
        b"A",
        b"\xff\xfe",
        b"two\nlines'\"",
        b"\xc3\xa9",
        b"e\xcc\x81",
        &[b'n'; 255],
    ];
    let made = names.map(|name| fs.create(ROOT, name, &NewInode::file(0o600)).unwrap());
    fs.reopen(Access::Write);
    assert_eq!(names.map(|name| fs.lookup(ROOT, name).unwrap()), made);

    let create = |name: &[u8]| errno(fs.create(ROOT, name, &NewInode::file(0o600)));
    assert_eq!(create(&[b'n'; 256]), Errno::NAMETOOLONG);
    assert_eq!(errno(fs.lookup(ROOT, &[b'n'; 256])), Errno::NAMETOOLONG);
    assert_eq!(create(b"a"), Errno::EXIST);
    assert_eq!(create(b""), Errno::NOENT);
    for name in [".", "..", "a/b", "a\0"] {
        assert_eq!(create(name.as_bytes()), Errno::INVAL);
    }
    assert_eq!(fs.inodes(), 8);
}

#[test]
fn symlinks_and_devices_keep_what_they_were_given() {
    let fs = Scratch::new();
    let link = fs.make(
        ROOT,
        "link",
        NewInode {
            umask: 0o77,
            ..NewInode::symlink(&[b'x'; 4095])
        },
    );
    assert_eq!((link.size_bytes, link.mode), (4095, 0o120777));
    assert_eq!(fs.readlink(link.ino).unwrap(), [b'x'; 4095]);
    let too_long = NewInode::symlink(&[b'x'; 4096]);
    assert_eq!(
        errno(fs.create(ROOT, b"long", &too_long)),
        Errno::NAMETOOLONG
    );

    let device = NewInode {
        rdev: 0x0103,
        ..NewInode::new(FileType::CharacterDevice, 0o666)
    };
    let device = fs.stat(fs.make(ROOT, "null", device).ino);
    assert_eq!((device.mode, device.rdev), (0o020666, 0x0103));
    assert_eq!(errno(fs.readlink(device.ino)), Errno::INVAL);
    assert_eq!(errno(fs.write(device.ino, 0, b"x")), Errno::INVAL);
}

#[test]
fn removal_checks_the_kind_and_emptiness() {
    let fs = Scratch::new();
    let directory = fs.directory(ROOT, "d");
    let file = fs.file(directory, "f");
    assert_eq!(fs.stat(ROOT).nlink, 3);
    assert_eq!(errno(fs.unlink(ROOT, b"d")), Errno::ISDIR);
    assert_eq!(errno(fs.rmdir(ROOT, b"d")), Errno::NOTEMPTY);
    assert_eq!(errno(fs.rmdir(directory, b"f")), Errno::NOTDIR);
    assert_eq!(errno(fs.lookup(file, b"x")), Errno::NOTDIR);
    assert_eq!(errno(fs.link(directory, ROOT, b"again")), Errno::PERM);
    fs.unlink(directory, b"f").unwrap();
    fs.rmdir(ROOT, b"d").unwrap();
    assert_eq!((fs.stat(ROOT).nlink, fs.stat(directory).nlink), (2, 0));
    assert_eq!(
        errno(fs.create(directory, b"late", &NewInode::file(0))),
        Errno::NOENT
    );
}

#[test]
fn rename_replaces_only_what_it_may() {
    let fs = Scratch::new();
    let (one, two) = (fs.file(ROOT, "one"), fs.file(ROOT, "two"));
    let full = fs.directory(ROOT, "full");
    let empty = fs.directory(full, "empty");
    fs.directory(ROOT, "d");
    let refusal = |from, to, mode| errno(fs.mv((ROOT, from), to, mode));
    assert_eq!(refusal("one", (ROOT, "two"), NoReplace), Errno::EXIST);
    assert_eq!(refusal("one", (ROOT, "none"), Exchange), Errno::NOENT);
    assert_eq!(refusal("one", (ROOT, "d"), Replace), Errno::ISDIR);
    assert_eq!(refusal("d", (ROOT, "one"), Replace), Errno::NOTDIR);
    assert_eq!(refusal("d", (ROOT, "full"), Replace), Errno::NOTEMPTY);
    assert_eq!(refusal("full", (empty, "loop"), Replace), Errno::INVAL);
    assert_eq!(refusal("full", (full, "empty"), Exchange), Errno::INVAL);
    assert_eq!(
        errno(fs.mv((full, "empty"), (ROOT, "full"), Exchange)),
        Errno::INVAL
    );

    fs.mv((ROOT, "one"), (ROOT, "two"), Replace).unwrap();
    assert_eq!((fs.ino(ROOT, "two"), fs.stat(two).nlink), (one, 0));
    assert_eq!(errno(fs.lookup(ROOT, b"one")), Errno::NOENT);
    fs.mv((ROOT, "d"), (full, "empty"), Replace).unwrap();
    assert_eq!([ROOT, full, empty].map(|ino| fs.stat(ino).nlink), [3, 3, 0]);
}

#[test]
fn renaming_onto_another_link_of_the_same_file_changes_nothing() {
    let fs = Scratch::new();
    let file = fs.file(ROOT, "a");
    let linked = fs.link(file, ROOT, b"b").unwrap();
    fs.mv((ROOT, "a"), (ROOT, "b"), Replace).unwrap();
    assert_eq!((fs.ino(ROOT, "a"), fs.ino(ROOT, "b")), (file, file));
    assert_eq!(fs.stat(file), linked);
}

#[test]
fn moves_and_exchanges_carry_parents_and_link_counts() {
    let fs = Scratch::new();
    let (left, right) = (fs.directory(ROOT, "left"), fs.directory(ROOT, "right"));
    let (directory, file) = (fs.directory(left, "x"), fs.file(right, "y"));
    fs.mv((left, "x"), (right, "y"), Exchange).unwrap();
    assert_eq!((fs.ino(left, "x"), fs.ino(right, "y")), (file, directory));
    assert_eq!(
        (fs.ino(directory, ".."), fs.stat(file).parent),
        (right, left)
    );
    assert_eq!([left, right].map(|ino| fs.stat(ino).nlink), [2, 3]);
    assert_eq!(
        fs.read_dir(left, 2, 9).unwrap()[0].kind,
        FileType::RegularFile
    );

    fs.mv((right, "y"), (ROOT, "z"), NoReplace).unwrap();
    assert_eq!([ROOT, right].map(|ino| fs.stat(ino).nlink), [5, 2]);
    assert_eq!((fs.ino(directory, ".."), fs.ino(ROOT, "..")), (ROOT, ROOT));
}

#[test]
fn a_listing_meets_each_entry_once_while_the_directory_changes() {
    let fs = Scratch::new();
    let names: Vec<String> = (0..30).map(|number| number.to_string()).collect();
    names.iter().for_each(|name| _ = fs.file(ROOT, name));
    let (mut seen, mut cookie) = (Vec::new(), 0);
    while let Some(entry) = fs.read_dir(ROOT, cookie, 1).unwrap().pop() {
        let name = String::from_utf8(entry.name).unwrap();
        match name.parse::<u32>().map(|number| number % 3) {
            Ok(0) => fs.unlink(ROOT, name.as_bytes()).unwrap(),
            Ok(1) => fs
                .mv((ROOT, &name), (ROOT, &format!("{name}.old")), Replace)
                .unwrap(),
            Ok(_) => {
                fs.file(ROOT, "new");
                fs.mv((ROOT, "new"), (ROOT, &name), Replace).unwrap();
            }
            Err(_) => {}
        }
        cookie = entry.cookie;
        seen.push(name);
    }
    assert_eq!(seen[..2], [".", ".."]);
    assert_eq!(seen[2..], names);
}
