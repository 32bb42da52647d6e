//! mendfs joins one directory per drive into a POSIX filesystem that survives
//! the loss of as many drives as its owner chooses.
//!
//! **This library has no API.** Its modules are public only for the program, its
//! tests and its benchmarks, and any release may change them. Use the `mendfs`
//! command: its flags, exit codes and JSON fields are kept.

// Offsets in the working database pass through `usize`, and would wrap at 4 GiB.
#[cfg(not(target_pointer_width = "64"))]
compile_error!("mendfs needs a 64-bit machine");

#[doc(hidden)]
pub mod cli;
#[doc(hidden)]
pub mod coding;
#[doc(hidden)]
pub mod digest;
#[doc(hidden)]
pub mod drive;
#[doc(hidden)]
pub mod error;
#[doc(hidden)]
pub mod fs;
#[doc(hidden)]
pub mod fuse;
#[doc(hidden)]
pub mod host;
#[doc(hidden)]
pub mod ids;
#[doc(hidden)]
pub mod lab;
#[doc(hidden)]
pub mod layout;
#[doc(hidden)]
pub mod meta;
#[doc(hidden)]
pub mod pool;
#[doc(hidden)]
pub mod program;
#[doc(hidden)]
pub mod replica;
#[doc(hidden)]
pub mod seal;
#[doc(hidden)]
pub mod transfer;
#[doc(hidden)]
pub mod units;
#[doc(hidden)]
pub mod upkeep;
#[doc(hidden)]
pub mod wire;
