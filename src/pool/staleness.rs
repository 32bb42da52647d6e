//! Noticing a drive that has the right label and lacks data: an older copy of itself,
//! or one whose files were deleted or cut short.
//!
//! Such a drive is still read, since every symbol is verified. It counts as yet to be
//! rebuilt until a scrub or repair has been through all its groups.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::blocks::scheme_of;
use super::members::Member;
use super::{Pool, State};
use crate::drive::{DriveFile, DriveHandle, Request};
use crate::error::{Result, shown};
use crate::ids::{DriveId, GroupId};
use crate::meta::{Block, Group};

/// The length of each column on one drive. Those that gave an error are left out.
type Lengths = BTreeMap<GroupId, u64>;

fn measure(drive: &DriveHandle, groups: Vec<GroupId>) -> io::Result<Lengths> {
    let length = |group: GroupId| match drive.len_bytes(DriveFile::Column(group)) {
        Ok(len_bytes) => Some((group, len_bytes)),
        Err(error) => (error.kind() == ErrorKind::NotFound).then_some((group, 0)),
    };
    Ok(groups.into_iter().filter_map(length).collect())
}

/// Where a block's last symbol ends in each of its columns.
fn end_of(group: &Group, block: &Block) -> Result<u64> {
    let scheme = scheme_of(group, block)?;
    Ok(block.position + (scheme.rows() * scheme.symbol_bytes(block.payload_bytes)) as u64)
}

impl State {
    /// The drives whose column of a group is too short for a block that it should hold.
    fn short_drives(
        &self,
        group: &Group,
        lengths: &BTreeMap<DriveId, Lengths>,
    ) -> Result<Vec<DriveId>> {
        let Some(last) = self.last_block_in(group.id)? else {
            return Ok(Vec::new());
        };
        let mut short: Vec<DriveId> = Vec::new();
        for (index, drive) in group.drives.iter().enumerate() {
            let Some(&len_bytes) = lengths
                .get(drive)
                .and_then(|lengths| lengths.get(&group.id))
            else {
                continue;
            };
            if group.missing >> index & 1 == 1 || end_of(group, &last)? <= len_bytes {
                continue;
            }
            // The last blocks may have been written without this drive.
            let blocks = self.blocks_in(group.id, 0, usize::MAX)?;
            let holds = |block: &&Block| (block.skipped | block.missing) >> index & 1 == 0;
            if let Some(block) = blocks.iter().rfind(holds)
                && end_of(group, block)? > len_bytes
            {
                short.push(*drive);
            }
        }
        Ok(short)
    }

    /// The first group that a drive which is there has yet to be checked in.
    pub fn first_unchecked_group(&self) -> Option<GroupId> {
        let present = self
            .members
            .iter()
            .filter(|member| !member.is_unreachable());
        present
            .filter_map(|member| member.marks.unchecked_from)
            .min()
    }

    /// Notes that the groups from `first` up to `next` were checked and mended, or with
    /// `None` all the rest.
    pub fn note_checked(&mut self, first: GroupId, next: Option<GroupId>) {
        for member in self
            .members
            .iter_mut()
            .filter(|member| !member.is_unreachable())
        {
            if let Some(from) = member.marks.unchecked_from.filter(|from| *from >= first) {
                member.marks.unchecked_from = next.map(|next| next.max(from));
            }
        }
    }
}

impl Pool {
    /// Compares each drive's files with its groups, and marks those that lack some, and
    /// those in `outdated`. It reads no data. If `all_will_be_read`, no drive need be
    /// taken on trust, so it only finds the files that can't be opened.
    pub(super) fn find_stale_drives(
        &self,
        outdated: &[DriveId],
        all_will_be_read: bool,
    ) -> Result<()> {
        let state = self.state.lock();
        let mut columns: BTreeMap<DriveId, Vec<GroupId>> = BTreeMap::new();
        for group in state.all_groups() {
            (group.drives.iter())
                .for_each(|drive| columns.entry(*drive).or_default().push(group.id));
        }
        let mut stale: BTreeSet<DriveId> = outdated
            .iter()
            .copied()
            .filter(|id| columns.contains_key(id))
            .collect();
        let located = |(id, groups)| Some((id, state.members.readable(id)?, groups));
        let drives: Vec<(DriveId, Arc<DriveHandle>, Vec<GroupId>)> =
            columns.into_iter().filter_map(located).collect();
        drop(state);
        let requests: Vec<(DriveId, Request<Lengths>)> = (drives.into_iter())
            .map(|(id, drive, groups)| (id, drive.queue_read(|drive| measure(drive, groups))))
            .collect();
        let lengths: BTreeMap<DriveId, Lengths> = (requests.into_iter())
            .filter_map(|(id, request)| Some((id, request.wait().ok()?)))
            .collect();

        let mut state = self.state.lock();
        if all_will_be_read {
            state.note_checked(GroupId(0), None);
            return Ok(());
        }
        for group in state.all_groups() {
            stale.extend(state.short_drives(group, &lengths)?);
        }
        let is_stale = |member: &&mut Member| stale.contains(&member.row.id);
        for member in state.members.iter_mut().filter(is_stale) {
            log::warn!(
                "drive {} ({}) lacks some of its data, as an older copy of it would; `mendfs repair` brings it up to date",
                member.row.id,
                shown(&member.row.path)
            );
            member.marks.unchecked_from = Some(GroupId(0));
        }
        Ok(())
    }
}
