//! What the kernel's requests share: the mount's state, and the steps that more
//! than one of them takes.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, OnceLock};

use fuser::{FopenFlags, INodeNo, Notifier, ReplyCreate};

use super::attributes::file_attr;
use super::backlog::Backlog;
use super::copy;
use super::handoff::WorkerHandoff;
use super::kernel::{CACHE_TIME, Shortcuts};
use super::mounting::{Change, KernelOptions};
use super::replies::{GENERATION, answer, errno};
use super::set_id::SetIdRules;
use crate::error::Result;
use crate::fs::{Fs, NewInode};
use crate::host::{self, Host, Workers};
use crate::ids::Ino;
use crate::meta::Inode;

/// Copying this much takes longer than waking another worker.
const LARGE_BYTES: usize = 256 << 10;

pub fn share_if_large(len_bytes: usize) {
    if len_bytes >= LARGE_BYTES {
        host::about_to_wait();
    }
}

pub struct Translator {
    pub fs: Arc<Fs>,
    pub handoff: Arc<WorkerHandoff>,
    pub backlog: Arc<Backlog>,
    /// Set once the mount exists, before any request is read.
    pub notifier: Arc<OnceLock<Notifier>>,
    pub shortcuts: Shortcuts,
    pub seeker: Workers,
    pub set_id: SetIdRules,
    options: KernelOptions,
}

impl Translator {
    pub fn new(
        fs: Arc<Fs>,
        options: KernelOptions,
        handoff: Arc<WorkerHandoff>,
        notifier: Arc<OnceLock<Notifier>>,
    ) -> Translator {
        Translator {
            set_id: SetIdRules::new(fs.clone(), notifier.clone()),
            backlog: Backlog::new(handoff.clone()),
            fs,
            handoff,
            notifier,
            shortcuts: Shortcuts::default(),
            seeker: Workers::new(&Host::default(), "seek", 2),
            options,
        }
    }

    pub fn make(&self, parent: INodeNo, name: &OsStr, new: NewInode<'_>) -> Result<Inode> {
        self.finish_entry(self.fs.create(Ino(parent.0), name.as_bytes(), &new))
    }

    /// Commits a change that succeeded, if the mount's options ask for that.
    pub fn finish<T>(&self, change: Change, result: Result<T>) -> Result<T> {
        let value = result?;
        if self.options.commits(change) {
            self.fs.fsync()?;
        }
        Ok(value)
    }

    /// Like `finish`, for a new name whose inode is now held for the kernel.
    pub fn finish_entry(&self, result: Result<Inode>) -> Result<Inode> {
        let inode = result?;
        let ino = inode.ino;
        // After an error the kernel doesn't know of the hold, and would never give it back.
        (self.finish(Change::Directory, Ok(inode))).inspect_err(|_| _ = self.fs.forget(ino, 1))
    }

    pub fn answer_create(&self, reply: ReplyCreate, flags: i32, result: Result<Inode>) {
        let (handle, caching) = (copy::handle_for(flags), FopenFlags::FOPEN_KEEP_CACHE);
        answer!(reply, result, |inode| {
            reply.created(&CACHE_TIME, &file_attr(&inode), GENERATION, handle, caching)
        });
    }
}
