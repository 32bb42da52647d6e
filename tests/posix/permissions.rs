use mendfs::fs::XattrMode::{Create, Replace, Set};
use mendfs::fs::{ACCESS_ACL, DEFAULT_ACL, MAX_XATTR_BYTES, SetAttr};

use super::*;

fn acl(entries: &[(u8, u8)]) -> Vec<u8> {
    let entries = entries
        .iter()
        .flat_map(|&(tag, bits)| [tag, 0, bits, 0, 9, 0, 0, 0]);
    [2, 0, 0, 0].into_iter().chain(entries).collect()
}

/// An ACL that names a user, with these bits for the owner, the mask and others.
fn extended_acl(owner: u8, mask: u8, other: u8) -> Vec<u8> {
    acl(&[(1, owner), (2, 7), (4, 5), (0x10, mask), (0x20, other)])
}

#[test]
fn xattrs_obey_their_modes_and_limits() {
    let fs = Scratch::new();
    let set = |name: &[u8], value: &[u8], mode| fs.setxattr(ROOT, name, value, mode);
    assert_eq!(errno(set(b"user.a", b"", Replace)), Errno::NODATA);
    set(b"user.a", b"", Create).unwrap();
    assert_eq!(errno(set(b"user.a", b"", Create)), Errno::EXIST);
    set(b"user.a", &vec![1; MAX_XATTR_BYTES], Replace).unwrap();
    assert_eq!(
        errno(set(b"user.a", &vec![2; MAX_XATTR_BYTES + 1], Set)),
        Errno::TOOBIG
    );
    assert_eq!(
        fs.getxattr(ROOT, b"user.a").unwrap(),
        vec![1; MAX_XATTR_BYTES]
    );
    assert_eq!(errno(set(b"other.a", b"", Set)), Errno::OPNOTSUPP);
    assert_eq!(errno(set(b"user.", b"", Set)), Errno::INVAL);
    fs.removexattr(ROOT, b"user.a").unwrap();
    assert_eq!(errno(fs.removexattr(ROOT, b"user.a")), Errno::NODATA);

    let long_name = |number: u32| format!("user.{number:0250}").into_bytes();
    (0..256).for_each(|number| set(&long_name(number), b"", Create).unwrap());
    assert_eq!(errno(set(b"user.b", b"", Set)), Errno::NOSPC);
    assert_eq!(fs.listxattr(ROOT).unwrap().len(), 256);
}

#[test]
fn the_mode_and_the_access_acl_follow_each_other() {
    let fs = Scratch::new();
    let file = fs.file(ROOT, "f");
    fs.setxattr(file, ACCESS_ACL, &extended_acl(6, 7, 1), Set)
        .unwrap();
    assert_eq!(fs.stat(file).mode, 0o100671);
    fs.setattr(
        file,
        &SetAttr {
            mode: Some(0o420),
            ..SetAttr::default()
        },
    )
    .unwrap();
    assert_eq!(
        fs.getxattr(file, ACCESS_ACL).unwrap(),
        extended_acl(4, 2, 0)
    );

    fs.setxattr(file, ACCESS_ACL, &acl(&[(1, 7), (4, 5), (0x20, 4)]), Set)
        .unwrap();
    assert_eq!(fs.stat(file).mode, 0o100754);
    assert_eq!(errno(fs.getxattr(file, ACCESS_ACL)), Errno::NODATA);
}

#[test]
fn malformed_acls_are_refused() {
    let fs = Scratch::new();
    let file = fs.file(ROOT, "f");
    let malformed = [
        vec![],
        acl(&[]),
        acl(&[(4, 7), (1, 7), (0x20, 7)]),
        acl(&[(1, 8), (4, 7), (0x20, 7)]),
        acl(&[(1, 7), (2, 7), (4, 7), (0x20, 7)]),
        acl(&[(1, 7), (3, 7), (4, 7), (0x20, 7)]),
        [extended_acl(7, 7, 7), vec![0]].concat(),
    ];
    for value in malformed {
        assert_eq!(
            errno(fs.setxattr(file, ACCESS_ACL, &value, Set)),
            Errno::INVAL
        );
    }
    assert_eq!(
        errno(fs.setxattr(file, DEFAULT_ACL, &extended_acl(7, 7, 7), Set)),
        Errno::ACCESS
    );
    assert_eq!(fs.stat(file).mode, 0o100644);
}

#[test]
fn a_default_acl_is_inherited_in_place_of_the_umask() {
    let fs = Scratch::new();
    let masked = |new| NewInode {
        umask: 0o077,
        ..new
    };
    assert_eq!(
        fs.make(ROOT, "plain", masked(NewInode::file(0o666))).mode,
        0o100600
    );

    fs.setxattr(ROOT, DEFAULT_ACL, &extended_acl(7, 7, 5), Set)
        .unwrap();
    let file = fs.make(ROOT, "f", masked(NewInode::file(0o666)));
    assert_eq!(file.mode, 0o100664);
    assert_eq!(
        fs.getxattr(file.ino, ACCESS_ACL).unwrap(),
        extended_acl(6, 6, 4)
    );
    assert_eq!(fs.listxattr(file.ino).unwrap(), [ACCESS_ACL]);
    let directory = fs.make(ROOT, "d", masked(NewInode::directory(0o750)));
    assert_eq!(directory.mode, 0o040750);
    assert_eq!(
        fs.getxattr(directory.ino, DEFAULT_ACL).unwrap(),
        extended_acl(7, 7, 5)
    );
    let link = fs.make(ROOT, "l", NewInode::symlink(b"f"));
    assert!(fs.listxattr(link.ino).unwrap().is_empty());
}

#[test]
fn a_setgid_directory_passes_on_its_group() {
    let fs = Scratch::new();
    let shared = fs
        .make(
            ROOT,
            "shared",
            NewInode {
                gid: 50,
                ..NewInode::directory(0o2775)
            },
        )
        .ino;
    let (file, directory) = (
        fs.stat(fs.file(shared, "f")),
        fs.stat(fs.directory(shared, "d")),
    );
    assert_eq!((file.gid, file.mode), (50, 0o100644));
    assert_eq!((directory.gid, directory.mode), (50, 0o042755));
}

#[test]
fn privileges_go_with_the_contents_or_the_owner() {
    let fs = Scratch::new();
    let [program, data] =
        [0o6755, 0o6644].map(|mode| fs.make(ROOT, &mode.to_string(), NewInode::file(mode)).ino);
    let dropped = [program, data, data].map(|file| fs.drop_set_id(file).unwrap());
    assert_eq!(dropped, [true, true, false]);
    assert_eq!(
        [program, data].map(|file| fs.stat(file).mode),
        [0o100755, 0o102644]
    );

    let chown = SetAttr {
        uid: Some(7),
        ..SetAttr::default()
    };
    let changes: [&dyn Fn(); 3] = [
        &|| _ = fs.write(program, 0, b"x").unwrap(),
        &|| _ = fs.truncate(program, 0).unwrap(),
        &|| _ = fs.setattr(program, &chown).unwrap(),
    ];
    for change in changes {
        fs.setxattr(program, b"security.capability", b"all", Create)
            .unwrap();
        change();
        assert!(fs.listxattr(program).unwrap().is_empty());
    }
}
