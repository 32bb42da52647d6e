//! Clears setuid and setgid when ext4 would.
//!
//! The kernel leaves this to us, and its requests say only part of what the rules
//! need. A file with neither bit never costs a look at the caller.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};

use fuser::{INodeNo, Notifier};
use parking_lot::Mutex;
use rustix::fs::FileType;

use super::caller::{self, Caller};
use crate::error::Result;
use crate::fs::{Fs, SetAttr};
use crate::ids::Ino;
use crate::meta::Inode;

/// A removal matters only until its thread's next request, so few are kept.
const MAX_REMOVALS: usize = 64;

pub struct SetIdRules {
    fs: Arc<Fs>,
    notifier: Arc<OnceLock<Notifier>>,
    /// The latest removals of a file's capabilities, each with its thread.
    removals: Mutex<VecDeque<(u32, Ino)>>,
}

impl SetIdRules {
    pub fn new(fs: Arc<Fs>, notifier: Arc<OnceLock<Notifier>>) -> SetIdRules {
        SetIdRules {
            fs,
            notifier,
            removals: Mutex::default(),
        }
    }

    /// Prepares a file for a write that the kernel has marked as unprivileged.
    pub fn before_unprivileged_write(&self, caller: Caller, ino: Ino) -> Result<()> {
        let inode = self.fs.getattr(ino)?;
        if !has_set_id(&inode) {
            return Ok(());
        }
        let dropped = self.fs.drop_set_id(ino)?;
        if self.drop_foreign_setgid(caller, ino)? || dropped {
            // Else the kernel would go on executing it with the mode it has cached.
            // A negative offset leaves the pages alone, so this can't wait on us.
            _ = self.notifier.wait().inval_inode(INodeNo(ino.0), -1, 0);
        }
        Ok(())
    }

    /// Prepares a file for `fallocate` or a copy, which the kernel never marks.
    pub fn before_unmarked_write(&self, caller: Caller, ino: Ino) -> Result<()> {
        if has_set_id(&self.fs.getattr(ino)?) && !caller::has_fsetid(caller) {
            self.before_unprivileged_write(caller, ino)
        } else {
            Ok(())
        }
    }

    /// A directory's setgid grants nothing, so a caller of whom nothing is known leaves it on.
    pub fn before_new_acl(&self, caller: Caller, ino: Ino) -> Result<()> {
        if self.fs.getattr(ino)?.kind() == FileType::Directory && caller::uid(caller).is_none() {
            Ok(())
        } else {
            self.drop_foreign_setgid(caller, ino).map(drop)
        }
    }

    /// Clears setgid unless the caller could have set it, as any change of the
    /// contents or the ACL does. True if the mode changed.
    fn drop_foreign_setgid(&self, caller: Caller, ino: Ino) -> Result<bool> {
        let inode = self.fs.getattr(ino)?;
        if !has_foreign_setgid(caller, &inode) {
            return Ok(false);
        }
        let set = SetAttr {
            mode: Some(inode.mode & !libc::S_ISGID),
            ..SetAttr::default()
        };
        self.fs.setattr(ino, &set).map(|_| true)
    }

    pub fn note_capabilities_removed(&self, caller: Caller, ino: Ino) {
        let mut removals = self.removals.lock();
        removals.truncate(MAX_REMOVALS - 1);
        removals.push_front((caller.pid, ino));
    }

    /// Adds to a change of attributes what the kernel has left unsaid.
    pub fn complete(&self, caller: Caller, ino: Ino, set: SetAttr) -> Result<SetAttr> {
        let follows_removal = self.take_removal(caller, ino);
        let is_empty = set == SetAttr::default();
        if !is_empty && !set.drop_set_id {
            return Ok(set);
        }
        let inode = self.fs.getattr(ino)?;
        let drops = has_set_id(&inode)
            && (set.drop_set_id || empty_change_drops(caller, &inode, follows_removal));
        Ok(SetAttr {
            drop_set_id: drops,
            drop_any_setgid: drops && has_foreign_setgid(caller, &inode),
            ..set
        })
    }

    fn take_removal(&self, caller: Caller, ino: Ino) -> bool {
        let mut removals = self.removals.lock();
        let count = removals.len();
        removals.retain(|removal| *removal != (caller.pid, ino));
        removals.len() < count
    }
}

/// A change of nothing is either `chown(-1, -1)`, which clears the bits, or comes just
/// before a write, whose own request decides about them. Only a file with capabilities
/// gets one before a privileged write, and the kernel has then just removed those.
fn empty_change_drops(caller: Caller, inode: &Inode, follows_removal: bool) -> bool {
    let may_chown = caller::uid(caller).is_some_and(|uid| uid == 0 || uid == inode.uid);
    may_chown && (!follows_removal || caller::is_in_chown(caller))
}

fn has_set_id(inode: &Inode) -> bool {
    inode.mode & (libc::S_ISUID | libc::S_ISGID) != 0
}

fn has_foreign_setgid(caller: Caller, inode: &Inode) -> bool {
    inode.mode & libc::S_ISGID != 0
        && !caller::is_in_group(caller, inode.gid)
        && !caller::has_fsetid(caller)
}
