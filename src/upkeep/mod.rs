//! The work that keeps a pool sound and roomy. A command validates its arguments, records what is
//! wanted, and waits. The reconciler does the work, in steps that the pool makes atomic, so it can
//! stop or crash anywhere. It runs the same whether or not the pool is mounted.

mod attention;
mod background;
mod check;
mod checkups;
mod commands;
mod drive_name;
mod healer;
mod inspect;
mod job;
mod reconcile;
mod remedy;

pub use crate::pool::Watch;
pub use attention::{Notice, Reminders, troubles};
pub use background::Background;
pub use check::{CheckReport, DriveReport, fsck, fsck_mounted};
pub use commands::growth::{AddOptions, GrowthReport, Plan, RebalanceOptions};
pub use commands::growth::{add_drive, rebalance, remove_drive};
pub use commands::keys::{put_keys, reseal};
pub use commands::repair::{RepairOptions, protect, repair, scrub, validate_keep};
pub use commands::replace::{Named, replace};
pub use commands::settings::{SettingsReport, UpgradeReport, set, upgrade};
pub use drive_name::{DriveName, Retired};
pub use healer::{DEFAULT_HEAL_AFTER, DriveAt, HealOptions, Healer};
pub use inspect::{BlockReport, FileReport, inspect};
pub use job::{Job, RepairJob, create_snapshot, report, status_report, with_advice};
pub use reconcile::{
    Goal, JobRunner, Owner, Reconciler, Stop, fill_in, make_room, widen_for_writer,
};
pub use remedy::{Advice, Advised, Remedy, status};
