//! Making changes, and making them durable.

mod checkpoint;
mod mirror;
mod protocol;
mod update;

pub use mirror::mirror_step;
pub use protocol::{commit_as, drain};
pub use update::{MAX_COUNT_STEPS, lock_for_change, settle_step};
