//! Random changes of a pool, such as programs and its owner make between two replications.

use std::sync::atomic::{AtomicU32, Ordering};

use fastrand::Rng;
use mendfs::coding::Compression;
use mendfs::error::{Error, Result};
use mendfs::fs::{Allocate, Fs, NewInode, RenameMode, Restore, Rollback, SetAttr, XattrMode};
use mendfs::ids::Ino;
use mendfs::layout::policy::Policy;
use mendfs::meta::Entry;
use mendfs::pool::{DatasetChange, DatasetCommand, Pool, Watch};
use mendfs::upkeep::create_snapshot;
use rustix::fs::FileType;

use crate::rig::noise;
use crate::site::Site;

/// Every name of a tree, with its path.
fn names_in(fs: &Fs) -> Result<Vec<(String, Entry)>> {
    let (mut names, mut left) = (Vec::new(), vec![(String::new(), Ino::ROOT)]);
    while let Some((above, directory)) = left.pop() {
        for entry in fs.read_dir(directory, 0, 1 << 14)?.into_iter().skip(2) {
            let path = format!("{above}/{}", entry.name.escape_ascii());
            left.extend((entry.kind == FileType::Directory).then(|| (path.clone(), entry.ino)));
            names.push((path, entry));
        }
    }
    Ok(names)
}

/// Takes a snapshot in the middle of a restore, which then has a tree without a name.
struct SnapshotAfter<'a>(&'a Pool, AtomicU32);

impl Watch for SnapshotAfter<'_> {
    fn progress(&self, _: &str, _: u64, _: u64) -> bool {
        self.1.fetch_sub(1, Ordering::Relaxed) != 0 || create_snapshot(self.0, None).is_ok()
    }
}

struct Changer<'a> {
    site: &'a Site,
    fs: &'a Fs,
    rng: &'a mut Rng,
    names: Vec<(String, Entry)>,
}

type Action = (u32, &'static str, fn(&mut Changer<'_>) -> Result<()>);

const ACTIONS: &[Action] = &[
    (30, "create a file", |it| it.create_file().map(drop)),
    (16, "create something else", |it| it.create_other()),
    (30, "write", |it| {
        it.some_file().and_then(|ino| it.write(ino))
    }),
    (20, "clone", |it| it.clone_range()),
    (8, "truncate", |it| {
        it.fs
            .truncate(it.some_file()?, it.rng.u64(..90_000))
            .map(drop)
    }),
    (1, "truncate a file of many extents", |it| {
        it.truncate_many()
    }),
    (10, "punch or reserve", |it| it.allocate()),
    (10, "remove", |it| it.remove()),
    (3, "remove while open", |it| it.remove_while_open()),
    (8, "link", |it| it.link()),
    (14, "rename", |it| it.rename()),
    (8, "set attributes", |it| it.set_attributes()),
    (16, "take a snapshot", |it| {
        create_snapshot(it.fs.pool(), None).map(drop)
    }),
    (5, "delete a snapshot", |it| it.delete_snapshot()),
    (6, "restore", |it| it.restore()),
    (3, "roll back", |it| it.roll_back()),
    (8, "change a dataset", |it| it.change_dataset()),
    (6, "compact", |it| it.site.compact(it.rng)),
    (14, "fsync", |it| it.fs.fsync()),
];

pub fn action_names() -> impl Iterator<Item = &'static str> {
    ACTIONS.iter().map(|action| action.1)
}

/// Makes one change. It fails only if the machine has halted.
pub fn change(site: &Site, rng: &mut Rng) -> Result<()> {
    let mut ticket = rng.u32(..ACTIONS.iter().map(|action| action.0).sum::<u32>());
    let mut is_drawn = |weight: u32| {
        ticket
            .checked_sub(weight)
            .map(|left| ticket = left)
            .is_none()
    };
    let (_, name, act) = ACTIONS.iter().find(|action| is_drawn(action.0)).unwrap();
    log::info!("{name}");
    let (fs, names) = (&site.fs, names_in(&site.fs)?);
    match act(&mut Changer {
        site,
        fs,
        rng,
        names,
    }) {
        Ok(()) => site.rig.machine.count(name, 1),
        Err(Error::Posix(_) | Error::Refused(_)) => {}
        Err(error) => return Err(error),
    }
    Ok(())
}

impl Changer<'_> {
    fn some_name(&mut self, is_wanted: impl Fn(FileType) -> bool) -> Option<Entry> {
        let names = Vec::from_iter(self.names.iter().filter(|(_, it)| is_wanted(it.kind)));
        self.rng.choice(names).map(|(_, entry)| entry.clone())
    }

    fn any_name(&mut self) -> Result<Entry> {
        Ok(self.some_name(|_| true).ok_or(rustix::io::Errno::NOENT)?)
    }

    fn some_directory(&mut self) -> Ino {
        let found = self.some_name(|kind| kind == FileType::Directory);
        found
            .filter(|_| self.rng.u8(..4) > 0)
            .map_or(Ino::ROOT, |it| it.ino)
    }

    fn some_file(&mut self) -> Result<Ino> {
        let found = self.some_name(|kind| kind == FileType::RegularFile);
        found.map_or_else(|| self.create_file(), |it| Ok(it.ino))
    }

    /// There are few names, so that they are often used again.
    fn new_name(&mut self) -> (Ino, [u8; 1]) {
        (self.some_directory(), [self.rng.u8(b'a'..b'l')])
    }

    fn make(&mut self, new: &NewInode<'_>) -> Result<Ino> {
        let (parent, name) = self.new_name();
        let ino = self.fs.create(parent, &name, new)?.ino;
        self.fs.forget(ino, 1).map(|()| ino)
    }

    fn create_file(&mut self) -> Result<Ino> {
        let ino = self.make(&NewInode::file(0o640))?;
        self.write(ino).map(|()| ino)
    }

    fn create_other(&mut self) -> Result<()> {
        let device = NewInode {
            rdev: 259,
            ..NewInode::new(FileType::BlockDevice, 0o600)
        };
        let new = match self.rng.u8(..6) {
            0 => NewInode::symlink(b"../elsewhere"),
            1 => device,
            _ => NewInode::directory(0o755),
        };
        self.make(&new).map(drop)
    }

    fn some_range(&mut self) -> (u64, u64) {
        let most_bytes = self.rng.choice([40, 5000, 5000, 70_000]).unwrap();
        let offset = if self.rng.bool() {
            0
        } else {
            self.rng.u64(..50_000)
        };
        (offset, self.rng.u64(1..most_bytes))
    }

    fn write(&mut self, ino: Ino) -> Result<()> {
        let (offset, len_bytes) = self.some_range();
        let mut bytes = noise(self.rng.u64(..), len_bytes as usize);
        if self.rng.bool() {
            bytes = bytes[..bytes.len().div_ceil(16)].repeat(16);
        }
        self.fs.write(ino, offset, &bytes).map(drop)
    }

    fn clone_range(&mut self) -> Result<()> {
        let from = self.some_file()?;
        let to = if self.rng.bool() {
            self.make(&NewInode::file(0o600))?
        } else {
            self.some_file()?
        };
        let [(source, _), (target, len_bytes)] = [(); 2].map(|()| self.some_range());
        let len_bytes = if self.rng.bool() { len_bytes } else { 1 << 17 };
        self.fs.fsync()?;
        self.fs
            .copy_range((from, source), (to, target), len_bytes)
            .map(drop)
    }

    /// Leaves dead extents beyond its end.
    fn truncate_many(&mut self) -> Result<()> {
        let ino = self.some_file()?;
        for index in 0..280 {
            self.fs.write(ino, index * 4, &[7; 2])?;
        }
        self.fs.fsync()?;
        self.fs.truncate(ino, self.rng.u64(..20)).map(drop)
    }

    fn allocate(&mut self) -> Result<()> {
        let ((offset, len_bytes), keep_size) = (self.some_range(), self.rng.bool());
        let mode = if self.rng.u8(..4) == 0 {
            Allocate::Room { keep_size }
        } else {
            Allocate::Zero { keep_size }
        };
        self.fs
            .fallocate(self.some_file()?, offset, len_bytes, mode)
    }

    fn remove(&mut self) -> Result<()> {
        match self.any_name()? {
            it if it.kind == FileType::Directory => self.fs.rmdir(it.parent, &it.name),
            it => self.fs.unlink(it.parent, &it.name),
        }
    }

    fn remove_while_open(&mut self) -> Result<()> {
        let entry = self.any_name()?;
        self.fs.lookup(entry.parent, &entry.name)?;
        let removed = self.fs.unlink(entry.parent, &entry.name);
        let removed = removed.or_else(|_| self.fs.rmdir(entry.parent, &entry.name));
        create_snapshot(self.fs.pool(), None)?;
        self.fs.forget(entry.ino, 1).and(removed)
    }

    fn link(&mut self) -> Result<()> {
        let (ino, (parent, name)) = (self.some_file()?, self.new_name());
        self.fs.link(ino, parent, &name)?;
        self.fs.forget(ino, 1)
    }

    fn rename(&mut self) -> Result<()> {
        let (from, (parent, name)) = (self.any_name()?, self.new_name());
        let other = self.any_name()?;
        let (to, mode) = if self.rng.u8(..4) == 0 {
            ((other.parent, &other.name[..]), RenameMode::Exchange)
        } else {
            ((parent, &name[..]), RenameMode::Replace)
        };
        self.fs.rename((from.parent, &from.name), to, mode)
    }

    fn set_attributes(&mut self) -> Result<()> {
        let ino = if self.rng.u8(..8) == 0 {
            Ino::ROOT
        } else {
            self.any_name()?.ino
        };
        let name = [b"user.a", b"user.b"][self.rng.usize(..2)];
        match self.rng.u8(..4) {
            0 => self.fs.removexattr(ino, name),
            1 => {
                let (mode, uid) = (Some(self.rng.u32(..0o10000)), Some(self.rng.u32(..)));
                self.fs
                    .setattr(
                        ino,
                        &SetAttr {
                            mode,
                            uid,
                            ..SetAttr::default()
                        },
                    )
                    .map(drop)
            }
            _ => self.fs.setxattr(
                ino,
                name,
                &noise(self.rng.u64(..), self.rng.usize(..300)),
                XattrMode::Set,
            ),
        }
    }

    /// A snapshot's name, and one of its paths.
    fn some_old_path(&mut self) -> Result<[std::ffi::OsString; 2]> {
        let snapshot = self
            .rng
            .choice(self.site.snapshots())
            .ok_or(rustix::io::Errno::NOENT)?;
        let names = names_in(&Fs::of_snapshot(self.fs.pool(), snapshot.id))?;
        let path = self
            .rng
            .choice(names)
            .map_or(String::new(), |(path, _)| path);
        Ok([snapshot.name.escape_ascii().to_string(), path].map(Into::into))
    }

    fn delete_snapshot(&mut self) -> Result<()> {
        let [name, _] = self.some_old_path()?;
        mendfs::pool::snapshots::delete(self.fs.pool(), &[name], false, &()).map(drop)
    }

    fn restore(&mut self) -> Result<()> {
        let [snapshot, path] = self.some_old_path()?;
        let to = Some(format!("restored{}", self.rng.u8(..4)).into());
        let watch = SnapshotAfter(self.fs.pool(), self.rng.u32(..4).into());
        self.fs
            .restore(
                &Restore {
                    snapshot,
                    path,
                    to,
                    mountpoints: Vec::new(),
                },
                &watch,
            )
            .map(drop)
    }

    fn roll_back(&mut self) -> Result<()> {
        let [snapshot, path] = self.some_old_path()?;
        let path = if self.rng.bool() { path } else { ".".into() };
        let request = Rollback {
            snapshot,
            path,
            discard: self.rng.bool(),
            mountpoints: Vec::new(),
        };
        self.fs.roll_back(&request, &(), &|_| {}).map(drop)
    }

    fn change_dataset(&mut self) -> Result<()> {
        let top = self.some_directory();
        let change = DatasetChange {
            quota_bytes: self
                .rng
                .choice([None, Some([Some(50_000)]), Some([Some(1 << 30)])])
                .unwrap(),
            skips_snapshots: Some(self.rng.u8(..3) == 0),
            compression: self
                .rng
                .choice([None, Some([Compression::zstd(2)]), Some([None])])
                .unwrap(),
            policy: self
                .rng
                .choice([None, None, Some([Some(Policy::L)])])
                .unwrap(),
        };
        let command = match self
            .fs
            .pool()
            .view(|state| state.datasets().at(top).copied())
        {
            None => DatasetCommand::Create(change),
            Some(_) if self.rng.u8(..3) == 0 => DatasetCommand::Remove,
            Some(_) => DatasetCommand::Set(change),
        };
        self.fs.change_dataset(top, command, &())
    }
}
