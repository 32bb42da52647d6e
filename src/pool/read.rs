//! Reading a range of a file, from dirty data, inline extents and blocks.
//! No byte from a drive is returned before its frame has passed its checksum.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::blocks::Site;
use super::fetch::Fetch;
use super::memory::Buffer;
use super::read_ahead::Prefetch;
use super::read_cache::CacheDrive;
use super::salvage::Salvage;
use super::{Pool, State};
use crate::coding::frame::Frame;
use crate::error::Result;
use crate::ids::{BlockId, Ino};
use crate::meta::{Content, Extent};

/// Where one part of a read comes from.
enum Source {
    Memory(Bytes),
    /// With the prefetch that may hold the whole extent, and where that starts.
    Block(Extent, Arc<Site>, Option<(Prefetch, u64)>),
}

/// An extent that has passed its checksums.
pub(super) struct Frames {
    pub stored: Bytes,
    pub contents: Bytes,
}

/// The range of its block's payload that an extent's frames take.
pub(super) fn stored_range(extent: &Extent) -> Range<usize> {
    match &extent.content {
        Content::Inline(_) => 0..0,
        Content::Frames {
            position, frames, ..
        } => {
            *position
                ..position
                    + frames
                        .iter()
                        .map(|frame| frame.stored_bytes as usize)
                        .sum::<usize>()
        }
    }
}

/// An extent's bytes, given its frames as stored. `None` if any is wrong.
pub(super) fn unpack(extent: &Extent, stored: Bytes) -> Option<Bytes> {
    let (skip_bytes, frames) = match &extent.content {
        Content::Inline(bytes) => return Some(Bytes::copy_from_slice(bytes)),
        Content::Frames {
            skip_bytes, frames, ..
        } => (*skip_bytes, frames),
    };
    let raw_bytes: usize = frames.iter().map(|frame| frame.raw_bytes as usize).sum();
    let mut unpacked = (!frames.iter().all(Frame::is_raw)).then(|| Buffer::new(raw_bytes));
    let (mut rest, mut filled): (&[u8], usize) = (&stored, 0);
    for frame in frames {
        let bytes = rest
            .split_off(..frame.stored_bytes as usize)
            .filter(|bytes| frame.matches(bytes))?;
        if let Some(unpacked) = &mut unpacked {
            frame
                .unpack(bytes, &mut unpacked[filled..][..frame.raw_bytes as usize])
                .ok()?;
        }
        filled += frame.raw_bytes as usize;
    }
    Some(
        unpacked
            .map_or(stored, Buffer::freeze)
            .slice(skip_bytes..skip_bytes + extent.len_bytes),
    )
}

impl Pool {
    /// Exactly `len_bytes` of a file, with zeros for holes.
    pub fn read(self: &Arc<Self>, ino: Ino, offset: u64, len_bytes: usize) -> Result<Bytes> {
        if len_bytes == 0 {
            return Ok(Bytes::new());
        }
        let range = offset..offset + len_bytes as u64;
        let mut state = self.state.lock();
        state.last_use = self.elapsed();
        let ahead = self.plan_read_ahead(&state, ino, range.clone())?;
        let sources = self.sources(&state, ino, range)?;
        let caches = state.cache_drives();
        drop(state);
        self.start_read_ahead(ahead);

        let mut out: Option<Buffer> = None;
        for (start, source) in sources {
            let bytes = self.read_source(&caches, source)?;
            if bytes.len() == len_bytes {
                return Ok(bytes);
            }
            out.get_or_insert_with(|| zeros(len_bytes))[(start - offset) as usize..][..bytes.len()]
                .copy_from_slice(&bytes);
        }
        Ok(out.unwrap_or_else(|| zeros(len_bytes)).freeze())
    }

    fn sources(&self, state: &State, ino: Ino, range: Range<u64>) -> Result<Vec<(u64, Source)>> {
        let dirty = state
            .dirty
            .overlapping(ino, range.clone())
            .filter_map(|piece| piece.within(range.clone()));
        let mut sources: Vec<(u64, Source)> = dirty
            .map(|piece| (piece.start, Source::Memory(piece.data)))
            .collect();
        for whole in state.extents(ino, range.clone(), usize::MAX)? {
            let Some(extent) = whole.within(range.clone()) else {
                continue;
            };
            let start = extent.start;
            let source = match extent.content {
                Content::Inline(bytes) => Source::Memory(bytes.into()),
                Content::Frames { block, .. } => {
                    let site = Arc::new(state.site(state.named_block(block)?)?);
                    let prefetch = self.read_ahead.lock().find(&whole, self.elapsed());
                    Source::Block(
                        extent,
                        site,
                        prefetch.map(|prefetch| (prefetch, whole.start)),
                    )
                }
            };
            sources.push((start, source));
        }
        Ok(sources)
    }

    fn read_source(&self, caches: &[CacheDrive], source: Source) -> Result<Bytes> {
        let (extent, site, prefetch) = match source {
            Source::Memory(bytes) => return Ok(bytes),
            Source::Block(extent, site, prefetch) => (extent, site, prefetch),
        };
        // If the whole extent can't be read, this part of it may still be.
        match prefetch.and_then(|(prefetch, start)| {
            Some((prefetch.fill(self)?, (extent.start - start) as usize))
        }) {
            Some((whole, from)) => Ok(whole.slice(from..from + extent.len_bytes)),
            None => self.read_through_cache(caches, &extent, &site),
        }
    }

    /// The files that have a part in a block which no copy gives.
    pub fn files_lost_in(&self, block: BlockId) -> Result<BTreeSet<Ino>> {
        let (site, extents) =
            self.view(|state| Ok((state.site_of(block)?, state.extents_of(block, usize::MAX)?)))?;
        let mut files: BTreeSet<Ino> = BTreeSet::new();
        if let Some(site) = &site {
            let mut salvage = Salvage::new(site);
            let lost = extents
                .iter()
                .filter(|extent| salvage.frames(extent).is_none());
            files.extend(lost.map(|extent| extent.ino));
            salvage.obstacle().map_or(Ok(()), Err)?;
        }
        Ok(files)
    }

    /// Reads just the frames, and only if they are wrong the whole symbols, whose
    /// checksums tell which drive lied. Failing that, it tries every other copy.
    pub(super) fn read_frames(&self, extent: &Extent, site: &Arc<Site>) -> Result<Frames> {
        let range = stored_range(extent);
        let checked = |stored: Bytes| {
            let contents = unpack(extent, stored.clone())?;
            Some(Frames { stored, contents })
        };
        let mut fetch = Fetch::new(site, true);
        let quick = fetch.unverified(range.clone()).ok();
        let mut frames = quick
            .and_then(|(buffer, start)| checked(buffer.freeze().slice(start..start + range.len())));
        if frames.is_none() {
            let symbols = fetch
                .symbols_under(&range)
                .map(|wanted| fetch.symbols(&wanted))?;
            frames = symbols
                .ok()
                .and_then(|symbols| checked(symbols.freeze().slice(range)));
        }
        let bytes = frames.map(Ok).unwrap_or_else(|| {
            let mut salvage = Salvage::new(site);
            let stored = salvage.frames(extent).map(Bytes::from);
            stored.and_then(checked).ok_or_else(|| salvage.error())
        });
        self.heal(site, &fetch.faults);
        bytes
    }
}

fn zeros(len_bytes: usize) -> Buffer {
    let mut buffer = Buffer::new(len_bytes);
    buffer.fill(0);
    buffer
}
