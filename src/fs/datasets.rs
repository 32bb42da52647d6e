//! The commands that change a dataset, on a tree that programs go on using.

use std::os::unix::ffi::OsStrExt;

use rustix::fs::FileType;

use super::scope::{Scope, Spared};
use super::{Fs, load};
use crate::error::{Error, Result};
use crate::ids::Ino;
use crate::meta::{Entry, Limit, Version};
use crate::pool::{Contents, DatasetCommand, Need, Tree};
use crate::units::escape;
use crate::upkeep::{self, Watch};

const PAGE_ENTRIES: Limit = Limit::new(256);

impl Fs {
    /// Whether a name is that of a dataset's directory.
    pub fn is_dataset(&self, parent: Ino, name: &[u8]) -> Result<bool> {
        self.view(|tree| {
            let entry = (!tree.datasets().is_empty()).then(|| tree.entry(parent, name));
            Ok(entry
                .transpose()?
                .flatten()
                .is_some_and(|it| tree.datasets().at(it.ino).is_some()))
        })
    }

    /// Returns once every inode has followed, durably. If `watch` stops it after the change is made,
    /// or the machine goes down, upkeep finishes it.
    pub fn change_dataset(
        &self,
        top: Ino,
        command: DatasetCommand,
        watch: &dyn Watch,
    ) -> Result<()> {
        let datasets = self.pool.datasets();
        datasets.validate(top, command)?;
        let _only = self.rolling_back.lock();
        self.settle(watch)?;
        if let DatasetCommand::Create(change) = command {
            datasets.check_new(top, change, &self.survey(top, watch)?)?;
        }
        while let Err(error) = datasets.change(top, command) {
            self.make_room_after(error)?;
        }
        self.fsync()?;
        self.settle(watch)?;
        self.fsync()
    }

    fn make_room_after(&self, error: Error) -> Result<()> {
        match error {
            Error::Crowded => upkeep::make_room(&self.pool, Need::OldRows),
            error => Err(error),
        }
    }

    fn settle(&self, watch: &dyn Watch) -> Result<()> {
        loop {
            match self.pool.datasets().settle_step() {
                Ok(true) => watch.report("counting", 0, 0)?,
                Ok(false) => return Ok(()),
                Err(error) => self.make_room_after(error)?,
            }
        }
    }

    /// Goes through a tree that is to become a dataset, and refuses it if a file has a name outside.
    fn survey(&self, top: Ino, watch: &dyn Watch) -> Result<Contents> {
        let (name, spared) = (self.view(|tree| tree.name_of(top))?, Spared::default());
        let mut scope = Scope::new(self, name.map(|it| (it.parent, it.name)), Ino(0), &spared);
        let (mut left, mut contents): (Vec<(Ino, u64)>, Contents) =
            (vec![(top, 0)], Contents::default());
        while let Some((directory, cookie)) = left.pop() {
            let mut linked: Vec<Entry> = Vec::new();
            self.view(|tree: &Tree<'_>| {
                let page = tree.entries_after(directory, cookie, PAGE_ENTRIES)?;
                left.extend(page.last().map(|last| (directory, last.cookie)));
                for entry in page {
                    match tree.datasets().at(entry.ino) {
                        Some(dataset) => contents.datasets.push(dataset.id),
                        None if entry.kind == FileType::Directory => left.push((entry.ino, 0)),
                        None => {
                            let inode = load(tree, entry.ino)?;
                            contents.own_bytes +=
                                inode.disk_bytes() / u64::from(inode.nlink.max(1));
                            linked.extend((inode.nlink > 1).then_some(entry));
                        }
                    }
                }
                Ok(())
            })?;
            linked
                .iter()
                .try_for_each(|entry| self.check_inside(entry, &mut scope))?;
            watch.report("looking for hard links", 0, 0)?;
        }
        Ok(contents)
    }

    /// All of a file's names are checked when the first is met. For the others, that one is enough.
    fn check_inside(&self, entry: &Entry, scope: &mut Scope<'_>) -> Result<()> {
        let Some(first) = self.view(|tree| tree.name_of(entry.ino))? else {
            return Ok(());
        };
        let others = (first == *entry).then(|| self.pool.names_of(Version::Live, entry.ino));
        for name in std::iter::once(Ok(first)).chain(others.into_iter().flatten()) {
            let name = name?;
            if !scope.has(&name)? {
                let mut paths = self.pool.paths(Version::Live);
                let [inside, outside] = [paths.of(entry)?, paths.of(&name)?]
                    .map(|path| escape(path.unwrap_or_default().as_bytes()));
                return Err(Error::Refused(format!(
                    "'{inside}' has a hard link outside it, '{outside}'; replace one of them with a copy, which `cp` makes without taking room"
                )));
            }
        }
        Ok(())
    }
}
