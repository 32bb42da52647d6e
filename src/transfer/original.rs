//! A file in a source: opening it, and deleting it only if nobody has changed it or is about to.

use std::ffi::{CString, OsStr};
use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::time::{Duration, SystemTime};

use rustix::fs::{self, AtFlags, FileType};
use rustix::io::Errno;

use super::attributes::{Attributes, Node};
use super::contents::Contents;
use super::inventory::{Item, Link};
use super::ledger::Setback;
use super::root::{Root, open_file};
use super::stat::Stat;

/// The kernel's clock for files ticks at least this often. A write within the same tick as the one
/// before it may leave the times as they were.
const TICK: Duration = Duration::from_millis(10);
/// It is in `fcntl.h` for every architecture that Rust's Linux targets have, but not in `libc`.
const F_SETSIG: libc::c_int = 10;

/// A file of any kind but a directory, as it was when it was opened.
pub struct Entry {
    pub attributes: Attributes,
    /// For a regular file.
    pub contents: Option<Contents>,
    /// For a symlink.
    pub target: Option<CString>,
}

impl Entry {
    /// It fails with ELOOP if the name no longer leads to the file of `stat`.
    pub fn open(dir: &OwnedFd, name: &OsStr, stat: Stat) -> rustix::io::Result<Entry> {
        let file: Option<File> = stat.is_file().then(|| open_file(dir, name)).transpose()?;
        let node = match &file {
            Some(file) if Stat::of(file)?.identity != stat.identity => return Err(Errno::LOOP),
            Some(file) => Node::Open(file.as_fd()),
            None => Node::Named(dir.as_fd(), name),
        };
        let is_symlink = stat.kind == FileType::Symlink;
        Ok(Entry {
            attributes: Attributes::read(node, stat)?,
            contents: file.map(|file| Contents::new(file, &stat)),
            target: is_symlink
                .then(|| fs::readlinkat(dir, name, []))
                .transpose()?,
        })
    }
}

fn open_for_writing() -> Setback {
    Setback::Left("it is open for writing".into())
}

/// A read lease. The kernel grants one only while nobody has the file open for writing, and makes
/// whoever then tries wait until it is given back.
struct Lease<'a>(&'a File);

fn fcntl(file: &File, command: libc::c_int, argument: libc::c_int) -> std::io::Result<libc::c_int> {
    // SAFETY: each command that is passed here takes only an integer, and `file` is open.
    match unsafe { libc::fcntl(file.as_raw_fd(), command, argument) } {
        -1 => Err(std::io::Error::last_os_error()),
        answer => Ok(answer),
    }
}

impl<'a> Lease<'a> {
    /// `None` where there are no leases to be had, as for a file of another user.
    fn take(root: &Root, file: &'a File) -> Result<Option<Lease<'a>>, Setback> {
        // A writer's arrival is signalled. SIGURG is ignored, where the usual SIGIO would kill.
        if !root.has_leases() || fcntl(file, F_SETSIG, libc::SIGURG).is_err() {
            return Ok(None);
        }
        match fcntl(file, libc::F_SETLEASE, libc::F_RDLCK) {
            Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => Err(open_for_writing()),
            taken => Ok(taken.ok().map(|_| Lease(file))),
        }
    }

    fn has_waiting_writer(&self) -> bool {
        fcntl(self.0, libc::F_GETLEASE, 0).is_ok_and(|kind| kind != libc::F_RDLCK)
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        // Closing the file gives it back too.
        let _ = fcntl(self.0, libc::F_SETLEASE, libc::F_UNLCK);
    }
}

fn setback(root: &Root, errno: Errno) -> Setback {
    match errno {
        // Another program holds a lease for writing, as Samba does for its clients.
        Errno::WOULDBLOCK => open_for_writing(),
        _ => Setback::of_source(root.path(), errno),
    }
}

/// The directory of a name, and what has that name now.
fn look_up(sources: &[Root], link: &Link) -> Result<(OwnedFd, Stat), Setback> {
    let root = &sources[link.source];
    let look = |dir: OwnedFd| Stat::at(&dir, &link.name).map(|stat| (dir, stat));
    root.open_dir(&link.dir)
        .and_then(look)
        .map_err(|errno| setback(root, errno))
}

/// Opens an item by its first name. The names that have been deleted since the survey are dropped.
pub fn open(sources: &[Root], item: &mut Item) -> Result<Entry, Setback> {
    let (mut first, mut links) = (None::<(OwnedFd, Stat)>, Vec::<Link>::new());
    for link in &item.links {
        match (look_up(sources, link), &first) {
            (Err(Setback::Gone), _) => continue,
            (found, None) => first = Some(found?),
            (Ok((_, stat)), Some((_, first))) if stat.is_unchanged_since(first) => {}
            (found, Some(_)) => return Err(found.err().unwrap_or_else(Setback::changed)),
        }
        links.push(link.clone());
    }
    let (dir, stat) = first.ok_or(Setback::Gone)?;
    item.links = links;
    // Moving a file that has gained a name, as by a rename, would cut that name off from the others.
    if u64::from(stat.links) > item.links.len() as u64 + item.outside_links {
        return Err(Setback::changed());
    }
    // A file that has taken the name since is as good, unless it has names that aren't known here.
    if stat.is_directory() || (stat.identity.ino as i64 != item.ino && stat.links > 1) {
        return Err(Setback::changed());
    }
    let changed = Duration::new(stat.changed.0.max(0) as u64, stat.changed.1);
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    if now.abs_diff(changed) < TICK {
        std::thread::sleep(TICK);
    }
    let Link { source, name, .. } = &item.links[0];
    let root = &sources[*source];
    let entry = Entry::open(&dir, name, stat).map_err(|errno| setback(root, errno))?;
    if let Some(contents) = &entry.contents {
        Lease::take(root, contents.file())?;
    }
    Ok(entry)
}

/// What became of an original that wasn't deleted.
pub enum Kept {
    /// It has all its names, and is or may soon be newer than its copy.
    Newer(Setback),
    /// What there is of the copy must stay, as it may be all that is left. The names from this one on weren't deleted.
    From(usize, Setback),
}

/// Deletes all the names of an item, if it is still as `copied` says. `check_copy` is asked just
/// before each deletion, with the name's place among the item's links.
pub fn delete(
    sources: &[Root],
    item: &Item,
    copied: &Stat,
    check_copy: impl Fn(usize) -> Result<(), Setback>,
) -> Result<(), Kept> {
    // Renaming a directory takes a name away from the others without changing the file's ctime.
    let is_gone = |link: &Link| matches!(look_up(sources, link), Err(Setback::Gone));
    if item.links.len() > 1 && item.links.iter().any(is_gone) && !item.links.iter().all(is_gone) {
        return Err(Kept::Newer(Setback::changed()));
    }
    let Link { source, name, .. } = &item.links[0];
    let root = &sources[*source];
    let (dir, stat) = look_up(sources, &item.links[0]).map_err(|it| Kept::From(0, it))?;
    if !stat.is_unchanged_since(copied) {
        return Err(Kept::Newer(Setback::changed()));
    }
    let file = stat.is_file().then(|| open_file(&dir, name)).transpose();
    let file: Option<File> = file.map_err(|errno| match errno {
        Errno::WOULDBLOCK => Kept::Newer(open_for_writing()),
        _ => Kept::From(0, setback(root, errno)),
    })?;
    let lease = file
        .as_ref()
        .map(|file| Lease::take(root, file))
        .transpose();
    let lease: Option<Lease<'_>> = lease.map_err(Kept::Newer)?.flatten();
    let has_waiting_writer = || lease.as_ref().is_some_and(Lease::has_waiting_writer);
    for (place, link) in item.links.iter().enumerate() {
        check_copy(place).map_err(|it| Kept::From(place, it))?;
        let (dir, stat) = match look_up(sources, link) {
            Err(Setback::Gone) => continue,
            found => found.map_err(|it| Kept::From(place, it))?,
        };
        // Deleting one name changes the ctime of the others.
        if place == 0 && !stat.is_unchanged_since(copied) {
            return Err(Kept::Newer(Setback::changed()));
        } else if place == 0 && has_waiting_writer() {
            return Err(Kept::Newer(open_for_writing()));
        } else if !stat.is_unwritten_since(copied) || has_waiting_writer() {
            return Err(Kept::From(place, Setback::changed()));
        }
        match fs::unlinkat(dir, &link.name, AtFlags::empty()) {
            Ok(()) | Err(Errno::NOENT) => {}
            Err(errno @ (Errno::NOTCONN | Errno::CONNABORTED)) => {
                return Err(Kept::From(place, setback(root, errno)));
            }
            Err(errno) => {
                let why = format!("it has been copied, but can't be deleted: {errno}");
                return Err(Kept::From(place, Setback::Left(why)));
            }
        }
    }
    // Linux can't make the last look and the deletion one step, so a writer may come in between.
    if has_waiting_writer() {
        let why =
            "a program opened it just as it was deleted, and its copy lacks what that one writes";
        return Err(Kept::From(item.links.len() - 1, Setback::Left(why.into())));
    }
    Ok(())
}
