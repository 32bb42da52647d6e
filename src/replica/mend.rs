//! Bringing back data that is beyond repair, from a replica.
//!
//! A snapshot that both pools have holds the same bytes in both. So a lost extent that such a
//! snapshot has can be read there, and every file and snapshot that shares those bytes gets them.

use bytes::Bytes;

use super::description::{file_size, look};
use super::protocol::{End, Message, Place, Reply, Request, unexpected};
use super::send::read_range;
use super::standing::{find, find_in};
use crate::error::{Error, Result};
use crate::ids::{BlockId, SnapshotId, SnapshotUid};
use crate::meta::{BlockCondition, BlockWalk, Extent, Limit, Settings, Version};
use crate::pool::{Outcome, Pool, Watch, refill};

const PAGE_EXTENTS: Limit = Limit::new(256);
/// How many places are given for one block. Its extents may have any number of copies.
const MAX_PLACES: usize = 1 << 15;

/// Refills what `damaged` knows to be beyond repair. Returns how many bytes `replica` gave.
pub fn mend(damaged: &mut dyn End, replica: &mut dyn End, watch: &dyn Watch) -> Result<u64> {
    let [ours, theirs] = [damaged.standing()?, replica.standing()?];
    let common: Vec<SnapshotUid> = ours
        .snapshots
        .iter()
        .map(|it| it.uid)
        .filter(|uid| theirs.has(*uid))
        .collect();
    if common.is_empty() || ours.identity.pool == theirs.identity.pool {
        let [ours, theirs] = [ours.identity, theirs.identity];
        return Err(Error::Refused(format!(
            "pool {theirs} is no replica of pool {ours}, or has no snapshot in common with it"
        )));
    }
    let (mut after, mut given_bytes) = (BlockId(0), 0);
    while let Reply::Lost(block, places) = damaged.ask(Request::FindLost(common.clone(), after))? {
        after = block;
        for place in places {
            replica.tell(Message::Request(Request::Read(place.clone())))?;
            if let Some(bytes) = replica.next_packet()? {
                given_bytes += bytes.len() as u64;
                damaged.tell(Message::Request(Request::Refill(place)))?;
                damaged.tell(Message::Packet(bytes))?;
                damaged.hear()?;
            }
            watch.report("fetching", given_bytes, 0)?;
        }
    }
    Ok(given_bytes)
}

/// The next block that is beyond repair, and where the snapshots have its bytes.
pub(super) fn find_lost(pool: &Pool, snapshots: &[SnapshotUid], after: BlockId) -> Result<Reply> {
    let Some(block) = pool
        .view(|state| {
            state
                .db()
                .blocks_with(BlockCondition::Lost, after, Limit::ONE)
        })?
        .pop()
    else {
        return Ok(Reply::Done);
    };
    let with_id =
        |uid: &SnapshotUid| pool.view(|state| Some((*uid, find_in(pool, state, *uid)?.id)));
    let snapshots: Vec<(SnapshotUid, SnapshotId)> =
        snapshots.iter().rev().filter_map(with_id).collect();
    let (mut walk, mut places) = (BlockWalk::new(block.id), Vec::<Place>::new());
    let mut last: Option<Extent> = None;
    while !walk.is_done() && places.len() < MAX_PLACES {
        for extent in pool.view(|state| walk.next_page(state.db(), PAGE_EXTENTS))? {
            // Refilling an extent refills its copies too.
            if last
                .as_ref()
                .is_some_and(|last| last.end_address() >= extent.end_address())
            {
                continue;
            }
            for &(snapshot, id) in snapshots
                .iter()
                .filter(|(_, id)| extent.life.is_seen_by(*id))
            {
                let version = Version::Snapshot(id);
                let size_bytes = look(pool, [version; 2], |db| file_size(db, version, extent.ino))?;
                if let Some(part) = extent.within(0..size_bytes.unwrap_or(0)) {
                    places.push(Place {
                        snapshot,
                        ino: part.ino,
                        range: part.start..part.end(),
                    });
                    last = Some(part);
                    break;
                }
            }
        }
    }
    Ok(Reply::Lost(block.id, places))
}

/// The version and the length of the file that has a place, which must be no longer than an extent.
fn locate(pool: &Pool, place: &Place) -> Result<Option<(Version, u64)>> {
    let version = Version::Snapshot(find(pool, place.snapshot)?.id);
    let size_bytes = look(pool, [version; 2], |db| file_size(db, version, place.ino))?;
    let is_short =
        place.range.end.saturating_sub(place.range.start) <= Settings::MAX_BLOCK_BYTES as u64;
    Ok(size_bytes
        .filter(|size| is_short && place.range.end <= *size)
        .map(|size| (version, size)))
}

pub(super) fn read_place(pool: &Pool, place: &Place) -> Result<Option<Bytes>> {
    locate(pool, place)?.map_or(Ok(None), |(version, size_bytes)| {
        read_range(pool, version, (place.ino, size_bytes), place.range.clone())
    })
}

/// Looks the place's extents up anew, since an earlier refill may have mended them already.
pub(super) fn refill_place(pool: &Pool, place: &Place, bytes: Bytes) -> Result<()> {
    let is_whole = place.range.end.checked_sub(place.range.start) == Some(bytes.len() as u64);
    let (version, _) = locate(pool, place)?
        .filter(|_| is_whole)
        .ok_or_else(unexpected)?;
    let mut left = place.range.clone();
    while !left.is_empty() {
        let page = look(pool, [version; 2], |db| {
            db.at(version).extents(place.ino, left.clone(), Limit::ONE)
        })?;
        if let Some(extent) = page.extents.first().and_then(|it| it.within(left.clone()))
            && pool
                .view(|state| state.db().block(extent.block()))?
                .is_some_and(|it| it.condition == BlockCondition::Lost)
        {
            let start = (extent.start - place.range.start) as usize;
            if refill(pool, &extent, &bytes.slice(start..start + extent.len_bytes))?
                == Outcome::NoRoom
            {
                return Err(Error::Full);
            }
        }
        left.start = page.end;
    }
    Ok(())
}
