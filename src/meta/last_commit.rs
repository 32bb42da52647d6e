//! The last commit that this machine made to a pool.
//!
//! Labels don't change during a mount. So after a crash, nothing on the drives tells the newest log
//! from a copy that was made during that mount, and only this file does. It isn't synced: if it has
//! an earlier commit or none, such a copy goes unnoticed, but no good log is refused.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::lineage::Position;
use super::log::Tip;
use crate::coding::checksum;
use crate::drive::Generation;
use crate::drive::label::Tag;
use crate::ids::PoolId;
use crate::wire::{Reader, Writer};

pub(super) fn path(state_dir: &Path, pool: PoolId) -> PathBuf {
    state_dir.join(pool.to_string()).join("last-commit")
}

/// A checksum that fails if the position is torn, or is read with another epoch's tag.
fn seal(tag: Tag, position: &[u8]) -> u64 {
    checksum(tag.random, position)
}

#[derive(Default)]
pub struct LastCommit(Option<File>);

impl LastCommit {
    /// Records `tip`. Errors are ignored, since an out-of-date file does no harm.
    pub fn save(&mut self, state_dir: &Path, tag: Tag, tip: Tip) {
        if self.0.is_none() {
            let mut options = File::options();
            options.write(true).create(true).mode(0o600);
            self.0 = options.open(path(state_dir, tip.at.pool)).ok();
        }
        let (mut position, mut out) = (Writer::default(), Writer::default());
        tip.at.generation.write(&mut position);
        position.int(tip.at.offset);
        out.bytes(&position.0).word(seal(tag, &position.0));
        if let Some(file) = &self.0 {
            _ = file.write_all_at(&out.0, 0);
        }
    }

    /// The position of the last commit, if that was made in the epoch that has this tag.
    pub fn load(state_dir: &Path, pool: PoolId, tag: Tag) -> Option<Position> {
        let bytes = fs::read(path(state_dir, pool)).ok()?;
        let mut fields = Reader(&bytes);
        let mut position = Reader(fields.bytes()?);
        (fields.word()? == seal(tag, position.0)).then_some(())?;
        Generation::read(&mut position).zip(position.int())
    }
}
