//! Takes the bytes of a write that failed out of the kernel's cache.
//!
//! The kernel copies a write into its pages before it sends it, and some kernels keep those pages
//! whatever the answer. Readers would see bytes that the pool never took.

use std::ops::Range;
use std::time::Duration;

use super::kernel::page_bytes;
use super::translator::Translator;
use crate::host::about_to_wait;
use crate::ids::Ino;

const PATIENCE: Duration = Duration::from_secs(1);
/// For a page that may stay locked until the write is answered.
const LOCKED_PATIENCE: Duration = Duration::from_millis(20);

/// Call it before answering. A last page that the write fills only in part stays locked if the
/// kernel lacks the rest of it. It then won't be read either, so waiting for it may be cut short.
pub fn drop_refused_pages(this: &Translator, ino: Ino, write: Range<u64>) {
    let page_start = |offset: u64| offset - offset % page_bytes();
    let fills_last = write.end == page_start(write.end) && write.end - write.start >= page_bytes();
    let last_page = if fills_last {
        write.end
    } else {
        page_start(write.end.saturating_sub(1))
    };
    let size_bytes = this.fs.getattr(ino).map_or(0, |inode| inode.size_bytes);
    let patience = if last_page < size_bytes {
        LOCKED_PATIENCE
    } else {
        Duration::ZERO
    };
    about_to_wait();
    if let Err(error) = this.helpers.wait().prepare() {
        return log::error!("readers may see the bytes of a write that failed: {error}");
    }
    for (range, limit) in [
        (write.start..last_page, PATIENCE),
        (last_page..write.end, patience),
    ] {
        if !range.is_empty() {
            let helpers = this.helpers.clone();
            let drop_pages = move || helpers.wait().drop_pages(ino, range);
            let dropping = this.invalidator.run(drop_pages);
            dropping.wait_for(limit);
        }
    }
}
