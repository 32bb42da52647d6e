//! Lets jobs that run in parallel take one of their steps in the order given.

use crossbeam_channel::{Receiver, Sender, bounded};

/// Nothing is ever sent: a turn ends when its sender is dropped.
#[derive(Default)]
pub struct Turns {
    latest: Option<Receiver<()>>,
}

/// Ends when dropped, so a job that fails holds up no other.
pub struct Turn {
    previous: Option<Receiver<()>>,
    _ends: Sender<()>,
}

impl Turns {
    /// Jobs must start in the order of their turns, or the later ones could take
    /// every thread and wait for ever.
    pub fn take(&mut self) -> Turn {
        let (sender, receiver) = bounded(0);
        Turn {
            previous: self.latest.replace(receiver),
            _ends: sender,
        }
    }
}

impl Turn {
    pub fn wait(&self) {
        if let Some(previous) = &self.previous {
            let _ = previous.recv();
        }
    }
}

#[cfg(test)]
mod tests {
    use parking_lot::Mutex;

    use super::*;

    #[test]
    fn steps_run_in_the_order_of_their_turns() {
        let (mut turns, order) = (Turns::default(), &Mutex::new(Vec::new()));
        let jobs: Vec<(usize, Turn)> = (0..8).map(|job| (job, turns.take())).collect();
        std::thread::scope(|threads| {
            for (job, turn) in jobs.into_iter().rev() {
                threads.spawn(move || {
                    turn.wait();
                    order.lock().push(job);
                });
            }
        });
        assert_eq!(*order.lock(), [0, 1, 2, 3, 4, 5, 6, 7]);
    }
}
