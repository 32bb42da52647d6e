//! POSIX ACLs, stored as xattrs in Linux's format. The kernel enforces them;
//! this keeps them consistent.
//!
//! An access ACL and the mode always agree, and an access ACL that says no more
//! than the mode isn't stored.

use rustix::fs::FileType;
use rustix::io::Errno;

use super::require;
use crate::error::{Error, Result};
use crate::ids::Ino;
use crate::meta::{Inode, Xattr};
use crate::pool::Tree;

pub const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
pub const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";

/// The format's version. Entries of eight bytes follow: a tag, permissions and
/// an id, in 16, 16 and 32 little-endian bits.
const HEADER: [u8; 4] = 2u32.to_le_bytes();
const TAG: usize = 0;
const PERMISSIONS: usize = 2;

// The tags, in the order in which entries must come.
const OWNER: u8 = 0x01;
const NAMED_USER: u8 = 0x02;
const GROUP: u8 = 0x04;
const NAMED_GROUP: u8 = 0x08;
const MASK: u8 = 0x10;
const OTHER: u8 = 0x20;

/// A valid ACL.
pub(super) struct Acl(Vec<[u8; 8]>);

impl Acl {
    pub(super) fn parse(value: &[u8]) -> Option<Acl> {
        let (entries, rest) = value.strip_prefix(&HEADER)?.as_chunks::<8>();
        let count = |tag| entries.iter().filter(|entry| entry[TAG] == tag).count();
        let (named, masks) = (count(NAMED_USER) + count(NAMED_GROUP), count(MASK));
        let is_valid = rest.is_empty()
            && entries
                .iter()
                .all(|entry| matches!(entry, [_, 0, 0..=7, 0, ..]))
            && entries.is_sorted_by_key(|entry| entry[TAG])
            && [OWNER, GROUP, OTHER].map(count) == [1; 3]
            && (masks == 1 || masks + named == 0)
            && entries.len() == 3 + named + masks;
        is_valid.then(|| Acl(entries.to_vec()))
    }

    fn store(&self, tree: &mut Tree<'_>, ino: Ino, name: &[u8]) -> Result<()> {
        tree.put(&Xattr {
            ino,
            name: name.to_vec(),
            value: [&HEADER, self.0.as_flattened()].concat(),
        })
    }

    /// Whether it says more than a mode can. If so, it has a mask.
    fn is_extended(&self) -> bool {
        self.0.len() > 3
    }

    /// The entries that the mode mirrors, each with its shift in the mode. The
    /// last but one is the mask if there is one, and the group otherwise.
    fn mirrored(&self) -> [(usize, u32); 3] {
        [(0, 6), (self.0.len() - 2, 3), (self.0.len() - 1, 0)]
    }

    fn mode(&self) -> u32 {
        let bits = |(index, shift): (usize, u32)| u32::from(self.0[index][PERMISSIONS]) << shift;
        self.mirrored().map(bits).iter().sum()
    }

    fn set_mode(&mut self, mode: u32) {
        for (index, shift) in self.mirrored() {
            self.0[index][PERMISSIONS] = (mode >> shift & 7) as u8;
        }
    }
}

pub(super) fn stored(tree: &Tree<'_>, ino: Ino, name: &[u8]) -> Result<Option<Acl>> {
    let malformed = || Error::Corrupt(format!("inode {ino} has a malformed ACL"));
    let xattr = tree.xattr(ino, name)?;
    xattr
        .map(|xattr| Acl::parse(&xattr.value).ok_or_else(malformed))
        .transpose()
}

/// Sets either ACL. The caller stores the inode.
pub(super) fn set(tree: &mut Tree<'_>, inode: &mut Inode, name: &[u8], value: &[u8]) -> Result<()> {
    require(inode.kind() != FileType::Symlink, Errno::OPNOTSUPP)?;
    let acl = Acl::parse(value).ok_or(Errno::INVAL)?;
    if name == DEFAULT_ACL {
        require(inode.is_directory(), Errno::ACCESS)?;
        return acl.store(tree, inode.ino, name);
    }
    inode.mode = inode.mode & !0o777 | acl.mode();
    if acl.is_extended() {
        acl.store(tree, inode.ino, name)
    } else if tree.xattr(inode.ino, name)?.is_some() {
        tree.delete_xattr(inode.ino, name)
    } else {
        Ok(())
    }
}

/// Brings the access ACL, if any, into line with a new mode.
pub(super) fn follow_mode(tree: &mut Tree<'_>, inode: &Inode) -> Result<()> {
    let Some(mut acl) = stored(tree, inode.ino, ACCESS_ACL)? else {
        return Ok(());
    };
    acl.set_mode(inode.mode);
    acl.store(tree, inode.ino, ACCESS_ACL)
}

/// Gives a new inode what its directory's default ACL and its own mode both allow.
pub(super) fn inherit(tree: &mut Tree<'_>, inode: &mut Inode, mut acl: Acl) -> Result<()> {
    if inode.is_directory() {
        acl.store(tree, inode.ino, DEFAULT_ACL)?;
    }
    inode.mode &= !0o777 | acl.mode();
    acl.set_mode(inode.mode);
    if acl.is_extended() {
        acl.store(tree, inode.ino, ACCESS_ACL)
    } else {
        Ok(())
    }
}
