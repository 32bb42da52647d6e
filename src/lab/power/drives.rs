//! The modelled drives: each serves one access at a time, and draws the power
//! of the state it is in. `docs/simulations.md` gives the source of each default.

use std::time::Duration;

use serde::Serialize;

use crate::drive::spin::Spin;
use crate::lab::{Error, within};

/// The drives' figures. The default watts are those of a Seagate ST4000NM0033.
#[derive(Clone, Debug, PartialEq, Serialize, clap::Args)]
pub struct DriveModel {
    /// Power of a data drive while it reads or writes (all watts: 0.01 to 100)
    #[arg(long, default_value_t = 11.27, value_name = "W")]
    pub active_watts: f64,
    /// Its power while it turns without I/O
    #[arg(long, default_value_t = 7.4, value_name = "W")]
    pub idle_watts: f64,
    /// Its power in standby
    #[arg(long, default_value_t = 0.87, value_name = "W")]
    pub standby_watts: f64,
    /// Its power while it spins up
    #[arg(long, default_value_t = 28.52, value_name = "W")]
    pub spin_up_watts: f64,
    /// Its time from standby to ready (0 to 120)
    #[arg(long, default_value_t = 15.0, value_name = "S")]
    pub spin_up_seconds: f64,
    /// Its seek and rotation for each access (0 to 1000)
    #[arg(long, default_value_t = 12.0, value_name = "MS")]
    pub seek_ms: f64,
    /// Its transfer rate (1 to 10000)
    #[arg(long, default_value_t = 150.0, value_name = "N")]
    pub mb_per_second: f64,
    /// Power of a cache drive while it reads or writes
    #[arg(long, default_value_t = 2.25, value_name = "W")]
    pub cache_active_watts: f64,
    /// Its power otherwise
    #[arg(long, default_value_t = 0.5, value_name = "W")]
    pub cache_idle_watts: f64,
    /// Its transfer rate (1 to 10000)
    #[arg(long, default_value_t = 400.0, value_name = "N")]
    pub cache_mb_per_second: f64,
}

impl DriveModel {
    pub(super) fn check(&self) -> Result<(), Error> {
        let (watts, speeds) = (0.01..=100.0, 1.0..=10_000.0);
        [
            ("active-watts", self.active_watts, &watts),
            ("idle-watts", self.idle_watts, &watts),
            ("standby-watts", self.standby_watts, &watts),
            ("spin-up-watts", self.spin_up_watts, &watts),
            ("spin-up-seconds", self.spin_up_seconds, &(0.0..=120.0)),
            ("seek-ms", self.seek_ms, &(0.0..=1000.0)),
            ("mb-per-second", self.mb_per_second, &speeds),
            ("cache-active-watts", self.cache_active_watts, &watts),
            ("cache-idle-watts", self.cache_idle_watts, &watts),
            ("cache-mb-per-second", self.cache_mb_per_second, &speeds),
        ]
        .into_iter()
        .try_for_each(|(flag, value, range)| within(flag, value, range.clone()))
    }

    /// The same model with a cache drive's figures in the data drive's place.
    pub(super) fn of_cache(&self) -> Self {
        Self {
            active_watts: self.cache_active_watts,
            idle_watts: self.cache_idle_watts,
            seek_ms: 0.0,
            mb_per_second: self.cache_mb_per_second,
            ..self.clone()
        }
    }
}

#[derive(Clone)]
pub(super) struct Drive {
    model: DriveModel,
    pub spin: Spin,
    /// When its queue will be empty.
    pub free_at: Duration,
    busy: Duration,
}

impl Drive {
    pub fn new(model: DriveModel, standby_after: Option<Duration>) -> Self {
        Self {
            model,
            spin: Spin::new(standby_after, Duration::ZERO),
            free_at: Duration::ZERO,
            busy: Duration::ZERO,
        }
    }

    /// Lets the drive stop, if it would have by `now`.
    pub fn advance(&mut self, now: Duration) {
        if let Some(at) = self.spin.standby_at().filter(|&at| at <= now) {
            self.spin.poll(at);
        }
    }

    /// Spins the drive up, unless it is turning.
    pub fn wake(&mut self, now: Duration) {
        if self.spin.touch(now) {
            self.free_at = now + Duration::from_secs_f64(self.model.spin_up_seconds);
            self.spin.touch(self.free_at);
        }
    }

    /// Queues an access, and returns when it will be done.
    pub fn access(&mut self, now: Duration, len_bytes: u64) -> Duration {
        self.wake(now);
        let transfer_seconds = len_bytes as f64 / (self.model.mb_per_second * 1e6);
        let service = Duration::from_secs_f64(self.model.seek_ms / 1e3 + transfer_seconds);
        self.busy += service;
        self.free_at = self.free_at.max(now) + service;
        self.spin.touch(self.free_at);
        self.free_at
    }

    /// The energy used until `end`, by which the queue must be empty.
    pub fn joules(&mut self, end: Duration) -> f64 {
        self.advance(end);
        let asleep = self.spin.time_asleep(end).as_secs_f64();
        let starting = self.spin.spin_ups() as f64 * self.model.spin_up_seconds;
        let busy = self.busy.as_secs_f64();
        let idle = end.as_secs_f64() - asleep - starting - busy;
        asleep * self.model.standby_watts
            + starting * self.model.spin_up_watts
            + busy * self.model.active_watts
            + idle * self.model.idle_watts
    }
}
