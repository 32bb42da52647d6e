//! Filling, emptying and overwriting pools through the mount, and what repair then costs.
//! Run with `--nocapture` to see the figures.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use clap::Parser;
use mendfs::lab::repair;
use serde_json::Value;

use crate::harness::{KIB, MIB, Pool, Run, Scratch, write_noise};
use crate::harness::{drive_files, eventually, noise, number, setting, used_bytes};

const FILE_BYTES: usize = MIB;
const WRITERS: u64 = 4;

fn drive_bytes() -> u64 {
    setting("SPACE_DRIVE_MIB", 32) << 20
}

fn mounted_in(scratch: &Arc<Scratch>, name: &str, policy: &str, drive_bytes: u64) -> Pool {
    let mut pool = Pool::plan(scratch, name, 6);
    let flags = ["--policy", policy, "--capacity", &drive_bytes.to_string()];
    pool.offline("create").args(flags).succeeds();
    pool.mount();
    pool
}

fn mounted(policy: &str, drive_bytes: u64) -> Pool {
    mounted_in(&Scratch::new(), "pool", policy, drive_bytes)
}

fn available_bytes(mountpoint: &Path) -> u64 {
    let stats = rustix::fs::statvfs(mountpoint).unwrap();
    stats.f_bavail * stats.f_frsize
}

fn bytes_written(status: &Value) -> u64 {
    let drives = status["drives"].as_array().unwrap().iter();
    drives.map(|drive| number(drive, "bytes_written")).sum()
}

/// Files of noise: the number that names and seeds each, and the bytes it took.
struct Files(Vec<(u64, usize)>);

impl Files {
    /// Several writers go on until ENOSPC, which only `open` and `write` may give.
    fn fill(dir: &Path) -> Files {
        let writer = |first: u64| {
            let mut files = Vec::new();
            for number in (first..).step_by(WRITERS as usize) {
                let (data, mut len_bytes) = (noise(number, FILE_BYTES), 0);
                let written = File::create(dir.join(number.to_string())).and_then(|mut file| {
                    let written = data.chunks(128 * KIB).try_for_each(|mut piece| {
                        while !piece.is_empty() {
                            let taken_bytes = file.write(piece)?;
                            (piece, len_bytes) = (&piece[taken_bytes..], len_bytes + taken_bytes);
                        }
                        Ok(())
                    });
                    files.push((number, len_bytes));
                    written.inspect_err(|_| file.sync_all().unwrap())
                });
                if let Err(error) = written {
                    assert_eq!(error.kind(), ErrorKind::StorageFull);
                    break;
                }
            }
            files
        };
        thread::scope(|scope| {
            let writers: Vec<_> = (0..WRITERS)
                .map(|n| scope.spawn(move || writer(n)))
                .collect();
            Files(
                writers
                    .into_iter()
                    .flat_map(|w| w.join().unwrap())
                    .collect(),
            )
        })
    }

    fn bytes(&self) -> u64 {
        self.0.iter().map(|file| file.1 as u64).sum()
    }

    fn verify(&self, dir: &Path) {
        for &(number, len_bytes) in &self.0 {
            let found = fs::read(dir.join(number.to_string())).unwrap();
            assert!(
                found == noise(number, FILE_BYTES)[..len_bytes],
                "file {number}"
            );
        }
    }

    fn keep_a_fifth(&mut self, dir: &Path) {
        for (number, _) in self.0.extract_if(.., |file| file.0 % 5 != 0) {
            fs::remove_file(dir.join(number.to_string())).unwrap();
        }
    }
}

/// Runs `work`, and looks at the directories all the while. The unmounted tests
/// check after every write.
fn within_capacity<T>(drives: &[PathBuf], work: impl FnOnce() -> T) -> T {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                for drive in drives {
                    let files = drive_files(drive, "");
                    let sizes = files.iter().filter_map(|file| file.metadata().ok());
                    assert!(sizes.map(|file| file.len()).sum::<u64>() <= drive_bytes());
                    assert!(used_bytes(std::slice::from_ref(drive)) <= drive_bytes());
                }
                thread::sleep(Duration::from_millis(50));
            }
        });
        let _stop = Stop(&done);
        work()
    })
}

#[track_caller]
fn fill_as_df_promises(pool: &Pool) -> Files {
    let promised_bytes = available_bytes(&pool.mountpoint);
    let files = Files::fill(&pool.mountpoint);
    let share = promised_bytes as f64 / files.bytes() as f64;
    println!(
        "df promised {share:.4} of the {} bytes that fitted",
        files.bytes()
    );
    assert!((0.95..=1.05).contains(&share), "{share}");
    files
}

/// Waits until the drives have had no writes for longer than it takes to count as idle.
fn await_rest(pool: &Pool) -> Value {
    let mut before_bytes = 0;
    eventually("the pool comes to rest", || {
        thread::sleep(Duration::from_secs(3));
        let now_bytes = bytes_written(&pool.status());
        std::mem::replace(&mut before_bytes, now_bytes) == now_bytes
    });
    pool.status()
}

#[test]
fn adaptive_pool_holds_what_raid6_holds_and_gives_up_h_when_emptied() {
    let scratch = Scratch::new();
    let filled = |policy: &str| {
        let mut pool = mounted_in(&scratch, policy, policy, drive_bytes());
        let files = within_capacity(&pool.drives, || fill_as_df_promises(&pool));
        let written_bytes = bytes_written(&pool.status());
        let share = files.bytes() as f64 / (4 * drive_bytes()) as f64;
        println!("{policy}: holds {share:.4} of four drives, for {written_bytes} bytes written");
        assert!(share >= 0.93, "{policy}: {share}");
        pool.unmount();
        (pool, files, written_bytes)
    };
    let (_, h_files, h_written_bytes) = filled("h");
    let (mut pool, mut files, written_bytes) = filled("adaptive");
    assert!(files.bytes() * 100 >= h_files.bytes() * 99);
    assert!(written_bytes * 2 <= h_written_bytes * 5);

    pool.destroy(&[1, 4]);
    pool.mount();
    files.verify(&pool.mountpoint);
    pool.unmount();
    pool.repair(&[1, 4]);
    pool.mount();
    within_capacity(&pool.drives, || {
        pool.shell("mv 1 'a longer name'; truncate -s 1 2; mv a* 1")
            .succeeds();
        files.keep_a_fifth(&pool.mountpoint);
        eventually("Mode-H is gone", || pool.status()["modes"]["h"] == 0);
    });
    files.verify(&pool.mountpoint);
    pool.unmount();
    pool.fsck(0);
}

#[test]
fn paper_pool_fills_as_df_promises() {
    let mut pool = mounted("paper", drive_bytes() / 4);
    let files = within_capacity(&pool.drives, || fill_as_df_promises(&pool));
    files.verify(&pool.mountpoint);
    pool.unmount();
    pool.fsck(0);
}

#[test]
fn hosts_that_fill_up_give_enospc_from_write_and_lose_nothing() {
    let scratch = Scratch::new();
    let mut pool = Pool::plan(&scratch, "pool", 6);
    let disks: Vec<PathBuf> = (0..6)
        .map(|n| scratch.disk(&format!("disk{n}"), 24))
        .collect();
    pool.drives = disks.iter().map(|disk| disk.join("drive")).collect();
    pool.offline("create").succeeds();
    pool.mount();
    let empty_bytes = available_bytes(&pool.mountpoint);
    for disk in &disks {
        fs::write(disk.join("stranger"), vec![1; 8 * MIB]).unwrap();
    }
    eventually("df notices", || {
        available_bytes(&pool.mountpoint) < empty_bytes * 3 / 4
    });
    let mut files = fill_as_df_promises(&pool);
    pool.unmount();
    pool.mount();
    files.verify(&pool.mountpoint);
    files.keep_a_fifth(&pool.mountpoint);
    fs::write(pool.path("more"), noise(0, 32 * MIB)).unwrap();
    pool.unmount();
    pool.fsck(0);
}

#[test]
fn file_overwritten_at_random_settles_near_its_first_size() {
    let pages = setting("OVERWRITE_MIB", 8) * MIB / (4 * KIB);
    let mut pool = mounted("adaptive", (pages * 4 * KIB * 8) as u64);
    let mut contents = noise(0, pages * 4 * KIB);
    fs::write(pool.path("file"), &contents).unwrap();
    pool.sync();
    // A copy that outran the drives is denser until it has been raised.
    await_rest(&pool);
    let first_bytes = used_bytes(&pool.drives) as f64;
    let file = File::options().write(true).open(pool.path("file")).unwrap();
    let (mut rng, mut peak_bytes) = (fastrand::Rng::with_seed(1), 0);
    for n in 0..10 * pages {
        let offset = rng.usize(..pages) * 4 * KIB;
        let page = &mut contents[offset..][..4 * KIB];
        rng.fill(page);
        file.write_all_at(page, offset as u64).unwrap();
        if n % (pages / 8) == 0 {
            peak_bytes = peak_bytes.max(used_bytes(&pool.drives));
        }
    }
    drop(file);
    await_rest(&pool);
    let [peak, settled] = [peak_bytes, used_bytes(&pool.drives)].map(|b| b as f64 / first_bytes);
    println!("overwritten: {peak:.2} times its first size at most, {settled:.2} at rest");
    assert!(settled < 1.5, "{settled}");
    pool.unmount();
    pool.mount();
    assert!(fs::read(pool.path("file")).unwrap() == contents);
    pool.unmount();
}

/// Gives a pool the writes of `simulate repair`, and compares what `repair` then reads.
fn assert_repair_matches_simulation(policy: &str) {
    let (scratch, drive_mib) = (Scratch::new(), setting("REPLAY_DRIVE_MIB", 64));
    // In memory, as `paper` syncs every set at every commit.
    scratch.disk("pool", 8 * drive_mib);
    let mut pool = mounted_in(&scratch, "pool", policy, (drive_mib * MIB) as u64);
    let status = pool.status();
    let block_bytes = number(&status, "block_bytes");
    let sets = number(&status, "total_bytes") / (32 * block_bytes);
    let flags = format!("repair --sets {sets} --block-size {block_bytes}");
    let args = repair::Args::parse_from(flags.split(' '));
    let file = File::create(pool.path("array")).unwrap();
    for (seed, write) in (0..).zip(repair::workload(&args).unwrap()) {
        // Each frame compresses by the block's ratio.
        let mut block = noise(seed, block_bytes as usize);
        for piece in block.chunks_mut(16 * KIB) {
            piece[(16.0 * KIB as f64 * write.ratio) as usize..].fill(0);
        }
        file.write_all_at(&block, write.address as u64 * block_bytes)
            .unwrap();
    }
    drop(file);
    await_rest(&pool);
    pool.unmount();

    let simulated = &repair::run(&args).unwrap().policies[policy];
    let whole_bytes = args.addresses() as u64 * block_bytes;
    let counted = |lost: &[usize]| {
        pool.destroy(lost);
        number(&pool.repair(lost), "bytes_read") as f64 / whole_bytes as f64
    };
    let single = counted(&[0]);
    // Neighbours cost more, so take the mean: one drive with each of the others.
    let double = (1..6).map(|other| counted(&[0, other])).sum::<f64>() / 5.0;
    for (lost, counted, simulated) in [(1, single, simulated.single), (2, double, simulated.double)]
    {
        println!("{policy}, {lost} lost: read {counted:.3}; {simulated:.3} by `simulate {flags}`");
        assert!(
            (counted - simulated).abs() <= 0.02,
            "{counted} against {simulated}"
        );
    }
}

#[test]
fn paper_pool_repairs_as_simulated() {
    assert_repair_matches_simulation("paper");
}

#[test]
fn adaptive_pool_repairs_as_simulated() {
    assert_repair_matches_simulation("adaptive");
}

#[test]
fn rdp_rebuilds_a_data_drive_from_a_fifth_fewer_bytes() {
    let scratch = Scratch::new();
    let read_bytes = |code: &str| {
        let mut pool = Pool::plan(&scratch, code, 6);
        let flags = ["--policy", "h", "--code", code, "--parity", "dedicated"];
        pool.offline("create").args(flags).succeeds();
        pool.mount();
        fs::write(pool.path("file"), noise(0, 16 * MIB)).unwrap();
        pool.unmount();
        pool.destroy(&[1]);
        number(&pool.repair(&[1]), "bytes_read") as f64
    };
    let share = read_bytes("rdp") / read_bytes("rs");
    println!("rdp reads {share:.3} of what rs reads");
    assert!(share <= 0.80, "{share}");
}

#[test]
fn files_that_the_kernel_forgets_in_one_batch_are_all_freed() {
    use rustix::fs::{Mode, OFlags, open};
    use rustix::process::Signal;

    let mut pool = Pool::mounted(&[]);
    pool.shell("touch {1..6}").succeeds();
    pool.unmount();
    // Just after a mount, a worker that has served a request goes to sleep.
    pool.mount();
    let hold = |name: &str| open(pool.path(name), OFlags::PATH, Mode::empty()).unwrap();
    let held = ["1", "2", "3", "4", "5", "6"]
        .map(|name| (hold(name), std::fs::remove_file(pool.path(name))));
    pool.daemon().signal(Signal::STOP);
    std::thread::sleep(std::time::Duration::from_millis(100));
    drop(held);
    pool.daemon().signal(Signal::CONT);
    eventually("every file is freed", || pool.status()["files"] == 0);
}

/// The log takes several times its length from the data, which must then be packed tighter.
#[test]
fn rows_that_outgrow_the_log_are_refused_only_once_df_shows_little_room() {
    let mut pool = Pool::plan(&Scratch::new(), "pool", 6);
    for (index, drive) in pool.drives.iter_mut().enumerate() {
        *drive = pool
            .scratch
            .disk(&format!("disk{index}"), 100)
            .join("drive");
    }
    pool.offline("create").succeeds();
    pool.mount();
    write_noise(&pool.path("data"), 250);
    let add = |index: &u64| {
        let (path, flags) = (
            pool.path(index.to_string()),
            rustix::fs::XattrFlags::empty(),
        );
        std::fs::write(&path, "").is_ok()
            && rustix::fs::setxattr(&path, "user.s", &noise(*index, 3000), flags).is_ok()
    };
    let count = (0..).take_while(add).count();
    assert!(
        pool.available_bytes() < 10 * MIB as u64,
        "after {count} files"
    );
}
