//! Sorting I/O errors by whose fault they are.
//!
//! Only [`Cause::Drive`] may fail a drive, count against it, or make data seem lost.

use std::io;

use rustix::io::Errno;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// The disk or its filesystem failed, or the file isn't there.
    Drive,
    /// The host filesystem, or the user's quota on it, has no room.
    NoRoom,
    /// This user may not use the file. Another user may.
    Permission,
    /// This process or machine is short of descriptors, memory or the like.
    Resources,
}

impl Cause {
    pub fn of(error: &io::Error) -> Cause {
        match Errno::from_io_error(error) {
            Some(Errno::NOSPC | Errno::DQUOT) => Cause::NoRoom,
            Some(Errno::ACCESS | Errno::PERM | Errno::NOKEY | Errno::KEYEXPIRED) => {
                Cause::Permission
            }
            Some(
                Errno::MFILE
                | Errno::NFILE
                | Errno::NOMEM
                | Errno::NOBUFS
                | Errno::AGAIN
                | Errno::INTR
                | Errno::NOLCK
                | Errno::BUSY
                | Errno::TXTBSY
                | Errno::FBIG,
            ) => Cause::Resources,
            _ => Cause::Drive,
        }
    }

    /// Whether something other than the drive stood in the way, so that the error
    /// says nothing about the drive or its bytes.
    pub fn is_obstacle(self) -> bool {
        matches!(self, Cause::Permission | Cause::Resources)
    }
}

/// An error that was not the drive's fault, with the path that it happened at.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Obstacle {
    pub cause: Cause,
    message: String,
}

impl Obstacle {
    pub fn of(path: &std::path::Path, error: &io::Error) -> Option<Obstacle> {
        let cause = Cause::of(error);
        let way_out = match cause {
            Cause::Permission => "run this as the file's owner, or correct its owner and mode",
            Cause::Resources => "check this machine's limits (`ulimit -a`) and memory",
            Cause::Drive | Cause::NoRoom => return None,
        };
        let path = crate::error::shown(path);
        let message = format!("{path}: {error}, which is no fault of the drive; {way_out}");
        Some(Obstacle { cause, message })
    }
}

impl std::fmt::Display for Obstacle {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.message)
    }
}

impl From<Obstacle> for crate::error::Error {
    fn from(obstacle: Obstacle) -> crate::error::Error {
        crate::error::Error::Obstructed(obstacle.message)
    }
}
