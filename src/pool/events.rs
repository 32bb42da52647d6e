//! Things that happen to a pool which its owner may want to hear of.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, bounded};
use parking_lot::Mutex;

use super::space::Room;
use super::state::State;
use crate::drive::Stage;
use crate::error::Error;
use crate::ids::DriveId;

/// Events past this many unread ones are dropped.
const MAX_UNREAD: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    DriveLost {
        drive: DriveId,
        path: PathBuf,
    },
    DriveReturned {
        drive: DriveId,
        path: PathBuf,
    },
    /// It keeps dropping out, and isn't taken back for this long.
    DriveFlapping {
        drive: DriveId,
        path: PathBuf,
        back_off: Duration,
    },
    JobEnded {
        kind: &'static str,
        result: &'static str,
        why: Option<String>,
    },
    Mended {
        drive: DriveId,
        path: PathBuf,
        symbols: u64,
    },
    LowSpace {
        available_bytes: u64,
        snapshot_bytes: u64,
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
struct Reported {
    down: BTreeSet<DriveId>,
    low_space: bool,
    database_rebuilds: u64,
    database_failed: bool,
}

pub struct Events {
    channel: (Sender<Event>, Receiver<Event>),
    reported: Mutex<Reported>,
}

impl Default for Events {
    fn default() -> Events {
        Events {
            channel: bounded(MAX_UNREAD),
            reported: Mutex::default(),
        }
    }
}

impl Events {
    pub fn receiver(&self) -> Receiver<Event> {
        self.channel.1.clone()
    }

    pub fn send(&self, event: Event) {
        // Mending comes in floods, which mustn't crowd out the loss of a drive.
        if !matches!(event, Event::Mended { .. }) || self.channel.0.len() < MAX_UNREAD / 2 {
            let _ = self.channel.0.try_send(event);
        }
    }

    /// Raises the events that follow from the state and the time.
    pub fn poll(&self, state: &State) {
        let mut reported = self.reported.lock();
        self.poll_drives(state, &mut reported);
        self.poll_database(state, &mut reported);
        self.poll_space(state, &mut reported);
    }

    fn poll_drives(&self, state: &State, reported: &mut Reported) {
        for member in state.members.iter() {
            let (drive, path) = (member.id(), || member.path().to_owned());
            if !member.is_down() {
                reported.down.remove(&drive);
            } else if reported.down.insert(drive) && member.stage() != Stage::Offline {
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
    }

    fn poll_database(&self, state: &State, reported: &mut Reported) {
        let rebuilds = state.db.rebuilds();
        if std::mem::replace(&mut reported.database_rebuilds, rebuilds) < rebuilds {
            self.send(Event::DatabaseRebuilt);
        }
        if let Some(why) = state.db.failure().filter(|_| !state.gate.is_closing())
            && !std::mem::replace(&mut reported.database_failed, true)
        {
            self.send(Event::DatabaseFailed { why });
        }
    }

    fn poll_space(&self, state: &State, reported: &mut Reported) {
        let room = state.capacity().room();
        let available_bytes = room.available_bytes;
        // Once it has been short, it stays so until twice as much is free.
        let counted = Room {
            available_bytes: available_bytes >> u32::from(reported.low_space),
            ..room
        };
        // Drives that are down or can't be written leave no room either.
        let is_full = || matches!(state.capacity().why_no_room(), Error::Full);
        let is_low = state.gate.is_open() && counted.is_low() && is_full();
        if is_low && !reported.low_space {
            self.send(Event::LowSpace {
                available_bytes,
                snapshot_bytes: state.snapshot_bytes(),
            });
        }
        reported.low_space = is_low;
    }
}
