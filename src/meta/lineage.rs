//! Whether a set of drives and a log are of one history. Nothing here does I/O.
//!
//! Each epoch has a random tag. The log lists the tags of its history, and a label gets one only
//! once a commit has made it durable. So a label whose tag the log lacks proves that there is a
//! later commit, or that a copy of the pool has gone its own way.

use super::log::Tip;
use super::optional::Optional;
use super::schema::{Fields, Row, TableId};
use crate::coding::Redundancy;
use crate::drive::Generation;
use crate::drive::label::Tag;
use crate::wire::{Reader, Writer};

/// The log lists this many epochs. A label from before a full list is taken to be of this history.
pub const KEPT_EPOCHS: usize = 4096;

/// A log, and an offset in it.
pub type Position = (Generation, u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Epoch {
    pub tag: Tag,
    /// If this epoch began a new log: where the commits before it ended.
    pub follows: Option<Position>,
}

impl Epoch {
    /// Whether a log that ends with `last` has two or more commits that this epoch didn't start
    /// from. One proves nothing, as a crash may have left it on a drive that was then absent. But a
    /// second is written only once the first is on enough drives, and an opening finds one of those.
    fn has_missed(&self, last: &Tip) -> bool {
        let Some((generation, end)) = self.follows else {
            return false;
        };
        let first_unknown = if last.at.generation == generation {
            end
        } else {
            last.header.checkpoint_bytes
        };
        last.at.generation >= generation
            && last.at.generation.epoch < self.tag.epoch
            && last.at.offset > first_unknown
    }
}

impl Row for Epoch {
    const TABLE: TableId = TableId::Epochs;

    fn write(&self, out: &mut Writer) {
        let Tag {
            epoch,
            random,
            seconds,
        } = self.tag;
        out.int(epoch).int(random).int(seconds);
    }

    fn write_optional(&self, out: &mut Optional<'_>) {
        if let Some((generation, end)) = self.follows {
            let mut position = Writer::default();
            generation.write(&mut position);
            out.bytes(0, &position.int(end).0);
        }
    }

    fn read(fields: &mut Fields<'_>) -> Option<Epoch> {
        let tag = Tag {
            epoch: fields.int().filter(|epoch| *epoch < u64::MAX / 2)?,
            random: fields.int()?,
            seconds: fields.int()?,
        };
        let mut position = Reader(fields.bytes()?);
        let follows = Generation::read(&mut position).zip(position.int());
        Some(Epoch { tag, follows })
    }
}

/// How a drive compares with what the log says of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Standing {
    #[default]
    Current,
    /// An earlier opening found that it lacks data, and it has yet to be brought up to date.
    Stale,
    /// Its label is older than the one that it was last given, so it is a copy of the drive.
    Outdated,
    /// The drive is not a member of the pool.
    Outsider,
}

/// What one drive shows of the history that it took part in.
#[derive(Clone, Debug, Default)]
pub struct Witness {
    pub tag: Tag,
    /// The last commit of each of the drive's logs, except the log that the metadata was read from.
    /// They are ignored if the drive has the last epoch's tag.
    pub last_commits: Vec<Tip>,
    /// The drive's copy of a log that was read goes on with other commits than most copies do.
    pub has_forked: bool,
    pub standing: Standing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kinship {
    /// The log has every commit that the drive has seen.
    Ancestor,
    /// The drive has seen an epoch after the log's last.
    Later,
    /// The drive is of another history.
    Diverged,
}

/// The verdict on a log and the drives that are there. The pool is written only if they agree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Agreement {
    Agreed,
    /// Some drive is of another history.
    Split,
    /// Some drive has seen a commit that is in none of the logs.
    LogIsOld,
    /// So many drives are older copies that they may be a backup, which an opening would overwrite.
    TooManyCopies,
}

/// The epochs that a log lists, oldest first.
#[derive(Clone, Debug, Default)]
pub struct Lineage(pub Vec<Epoch>);

impl Lineage {
    pub fn last_tag(&self) -> Tag {
        self.0.last().map_or(Tag::NONE, |epoch| epoch.tag)
    }

    pub fn last_epoch(&self) -> u64 {
        self.last_tag().epoch
    }

    pub fn includes(&self, tag: Tag) -> bool {
        let is_forgotten = self.0.len() >= KEPT_EPOCHS && tag.epoch < self.0[0].tag.epoch;
        tag == Tag::NONE || is_forgotten || self.0.iter().any(|epoch| epoch.tag == tag)
    }

    pub fn kinship(&self, drive: &Witness) -> Kinship {
        // Only epochs after the drive's tag count, since a drive that took part in an epoch may
        // still hold logs which that epoch gave up.
        let mut unseen = self
            .0
            .iter()
            .filter(|epoch| epoch.tag.epoch > drive.tag.epoch);
        let went_on = unseen.any(|epoch| drive.last_commits.iter().any(|it| epoch.has_missed(it)));
        if drive.has_forked || went_on {
            Kinship::Diverged
        } else if self.includes(drive.tag) {
            Kinship::Ancestor
        } else if drive.tag.epoch > self.last_epoch() {
            Kinship::Later
        } else {
            Kinship::Diverged
        }
    }

    /// `losses` counts the drives that are absent, and that the pool wasn't protected from.
    pub fn judge(&self, drives: &[Witness], redundancy: Redundancy, losses: usize) -> Agreement {
        let any = |kinship: Kinship| drives.iter().any(|drive| self.kinship(drive) == kinship);
        let count = |standing: Standing| drives.iter().filter(|it| it.standing == standing).count();
        let (outdated, current) = (count(Standing::Outdated), count(Standing::Current));
        // One older copy is always within what its own pool can lose, even if that is a mirror.
        let are_too_many = !redundancy.survives(outdated + count(Standing::Stale) + losses)
            || outdated >= current.max(2);
        if any(Kinship::Diverged) {
            Agreement::Split
        } else if any(Kinship::Later) {
            Agreement::LogIsOld
        } else if outdated > 0 && are_too_many {
            Agreement::TooManyCopies
        } else {
            Agreement::Agreed
        }
    }
}

#[cfg(test)]
mod tests;
