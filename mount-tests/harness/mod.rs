//! What the mount tests share. Helpers panic on failure, with all they know.

mod aio;
mod command;
mod damage;
mod data;
mod disk;
mod events;
mod mapping;
mod pool;
mod relay;
mod scratch;
mod tree;

use std::str::FromStr;
use std::time::{Duration, Instant};

pub use aio::Aio;
pub use command::{Outcome, Process, Run, shell};
pub use damage::{drive_files, flip_bytes, used_bytes};
pub use data::{noise, prose, write_noise, write_sample_tree};
pub use disk::{Disk, Format, fill_host, free_host};
pub use events::EventLog;
pub use mapping::Mapping;
pub use pool::{Pool, number};
pub use relay::Relay;
pub use scratch::{MENDFS, Scratch, is_mounted, mount_entry};
pub use tree::Tree;

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

/// The variable `MENDFS_TEST_<name>`, or `default`. `run --full` sets them all.
pub fn setting<T: FromStr>(name: &str, default: T) -> T {
    match std::env::var(format!("MENDFS_TEST_{name}")) {
        Ok(text) => text
            .parse()
            .unwrap_or_else(|_| panic!("can't read MENDFS_TEST_{name}={text}")),
        Err(_) => default,
    }
}

/// How long one test may take before it counts as hung.
pub fn timeout() -> Duration {
    Duration::from_secs(setting("TIMEOUT_SECONDS", 300))
}

/// Waits until `condition` holds, for at most a fifth of the test's time.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < timeout() / 5, "never happened: {what}");
        pause_since(start);
    }
}

/// Polls fast at first, as most waits are short.
fn pause_since(start: Instant) {
    let pause = start.elapsed() / 10;
    std::thread::sleep(pause.clamp(Duration::from_millis(2), Duration::from_millis(200)));
}
