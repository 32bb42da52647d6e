//! Runs the program in a directory of its own.

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use serde_json::Value;
use tempfile::TempDir;

pub const MENDFS: &str = env!("CARGO_BIN_EXE_mendfs");
pub const DRIVES: &str = "d1 d2 d3 d4 d5 d6";

/// A working directory with a state directory of its own.
pub struct Home(TempDir);

impl Home {
    pub fn new() -> Home {
        Home(TempDir::new().unwrap())
    }

    pub fn with_pool() -> Home {
        let home = Home::new();
        home.run(&format!("create --capacity 16M {DRIVES}"), 0);
        home
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn program(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.current_dir(&self.0).env_remove("RUST_LOG");
        command.env("MENDFS_STATE_DIR", self.path("state"));
        command
    }

    pub fn mendfs(&self, words: &str) -> Command {
        let mut command = self.program(MENDFS);
        command.args(words.split_whitespace());
        command
    }

    /// Requires the exit code, and gives the standard output.
    #[track_caller]
    pub fn run(&self, words: &str, code: i32) -> String {
        text(exits(&mut self.mendfs(words), code))
    }

    #[track_caller]
    pub fn json(&self, words: &str, code: i32) -> Value {
        serde_json::from_str(&self.run(&format!("{words} --json"), code)).unwrap()
    }

    /// Requires one line that holds `cause`, and no change to any file.
    #[track_caller]
    pub fn refuses(&self, words: &str, code: i32, cause: &str) {
        let before = tree(self.0.path());
        let output = exits(&mut self.mendfs(words), code);
        let message = String::from_utf8(output.stderr).unwrap();
        assert_eq!(message.lines().count(), 1, "{message}");
        assert!(message.contains(cause), "{message}");
        assert!(output.stdout.is_empty());
        assert!(tree(self.0.path()) == before, "{words} changed files");
    }
}

/// The standard output.
pub fn text(output: Output) -> String {
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
pub fn exits(command: &mut Command, code: i32) -> Output {
    let output = command.output().unwrap();
    assert_eq!(output.status.code(), Some(code), "{command:?}: {output:?}");
    output
}

fn tree(path: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let mut found = vec![(path.to_owned(), fs::read(path).unwrap_or_default())];
    if !path.is_symlink() {
        let entries = fs::read_dir(path).into_iter().flatten();
        found.extend(entries.flat_map(|entry| tree(&entry.unwrap().path())));
    }
    found.sort();
    found
}
