//! The one error type above the pure layers. Each error reads as a single line
//! that names the cause and the way out, and knows its errno.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::io::Errno;

use crate::ids::{BlockId, PoolId};
use crate::units::{escape, format_size};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// An ordinary POSIX answer, such as "no such file".
    #[error("{0}")]
    Posix(#[from] Errno),
    /// The request can't be carried out as given. Most refusals come before any change, but a job
    /// may be refused part of the way through, and then keeps the steps that it has finished.
    #[error("{0}")]
    Refused(String),
    #[error("{} is in use by another mendfs process; unmount the pool, or wait for that command", shown(.path))]
    InUse { path: PathBuf, pool: Option<PoolId> },
    #[error("{}: {source}", shown(.path))]
    Io { path: PathBuf, source: io::Error },
    /// No room just now; `upkeep::make_room` may find some.
    #[error("the pool is out of ready space")]
    Crowded,
    #[error("the pool is full; delete files or add a drive")]
    Full,
    #[error("the pool is read-only: {0}")]
    ReadOnly(String),
    /// Changes can't be made durable. What was committed before is safe.
    #[error("can't write to the pool: {0}")]
    Unwritable(String),
    /// Something other than a drive, such as a permission or a limit, is in the way.
    #[error("{0}")]
    Obstructed(String),
    /// Every copy on the drives that are there was tried.
    #[error(
        "block {0} can't be read from the drives that are there; bring back any that is missing, then `mendfs repair` lists the files affected"
    )]
    BeyondRepair(BlockId),
    #[error("this needs the key of the encrypted pool; give --key-file or --key-command")]
    Locked,
    /// Why the secret that was to unlock a pool didn't.
    #[error("{0}")]
    NoKey(String),
    #[error("this data was beyond repair in the pool that it was replicated from")]
    NeverArrived,
    #[error("the metadata is damaged: {0}")]
    Corrupt(String),
    #[error("the working database failed: {0}")]
    Database(#[from] rusqlite::Error),
    #[error("interrupted; run the command again to go on")]
    Interrupted,
}

impl Error {
    /// For `map_err`: ties an I/O error to the path it happened at.
    pub fn at<E: Into<io::Error>>(path: &Path) -> impl FnOnce(E) -> Error + '_ {
        move |source| Error::Io {
            path: path.to_owned(),
            source: source.into(),
        }
    }

    pub fn errno(&self) -> Errno {
        match self {
            Error::Posix(errno) => *errno,
            Error::Crowded | Error::Full => Errno::NOSPC,
            Error::ReadOnly(_) => Errno::ROFS,
            Error::Refused(_) => Errno::INVAL,
            Error::InUse { .. } => Errno::BUSY,
            Error::Interrupted => Errno::INTR,
            _ => Errno::IO,
        }
    }
}

/// A path made safe for one line of a message.
pub fn shown(path: &Path) -> String {
    escape(path.as_os_str().as_bytes())
}

/// The advice for a pool that is full, or nearly.
pub fn ways_to_make_room(snapshot_bytes: u64) -> String {
    match snapshot_bytes {
        0 => "delete files or add a drive".to_owned(),
        _ => format!(
            "snapshots hold {}, and `mendfs snapshot usage` says for which files; keep any snapshot that has your only good copies, as `mendfs snapshot rollback` needs no room; otherwise delete snapshots, delete files that are newer than the last one, or add a drive",
            format_size(snapshot_bytes)
        ),
    }
}
