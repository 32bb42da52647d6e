//! Datasets, their quotas, and room that is set aside.

use std::collections::BTreeMap;
use std::ffi::OsString;

use mendfs::error::{Error, Result};
use mendfs::fs::{Allocate, NewInode, Rollback};
use mendfs::ids::Ino;
use mendfs::layout::policy::Policy;
use mendfs::meta::{DatasetSettings, Queue};
use mendfs::pool::{DatasetChange, DatasetCommand};
use rustix::fs::FileType;
use rustix::io::Errno;

use crate::model::{Node, Tree};
use crate::rig::noise;
use crate::settings::COMPRESSIONS;
use crate::snapshots::{Commits, path_of};
use crate::world::World;

fn as_change(settings: DatasetSettings) -> DatasetChange {
    DatasetChange {
        quota_bytes: Some([settings.quota_bytes]),
        skips_snapshots: Some(settings.skips_snapshots),
        compression: Some([settings.compression]),
        policy: Some([settings.policy]),
    }
}

/// What a tree has under some directories, or else outside them.
fn by_path(tree: &Tree, tops: &[Ino], is_inside: bool) -> BTreeMap<OsString, Node> {
    let has = |ino: Ino| tree.ancestors(ino).any(|it| tops.contains(&it));
    let names = tree.names.iter();
    let names = names.filter(|(name, ino)| (tops.contains(ino) || has(name.0)) == is_inside);
    names
        .map(|(name, ino)| (path_of(tree, name), tree.nodes[ino].clone()))
        .collect()
}

impl World {
    /// No halt is due, and nothing stands in the way of a write.
    fn calm_down(&mut self) -> bool {
        self.rig.machine.restart();
        self.faulty.is_empty() && self.mounted_writable && !self.may_be_full
    }

    /// A directory with a few files, some of which may have been elsewhere.
    fn some_tree(&mut self) -> Result<Ino> {
        let directories = self.inodes_of(FileType::Directory);
        if let Some(ino) = self
            .rng
            .choice(directories)
            .filter(|_| self.rng.u8(..4) > 0)
        {
            return Ok(ino);
        }
        let ino = self.make(&NewInode::directory(0o755))?;
        (0..3).try_for_each(|_| self.create_file().and_then(|()| self.rename()))?;
        Ok(ino)
    }

    fn command(&mut self, top: Ino, settings: Option<DatasetSettings>) -> Result<()> {
        let command = match (
            settings.map(as_change),
            self.model.now.datasets.contains_key(&top),
        ) {
            (None, _) => DatasetCommand::Remove,
            (Some(change), true) => DatasetCommand::Set(change),
            (Some(change), false) => DatasetCommand::Create(change),
        };
        log::info!("  {top}: {command:?}");
        let pool = self.fs().pool().clone();
        let outcome = self
            .fs()
            .change_dataset(top, command, &Commits(pool.clone()));
        let now = pool.view(|state| state.datasets().at(top).map(|it| it.settings));
        assert!(outcome.is_err() || now == settings, "{now:?}");
        let datasets = &mut self.model.change().datasets;
        datasets.remove(&top);
        datasets.extend(now.map(|now| (top, now)));
        outcome.map(|()| self.promise_durable())
    }

    pub fn change_dataset(&mut self) -> Result<()> {
        let top = self.some_tree()?;
        let (was_one, now) = (self.model.now.datasets.contains_key(&top), &self.model.now);
        let is_hidden = !now.files().nodes.contains_key(&top);
        let is_inside = |parent: Ino| now.ancestors(parent).any(|it| it == top);
        let own = now.names.iter().filter(|(name, _)| is_inside(name.0));
        let files = Vec::from_iter(own.map(|(_, ino)| *ino));
        let leaves = now
            .names
            .iter()
            .any(|(name, ino)| files.contains(ino) && !is_inside(name.0));
        let settings = DatasetSettings {
            quota_bytes: self.rng.bool().then_some(1 << 40),
            skips_snapshots: is_hidden || self.rng.u8(..3) == 0,
            compression: self.rng.choice(COMPRESSIONS).filter(|_| self.rng.bool()),
            policy: self
                .rng
                .choice([Policy::L, Policy::M, Policy::H])
                .filter(|_| self.rng.u8(..3) == 0),
        };
        let settings = Some(settings).filter(|_| !was_one || self.rng.u8(..3) > 0);
        if self.rng.u8(..4) == 0 {
            self.halt_soon();
        }
        let pool = self.fs().pool().clone();
        match self.command(top, settings) {
            Err(_) if self.rig.machine.is_halted() => self.count("halt while a dataset changed"),
            Err(Error::Interrupted) => pool.commit()?,
            Err(Error::Refused(why)) if why.contains("hard link") && leaves => {
                self.count("dataset refused for a link")
            }
            Err(Error::Refused(why)) => {
                let lacks_room = self.may_be_full || !self.faulty.is_empty();
                assert!(
                    why.contains("paper") || (lacks_room && why.contains("more in Mode")),
                    "{why}"
                );
            }
            Err(error) => return Err(error),
            Ok(()) => {
                let contradictions = pool.view(|state| state.db().contradictions())?;
                assert!(
                    contradictions.is_empty() || !self.is_running(),
                    "{contradictions:?}"
                );
                self.rig
                    .machine
                    .count("dataset removed", settings.is_none().into());
                self.rig.machine.count(
                    "dataset made of a tree",
                    (!was_one && !files.is_empty()).into(),
                );
                if self.rng.bool() {
                    return self.restyle();
                }
            }
        }
        Ok(())
    }

    fn restyle(&mut self) -> Result<()> {
        let pool = self.fs().pool().clone();
        let has_work = || {
            pool.view(|state| state.db().first_in(Queue::Restyle))
                .map(|it| it.is_some())
        };
        let had_work = has_work()?;
        (0..20).try_for_each(|_| pool.mover().restyle_step().map(drop))?;
        self.rig.machine.count(
            "data given its dataset's style",
            (had_work && !has_work()?).into(),
        );
        Ok(())
    }

    /// A quota stops a writer within one write of it, and the sum is the same after a crash.
    pub fn fill_quota(&mut self) -> Result<()> {
        if !self.calm_down() {
            return Ok(());
        }
        let name = (Ino::ROOT, format!("q{:x}", self.rng.u64(..)).into_bytes());
        let top = self.make_as(name, &NewInode::directory(0o755))?;
        let (quota_bytes, len_bytes) = (self.rng.u64(20_000..200_000), self.rng.usize(1..30_000));
        let settings = DatasetSettings {
            quota_bytes: Some(quota_bytes),
            ..DatasetSettings::default()
        };
        self.command(top, Some(settings))?;
        let ino = self.make_as((top, b"file".into()), &NewInode::file(0o644))?;
        let mut size_bytes = 0;
        let refusal = loop {
            match self.write_at(ino, size_bytes, &noise(1, len_bytes.max(2000))) {
                Ok(()) => size_bytes += len_bytes.max(2000),
                Err(error) => break error,
            }
        };
        let cost = |bytes: usize| bytes.next_multiple_of(4096) as u64 + 2 * 1024;
        assert_eq!(refusal.errno(), Errno::DQUOT);
        assert!(
            cost(size_bytes) <= quota_bytes && cost(size_bytes + len_bytes.max(2000)) > quota_bytes
        );
        self.rig.cut_power(self.mounted.take());
        self.get_mounted();
        let size_bytes = self.model.now.nodes.get(&ino).map(|it| it.data.len());
        let listed = self.fs().pool().datasets().list()?;
        let used_bytes = listed.iter().find(|it| it.top == top).unwrap().used_bytes;
        assert_eq!(used_bytes, size_bytes.map_or(1024, cost));
        self.count("quota filled");
        self.command(top, Some(DatasetSettings::default()))
    }

    pub fn allocate(&mut self) -> Result<()> {
        let ((ino, offset), len_bytes) = (self.some_place()?, self.some_len_bytes());
        let keep_size = self.rng.bool();
        self.fs().fallocate(
            ino,
            offset as u64,
            len_bytes as u64,
            Allocate::Room { keep_size },
        )?;
        if !keep_size {
            self.model.change().write(ino, offset + len_bytes, &[]);
        }
        Ok(())
    }

    /// Some files may come back as copies, whose numbers the model can't know. So this compares paths.
    pub fn roll_back_around_datasets(&mut self, request: &Rollback, old: &Tree) -> Result<()> {
        if !self.calm_down() {
            return Ok(());
        }
        let before = self.model.now.clone();
        let mut tops = Vec::from_iter(
            before
                .files()
                .skipped
                .into_iter()
                .chain(old.skipped.clone()),
        );
        tops.retain(|top| before.nodes.contains_key(top));
        self.fs().roll_back(request, &(), &|_| {})?;
        let after = Tree::read(self.fs())?;
        assert!(
            by_path(&after, &tops, true) == by_path(&before, &tops, true),
            "a dataset was changed"
        );
        let mut outside = by_path(&after, &tops, false);
        for above in tops.iter().flat_map(|top| after.ancestors(*top)) {
            let names = after
                .names
                .iter()
                .filter(|(_, ino)| **ino == above && !old.nodes.contains_key(ino));
            names.for_each(|(name, _)| _ = outside.remove(&path_of(&after, name)));
        }
        let wanted = by_path(old, &tops, false);
        assert!(
            outside == wanted,
            "{:?} for {:?}",
            outside.keys(),
            wanted.keys()
        );
        *self.model.change() = after;
        self.promise_durable();
        self.count("rollback left a dataset alone");
        Ok(())
    }
}
