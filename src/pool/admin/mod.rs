//! What is done to a pool as a whole: making, opening and closing it, reporting on it, and
//! changing which drives belong to it.

mod absence;
mod add_remove;
mod choose;
mod close;
mod create;
mod datasets;
mod disks;
mod drives;
mod encryption;
mod keep;
mod layout_rules;
mod levels;
mod newcomer;
mod open;
mod reading;
mod replace;
mod replication;
mod settings;
mod stale;
mod start;
mod status;
mod sweep;
mod tolerance;
mod transfer;
mod unlock;
mod warnings;
mod whereabouts;

pub use absence::Absence;
pub use create::{CreateOptions, Created, create};
pub use datasets::{Contents, DatasetChange, DatasetCommand, DatasetReport};
pub use encryption::{Encryption, EncryptionStatus, NewKeys};
pub use layout_rules::Proposal;
pub use open::{Access, OpenOptions};
pub use replace::Replacement;
pub use replication::{Identity, PeerStatus, PoolRole, Replication};
pub use settings::SettingsChange;
pub use status::{DriveState, DriveStatus, Health, JobStatus, Modes, Status, Waiting};
pub use transfer::{RoomReport, measure_room, read_back};
pub use unlock::Unlock;
pub use warnings::{Concern, WarningKind};
pub use whereabouts::{AtPath, Whereabouts};
