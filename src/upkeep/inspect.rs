//! Where one file's bytes are.

use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use crate::coding::{Code, Mode, Redundancy};
use crate::error::Result;
use crate::ids::{BlockId, DriveId, GroupId, Ino};
use crate::meta::{Content, Extent, Limit};
use crate::pool::{Pool, State};

const PAGE_EXTENTS: Limit = Limit::new(1024);

/// A run of a file's extents that lie in one block.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BlockReport {
    pub id: BlockId,
    pub group: GroupId,
    pub mode: Mode,
    pub code: Code,
    pub redundancy: Redundancy,
    pub width: usize,
    pub file_offset: u64,
    pub logical_bytes: u64,
    /// The compressed size of the frames that hold those bytes.
    pub stored_bytes: u64,
    /// In column order.
    pub drives: Vec<DriveId>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct FileReport {
    pub size_bytes: u64,
    pub stored_bytes: u64,
    /// Held in the metadata, until there is enough for a block.
    pub inline_bytes: u64,
    pub blocks: Vec<BlockReport>,
}

impl FileReport {
    fn add(&mut self, state: &State, extent: &Extent) -> Result<()> {
        let Content::Frames { block, .. } = &extent.content else {
            self.inline_bytes += extent.len_bytes as u64;
            self.stored_bytes += extent.len_bytes as u64;
            return Ok(());
        };
        if self.blocks.last().is_none_or(|last| last.id != *block) {
            let block = state.db().named_block(*block)?;
            let group = state.groups().row(block.group)?;
            let used = group.columns_in(!block.skipped);
            let drives: Vec<DriveId> = used.map(|(_, drive)| drive).collect();
            self.blocks.push(BlockReport {
                id: block.id,
                group: group.id,
                mode: block.mode,
                code: group.code,
                redundancy: group.redundancy,
                width: drives.len(),
                file_offset: extent.start,
                logical_bytes: 0,
                stored_bytes: 0,
                drives,
            });
        }
        let stored_bytes = extent.stored_range().len() as u64;
        self.stored_bytes += stored_bytes;
        if let Some(last) = self.blocks.last_mut() {
            last.logical_bytes += extent.len_bytes as u64;
            last.stored_bytes += stored_bytes;
        }
        Ok(())
    }
}

/// Commits first, so that data still in memory has a place to report. A file may have any number
/// of runs, so `send` is given them as they pile up, and the report has only the last of them.
pub fn inspect(
    pool: &Pool,
    ino: Ino,
    mut send: impl FnMut(Vec<BlockReport>) -> Result<()>,
) -> Result<FileReport> {
    if pool.read_only().is_none() {
        pool.commit()?;
    }
    let inode = pool.view(|state| state.db().inode(ino))?;
    let mut report = FileReport {
        size_bytes: inode.ok_or(Errno::NOENT)?.size_bytes,
        ..FileReport::default()
    };
    let mut from: Option<u64> = Some(0);
    while let Some(offset) = from {
        from = pool.view(|state| -> Result<Option<u64>> {
            let page = state.db().extents(ino, offset..u64::MAX, PAGE_EXTENTS)?;
            for extent in &page {
                report.add(state, extent)?;
            }
            Ok(page.last().map(Extent::end))
        })?;
        // The next page may add to the last run.
        if report.blocks.len() > PAGE_EXTENTS.rows() {
            send(report.blocks.drain(..report.blocks.len() - 1).collect())?;
        }
    }
    Ok(report)
}
