//! The two ends of a move: opening and locking them, and refusing those that would be unsafe.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::fd::OwnedFd;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{self, CWD, Mode};
use rustix::io::Errno;

use super::daemon::Daemon;
use super::destination::{Destination, Surroundings};
use super::root::Root;

use super::stat::{Identity, Stat};
use crate::drive::{Directory, GLANCE, glance_at};
use crate::error::{Error, Result, shown};
use crate::fuse::daemon::mounts::{Mount, all_mountpoints};
use crate::pool::{Status, belongs_to_pool};

/// The filesystems of mergerfs and of Unraid, which show several disks as one.
const UNIONS: [&str; 2] = ["fuse.mergerfs", "fuse.shfs"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    In,
    Out,
}

pub struct Request {
    pub direction: Direction,
    pub mount: Mount,
    /// The directory in the pool, as the user typed it.
    pub pool_path: PathBuf,
    /// The sources of a move in, or the targets of a move out.
    pub disks: Vec<PathBuf>,
    /// It only copies.
    pub keeps: bool,
    pub is_dry_run: bool,
    pub state_dir: PathBuf,
}

pub struct Ends {
    pub direction: Direction,
    pub keeps: bool,
    pub daemon: Daemon,
    pub status: Status,
    pub sources: Vec<Root>,
    /// It is empty until [`Ends::prepare`] if the directory in the pool is yet to be made.
    pub destinations: Vec<Destination>,
    /// The pool's drives and spares, and the state directory.
    pub off_limits: BTreeSet<Identity>,
    /// The directory in the pool was missing, and is this move's to make.
    pub makes_top: bool,
    /// The pool's top, whose lock lets one move run at a time.
    pool: Root,
    pool_path: PathBuf,
    surroundings: Arc<Surroundings>,
    _locks: Vec<OwnedFd>,
}

fn refuse<T>(why: String) -> Result<T> {
    Err(Error::Refused(why))
}

/// The identity of what a path leads to, unless its disk is dead.
pub fn identity_of(path: &Path) -> Option<Identity> {
    let look = |path: &Path| Stat::at(CWD, path.canonicalize().ok()?.as_os_str()).ok();
    Some(glance_at(path, look)??.identity)
}

/// A path from the pool's top. A shell completes one with the mountpoint before it.
fn from_top(path: &Path, mount: &Mount) -> Result<PathBuf> {
    let parts = path.strip_prefix(&mount.path).unwrap_or(path).components();
    let name = |part: Component<'_>| match part {
        Component::Normal(name) => Some(Ok(name.to_owned())),
        Component::ParentDir => Some(refuse(format!(
            "'{}' is not a path from the pool's root; write one without ..",
            shown(path)
        ))),
        _ => None,
    };
    parts.filter_map(name).collect()
}

/// Deleting a file through a union deletes it from every disk, also where it differs and is hidden.
fn check_no_union(path: &Path) -> Result<()> {
    let path = path.canonicalize().map_err(Error::at(path))?;
    let above = all_mountpoints()?
        .into_iter()
        .filter(|it| path.starts_with(&it.0));
    let Some((top, kind)) = above.max_by_key(|it| it.0.as_os_str().len()) else {
        return Ok(());
    };
    let mut buffer: Vec<u8> = vec![0; 64 << 10];
    let control = top.join(".mergerfs");
    let is_fuse = kind.starts_with("fuse");
    let listed = is_fuse.then(|| fs::getxattr(control, "user.mergerfs.srcmounts", &mut buffer[..]));
    let disks: String = match listed {
        Some(Ok(len_bytes)) => format!(
            ": {}",
            crate::units::escape(&buffer[..len_bytes]).replace(':', " ")
        ),
        _ if UNIONS.contains(&&*kind) => String::new(),
        _ => return Ok(()),
    };
    refuse(format!(
        "{} joins several disks, and hides which of them has a file; name those disks instead{disks}",
        shown(&path)
    ))
}

/// Refuses a source or target that a move would harm, or that overlaps one of `others`.
fn check_disk(
    disk: &Root,
    others: &[Root],
    pool: &Root,
    off_limits: &BTreeSet<Identity>,
) -> Result<()> {
    let (path, ancestors) = (shown(disk.path()), disk.ancestors());
    if disk.identity().device == pool.identity().device {
        return refuse(format!(
            "{path} is in the pool itself; use mv within a pool"
        ));
    }
    if ancestors.keys().any(|it| off_limits.contains(it))
        || belongs_to_pool(&Directory::at(disk.path()), GLANCE)
    {
        return refuse(format!(
            "{path} holds mendfs's own files, as a drive, a spare or the state directory; name a directory beside or above it"
        ));
    }
    let overlaps = |it: &&Root| {
        ancestors.contains_key(&it.identity()) || it.ancestors().contains_key(&disk.identity())
    };
    match others.iter().find(overlaps) {
        Some(other) => refuse(format!(
            "{path} and {} overlap; name each directory once",
            shown(other.path())
        )),
        None => check_no_union(disk.path()),
    }
}

impl Ends {
    /// It changes nothing.
    pub fn open(request: &Request) -> Result<Ends> {
        let daemon = Daemon(request.mount.clone());
        let status = daemon.status()?;
        let pool = Root::open(&request.mount.path, true)?;
        let drives = status.drives.iter().map(|drive| &*drive.path);
        let spares = status.spares.iter().map(|spare| &*spare.path);
        let own = drives.chain(spares).chain([request.state_dir.as_os_str()]);
        let off_limits: BTreeSet<Identity> = own
            .filter_map(|path: &OsStr| identity_of(Path::new(path)))
            .collect();
        let mut disks: Vec<Root> = Vec::new();
        for path in &request.disks {
            let disk = Root::open(path, false)?;
            check_disk(&disk, &disks, &pool, &off_limits)?;
            disks.push(disk);
        }
        let mut locks: Vec<OwnedFd> = Vec::new();
        for root in [&pool]
            .into_iter()
            .chain(&disks)
            .filter(|_| !request.is_dry_run)
        {
            locks.extend(root.lock()?);
        }
        let pool_path = from_top(&request.pool_path, &request.mount)?;
        let is_missing = matches!(pool.open_dir(&pool_path), Err(Errno::NOENT));
        let (sources, destinations): (Vec<Root>, Vec<Root>) = match request.direction {
            Direction::In if is_missing => (disks, Vec::new()),
            Direction::In => (disks, vec![pool.below(&pool_path)?]),
            Direction::Out => (vec![pool.below(&pool_path)?], disks),
        };
        let surroundings = Arc::new(Surroundings::new(&sources, &destinations, &off_limits)?);
        let destination = |root: Root| Destination::new(root, surroundings.clone());
        let ends = Ends {
            direction: request.direction,
            keeps: request.keeps,
            daemon,
            status,
            sources,
            destinations: destinations.into_iter().map(destination).collect(),
            off_limits,
            makes_top: is_missing,
            pool,
            pool_path,
            surroundings,
            _locks: locks,
        };
        ends.check_writable().map(|()| ends)
    }

    fn check_writable(&self) -> Result<()> {
        let sources = self.sources.iter().filter(|_| !self.keeps);
        let is_read_only = |root: &&Root| {
            root.is_read_only() || (root.is_pool() && self.status.read_only.is_some())
        };
        if let Some(source) = sources.clone().find(is_read_only) {
            return refuse(format!(
                "{} is read-only, so nothing could be deleted from it; give --keep to copy its files",
                shown(source.path())
            ));
        }
        let pool = Some(&self.pool).filter(|_| self.direction == Direction::In);
        let destinations = self.destinations.iter().map(Destination::root);
        match (
            pool.into_iter().chain(destinations).find(is_read_only),
            &self.status.read_only,
        ) {
            (Some(root), Some(why)) if root.is_pool() => Err(Error::ReadOnly(why.clone())),
            (Some(root), _) => refuse(format!(
                "{} is read-only; mount it for writing",
                shown(root.path())
            )),
            (None, _) => Ok(()),
        }
    }

    /// The directory in the pool that files are moved to or from.
    pub fn path_in_pool(&self) -> PathBuf {
        self.pool.path_of(&self.pool_path)
    }

    /// The path from the pool's top that stands for a path in the sources of a move in.
    pub fn landing_of(&self, path: &Path) -> Option<PathBuf> {
        (self.direction == Direction::In).then(|| self.pool_path.join(path))
    }

    /// Makes the directory in the pool, if it is missing.
    pub fn prepare(&mut self) -> Result<()> {
        if self.destinations.is_empty() {
            let mut root = self.pool.below(Path::new(""))?;
            for name in &self.pool_path {
                match fs::mkdirat(&root, name, Mode::from_raw_mode(0o777)) {
                    Ok(()) | Err(Errno::EXIST) => root = root.below(Path::new(name))?,
                    Err(errno) => return Err(Error::at(root.path())(errno)),
                }
            }
            self.destinations
                .push(Destination::new(root, self.surroundings.clone()));
        }
        Ok(())
    }
}
