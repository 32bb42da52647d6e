//! Datasets' rows, and the queues of the inodes that are yet to follow a change of one.

use serde::{Deserialize, Serialize};

use super::counter_ids::{POSTPONED_IDS, RESTYLE_IDS, SETTLE_IDS};
use super::inode::Treatment;
use super::schema::{Fields, Row, TableId, place_in, sql};
use super::settings::POLICIES;
use super::style::Style;
use super::{Db, Entry, Limit};
use crate::coding::Compression;
use crate::error::Result;
use crate::ids::{DatasetId, Ino, SnapshotId};
use crate::layout::policy::Policy;
use crate::wire::Writer;

/// What the owner has set. Where that is nothing, the dataset follows the one around it, or the pool.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DatasetSettings {
    pub quota_bytes: Option<u64>,
    pub skips_snapshots: bool,
    pub compression: Option<Compression>,
    pub policy: Option<Policy>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Dataset {
    pub id: DatasetId,
    /// Its directory.
    pub top: Ino,
    /// The dataset around it.
    pub parent: DatasetId,
    pub settings: DatasetSettings,
    /// Sums over its own inodes, and not over those of the datasets in it.
    pub used_bytes: u64,
    pub files: u64,
}

impl Dataset {
    /// The treatment of its tree, if the directory above has `outer`.
    pub fn treatment(&self, outer: Treatment) -> Treatment {
        let own = self.settings;
        Treatment {
            dataset: self.id,
            skips_snapshots: own.skips_snapshots || outer.skips_snapshots,
            style: Style {
                compression: own.compression.or(outer.style.compression),
                mode: own.policy.map_or(outer.style.mode, Policy::fixed_mode),
            },
        }
    }
}

impl Row for Dataset {
    const TABLE: TableId = TableId::Datasets;

    fn write(&self, out: &mut Writer) {
        let own = self.settings;
        let style = Style {
            compression: own.compression,
            mode: None,
        };
        out.int(self.id.0).int(self.top.0).int(self.parent.0);
        out.int(own.quota_bytes.unwrap_or(0))
            .int(own.skips_snapshots)
            .int(style.to_number())
            .int(own.policy.map_or(0, |it| place_in(&POLICIES, it) + 1));
        out.int(self.used_bytes).int(self.files);
    }

    fn read(fields: &mut Fields<'_>) -> Option<Dataset> {
        Some(Dataset {
            id: DatasetId(fields.int()?),
            top: Ino(fields.int()?),
            parent: DatasetId(fields.int()?),
            settings: DatasetSettings {
                quota_bytes: Some(fields.int()?).filter(|bytes| *bytes > 0),
                skips_snapshots: fields.one_of(&[false, true])?,
                compression: Style::from_number(fields.int()?)?.compression,
                policy: match fields.int::<usize>()?.checked_sub(1) {
                    Some(place) => Some(*POLICIES.get(place)?),
                    None => None,
                },
            },
            used_bytes: fields.int()?,
            files: fields.int()?,
        })
    }
}

/// A list of inodes, each with the place up to which its work is done.
#[derive(Clone, Copy, Debug)]
pub enum Queue {
    /// Directories whose entries after a cookie may not have their treatment yet, and files whose
    /// extents from an offset on may not be as hidden from snapshots as the file is.
    Settle,
    /// Files whose blocks from an offset on may not have the file's style.
    Restyle,
    /// Those of them that have had to wait for room, and so come after all the others.
    Postponed,
}

impl Queue {
    fn ids(self) -> std::ops::Range<u64> {
        match self {
            Queue::Settle => SETTLE_IDS,
            Queue::Restyle => RESTYLE_IDS,
            Queue::Postponed => POSTPONED_IDS,
        }
    }
}

impl Db {
    pub fn datasets(&self) -> Result<Vec<Dataset>> {
        let query = "SELECT * FROM datasets WHERE id > 0 ORDER BY id LIMIT ?";
        self.rows(query, [Limit::MAX.sql()])
    }

    pub fn delete_dataset(&mut self, id: DatasetId) -> Result<()> {
        self.delete(TableId::Datasets, |key| _ = key.int(id.0))
    }

    pub fn first_in(&self, queue: Queue) -> Result<Option<(Ino, u64)>> {
        let ids = queue.ids();
        let query = "SELECT id, value FROM counters WHERE id >= ? AND id < ? ORDER BY id LIMIT 1";
        let read = |row: &mut Fields<'_>| Some((Ino(row.int::<u64>()? - ids.start), row.int()?));
        Ok(self
            .query(query, [sql(ids.start), sql(ids.end)], read)?
            .pop())
    }

    /// `None` takes the inode off the queue.
    pub fn queue(&mut self, queue: Queue, ino: Ino, place: Option<u64>) -> Result<()> {
        let id = queue.ids().start | ino.0;
        match place {
            Some(place) => self.put_counter(id, place),
            None => self.delete(TableId::Counters, |key| _ = key.int(id)),
        }
    }

    pub fn is_hidden(&self, entry: &Entry) -> Result<bool> {
        let query = "SELECT born FROM entries WHERE parent = ? AND cookie = ?";
        let born: Vec<u64> =
            self.query(query, [sql(entry.parent.0), sql(entry.cookie)], |row| {
                row.int()
            })?;
        Ok(born == [SnapshotId::NEVER.0])
    }
}
