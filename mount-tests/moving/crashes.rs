//! Kills and power cuts at random moments, while the files go in and out again and again.

use std::collections::BTreeMap;
use std::fs;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use super::*;

struct Array {
    pool: Pool,
    disks: Vec<Disk>,
    roots: Vec<PathBuf>,
    tree: Tree,
    files: BTreeMap<String, Vec<u8>>,
    is_moving_in: bool,
}

impl Array {
    /// The disks are so small that a move takes several batches.
    fn new() -> Array {
        let (mut pool, disks, roots) = on_six_disks(24);
        let (mut files, mut rng) = (
            BTreeMap::<String, Vec<u8>>::new(),
            fastrand::Rng::with_seed(1),
        );
        for n in 0..240 {
            let (root, name) = (&roots[n % 4], format!("dir{}/sub{}/file{n}", n % 5, n % 3));
            let bytes = noise(
                n as u64,
                rng.usize(..if n % 31 == 0 { 3 * MIB } else { 60 * KIB }),
            );
            fs::create_dir_all(root.join(&name).parent().unwrap()).unwrap();
            fs::write(root.join(&name), &bytes).unwrap();
            if n % 9 == 0 {
                fs::hard_link(root.join(&name), root.join(format!("link{n}"))).unwrap();
                files.insert(format!("link{n}"), bytes.clone());
            }
            files.insert(name, bytes);
        }
        let script =
            "mkdir disk1/dir0/empty; ln -s nowhere disk2/dir1/symlink; chown -R 7:8 disk?/dir2
            touch -d 2020-01-01 disk?/dir? disk?/dir?/sub?; sync -f disk?";
        pool.scratch.shell(script).succeeds();
        let tree = Tree::read(&merged(&pool.scratch, &roots));
        pool.offline("create").succeeds();
        pool.mount();
        Array {
            pool,
            disks,
            roots,
            tree,
            files,
            is_moving_in: true,
        }
    }

    fn start(&self) -> Process {
        let verb = if self.is_moving_in {
            "move-in"
        } else {
            "move-out"
        };
        mover(&self.pool, verb, &self.roots).start()
    }

    /// Requires that a move has ended well, and turns round.
    fn finish(&mut self, process: Process) {
        process.wait().exits(0);
        if self.is_moving_in {
            self.tree.assert_matches(&self.pool.mountpoint);
            assert!(
                self.roots
                    .iter()
                    .all(|root| root.read_dir().unwrap().count() == 2)
            );
        } else {
            self.tree
                .assert_matches(&merged(&self.pool.scratch, &self.roots));
            assert_eq!(names_in(&self.pool.mountpoint), [""; 0]);
        }
        self.is_moving_in = !self.is_moving_in;
    }

    /// Every file is somewhere, and whole wherever it has its real name.
    fn assert_nothing_is_lost(&self) {
        for (name, bytes) in &self.files {
            let places = self.roots.iter().chain([&self.pool.mountpoint]);
            let paths: Vec<PathBuf> = places
                .map(|it| it.join(name))
                .filter(|it| it.exists())
                .collect();
            assert!(!paths.is_empty(), "{name} is lost");
            for path in paths {
                assert!(fs::read(&path).unwrap() == *bytes, "{path:?} isn't whole");
            }
        }
    }

    /// Has `crash` end so many moves. It is given the move, and the number of the crash.
    fn survive(mut self, crashes: usize, crash: impl Fn(&mut Array, Process, usize)) {
        let (mut rng, mut done) = (fastrand::Rng::with_seed(2), 0);
        // About how long a whole move takes, so that the crashes fall in all of its steps. It follows
        // the machine's load, such that about one run in five ends before its crash.
        let start = Instant::now();
        self.finish(self.start());
        let mut whole: Duration = start.elapsed();
        while done < crashes {
            let mut process = self.start();
            std::thread::sleep(whole.mul_f64(rng.f64() * rng.f64()));
            if process.has_ended() {
                whole = whole.mul_f64(0.8);
                self.finish(process);
            } else {
                whole = whole.mul_f64(1.05);
                crash(&mut self, process, done);
                self.assert_nothing_is_lost();
                done += 1;
            }
        }
        self.finish(self.start());
        self.finish(self.start());
        self.pool.unmount();
        self.pool.fsck(0);
    }
}

#[test]
fn kills_of_the_move_and_of_the_daemon_lose_nothing() {
    Array::new().survive(setting("MOVE_KILLS", 16), |array, process, number| {
        if number % 4 == 3 {
            array.pool.kill();
            let outcome = process.wait();
            assert!(matches!(outcome.code, Some(0 | 4 | 8)), "{outcome}");
            array.pool.mount();
        } else {
            process.signal(Signal::KILL);
            process.wait();
        }
    });
}

#[test]
fn power_cuts_lose_nothing() {
    Array::new().survive(setting("MOVE_POWER_CUTS", 5), |array, process, number| {
        // Every other time the programs run on while the disks go, one after another.
        if number % 2 == 0 {
            process.signal(Signal::STOP);
            array.pool.daemon().signal(Signal::STOP);
        }
        array.disks.iter().for_each(Disk::unplug);
        process.signal(Signal::KILL);
        array.pool.kill();
        process.wait();
        array.disks.iter().for_each(Disk::plug_back);
        array.pool.forget_state();
        array.pool.mount();
    });
}
