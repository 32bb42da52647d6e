//! How a job steers where blocks go. Nothing here moves any.

use crate::coding::Mode;
use crate::error::Result;
use crate::ids::GroupId;
use crate::layout::pairing::Decision;
use crate::meta::Extent;
use crate::pool::Pool;
use crate::pool::space::{address_of, begin_emptying, end_emptying, pair};

impl Pool {
    /// The largest payload that fits any gap in this mode, up to a whole block.
    pub fn largest_payload(&self, mode: Mode) -> Result<usize> {
        self.lock_writable()?.allocator().largest_payload(mode)
    }

    /// What the `paper` policy would do with a block that starts with this extent, and in
    /// which set. It may make that set.
    pub fn pair(
        &self,
        first: &Extent,
        payload_bytes: usize,
    ) -> Result<Option<(GroupId, Decision)>> {
        let mut state = self.lock_writable()?;
        let address = address_of(first.ino, first.start, state.settings.block_bytes);
        pair(&mut state.allocator(), address, payload_bytes)
    }

    /// Sets the width of new groups. Those that exist keep theirs.
    pub fn set_width(&self, width: usize) -> Result<()> {
        let state = &mut *self.lock_writable()?;
        if width == state.settings.width {
            return Ok(());
        }
        let settings = state.settings.at_width(width);
        state.set_settings(settings)
    }

    /// Stops waiting for upkeep to make room on the drives whose hosts are full, so that new
    /// blocks go to the others. Returns whether there was any such drive.
    pub fn bypass_full_drives(&self) -> bool {
        let state = &mut *self.state.lock();
        let has_new = state
            .space
            .bypass_full_drives(&state.settings, &mut state.members, false);
        state.refresh();
        has_new
    }

    /// Runs `work` while no new block may go to a group. `None` if the group is gone, or
    /// another job has it.
    pub fn while_emptying<T>(&self, id: GroupId, work: impl FnOnce() -> T) -> Option<T> {
        if !begin_emptying(&mut self.state.lock().space, id) {
            return None;
        }
        let result = work();
        end_emptying(&mut self.state.lock().space, id);
        Some(result)
    }
}
