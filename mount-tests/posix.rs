//! The corners of POSIX that real programs lean on, through the kernel.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File, FileTimes, TryLockError};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use rustix::fs::{CWD, FallocateFlags, RenameFlags, SeekFrom, fallocate, renameat_with, seek};
use rustix::io::Errno;

use crate::harness::*;

fn open_new(path: &Path) -> File {
    File::create_new(path).unwrap()
}

fn remount(pool: &mut Pool) {
    pool.unmount();
    pool.forget_state();
    pool.mount();
}

#[test]
fn times_that_were_set_outlast_buffered_writes() {
    let mut pool = Pool::mounted(&[]);
    let then = SystemTime::UNIX_EPOCH + Duration::new(1_000_000_000, 123_456_789);
    let mut file = open_new(&pool.path("file"));
    file.write_all(&noise(1, 3 * MIB + 5)).unwrap();
    file.set_times(FileTimes::new().set_modified(then).set_accessed(then))
        .unwrap();
    drop(file);
    remount(&mut pool);
    let metadata = pool.path("file").metadata().unwrap();
    assert_eq!(metadata.modified().unwrap(), then);
    assert_eq!(metadata.accessed().unwrap(), then);
}

#[test]
fn seek_hole_never_hides_fresh_data() {
    let pool = Pool::mounted(&[]);
    let file = open_new(&pool.path("file"));
    file.set_len(64 << 20).unwrap();
    for offset in [40 << 20, (8 << 20) + 5, 0] {
        file.write_all_at(&noise(offset, 5000), offset).unwrap();
        assert_eq!(seek(&file, SeekFrom::Data(offset)), Ok(offset));
        assert!(seek(&file, SeekFrom::Hole(offset)).unwrap() >= offset + 5000);
    }
    file.sync_all().unwrap();
    assert!(seek(&file, SeekFrom::Hole(0)).unwrap() <= 1 << 20);
    assert!(seek(&file, SeekFrom::Data(1 << 20)).unwrap() >= 7 << 20);
    assert_eq!(seek(&file, SeekFrom::Data(41 << 20)), Err(Errno::NXIO));
}

#[test]
fn odd_names_are_kept_byte_for_byte() {
    let mut pool = Pool::mounted(&[]);
    let names: [&[u8]; 10] = [
        b"\xff\xfe",
        b"case",
        b"CASE",
        "caf\u{e9}".as_bytes(),
        "cafe\u{301}".as_bytes(),
        b"two\nlines",
        b"'; DROP TABLE \"entries\"; --",
        b"1",
        b"1.0",
        &[b'n'; 255],
    ];
    let paths = names.map(|name| PathBuf::from(OsStr::from_bytes(name)));
    for (path, name) in paths.iter().zip(names) {
        fs::write(pool.path(path), name).unwrap();
    }
    let error = fs::write(pool.path("n".repeat(256)), "").unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::ENAMETOOLONG));

    remount(&mut pool);
    assert_eq!(Tree::names(&pool.mountpoint), BTreeSet::from(paths.clone()));
    for (path, name) in paths.iter().zip(names) {
        assert_eq!(fs::read(pool.path(path)).unwrap(), name);
    }
}

#[test]
fn listing_shows_each_untouched_entry_once_while_others_change() {
    let pool = Pool::mounted(&[]);
    pool.shell("touch {0..999}-{kept,gone}").succeeds();
    let mut kept = Vec::new();
    for (n, entry) in fs::read_dir(&pool.mountpoint).unwrap().enumerate() {
        let name = entry.unwrap().file_name().into_string().unwrap();
        if name.ends_with("kept") {
            kept.push(name);
        }
        if n < 1000 {
            let [old, new] = [format!("{}-gone", n * 7 % 1000), format!("{n}-new")];
            fs::rename(pool.path(old), pool.path(new)).unwrap();
        }
    }
    assert_eq!(kept.len(), 1000);
    assert_eq!(BTreeSet::from_iter(kept).len(), 1000);
}

#[test]
fn unlinked_file_reads_until_closed_and_its_space_returns_even_after_a_crash() {
    let mut pool = Pool::mounted(&[]);
    let stored_mib = |pool: &Pool| number(&pool.status(), "compressed_bytes") >> 20;
    let [closed, crashed] = [1, 2].map(|seed| {
        let mut file = open_new(&pool.path("file"));
        file.write_all(&noise(seed, 8 * MIB)).unwrap();
        fs::remove_file(pool.path("file")).unwrap();
        file.sync_all().unwrap();
        file
    });
    // Opening it afresh, and past the kernel's cache, makes the daemon serve it.
    rustix::fs::fadvise(&closed, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    let path = format!("/proc/thread-self/fd/{}", closed.as_raw_fd());
    assert!(fs::read(path).unwrap() == noise(1, 8 * MIB));
    assert_eq!(closed.metadata().unwrap().nlink(), 0);
    assert_eq!(stored_mib(&pool), 16);

    drop(closed);
    eventually("the closed file's space returns", || {
        pool.sync();
        stored_mib(&pool) == 8
    });
    pool.kill();
    drop(crashed);
    pool.mount();
    eventually("the crashed file's space returns", || {
        stored_mib(&pool) == 0
    });
    pool.unmount();
    pool.fsck(0);
}

#[test]
fn writes_through_a_shared_mapping_last() {
    let mut pool = Pool::mounted(&[]);
    let file = open_new(&pool.path("file"));
    let bytes = noise(1, MIB + 100);
    file.set_len(bytes.len() as u64).unwrap();
    // SAFETY: the mapping is as long as `bytes` and the file, and is ours alone.
    unsafe {
        let (access, fd) = (libc::PROT_READ | libc::PROT_WRITE, file.as_raw_fd());
        let map = libc::mmap(
            std::ptr::null_mut(),
            bytes.len(),
            access,
            libc::MAP_SHARED,
            fd,
            0,
        );
        assert_ne!(map, libc::MAP_FAILED);
        drop(file);
        map.cast::<u8>().copy_from(bytes.as_ptr(), bytes.len());
        assert_eq!(libc::munmap(map, bytes.len()), 0);
    }
    remount(&mut pool);
    assert!(fs::read(pool.path("file")).unwrap() == bytes);
}

#[test]
fn locks_keep_others_out() {
    let pool = Pool::mounted(&[]);
    let first = open_new(&pool.path("file"));
    let second = File::open(pool.path("file")).unwrap();
    first.lock().unwrap();
    assert!(matches!(second.try_lock(), Err(TryLockError::WouldBlock)));
    drop(first);
    second.try_lock().unwrap();

    // SQLite takes byte-range locks.
    let script = "sqlite3 db 'CREATE TABLE t (a); BEGIN EXCLUSIVE' '.shell sqlite3 db .tables'";
    pool.shell(script).run().says("database is locked");
}

#[test]
fn fallocate_append_and_copy_file_range_work() {
    let mut pool = Pool::mounted(&[]);
    let mut bytes = noise(1, MIB);
    let mut file = open_new(&pool.path("file"));
    file.write_all(&bytes).unwrap();
    fallocate(&file, FallocateFlags::empty(), 0, 2 << 20).unwrap();
    bytes.resize(2 * MIB, 0);
    fallocate(&file, FallocateFlags::KEEP_SIZE, 0, 3 << 20).unwrap();
    let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    fallocate(&file, punch, 1000, 300_000).unwrap();
    bytes[1000..301_000].fill(0);

    let appenders = [(); 2].map(|()| {
        File::options()
            .append(true)
            .open(pool.path("file"))
            .unwrap()
    });
    for n in 0..10 {
        (&appenders[n % 2]).write_all(&[n as u8; 77]).unwrap();
        bytes.extend([n as u8; 77]);
    }
    let copy = open_new(&pool.path("copy"));
    let mut offset = 0;
    while rustix::fs::copy_file_range(&file, Some(&mut offset), &copy, None, MIB).unwrap() > 0 {}
    drop((file, appenders, copy));

    remount(&mut pool);
    assert!(fs::read(pool.path("file")).unwrap() == bytes);
    assert!(fs::read(pool.path("copy")).unwrap() == bytes);
}

#[test]
fn every_rename_mode_works() {
    let mut pool = Pool::mounted(&[]);
    pool.shell("echo a > a; mkdir -p dir/b; echo inner > dir/b/inner")
        .succeeds();
    let rename = |from, to, flags| renameat_with(CWD, pool.path(from), CWD, pool.path(to), flags);
    assert_eq!(
        rename("a", "dir/b/inner", RenameFlags::NOREPLACE),
        Err(Errno::EXIST)
    );
    assert_eq!(rename("a", "b", RenameFlags::WHITEOUT), Ok(()));
    pool.shell("test -c a -a $(stat -c %t%T a) = 00").succeeds();
    assert_eq!(rename("b", "c", RenameFlags::NOREPLACE), Ok(()));
    assert_eq!(rename("c", "dir/b", RenameFlags::EXCHANGE), Ok(()));
    remount(&mut pool);
    let found = pool.shell("cat dir/b c/inner; stat -c %h . dir").succeeds();
    assert_eq!(found.stdout, "a\ninner\n4\n2\n");
}

/// What NFS hands to its clients: the inode number and its generation.
#[repr(C)]
#[derive(Clone, Debug, PartialEq)]
struct FileHandle {
    len_bytes: u32,
    kind: i32,
    bytes: [u8; 32],
}

impl FileHandle {
    fn of(path: &Path) -> FileHandle {
        let file = File::open(path).unwrap();
        let mut handle = FileHandle {
            len_bytes: 32,
            kind: 0,
            bytes: [0; 32],
        };
        let (fd, mut mount_id) = (file.as_raw_fd(), 0);
        // SAFETY: `handle` is laid out as a `struct file_handle`, and states its room.
        let result = unsafe {
            let (call, empty) = (libc::SYS_name_to_handle_at, c"".as_ptr());
            libc::syscall(
                call,
                fd,
                empty,
                &raw mut handle,
                &raw mut mount_id,
                libc::AT_EMPTY_PATH,
            )
        };
        assert_eq!(result, 0);
        handle
    }

    fn read(&self, mountpoint: &Path) -> std::io::Result<String> {
        let mount = File::open(mountpoint)?;
        // SAFETY: the kernel only reads the handle, and the new descriptor is ours.
        let file = unsafe {
            let (call, flags) = (
                libc::SYS_open_by_handle_at,
                libc::O_RDONLY | libc::O_CLOEXEC,
            );
            match libc::syscall(call, mount.as_raw_fd(), &raw const *self, flags) {
                -1 => return Err(std::io::Error::last_os_error()),
                fd => <File as std::os::fd::FromRawFd>::from_raw_fd(fd as i32),
            }
        };
        std::io::read_to_string(file)
    }
}

#[test]
fn inode_numbers_and_file_handles_are_stable_across_mounts() {
    let mut pool = Pool::mounted(&[]);
    pool.shell("mkdir dir; echo kept > dir/kept; echo gone > gone")
        .succeeds();
    let [kept, gone] = ["dir/kept", "gone"].map(|name| FileHandle::of(&pool.path(name)));
    let inodes = |pool: &Pool| pool.shell("stat -c %i . dir dir/kept").succeeds().stdout;
    let before = inodes(&pool);
    fs::remove_file(pool.path("gone")).unwrap();

    remount(&mut pool);
    fs::write(pool.path("newer"), "newer").unwrap();
    assert_eq!(kept.read(&pool.mountpoint).unwrap(), "kept\n");
    let error = gone.read(&pool.mountpoint).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::ESTALE));
    assert_eq!(FileHandle::of(&pool.path("dir/kept")), kept);
    assert_eq!(inodes(&pool), before);
}
