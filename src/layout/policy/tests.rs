use super::*;

const BLOCK_BYTES: u64 = 1 << 20;
const SLOWLY: Duration = Duration::from_secs(60);

/// A pool of equal blocks, reduced to its counters.
struct Model {
    fill: Fill,
    ingest: Ingest,
    reencoder: Reencoder,
    now: Duration,
    written_bytes: [u64; 3],
}

impl Model {
    fn new(width: usize) -> Self {
        Self {
            fill: Fill {
                mirrored_bytes: 0,
                capacity_bytes: 3000 * BLOCK_BYTES,
                used_bytes: 0,
                payload_bytes: [0; 3],
                redundancy: Redundancy::TWO,
                width,
            },
            ingest: Ingest::default(),
            reencoder: Reencoder::default(),
            now: Duration::ZERO,
            written_bytes: [0; 3],
        }
    }

    fn raw_bytes(&self, mode: Mode) -> u64 {
        (BLOCK_BYTES as f64 * self.fill.expansion(mode)) as u64
    }

    fn add(&mut self, mode: Mode) {
        self.fill.payload_bytes[mode.index()] += BLOCK_BYTES;
        self.fill.used_bytes += self.raw_bytes(mode);
        self.written_bytes[mode.index()] += self.raw_bytes(mode);
    }

    fn delete(&mut self, mode: Mode) {
        self.fill.payload_bytes[mode.index()] -= BLOCK_BYTES;
        self.fill.used_bytes -= self.raw_bytes(mode);
    }

    fn mode(&self) -> Mode {
        Policy::Adaptive.mode_for(&self.fill, &self.ingest, self.now)
    }

    /// Writes one block. False if the pool is full.
    fn write(&mut self, pause: Duration) -> bool {
        self.now += pause;
        while self.fill.used_bytes + self.raw_bytes(self.mode()) > self.fill.capacity_bytes {
            let Some(Conversion { from, to }) = Reencoder::urgent(&self.fill) else {
                return false;
            };
            self.delete(from);
            self.add(to);
        }
        self.add(self.mode());
        self.ingest.record(self.now, BLOCK_BYTES);
        true
    }

    /// Re-encodes until there is nothing to do, and counts the blocks.
    fn settle(&mut self, idle: bool) -> usize {
        for count in 0..10_000 {
            let next = self
                .reencoder
                .next(&self.fill, &self.ingest, self.now, idle);
            let Some(Conversion { from, to }) = next else {
                return count;
            };
            assert!(to != Mode::L || self.mode() == Mode::L);
            self.delete(from);
            self.add(to);
        }
        panic!("re-encoding never ends at {:?}", self.fill);
    }

    fn fill_up(&mut self, pause: Duration) {
        while self.write(pause) {
            self.settle(true);
        }
    }

    fn amplification(&self) -> f64 {
        self.written_bytes.iter().sum::<u64>() as f64 / self.fill.used_bytes as f64
    }
}

#[test]
fn names_parse_in_any_case_and_print_in_lower_case() {
    for policy in Policy::ALL {
        assert_eq!(policy.to_string().to_uppercase().parse(), Ok(policy));
        assert_eq!(serde_json::json!(policy), policy.to_string());
    }
    let error = "raid\n5".parse::<Policy>().unwrap_err().to_string();
    assert!(error.contains("use adaptive") && !error.contains('\n'));
}

#[test]
fn other_policies_ignore_the_fill() {
    let Model { fill, ingest, .. } = Model::new(6);
    let modes = [Policy::Paper, Policy::L, Policy::M, Policy::H]
        .map(|policy| policy.mode_for(&fill, &ingest, Duration::ZERO));
    assert_eq!(modes, [Mode::H, Mode::L, Mode::M, Mode::H]);
}

#[test]
fn adaptive_writes_l_to_half_full_then_m_to_four_fifths_then_h() {
    let mut pool = Model::new(6);
    for (mode, limit) in [(Mode::L, 0.5), (Mode::M, 0.8), (Mode::H, 1.0)] {
        while pool.mode() == mode && pool.fill.share() < 0.999 {
            pool.write(SLOWLY);
        }
        assert!((pool.fill.share() - limit).abs() < 0.002, "{mode:?}");
    }
}

#[test]
fn pool_without_capacity_gets_h() {
    let mut pool = Model::new(6);
    pool.fill.capacity_bytes = 0;
    assert_eq!(pool.mode(), Mode::H);
}

#[test]
fn filling_ends_all_in_h_and_writes_at_most_two_and_a_half_times_that() {
    for width in [4, 5, 6, 8, 16, 32] {
        for pause_ms in [0, 100, 1000, 5000, 60_000] {
            let mut pool = Model::new(width);
            pool.fill_up(Duration::from_millis(pause_ms));
            assert_eq!(pool.fill.payload_bytes[..2], [0, 0]);
            assert!(pool.fill.share() > 0.999);
            assert!(pool.amplification() <= 2.5, "{width} {pause_ms}");
        }
    }
}

#[test]
fn filling_in_bursts_with_idle_nights_writes_at_most_two_and_a_half_times() {
    for seed in 0..100 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut pool = Model::new(rng.usize(4..=12));
        let mut room = true;
        while room {
            let pause = Duration::from_millis(rng.u64(50..3000));
            for _ in 0..rng.u32(1..800) {
                room &= pool.write(pause);
                pool.settle(false);
            }
            pool.now += SLOWLY;
            pool.settle(true);
        }
        let times = pool.amplification();
        assert!(times <= 2.5, "seed {seed}: {times}");
    }
}

#[test]
fn steady_ingest_skips_modes_that_would_not_last() {
    let mut pool = Model::new(6);
    pool.fill_up(Duration::from_millis(500));
    assert_eq!(pool.written_bytes[0], 119 * pool.raw_bytes(Mode::L));
    assert_eq!(pool.written_bytes[1], 0, "L goes straight to H");
}

#[test]
fn background_work_keeps_room_ahead_of_the_writer() {
    let mut pool = Model::new(6);
    while pool.write(SLOWLY) {
        pool.settle(false);
        assert!(pool.fill.share() <= 0.85 || Reencoder::urgent(&pool.fill).is_none());
    }
}

#[test]
fn h_vanishes_once_idle_after_deleting_four_fifths() {
    for width in [4, 6, 32] {
        let mut pool = Model::new(width);
        pool.fill_up(SLOWLY);
        let kept_bytes = pool.fill.payload_bytes[2] / BLOCK_BYTES / 5 * BLOCK_BYTES;
        while pool.fill.payload_bytes[2] > kept_bytes {
            pool.delete(Mode::H);
        }
        assert_eq!(pool.settle(false), 0);
        pool.settle(true);
        assert_eq!(pool.fill.payload_bytes[pool.mode().index()], kept_bytes);
        assert_ne!(pool.mode(), Mode::H);
    }
}

#[test]
fn writers_that_the_drives_hold_up_get_h_and_an_idle_pool_raises_what_it_said() {
    for (blocks, raised_to) in [(100, Mode::L), (700, Mode::M), (1000, Mode::M)] {
        let mut pool = Model::new(6);
        for _ in 0..blocks {
            pool.ingest.note_held(pool.now);
            pool.write(Duration::from_millis(10));
        }
        assert_eq!(pool.fill.payload_bytes[..2], [0, 0]);
        let waiting_bytes = Policy::Adaptive.bytes_to_raise(&pool.fill);
        pool.now += SLOWLY;
        assert_eq!(pool.settle(false), 0);
        pool.settle(true);
        let raised_bytes = pool.fill.payload_bytes[raised_to.index()];
        assert!(
            raised_bytes > 0 && raised_bytes.abs_diff(waiting_bytes) <= BLOCK_BYTES,
            "{blocks}"
        );
        assert_eq!(Policy::Adaptive.bytes_to_raise(&pool.fill), 0);
    }
}

#[test]
fn small_swings_at_any_fill_soon_cause_no_reencoding() {
    for blocks in (100..1900).step_by(25) {
        let mut pool = Model::new(6);
        for _ in 0..blocks {
            pool.write(SLOWLY);
            pool.settle(true);
        }
        let mut swing = || {
            let mut count = 0;
            for _ in 0..30 {
                pool.write(SLOWLY);
                count += pool.settle(true);
            }
            for _ in 0..30 {
                let newest = [pool.mode(), Mode::H, Mode::M, Mode::L];
                pool.delete(newest.into_iter().find(|&m| pool.fill.holds(m)).unwrap());
                count += pool.settle(true);
            }
            count
        };
        let counts = [swing(), swing(), swing(), swing()];
        assert_eq!(counts[3], 0, "{blocks} blocks: {counts:?}");
    }
}
