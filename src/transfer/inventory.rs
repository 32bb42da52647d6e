//! The list of all that is to be moved. It is a nameless SQLite file in the state directory, so the
//! memory that a move needs doesn't grow with the number of files.
//!
//! Files are kept in the order of their inode numbers. That is about their order on a disk, and it
//! brings the names of a file with hard links together.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use rusqlite::{Connection, OptionalExtension, Row, params};

use super::stat::{Stat, Time};
use crate::error::{Error, Result, shown};
use crate::meta::{FILE_COST_BYTES, PAGE_BYTES, open_scratch};

const SCHEMA: &str = "
    PRAGMA cache_size = -65536;
    CREATE TABLE dirs (source, id, path, mode, seconds, nanos, fingerprint,
        PRIMARY KEY (source, id)) WITHOUT ROWID;
    CREATE TABLE unlisted (source, id, PRIMARY KEY (source, id)) WITHOUT ROWID;
    CREATE TABLE times (path PRIMARY KEY, seconds, nanos) WITHOUT ROWID;
    CREATE TABLE files (disk, ino, source, dir, name, bytes, allocated, links, presence, dataset,
        PRIMARY KEY (disk, ino, source, dir, name)) WITHOUT ROWID;";
const DIR: &str = "SELECT source, id, path, mode, seconds, nanos, fingerprint FROM dirs";

/// What has a file's name in a destination, when the sources are surveyed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Presence {
    Nothing = 0,
    Something = 1,
    /// A file of the same size and time, which is most likely its copy.
    Likeness = 2,
}

/// A directory of one source. Its `id` is higher than its parent's.
#[derive(Clone, Debug)]
pub struct SourceDir {
    pub source: usize,
    pub id: i64,
    pub path: PathBuf,
    pub mode: u32,
    pub modified: Time,
    /// Of its attributes when it was surveyed, if they could be read.
    pub fingerprint: Option<i64>,
}

/// One name of a file, as the survey finds it.
pub struct Found {
    pub name: OsString,
    pub stat: Stat,
    pub data_bytes: u64,
    pub presence: Presence,
}

/// One name of a file.
#[derive(Clone, Debug)]
pub struct Link {
    pub source: usize,
    pub dir: PathBuf,
    pub name: OsString,
}

/// A file of any kind but a directory, with all its names in the sources.
#[derive(Clone, Debug)]
pub struct Item {
    pub ino: i64,
    pub links: Vec<Link>,
    /// How many more names it had when it was surveyed, outside the sources.
    pub outside_links: u64,
    /// Its data, without holes.
    pub bytes: u64,
    pub presence: Presence,
    /// How often it has been tried in vain.
    pub setbacks: usize,
}

impl Item {
    /// The bytes that will be written.
    pub fn new_bytes(&self) -> u64 {
        self.bytes * u64::from(self.presence != Presence::Likeness)
    }
}

/// Sums over the files of one disk.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub names: u64,
    pub bytes: u64,
    /// The part of the names and of the bytes that no destination has yet, and the largest such file.
    pub new_names: u64,
    pub new_bytes: u64,
    pub largest_bytes: u64,
    /// What deleting them frees. A file that also has a name outside the sources frees nothing.
    pub freed_bytes: u64,
    /// The files that also have a name outside the sources.
    pub linked_outside: u64,
    /// The files whose names would land in several datasets.
    pub linked_across_datasets: u64,
}

pub struct Inventory {
    state_dir: PathBuf,
    /// The database, and the last id that a directory was given.
    db: Mutex<(Connection, i64)>,
}

fn blob(name: &impl AsRef<OsStr>) -> &[u8] {
    name.as_ref().as_bytes()
}

fn name_at(row: &Row<'_>, column: usize) -> rusqlite::Result<OsString> {
    row.get(column).map(OsString::from_vec)
}

fn number_at(row: &Row<'_>, column: usize) -> rusqlite::Result<u64> {
    Ok(row.get::<_, Option<i64>>(column)?.unwrap_or(0) as u64)
}

fn read_dir(row: &Row<'_>) -> rusqlite::Result<SourceDir> {
    Ok(SourceDir {
        source: number_at(row, 0)? as usize,
        id: row.get(1)?,
        path: name_at(row, 2)?.into(),
        mode: row.get(3)?,
        modified: (row.get(4)?, row.get(5)?),
        fingerprint: row.get(6)?,
    })
}

impl Inventory {
    pub fn new(state_dir: &Path) -> Result<Inventory> {
        std::fs::create_dir_all(state_dir).map_err(Error::at(state_dir))?;
        let inventory = Inventory {
            state_dir: state_dir.to_owned(),
            db: Mutex::new((open_scratch(state_dir)?, 0)),
        };
        inventory.with(|db| db.execute_batch(SCHEMA))?;
        Ok(inventory)
    }

    fn with<T>(&self, work: impl FnOnce(&Connection) -> rusqlite::Result<T>) -> Result<T> {
        work(&self.db.lock().0).map_err(|error| {
            Error::Refused(format!(
                "can't keep the list of files in {}: {error}; make room there, or give another --state-dir",
                shown(&self.state_dir)
            ))
        })
    }

    fn execute(&self, query: &str, values: impl rusqlite::Params) -> Result<()> {
        self.with(|db| db.prepare_cached(query)?.execute(values).map(drop))
    }

    fn first<T>(
        &self,
        query: &str,
        values: impl rusqlite::Params,
        read: impl FnOnce(&Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Option<T>> {
        self.with(|db| db.prepare_cached(query)?.query_row(values, read).optional())
    }

    /// Adds a directory, which [`Inventory::take_unlisted`] will give once.
    pub fn add_dir(
        &self,
        source: usize,
        path: &Path,
        stat: &Stat,
        fingerprint: Option<i64>,
    ) -> Result<()> {
        let (source, (seconds, nanos)) = (source as i64, stat.modified);
        let id = {
            let last = &mut self.db.lock().1;
            *last += 1;
            *last
        };
        let row = params![
            source,
            id,
            blob(&path),
            stat.mode,
            seconds,
            nanos,
            fingerprint
        ];
        self.execute("INSERT INTO dirs VALUES (?, ?, ?, ?, ?, ?, ?)", row)?;
        self.execute("INSERT INTO unlisted VALUES (?, ?)", [source, id])?;
        self.raise_time(path, stat.modified)
    }

    /// The newest directory comes first, so that a walk goes into the depth.
    pub fn take_unlisted(&self, source: usize) -> Result<Option<SourceDir>> {
        let query = format!(
            "{DIR} WHERE source = ?1 AND id = (SELECT max(id) FROM unlisted WHERE source = ?1)"
        );
        let dir = self.first(&query, [source as i64], read_dir)?;
        if let Some(dir) = &dir {
            let key = [source as i64, dir.id];
            self.execute("DELETE FROM unlisted WHERE source = ? AND id = ?", key)?;
        }
        Ok(dir)
    }

    /// Visits a source's directories, each before its children, or else after them.
    pub fn visit_dirs(
        &self,
        source: usize,
        parents_first: bool,
        mut visit: impl FnMut(&SourceDir) -> Result<()>,
    ) -> Result<()> {
        let (order, mut last): (&str, i64) = if parents_first {
            ("id > ? ORDER BY id", 0)
        } else {
            ("id < ? ORDER BY id DESC", i64::MAX)
        };
        let query = format!("{DIR} WHERE source = ? AND {order} LIMIT 1");
        while let Some(dir) = self.first(&query, [source as i64, last], read_dir)? {
            visit(&dir)?;
            last = dir.id;
        }
        Ok(())
    }

    /// The directories that there will be, without the top.
    pub fn count_dirs(&self) -> Result<u64> {
        let count = self.first("SELECT count(*) - 1 FROM times", [], |row| {
            number_at(row, 0)
        });
        Ok(count?.unwrap_or(0))
    }

    /// Directories that are merged get the latest of their times.
    pub fn raise_time(&self, path: &Path, (seconds, nanos): Time) -> Result<()> {
        let query = "INSERT INTO times VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE
            SET seconds = ?2, nanos = ?3 WHERE (seconds, nanos) < (?2, ?3)";
        self.execute(query, params![blob(&path), seconds, nanos])
    }

    pub fn set_time(&self, path: &Path, (seconds, nanos): Time) -> Result<()> {
        let query = "INSERT OR REPLACE INTO times VALUES (?, ?, ?)";
        self.execute(query, params![blob(&path), seconds, nanos])
    }

    /// The time that the directory at a path should end with. `None` if there is no such directory.
    pub fn time_of(&self, path: &Path) -> Result<Option<Time>> {
        let query = "SELECT seconds, nanos FROM times WHERE path = ?";
        self.first(query, [blob(&path)], |row| Ok((row.get(0)?, row.get(1)?)))
    }

    /// Visits every directory's time but the top's, the children before their parents.
    pub fn visit_times(&self, mut visit: impl FnMut(&Path, Time) -> Result<()>) -> Result<()> {
        let query = "SELECT path, seconds, nanos FROM times WHERE path < ? AND length(path) > 0
            ORDER BY path DESC LIMIT 1";
        let read = |row: &Row<'_>| Ok((name_at(row, 0)?, (row.get(1)?, row.get(2)?)));
        // No path sorts after this one, since no name is as long.
        let mut last = OsString::from_vec(vec![u8::MAX; 4096]);
        while let Some((path, time)) = self.first(query, [blob(&last)], read)? {
            visit(Path::new(&path), time)?;
            last = path;
        }
        Ok(())
    }

    /// `dataset` is the number of the one that the files land in.
    pub fn add_files(
        &self,
        disk: usize,
        dir: &SourceDir,
        dataset: Option<usize>,
        files: &[Found],
    ) -> Result<()> {
        self.with(|db| {
            let query = "INSERT OR IGNORE INTO files VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)";
            let mut insert = db.prepare_cached(query)?;
            files.iter().try_for_each(
                |Found {
                     name,
                     stat,
                     data_bytes,
                     presence,
                 }| {
                    let row = params![
                        disk as i64,
                        stat.identity.ino as i64,
                        dir.source as i64,
                        dir.id,
                        blob(name),
                        *data_bytes as i64,
                        stat.allocated_bytes as i64,
                        stat.links,
                        *presence as i64,
                        dataset.map_or(-1, |it| it as i64),
                    ];
                    insert.execute(row).map(drop)
                },
            )
        })
    }

    pub fn totals(&self, disk: usize) -> Result<Totals> {
        let query = "SELECT sum(names), sum(bytes), sum(names * is_new), sum(bytes * is_new),
                max(bytes * is_new), sum(allocated * (names >= links)), sum(names < links), sum(spans)
            FROM (SELECT count(*) AS names, max(bytes) AS bytes, max(allocated) AS allocated,
                max(links) AS links, max(presence) < 2 AS is_new, min(dataset) < max(dataset) AS spans
                FROM files WHERE disk = ? GROUP BY ino)";
        let totals = self.first(query, [disk as i64], |row| {
            Ok(Totals {
                names: number_at(row, 0)?,
                bytes: number_at(row, 1)?,
                new_names: number_at(row, 2)?,
                new_bytes: number_at(row, 3)?,
                largest_bytes: number_at(row, 4)?,
                freed_bytes: number_at(row, 5)?,
                linked_outside: number_at(row, 6)?,
                linked_across_datasets: number_at(row, 7)?,
            })
        });
        Ok(totals?.unwrap_or_default())
    }

    /// For each dataset by its number, what a quota will count for the new files that land in it.
    pub fn costs_by_dataset(&self) -> Result<Vec<(usize, u64)>> {
        let query = "SELECT dataset, sum((bytes + ?1 - 1) / ?1 * ?1 + ?2 * names)
            FROM (SELECT max(dataset) AS dataset, max(bytes) AS bytes, count(*) AS names
                FROM files GROUP BY disk, ino HAVING max(presence) < 2)
            WHERE dataset >= 0 GROUP BY dataset";
        let read = |row: &Row<'_>| Ok((number_at(row, 0)? as usize, number_at(row, 1)?));
        let units = [PAGE_BYTES as i64, FILE_COST_BYTES as i64];
        self.with(|db| db.prepare(query)?.query_map(units, read)?.collect())
    }

    /// The inode numbers of a disk's files that have more data than this.
    pub fn larger_than(&self, disk: usize, bytes: u64) -> Result<Vec<i64>> {
        self.with(|db| {
            let mut query =
                db.prepare("SELECT DISTINCT ino FROM files WHERE disk = ? AND bytes > ?")?;
            query
                .query_map([disk as i64, bytes as i64], |row| row.get(0))?
                .collect()
        })
    }

    /// A disk's files from an inode number on: whole ones, until they have so many names.
    pub fn items(&self, disk: usize, first_ino: i64, names: usize) -> Result<Vec<Item>> {
        let query = "SELECT ino, files.source, path, name, bytes, presence, links
            FROM files CROSS JOIN dirs ON dirs.source = files.source AND id = dir
            WHERE disk = ? AND ino >= ? ORDER BY ino";
        self.with(|db| {
            let mut query = db.prepare_cached(query)?;
            let mut rows = query.query([disk as i64, first_ino])?;
            let (mut items, mut count) = (Vec::<Item>::new(), 0);
            while let Some(row) = rows.next()? {
                let ino: i64 = row.get(0)?;
                let link = Link {
                    source: number_at(row, 1)? as usize,
                    dir: name_at(row, 2)?.into(),
                    name: name_at(row, 3)?,
                };
                let presence = match number_at(row, 5)? {
                    0 => Presence::Nothing,
                    1 => Presence::Something,
                    _ => Presence::Likeness,
                };
                if let Some(item) = items.last_mut().filter(|it| it.ino == ino) {
                    item.links.push(link);
                    item.outside_links = item.outside_links.saturating_sub(1);
                    item.presence = item.presence.max(presence);
                } else if count < names {
                    items.push(Item {
                        ino,
                        links: vec![link],
                        outside_links: number_at(row, 6)?.saturating_sub(1),
                        bytes: number_at(row, 4)?,
                        presence,
                        setbacks: 0,
                    });
                } else {
                    break;
                }
                count += 1;
            }
            Ok(items)
        })
    }
}
