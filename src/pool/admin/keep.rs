//! `repair --keep`: ending a split in favour of the history that one drive has.
//!
//! The other side's drives then count as stale, and the new epoch outranks all of theirs. They keep
//! their tags until the first commit has recorded that, so after a crash the split is still seen.

use std::sync::Arc;

use rustix::fs::FileType;

use super::reading::{Reader, Reading, describe, refusal, side_of, sides};
use crate::drive::label::{Label, Tag};
use crate::drive::{Drive, DriveHandle};
use crate::error::{Error, Result, shown};
use crate::host::Host;
use crate::ids::Ino;
use crate::meta::lineage::{Agreement, Kinship, Standing};
use crate::meta::paths::paths_of;
use crate::meta::{Db, Inode, Limit, Version};
use crate::pool::members::{Labelled, Scan, label_at, refuse};
use crate::units::escape;

/// The most files that a warning names, of those that a side loses.
const NAMED_FILES: usize = 20;
const PAGE_INODES: Limit = Limit::new(1024);

/// Reads the history of `kept`, to be imposed on all the drives, and warns of what the others lose.
pub(super) fn read_kept(
    reader: Reader<'_>,
    scan: &Scan,
    kept: &Arc<dyn Drive>,
    host: &Host,
) -> Result<Reading> {
    let path = shown(kept.path());
    let label = label_at(kept, host, host.drive_timeout).and_then(Result::ok);
    let Some(kept) = scan.drives.iter().find(|it| Some(it.label) == label) else {
        return refuse(format!(
            "--keep: {path} is not one of these drives; name a drive of the copy that you want"
        ));
    };
    let all = reader.read(scan).ok();
    let copies = all.as_ref().map(Reading::copies_among_originals);
    let copies = copies.unwrap_or_default();
    let is_copy = |drive: &Labelled| copies.iter().any(|it| it.is(drive));
    // The copies if `kept` is an original, and the originals if it is a copy. Their labels can't
    // tell them from the kept side.
    let lookalikes = scan.without(|it| is_copy(it) == is_copy(kept));
    if let Some(all) = all.filter(|all| all.agreement() == Agreement::Agreed) {
        if all.is_current(kept) {
            return Ok(all);
        }
        return refuse(format!(
            "--keep: {path} is only an older copy of one drive, and there is no split to end; `mendfs repair` brings it up to date"
        ));
    }
    let (whole, scan) = (scan, &scan.without(|it| lookalikes.has(it)));
    let scratch = Reader {
        is_scratch: true,
        ..reader
    };
    let kept = match heirs(scratch, scan, kept)[..] {
        [] => kept,
        [heir] => heir,
        _ => {
            let cause = format!(
                "--keep: {path} was away when the copies parted, so it doesn't tell which copy you want"
            );
            return Err(refusal(&cause, scan));
        }
    };
    // Try the drives that have the tag of `kept`. A crash may have left that tag on only some of
    // its side's drives and the log on others, so next try all but the later sides.
    let own = read_ancestors(reader, scan.without(|it| side_of(it) != side_of(kept)))
        .or_else(|_| read_ancestors(reader, scan.without(|it| is_later(it, kept))))?;
    if !own.is_current(kept) {
        let cause = format!("--keep: no drive has the metadata that {path} was last written with");
        return Err(refusal(&cause, scan));
    }
    let mut reading = Reading::new(whole, own.history.outranking(whole), own.db, own.found)?;
    reading.doubt(&lookalikes.drives);
    for side in sides(whole.drives.iter().filter(|it| !reading.is_current(it))) {
        let theirs = scratch.read(&whole.without(|it| side.iter().all(|own| !own.is(it))));
        let files = theirs.and_then(|theirs| differences(&theirs.db, &reading.db));
        log::warn!(
            "keeping {path} gives up what was written only to {}{}",
            describe(&side),
            files.unwrap_or_else(|_| ", whose files can't be listed from these drives".into())
        );
    }
    Ok(reading)
}

/// Whether a drive is of another side than `kept`, and that side's epoch is no earlier.
fn is_later(drive: &Labelled, kept: &Labelled) -> bool {
    let (theirs, ours) = (side_of(drive), side_of(kept));
    theirs != ours && (theirs.0.epoch, theirs.1) >= (ours.0.epoch, ours.1)
}

/// One drive from each side that continues the history of `kept`, written while `kept` was away.
fn heirs<'a>(reader: Reader<'_>, scan: &'a Scan, kept: &Labelled) -> Vec<&'a Labelled> {
    let is_heir = |heir: &&Labelled| {
        let together = scan.without(|it| !it.is(kept) && side_of(it) != side_of(heir));
        let reading = reader.read(&together);
        reading.is_ok_and(|it| together.drives.iter().all(|drive| it.is_current(drive)))
    };
    let later = sides(scan.drives.iter().filter(|drive| is_later(drive, kept)));
    later.iter().map(|side| side[0]).filter(is_heir).collect()
}

/// Reads `scan` again and again without the drives that aren't ancestors of the log, until all are.
fn read_ancestors(reader: Reader<'_>, mut scan: Scan) -> Result<Reading> {
    loop {
        let reading = reader.read(&scan)?;
        let is_other = |drive: &Labelled| {
            let mut drives = reading.drives();
            drives.any(|(it, kinship, _)| it.is(drive) && kinship != Kinship::Ancestor)
        };
        let rest = scan.without(is_other);
        if reading.found.is_from_mirror {
            return refuse(
                "--keep: none of that copy's drives holds its metadata; name its cache drives too"
                    .into(),
            );
        }
        if rest.drives.len() == scan.drives.len() {
            return Ok(reading);
        }
        scan = rest;
    }
}

/// The end of a warning, which names the files and snapshots of `theirs` that `ours` lacks or has
/// in another version.
fn differences(theirs: &Db, ours: &Db) -> Result<String> {
    let (mut after, mut count, mut named) = (Ino(0), 0_usize, Vec::<String>::new());
    while let page @ [.., last] = &theirs.inodes_after(after, PAGE_INODES)?[..] {
        after = last.ino;
        let is_file = |inode: &&Inode| inode.kind() != FileType::Directory && inode.nlink > 0;
        for inode in page.iter().filter(is_file) {
            if ours.inode(inode.ino)?.as_ref() != Some(inode) {
                count += 1;
                if named.len() < NAMED_FILES {
                    let path = paths_of(theirs, Version::Live, inode.ino)?.pop();
                    named.extend(path.map(|path| shown(path.as_ref())));
                }
            }
        }
    }
    let ours = ours.snapshots()?;
    for snapshot in theirs.snapshots()? {
        if !snapshot.is_deleted && !ours.contains(&snapshot) {
            count += 1;
            if named.len() < NAMED_FILES {
                named.push(format!("snapshot {}", escape(&snapshot.name)));
            }
        }
    }
    let names = named.join(", ");
    Ok(match count.saturating_sub(named.len()) {
        _ if count == 0 => ", which has no file that the kept copy lacks".to_owned(),
        0 => format!(", with its versions of {names}"),
        more => format!(", with its versions of {names} and {more} more"),
    })
}

/// The drives of the other side that the kept history doesn't have as members.
pub(super) fn outsiders(reading: &Reading) -> Vec<(Arc<DriveHandle>, Label)> {
    let is_outsider = |(_, kinship, standing): &(&Labelled, Kinship, Standing)| {
        *kinship != Kinship::Ancestor && *standing == Standing::Outsider
    };
    let outsiders = reading.drives().filter(is_outsider);
    outsiders
        .map(|(it, ..)| (it.handle.clone(), it.label))
        .collect()
}

/// Gives outsiders the kept history's tag, so that a list which still names them isn't refused.
pub(super) fn disown(outsiders: Vec<(Arc<DriveHandle>, Label)>, tag: Tag) -> Result<()> {
    outsiders.into_iter().try_for_each(|(drive, label)| {
        let written = drive.queue_write(move |drive| Label { tag, ..label }.write(drive));
        written.wait().map_err(Error::at(drive.path()))
    })
}
