//! Things that happen to a pool which its owner may want to hear of.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, unbounded};
use parking_lot::Mutex;

use super::space::Room;
use super::state::State;
use crate::drive::Stage;
use crate::error::Error;
use crate::ids::DriveId;

/// Events past this many unread ones are dropped, but for the loss of a drive.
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
    /// The working database couldn't be made anew after a failure, or a row made no sense.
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
            channel: unbounded(),
            reported: Mutex::default(),
        }
    }
}

impl Events {
    pub fn receiver(&self) -> Receiver<Event> {
        self.channel.1.clone()
    }

    pub fn send(&self, event: Event) {
        if matches!(event, Event::DriveLost { .. }) || self.channel.0.len() < MAX_UNREAD {
            let _ = self.channel.0.send(event);
        }
    }

    /// Raises the events that follow from the state and the time.
    pub fn poll(&self, state: &State) {
        self.poll_losses(state);
        self.poll_standby(state);
        let mut reported = self.reported.lock();
        self.poll_database(state, &mut reported);
        self.poll_space(state, &mut reported);
    }

    /// Raises an event for each drive that has gone down since the last call.
    pub fn poll_losses(&self, state: &State) {
        let down = &mut self.reported.lock().down;
        for member in state.members.iter() {
            let drive = member.id();
            if !member.is_down() {
                down.remove(&drive);
            } else if down.insert(drive) && member.stage() != Stage::Offline {
                let path = member.path().to_owned();
                self.send(Event::DriveLost { drive, path });
            }
        }
    }

    fn poll_standby(&self, state: &State) {
        for member in state.members.iter() {
            let handle = member.readable();
            if handle.is_some_and(|handle| handle.with_spin(|spin, now| spin.poll(now))) {
                let (drive, path) = (member.id(), member.path().to_owned());
                self.send(Event::Standby { drive, path });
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
        let room = state.room();
        let available_bytes = room.available_bytes;
        // Once space has been low, it counts as low until twice as much is free. Otherwise a pool
        // that hovers at the limit would raise the event again and again.
        let counted = Room {
            available_bytes: available_bytes >> u32::from(reported.low_space),
            ..room
        };
        // Drives that are down or can't be written also leave no room, but that isn't low space.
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
