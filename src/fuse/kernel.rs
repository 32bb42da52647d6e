//! What is asked of the kernel. A round trip costs more than most operations do,
//! and nothing changes the pool behind the kernel's back, so it may cache all.
//!
//! The exception is its writeback cache. With that, a full pool would be reported
//! by a later flush instead of by `write`, and data could wait 30 s to reach us.
//!
//! Two more shortcuts would be wrong. With `FUSE_ASYNC_DIO`, an asynchronous write
//! completes without the fsync that `O_DSYNC` asks for, and leaves stale pages to
//! a reader that raced it. With `FOPEN_DIRECT_IO`, a page that is faulted in during
//! a write can later be stored to, and so undo that write.

use std::path::Path;
use std::time::Duration;

use fuser::{InitFlags, KernelConfig};
use rustix::fs::{AtFlags, CWD, StatxFlags};

use crate::fs::MAX_WRITE_BYTES;

/// How long the kernel may trust a name, a missing name or attributes.
pub const CACHE_TIME: Duration = Duration::from_secs(24 * 60 * 60);

/// Far more than cores, because workers wait for drives.
pub const WORKERS: usize = 24;

/// Reads and changes can't occupy every worker, so `ls` answers while a drive stalls.
pub const READING_WORKERS: usize = 12;
pub const CHANGING_WORKERS: usize = WORKERS - READING_WORKERS - 4;

/// Asks for `sync` and `syncfs` to be passed on. It came with protocol 7.47, is offered only to
/// root, and is bit 44 in the kernel's include/uapi/linux/fuse.h. fuser has no name for it.
const FUSE_HAS_SYNCFS: InitFlags = InitFlags::from_bits_retain(1 << 44);

const READ_AHEAD_KIB: u32 = 2048;

/// Without `FUSE_POSIX_LOCKS` and `FUSE_FLOCK_LOCKS`, the kernel keeps the locks.
const WANTED: [InitFlags; 9] = [
    InitFlags::FUSE_EXPORT_SUPPORT,
    InitFlags::FUSE_POSIX_ACL,
    // A default ACL overrides the umask, so the kernel mustn't apply it first.
    InitFlags::FUSE_DONT_MASK,
    InitFlags::FUSE_DO_READDIRPLUS,
    // Beyond a listing's first part, attributes come only if the program looks names up. Samba
    // lists a whole directory for each new file, and wants only the names.
    InitFlags::FUSE_READDIRPLUS_AUTO,
    InitFlags::FUSE_PARALLEL_DIROPS,
    InitFlags::FUSE_CACHE_SYMLINKS,
    // Otherwise every write is preceded by a request for `security.capability`.
    InitFlags::FUSE_HANDLE_KILLPRIV_V2,
    FUSE_HAS_SYNCFS,
];

/// What this kernel lets us leave out.
#[derive(Clone, Copy, Debug, Default)]
pub struct Shortcuts {
    /// Told once that `open` isn't implemented, it opens files by itself.
    pub skips_open: bool,
    pub skips_opendir: bool,
    /// It leaves clearing setuid and setgid to us.
    pub delegates_set_id: bool,
}

pub fn negotiate(config: &mut KernelConfig, idmap: bool) -> Shortcuts {
    // Each refusal leaves a default that works.
    for capability in WANTED {
        _ = config.add_capabilities(capability);
    }
    if idmap {
        // It takes Linux 6.12 and `allow_other`. Requests then no longer say who sent them.
        _ = config.add_capabilities(InitFlags::FUSE_ALLOW_IDMAP);
    }
    _ = config.set_max_write(MAX_WRITE_BYTES as u32);
    // While this many reads ahead and writes of pages are under way, the kernel passes over files
    // that have dirty pages, even in `syncfs`. So it gets no limit, and the daemon queues them.
    _ = config.set_max_background(u16::MAX);
    _ = config.set_congestion_threshold(u16::MAX);
    let offered = config.capabilities();
    Shortcuts {
        skips_open: offered.contains(InitFlags::FUSE_NO_OPEN_SUPPORT),
        skips_opendir: offered.contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT),
        delegates_set_id: offered.contains(InitFlags::FUSE_HANDLE_KILLPRIV_V2),
    }
}

/// For the mount of the snapshots.
pub fn negotiate_read_only(config: &mut KernelConfig) {
    for capability in [
        InitFlags::FUSE_EXPORT_SUPPORT,
        InitFlags::FUSE_POSIX_ACL,
        InitFlags::FUSE_DO_READDIRPLUS,
        InitFlags::FUSE_PARALLEL_DIROPS,
        InitFlags::FUSE_CACHE_SYMLINKS,
    ] {
        _ = config.add_capabilities(capability);
    }
    _ = config.set_max_background(READING_WORKERS as u16);
}

/// The unit of the kernel's cache, which is more than 4 KiB on some machines.
pub fn page_bytes() -> u64 {
    // SAFETY: the call takes no pointer, and can't fail for this name.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as u64 }
}

/// The handshake can only lower the kernel's 128 KiB. Raising it takes root.
pub fn raise_read_ahead(mountpoint: &Path) {
    let raise = || -> std::io::Result<()> {
        // With these flags the kernel answers by itself; no worker is running yet.
        let flags = AtFlags::STATX_DONT_SYNC;
        let root = rustix::fs::statx(CWD, mountpoint, flags, StatxFlags::empty())?;
        let (major, minor) = (root.stx_dev_major, root.stx_dev_minor);
        let setting = format!("/sys/class/bdi/{major}:{minor}/read_ahead_kb");
        std::fs::write(setting, READ_AHEAD_KIB.to_string())
    };
    if let Err(error) = raise() {
        log::debug!("read-ahead stays at the kernel's default: {error}");
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixDatagram;

    use fuser::{Config, Filesystem, Request, Session, SessionACL};

    use super::*;

    struct Negotiator;

    impl Filesystem for Negotiator {
        fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
            negotiate(config, false);
            Ok(())
        }
    }

    /// Plays a kernel of protocol 7.47, and returns the upper half of the flags in the answer.
    fn upper_flags_asked_for(offered: u32) -> u32 {
        let (kernel, device) = UnixDatagram::pair().unwrap();
        let (opcode, has_upper_flags) = (26, 1 << 30);
        let mut init: [u32; 26] = [0; 26];
        init[..3].copy_from_slice(&[26 * 4, opcode, 1]);
        init[10..15].copy_from_slice(&[7, 47, 128 << 10, has_upper_flags, offered]);
        kernel
            .send(init.map(u32::to_ne_bytes).as_flattened())
            .unwrap();
        let config = Config::default();
        let _session =
            Session::from_fd(Negotiator, device.into(), SessionACL::All, config).unwrap();
        let mut answer = [[0; 4]; 20];
        kernel.recv(answer.as_flattened_mut()).unwrap();
        u32::from_ne_bytes(answer[12])
    }

    #[test]
    fn syncfs_is_asked_for_where_the_kernel_offers_it() {
        let (buffer_pools, syncfs) = (1 << (43 - 32), 1 << (44 - 32));
        assert_eq!(upper_flags_asked_for(buffer_pools | syncfs), syncfs);
        assert_eq!(upper_flags_asked_for(buffer_pools), 0);
    }
}
