//! The room that a drive holds on its host, so that other files can't take it.
//!
//! There are two [`Hold`]s. A write that finds the host full is given some of that
//! room and tried again; the room is taken back once the host has any. Neither may
//! make the drive exceed its capacity, so both give way to the logs as those grow.
//!
//! All that does I/O here runs in the drive's write queue.

use std::collections::BTreeMap;
use std::io;

use parking_lot::Mutex;

use super::{Cause, Drive, DriveFile};

const PAGE_BYTES: u64 = 4096;
/// How far a log is written ahead with zeros: a quarter of its length, within these.
const AHEAD_BYTES: std::ops::RangeInclusive<u64> = 32 << 10..=MAX_AHEAD_BYTES;
pub const MAX_AHEAD_BYTES: u64 = 1 << 20;
/// The reserve holds this much besides a share of the log: two labels, or a few commits.
const BASE_BYTES: u64 = 32 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hold {
    /// For data that `write` has accepted. It goes when the drive is closed.
    Dirty,
    /// For the next checkpoint and some commits, so that deleting always works. It is
    /// the file `reserve`, and stays while the pool is closed.
    Log,
}

/// How much of each [`Hold`] a drive has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Held {
    pub dirty_bytes: u64,
    pub log_bytes: u64,
    /// What its logs and mirrors take, with any that is being begun and the zeros written ahead.
    pub in_logs_bytes: u64,
}

/// What the pool asks a drive to hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Wanted {
    pub dirty_bytes: u64,
    /// The length of the log with its bases, if the drive holds any of them.
    pub log_bytes: u64,
    /// The most that logs and holds may take together, under a capacity.
    pub limit_bytes: Option<u64>,
}

#[derive(Default)]
struct Ledger {
    /// `None` until the pool starts writing.
    wanted: Option<Wanted>,
    dirty_bytes: u64,
    log_bytes: u64,
    /// The host has no way to hold room for dirty data.
    holds_no_dirty: bool,
    /// The length of each log file, zeros included.
    logs: BTreeMap<DriveFile, u64>,
    /// The host has refused a write, and hasn't since given all the room wanted.
    ran_out: bool,
    /// The host's free space when it was last asked, less what has been written since.
    available_bytes: u64,
}

impl Ledger {
    fn held(&mut self, hold: Hold) -> &mut u64 {
        match hold {
            Hold::Dirty => &mut self.dirty_bytes,
            Hold::Log => &mut self.log_bytes,
        }
    }

    /// What the capacity leaves besides the logs.
    fn allowed_bytes(&self) -> u64 {
        let limit_bytes = self.wanted.and_then(|wanted| wanted.limit_bytes);
        limit_bytes
            .unwrap_or(u64::MAX)
            .saturating_sub(self.logs.values().sum())
    }

    fn target_bytes(&self, hold: Hold) -> u64 {
        let Some(wanted) = self.wanted else { return 0 };
        // A checkpoint is never longer than the log that it replaces.
        let longest_bytes = self.logs.values().copied().fold(wanted.log_bytes, u64::max);
        let for_log = (BASE_BYTES + longest_bytes / 2 * 3).min(self.allowed_bytes());
        let target_bytes = match hold {
            Hold::Log => for_log,
            Hold::Dirty if self.holds_no_dirty => 0,
            Hold::Dirty => wanted.dirty_bytes.min(self.allowed_bytes() - for_log),
        };
        target_bytes / PAGE_BYTES * PAGE_BYTES
    }

    fn is_short(&self) -> bool {
        self.log_bytes < self.target_bytes(Hold::Log)
            || self.dirty_bytes < self.target_bytes(Hold::Dirty)
    }
}

#[derive(Default)]
pub struct Reserve(Mutex<Ledger>);

impl Reserve {
    pub fn want(&self, wanted: Wanted) {
        self.0.lock().wanted = Some(wanted);
    }

    pub fn held_bytes(&self, hold: Hold) -> u64 {
        *self.0.lock().held(hold)
    }

    /// Whether the host has no room, whatever `statfs` says: btrfs counts room that
    /// it can't give, and a quota doesn't show at all.
    pub fn has_run_out(&self) -> bool {
        self.0.lock().ran_out
    }

    pub(super) fn needs_adjusting(&self) -> bool {
        let ledger = self.0.lock();
        ledger.wanted.is_some()
            && (ledger.ran_out
                || ledger.is_short()
                || ledger.log_bytes > 2 * ledger.target_bytes(Hold::Log))
    }

    pub(super) fn in_logs_bytes(&self) -> u64 {
        self.0.lock().logs.values().sum()
    }

    /// What the drive's mirrors of the log take.
    pub fn mirror_bytes(&self) -> u64 {
        let ledger = self.0.lock();
        let mirrors = ledger
            .logs
            .iter()
            .filter(|(file, _)| matches!(file, DriveFile::Mirror(_)));
        mirrors.map(|(_, len_bytes)| len_bytes).sum()
    }

    /// Zero for a file that is no log.
    pub(super) fn log_bytes(&self, file: DriveFile) -> u64 {
        self.0.lock().logs.get(&file).copied().unwrap_or(0)
    }

    /// Notes the length that a file has, or is about to have.
    pub(super) fn note_length(&self, file: DriveFile, len_bytes: u64) {
        let mut ledger = self.0.lock();
        match file {
            DriveFile::Log(_) | DriveFile::Mirror(_) if len_bytes == 0 => {
                ledger.logs.remove(&file);
            }
            DriveFile::Log(_) | DriveFile::Mirror(_) => _ = ledger.logs.insert(file, len_bytes),
            DriveFile::Reserve => ledger.log_bytes = len_bytes,
            _ => {}
        }
    }

    /// Notes that a log will reach `end`. Returns how many zeros should follow, so
    /// that syncing the next few records changes no metadata of the host.
    pub(super) fn extend_log(&self, file: DriveFile, end: u64, ahead: bool) -> usize {
        let mut ledger = self.0.lock();
        if ledger.logs.get(&file).is_some_and(|len| *len >= end) {
            return 0;
        }
        ledger.logs.insert(file, end);
        let wished_bytes = (end / 4).clamp(*AHEAD_BYTES.start(), *AHEAD_BYTES.end());
        let zeros_bytes = if ahead && !ledger.ran_out {
            wished_bytes.min(ledger.allowed_bytes() / 8) / PAGE_BYTES * PAGE_BYTES
        } else {
            0
        };
        ledger.logs.insert(file, end + zeros_bytes);
        zeros_bytes as usize
    }

    fn shrink(&self, drive: &dyn Drive, hold: Hold, len_bytes: u64) -> io::Result<()> {
        // First, so that the room is never counted both as held and as free.
        *self.0.lock().held(hold) = len_bytes;
        drive.hold(hold, len_bytes).map(drop)
    }

    /// Gives up whatever the capacity no longer has room for. Call it before each write.
    pub(super) fn make_way(&self, drive: &dyn Drive) -> io::Result<()> {
        for hold in [Hold::Dirty, Hold::Log] {
            let mut ledger = self.0.lock();
            let is_over = ledger.dirty_bytes + ledger.log_bytes > ledger.allowed_bytes();
            let target_bytes = ledger.target_bytes(hold);
            if is_over && *ledger.held(hold) > target_bytes {
                drop(ledger);
                self.shrink(drive, hold, target_bytes)?;
            }
        }
        Ok(())
    }

    pub(super) fn note_available(&self, available_bytes: u64) {
        self.0.lock().available_bytes = available_bytes;
    }

    /// Call it before writing data. A host such as ext4 lets root go on writing into the blocks that
    /// it reserves, and so never refuses a write that the held room was meant for. That room is
    /// freed here instead, or the pool would outgrow what a new disk of the same size offers.
    pub(super) fn spare_roots_blocks(&self, drive: &dyn Drive, file: DriveFile, len_bytes: u64) {
        let mut ledger = self.0.lock();
        let may_be_short = ledger.available_bytes < len_bytes && ledger.dirty_bytes > 0;
        ledger.available_bytes = ledger.available_bytes.saturating_sub(len_bytes);
        drop(ledger);
        if may_be_short && let Ok(host) = drive.space() {
            self.note_available(host.available_bytes.saturating_sub(len_bytes));
            if host.available_bytes < len_bytes {
                self.release_for(drive, file, len_bytes);
            }
        }
    }

    /// Frees room for a write that the host refused. False if there is none for it.
    pub(super) fn release_for(&self, drive: &dyn Drive, file: DriveFile, len_bytes: u64) -> bool {
        self.0.lock().ran_out = true;
        let holds: &[Hold] = match file {
            DriveFile::Label(_) | DriveFile::Log(_) => &[Hold::Dirty, Hold::Log],
            DriveFile::Column(_) | DriveFile::Patches(_) => &[Hold::Dirty],
            DriveFile::Mirror(_) | DriveFile::Cache(_) | DriveFile::Reserve => &[],
        };
        let Some(&hold) = holds.iter().find(|hold| self.held_bytes(**hold) > 0) else {
            return false;
        };
        let held_bytes = self.held_bytes(hold);
        let kept_bytes = held_bytes.saturating_sub(len_bytes.max(held_bytes / 8).max(PAGE_BYTES));
        self.shrink(drive, hold, kept_bytes / PAGE_BYTES * PAGE_BYTES)
            .is_ok()
    }

    /// Brings both holds as near to their targets as the host allows.
    pub(super) fn adjust(&self, drive: &dyn Drive) -> io::Result<()> {
        let target_bytes = |hold| self.0.lock().target_bytes(hold);
        // One may grow into the room that the other gives up, so shrinking comes first.
        for hold in [Hold::Dirty, Hold::Log] {
            let target_bytes = target_bytes(hold);
            if self.held_bytes(hold) > target_bytes {
                self.shrink(drive, hold, target_bytes)?;
            }
        }
        let mut is_refused = false;
        for hold in [Hold::Log, Hold::Dirty] {
            let target_bytes = target_bytes(hold);
            if self.held_bytes(hold) < target_bytes {
                is_refused |= !self.grow(drive, hold, target_bytes)?;
            }
        }
        self.0.lock().ran_out &= is_refused;
        Ok(())
    }

    /// False if the host hadn't room for all of it.
    fn grow(&self, drive: &dyn Drive, hold: Hold, target_bytes: u64) -> io::Result<bool> {
        // The host is asked again before the next write, as this takes some of its room.
        self.note_available(0);
        let held_bytes = self.held_bytes(hold);
        let available_bytes = drive.space()?.available_bytes / PAGE_BYTES * PAGE_BYTES;
        let len_bytes = target_bytes.min(held_bytes.saturating_add(available_bytes));
        if len_bytes == held_bytes {
            return Ok(false);
        }
        match drive.hold(hold, len_bytes) {
            Ok(now_bytes) => {
                let mut ledger = self.0.lock();
                *ledger.held(hold) = now_bytes;
                ledger.holds_no_dirty |= hold == Hold::Dirty && now_bytes == 0;
                Ok(len_bytes == target_bytes)
            }
            // It may have got a part, which nothing would count.
            Err(error) if Cause::of(&error) == Cause::NoRoom => {
                self.0.lock().ran_out = true;
                self.shrink(drive, hold, held_bytes).map(|()| false)
            }
            Err(error) => Err(error),
        }
    }
}
