//! Space, modes and codes on real directories, unmounted and on a virtual clock.
//! Every write of every test is checked against its drive's capacity.

mod codes;
mod datasets;
mod filling;
mod full;
mod levels;
mod metered;
mod order;
mod paper;
mod replaced;
mod rig;
mod upkeep;
