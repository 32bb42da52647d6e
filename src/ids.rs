//! The identifiers that every layer shares. Each is a type of its own, so that
//! one can't be passed for another.

use std::fmt;

use serde::{Deserialize, Serialize};

macro_rules! id {
    ($(#[$doc:meta])* $name:ident($int:ty)) => {
        $(#[$doc])*
        #[derive(
            Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
        )]
        pub struct $name(pub $int);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

id! {
    /// A drive's number within its pool, from 1. A replacement inherits it.
    DriveId(u32)
}
id! {
    /// A group of columns. Never reused.
    GroupId(u64)
}
id! {
    /// A block. It keeps its id when it is re-encoded or moved.
    BlockId(u64)
}
id! {
    /// An inode number. Never reused, so it needs no generation.
    Ino(u64)
}

id! {
    /// A snapshot, counted from 1 in the order in which they were taken. Never reused.
    SnapshotId(u64)
}

id! {
    /// What tells a snapshot from those of all pools. It is the same on a replica.
    SnapshotUid(u128)
}

id! {
    /// A dataset. Never reused.
    DatasetId(u64)
}

impl SnapshotId {
    /// Later than any snapshot. It is the `born` of the rows that none may have.
    pub const NEVER: SnapshotId = SnapshotId(1 << 24);
}

impl DatasetId {
    /// Of an inode that lies in no dataset.
    pub const NONE: DatasetId = DatasetId(0);
    /// Of a file that has names in several, as a rollback can bring about. It counts towards none.
    pub const SEVERAL: DatasetId = DatasetId(1);
}

impl Ino {
    /// The root directory, numbered as FUSE expects.
    pub const ROOT: Ino = Ino(1);
}

/// Tells one pool from every other. Chosen at random when the pool is made.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct PoolId(pub u128);

impl fmt::Display for PoolId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl std::str::FromStr for PoolId {
    type Err = ();

    fn from_str(text: &str) -> Result<PoolId, ()> {
        let is_whole = text.len() == 32 && text.bytes().all(|digit| digit.is_ascii_hexdigit());
        u128::from_str_radix(text, 16)
            .ok()
            .filter(|_| is_whole)
            .map(PoolId)
            .ok_or(())
    }
}
