//! The metadata: rows in a working SQLite database, and the log on the drives
//! from which that database can always be rebuilt.

pub mod chain;
mod changes;
mod connection;
mod db;
mod extent;
pub mod log;
mod logs;
mod page_file;
mod queries;
mod recent;
pub mod record;
mod recovery;
pub mod replay;
mod schema;
mod settings;
mod stamp;
mod storage_rows;
mod tree_rows;
mod vfs;
pub mod workspace;

pub use changes::{Change, DumpCursor};
pub use connection::DEFAULT_CACHE_BYTES;
pub use db::{Counter, Db};
pub use extent::{Content, Extent};
pub use logs::Logs;
pub use schema::Row;
pub use settings::Settings;
pub use storage_rows::{
    Block, BlockCondition, DriveMarks, DriveRow, Group, GroupKind, Patch, PatchFile, Protection,
    Role, Usage,
};
pub use tree_rows::{Entry, Inode, Time, Xattr};
