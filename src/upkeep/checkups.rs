//! Looking at disks before they are needed or fail: whether each spare would do, and what SMART says.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crate::drive::{DiskIdentity, Drive, GLANCE, Smart, SmartHealth, look_up};
use crate::error::{Error, Result};
use crate::host::{Pending, Workers};
use crate::pool::{Pool, SpareStatus};
use crate::units::format_size;

const LOOK_EVERY: Duration = Duration::from_secs(5);
/// Asking may put off a disk's spinning down, so one that the pool hasn't used is asked seldom.
const ASK_BUSY_EVERY: Duration = Duration::from_secs(30 * 60);
const ASK_IDLE_EVERY: Duration = Duration::from_secs(24 * 60 * 60);

/// What is known of one device.
struct Reading {
    asked: Duration,
    /// The pool's traffic with it by then.
    traffic_bytes: u64,
    answer: Option<Pending<Option<Smart>>>,
    smart: Option<Smart>,
}

#[derive(Default)]
pub struct Checkups {
    next_look: Duration,
    asking: Option<Workers>,
    readings: BTreeMap<DiskIdentity, Reading>,
    spares: Vec<SpareStatus>,
}

impl Checkups {
    /// Call it a few times a second. It waits for no disk.
    pub fn step(&mut self, pool: &Pool, spares: &[Arc<dyn Drive>], allow_system_disk: bool) {
        let mut has_news = false;
        for (disk, reading) in &mut self.readings {
            if let Some(answer) = reading.answer.as_ref().and_then(Pending::poll) {
                (reading.answer, reading.smart, has_news) = (None, answer.or(reading.smart), true);
                pool.drives().note_smart(disk, reading.smart);
            }
        }
        if !has_news && pool.elapsed() < self.next_look {
            return;
        }
        self.next_look = pool.elapsed() + LOOK_EVERY;
        for (disk, traffic_bytes) in pool.drives().disks_awake() {
            let smart = self.ask_if_due(pool, &disk, traffic_bytes);
            pool.drives().note_smart(&disk, smart);
        }
        let mut found: Vec<SpareStatus> = Vec::new();
        for spare in spares
            .iter()
            .filter(|it| pool.drives().glance_at(it).is_none())
        {
            let problem = self
                .check_spare(pool, spare, allow_system_disk)
                .err()
                .map(|error| error.to_string());
            let status = SpareStatus {
                path: spare.path().into(),
                problem,
            };
            if let Some(warning) = status.warning().filter(|_| !self.spares.contains(&status)) {
                log::warn!("{warning}");
            }
            found.push(status);
        }
        self.spares = found.clone();
        pool.drives().note_spares(found);
    }

    /// Whether a spare was fit for use at the last look.
    pub fn is_fit(&self, spare: &Arc<dyn Drive>) -> bool {
        self.spares
            .iter()
            .any(|it| it.path == spare.path() && it.problem.is_none())
    }

    /// Returns the last answer.
    fn ask_if_due(
        &mut self,
        pool: &Pool,
        disk: &DiskIdentity,
        traffic_bytes: u64,
    ) -> Option<Smart> {
        let (device, now, last) = (
            disk.device.clone()?,
            pool.elapsed(),
            self.readings.get(disk),
        );
        let is_due = |last: &Reading| {
            let every = if last.traffic_bytes == traffic_bytes {
                ASK_IDLE_EVERY
            } else {
                ASK_BUSY_EVERY
            };
            last.answer.is_none() && now >= last.asked + every
        };
        let smart = last.and_then(|last| last.smart);
        if last.is_none_or(is_due) {
            let asking = self
                .asking
                .get_or_insert_with(|| Workers::new(pool.host(), "smart", 2));
            let answer = Some(asking.run(move || Smart::ask(&device)));
            self.readings.insert(
                disk.clone(),
                Reading {
                    asked: now,
                    traffic_bytes,
                    answer,
                    smart,
                },
            );
        }
        smart
    }

    /// A spare's directory must exist. Making it could put it on the system's disk, under the
    /// mountpoint of a disk that isn't mounted.
    pub fn check_spare(
        &mut self,
        pool: &Pool,
        spare: &Arc<dyn Drive>,
        allow_system_disk: bool,
    ) -> Result<()> {
        let (drive, refuse) = (spare.clone(), |why: &str| {
            Err(Error::Refused(why.to_owned()))
        });
        let look = move |_: &_| -> std::io::Result<_> {
            let names = drive.check_device().and_then(|()| drive.list())?;
            Ok((names.len(), drive.space()?, drive.disk()))
        };
        let (names, host, disk) = match look_up(pool.host(), spare.path(), GLANCE, look) {
            Some(Ok(found)) => found,
            Some(Err(error)) if error.kind() != std::io::ErrorKind::NotFound => {
                return refuse(&error.to_string());
            }
            Some(Err(_))
                if spare
                    .path()
                    .to_string_lossy()
                    .contains([':', '*', '?', '[']) =>
            {
                return refuse(
                    "it doesn't exist, and `spare=` takes no list or glob; give the option once for each spare",
                );
            }
            Some(Err(_)) => {
                return refuse("it doesn't exist; mount its disk, and make the directory");
            }
            None => return refuse("its disk doesn't answer"),
        };
        let needed_bytes = pool.drives().least_used_bytes();
        if names > 0 {
            // A join that a crash cut short leaves files that don't stand in the way.
            pool.drives().validate_contents(spare)?;
        }
        if host.is_read_only {
            refuse("its filesystem is read-only")
        } else if host.available_bytes < needed_bytes {
            refuse(&format!(
                "its disk is too small to replace any drive, or too full: it needs {}",
                format_size(needed_bytes.next_multiple_of(1 << 20))
            ))
        } else if self
            .ask_if_due(pool, &disk, 0)
            .is_some_and(|it| it.health == SmartHealth::Failing)
        {
            refuse("its disk says by SMART that it is failing")
        } else if allow_system_disk {
            Ok(())
        } else {
            pool.drives().check_off_system_disk(spare)
        }
    }
}
