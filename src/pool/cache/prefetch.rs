//! An extent that is read into the daemon's memory once, for all the reads that want a part of it.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;

use crate::host::about_to_wait;
use crate::meta::Extent;

/// An extent, and its bytes once someone has read them.
#[derive(Clone)]
pub struct Prefetch(Arc<Slot>);

struct Slot {
    extent: Extent,
    is_claimed: AtomicBool,
    bytes: OnceLock<Option<Bytes>>,
}

impl Prefetch {
    pub(super) fn new(extent: Extent) -> Prefetch {
        Prefetch(Arc::new(Slot {
            extent,
            is_claimed: AtomicBool::new(false),
            bytes: OnceLock::new(),
        }))
    }

    pub(super) fn extent(&self) -> &Extent {
        &self.0.extent
    }

    /// The extent's bytes. The first caller gets them with `read`, and the rest wait for it.
    pub fn get_or_read(&self, read: impl FnOnce(&Extent) -> Option<Bytes>) -> Option<Bytes> {
        // Only a caller that waits for another says so here. The first may find the bytes in the
        // hosts' caches without waiting, and then needn't wake another FUSE worker.
        if self.0.is_claimed.swap(true, Ordering::Relaxed) && self.0.bytes.get().is_none() {
            about_to_wait();
        }
        self.0.bytes.get_or_init(|| read(self.extent())).clone()
    }

    /// A weak reference, for a queued read: it gives `None` if the prefetch was dropped meanwhile.
    pub fn downgrade(&self) -> impl FnOnce() -> Option<Prefetch> + Send + use<> {
        let weak = Arc::downgrade(&self.0);
        move || weak.upgrade().map(Prefetch)
    }
}
