//! What the steps of a move share, and the making of directories, which any of them may need.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use std::sync::OnceLock;

use rustix::fs::{self, Mode};

use rustix::io::Errno;

use super::attributes::{Attributes, Node};
use super::destination::Dir;
use super::ends::Ends;
use super::inventory::Link;
use super::ledger::{Ledger, Setback};
use super::staging::{Staged, Staging};
use super::stat::Stat;
use crate::error::{Error, Result};

#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub ends: &'a Ends,
    /// One for each destination. A full one gets its directory only once it has room.
    pub stagings: &'a [OnceLock<Staging>],
    pub ledger: &'a Ledger<'a>,
}

impl<'a> Context<'a> {
    /// A destination's staging directory, which is made if need be. `None` if there is no room for it.
    pub fn make_staging(&self, destination: usize) -> Result<Option<&'a Staging>> {
        let (cell, root) = (
            &self.stagings[destination],
            self.ends.destinations[destination].root(),
        );
        if cell.get().is_none() {
            match Staging::make(root, &self.ends.sources) {
                Err(Error::Io { source, .. }) if source.kind() == ErrorKind::StorageFull => {}
                made => _ = cell.set(made?),
            }
        }
        Ok(cell.get())
    }

    /// A new name in a destination's staging directory.
    pub fn stage(&self, destination: usize) -> rustix::io::Result<Staged<'a>> {
        self.stagings[destination]
            .get()
            .map(Staging::stage)
            .ok_or(Errno::NOSPC)
    }

    pub fn path_of(&self, link: &Link) -> PathBuf {
        self.ends.sources[link.source].path_of(&link.dir.join(&link.name))
    }

    /// Notes that some names stay in their sources, or passes a fatal setback on.
    pub fn leave(&self, links: &[Link], setback: Setback) -> Result<()> {
        let paths = links.iter().map(|link| self.path_of(link));
        self.ledger.note_setback(paths, setback)
    }

    /// The directory that stands for one of a source. Any that is missing is made with that
    /// source's attributes, which it has before it gets its real name.
    pub fn make_dir(&self, destination: usize, source: usize, path: &Path) -> Result<Dir, Setback> {
        let (to, from) = (
            &self.ends.destinations[destination],
            &self.ends.sources[source],
        );
        to.reach_dir(path, |parent, name, path| {
            let attributes = from.open_dir(path).and_then(Attributes::of_dir);
            let mut attributes = attributes.map_err(|it| Setback::of_source(from.path(), it))?;
            attributes.stat.mode = mode_while_filling(attributes.stat.mode);

            let make = || -> std::io::Result<()> {
                let staged = self.stage(destination)?;
                fs::mkdirat(
                    staged.dir(),
                    staged.name(),
                    attributes.first_mode() | Mode::RWXU,
                )?;
                let made = Stat::at(staged.dir(), staged.name())?;
                attributes.apply(Node::Named(staged.dir(), staged.name()), &made)?;
                staged.place(&parent.fd, name)?;
                Ok(to.root().sync_entry(&parent.fd)?)
            };
            make().map_err(|error| to.setback(error))?;
            if path.file_name() != Some(name) {
                let kept_as = to.root().path_of(&parent.path.join(name));
                self.ledger.note_conflict(from.path_of(path), kept_as);
            }
            Ok(())
        })
    }
}

/// Only root can put files into a directory that its owner may not write.
pub fn mode_while_filling(mode: u32) -> u32 {
    if rustix::process::geteuid().is_root() {
        mode
    } else {
        mode | 0o700
    }
}
