//! What a pool takes from its surroundings besides drives: time, randomness and
//! threads. With a virtual clock, a fixed seed and no threads, a run replays
//! exactly.

use std::cell::OnceCell;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, SystemTime};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded, unbounded};
use parking_lot::Mutex;

pub trait Clock: Send + Sync {
    /// The time of day, for timestamps.
    fn wall(&self) -> SystemTime;
    /// Time since an arbitrary start. Never goes back.
    fn elapsed(&self) -> Duration;
    fn sleep(&self, time: Duration);
}

struct SystemClock(Instant);

impl Clock for SystemClock {
    fn wall(&self) -> SystemTime {
        SystemTime::now()
    }

    fn elapsed(&self) -> Duration {
        self.0.elapsed()
    }

    fn sleep(&self, time: Duration) {
        std::thread::sleep(time);
    }
}

/// A clock that moves only when told to.
#[derive(Default)]
pub struct VirtualClock(Mutex<Duration>);

impl VirtualClock {
    pub fn advance(&self, by: Duration) {
        *self.0.lock() += by;
    }
}

impl Clock for VirtualClock {
    fn wall(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + self.elapsed()
    }

    fn elapsed(&self) -> Duration {
        *self.0.lock()
    }

    fn sleep(&self, time: Duration) {
        self.advance(time);
    }
}

#[derive(Clone)]
pub struct Host {
    pub clock: Arc<dyn Clock>,
    /// Without threads, every job runs at once in the thread that submits it.
    pub threads: bool,
    /// The source of ids and nonces. Give each opening of a pool its own.
    pub seed: u64,
    /// How long a drive may leave a call unanswered before it is lost.
    pub drive_timeout: Duration,
}

impl Default for Host {
    fn default() -> Host {
        Host {
            clock: Arc::new(SystemClock(Instant::now())),
            threads: true,
            seed: RandomState::new().hash_one(0),
            drive_timeout: Duration::from_secs(120),
        }
    }
}

/// Lets another thread serve requests while this one waits.
pub trait BlockingHook {
    fn before_blocking(&self);
}

thread_local! {
    static BLOCKING_HOOK: OnceCell<Box<dyn BlockingHook>> = const { OnceCell::new() };
}

/// Gives this thread a hook for the rest of its life, unless it has one.
pub fn set_blocking_hook(make: impl FnOnce() -> Box<dyn BlockingHook>) {
    BLOCKING_HOOK.with(|hook| _ = hook.get_or_init(make));
}

/// Call it before waiting for a drive, or for a thread that may be.
pub fn about_to_wait() {
    BLOCKING_HOOK.with(|hook| hook.get().iter().for_each(|hook| hook.before_blocking()));
}

type Job = Box<dyn FnOnce() + Send>;

/// Threads that start jobs in the order given. They begin with the first job, and end when
/// this is dropped. The queue has no bound of its own: each user bounds what it has in flight.
pub struct Workers {
    name: &'static str,
    count: usize,
    /// `None` if there are no threads.
    queue: OnceLock<Option<Sender<Job>>>,
}

impl Workers {
    pub fn new(host: &Host, name: &'static str, count: usize) -> Workers {
        Workers {
            name,
            count: if host.threads { count } else { 0 },
            queue: OnceLock::new(),
        }
    }

    fn start(&self) -> Option<Sender<Job>> {
        let (sender, receiver) = unbounded::<Job>();
        let started = (0..self.count).filter_map(|_| {
            let jobs = receiver.clone();
            let thread = std::thread::Builder::new().name(self.name.to_owned());
            thread.spawn(move || jobs.iter().for_each(|job| job())).ok()
        });
        (started.count() > 0).then_some(sender)
    }

    pub fn run<T: Send + 'static>(&self, job: impl FnOnce() -> T + Send + 'static) -> Pending<T> {
        let (answer, pending) = bounded(1);
        // Nobody need wait for the answer, so a failed send is no error.
        let job = move || drop(answer.send(job()));
        match self.queue.get_or_init(|| self.start()) {
            Some(queue) => drop(queue.send(Box::new(job))),
            None => job(),
        }
        Pending(pending)
    }
}

/// The answer of a job that may still be running.
pub struct Pending<T>(Receiver<T>);

impl<T> Pending<T> {
    pub fn wait(self) -> T {
        about_to_wait();
        self.0.recv().expect("a worker panicked")
    }

    /// `None` if the job is still running.
    pub fn poll(&self) -> Option<T> {
        self.0.try_recv().ok()
    }

    /// `None` if the job is still running after `limit`. It waits in slices, so that
    /// a pause of the whole process, which stops the job too, costs only one.
    pub fn wait_for(&self, limit: Duration) -> Option<T> {
        const SLICES: u32 = 4;
        about_to_wait();
        (0..SLICES).find_map(|_| match self.0.recv_timeout(limit / SLICES) {
            Err(RecvTimeoutError::Timeout) => None,
            answer => Some(answer.expect("a worker panicked")),
        })
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    /// The test runs itself in a child, which this variable tells to be stopped.
    const IS_CHILD: &str = "MENDFS_TEST_STOPS";

    #[test]
    fn a_process_that_was_stopped_gives_up_on_no_job() {
        if std::env::var_os(IS_CHILD).is_some() {
            let script = "sleep 0.1; kill -STOP $PPID; sleep 4; kill -CONT $PPID; sleep 0.1";
            let stop = move || Command::new("sh").args(["-c", script]).status();
            let job = Workers::new(&Host::default(), "stop", 1).run(stop);
            let ended = job.wait_for(Duration::from_secs(4)).unwrap();
            return assert!(ended.unwrap().success());
        }
        let child = Command::new(std::env::current_exe().unwrap())
            .arg("a_process_that_was_stopped")
            .env(IS_CHILD, "1")
            .output()
            .unwrap();
        assert!(String::from_utf8_lossy(&child.stdout).contains("1 passed"));
    }
}
