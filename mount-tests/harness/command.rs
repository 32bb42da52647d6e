//! Runs programs with a time limit, and keeps their output for failure messages.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Instant;
use std::{fmt, thread};

use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use serde_json::Value;

use super::{pause_since, timeout};

/// A bash script that stops at its first error, run in `dir`.
pub fn shell(dir: &Path, script: &str) -> Command {
    let mut command = Command::new("bash");
    command.args(["-euo", "pipefail", "-c", script]);
    command.current_dir(dir).env("LC_ALL", "C");
    command
}

pub trait Run {
    fn start(&mut self) -> Process;

    #[track_caller]
    fn run(&mut self) -> Outcome {
        self.start().wait()
    }

    /// Runs it, and requires exit code 0.
    #[track_caller]
    fn succeeds(&mut self) -> Outcome {
        self.run().exits(0)
    }
}

impl Run for Command {
    #[track_caller]
    fn start(&mut self) -> Process {
        // Files, not pipes: nothing has to drain them.
        let [stdout, stderr] = [(); 2].map(|()| tempfile::tempfile().unwrap());
        self.stdin(Stdio::null()).process_group(0);
        self.stdout(stdout.try_clone().unwrap());
        self.stderr(stderr.try_clone().unwrap());
        match self.spawn() {
            Ok(child) => Process {
                command: format!("{self:?}"),
                child,
                stdout,
                stderr,
            },
            Err(error) => panic!("can't start {self:?}: {error}; use mount-tests/run"),
        }
    }
}

/// A running program. Dropping it kills it, with its children.
pub struct Process {
    command: String,
    child: Child,
    stdout: File,
    stderr: File,
}

impl Process {
    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    /// Its standard error so far.
    pub fn log(&self) -> String {
        text_of(&self.stderr)
    }

    #[track_caller]
    pub fn wait(mut self) -> Outcome {
        let start = Instant::now();
        while !self.has_ended() {
            assert!(start.elapsed() < timeout(), "{} hangs", self.command);
            pause_since(start);
        }
        Outcome {
            command: self.command.clone(),
            code: self.child.wait().unwrap().code(),
            stdout: text_of(&self.stdout),
            stderr: self.log(),
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("log of {}:\n{}", self.command, self.log());
        }
        if !self.has_ended() {
            let _ = kill_process_group(self.pid(), Signal::KILL);
            let _ = self.child.wait();
        }
    }
}

fn text_of(file: &File) -> String {
    let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
    file.read_exact_at(&mut bytes, 0).unwrap();
    String::from_utf8_lossy(&bytes).into_owned()
}

pub struct Outcome {
    command: String,
    /// None if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    #[track_caller]
    pub fn exits(self, code: i32) -> Outcome {
        assert!(self.code == Some(code), "wanted exit code {code}: {self}");
        self
    }

    /// Requires an orderly failure: neither exit code 0, nor a signal or a panic.
    #[track_caller]
    pub fn fails(self) -> Outcome {
        assert!(matches!(self.code, Some(4 | 8)), "wanted a failure: {self}");
        self
    }

    /// Requires a failure, with one line of explanation.
    #[track_caller]
    pub fn is_refused(self) -> Outcome {
        assert!(self.code.is_some_and(|code| code != 0), "{self}");
        let is_of_dead_path = |line: &&str| {
            line.starts_with("mendfs: warning: ") && line.contains("is among the drives, but")
        };
        let lines = self.stderr.lines().skip_while(is_of_dead_path);
        assert!(lines.count() == 1, "wanted one line: {self}");
        self
    }

    /// Requires `text` on either output.
    #[track_caller]
    pub fn says(self, text: impl AsRef<std::ffi::OsStr>) -> Outcome {
        let text = text.as_ref().to_string_lossy();
        let found = self.stdout.contains(&*text) || self.stderr.contains(&*text);
        assert!(found, "wanted {text:?}: {self}");
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        match serde_json::from_str(&self.stdout) {
            Ok(value @ Value::Object(_)) => value,
            _ => panic!("wanted one JSON object: {self}"),
        }
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{} exited with {:?}", self.command, self.code)?;
        write!(f, "stdout:\n{}\nstderr:\n{}", self.stdout, self.stderr)
    }
}
