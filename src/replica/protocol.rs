//! What a command and one end of a replication say to each other.
//!
//! Each request gets one reply, except where it says otherwise. Packets get none. The first failure
//! ends the conversation.

use std::ffi::OsString;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::description::Sum;
use super::standing::{SnapshotInfo, Standing};
use crate::error::{Error, Result};
use crate::ids::{BlockId, Ino, SnapshotUid};
use crate::meta::Cursor;
use crate::pool::{Identity, PeerStatus};

/// That of these messages and of the stream. It changes only when older programs can't follow.
pub const VERSION: u8 = 1;

/// What the other side may have a pool do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Allow {
    /// Let the pool be read, and snapshots be taken and held for that
    Send,
    /// Let snapshots be added to the pool, if it is a replica or is empty
    Receive,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Depth {
    /// Compare every name, attribute and hole
    Tree,
    /// Read and compare every byte too
    Data,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StepRequest {
    pub snapshot: SnapshotUid,
    pub base: Option<SnapshotUid>,
    pub cursor: Cursor,
    /// Ranges to send even if they haven't changed.
    pub lost: Vec<(Ino, Range<u64>)>,
}

/// A range of a file in a snapshot.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Place {
    pub snapshot: SnapshotUid,
    pub ino: Ino,
    pub range: Range<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    /// The first request to `mendfs serve`. The pool's name travels here, where no shell sees it.
    Open {
        pool: OsString,
        writes: bool,
    },
    Standing,
    /// Takes a snapshot if anything has changed, or in any case.
    TakeSnapshot {
        is_forced: bool,
    },
    Hold {
        peer: Identity,
        common: Option<SnapshotUid>,
        next: Option<SnapshotUid>,
    },
    Forget(String),
    /// Answered with a step's packets, and then `Done`.
    Send(StepRequest),
    /// Comes after the packets of a step.
    Finish,
    /// Answered with pages of digests, and then `Done`.
    Verify(SnapshotUid, Depth),
    Paths(SnapshotUid, Vec<Ino>),
    /// Asks where these snapshots have the data that is beyond repair. It is answered with pages of
    /// places, one for each call, from this block on. [`Extent::INLINE`] stands for what never arrived.
    ///
    /// [`Extent::INLINE`]: crate::meta::Extent::INLINE
    FindLost(Vec<SnapshotUid>, BlockId),
    /// Answered with a packet of just those bytes, or with `Done` if they can't be read.
    Read(Place),
    /// The next packet has the bytes of this place, and is answered with `Done`.
    Refill(Place),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Received {
    /// With the name and the date that it has on the replica.
    pub snapshot: SnapshotInfo,
    pub base: Option<OsString>,
    pub shared_bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply {
    Done,
    Standing(Standing),
    Forgotten(PeerStatus),
    Received(Received),
    Sums(Vec<(Ino, Option<Sum>)>),
    Paths(Vec<Option<OsString>>),
    Lost(BlockId, Vec<Place>),
}

#[derive(Clone, Debug)]
pub enum Message {
    Request(Request),
    Reply(Reply),
    Packet(Vec<u8>),
}

pub fn unexpected() -> Error {
    Error::Refused(
        "the other side said something unexpected; give both sides the same version of mendfs"
            .into(),
    )
}

/// A pool, as a command sees it.
pub trait End {
    fn tell(&mut self, message: Message) -> Result<()>;

    /// The next message that it owes.
    fn hear(&mut self) -> Result<Message>;

    fn ask(&mut self, request: Request) -> Result<Reply> {
        self.tell(Message::Request(request))?;
        match self.hear()? {
            Message::Reply(reply) => Ok(reply),
            _ => Err(unexpected()),
        }
    }

    fn standing(&mut self) -> Result<Standing> {
        match self.ask(Request::Standing)? {
            Reply::Standing(standing) => Ok(standing),
            _ => Err(unexpected()),
        }
    }

    /// The next packet, or `None` if it has no more to give.
    fn next_packet(&mut self) -> Result<Option<Vec<u8>>> {
        match self.hear()? {
            Message::Packet(packet) => Ok(Some(packet)),
            Message::Reply(Reply::Done) => Ok(None),
            _ => Err(unexpected()),
        }
    }
}
