//! Telling the owner of whatever needs a person, by every way that the machine has.

use std::ffi::OsString;
use std::fs::{self, DirBuilder};
use std::io::{self, ErrorKind, IsTerminal, Write};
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
use crate::error::{Error, shown};
use crate::host::{Host, Pending, Workers};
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
        problem
            .iter()
            .for_each(|problem| log::warn!("{way}: {problem}"));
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

/// The ways to the owner of one mountpoint. Mail and the programs have a queue each, so that one
/// which hangs holds up neither the other nor the watch.
pub struct Ways {
    mountpoint: PathBuf,
    hooks: Hooks,
    queues: [Workers; 2],
}

/// A message on its ways: how it has fared on the quick ones, by mail, and with the programs.
struct Sending(Vec<Delivery>, Pending<Delivery>, Pending<Vec<Delivery>>);

impl Sending {
    fn wait(self) -> Vec<Delivery> {
        let Sending(quick, mail, programs) = self;
        quick
            .into_iter()
            .chain([mail.wait()])
            .chain(programs.wait())
            .collect()
    }
}

impl Ways {
    pub fn new(mountpoint: &Path, hooks: Hooks) -> Ways {
        let queues = ["mail", "hook"].map(|name| Workers::new(&Host::default(), name, 1));
        Ways {
            mountpoint: mountpoint.to_owned(),
            hooks,
            queues,
        }
    }

    /// Tells of a mount that has failed, as at boot. Whoever is at a terminal has seen it already.
    pub fn tell_failure(&self, error: &Error) {
        if !io::stderr().is_terminal() && !io::stdin().is_terminal() {
            let subject = subject(
                &format!("for {}", shown(&self.mountpoint)),
                "couldn't be mounted",
            );
            self.send(
                Notice::Attention,
                subject,
                format!("The mount has failed: {error}.\n"),
            )
            .wait();
        }
    }

    /// The caller has logged the message.
    fn send(&self, notice: Notice, subject: String, text: String) -> Sending {
        let event = match notice {
            Notice::Attention | Notice::Update => "attention",
            Notice::Resolved => "resolved",
            Notice::Test => "test",
        };
        let quick = vec![
            Delivery::of("log", Ok(())),
            as_root("login", || {
                Delivery::of("login", self.leave_for_login(notice, &subject, &text))
            }),
        ];
        let arguments: [OsString; 4] = [
            event.into(),
            self.mountpoint.clone().into(),
            (&subject).into(),
            (&text).into(),
        ];
        let programs = self.hooks.event_programs();
        let ran = move || {
            let outcomes = run_hooks(&programs, &arguments).into_iter();
            outcomes
                .map(|(program, outcome)| Delivery::of(&shown(&program), outcome))
                .collect()
        };
        let mailed = self.queues[0].run(move || as_root(MAIL, || mail(&subject, &text)));
        Sending(quick, mailed, self.queues[1].run(ran))
    }

    /// The file is named for the mountpoint, since a pool and its copy have one id.
    fn login_file(&self, notice: Notice) -> PathBuf {
        let suffix = if notice == Notice::Test { "-test" } else { "" };
        let place = crate::coding::checksum(0, self.mountpoint.as_os_str().as_encoded_bytes());
        Path::new(LOGIN_DIR).join(format!("mendfs-{place:016x}{suffix}"))
    }

    fn leave_for_login(&self, notice: Notice, subject: &str, text: &str) -> io::Result<()> {
        let path = self.login_file(notice);
        if notice == Notice::Resolved {
            return fs::remove_file(path).or(Ok(()));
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

    fn clear_login(&self) {
        for notice in [Notice::Attention, Notice::Test] {
            _ = fs::remove_file(self.login_file(notice));
        }
    }
}

fn as_root(way: &str, deliver: impl FnOnce() -> Delivery) -> Delivery {
    if rustix::process::geteuid().is_root() {
        deliver()
    } else {
        Delivery::skipped(way, "root didn't mount the pool")
    }
}

pub(super) struct Messenger {
    pub pool: Arc<Pool>,
    pub runner: Arc<JobRunner>,
    pub mount: Mount,
    pub ways: Ways,
    pub describe: Describe,
    /// When the test message was left for logins.
    pub tested: Mutex<Option<Duration>>,
}

/// Dropping it stops the watch, and takes the pool's messages off the login screen.
pub(super) struct Watching {
    messenger: Arc<Messenger>,
    _running: Sender<()>,
}

impl Drop for Watching {
    fn drop(&mut self) {
        self.messenger.ways.clear_login();
    }
}

impl Messenger {
    pub fn watch(self: &Arc<Self>) -> Watching {
        let (this, (running, stopped)) = (self.clone(), bounded::<()>(0));
        // A daemon that was killed, or a mount that failed, may have left a message.
        self.ways.clear_login();
        let started = spawn("messenger", move || {
            let (mut reminders, mut mailing) = (Reminders::default(), None);
            if this.pool.told_file().is_some_and(|file| file.exists()) {
                reminders = Reminders::after_trouble(this.pool.elapsed());
            }
            while stopped.recv_timeout(LOOK_EVERY) == Err(RecvTimeoutError::Timeout) {
                this.look(&mut reminders, &mut mailing);
            }
        });
        if let Err(error) = started {
            log::error!("nobody will be told if the pool needs attention: {error}");
        }
        Watching {
            messenger: self.clone(),
            _running: running,
        }
    }

    fn look(&self, reminders: &mut Reminders, mailing: &mut Option<Pending<Delivery>>) {
        let now = self.pool.elapsed();
        if self
            .tested
            .lock()
            .take_if(|since| now >= *since + TEST_SHOWN_FOR)
            .is_some()
        {
            _ = fs::remove_file(self.ways.login_file(Notice::Test));
        }
        if mailing
            .as_ref()
            .and_then(Pending::poll)
            .is_some_and(|it| it.has_failed())
        {
            reminders.note_failure(now);
        }
        let Some(notice) = reminders.next(troubles(&self.pool, &self.runner), now) else {
            return;
        };
        let (subject, text) = self.compose(notice);
        if notice == Notice::Update {
            _ = self.ways.leave_for_login(notice, &subject, &text);
            return;
        }
        if let Some(file) = self.pool.told_file() {
            _ = if notice == Notice::Resolved {
                fs::remove_file(file)
            } else {
                fs::write(file, "")
            };
        }
        *mailing = Some(self.send(notice, subject, text).1);
    }

    /// Sends a test message by every way, and waits for them all.
    pub fn test(&self) -> Vec<Delivery> {
        *self.tested.lock() = Some(self.pool.elapsed());
        let (subject, text) = self.compose(Notice::Test);
        self.send(Notice::Test, subject, text).wait()
    }

    fn send(&self, notice: Notice, subject: String, text: String) -> Sending {
        let level = if notice == Notice::Resolved {
            log::Level::Info
        } else {
            log::Level::Error
        };
        let lines: Vec<&str> = text
            .lines()
            .map(str::trim)
            .filter(|it| !it.is_empty())
            .collect();
        log::log!(level, "{subject}. {}", lines.join(" "));
        self.ways.send(notice, subject, text)
    }

    /// A subject and a text.
    fn compose(&self, notice: Notice) -> (String, String) {
        let advised = status(&self.pool, Some(&self.runner));
        let Status {
            name, pool, health, ..
        } = &advised.report;
        let news = match (notice, health) {
            (Notice::Test, _) => "sends a test message".to_owned(),
            (Notice::Resolved, _) => "is fine again".to_owned(),
            (_, Health::Healthy) => "needs attention".to_owned(),
            (_, health) => format!("is {health}"),
        };
        let name = name.map_or(pool.clone(), |name| name.to_string());
        (
            subject(&name, &news),
            (self.describe)(&advised, &self.mount),
        )
    }
}

/// One line of printable ASCII, so that no name can add a header to a mail.
fn subject(name: &str, news: &str) -> String {
    let host = rustix::system::uname()
        .nodename()
        .to_string_lossy()
        .into_owned();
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
