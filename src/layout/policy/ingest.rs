//! Recognises a long steady ingest, and projects it. Also knows whether the drives keep up.
//!
//! An ingest is steady when the pool grew in each of the last six slots of ten
//! seconds. Its rate is the median slot's, so one burst in a trickle projects
//! as a trickle.

use std::time::Duration;

const SLOT_SECONDS: u64 = 10;
const STEADY_SLOTS: usize = 6;
/// A steady ingest is expected to go on for ten minutes.
const PROJECTED_SLOTS: u64 = 60;
/// Writers count as held up for this long after one has waited, which outlasts a commit. A pause
/// of this length ends it in any case.
const HELD_FOR: Duration = Duration::from_secs(1);
/// A writer that is only a little faster than the drives can take spare copies doesn't wait in H,
/// and would go back and forth. So each further wait without a pause counts four times as long.
const MAX_HELD_FOR: Duration = Duration::from_secs(16);

/// A move in or out says after each batch that it is still running, and is believed for this long.
const MOVING_FOR: Duration = Duration::from_secs(60);

/// The pool's recent growth, in compressed bytes. Re-encoding is not growth.
#[derive(Clone, Debug, Default)]
pub struct Ingest {
    /// Newest first. The first slot is still being filled.
    growth_bytes: [i64; STEADY_SLOTS + 1],
    newest_slot: u64,
    last_record: Duration,
    /// Until when writers count as held up, and how long each wait counts.
    held: Option<(Duration, Duration)>,
    moving_until: Duration,
}

impl Ingest {
    /// Notes newly written data.
    pub fn record(&mut self, now: Duration, payload_bytes: u64) {
        self.advance(now);
        self.held = self.held.filter(|_| now < self.last_record + HELD_FOR);
        self.last_record = now;
        self.growth_bytes[0] = self.growth_bytes[0].saturating_add_unsigned(payload_bytes);
    }

    /// Notes data that was overwritten or deleted, so that churn isn't taken for growth.
    pub fn release(&mut self, now: Duration, payload_bytes: u64) {
        self.advance(now);
        self.growth_bytes[0] = self.growth_bytes[0].saturating_sub_unsigned(payload_bytes);
    }

    /// Notes that a writer has had to wait for the drives.
    pub fn note_held(&mut self, now: Duration) {
        let length = match self.held {
            Some((until, length)) if now < until => length,
            Some((until, length)) if now < until + MAX_HELD_FOR => MAX_HELD_FOR.min(4 * length),
            _ => HELD_FOR,
        };
        (self.held, self.last_record) = (Some((now + length, length)), now);
    }

    /// Notes that a move is running, during which no spare copies are made. A move in would have to
    /// read them back as well, and a move out is about to delete them and needs their room.
    pub fn note_moving(&mut self, now: Duration) {
        self.moving_until = now + MOVING_FOR;
    }

    pub fn is_moving(&self, now: Duration) -> bool {
        now < self.moving_until
    }

    pub fn is_held(&self, now: Duration) -> bool {
        self.is_moving(now)
            || self
                .held
                .is_some_and(|(until, _)| now < until.min(self.last_record + HELD_FOR))
    }

    /// The compressed bytes expected soon: 0 unless the ingest is steady.
    pub fn projected_bytes(&self, now: Duration) -> u64 {
        let mut current = self.clone();
        current.advance(now);
        let finished = &mut current.growth_bytes[1..];
        finished.sort_unstable();
        if finished[0] <= 0 {
            return 0;
        }
        let median_bytes = finished[STEADY_SLOTS / 2].unsigned_abs();
        median_bytes.saturating_mul(PROJECTED_SLOTS)
    }

    fn advance(&mut self, now: Duration) {
        let slot = self.newest_slot.max(now.as_secs() / SLOT_SECONDS);
        let passed = (slot - self.newest_slot).min(self.growth_bytes.len() as u64) as usize;
        self.growth_bytes.rotate_right(passed);
        self.growth_bytes[..passed].fill(0);
        self.newest_slot = slot;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn each_second(seconds: u64, mut step: impl FnMut(&mut Ingest, Duration)) -> Ingest {
        let mut ingest = Ingest::default();
        (0..seconds).for_each(|second| step(&mut ingest, Duration::from_secs(second)));
        ingest
    }

    #[test]
    fn ingest_is_projected_from_its_first_minute_until_it_stops() {
        let projected = |seconds, asked| {
            each_second(seconds, |ingest, now| ingest.record(now, 1000))
                .projected_bytes(Duration::from_secs(asked))
        };
        assert_eq!(projected(59, 59), 0);
        assert_eq!(projected(60, 60), 600_000);
        assert_eq!(projected(600, 620), 0);
        assert_eq!(projected(600, u64::MAX), 0);
    }

    #[test]
    fn burst_in_a_trickle_projects_as_the_trickle() {
        let ingest = each_second(60, |ingest, now| {
            ingest.record(now, if now.as_secs() == 30 { 1 << 40 } else { 1 });
        });
        assert_eq!(ingest.projected_bytes(Duration::from_secs(60)), 600);
    }

    #[test]
    fn a_writer_that_waits_again_and_again_counts_as_held_up_until_it_pauses() {
        let (mut ingest, tenths) = (Ingest::default(), |count| {
            Duration::from_millis(100) * count
        });
        let held = (0..100).filter(|tenth| {
            ingest.record(tenths(*tenth), 1);
            if [10, 30].contains(tenth) {
                ingest.note_held(tenths(*tenth));
            }
            ingest.is_held(tenths(*tenth))
        });
        assert!(held.eq((10..20).chain(30..70)));
        ingest.note_held(tenths(100));
        assert!(ingest.is_held(tenths(105)) && !ingest.is_held(tenths(110)));
    }

    #[test]
    fn overwriting_is_not_an_ingest() {
        let ingest = each_second(120, |ingest, now| {
            ingest.record(now, 1000);
            ingest.release(now, 1000);
        });
        assert_eq!(ingest.projected_bytes(Duration::from_secs(120)), 0);
    }
}
