//! Things that happen to a pool which its owner may want to hear of.

use std::collections::BTreeSet;
use std::path::PathBuf;

use crossbeam_channel::{Receiver, Sender, bounded};
use parking_lot::Mutex;

use super::{Pool, State};
use crate::ids::DriveId;

/// Events past this many unread ones are dropped.
const MAX_UNREAD: usize = 1024;
/// Space is short below one part in this many, and no longer at twice that.
const LOW_SPACE_PARTS: u64 = 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    DriveLost {
        drive: DriveId,
        path: PathBuf,
    },
    Mended {
        drive: DriveId,
        path: PathBuf,
        symbols: u64,
    },
    LowSpace {
        available_bytes: u64,
    },
    /// SQLite failed, and the working database was made anew from the drives.
    DatabaseRebuilt,
    /// That failed too, or a row made no sense.
    DatabaseFailed {
        why: String,
    },
    Standby {
        drive: DriveId,
        path: PathBuf,
    },
}

/// What has been reported, so that it is reported once.
#[derive(Default)]
struct Told {
    down: BTreeSet<DriveId>,
    low_space: bool,
    database_rebuilds: u64,
    database_failed: bool,
}

pub struct Events {
    channel: (Sender<Event>, Receiver<Event>),
    told: Mutex<Told>,
}

impl Default for Events {
    fn default() -> Events {
        Events {
            channel: bounded(MAX_UNREAD),
            told: Mutex::default(),
        }
    }
}

impl Events {
    pub fn send(&self, event: Event) {
        // Mending comes in floods, which mustn't crowd out the loss of a drive.
        if !matches!(event, Event::Mended { .. }) || self.channel.0.len() < MAX_UNREAD / 2 {
            let _ = self.channel.0.try_send(event);
        }
    }

    /// Raises the events that follow from the state and the time.
    pub fn look(&self, state: &State) {
        let mut told = self.told.lock();
        for member in state.members.iter() {
            let (drive, path) = (member.row.id, || member.row.path.clone());
            if !member.is_down() {
                told.down.remove(&drive);
            } else if told.down.insert(drive) {
                self.send(Event::DriveLost {
                    drive,
                    path: path(),
                });
            }
            if member
                .readable()
                .is_some_and(|handle| handle.with_spin(|spin, now| spin.poll(now)))
            {
                self.send(Event::Standby {
                    drive,
                    path: path(),
                });
            }
        }
        if std::mem::replace(&mut told.database_rebuilds, state.db.rebuilds()) < state.db.rebuilds()
        {
            self.send(Event::DatabaseRebuilt);
        }
        if let Some(why) = state.db.failure().filter(|_| !state.closing)
            && !std::mem::replace(&mut told.database_failed, true)
        {
            self.send(Event::DatabaseFailed { why });
        }
        let room = state.room();
        let parts = if told.low_space {
            LOW_SPACE_PARTS / 2
        } else {
            LOW_SPACE_PARTS
        };
        let low_space =
            state.read_only.is_none() && room.available_bytes < room.total_bytes / parts;
        if low_space && !told.low_space {
            self.send(Event::LowSpace {
                available_bytes: room.available_bytes,
            });
        }
        told.low_space = low_space;
    }
}

impl Pool {
    /// Each event goes to one receiver.
    pub fn events(&self) -> Receiver<Event> {
        self.events.channel.1.clone()
    }
}
