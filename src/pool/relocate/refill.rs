//! Giving data that is beyond repair a new block, from bytes that a replica had.

use bytes::Bytes;

use super::compact::rewrite;
use crate::error::{Error, Result};
use crate::meta::{Extent, Style};
use crate::pool::Pool;
use crate::pool::block::Outcome;
use crate::pool::file::{Origin, read_extents};

/// Takes `bytes` for an extent's own, and points every extent that names those at a new block.
/// Frames that the drives still give are taken from there.
pub fn refill(pool: &Pool, extent: &Extent, bytes: &Bytes) -> Result<Outcome> {
    assert_eq!(extent.len_bytes, bytes.len());
    let mut contents: Vec<(Extent, Bytes)> = Vec::new();
    for frame in extent.by_frame() {
        let start = (frame.start - extent.start) as usize;
        let bytes = match read_extents(pool, std::slice::from_ref(&frame)) {
            Err(Error::BeyondRepair(_) | Error::NeverArrived) => {
                bytes.slice(start..start + frame.len_bytes)
            }
            read => match read?.and_then(|mut own| own.pop()) {
                Some(own) => own,
                None => return Ok(Outcome::Done),
            },
        };
        contents.push((frame, bytes));
    }
    let _upkeep = pool.lock_upkeep();
    let write = || {
        rewrite(
            pool,
            contents.clone(),
            Origin::Blocks,
            Style::default(),
            None,
        )
    };
    pool.mover().with_room(write)
}
