//! Extended attributes. An inode's names always fit in one `listxattr`, and its values in one
//! update.

use rustix::io::Errno;

use super::{ACCESS_ACL, DEFAULT_ACL, Fs, MAX_NAME_BYTES, MAX_XATTR_BYTES, acl, load, require};
use crate::error::Result;
use crate::ids::Ino;
use crate::meta::{Inode, MAX_XATTRS_BYTES, Xattr, xattr_cost_bytes};
use crate::pool::{Need, Tree};

/// The xattr that holds a file's capabilities.
pub const CAPABILITIES: &[u8] = b"security.capability";

const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XattrMode {
    /// Creates or replaces.
    Set,
    Create,
    Replace,
}

impl Fs {
    pub fn getxattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        check_name(name)?;
        self.view(|tree| match tree.xattr(ino, name)? {
            Some(xattr) => Ok(xattr.value),
            None => load(tree, ino).and(Err(Errno::NODATA.into())),
        })
    }

    pub fn listxattr(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        let sizes = self.view(|tree| load(tree, ino).and_then(|_| tree.xattr_sizes(ino)))?;
        Ok(sizes.into_iter().map(|(name, _)| name).collect())
    }

    /// Setting [`ACCESS_ACL`] sets the mode to match.
    pub fn setxattr(&self, ino: Ino, name: &[u8], value: &[u8], mode: XattrMode) -> Result<()> {
        check_name(name)?;
        require(value.len() <= MAX_XATTR_BYTES, Errno::TOOBIG)?;
        self.update(Need::Rows, |tree, now| {
            let mut inode = load(tree, ino)?;
            let old_bytes = tree.xattr(ino, name)?.map(|old| old.value.len());
            match old_bytes {
                Some(_) => require(mode != XattrMode::Create, Errno::EXIST)?,
                None => require(mode != XattrMode::Replace, Errno::NODATA)?,
            }
            // A file that an earlier release let past the limit may keep what it has.
            if old_bytes < Some(value.len()) {
                check_fits(tree, ino, name, value.len())?;
                let more_bytes = xattr_cost_bytes(name, value.len())
                    - old_bytes.map_or(0, |old| xattr_cost_bytes(name, old));
                tree.check_rows(&inode, more_bytes)?;
            }
            if is_acl(name) {
                acl::set(tree, &mut inode, name, value)?
            } else {
                store(tree, ino, name, value)?
            }
            inode.ctime = now;
            tree.put(&inode)
        })
    }

    pub fn removexattr(&self, ino: Ino, name: &[u8]) -> Result<()> {
        check_name(name)?;
        self.update(self.need_to_rewrite(ino)?, |tree, now| {
            let mut inode = load(tree, ino)?;
            if tree.xattr(ino, name)?.is_none() {
                // As on other Linux filesystems, removing an absent ACL succeeds.
                return require(is_acl(name), Errno::NODATA);
            }
            tree.delete_xattr(ino, name)?;
            inode.ctime = now;
            tree.put(&inode)
        })
    }
}

/// File capabilities don't outlive the contents or the owner they were given to.
pub(super) fn drop_capabilities(tree: &mut Tree<'_>, ino: Ino) -> Result<()> {
    match tree.xattr(ino, CAPABILITIES)? {
        Some(_) => tree.delete_xattr(ino, CAPABILITIES),
        None => Ok(()),
    }
}

fn store(tree: &mut Tree<'_>, ino: Ino, name: &[u8], value: &[u8]) -> Result<()> {
    tree.put(&Xattr {
        ino,
        name: name.to_vec(),
        value: value.to_vec(),
    })
}

fn is_acl(name: &[u8]) -> bool {
    name == ACCESS_ACL || name == DEFAULT_ACL
}

/// Whether an inode could have been given this xattr.
pub fn is_valid_xattr(inode: &Inode, Xattr { name, value, .. }: &Xattr) -> bool {
    let fits = name != DEFAULT_ACL || inode.is_directory();
    check_name(name).is_ok()
        && value.len() <= MAX_XATTR_BYTES
        && (!is_acl(name) || (fits && acl::Acl::parse(value).is_some()))
}

fn check_name(name: &[u8]) -> Result<()> {
    require((1..=MAX_NAME_BYTES).contains(&name.len()), Errno::RANGE)?;
    match NAMESPACES
        .iter()
        .find_map(|space| name.strip_prefix(*space))
    {
        Some(rest) => require(!rest.is_empty() && !rest.contains(&0), Errno::INVAL),
        None => require(is_acl(name), Errno::OPNOTSUPP),
    }
}

/// Refuses a value that would take an inode's xattrs past their limits. ACLs are short and few, and
/// a file must always be able to get one, so an ACL is refused only for its name.
fn check_fits(tree: &Tree<'_>, ino: Ino, name: &[u8], len_bytes: usize) -> Result<()> {
    let mut sizes = tree.xattr_sizes(ino)?;
    sizes.retain(|(other, _)| other != name);
    sizes.push((name.to_vec(), len_bytes));
    let list_bytes: usize = sizes.iter().map(|(name, _)| name.len() + 1).sum();
    let value_bytes: usize = sizes.iter().map(|(_, len_bytes)| len_bytes).sum();
    let values_fit = value_bytes <= MAX_XATTRS_BYTES || is_acl(name);
    require(list_bytes <= MAX_XATTR_BYTES && values_fit, Errno::NOSPC)
}
