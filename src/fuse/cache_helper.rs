//! Has the kernel drop or send what it caches of a mount, from a process apart from the daemon.
//!
//! Such a call can wait for a page or a directory that an unanswered request has locked, and
//! no signal ends that wait. If a daemon's own thread were in it when the daemon was killed,
//! that thread would keep the FUSE device and the drives open for ever, and the kernel would go
//! on waiting for the answer.
//!
//! A helper has no drive open, and has a clone of the device. So a killed daemon always exits,
//! which fails the requests that it had taken. The helper fails the rest until its own call
//! returns, and its exit then ends the connection.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read, Write};
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::{AtFlags, StatxFlags};
use rustix::io::{Errno, retry_on_intr};
use rustix::net::{AddressFamily, SendFlags, SocketFlags, SocketType, send, socketpair};

use super::mounting::DEVICE;
use super::wire::message;
use crate::fs::MAX_WRITE_BYTES;
use crate::ids::Ino;

/// The program is a helper when it is run under this name.
pub const CACHE_HELPER: &str = "mendfs-cache";

/// The first byte of an order. What follows is a notification for the device, or a path.
const NOTIFY: u8 = 0;
const SEND_PAGES: u8 = 1;
const REFRESH: u8 = 2;
const NOTHING: u8 = 3;
const MAX_ORDER_BYTES: usize = 1 + libc::PATH_MAX as usize;

// From the kernel's include/uapi/linux/fuse.h.
const FUSE_NOTIFY_INVAL_INODE: i32 = 2;
const FUSE_NOTIFY_INVAL_ENTRY: i32 = 3;
const FUSE_DEV_IOC_CLONE: libc::Ioctl = libc::_IOR::<u32>(229, 0);
/// Where a request's header has the number that its answer must repeat.
const REQUEST_ID: Range<usize> = 8..16;
/// The kernel refuses a read of the device that has no room for a write and its headers.
const MAX_REQUEST_BYTES: usize = MAX_WRITE_BYTES + 4096;

/// One mount's helpers. Each takes one order at a time, and is started when first needed.
/// An order may wait for requests to be served, so a FUSE worker mustn't give one.
pub struct CacheHelpers {
    device: OwnedFd,
    idle: Mutex<Vec<Helper>>,
}

impl CacheHelpers {
    pub fn new(device: OwnedFd) -> CacheHelpers {
        let idle = Mutex::default();
        CacheHelpers { device, idle }
    }

    /// Has a helper ready, for a caller that can't give its next order the time to start one.
    /// It waits for no request, so a FUSE worker may call it.
    pub fn prepare(&self) -> io::Result<()> {
        self.order(NOTHING, &[])
    }

    /// Drops an inode's attributes, and its pages in a range. Dirty pages are sent first.
    pub fn drop_pages(&self, ino: Ino, range: Range<u64>) -> io::Result<()> {
        let fields = [ino.0, range.start, range.end - range.start].map(u64::to_ne_bytes);
        self.notify(FUSE_NOTIFY_INVAL_INODE, fields.as_flattened())
    }

    pub fn drop_all_pages(&self, ino: Ino) -> io::Result<()> {
        self.drop_pages(ino, 0..i64::MAX as u64)
    }

    /// Drops what the kernel knows of one name, and its listing of the directory.
    pub fn drop_name(&self, parent: Ino, name: &[u8]) -> io::Result<()> {
        self.drop_entry(parent, name)?;
        self.drop_all_pages(parent)
    }

    /// Returns once the kernel has the inodes that lookups in a directory have been answered with.
    /// It locks the directory to drop a name, and no file has this one.
    pub fn await_lookups(&self, directory: Ino) -> io::Result<()> {
        self.drop_entry(directory, b"/")
    }

    fn drop_entry(&self, parent: Ino, name: &[u8]) -> io::Result<()> {
        let (len, no_flags) = ((name.len() as u32).to_ne_bytes(), [0; 4]);
        let body = [&parent.0.to_ne_bytes()[..], &len, &no_flags, name, b"\0"].concat();
        self.notify(FUSE_NOTIFY_INVAL_ENTRY, &body)
    }

    /// Has the kernel send the mount's dirty pages, and returns once workers have taken those
    /// requests. They may not have been served yet.
    pub fn send_pages(&self, mountpoint: &Path) -> io::Result<()> {
        self.order(SEND_PAGES, mountpoint.as_os_str().as_bytes())
    }

    /// Has the kernel ask for a file's attributes.
    pub fn refresh(&self, path: &Path) -> io::Result<()> {
        self.order(REFRESH, path.as_os_str().as_bytes())
    }

    fn notify(&self, code: i32, body: &[u8]) -> io::Result<()> {
        match self.order(NOTIFY, &message(code, &[0; 8], body)) {
            // The kernel has nothing of that inode or name.
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            notified => notified,
        }
    }

    fn order(&self, kind: u8, body: &[u8]) -> io::Result<()> {
        let order = [&[kind], body].concat();
        loop {
            let idle = self.idle.lock().pop();
            let is_new = idle.is_none();
            let mut helper = idle.map_or_else(|| Helper::start(self.device.as_fd()), Ok)?;
            match helper.ask(&order) {
                Ok(outcome) => {
                    self.idle.lock().push(helper);
                    return outcome;
                }
                Err(error) if is_new => return Err(error),
                // Someone has killed this helper since its last order.
                Err(_) => {}
            }
        }
    }
}

struct Helper {
    socket: File,
    process: Child,
}

impl Helper {
    fn start(device: BorrowedFd<'_>) -> io::Result<Helper> {
        let clone = File::options().read(true).write(true).open(DEVICE)?;
        let original = device.as_raw_fd() as u32;
        // SAFETY: the kernel only reads the number, which outlives the call.
        if unsafe { libc::ioctl(clone.as_raw_fd(), FUSE_DEV_IOC_CLONE, &raw const original) } < 0 {
            return Err(io::Error::last_os_error());
        }
        let (family, kind) = (AddressFamily::UNIX, SocketType::SEQPACKET);
        let (ours, theirs) = socketpair(family, kind, SocketFlags::CLOEXEC, None)?;
        // This path leads to the daemon's own program even after an upgrade has replaced it.
        let process = Command::new("/proc/self/exe")
            .arg0(CACHE_HELPER)
            // A signal to the daemon's process group mustn't reach it.
            .process_group(0)
            .current_dir("/")
            .stdin(theirs)
            .stdout(clone)
            .stderr(Stdio::null())
            .spawn()?;
        let socket = ours.into();
        Ok(Helper { socket, process })
    }

    /// The outer error means that the helper is gone. The inner one is the kernel's.
    fn ask(&mut self, order: &[u8]) -> io::Result<io::Result<()>> {
        retry_on_intr(|| send(&self.socket, order, SendFlags::NOSIGNAL))?;
        let mut errno = [0; 4];
        self.socket.read_exact(&mut errno)?;
        Ok(match i32::from_ne_bytes(errno) {
            0 => Ok(()),
            errno => Err(io::Error::from_raw_os_error(errno)),
        })
    }
}

impl Drop for Helper {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

/// The life of a helper, whose standard input is the daemon's socket and whose standard output
/// is the device. It returns when the daemon is gone.
pub fn run_cache_helper() -> io::Result<()> {
    for signal in [libc::SIGTERM, libc::SIGINT, libc::SIGHUP] {
        // SAFETY: ignoring a signal installs no handler.
        unsafe { libc::signal(signal, libc::SIG_IGN) };
    }
    let mut socket = File::from(io::stdin().as_fd().try_clone_to_owned()?);
    let mut device = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    let (watched, answered) = (socket.try_clone()?, device.try_clone()?);
    std::thread::Builder::new().spawn(move || fail_requests_once_alone(&watched, answered))?;
    let mut order = [0; MAX_ORDER_BYTES];
    loop {
        let len_bytes = socket.read(&mut order)?;
        let outcome = match order[..len_bytes].split_first() {
            None => return Ok(()),
            Some((&NOTIFY, notification)) => device.write(notification).map(drop),
            Some((&SEND_PAGES, path)) => send_pages(Path::new(OsStr::from_bytes(path))),
            Some((&REFRESH, path)) => std::fs::symlink_metadata(OsStr::from_bytes(path)).map(drop),
            Some(_) => Ok(()),
        };
        let errno = outcome.map_or_else(|error| error.raw_os_error().unwrap_or(libc::EIO), |()| 0);
        socket.write_all(&errno.to_ne_bytes())?;
    }
}

fn send_pages(mountpoint: &Path) -> io::Result<()> {
    let root = File::open(mountpoint)?;
    rustix::fs::syncfs(&root)?;
    // Requests are taken in order, so this one is answered only after the pages were taken.
    let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_FORCE_SYNC;
    rustix::fs::statx(&root, "", flags, StatxFlags::SIZE)?;
    Ok(())
}

/// Waits for the daemon to go, and then answers each request as the kernel does for a dead mount.
fn fail_requests_once_alone(socket: &File, mut device: File) -> io::Result<()> {
    retry_on_intr(|| poll(&mut [PollFd::new(socket, PollFlags::RDHUP)], None))?;
    let mut request = vec![0; MAX_REQUEST_BYTES];
    // The loop ends with the process, or with the mount.
    while !matches!(rustix::io::read(&device, &mut request), Err(Errno::NODEV)) {
        // The kernel refuses an answer to a request that takes none, which does no harm.
        _ = device.write(&message(-libc::ENOTCONN, &request[REQUEST_ID], &[]));
    }
    Ok(())
}
