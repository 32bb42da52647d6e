//! One mount, from start to end.

use std::os::fd::AsFd;
use std::path::Path;
use std::sync::{Arc, Once, OnceLock};
use std::time::Duration;

use fuser::Session;
use rustix::io::Errno;

use super::mounts::Mount;
use crate::error::{Error, Result, shown};
use crate::fs::{Fs, Restore, Restored, Rollback, RolledBack, Stale};
use crate::fuse::backlog::Backlog;
use crate::fuse::cache_helper::CacheHelpers;
use crate::fuse::handoff::WorkerHandoff;
use crate::fuse::kernel::{self, WORKERS};
use crate::fuse::mounting::{KernelOptions, POOL_KIND, mount_error};
use crate::fuse::translator::Translator;
use crate::meta::Version;
use crate::pool::Pool;
use crate::upkeep::Watch;

/// How long an unmount waits for the kernel to run out of a mapping's pages.
pub const DRAIN_LIMIT: Duration = Duration::from_secs(30);

/// How long programs that keep storing to many mapped files may delay a snapshot.
pub const SNAPSHOT_FLUSH_LIMIT: Duration = Duration::from_secs(3);

/// What the daemon's other threads have of a mount.
#[derive(Clone)]
pub struct Served {
    pub backlog: Arc<Backlog>,
    pub fs: Arc<Fs>,
    helpers: Arc<OnceLock<CacheHelpers>>,
}

impl Served {
    /// For a replica's mount, through which nothing is written.
    pub fn of_replica(pool: Arc<Pool>) -> Result<Served> {
        Ok(Served {
            backlog: Backlog::new(WorkerHandoff::new(1)),
            fs: Arc::new(Fs::new(pool)?),
            helpers: Arc::default(),
        })
    }

    /// Restores durably, and has the kernel forget that the path didn't exist. A FUSE worker
    /// mustn't call it.
    pub fn restore(&self, request: &Restore, watch: &dyn Watch) -> Result<Restored> {
        let restored = self.fs.restore(request, watch)?;
        let (parent, name) = &restored.new_name;
        if let Err(error) = self.helpers.wait().drop_name(*parent, name) {
            log::warn!("what was restored may not be seen until the next mount: {error}");
        }
        self.fs.fsync().map(|()| restored)
    }

    /// Rolls back durably, and keeps the kernel's caches right. A FUSE worker mustn't call it.
    pub fn roll_back(
        &self,
        request: &Rollback,
        mount: &Mount,
        watch: &dyn Watch,
    ) -> Result<RolledBack> {
        let (helpers, warned) = (self.helpers.wait(), Once::new());
        let root = mount.current_path();
        self.fs.roll_back(request, watch, &|stale| {
            let forgotten = match stale {
                Stale::Name { parent, name } => helpers.drop_name(parent, name),
                Stale::Inode { ino, parent } => helpers
                    .await_lookups(parent)
                    .and_then(|()| helpers.drop_all_pages(ino)),
                Stale::Length(ino) => {
                    let path = self.fs.pool().paths(Version::Live).of_inode(ino);
                    if let (Some(root), Ok(Some(path))) = (&root, path) {
                        // It fails if a program has moved the file since, which had it looked up too.
                        _ = helpers.refresh(&root.join(path));
                    }
                    Ok(())
                }
            };
            if let Err(error) = forgotten
                && mount.current_path().is_some()
            {
                let warning = format!(
                    "programs may not see all of the rollback until the next mount: {error}"
                );
                warned.call_once(|| watch.warn(&warning));
            }
        })
    }

    /// Brings what programs have stored to mapped files into the pool. `limit` is for programs
    /// that go on storing to many. A FUSE worker mustn't call it.
    pub fn flush_mappings(&self, mount: &Mount, limit: Duration) {
        if self.fs.pool().view(|state| state.db().is_replica()) {
            return;
        }
        let helpers = self.helpers.wait();
        let send_pages = || match mount.current_path() {
            Some(path) => helpers.send_pages(&path),
            // After a lazy unmount no path leads to the mount, so each file is named instead.
            // That also empties the kernel's cache, which only files that are still open can use.
            None => self
                .fs
                .held()
                .into_iter()
                .try_for_each(|ino| helpers.drop_all_pages(ino)),
        };
        if let Err(error) = self.backlog.flush(send_pages, limit) {
            log::warn!(
                "can't flush the mapped files in {}: {error}",
                shown(&mount.path)
            );
        }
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
    let fs = Arc::new(Fs::new(pool.clone())?);
    let is_unfit = pool.read_only().is_some() || pool.snapshots().rollback().is_some();
    let options = KernelOptions {
        read_only: options.read_only || is_unfit,
        ..options.clone()
    };
    let mut config = options.config(POOL_KIND, pool.id());
    config.n_threads = Some(WORKERS);

    let notifier = Arc::new(OnceLock::new());
    let handoff = WorkerHandoff::new(WORKERS);
    let translator = Translator::new(fs.clone(), options, handoff.clone(), notifier.clone());
    let (backlog, helpers) = (translator.backlog.clone(), translator.helpers.clone());
    let session = Session::new(translator, mountpoint, &config)
        .map_err(|error| mount_error(mountpoint, &error))?;
    notifier.get_or_init(|| session.notifier());
    let device = || session.as_fd().try_clone_to_owned();
    let for_helpers = device().map_err(Error::at(mountpoint))?;
    helpers.get_or_init(|| CacheHelpers::new(for_helpers));
    handoff.attach(device().map_err(Error::at(mountpoint))?);
    drop(handoff);
    kernel::raise_read_ahead(mountpoint);

    // The kernel has had its first answer, and queues requests until a worker reads them.
    let running = session.spawn().map_err(Error::at(mountpoint))?;
    ready(Served {
        backlog,
        fs: fs.clone(),
        helpers,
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
pub(super) fn abort_on_panic() {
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
