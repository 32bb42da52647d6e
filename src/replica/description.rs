//! An inode as it travels: all of it but its data, in a form that is the same in every pool.

use std::ops::Range;

use rustix::fs::FileType;

use crate::error::{Error, Result};
use crate::fs::{
    MAX_FILE_BYTES, MAX_NAME_BYTES, MAX_SYMLINK_BYTES, MAX_XATTR_BYTES, is_valid_xattr,
};
use crate::ids::{Ino, SnapshotId};
use crate::meta::{Db, Entry, Inode, Limit, Time, Version, Xattr, in_pages};
use crate::pool::Pool;
use crate::wire::{Reader, Writer};

/// The tree before the first snapshot, which has no row at all.
pub const NOTHING: Version = Version::Snapshot(SnapshotId(0));
/// The snapshots' mount can show numbers up to twice this, which leaves room for a promoted replica.
pub const INO_LIMIT: u64 = 1 << 38;
/// A promoted replica must have cookies left to give out.
const COOKIES: Range<u64> = 1..1 << 62;
/// The first release let a file have more names than any may get now.
const MAX_NAMES: u32 = 1 << 20;
const PAGE_EXTENTS: Limit = Limit::new(1024);

pub fn deleted_meanwhile() -> Error {
    Error::Refused("a snapshot was deleted meanwhile; run the command again".into())
}

/// Asks the database about two versions of the tree, unless one has been deleted.
pub fn look<T>(
    pool: &Pool,
    versions: [Version; 2],
    ask: impl FnOnce(&Db) -> Result<T>,
) -> Result<T> {
    pool.view(|state| {
        let is_gone = |it: &Version| *it != NOTHING && state.snapshots().check_exists(*it).is_err();
        if versions.iter().any(is_gone) {
            return Err(deleted_meanwhile());
        }
        ask(state.db())
    })
}

/// The length of a regular file that has a name. A snapshot needn't keep the data of any other.
pub fn file_size(db: &Db, version: Version, ino: Ino) -> Result<Option<u64>> {
    if version == NOTHING {
        return Ok(None);
    }
    let rows = db.at(version);
    match rows.inode(ino)? {
        Some(inode) if inode.kind() == FileType::RegularFile => {
            let has_name = !rows.names_after(ino, None, Limit::ONE)?.is_empty();
            Ok(has_name.then_some(inode.size_bytes))
        }
        _ => Ok(None),
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Description {
    pub inode: Inode,
    /// By directory and cookie.
    pub names: Vec<Entry>,
    /// By name.
    pub xattrs: Vec<Xattr>,
}

impl Description {
    /// An inode's rows just as they are. It lets go of the lock between its queries.
    pub fn stored(pool: &Pool, version: Version, ino: Ino) -> Result<Option<Description>> {
        let both = [version; 2];
        let Some(inode) = look(pool, both, |db| db.at(version).inode(ino))? else {
            return Ok(None);
        };
        let names = in_pages(|after, limit| {
            look(pool, both, |db| {
                db.at(version).names_after(ino, after, limit)
            })
        });
        let mut xattrs: Vec<Xattr> = Vec::new();
        for (name, _) in look(pool, both, |db| db.at(version).xattr_sizes(ino))? {
            xattrs.extend(look(pool, both, |db| db.at(version).xattr(ino, &name))?);
        }
        Ok(Some(Description {
            inode,
            names: names.collect::<Result<_>>()?,
            xattrs,
        }))
    }

    /// An inode as it travels, unless it stays behind.
    pub fn of(pool: &Pool, version: Version, ino: Ino) -> Result<Option<Description>> {
        Ok(Description::stored(pool, version, ino)?.and_then(Description::normalised))
    }

    /// Leaves out what is each pool's own business, and derives what follows from the names.
    ///
    /// A file without a name stays behind. A directory without one travels, since it may hold a
    /// restore that is half built, of which only the top will change when it gets its place.
    fn normalised(mut self) -> Option<Description> {
        let (inode, name) = (&self.inode, self.names.first());
        let nlink = match name {
            _ if !inode.is_directory() => name.map(|_| self.names.len() as u32)?,
            None if inode.ino != Ino::ROOT => 0,
            // Its subdirectories are in no snapshot.
            _ if inode.treatment.skips_snapshots => 2,
            _ => inode.nlink.max(2),
        };
        self.inode = Inode {
            nlink,
            parent: name.map_or(Ino::ROOT, |name| name.parent),
            ..inode.emptied()
        };
        if self.inode.kind() != FileType::Symlink {
            self.inode.target.clear();
        }
        Some(self)
    }

    /// The length of its data.
    pub fn data_bytes(&self) -> u64 {
        let is_file = self.inode.kind() == FileType::RegularFile;
        if is_file { self.inode.size_bytes } else { 0 }
    }

    pub fn write(&self, out: &mut Writer) {
        let inode = &self.inode;
        out.int(inode.ino.0)
            .int(inode.mode)
            .int(inode.uid)
            .int(inode.gid);
        out.int(inode.nlink).int(inode.rdev).int(inode.size_bytes);
        out.int(inode.btime.is_some());
        for time in [inode.atime, inode.mtime, inode.ctime]
            .iter()
            .chain(&inode.btime)
        {
            out.int(time.seconds as u64).int(time.nanos);
        }
        out.bytes(&inode.target).int(self.names.len() as u64);
        for name in &self.names {
            out.int(name.parent.0).int(name.cookie).bytes(&name.name);
        }
        out.int(self.xattrs.len() as u64);
        for xattr in &self.xattrs {
            out.bytes(&xattr.name).bytes(&xattr.value);
        }
    }

    /// `None` if it is malformed. What it gives may still have a [`Description::flaw`].
    pub fn read(fields: &mut Reader<'_>) -> Option<Description> {
        let mut inode = Inode {
            ino: Ino(fields.int()?),
            mode: fields.int::<u16>()?.into(),
            uid: fields.int()?,
            gid: fields.int()?,
            nlink: fields.int::<i32>()? as u32,
            rdev: fields.int()?,
            size_bytes: fields.int()?,
            ..Inode::default()
        };
        let has_btime = fields.int::<u8>()? == 1;
        for time in [&mut inode.atime, &mut inode.mtime, &mut inode.ctime] {
            *time = read_time(fields)?;
        }
        if has_btime {
            inode.btime = Some(read_time(fields)?);
        }
        inode.target = fields.bytes()?.to_vec();
        let (ino, kind) = (inode.ino, inode.kind());
        let (mut names, mut xattrs) = (Vec::new(), Vec::new());
        for _ in 0..fields.int().filter(|count| *count <= MAX_NAMES)? {
            let (parent, cookie, name) =
                (Ino(fields.int()?), fields.int()?, fields.bytes()?.to_vec());
            names.push(Entry {
                parent,
                cookie,
                ino,
                kind,
                name,
            });
        }
        for _ in 0..fields.int().filter(|count| *count < Limit::MAX.rows())? {
            let (name, value) = (fields.bytes()?.to_vec(), fields.bytes()?.to_vec());
            xattrs.push(Xattr { ino, name, value });
        }
        Description {
            inode,
            names,
            xattrs,
        }
        .normalised()
    }

    /// Why no pool could have this inode, if that can be seen without the others.
    pub fn flaw(&self) -> Option<&'static str> {
        let (inode, names, xattrs) = (&self.inode, &self.names, &self.xattrs);
        let is_number = |ino: Ino| (1..INO_LIMIT).contains(&ino.0);
        let is_name = |Entry {
                           parent,
                           cookie,
                           name,
                           ..
                       }: &Entry| {
            is_number(*parent)
                && COOKIES.contains(cookie)
                && (1..=MAX_NAME_BYTES).contains(&name.len())
                && !matches!(&name[..], b"." | b"..")
                && memchr::memchr2(b'/', 0, name).is_none()
        };
        let is_link = (1..=MAX_SYMLINK_BYTES).contains(&inode.target.len())
            && !inode.target.contains(&0)
            && inode.size_bytes == inode.target.len() as u64;
        let list_bytes: usize = xattrs.iter().map(|it| it.name.len() + 1).sum();
        let flaws = [
            (!is_number(inode.ino), "its number is out of range"),
            (inode.kind() == FileType::Unknown, "it is of no known type"),
            (inode.size_bytes > MAX_FILE_BYTES, "it is too long"),
            (
                inode.kind() == FileType::Symlink && !is_link,
                "it is a symlink with a bad target",
            ),
            (
                inode.ino == Ino::ROOT && !names.is_empty(),
                "it is the root, and has a name",
            ),
            (
                inode.is_directory() && names.len() > 1,
                "it is a directory with several names",
            ),
            (!names.iter().all(is_name), "it has a bad name"),
            (
                !names.is_sorted_by(|a, b| (a.parent, a.cookie) < (b.parent, b.cookie)),
                "its names are out of order",
            ),
            (
                list_bytes > MAX_XATTR_BYTES || !xattrs.iter().all(|it| is_valid_xattr(inode, it)),
                "it has a bad xattr or ACL",
            ),
            (
                !xattrs.is_sorted_by(|a, b| a.name < b.name),
                "its xattrs are out of order",
            ),
        ];
        flaws
            .into_iter()
            .find(|(is_so, _)| *is_so)
            .map(|(_, flaw)| flaw)
    }

    /// Calls `each` with the ranges of this inode that hold data in a version of the tree, in order.
    pub fn for_each_part(
        &self,
        (pool, version): (&Pool, Version),
        mut each: impl FnMut(Range<u64>) -> Result<()>,
    ) -> Result<()> {
        let (ino, mut left) = (self.inode.ino, 0..self.data_bytes());
        while !left.is_empty() {
            let page = pool.view_tree(version, |tree| {
                tree.data_in(ino, left.clone(), PAGE_EXTENTS)
            })?;
            left.start = page.end;
            page.parts.into_iter().try_for_each(&mut each)?;
        }
        Ok(())
    }
}

fn read_time(fields: &mut Reader<'_>) -> Option<Time> {
    Some(Time {
        seconds: fields.int::<u64>()? as i64,
        nanos: fields.int().filter(|nanos| *nanos < 1_000_000_000)?,
    })
}

pub type Sum = [u8; 16];

/// Makes the digest of an inode's description and its map of holes, however its data is cut up.
pub struct Summer {
    hasher: blake3::Hasher,
    /// The last stretch of data, which the next part may lengthen.
    run: Range<u64>,
}

impl Summer {
    pub fn new(description: &Description) -> Summer {
        let (mut out, mut hasher) = (Writer::default(), blake3::Hasher::new());
        description.write(&mut out);
        hasher.update(&out.0);
        Summer { hasher, run: 0..0 }
    }

    /// Adds a range that holds data, after all that were added before.
    pub fn add(&mut self, part: Range<u64>) {
        if part.start != self.run.end {
            self.end_run();
            self.run.start = part.start;
        }
        self.run.end = part.end;
    }

    fn end_run(&mut self) {
        let bounds = [self.run.start, self.run.end].map(u64::to_le_bytes);
        self.hasher.update(bounds.as_flattened());
    }

    /// `more` is anything else that the digest is to cover.
    pub fn finish(mut self, more: &[u8]) -> Sum {
        self.end_run();
        self.hasher.update(more).finalize().as_bytes().as_chunks().0[0]
    }
}
