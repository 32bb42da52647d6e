//! The program as scripts and people meet it, as far as that needs no mount.

mod advice;
mod home;
mod names;
mod scripts;
mod settings;
mod slips;
mod snapshots;
mod usage;
