//! The process behind a mount: it serves the kernel, answers the control
//! socket, runs the user's hooks, and closes the pool however the mount ends.

pub mod control;
pub mod detach;
pub mod events;
pub mod logging;
mod memory;
mod messenger;
pub mod mounts;
pub mod paths;
mod session;
pub mod snapshots;
mod threads;
pub mod utab;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, unbounded};
use rustix::process::{Resource, getrlimit, setrlimit};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use self::control::Server;
use self::events::{Announcer, Hooks};
pub use self::messenger::{Delivery, Ways};
use self::messenger::{Describe, Messenger, Watching};
use self::mounts::Mount;
pub use self::session::serve;
use self::session::{DRAIN_LIMIT, Served};
use self::snapshots::{SnapshotMount, serve_replica};
use self::threads::spawn;
use super::KernelOptions;
use crate::error::{Error, Result, shown};
use crate::pool::Pool;
use crate::upkeep::{Background, HealOptions, JobRunner};

/// How long a signalled daemon lets the kernel finish with a detached mount.
/// Open files would keep the mount alive for ever.
const LAST_REQUESTS: Duration = Duration::from_secs(1);

pub struct Config {
    /// Absolute, with no symlinks.
    pub mountpoint: PathBuf,
    /// Where to show the snapshots. Likewise.
    pub snapshots: Option<PathBuf>,
    pub kernel: KernelOptions,
    pub hooks: Hooks,
    pub healing: HealOptions,
    pub describe: Describe,
}

enum News {
    Mounted(Served),
    Unmounted(Result<()>),
    Signal,
    /// The pool was empty, and has become a replica. Dropping this says that its mount has followed.
    Demoted(Sender<()>),
}

type Mounted = ((Sender<News>, Receiver<News>), Mount, Served);

/// The parts that run only while the pool is mounted.
struct Services {
    background: Background,
    server: Server,
    announcer: Announcer,
    watching: Watching,
}

/// Mounts `pool` and calls `ready` once it answers. Returns when the mount has
/// ended and the pool is closed, as it also is after an error.
pub fn run(pool: Arc<Pool>, config: Config, ready: impl FnOnce()) -> Result<()> {
    memory::limit_retained();
    let show = |path: &Path| SnapshotMount::start(&pool, path, &config.kernel);
    let mount_anew = || mount(&pool, &config.mountpoint, &config.kernel);
    let both = config
        .snapshots
        .as_deref()
        .map(show)
        .transpose()
        .and_then(|snapshots| Ok(mount_anew()?.map(|mounted| (mounted, snapshots))));
    let (((sender, mut news), mut mount, mut served), snapshots) = match both {
        Ok(Some(both)) => both,
        ended => return pool.close().and(ended.map(drop)),
    };
    utab::add(&mount);
    let runner = JobRunner::new(&pool);
    let messenger = Arc::new(Messenger {
        pool: pool.clone(),
        runner: runner.clone(),
        mount: mount.clone(),
        ways: Ways::new(&mount.path, config.hooks.clone()),
        describe: config.describe,
        tested: Default::default(),
    });
    let remount = move || {
        let (following, followed) = unbounded();
        drop(sender.send(News::Demoted(following)));
        _ = followed.recv();
    };
    let server = Server::start(&messenger, &served, Box::new(remount));
    ready();
    log::info!("pool {} is mounted at {}", pool.id(), shown(&mount.path));
    let services = Services {
        background: Background::start(
            &pool,
            &runner,
            config.healing,
            (served.clone(), mount.clone()),
        ),
        server,
        watching: messenger.watch(),
        announcer: Announcer::start(&pool, &mount.path, config.hooks),
    };
    let ended = loop {
        let _following = match news.recv() {
            Ok(News::Unmounted(ended)) => break ended,
            Ok(News::Demoted(following)) => following,
            _ => break leave(&mount, &served, &news),
        };
        if !is_on_top(&mount) {
            log::warn!("the pool is now a replica; mount it again to see its snapshots");
            continue;
        }
        utab::remove(&mount);
        let old_device = mount.device.clone();
        match super::unmount(&mount.path, true).and_then(|()| mount_anew()) {
            Ok(Some(anew)) => ((_, news), mount, served) = anew,
            ended => break ended.map(drop),
        }
        utab::add(&mount);
        if mount.device != old_device {
            services.server.listen_for(&mount);
        }
    };
    drop((snapshots, news));
    // While the pool is open, no later mount of it can have added the same line.
    utab::remove(&mount);
    services.close(&pool).and(ended)?;
    log::info!("pool {} is unmounted, and all is durable", pool.id());
    Ok(())
}

impl Services {
    fn close(self, pool: &Arc<Pool>) -> Result<()> {
        drop(self.watching);
        self.server.end_jobs();
        self.background.stop();
        let closed = pool.close();
        self.server.report_close(&closed);
        self.announcer.finish();
        closed
    }
}

/// Starts serving. A signal that comes meanwhile stays in the channel. `None` if
/// someone has unmounted already.
fn mount(pool: &Arc<Pool>, mountpoint: &Path, kernel: &KernelOptions) -> Result<Option<Mounted>> {
    let (sender, news) = unbounded();
    forward_signals(sender.clone())?;
    let (pool, path, kernel) = (pool.clone(), mountpoint.to_owned(), kernel.clone());
    let kernel_news = sender.clone();
    spawn("serve", move || {
        let mounted = |served| drop(kernel_news.send(News::Mounted(served)));
        let result = if pool.view(|state| state.db().is_replica()) {
            serve_replica(pool, &path, &kernel, mounted)
        } else {
            serve(pool, &path, &kernel, mounted)
        };
        drop(kernel_news.send(News::Unmounted(result)));
    })?;

    let mut signalled = false;
    while let Ok(next) = news.recv() {
        match next {
            News::Mounted(served) => {
                if let Some(mount) = Mount::at(mountpoint)? {
                    if signalled {
                        drop(sender.send(News::Signal));
                    }
                    return Ok(Some(((sender, news), mount, served)));
                }
            }
            News::Signal => signalled = true,
            News::Demoted(_) => {}
            News::Unmounted(served) => return served.map(|()| None),
        }
    }
    Ok(None)
}

fn forward_signals(news: Sender<News>) -> Result<()> {
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP])
        .map_err(|error| Error::Refused(format!("can't handle signals: {error}")))?;
    spawn("signals", move || {
        for _ in signals.forever() {
            drop(news.send(News::Signal));
        }
    })
}

/// After a lazy unmount the path may be some other filesystem's.
fn is_on_top(mount: &Mount) -> bool {
    Mount::at(&mount.path).is_ok_and(|now| now.as_ref() == Some(mount))
}

/// Ends the mount on a signal, busy or not.
fn leave(mount: &Mount, served: &Served, news: &Receiver<News>) -> Result<()> {
    served.flush_mappings(mount, DRAIN_LIMIT);
    if is_on_top(mount) {
        if !served.backlog.drain(DRAIN_LIMIT) {
            log::warn!("programs are still storing to mappings; their last stores will be lost");
        }
        if let Err(error) = super::unmount(&mount.path, true) {
            log::error!("{error}");
        }
    }
    loop {
        match news.recv_timeout(LAST_REQUESTS) {
            Ok(News::Unmounted(ended)) => return ended,
            Ok(_) => {}
            Err(_) => break,
        }
    }
    log::warn!("{} was busy; its open files will fail", shown(&mount.path));
    Ok(())
}

/// Every drive keeps some columns open, and the usual soft limit is only 1024.
pub fn raise_open_file_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    if let Err(error) = setrlimit(Resource::Nofile, limit) {
        log::debug!("can't raise the limit on open files: {error}");
    }
}
