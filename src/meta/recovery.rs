//! Replacing a working database that SQLite has failed in.
//!
//! After any SQLite error its one long transaction may have been rolled back, and
//! queries would then answer from an old or torn file. So that connection is never used
//! again. A new one is filled from the log on the drives, and from the changes that
//! are not in the log yet: once in a new file, and after that in memory.

use std::sync::Arc;

use rusqlite::Connection;

use super::changes::apply_all;
use super::connection;
use super::log::Tip;
use super::replay::Copies;
use super::workspace::Workspace;
use crate::drive::DriveHandle;
use crate::error::{Error, Result};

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
    /// The last durable commit, and the drives that have it.
    source: Option<(Tip, Vec<Arc<DriveHandle>>)>,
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

    /// The place of the database's file, if it is in one.
    pub fn workspace(&self) -> Option<&Workspace> {
        self.workspace
            .as_ref()
            .filter(|_| self.place != Place::Memory)
    }

    pub fn rebuilds(&self) -> u64 {
        self.rebuilds
    }

    pub fn note_taken(&mut self, changes: &[u8]) {
        self.unlogged.extend_from_slice(changes);
    }

    /// All the changes that were taken are in the log that ends with `tip`.
    pub fn note_durable(&mut self, tip: Tip, replicas: Vec<Arc<DriveHandle>>) {
        self.source = Some((tip, replicas));
        self.unlogged = Vec::new();
    }

    /// Gives up the file for good.
    pub fn move_to_memory(&mut self) {
        self.workspace().into_iter().for_each(Workspace::discard);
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
        connection::create(None)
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

    pub fn has_source(&self) -> bool {
        self.source.is_some()
    }

    /// A new database that holds the log, and then `pending`. It reads the drives.
    pub fn rebuild<'a>(
        &mut self,
        pending: impl Iterator<Item = &'a Vec<u8>>,
    ) -> Result<Connection> {
        let sql = self.empty()?;
        if let Some((tip, replicas)) = &self.source {
            let copies = Copies::new(tip.at.pool, tip.at.generation, replicas);
            copies.read_until(*tip, |changes| apply_all(&sql, changes))?;
        }
        apply_all(&sql, &self.unlogged)?;
        for change in pending {
            apply_all(&sql, change)?;
        }
        self.rebuilds += 1;
        Ok(sql)
    }
}
