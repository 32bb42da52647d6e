//! The work that keeps a pool sound and roomy: checking, repairing, re-encoding,
//! compacting and changing drives. Each job is a sequence of steps that the pool
//! makes atomic, so it can stop or crash anywhere, and it runs the same whether
//! or not the pool is mounted.

mod background;
mod check;
mod growth;
mod inspect;
mod job;
mod paths;
mod repair;
mod room;
mod scheduler;
mod settings;
mod steps;
mod watch;

pub use background::Background;
pub use check::{CheckReport, DriveReport, fsck, scrub};
pub use growth::{AddOptions, GrowthReport, Plan, PlannedMove, RebalanceOptions, Wider};
pub use growth::{
    add_drive, rebalance, remove_drive, validate_add_drive, validate_remove_drive, validate_width,
};
pub use inspect::{BlockReport, FileReport, inspect};
pub use job::Job;
pub use repair::{RepairOptions, repair, validate_repair};
pub use room::make_room;
pub use scheduler::Scheduler;
pub use settings::{SettingsReport, UpgradeReport, set, upgrade};
pub use watch::Watch;
