//! What the kernel's requests share: the mount's state, and the steps that more
//! than one of them takes.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use fuser::{FopenFlags, INodeNo, Notifier, ReplyCreate};

use super::attributes::file_attr;
use super::backlog::Backlog;
use super::cache_helper::CacheHelpers;
use super::caller::Caller;
use super::caller::uid;
use super::copy;
use super::handoff::WorkerHandoff;
use super::kernel::{CACHE_TIME, CHANGING_WORKERS, READING_WORKERS, Shortcuts};
use super::mounting::{Change, KernelOptions};
use super::nfs::{WriteVerifier, is_nfs_server};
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

#[derive(Clone)]
pub struct Translator {
    pub fs: Arc<Fs>,
    pub handoff: Arc<WorkerHandoff>,
    pub backlog: Arc<Backlog>,
    /// Set once the mount exists, before any request is read.
    pub helpers: Arc<OnceLock<CacheHelpers>>,
    pub shortcuts: Shortcuts,
    /// For what has the kernel drop pages, which may wait for a worker. A seek through a file of
    /// very many extents keeps one of these threads for a while, so there are several.
    pub invalidator: Arc<Workers>,
    pub set_id: Arc<SetIdRules>,
    pub verifier: Arc<WriteVerifier>,
    /// How many workers are in a change, and in a read.
    changing: Arc<AtomicUsize>,
    reading: Arc<AtomicUsize>,
    /// For the reads, and the writes of a mapping's pages, that no worker can be spared for.
    /// The kernel bounds both by the pages in its cache.
    readers: Arc<Workers>,
    page_writers: Arc<Workers>,
    pub options: KernelOptions,
}

impl Translator {
    /// Only root and the mount's owner may move or remove a dataset, which would free others of its quota.
    pub fn guard_datasets(&self, caller: Caller, names: &[(Ino, &[u8])]) -> Result<()> {
        let may_change = || {
            uid(caller).is_some_and(|uid| uid == 0 || uid == rustix::process::geteuid().as_raw())
        };
        for (parent, name) in names {
            if self.fs.is_dataset(*parent, name)? && !may_change() {
                return Err(rustix::io::Errno::PERM.into());
            }
        }
        Ok(())
    }

    pub fn new(
        fs: Arc<Fs>,
        options: KernelOptions,
        handoff: Arc<WorkerHandoff>,
        notifier: Arc<OnceLock<Notifier>>,
    ) -> Translator {
        Translator {
            set_id: Arc::new(SetIdRules::new(fs.clone(), notifier)),
            verifier: Arc::default(),
            changing: Arc::default(),
            reading: Arc::default(),
            readers: Arc::new(Workers::new(&Host::default(), "read", READING_WORKERS)),
            page_writers: Arc::new(Workers::new(&Host::default(), "page-write", 4)),
            backlog: Backlog::new(handoff.clone()),
            fs,
            handoff,
            helpers: Arc::default(),
            shortcuts: Shortcuts::default(),
            invalidator: Arc::new(Workers::new(&Host::default(), "invalidate", 8)),
            options,
        }
    }

    /// Serves a request that may wait for a commit, and so for the slowest drive. If too many
    /// workers do so already, it gets a thread of its own, and a copy of its `bytes`.
    pub fn change(&self, bytes: &[u8], serve: impl FnOnce(&Translator, &[u8]) + Send + 'static) {
        let _request = self.handoff.begin();
        self.serve_change(bytes, None, serve);
    }

    /// As [`Translator::change`], for a mapping's pages. Thousands may come at once, so they
    /// queue for a few threads.
    pub fn write_pages(
        &self,
        bytes: &[u8],
        serve: impl FnOnce(&Translator, &[u8]) + Send + 'static,
    ) {
        let write = self.backlog.begin_write();
        let _request = self.handoff.begin();
        self.serve_change(bytes, Some(&self.page_writers), move |this, bytes| {
            serve(this, bytes);
            drop(write);
        });
    }

    /// As [`Translator::change`], for one of a batch.
    pub fn change_in_batch(&self, serve: impl FnOnce(&Translator, &[u8]) + Send + 'static) {
        let part = self.handoff.begin();
        self.serve_change(&[], None, serve);
        part.end_part();
    }

    fn serve_change(
        &self,
        bytes: &[u8],
        queue: Option<&Workers>,
        serve: impl FnOnce(&Translator, &[u8]) + Send + 'static,
    ) {
        if self.changing.fetch_add(1, Ordering::Relaxed) < CHANGING_WORKERS {
            serve(self, bytes);
        } else {
            let (this, bytes) = (self.clone(), bytes.to_vec());
            let own = Workers::new(&Host::default(), "change", 1);
            queue.unwrap_or(&own).run(move || serve(&this, &bytes));
        }
        self.changing.fetch_sub(1, Ordering::Relaxed);
    }

    /// Serves a read, or queues it if too many workers are waiting for drives already.
    pub fn serve_read(&self, serve: impl FnOnce(&Fs) + Send + 'static) {
        let _request = self.handoff.begin();
        if self.reading.fetch_add(1, Ordering::Relaxed) < READING_WORKERS {
            serve(&self.fs);
        } else {
            let fs = self.fs.clone();
            self.readers.run(move || serve(&fs));
        }
        self.reading.fetch_sub(1, Ordering::Relaxed);
    }

    pub fn make(
        &self,
        caller: Caller,
        parent: INodeNo,
        name: &[u8],
        new: NewInode<'_>,
    ) -> Result<Inode> {
        self.finish_entry(caller, self.fs.create(Ino(parent.0), name, &new))
    }

    /// Commits a change that succeeded, if the mount's options or its caller ask for that.
    pub fn finish<T>(&self, caller: Caller, change: Change, result: Result<T>) -> Result<T> {
        let value = result?;
        if self.options.commits(change) || is_nfs_server(caller) {
            self.fs.fsync()?;
        }
        Ok(value)
    }

    /// Like `finish`, for a new name whose inode is now held for the kernel.
    pub fn finish_entry(&self, caller: Caller, result: Result<Inode>) -> Result<Inode> {
        let inode = result?;
        let ino = inode.ino;
        // After an error the kernel doesn't know of the hold, and would never give it back.
        let finished = self.finish(caller, Change::Directory, Ok(inode));
        finished.inspect_err(|_| _ = self.fs.forget(ino, 1))
    }

    pub fn answer_create(&self, reply: ReplyCreate, flags: i32, result: Result<Inode>) {
        let (handle, caching) = (copy::handle_for(flags), FopenFlags::FOPEN_KEEP_CACHE);
        answer!(reply, result, |inode| {
            reply.created(&CACHE_TIME, &file_attr(&inode), GENERATION, handle, caching)
        });
    }
}
