//! A hook that writes down a pool's events.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use super::{Scratch, eventually};

pub struct EventLog {
    hook: PathBuf,
}

impl EventLog {
    pub fn new(scratch: &Scratch) -> EventLog {
        let hook = scratch.path("note-event");
        fs::write(
            &hook,
            "#!/bin/sh\nname=$1; shift 2; echo \"$name $*\" >> \"$0.log\"\n",
        )
        .unwrap();
        fs::set_permissions(&hook, Permissions::from_mode(0o755)).unwrap();
        EventLog { hook }
    }

    pub fn option(&self) -> String {
        format!("-oon_event={}", self.hook.display())
    }

    /// How many events start so. Each is its name and its details, without the mountpoint.
    pub fn count(&self, start: &str) -> usize {
        let text = fs::read_to_string(self.hook.with_extension("log")).unwrap_or_default();
        text.lines().filter(|line| line.starts_with(start)).count()
    }

    #[track_caller]
    pub fn await_one(&self, start: &str) {
        eventually(start, || self.count(start) > 0);
    }
}
