//! Two unlike pools replicate a random history. The stream is cut anywhere, either machine may lose
//! its power, and the two swap roles. Each snapshot that arrives must be the one that was sent, and
//! must stay so.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;
use mendfs::error::{Error, Result};
use mendfs::ids::{Ino, SnapshotUid};
use mendfs::meta::{DatasetSettings, Version};
use mendfs::pool::{DatasetChange, DatasetCommand};
use mendfs::replica::{self, Depth, End, Message, Options, Request, Session};

use crate::batch;
use crate::disk::Tally;
use crate::history::{action_names, change};
use crate::site::{Site, View};

const CI_SEEDS: Range<u64> = 0..1000;

/// What a batch must have seen, besides every change.
const OUTCOMES: &[&str] = &[
    "replicated",
    "snapshot arrived",
    "stream cut",
    "step resumed",
    "source halted",
    "replica halted",
    "data shared",
    "dataset arrived",
    "one side encrypted",
    "roles swapped",
    "half step given up by a promotion",
    "halt during a promotion",
    "diverged changes kept",
    "demotion refused for a dataset",
    "half step checked",
];

/// What each snapshot had when it was first sent or taken.
type Model = RefCell<BTreeMap<SnapshotUid, View>>;

/// The way to one pool, on which other things happen between two messages.
struct Wire<'a> {
    site: &'a Site,
    session: Session<'a>,
    model: &'a Model,
    /// How many more messages pass, on both wires together.
    left: &'a Cell<u32>,
    /// Most messages are no packets, so those have a count of their own.
    packets_left: u32,
    rng: Rng,
    /// Whether programs go on changing the pool.
    is_busy: bool,
}

impl Wire<'_> {
    fn meanwhile(&mut self) -> Result<()> {
        self.left
            .set(self.left.get().checked_sub(1).ok_or(Error::Interrupted)?);
        match self.rng.u8(..24) {
            0 => self.site.compact(&mut self.rng),
            1..4 => self.site.pool().commit(),
            4..7 if self.is_busy => change(self.site, &mut self.rng),
            _ => Ok(()),
        }
    }
}

impl End for Wire<'_> {
    fn tell(&mut self, message: Message) -> Result<()> {
        if let Message::Request(Request::Send(step)) = &message {
            let snapshots = self.site.snapshots();
            let snapshot = snapshots
                .iter()
                .find(|it| self.site.uid(it) == step.snapshot)
                .unwrap();
            let view = self.site.view_of(snapshot)?;
            self.model.borrow_mut().entry(step.snapshot).or_insert(view);
        }
        if let Message::Packet(_) = message {
            self.packets_left = self.packets_left.checked_sub(1).ok_or(Error::Interrupted)?;
        }
        self.meanwhile()?;
        self.session.tell(message)
    }

    fn hear(&mut self) -> Result<Message> {
        self.meanwhile()?;
        self.session.hear()
    }
}

struct World {
    rng: Rng,
    source: Site,
    replica: Site,
    model: Model,
    /// The snapshots that the replica has been seen to have.
    arrived: BTreeSet<SnapshotUid>,
}

/// The datasets whose directories a pool's newest snapshot has.
fn datasets_of(site: &Site) -> BTreeMap<Ino, DatasetSettings> {
    site.pool().view(|state| {
        let rows = state
            .db()
            .at(Version::Snapshot(state.snapshots().newest().unwrap()));
        let seen = state
            .datasets()
            .iter()
            .filter(|it| rows.inode(it.top).unwrap().is_some());
        seen.map(|it| (it.top, it.settings)).collect()
    })
}

impl World {
    fn run(seed: u64) -> Tally {
        crate::salts::follow(seed);
        let mut rng = Rng::with_seed(seed);
        let encrypted = rng.u8(..8);
        let [source, replica] = [0, 1].map(|side| Site::random(&mut rng, encrypted == side));
        let mut world = World {
            rng,
            source,
            replica,
            model: Model::default(),
            arrived: BTreeSet::new(),
        };
        world.count("one side encrypted", encrypted < 2);
        for _ in 0..world.rng.u8(2..7) {
            for _ in 0..world.rng.u8(..16) {
                world.source.rig.clock.advance(Duration::from_millis(300));
                change(&world.source, &mut world.rng).unwrap();
            }
            let is_calm = world.rng.u8(..3) == 0;
            world.replicate(is_calm);
            match world.rng.u8(..12) {
                0..3 => world.swap_roles(),
                3 => {
                    world.count("half step checked", world.has_half_step());
                    world.replica.assert_sound();
                }
                _ => {}
            }
        }
        world.replicate(true);
        let mut tally = Tally::new();
        for site in [&mut world.source, &mut world.replica] {
            site.assert_sound();
            for snapshot in site.snapshots() {
                if let Some(wanted) = world.model.borrow().get(&site.uid(&snapshot)) {
                    site.view_of(&snapshot).unwrap().assert_is(wanted);
                }
            }
            for (what, times) in site.rig.machine.tally.lock().iter() {
                *tally.entry(what).or_default() += times;
            }
        }
        tally
    }

    fn count(&self, what: &'static str, has_happened: bool) {
        self.source.rig.machine.count(what, has_happened.into());
    }

    fn has_half_step(&self) -> bool {
        self.replica
            .pool()
            .view(|state| state.db().step().is_some())
    }

    /// A calm run must succeed, and leave the replica with all that the source has.
    fn replicate(&mut self, is_calm: bool) {
        let trouble = if is_calm { 0 } else { self.rng.u8(1..8) };
        log::info!("replicate, with trouble {trouble}");
        let left = Cell::new(if trouble == 1 {
            self.rng.u32(..40)
        } else {
            u32::MAX
        });
        let packets_left = if matches!(trouble, 2 | 5 | 6) {
            self.rng.u32(1..6)
        } else {
            u32::MAX
        };
        match trouble {
            3 => self.source.rig.machine.halt_after(self.rng.u64(..40)),
            4 => self.replica.rig.machine.halt_after(self.rng.u64(..80)),
            _ => {}
        }
        let options = Options {
            only_latest: self.rng.u8(..4) == 0,
            verify: self
                .rng
                .choice([None, None, Some(Depth::Tree), Some(Depth::Data)])
                .unwrap(),
            ..Options::default()
        };
        let [mut from, mut to] =
            [(&self.source, !is_calm), (&self.replica, false)].map(|(site, is_busy)| Wire {
                site,
                session: site.session(),
                model: &self.model,
                left: &left,
                packets_left,
                rng: self.rng.fork(),
                is_busy,
            });
        let outcome = replica::replicate(&mut from, &mut to, options, &());
        drop((from, to));
        let halted = [&self.source, &self.replica].map(|site| site.rig.machine.is_halted());
        match outcome {
            _ if halted.contains(&true) => {}
            Ok(report) => {
                assert_eq!((report.lost_files, report.differences), (vec![], vec![]));
                self.count("replicated", true);
                self.count("step resumed", report.resumed);
                self.count("data shared", report.shared_bytes > 0);
            }
            Err(Error::Interrupted) if !is_calm => self.count("stream cut", true),
            // The owner has deleted it before its hold was made.
            Err(Error::Refused(why)) if !is_calm && why.contains("was deleted meanwhile") => {}
            Err(error) => panic!("{error}"),
        }
        self.count("source halted", halted[0]);
        self.count("replica halted", halted[1]);
        if trouble == 3 {
            self.source.crash();
        } else if matches!(trouble, 2 | 4) {
            self.replica.crash();
        }
        self.check_arrivals();
        if is_calm {
            let [ours, theirs] = [&self.source, &self.replica]
                .map(|site| site.uid(site.snapshots().last().unwrap()));
            assert_eq!(ours, theirs);
            assert!(!self.source.session().standing().unwrap().has_changed);
            let datasets = datasets_of(&self.replica);
            self.count("dataset arrived", !datasets.is_empty());
            assert_eq!(datasets, datasets_of(&self.source));
        }
    }

    fn check_arrivals(&mut self) {
        let before = std::mem::take(&mut self.arrived);
        for snapshot in self.replica.snapshots() {
            let uid = self.replica.uid(&snapshot);
            if self.arrived.insert(uid) && !before.contains(&uid) {
                self.replica
                    .view_of(&snapshot)
                    .unwrap()
                    .assert_is(&self.model.borrow()[&uid]);
                self.count("snapshot arrived", true);
            }
        }
        assert!(
            before.is_subset(&self.arrived),
            "the replica has lost a snapshot"
        );
    }

    fn swap_roles(&mut self) {
        let standing = self.replica.session().standing().unwrap();
        let is_common = |uid: SnapshotUid| {
            self.source
                .snapshots()
                .iter()
                .any(|it| self.source.uid(it) == uid)
        };
        if !standing.snapshots.iter().any(|it| is_common(it.uid)) {
            return;
        }
        log::info!("swap roles");
        self.promote();
        self.demote();
        std::mem::swap(&mut self.source, &mut self.replica);
        self.arrived = self
            .replica
            .snapshots()
            .iter()
            .map(|it| self.replica.uid(it))
            .collect();
        self.count("roles swapped", true);
    }

    fn promote(&mut self) {
        self.count("half step given up by a promotion", self.has_half_step());
        if self.rng.u8(..3) == 0 {
            self.replica.rig.machine.halt_after(self.rng.u64(..6));
            _ = replica::promote(self.replica.pool(), &());
            self.count(
                "halt during a promotion",
                self.replica.rig.machine.is_halted(),
            );
            self.replica.crash();
        }
        replica::promote(self.replica.pool(), &()).unwrap();
        self.replica.remount();
        View::read(&self.replica.fs)
            .unwrap()
            .assert_is(&self.replica.newest());
    }

    fn demote(&mut self) {
        self.source.remount();
        let mut live = View::read(&self.source.fs).unwrap();
        let kept = replica::demote(self.source.pool()).unwrap_or_else(|error| {
            assert!(error.to_string().contains("has snapshots=off"), "{error}");
            self.count("demotion refused for a dataset", true);
            let on = DatasetCommand::Set(DatasetChange {
                skips_snapshots: Some(false),
                ..DatasetChange::default()
            });
            // Those further out come first.
            for dataset in self.source.pool().datasets().list().unwrap() {
                self.source.fs.change_dataset(dataset.top, on, &()).unwrap();
            }
            live = View::read(&self.source.fs).unwrap();
            replica::demote(self.source.pool()).unwrap()
        });
        self.count("diverged changes kept", kept.is_some());
        // Whether or not that took a snapshot, the newest must have all that the pool had.
        self.source.newest().assert_is(&live);
        let uid = self.source.uid(self.source.snapshots().last().unwrap());
        self.model.borrow_mut().entry(uid).or_insert(live);
    }
}

#[test]
fn every_snapshot_arrives_whole_through_cuts_crashes_and_swapped_roles() {
    let (tally, is_whole) = batch::run(CI_SEEDS, World::run);
    let expected = action_names().chain(OUTCOMES.iter().copied());
    let unseen: Vec<&str> = expected.filter(|what| !tally.contains_key(what)).collect();
    assert!(!is_whole || unseen.is_empty(), "never happened: {unseen:?}");
}
