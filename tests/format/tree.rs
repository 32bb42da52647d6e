//! The tree in the sample pools. It uses no library's random numbers, which may change.

use mendfs::fs::{ACCESS_ACL, Allocate, Fs, NewInode, Seek, SetAttr, SetTime, XattrMode};
use mendfs::ids::Ino;
use mendfs::meta::{Inode, Time};
use rustix::fs::FileType;

const SPECIAL: [(&[u8], FileType, u32); 4] = [
    (b"fifo", FileType::Fifo, 0),
    (b"socket", FileType::Socket, 0),
    (b"char", FileType::CharacterDevice, 0x0103),
    (b"block", FileType::BlockDevice, 0x0801),
];
const ODD_NAME: &[u8] = b"\xff\n\"odd\"";
const BEFORE_1970: Time = Time {
    seconds: -86_400,
    nanos: 123_456_789,
};
const FAR_OFFSET: u64 = 1 << 40;

/// Half noise and half text, so that some frames are compressed and some aren't.
pub fn bytes(seed: u64, len_bytes: usize) -> Vec<u8> {
    let mut state = seed;
    let byte = |at: usize| {
        state = state
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1);
        if at < len_bytes / 2 {
            (state >> 56) as u8
        } else {
            b"two drives may go. "[at % 19]
        }
    };
    (0..len_bytes).map(byte).collect()
}

/// The owner, user 1234, the group, the mask and the others.
fn acl() -> Vec<u8> {
    let entries: [(u16, u16, u32); 5] = [
        (1, 6, !0),
        (2, 4, 1234),
        (4, 4, !0),
        (16, 4, !0),
        (32, 0, !0),
    ];
    let entry = |(tag, allowed, id): (u16, u16, u32)| {
        [
            &tag.to_le_bytes()[..],
            &allowed.to_le_bytes(),
            &id.to_le_bytes(),
        ]
        .concat()
    };
    2_u32
        .to_le_bytes()
        .into_iter()
        .chain(entries.into_iter().flat_map(entry))
        .collect()
}

pub fn file(fs: &Fs, parent: Ino, name: &[u8], data: &[u8]) -> Ino {
    let ino = fs.create(parent, name, &NewInode::file(0o644)).unwrap().ino;
    assert_eq!(fs.write(ino, 0, data).unwrap(), data.len());
    fs.fsync().unwrap();
    ino
}

/// Returns two files whose first blocks differ.
pub fn write_early(fs: &Fs) -> [Ino; 2] {
    let dir = fs
        .create(Ino::ROOT, b"dir", &NewInode::directory(0o2750))
        .unwrap()
        .ino;
    let first = file(fs, dir, b"first", &bytes(1, 70_000));
    let second = file(fs, dir, ODD_NAME, &bytes(2, 70_000));
    let edited = file(fs, Ino::ROOT, b"edited", &bytes(3, 40_000));
    fs.write(edited, 1000, &bytes(4, 500)).unwrap();
    fs.fallocate(edited, 20_000, 3000, Allocate::Zero { keep_size: true })
        .unwrap();
    fs.write(edited, FAR_OFFSET, b"far").unwrap();
    file(fs, Ino::ROOT, b"empty", b"");
    fs.link(first, Ino::ROOT, b"link").unwrap();
    fs.create(Ino::ROOT, b"symlink", &NewInode::symlink(b"dir/first"))
        .unwrap();
    for (name, kind, rdev) in SPECIAL {
        fs.create(
            dir,
            name,
            &NewInode {
                rdev,
                ..NewInode::new(kind, 0o600)
            },
        )
        .unwrap();
    }
    fs.setxattr(first, b"user.note", b"\0kept", XattrMode::Set)
        .unwrap();
    fs.setxattr(first, ACCESS_ACL, &acl(), XattrMode::Set)
        .unwrap();
    let set = SetAttr {
        uid: Some(1000),
        gid: Some(100),
        mtime: Some(SetTime::At(BEFORE_1970)),
        ..SetAttr::default()
    };
    fs.setattr(first, &set).unwrap();
    [first, second]
}

pub fn write_late(fs: &Fs) {
    file(fs, Ino::ROOT, b"late", &bytes(5, 20_000));
    file(fs, Ino::ROOT, b"small", &bytes(6, 300));
}

/// More than a block, little of which is noise.
fn large_bytes() -> Vec<u8> {
    let mut large = bytes(7, 1_100_000);
    large.resize(5 << 20, b'x');
    large
}

pub fn write_large(fs: &Fs) {
    file(fs, Ino::ROOT, b"large", &large_bytes());
}

pub fn check(fs: &Fs, has_large: bool) {
    let at = |parent: Ino, name: &[u8]| fs.lookup(parent, name).unwrap();
    let contents = |inode: &Inode| fs.read(inode.ino, 0, 8 << 20).unwrap();
    let names = |dir: Ino| -> Vec<Vec<u8>> {
        let entries = fs.read_dir(dir, 0, 100).unwrap().into_iter();
        entries
            .map(|entry| entry.name)
            .filter(|name| name[0] != b'.')
            .collect()
    };
    let mut top = vec!["dir", "edited", "empty", "link", "symlink", "late", "small"];
    if has_large {
        top.push("large");
        assert!(contents(&at(Ino::ROOT, b"large")) == large_bytes());
    }
    let top: Vec<&[u8]> = top.into_iter().map(str::as_bytes).collect();
    assert_eq!(names(Ino::ROOT), top);
    let dir = at(Ino::ROOT, b"dir");
    assert_eq!((dir.mode, dir.nlink, names(dir.ino).len()), (0o42750, 2, 6));

    let first = at(dir.ino, b"first");
    assert_eq!(first, at(Ino::ROOT, b"link"));
    assert_eq!(
        (first.mode, first.uid, first.gid, first.nlink),
        (0o100640, 1000, 100, 2)
    );
    assert_eq!(first.mtime, BEFORE_1970);
    assert_eq!(fs.getxattr(first.ino, b"user.note").unwrap(), b"\0kept");
    assert_eq!(fs.getxattr(first.ino, ACCESS_ACL).unwrap(), acl());
    assert_eq!(contents(&first), bytes(1, 70_000));
    assert_eq!(contents(&at(dir.ino, ODD_NAME)), bytes(2, 70_000));
    assert_eq!(contents(&at(Ino::ROOT, b"late")), bytes(5, 20_000));
    assert_eq!(contents(&at(Ino::ROOT, b"small")), bytes(6, 300));
    assert!(contents(&at(Ino::ROOT, b"empty")).is_empty());

    let edited = at(Ino::ROOT, b"edited").ino;
    let mut expected = bytes(3, 40_000);
    expected[1000..1500].copy_from_slice(&bytes(4, 500));
    expected[20_000..23_000].fill(0);
    assert_eq!(fs.read(edited, 0, 40_000).unwrap(), expected);
    assert_eq!(fs.seek(edited, 0, Seek::Hole).unwrap(), Some(20_000));
    assert_eq!(
        fs.seek(edited, 40_000, Seek::Data).unwrap(),
        Some(FAR_OFFSET)
    );
    assert_eq!(fs.read(edited, FAR_OFFSET, 10).unwrap(), &b"far"[..]);

    assert_eq!(
        fs.readlink(at(Ino::ROOT, b"symlink").ino).unwrap(),
        b"dir/first"
    );
    for (name, kind, rdev) in SPECIAL {
        let special = at(dir.ino, name);
        assert_eq!((special.kind(), special.rdev), (kind, rdev));
    }
}
