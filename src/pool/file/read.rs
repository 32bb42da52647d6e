//! Reading a range of a file, from dirty data, inline extents, the caches and blocks.
//! No byte from a drive is returned before its frame has passed its checksum.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::tree::Tree;
use crate::drive::Client;
use crate::error::{Error, Result};
use crate::ids::{BlockId, Ino};
use crate::meta::{Content, Extent, Limit, Version};
use crate::pool::block::salvage_frames;
use crate::pool::block::{heal, with_returned_drives};
use crate::pool::buffer::{Buffer, copy_to_bytes};
use crate::pool::cache::{
    CacheDrive, Limits, Load, Prefetch, Read, ReadAhead, ReadCache, load_blocks,
};
use crate::pool::members::Member;
use crate::pool::payload::Verified;
use crate::pool::space::buffer_room_bytes;
use crate::pool::state::State;
use crate::pool::stripe::{BlockLocation, Fetch, Salvage, Spread};
use crate::pool::{Pool, end_step};

/// A read looks up no more extents than this under one hold of the lock.
const PAGE_EXTENTS: Limit = Limit::new(4096);

/// Where one part of a read comes from.
enum Source {
    Memory(Bytes),
    Block {
        /// The part of an extent that is wanted.
        extent: Extent,
        location: Arc<BlockLocation>,
        /// A prefetch of the whole extent or of its frame, and how far into that the wanted part starts.
        prefetch: Option<(Prefetch, usize)>,
        loading: Option<Arc<Load>>,
    },
}

impl Pool {
    /// A file's bytes from `offset` on, with zeros for holes. `size_bytes` gives the file's size. It
    /// is called under the same hold of the lock as the look-up, so no truncation comes between. The
    /// read is short at the file's end, and if the range has more than `PAGE_EXTENTS` extents.
    pub fn read(
        &self,
        version: Version,
        (ino, offset): (Ino, u64),
        len_bytes: usize,
        size_bytes: impl FnOnce(&Tree<'_>) -> Result<u64>,
    ) -> Result<Bytes> {
        let now = self.elapsed();
        let mut state = self.state.lock();
        let size_bytes = size_bytes(&Tree::at(&mut state, version)?)?;
        let len_bytes = size_bytes.saturating_sub(offset).min(len_bytes as u64) as usize;
        if len_bytes == 0 {
            return Ok(Bytes::new());
        }
        state.db.effort().note_pause();
        let wanted = offset..offset + len_bytes as u64;
        let page = state.db.at(version).extents(ino, wanted, PAGE_EXTENTS)?;
        let (range, len_bytes) = (offset..page.end, (page.end - offset) as usize);
        state.last_use = now;
        let cache = read_cache(&state, state.gate.is_open());
        let read = Read {
            ino,
            range: range.clone(),
            size_bytes,
            now,
        };
        let (rows, is_cached) = (state.db.at(version), |it: &Extent| cache.may_have(it));
        let prefetches = self
            .read_ahead
            .lock()
            .plan(rows, &read, is_cached, |id| state.locate_id(id))?;
        let sources = sources(self, &state, version, ino, range, page.extents)?;
        end_step(state);
        for prefetch in prefetches {
            let (pool, if_wanted) = (self.shared(), prefetch.downgrade());
            self.readers
                .run(move || if_wanted().map(|prefetch| drop(fill(&pool, &prefetch))));
        }

        let mut out: Option<Buffer> = None;
        for (start, source) in sources {
            let bytes = read_source(self, &cache, source)?;
            if bytes.len() == len_bytes {
                return Ok(bytes);
            }
            let out = out.get_or_insert_with(|| zeros(len_bytes));
            out[(start - offset) as usize..][..bytes.len()].copy_from_slice(&bytes);
        }
        Ok(out.unwrap_or_else(|| zeros(len_bytes)).freeze())
    }
}

fn zeros(len_bytes: usize) -> Buffer {
    let mut buffer = Buffer::new(len_bytes);
    buffer.fill(0);
    buffer
}

/// The parts of a range that hold data, each with its offset in the file.
fn sources(
    pool: &Pool,
    state: &State,
    version: Version,
    ino: Ino,
    range: Range<u64>,
    extents: Vec<Extent>,
) -> Result<Vec<(u64, Source)>> {
    let mut sources: Vec<(u64, Source)> = Vec::new();
    if version == Version::Live {
        let dirty = state.dirty.overlapping(ino, range.clone());
        let parts = dirty.filter_map(|piece| piece.within(range.clone()));
        sources.extend(parts.map(|part| (part.start, Source::Memory(part.data))));
    }
    for whole in extents {
        let Some(wanted) = whole.within(range.clone()) else {
            continue;
        };
        if wanted.content == Content::Lost {
            return Err(Error::NeverArrived);
        } else if let Content::Inline(bytes) = wanted.content {
            sources.push((wanted.start, Source::Memory(bytes.into())));
            continue;
        }
        let mut read_ahead = pool.read_ahead.lock();
        let parts = match read_ahead.find(&whole) {
            Some(prefetch) => vec![(wanted, Some((prefetch, whole.start)))],
            None => apart_from_cut_frames(&mut read_ahead, &whole, wanted),
        };
        let loading = read_ahead.loading(&whole);
        drop(read_ahead);
        let location = Arc::new(state.locate(state.db.named_block(whole.block())?)?);
        for (extent, prefetch) in parts {
            let start = extent.start;
            let source = Source::Block {
                extent,
                location: location.clone(),
                loading: loading.clone(),
                prefetch: prefetch.map(|(prefetch, from)| (prefetch, (start - from) as usize)),
            };
            sources.push((start, source));
        }
    }
    Ok(sources)
}

/// Splits `wanted` into its whole frames and the partial frames at either end. A partial frame
/// comes with a prefetch that keeps all of it for the next read, and the frame's offset in the
/// file.
fn apart_from_cut_frames(
    read_ahead: &mut ReadAhead,
    whole: &Extent,
    wanted: Extent,
) -> Vec<(Extent, Option<(Prefetch, u64)>)> {
    let (mut parts, mut middle) = (Vec::new(), wanted.start..wanted.end());
    if wanted.len_bytes < whole.len_bytes {
        for frame in whole.by_frame() {
            let part = frame.within(middle.clone());
            let Some(part) = part.filter(|part| part.len_bytes < frame.len_bytes) else {
                continue;
            };
            if part.start == middle.start {
                middle.start = part.end()
            } else {
                middle.end = part.start
            }
            let from = frame.start;
            parts.push((part, Some((read_ahead.cut_frame(frame), from))));
        }
    }
    parts.extend(wanted.within(middle).map(|middle| (middle, None)));
    parts.sort_by_key(|(part, _)| part.start);
    parts
}

fn read_source(pool: &Pool, cache: &ReadCache, source: Source) -> Result<Bytes> {
    match source {
        Source::Memory(bytes) => Ok(bytes),
        Source::Block {
            extent,
            location,
            prefetch,
            loading,
        } => {
            let read = |extent: &Extent| {
                cache.get_or_read(extent, || {
                    read_frames(pool, Client::User, extent, &location, loading.clone())
                })
            };
            let fetch = |(prefetch, from): (Prefetch, _)| {
                Some((prefetch.get_or_read(|whole| read(whole).ok())?, from))
            };
            match prefetch.and_then(fetch) {
                Some((whole, from)) => Ok(whole.slice(from..from + extent.len_bytes)),
                // Even if the whole extent couldn't be read, this part of it may be.
                None => read(&extent),
            }
        }
    }
}

/// Reads a prefetch's extent, or waits for whoever is already doing so.
fn fill(pool: &Pool, prefetch: &Prefetch) -> Option<Bytes> {
    prefetch.get_or_read(|extent| {
        let state = pool.state.lock();
        let block = state.db.named_block(extent.block()).ok()?;
        let location = state.locate(block).ok()?;
        let cache = read_cache(&state, state.gate.is_open());
        drop(state);
        let loading = pool.read_ahead.lock().loading(extent);
        let read = || read_frames(pool, Client::User, extent, &location, loading);
        cache.get_or_read(extent, read).ok()
    })
}

/// The bytes of some extents, for upkeep. `None` if a block of theirs has been freed meanwhile.
pub fn read_extents(pool: &Pool, extents: &[Extent]) -> Result<Option<Vec<Bytes>>> {
    let locate = |id: BlockId| pool.view(|state| state.locate_id(id));
    let stored = extents.iter().filter(|it| it.block() != Extent::INLINE);
    let loads = load_blocks(stored, Client::Upkeep, &mut Spread::None, locate)?;
    let read = |extent: &Extent| -> Result<Option<Bytes>> {
        if extent.content == Content::Lost {
            return Err(Error::NeverArrived);
        } else if let Content::Inline(bytes) = &extent.content {
            return Ok(Some(Bytes::copy_from_slice(bytes)));
        }
        let load = loads.get(&extent.block()).cloned();
        let read = |it: BlockLocation| read_frames(pool, Client::Upkeep, extent, &it, load);
        // A copy, so that a few bytes don't keep a whole frame's buffer in memory.
        Ok(locate(extent.block())?
            .map(read)
            .transpose()?
            .map(|it| copy_to_bytes(&it.contents)))
    };
    extents.iter().map(read).collect()
}

/// Reads an extent from the data drives, in up to three tries. The first reads just its frames. If
/// those are wrong, the second reads whole symbols, whose checksums tell which drive lied. The
/// third tries every other copy. If all fail and a drive has come back meanwhile, it starts over.
fn read_frames(
    pool: &Pool,
    client: Client,
    extent: &Extent,
    location: &BlockLocation,
    loading: Option<Arc<Load>>,
) -> Result<Verified> {
    let range = extent.stored_range();
    let verify = |buffer: Buffer, start: usize| {
        Verified::new(
            extent,
            buffer.freeze().slice(start..start + range.len()),
            &pool.keys,
        )
    };
    let mut fetch = Fetch::new(location, client);
    if let Some(load) = loading {
        load.loading.wait();
        fetch = fetch.spread_as(load.spread);
    }
    let frames = fetch.unverified(range.clone()).ok();
    let mut found = frames.and_then(|(buffer, start)| verify(buffer, start));
    if found.is_none() {
        let wanted = fetch.symbols_under(&range)?;
        let symbols = fetch.symbols(&wanted).ok();
        found = symbols.and_then(|symbols| verify(symbols, range.start));
    }
    let verified = found.map(Ok).unwrap_or_else(|| {
        let mut salvage = Salvage::new(location);
        let stored = salvage_frames(&mut salvage, extent, &pool.keys);
        let verified = stored.and_then(|stored| Verified::new(extent, stored.into(), &pool.keys));
        verified.ok_or_else(|| salvage.error())
    });
    heal(pool, location, fetch.faults());
    verified.or_else(|error| {
        let now = with_returned_drives(pool, location).ok_or(error)?;
        read_frames(pool, client, extent, &now, None)
    })
}

/// The cache drives that can be read now. With `may_write`, each has the room that the log
/// and the write buffers leave.
fn read_cache(state: &State, may_write: bool) -> ReadCache {
    let log = state.log_budget();
    let caches = || state.members.iter().filter(|member| !member.holds_data());
    let limits = |member: &Member| {
        let kept_bytes = log.room_on(member) + buffer_room_bytes(log, member);
        // A cache drive that is leaving, or whose host is full, gets no room at all.
        let is_usable = state.groups().is_usable(member.id());
        let budget_bytes = member.budget_bytes().filter(|_| is_usable).unwrap_or(0);
        Limits::new(budget_bytes.saturating_sub(kept_bytes), caches().count())
    };
    let drive = |member: &Member| {
        Some(CacheDrive {
            handle: member.readable().filter(|drive| !drive.is_slow())?.clone(),
            store: member.read_cache().clone(),
            limits: (may_write && !member.is_down()).then(|| limits(member)),
        })
    };
    ReadCache::new(caches().filter_map(drive).collect(), state.db.keys())
}

/// Finds out how much the read cache holds, and changes nothing.
pub fn measure_read_cache(pool: &Pool) {
    let cache = read_cache(&pool.state.lock(), false);
    cache.trim();
}

/// Brings the read cache within its limits, which shrink as the log grows.
pub fn trim_read_cache(pool: &Pool) {
    let cache = read_cache(&pool.state.lock(), true);
    cache.trim();
}

pub fn empty_read_cache(pool: &Pool) {
    let cache = read_cache(&pool.state.lock(), true);
    cache.empty();
}
