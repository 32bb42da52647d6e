//! Whether a drive is turning, judged by when it last did I/O.
//!
//! Pure: the caller brings the time, as a duration since any fixed start, so
//! pools and simulations share this code. A drive is asleep only from the
//! [`Spin::poll`] that says so, because that is when it is told to stop.

use std::time::Duration;

/// One drive's spin state and its counters. A drive starts awake.
#[derive(Clone, Debug)]
pub struct Spin {
    standby_after: Option<Duration>,
    last_io: Duration,
    asleep_since: Option<Duration>,
    earlier_sleep: Duration,
    spin_ups: u64,
}

impl Spin {
    /// A drive that stops after `standby_after` without I/O, or never.
    pub fn new(standby_after: Option<Duration>, now: Duration) -> Self {
        Self {
            standby_after,
            last_io: now,
            asleep_since: None,
            earlier_sleep: Duration::ZERO,
            spin_ups: 0,
        }
    }

    /// Notes I/O. True if the drive had to spin up for it.
    pub fn touch(&mut self, now: Duration) -> bool {
        // Threads may report slightly out of order.
        self.last_io = self.last_io.max(now);
        let Some(since) = self.asleep_since.take() else {
            return false;
        };
        self.earlier_sleep += now.saturating_sub(since);
        self.spin_ups += 1;
        true
    }

    /// True once, as the drive enters standby.
    pub fn poll(&mut self, now: Duration) -> bool {
        let due = self.standby_at().is_some_and(|at| now >= at);
        if due {
            self.asleep_since = Some(now);
        }
        due
    }

    /// When the drive will stop if no more I/O comes. `None` if it has, or never does.
    pub fn standby_at(&self) -> Option<Duration> {
        let after = self.standby_after.filter(|_| !self.is_asleep())?;
        self.last_io.checked_add(after)
    }

    pub fn is_asleep(&self) -> bool {
        self.asleep_since.is_some()
    }

    pub fn spin_ups(&self) -> u64 {
        self.spin_ups
    }

    /// All time spent in standby, the present sleep included.
    pub fn time_asleep(&self, now: Duration) -> Duration {
        self.earlier_sleep + now.saturating_sub(self.asleep_since.unwrap_or(now))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn at(seconds: u64) -> Duration {
        Duration::from_secs(seconds)
    }

    #[test]
    fn standby_is_announced_once_after_the_last_io() {
        let mut spin = Spin::new(Some(at(10)), at(0));
        assert!(!spin.touch(at(5)));
        assert!(!spin.touch(at(4)), "a late report");
        assert!(!spin.poll(at(14)));
        assert!(spin.poll(at(15)));
        assert!(spin.is_asleep());
        assert!(!spin.poll(at(16)));
    }

    #[test]
    fn sleeps_and_spin_ups_add_up() {
        let mut spin = Spin::new(Some(at(10)), at(0));
        spin.poll(at(10));
        assert!(spin.touch(at(30)));
        assert!(!spin.touch(at(31)));
        assert_eq!(spin.time_asleep(at(40)), at(20));
        spin.poll(at(41));
        assert_eq!(spin.time_asleep(at(46)), at(25));
        assert_eq!(spin.spin_ups(), 1);
    }

    #[test]
    fn drive_without_a_reachable_timeout_never_sleeps() {
        for standby_after in [None, Some(Duration::MAX)] {
            assert!(!Spin::new(standby_after, at(1)).poll(Duration::MAX));
        }
    }
}
