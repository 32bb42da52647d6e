//! The seeded fault simulation: what can happen in a run, and the batch of runs.
//!
//! To add an action, write a method on [`World`] and give it a line in [`ACTIONS`].

use std::ops::Range;
use std::panic::catch_unwind;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use mendfs::error::Result;
use parking_lot::Mutex;

use crate::damage::Damage;
use crate::disk::{Fault, Tally};
use crate::world::World;

/// A weight, a name, and what to do. An error fails the run unless
/// [`World::excuse`] can explain it.
type Action = (u32, &'static str, fn(&mut World) -> Result<()>);

pub const ACTIONS: &[Action] = &[
    (400, "create a file", World::create_file),
    (60, "create a directory or symlink", World::create_other),
    (400, "write", World::write),
    (200, "rewrite a file", World::rewrite),
    (60, "write and fsync often", World::write_and_fsync_often),
    (25, "write a file out of order", World::write_out_of_order),
    (1, "fill the pool", World::fill),
    (300, "read", World::read),
    (60, "read everything", World::read_everything),
    (100, "truncate", World::truncate),
    (
        8,
        "truncate a file of many extents",
        World::truncate_many_extents,
    ),
    (100, "punch a hole", World::punch),
    (120, "unlink", World::unlink),
    (40, "unlink while open", World::unlink_while_open),
    (40, "link", World::link),
    (80, "rename", World::rename),
    (40, "set a time", World::set_time),
    (60, "set an xattr", World::set_xattr),
    (200, "copy", World::copy),
    (130, "take a snapshot", World::take_snapshot),
    (60, "delete a snapshot", World::delete_snapshot),
    (12, "copy many slices", World::copy_many_slices),
    (60, "restore", World::restore),
    (70, "roll back", World::roll_back),
    (130, "change a dataset", World::change_dataset),
    (15, "fill a quota", World::fill_quota),
    (50, "allocate", World::allocate),
    (40, "diff", World::diff),
    (40, "compact every block", World::compact_every_block),
    (400, "fsync", World::fsync),
    (100, "tick", World::tick),
    (250, "do upkeep", World::do_upkeep),
    (30, "drain the write buffers", World::drain_buffers),
    (100, "halt", World::halt),
    (60, "halt in an fsync", World::halt_in_fsync),
    (150, "inject a fault", World::inject_fault),
    (80, "damage a drive", World::damage),
    (40, "spoil some sectors", World::spoil_sectors),
    (40, "take a drive away", World::remove_drive),
    (60, "bring a drive back", World::return_drive),
    (
        50,
        "copy a drive, or put the copy back",
        World::restore_old_copy,
    ),
    (40, "mix with a copy", World::mix_with_a_copy),
    (25, "split in halves", World::split_in_halves),
    (40, "fill some hosts", World::fill_hosts),
    (80, "harm the state directory", World::harm_state_dir),
    (40, "restore an older state", World::restore_older_state),
    (20, "run ahead", World::run_ahead_of_the_drives),
    (10, "swap in a foreign state", World::swap_in_foreign_state),
    (20, "damage a closed state", World::damage_closed_state),
    (60, "ask for the status", World::check_status),
    (10, "clear the errors", World::clear_errors),
    (40, "remount", World::unmount),
    (40, "scrub", World::scrub),
    (30, "fsck while mounted", World::fsck_mounted),
    (30, "repair", World::repair),
    (15, "halt in a repair", World::halt_in_repair),
    (60, "change settings", World::change_settings),
    (25, "encrypt or rotate", World::rotate_key),
    (25, "change the secret", World::change_secret),
    (40, "work without the key", World::work_locked),
    (60, "blip", World::blip),
    (10, "flap", World::flap),
    (20, "take a drive offline", World::offline_and_online),
    (20, "use a spare", World::use_spare),
    (40, "patch a replacement", World::patch_onto_replacement),
    (30, "fill in", World::fill_in),
    (50, "protect", World::protect),
    (40, "follow the advice", World::follow_advice),
    (40, "leave the pool alone", World::leave_alone),
    (10, "resume a job", World::resume_job),
    (8, "replace a working drive", World::replace_working_drive),
    (10, "add a drive", World::add_drive),
    (10, "rebalance", World::rebalance),
    (25, "change the redundancy", World::change_redundancy),
    (40, "write on too few drives", World::write_on_too_few),
    (10, "remove a drive", World::retire_drive),
    (8, "spread lost drives", World::spread),
];

/// What a batch must have seen, besides every action, fault and damage.
const OUTCOMES: &[&str] = &[
    "power cut",
    "process killed",
    "drive lost in a crash",
    "halt during recovery",
    "halt during repair",
    "unsynced page dropped",
    "unsynced page torn",
    "unsynced changes lost",
    "name forgotten",
    "removed file came back",
    "write refused for want of drives",
    "pool filled",
    "block re-encoded",
    "block compacted",
    "block raised",
    "file put in order",
    "halt while a file was put in order",
    "block mended",
    "block destaged",
    "write buffers drained",
    "write buffer outlived a crash",
    "block widened",
    "checkpoint taken",
    "damage found by a mounted fsck",
    "symbol mended by scrub",
    "write met a bad sector",
    "symbol mended by repair",
    "drive replaced",
    "lost drive known by its serial number",
    "halt during a change of drives",
    "drives changed while mounted",
    "change of drives refused",
    "width changed",
    "width made automatic",
    "redundancy raised",
    "redundancy lowered",
    "redundancy raised with a new drive",
    "half of the drives took writes",
    "lone copies got their redundancy back",
    "drive retired",
    "lost drive dropped",
    "drive swapped for an older copy",
    "mounted pool copied",
    "pool split in halves",
    "drives of one history opened together",
    "drives of two histories refused",
    "one of two histories kept",
    "pool upgraded",
    "halt during an upgrade",
    "pool encrypted in place",
    "master key retired",
    "halt while the data got a new key",
    "secret changed",
    "halt while the secret changed",
    "locked pool scrubbed",
    "locked pool's log written anew",
    "pool renamed",
    "policy changed",
    "compression changed",
    "truncation left to upkeep",
    "snapshot taken",
    "halt while a snapshot was taken",
    "snapshot taken by the schedule",
    "snapshot expired",
    "snapshot deleted",
    "snapshot deleted on a full pool",
    "halt while a snapshot was deleted",
    "last snapshot left nothing behind",
    "tree restored",
    "halt during a restore",
    "pool rolled back",
    "full pool rolled back",
    "halt during a rollback",
    "dataset made of a tree",
    "dataset refused for a link",
    "dataset removed",
    "halt while a dataset changed",
    "link across datasets refused",
    "file moved to another dataset",
    "rollback left a dataset alone",
    "data given its dataset's style",
    "quota filled",
    "data shared",
    "shared data compacted",
    "block left for upkeep to count",
    "snapshot's data compacted",
    "host had no room",
    "file deleted on full hosts",
    "working database rebuilt",
    "working database spilled",
    "working database older than the drives",
    "working database ahead of the drives",
    "mount read only the log's tail",
    "log continued",
    "healthy pool lost the drives that it may",
    "degraded pool lost the drives that it tolerates",
    "pool healed by itself",
    "flapping drive backed off",
    "offline refused",
    "drive brought online",
    "spare took over",
    "halt while a spare took over",
    "replacement patched",
    "columns filled in",
    "halt while columns were filled in",
    "pool protected by patches",
    "pool protected by re-encoding",
    "halt while the pool was protected",
    "protected pool lost as many drives again",
    "advice to protect followed",
    "advice to replace followed",
    "other advice followed",
    "pool got its safety and capacity back by itself",
    "pool filled to its capacity",
    "job resumed by a mount",
    "working drive replaced",
    "storm on more than two drives",
    "storm of obstacles",
    "storm of unreadable columns",
    "job stopped by a storm",
    "job outlasted a storm",
];

const CI_SEEDS: Range<u64> = 0..2000;
/// A batch stops early once this many runs have failed.
const MAX_FAILURES: usize = 10;

/// `MENDFS_SEEDS` is one seed, or a range such as `0..100000`.
fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("MENDFS_SEEDS") else {
        return CI_SEEDS;
    };
    let number = |text: &str| -> u64 { text.parse().expect("MENDFS_SEEDS is N or FIRST..END") };
    match text.split_once("..") {
        Some((first, end)) => number(first)..number(end),
        None => number(&text)..number(&text) + 1,
    }
}

/// Returns what happened, and the seeds that failed.
fn run_batch(seeds: Range<u64>) -> (Tally, Vec<u64>) {
    let next = AtomicU64::new(seeds.start);
    let (total, failed) = (Mutex::new(Tally::new()), Mutex::new(Vec::new()));
    let work = || {
        while failed.lock().len() < MAX_FAILURES
            && let seed = next.fetch_add(1, Ordering::Relaxed)
            && seed < seeds.end
        {
            let Ok(tally) = catch_unwind(|| World::run(seed)) else {
                eprintln!("seed {seed} failed");
                failed.lock().push(seed);
                continue;
            };
            for (what, times) in tally.into_iter().chain([("runs", 1)]) {
                *total.lock().entry(what).or_default() += times;
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });
    (total.into_inner(), failed.into_inner())
}

#[test]
fn no_fault_loses_data_or_returns_a_wrong_byte() {
    let mut logger = env_logger::Builder::from_env(env_logger::Env::new().default_filter_or("off"));
    let _ = logger.is_test(true).format_timestamp(None).try_init();
    let (seeds, start) = (seeds(), Instant::now());
    assert!(!seeds.is_empty(), "MENDFS_SEEDS names no seed");
    let (tally, failed) = run_batch(seeds.clone());
    for (what, times) in &tally {
        println!("{times:>10}  {what}");
    }
    println!("seeds {seeds:?} took {:.1?}", start.elapsed());
    assert!(
        failed.is_empty(),
        "seeds {failed:?} failed; replay one with MENDFS_SEEDS=N RUST_LOG=info"
    );
    if seeds.count() >= CI_SEEDS.count() {
        let expected = (ACTIONS.iter().map(|action| action.1))
            .chain(Fault::ALL.map(Fault::name))
            .chain(Damage::ALL.map(Damage::name))
            .chain(OUTCOMES.iter().copied());
        let unseen: Vec<&str> = expected.filter(|what| !tally.contains_key(what)).collect();
        assert!(unseen.is_empty(), "never happened: {unseen:?}");
    }
}

#[test]
fn a_run_replays_exactly_from_its_seed() {
    for seed in 0..20 {
        assert_eq!(World::run(seed), World::run(seed), "seed {seed}");
    }
}
