//! A pool's health and use of space, from running sums. It scans no blocks, and
//! wakes no drive. The field names are the JSON of docs/json.md, which scripts rely on.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fmt;
use std::sync::atomic::Ordering;

use serde::{Deserialize, Serialize};

use super::datasets::DatasetReport;
use super::encryption::EncryptionStatus;
use super::replication::{PeerStatus, PoolRole};
use super::tolerance::{SharedDisk, is_denied, is_protected, losses_tolerated, shared_disks};
use super::whereabouts::AtPath;
use crate::coding::{Code, Compression, Mode, Redundancy};
use crate::drive::{Condition, Counters, Directory, DiskIdentity, PoolName, SmartHealth, Stage};
use crate::ids::DriveId;
use crate::layout::policy::Policy;
use crate::meta::{Block, BlockCondition, Counter, DriveRow, Group, GroupKind, Limit, Role};
use crate::pool::admin::warnings::{Concern, concerns};
use crate::pool::damage::MAX_COUNTED_BLOCKS;
use crate::pool::members::{Member, SpareStatus};
use crate::pool::state::State;
use crate::pool::{Pool, host_space};
use crate::units::json_path;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Health {
    Healthy,
    /// A drive is lost or is yet to be rebuilt, or some blocks are yet to be mended.
    Degraded,
    /// Data is lost, or a check has found damage and left it.
    Damaged,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DriveState {
    Ok,
    Slow,
    Full,
    Rebuilding,
    Failed,
    Lost,
    Offline,
}

impl fmt::Display for Health {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

impl fmt::Display for DriveState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// Compressed bytes in each mode.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Modes {
    pub l: u64,
    pub m: u64,
    pub h: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DriveStatus {
    pub id: DriveId,
    #[serde(with = "json_path")]
    pub path: OsString,
    pub role: Role,
    pub state: DriveState,
    pub used_bytes: u64,
    /// 0 if it is unknown.
    pub capacity_bytes: u64,
    pub holds_metadata: bool,
    pub read_errors: u64,
    pub write_errors: u64,
    pub checksum_errors: u64,
    pub asleep: bool,
    pub spin_ups: u64,
    pub seconds_asleep: u64,
    /// Since the pool was opened.
    pub bytes_read: u64,
    pub bytes_written: u64,
    /// What keeps this process from the drive's files, through no fault of the drive.
    pub problem: Option<String>,
    /// Why it is out of use, if that is known.
    pub note: Option<String>,
    /// What is at its path now, if it is lost.
    pub at_path: Option<AtPath>,
    /// It is out of use, and the pool has been made safe without it.
    pub protected: bool,
    /// What it lacks of its columns, which patches stand in for.
    pub unfilled_bytes: u64,
    #[serde(flatten)]
    pub disk: DiskIdentity,
    pub smart: Option<SmartHealth>,
    pub temperature_celsius: Option<i64>,
}

impl DriveStatus {
    pub fn is_down(&self) -> bool {
        matches!(
            self.state,
            DriveState::Lost | DriveState::Offline | DriveState::Failed
        )
    }

    pub fn lacks_data(&self) -> bool {
        self.is_down() || self.state == DriveState::Rebuilding
    }
}

/// The job that a daemon is running, and how far its present phase has come.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct JobStatus {
    pub kind: String,
    pub phase: String,
    pub done_bytes: u64,
    pub total_bytes: u64,
    pub seconds_left: Option<u64>,
}

/// A job that the pool is meant to do, and can't just now.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Waiting {
    pub kind: String,
    pub why: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub pool: String,
    pub name: Option<PoolName>,
    pub health: Health,
    /// How many more drives may go now.
    pub tolerates: usize,
    /// How many drives all the data may lose, when none is lost.
    pub redundancy: Redundancy,
    /// Higher while the redundancy is being raised.
    pub redundancy_wanted: Redundancy,
    pub job: Option<JobStatus>,
    pub waiting: Vec<Waiting>,
    /// The time since which everything has been read, in seconds since 1970.
    pub last_scrub: Option<u64>,
    pub read_only: Option<String>,
    pub format: u32,
    pub compression: Compression,
    pub policy: Policy,
    pub code: Code,
    /// That of the next group.
    pub width: usize,
    pub auto_width: bool,
    /// The compressed bytes in the groups of each width.
    pub widths: BTreeMap<String, u64>,
    pub dedicated_parity: bool,
    /// The most file data in a block.
    pub block_bytes: u64,
    /// Inodes of every kind, except the root directory. `None` if the pool is locked.
    pub files: Option<u64>,
    pub encryption: Option<EncryptionStatus>,
    pub logical_bytes: u64,
    pub compressed_bytes: u64,
    /// The part of `logical_bytes` that is in no block yet, and so isn't compressed.
    pub pending_bytes: u64,
    /// Blocks and metadata, on all drives.
    pub raw_bytes: u64,
    pub metadata_bytes: u64,
    /// File bytes that wait on the cache drives.
    pub buffered_bytes: u64,
    pub read_cache_bytes: u64,
    /// Part of `raw_bytes`.
    pub patch_bytes: u64,
    /// The sum of the drives' `unfilled_bytes`.
    pub unfilled_bytes: u64,
    pub snapshots: u64,
    /// What deleting all snapshots would free, as it is stored.
    pub snapshot_bytes: u64,
    pub total_bytes: u64,
    pub available_bytes: u64,
    /// What `fallocate` has set aside, and is yet to be written.
    pub reserved_bytes: u64,
    pub modes: Modes,
    /// The compressed bytes that upkeep will raise to a lighter mode.
    pub unraised_bytes: u64,
    /// An estimate of what rebuilding the fullest drive would read.
    pub repair_read_bytes: u64,
    /// What that rebuild would read if every block were in Mode-H.
    pub raid6_read_bytes: u64,
    pub damaged_blocks: u64,
    pub lost_blocks: u64,
    pub drives: Vec<DriveStatus>,
    pub shared_disks: Vec<SharedDisk>,
    /// `None` if the pool is locked.
    pub role: Option<PoolRole>,
    pub peers: Vec<PeerStatus>,
    pub datasets: Vec<DatasetReport>,
    /// Sentences about what needs a look, though no data is at stake yet.
    pub warnings: Vec<String>,
    /// The same, each with its kind.
    #[serde(skip)]
    pub concerns: Vec<Concern>,
    pub spares: Vec<SpareStatus>,
}

impl Pool {
    pub fn status(&self) -> Status {
        self.drives().check();
        host_space::refresh_if_due(self);
        let mut lost = self.drives().absences();
        lost.retain(|absence| absence.stage == Stage::Lost);
        let look = |row: &DriveRow| {
            self.drives()
                .at_recorded_path(row, &Directory::at(&row.path))
        };
        let at_paths: BTreeMap<DriveId, AtPath> =
            lost.iter().map(|it| (it.row.id, look(&it.row))).collect();
        let datasets = self.datasets().list().unwrap_or_default();
        let state = &*self.state.lock();
        let describe = |it: &Member| drive_status(state, it, at_paths.get(&it.id()).copied());
        let drives: Vec<DriveStatus> = state.members.iter().map(describe).collect();
        let (damaged_blocks, lost_blocks) = count_damage(state);
        let fullest = drives.iter().max_by_key(|drive| drive.used_bytes);
        let (repair_read_bytes, raid6_read_bytes) =
            fullest.map_or((0, 0), |it| repair_reads(state, it.id));
        let cached = state.members.iter().map(|it| it.read_cache().len_bytes());
        let (sums, room, settings) = (state.groups().sums(), state.room(), state.settings);
        let replicas = drives.iter().filter(|drive| drive.holds_metadata).count();
        let metadata_bytes = state.log_budget().len_bytes() * replicas as u64;
        let pending_bytes = state.db.counter(Counter::InlineBytes) + state.dirty.bytes() as u64;
        let [l, m, h] = Mode::ALL.map(|mode| sums.usage.payload_bytes[mode.index()]);
        let unprotected = drives.iter().filter(|drive| !drive.protected);
        let is_safe = health(state, unprotected, damaged_blocks, lost_blocks) == Health::Healthy;
        let health = health(state, drives.iter(), damaged_blocks, lost_blocks);
        let most = state.members.redundancy().losses();
        let tolerates = match losses_tolerated(state, None) {
            _ if is_safe => most,
            Some(more) if lost_blocks == 0 => more.min(most.saturating_sub(1)),
            _ => 0,
        };
        let shared_disks = shared_disks(state);
        let concerns = concerns(state, self.now(), &shared_disks, &datasets);
        Status {
            pool: self.id.to_string(),
            name: state.db.name().unwrap_or_default(),
            health,
            tolerates,
            redundancy: state.members.redundancy(),
            redundancy_wanted: settings.redundancy,
            job: None,
            waiting: Vec::new(),
            last_scrub: state.jobs.last_scrub,
            read_only: state.why_read_only().or_else(|| {
                if state.db.is_replica() {
                    return Some("it is a replica, which only replication changes".into());
                }
                let why = "it was mounted with too few drives; mount it again to write";
                state.gate.awaits_remount().then(|| why.into())
            }),
            format: state.db.features().format_version(),
            compression: settings.compression,
            policy: settings.policy,
            code: settings.code,
            width: state.capacity().next_group_width(),
            auto_width: settings.has_auto_width,
            widths: widths(state),
            dedicated_parity: state.members.dedicated().is_some(),
            block_bytes: settings.block_bytes as u64,
            files: (!self.keys.is_locked())
                .then(|| state.db.counter(Counter::Inodes).saturating_sub(1)),
            encryption: EncryptionStatus::of(state),
            logical_bytes: (sums.usage.live_bytes
                + state.db.counter(Counter::OverlapBytes)
                + pending_bytes)
                .saturating_sub(state.db.counter(Counter::OldBytes)),
            snapshots: state.catalog.count() as u64,
            snapshot_bytes: state.snapshot_bytes(),
            pending_bytes,
            compressed_bytes: l + m + h,
            raw_bytes: sums.usage.raw_bytes + sums.patch_bytes + metadata_bytes,
            patch_bytes: sums.patch_bytes,
            unfilled_bytes: drives.iter().map(|drive| drive.unfilled_bytes).sum(),
            metadata_bytes,
            buffered_bytes: sums.buffered.live_bytes,
            read_cache_bytes: cached.sum(),
            total_bytes: room.total_bytes,
            available_bytes: room.available_bytes,
            reserved_bytes: state.db.counter(Counter::ReservedBytes),
            modes: Modes { l, m, h },
            unraised_bytes: settings.policy.bytes_to_raise(&state.capacity().fill()),
            repair_read_bytes,
            raid6_read_bytes,
            damaged_blocks,
            lost_blocks,
            drives,
            shared_disks,
            datasets,
            role: (!self.keys.is_locked()).then(|| {
                if state.db.is_replica() {
                    PoolRole::Replica
                } else {
                    PoolRole::Primary
                }
            }),
            peers: state
                .db
                .peers()
                .iter()
                .flatten()
                .map(|it| PeerStatus::of(state, it))
                .collect(),
            warnings: concerns.iter().map(|it| it.text.clone()).collect(),
            concerns,
            spares: state.members.spares.clone(),
        }
    }

    pub fn traffic(&self) -> Counters {
        self.state.lock().members.traffic()
    }

    /// Where a job's byte counts start. Reading the metadata counts towards the
    /// first job of a pool that was opened to be checked or repaired.
    pub fn traffic_before_job(&self) -> Counters {
        if self.awaits_its_job.swap(false, Ordering::Relaxed) {
            Counters::default()
        } else {
            self.traffic()
        }
    }
}

/// Healthy means that as many drives as the redundancy may go now.
fn health<'a>(
    state: &State,
    mut drives: impl Iterator<Item = &'a DriveStatus>,
    damaged_blocks: u64,
    lost_blocks: u64,
) -> Health {
    if lost_blocks > 0
        || state.db.failure().is_some()
        || state.damage.has_contradictions()
        || state.members.has_lost_too_many()
        || !state.damage.with_bad_metadata(&state.members).is_empty()
    {
        Health::Damaged
    } else if drives.any(DriveStatus::lacks_data)
        || state.space.safety_awaits_commit()
        || damaged_blocks > 0
        || state.log_budget().lacks_replicas()
        || state.members.iter().any(is_denied)
    {
        Health::Degraded
    } else {
        Health::Healthy
    }
}

fn drive_status(state: &State, member: &Member, at_path: Option<AtPath>) -> DriveStatus {
    let (row, handle) = (member.row(), member.handle());
    let drive_state = match member.condition() {
        _ if member.stage() == Stage::Offline => DriveState::Offline,
        Condition::Lost => DriveState::Lost,
        Condition::Failed => DriveState::Failed,
        _ if state.awaits_rebuild(row.id) => DriveState::Rebuilding,
        condition if condition == Condition::Full || member.is_bypassed() => DriveState::Full,
        _ if handle.is_some_and(|drive| drive.is_slow()) => DriveState::Slow,
        _ => DriveState::Ok,
    };
    let spin = handle.map(|drive| {
        drive.with_spin(|spin, now| (spin.is_asleep(), spin.spin_ups(), spin.time_asleep(now)))
    });
    let (asleep, spin_ups, time_asleep) = spin.unwrap_or_default();
    let (counters, used) = (member.counters(), state.groups().on_drive(row.id));
    // The pool counts a stripe even on a drive that its block skips.
    let really = |bytes: u64| bytes.saturating_sub(used.skipped_bytes);
    let host_bytes = member.host_bytes().map(really);
    DriveStatus {
        id: row.id,
        path: row.path.into(),
        role: row.role,
        state: drive_state,
        used_bytes: really(state.log_budget().used_on(member)),
        capacity_bytes: row.capacity_bytes.or(host_bytes).unwrap_or(0),
        holds_metadata: member.holds_log(),
        read_errors: row.read_errors,
        write_errors: row.write_errors,
        checksum_errors: row.checksum_errors,
        asleep,
        spin_ups,
        seconds_asleep: time_asleep.as_secs(),
        bytes_read: counters.bytes_read,
        bytes_written: counters.bytes_written,
        note: member.note(),
        at_path,
        protected: is_protected(state, member),
        disk: row.disk,
        smart: member.smart.map(|it| it.health),
        temperature_celsius: member
            .smart
            .and_then(|it| it.temperature_celsius)
            .filter(|_| !asleep && !member.is_unreachable()),
        unfilled_bytes: used.unfilled_bytes,
        problem: member.obstacle().map(|obstacle| obstacle.to_string()),
    }
}

fn widths(state: &State) -> BTreeMap<String, u64> {
    let mut widths: BTreeMap<usize, u64> = BTreeMap::new();
    for group in state
        .groups()
        .rows()
        .filter(|it| it.kind != GroupKind::Buffer)
    {
        *widths.entry(group.drives.len()).or_default() +=
            group.usage.payload_bytes.iter().sum::<u64>();
    }
    widths
        .into_iter()
        .map(|(width, bytes)| (width.to_string(), bytes))
        .collect()
}

/// What a drive's rebuild would read: as the blocks are, and if all were in Mode-H.
fn repair_reads(state: &State, drive: DriveId) -> (u64, u64) {
    let (groups, mut sums) = (state.groups().rows(), (0, 0));
    for group in groups.filter(|group| group.drives.contains(&drive)) {
        let ([l, m, h], width) = (group.usage.payload_bytes, group.drives.len());
        let in_column = |mode: Mode, bytes: u64| {
            (bytes as f64 * mode.column_share(group.redundancy, width)) as u64
        };
        sums.0 += in_column(Mode::L, l) + in_column(Mode::M, m) + h;
        sums.1 += l + m + h;
    }
    sums
}

/// How many blocks are known to need mending, and how many to be beyond repair. One that
/// was beyond repair while drives were away only needs mending once they are back.
fn count_damage(state: &State) -> (u64, u64) {
    let (groups, members) = (state.groups(), &state.members);
    let is_lost = |block: &&Block| {
        let is_readable = |group: &Group| block.exposure(members.exposure(group)).is_readable();
        let is_back = block.missing != 0 && groups.row(block.group).is_ok_and(is_readable);
        block.condition == BlockCondition::Lost && !is_back
    };
    let blocks = state.damage.blocks(&state.db, groups, members);
    let lost = blocks.iter().filter(is_lost).count();
    let counted = |blocks: usize| blocks.min(MAX_COUNTED_BLOCKS) as u64;
    let unlisted = usize::from(state.damage.has_overflowed(state.groups()));
    let never_arrived = state.db.lost_extents(Limit::MAX).unwrap_or_default().len();
    (
        counted(blocks.len() - lost + unlisted),
        counted(lost + never_arrived),
    )
}
