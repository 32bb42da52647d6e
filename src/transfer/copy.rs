//! Copying one file into a staging directory, or finding that a destination has it already.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::os::fd::AsFd;
use std::path::PathBuf;

use rustix::fs::{self, OFlags};
use rustix::io::Errno;

use super::attributes::{Attributes, Node};
use super::contents::write_sparsely;
use super::context::Context;
use super::datasets::{SPANNING_ADVICE, spans_datasets};
use super::destination::Dir;
use super::inventory::{Item, Link, Presence};
use super::ledger::Setback;
use super::original::{self, Entry};
use super::staging::Staged;
use super::stat::Stat;
use crate::digest::Digest;

/// A file below this size is small: its calls take longer than its bytes.
pub const SMALL_BYTES: u64 = 1 << 20;

/// A file in a destination that is equal to an original.
pub struct Twin {
    pub destination: usize,
    /// The directory's path in the sources.
    pub dir: PathBuf,
    pub name: OsString,
    pub stat: Stat,
}

/// Where one name of an item goes.
pub struct Place {
    pub name: OsString,
    /// The destination that has an equal file by this name, if any does.
    pub found_in: Option<usize>,
    /// The file that has this name, once the twin is found or the copy is placed.
    pub stat: Option<Stat>,
}

/// A file whose copy is whole, but is neither known to be durable nor verified.
pub struct Copied<'a> {
    pub item: Item,
    /// The original, as it was before it was read.
    pub stat: Stat,
    pub digest: u64,
    pub destination: usize,
    /// The inode number of the new copy. There is one only if there is no twin.
    pub new_ino: Option<u64>,
    /// The new copy, until it has its real name.
    pub staged: Option<Staged<'a>>,
    pub twins: Vec<Twin>,
    /// One for each of the item's links.
    pub places: Vec<Place>,
}

/// A regular file that is being written.
struct Writing<'a> {
    staged: Staged<'a>,
    file: File,
    made: Stat,
    digest: Digest,
    written_end: u64,
}

/// One item on its way. A large file takes several turns.
pub struct Copy<'a> {
    context: Context<'a>,
    pub item: Item,
    pub destination: usize,
    /// How much it may copy in this turn.
    pub turn_bytes: u64,
    original: Option<Entry>,
    places: Vec<Place>,
    writing: Option<Writing<'a>>,
    offset: u64,
    copied_bytes: u64,
}

impl<'a> Copy<'a> {
    pub fn new(context: Context<'a>, item: Item, destination: usize) -> Copy<'a> {
        Copy {
            context,
            item,
            destination,
            turn_bytes: 0,
            original: None,
            places: Vec::new(),
            writing: None,
            offset: 0,
            copied_bytes: 0,
        }
    }

    pub fn remaining_bytes(&self) -> u64 {
        self.item.bytes.saturating_sub(self.copied_bytes)
    }

    /// Opens the original, and has its disk start to read this turn's bytes.
    pub fn load(&mut self) -> Result<(), Setback> {
        let original = self.take_original()?;
        if let Some(contents) = &original.contents {
            contents.load(self.offset, self.turn_bytes);
        }
        self.original = Some(original);
        Ok(())
    }

    pub fn await_load(&self) {
        if let Some(contents) = self.original.as_ref().and_then(|it| it.contents.as_ref()) {
            contents.await_load(self.offset, self.turn_bytes);
        }
    }

    fn take_original(&mut self) -> Result<Entry, Setback> {
        let open = || original::open(&self.context.ends.sources, &mut self.item);
        self.original.take().map_or_else(open, Ok)
    }

    fn source_setback(&self, error: impl Into<std::io::Error>) -> Setback {
        Setback::of_source(
            self.context.ends.sources[self.item.links[0].source].path(),
            error,
        )
    }

    fn destination_setback(&self, error: impl Into<std::io::Error>) -> Setback {
        self.context.ends.destinations[self.destination].setback(error)
    }

    /// Takes a turn. `None` if the file needs another.
    pub fn advance(&mut self) -> Result<Option<Copied<'a>>, Setback> {
        let original = self.take_original()?;
        let (mut twins, mut digest) = (Vec::<Twin>::new(), 0);
        if self.places.is_empty() {
            for link in &self.item.links {
                let place = self.find_place(link, &original, &mut twins, &mut digest)?;
                self.places.push(place);
            }
            let lacks_name = self.places.iter().any(|it| it.found_in.is_none());
            if lacks_name && spans_datasets(self.context.ends, &self.item.links) {
                return Err(Setback::Left(format!(
                    "it has a hard link that would cross a dataset's edge; {SPANNING_ADVICE}"
                )));
            }
        }
        let stat = original.attributes.stat;
        let mut staged: Option<(Staged<'a>, u64)> = None;
        if let Some(twin) = twins.first() {
            self.destination = twin.destination;
            self.context.ledger.advance(stat.data_bytes())?;
        } else if !stat.is_file() {
            staged = Some(
                self.make_special(&original)
                    .map_err(|it| self.destination_setback(it))?,
            );
        } else if let Some(writing) = self.write(&original)? {
            digest = writing.digest.finish(stat.size_bytes);
            staged = Some((writing.staged, writing.made.identity.ino));
        } else {
            self.original = Some(original);
            return Ok(None);
        }
        if let Some(contents) = &original.contents {
            let now = Stat::of(contents.file()).map_err(|it| self.source_setback(it))?;
            if !now.is_unchanged_since(&stat) {
                return Err(Setback::changed());
            }
        }
        let (staged, new_ino) = staged.unzip();
        Ok(Some(Copied {
            item: self.item.clone(),
            stat,
            digest,
            destination: self.destination,
            new_ino,
            staged,
            twins,
            places: std::mem::take(&mut self.places),
        }))
    }

    /// The first of a link's possible names that an equal file has, or that is free in every
    /// destination. A new twin is added to `twins`, and sets `digest`.
    fn find_place(
        &self,
        link: &Link,
        original: &Entry,
        twins: &mut Vec<Twin>,
        digest: &mut u64,
    ) -> Result<Place, Setback> {
        let Item {
            presence,
            setbacks,
            bytes,
            ..
        } = self.item;
        let destinations = &self.context.ends.destinations;
        let mut dirs: Vec<(usize, Dir)> = Vec::new();
        // Looking would cost a small file more than the rare second copy, made if its name is taken.
        if presence != Presence::Nothing || setbacks > 0 || bytes >= SMALL_BYTES {
            // A destination has no staging directory until it is known to be no view of a source.
            let is_known =
                |(number, _): &(usize, _)| self.context.stagings[*number].get().is_some();
            for (number, destination) in destinations.iter().enumerate().filter(is_known) {
                dirs.extend(destination.find_dir(&link.dir)?.map(|dir| (number, dir)));
            }
        }
        for name in destinations[self.destination].names_for(&link.dir, &link.name) {
            let mut is_free = true;
            for (destination, dir) in &dirs {
                let stat = match Stat::at(&dir.fd, &name) {
                    Err(Errno::NOENT) => continue,
                    stat => stat.map_err(|it| destinations[*destination].setback(it))?,
                };
                is_free = false;
                if !twins.iter().any(|it| stat.is_unwritten_since(&it.stat)) {
                    let Some(found) = self.digest_if_equal(original, dir, &name, stat)? else {
                        continue;
                    };
                    *digest = found;
                    twins.push(Twin {
                        destination: *destination,
                        dir: link.dir.clone(),
                        name: name.clone(),
                        stat,
                    });
                }
                return Ok(Place {
                    name,
                    found_in: Some(*destination),
                    stat: Some(stat),
                });
            }
            if is_free {
                return Ok(Place {
                    name,
                    found_in: None,
                    stat: None,
                });
            }
        }
        unreachable!("the names have no end")
    }

    fn digest_if_equal(
        &self,
        original: &Entry,
        dir: &Dir,
        name: &OsStr,
        stat: Stat,
    ) -> Result<Option<u64>, Setback> {
        let ours = &original.attributes;
        // A file that is mounted over its own name is no copy of itself.
        if stat.kind != ours.stat.kind || stat.is_mountpoint || stat.identity == ours.stat.identity
        {
            return Ok(None);
        }
        let other = match Entry::open(&dir.fd, name, stat) {
            Ok(other) if other.attributes.are_like(ours) && other.target == original.target => {
                other
            }
            Err(errno @ (Errno::NOTCONN | Errno::CONNABORTED)) => {
                return Err(self.destination_setback(errno));
            }
            _ => return Ok(None),
        };
        let Some((ours, theirs)) = original.contents.as_ref().zip(other.contents.as_ref()) else {
            return Ok(Some(0));
        };
        let goes_on = || self.context.ledger.advance(0).is_ok();
        ours.digest_if_equal(theirs, goes_on)
            .map_err(|it| self.source_setback(it))
    }

    /// Makes a symlink, a device, a FIFO or a socket.
    fn make_special(&self, original: &Entry) -> std::io::Result<(Staged<'a>, u64)> {
        let staged = self.context.stage(self.destination)?;
        let (dir, name, attributes) = (staged.dir(), staged.name(), &original.attributes);
        let Stat { kind, rdev, .. } = attributes.stat;
        match &original.target {
            Some(target) => fs::symlinkat(target, dir, name)?,
            None => fs::mknodat(dir, name, kind, attributes.first_mode(), rdev)?,
        }
        let made = Stat::at(dir, name)?;
        attributes.apply(Node::Named(dir, name), &made)?;
        Ok((staged, made.identity.ino))
    }

    fn create(&self, attributes: &Attributes) -> rustix::io::Result<Writing<'a>> {
        let staged = self.context.stage(self.destination)?;
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = fs::openat(staged.dir(), staged.name(), flags, attributes.first_mode())?;
        Ok(Writing {
            made: Stat::of(&file)?,
            staged,
            file: file.into(),
            digest: Digest::default(),
            written_end: 0,
        })
    }

    /// Copies this turn's bytes of a regular file, and gives the copy once it is whole.
    fn write(&mut self, original: &Entry) -> Result<Option<Writing<'a>>, Setback> {
        let attributes = &original.attributes;
        let contents = original
            .contents
            .as_ref()
            .expect("a regular file has contents");
        let mut writing = match self.writing.take() {
            Some(writing) => writing,
            None => self
                .create(attributes)
                .map_err(|it| self.destination_setback(it))?,
        };
        let (mut buffer, goal_bytes) = (Vec::<u8>::new(), self.copied_bytes + self.turn_bytes);
        let size_bytes = attributes.stat.size_bytes;
        while self.offset < size_bytes && self.copied_bytes < goal_bytes {
            let read = contents.read_next(self.offset, &mut buffer);
            let Some(range) = read.map_err(|it| self.source_setback(it))? else {
                self.offset = size_bytes;
                break;
            };
            writing.digest.add(range.start, &buffer);
            let end = write_sparsely(&writing.file, range.start, &buffer);
            let end = end.map_err(|it| self.destination_setback(it))?;
            writing.written_end = writing.written_end.max(end);
            self.offset = range.end;
            self.copied_bytes += buffer.len() as u64;
            self.context.ledger.advance(buffer.len() as u64)?;
        }
        if size_bytes >= SMALL_BYTES {
            contents.unload(self.offset);
        }
        if self.offset < size_bytes {
            self.writing = Some(writing);
            return Ok(None);
        }
        let finish = || {
            if writing.written_end < size_bytes {
                writing.file.set_len(size_bytes)?;
            }
            attributes.apply(Node::Open(writing.file.as_fd()), &writing.made)?;
            let root = self.context.ends.destinations[self.destination].root();
            std::io::Result::Ok(root.sync_entry(&writing.file)?)
        };
        finish().map_err(|it| self.destination_setback(it))?;
        Ok(Some(writing))
    }
}
