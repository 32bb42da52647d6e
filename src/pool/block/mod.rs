//! Work on one stored block at a time: checking it, mending it, and coding it anew.

mod check;
mod checker;
mod faults;
mod recode;
mod remember;
mod scan;

pub use check::{CheckResult, Checks, heal, salvage_frames};
pub use checker::Checker;
pub use faults::with_returned_drives;
pub use recode::{Outcome, load_payload, recode};
pub use scan::{BlockJob, Scan, Step};
