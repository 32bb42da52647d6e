//! What is done to a pool as a whole: making, opening and closing it, reporting on it, and
//! changing which drives belong to it.

mod absence;
mod add_remove;
mod close;
mod create;
mod newcomer;
mod open;
mod replace;
mod settings;
mod snapshots;
mod stale;
mod start;
mod status;
mod sweep;
mod tolerance;

pub use absence::Absence;
pub use create::{CreateOptions, Created, create};
pub use open::{Access, OpenOptions};
pub use replace::{Replacement, Whereabouts};
pub use settings::SettingsChange;
pub use snapshots::Taker;
pub use status::{DriveState, DriveStatus, Health, JobStatus, Modes, Status};
