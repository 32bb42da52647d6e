//! Having the drives load some extents into the hosts' caches, in the order they lie on the disks.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use crate::drive::Client;
use crate::error::Result;
use crate::ids::{BlockId, GroupId};
use crate::meta::Extent;
use crate::pool::stripe::{BlockLocation, Fetch, Loading, Span, Spread};

/// The wanted parts of one block on their way, and how their drives were chosen.
pub struct Load {
    pub loading: Loading,
    pub spread: Spread,
}

/// The ranges of a payload that some of its extents need, each frame once.
fn merged(mut ranges: Vec<Range<usize>>) -> Vec<Range<usize>> {
    ranges.sort_by_key(|range| range.start);
    ranges.dedup_by(|next, last| {
        let touches = next.start <= last.end;
        if touches {
            last.end = last.end.max(next.end);
        }
        touches
    });
    ranges
}

/// Starts a load for each block of the extents, but for any that would wake a drive.
///
/// The groups go in the order in which the extents first need them, and each group's blocks by their
/// positions. In Modes L and M several sets of drives each hold all of a block. Given the next
/// turn, a group's blocks are cut into one run for each set. The set with the last run also gets
/// the first run of the next call, which saves it a seek.
pub fn load_blocks<'a>(
    extents: impl Iterator<Item = &'a Extent>,
    client: Client,
    spread: &mut Spread,
    mut locate: impl FnMut(BlockId) -> Result<Option<BlockLocation>>,
) -> Result<BTreeMap<BlockId, Arc<Load>>> {
    let mut wanted: BTreeMap<BlockId, (usize, Vec<Range<usize>>)> = BTreeMap::new();
    for (index, extent) in extents.enumerate() {
        let (_, ranges) = wanted.entry(extent.block()).or_insert((index, Vec::new()));
        ranges.push(extent.stored_range());
    }
    let mut first_needs: BTreeMap<GroupId, usize> = BTreeMap::new();
    let mut blocks: Vec<(BlockLocation, Vec<Range<usize>>)> = Vec::new();
    for (id, (index, ranges)) in wanted {
        if let Some(location) = locate(id)? {
            let first = first_needs.entry(location.block.group).or_insert(index);
            *first = index.min(*first);
            blocks.push((location, merged(ranges)));
        }
    }
    blocks.sort_by_key(|(it, _)| (first_needs[&it.block.group], it.block.position));

    let mut loads: BTreeMap<BlockId, Arc<Load>> = BTreeMap::new();
    let are_alike = |a: &BlockLocation, b: &BlockLocation| {
        (a.block.group, a.block.mode) == (b.block.group, b.block.mode)
    };
    for alike in blocks.chunk_by(|(a, _), (b, _)| are_alike(a, b)) {
        let sets = alike[0].0.scheme.cells_of(0).count();
        let runs = sets.min(alike.len());
        for (index, (location, ranges)) in alike.iter().enumerate() {
            let run = (index * runs / alike.len()) as u64;
            let spread = match *spread {
                Spread::Turn(first) => Spread::Turn(first + run),
                other => other,
            };
            let (fetch, mut spans) = (Fetch::new(location, client).spread_as(spread), Vec::new());
            for range in ranges {
                fetch.add_spans_under(range, &mut spans);
            }
            if spans.iter().all(Span::is_prompt) {
                let loading = Loading::start(&spans, client);
                loads.insert(location.block.id, Arc::new(Load { loading, spread }));
            }
        }
        // With too few blocks for every set, the next call starts with a set that had none.
        if let Spread::Turn(turn) = spread {
            *turn += alike.len().min(sets - 1) as u64;
        }
    }
    Ok(loads)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_that_two_extents_share_is_loaded_once() {
        assert_eq!(merged(vec![30..40, 0..20, 10..15, 10..25]), [0..25, 30..40]);
    }
}
