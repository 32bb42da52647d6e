//! Extended attributes. An inode's names always fit in one `listxattr`.

use rustix::io::Errno;

use super::{ACCESS_ACL, DEFAULT_ACL, Fs, MAX_NAME_BYTES, MAX_XATTR_BYTES, acl, load, require};
use crate::error::Result;
use crate::ids::Ino;
use crate::meta::Xattr;
use crate::pool::{Need, State};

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
        self.pool.view(|state| match state.xattr(ino, name)? {
            Some(xattr) => Ok(xattr.value),
            None => load(state, ino).and(Err(Errno::NODATA.into())),
        })
    }

    pub fn listxattr(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        self.pool
            .view(|state| load(state, ino).and_then(|_| state.xattr_names(ino)))
    }

    /// Setting [`ACCESS_ACL`] sets the mode to match.
    pub fn setxattr(&self, ino: Ino, name: &[u8], value: &[u8], mode: XattrMode) -> Result<()> {
        check_name(name)?;
        require(value.len() <= MAX_XATTR_BYTES, Errno::TOOBIG)?;
        self.update(Need::Rows, |state, now| {
            let mut inode = load(state, ino)?;
            if state.xattr(ino, name)?.is_some() {
                require(mode != XattrMode::Create, Errno::EXIST)?;
            } else {
                require(mode != XattrMode::Replace, Errno::NODATA)?;
                check_listable(state, ino, name)?;
            }
            match is_acl(name) {
                true => acl::set(state, &mut inode, name, value)?,
                false => store(state, ino, name, value)?,
            }
            inode.ctime = now;
            state.put(&inode)
        })
    }

    pub fn removexattr(&self, ino: Ino, name: &[u8]) -> Result<()> {
        check_name(name)?;
        self.update(Need::Nothing, |state, now| {
            let mut inode = load(state, ino)?;
            if state.xattr(ino, name)?.is_none() {
                // As on other Linux filesystems, removing an absent ACL succeeds.
                return require(is_acl(name), Errno::NODATA);
            }
            state.delete_xattr(ino, name)?;
            inode.ctime = now;
            state.put(&inode)
        })
    }
}

pub(super) fn store(state: &mut State, ino: Ino, name: &[u8], value: &[u8]) -> Result<()> {
    state.put(&Xattr {
        ino,
        name: name.to_vec(),
        value: value.to_vec(),
    })
}

fn is_acl(name: &[u8]) -> bool {
    name == ACCESS_ACL || name == DEFAULT_ACL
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

fn check_listable(state: &State, ino: Ino, new_name: &[u8]) -> Result<()> {
    let names = state.xattr_names(ino)?;
    let names = names.iter().map(Vec::as_slice).chain([new_name]);
    let list_bytes: usize = names.map(|name| name.len() + 1).sum();
    require(list_bytes <= MAX_XATTR_BYTES, Errno::NOSPC)
}
