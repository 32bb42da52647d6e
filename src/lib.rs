//! mendfs joins one directory per drive into a POSIX filesystem that survives
//! the loss of any two drives.
//!
//! The modules are layers. Each depends only on those listed below it in
//! `ARCHITECTURE.md`.

pub mod cli;
pub mod coding;
pub mod drive;
pub mod error;
pub mod fs;
pub mod fuse;
pub mod host;
pub mod ids;
pub mod lab;
pub mod layout;
pub mod meta;
pub mod pool;
pub mod units;
pub mod upkeep;
pub mod wire;
