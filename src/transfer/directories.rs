//! The directories, before and after their files are moved.
//!
//! Moving a file changes the times of its directories at both ends. So the times that they should
//! end with are recorded in a staging directory before any file is moved, and a later run goes by
//! that record.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::os::fd::AsFd;
use std::path::Path;

use rustix::fs::{self, AtFlags, Mode, OFlags};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::attributes::{Attributes, Node, timestamps};
use super::context::{Context, mode_while_filling};
use super::datasets::dataset_tops;
use super::destination::{Destination, Dir};
use super::inventory::{Inventory, SourceDir};
use super::ledger::Setback;
use super::root::{Root, list, open_file, reopen};
use super::staging::{STAGING, Staging, TIMES};
use super::stat::{Identity, Stat, Time};
use crate::error::{Error, Result, shown};
use crate::units::json_path;

/// One line of the record.
#[derive(Serialize, Deserialize)]
struct Line(#[serde(with = "json_path")] OsString, Time);

pub struct Directories<'a> {
    context: Context<'a>,
    inventory: &'a Inventory,
}

fn set_time(dir: impl AsFd, modified: Time) -> rustix::io::Result<()> {
    let unchanged = (0, fs::UTIME_OMIT as u32);
    fs::utimensat(dir, ".", &timestamps(unchanged, modified), AtFlags::empty())
}

fn is_empty(root: &Root) -> rustix::io::Result<bool> {
    Ok(list(root)?.all(|entry| entry.is_ok_and(|(_, name)| name == STAGING)))
}

impl<'a> Directories<'a> {
    pub fn new(context: Context<'a>, inventory: &'a Inventory) -> Directories<'a> {
        Directories { context, inventory }
    }

    /// Records the times durably. With one destination it also makes all the directories, so that
    /// one which shares its path with another source's file keeps its name.
    pub fn begin(&self) -> Result<()> {
        let ends = self.context.ends;
        let mut stagings: Vec<(&Staging, &Root)> = Vec::new();
        for (number, destination) in ends.destinations.iter().enumerate() {
            let staging = self.context.make_staging(number)?;
            stagings.extend(staging.map(|it| (it, destination.root())));
        }
        for destination in &ends.destinations {
            self.begin_top(destination.root())?;
        }
        stagings.iter().try_for_each(|it| self.read_record(it.0))?;
        let room = |it: &&(&Staging, &Root)| it.1.space().map_or(0, |it| it.available_bytes);
        let full = || Error::at(ends.destinations[0].root().path())(Errno::NOSPC);
        let (staging, root) = stagings.iter().max_by_key(room).ok_or_else(full)?;
        self.write_record(staging)?;
        root.sync_entry(staging)
            .map_err(Error::at(staging.path()))?;
        root.sync()?;
        for source in (0..ends.sources.len()).filter(|_| ends.destinations.len() == 1) {
            self.inventory.visit_dirs(source, true, |dir| {
                match self.context.make_dir(0, source, &dir.path) {
                    Err(Setback::Fatal(error)) => Err(error),
                    // Any other setback shows again for the directory's files, and at the end.
                    _ => self.context.ledger.advance(0),
                }
            })?;
        }
        Ok(())
    }

    /// An empty top takes the first source's attributes, unless somebody has given it its own. Any
    /// other is merged with, like a directory below it.
    fn begin_top(&self, root: &Root) -> Result<()> {
        let stat = Stat::of(root).map_err(Error::at(root.path()))?;
        if !is_empty(root).map_err(Error::at(root.path()))? {
            return self.inventory.raise_time(Path::new(""), stat.modified);
        }
        let ends = self.context.ends;
        if !ends.makes_top && !Attributes::of_dir(root).is_ok_and(|it| it.are_plain()) {
            return Ok(());
        }
        let source = &ends.sources[0];
        let copy = || {
            let mut attributes = Attributes::of_dir(source)?;
            attributes.stat.mode = mode_while_filling(attributes.stat.mode);
            attributes.apply(Node::Open(root.as_fd()), &stat)
        };
        if let Err(error) = copy() {
            let (to, from) = (shown(root.path()), shown(source.path()));
            self.context
                .ledger
                .warn(&format!("{to} isn't made like {from}, as {error}"));
        }
        Ok(())
    }

    fn read_record(&self, staging: &Staging) -> Result<()> {
        let path = staging.path().join(TIMES);
        let file = match open_file(staging, TIMES.as_ref()) {
            Err(Errno::NOENT) => return Ok(()),
            file => file.map_err(Error::at(&path))?,
        };
        for line in BufReader::new(file).lines() {
            let parse = |line: String| Ok(serde_json::from_str::<Line>(&line)?);
            let Line(dir, time) = line.and_then(parse).map_err(|error: io::Error| {
                Error::Refused(format!(
                    "{} is damaged ({error}); remove it to go on, at the cost of some directories' times",
                    shown(&path)
                ))
            })?;
            self.inventory.set_time(Path::new(&dir), time)?;
        }
        Ok(())
    }

    fn write_record(&self, staging: &Staging) -> Result<()> {
        let (staged, path) = (staging.stage(), staging.path());
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = fs::openat(staging, staged.name(), flags, Mode::RUSR | Mode::WUSR);
        let mut out = BufWriter::with_capacity(1 << 20, File::from(file.map_err(Error::at(path))?));
        let mut write = |dir: &Path, time: Time| {
            let written = serde_json::to_writer(&mut out, &Line(dir.into(), time));
            written
                .map_err(io::Error::from)
                .and_then(|()| out.write_all(b"\n"))
                .map_err(Error::at(path))
        };
        write(Path::new(""), self.time_of_top()?)?;
        self.inventory.visit_times(write)?;
        let mut replace = || -> io::Result<()> {
            out.flush()?;
            out.get_ref().sync_all()?;
            Ok(fs::renameat(staging, staged.name(), staging, TIMES)?)
        };
        replace().map_err(Error::at(path))
    }

    fn time_of_top(&self) -> Result<Time> {
        Ok(self.inventory.time_of(Path::new(""))?.unwrap_or_default())
    }

    /// Gives the directories their times, and then removes the empty ones from the sources.
    pub fn finish(&self) -> Result<()> {
        let Context {
            ends,
            stagings,
            ledger,
        } = self.context;
        let sources = 0..ends.sources.len();
        for source in sources.clone() {
            self.inventory.visit_dirs(source, true, |dir| {
                self.complete(dir).or_else(|setback| {
                    ledger.note_setback([ends.sources[source].path_of(&dir.path)], setback)
                })
            })?;
        }
        self.inventory
            .visit_times(|path, time| self.set_times(path, time))?;
        ends.destinations
            .iter()
            .try_for_each(|it| it.root().sync())?;
        if !ends.keeps {
            let noted = ledger.noted_paths();
            for source in sources {
                let datasets = dataset_tops(&ends.sources[source]);
                self.inventory.visit_dirs(source, false, |dir| {
                    self.remove(dir, &datasets, noted.as_deref())
                })?;
                // A source whose disk has failed has had its files listed, and ends nothing else.
                if let Err(error) = ends.sources[source].sync() {
                    ledger.warn(&format!("the deletions may not be durable: {error}"));
                }
            }
        }
        for (destination, staging) in ends.destinations.iter().zip(stagings) {
            staging
                .get()
                .map_or(Ok(()), |it| it.remove(destination.root()))?;
        }
        self.set_times(Path::new(""), self.time_of_top()?)?;
        ends.destinations.iter().try_for_each(|it| it.root().sync())
    }

    fn counterparts(&self, path: &Path) -> Result<Vec<Dir>, Setback> {
        let found = self
            .context
            .ends
            .destinations
            .iter()
            .map(|it| it.find_dir(path));
        found.filter_map(Result::transpose).collect()
    }

    /// Makes a directory that no file has needed, and takes back the permissions that filling took.
    fn complete(&self, dir: &SourceDir) -> Result<(), Setback> {
        self.context.ledger.advance(0)?;
        let mut counterparts = self.counterparts(&dir.path)?;
        if counterparts.is_empty() {
            let destinations = self.context.ends.destinations.iter().enumerate();
            let room =
                |it: &(usize, &Destination)| it.1.root().space().map_or(0, |it| it.available_bytes);
            let roomiest = destinations.max_by_key(room).map_or(0, |it| it.0);
            counterparts.push(self.context.make_dir(roomiest, dir.source, &dir.path)?);
        }
        let filling = mode_while_filling(dir.mode);
        // A directory that its owner can't enter stays open, or its children couldn't be finished.
        let mode = Mode::from_raw_mode(dir.mode | 0o500);
        for Dir { fd, .. } in counterparts.iter().filter(|_| filling != dir.mode) {
            if dir.path.parent().is_some() && Stat::of(fd).is_ok_and(|it| it.mode == filling) {
                let changed = reopen(fd).and_then(|fd| fs::fchmod(fd, mode));
                changed.map_err(|it| Setback::Left(format!("its mode can't be kept: {it}")))?;
            }
        }
        Ok(())
    }

    fn set_times(&self, path: &Path, time: Time) -> Result<()> {
        for destination in &self.context.ends.destinations {
            let set = |dir: Option<Dir>| {
                let set = dir.map_or(Ok(()), |dir| set_time(dir.fd, time));
                set.map_err(|errno| destination.setback(errno))
            };
            match destination.find_dir(path).and_then(set) {
                Ok(()) | Err(Setback::Gone) => {}
                Err(Setback::Fatal(error)) => return Err(error),
                Err(Setback::Left(why) | Setback::Again(why)) => {
                    let path = shown(&destination.root().path_of(path));
                    self.context
                        .ledger
                        .warn(&format!("{path} doesn't get its time, as {why}"));
                }
            }
        }
        self.context.ledger.advance(0)
    }

    /// Passes on a change of a source directory's owner, mode or xattrs since the survey. A
    /// counterpart that wasn't like it before has attributes of its own, which aren't overwritten.
    fn pass_on_change(&self, dir: &SourceDir, now: &Attributes) -> Result<(), Setback> {
        if dir.fingerprint == Some(now.fingerprint()) {
            return Ok(());
        }
        for destination in &self.context.ends.destinations {
            let Some(Dir { fd, .. }) = destination.find_dir(&dir.path)? else {
                continue;
            };
            let old = Attributes::of_dir(&fd).map_err(|it| destination.setback(it))?;
            if dir.fingerprint == Some(old.fingerprint()) {
                let replace = || -> io::Result<()> {
                    let fd = reopen(&fd)?;
                    now.replace(fd.as_fd(), &old)?;
                    Ok(destination.root().sync_entry(fd)?)
                };
                replace().map_err(|it| destination.setback(it))?;
                destination.root().sync()?;
            } else if !old.are_like(now) {
                let why = "its owner, mode or xattrs changed during the move, and the directory that it is merged with keeps its own";
                return Err(Setback::Left(why.into()));
            }
        }
        Ok(())
    }

    /// Whether nothing of a source's directory itself would be lost with it. If not, that is noted.
    fn may_remove(&self, dir: &SourceDir, datasets: &BTreeSet<Identity>) -> Result<bool> {
        let Context { ends, ledger, .. } = self.context;
        let root = &ends.sources[dir.source];
        let path = root.path_of(&dir.path);
        let now = root.open_dir(&dir.path).and_then(Attributes::of_dir);
        let passed = match now {
            Ok(now) if datasets.contains(&now.stat.identity) => {
                ledger.note_skipped(path, "it is a dataset, whose directory and settings stay");
                return Ok(false);
            }
            Ok(now) => self.pass_on_change(dir, &now),
            // One that has been replaced, or that couldn't be read before either, is listed elsewhere.
            Err(Errno::NOTDIR | Errno::LOOP | Errno::XDEV) => Err(Setback::Gone),
            Err(_) if dir.fingerprint.is_none() => Ok(()),
            Err(errno) => Err(Setback::of_source(root.path(), errno)),
        };
        passed.map_or_else(
            |it| ledger.note_setback([path], it).map(|()| false),
            |()| Ok(true),
        )
    }

    /// Removes a source's directory if it is empty and has been copied. One that stays gets its
    /// time back, and what is new in it is listed.
    fn remove(
        &self,
        dir: &SourceDir,
        datasets: &BTreeSet<Identity>,
        noted: Option<&[OsString]>,
    ) -> Result<()> {
        let Context { ends, ledger, .. } = self.context;
        let root = &ends.sources[dir.source];
        ledger.advance(0)?;
        if let Some((parent, name)) = dir.path.parent().zip(dir.path.file_name())
            && self.counterparts(&dir.path).is_ok_and(|it| !it.is_empty())
            && self.may_remove(dir, datasets)?
        {
            match root
                .open_dir(parent)
                .and_then(|it| fs::unlinkat(it, name, AtFlags::REMOVEDIR))
            {
                Ok(()) | Err(Errno::NOENT) => return Ok(()),
                Err(errno @ (Errno::NOTCONN | Errno::CONNABORTED)) => {
                    return Err(Error::at(root.path())(errno));
                }
                Err(_) => {}
            }
        }
        let Ok(fd) = root.open_dir(&dir.path) else {
            return Ok(());
        };
        // The next run takes this time for the directory's own, as this run's record is removed.
        let time = self.inventory.time_of(&dir.path)?.unwrap_or(dir.modified);
        let _ = set_time(&fd, time.min(dir.modified));
        let (Some(noted), Ok(entries)) = (noted, list(&fd)) else {
            return Ok(());
        };
        for (_, name) in entries.flatten() {
            let path = dir.path.join(&name);
            let is_known_dir = self.inventory.time_of(&path)?.is_some()
                && Stat::at(&fd, &name).is_ok_and(|it| it.is_directory());
            let path: OsString = root.path_of(&path).into();
            if !is_known_dir && noted.binary_search(&path).is_err() {
                ledger.note_left(path.into(), "it appeared during the move");
            }
        }
        Ok(())
    }
}
