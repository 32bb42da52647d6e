//! Making a pool. Everything is checked before anything is written.

use std::collections::BTreeSet;
use std::sync::Arc;

use rustix::fs::FileType;

use super::encryption::NewKeys;
use super::layout_rules::Proposal;
use super::start::{Start, start_writing};
use crate::coding::{Code, Compression, Mode, Redundancy, Scheme};
use crate::drive::{Condition, Drive, DriveHandle, HostSpace, PoolName, check_open_file_limit};
use crate::error::{Error, Result, shown};
use crate::host::Host;
use crate::ids::{DriveId, Ino, PoolId};
use crate::layout::CLASSIC_WIDTHS;
use crate::layout::pairing::SEGMENTS;
use crate::layout::policy::Policy;
use crate::layout::width::{Sizes, WORTHWHILE_GAIN_PERCENT, Width};
use crate::meta::registry::KnownPool;
use crate::meta::{Counter, Db, Inode, Role, Settings, Time};
use crate::pool::Pool;
use crate::pool::gate::Writers;
use crate::pool::journal::Journal;
use crate::pool::members::{
    MAX_CAPACITY_BYTES, MAX_DRIVES, MIN_CAPACITY_BYTES, Member, Members, check_apart,
    check_capacity, check_empty, claim, refuse,
};
use crate::pool::state::State;
use crate::seal::Key;
use crate::units::format_size;

/// The smallest drive gets at least this many slots, so groups can spread evenly.
const MIN_SLOTS: u64 = 128;
/// A pool is sized by its disks, whatever else they hold today. But it must be able to start, so
/// they count as at most this many times as large as what is free.
const MAX_SIZE_PER_FREE: u64 = 16;
const COLUMN_BYTES: std::ops::RangeInclusive<u64> = 64 << 10..=1 << 30;
const LOG_SLACK_BYTES: std::ops::RangeInclusive<u64> = 64 << 10..=64 << 20;

#[derive(Clone, Debug)]
pub struct CreateOptions {
    pub name: Option<PoolName>,
    /// By default 2, or 1 on fewer than four drives.
    pub redundancy: Option<Redundancy>,
    /// By default it is automatic. Where it must be fixed, it is the one up to 8 that holds most.
    pub width: Option<Width>,
    /// None, one for all, one for each data drive, or one for each drive.
    pub capacities: Vec<u64>,
    pub policy: Policy,
    pub code: Code,
    /// P and Q stay on the last two drives.
    pub dedicated_parity: bool,
    pub compression: Compression,
    /// For an encrypted pool.
    pub keys: Option<NewKeys>,
}

/// A new pool, and what its drives' sizes came to.
pub struct Created {
    pub known: KnownPool,
    pub redundancy: Redundancy,
    /// That of the first group.
    pub width: usize,
    pub has_auto_width: bool,
    /// As `df` shows it.
    pub total_bytes: u64,
    /// What the data drives offer together.
    pub drive_bytes: u64,
    /// The part of that which no group of this width can take.
    pub unused_bytes: u64,
    /// The default width, if that would hold more than the one asked for, and how much more.
    pub better_width: Option<(Width, u64)>,
}

impl Default for CreateOptions {
    fn default() -> CreateOptions {
        CreateOptions {
            name: None,
            redundancy: None,
            width: None,
            capacities: Vec::new(),
            policy: Policy::Adaptive,
            code: Code::Rs,
            dedicated_parity: false,
            compression: Compression::default(),
            keys: None,
        }
    }
}

impl CreateOptions {
    fn proposal(&self, drives: usize, caches: usize) -> Proposal {
        let default = if drives < 4 {
            Redundancy::ONE
        } else {
            Redundancy::TWO
        };
        Proposal {
            redundancy: self.redundancy.unwrap_or(default),
            width: Width::Auto,
            policy: self.policy,
            code: self.code,
            dedicated_parity: self.dedicated_parity,
            data_drives: drives,
            has_caches: caches > 0,
        }
    }

    fn check(&self, drives: usize, caches: usize) -> Result<()> {
        let (all, given) = (drives + caches, self.capacities.len());
        let why = if drives == 1 && self.redundancy.is_none() {
            "a pool on one directory survives no loss; name one directory on each drive, or give --redundancy 0".into()
        } else if all > MAX_DRIVES {
            format!("a pool has at most {MAX_DRIVES} drives; {all} given")
        } else if ![0, 1, drives, all].contains(&given) {
            format!("{given} capacities for {drives} drives; give one for all, or one for each")
        } else {
            let proposal = self.proposal(drives, caches);
            let any_fixed = proposal
                .classic_feature()
                .map(|_| Width::Fixed(*CLASSIC_WIDTHS.start()));
            let width = self.width.or(any_fixed).unwrap_or(Width::Auto);
            Proposal { width, ..proposal }.check()?;
            let mut capacities = self.capacities.iter().copied();
            return capacities.try_for_each(check_capacity);
        };
        refuse(why)
    }

    fn capacity_of(&self, index: usize) -> Option<u64> {
        let index = if self.capacities.len() == 1 { 0 } else { index };
        self.capacities.get(index).copied()
    }

    /// Columns, blocks and logs all scale down for small drives.
    fn settings(
        &self,
        redundancy: Redundancy,
        width: Width,
        smallest_bytes: u64,
        smallest_data_bytes: u64,
    ) -> Settings {
        let share = |bytes: u64, parts: u64, limits: std::ops::RangeInclusive<u64>| -> u64 {
            let share_bytes = (bytes / parts).clamp(*limits.start(), *limits.end());
            1 << share_bytes.ilog2()
        };
        let mut column_bytes = share(smallest_data_bytes, MIN_SLOTS, COLUMN_BYTES);
        let mut block_bytes = (column_bytes / 2).min(Settings::MAX_BLOCK_BYTES as u64);
        if let (Policy::Paper, Width::Fixed(width)) = (self.policy, width) {
            // A side of a segment is one Mode-H column of a block that doesn't compress.
            let (sides, data_columns) =
                (2 * SEGMENTS as u64, redundancy.data_columns(width) as u64);
            let longest_side_bytes = Settings::MAX_BLOCK_BYTES as u64 / data_columns / 4096 * 4096;
            let side_bytes = (column_bytes / sides).clamp(4096, longest_side_bytes);
            let scheme = Scheme::new(Mode::H, self.code, redundancy, width);
            block_bytes = scheme.map_or(0, |scheme| scheme.max_payload(side_bytes)) as u64;
            column_bytes = side_bytes * sides;
        }
        let settings = Settings {
            redundancy,
            least_redundancy: redundancy,
            width: 0,
            has_auto_width: false,
            policy: self.policy,
            code: self.code,
            column_bytes,
            block_bytes: block_bytes as usize,
            log_slack_bytes: share(smallest_bytes, 256, LOG_SLACK_BYTES),
            compression: self.compression,
            tightest: self.compression,
            snapshots: Default::default(),
        };
        settings.with_width(width)
    }
}

/// What each directory could hold now, and what it could if its host held nothing else.
fn sizes(handles: &[Arc<DriveHandle>], options: &CreateOptions) -> Result<(Vec<u64>, Vec<u64>)> {
    let ask = |handle: &Arc<DriveHandle>| handle.drive.space().map_err(Error::at(handle.path()));
    let hosts: Vec<HostSpace> = handles.iter().map(ask).collect::<Result<_>>()?;
    let (mut free, mut sizes): (Vec<u64>, Vec<u64>) = Default::default();
    for (index, host) in hosts.iter().enumerate() {
        let shares_it = |other: &&HostSpace| other.backing.filesystem == host.backing.filesystem;
        let sharers = hosts.iter().filter(shares_it).count() as u64;
        let share_bytes = host.available_bytes / sharers;
        if share_bytes < MIN_CAPACITY_BYTES {
            let path = shown(handles[index].path());
            let least = format_size(MIN_CAPACITY_BYTES);
            return refuse(format!(
                "{path} has less than {least} free; free some space, or name another directory"
            ));
        }
        let capacity_bytes = options.capacity_of(index).unwrap_or(MAX_CAPACITY_BYTES);
        free.push(share_bytes.min(capacity_bytes));
        sizes.push(
            (host.size_bytes / sharers)
                .max(share_bytes)
                .min(capacity_bytes),
        );
    }
    let disks: BTreeSet<u64> = hosts.iter().map(|host| host.backing.disk).collect();
    if disks.len() < hosts.len() {
        log::warn!(
            "some of these directories share a device, so one failure would take them all; free space that they share counts once"
        );
    }
    Ok((free, sizes))
}

/// The metadata of an empty pool, but for its drives' rows.
fn first_rows(settings: Settings, drives: usize, now: Time) -> Result<Db> {
    let mut db = Db::in_memory()?;
    db.put(&settings)?;
    db.put(&Inode {
        ino: Ino::ROOT,
        mode: FileType::Directory.as_raw_mode() | 0o755,
        uid: rustix::process::geteuid().as_raw(),
        gid: rustix::process::getegid().as_raw(),
        nlink: 2,
        parent: Ino::ROOT,
        atime: now,
        mtime: now,
        ctime: now,
        btime: Some(now),
        ..Inode::default()
    })?;
    db.set_counter(Counter::LastIno, Ino::ROOT.0);
    db.set_counter(Counter::Inodes, 1);
    db.set_counter(Counter::LastDrive, drives as u64);
    Ok(db)
}

/// Makes a pool of empty directories, and leaves it closed. If it fails before the first
/// commit, it empties them again.
pub fn create(
    drives: &[Arc<dyn Drive>],
    caches: &[Arc<dyn Drive>],
    options: &CreateOptions,
    host: &Host,
) -> Result<Created> {
    options.check(drives.len(), caches.len())?;
    check_open_file_limit(drives.len() + caches.len())?;
    let open = |drive: &Arc<dyn Drive>| DriveHandle::new(drive.clone(), host);
    let handles: Vec<Arc<DriveHandle>> = drives.iter().chain(caches).map(open).collect();
    for (index, handle) in handles.iter().enumerate() {
        check_apart(handle, &handles[..index])?;
        check_empty(handle)?;
    }
    let (free, sizes) = sizes(&handles, options)?;
    let proposal = options.proposal(drives.len(), caches.len());
    let data = Sizes {
        bytes: &sizes[..drives.len()],
        dedicated_parity: options.dedicated_parity,
        densest_mode: options.policy.fixed_mode().unwrap_or(Mode::H),
        redundancy: proposal.redundancy,
    };
    let best_width = proposal
        .classic_feature()
        .map_or(Width::Auto, |_| Width::Fixed(data.best_width()));
    let width = options.width.unwrap_or(best_width);
    let mut roomiest: Vec<u64> = free[..drives.len()].to_vec();
    roomiest.sort_unstable_by(|a, b| b.cmp(a));
    let most_bytes = roomiest[proposal.redundancy.losses()].saturating_mul(MAX_SIZE_PER_FREE);
    let smallest = |sizes: &[u64]| sizes.iter().copied().fold(most_bytes, u64::min);
    let settings = options.settings(
        proposal.redundancy,
        width,
        smallest(&sizes),
        smallest(data.bytes),
    );
    for handle in &handles {
        claim(handle, None)?;
        check_empty(handle)?;
    }

    let mut rng = fastrand::Rng::with_seed(!host.seed);
    let mut members = Members::new(&settings);
    for (index, handle) in handles.iter().enumerate() {
        let role = match drives.len().checked_sub(index) {
            None | Some(0) => Role::Cache,
            Some(2) if options.dedicated_parity => Role::P,
            Some(1) if options.dedicated_parity => Role::Q,
            Some(_) => Role::Data,
        };
        let (id, capacity_bytes) = (DriveId(index as u32 + 1), options.capacity_of(index));
        let member = Member::new(id, rng.u64(..), role, capacity_bytes, handle.clone());
        members.insert(member);
    }
    let mut db = first_rows(settings, handles.len(), host.clock.wall().into())?;
    options.name.map_or(Ok(()), |name| db.put_name(name))?;
    let id = PoolId(rng.u128(..));
    let keys = db.keys().clone();
    if let Some(new) = &options.keys {
        let (block, ring) = new.open(None)?;
        db.set_counter(Counter::LogKey, ring.current().into());
        keys.set_block(block);
        keys.set_ring(ring);
    }
    let state = State::new(db, members, Writers::Job, host)?;
    let mut journal = Journal::new(id, Key::random(), &keys, host);
    journal.set_name(options.name);
    let pool = Arc::new_cyclic(|me| Pool::new(me, id, host, state, journal));
    pool.refresh_host_space();
    let started = start_writing(&pool, Start::Clean);
    let unwritable = handles.iter().find(|it| it.condition() != Condition::Good);
    let started = unwritable.map_or(started, |handle| {
        handle.obstacle().map_or(Ok(()), Err)?;
        refuse(format!(
            "can't write to {}; check its permissions and its disk",
            shown(handle.path())
        ))
    });
    if let Err(error) = started {
        // The directories were empty, so all that they hold now is this pool's, and may be deleted.
        for handle in &handles {
            for file in handle.files().unwrap_or_default() {
                let _ = handle.drive.remove(file);
            }
        }
        return Err(error);
    }
    let data_bytes = data.data_bytes(width);
    let gained_bytes = data.data_bytes(best_width).saturating_sub(data_bytes);
    let known = pool.journal.lock().roll(&pool.state).present;
    let created = Created {
        known,
        redundancy: settings.redundancy,
        width: pool.view(|state| state.capacity().next_group_width()),
        has_auto_width: settings.has_auto_width,
        total_bytes: pool.room().total_bytes,
        drive_bytes: data.bytes.iter().sum(),
        unused_bytes: data.unused_bytes(width),
        better_width: (gained_bytes > data_bytes / 100 * WORTHWHILE_GAIN_PERCENT)
            .then_some((best_width, gained_bytes)),
    };
    pool.close().map(|()| created)
}
