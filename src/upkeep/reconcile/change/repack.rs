//! Re-encoding whole groups into groups of one redundancy and width, on the drives that stay.
//!
//! A group is *doomed* if it has another redundancy or fixed width, or a column on another drive.
//! They go one at a time, so a full pool needs only the room that the last one
//! freed. Blocks keep their mode unless the pool would then be crowded.

use std::collections::BTreeMap;

use super::moves::{self, MAX_PLANS, free_slots};
use super::shape::Shape;
use crate::coding::Mode;
use crate::error::{Error, Result, shown};
use crate::ids::{DriveId, GroupId};
use crate::layout::growth::Group;
use crate::layout::placement::Slots;
use crate::layout::policy::Policy;
use crate::layout::width::Width;
use crate::meta::{Block, GroupKind, Settings};
use crate::pool::{Move, Outcome, Phase, Pool, State, Watch};
use crate::units::{count, format_size};
use crate::upkeep::reconcile::vacate::Vacater;

/// Past this share of the room, in percent, `adaptive` would re-encode anyway.
const CROWDED_PERCENT: u64 = 80;
/// One group in so many is allowed for the padding of blocks that are cut to fit.
const PADDING_GROUPS: u64 = 64;
/// With room for fewer new groups than this, each doomed one is freed at once.
const TIGHT_GROUPS: u64 = 4;
/// Users' writes may take the room that a try has made.
const MAX_TRIES: usize = 4;

/// A group whose blocks are to be re-encoded.
struct Source {
    id: GroupId,
    drives: Vec<DriveId>,
    /// If not, it stays, and only its blocks in too light a mode are re-encoded.
    doomed: bool,
    payload_bytes: u64,
    /// What its blocks will take of a column, by the lightest mode allowed.
    column_bytes: [u64; 3],
}

pub struct Repack {
    settings: Settings,
    /// That of a group for which every drive has room.
    width: usize,
    /// Blocks in a lighter mode get this one.
    lightest: Mode,
    sources: Vec<Source>,
}

/// Refuses while any drive but those in `except` is down.
pub fn check_whole(pool: &Pool, except: &[DriveId]) -> Result<()> {
    let down = pool.view(|state| state.members().down());
    match down.iter().find(|row| !except.contains(&row.id)) {
        None => Ok(()),
        Some(row) => Err(Error::Refused(format!(
            "drive {} ({}) is lost or has failed; name it too, or first run `mendfs repair` with --onto or --spread",
            row.id,
            shown(&row.path)
        ))),
    }
}

fn blocks_of(pool: &Pool, group: GroupId) -> Result<Vec<Block>> {
    pool.mover().blocks_of(group).collect()
}

/// Scans every block, but holds the lock for only a group at a time.
fn sources_of(pool: &Pool, shape: &Shape) -> Result<Vec<Source>> {
    let schemes = Mode::ALL.map(|mode| shape.settings.scheme(mode, shape.width()));
    let source = |group: &Group| -> Result<Source> {
        let blocks = blocks_of(pool, group.id)?;
        let column_bytes = |lightest: Mode| -> u64 {
            let len_bytes = |block: &Block| {
                let scheme = schemes[block.style.mode.unwrap_or(block.mode.max(lightest)).index()];
                scheme.map_or(0, |scheme| scheme.column_bytes(block.payload_bytes))
            };
            blocks.iter().map(len_bytes).sum()
        };
        // A set's gaps are for the blocks addressed to it, so none can stay.
        let kind = pool.view(|state| state.groups().row(group.id).ok().map(|group| group.kind));
        Ok(Source {
            id: group.id,
            drives: group.columns.clone(),
            doomed: shape.is_doomed(group) || kind == Some(GroupKind::Set),
            payload_bytes: blocks.iter().map(|block| block.payload_bytes as u64).sum(),
            column_bytes: Mode::ALL.map(column_bytes),
        })
    };
    shape.groups.iter().map(source).collect()
}

impl Repack {
    /// As [`Repack::plan`], for a layout that the owner asks for. `None` if the groups have it
    /// already.
    pub fn if_needed(pool: &Pool, shape: &Shape) -> Result<Option<Repack>> {
        let is_as_now = shape.settings == pool.view(State::settings);
        if is_as_now && shape.is_uniform() {
            return Ok(None);
        }
        check_whole(pool, &[])?;
        if shape.settings.has_auto_width && shape.is_uniform() {
            // Nothing has to move, but there may be less room for what is reserved.
            return match shape.set_aside_bytes {
                0 => shape.check(pool).map(|()| None),
                _ => Repack::plan(pool, shape).map(|_| None),
            };
        }
        Repack::plan(pool, shape).map(Some)
    }

    /// Plans for the drives and settings of `shape`. It changes nothing, and refuses if the data
    /// won't fit.
    pub fn plan(pool: &Pool, shape: &Shape) -> Result<Repack> {
        shape.check(pool)?;
        let (settings, width) = (shape.settings, shape.width());
        let mut sources = sources_of(pool, shape)?;
        let needed_bytes = |lightest: Mode| -> u64 {
            let each = sources.iter();
            each.map(|source| source.column_bytes[lightest.index()])
                .sum()
        };
        // Room is counted as one column of groups that all have the full width.
        let all_bytes = shape.at_most().data_slots * settings.column_bytes
            / settings.redundancy.data_columns(width) as u64;
        let padding_groups = 1 + all_bytes / settings.column_bytes / PADDING_GROUPS;
        let room_bytes =
            all_bytes.saturating_sub(padding_groups * settings.column_bytes + shape.reserve_bytes);
        let is_roomy = |mode: &Mode| {
            shape.settings.policy == Policy::Adaptive
                && needed_bytes(*mode) <= room_bytes / 100 * CROWDED_PERCENT
        };
        let lightest = Mode::ALL.into_iter().find(is_roomy);
        let lightest = lightest.unwrap_or(shape.settings.densest_mode());
        // A job that was begun with room to spare may have used that up, and must still be finished.
        let under_way = settings == pool.view(State::settings) && !shape.is_uniform();
        let short_bytes = if under_way {
            needed_bytes(lightest).saturating_sub(all_bytes)
        } else {
            let set_aside_bytes =
                shape.set_aside_bytes / settings.redundancy.data_columns(width) as u64;
            (needed_bytes(lightest) + set_aside_bytes).saturating_sub(room_bytes)
        };
        if short_bytes > 0 {
            let scheme = settings.scheme(lightest, width);
            let data_bytes = scheme.map_or(0, |scheme| {
                scheme.max_payload(short_bytes.next_multiple_of(shape.settings.column_bytes))
            });
            return Err(Error::Refused(format!(
                "the data won't fit on {} at width {width} and redundancy {}; delete about {}, or add a drive first",
                count(shape.drives.len() as u64, "drive"),
                settings.redundancy,
                format_size(data_bytes as u64)
            )));
        }
        sources.retain(|source| {
            source.doomed || source.column_bytes[lightest.index()] < source.column_bytes[0]
        });
        Ok(Repack {
            settings,
            width,
            lightest,
            sources,
        })
    }

    pub fn groups(&self) -> u64 {
        self.sources.len() as u64
    }

    /// About how much it will write.
    pub fn raw_bytes(&self) -> u64 {
        let each = self.sources.iter();
        each.map(|source| source.column_bytes[self.lightest.index()] * self.width as u64)
            .sum()
    }

    /// Sets the pool's width, and re-encodes until no group is doomed.
    pub fn run(mut self, pool: &Pool, watch: &dyn Watch) -> Result<()> {
        // Overcommitting counts on every gap being a hole.
        while pool.sweep_step()? {}
        pool.commit()?;
        if !self.settings.has_auto_width {
            pool.mover().set_width(Width::Fixed(self.settings.width))?;
        }
        for _ in 0..MAX_PLANS {
            let unreadable = self.pass(pool, watch)?;
            free_slots(pool)?;
            // Users may have written to a doomed group since its turn.
            let mut shape = Shape::of(pool, &[]);
            let mut groups = std::mem::take(&mut shape.groups);
            groups.retain(|group| shape.is_doomed(group));
            shape.groups = groups;
            if shape.groups.is_empty() {
                return Ok(());
            }
            unreadable.map_or(Ok(()), Err)?;
            self.sources = sources_of(pool, &shape)?;
        }
        Err(moves::outrun())
    }

    /// Takes the source that gains most room where it is scarcest: a slot's price
    /// rises as its drive's free slots run out.
    fn next_source(&mut self, drives: &[Slots], column_bytes: u64) -> Option<Source> {
        let price = |slots: &Slots| {
            let free = slots.total as f64 - slots.used as f64;
            (slots.drive, (free + 4.0).max(1.0).powi(-2))
        };
        let prices: BTreeMap<DriveId, f64> = drives.iter().map(price).collect();
        let group_price = prices.values().sum::<f64>() / prices.len() as f64 * self.width as f64;
        let gain = |source: &Source| {
            let freed: f64 = source.drives.iter().filter_map(|d| prices.get(d)).sum();
            let taken = source.column_bytes[self.lightest.index()] as f64 / column_bytes as f64;
            freed - taken * group_price
        };
        let gains = self.sources.iter().map(gain).enumerate();
        let (best, _) = gains.max_by(|a, b| a.1.total_cmp(&b.1))?;
        Some(self.sources.swap_remove(best))
    }

    /// Goes through the sources. A block that is beyond repair stays, and is
    /// returned as an error once all the others are done.
    fn pass(&mut self, pool: &Pool, watch: &dyn Watch) -> Result<Option<Error>> {
        let total_bytes = self.sources.iter().map(|source| source.payload_bytes).sum();
        let mut phase = Phase::new(watch, "re-encoding", total_bytes);
        let doomed = self.sources.iter().filter(|source| source.doomed);
        let doomed: Vec<GroupId> = doomed.map(|source| source.id).collect();
        let column_bytes = pool.view(State::settings).column_bytes;
        let drives = || pool.view(|state| state.slots().movable_to());
        let is_tight = || pool.view(|state| state.capacity().new_groups()) < TIGHT_GROUPS;
        let (mut unreadable, mut vacater) = (None, Vacater::default());
        loop {
            if is_tight() {
                free_slots(pool)?;
            }
            // The plan counts on the room that narrow groups waste.
            while is_tight()
                && vacater.step(pool, usize::MAX, |it| !doomed.contains(&it.id))?
                    == Some(Outcome::Done)
            {}
            vacater.start_afresh(pool);
            let Some(source) = self.next_source(&drives(), column_bytes) else {
                return Ok(unreadable);
            };
            for block in blocks_of(pool, source.id)? {
                let mode = block.mode.max(self.lightest);
                if source.doomed || mode != block.mode {
                    match rehouse(pool, &block, mode, &doomed) {
                        Err(error @ Error::BeyondRepair(_)) => unreadable = Some(error),
                        moved => moved?,
                    }
                    pool.tick()?;
                }
                phase.advance(block.payload_bytes as u64)?;
            }
        }
    }
}

/// Moves a block out of the doomed groups.
fn rehouse(pool: &Pool, block: &Block, mode: Mode, doomed: &[GroupId]) -> Result<()> {
    for _ in 0..MAX_TRIES {
        match pool.mover().relocate(block, Move::Repack(mode, doomed))? {
            Outcome::Done => return Ok(()),
            Outcome::Failed => return rescue(pool, block),
            Outcome::NoRoom => free_slots(pool)?,
        }
        // The free slots may all be on too few drives.
        moves::make(pool, &Shape::of(pool, &[]).evening_moves(), &())?;
    }
    Err(Error::Full)
}

/// Finds out why a block couldn't be moved. If it is beyond repair, the frames that can be read
/// needn't stay with those that can't.
fn rescue(pool: &Pool, block: &Block) -> Result<()> {
    let found = pool.checks().block(block.id, false)?;
    if !found.is_some_and(|found| found.lost) {
        let why = "a drive has failed or is full; see `mendfs status`, then run the command again";
        return Err(Error::Unwritable(why.into()));
    }
    pool.mover().rescue_frames(block.id)?;
    let left = pool.view(|state| state.db().block(block.id))?;
    left.map_or(Ok(()), |_| Err(Error::BeyondRepair(block.id)))
}
