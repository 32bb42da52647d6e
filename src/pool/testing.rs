//! Members and space for unit tests. Their drives are paths that don't exist.

use rustix::io::Errno;

use super::members::{Member, Members};
use super::space::{Allocator, BlockTable, Capacity, Space};
use crate::coding::{Code, Redundancy};
use crate::drive::{Directory, DriveHandle};
use crate::host::Host;
use crate::ids::DriveId;
use crate::layout::policy::Policy;
use crate::layout::width::Width;
use crate::meta::{Db, Role, Settings};

pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;

/// Data drives of these capacities, numbered from 1, and then so many cache drives.
pub fn members(capacities: &[u64], caches: usize) -> Members {
    let host = Host {
        threads: false,
        ..Host::default()
    };
    let data = capacities.iter().map(|bytes| (Role::Data, *bytes));
    let mut members = Members::default();
    for (id, (role, bytes)) in (1..).zip(data.chain(vec![(Role::Cache, GIB); caches])) {
        let handle = DriveHandle::new(Directory::at(format!("/dev/null/{id}")), &host);
        members.insert(Member::new(DriveId(id), 0, role, Some(bytes), handle));
    }
    members
}

pub fn lose(members: &Members, drives: &[u32]) {
    for id in drives {
        members
            .readable(DriveId(*id))
            .unwrap()
            .fail(&Errno::IO.into());
    }
}

pub struct SpaceRig {
    db: Db,
    settings: Settings,
    rng: fastrand::Rng,
    pub members: Members,
    pub space: Space,
}

impl SpaceRig {
    pub fn new(capacities: &[u64], width: usize) -> SpaceRig {
        let mut rig = SpaceRig {
            db: Db::in_memory().unwrap(),
            settings: Settings {
                redundancy: Default::default(),
                least_redundancy: Default::default(),
                width,
                has_auto_width: false,
                policy: Policy::Adaptive,
                compression: Default::default(),
                tightest: Default::default(),
                snapshots: Default::default(),
                code: Code::Rs,
                column_bytes: 8 * MIB,
                block_bytes: 4 * MIB as usize,
                log_slack_bytes: 4 * MIB,
            },
            rng: fastrand::Rng::with_seed(1),
            members: members(capacities, 0),
            space: Space::default(),
        };
        rig.refresh();
        rig
    }

    pub fn with_auto_width(mut self, redundancy: Redundancy) -> SpaceRig {
        self.settings = Settings {
            redundancy,
            ..self.settings.with_width(Width::Auto)
        };
        self.refresh();
        self
    }

    pub fn refresh(&mut self) {
        self.space.refresh(&self.settings, &mut self.members);
    }

    pub fn capacity(&self, dirty_bytes: u64) -> Capacity<'_> {
        self.space
            .capacity(&self.settings, &self.members, dirty_bytes as usize, 0)
    }

    pub fn allocator(&mut self) -> Allocator<'_> {
        Allocator::new(
            &mut self.db,
            &self.settings,
            &mut self.members,
            &mut self.space,
            &mut self.rng,
            0,
        )
    }

    pub fn blocks(&mut self) -> BlockTable<'_> {
        BlockTable::new(&mut self.db, &self.settings, &mut self.space)
    }
}
