//! What container runtimes and SELinux ask of a filesystem.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::CWD;
use rustix::mount::{MoveMountFlags, OpenTreeFlags, move_mount, open_tree};

use crate::harness::*;

#[test]
fn an_overlay_keeps_its_upper_directory_in_a_pool() {
    let mut pool = Pool::mounted(&[]);
    let script = r#"
        mkdir -p lower/dir upper work ../merged
        echo old | tee lower/{moved,deleted,changed,dir/inside}
        overlay() { mount -t overlay none -o "lowerdir=$PWD/lower,upperdir=$PWD/upper,workdir=$PWD/work" ../merged; }
        overlay
        (cd ../merged; mv moved new; rm -r deleted dir; mkdir dir; echo new >> changed)
        umount ../merged
        test "$(stat -c '%F %t:%T' upper/moved)" = 'character special file 0:0'
        overlay
        (cd ../merged; test "$(find . | sort | xargs)" = '. ./changed ./dir ./new'; grep old new changed)
        umount ../merged"#;
    pool.shell(script).succeeds();
    pool.unmount();
    pool.fsck(0);
}

/// Shows `source` at `target`, with its users 0 and up as 100000 and up.
fn mount_id_mapped(scratch: &Scratch, source: &Path, target: &Path) -> std::io::Result<()> {
    let holder = scratch.shell("exec unshare --user sleep 300").start();
    let process = format!("/proc/{}", holder.pid().as_raw_nonzero());
    let users = |process: &str| fs::read_link(format!("{process}/ns/user")).unwrap();
    eventually("it has a namespace", || {
        users(&process) != users("/proc/self")
    });
    for map in ["uid_map", "gid_map"] {
        fs::write(format!("{process}/{map}"), "0 100000 65536").unwrap();
    }
    let namespace = File::open(format!("{process}/ns/user")).unwrap();
    let tree = open_tree(
        CWD,
        source,
        OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC,
    )?;
    let attributes = [libc::MOUNT_ATTR_IDMAP, 0, 0, namespace.as_raw_fd() as u64];
    // SAFETY: the path is terminated, and the attributes are as long as their given size.
    let set = unsafe {
        libc::syscall(
            libc::SYS_mount_setattr,
            tree.as_raw_fd(),
            c"".as_ptr(),
            libc::AT_EMPTY_PATH,
            attributes.as_ptr(),
            size_of_val(&attributes),
        )
    };
    match set {
        0 => Ok(move_mount(
            &tree,
            "",
            CWD,
            target.as_os_str().as_bytes(),
            MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH,
        )?),
        _ => Err(std::io::Error::last_os_error()),
    }
}

#[test]
fn an_id_mapped_mount_shifts_owners_where_the_kernel_has_them() {
    let mut pool = Pool::create(&[]);
    let (scratch, shifted) = (pool.scratch.clone(), pool.scratch.dir("shifted"));
    pool.mount_with(&["-o", "allow_other,noidmap"]);
    assert!(mount_id_mapped(&scratch, &pool.mountpoint, &shifted).is_err());
    pool.unmount();

    pool.mount_with(&["-o", "allow_other"]);
    let release = rustix::system::uname()
        .release()
        .to_string_lossy()
        .into_owned();
    let version = Vec::from_iter(
        release
            .split('.')
            .take(2)
            .map(|part| part.parse::<u32>().unwrap()),
    );
    let mounted = mount_id_mapped(&scratch, &pool.mountpoint, &shifted);
    assert_eq!(mounted.is_ok(), version[..] >= [6, 12][..], "{mounted:?}");
    if mounted.is_ok() {
        pool.shell("install -d -o 7 -g 7 own").succeeds();
        let script = "
            as() { setpriv --reuid=$1 --regid=$1 --clear-groups sh -c \"$2\"; }
            as 100007 'echo x > own/file; chmod 4755 own/file; echo y >> own/file'
            if as 100008 'echo z >> own/file'; then exit 1; fi";
        shell(&shifted, script).succeeds();
        let [inside, outside] =
            [&shifted, &pool.mountpoint].map(|top| top.join("own/file").metadata().unwrap());
        assert_eq!(
            (inside.uid(), outside.uid(), outside.mode() & 0o7777),
            (100_007, 7, 0o755)
        );
        scratch.shell("umount -i shifted").succeeds();
    }
    pool.unmount();
}

/// The kernel's side of it needs a policy, so this looks at what the kernel is given.
#[test]
fn a_label_goes_to_a_kernel_that_has_selinux_and_to_no_other() {
    let mut pool = Pool::create(&[]);
    let option = r#"context="system_u:object_r:container_file_t:s0:c1,c2""#;
    let script = format!(
        "mount -t tmpfs none /sys/fs; mkdir /sys/fs/selinux; touch /sys/fs/selinux/enforce
        strace -f -s 999 -e trace=mount -e inject=mount:error=EINVAL {MENDFS} mount -f pool/d? pool/mnt \\
            --state-dir pool/state -o '{option}'"
    );
    let mut apart = std::process::Command::new("unshare");
    apart
        .args(["--mount", "bash", "-c", &script])
        .current_dir(pool.scratch.root());
    apart.run().exits(8).says(option.replace('"', "\\\""));
    pool.mount_with(&["-o", option]);
}
