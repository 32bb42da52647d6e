//! What `fsck` checks of the metadata: that no rows contradict each other.

use super::chain::Chain;
use super::schema::Fields;
use super::workspace::Workspace;
use super::{Block, Counter, Db, Limit, Tally};
use crate::error::{Error, Result};
use crate::ids::BlockId;
use crate::seal::Keys;

const MAX_OF_A_KIND: usize = 20;
const PAGE_BLOCKS: Limit = Limit::new(1024);

/// Each query finds rows that contradict others, and scans to do so.
const CONTRADICTIONS: [(&str, &str); 12] = [
    (
        "an entry names missing inode",
        "SELECT ino FROM entries WHERE ino NOT IN (SELECT ino FROM inodes)
         UNION SELECT parent FROM entries WHERE parent NOT IN (SELECT ino FROM inodes)",
    ),
    (
        "the link count is wrong in inode",
        "SELECT ino FROM inodes LEFT JOIN (SELECT ino, count(*) AS names FROM entries GROUP BY ino) USING (ino)
         WHERE mode >> 12 != 4 AND nlink != coalesce(names, 0)",
    ),
    (
        "data lies beyond the end of inode",
        "SELECT DISTINCT ino FROM extents LEFT JOIN inodes USING (ino)
         WHERE start + len > coalesce(size, 0) AND NOT coalesce(truncating, 0)",
    ),
    (
        "an extent names missing block",
        "SELECT block FROM (SELECT block FROM extents UNION SELECT block FROM old_extents)
         WHERE block != 0 AND block NOT IN (SELECT id FROM blocks)",
    ),
    (
        "the count of live bytes is wrong in block",
        "SELECT id FROM blocks WHERE live + overlap != (SELECT total(len) FROM extents WHERE block = blocks.id)
         + (SELECT total(len) FROM old_extents WHERE block = blocks.id)",
    ),
    (
        "no snapshot has the old rows of inode",
        "SELECT DISTINCT ino FROM (SELECT ino, born, died FROM old_extents UNION ALL SELECT ino, born, died FROM old_inodes
         UNION ALL SELECT ino, born, died FROM old_entries UNION ALL SELECT ino, born, died FROM old_xattrs)
         WHERE NOT EXISTS (SELECT 1 FROM snapshots WHERE id > born AND id <= died)
         AND NOT EXISTS (SELECT 1 FROM snapshots WHERE deleted)",
    ),
    (
        "a block lies in missing group",
        "SELECT DISTINCT grp FROM blocks WHERE grp NOT IN (SELECT id FROM groups)",
    ),
    (
        "the sums are wrong in group",
        "SELECT id FROM groups WHERE (live, l + m + h)
         != (SELECT total(live), total(payload) FROM blocks WHERE grp = groups.id)",
    ),
    (
        "the patches or covered columns are wrong in group",
        "SELECT id FROM groups WHERE patches != (SELECT count(*) FROM blocks WHERE grp = groups.id AND patch_at != 0)
         UNION SELECT grp FROM blocks JOIN groups ON groups.id = grp
         WHERE covered & ~skipped & ~iif(patch_at != 0, 1 << patched >> 1, 0) != 0",
    ),
    (
        "the reserved room is wrong in inode",
        "SELECT ino FROM (SELECT ino, reserved AS bytes FROM inodes WHERE reserved != 0
         UNION ALL SELECT ino, start - stop FROM reservations) GROUP BY ino HAVING sum(bytes) != 0",
    ),
    (
        "the sums are wrong in dataset",
        "SELECT id FROM datasets LEFT JOIN (SELECT dataset AS id, count(*) AS inodes,
         sum((min(allocated, size) + reserved + 4095) / 4096 * 4096
         + 1024 * iif(mode & 0xf000 = 0x4000, 1, max(nlink, 1))
         + 16 * (SELECT total(length(name) + length(value)) FROM xattrs WHERE ino = inodes.ino)) AS bytes
         FROM inodes WHERE dataset != 0 GROUP BY dataset) USING (id)
         WHERE (used, files) != (coalesce(bytes, 0), coalesce(inodes, 0))",
    ),
    (
        // A queue of inodes to settle has the counters from 1 << 59 on, and 1 << 24 is a hidden row's `born`.
        "its directory has another dataset than inode",
        "SELECT it.ino FROM entries JOIN inodes AS it USING (ino) JOIN inodes AS above ON above.ino = entries.parent
         WHERE EXISTS (SELECT 1 FROM inodes WHERE dataset != 0)
         AND NOT EXISTS (SELECT 1 FROM counters WHERE id >= 1 << 59 AND id < 1 << 60)
         AND it.dataset != 1 AND it.ino NOT IN (SELECT top FROM datasets) AND above.nlink != 0
         AND (it.dataset, it.treatment, it.born = 1 << 24, entries.born = 1 << 24)
         != (above.dataset, above.treatment, above.treatment & 1, above.treatment & 1)",
    ),
];

/// Each counter, and the query that must give its value.
const SUMS: [(Counter, &str); 7] = [
    (
        Counter::OldKeyBytes,
        "SELECT coalesce(sum(payload), 0) FROM blocks WHERE sealed_by != coalesce((SELECT value FROM counters WHERE id = 37), 0)",
    ),
    (
        Counter::ReservedInL,
        "SELECT coalesce(sum(reserved), 0) FROM inodes WHERE treatment & 6 = 2",
    ),
    (
        Counter::ReservedInM,
        "SELECT coalesce(sum(reserved), 0) FROM inodes WHERE treatment & 6 = 4",
    ),
    (
        Counter::ReservedBytes,
        "SELECT coalesce(sum(stop - start), 0) FROM reservations",
    ),
    (
        Counter::OldBytes,
        "SELECT coalesce(sum(len), 0) FROM old_extents",
    ),
    (
        Counter::OverlapBytes,
        "SELECT coalesce(sum(overlap), 0) FROM blocks",
    ),
    (
        Counter::HeldBytes,
        "SELECT coalesce(sum(payload * held / logical), 0) FROM blocks",
    ),
];

impl Db {
    /// Loads `chain` into a database of its own, and returns the contradictions in that.
    pub fn contradictions_in(
        chain: &Chain,
        keys: &Keys,
        scratch: Option<Workspace>,
    ) -> Result<Vec<String>> {
        let fill = |db: &mut Db| {
            chain.read(|changes| db.replay(changes))?;
            db.end_replay()?;
            db.contradictions()
        };
        Db::load(scratch, keys, |_, _| None, fill).map(|(_, found)| found)
    }

    /// Scans every table for rows that contradict each other, and describes the first few. Each
    /// shared block must have been recounted or marked as uncounted, as a commit does.
    pub fn contradictions(&self) -> Result<Vec<String>> {
        self.store_recent()?;
        let mut found: Vec<String> = Vec::new();
        for (what, query) in CONTRADICTIONS {
            // In the middle of a step, a replica's live tree has only some of its names.
            if self.step().is_some() && query.contains(" entries") {
                continue;
            }
            let describe = |row: &mut Fields<'_>| Some(format!("{what} {}", row.int::<u64>()?));
            match self.scan(&format!("{query} LIMIT {MAX_OF_A_KIND}"), [], describe) {
                Err(Error::Locked) => {}
                rows => found.extend(rows?),
            }
        }
        if self.keys().is_locked() {
            return Ok(found);
        }
        for (counter, query) in SUMS {
            if self.scan(query, [], |row| row.int::<u64>())? != [self.counter(counter)] {
                found.push(format!("the sum in counter {} is wrong", counter as usize));
            }
        }
        let describe = |id: BlockId| format!("the count of shared bytes is wrong in block {id}");
        let miscounted = self.miscounted_blocks()?.into_iter();
        found.extend(miscounted.take(MAX_OF_A_KIND).map(describe));
        Ok(found)
    }

    fn miscounted_blocks(&self) -> Result<Vec<BlockId>> {
        let (mut found, mut after): (Vec<BlockId>, BlockId) = Default::default();
        loop {
            let page: Vec<Block> = self.blocks_after(after, PAGE_BLOCKS)?;
            for block in &page {
                let mut tally = Tally::new(block.id);
                while !tally.advance(self, &mut 1)? {}
                let (stored, counted) = (
                    block.coverage(),
                    tally.coverage(block.coverage().named_bytes()),
                );
                if counted != stored && !self.is_uncounted(block.id)? {
                    found.push(block.id);
                }
            }
            match page.last() {
                Some(last) if found.len() < MAX_OF_A_KIND => after = last.id,
                _ => return Ok(found),
            }
        }
    }
}
