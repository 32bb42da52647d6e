//! Changes to the tree as values, which [`Tree::apply`] carries out.
//!
//! An edit keeps link counts, lengths and the count of inodes right. It sets `ctime`, so that
//! backups and NFS clients notice it, and leaves `mtime` to [`Edit::Attributes`].

use rustix::fs::FileType;
use rustix::io::Errno;

use super::{FileRange, Tree};
use crate::error::Result;
use crate::ids::Ino;
use crate::meta::{Entry, Inode, Time, Xattr};

#[derive(Clone, Debug)]
pub enum Edit {
    /// Makes an inode that is like this one, with its number, but has no name and no data.
    Make(Inode),
    Length {
        ino: Ino,
        size_bytes: u64,
    },
    /// Gives a file the bytes and holes of a range of another, at the same offsets.
    Data {
        ino: Ino,
        from: FileRange,
    },
    SetXattr(Xattr),
    RemoveXattr {
        ino: Ino,
        name: Vec<u8>,
    },
    /// Gives an inode the mode, owner and times of this one.
    Attributes(Inode),
    /// Adds a name, which must be vacant. A directory must have no other.
    Link {
        ino: Ino,
        parent: Ino,
        name: Vec<u8>,
    },
    /// Moves a directory to a vacant name, which mustn't lie under it.
    Move {
        from: Entry,
        parent: Ino,
        name: Vec<u8>,
    },
    /// Removes a name. If it was the last, the caller must delete the inode and any entries in it.
    Unlink(Entry),
}

impl Tree<'_> {
    /// Does a bounded piece of an edit, and leaves the rest in `edit`. Returns whether it is done.
    pub fn apply(&mut self, edit: &mut Edit, now: Time) -> Result<bool> {
        match edit {
            Edit::Make(like) => self.insert_inode(&Inode {
                nlink: 0,
                size_bytes: if like.kind() == FileType::RegularFile {
                    0
                } else {
                    like.size_bytes
                },
                ctime: now,
                ..like.emptied()
            })?,
            &mut Edit::Length { ino, size_bytes } => {
                return self.change(ino, now, |tree, inode| {
                    if size_bytes < inode.size_bytes {
                        return tree.truncate(inode, size_bytes).map(|()| true);
                    }
                    let is_clear = tree.clear_way(inode, size_bytes)?;
                    if is_clear {
                        inode.size_bytes = size_bytes;
                    }
                    Ok(is_clear)
                });
            }
            Edit::Data { ino, from } => {
                return self.change(*ino, now, |tree, inode| {
                    // A program may have truncated it since the edit was found.
                    from.range.end = from.range.end.min(inode.size_bytes);
                    if !from.range.is_empty() {
                        from.range.start += tree.share(from, inode, from.range.start)?;
                    }
                    Ok(from.range.is_empty())
                });
            }
            Edit::SetXattr(xattr) => self.change(xattr.ino, now, |tree, _| tree.put(xattr))?,
            Edit::RemoveXattr { ino, name } => {
                self.change(*ino, now, |tree, _| tree.delete_xattr(*ino, name))?
            }
            Edit::Attributes(like) => self.change(like.ino, now, |_, inode| {
                (inode.mode, inode.uid, inode.gid) = (like.mode, like.uid, like.gid);
                (inode.atime, inode.mtime) = (like.atime, like.mtime);
                Ok(())
            })?,
            Edit::Link { ino, parent, name } => self.change(*ino, now, |tree, inode| {
                inode.nlink += 1 + u32::from(inode.is_directory());
                tree.add_name(inode, *parent, name, now)
            })?,
            Edit::Move { from, parent, name } => self.change(from.ino, now, |tree, inode| {
                tree.remove_name(from, now)?;
                tree.add_name(inode, *parent, name, now)
            })?,
            Edit::Unlink(entry) => self.change(entry.ino, now, |tree, inode| {
                let is_directory = inode.is_directory();
                inode.nlink = if is_directory { 0 } else { inode.nlink - 1 };
                tree.remove_name(entry, now)
            })?,
        }
        Ok(true)
    }

    fn change<T>(
        &mut self,
        ino: Ino,
        now: Time,
        change: impl FnOnce(&mut Self, &mut Inode) -> Result<T>,
    ) -> Result<T> {
        let mut inode = self.inode(ino)?.ok_or(Errno::STALE)?;
        let value = change(self, &mut inode)?;
        inode.ctime = now;
        self.put(&inode).map(|()| value)
    }

    /// Updates a directory's `ctime` and link count for an entry that was added or removed. The
    /// link count of a nameless directory stays 0.
    fn note_entry(&mut self, parent: Ino, kind: FileType, links: i32, now: Time) -> Result<()> {
        self.change(parent, now, |_, directory| {
            if kind == FileType::Directory && directory.nlink > 0 {
                directory.nlink = directory.nlink.saturating_add_signed(links);
            }
            Ok(())
        })
    }

    fn add_name(&mut self, inode: &mut Inode, parent: Ino, name: &[u8], now: Time) -> Result<()> {
        inode.parent = parent;
        // What waits in a nameless directory stays as it is, until it has its place or is deleted.
        if self
            .inode(parent)?
            .is_some_and(|directory| directory.nlink > 0)
        {
            self.adopt(inode, parent)?;
        }
        self.attach(parent, name, inode)?;
        self.note_entry(parent, inode.kind(), 1, now)
    }

    fn remove_name(&mut self, entry: &Entry, now: Time) -> Result<()> {
        self.delete_entry(entry)?;
        self.note_entry(entry.parent, entry.kind, -1, now)
    }
}
