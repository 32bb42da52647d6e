//! The metadata: rows in a working SQLite database, and the log on the drives
//! from which that database can always be rebuilt.

pub mod chain;
mod changed;
mod changes;
mod comparing;
mod connection;
mod contradictions;
mod counter;
mod counter_ids;
mod coverage;
mod datasets;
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
mod peers;
mod queries;
mod recent;
pub mod record;
mod recovery;
pub mod registry;
pub mod replay;
mod reservations;
mod schema;
pub mod sections;
mod settings;
mod stamp;
mod storage_rows;
mod style;
mod tally;
mod tree_rows;
mod version;
mod vfs;
mod walk;
pub mod workspace;

pub use changed::ChangedInodes;
pub use changes::{Change, DumpCursor};
pub use connection::{DEFAULT_CACHE_BYTES, open_scratch};
pub use counter::Counter;
pub use coverage::{Coverage, Union, total_len_bytes};
pub use datasets::{Dataset, DatasetSettings, Queue};
pub use db::Db;
pub use extent::{Content, Extent, FrameAddress};
pub use history::{Cohort, Snapshot};
pub use inode::{FILE_COST_BYTES, Inode, PAGE_BYTES, Time, Treatment, xattr_cost_bytes};
pub use limit::{Effort, Limit, in_pages};
pub use logs::Logs;
pub use peers::{Cursor, MAX_PEERS, Peer, Step};
pub use reservations::RESERVED_BY_MODE;
pub use schema::{Life, Row};
pub use settings::Settings;
pub use storage_rows::{
    Block, BlockCondition, DriveMarks, DriveRow, Group, GroupKind, Patch, PatchFile, Protection,
    Role, Usage,
};
pub use style::Style;
pub use tally::Tally;
pub use tree_rows::{Entry, Hidden, MAX_NAME_BYTES, MAX_XATTRS_BYTES, Xattr};
pub use version::{ExtentPage, TreeRows, Version};
pub use walk::BlockWalk;
