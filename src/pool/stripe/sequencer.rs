//! Lets jobs that run in parallel take one of their steps in the order given.

use crossbeam_channel::{Receiver, Sender, bounded};

/// Gives out tickets. Nothing is ever sent on their channels: the next ticket's wait
/// ends when the sender is dropped.
#[derive(Default)]
pub struct Sequencer {
    latest: Option<Receiver<()>>,
}

/// A place in the order. Dropping it lets the next go, so a job that fails holds up no other.
pub struct Ticket {
    previous: Option<Receiver<()>>,
    _ends: Sender<()>,
}

impl Sequencer {
    /// Jobs must start in the order of their tickets, or the later ones could take
    /// every thread and wait for ever.
    pub fn take(&mut self) -> Ticket {
        let (sender, receiver) = bounded(0);
        Ticket {
            previous: self.latest.replace(receiver),
            _ends: sender,
        }
    }
}

impl Ticket {
    /// Returns once the ticket before this one has been dropped.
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
    fn steps_run_in_the_order_of_their_tickets() {
        let (mut tickets, order) = (Sequencer::default(), &Mutex::new(Vec::new()));
        let jobs: Vec<(usize, Ticket)> = (0..8).map(|job| (job, tickets.take())).collect();
        std::thread::scope(|threads| {
            for (job, ticket) in jobs.into_iter().rev() {
                threads.spawn(move || {
                    ticket.wait();
                    order.lock().push(job);
                });
            }
        });
        assert_eq!(*order.lock(), [0, 1, 2, 3, 4, 5, 6, 7]);
    }
}
