//! What befalls the pool while the workers use it: jobs, lost drives and crashes.
//!
//! A drive counts as out from when it is pulled until a repair has left the pool
//! healthy. Never more than two are out, so every file must always be there.

use std::path::PathBuf;
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use fastrand::Rng;
use rustix::process::Signal;

use super::Tally;
use super::worker::{Worker, Workload};
use crate::harness::*;

const WORKERS: usize = 4;
const WIDTH: usize = 6;
const MOST_DRIVES: usize = 8;
const CAPACITY: [&str; 2] = ["--capacity", "96M"];

/// What must have happened by the end.
pub const EVENTS: [&str; 16] = [
    "scrub",
    "repair",
    "add-drive",
    "rebalance",
    "remove-drive",
    "columns moved",
    "columns rebuilt",
    "drive lost",
    "two drives out",
    "drive lost in a job",
    "pool protected",
    "drive returned",
    "drive replaced",
    "kill",
    "kill in a job",
    "kill undid changes",
];

pub struct Owner {
    // First, so that the workers stop before the mount goes.
    workload: Workload,
    pool: Pool,
    /// Files that no worker touches, so that jobs always have old data to move.
    archive: Tree,
    /// The drives that are out, by their index in the pool's.
    out: Vec<usize>,
    paths_used: usize,
    rng: Rng,
    tally: Tally,
}

impl Owner {
    pub const ACTIONS: [fn(&mut Owner); 8] = [
        Owner::scrub,
        Owner::add_drive,
        Owner::rebalance,
        Owner::remove_drive,
        Owner::lose_drive,
        Owner::lose_drive,
        Owner::heal,
        Owner::crash,
    ];

    pub fn start(mut rng: Rng, tally: Tally) -> Owner {
        let policy = rng.choice(["adaptive", "adaptive", "h", "m"]).unwrap();
        println!("policy {policy}");
        let mut pool = Pool::plan(&Scratch::new(), "pool", WIDTH);
        let mut create = pool.offline("create");
        create.args(CAPACITY).args(["--policy", policy]).succeeds();
        pool.mount();
        let make = format!("mkdir worker{{1..{WORKERS}}}");
        pool.shell(&make).succeeds();
        pool.add_sample("archive");
        let worker = |n| Worker::new(pool.path(format!("worker{n}")), rng.fork(), tally.clone());
        Owner {
            workload: Workload::start((1..=WORKERS).map(worker).collect()),
            archive: Tree::read(&pool.path("archive")),
            pool,
            out: Vec::new(),
            paths_used: 0,
            rng,
            tally,
        }
    }

    /// Lets the workers get on for a moment.
    pub fn pause(&mut self, most_ms: u64) {
        sleep(Duration::from_millis(self.rng.u64(..most_ms)));
        self.workload.assert_is_running();
    }

    fn note(&self, event: &'static str) {
        println!("{event}");
        self.tally.count(event);
    }

    fn new_path(&mut self) -> PathBuf {
        self.paths_used += 1;
        self.pool
            .scratch
            .path(&format!("pool/new{}", self.paths_used))
    }

    fn crash(&mut self) {
        self.crash_and(|_| ());
    }

    fn crash_and(&mut self, while_down: impl FnOnce(&Pool)) {
        self.note("kill");
        self.workload.expect_errors();
        self.pool.daemon().signal(Signal::KILL);
        // They must not go on into the bare mountpoint.
        let mut workers = self.workload.stop();
        self.pool.kill();
        if self.rng.bool() {
            self.pool.forget_state();
        }
        while_down(&self.pool);
        self.pool.mount();
        workers.iter_mut().for_each(Worker::recover);
        self.archive.assert_matches(&self.pool.path("archive"));
        self.workload = Workload::start(workers);
    }

    fn lose_drive(&mut self) {
        if self.out.len() == 2 {
            self.heal();
        }
        self.lose_one_of(self.every_drive());
    }

    fn lose_one_of(&mut self, mut drives: Vec<usize>) {
        drives.retain(|drive| !self.out.contains(drive));
        let drive = self.rng.choice(drives).unwrap();
        println!("pulling {:?}", self.pool.drives[drive]);
        self.pool.pull(&[drive]);
        self.out.push(drive);
        self.note("drive lost");
        if self.out.len() == 2 {
            self.note("two drives out");
        }
    }

    /// Returns or replaces each drive that is out, and repairs the pool.
    fn heal(&mut self) {
        for &drive in &self.out {
            eventually("the loss is noticed", || {
                self.pool.drive_in(&self.pool.status(), drive)["state"] != "ok"
            });
        }
        if !self.out.is_empty() && self.rng.bool() {
            let outcome = self
                .pool
                .online("repair")
                .args(["--protect", "--json"])
                .run()
                .exits(4);
            assert_eq!(outcome.json()["tolerates"], 2, "{outcome}");
            self.note("pool protected");
        }
        let out = std::mem::take(&mut self.out).into_iter();
        let (returned, replaced): (Vec<usize>, Vec<usize>) = out.partition(|_| self.rng.bool());
        if !returned.is_empty() {
            // A drive rejoins at a mount.
            self.crash_and(|pool| pool.put_back(&returned));
            self.note("drive returned");
        }
        for &drive in &replaced {
            self.pool.discard(drive);
            self.pool.drives[drive] = self.new_path();
        }
        let mut repair = self.pool.repair_command(&replaced);
        if self.rng.u8(..3) == 0 {
            self.crash_during(&mut repair);
        }
        self.finish("repair", &mut repair);
        if !replaced.is_empty() {
            self.note("drive replaced");
        }
        let status = self.pool.status();
        assert_eq!(status["health"], "healthy", "{status:#}");
    }

    fn crash_during(&mut self, command: &mut Command) {
        println!("starting {command:?}");
        let job = command.start();
        self.pause(150);
        let mut outcome = None;
        self.crash_and(|_| outcome = Some(job.wait()));
        if outcome.unwrap().code != Some(0) {
            self.note("kill in a job");
        }
    }

    /// Runs a job to its end. If it was cut short before, this goes on from there.
    fn finish(&mut self, name: &'static str, command: &mut Command) {
        let report = command.succeeds().json();
        self.note(name);
        for (field, event) in [
            ("bytes_moved", "columns moved"),
            ("rebuilt_bytes", "columns rebuilt"),
        ] {
            if report[field].as_u64().is_some_and(|bytes| bytes > 0) {
                self.note(event);
            }
        }
    }

    /// Runs a job on a healthy pool, perhaps with a crash or the loss of one of `at_risk`.
    fn run_job(&mut self, name: &'static str, command: &mut Command, at_risk: Vec<usize>) {
        command.arg("--json");
        match self.rng.u8(..3) {
            0 => self.crash_during(command),
            1 => {
                println!("starting {command:?}");
                let mut job = command.start();
                self.pause(100);
                self.lose_one_of(at_risk);
                if !job.has_ended() {
                    self.note("drive lost in a job");
                }
                let outcome = job.wait();
                assert!(matches!(outcome.code, Some(0 | 4 | 8)), "{outcome}");
                self.heal();
            }
            _ => (),
        }
        self.finish(name, command);
    }

    fn heal_if_degraded(&mut self) {
        if !self.out.is_empty() {
            self.heal();
        }
    }

    fn every_drive(&self) -> Vec<usize> {
        (0..self.pool.drives.len()).collect()
    }

    fn scrub(&mut self) {
        let mut scrub = self.pool.online("scrub");
        if self.out.is_empty() {
            return self.run_job("scrub", &mut scrub, self.every_drive());
        }
        // It may be over before the daemon has seen the loss.
        let outcome = scrub.arg("--json").run();
        assert!(matches!(outcome.code, Some(0 | 4)), "{outcome}");
        assert_eq!(outcome.json()["lost_files"], serde_json::json!([]));
        self.note("scrub");
    }

    fn rebalance(&mut self) {
        self.heal_if_degraded();
        let mut rebalance = self.pool.online("rebalance");
        self.run_job("rebalance", &mut rebalance, self.every_drive());
    }

    fn add_drive(&mut self) {
        if self.pool.drives.len() == MOST_DRIVES {
            return self.remove_drive();
        }
        self.heal_if_degraded();
        let (new, old_drives) = (self.new_path(), self.every_drive());
        let mut add = self.pool.online("add-drive");
        add.arg("--new").arg(&new).args(CAPACITY);
        if self.rng.bool() {
            // This leaves `rebalance` some work.
            add.arg("--no-rebalance");
        }
        self.pool.drives.push(new);
        self.run_job("add-drive", &mut add, old_drives);
    }

    fn remove_drive(&mut self) {
        if self.pool.drives.len() == WIDTH {
            return self.add_drive();
        }
        self.heal_if_degraded();
        let mut others = self.every_drive();
        let old = others.remove(self.rng.usize(..others.len()));
        let mut remove = self.pool.online("remove-drive");
        remove.arg("--old").arg(&self.pool.drives[old]);
        self.run_job("remove-drive", &mut remove, others);
        self.pool.drives.remove(old);
    }

    /// Requires a healthy pool that holds all, also without two drives.
    pub fn assert_ends_well(mut self) {
        self.heal();
        let workers = self.workload.stop();
        workers.iter().for_each(Worker::assert_nothing_is_lost);
        self.archive.assert_matches(&self.pool.path("archive"));
        let tree = Tree::read(&self.pool.mountpoint);
        self.pool.unmount();
        self.pool.fsck(0);
        for _ in 0..3 {
            let pair = self.rng.choose_multiple(self.every_drive(), 2);
            self.pool.assert_survives_losing(&pair, &tree);
        }
    }
}
