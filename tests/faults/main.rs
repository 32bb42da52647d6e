//! The real filesystem, unmounted, on simulated drives that fail: a seeded
//! simulation, and scripted stories. `docs/testing.md` has the commands.

mod batch;
mod copies;
mod damage;
mod datasets;
mod disk;
mod events;
mod growth;
mod healing;
mod hosts;
mod image;
mod keys;
mod levels;
mod model;
mod operations;
mod patches;
mod remedies;
mod reports;
mod rig;
mod salts;
mod secrets;
mod settings;
mod simulation;
mod snapshots;
mod stamps;
mod stories;
mod storms;
mod world;
