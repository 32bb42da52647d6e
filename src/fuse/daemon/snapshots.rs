//! The mount of the snapshots, which comes and goes with the pool's.

use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fuser::{BackgroundSession, Session};

use super::mounts::Mount;
use super::session::{SNAPSHOT_FLUSH_LIMIT, Served, abort_on_panic};
use crate::error::{Error, Result, shown};
use crate::fuse::browser::{Browser, STABLE};
use crate::fuse::kernel::{self, READING_WORKERS};
use crate::fuse::mounting::{KernelOptions, POOL_KIND, SNAPSHOTS_KIND, mount_error, unmount};
use crate::pool::Pool;
use crate::pool::snapshots::Mounted;

/// More than read-ahead can occupy.
const WORKERS: usize = READING_WORKERS + 4;

/// Dropping it detaches the mount. Files that are open in it fail once the pool is closed.
pub struct SnapshotMount(Option<Mount>);

/// Clears the mounts of snapshots that pass a test, and that a dead daemon has left behind.
pub fn clear_dead(is_chosen: impl Fn(&Mount) -> bool) -> Result<()> {
    let all = Mount::of_snapshots()?;
    let mut dead = all
        .iter()
        .filter(|mount| is_chosen(mount) && mount.is_dead());
    dead.try_for_each(|mount| unmount(&mount.path, true))
}

impl Mounted for (Served, Mount) {
    fn flush_mappings(&self) {
        self.0.flush_mappings(&self.1, SNAPSHOT_FLUSH_LIMIT);
    }

    /// The kernel tells a filesystem nothing of those. Reading the links asks nothing of any mount.
    fn visited_snapshots(&self) -> Vec<Vec<u8>> {
        let mut views = self.1.views_of_snapshots().unwrap_or_default();
        if self.0.fs.pool().view(|state| state.db().is_replica()) {
            views.push((self.1.path.clone(), "/".into()));
        }
        let processes = std::fs::read_dir("/proc").into_iter().flatten().flatten();
        let directories = processes.filter_map(|it| it.path().join("cwd").read_link().ok());
        let in_view = |directory: PathBuf| {
            views
                .iter()
                .find_map(|(path, root)| Some(root.join(directory.strip_prefix(path).ok()?)))
        };
        let snapshot_of = |path: PathBuf| {
            let name = path.iter().skip(1).find(|name| *name != STABLE)?;
            Some(name.as_bytes().to_vec())
        };
        let bound = views.iter().map(|(_, root)| root.clone());
        directories
            .filter_map(in_view)
            .chain(bound)
            .filter_map(snapshot_of)
            .collect()
    }
}

fn mount_at(path: &Path) -> Result<Option<Mount>> {
    Ok(Mount::of_snapshots()?
        .into_iter()
        .rfind(|mount| mount.path == path))
}

/// Shows a pool's snapshots at a path, in a mount of this kind.
fn browse(
    pool: &Arc<Pool>,
    path: &Path,
    of_pool: &KernelOptions,
    kind: &str,
) -> Result<BackgroundSession> {
    // An old copy of a setuid program may have a hole that the live one no longer has.
    let options = KernelOptions {
        read_only: true,
        allow_other: of_pool.allow_other,
        exec: of_pool.exec,
        contexts: of_pool.contexts.clone(),
        ..KernelOptions::default()
    };
    let mut config = options.config(kind, pool.id());
    config.n_threads = Some(WORKERS);
    let browser = Browser::new(pool);
    let device = browser.device.clone();
    let session =
        Session::new(browser, path, &config).map_err(|error| mount_error(path, &error))?;
    let own = session
        .as_fd()
        .try_clone_to_owned()
        .map_err(Error::at(path))?;
    device.get_or_init(|| own);
    kernel::raise_read_ahead(path);
    session.spawn().map_err(Error::at(path))
}

/// As [`serve`](super::serve), for a replica. Its own mount shows only its snapshots, so that nobody
/// sees half a step.
pub fn serve_replica(
    pool: Arc<Pool>,
    mountpoint: &Path,
    options: &KernelOptions,
    ready: impl FnOnce(Served),
) -> Result<()> {
    abort_on_panic();
    let served = Served::of_replica(pool.clone())?;
    let running = browse(&pool, mountpoint, options, POOL_KIND)?;
    ready(served);
    running.join().map_err(Error::at(mountpoint))
}

impl SnapshotMount {
    /// `path` is absolute, with no symlinks. It is made if it doesn't exist.
    pub fn start(pool: &Arc<Pool>, path: &Path, of_pool: &KernelOptions) -> Result<SnapshotMount> {
        clear_dead(|mount| mount.path == path || mount.pool == pool.id().to_string())?;
        if mount_at(path)?.is_some() {
            return Err(Error::Refused(format!(
                "{} shows another pool's snapshots; give snapshots= a directory of its own",
                shown(path)
            )));
        }
        std::fs::create_dir_all(path).map_err(Error::at(path))?;
        let (running, mount) = (
            browse(pool, path, of_pool, SNAPSHOTS_KIND)?,
            mount_at(path)?,
        );
        // Its own ending would wait for open files, and unmount whatever is at the path by then.
        std::mem::forget(running);
        Ok(SnapshotMount(mount))
    }
}

impl Drop for SnapshotMount {
    fn drop(&mut self) {
        // It may have been unmounted, moved or bound elsewhere too.
        let is_ours = |now: &Mount| {
            self.0
                .as_ref()
                .is_some_and(|it| (&it.device, &it.pool) == (&now.device, &now.pool))
        };
        for mount in Mount::of_snapshots()
            .unwrap_or_default()
            .into_iter()
            .rev()
            .filter(is_ours)
        {
            if let Err(error) = unmount(&mount.path, true) {
                log::warn!("{error}");
            }
        }
    }
}
