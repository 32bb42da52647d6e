//! Black-box tests: the built `mendfs`, real mounts and real programs.
//!
//! They need root and FUSE, so plain `cargo test` leaves them out; run them with
//! `mount-tests/run`. A test that can't run fails. It never skips.

pub mod harness;

mod bad_input;
mod boot;
mod bulk;
mod causes;
mod chores;
mod coherence;
mod containers;
mod crashes;
mod datasets;
mod drives;
mod durability;
mod encryption;
mod growth;
mod hangs;
mod healing;
mod histories;
mod holes;
mod hosts;
mod idle;
mod jobs;
mod levels;
mod losses;
mod metadata;
mod monitor;
mod moving;
mod names;
mod nas;
mod owner;
mod patches;
mod posix;
mod power;
mod programs;
mod readme;
mod rebuilds;
mod remote;
mod repair;
mod replication;
mod returns;
mod rollback;
mod rot;
mod samba;
mod set_id;
mod settings;
mod shared_disks;
mod shortcuts;
mod slips;
mod snapshots;
mod space;
mod state_dir;
mod stress;
mod suites;
mod sync_options;
mod synchronous;
mod umount_helper;
mod unplugged;
mod users;
mod utab;
