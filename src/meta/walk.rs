//! Going through the extents that name one block, a page at a time.
//!
//! A block may have any number of them, since every copy adds one. They come in the order of
//! their first bytes in the block, and the longest first. So a walk that only wants to know
//! which bytes are named can pass over all the copies of one extent with a single seek.
//!
//! The lock may be let go between two pages. Cutting or copying an extent never makes one that
//! starts earlier in the block, so such a walk misses no byte that is still named at its end.

use super::schema::{TableId, sql};
use super::{Counter, Db, Extent, Limit};
use crate::error::Result;
use crate::ids::BlockId;

/// Where an extent starts in its block: its first frame's position, and the bytes that it skips.
type Start = [i64; 2];

fn start_of(extent: &Extent) -> Start {
    extent
        .address()
        .map_or([0; 2], |first| [sql(first.position), sql(first.offset)])
}

/// Where a walk goes on in one table.
#[derive(Clone, Copy)]
enum Place {
    At(Start),
    /// Among the extents with this start, after the one with this length, inode, offset and `died`.
    After(Start, [i64; 4]),
}

impl Place {
    fn past([position, skip]: Start) -> Place {
        Place::At([position, skip + 1])
    }

    fn after(extent: &Extent) -> Place {
        let died = extent.life.died.unwrap_or_default();
        let key = [extent.len_bytes as u64, extent.ino.0, extent.start, died.0];
        Place::After(start_of(extent), key.map(sql))
    }
}

#[derive(Clone)]
pub struct BlockWalk {
    block: BlockId,
    /// Where the walk goes on among the live extents and among the old ones. `None` at the end.
    places: Option<[Place; 2]>,
}

impl BlockWalk {
    /// With [`Extent::INLINE`] as the block, it walks the inline extents.
    pub fn new(block: BlockId) -> BlockWalk {
        BlockWalk {
            block,
            places: Some([Place::At([0; 2]); 2]),
        }
    }

    pub fn block(&self) -> BlockId {
        self.block
    }

    pub fn is_done(&self) -> bool {
        self.places.is_none()
    }

    /// The next extents: up to `limit` live ones, and as many old ones.
    pub fn next_page(&mut self, db: &Db, limit: Limit) -> Result<Vec<Extent>> {
        self.next_longest(db, limit, |_| false)
    }

    /// Like [`BlockWalk::next_page`], but it may pass over an extent once it has given one that
    /// `stands_in` for it: one with the same start that is no shorter, and also live or also old.
    pub fn next_longest(
        &mut self,
        db: &Db,
        limit: Limit,
        stands_in: impl Fn(&Extent) -> bool,
    ) -> Result<Vec<Extent>> {
        let Some([live, old]) = self.places else {
            return Ok(Vec::new());
        };
        let mut pages = [self.read(db, TableId::Extents, live, limit)?, Vec::new()];
        if db.counter(Counter::OldBytes) > 0 {
            pages[1] = self.read(db, TableId::OldExtents, old, limit)?;
        }
        // A full page may stop short of extents that start before the other page's last. So both
        // pages are cut at the earliest start at which a full one ends.
        let is_full = |page: &Vec<Extent>| page.len() == limit.rows();
        let full = pages.iter().filter(|page| is_full(page));
        let known = full.filter_map(|page| page.last().map(start_of)).min();
        self.places = known.map(|known| {
            pages.each_mut().map(|page| {
                page.retain(|extent| start_of(extent) <= known);
                let has_stand_in = page.iter().any(|it| start_of(it) == known && stands_in(it));
                match page.last() {
                    Some(last) if is_full(page) && !has_stand_in => Place::after(last),
                    _ => Place::past(known),
                }
            })
        });
        let [mut found, old] = pages;
        found.extend(old);
        found.sort_by_key(start_of);
        Ok(found)
    }

    fn read(&self, db: &Db, table: TableId, place: Place, limit: Limit) -> Result<Vec<Extent>> {
        let (died, by_death) = match table {
            TableId::Extents => ("0", ""),
            _ => ("died", ", died DESC"),
        };
        let (name, fields) = (table.name(), &TableId::Extents.statements().fields);
        let query = |filter: &str| {
            format!(
                "SELECT {fields}, {died} FROM {name} INDEXED BY {name}_by_block
                 WHERE block = ?1 AND {filter}
                 ORDER BY position, skip, len DESC, ino DESC, start DESC{by_death} LIMIT ?4"
            )
        };
        let block = sql(self.block.0);
        match place {
            Place::At([position, skip]) => {
                let query = query("(position, skip) >= (?2, ?3)");
                db.rows(&query, [block, position, skip, limit.sql()])
            }
            Place::After([position, skip], [len, ino, start, death]) => {
                let query = query(&format!(
                    "position = ?2 AND skip = ?3 AND (len, ino, start, {died}) < (?5, ?6, ?7, ?8)"
                ));
                let params = [block, position, skip, limit.sql(), len, ino, start, death];
                let mut page: Vec<Extent> = db.rows(&query, params)?;
                let next = Place::past([position, skip]);
                page.extend(self.read(db, table, next, limit.less(page.len()))?);
                Ok(page)
            }
        }
    }
}
