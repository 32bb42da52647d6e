//! All drive I/O.

pub mod spin;
