//! Replacing a working database that SQLite has failed in.
//!
//! After any SQLite error its long transaction may have been rolled back, and
//! queries would then answer from an old or torn file. So that connection is never used
//! again. A new one is filled from the log on the drives, and from the changes that
//! are not in the log yet: once in a new file, and after that in memory.

use rusqlite::Connection;

use super::chain::Chain;
use super::changes::apply_all;
use super::connection;
use super::log::Tip;
use super::sections::{Link, Unsealer};
use super::stamp::Stamper;
use super::workspace::Workspace;
use crate::error::{Error, Result};
use crate::seal::{Key, Keys};

/// Where a database is kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Place {
    File,
    /// A file that replaced one that failed.
    SecondFile,
    Memory,
}

pub struct Recovery {
    workspace: Option<Workspace>,
    place: Place,
    /// The logs, up to the last durable commit.
    source: Option<Chain>,
    /// Changes that were taken for a commit which isn't durable yet.
    unlogged: Vec<u8>,
    rebuilds: u64,
}

impl Recovery {
    /// For a database in `workspace`, or else in memory.
    pub fn new(workspace: Option<Workspace>) -> Recovery {
        Recovery {
            place: workspace.as_ref().map_or(Place::Memory, |_| Place::File),
            workspace,
            source: None,
            unlogged: Vec::new(),
            rebuilds: 0,
        }
    }

    /// The workspace, unless the database is in memory.
    fn workspace(&mut self) -> Option<&mut Workspace> {
        self.workspace
            .as_mut()
            .filter(|_| self.place != Place::Memory)
    }

    pub fn stamper(&mut self) -> Option<&mut Stamper> {
        self.workspace()?.stamper()
    }

    /// See [`Workspace::adopt`].
    pub fn adopt(&mut self) -> Result<()> {
        self.workspace.as_mut().map_or(Ok(()), Workspace::adopt)
    }

    /// See [`Workspace::change_key`].
    pub fn change_key(&mut self, key: Key) -> Result<()> {
        self.workspace
            .as_mut()
            .map_or(Ok(()), |it| it.change_key(key))
    }

    pub fn rebuilds(&self) -> u64 {
        self.rebuilds
    }

    pub fn note_taken(&mut self, changes: &[u8]) {
        self.unlogged.extend_from_slice(changes);
    }

    /// Notes that all the changes taken so far are durable in `chain`, which ends with `tip`.
    pub fn note_durable(&mut self, tip: Tip, chain: Chain) {
        self.source = Some(chain);
        self.unlogged = Vec::new();
        if let Some(stamper) = self.stamper() {
            stamper.note_durable(tip);
        }
    }

    /// Gives up the file for good, and tries to delete it.
    fn move_to_memory(&mut self) {
        let _ = self.workspace().map(Workspace::discard);
        self.place = Place::Memory;
    }

    /// An empty database, in the file if that can be made.
    pub fn empty(&mut self) -> Result<Connection> {
        match self.workspace().map(Workspace::fresh) {
            Some(Ok(sql)) => return Ok(sql),
            Some(Err(error)) => {
                log::warn!("{error}; the working database is kept in memory instead");
                self.move_to_memory();
            }
            None => {}
        }
        connection::in_memory()
    }

    /// Moves on to the next place after a failure. False if there is none.
    pub fn give_up_place(&mut self, cause: &Error) -> bool {
        match self.place {
            Place::File => self.place = Place::SecondFile,
            Place::SecondFile => self.move_to_memory(),
            Place::Memory => return false,
        }
        let place = if self.place == Place::Memory {
            "in memory"
        } else {
            "in a new file"
        };
        log::warn!("{cause}; it is being rebuilt {place}, so check the state directory's disk");
        true
    }

    pub fn source(&mut self) -> Option<&mut Chain> {
        self.source.as_mut()
    }

    /// A new database that holds the log, and then `pending`. It reads the drives.
    pub fn rebuild<'a>(
        &mut self,
        keys: &Keys,
        pending: impl Iterator<Item = &'a Vec<u8>>,
    ) -> Result<Connection> {
        let sql = self.empty()?;
        if let Some(chain) = &self.source {
            let mut unsealer = Unsealer::new(keys, Link::START);
            chain.read(|changes| apply_all(&sql, &unsealer.open(changes)?))?;
            unsealer.check_whole()?;
        }
        apply_all(&sql, &self.unlogged)?;
        for change in pending {
            apply_all(&sql, change)?;
        }
        self.rebuilds += 1;
        Ok(sql)
    }
}
