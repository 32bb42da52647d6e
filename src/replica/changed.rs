//! The inodes that differ between two versions of the tree, in rising order and in bounded memory.

use super::description::{NOTHING, look};
use crate::error::Result;
use crate::ids::Ino;
use crate::meta::{ChangedInodes, Version};
use crate::pool::Pool;

/// Up to so many changes are found by an index, and sorted. More are found by passing over every
/// inode, which then costs little beside sending them.
const MAX_SORTED: usize = 1 << 20;

pub struct Changed<'a> {
    pool: &'a Pool,
    versions: [Version; 2],
    ready: std::vec::IntoIter<Ino>,
    /// Where the pass over every inode goes on, if there is one.
    pass_from: Option<Ino>,
}

impl<'a> Changed<'a> {
    /// Those from `first` on. The versions may come in either order.
    pub fn new(pool: &'a Pool, versions: [Version; 2], first: Ino) -> Result<Changed<'a>> {
        let sorted = sorted(pool, versions, first)?;
        Ok(Changed {
            pool,
            versions,
            pass_from: sorted.is_none().then_some(first),
            ready: sorted.unwrap_or_default().into_iter(),
        })
    }

    pub fn next(&mut self) -> Result<Option<Ino>> {
        while self.ready.len() == 0
            && let Some(first) = self.pass_from
        {
            let (page, next) = look(self.pool, self.versions, |db| {
                db.differing_inodes(self.versions, first)
            })?;
            (self.ready, self.pass_from) = (page.into_iter(), next);
        }
        Ok(self.ready.next())
    }
}

/// `None` if the index can't give them all, or they are too many.
fn sorted(pool: &Pool, versions: [Version; 2], first: Ino) -> Result<Option<Vec<Ino>>> {
    let (earlier, later) = match versions {
        _ if versions.contains(&NOTHING) => return Ok(None),
        [Version::Snapshot(one), Version::Snapshot(other)] => {
            (one.min(other), Version::Snapshot(one.max(other)))
        }
        [Version::Snapshot(id), Version::Live] | [Version::Live, Version::Snapshot(id)] => {
            (id, Version::Live)
        }
        [Version::Live, Version::Live] => return Ok(Some(Vec::new())),
    };
    let (mut cursor, mut all) = (ChangedInodes::between(earlier, later), Vec::<Ino>::new());
    while let Some(page) = look(pool, versions, |db| cursor.next_page(db))? {
        all.extend(page.into_iter().filter(|ino| *ino >= first));
        if all.len() > MAX_SORTED {
            return Ok(None);
        }
    }
    all.sort_unstable();
    all.dedup();
    Ok(Some(all))
}
