//! The levels that an open pool holds its drives to: how many may be lost, how many must have each
//! commit, and how many it takes to write.

use crate::coding::Redundancy;
use crate::layout::safety::{Attendance, Quorum};
use crate::meta::Settings;

#[derive(Clone, Copy, Default)]
pub struct Rules {
    /// What all the data and the log have. The pool's reports go by it.
    pub redundancy: Redundancy,
    /// What new commits get. While the redundancy changes, it is the greater of the two.
    pub log_redundancy: Redundancy,
    pub quorum: Quorum,
}

impl Rules {
    pub fn of(settings: &Settings) -> Rules {
        Rules {
            redundancy: settings.least_redundancy,
            log_redundancy: settings.redundancy,
            quorum: Quorum::Majority,
        }
    }

    pub fn has_quorum(&self, drives: Attendance) -> bool {
        drives.has_quorum(self.redundancy, self.quorum)
    }

    /// Says whether the machine's record of the drives that are current is to be relied on.
    pub fn set_tiebreak(&mut self, is_sound: bool) {
        self.quorum = match self.quorum {
            Quorum::Any => Quorum::Any,
            _ if is_sound => Quorum::Half,
            _ => Quorum::Majority,
        };
    }
}
