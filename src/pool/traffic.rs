//! How many bytes a pool has read and written.

use super::members::Member;
use super::{Pool, State};
use crate::drive::Counters;

/// Counted at the drives, since the pool was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    pub bytes_read: u64,
    pub bytes_written: u64,
    /// The part of that which isn't metadata.
    pub column_bytes_written: u64,
}

impl Traffic {
    fn and_that_of(self, member: &Member) -> Traffic {
        let counters = member.handle.as_ref().map(|drive| drive.counters());
        let counters = counters.unwrap_or_default();
        Traffic {
            bytes_read: self.bytes_read + counters.bytes_read,
            bytes_written: self.bytes_written + counters.bytes_written,
            column_bytes_written: self.column_bytes_written + counters.column_bytes_written,
        }
    }
}

impl State {
    /// Keeps the pool's traffic from going down when a drive leaves it.
    pub(super) fn count_departed(&mut self, member: Option<&Member>) {
        self.departed = member.into_iter().fold(self.departed, Traffic::and_that_of);
    }
}

impl Pool {
    /// Where a job's byte counts start. Reading the metadata counts towards the
    /// first job of a pool that was opened to be checked or repaired.
    pub fn traffic_before_job(&self) -> Traffic {
        let mut state = self.state.lock();
        let opened_for_job = std::mem::take(&mut state.opened_for_job);
        drop(state);
        if opened_for_job {
            Traffic::default()
        } else {
            self.traffic()
        }
    }

    /// The present drives' counters, added up.
    pub fn counters(&self) -> Counters {
        let state = self.state.lock();
        let handles = state
            .members
            .iter()
            .filter_map(|member| member.handle.as_ref());
        handles
            .map(|handle| handle.counters())
            .fold(Counters::default(), |sum, more| Counters {
                reads: sum.reads + more.reads,
                writes: sum.writes + more.writes,
                bytes_read: sum.bytes_read + more.bytes_read,
                bytes_written: sum.bytes_written + more.bytes_written,
                write_errors: sum.write_errors + more.write_errors,
                column_bytes_written: sum.column_bytes_written + more.column_bytes_written,
            })
    }

    pub fn traffic(&self) -> Traffic {
        let state = self.state.lock();
        state
            .members
            .iter()
            .fold(state.departed, Traffic::and_that_of)
    }
}
