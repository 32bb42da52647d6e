//! The newest commit that a set of drives holds, and how each of those drives relates to it.
//! Nothing here writes to a drive.

use std::collections::BTreeMap;
use std::time::Duration;

use super::unlock::Keyholder;
use crate::drive::label::Tag;
use crate::error::{Error, Result, shown};
use crate::layout::schedule::format_time;
use crate::meta::Db;
use crate::meta::lineage::{Agreement, Kinship, Lineage, Standing, Witness};
use crate::meta::record::Kind;
use crate::meta::registry::KnownDrive;
use crate::meta::replay::{Depth, Found};
use crate::pool::journal::History;
use crate::pool::members::{Labelled, Members, Scan, load_members, token_at};
use crate::pool::state_dir::StateDir;

/// How the metadata is read.
#[derive(Clone, Copy)]
pub(super) struct Reader<'a> {
    pub state_dir: &'a StateDir,
    pub depth: Depth,
    /// No log is read from a host's cache.
    pub from_disks: bool,
    pub keyholder: &'a Keyholder<'a>,
    /// The pool's own working database is left alone.
    pub is_scratch: bool,
}

pub(super) struct Reading {
    pub scan: Scan,
    pub history: History,
    pub db: Db,
    pub found: Found,
    pub members: Members,
    pub lineage: Lineage,
    /// One for each of the scan's drives.
    witnesses: Vec<Witness>,
    /// This machine has made a later commit, which a drive that is absent may have.
    is_behind_machine: bool,
}

impl Reader<'_> {
    pub fn read(&self, scan: &Scan) -> Result<Reading> {
        let mut history = History::of(scan, self.from_disks);
        let keys = self.keyholder.keys_of(scan)?;
        let state_key = keys.ring().map_or(scan.state_key, |ring| ring.state_key());
        let workspace =
            self.state_dir
                .workspace(scan.pool, state_key, self.is_scratch || keys.is_locked());
        let (db, found) = history.recover(workspace, &keys, self.depth)?;
        let mut reading = Reading::new(scan, history, db, found)?;
        reading.doubt(&reading.copies_among_originals());
        let (tag, tip) = (reading.lineage.last_tag(), reading.found.tip);
        reading.is_behind_machine = reading.members.losses() > 0
            && self.state_dir.knows_commit_after(tag, tip, &scan.paths());
        let favours = |tokens: Vec<u64>| {
            self.state_dir
                .breaks_tie(scan.pool, &scan.paths(), tag, &tokens)
        };
        let breaks_tie =
            !reading.is_behind_machine && reading.members.in_a_tie().is_some_and(favours);
        reading.members.rules.set_tiebreak(breaks_tie);
        Ok(reading)
    }
}

impl Reading {
    pub fn new(scan: &Scan, history: History, db: Db, found: Found) -> Result<Reading> {
        let mut members = load_members(&db, scan, &found)?;
        let lineage = db.lineage()?;
        let passed_over = members.spread_last_tag(scan, &lineage);
        let witness = |drive: &Labelled| Witness {
            tag: drive.label.tag,
            last_commits: if drive.label.tag.epoch < lineage.last_epoch() {
                drive.last_commits(Some(found.tip.at.generation))
            } else {
                Vec::new()
            },
            has_forked: drive.is_among(&found.forked),
            standing: members.standing_of(&drive.label),
        };
        let mut reading = Reading {
            witnesses: scan.drives.iter().map(witness).collect(),
            lineage,
            scan: scan.clone(),
            history,
            db,
            found,
            members,
            is_behind_machine: false,
        };
        reading.doubt(&passed_over);
        Ok(reading)
    }

    /// Whether the labels can tell each drive from any copy of it. They can't after a crash, since
    /// they don't change during a mount, nor if the first release wrote them, which had no tags.
    pub fn labels_tell(&self) -> bool {
        self.found.tip.header.kind == Kind::Closed && self.lineage.last_tag() != Tag::NONE
    }

    /// The drives that must be copies, since their originals are still at their recorded paths.
    /// There are none if the labels can tell, or if no drive of the scan is at its own recorded
    /// path.
    pub fn copies_among_originals(&self) -> Vec<Labelled> {
        let (mut copies, mut has_original) = (Vec::new(), false);
        for drive in self.scan.drives.iter().filter(|_| !self.labels_tell()) {
            let Some(path) = self.members.recorded_path(drive.label.drive) else {
                continue;
            };
            let token = drive.label.token;
            let original = KnownDrive {
                token,
                path: path.into(),
            };
            if original.is_at(drive.handle.path()) {
                has_original = true;
            } else if token_at(path) == Some(token) {
                copies.push(drive.clone());
            }
        }
        if has_original { copies } else { Vec::new() }
    }

    /// Takes these drives for older copies, whatever their labels say.
    pub fn doubt(&mut self, drives: &[Labelled]) {
        for (drive, witness) in self.scan.drives.iter().zip(&mut self.witnesses) {
            if witness.standing != Standing::Outsider && drives.iter().any(|it| it.is(drive)) {
                witness.standing = Standing::Outdated;
            }
        }
    }

    pub fn agreement(&self) -> Agreement {
        let (redundancy, losses) = (self.members.redundancy(), self.members.losses());
        // Too few drives for a quorum are only read, and the opening says how old their tree is.
        let is_behind = self.is_behind_machine && !self.members.may_be_outvoted();
        match self.lineage.judge(&self.witnesses, redundancy, losses) {
            Agreement::Agreed if self.found.is_from_mirror || is_behind => Agreement::LogIsOld,
            agreement => agreement,
        }
    }

    pub fn drives(&self) -> impl Iterator<Item = (&Labelled, Kinship, Standing)> {
        let judged = self.scan.drives.iter().zip(&self.witnesses);
        judged.map(|(drive, it)| (drive, self.lineage.kinship(it), it.standing))
    }

    /// Whether a drive is of this history, and no older copy.
    pub fn is_current(&self, drive: &Labelled) -> bool {
        self.drives().any(|(it, kinship, standing)| {
            it.is(drive) && kinship == Kinship::Ancestor && standing != Standing::Outdated
        })
    }

    /// Why the drives may not be used together, if they may not.
    pub fn objection(&self) -> Option<Error> {
        let cause = match self.agreement() {
            Agreement::Agreed => return None,
            Agreement::Split => "these drives are from copies of the pool that were written apart",
            Agreement::LogIsOld => {
                "the newest metadata is on a drive that is absent, or some drives are from a copy of the pool"
            }
            Agreement::TooManyCopies => {
                "too many of these drives are older copies, as those of a backup are"
            }
        };
        let copies = self.copies_among_originals();
        let paths: Vec<String> = copies.iter().map(|it| shown(it.handle.path())).collect();
        if paths.is_empty() {
            return Some(refusal(cause, &self.scan));
        }
        let paths = paths.join(" ");
        let cause = format!("{cause}, and the originals of {paths} are elsewhere");
        Some(refusal(&cause, &self.scan))
    }
}

/// A drive's *side*: a key that is equal for drives that were last written together. It is the
/// label's tag, or its epoch if the label is from before tags.
pub(super) fn side_of(drive: &Labelled) -> (Tag, u64) {
    match drive.label.tag {
        tag if tag == Tag::NONE => (tag, drive.label.epoch),
        tag => (tag, 0),
    }
}

/// The drives grouped by side, the side with the latest epoch last.
pub(super) fn sides<'a>(drives: impl IntoIterator<Item = &'a Labelled>) -> Vec<Vec<&'a Labelled>> {
    let mut sides: BTreeMap<(Tag, u64), Vec<&Labelled>> = BTreeMap::new();
    for drive in drives {
        sides.entry(side_of(drive)).or_default().push(drive);
    }
    sides.into_values().collect()
}

/// Such as "/mnt/a /mnt/b (last written 2026-03-01 12:00:00 UTC)".
pub(super) fn describe(side: &[&Labelled]) -> String {
    let commits = side.iter().flat_map(|drive| drive.last_commits(None));
    let seconds = commits
        .map(|tip| Duration::from_nanos(tip.header.time_nanos).as_secs())
        .chain(side.iter().map(|drive| drive.label.tag.seconds))
        .max();
    let time = seconds.filter(|seconds| *seconds > 0).map(format_time);
    let paths: Vec<String> = side.iter().map(|it| shown(it.handle.path())).collect();
    let time = time.as_deref().unwrap_or("at an unknown time");
    format!("{} (last written {time})", paths.join(" "))
}

/// An error that lists the drives by side, and gives the ways out.
pub(super) fn refusal(cause: &str, scan: &Scan) -> Error {
    let sides = sides(&scan.drives);
    let sides: Vec<String> = sides.iter().rev().map(|side| describe(side)).collect();
    Error::Refused(format!(
        "{cause}: {}; nothing was changed. Name all the drives of one copy and none of another, or give up the other copy with `mendfs repair` and --keep",
        sides.join(", against ")
    ))
}
