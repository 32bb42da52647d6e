//! Keeps one worker, rather than all, waiting for the kernel's next request.
//!
//! The kernel wakes its waiters in rotation, so each request would meet a thread
//! with cold caches, often on another core. Here one thread takes request after
//! request while the others rest. It calls another only when it is about to wait
//! or to do something long. A watchdog does so for it if it didn't foresee that.

use std::os::fd::OwnedFd;
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use crossbeam_channel::{Sender, bounded};
use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::host;

/// A request that takes this long no longer holds up the others.
const WATCH_EVERY: Duration = Duration::from_millis(25);
/// A program's next request usually comes sooner than a thread could sleep and wake.
const LINGER: Duration = Duration::from_micros(50);
/// Lingering that takes this long means that other programs want the core.
const CROWDED_AFTER: Duration = Duration::from_millis(1);
const CROWDED_FOR: Duration = Duration::from_millis(30);

struct Roster {
    /// Workers that are waiting for a request, or about to.
    listening: usize,
    /// Dropping one wakes its worker. The last to rest is the warmest.
    resting: Vec<Sender<()>>,
    requests: u64,
    crowded_until: Instant,
    is_over: bool,
}

pub struct Shifts {
    workers: usize,
    roster: Mutex<Roster>,
    /// Where requests come from.
    device: OnceLock<OwnedFd>,
    /// On one core, lingering can't pay.
    lingers: bool,
}

/// One request. When it is dropped, its worker listens again or rests.
pub struct Shift<'a>(&'a Shifts);

impl host::Relief for Arc<Shifts> {
    fn relieve(&self) {
        self.roster.lock().ensure_listener();
    }
}

impl Roster {
    fn ensure_listener(&mut self) {
        if self.listening == 0 && self.resting.pop().is_some() {
            self.listening = 1;
        }
    }
}

impl Shifts {
    pub fn new(workers: usize) -> Arc<Shifts> {
        let shifts = Arc::new(Shifts {
            workers,
            roster: Mutex::new(Roster {
                listening: workers,
                resting: Vec::new(),
                requests: 0,
                crowded_until: Instant::now(),
                is_over: false,
            }),
            device: OnceLock::new(),
            lingers: std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 1),
        });
        let watched = Arc::downgrade(&shifts);
        std::thread::spawn(move || watch(&watched));
        shifts
    }

    /// Every request that may take the pool's lock starts with this.
    pub fn begin(self: &Arc<Self>) -> Shift<'_> {
        host::set_relief(|| Box::new(self.clone()));
        let mut roster = self.roster.lock();
        roster.listening -= 1;
        roster.requests += 1;
        Shift(self)
    }

    pub fn attach(&self, device: OwnedFd) {
        self.device.get_or_init(|| device);
    }

    /// Whether no request waits for a worker, and at most `max_serving` are being served.
    pub fn keeps_up(&self, max_serving: usize) -> bool {
        let is_waiting = self.news() == PollFlags::IN;
        let roster = self.roster.lock();
        !is_waiting && roster.listening + roster.resting.len() + max_serving >= self.workers
    }

    /// What the device has to say just now: a request, or that the mount has ended.
    fn news(&self) -> PollFlags {
        let Some(device) = self.device.get() else {
            return PollFlags::empty();
        };
        let mut asked = [PollFd::new(device, PollFlags::IN)];
        _ = poll(&mut asked, Some(&Timespec::default()));
        asked[0].revents()
    }

    fn linger(&self) {
        let start = Instant::now();
        if start < self.roster.lock().crowded_until {
            return;
        }
        while self.lingers && start.elapsed() < LINGER && self.news().is_empty() {
            // The caller may be waiting for this very core.
            std::thread::yield_now();
        }
        // A yield can cost a whole time slice, where a sleeper would be woken at once.
        if start.elapsed() > CROWDED_AFTER {
            self.roster.lock().crowded_until = Instant::now() + CROWDED_FOR;
        }
    }
}

impl Drop for Shift<'_> {
    fn drop(&mut self) {
        let mut roster = self.0.roster.lock();
        if roster.listening == 0 || roster.is_over {
            roster.listening += 1;
            drop(roster);
            return self.0.linger();
        }
        let (call, called) = bounded(0);
        roster.resting.push(call);
        drop(roster);
        _ = called.recv();
    }
}

/// Also wakes every worker when the mount ends, as each must see that for itself.
fn watch(shifts: &Weak<Shifts>) {
    let mut seen: u64 = 0;
    while let Some(shifts) = shifts.upgrade() {
        let is_over = shifts.news().contains(PollFlags::ERR);
        let mut roster = shifts.roster.lock();
        if is_over {
            roster.is_over = true;
            roster.listening += roster.resting.drain(..).count();
            return;
        }
        if std::mem::replace(&mut seen, roster.requests) == roster.requests {
            roster.ensure_listener();
        }
        drop(roster);
        drop(shifts);
        std::thread::sleep(WATCH_EVERY);
    }
}

#[cfg(test)]
mod tests {
    use crossbeam_channel::unbounded;

    use super::*;

    /// Workers that run the jobs sent, and end when the sender is dropped.
    fn serve(resting: usize, jobs: Vec<Box<dyn FnOnce() + Send>>) {
        let (shifts, (send, receive)) = (Shifts::new(4), unbounded::<Box<dyn FnOnce() + Send>>());
        // Like the FUSE device, a pipe reports an error once its other end is gone.
        let (kernel, device) = std::io::pipe().unwrap();
        shifts.attach(device.into());
        let (done, ran) = unbounded();
        let work = |_| {
            let (shifts, receive) = (shifts.clone(), receive.clone());
            std::thread::spawn(move || {
                for job in receive {
                    let _shift = shifts.begin();
                    job();
                }
            })
        };
        let workers: Vec<_> = (0..4).map(work).collect();
        while shifts.roster.lock().resting.len() < resting {
            send.send(Box::new(|| ())).unwrap();
            std::thread::sleep(Duration::from_millis(1));
        }
        let count = jobs.len();
        for job in jobs {
            let done = done.clone();
            send.send(Box::new(move || {
                job();
                done.send(()).unwrap()
            }))
            .unwrap();
        }
        for _ in 0..count {
            ran.recv_timeout(Duration::from_secs(60)).unwrap();
        }
        drop(kernel);
        drop(send);
        workers
            .into_iter()
            .for_each(|worker| worker.join().unwrap());
    }

    #[test]
    fn a_request_that_waits_unannounced_holds_up_no_other() {
        let (done, wait) = bounded(1);
        serve(
            3,
            vec![
                Box::new(move || wait.recv_timeout(Duration::from_secs(60)).unwrap()),
                Box::new(move || done.send(()).unwrap()),
            ],
        );
    }

    #[test]
    fn resting_workers_end_with_the_mount_though_others_never_served() {
        serve(1, Vec::new());
    }
}
