//! The life of a block's row, and of the space under it: locating, changing,
//! freeing, and at last giving the space back.

use std::sync::Arc;

use super::State;
use super::allocate::Spot;
use super::space::DriveUse;
use super::state::Pin;
use crate::coding::{Cell, Scheme};
use crate::drive::{DriveFile, DriveHandle, WriteMark};
use crate::error::{Error, Result};
use crate::ids::{BlockId, DriveId, GroupId};
use crate::layout::pairing::SEGMENTS;
use crate::layout::policy::Policy;
use crate::meta::{Block, Chore, Group, GroupKind, Usage};

/// A block that is written but not yet synced.
#[derive(Clone, Copy)]
pub struct Written {
    pub block: BlockId,
    pub group: GroupId,
    pub position: u64,
    pub skipped: u32,
    pub payload_bytes: usize,
    pub mark: WriteMark,
}

/// Space that the committed metadata may still name.
pub enum Freed {
    Extent {
        group: GroupId,
        position: u64,
        len_bytes: u64,
    },
    Column {
        group: GroupId,
        drive: DriveId,
        slot: DriveUse,
    },
}

/// One of the columns that a block uses.
pub struct SiteColumn {
    /// Its place in the group.
    pub index: usize,
    pub drive: DriveId,
    /// `None` if the drive is lost, or the column is yet to be rebuilt.
    pub handle: Option<Arc<DriveHandle>>,
    /// Where else some of it may be: on a drive that is being rebuilt, and on the
    /// drive that that one replaced.
    pub last_resorts: Vec<Arc<DriveHandle>>,
}

/// All it takes to read a block without the lock. While it lives, the block's
/// extent is not reused.
pub struct Site {
    pub block: Block,
    pub scheme: Scheme,
    pub symbol_bytes: usize,
    pub columns: Vec<SiteColumn>,
    _pin: Pin,
}

impl Site {
    /// For a job in a drive's queue. Its caller's pin covers the wait, and a job
    /// that hangs for good mustn't keep all freed space from being reused.
    pub fn unpinned(&self) -> Site {
        Site {
            block: self.block.clone(),
            columns: Vec::new(),
            _pin: Pin::default(),
            ..*self
        }
    }

    pub fn file(&self) -> DriveFile {
        DriveFile::Column(self.block.group)
    }

    pub fn offset_of(&self, cell: Cell) -> u64 {
        self.block.position + (cell.row * self.symbol_bytes) as u64
    }

    /// Whether a column is known to lack some of the block, whatever a read may say.
    pub fn is_missing(&self, column: usize) -> bool {
        self.block.missing >> self.columns[column].index & 1 == 1
    }

    /// Where a symbol lies in a buffer that holds them all.
    pub fn span(&self, symbol: usize) -> std::ops::Range<usize> {
        symbol * self.symbol_bytes..(symbol + 1) * self.symbol_bytes
    }

    pub fn is_good(&self, symbol: usize, bytes: &[u8]) -> bool {
        symbol_checksum(symbol, bytes) == self.block.checksums[symbol]
    }

    pub fn data_symbols(&self) -> Vec<usize> {
        (0..self.scheme.data_symbols()).collect()
    }
}

pub fn symbol_checksum(symbol: usize, bytes: &[u8]) -> u64 {
    crate::coding::checksum(symbol as u64, bytes)
}

pub fn scheme_of(group: &Group, block: &Block) -> Result<Scheme> {
    let width = (group.all_columns() & !block.skipped).count_ones() as usize;
    Scheme::new(block.mode, group.code, width)
        .filter(|scheme| scheme.symbols() == block.checksums.len())
        .ok_or_else(|| Error::Corrupt(format!("block {} doesn't match its group", block.id)))
}

impl State {
    pub(super) fn site(&self, block: Block) -> Result<Site> {
        let group = &self.space.get(block.group)?.row;
        let scheme = scheme_of(group, &block)?;
        let used = group
            .drives
            .iter()
            .enumerate()
            .filter(|(index, _)| block.skipped >> index & 1 == 0);
        let column = |(index, drive): (usize, &DriveId)| {
            let mut handle = self.members.readable(*drive);
            let unfinished = handle.take_if(|_| group.missing >> index & 1 == 1);
            let predecessor =
                (self.members.get(*drive)).and_then(|member| member.predecessor.clone());
            SiteColumn {
                index,
                drive: *drive,
                handle,
                last_resorts: predecessor.into_iter().chain(unfinished).collect(),
            }
        };
        Ok(Site {
            columns: used.map(column).collect(),
            symbol_bytes: scheme.symbol_bytes(block.payload_bytes),
            scheme,
            block,
            _pin: self.pin.clone(),
        })
    }

    /// `None` if the block is gone.
    pub(super) fn site_of(&self, id: BlockId) -> Result<Option<Site>> {
        self.block(id)?.map(|block| self.site(block)).transpose()
    }

    /// The block that an extent names.
    pub fn named_block(&self, id: BlockId) -> Result<Block> {
        self.db
            .block(id)?
            .ok_or_else(|| Error::Corrupt(format!("block {id} is missing")))
    }

    /// The block's row as it is now, unless it has been freed or moved.
    pub(super) fn still_in_place(&self, block: &Block) -> Result<Option<Block>> {
        Ok(self
            .db
            .block(block.id)?
            .filter(|now| (now.group, now.position) == (block.group, block.position)))
    }

    fn chore_of(&self, block: &Block) -> Chore {
        // A block takes a whole side of a segment, however small it is.
        let tiny_share = if self.settings.policy == Policy::Paper {
            2
        } else {
            8
        };
        match block.chore {
            Chore::Lost => Chore::Lost,
            _ if block.missing != 0 => Chore::Missing,
            // It is packed anew as it leaves.
            _ if self.is_buffer(block.group) => Chore::None,
            _ if block.live_bytes * 4 < block.logical_bytes * 3 => Chore::Sparse,
            _ if block.logical_bytes * tiny_share < self.settings.block_bytes as u64 => Chore::Tiny,
            _ if block.skipped != 0 => Chore::Narrow,
            _ if is_worn(block) => Chore::Worn,
            _ => Chore::None,
        }
    }

    fn usage_of(&self, block: &Block) -> Result<Usage> {
        let group = &self.space.get(block.group)?.row;
        let scheme = scheme_of(group, block)?;
        let used_bytes = scheme.column_bytes(block.payload_bytes);
        let densest =
            Scheme::new(self.settings.floor_mode(), group.code, scheme.width()).unwrap_or(scheme);
        let floor_bytes = match group.kind {
            GroupKind::Set => group.column_bytes / (2 * SEGMENTS as u64),
            _ => densest.column_bytes(block.payload_bytes),
        };
        let mut usage = Usage {
            used_bytes,
            floor_bytes: match is_worn(block) {
                true => floor_bytes * block.live_bytes / block.logical_bytes,
                false => floor_bytes,
            },
            raw_bytes: used_bytes * scheme.width() as u64,
            live_bytes: block.live_bytes,
            payload_bytes: [0; 3],
        };
        usage.payload_bytes[block.mode.index()] = block.payload_bytes as u64;
        Ok(usage)
    }

    fn count(&mut self, block: &Block, combine: fn(u64, u64) -> u64) -> Result<Usage> {
        let usage = self.usage_of(block)?;
        self.space
            .edit_row(block.group, |group| group.usage.merge(&usage, combine));
        Ok(usage)
    }

    fn put_block(&mut self, mut block: Block) -> Result<()> {
        block.chore = self.chore_of(&block);
        self.count(&block, u64::saturating_add)?;
        self.db.put(&block)
    }

    /// Changes a block's row, but not its place.
    pub(super) fn edit_block(
        &mut self,
        mut block: Block,
        change: impl FnOnce(&mut Block),
    ) -> Result<()> {
        self.count(&block, u64::saturating_sub)?;
        change(&mut block);
        self.put_block(block)
    }

    /// Records that `block` has been written at `spot`.
    pub(super) fn install(&mut self, spot: Spot, block: Block, checksums: Vec<u64>) -> Result<()> {
        self.space.edit(spot.group, |group| group.writing -= 1);
        self.unsynced.push(Written {
            block: block.id,
            group: spot.group,
            position: spot.position,
            skipped: spot.skipped,
            payload_bytes: block.payload_bytes,
            mark: spot.mark,
        });
        self.put_block(Block {
            group: spot.group,
            position: spot.position,
            mode: spot.scheme.mode(),
            skipped: spot.skipped,
            missing: 0,
            chore: Chore::None,
            checksums,
            ..block
        })
    }

    /// Frees a block's extent as of the next commit. Its row must still be there.
    pub(super) fn vacate(&mut self, block: &Block) -> Result<()> {
        self.space.load(&self.db, block.group)?;
        let len_bytes = self.count(block, u64::saturating_sub)?.used_bytes;
        self.freed.push(Freed::Extent {
            group: block.group,
            position: block.position,
            len_bytes,
        });
        Ok(())
    }

    /// Notes that files no longer name `dead_bytes` of a block.
    pub(super) fn drop_live(&mut self, id: BlockId, dead_bytes: u64) -> Result<()> {
        let block = self.named_block(id)?;
        let dead_payload_bytes = block.payload_bytes as u64 * dead_bytes / block.logical_bytes;
        self.ingest.release(self.last_use, dead_payload_bytes);
        if block.live_bytes > dead_bytes {
            return self.edit_block(block, |block| block.live_bytes -= dead_bytes);
        }
        self.vacate(&block)?;
        self.db.delete_block(id)
    }

    /// Frees a column that no group names any more, as of the next commit.
    pub(super) fn free_column(&mut self, group: GroupId, drive: DriveId, slot: DriveUse) {
        self.space.sums.count_slot(drive, slot, u64::wrapping_add);
        self.freed.push(Freed::Column { group, drive, slot });
    }

    /// Takes what a durable commit freed.
    pub(super) fn await_readers(&mut self, freed: Vec<Freed>) {
        if !freed.is_empty() {
            self.awaiting_readers
                .push_back((std::mem::take(&mut self.pin), freed));
        }
        self.reclaim();
    }

    /// Gives back the freed space that no read can still be using.
    pub(super) fn reclaim(&mut self) {
        while let Some((_, freed)) = self
            .awaiting_readers
            .pop_front_if(|(pin, _)| Arc::strong_count(pin) == 1)
        {
            freed.into_iter().for_each(|freed| self.give_back(freed));
        }
        self.reckon();
    }

    fn give_back(&mut self, freed: Freed) {
        match freed {
            Freed::Extent {
                group,
                position,
                len_bytes,
            } => {
                let drives = self
                    .space
                    .get(group)
                    .map_or(&[][..], |group| &group.row.drives);
                for drive in drives
                    .iter()
                    .filter_map(|drive| self.members.readable(*drive))
                {
                    drive.punch(DriveFile::Column(group), position..position + len_bytes);
                }
                self.space.release(group, position, len_bytes);
            }
            Freed::Column { group, drive, slot } => {
                self.space.sums.count_slot(drive, slot, u64::wrapping_sub);
                if let Some(drive) = self.members.readable(drive) {
                    drive.remove(DriveFile::Column(group));
                }
            }
        }
    }
}

/// Whether enough is dead for compaction to gain anything.
fn is_worn(block: &Block) -> bool {
    block.live_bytes * 64 < block.logical_bytes * 63
}
