//! The life cycle of a drive in use. docs/design.md draws it.
//!
//! A [`DriveHandle`](super::DriveHandle) owns the one [`Life`] of its drive. A handle that is
//! lost or offline stays so, and a drive that comes back gets a new one. So nothing that was
//! begun before the drive left can go on as if it hadn't.

use std::collections::VecDeque;
use std::time::Duration;

use super::DriveFile;

/// So many places that fail to read, within [`ERRORS_WITHIN`], demote a drive.
const MAX_READ_ERRORS: usize = 16;
const ERRORS_WITHIN: Duration = Duration::from_secs(10 * 60);
/// Errors this close together are one place, however often it is tried.
const PLACE_BYTES: u64 = 256 << 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Stage {
    #[default]
    Online,
    /// A write or sync failed. It takes no more, and is read only as a last resort.
    Failed,
    /// As `Failed`, because its reads kept failing.
    Demoted,
    /// It is gone, or stopped answering. Its files are let go.
    Lost,
    /// As `Lost`, because its owner asked.
    Offline,
}

impl Stage {
    /// Whether its files have been let go.
    pub fn is_gone(self) -> bool {
        matches!(self, Stage::Lost | Stage::Offline)
    }

    fn after(self, change: Change) -> Stage {
        match (self, change) {
            (_, Change::TakenOffline) => Stage::Offline,
            (Stage::Lost | Stage::Offline, _) => self,
            (_, Change::Vanished) => Stage::Lost,
            (_, Change::Revived) => Stage::Online,
            (Stage::Online, Change::WriteFailed) => Stage::Failed,
            (Stage::Online, Change::ReadsKeepFailing) => Stage::Demoted,
            (Stage::Failed | Stage::Demoted, _) => self,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    WriteFailed,
    ReadsKeepFailing,
    Vanished,
    TakenOffline,
    Revived,
}

#[derive(Default)]
pub struct Life {
    stage: Stage,
    /// What took it out of use.
    cause: Option<String>,
    read_errors: VecDeque<(Duration, DriveFile, u64)>,
}

impl Life {
    pub fn stage(&self) -> Stage {
        self.stage
    }

    pub fn cause(&self) -> Option<String> {
        self.cause.clone()
    }

    /// Returns whether the stage is another now.
    pub fn apply(&mut self, change: Change, cause: Option<String>) -> bool {
        let next = self.stage.after(change);
        let has_changed = std::mem::replace(&mut self.stage, next) != next;
        if has_changed {
            self.cause = cause;
            self.read_errors.clear();
        }
        has_changed
    }

    pub fn note_read_error(&mut self, now: Duration, file: DriveFile, offset: u64) {
        let (errors, place) = (&mut self.read_errors, offset / PLACE_BYTES);
        errors.retain(|error| now < error.0 + ERRORS_WITHIN && (error.1, error.2) != (file, place));
        errors.truncate(MAX_READ_ERRORS - 1);
        errors.push_front((now, file, place));
    }

    pub fn reads_keep_failing(&self) -> bool {
        self.read_errors.len() == MAX_READ_ERRORS
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ids::GroupId;

    #[test]
    fn a_handle_that_is_gone_never_comes_back() {
        for first in [Change::Vanished, Change::TakenOffline] {
            for then in [
                Change::Revived,
                Change::WriteFailed,
                Change::ReadsKeepFailing,
            ] {
                assert!(Stage::Online.after(first).after(then).is_gone());
            }
        }
        assert_eq!(Stage::Offline.after(Change::Vanished), Stage::Offline);
    }

    #[test]
    fn only_errors_in_many_places_and_a_short_time_count_as_repeated() {
        let repeats = |seconds: u64, step_bytes: u64| {
            let mut life = Life::default();
            for index in 0..40 {
                let now = Duration::from_secs(index * seconds);
                life.note_read_error(now, DriveFile::Column(GroupId(1)), index * step_bytes);
            }
            life.reads_keep_failing()
        };
        assert!(repeats(1, 1 << 20));
        assert!(!repeats(1, 4096));
        assert!(!repeats(60, 1 << 20));
    }
}
