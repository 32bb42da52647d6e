//! The commands that change a pool. Each validates its arguments, records what is wanted in a
//! [`Run`](super::reconcile::Run), waits for it, and reports.

pub mod growth;
pub mod keys;
pub mod repair;
pub mod replace;
pub mod settings;
