//! The working database, and the list of what changed since the last commit.
//!
//! SQLite runs in one endless transaction with no journal of its own: the file
//! is disposable, so a crash may ruin it. That also means no rollback. Check
//! first, then change. After any SQLite error nothing more is committed.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::path::Path;

use rusqlite::config::DbConfig;
use rusqlite::{Connection, OpenFlags, Params};

use super::changes::{Change, DumpCursor, tag};
use super::recent::RecentInodes;
use super::schema::{Fields, Row, TABLES, TableId, create_all};
use super::{Inode, page_check};
use crate::error::{Error, Result};
use crate::wire::{Reader, Writer};

/// A negative `cache_size` is in KiB.
const PRAGMAS: &str = "
    PRAGMA locking_mode = EXCLUSIVE;
    PRAGMA journal_mode = OFF;
    PRAGMA synchronous = OFF;
    PRAGMA temp_store = MEMORY;
    PRAGMA cache_size = -131072;
    BEGIN;";

/// Numbers that change too often to be written each time. Part of the format.
#[derive(Clone, Copy, Debug)]
pub enum Counter {
    LastIno,
    LastCookie,
    LastBlock,
    LastGroup,
    LastDrive,
    /// How many inodes exist.
    Inodes,
    /// File bytes that live in the metadata rather than in blocks.
    InlineBytes,
    /// The group at which an interrupted scrub goes on.
    ScrubGroup,
    /// The drive that was added last.
    JoinedDrive,
    /// The token of the drive that was removed last.
    RetiredToken,
    /// A checksum of the path that it was removed by.
    RetiredPath,
    /// Blocks up to this one were cut to another size than the pool's.
    LastMisfitBlock,
}

const COUNTERS: usize = Counter::LastMisfitBlock as usize + 1;

pub struct Db {
    sql: Connection,
    /// The latest change to each row.
    changes: BTreeMap<Vec<u8>, Vec<u8>>,
    changed_bytes: usize,
    counters: [u64; COUNTERS],
    saved_counters: [u64; COUNTERS],
    broken: Cell<bool>,
    pub(super) recent: RecentInodes,
}

fn encode(table: TableId, deletes: bool, fields: impl FnOnce(&mut Writer)) -> Vec<u8> {
    let mut out = Writer(Vec::with_capacity(96));
    fields(out.int(tag(table as usize, deletes)));
    out.0
}

fn parse_next<'a>(reader: &mut Reader<'a>) -> Result<Change<'a>> {
    Change::parse(reader).ok_or_else(|| Error::Corrupt("a logged change is malformed".into()))
}

impl Db {
    /// An empty database at `path`, which must be empty or absent, or else in memory.
    pub fn create(path: Option<&Path>) -> Result<Db> {
        let db = Db::start(match path {
            Some(path) => page_check::open(path, OpenFlags::SQLITE_OPEN_CREATE)?,
            None => page_check::open_in_memory()?,
        })?;
        db.sql.execute_batch(&create_all())?;
        Ok(db)
    }

    /// Stands in for a database that was taken away. It has no tables, so every
    /// query fails rather than finding nothing.
    pub fn closed() -> Result<Db> {
        Db::start(page_check::open_in_memory()?)
    }

    pub fn open(path: &Path) -> Result<Db> {
        let mut db = Db::start(page_check::open(path, OpenFlags::empty())?)?;
        db.load_counters()?;
        Ok(db)
    }

    fn start(sql: Connection) -> Result<Db> {
        sql.set_prepared_statement_cache_capacity(64);
        // Or SQLite compiles a statement anew whenever its `LIMIT ?` is bound.
        sql.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
        sql.execute_batch(PRAGMAS)?;
        Ok(Db {
            sql,
            changes: BTreeMap::new(),
            changed_bytes: 0,
            counters: [0; COUNTERS],
            saved_counters: [0; COUNTERS],
            broken: Cell::new(false),
            recent: RecentInodes::default(),
        })
    }

    /// Writes out SQLite's cache, so that the file is whole.
    pub fn flush(&self) -> Result<()> {
        self.check_sound()?;
        self.store_recent()?;
        self.guarded(|sql| Ok(sql.execute_batch("COMMIT; BEGIN")?))
    }

    pub fn check_sound(&self) -> Result<()> {
        match self.broken.get() {
            true => Err(Error::Unwritable(
                "the working database failed; check the state directory's disk, then mount again"
                    .into(),
            )),
            false => Ok(()),
        }
    }

    fn guarded<T>(&self, act: impl FnOnce(&Connection) -> Result<T>) -> Result<T> {
        act(&self.sql).inspect_err(|_| self.broken.set(true))
    }

    /// Runs a query, and reads each result with `read`.
    pub(super) fn query<T>(
        &self,
        query: &str,
        params: impl Params,
        mut read: impl FnMut(&mut Fields<'_>) -> Option<T>,
    ) -> Result<Vec<T>> {
        self.guarded(|sql| {
            let mut statement = sql.prepare_cached(query)?;
            let mut rows = statement.query(params)?;
            let mut found = Vec::new();
            while let Some(row) = rows.next()? {
                let malformed = || Error::Corrupt(format!("a field is out of range in `{query}`"));
                found.push(read(&mut Fields::of(row)).ok_or_else(malformed)?);
            }
            Ok(found)
        })
    }

    pub(super) fn rows<R: Row>(&self, query: &str, params: impl Params) -> Result<Vec<R>> {
        self.query(query, params, R::read)
    }

    /// Inserts the row, or replaces the one with its key.
    pub fn put<R: Row>(&mut self, row: &R) -> Result<()> {
        let Some(inode) = row.as_inode() else {
            return self.change(R::TABLE, false, |out| row.write(out));
        };
        self.keep_recent(inode, true)?;
        let change = encode(R::TABLE, false, |out| row.write(out));
        self.note(parse_next(&mut Reader(&change))?.row_key(), change);
        Ok(())
    }

    pub(super) fn change(
        &mut self,
        table: TableId,
        deletes: bool,
        fields: impl FnOnce(&mut Writer),
    ) -> Result<()> {
        let change = encode(table, deletes, fields);
        self.note(self.apply_next(&mut Reader(&change))?.row_key(), change);
        Ok(())
    }

    fn note(&mut self, row_key: Vec<u8>, change: Vec<u8>) {
        self.changed_bytes += change.len();
        if let Some(replaced) = self.changes.insert(row_key, change) {
            self.changed_bytes -= replaced.len();
        }
    }

    pub(super) fn keep_recent(&self, inode: &Inode, is_newer: bool) -> Result<()> {
        let displaced = self.recent.keep(inode, is_newer);
        displaced.iter().try_for_each(|inode| self.store(inode))
    }

    /// Brings the table of inodes up to date. Call it before any scan of that.
    pub(super) fn store_recent(&self) -> Result<()> {
        let newer = self.recent.take_newer();
        newer.iter().try_for_each(|inode| self.store(inode))
    }

    fn store(&self, inode: &Inode) -> Result<()> {
        let change = encode(TableId::Inodes, false, |out| inode.write(out));
        self.apply_next(&mut Reader(&change)).map(drop)
    }

    fn apply_next<'a>(&self, reader: &mut Reader<'a>) -> Result<Change<'a>> {
        self.guarded(|sql| {
            let change = parse_next(reader)?;
            change.apply(sql)?;
            Ok(change)
        })
    }

    /// Applies changes from the log, without listing them as changes again.
    pub fn replay(&mut self, changes: &[u8]) -> Result<()> {
        self.store_recent()?;
        self.recent = RecentInodes::default();
        let mut reader = Reader(changes);
        while !reader.is_empty() {
            self.apply_next(&mut reader)?;
        }
        Ok(())
    }

    pub(super) fn load_counters(&mut self) -> Result<()> {
        let read = |row: &mut Fields<'_>| Some((row.int::<usize>()?, row.int::<u64>()?));
        for (id, value) in self.query("SELECT * FROM counters", [], read)? {
            if let Some(counter) = self.counters.get_mut(id) {
                *counter = value;
            }
        }
        self.saved_counters = self.counters;
        Ok(())
    }

    pub(super) fn clear(&mut self) -> Result<()> {
        self.recent = RecentInodes::default();
        let deletes = TABLES
            .iter()
            .map(|table| format!("DELETE FROM {};", table.name));
        self.guarded(|sql| Ok(sql.execute_batch(&deletes.collect::<String>())?))
    }

    pub fn counter(&self, counter: Counter) -> u64 {
        self.counters[counter as usize]
    }

    pub fn set_counter(&mut self, counter: Counter, value: u64) {
        self.counters[counter as usize] = value;
    }

    /// Returns the new value.
    pub fn add(&mut self, counter: Counter, delta: i64) -> u64 {
        self.set_counter(counter, self.counter(counter).saturating_add_signed(delta));
        self.counter(counter)
    }

    pub fn has_changes(&self) -> bool {
        !self.changes.is_empty() || self.counters != self.saved_counters
    }

    pub fn changed_bytes(&self) -> usize {
        self.changed_bytes
    }

    /// Moves every change since the last call to the end of `out`.
    pub fn take_changes(&mut self, out: &mut Vec<u8>) -> Result<()> {
        for (id, value) in self.counters.into_iter().enumerate() {
            if value != self.saved_counters[id] {
                self.change(TableId::Counters, false, |row| {
                    _ = row.int(id as u64).int(value)
                })?;
            }
        }
        self.check_sound()?;
        self.saved_counters = self.counters;
        out.reserve(std::mem::take(&mut self.changed_bytes));
        for change in std::mem::take(&mut self.changes).into_values() {
            out.extend_from_slice(&change);
        }
        Ok(())
    }

    /// The next piece of a checkpoint.
    pub fn dump(&self, cursor: &mut DumpCursor, limit_bytes: usize) -> Result<Vec<u8>> {
        self.store_recent()?;
        self.guarded(|sql| cursor.next(sql, limit_bytes))
    }
}
