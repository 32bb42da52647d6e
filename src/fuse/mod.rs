//! The mount: translation between the kernel and [`crate::fs`], and the daemon around it.

mod attributes;
mod backlog;
mod browser;
mod caller;
mod copy;
pub mod daemon;
mod handoff;
mod kernel;
mod mounting;
mod refused;
mod replies;
mod seek;
mod session;
mod set_id;
mod translate;
mod translator;

pub use mounting::{KernelOptions, preflight, unmount};
pub use session::serve;
