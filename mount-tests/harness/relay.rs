//! A disk that can be slow, or hang: a directory behind a bindfs that can be stopped.

use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::Signal;

use super::{Process, Run, Scratch, eventually, is_mounted};

pub struct Relay {
    root: PathBuf,
    server: Process,
}

impl Relay {
    /// `options` are those of bindfs, such as `--write-rate=4M`.
    pub fn new(scratch: &Scratch, name: &str, options: &[&str]) -> Relay {
        let (store, root) = (scratch.dir(&format!("{name}-store")), scratch.dir(name));
        let mut bindfs = Command::new("bindfs");
        let server = bindfs.arg("-f").args(options).args([&store, &root]).start();
        eventually("bindfs is mounted", || is_mounted(&root));
        Relay { root, server }
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn hang(&self) {
        self.server.signal(Signal::STOP);
    }

    pub fn answer(&self) {
        self.server.signal(Signal::CONT);
    }
}
