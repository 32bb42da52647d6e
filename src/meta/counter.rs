//! The pool's counters.

use super::counter_ids::{SCATTERED_IDS, SETTLE_IDS};

/// Numbers that change so often that their rows are written only at a commit. Their order is part
/// of the on-disk format.
#[derive(Clone, Copy, Debug)]
pub enum Counter {
    LastIno,
    LastCookie,
    LastBlock,
    LastGroup,
    LastDrive,
    /// How many inodes exist.
    Inodes,
    /// File bytes that live in the metadata rather than in blocks.
    InlineBytes,
    /// The group at which an interrupted scrub goes on.
    ScrubGroup,
    /// The drive that was added last.
    JoinedDrive,
    /// The token of the drive that was removed last.
    RetiredToken,
    /// A checksum of the path by which that drive was named when it was removed.
    RetiredPath,
    /// Blocks with ids up to this one were cut before the block size changed, or before `paper`
    /// became the policy.
    LastMisfitBlock,
    /// The feature flags that rows may use, and that a program needs to read the pool.
    FeaturesToRead,
    /// The feature flags that rows may use, and that a program needs to write to the pool.
    FeaturesToWrite,
    /// Groups up to this one await the sweep: their columns may take room that no block uses.
    LastUnsweptGroup,
    /// 1 if the next mount should go on with a scrub.
    IsScrubbing,
    /// The change of drives that the next mount should go on with, or 0.
    ChangeKind,
    ChangeArgument,
    /// 1 plus a time, in seconds since 1970, after which all data has been read. 0 for none.
    LastScrub,
    LastSnapshot,
    /// The newest snapshot that hasn't been deleted, or 0.
    NewestSnapshot,
    /// The lengths of the old extents, added up.
    OldBytes,
    /// The sum of the blocks' overlaps.
    OverlapBytes,
    /// The bytes that only snapshots need, summed over the blocks and measured after compression.
    HeldBytes,
    /// 1 plus the seconds since 1970 at which the interrupted scrub began. 0 if there is no such
    /// scrub, or if it has had to skip a drive.
    ScrubBegan,
    /// The working drive that the one added last was to replace, or 0.
    JoinedFor,
    /// The dead bytes, measured after compression, that compaction may fail to give back. Blocks
    /// that earlier releases left partly dead may be missing from this sum.
    DoubtfulBytes,
    /// The snapshot that an unfinished rollback goes back to, or 0.
    RollbackTo,
    /// The snapshot that was taken as that rollback began.
    RollbackFrom,
    /// 1 if the `RollbackFrom` snapshot is to be deleted when the rollback ends.
    RollbackDiscards,
    /// The rollback's nameless directory, whose `target` is the path that is rolled back.
    RollbackScaffold,
    /// The third drive that a spread does without, or 0.
    ThirdToSpread,
    LastDataset,
    /// The sum of the inodes' reserved bytes.
    ReservedBytes,
    /// The parts of that in files that are kept in Mode-L, and in Mode-M.
    ReservedInL,
    ReservedInM,
    /// A random number that names the last commit of an encrypted pool.
    Section,
    /// The master key that `OldKeyBytes` goes by, and the one with which the log was last written anew.
    DataKey,
    LogKey,
    /// The payload of the blocks that are under any other key than `DataKey`.
    OldKeyBytes,
    /// 1 if inode numbers may have been given out and forgotten, and a locked opening couldn't skip them.
    MustSkipInos,
    /// 1 if the pool is a replica.
    IsReplica,
    /// The [`Step`](super::Step) that a replica is receiving. There is none if its inode is 0.
    StepIno,
    StepOffset,
    StepBase,
    StepUidLow,
    StepUidHigh,
}

impl Counter {
    /// Those that tell of the tree, and so are sealed in an encrypted pool.
    const SEALED: [Counter; 22] = {
        use Counter::*;
        [
            LastIno,
            LastCookie,
            Inodes,
            InlineBytes,
            LastSnapshot,
            NewestSnapshot,
            OldBytes,
            RollbackTo,
            RollbackFrom,
            RollbackDiscards,
            RollbackScaffold,
            LastDataset,
            ReservedBytes,
            ReservedInL,
            ReservedInM,
            Section,
            IsReplica,
            StepIno,
            StepOffset,
            StepBase,
            StepUidLow,
            StepUidHigh,
        ]
    };

    pub(super) fn is_sealed(id: u64) -> bool {
        Counter::SEALED.iter().any(|it| *it as u64 == id)
            || (SETTLE_IDS.start..SCATTERED_IDS.end).contains(&id)
    }
}

pub(super) const COUNTERS: usize = Counter::StepUidHigh as usize + 1;
