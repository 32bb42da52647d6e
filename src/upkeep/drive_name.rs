//! A drive as a command names it: by its number, its directory, or its disk's serial number.

use std::ffi::OsString;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::commands::replace::Named;
use crate::drive::{Directory, DiskIdentity};
use crate::error::{Error, Result, shown};
use crate::ids::DriveId;
use crate::meta::DriveRow;
use crate::pool::Pool;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DriveName {
    /// The word as an absolute path.
    pub path: OsString,
    /// The word as it was typed, if it names no directory and so may be a number or a serial.
    pub word: Option<String>,
}

impl DriveName {
    pub(super) fn directory(&self) -> Option<&OsString> {
        self.word.is_none().then_some(&self.path)
    }

    /// The one of `drives` that has this number or serial, if any has. It refuses to choose
    /// among several.
    pub fn pick(
        &self,
        drives: impl IntoIterator<Item = (DriveId, DiskIdentity, PathBuf)>,
    ) -> Result<Option<(DriveId, PathBuf)>> {
        let Some(word) = self.word.as_deref().map(str::trim) else {
            return Ok(None);
        };
        let is_serial = |serial: &String| serial.trim().eq_ignore_ascii_case(word);
        let fitting = drives
            .into_iter()
            .filter(|(id, disk, _)| id.to_string() == word || disk.serial.iter().any(is_serial));
        let mut found: Vec<(DriveId, PathBuf)> = fitting.map(|(id, _, path)| (id, path)).collect();
        if found.len() <= 1 {
            return Ok(found.pop());
        }
        let name = |(id, path): &(DriveId, PathBuf)| format!("drive {id} ({})", shown(path));
        Err(Error::Refused(format!(
            "{} fits {}; name one by its directory",
            shown(word.as_ref()),
            found
                .iter()
                .map(name)
                .collect::<Vec<String>>()
                .join(" and ")
        )))
    }

    /// It may name a drive that has left the pool, since a job that is run again does.
    pub(super) fn named(&self, pool: &Pool) -> Result<Named> {
        let rows: Vec<DriveRow> = pool.view(|state| state.members().rows());
        let picked = self.pick(rows.into_iter().map(|row| (row.id, row.disk, row.path)))?;
        let number = || self.word.as_ref()?.parse().ok().map(DriveId);
        let id: Option<DriveId> = picked.map(|(id, _)| id).or_else(number);
        Ok(id.map_or_else(|| Named::Directory(Directory::at(&self.path)), Named::Id))
    }

    pub(super) fn row_in(&self, pool: &Pool) -> Result<DriveRow> {
        let named: Named = self.named(pool)?;
        named.find(pool)?.ok_or_else(|| named.unknown(pool))
    }

    /// Takes the drive back. One that is named by its number or serial is looked for at its
    /// recorded path.
    pub(super) fn take_back(&self, pool: &Pool) -> Result<DriveId> {
        if self.word.is_none() {
            return pool.drives().take_back(&Directory::at(&self.path));
        }
        let row: DriveRow = self.row_in(pool)?;
        let drive = Directory::at(&row.path);
        if row.is_path_foreign || pool.drives().member_at(&drive)? != Some(row.id) {
            return Err(Error::Refused(format!(
                "drive {} is not at {}, where it last was; mount its disk there, or name the directory where it is now",
                row.id,
                shown(&row.path)
            )));
        }
        pool.drives().take_back(&drive)
    }
}

/// A drive that a job has taken out of the pool.
#[derive(Debug, Serialize, Deserialize)]
pub struct Retired {
    pub id: DriveId,
    pub path: OsString,
    pub disk: DiskIdentity,
    /// A new drive has taken over its number.
    pub is_replaced: bool,
    /// A drive of the pool that is on the same disk.
    pub neighbour: Option<DriveId>,
}

impl Retired {
    /// The drives of `before` that `after` lacks.
    pub(super) fn between(before: Vec<DriveRow>, after: &[DriveRow]) -> Vec<Retired> {
        // A lost disk's device may be another disk's by now, so serials decide where both have one.
        let is_same = |a: &DiskIdentity, b: &DiskIdentity| match (&a.serial, &b.serial) {
            (Some(a), Some(b)) => a == b,
            _ => a.device.is_some() && a.device == b.device,
        };
        let gone = before
            .into_iter()
            .filter(|old| after.iter().all(|it| it.token != old.token));
        let retired = |old: DriveRow| Retired {
            id: old.id,
            is_replaced: after.iter().any(|it| it.id == old.id),
            neighbour: after
                .iter()
                .find(|it| is_same(&it.disk, &old.disk))
                .map(|it| it.id),
            path: old.path.into(),
            disk: old.disk,
        };
        gone.map(retired).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pick(word: &str) -> Result<Option<u32>> {
        let drives = (1..)
            .zip(["WD-a1", "0002", "TWIN", "twin", "1"])
            .map(|(id, serial)| {
                let disk = DiskIdentity {
                    serial: Some(serial.into()),
                    ..DiskIdentity::default()
                };
                (DriveId(id), disk, PathBuf::from(format!("/d{id}")))
            });
        let name = DriveName {
            path: "/none".into(),
            word: Some(word.into()),
        };
        Ok(name.pick(drives)?.map(|(id, _)| id.0))
    }

    #[test]
    fn a_serial_is_matched_loosely_but_must_fit_one_drive() {
        for (word, id) in [
            (" wd-A1 ", Some(1)),
            ("0002", Some(2)),
            ("3", Some(3)),
            ("WD", None),
        ] {
            assert_eq!(pick(word).unwrap(), id, "{word}");
        }
        for (word, both) in [
            ("twin", "3 (/d3) and drive 4"),
            ("1", "1 (/d1) and drive 5"),
        ] {
            assert!(pick(word).unwrap_err().to_string().contains(both));
        }
    }
}
