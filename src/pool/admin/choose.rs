//! Choosing the history to open, where a search may have found drives of several.
//!
//! The drives that the owner listed are all used, or the opening is refused. Those that a name, a
//! glob or a spare's path led to are left out unless they are of the history that the search
//! began from: the one that this machine last used there, or else that of the listed drives.

use std::path::Path;

use super::reading::{Reader, Reading, refusal, sides};
use crate::drive::label::Tag;
use crate::error::{Error, Result, shown};
use crate::layout::schedule::format_time;
use crate::meta::lineage::{Agreement, Kinship, Standing};
use crate::meta::registry::KnownPool;
use crate::pool::members::{Labelled, Scan};

pub(super) struct Search<'a> {
    reader: Reader<'a>,
    scan: &'a Scan,
    /// What this machine remembers of the pool in these directories.
    known: Option<KnownPool>,
    /// The tag of the latest epoch of the history that the search began from.
    origin: Tag,
}

impl<'a> Search<'a> {
    pub fn new(reader: Reader<'a>, scan: &'a Scan) -> Search<'a> {
        let listed = scan.without(|drive| !drive.is_listed);
        let has_listed = !listed.drives.is_empty();
        let start = if has_listed { &listed } else { scan };
        let known = reader.state_dir.known_at(scan.pool, &start.paths());
        let tag = known.as_ref().map(|it| it.tag);
        let remembered = tag.filter(|tag| *tag != Tag::NONE);
        let of_listed = listed.drives.iter().map(|drive| drive.label.tag).max();
        Search {
            reader,
            scan,
            known,
            origin: remembered.or(of_listed).unwrap_or(Tag::NONE),
        }
    }

    /// Reads the drives that belong together. If no such set is found, it reads them all.
    /// `named` is the one drive that the owner gave, from which the others were found.
    pub fn read(&self, named: Option<&Path>) -> Result<Reading> {
        let mut reading = self.choose()?;
        // After a split, each half of a mirror is a whole pool, and a single word.
        let is_split = reading.agreement() == Agreement::Split;
        let named = self
            .scan
            .drives
            .iter()
            .find(|it| Some(it.handle.path()) == named);
        let is_apart = |it: &&Labelled| {
            is_split || !(reading.scan.has(it) || reading.lineage.includes(it.label.tag))
        };
        if let Some(named) = named.filter(is_apart) {
            let others = self.scan.without(|it| {
                if is_split {
                    it.label.tag != named.label.tag
                } else {
                    reading.scan.has(it)
                }
            });
            drop(reading);
            reading = match self.reader.read(&others) {
                Ok(half)
                    if half.agreement() == Agreement::Agreed
                        && !half.members.has_lost_too_many() =>
                {
                    half
                }
                other => {
                    drop(other);
                    self.choose()?
                }
            };
        }
        for drive in &self.scan.without(|it| reading.scan.has(it)).drives {
            log::warn!(
                "{} is from another copy of the pool, or an older one, and is left out",
                shown(drive.handle.path())
            );
        }
        if reading.agreement() == Agreement::Agreed && !reading.lineage.includes(self.origin) {
            log::warn!(
                "these drives lack what this machine last wrote to the pool, on {}; they may have been restored from a copy",
                format_time(self.origin.seconds)
            );
        }
        Ok(reading)
    }

    fn choose(&self) -> Result<Reading> {
        let all = self.read_all();
        let has_no_strangers = |reading: &Reading| self.strangers(reading).is_empty();
        let is_clean = |reading: &Reading| self.suits(reading) && has_no_strangers(reading);
        if self.scan.drives.iter().all(|drive| drive.is_listed) || all.as_ref().is_ok_and(is_clean)
        {
            return all;
        }
        let is_one_side = sides(&self.scan.drives).len() == 1;
        if is_one_side && all.as_ref().map_or(true, has_no_strangers) {
            return all;
        }
        let suitable = all.ok().and_then(|all| self.without_strangers(all));
        if let Some(reading) = suitable.or_else(|| self.read_from_origin()) {
            return Ok(reading);
        }
        let all = self.read_all()?;
        if self.began_from_older_copy(&all) {
            let cause = "the drive that was named is an older copy than those beside it";
            return Err(refusal(cause, self.scan));
        }
        Ok(all)
    }

    fn read_all(&self) -> Result<Reading> {
        let is_mixed = sides(&self.scan.drives).len() > 1;
        self.reader.read(self.scan).map_err(|error| match error {
            Error::Refused(cause) if is_mixed => refusal(&cause, self.scan),
            Error::Corrupt(_) if is_mixed => refusal(&error.to_string(), self.scan),
            error => error,
        })
    }

    /// Reads the history of `origin`. A drive of another history may have a log or a floor that
    /// outranks it. So this first reads only the listed drives and those with the origin's tag, and
    /// then adds the drives whose tags their log lists.
    fn read_from_origin(&self) -> Option<Reading> {
        let scan = self.scan;
        let core = scan.without(|it| !it.is_listed && it.label.tag != self.origin);
        let lineage = self.reader.read(&core).ok()?.lineage;
        let own = scan.without(|it| !it.is_listed && !lineage.includes(it.label.tag));
        self.without_strangers(self.reader.read(&own).ok()?)
    }

    /// Reads again without the drives that don't belong. `None` unless the rest are of the origin's
    /// history, agree, and don't lack too many drives.
    fn without_strangers(&self, mut reading: Reading) -> Option<Reading> {
        while let strangers @ [_, ..] = &self.strangers(&reading)[..] {
            let is_stranger = |drive: &Labelled| strangers.iter().any(|it| it.is(drive));
            let rest = reading.scan.without(is_stranger);
            drop(reading);
            reading = self.reader.read(&rest).ok()?;
        }
        (self.suits(&reading) && !reading.members.has_lost_too_many()).then_some(reading)
    }

    fn suits(&self, reading: &Reading) -> bool {
        reading.agreement() == Agreement::Agreed
            && reading.lineage.includes(self.origin)
            && !self.began_from_older_copy(reading)
    }

    fn began_from_older_copy(&self, reading: &Reading) -> bool {
        let mut listed = reading.drives().filter(|(it, ..)| it.is_listed).peekable();
        self.known.is_none()
            && listed.peek().is_some()
            && listed.all(|(.., standing)| standing == Standing::Outdated)
    }

    /// The drives that the search found and must not take. An older copy of a drive is taken only
    /// where that drive was, since anywhere else it is more likely part of a backup.
    fn strangers(&self, reading: &Reading) -> Vec<Labelled> {
        let is_in_its_place = |drive: &Labelled| {
            let path = drive.handle.path();
            let mut remembered = self.known.iter().flat_map(|known| &known.drives);
            reading.members.recorded_path(drive.label.drive) == Some(path)
                || remembered.any(|it| it.token == drive.label.token && it.is_at(path))
        };
        let is_stranger = |(drive, kinship, standing): &(&Labelled, Kinship, Standing)| {
            let is_foreign = *kinship == Kinship::Diverged && self.origin != Tag::NONE;
            let is_backup = *standing == Standing::Outdated && !is_in_its_place(drive);
            !drive.is_listed && (is_foreign || is_backup)
        };
        let strangers = reading.drives().filter(is_stranger);
        strangers.map(|(drive, ..)| drive.clone()).collect()
    }
}
