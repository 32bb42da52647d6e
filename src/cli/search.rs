//! Looking for drives on disks of which any may hang. Each place gets a thread of its own, and
//! what has been found when the time is up is the answer.

use std::collections::{BTreeSet, VecDeque};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Sender, unbounded};

use crate::drive::label::Label;
use crate::drive::{Directory, DriveFile, glance_at};
use crate::error::shown;
use crate::fuse::daemon::mounts::all_mountpoints;
use crate::fuse::daemon::paths::absolute;
use crate::host::Host;
use crate::pool::label_at;

/// Enough for a disk to spin up.
const TIME_LIMIT: Duration = Duration::from_secs(15);
/// How far below its mountpoint a drive is looked for.
const MAX_DEPTH: usize = 3;
/// How many entries of one directory are read, and how many directories of one disk.
const MAX_ENTRIES: usize = 1000;
const MAX_DIRECTORIES: usize = 5000;
/// Filesystems that hold no drives, or that a look would mount.
const KINDS_WITHOUT_DRIVES: &str = "autofs binfmt_misc bpf cgroup cgroup2 configfs debugfs devpts devtmpfs efivarfs \
    fuse.mendfs-snapshots fusectl hugetlbfs mqueue nfsd nsfs proc pstore rpc_pipefs securityfs selinuxfs squashfs sysfs tracefs";

#[derive(Clone)]
pub struct Sighting {
    pub path: PathBuf,
    pub label: Label,
    /// The directory's device and inode, which are the same through a bind mount or a symlink.
    identity: Option<(u64, u64)>,
}

enum News {
    Found(Box<Sighting>),
    Done(PathBuf),
}

/// Returns whether it is a drive.
fn look_at(dir: &Path, news: &Sender<News>) -> bool {
    let has_label = |copy: u8| dir.join(DriveFile::Label(copy).to_string()).is_file();
    let read = || label_at(&Directory::at(dir), &Host::default(), TIME_LIMIT)?.ok();
    let label = (has_label(0) || has_label(1)).then(read).flatten();
    let sighting = label.map(|label| {
        News::Found(Box::new(Sighting {
            path: dir.to_owned(),
            label,
            identity: dir.metadata().ok().map(|it| (it.dev(), it.ino())),
        }))
    });
    sighting.is_some_and(|sighting| news.send(sighting).is_ok())
}

/// It tells them from the listing, as a look at one could hang.
fn directories_in(dir: &Path) -> Vec<PathBuf> {
    let entries = dir
        .read_dir()
        .into_iter()
        .flatten()
        .take(MAX_ENTRIES)
        .flatten();
    let directories = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
    directories.map(|entry| entry.path()).collect()
}

fn in_parallel(
    places: BTreeSet<PathBuf>,
    look: impl Fn(&Path, &Sender<News>) + Send + Sync + 'static,
) -> Vec<Sighting> {
    let (deadline, look, (sender, news)) =
        (Instant::now() + TIME_LIMIT, Arc::new(look), unbounded());
    let mut left: BTreeSet<PathBuf> = BTreeSet::new();
    for place in places {
        let (look, sender, own) = (look.clone(), sender.clone(), place.clone());
        let started = std::thread::Builder::new().spawn(move || {
            look(&own, &sender);
            _ = sender.send(News::Done(own));
        });
        match started {
            Ok(_) => _ = left.insert(place),
            Err(error) => log::warn!("can't search {}: {error}", shown(&place)),
        }
    }
    let mut found: Vec<Sighting> = Vec::new();
    while !left.is_empty()
        && let Ok(next) = news.recv_deadline(deadline)
    {
        match next {
            News::Found(sighting) => found.push(*sighting),
            News::Done(place) => _ = left.remove(&place),
        }
    }
    for place in left {
        log::warn!(
            "{} didn't answer in time, so drives there may be missing",
            shown(&place)
        );
    }
    found.sort_by(|a, b| a.path.cmp(&b.path));
    found
}

/// Keeps one path of each directory: the one on the earliest mount, as a bind mount comes after
/// its source.
fn once_each(mut met: Vec<Sighting>) -> Vec<Sighting> {
    let mounts = all_mountpoints().unwrap_or_default();
    met.sort_by_cached_key(|it| mounts.iter().rposition(|(top, _)| it.path.starts_with(top)));
    let mut seen: BTreeSet<(u64, u64)> = BTreeSet::new();
    met.retain(|it| it.identity.is_none_or(|identity| seen.insert(identity)));
    met.sort_by(|a, b| a.path.cmp(&b.path));
    met
}

/// The drives near the top of every mounted filesystem.
pub fn mounted_disks() -> Vec<Sighting> {
    let mounts = all_mountpoints().unwrap_or_default();
    let borders: BTreeSet<PathBuf> = mounts.iter().map(|(path, _)| path.clone()).collect();
    let is_disk = |(_, kind): &(PathBuf, String)| {
        !KINDS_WITHOUT_DRIVES.split_whitespace().any(|it| it == kind)
    };
    let disks = mounts.into_iter().filter(is_disk).map(|(path, _)| path);
    let met = in_parallel(disks.collect(), move |top, news| {
        let mut queue: VecDeque<(PathBuf, usize)> = [(top.to_owned(), 0)].into();
        for _ in 0..MAX_DIRECTORIES {
            let Some((dir, depth)) = queue.pop_front() else {
                break;
            };
            if !look_at(&dir, news) && depth < MAX_DEPTH && queue.len() < MAX_DIRECTORIES {
                let below = directories_in(&dir)
                    .into_iter()
                    .filter(|it| !borders.contains(it));
                queue.extend(below.map(|it| (it, depth + 1)));
            }
        }
    });
    once_each(met)
}

/// The drives whose paths differ from this one's only in one of its last two names, or in that
/// of the mountpoint that it is under: `pool/d*` or `/mnt/disk*/pool`. Each of those is a list.
pub fn beside(dir: &Path) -> Vec<Vec<Sighting>> {
    let dir = absolute(dir).unwrap_or_else(|_| dir.to_owned());
    let mounts = all_mountpoints().unwrap_or_default();
    let mountpoint = dir
        .ancestors()
        .find(|it| mounts.iter().any(|(path, _)| path == it));
    let places_by = |varied: &Path| {
        let rest = dir.strip_prefix(varied).ok()?;
        let others = glance_at(varied.parent()?, directories_in)?.into_iter();
        let paths = others.map(|other| other.join(rest).components().collect());
        Some(paths.collect())
    };
    let varied = [Some(&*dir), dir.parent(), mountpoint]
        .into_iter()
        .flatten();
    let lists: Vec<BTreeSet<PathBuf>> = varied.filter_map(places_by).collect();
    let places = lists.iter().flatten().cloned().collect();
    let met = in_parallel(places, |place, news| _ = look_at(place, news));
    let met_in = |list: &BTreeSet<PathBuf>| {
        met.iter()
            .filter(|it| list.contains(&it.path))
            .cloned()
            .collect()
    };
    lists.iter().map(met_in).map(once_each).collect()
}
