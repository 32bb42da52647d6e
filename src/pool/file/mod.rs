//! Files' contents: changing them, writing dirty data out as blocks, and reading.

mod contents;
mod flush;
mod read;
mod tree;
mod truncate;

pub use contents::{inline_dirty_data, write};
pub use flush::dispatch;
pub use read::{measure_read_cache, trim_read_cache};
pub use tree::Tree;
pub use truncate::{PIECE_EXTENTS, free_piece};
