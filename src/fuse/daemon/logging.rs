//! Where log lines go: standard error, and syslog once a daemon has detached.
//! `RUST_LOG` overrides the levels.

use std::io::{self, Write};
use std::os::unix::net::UnixDatagram;
use std::sync::atomic::{AtomicBool, Ordering};

use log::{Level, LevelFilter, Record};

/// Both syslogd and the journal listen here.
const SYSLOG_SOCKET: &str = "/dev/log";

static DETACHED: AtomicBool = AtomicBool::new(false);

/// Starts logging warnings and errors to standard error.
pub fn start() {
    let levels = env_logger::Env::default().default_filter_or("error,mendfs=info");
    let started = env_logger::Builder::from_env(levels)
        .format(|out, record| {
            if DETACHED.load(Ordering::Relaxed) {
                return send_to_syslog(record);
            }
            let warning = record.level() == Level::Warn;
            let label = if warning { "warning: " } else { "" };
            writeln!(out, "mendfs: {label}{}", record.args())
        })
        .try_init();
    if started.is_ok() {
        show(LevelFilter::Warn);
    }
}

/// Sets how much is logged, unless the user has.
pub fn show(level: LevelFilter) {
    if std::env::var_os("RUST_LOG").is_none() {
        log::set_max_level(level);
    }
}

/// Says why the program failed, whatever the levels are.
pub fn last_word(why: &dyn std::fmt::Display) {
    if DETACHED.load(Ordering::Relaxed) {
        log::error!("{why}");
    } else {
        // There is nowhere left to report a failure to.
        let _ = writeln!(io::stderr(), "mendfs: {why}");
    }
}

pub(super) fn switch_to_syslog() {
    DETACHED.store(true, Ordering::Relaxed);
}

/// A socket for each line, so that a logger that restarts or starts late is
/// found. It never blocks: a stuck logger mustn't stop the filesystem.
fn send_to_syslog(record: &Record) -> io::Result<()> {
    let socket = UnixDatagram::unbound()?;
    socket.set_nonblocking(true)?;
    let line = syslog_line(record, std::process::id());
    socket.send_to(line.as_bytes(), SYSLOG_SOCKET).map(drop)
}

fn syslog_line(record: &Record, pid: u32) -> String {
    let severity = match record.level() {
        Level::Error => libc::LOG_ERR,
        Level::Warn => libc::LOG_WARNING,
        Level::Info => libc::LOG_INFO,
        Level::Debug | Level::Trace => libc::LOG_DEBUG,
    };
    let priority = libc::LOG_DAEMON | severity;
    format!("<{priority}>mendfs[{pid}]: {}", record.args())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_warning_goes_to_the_daemon_facility_under_our_name() {
        let mut record = Record::builder();
        let record = record.level(Level::Warn).args(format_args!("100%s lost"));
        assert_eq!(syslog_line(&record.build(), 7), "<28>mendfs[7]: 100%s lost");
    }
}
