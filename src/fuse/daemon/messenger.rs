//! Telling the owner of whatever needs a person, by every way that the machine has.

use std::ffi::OsString;
use std::fs::{self, DirBuilder};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{RecvTimeoutError, Sender, bounded};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::events::{Hooks, PROGRAM_LIMIT, run_hooks};
use super::mounts::Mount;
use super::threads::spawn;
use crate::error::shown;
use crate::pool::{Health, Pool, Status};
use crate::program;
use crate::upkeep::{Advised, JobRunner, Notice, Reminders, status, troubles};

const LOOK_EVERY: Duration = Duration::from_secs(2);
/// pam_motd shows the files here at each login.
const LOGIN_DIR: &str = "/run/motd.d";
const TEST_SHOWN_FOR: Duration = Duration::from_secs(10 * 60);
const MAIL: &str = "mail to root";

/// Puts a pool's state in words that stand alone, with the next command.
pub type Describe = fn(&Advised<Status>, &Mount) -> String;

/// How a message fared on one way.
#[derive(Debug, Serialize, Deserialize)]
pub struct Delivery {
    pub way: String,
    /// False if the machine doesn't have this way, or the pool's owner may not use it.
    pub tried: bool,
    pub problem: Option<String>,
}

impl Delivery {
    fn of(way: &str, outcome: io::Result<()>) -> Delivery {
        let problem = outcome.err().map(|error| error.to_string());
        Delivery {
            way: way.to_owned(),
            tried: true,
            problem,
        }
    }

    fn skipped(way: &str, why: &str) -> Delivery {
        Delivery {
            way: way.to_owned(),
            tried: false,
            problem: Some(why.to_owned()),
        }
    }

    pub fn has_failed(&self) -> bool {
        self.tried && self.problem.is_some()
    }
}

pub(super) struct Messenger {
    pub pool: Arc<Pool>,
    pub runner: Arc<JobRunner>,
    pub mount: Mount,
    pub hooks: Hooks,
    pub describe: Describe,
    /// When the test message was left for logins.
    pub tested: Mutex<Option<Duration>>,
}

/// Dropping it stops the watch, and takes the pool's messages off the login screen.
pub(super) struct Watching(
    Arc<Messenger>,
    #[expect(dead_code, reason = "it is only dropped")] Sender<()>,
);

impl Drop for Watching {
    fn drop(&mut self) {
        for notice in [Notice::Attention, Notice::Test] {
            _ = fs::remove_file(self.0.login_file(notice));
        }
    }
}

impl Messenger {
    pub fn watch(self: &Arc<Self>) -> Watching {
        let (this, (running, stopped)) = (self.clone(), bounded::<()>(0));
        // A daemon that was killed may have left a message that is no longer true.
        drop(Watching(self.clone(), running.clone()));
        let started = spawn("messenger", move || {
            let mut reminders = Reminders::default();
            while stopped.recv_timeout(LOOK_EVERY) == Err(RecvTimeoutError::Timeout) {
                this.look(&mut reminders);
            }
        });
        if let Err(error) = started {
            log::error!("nobody will be told if the pool needs attention: {error}");
        }
        Watching(self.clone(), running)
    }

    fn look(&self, reminders: &mut Reminders) {
        let now = self.pool.elapsed();
        if self
            .tested
            .lock()
            .take_if(|since| now >= *since + TEST_SHOWN_FOR)
            .is_some()
        {
            _ = fs::remove_file(self.login_file(Notice::Test));
        }
        let notice = reminders.next(troubles(&self.pool, &self.runner), now);
        for delivery in notice
            .into_iter()
            .flat_map(|it| self.tell(it))
            .filter(Delivery::has_failed)
        {
            log::warn!("{}: {}", delivery.way, delivery.problem.unwrap_or_default());
            if delivery.way == MAIL {
                reminders.note_failure(now);
            }
        }
    }

    /// Sends a message by every way at once, and waits for them all.
    pub fn tell(&self, notice: Notice) -> Vec<Delivery> {
        let advised = status(&self.pool, Some(&self.runner));
        let (subject, text) = (
            subject(&advised.report, notice),
            (self.describe)(&advised, &self.mount),
        );
        let (event, level) = match notice {
            Notice::Attention => ("attention", log::Level::Error),
            Notice::Resolved => ("resolved", log::Level::Info),
            Notice::Test => ("test", log::Level::Error),
        };
        let lines: Vec<&str> = text
            .lines()
            .map(str::trim)
            .filter(|it| !it.is_empty())
            .collect();
        log::log!(level, "{subject}. {}", lines.join(" "));
        let mut deliveries = vec![Delivery::of("log", Ok(()))];

        let arguments: [OsString; 4] = [
            event.into(),
            self.mount.path.clone().into(),
            (&subject).into(),
            (&text).into(),
        ];
        std::thread::scope(|threads| {
            let hooks = threads.spawn(|| run_hooks(&self.hooks.event_programs(), &arguments));
            if rustix::process::geteuid().is_root() {
                deliveries.push(Delivery::of(
                    "login",
                    self.leave_for_login(notice, &subject, &text),
                ));
                deliveries.push(mail(&subject, &text));
            } else {
                deliveries.extend(
                    ["login", MAIL].map(|way| Delivery::skipped(way, "root didn't mount the pool")),
                );
            }
            let ran = hooks.join().unwrap_or_default().into_iter();
            deliveries
                .extend(ran.map(|(program, outcome)| Delivery::of(&shown(&program), outcome)));
        });
        deliveries
    }

    /// The file is named for the mountpoint, since a pool and its copy have one id.
    fn login_file(&self, notice: Notice) -> PathBuf {
        let (mount, suffix) = (
            &self.mount,
            if notice == Notice::Test { "-test" } else { "" },
        );
        let place = crate::coding::checksum(0, mount.path.as_os_str().as_encoded_bytes());
        Path::new(LOGIN_DIR).join(format!("mendfs-{place:016x}{suffix}"))
    }

    fn leave_for_login(&self, notice: Notice, subject: &str, text: &str) -> io::Result<()> {
        let path = self.login_file(notice);
        match notice {
            Notice::Resolved => return fs::remove_file(path).or(Ok(())),
            Notice::Test => *self.tested.lock() = Some(self.pool.elapsed()),
            Notice::Attention => {}
        }
        DirBuilder::new()
            .recursive(true)
            .mode(0o755)
            .create(LOGIN_DIR)?;
        let mut file = tempfile::NamedTempFile::new_in(LOGIN_DIR)?;
        write!(file, "\n*** mendfs: {subject} ***\n{text}\n")?;
        file.as_file()
            .set_permissions(fs::Permissions::from_mode(0o644))?;
        file.persist(path).map(drop).map_err(|error| error.error)
    }
}

/// One line of printable ASCII, so that no name can add a header to a mail.
fn subject(status: &Status, notice: Notice) -> String {
    let name = status
        .name
        .map_or(status.pool.clone(), |name| name.to_string());
    let host = rustix::system::uname()
        .nodename()
        .to_string_lossy()
        .into_owned();
    let news = match (notice, status.health) {
        (Notice::Test, _) => "sends a test message".to_owned(),
        (Notice::Resolved, _) => "is fine again".to_owned(),
        (Notice::Attention, Health::Healthy) => "needs attention".to_owned(),
        (Notice::Attention, health) => format!("is {health}"),
    };
    format!("pool {name} on {host} {news}")
        .replace(|it: char| it != ' ' && !it.is_ascii_graphic(), "?")
}

fn mail(subject: &str, text: &str) -> Delivery {
    let letter = format!(
        "To: root\nSubject: mendfs: {subject}\nAuto-Submitted: auto-generated\nMIME-Version: 1.0\n\
         Content-Type: text/plain; charset=utf-8\nContent-Transfer-Encoding: 8bit\n\n{text}"
    );
    // With `-i`, a line that has only a dot doesn't end the letter.
    let sent = program::converse(
        program::command("sendmail").args(["-i", "root"]),
        letter.as_bytes(),
        PROGRAM_LIMIT,
    );
    match sent {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            Delivery::skipped(MAIL, "this machine has no sendmail")
        }
        Ok((status, said)) if !status.success() => {
            let said = crate::units::escape(said.trim().as_bytes());
            Delivery::of(
                MAIL,
                Err(io::Error::other(format!(
                    "sendmail failed ({status}) {said}"
                ))),
            )
        }
        sent => Delivery::of(MAIL, sent.map(drop)),
    }
}
