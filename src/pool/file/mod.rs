//! Files' contents: changing them, writing dirty data out as blocks, and reading.

mod contents;
mod edit;
mod flush;
mod graft;
mod likeness;
mod limits;
mod membership;
mod new_blocks;
mod read;
mod read_back;
mod share;
mod sums;
mod tree;
mod truncate;

pub use contents::{MAX_REPLACED_EXTENTS, inline_dirty_data, note_changes, treatment_of};
pub use edit::Edit;
pub use flush::dispatch;
pub use graft::Graft;
pub use likeness::Likeness;
pub use new_blocks::{Origin, trial_payloads, write_blocks};
pub use read::{empty_read_cache, measure_read_cache, read_extents, trim_read_cache};
pub use read_back::{ReadBack, read_from_disks};
pub use share::FileRange;
pub use tree::Tree;
pub use truncate::PIECE_EXTENTS;
