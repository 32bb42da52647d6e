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
use crate::meta::{
    BlockCondition, BlockWalk, Content, Extent, FrameAddress, Limit, Settings, Version,
};
use crate::pool::{Outcome, Pool, State, Watch, refill};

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
    let (mut first, mut given_bytes) = (Extent::INLINE, 0);
    while let Reply::Lost(block, places) = damaged.ask(Request::FindLost(common.clone(), first))? {
        first = BlockId(block.0 + 1);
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
pub(super) fn find_lost(pool: &Pool, snapshots: &[SnapshotUid], first: BlockId) -> Result<Reply> {
    let with_id =
        |uid: &SnapshotUid| pool.view(|state| Some((*uid, find_in(pool, state, *uid)?.id)));
    let snapshots: Vec<(SnapshotUid, SnapshotId)> =
        snapshots.iter().rev().filter_map(with_id).collect();
    let mut places: Vec<Place> = Vec::new();
    if first == Extent::INLINE {
        for extent in pool.view(|state| state.db().lost_extents(Limit::MAX))? {
            places.extend(place_of(pool, &snapshots, &extent)?);
        }
        return Ok(Reply::Lost(first, places));
    }
    let next = |state: &State| {
        state
            .db()
            .blocks_with(BlockCondition::Lost, BlockId(first.0 - 1), Limit::ONE)
    };
    let Some(block) = pool.view(next)?.pop() else {
        return Ok(Reply::Done);
    };
    let (mut walk, mut reached) = (BlockWalk::new(block.id), None::<FrameAddress>);
    while !walk.is_done() && places.len() < MAX_PLACES {
        for extent in pool.view(|state| walk.next_page(state.db(), PAGE_EXTENTS))? {
            // Refilling an extent refills its copies too.
            if reached < extent.end_address()
                && let Some(place) = place_of(pool, &snapshots, &extent)?
            {
                reached = extent
                    .within(place.range.clone())
                    .and_then(|it| it.end_address());
                places.push(place);
            }
        }
    }
    Ok(Reply::Lost(block.id, places))
}

/// Where the first of the snapshots that has any of an extent has it.
fn place_of(
    pool: &Pool,
    snapshots: &[(SnapshotUid, SnapshotId)],
    extent: &Extent,
) -> Result<Option<Place>> {
    for &(snapshot, id) in snapshots
        .iter()
        .filter(|(_, id)| extent.life.is_seen_by(*id))
    {
        let version = Version::Snapshot(id);
        let size_bytes = look(pool, [version; 2], |db| file_size(db, version, extent.ino))?;
        if let Some(part) = extent.within(0..size_bytes.unwrap_or(0)) {
            return Ok(Some(Place {
                snapshot,
                ino: part.ino,
                range: part.start..part.end(),
            }));
        }
    }
    Ok(None)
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
            && (extent.content == Content::Lost
                || pool
                    .view(|state| state.db().block(extent.block()))?
                    .is_some_and(|it| it.condition == BlockCondition::Lost))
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
