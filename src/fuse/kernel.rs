//! What is asked of the kernel. A round trip costs more than most operations do,
//! and nothing changes the pool behind the kernel's back, so it may cache all.
//!
//! The exception is its writeback cache. With that, a full pool would be reported
//! by a later flush instead of by `write`, and data could wait 30 s to reach us.

use std::path::Path;
use std::time::Duration;

use fuser::{InitFlags, KernelConfig, OpenFlags};
use rustix::fs::{AtFlags, CWD, StatxFlags};

use crate::fs::MAX_WRITE_BYTES;

/// How long the kernel may trust a name, a missing name or attributes.
pub const CACHE_TIME: Duration = Duration::from_secs(24 * 60 * 60);

/// Far more than cores, because workers wait for drives.
pub const WORKERS: usize = 16;

/// Read-ahead can't occupy every worker, so `ls` answers during a slow read.
const BACKGROUND_REQUESTS: u16 = WORKERS as u16 - 4;

const READ_AHEAD_KIB: u32 = 2048;

/// Without `FUSE_POSIX_LOCKS` and `FUSE_FLOCK_LOCKS`, the kernel keeps the locks.
const WANTED: [InitFlags; 8] = [
    InitFlags::FUSE_EXPORT_SUPPORT,
    InitFlags::FUSE_POSIX_ACL,
    // A default ACL overrides the umask, so the kernel mustn't apply it first.
    InitFlags::FUSE_DONT_MASK,
    InitFlags::FUSE_DO_READDIRPLUS,
    InitFlags::FUSE_PARALLEL_DIROPS,
    InitFlags::FUSE_CACHE_SYMLINKS,
    InitFlags::FUSE_ASYNC_DIO,
    // Otherwise every write is preceded by a request for `security.capability`.
    InitFlags::FUSE_HANDLE_KILLPRIV_V2,
];

/// The first release known to drop cached pages after a direct write as well as
/// before it. On older ones, a reader that races the write may keep a stale page.
const COHERENT_DIRECT_WRITES: [u32; 3] = [6, 18, 44];

/// What this kernel lets us leave out.
#[derive(Clone, Copy, Debug, Default)]
pub struct Shortcuts {
    /// Told once that `open` isn't implemented, it opens files by itself.
    pub skips_open: bool,
    pub skips_opendir: bool,
    /// It leaves clearing setuid and setgid to us.
    pub delegates_set_id: bool,
    writes_directly: bool,
}

impl Shortcuts {
    /// Whether a new file's writes should bypass the page cache, which saves a
    /// copy. Not for a log, whose readers follow close behind. Nor if it can be
    /// mapped: a page that is faulted in during such a write could undo it.
    pub fn bypasses_cache(&self, flags: OpenFlags) -> bool {
        self.writes_directly && flags.0 & (libc::O_ACCMODE | libc::O_APPEND) == libc::O_WRONLY
    }
}

pub fn negotiate(config: &mut KernelConfig) -> Shortcuts {
    // Each refusal leaves a default that works.
    for capability in WANTED {
        _ = config.add_capabilities(capability);
    }
    _ = config.set_max_write(MAX_WRITE_BYTES as u32);
    _ = config.set_max_background(BACKGROUND_REQUESTS);
    _ = config.set_congestion_threshold(BACKGROUND_REQUESTS);
    let offered = config.capabilities();
    let release = rustix::system::uname();
    Shortcuts {
        skips_open: offered.contains(InitFlags::FUSE_NO_OPEN_SUPPORT),
        skips_opendir: offered.contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT),
        delegates_set_id: offered.contains(InitFlags::FUSE_HANDLE_KILLPRIV_V2),
        writes_directly: is_at_least(&release.release().to_string_lossy(), COHERENT_DIRECT_WRITES),
    }
}

fn is_at_least(release: &str, version: [u32; 3]) -> bool {
    let numbers = release.split(|c: char| !c.is_ascii_digit());
    let numbers = numbers.map_while(|number| number.parse::<u32>().ok());
    numbers.take(3).ge(version)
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
    use super::is_at_least;

    #[test]
    fn kernel_releases_compare_by_number() {
        for newer in ["6.18.44", "6.18.100-1-lts", "6.19.0-rc1", "7.0", "10.1.2"] {
            assert!(is_at_least(newer, [6, 18, 44]), "{newer}");
        }
        for older in ["6.18.5-99", "6.18-rc50", "6.8.0-45-generic", "5.19.99", ""] {
            assert!(!is_at_least(older, [6, 18, 44]), "{older}");
        }
    }
}
