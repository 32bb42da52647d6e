//! Black-box tests: the built `mendfs`, real mounts and real programs.
//!
//! They need root and FUSE, so plain `cargo test` leaves them out; run them with
//! `mount-tests/run`. A test that can't run fails. It never skips.

pub mod harness;

mod shortcuts;
mod suites;
