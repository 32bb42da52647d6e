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
/// Writers count as held up for this long after one has waited, which outlasts a commit.
const HELD_FOR: Duration = Duration::from_secs(1);

/// The pool's recent growth, in compressed bytes. Re-encoding is not growth.
#[derive(Clone, Debug, Default)]
pub struct Ingest {
    /// Newest first. The first slot is still being filled.
    growth_bytes: [i64; STEADY_SLOTS + 1],
    newest_slot: u64,
    held_until: Duration,
}

impl Ingest {
    /// Notes newly written data.
    pub fn record(&mut self, now: Duration, payload_bytes: u64) {
        self.advance(now);
        self.growth_bytes[0] = self.growth_bytes[0].saturating_add_unsigned(payload_bytes);
    }

    /// Notes data that was overwritten or deleted, so that churn isn't taken for growth.
    pub fn release(&mut self, now: Duration, payload_bytes: u64) {
        self.advance(now);
        self.growth_bytes[0] = self.growth_bytes[0].saturating_sub_unsigned(payload_bytes);
    }

    /// Notes that a writer has had to wait for the drives.
    pub fn note_held(&mut self, now: Duration) {
        self.held_until = now + HELD_FOR;
    }

    pub fn is_held(&self, now: Duration) -> bool {
        now < self.held_until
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
    fn overwriting_is_not_an_ingest() {
        let ingest = each_second(120, |ingest, now| {
            ingest.record(now, 1000);
            ingest.release(now, 1000);
        });
        assert_eq!(ingest.projected_bytes(Duration::from_secs(120)), 0);
    }
}
