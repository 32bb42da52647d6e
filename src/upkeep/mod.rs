//! The work that keeps a pool sound and roomy: checking, repairing, re-encoding,
//! compacting and changing drives. Each job is a sequence of steps that the pool
//! makes atomic, so it can stop or crash anywhere, and it runs the same whether
//! or not the pool is mounted.

mod absences;
mod background;
mod check;
mod growth;
mod healer;
mod inspect;
mod job;
mod protect;
mod rebuild;
mod repair;
mod replace;
mod room;
mod runner;
mod scheduler;
mod settings;
pub mod snapshots;
mod steps;
mod watch;

pub use absences::{DEFAULT_HEAL_AFTER, HealOptions};
pub use background::Background;
pub use check::{CheckReport, DriveReport, fsck, fsck_mounted, scrub};
pub use growth::{AddOptions, GrowthReport, Plan, PlannedMove, RebalanceOptions, Wider};
pub use growth::{
    add_drive, rebalance, remove_drive, validate_add_drive, validate_remove_drive, validate_width,
};
pub use healer::Healer;
pub use inspect::{BlockReport, FileReport, inspect};
pub use job::{DriveName, Job, report, with_advice};
pub use protect::{protect, validate_protect};
pub use rebuild::{Goal, fill_in};
pub use repair::{DriveAt, RepairOptions, repair, validate_keep, validate_repair};
pub use replace::{Named, replace, validate_replace};
pub use room::make_room;
pub use runner::{JobRunner, Owner, Stop, Ticket, Urgency};
pub use scheduler::Scheduler;
pub use settings::{SettingsReport, UpgradeReport, set, upgrade};
pub use watch::Watch;
