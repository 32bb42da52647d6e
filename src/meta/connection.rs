//! Opening SQLite as the working database needs it.
//!
//! SQLite runs in one long transaction, with no journal. The [`PageFile`] makes it crash-safe.

use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use rusqlite::Connection;
use rusqlite::config::DbConfig;

use super::page_file::PageFile;
use super::schema::create_all;
use super::vfs;
use crate::error::{Error, Result};
use crate::seal::Key;

pub const DEFAULT_CACHE_BYTES: u64 = 128 << 20;

const PRAGMAS: &str = "
    PRAGMA locking_mode = EXCLUSIVE;
    PRAGMA journal_mode = OFF;
    PRAGMA synchronous = OFF;
    PRAGMA temp_store = MEMORY;
    BEGIN;";

fn start(sql: Connection) -> Result<Connection> {
    sql.set_prepared_statement_cache_capacity(128);
    // Without this setting, SQLite compiles a statement anew whenever its `LIMIT ?` is bound.
    sql.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
    sql.execute_batch(PRAGMAS)?;
    Ok(sql)
}

fn with_tables(sql: Connection) -> Result<Connection> {
    sql.execute_batch(&create_all())?;
    Ok(sql)
}

/// A database in memory, with empty tables.
pub fn in_memory() -> Result<Connection> {
    with_tables(start(vfs::open_in_memory()?)?)
}

/// The database in `file`, of which SQLite may keep `cache_bytes` in memory. An empty file
/// gets empty tables.
pub fn open(file: &Arc<PageFile>, cache_bytes: u64) -> Result<Connection> {
    let (is_new, sql) = (file.pages() == 0, vfs::open(file.clone())?);
    // A negative size is in KiB.
    let kib = (cache_bytes >> 10).clamp(1, i32::MAX as u64) as i64;
    sql.pragma_update(None, "cache_size", -kib)?;
    if is_new {
        with_tables(start(sql)?)
    } else {
        start(sql)
    }
}

/// An empty database in a nameless file in `dir`, which nobody can read once it is closed. It can't
/// have a journal, or sort in temporary files.
pub fn open_scratch(dir: &Path) -> Result<Connection> {
    let file = tempfile::tempfile_in(dir).map_err(Error::at(dir))?;
    let pages = PageFile::open(file, Key::random(), &[])
        .ok_or_else(|| Error::at(dir)(ErrorKind::InvalidData))?;
    start(vfs::open(Arc::new(pages))?)
}

/// Has SQLite write all that it has changed to the file.
pub fn flush(sql: &Connection) -> Result<()> {
    Ok(sql.execute_batch("COMMIT; BEGIN")?)
}
