//! Replication: a pool that follows another, one snapshot at a time.
//!
//! A *step* takes a replica's hidden live tree from one snapshot of its source to a later one, and
//! ends by taking that snapshot. Its stream names inodes, never paths or blocks. Earlier snapshots
//! keep their rows as they do under any other change, so no stream can harm them.
//!
//! [`replicate`] talks to two [`End`]s. Each is a [`Session`] on an open pool, in this process or
//! behind a [`Channel`].

mod apply;
mod changed;
mod channel;
mod check;
mod commands;
mod description;
mod mend;
mod packet;
mod plan;
mod protocol;
mod receive;
mod record;
mod role;
mod send;
mod session;
mod standing;
mod verify;

pub use channel::Channel;
pub use commands::{Options, Replicated, receive, replicate, send};
pub use description::{Description, Summer};
pub use mend::mend;
pub use packet::{Packer, Unpacker};
pub use protocol::{Allow, Depth, End, Message, Reply, Request, unexpected};
pub use record::{Fill, Header, Record};
pub use role::{demote, promote, tidy};
pub use session::{Session, Surroundings};
pub use standing::{SnapshotInfo, Standing};
