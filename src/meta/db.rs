//! The working database, and the list of what changed since the last commit.
//!
//! There is no rollback: check first, then change. If SQLite fails, the database is
//! replaced from the log and the call is made again, so the caller sees nothing. If
//! that fails too, so does every later call.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;

use rusqlite::{Connection, Params, StatementStatus};

use super::Inode;
use super::chain::Chain;
use super::changes::{
    Change, DumpCursor, apply_all, is_secret_table, parse_next, write_delete, write_put,
};
use super::connection::flush;
use super::counter::{COUNTERS, Counter};
use super::limit::{Effort, Limit, check_plan};
use super::log::Tip;
use super::recent::RecentInodes;
use super::recovery::Recovery;
use super::schema::{Fields, Row, TABLES, TableId};
use super::sections::{Link, Unsealer};
use super::stamp::{StampWriter, Stamper};
use super::workspace::Workspace;
use crate::drive::{DriveFile, DriveHandle, Features};
use crate::error::{Error, Result};
use crate::ids::{Ino, SnapshotId};
use crate::seal::{Key, Keys};
use crate::wire::{Reader, Writer};

#[derive(Clone)]
enum Condition {
    Sound,
    /// A malformed row was met, perhaps halfway through a change, so nothing more may be committed.
    /// The other rows can still be read.
    ReadOnly(String),
    Failed(String),
}

pub struct Db {
    /// `None` between a failure of SQLite and the rebuilding of the database.
    sql: RefCell<Option<Connection>>,
    recovery: RefCell<Recovery>,
    condition: RefCell<Condition>,
    /// The latest change to each row since the last cut, by [`Change::row_key`].
    changes: BTreeMap<Vec<u8>, Vec<u8>>,
    changed_bytes: usize,
    counters: [u64; COUNTERS],
    saved_counters: [u64; COUNTERS],
    /// The counters as [`Db::defer_changes`] found them. Any change of a row clears this.
    deferred: Option<[u64; COUNTERS]>,
    /// The counters as they were at some time since the newest snapshot was taken. No snapshot has
    /// a higher inode number or cookie than these.
    after_snapshots: [u64; COUNTERS],
    pub(super) recent: RecentInodes,
    is_from_stamp: bool,
    keys: Keys,
    /// For the records that are replayed.
    unsealer: Unsealer,
    effort: Effort,
}

fn asks_of_tree(query: &str) -> bool {
    let mut tables = TABLES.iter().enumerate();
    tables.any(|(number, table)| is_secret_table(number) && query.contains(table.name))
}

impl Db {
    fn new(sql: Option<Connection>, recovery: Recovery, keys: &Keys) -> Db {
        Db {
            keys: keys.clone(),
            unsealer: Unsealer::new(keys, Link::START),
            sql: RefCell::new(sql),
            recovery: RefCell::new(recovery),
            condition: RefCell::new(Condition::Sound),
            changes: BTreeMap::new(),
            changed_bytes: 0,
            counters: [0; COUNTERS],
            saved_counters: [0; COUNTERS],
            deferred: None,
            after_snapshots: [u64::MAX; COUNTERS],
            recent: RecentInodes::default(),
            is_from_stamp: false,
            effort: Effort::default(),
        }
    }

    /// An empty database.
    pub fn in_memory() -> Result<Db> {
        let mut recovery = Recovery::new(None);
        Ok(Db::new(Some(recovery.empty()?), recovery, &Keys::default()))
    }

    /// Opens the stamped database in `workspace`, if `catch_up` can bring it up to date from the
    /// stamp's commit. Otherwise has `fill` fill an empty one. If SQLite fails in that, `fill` is
    /// called again: first with a new file, and then with a database in memory.
    pub fn load<T>(
        mut workspace: Option<Workspace>,
        keys: &Keys,
        catch_up: impl FnOnce(&mut Db, Tip) -> Option<T>,
        mut fill: impl FnMut(&mut Db) -> Result<T>,
    ) -> Result<(Db, T)> {
        let stamped = workspace.as_mut().and_then(Workspace::stamped);
        let mut db = Db::new(None, Recovery::new(workspace), keys);
        if let Some((sql, tip)) = stamped {
            (*db.sql.get_mut(), db.is_from_stamp) = (Some(sql), true);
            if db.load_counters().is_ok() && db.link() != Link::AFTER_PLAIN_ROWS {
                db.unsealer = Unsealer::new(keys, db.link());
            }
            if let Some(found) = catch_up(&mut db, tip) {
                return Ok((db, found));
            }
            log::info!("the working database doesn't match the drives, and is being rebuilt");
        }
        loop {
            *db.sql.get_mut() = None;
            let mut recovery = db.recovery.into_inner();
            db = Db::new(Some(recovery.empty()?), recovery, keys);
            match fill(&mut db) {
                Err(error @ Error::Database(_)) if db.recovery.get_mut().give_up_place(&error) => {}
                filled => return filled.map(|found| (db, found)),
            }
        }
    }

    /// Lets this database replace the one that was in the state directory, which is kept till now.
    pub fn adopt(&mut self) -> Result<()> {
        self.recovery.get_mut().adopt()
    }

    pub fn keys(&self) -> &Keys {
        &self.keys
    }

    /// Where the sections of an encrypted pool's log stand, as of the last [`Db::take_changes`].
    pub fn link(&self) -> Link {
        Link(self.counter(Counter::Section))
    }

    /// See [`Workspace::change_key`].
    pub fn change_state_key(&mut self, key: Key) -> Result<()> {
        self.recovery.get_mut().change_key(key)
    }

    /// Whether the opening read only the log's tail.
    pub fn is_from_stamp(&self) -> bool {
        self.is_from_stamp
    }

    /// Notes that the database, as of the last [`Db::take_changes`], equals `chain`, which ends
    /// with `tip`. Until the first such call, there is no log to rebuild a failed database from.
    pub fn note_durable(&mut self, tip: Tip, chain: Chain) {
        self.recovery.get_mut().note_durable(tip, chain);
    }

    /// The logs, up to the last durable commit.
    pub fn durable_chain(&self) -> Option<Chain> {
        let mut recovery = self.recovery.borrow_mut();
        recovery.source().cloned()
    }

    /// See [`Chain::note_return`].
    pub fn note_return(
        &mut self,
        old: &Arc<DriveHandle>,
        new: &Arc<DriveHandle>,
        files: &[DriveFile],
    ) {
        if let Some(chain) = self.recovery.get_mut().source() {
            chain.note_return(old, new, files);
        }
    }

    fn stamper(&mut self) -> Option<&mut Stamper> {
        self.recovery.get_mut().stamper()
    }

    /// Freezes the database's pages for a stamp, if one is due. Call it right after
    /// [`Db::take_changes`]. `outdates_stamp` forces a stamp, for a commit that replaces the log
    /// which the last stamp names.
    pub fn freeze_if_due(&mut self, outdates_stamp: bool) -> Result<()> {
        if self
            .stamper()
            .is_some_and(|stamper| outdates_stamp || stamper.is_due())
        {
            self.store_recent()?;
            self.guarded(flush)?;
            self.stamper().into_iter().for_each(Stamper::freeze);
        }
        Ok(())
    }

    /// The stamp writer, if it has the stamp of a durable commit to save.
    pub fn waiting_stamp(&mut self) -> Option<Arc<StampWriter>> {
        let stamper = self.stamper().filter(|stamper| stamper.has_waiting())?;
        Some(stamper.writer().clone())
    }

    /// Stamps the database, which must equal `tip`, and waits until the stamp is saved.
    pub fn stamp(&mut self, tip: Tip) -> Result<()> {
        self.check_sound()?;
        self.store_recent()?;
        let sql = self.sql.get_mut();
        let (Some(stamper), Some(open)) = (self.recovery.get_mut().stamper(), &*sql) else {
            return Ok(());
        };
        if stamper.stamped() != Some(tip) {
            flush(open).inspect_err(|_| *sql = None)?;
            stamper.freeze();
            stamper.note_durable(tip);
        }
        stamper.writer().save()
    }

    /// Lets go of the file. Every later call fails.
    pub fn close(&mut self) {
        *self.sql.get_mut() = None;
        *self.recovery.get_mut() = Recovery::new(None);
        *self.condition.get_mut() = Condition::Failed("the pool is closed".into());
    }

    /// Why nothing more can be committed, if that is so.
    pub fn failure(&self) -> Option<String> {
        match &*self.condition.borrow() {
            Condition::Sound => None,
            Condition::ReadOnly(why) | Condition::Failed(why) => Some(why.clone()),
        }
    }

    /// How often the database has been rebuilt since it was opened.
    pub fn rebuilds(&self) -> u64 {
        self.recovery.borrow().rebuilds()
    }

    pub fn check_sound(&self) -> Result<()> {
        self.failure()
            .map_or(Ok(()), |why| Err(Error::Unwritable(why)))
    }

    pub(super) fn check_readable(&self) -> Result<()> {
        match &*self.condition.borrow() {
            Condition::Failed(why) => Err(Error::Obstructed(why.clone())),
            _ => Ok(()),
        }
    }

    /// Runs `act`. If SQLite fails, rebuilds the database in the next place and runs `act` again.
    fn guarded<T>(&self, mut act: impl FnMut(&Connection) -> Result<T>) -> Result<T> {
        self.check_readable()?;
        let mut slot = self.sql.borrow_mut();
        loop {
            let error = match &*slot {
                Some(sql) => match act(sql) {
                    Ok(value) => return Ok(value),
                    Err(error @ Error::Database(_)) => error,
                    Err(error) => {
                        self.condition
                            .replace(Condition::ReadOnly(error.to_string()));
                        return Err(error);
                    }
                },
                None => match self
                    .recovery
                    .borrow_mut()
                    .rebuild(&self.keys, self.changes.values())
                {
                    Ok(sql) => {
                        *slot = Some(sql);
                        continue;
                    }
                    Err(error) => error,
                },
            };
            *slot = None;
            let mut recovery = self.recovery.borrow_mut();
            let may_pass = matches!(error, Error::Database(_)) && recovery.source().is_some();
            if !(may_pass && recovery.give_up_place(&error)) {
                self.condition.replace(Condition::Failed(format!(
                    "the working database is lost ({error}); check the state directory's disk, then mount again"
                )));
                return Err(error);
            }
        }
    }

    pub fn effort(&self) -> &Effort {
        &self.effort
    }

    /// Runs a query, and reads each result with `read`. The query must use keys or indexes, and
    /// have a [`Limit`] unless it asks for one key.
    pub(super) fn query<T>(
        &self,
        query: &str,
        params: impl Params + Copy,
        read: impl FnMut(&mut Fields<'_>) -> Option<T>,
    ) -> Result<Vec<T>> {
        if cfg!(debug_assertions) {
            self.guarded(|sql| Ok(check_plan(sql, query)?))?;
        }
        self.scan(query, params, read)
    }

    /// Like [`Db::query`], but it may read whole tables. It is only for a database that no other
    /// call is waiting for.
    pub(super) fn scan<T>(
        &self,
        query: &str,
        params: impl Params + Copy,
        mut read: impl FnMut(&mut Fields<'_>) -> Option<T>,
    ) -> Result<Vec<T>> {
        // An answer of "no rows" would have live blocks freed.
        if self.keys.is_locked() && asks_of_tree(query) {
            return Err(Error::Locked);
        }
        self.guarded(|sql| {
            let mut statement = sql.prepare_cached(query)?;
            let mut rows = statement.query(params)?;
            let mut found = Vec::new();
            while let Some(row) = rows.next()? {
                let malformed = || Error::Corrupt(format!("a field is out of range in `{query}`"));
                found.push(read(&mut Fields::of(row)).ok_or_else(malformed)?);
            }
            drop(rows);
            debug_assert!(found.len() <= Limit::MAX.rows(), "`{query}` has no limit");
            let steps = statement.reset_status(StatementStatus::VmStep);
            self.effort.add(steps as u64);
            Ok(found)
        })
    }

    pub(super) fn rows<R: Row>(&self, query: &str, params: impl Params + Copy) -> Result<Vec<R>> {
        self.query(query, params, R::read)
    }

    /// The newest snapshot, which a row that is written now records as `born`.
    pub fn newest_snapshot(&self) -> SnapshotId {
        SnapshotId(self.counter(Counter::NewestSnapshot))
    }

    pub fn set_newest_snapshot(&mut self, newest: SnapshotId) -> Result<()> {
        // Cached inodes get their `born` as they are stored, so store them before it changes.
        self.store_recent()?;
        self.set_counter(Counter::NewestSnapshot, newest.0);
        self.after_snapshots = self.counters;
        Ok(())
    }

    fn encode<R: Row>(&self, row: &R) -> Vec<u8> {
        let mut out = Writer(Vec::with_capacity(96));
        let fields = |out: &mut Writer| row.write(out);
        write_put(&mut out, R::TABLE as usize, fields, |out| {
            row.write_optional(out);
            if let Some(number) = R::TABLE.statements().born {
                let born = row.life().map_or(self.newest_snapshot(), |life| life.born);
                out.int(number, born.0);
            }
        });
        out.0
    }

    /// Whether a change's key alone shows that the row it replaces needn't be kept for a snapshot.
    fn is_unseen(&self, table: TableId, change: &Change<'_>) -> bool {
        let is_later = |index: usize, counter: Counter| {
            change.key_int(index) > Some(self.after_snapshots[counter as usize])
        };
        // If the cache has a newer version than the table, the table's was kept at that change.
        let was_kept = || {
            change
                .key_int(0)
                .is_some_and(|ino| self.recent.is_newer(Ino(ino)))
        };
        match table {
            TableId::Entries => is_later(1, Counter::LastCookie),
            TableId::Inodes => is_later(0, Counter::LastIno) || was_kept(),
            _ => is_later(0, Counter::LastIno),
        }
    }

    /// Copies the row that a change is about to replace or delete to the old rows, if a snapshot
    /// has it. Extents are left to the caller, since only the part that is cut out is kept.
    fn keep_for_snapshots(&mut self, table: TableId, change: &[u8]) -> Result<()> {
        let newest = self.newest_snapshot();
        let Some(old) = table
            .old()
            .filter(|_| newest.0 > 0 && table != TableId::Extents)
        else {
            return Ok(());
        };
        let change = parse_next(&mut Reader(change))?;
        if self.is_unseen(table, &change) {
            return Ok(());
        }
        match self.guarded(|sql| Ok(change.displaced(sql, newest)?))? {
            Some(row) => self.change(parse_next(&mut Reader(&row))?.as_old(old, newest)),
            None => Ok(()),
        }
    }

    /// Inserts the row, or replaces the one with its key.
    pub fn put<R: Row>(&mut self, row: &R) -> Result<()> {
        let change = self.encode(row);
        if let Some((died, old)) = row.life().and_then(|life| life.died.zip(R::TABLE.old())) {
            return self.change(parse_next(&mut Reader(&change))?.as_old(old, died));
        }
        self.keep_for_snapshots(R::TABLE, &change)?;
        let Some(inode) = row.as_inode() else {
            return self.change(change);
        };
        self.keep_recent(inode, true)?;
        self.note(parse_next(&mut Reader(&change))?.row_key(), change);
        Ok(())
    }

    pub(super) fn delete(&mut self, table: TableId, key: impl FnOnce(&mut Writer)) -> Result<()> {
        let mut out = Writer::default();
        write_delete(&mut out, table as usize, key);
        self.keep_for_snapshots(table, &out.0)?;
        self.change(out.0)
    }

    pub(super) fn put_counter(&mut self, id: u64, value: u64) -> Result<()> {
        let mut out = Writer::default();
        let fields = |row: &mut Writer| _ = row.int(id).int(value);
        write_put(&mut out, TableId::Counters as usize, fields, |_| {});
        self.change(out.0)
    }

    fn change(&mut self, change: Vec<u8>) -> Result<()> {
        let parsed = parse_next(&mut Reader(&change))?;
        if self.keys.is_locked() && parsed.is_secret() {
            return Err(Error::Locked);
        }
        self.guarded(|sql| Ok(parsed.apply(sql)?))?;
        self.note(parsed.row_key(), change);
        Ok(())
    }

    fn note(&mut self, row_key: Vec<u8>, change: Vec<u8>) {
        self.deferred = None;
        self.effort.add(Effort::CHANGE_STEPS);
        self.changed_bytes += change.len();
        if let Some(replaced) = self.changes.insert(row_key, change) {
            self.changed_bytes -= replaced.len();
        }
    }

    pub(super) fn keep_recent(&self, inode: &Inode, is_newer: bool) -> Result<()> {
        let displaced = self.recent.keep(inode, is_newer);
        displaced.iter().try_for_each(|inode| self.store(inode))
    }

    /// Writes the cached inodes to their table. Call it before a query that bypasses the cache.
    pub(super) fn store_recent(&self) -> Result<()> {
        let newer = self.recent.take_newer();
        newer.iter().try_for_each(|inode| self.store(inode))
    }

    fn store(&self, inode: &Inode) -> Result<()> {
        let change = self.encode(inode);
        self.guarded(|sql| apply_all(sql, &change))
    }

    /// Applies changes from the log, without listing them as changes again.
    pub fn replay(&mut self, changes: &[u8]) -> Result<()> {
        self.store_recent()?;
        self.recent = RecentInodes::default();
        self.note_record(changes);
        let changes = self.unsealer.open(changes)?;
        self.guarded(|sql| apply_all(sql, &changes))
    }

    /// Call it after the last record has been replayed.
    pub(super) fn end_replay(&mut self) -> Result<()> {
        self.unsealer.check_whole()?;
        self.load_counters()
    }

    fn note_record(&mut self, changes: &[u8]) {
        if let Some(stamper) = self.stamper() {
            stamper.note_record(changes.len());
        }
    }

    fn load_counters(&mut self) -> Result<()> {
        let query = "SELECT * FROM counters WHERE id >= 0 AND id < ?";
        let read = |row: &mut Fields<'_>| Some((row.int::<usize>()?, row.int::<u64>()?));
        for (id, value) in self.query(query, [COUNTERS as i64], read)? {
            if let Some(counter) = self.counters.get_mut(id) {
                *counter = value;
            }
        }
        (self.saved_counters, self.after_snapshots) = (self.counters, self.counters);
        Ok(())
    }

    pub(super) fn clear(&mut self) -> Result<()> {
        self.recent = RecentInodes::default();
        self.unsealer = Unsealer::new(&self.keys, Link::START);
        let deletes = TABLES
            .iter()
            .map(|table| format!("DELETE FROM {};", table.name));
        let deletes: String = deletes.collect();
        self.guarded(|sql| Ok(sql.execute_batch(&deletes)?))
    }

    pub fn counter(&self, counter: Counter) -> u64 {
        self.counters[counter as usize]
    }

    pub fn set_counter(&mut self, counter: Counter, value: u64) {
        self.counters[counter as usize] = value;
    }

    /// The feature flags that rows may use. A flag is set here only after a majority of the labels
    /// has it.
    pub fn features(&self) -> Features {
        Features {
            to_read: self.counter(Counter::FeaturesToRead),
            to_write: self.counter(Counter::FeaturesToWrite),
        }
    }

    pub fn set_features(&mut self, features: Features) {
        self.set_counter(Counter::FeaturesToRead, features.to_read);
        self.set_counter(Counter::FeaturesToWrite, features.to_write);
    }

    /// Returns the new value.
    pub fn add(&mut self, counter: Counter, delta: i64) -> u64 {
        self.set_counter(counter, self.counter(counter).saturating_add_signed(delta));
        self.counter(counter)
    }

    pub fn has_changes(&self) -> bool {
        let has_any = !self.changes.is_empty() || self.counters != self.saved_counters;
        has_any && self.deferred != Some(self.counters)
    }

    /// Lets the changes so far wait for a later change's commit, instead of causing one.
    pub fn defer_changes(&mut self) {
        self.deferred = Some(self.counters);
    }

    pub fn changed_bytes(&self) -> usize {
        self.changed_bytes
    }

    pub fn changed_rows(&self) -> usize {
        self.changes.len()
    }

    /// Moves every change since the last call to the end of `out`.
    pub fn take_changes(&mut self, out: &mut Vec<u8>) -> Result<()> {
        let has_any = !self.changes.is_empty() || self.counters != self.saved_counters;
        if self.keys.current() > 0 && (has_any || self.link() == Link::AFTER_PLAIN_ROWS) {
            self.set_counter(Counter::Section, Link::random().0);
        }
        for (id, value) in self.counters.into_iter().enumerate() {
            if value != self.saved_counters[id] {
                self.put_counter(id as u64, value)?;
            }
        }
        self.check_sound()?;
        self.saved_counters = self.counters;
        let start = out.len();
        out.reserve(std::mem::take(&mut self.changed_bytes));
        for change in std::mem::take(&mut self.changes).into_values() {
            out.extend_from_slice(&change);
        }
        self.recovery.get_mut().note_taken(&out[start..]);
        self.note_record(&out[start..]);
        Ok(())
    }

    /// The next piece of a checkpoint.
    pub fn dump(&self, cursor: &mut DumpCursor, limit_bytes: usize) -> Result<Vec<u8>> {
        self.store_recent()?;
        let start = cursor.clone();
        self.guarded(|sql| {
            cursor.clone_from(&start);
            cursor.next(sql, limit_bytes)
        })
    }
}
