//! How many bytes a pool has read and written.

use super::member::Member;

/// Counted at the drives, since the pool was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    pub bytes_read: u64,
    pub bytes_written: u64,
    /// The part of `bytes_written` that isn't metadata.
    pub column_bytes_written: u64,
}

impl Traffic {
    pub(super) fn plus(self, member: &Member) -> Traffic {
        let counters = member
            .handle()
            .map(|drive| drive.counters())
            .unwrap_or_default();
        Traffic {
            bytes_read: self.bytes_read + counters.bytes_read,
            bytes_written: self.bytes_written + counters.bytes_written,
            column_bytes_written: self.column_bytes_written + counters.column_bytes_written,
        }
    }
}
