//! `mendfs mount`. All that can be checked is checked before anything is made.

mod options;
mod remount;
mod sources;

use std::ffi::OsString;
use std::fs::{self, DirBuilder};
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::ValueHint;
use log::LevelFilter;

pub use options::Options;
pub use remount::remount;
pub use sources::Sources;

use super::create::Shape;
use super::exit::{DONE, Exit, USAGE, fail};
use super::state_dir::StateDir;
use super::system_disk::SystemDisk;
use super::{names, target};
use crate::error::{Error, Result, shown};
use crate::fuse;
use crate::fuse::daemon::detach::{self, Caller, Side};
use crate::fuse::daemon::mounts::Mount;
use crate::fuse::daemon::paths::{Place, absolute, resolve};
use crate::fuse::daemon::{self, Config, Ways, logging};
use crate::pool::{Access, OpenOptions};
use crate::upkeep::HealOptions;

/// Mount a pool
///
/// Returns once the mount answers, and from then on logs to syslog. As many drives as the
/// pool's redundancy may be missing: a directory that is absent, empty or unreadable counts as a lost drive, and is never
/// written to. One that comes back is taken back.
#[derive(clap::Args)]
#[command(override_usage = "mendfs mount [OPTIONS] <POOL>... <MOUNTPOINT>")]
#[command(mut_group("shape", |flags| flags.requires("create")))]
#[command(after_help = "\
Mount options:
  ro, rw                   Read-only, or writable (the default)
  remount                  Switch a mounted pool between ro and rw
  rescue                   Read-only with any number of drives lost; what is gone gives EIO
  degraded                 Write even to a minority of the drives, if the others are gone for good
  allow_other              Let other users in, subject to permissions and ACLs
  dirsync                  Make each change of a directory durable before it returns
  sync, async              Do so for every change; or don't (the default)
  snapshots=DIR            Show each snapshot, read-only, as DIR/NAME
  wait=TIME                Wait this long for drives that are late
  spare=DIR                An empty directory to rebuild onto when a drive is lost; may be repeated
  allow_system_disk        The same as --allow-system-disk, which is for spares and --create
  heal_after=TIME|never    How long a drive may be away before a spare is used (15m by default)
  drive_timeout=TIME       How long a drive may leave a request unanswered (120s by default)
  on_event=PROGRAM         Run it when a drive is lost or returns, a job ends, and so on
  standby=TIME             Let a drive sleep after this long without I/O
  standby_command=PROGRAM  Run it with a drive's directory and device, to stop the disk
  cache_placement=cs|dga   How pending writes are laid over the cache drives (cs by default)
  context=LABEL            The SELinux label; also fscontext=, defcontext= and rootcontext=
  noidmap                  Refuse ID-mapped mounts, and so learn who an NFS client is
  state_dir=DIR            The same as --state-dir
  key_file=FILE            The same as --key-file; also key_command=COMMAND
  [no]dev, [no]suid, [no]exec, and fstab's defaults, nofail, noatime, _netdev, x-* and the like

Examples:
  mendfs mount --create pool/d{1..6} pool/mnt
  mendfs mount tank /srv/tank -o snapshots=/srv/tank-snapshots
  mendfs mount /mnt/disk*/pool /srv/pool -o allow_other,wait=30s")]
pub struct Args {
    /// The pool's name, one drive to find the others by, or all the drives to use; and then the
    /// mountpoint
    #[arg(value_name = "POOL", required = true, value_hint = ValueHint::DirPath)]
    paths: Vec<PathBuf>,
    /// Stay in the foreground, and log to standard error
    #[arg(short, long)]
    foreground: bool,
    /// Mount options, separated by commas; see below
    #[arg(short, long, value_name = "OPTION,...")]
    options: Vec<OsString>,
    /// First make the pool and the mountpoint, unless a directory already belongs to a pool
    #[arg(long)]
    create: bool,
    #[command(flatten)]
    system_disk: SystemDisk,
    #[command(flatten, next_help_heading = "With --create")]
    shape: Shape,
}

/// A mount to make, whether `mendfs mount` or mount(8) asked for it.
pub struct Request {
    pub sources: Sources,
    pub mountpoint: PathBuf,
    pub options: Options,
    pub state_dir: PathBuf,
    pub create: Option<Shape>,
}

pub fn run(mut args: Args, state_dir: StateDir) -> Result<Exit> {
    let mut options = match Options::parse(&args.options, false) {
        Ok(options) => options,
        Err(complaint) => return Ok(fail(&complaint, USAGE)),
    };
    let (Some(mountpoint), [_, ..]) = (args.paths.pop(), &args.paths[..]) else {
        let complaint =
            "name the pool or its drives, and then the mountpoint; see `mendfs mount --help`";
        return Ok(fail(&complaint, USAGE));
    };
    if options.remount {
        return remount(&mountpoint, &args.options).map(|()| DONE);
    }
    options.allow_system_disk |= args.system_disk.is_allowed;
    let shape = args.create.then_some(args.shape);
    let sources = Sources::named(args.paths);
    let request = Request::new(sources, mountpoint, options, state_dir, shape)?;
    if args.foreground {
        request.serve(None)
    } else {
        request.serve_in_background()
    }
}

impl Request {
    pub fn new(
        sources: Sources,
        mountpoint: PathBuf,
        mut options: Options,
        flag: StateDir,
        create: Option<Shape>,
    ) -> Result<Request> {
        let state_dir = options.state_dir.take().or(flag.state_dir);
        if flag.key.given()?.is_some() {
            options.key = flag.key;
        }
        options.key.given()?;
        options.key.called = sources
            .only_word()
            .and_then(|word| word.to_str()?.parse().ok());
        options.spares = options
            .spares
            .iter()
            .map(|dir| absolute(dir))
            .collect::<Result<_>>()?;
        Ok(Request {
            sources,
            mountpoint,
            options,
            state_dir: StateDir {
                state_dir,
                ..StateDir::default()
            }
            .path()?,
            create,
        })
    }

    /// Every drive that there is now, cache drives included.
    fn dirs(&self) -> Vec<PathBuf> {
        let caches = self.create.iter().flat_map(|shape| shape.cache.clone());
        self.sources.list().into_iter().chain(caches).collect()
    }

    /// It starts threads, so it can't come before a fork.
    pub fn find_drives(&mut self) -> Result<()> {
        match self.sources.find_drives(&self.state_dir, self.options.wait) {
            // Making the pool then says that one drive is too few.
            Err(_) if self.create.is_some() => Ok(()),
            found => found,
        }
    }

    /// It starts threads too.
    pub fn check(&mut self) -> Result<()> {
        self.find_drives()?;
        self.check_places(&self.dirs())?;
        // A directory that once had a drive may have been put to another use.
        let mut former = std::mem::take(&mut self.sources.former);
        former.retain(|dir| self.check_places(std::slice::from_ref(dir)).is_ok());
        self.sources.former = former;
        self.check_mountpoint()?;
        fuse::preflight()
    }

    fn check_places(&self, dirs: &[PathBuf]) -> Result<()> {
        let mountpoint = Place::new("the mountpoint", &self.mountpoint);
        let snapshots = self
            .options
            .snapshots
            .as_ref()
            .map(|dir| Place::new("the snapshots' directory", dir));
        if let Some(snapshots) = &snapshots {
            snapshots.keep_out_of(&mountpoint)?;
            mountpoint.keep_out_of(snapshots)?;
        }
        let dirs = &[dirs, &self.options.spares].concat();
        let drives = Place::drives(dirs);
        for mounted in [mountpoint].iter().chain(&snapshots) {
            for drive in &drives {
                mounted.keep_out_of(drive)?;
                drive.keep_out_of(mounted)?;
            }
            Place::new("the state directory", &self.state_dir).keep_out_of(mounted)?;
        }
        target::check_state_dir(dirs, &self.state_dir)
    }

    fn check_mountpoint(&self) -> Result<()> {
        let refuse = |why: &str| {
            let path = shown(&self.mountpoint);
            Err(Error::Refused(format!("the mountpoint {path} {why}")))
        };
        match Mount::at(&self.mountpoint)? {
            Some(mount) if mount.is_dead() => return Err(mount.dead_error()),
            Some(_) => {
                return refuse("is in use: a pool is already mounted there; unmount it first");
            }
            None => {}
        }
        match self.mountpoint.metadata() {
            Ok(found) if found.is_dir() => Ok(()),
            Ok(_) => refuse("is not a directory; name one last, after the drives"),
            Err(error) if error.kind() != ErrorKind::NotFound => {
                Err(Error::at(&self.mountpoint)(error))
            }
            Err(_) if self.create.is_some() => Ok(()),
            Err(_) => refuse("doesn't exist; make it with mkdir"),
        }
    }

    /// Catches a forgotten mountpoint, which makes the last drive look like one.
    fn check_mountpoint_is_on_no_drive(&self, mountpoint: &Path) -> Result<()> {
        match mountpoint.ancestors().find(|dir| names::is_drive(dir)) {
            None => Ok(()),
            Some(drive) => Err(Error::Refused(format!(
                "the mountpoint {} is {} a pool's drive; name the mountpoint last, after the drives",
                shown(&self.mountpoint),
                if drive == mountpoint {
                    "itself"
                } else {
                    "inside"
                }
            ))),
        }
    }

    /// Returns in two processes: in the caller when the mount answers, and in the
    /// daemon when the mount has ended.
    pub fn serve_in_background(self) -> Result<Exit> {
        match detach::fork()? {
            Side::Caller { exit_code } => Ok(exit_code),
            Side::Daemon(caller) => self.serve(Some(caller)),
        }
    }

    fn serve(mut self, caller: Option<Caller>) -> Result<Exit> {
        self.check()?;
        let mountpoint = resolve(&self.mountpoint)?;
        self.check_mountpoint_is_on_no_drive(&mountpoint)?;
        let snapshots = self.options.snapshots.as_deref().map(resolve).transpose()?;
        if let Some(dir) = snapshots
            .as_ref()
            .filter(|dir| dir.metadata().is_ok_and(|it| !it.is_dir()))
        {
            return Err(Error::Refused(format!(
                "-o snapshots: {} is not a directory",
                shown(dir)
            )));
        }
        let mut made = MadeDirs::default();
        let dirs = self.prepare(&mountpoint, &mut made);
        let opened = dirs.and_then(|dirs| target::open(&dirs, &self.open_options(&dirs)?));
        let pool = opened.inspect_err(|error| {
            // A pool that is in use has a daemon, or a command, that speaks for it.
            if self.create.is_none() && !matches!(error, Error::InUse { .. }) {
                Ways::new(&mountpoint, self.options.hooks.clone()).tell_failure(error);
            }
        })?;
        made.keep();
        for spare in target::drives(&self.options.spares) {
            if !self.options.allow_system_disk
                && let Err(error) = pool.drives().check_off_system_disk(&spare)
            {
                log::warn!("the spare can't be used: {error}");
            }
        }

        let sources = self.sources.anchored()?;
        let healing = HealOptions {
            places: Arc::new(move || [sources.list(), sources.former.clone()].concat()),
            spares: self.options.spares.clone(),
            allow_system_disk: self.options.allow_system_disk,
            heal_after: self.options.heal_after.0,
            ..HealOptions::default()
        };
        let Options {
            mut kernel, hooks, ..
        } = self.options;
        if let Some(why) = pool.read_only() {
            if !kernel.read_only && !self.options.rescue {
                log::warn!("mounting read-only: {why}");
            }
            kernel.read_only = true;
        }
        let config = Config {
            mountpoint,
            snapshots,
            kernel,
            hooks,
            healing,
            describe: super::status::message,
        };
        daemon::run(pool, config, || {
            if let Some(caller) = caller {
                caller.release();
            }
            logging::show(LevelFilter::Info);
        })?;
        Ok(DONE)
    }

    /// Makes the pool, or waits for its drives, and gives the directories to open.
    fn prepare(&self, mountpoint: &Path, made: &mut MadeDirs) -> Result<Vec<PathBuf>> {
        made.make(mountpoint, 0o777)?;
        match &self.create {
            Some(shape)
                if self.sources.pool.is_none()
                    && !self.dirs().iter().any(|dir| names::is_drive(dir)) =>
            {
                made.make(&self.state_dir, 0o700)?;
                rustix::fs::access(&self.state_dir, rustix::fs::Access::WRITE_OK)
                    .map_err(Error::at(&self.state_dir))?;
                shape.create(
                    &self.sources.dirs,
                    (&self.state_dir, &self.options.key),
                    self.options.allow_system_disk,
                )?;
            }
            _ => self.sources.wait(&self.options, &self.state_dir),
        }
        let dirs = self.dirs();
        if dirs.is_empty() {
            let complaint = "no directory matches the drives' pattern; are the disks mounted?";
            return Err(Error::Refused(complaint.into()));
        }
        self.sources.warn_of_unmatched();
        // A pattern may match more than it did before the wait.
        self.check_places(&dirs)?;
        Ok(dirs)
    }

    fn open_options(&self, dirs: &[PathBuf]) -> Result<OpenOptions> {
        let access = match &self.options {
            options if options.rescue => Access::Rescue,
            options if options.kernel.read_only => Access::Read,
            _ => Access::Write,
        };
        let mut open = target::open_options(access, &self.state_dir)?;
        open.unlock = Some(self.options.key.unlock(true));
        open.is_forced = self.options.degraded;
        open.pool = self.sources.pool;
        open.spares = target::drives(&[&self.options.spares[..], &self.sources.former].concat());
        open.named = target::paths(self.sources.only_word()).pop();
        open.unlisted = target::paths(dirs.iter().filter(|dir| !self.sources.was_listed(dir)));
        open.host.drive_timeout = self
            .options
            .drive_timeout
            .unwrap_or(open.host.drive_timeout);
        open.standby_after = self.options.standby;
        open.cache_placement = self.options.cache_placement;
        Ok(open)
    }
}

/// Directories made on the way to a mount. Unless kept, they go again.
#[derive(Default)]
struct MadeDirs(Vec<PathBuf>);

impl MadeDirs {
    fn make(&mut self, path: &Path, mode: u32) -> Result<()> {
        let missing: Vec<&Path> = path.ancestors().take_while(|dir| !dir.is_dir()).collect();
        for dir in missing.into_iter().rev() {
            let mode = if dir == path { mode } else { 0o777 };
            let made = DirBuilder::new().mode(mode).create(dir);
            made.map_err(|error| {
                Error::Refused(format!("can't make the directory {}: {error}", shown(dir)))
            })?;
            self.0.push(dir.to_owned());
        }
        Ok(())
    }

    fn keep(mut self) {
        self.0.clear();
    }
}

impl Drop for MadeDirs {
    fn drop(&mut self) {
        for dir in self.0.iter().rev() {
            // One that has been filled meanwhile should stay.
            let _ = fs::remove_dir(dir);
        }
    }
}
