//! A job's progress bar, which shows only on a terminal, and Ctrl-C.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::flag;

use super::output::defuse;
use crate::error::Result;
use crate::upkeep::Watch;

pub const STOPPING_SIGNALS: [i32; 3] = [SIGINT, SIGTERM, SIGHUP];
const TEMPLATE: &str = "{msg} [{wide_bar}] {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left";

/// A phase in words for people. Its own name is in `status --json`, and so can't change.
pub fn plain_phase(phase: &str) -> &str {
    match phase {
        "moving columns" => "moving data",
        other => other,
    }
}

pub struct Progress {
    bar: ProgressBar,
    interrupted: Arc<AtomicBool>,
    /// What the job has sent of its report in advance.
    pub parts: Mutex<Vec<String>>,
}

impl Progress {
    pub fn new() -> Progress {
        let style = ProgressStyle::with_template(TEMPLATE).expect("the template is valid");
        Progress {
            bar: ProgressBar::no_length().with_style(style.progress_chars("=> ")),
            interrupted: Arc::default(),
            parts: Mutex::default(),
        }
    }

    /// From now on a signal stops the job in good order, and a second one kills.
    pub fn catch_signals(&self) {
        for signal in STOPPING_SIGNALS {
            // Without a handler the signal kills, which loses only progress.
            let _ = flag::register_conditional_default(signal, self.interrupted.clone())
                .and_then(|_| flag::register(signal, self.interrupted.clone()));
        }
    }
}

impl Watch for Progress {
    fn progress(&self, phase: &str, done_bytes: u64, total_bytes: u64) -> bool {
        if !self.bar.is_hidden() {
            let phase = defuse(plain_phase(phase));
            let is_new = self.bar.message() != phase;
            if is_new {
                self.bar.set_message(phase);
            }
            self.bar.update(|state| {
                state.set_len(total_bytes.max(done_bytes));
                state.set_pos(done_bytes);
            });
            if is_new {
                // What an earlier run did mustn't count towards this one's rate.
                self.bar.reset_eta();
            }
        }
        !self.interrupted.load(Ordering::SeqCst)
    }

    fn take_part(&self, part: String) -> Result<()> {
        self.parts.lock().push(part);
        Ok(())
    }

    fn warn(&self, warning: &str) {
        self.bar.suspend(|| log::warn!("{}", defuse(warning)));
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
