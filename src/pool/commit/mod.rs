//! Making changes, and making them durable.

mod checkpoint;
mod protocol;
mod update;

pub use protocol::{commit_as, drain};
pub use update::lock_for_change;
