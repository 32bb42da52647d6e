//! The digests by which two pools compare a snapshot. It passes over every inode, so it owes
//! nothing to the index that a step's diff relies on.

use super::changed::Changed;
use super::description::{Description, NOTHING, Sum, Summer};
use super::protocol::Depth;
use super::send::read_range;
use crate::error::Result;
use crate::ids::{Ino, SnapshotId};
use crate::meta::Version;
use crate::pool::{Pool, Watch};

const PAGE_INODES: usize = 1024;

pub struct Verifier<'a> {
    pool: &'a Pool,
    version: Version,
    depth: Depth,
    inodes: Changed<'a>,
}

impl<'a> Verifier<'a> {
    pub fn new(pool: &'a Pool, snapshot: SnapshotId, depth: Depth) -> Result<Verifier<'a>> {
        let version = Version::Snapshot(snapshot);
        let inodes = Changed::new(pool, [NOTHING, version], Ino::ROOT)?;
        Ok(Verifier {
            pool,
            version,
            depth,
            inodes,
        })
    }

    /// The next inodes' digests, of which there are none only at the end. An inode with data that
    /// can't be read has `None`.
    pub fn next_page(&mut self, watch: &dyn Watch) -> Result<Vec<(Ino, Option<Sum>)>> {
        let mut page = Vec::new();
        while page.len() < PAGE_INODES
            && let Some(ino) = self.inodes.next()?
        {
            if let Some(description) = Description::of(self.pool, self.version, ino)? {
                page.push((ino, self.sum(&description, watch)?));
            }
        }
        Ok(page)
    }

    fn sum(&self, description: &Description, watch: &dyn Watch) -> Result<Option<Sum>> {
        let (mut summer, mut data) = (Summer::new(description), Some(blake3::Hasher::new()));
        let file = (description.inode.ino, description.data_bytes());
        description.for_each_part((self.pool, self.version), |part| {
            summer.add(part.clone());
            if let Some(hasher) = data.as_mut().filter(|_| self.depth == Depth::Data) {
                match read_range(self.pool, self.version, file, part)? {
                    Some(bytes) => _ = hasher.update(&bytes),
                    None => data = None,
                }
            }
            watch.report("verifying", 0, 0)
        })?;
        Ok(data.map(|data| summer.finish(data.finalize().as_bytes())))
    }
}
