//! Walking the sources, to list what is to be moved. It changes nothing.

use std::ffi::{OsStr, OsString};
use std::os::fd::OwnedFd;
use std::path::Path;

use super::attributes::Attributes;
use super::contents::data_bytes_at;
use super::datasets::dataset_of;
use super::destination::Dir;
use super::ends::{Direction, Ends};
use super::inventory::{Found, Inventory, Presence, SourceDir};
use super::ledger::{Ledger, Setback};
use super::parallel::in_parallel;
use super::root::{LOST_AND_FOUND, Root, list, open_beneath};
use super::snapraid::OldParity;
use super::staging::STAGING;
use super::stat::Stat;
use crate::error::{Error, Result};

/// So many entries are looked at together, in the order of their inodes on the disk.
const CHUNK_ENTRIES: usize = 4096;

/// The number of a source's disk, which is that of the first source on the same device.
pub fn disk_of(sources: &[Root], source: usize) -> usize {
    let device = sources[source].identity().device;
    let first = sources.iter().position(|it| it.identity().device == device);
    first.unwrap_or(source)
}

/// Fills the inventory from all the sources at once.
pub fn survey(
    ends: &Ends,
    parity: &OldParity,
    inventory: &Inventory,
    ledger: &Ledger<'_>,
) -> Result<()> {
    let walks = ends.sources.iter().enumerate().map(|(source, root)| Walk {
        ends,
        parity,
        inventory,
        ledger,
        source,
        root,
    });
    in_parallel(walks, ends.sources.len(), Walk::run)
        .into_iter()
        .collect()
}

struct Walk<'a> {
    ends: &'a Ends,
    parity: &'a OldParity,
    inventory: &'a Inventory,
    ledger: &'a Ledger<'a>,
    source: usize,
    root: &'a Root,
}

impl Walk<'_> {
    fn run(self) -> Result<()> {
        let top = Stat::of(self.root).map_err(Error::at(self.root.path()))?;
        self.inventory
            .add_dir(self.source, Path::new(""), &top, None)?;
        while let Some(dir) = self.inventory.take_unlisted(self.source)? {
            if let Err(setback) = self.list(&dir) {
                self.ledger
                    .note_setback([self.root.path_of(&dir.path)], setback)?;
            }
        }
        Ok(())
    }

    fn list(&self, dir: &SourceDir) -> Result<(), Setback> {
        let setback = |errno| Setback::of_source(self.root.path(), errno);
        let fd = self.root.open_dir(&dir.path).map_err(setback)?;
        let mut counterparts: Vec<Dir> = Vec::new();
        for destination in &self.ends.destinations {
            counterparts.extend(destination.find_dir(&dir.path)?);
        }
        // The top's own time is looked at later, as it doesn't count if the top is empty.
        for counterpart in counterparts.iter().filter(|_| dir.path.parent().is_some()) {
            if let Ok(stat) = Stat::of(&counterpart.fd) {
                self.inventory.raise_time(&dir.path, stat.modified)?;
            }
        }
        let mut entries = list(&fd).map_err(setback)?.peekable();
        while entries.peek().is_some() {
            let chunk = entries.by_ref().take(CHUNK_ENTRIES);
            let mut chunk: Vec<(u64, OsString)> =
                chunk.collect::<Result<_, _>>().map_err(setback)?;
            chunk.sort_unstable();
            let mut files: Vec<Found> = Vec::new();
            for (_, name) in chunk {
                let whole_path = || self.root.path_of(&dir.path.join(&name));
                let stat = match Stat::at(&fd, &name) {
                    Ok(stat) => stat,
                    Err(errno) => {
                        self.ledger.note_setback([whole_path()], setback(errno))?;
                        continue;
                    }
                };
                if let Some(why) = self.why_skipped(dir, &fd, &name, &stat) {
                    self.ledger.note_skipped(whole_path(), why);
                } else if stat.is_directory() {
                    let attributes = open_beneath(&fd, name.as_ref()).and_then(Attributes::of_dir);
                    let fingerprint = attributes.ok().map(|it| it.fingerprint());
                    self.inventory.add_dir(
                        self.source,
                        &dir.path.join(name),
                        &stat,
                        fingerprint,
                    )?;
                } else {
                    let presence = counterparts
                        .iter()
                        .map(|it| presence(it, &name, &stat))
                        .max();
                    files.push(Found {
                        data_bytes: data_bytes_at(&fd, &name, &stat),
                        presence: presence.unwrap_or(Presence::Nothing),
                        name,
                        stat,
                    });
                }
            }
            let disk = disk_of(&self.ends.sources, self.source);
            let dataset = dataset_of(self.ends, &dir.path);
            self.inventory.add_files(disk, dir, dataset, &files)?;
            // The ledger expects each byte twice.
            self.ledger
                .advance(files.iter().map(|it| 2 * it.data_bytes).sum())?;
        }
        Ok(())
    }

    fn why_skipped(
        &self,
        dir: &SourceDir,
        fd: &OwnedFd,
        name: &OsStr,
        stat: &Stat,
    ) -> Option<&'static str> {
        let is_in = self.ends.direction == Direction::In;
        let is_elsewhere = stat.identity.device != self.root.identity().device;
        if stat.is_mountpoint || (stat.is_directory() && is_elsewhere) {
            Some("it is another filesystem")
        } else if !stat.is_directory() {
            (is_in && self.parity.has(name, stat)).then_some("it is SnapRAID's")
        } else if is_in && name == LOST_AND_FOUND && dir.path.parent().is_none() {
            Some("it is the filesystem's own")
        } else if name == STAGING {
            Some("it is of an unfinished move")
        } else if self.ends.off_limits.contains(&stat.identity) {
            Some("it is the pool's own")
        } else {
            let is_drive = |it: OwnedFd| self.root.has_drive_at(it, &dir.path.join(name));
            (is_in && open_beneath(fd, Path::new(name)).is_ok_and(is_drive))
                .then_some("it is a drive of a pool")
        }
    }
}

fn presence(dir: &Dir, name: &OsStr, original: &Stat) -> Presence {
    let looks = |it: &Stat| (it.kind, it.size_bytes, it.modified);
    match Stat::at(&dir.fd, name) {
        Ok(found) if looks(&found) == looks(original) => Presence::Likeness,
        Err(rustix::io::Errno::NOENT) => Presence::Nothing,
        _ => Presence::Something,
    }
}
