//! Opening SQLite as the working database needs it.
//!
//! It runs in one endless transaction with no journal of its own: the file is
//! disposable, so a crash may ruin it.

use std::path::Path;

use rusqlite::config::DbConfig;
use rusqlite::{Connection, OpenFlags};

use super::page_check;
use super::schema::create_all;
use crate::error::Result;

pub const DEFAULT_CACHE_BYTES: u64 = 128 << 20;

/// Without `secure_delete`, SQLite never writes a page that it frees, and yet reads it
/// when it is reused. That hole would fail its checksum.
const PRAGMAS: &str = "
    PRAGMA locking_mode = EXCLUSIVE;
    PRAGMA journal_mode = OFF;
    PRAGMA synchronous = OFF;
    PRAGMA temp_store = MEMORY;
    PRAGMA secure_delete = ON;
    BEGIN;";

/// A database file, and how much of it SQLite may keep in memory.
pub type CachedFile<'a> = (&'a Path, u64);

fn start(file: Option<CachedFile<'_>>, flags: OpenFlags) -> Result<Connection> {
    let sql = match file {
        Some((path, cache_bytes)) => {
            let sql = page_check::open(path, flags)?;
            // A negative size is in KiB.
            let kib = (cache_bytes >> 10).clamp(1, i32::MAX as u64) as i64;
            sql.pragma_update(None, "cache_size", -kib)?;
            sql
        }
        None => page_check::open_in_memory()?,
    };
    sql.set_prepared_statement_cache_capacity(64);
    // Or SQLite compiles a statement anew whenever its `LIMIT ?` is bound.
    sql.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
    sql.execute_batch(PRAGMAS)?;
    Ok(sql)
}

/// Empty tables in a file that is empty, or else in memory.
pub fn create(file: Option<CachedFile<'_>>) -> Result<Connection> {
    let sql = start(file, OpenFlags::SQLITE_OPEN_CREATE)?;
    sql.execute_batch(&create_all())?;
    Ok(sql)
}

pub fn open(file: CachedFile<'_>) -> Result<Connection> {
    start(Some(file), OpenFlags::empty())
}
