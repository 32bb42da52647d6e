//! One mount, from start to end.

use std::ffi::OsStr;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, Once, OnceLock};

use fuser::{INodeNo, Notifier, Session};
use rustix::io::Errno;

use super::backlog::Backlog;
use super::handoff::WorkerHandoff;
use super::kernel::{self, WORKERS};
use super::mounting::{KernelOptions, POOL_KIND, mount_error};
use super::translator::Translator;
use crate::error::{Error, Result};
use crate::fs::{Fs, Restore, Restored};
use crate::pool::Pool;
use crate::upkeep::Watch;

/// What the daemon's other threads have of a mount.
#[derive(Clone)]
pub struct Served {
    pub backlog: Arc<Backlog>,
    fs: Arc<Fs>,
    notifier: Notifier,
}

impl Served {
    /// Restores durably, and has the kernel forget that the path didn't exist. A FUSE worker
    /// mustn't call it.
    pub fn restore(&self, request: &Restore, watch: &dyn Watch) -> Result<Restored> {
        let restored = self.fs.restore(request, watch)?;
        let (parent, name) = (
            INodeNo(restored.new_name.0.0),
            OsStr::from_bytes(&restored.new_name.1),
        );
        // These fail only if the kernel has nothing of the directory.
        _ = self.notifier.inval_entry(parent, name);
        _ = self.notifier.inval_inode(parent, 0, 0);
        self.fs.fsync().map(|()| restored)
    }
}

/// Mounts, calls `ready` once the mount answers, and returns when it has been
/// unmounted. The caller closes the pool. From here on, a panic aborts the process.
pub fn serve(
    pool: Arc<Pool>,
    mountpoint: &Path,
    options: &KernelOptions,
    ready: impl FnOnce(Served),
) -> Result<()> {
    let metadata = mountpoint.metadata().map_err(Error::at(mountpoint))?;
    if !metadata.is_dir() {
        return Err(Error::at(mountpoint)(Errno::NOTDIR));
    }
    abort_on_panic();
    let options = KernelOptions {
        read_only: options.read_only || pool.read_only().is_some(),
        ..options.clone()
    };
    let mut config = options.config(POOL_KIND, pool.id());
    config.n_threads = Some(WORKERS);

    let fs = Arc::new(Fs::new(pool)?);
    let notifier = Arc::new(OnceLock::new());
    let handoff = WorkerHandoff::new(WORKERS);
    let translator = Translator::new(fs.clone(), options, handoff.clone(), notifier.clone());
    let backlog = translator.backlog.clone();
    let session = Session::new(translator, mountpoint, &config)
        .map_err(|error| mount_error(mountpoint, &error))?;
    notifier.get_or_init(|| session.notifier());
    let device = session
        .as_fd()
        .try_clone_to_owned()
        .map_err(Error::at(mountpoint))?;
    handoff.attach(device);
    drop(handoff);
    kernel::raise_read_ahead(mountpoint);

    // The kernel has had its first answer, and queues requests until a worker reads them.
    let running = session.spawn().map_err(Error::at(mountpoint))?;
    ready(Served {
        backlog,
        fs: fs.clone(),
        notifier: running.notifier(),
    });
    running.join().map_err(Error::at(mountpoint))?;
    if let Err(error) = fs.forget_all() {
        log::warn!("the space of deleted files will return at the next mount: {error}");
    }
    Ok(())
}

/// A thread that died alone would leave its callers waiting, and perhaps half an
/// update in the working database. Dying whole is only a crash, which the pool
/// survives, and the kernel then fails every request at once.
fn abort_on_panic() {
    static INSTALLED: Once = Once::new();
    INSTALLED.call_once(|| {
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            report(panic);
            log::error!("stopping after an internal error; unmount, then mount again: {panic}");
            std::process::abort();
        }));
    });
}

#[cfg(test)]
mod tests {
    use std::os::unix::process::ExitStatusExt;
    use std::process::Command;

    use rustix::process::{Resource, Rlimit, setrlimit};

    /// The test runs itself in a child, which this variable tells to panic.
    const IS_CHILD: &str = "MENDFS_TEST_PANICS";

    #[test]
    fn a_panic_in_any_thread_ends_the_whole_process() {
        if std::env::var_os(IS_CHILD).is_some() {
            let none = Rlimit {
                current: Some(0),
                maximum: Some(0),
            };
            setrlimit(Resource::Core, none).unwrap();
            super::abort_on_panic();
            _ = std::thread::spawn(|| panic!("in a worker")).join();
            return;
        }
        let child = Command::new(std::env::current_exe().unwrap())
            .args(["a_panic_in_any_thread", "--nocapture"])
            .env(IS_CHILD, "1")
            .output()
            .unwrap();
        assert_eq!(child.status.signal(), Some(libc::SIGABRT));
        assert!(String::from_utf8_lossy(&child.stderr).contains("in a worker"));
    }
}
