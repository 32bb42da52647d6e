//! Replication between pools on simulated drives: a seeded simulation, a seeded fuzz of the stream,
//! and scripted stories. `docs/testing.md` has the commands.

#[path = "../faults/batch.rs"]
mod batch;
#[allow(dead_code)]
#[path = "../faults/disk.rs"]
mod disk;
#[allow(dead_code)]
#[path = "../faults/image.rs"]
mod image;
#[allow(dead_code)]
#[path = "../faults/rig.rs"]
mod rig;
#[path = "../faults/salts.rs"]
mod salts;
#[allow(dead_code)]
#[path = "../faults/secrets.rs"]
mod secrets;

mod fuzz;
mod history;
mod lost;
mod retention;
mod roles;
mod simulation;
mod site;
mod stories;
mod streams;
