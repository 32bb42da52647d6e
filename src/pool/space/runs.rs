//! Keeping each large file in long runs, also when several are written at once.
//!
//! Best fit would deal their blocks out in turn, and reading one file would then take a seek for
//! each block. So each such file claims the room for its next few blocks. A claim is only a
//! preference among these files: it reserves nothing, and any other block may take the room.

use std::ops::Range;
use std::time::Duration;

use super::sums::GroupSpace;
use crate::ids::{GroupId, Ino};

const MAX_FILES: usize = 32;
const FORGET_AFTER: Duration = Duration::from_secs(30);

/// The rest of a file's run.
pub type Claim = (GroupId, Range<u64>);

struct Writer {
    ino: Ino,
    last_block: Duration,
    claim: Option<Claim>,
}

/// The files that have lately filled whole blocks, the latest last.
#[derive(Default)]
pub struct Runs(Vec<Writer>);

impl Runs {
    /// Takes a file out of the list. Returns its claim, and whether another file has filled a block
    /// since it did.
    pub fn take(&mut self, ino: Ino, now: Duration) -> (Option<Claim>, bool) {
        self.0.retain(|it| now < it.last_block + FORGET_AFTER);
        let index = self.0.iter().position(|it| it.ino == ino);
        let claim = index.and_then(|index| self.0.remove(index).claim);
        (claim, index.is_some_and(|index| index < self.0.len()))
    }

    pub fn note_block(&mut self, ino: Ino, claim: Option<Claim>, now: Duration) {
        self.0.drain(..self.0.len().saturating_sub(MAX_FILES - 1));
        self.0.push(Writer {
            ino,
            last_block: now,
            claim,
        });
    }

    /// The parts of a group's gaps that no file claims.
    pub fn unclaimed(&self, group: &GroupSpace) -> Vec<Range<u64>> {
        let mut parts: Vec<Range<u64>> = group.map.iter().flat_map(|map| map.gaps()).collect();
        let claims = self.0.iter().flat_map(|writer| &writer.claim);
        for (_, claim) in claims.filter(|(id, it)| *id == group.row.id && !it.is_empty()) {
            let around = |it: &Range<u64>| {
                [
                    it.start..it.end.min(claim.start),
                    it.start.max(claim.end)..it.end,
                ]
            };
            parts = parts
                .iter()
                .flat_map(around)
                .filter(|it| !it.is_empty())
                .collect();
        }
        parts
    }
}
