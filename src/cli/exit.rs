//! How a command ends: its exit code, which is that of fsck(8), and the line that says why it failed.

use clap::error::ErrorKind;

use super::output;
use crate::fuse::daemon::logging;
use crate::pool::Health;

/// A process's exit code.
pub type Exit = u8;

pub const DONE: Exit = 0;
pub const DAMAGE_REMAINS: Exit = 4;
pub const COULD_NOT_RUN: Exit = 8;
pub const USAGE: Exit = 16;

/// Says why, whatever the log level, and passes `exit` on.
pub fn fail(why: &dyn std::fmt::Display, exit: Exit) -> Exit {
    logging::last_word(why);
    exit
}

/// Prints help where that was asked for, and otherwise clap's complaint in one line.
pub fn explain_usage(error: &clap::Error, help_command: &str, exit: Exit) -> Exit {
    if !error.use_stderr() || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
        // Nothing is lost if the reader of the help has gone.
        let _ = error.print();
        return if error.use_stderr() { exit } else { DONE };
    }
    let text = error.to_string();
    let complaint = text
        .trim_start_matches("error: ")
        .split("\n\n")
        .take_while(|part| !part.starts_with("Usage:") && !part.starts_with("For more"))
        .map(|part| part.split_whitespace().collect::<Vec<_>>().join(" "))
        .collect::<Vec<_>>()
        .join("; ");
    let complaint = output::defuse(&complaint);
    fail(&format!("{complaint}; see `{help_command}`"), exit)
}

pub fn exit_for(health: Health) -> Exit {
    match health {
        Health::Healthy => DONE,
        Health::Degraded | Health::Damaged => DAMAGE_REMAINS,
    }
}
