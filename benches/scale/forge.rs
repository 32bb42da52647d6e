//! Forging the rows of a pool full of large files in Mode-H.
//!
//! One real block is written, and its rows are the pattern for all the others. Their columns
//! are files of the right length that hold nothing.

use std::fs::File;
use std::sync::Arc;

use mendfs::drive::DriveFile;
use mendfs::ids::{BlockId, GroupId, Ino};
use mendfs::meta::{Block, Content, Counter, Db, Extent, Group, Limit, Settings, Usage};
use mendfs::pool::{Need, Pool};

use crate::support::{CHUNK_BYTES, Noise, Result, add_file, ensure, write_file};

const BLOCK_BYTES: u64 = Settings::MAX_BLOCK_BYTES as u64;
const GROUPS_PER_COMMIT: u64 = 16;
/// The file that has a tenth of the groups. Each of the others has one.
pub const HUGE_FILE: Ino = Ino(3);

/// The rows of a group that holds one block.
struct Pattern {
    group: Group,
    block: Block,
    extent: Extent,
}

pub fn build(pool: &Arc<Pool>, data_bytes: u64) -> Result<()> {
    let ino = write_file(pool, &Noise::new(), BLOCK_BYTES / CHUNK_BYTES as u64)?;
    let pattern = pool.view(|state| -> mendfs::error::Result<Pattern> {
        let extent = state
            .db()
            .extents(ino, 0..BLOCK_BYTES, Limit::ONE)?
            .remove(0);
        let block = state.db().named_block(extent.block())?;
        Ok(Pattern {
            group: state.groups().row(block.group)?.clone(),
            block,
            extent,
        })
    })?;
    // Real groups seldom end exactly full, and a gap is more work for the allocator.
    let blocks = pattern.group.column_bytes / pattern.group.usage.used_bytes - 1;
    let group_bytes = blocks * BLOCK_BYTES;
    let groups = data_bytes.div_ceil(group_bytes);
    let add = |groups: u64| pool.update(Need::Rows, |tree| add_file(tree, groups * group_bytes));
    ensure(add(groups / 10)? == HUGE_FILE, "the huge file isn't third")?;
    let drives = pool.view(|state| state.members().rows());
    for group in 0..groups {
        let place = if group < groups / 10 {
            (HUGE_FILE, group * group_bytes)
        } else {
            (add(1)?, 0)
        };
        pool.forge_rows(|db| add_group(db, &pattern, place, blocks))?;
        let id = GroupId(pool.view(|state| state.db().counter(Counter::LastGroup)));
        for drive in &drives {
            let column = File::create_new(drive.path.join(DriveFile::Column(id).to_string()))?;
            column.set_len(pattern.group.column_bytes)?;
        }
        if group % GROUPS_PER_COMMIT == 0 {
            pool.commit()?;
        }
    }
    Ok(pool.commit()?)
}

/// Adds a group, whose blocks are all of one file, from `start` on.
fn add_group(
    db: &mut Db,
    pattern: &Pattern,
    (ino, start): (Ino, u64),
    blocks: u64,
) -> mendfs::error::Result<()> {
    let Pattern {
        group: one,
        block,
        extent,
    } = pattern;
    let (mut group, mut block, mut extent) = (one.clone(), block.clone(), extent.clone());
    (group.id, group.usage) = (GroupId(db.add(Counter::LastGroup, 1)), Usage::default());
    for index in 0..blocks {
        block.id = BlockId(db.add(Counter::LastBlock, 1));
        (block.group, block.position) = (group.id, group.usage.used_bytes);
        (extent.ino, extent.start) = (ino, start + index * BLOCK_BYTES);
        if let Content::Frames {
            block: named,
            frames,
            ..
        } = &mut extent.content
        {
            *named = block.id;
            // Equal checksums would let the log compress as no real one does.
            frames
                .iter_mut()
                .for_each(|it| it.checksum = fastrand::u64(..).into());
            block.checksums.fill_with(|| fastrand::u64(..));
        }
        db.put(&block)?;
        db.put(&extent)?;
        group.usage.merge(&one.usage, u64::saturating_add);
    }
    db.put(&group)
}
