//! The metadata: rows in a working SQLite database, and the log on the drives
//! from which that database can always be rebuilt.

pub mod chain;
mod changed;
mod changes;
mod connection;
mod contradictions;
mod counter_ids;
mod coverage;
mod db;
mod extent;
mod history;
mod inode;
pub mod last_commit;
mod limit;
pub mod lineage;
pub mod log;
mod logs;
mod optional;
mod page_file;
pub mod paths;
mod queries;
mod recent;
pub mod record;
mod recovery;
pub mod registry;
pub mod replay;
mod schema;
mod settings;
mod stamp;
mod storage_rows;
mod tally;
mod tree_rows;
mod version;
mod vfs;
mod walk;
pub mod workspace;

pub use changed::ChangedInodes;
pub use changes::{Change, DumpCursor};
pub use connection::DEFAULT_CACHE_BYTES;
pub use coverage::{Coverage, Union, total_len_bytes};
pub use db::{Counter, Db};
pub use extent::{Content, Extent, FrameAddress};
pub use history::{Cohort, Snapshot};
pub use inode::{Inode, Time};
pub use limit::{Effort, Limit, in_pages};
pub use logs::Logs;
pub use schema::{Life, Row};
pub use settings::Settings;
pub use storage_rows::{
    Block, BlockCondition, DriveMarks, DriveRow, Group, GroupKind, Patch, PatchFile, Protection,
    Role, Usage,
};
pub use tally::Tally;
pub use tree_rows::{Entry, MAX_NAME_BYTES, MAX_XATTRS_BYTES, Xattr};
pub use version::{ExtentPage, TreeRows, Version};
pub use walk::BlockWalk;
