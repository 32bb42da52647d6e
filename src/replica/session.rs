//! One conversation with an open pool: the pool's side of every request.

use std::ffi::OsString;
use std::io::{Read, Write};

use super::channel::Channel;
use super::mend::{find_lost, read_place, refill_place};
use super::protocol::{Allow, End, Message, Place, Reply, Request, unexpected};
use super::receive::Receiver;
use super::send::Sender;
use super::standing::{Standing, find};
use super::verify::Verifier;
use crate::error::{Error, Result};
use crate::ids::{Ino, SnapshotId, SnapshotUid};
use crate::meta::Version;
use crate::pool::{Need, Pool, Replication, Taker, Watch};
use crate::upkeep::{make_room, with_advice};

const FULL_REPLICA: &str = "the replica is full; delete some of its snapshots or add a drive, and run the command again; or delete files from the source, and skip the snapshots that have them with --latest";

/// What only the owner of the open pool can do for a session. Its [`Watch`] can stop the session.
pub trait Surroundings: Watch {
    fn is_mounted(&self) -> bool {
        false
    }

    /// Brings into the pool what programs have stored to mapped files.
    fn flush_mappings(&self) {}

    /// The pool was empty, and has just become a replica.
    fn note_demoted(&self) {}
}

impl Surroundings for () {}

/// What the session is in the middle of.
enum Task<'a> {
    Idle,
    Owing(Message),
    Sending(Box<Sender<'a>>),
    Receiving(Box<Receiver<'a>>),
    Verifying(Verifier<'a>),
    Refilling(Place),
}

pub struct Session<'a> {
    pool: &'a Pool,
    /// `None` allows everything.
    allow: Option<Allow>,
    around: &'a dyn Surroundings,
    task: Task<'a>,
}

impl<'a> Session<'a> {
    pub fn new(pool: &'a Pool, allow: Option<Allow>, around: &'a dyn Surroundings) -> Session<'a> {
        Session {
            pool,
            allow,
            around,
            task: Task::Idle,
        }
    }

    /// Answers a channel until it closes, or something fails. What has been received by then is
    /// made durable, so that the next run goes on from there.
    pub fn serve(mut self, channel: &mut Channel<impl Read, impl Write>) {
        let mut converse = || {
            while let Some(message) = channel.read()? {
                self.tell(message)?;
                while matches!(
                    self.task,
                    Task::Owing(_) | Task::Sending(_) | Task::Verifying(_)
                ) {
                    channel.write(&self.hear()?)?;
                }
            }
            Ok(())
        };
        let outcome: Result<()> = converse();
        let is_receiving = self.pool.view(|state| state.db().step().is_some());
        if is_receiving {
            // A commit that fails leaves an earlier place to go on from.
            _ = self.pool.commit();
        }
        match outcome {
            Err(Error::Full) if is_receiving => channel.fail(&Error::Refused(FULL_REPLICA.into())),
            Err(error) => channel.fail(&with_advice(self.pool, error)),
            Ok(()) => {}
        }
    }

    /// Refuses what needs a right that the other side lacks. `None` stands for every right.
    fn require(&self, needed: Option<Allow>) -> Result<()> {
        let verb = match self.allow {
            Some(Allow::Send) if self.allow != needed => "send",
            Some(Allow::Receive) if self.allow != needed => "receive",
            _ => return Ok(()),
        };
        Err(Error::Refused(format!(
            "this pool is served only to {verb} snapshots, by --allow {verb}"
        )))
    }

    fn id_of(&self, uid: Option<SnapshotUid>) -> Result<Option<SnapshotId>> {
        uid.map(|uid| Ok(find(self.pool, uid)?.id)).transpose()
    }

    fn begin(&self, request: Request) -> Result<Task<'a>> {
        let pool = self.pool;
        let reply = match request {
            Request::Standing => Reply::Standing(Standing {
                is_mounted: self.around.is_mounted(),
                ..Standing::of(pool)?
            }),
            Request::TakeSnapshot { is_forced } => {
                self.require(Some(Allow::Send))?;
                self.take_snapshot(is_forced).map(|()| Reply::Done)?
            }
            Request::Hold { peer, common, next } => {
                if next.is_some() || !pool.view(|state| state.db().is_replica()) {
                    self.require(Some(Allow::Send))?;
                }
                let common = self.id_of(common)?.unwrap_or_default();
                Replication(pool)
                    .hold(peer, common, self.id_of(next)?)
                    .map(|()| Reply::Done)?
            }
            Request::Forget(word) => {
                self.require(None)?;
                Reply::Forgotten(Replication(pool).forget(&word)?)
            }
            Request::Send(request) => {
                self.require(Some(Allow::Send))?;
                return Ok(Task::Sending(Sender::new(pool, &request)?.into()));
            }
            Request::Verify(uid, depth) => {
                return Ok(Task::Verifying(Verifier::new(
                    pool,
                    find(pool, uid)?.id,
                    depth,
                )?));
            }
            Request::Paths(uid, inos) => Reply::Paths(self.paths(uid, &inos)?),
            Request::Read(place) => {
                self.require(Some(Allow::Send))?;
                match read_place(pool, &place)? {
                    Some(bytes) => return Ok(Task::Owing(Message::Packet(bytes.into()))),
                    None => Reply::Done,
                }
            }
            Request::FindLost(snapshots, first) => {
                self.require(None)?;
                find_lost(pool, &snapshots, first)?
            }
            Request::Refill(place) => return self.require(None).map(|()| Task::Refilling(place)),
            Request::Finish => Reply::Received(Receiver::new(pool, self.around).finish()?),
            Request::Open { .. } => return Err(unexpected()),
        };
        Ok(Task::Owing(Message::Reply(reply)))
    }

    fn take_snapshot(&self, is_forced: bool) -> Result<()> {
        self.around.flush_mappings();
        if !is_forced && !Standing::of(self.pool)?.has_changed {
            return Ok(());
        }
        loop {
            match self.pool.snapshots().take(Taker::Replication) {
                Err(Error::Crowded) => make_room(self.pool, Need::Little)?,
                taken => return taken.and_then(|_| self.pool.commit()),
            }
        }
    }

    fn paths(&self, snapshot: SnapshotUid, inos: &[Ino]) -> Result<Vec<Option<OsString>>> {
        let mut paths = self
            .pool
            .paths(Version::Snapshot(find(self.pool, snapshot)?.id));
        let path = |ino: &Ino| match *ino {
            Ino::ROOT => Ok(Some(".".into())),
            ino => paths.of_inode(ino),
        };
        inos.iter().map(path).collect()
    }
}

impl End for Session<'_> {
    fn tell(&mut self, message: Message) -> Result<()> {
        self.task = match (message, std::mem::replace(&mut self.task, Task::Idle)) {
            (Message::Request(Request::Finish), Task::Receiving(receiver)) => {
                Task::Owing(Message::Reply(Reply::Received(receiver.finish()?)))
            }
            (Message::Request(request), Task::Idle) => self.begin(request)?,
            (Message::Packet(bytes), Task::Refilling(place)) => {
                refill_place(self.pool, &place, bytes.into())?;
                Task::Owing(Message::Reply(Reply::Done))
            }
            (Message::Packet(packet), task @ (Task::Idle | Task::Receiving(_))) => {
                self.require(Some(Allow::Receive))?;
                let mut receiver = match task {
                    Task::Receiving(receiver) => receiver,
                    _ => Receiver::new(self.pool, self.around).into(),
                };
                receiver.take(&packet, &|| self.around.note_demoted())?;
                Task::Receiving(receiver)
            }
            _ => return Err(unexpected()),
        };
        Ok(())
    }

    fn hear(&mut self) -> Result<Message> {
        let more = match &mut self.task {
            Task::Sending(sender) => sender.next_packet(self.around)?.map(Message::Packet),
            Task::Verifying(verifier) => {
                let page = verifier.next_page(self.around)?;
                (!page.is_empty()).then_some(Message::Reply(Reply::Sums(page)))
            }
            _ => None,
        };
        if let Some(message) = more {
            return Ok(message);
        }
        match std::mem::replace(&mut self.task, Task::Idle) {
            Task::Owing(message) => Ok(message),
            Task::Sending(_) | Task::Verifying(_) => Ok(Message::Reply(Reply::Done)),
            _ => Err(unexpected()),
        }
    }
}
