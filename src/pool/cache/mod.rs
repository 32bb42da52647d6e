//! What serves a read before the data drives are asked: extents that were read ahead
//! into memory, and frames that are kept on the cache drives.
//!
//! Both find data by something that names bytes which never change. So no write has to
//! invalidate either, and a stale entry can only miss.

mod loads;
mod prefetch;
mod read_ahead;
mod read_cache;
mod store;
mod stream;
mod window;

pub use loads::{Load, load_blocks};
pub use prefetch::Prefetch;
pub use read_ahead::ReadAhead;
pub use read_cache::{CacheDrive, ReadCache};
pub use store::{CacheStore, Limits};
pub use stream::Read;
