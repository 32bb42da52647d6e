//! Matching the drives that a scan found with the pool's rows.
//!
//! A directory is a member only if its label has the row's id and token. One with the id
//! and another token has been replaced, and is at most read as a last resort.

use std::sync::Arc;

use super::Members;
use super::member::Member;
use super::scan::{Labelled, Scan};
use super::validate::real_path;
use crate::drive::label::Tag;
use crate::drive::{DriveFile, DriveHandle};
use crate::error::Result;
use crate::ids::BlockId;
use crate::meta::lineage::Lineage;
use crate::meta::replay::Found;
use crate::meta::{BlockCondition, Db, DriveRow, Limit, Protection};

fn is_drive(drive: &Labelled, row: &DriveRow) -> bool {
    (drive.label.drive, drive.label.token) == (row.id, row.token)
}

fn find<'a>(scan: &'a Scan, row: &DriveRow) -> Option<&'a Labelled> {
    scan.drives.iter().find(|drive| is_drive(drive, row))
}

/// Whether a drive that was replaced may have data that no other has.
pub fn needs_predecessors(db: &Db) -> Result<bool> {
    let has_any = |condition: BlockCondition| {
        db.blocks_with(condition, BlockId(0), Limit::ONE)
            .map(|found| !found.is_empty())
    };
    Ok(db.groups()?.iter().any(|group| group.to_rebuild() != 0)
        || has_any(BlockCondition::Lost)?
        || has_any(BlockCondition::Missing)?)
}

/// Whether none of the drives that are there is at its recorded path.
fn have_all_moved(scan: &Scan, rows: &[DriveRow]) -> bool {
    let present = || {
        rows.iter()
            .filter_map(|row| Some((&row.path, &find(scan, row)?.handle)))
    };
    present().all(|(path, drive)| path != drive.path())
        && present().all(|(path, drive)| {
            real_path(path, drive.host()) != real_path(drive.path(), drive.host())
        })
}

fn load_member(db: &Db, scan: &Scan, row: DriveRow, have_all_moved: bool) -> Result<Member> {
    let found = find(scan, &row);
    let mut member = Member::from_row(row.clone(), found.map(|drive| drive.handle.clone()));
    member.row.is_path_foreign = found.is_none() && (row.is_path_foreign || have_all_moved);
    // This may be a copy of the pool, and that disk a sound one of the original.
    if member.row.is_path_foreign {
        member.row.disk = Default::default();
    }
    match found {
        Some(drive) => {
            member.note_path(drive.handle.path());
            member.tag = drive.label.tag;
            let is_mirror = |file: &DriveFile| matches!(file, DriveFile::Mirror(_));
            member.holds_mirror = drive.files.iter().any(is_mirror);
        }
        None => {
            let denied = scan.denied.iter().find(|(path, _)| *path == row.path);
            member.denied = denied.map(|(_, obstacle)| obstacle.clone());
        }
    }
    member.marks = db.drive_marks(row.id)?;
    member.saved = Some((row, member.marks));
    if member.handle.is_some() {
        member.marks.protection = Protection::None;
    }
    Ok(member)
}

/// `found` is the log that `db` was read from.
pub fn load_members(db: &Db, scan: &Scan, found: &Found) -> Result<Members> {
    let mut members = Members::new(&db.settings()?);
    let rows = db.drives()?;
    let have_all_moved =
        rows.iter().any(|row| find(scan, row).is_none()) && have_all_moved(scan, &rows);
    for row in rows {
        let (id, member) = (row.id, load_member(db, scan, row, have_all_moved)?);
        members.drives.insert(id, member);
    }
    for drive in &scan.drives {
        let has_columns = drive.files.iter().any(|file| file.holds_data());
        match members.get_mut(drive.label.drive) {
            Some(member) if is_drive(drive, &member.row) => {}
            Some(member)
                if has_columns && member.predecessor.is_none() && needs_predecessors(db)? =>
            {
                member.predecessor = Some(drive.handle.clone());
            }
            _ => {}
        }
    }
    members.set_log_replicas(&found.replicas, &found.chain);
    let torn = scan.drives.iter().filter(|drive| !drive.intact);
    let torn_labels = torn.map(|drive| &drive.handle);
    let bad_logs = found.damaged.iter().chain(&found.in_doubt);
    let damaged: Vec<Arc<DriveHandle>> = torn_labels.chain(bad_logs).cloned().collect();
    members
        .among(&damaged)
        .for_each(|member| member.has_damaged_metadata = true);
    Ok(members)
}

impl Members {
    /// Passes the last tag on to the drives that took part in its epoch, but that a crash left
    /// without it. Their labels get it when this opening raises their epoch. So a drive whose epoch
    /// was raised without that tag was opened apart from the others. Returns those drives.
    pub fn spread_last_tag(&mut self, scan: &Scan, lineage: &Lineage) -> Vec<Labelled> {
        let is_of_history = |drive: &&Labelled| lineage.includes(drive.label.tag);
        let of_history = || scan.drives.iter().filter(is_of_history);
        let tags = of_history().map(|it| it.label.tag);
        let last = tags.max().unwrap_or(Tag::NONE);
        let mut opened_apart: Vec<Labelled> = Vec::new();
        for drive in of_history().filter(|it| it.label.tag < last) {
            let took_part = |it: &&mut Member| is_drive(drive, &it.row) && it.epoch() >= last.epoch;
            match self.get_mut(drive.label.drive).filter(took_part) {
                Some(member) if drive.label.epoch > member.epoch() => {
                    opened_apart.push(drive.clone())
                }
                Some(member) if !member.has_outgrown(&drive.label) => member.tag = last,
                _ => {}
            }
        }
        opened_apart
    }
}
