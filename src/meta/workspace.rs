//! A pool's place in the state directory: its working database, and the stamp
//! that says which commit the database equals.
//!
//! The stamp exists only while the database is closed and whole. It also covers
//! the file's size, inode and change time, so a file that anything else has
//! touched is rebuilt, not trusted.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rusqlite::Connection;
use tempfile::TempDir;

use super::connection;
use super::log::Tip;
use super::record::{Address, Header};
use crate::drive::Generation;
use crate::error::{Error, Result};
use crate::ids::PoolId;
use crate::wire::{Reader, Writer};

/// Changes with the layout of the working database, which old files then lack.
const LAYOUT_VERSION: u64 = 3;

pub struct Workspace {
    pool: PoolId,
    dir: PathBuf,
    cache_bytes: u64,
    /// Held, so that a copy of the pool that is open elsewhere keeps out.
    lock: File,
    _scratch: Option<TempDir>,
}

impl Workspace {
    /// The pool's own place; or one that goes when this is dropped, if `scratch`
    /// is set or the pool's own is taken.
    pub fn claim(
        state_dir: &Path,
        pool: PoolId,
        cache_bytes: u64,
        scratch: bool,
    ) -> Result<Workspace> {
        let own = state_dir.join(pool.to_string());
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&own)
            .map_err(Error::at(state_dir))?;
        let lock = File::open(&own).map_err(Error::at(&own))?;
        let scratch = match scratch || lock.try_lock().is_err() {
            true => Some(TempDir::with_prefix_in("scratch-", &own).map_err(Error::at(&own))?),
            false => None,
        };
        Ok(Workspace {
            pool,
            cache_bytes,
            dir: scratch
                .as_ref()
                .map_or(own, |scratch| scratch.path().to_owned()),
            lock,
            _scratch: scratch,
        })
    }

    fn database(&self) -> PathBuf {
        self.dir.join("working.db")
    }

    fn stamp_file(&self) -> PathBuf {
        self.dir.join("stamp")
    }

    fn stamp_for(&self, tip: Tip) -> Option<Vec<u8>> {
        let file = self.database().metadata().ok()?;
        let mut out = Writer::default();
        let generation = tip.at.generation;
        out.int(generation.epoch)
            .int(generation.number)
            .int(generation.nonce);
        out.int(tip.at.offset).bytes(&tip.header.encode(&tip.at));
        out.int(LAYOUT_VERSION).int(file.len()).int(file.ino());
        out.int(file.ctime() as u64).int(file.ctime_nsec() as u64);
        Some(out.0)
    }

    /// The database and its commit, if it is as it was stamped.
    pub(super) fn stamped(&self) -> Option<(Connection, Tip)> {
        let stamp = fs::read(self.stamp_file()).ok()?;
        let mut fields = Reader(&stamp);
        let at = Address {
            pool: self.pool,
            generation: Generation {
                epoch: fields.int()?,
                number: fields.int()?,
                nonce: fields.int()?,
            },
            offset: fields.int()?,
        };
        let tip = Tip {
            at,
            header: Header::decode(fields.bytes()?, &at)?,
        };
        (self.stamp_for(tip)? == stamp).then_some(())?;
        let sql = connection::open((&self.database(), self.cache_bytes)).ok()?;
        Some((sql, tip))
    }

    /// An empty database in place of the old one.
    pub(super) fn fresh(&self) -> Result<Connection> {
        self.unstamp()?;
        let path = self.database();
        remove(&path)?;
        let mut owner_only = OpenOptions::new();
        owner_only.write(true).create_new(true).mode(0o600);
        owner_only.open(&path).map_err(Error::at(&path))?;
        connection::create(Some((&path, self.cache_bytes)))
    }

    /// Gives the database's room back, if the state directory lets it.
    pub(super) fn discard(&self) {
        let _ = self.unstamp().and_then(|()| remove(&self.database()));
    }

    /// Must be durable before the database changes.
    pub(super) fn unstamp(&self) -> Result<()> {
        if remove(&self.stamp_file())? {
            self.lock.sync_all().map_err(Error::at(&self.dir))?;
        }
        Ok(())
    }

    /// Says that the database's file, which must not change again, equals the commit `tip`.
    pub(super) fn stamp(&self, tip: Tip) -> Result<()> {
        let (database, stamp) = (self.database(), self.stamp_file());
        File::open(&database)
            .and_then(|file| file.sync_all())
            .map_err(Error::at(&database))?;
        let mut owner_only = OpenOptions::new();
        owner_only
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600);
        let mut file = owner_only.open(&stamp).map_err(Error::at(&stamp))?;
        std::io::Write::write_all(&mut file, &self.stamp_for(tip).unwrap_or_default())
            .map_err(Error::at(&stamp))
    }
}

impl Drop for Workspace {
    fn drop(&mut self) {
        // Closing isn't enough while a forked child shares the descriptor.
        let _ = self.lock.unlock();
    }
}

/// Whether there was anything to remove.
fn remove(path: &Path) -> Result<bool> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
        removed => removed.map(|()| true).map_err(Error::at(path)),
    }
}
