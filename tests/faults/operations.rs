//! The actions of a program that uses the filesystem. Each changes the model
//! only once the filesystem has said yes.

use std::rc::Rc;

use std::time::Duration;

use mendfs::error::{Error, Result};
use mendfs::fs::{Allocate, NewInode, RenameMode, SetAttr, SetTime, XattrMode};
use mendfs::ids::Ino;
use mendfs::meta::Limit;
use mendfs::meta::Time;
use rustix::fs::FileType;
use rustix::io::Errno;

use crate::model::{Name, Node, Tree, XATTR};
use crate::rig::noise;
use crate::world::World;

const FILL_BYTES: usize = 512 << 10;
const LAST_FILL_BYTES: usize = 32 << 10;

impl World {
    /// Small sizes are as likely as large ones.
    pub fn some_len_bytes(&mut self) -> usize {
        let limit_bytes = [100, 3000, 20_000, 100_000][self.rng.usize(..4)];
        self.rng.usize(1..limit_bytes)
    }

    fn some_bytes(&mut self) -> Vec<u8> {
        let len_bytes = self.some_len_bytes();
        let period_bytes = [len_bytes, len_bytes, len_bytes / 3 + 1, 7][self.rng.usize(..4)];
        let mut bytes = noise(self.rng.u64(..), period_bytes).repeat(len_bytes / period_bytes + 1);
        bytes.truncate(len_bytes);
        bytes
    }

    pub fn inodes_of(&self, kind: FileType) -> Vec<Ino> {
        let nodes = self.model.now.nodes.iter();
        (nodes.filter_map(|(ino, node)| (node.kind == kind).then_some(*ino))).collect()
    }

    /// Makes one if there is none.
    pub fn some_file(&mut self) -> Result<Ino> {
        let files = self.inodes_of(FileType::RegularFile);
        match self.rng.choice(files) {
            Some(ino) => Ok(ino),
            None => self.make(&NewInode::file(0o644)),
        }
    }

    /// A file, and an offset in it or a little past its end.
    pub fn some_place(&mut self) -> Result<(Ino, usize)> {
        let ino = self.some_file()?;
        let size_bytes = self.model.now.nodes[&ino].data.len();
        let inside = self.rng.usize(..=size_bytes);
        let offsets = [0, inside, inside, size_bytes, size_bytes + 5000];
        Ok((ino, offsets[self.rng.usize(..offsets.len())]))
    }

    /// Never a directory's.
    fn some_name(&mut self) -> Option<(Name, Ino)> {
        let Tree { names, nodes, .. } = &self.model.now;
        let (name, ino) = self.rng.choice(names)?;
        (nodes[ino].kind != FileType::Directory).then(|| (name.clone(), *ino))
    }

    pub fn new_name(&mut self) -> Name {
        let directories = [vec![Ino::ROOT], self.inodes_of(FileType::Directory)].concat();
        let name = format!("{:x}", self.rng.u64(..));
        (self.rng.choice(directories).unwrap(), name.into_bytes())
    }

    pub fn make(&mut self, new: &NewInode<'_>) -> Result<Ino> {
        let name = self.new_name();
        self.make_as(name, new)
    }

    pub fn make_as(&mut self, name: Name, new: &NewInode<'_>) -> Result<Ino> {
        let inode = self.fs().create(name.0, &name.1, new)?;
        let tree = self.model.change();
        tree.names.insert(name, inode.ino);
        tree.nodes.insert(inode.ino, Node::new(&inode));
        self.fs().forget(inode.ino, 1)?;
        Ok(inode.ino)
    }

    pub fn write_at(&mut self, ino: Ino, offset: usize, bytes: &[u8]) -> Result<()> {
        assert_eq!(self.fs().write(ino, offset as u64, bytes)?, bytes.len());
        self.model.change().write(ino, offset, bytes);
        Ok(())
    }

    pub fn create_file(&mut self) -> Result<()> {
        let (ino, bytes) = (self.make(&NewInode::file(0o644))?, self.some_bytes());
        self.write_at(ino, 0, &bytes)
    }

    pub fn create_other(&mut self) -> Result<()> {
        let kinds = [NewInode::directory(0o755), NewInode::symlink(b"elsewhere")];
        let new = self.rng.choice(kinds).unwrap();
        self.make(&new).map(drop)
    }

    pub fn write(&mut self) -> Result<()> {
        let ((ino, offset), bytes) = (self.some_place()?, self.some_bytes());
        self.write_at(ino, offset, &bytes)
    }

    /// As a database does. It also grows the log towards a checkpoint.
    pub fn write_and_fsync_often(&mut self) -> Result<()> {
        let (ino, offset) = self.some_place()?;
        for piece in 0..self.rng.usize(2..16) {
            let bytes = noise(self.rng.u64(..), 700);
            self.write_at(ino, offset + piece * bytes.len(), &bytes)?;
            self.fsync()?;
        }
        Ok(())
    }

    /// As a torrent arrives. Upkeep may then put the file in order, after a snapshot or a copy of it.
    pub fn write_out_of_order(&mut self) -> Result<()> {
        let (pool, ino) = (self.fs().pool().clone(), self.some_file()?);
        let piece_bytes = pool.status().block_bytes as usize / 8;
        let mut pieces = Vec::from_iter(0..40);
        self.rng.shuffle(&mut pieces);
        for piece in pieces {
            let bytes = noise(self.rng.u64(..), piece_bytes);
            self.write_at(ino, piece * piece_bytes, &bytes)?;
        }
        self.fsync()?;
        match self.rng.u8(..4) {
            0 => return Ok(()),
            1 => self.take_snapshot()?,
            2 => self.copy()?,
            _ => self.halt_soon(),
        }
        let extents = || pool.view(|state| state.db().extents(ino, 0..u64::MAX, Limit::MAX));
        let before = extents()?.len();
        self.rig.clock.advance(Duration::from_secs(40));
        let stepped = (0..8).try_for_each(|_| pool.mover().order_step().map(drop));
        let has_halted = self.rig.machine.is_halted();
        self.rig
            .machine
            .count("halt while a file was put in order", has_halted.into());
        stepped?;
        self.rig
            .machine
            .count("file put in order", (extents()?.len() < before).into());
        Ok(())
    }

    /// Frees a file's blocks, and at once asks for as many.
    pub fn rewrite(&mut self) -> Result<()> {
        let ino = self.some_file()?;
        let len_bytes = self.model.now.nodes[&ino].data.len().clamp(1, FILL_BYTES);
        let bytes = noise(self.rng.u64(..), len_bytes);
        self.write_at(ino, 0, &bytes)
    }

    /// Writes until the pool is full, with background work in between.
    pub fn write_until_full(&mut self) -> Result<()> {
        self.may_be_full = true;
        // A large write needs a margin for lost drives, which is much of so small a pool.
        for len_bytes in [FILL_BYTES, LAST_FILL_BYTES] {
            loop {
                let bytes = noise(self.rng.u64(..), len_bytes);
                let made = self.make(&NewInode::file(0o644));
                match made.and_then(|ino| self.write_at(ino, 0, &bytes)) {
                    Err(Error::Full) => break,
                    written => written?,
                }
                if self.rng.u8(..8) == 0 {
                    self.do_upkeep()?;
                }
            }
        }
        Ok(())
    }

    /// Fills the pool, checks that it holds what it should, and then makes room again.
    pub fn fill(&mut self) -> Result<()> {
        let rolls_back = self.rng.u8(..5) < 2;
        if rolls_back {
            self.take_snapshot()?;
        }
        self.write_until_full()?;
        self.count("pool filled");
        self.assert_full_to_capacity(LAST_FILL_BYTES)?;
        if rolls_back {
            return self.roll_back();
        }
        // Room that was promised may go with a drive.
        self.unlink()?;
        self.rewrite()?;
        self.remove_drive()?;
        self.fsync()
    }

    pub fn read(&mut self) -> Result<()> {
        let ((ino, offset), len_bytes) = (self.some_place()?, self.some_len_bytes());
        let found = self.fs().read(ino, offset as u64, len_bytes)?;
        let rest = (self.model.now.nodes[&ino].data.get(offset..)).unwrap_or_default();
        let expected = &rest[..len_bytes.min(rest.len())];
        assert!(found == expected, "wrong bytes in inode {ino} at {offset}");
        Ok(())
    }

    pub fn read_everything(&mut self) -> Result<()> {
        let (found, now) = (Tree::read(self.fs())?, &self.model.now);
        assert!(found == *now, "wrong tree: {}", now.difference(&found));
        Ok(())
    }

    pub fn truncate(&mut self) -> Result<()> {
        let (ino, size_bytes) = self.some_place()?;
        self.fs().truncate(ino, size_bytes as u64)?;
        self.model.change().data(ino).resize(size_bytes, 0);
        Ok(())
    }

    pub fn punch(&mut self) -> Result<()> {
        let ((ino, offset), len_bytes) = (self.some_place()?, self.some_len_bytes());
        let zero = Allocate::Zero { keep_size: false };
        (self.fs()).fallocate(ino, offset as u64, len_bytes as u64, zero)?;
        self.model.change().write(ino, offset, &vec![0; len_bytes]);
        Ok(())
    }

    pub fn unlink(&mut self) -> Result<()> {
        if let Some((name, _)) = self.some_name() {
            self.fs().unlink(name.0, &name.1)?;
            self.model.change().unlink(&name);
        }
        Ok(())
    }

    /// The file stays open until the pool is next closed, or crashes.
    pub fn unlink_while_open(&mut self) -> Result<()> {
        let Some((name, ino)) = self.some_name() else {
            return Ok(());
        };
        let node = self.model.now.nodes[&ino].clone();
        self.fs().lookup(name.0, &name.1)?;
        self.fs().unlink(name.0, &name.1)?;
        self.model.change().unlink(&name);
        if node.kind == FileType::RegularFile {
            let found = self.fs().read(ino, 0, usize::MAX)?;
            assert!(found == *node.data, "wrong bytes in open inode {ino}");
        }
        Ok(())
    }

    pub fn link(&mut self) -> Result<()> {
        let (ino, name) = (self.some_file()?, self.new_name());
        let (homes, to) = (
            self.model.now.datasets_with(ino),
            self.model.now.dataset_of(name.0),
        );
        match self.fs().link(ino, name.0, &name.1) {
            Err(Error::Posix(Errno::XDEV)) if homes != [to].into() => {
                self.count("link across datasets refused");
                return Ok(());
            }
            linked => drop(linked?),
        }
        assert!(homes.contains(&to), "a link crossed a dataset's edge");
        self.model.change().names.insert(name, ino);
        self.fs().forget(ino, 1)
    }

    pub fn rename(&mut self) -> Result<()> {
        let Some((from, ino)) = self.some_name() else {
            return Ok(());
        };
        let to = match self.some_name() {
            Some((taken, other)) if other != ino && self.rng.bool() => taken,
            _ => self.new_name(),
        };
        let now = &self.model.now;
        let crosses = now.dataset_of(from.0) != now.dataset_of(to.0);
        let has_links = now.names.values().filter(|it| **it == ino).count() > 1;
        match (self.fs()).rename((from.0, &from.1), (to.0, &to.1), RenameMode::Replace) {
            Err(Error::Posix(Errno::XDEV)) if crosses && has_links => return Ok(()),
            renamed => renamed?,
        }
        assert!(!(crosses && has_links), "a link crossed a dataset's edge");
        self.rig
            .machine
            .count("file moved to another dataset", crosses.into());
        let tree = self.model.change();
        tree.unlink(&to);
        tree.names.insert(to, ino);
        tree.unlink(&from);
        Ok(())
    }

    pub fn set_time(&mut self) -> Result<()> {
        let ino = self.some_file()?;
        let atime = Time {
            seconds: self.rng.i32(..).into(),
            nanos: self.rng.u32(..1_000_000_000),
        };
        let set = SetAttr {
            atime: Some(SetTime::At(atime)),
            ..SetAttr::default()
        };
        self.fs().setattr(ino, &set)?;
        self.model.change().node(ino).atime = atime;
        Ok(())
    }

    pub fn set_xattr(&mut self) -> Result<()> {
        let ino = self.some_file()?;
        let value = noise(self.rng.u64(..), self.rng.usize(..9000));
        self.fs().setxattr(ino, XATTR, &value, XattrMode::Set)?;
        self.model.change().node(ino).xattr = Some(Rc::new(value));
        Ok(())
    }

    pub fn fsync(&mut self) -> Result<()> {
        self.fs()
            .fsync()
            .inspect_err(|error| self.excuse_flush(error))?;
        self.promise_durable();
        Ok(())
    }
}
