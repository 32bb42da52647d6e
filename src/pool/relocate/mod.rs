//! Moving stored data, in steps that a crash can cut short anywhere.
//!
//! Every step keeps one rule: **a source is freed only when its replacement is verified and
//! durable.** It writes only bytes that have passed a checksum, and writes them elsewhere.
//! It never frees anything itself: `space::Reclaimer` does, after the commit that names the
//! new place, and that commit first syncs the new place. What can't be read stays where it is.

mod compact;
mod copier;
mod destage;
mod ladder;
mod mover;
mod order;
mod patches;
mod rebuild;
mod refill;
mod repoint;
mod restyle;

pub use copier::{Copied, Copier, Progress};
pub use ladder::Move;
pub use patches::{PatchCheck, Verdict};
pub use refill::refill;
