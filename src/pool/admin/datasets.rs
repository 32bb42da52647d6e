//! Making, changing, removing and listing datasets. Each change is one row and one inode, which the
//! rest of the tree then follows.

use std::ffi::OsString;

use serde::{Deserialize, Serialize};

use crate::coding::Compression;
use crate::error::{Error, Result};
use crate::ids::{DatasetId, Ino};
use crate::layout::policy::Policy;
use crate::meta::{Counter, Dataset, DatasetSettings, Inode, Queue, Settings, Version};
use crate::pool::Pool;
use crate::pool::commit::{lock_for_change, settle_step};
use crate::pool::dataset_table::{MAX_DATASET_DEPTH, MAX_DATASETS};
use crate::pool::file::Tree;
use crate::pool::space::Need;
use crate::pool::state::State;
use crate::units::{format_size, json_path};

/// New values for some of a dataset's settings. `None` keeps one, and `Some([None])` clears it.
/// The arrays tell those two apart in JSON.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DatasetChange {
    pub quota_bytes: Option<[Option<u64>; 1]>,
    pub skips_snapshots: Option<bool>,
    pub compression: Option<[Option<Compression>; 1]>,
    pub policy: Option<[Option<Policy>; 1]>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum DatasetCommand {
    Create(DatasetChange),
    Set(DatasetChange),
    Remove,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DatasetReport {
    /// From the pool's root.
    #[serde(with = "json_path")]
    pub path: OsString,
    /// With the datasets in it.
    pub used_bytes: u64,
    pub files: u64,
    pub quota_bytes: Option<u64>,
    /// `on`, or `off` if it or a dataset around it says so.
    pub snapshots: String,
    pub compression: Option<Compression>,
    pub policy: Option<Policy>,
    /// Some inodes are yet to follow a change of the datasets, so the sums may still move.
    pub counting: bool,
    #[serde(skip)]
    pub top: Ino,
}

/// What a tree holds that is to become a dataset.
#[derive(Default)]
pub struct Contents {
    pub datasets: Vec<DatasetId>,
    /// Of the files that are in none of those.
    pub own_bytes: u64,
}

pub struct Datasets<'a> {
    pool: &'a Pool,
}

impl Pool {
    pub fn datasets(&self) -> Datasets<'_> {
        Datasets { pool: self }
    }
}

fn refused<T>(why: impl Into<String>) -> Result<T> {
    Err(Error::Refused(why.into()))
}

/// Refuses a dataset's policy that can't go with the pool's.
pub(super) fn check_policies(pool: Policy, dataset: Option<Policy>) -> Result<()> {
    match (pool, dataset) {
        (_, Some(Policy::Paper)) => {
            refused("policy paper is for whole pools; give a dataset l, m, h or adaptive")
        }
        (Policy::Paper, Some(_)) => refused(
            "a pool under policy paper chooses the mode of every block, so no dataset may have a policy; use policy=inherit",
        ),
        (Policy::L | Policy::M | Policy::H, Some(Policy::Adaptive)) => refused(format!(
            "a dataset can be adaptive only in a pool that is, and not under policy {pool}; give it l, m, h or inherit"
        )),
        _ => Ok(()),
    }
}

/// Refuses a mode in which the data that a dataset has would no longer fit.
fn check_fits(state: &State, used_bytes: u64, top: &Inode, policy: Option<Policy>) -> Result<()> {
    let Some(mode) = policy.and_then(Policy::fixed_mode) else {
        return Ok(());
    };
    let more_bytes =
        state
            .capacity()
            .room_to_change(used_bytes, top.treatment.style.mode, Some(mode));
    match state.room().available_bytes {
        left_bytes if more_bytes > left_bytes => refused(format!(
            "its data may take {} more in Mode-{mode}, and the pool has {} left; delete some, or add a drive",
            format_size(more_bytes),
            format_size(left_bytes)
        )),
        _ => Ok(()),
    }
}

/// The dataset as it would be, or why it can't. Its id is `NONE` if it is new.
fn changed(state: &mut State, top: &Inode, command: DatasetCommand) -> Result<Dataset> {
    state.check_primary()?;
    state.check_no_rollback()?;
    let (mut dataset, change) = match (command, state.datasets.at(top.ino).copied()) {
        (DatasetCommand::Create(_), Some(_)) => {
            return refused("it is a dataset already; `mendfs dataset set` changes its settings");
        }
        (DatasetCommand::Create(change), None) => (new_dataset(state, top)?, change),
        (_, None) => return refused("it is not a dataset; `mendfs dataset list` names them"),
        (DatasetCommand::Set(change), Some(dataset)) => (dataset, change),
        (DatasetCommand::Remove, Some(dataset)) => return Ok(dataset),
    };
    let old = dataset.settings;
    let new = DatasetSettings {
        quota_bytes: change.quota_bytes.map_or(old.quota_bytes, |[it]| it),
        skips_snapshots: change.skips_snapshots.unwrap_or(old.skips_snapshots),
        compression: change.compression.map_or(old.compression, |[it]| it),
        policy: change.policy.map_or(old.policy, |[it]| it),
    };
    let is_in_hidden = state
        .db
        .inode(top.parent)?
        .is_some_and(|it| it.treatment.skips_snapshots);
    if change.skips_snapshots == Some(false) && is_in_hidden {
        return refused(
            "it lies in a dataset with snapshots=off, which snapshots show empty; move it out of that first",
        );
    }
    check_policies(state.settings.policy, new.policy)?;
    check_fits(
        state,
        state.datasets.total(dataset.id).used_bytes,
        top,
        new.policy,
    )?;
    dataset.settings = new;
    Ok(dataset)
}

fn new_dataset(state: &mut State, top: &Inode) -> Result<Dataset> {
    if top.ino == Ino::ROOT {
        return refused(
            "it is the pool's root; `mendfs set` changes the settings of the whole pool",
        );
    } else if state.datasets.iter().len() >= MAX_DATASETS {
        return refused(format!(
            "a pool may have at most {MAX_DATASETS} datasets; first remove one"
        ));
    }
    let parent = Tree::new(state, Need::Nothing).dataset_of(top.ino)?;
    Ok(Dataset {
        top: top.ino,
        parent,
        ..Dataset::default()
    })
}

fn directory(state: &State, ino: Ino) -> Result<Inode> {
    let found = state
        .db
        .inode(ino)?
        .filter(|it| it.is_directory() && it.nlink > 0);
    found.map_or_else(|| refused("it was removed meanwhile"), Ok)
}

impl Datasets<'_> {
    /// Refuses what [`Datasets::change`] would, and changes nothing.
    pub fn validate(&self, top: Ino, command: DatasetCommand) -> Result<()> {
        let state: &mut State = &mut *self.pool.lock_writable()?;
        changed(state, &directory(state, top)?, command).map(drop)
    }

    /// Refuses a new dataset that would lie too deep, or whose data wouldn't fit under its policy.
    pub fn check_new(&self, top: Ino, change: DatasetChange, contents: &Contents) -> Result<()> {
        let inner = &contents.datasets;
        self.pool.view(|state| {
            let follows = |id: &&DatasetId| {
                state
                    .datasets
                    .get(**id)
                    .is_some_and(|it| it.settings.policy.is_none())
            };
            let inner_bytes: u64 = inner
                .iter()
                .filter(follows)
                .map(|id| state.datasets.total(*id).used_bytes)
                .sum();
            let policy = change.policy.and_then(|[it]| it);
            check_fits(
                state,
                contents.own_bytes + inner_bytes,
                &directory(state, top)?,
                policy,
            )
        })?;
        let depth = self.pool.view_tree(Version::Live, |tree| {
            let below = inner.iter().map(|id| tree.datasets().height(*id)).max();
            Ok(tree.datasets().around(tree.dataset_of(top)?).count() + 1 + below.unwrap_or(0))
        })?;
        match depth {
            ..=MAX_DATASET_DEPTH => Ok(()),
            _ => refused(format!(
                "at most {MAX_DATASET_DEPTH} datasets may lie one in another"
            )),
        }
    }

    /// It is durable with the next commit. [`Error::Crowded`] means that the log needs room first.
    pub fn change(&self, top: Ino, command: DatasetCommand) -> Result<()> {
        let state: &mut State = &mut *lock_for_change(self.pool, Need::OldRows)?;
        if !state.capacity().admits(Need::OldRows) {
            return Err(Error::Crowded);
        }
        let mut top = directory(state, top)?;
        let mut dataset = changed(state, &top, command)?;
        if dataset.id == DatasetId::NONE {
            dataset.id = DatasetId(DatasetId::SEVERAL.0 + state.db.add(Counter::LastDataset, 1));
        }
        match command {
            DatasetCommand::Remove => state.datasets.remove(&mut state.db, dataset.id)?,
            _ => state.datasets.put(&mut state.db, dataset)?,
        }
        let tightest = dataset
            .settings
            .compression
            .unwrap_or(Compression::Off)
            .max(state.settings.tightest);
        state.set_settings(Settings {
            tightest,
            ..state.settings
        })?;
        let (mut tree, parent) = (Tree::new(state, Need::OldRows), top.parent);
        tree.adopt(&mut top, parent)?;
        // Storing it also when only the quota has changed gives the next replication a step to send.
        tree.put(&top)
    }

    /// Lets a few more inodes follow a change. Returns whether there were any.
    pub fn settle_step(&self) -> Result<bool> {
        settle_step(self.pool)
    }

    /// By path.
    pub fn list(&self) -> Result<Vec<DatasetReport>> {
        let mut reports: Vec<DatasetReport> = self.pool.view(|state| -> Result<_> {
            let datasets = &state.datasets;
            let counting = !datasets.is_empty() && state.db.first_in(Queue::Settle)?.is_some();
            let describe = |it: &Dataset| {
                let skips = datasets.around(it.id).any(|it| it.settings.skips_snapshots);
                DatasetReport {
                    path: OsString::new(),
                    used_bytes: datasets.total(it.id).used_bytes,
                    files: datasets.total(it.id).files,
                    quota_bytes: it.settings.quota_bytes,
                    snapshots: if skips { "off" } else { "on" }.into(),
                    compression: it.settings.compression,
                    policy: it.settings.policy,
                    counting,
                    top: it.top,
                }
            };
            Ok(datasets.iter().map(describe).collect())
        })?;
        let mut paths = self.pool.paths(Version::Live);
        for report in &mut reports {
            report.path = paths.of_inode(report.top)?.unwrap_or_default();
        }
        // One that a rollback is about to delete has no path.
        reports.retain(|report| !report.path.is_empty());
        reports.sort_by(|a, b| a.path.cmp(&b.path));
        Ok(reports)
    }
}
