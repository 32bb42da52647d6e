//! Whether the pool takes changes just now, and if not, why.

use crate::error::{Error, Result};

/// So many inode numbers may be given out between two commits. Opening after a crash skips
/// them all, so that a file handle from before the crash never names another file.
pub const UNCOMMITTED_INOS: u64 = 1 << 16;

/// Who the pool was opened to be written by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Writers {
    Nobody,
    /// A command such as `repair`, on a pool that isn't mounted.
    Job,
    /// The programs that use a mount, and any job.
    Users,
}

/// Why dirty data couldn't be written. The data stays, and each commit tries again.
#[derive(Clone, Debug)]
pub enum FlushError {
    Full,
    Failed(String),
}

impl From<Error> for FlushError {
    fn from(error: Error) -> FlushError {
        match error {
            Error::Full => FlushError::Full,
            Error::Unwritable(why) => FlushError::Failed(why),
            error => FlushError::Failed(error.to_string()),
        }
    }
}

impl From<FlushError> for Error {
    fn from(error: FlushError) -> Error {
        match error {
            FlushError::Full => Error::Full,
            FlushError::Failed(why) => Error::Unwritable(why),
        }
    }
}

pub struct WriteGate {
    writers: Writers,
    /// Why no change at all is taken, if none is.
    read_only: Option<String>,
    /// Users' changes are refused, so that the last commit has all that were taken.
    is_closing: bool,
    /// A commit is waiting for the dirty data to be written, so no more is taken.
    is_draining: bool,
    flush_error: Option<FlushError>,
    /// The mount is read-only to the kernel, though a repair has since let the pool write.
    awaits_remount: bool,
    /// The last inode number that a crash can't take back.
    durable_ino: u64,
}

impl WriteGate {
    /// A new gate is shut until the pool starts writing.
    pub fn new(writers: Writers, durable_ino: u64) -> WriteGate {
        WriteGate {
            writers,
            read_only: Some("it was opened so".into()),
            is_closing: false,
            is_draining: false,
            flush_error: None,
            awaits_remount: false,
            durable_ino,
        }
    }

    pub fn writers(&self) -> Writers {
        self.writers
    }

    pub fn is_open(&self) -> bool {
        self.read_only.is_none()
    }

    pub fn why_shut(&self) -> Option<String> {
        self.read_only.clone()
    }

    pub fn check_open(&self) -> Result<()> {
        self.why_shut().map(Error::ReadOnly).map_or(Ok(()), Err)
    }

    pub fn open(&mut self) {
        assert_ne!(
            self.writers,
            Writers::Nobody,
            "a pool opened to read can't write"
        );
        self.read_only = None;
    }

    pub fn shut(&mut self, why: impl Into<String>) {
        self.read_only = Some(why.into());
    }

    /// Shuts it so that not even a repair opens it.
    pub fn shut_for_good(&mut self, why: String) {
        self.writers = Writers::Nobody;
        self.shut(why);
    }

    /// Whether a repair that brings the missing drives may make the pool write.
    pub fn may_reopen(&self) -> bool {
        self.writers != Writers::Nobody && !self.is_closing
    }

    /// Notes that a pool which was read-only from the start is about to write.
    pub fn note_late_start(&mut self) {
        self.awaits_remount = self.writers == Writers::Users;
    }

    pub fn awaits_remount(&self) -> bool {
        self.awaits_remount
    }

    pub fn begin_closing(&mut self) {
        self.is_closing = true;
    }

    pub fn is_closing(&self) -> bool {
        self.is_closing
    }

    /// Holds back new data, and lets the data that failed be tried again.
    pub fn begin_draining(&mut self) {
        (self.is_draining, self.flush_error) = (true, None);
    }

    pub fn end_draining(&mut self) {
        self.is_draining = false;
    }

    pub fn is_draining(&self) -> bool {
        self.is_draining
    }

    pub fn flush_error(&self) -> Option<&FlushError> {
        self.flush_error.as_ref()
    }

    pub fn set_flush_error(&mut self, error: Option<FlushError>) {
        self.flush_error = error;
    }

    /// Whether a number after `last_ino` may be given out before the next commit.
    pub fn has_ino_after(&self, last_ino: u64) -> bool {
        last_ino < self.durable_ino + UNCOMMITTED_INOS
    }

    pub fn note_durable_ino(&mut self, last_ino: u64) {
        self.durable_ino = last_ino;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repair_may_reopen_only_a_pool_that_was_meant_to_write_and_is_not_closing() {
        assert!(!WriteGate::new(Writers::Nobody, 0).may_reopen());
        let mut gate = WriteGate::new(Writers::Users, 0);
        assert!(gate.may_reopen() && gate.check_open().is_err());
        gate.begin_closing();
        assert!(!gate.may_reopen());
    }

    #[test]
    fn no_more_inode_numbers_are_given_out_than_a_crash_would_skip() {
        let mut gate = WriteGate::new(Writers::Users, 10);
        assert!(gate.has_ino_after(9 + UNCOMMITTED_INOS));
        assert!(!gate.has_ino_after(10 + UNCOMMITTED_INOS));
        gate.note_durable_ino(11);
        assert!(gate.has_ino_after(10 + UNCOMMITTED_INOS));
    }
}
