//! Keeps one worker, rather than all, waiting for the kernel's next request.
//!
//! The kernel wakes its waiters in rotation, so each request would meet a thread
//! with cold caches, often on another core. Here one thread takes request after
//! request while the others are parked. It calls another only when it is about to wait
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

struct WorkerStates {
    /// Workers that are waiting for a request, or about to.
    listening: usize,
    /// Dropping one wakes its worker. The last to be parked is the warmest.
    parked: Vec<Sender<()>>,
    requests: u64,
    crowded_until: Instant,
    is_over: bool,
}

pub struct WorkerHandoff {
    workers: usize,
    states: Mutex<WorkerStates>,
    /// Where requests come from.
    device: OnceLock<OwnedFd>,
    /// On one core, lingering can't pay.
    lingers: bool,
}

/// One request. When it is dropped, its worker listens again or is parked.
pub struct ActiveRequest<'a>(&'a WorkerHandoff);

impl host::BlockingHook for Arc<WorkerHandoff> {
    fn before_blocking(&self) {
        self.states.lock().ensure_listener();
    }
}

impl WorkerStates {
    fn ensure_listener(&mut self) {
        if self.listening == 0 && self.parked.pop().is_some() {
            self.listening = 1;
        }
    }
}

impl WorkerHandoff {
    pub fn new(workers: usize) -> Arc<WorkerHandoff> {
        let handoff = Arc::new(WorkerHandoff {
            workers,
            states: Mutex::new(WorkerStates {
                listening: workers,
                parked: Vec::new(),
                requests: 0,
                crowded_until: Instant::now(),
                is_over: false,
            }),
            device: OnceLock::new(),
            lingers: std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 1),
        });
        let watched = Arc::downgrade(&handoff);
        std::thread::spawn(move || watch(&watched));
        handoff
    }

    /// Every request that may take the pool's lock starts with this.
    pub fn begin(self: &Arc<Self>) -> ActiveRequest<'_> {
        host::set_blocking_hook(|| Box::new(self.clone()));
        let mut states = self.states.lock();
        states.listening -= 1;
        states.requests += 1;
        ActiveRequest(self)
    }

    pub fn attach(&self, device: OwnedFd) {
        self.device.get_or_init(|| device);
    }

    /// Whether no request waits for a worker, and at most `max_serving` are being served.
    pub fn keeps_up(&self, max_serving: usize) -> bool {
        let is_waiting = self.news() == PollFlags::IN;
        let states = self.states.lock();
        !is_waiting && states.listening + states.parked.len() + max_serving >= self.workers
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
        if start < self.states.lock().crowded_until {
            return;
        }
        while self.lingers && start.elapsed() < LINGER && self.news().is_empty() {
            // The caller may be waiting for this very core.
            std::thread::yield_now();
        }
        // A yield can cost a whole time slice, where a sleeper would be woken at once.
        if start.elapsed() > CROWDED_AFTER {
            self.states.lock().crowded_until = Instant::now() + CROWDED_FOR;
        }
    }
}

impl ActiveRequest<'_> {
    /// Ends what may be only a part of a request. Its worker mustn't be parked with the rest.
    pub fn end_part(self) {
        self.0.states.lock().listening += 1;
        std::mem::forget(self);
    }
}

impl Drop for ActiveRequest<'_> {
    fn drop(&mut self) {
        let mut states = self.0.states.lock();
        if states.listening == 0 || states.is_over {
            states.listening += 1;
            drop(states);
            return self.0.linger();
        }
        let (call, called) = bounded(0);
        states.parked.push(call);
        drop(states);
        _ = called.recv();
    }
}

/// Also wakes every worker when the mount ends, as each must see that for itself.
fn watch(handoff: &Weak<WorkerHandoff>) {
    let mut seen: u64 = 0;
    while let Some(handoff) = handoff.upgrade() {
        let is_over = handoff.news().contains(PollFlags::ERR);
        let mut states = handoff.states.lock();
        if is_over {
            states.is_over = true;
            states.listening += states.parked.drain(..).count();
            return;
        }
        if std::mem::replace(&mut seen, states.requests) == states.requests {
            states.ensure_listener();
        }
        drop(states);
        drop(handoff);
        std::thread::sleep(WATCH_EVERY);
    }
}

#[cfg(test)]
mod tests {
    use crossbeam_channel::unbounded;

    use super::*;

    /// Workers that run the jobs sent, and end when the sender is dropped.
    fn serve(parked: usize, jobs: Vec<Box<dyn FnOnce() + Send>>) {
        let (handoff, (send, receive)) = (
            WorkerHandoff::new(4),
            unbounded::<Box<dyn FnOnce() + Send>>(),
        );
        // Like the FUSE device, a pipe reports an error once its other end is gone.
        let (kernel, device) = std::io::pipe().unwrap();
        handoff.attach(device.into());
        let (done, ran) = unbounded();
        let work = |_| {
            let (handoff, receive) = (handoff.clone(), receive.clone());
            std::thread::spawn(move || {
                for job in receive {
                    let _request = handoff.begin();
                    job();
                }
            })
        };
        let workers: Vec<_> = (0..4).map(work).collect();
        while handoff.states.lock().parked.len() < parked {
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
    fn parked_workers_end_with_the_mount_though_others_never_served() {
        serve(1, Vec::new());
    }
}
