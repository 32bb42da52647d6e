//! The mount: translation between the kernel and [`crate::fs`], and nothing else.

mod attributes;
mod caller;
mod kernel;
mod mounting;
mod replies;
mod seek;
mod session;
mod translate;

pub use mounting::{KernelOptions, preflight, unmount};
pub use session::serve;
