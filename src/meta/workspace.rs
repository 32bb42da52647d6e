//! A pool's place in the state directory: its working database, and that database's stamp.
//!
//! An opening that can't use the old database fills a new one beside it, and replaces it only once
//! the drives have been accepted. Until then the old one may be the last copy of the metadata.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rusqlite::Connection;
use tempfile::TempDir;

use super::connection;
use super::log::Tip;
use super::page_file::PageFile;
use super::stamp::{self, STAMP_FILES, Stamper};
use crate::error::{Error, Result};
use crate::ids::PoolId;
use crate::seal::Key;

const DATABASE_FILE: &str = "working.db";
const TRIAL_FILE: &str = "working.db.new";

pub struct Workspace {
    pool: PoolId,
    /// Seals all that is written here. It is kept only on the drives.
    key: Key,
    dir: PathBuf,
    cache_bytes: u64,
    /// The stamper of the database that was opened last.
    stamper: Option<Stamper>,
    /// The drives haven't been accepted yet, so the old database and its stamps must stay.
    keeps_old: bool,
    /// A new database has been begun beside the old one. It gets no stamp.
    has_trial: bool,
    is_nameless: bool,
    /// The locked directory. The lock keeps out a copy of the pool that is open at the same time.
    lock: File,
    _scratch: Option<TempDir>,
}

impl Workspace {
    /// Claims the pool's own directory. If `scratch` is set or another opening has that directory,
    /// it makes a temporary one instead, which is deleted when this is dropped.
    pub fn claim(
        state_dir: &Path,
        (pool, key): (PoolId, Key),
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
        let scratch = if scratch || lock.try_lock().is_err() {
            Some(TempDir::with_prefix_in("scratch-", &own).map_err(Error::at(&own))?)
        } else {
            None
        };
        Ok(Workspace {
            pool,
            key,
            cache_bytes,
            stamper: None,
            keeps_old: true,
            has_trial: false,
            is_nameless: false,
            dir: scratch
                .as_ref()
                .map_or(own, |scratch| scratch.path().to_owned()),
            lock,
            _scratch: scratch,
        })
    }

    fn database(&self) -> PathBuf {
        self.dir.join(if self.has_trial {
            TRIAL_FILE
        } else {
            DATABASE_FILE
        })
    }

    pub(super) fn stamper(&mut self) -> Option<&mut Stamper> {
        self.stamper
            .as_mut()
            .filter(|_| !self.has_trial && !self.is_nameless)
    }

    /// Seals new pages with another key. The others still have the old one, so the file loses its
    /// name and its stamps, and the next opening makes a new one.
    pub(super) fn change_key(&mut self, key: Key) -> Result<()> {
        (self.key, self.is_nameless) = (key, true);
        self.stamper
            .iter()
            .for_each(|stamper| stamper.change_key(key));
        self.remove_database()
    }

    /// Lets the database that is in use replace the old one, if it was made beside that.
    pub(super) fn adopt(&mut self) -> Result<()> {
        self.keeps_old = false;
        if self.has_trial {
            self.remove_database()?;
            if self.stamper.is_some() {
                fs::rename(self.database(), self.dir.join(DATABASE_FILE))
                    .map_err(Error::at(&self.dir))?;
            }
            self.has_trial = false;
        }
        Ok(())
    }

    fn connect(&mut self, pages: PageFile, stamped: Option<Tip>) -> Result<Connection> {
        let pages = Arc::new(pages);
        let sql = connection::open(&pages, self.cache_bytes)?;
        self.stamper = Some(Stamper::new(&self.dir, pages, stamped, self.cache_bytes));
        Ok(sql)
    }

    /// The database as it was last stamped, and its commit.
    pub(super) fn stamped(&mut self) -> Option<(Connection, Tip)> {
        let (tip, table) = stamp::load(&self.dir, self.pool, self.key)?;
        let file = OpenOptions::new()
            .read(true)
            .write(true)
            .open(self.database());
        let pages = PageFile::open(file.ok()?, self.key, &table)?;
        Some((self.connect(pages, Some(tip)).ok()?, tip))
    }

    /// Discards the database that is in use, and makes an empty one.
    pub(super) fn fresh(&mut self) -> Result<Connection> {
        self.discard()?;
        let (path, mut options) = (self.database(), OpenOptions::new());
        options.read(true).write(true).create_new(true).mode(0o600);
        let file = options.open(&path).map_err(Error::at(&path))?;
        let unusable = || Error::at(&path)(ErrorKind::InvalidData);
        self.connect(
            PageFile::open(file, self.key, &[]).ok_or_else(unusable)?,
            None,
        )
    }

    /// Gives up the database that is in use, and deletes it unless it is the old one and must stay.
    pub(super) fn discard(&mut self) -> Result<()> {
        self.stamper = None;
        self.has_trial = self.keeps_old;
        remove(&self.dir.join(TRIAL_FILE))?;
        if self.keeps_old {
            Ok(())
        } else {
            self.remove_database()
        }
    }

    fn remove_database(&self) -> Result<()> {
        let mut names = STAMP_FILES.iter().chain(&[DATABASE_FILE]);
        names.try_for_each(|name| remove(&self.dir.join(name)))
    }
}

impl Drop for Workspace {
    fn drop(&mut self) {
        self.stamper = None;
        if self.has_trial {
            // A failure is ignored: the next opening that makes a new database deletes this one.
            let _ = remove(&self.database());
        }
        // Closing the file wouldn't unlock it while a forked child shares the descriptor.
        let _ = self.lock.unlock();
    }
}

fn remove(path: &Path) -> Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        removed => removed.map_err(Error::at(path)),
    }
}
