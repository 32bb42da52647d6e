//! The mount: translation between the kernel and [`crate::fs`], and the daemon around it.

mod attributes;
mod backlog;
mod browser;
mod cache_helper;
mod caller;
mod copy;
pub mod daemon;
mod handoff;
mod kernel;
mod mounting;
mod nfs;
mod refused;
mod replies;
mod seek;
mod set_id;
mod snapshot_nodes;
mod translate;
mod translator;
mod wire;

pub use cache_helper::{CACHE_HELPER, run_cache_helper};
pub use daemon::serve;
pub use mounting::{KernelOptions, preflight, unmount};
