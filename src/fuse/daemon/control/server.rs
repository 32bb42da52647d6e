//! The daemon's end of the control socket. No job outlives the pool, only a detached one
//! outlives its client, and no client can hold up the unmount.

use std::io::{self, BufReader, ErrorKind, Read};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use rustix::fs::StatVfsMountFlags;
use rustix::io::Errno;
use rustix::net::SendFlags;
use serde_json::Value;

use super::patient::Patient;
use super::{
    Job, Mount, Reply, Request, VERSION, Work, address, is_trusted, line, peer, receive, send,
};
use crate::error::{Error, Result, shown};
use crate::fs::{Restore, Rollback};
use crate::fuse::daemon::messenger::Messenger;
use crate::fuse::daemon::paths::Place;
use crate::fuse::daemon::session::{DRAIN_LIMIT, SNAPSHOT_FLUSH_LIMIT, Served};
use crate::fuse::daemon::threads::spawn;
use crate::ids::Ino;
use crate::pool::{DatasetCommand, Pool, State, measure_room, read_back};
use crate::replica::{Allow, Channel, Session, Surroundings};
use crate::upkeep::{JobRunner, Owner, Stop, Watch, report, status_report, with_advice};

const MAX_REQUEST_BYTES: u64 = 1 << 20;
/// How long a client may take to send its request, or to take its report.
const CLIENT_LIMIT: Duration = Duration::from_secs(30);
/// The last daemon of this pool may still be exiting, and hold the name.
const BIND_LIMIT: Duration = Duration::from_secs(2);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

pub struct Server(Arc<Shared>);

struct Shared {
    pool: Arc<Pool>,
    mount: Mount,
    served: Served,
    stopping: AtomicBool,
    /// Each running job holds it for reading.
    jobs: RwLock<()>,
    runner: Arc<JobRunner>,
    messenger: Arc<Messenger>,
    closing: Mutex<Closing>,
    /// Mounts an empty pool anew once it has become a replica, and waits for that.
    remount: Box<dyn Fn() + Send + Sync>,
}

enum Closing {
    Awaited(Vec<UnixStream>),
    Over(Reply),
}

impl Server {
    /// A mount without its socket still serves files, so failing only warns.
    pub(in crate::fuse::daemon) fn start(
        messenger: &Arc<Messenger>,
        served: &Served,
        remount: Box<dyn Fn() + Send + Sync>,
    ) -> Server {
        let Messenger {
            pool,
            runner,
            mount,
            ..
        } = &**messenger;
        let shared = Arc::new(Shared {
            messenger: messenger.clone(),
            pool: pool.clone(),
            mount: mount.clone(),
            served: served.clone(),
            stopping: AtomicBool::new(false),
            jobs: RwLock::default(),
            runner: runner.clone(),
            closing: Mutex::new(Closing::Awaited(Vec::new())),
            remount,
        });
        let server = Server(shared);
        server.listen_for(mount);
        server
    }

    /// Opens the socket that is named after a mount of the pool.
    pub fn listen_for(&self, mount: &Mount) {
        let listening = self.0.clone();
        let started = bind(mount)
            .map_err(Error::at(&mount.path))
            .and_then(|listener| spawn("control", move || listening.listen(&listener)));
        if let Err(error) = started {
            log::warn!("no control socket, so no status or scrub until the next mount: {error}");
        }
    }

    /// Returns once no job runs, or will.
    pub fn end_jobs(&self) {
        self.0.stopping.store(true, Ordering::SeqCst);
        // Wakes the listener, which then gives up the socket's name.
        let _ = address(&self.0.mount).and_then(|address| UnixStream::connect_addr(&address));
        self.0.runner.stop_for_unmount();
        drop(self.0.jobs.write());
    }

    /// Tells every waiting `unmount` how the last commit went.
    pub fn report_close(&self, closed: &Result<()>) {
        let reply = match closed {
            Ok(()) => Reply::Done(Value::Null),
            Err(error) => Reply::Failed(format!(
                "unmounted, but the last changes may be lost: {error}"
            )),
        };
        let mut closing = self.0.closing.lock();
        if let Closing::Awaited(clients) = &*closing {
            for client in clients {
                // One that has left needs no answer.
                let _ = send(client, &reply);
            }
        }
        *closing = Closing::Over(reply);
    }
}

fn bind(mount: &Mount) -> io::Result<UnixListener> {
    let deadline = Instant::now() + BIND_LIMIT;
    loop {
        match UnixListener::bind_addr(&address(mount)?) {
            Err(error) if error.kind() == ErrorKind::AddrInUse && Instant::now() < deadline => {
                std::thread::sleep(Duration::from_millis(20));
            }
            bound => return bound,
        }
    }
}

impl Shared {
    fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::SeqCst)
    }

    fn listen(self: Arc<Self>, listener: &UnixListener) {
        while !self.is_stopping() {
            let Ok((client, _)) = listener.accept() else {
                // Out of descriptors, most likely; some may come free.
                std::thread::sleep(PROGRESS_INTERVAL);
                continue;
            };
            // Strangers get no thread, and no answer.
            if peer(&client).is_ok_and(|peer| is_trusted(peer.uid, &self.mount)) {
                let shared = self.clone();
                if let Err(error) = spawn("job", move || drop(shared.answer(client))) {
                    log::warn!("{error}");
                }
            }
        }
    }

    fn answer(&self, client: UnixStream) -> io::Result<()> {
        client.set_read_timeout(Some(CLIENT_LIMIT))?;
        client.set_write_timeout(Some(CLIENT_LIMIT))?;
        let reply = match receive(BufReader::new((&client).take(MAX_REQUEST_BYTES))) {
            Ok(Request::AwaitClose) => return self.await_close(client),
            Ok(Request::Drain) => {
                Reply::Done((self.is_replica() || self.served.backlog.drain(DRAIN_LIMIT)).into())
            }
            Ok(Request::Cancel) => self.runner.cancel().map(Value::from).into(),
            Ok(Request::Work { version, work }) if version == VERSION => match work {
                Work::Run(job) => self.run(&job, Owner::Command, &client).into(),
                Work::Detach(job) => self.run(&job, Owner::Detached, &client).into(),
                Work::Serve(allow) => return self.serve(allow, &client),
                Work::TestEvent => report(self.messenger.test()).into(),
                Work::ReadBack(files) => self.read_back(&files, &client).into(),
                Work::MeasureRoom { is_moving } => self.measure_room(is_moving, &client).into(),
                Work::Restore(request) => self.restore(&request, &client).into(),
                Work::Dataset(top, command) => self.change_dataset(top, command, &client).into(),
                Work::Rollback(request) => self.roll_back(&request, &client).into(),
            },
            Ok(Request::Work { .. }) | Err(_) => Reply::Failed(format!(
                "the daemon of {} is mendfs {VERSION}, and this command is another version; unmount the pool, and mount it again",
                shown(&self.mount.path)
            )),
        };
        send(&client, &reply)
    }

    fn is_replica(&self) -> bool {
        self.pool.view(|state| state.db().is_replica())
    }

    /// It takes no turn at the runner, so that a week's replication holds up no rebuild.
    fn serve(&self, allow: Option<Allow>, client: &UnixStream) -> io::Result<()> {
        let _running = self.jobs.read();
        send(client, &Reply::Waiting)?;
        let socket = Patient::new(client, &self.stopping)?;
        Session::new(&self.pool, allow, self).serve(&mut Channel::new(
            socket,
            socket,
            "its daemon",
        ));
        Ok(())
    }

    fn await_close(&self, client: UnixStream) -> io::Result<()> {
        let mut closing = self.closing.lock();
        send(&client, &Reply::Waiting)?;
        match &mut *closing {
            Closing::Over(reply) => send(&client, reply)?,
            Closing::Awaited(clients) => {
                // Each unmount that found the mount busy has left one behind.
                clients.retain(|client| offer(client, &[]));
                clients.push(client);
            }
        }
        Ok(())
    }

    fn stopped(&self, stop: Stop) -> Error {
        let path = shown(&self.mount.path);
        Error::Refused(match stop {
            Stop::Unmounted => format!("{path} was unmounted; mount it and try again"),
            Stop::Cancelled => "the job was cancelled; run the command again to go on".into(),
            Stop::PreEmpted => {
                "the job was stopped for a rebuild; run the command again after that".into()
            }
        })
    }

    /// Does a client's work, which the pool's closing stops and waits for.
    fn attend(
        &self,
        owner: Owner,
        client: &UnixStream,
        work: impl FnOnce(&Relay<'_>) -> Result<Value>,
    ) -> Result<Value> {
        let _running = self.jobs.read();
        if self.is_stopping() {
            return Err(self.stopped(Stop::Unmounted));
        }
        let relay = Relay {
            client,
            owner,
            last_sent: Mutex::default(),
        };
        work(&relay)
    }

    /// After `remount,ro` only the kernel knows, and it doesn't see the daemon's own changes to files.
    fn check_not_remounted_read_only(&self) -> Result<()> {
        self.pool.view(State::check_primary)?;
        let flags = self
            .mount
            .current_path()
            .and_then(|path| rustix::fs::statvfs(path).ok());
        if self.pool.read_only().is_none()
            && flags.is_some_and(|it| it.f_flag.contains(StatVfsMountFlags::RDONLY))
        {
            return Err(Error::ReadOnly(
                "it was remounted so; use `mount -o remount,rw` first".into(),
            ));
        }
        Ok(())
    }

    fn restore(&self, request: &Restore, client: &UnixStream) -> Result<Value> {
        self.attend(Owner::Command, client, |relay| {
            self.check_not_remounted_read_only()?;
            let restored = self.briefly(relay, |watch| self.served.restore(request, watch));
            report(restored.map_err(|error| with_advice(&self.pool, error))?)
        })
    }

    fn roll_back(&self, request: &Rollback, client: &UnixStream) -> Result<Value> {
        self.attend(Owner::Command, client, |relay| {
            self.check_not_remounted_read_only()?;
            self.served
                .flush_mappings(&self.mount, SNAPSHOT_FLUSH_LIMIT);
            report(self.served.roll_back(request, &self.mount, relay)?)
        })
    }

    /// Reports the dataset, or null if it has been removed.
    fn change_dataset(
        &self,
        top: Ino,
        command: DatasetCommand,
        client: &UnixStream,
    ) -> Result<Value> {
        self.attend(Owner::Command, client, |relay| {
            self.check_not_remounted_read_only()?;
            self.briefly(relay, |watch| {
                self.served.fs.change_dataset(top, command, watch)
            })?;
            report(
                self.pool
                    .datasets()
                    .list()?
                    .into_iter()
                    .find(|it| it.top == top),
            )
        })
    }

    fn read_back(&self, files: &[Ino], client: &UnixStream) -> Result<Value> {
        self.attend(Owner::Command, client, |relay| {
            report(self.briefly(relay, |watch| read_back(&self.pool, files, watch))?)
        })
    }

    fn measure_room(&self, is_moving: bool, client: &UnixStream) -> Result<Value> {
        self.attend(Owner::Command, client, |_| {
            report(measure_room(&self.pool, is_moving)?)
        })
    }

    /// For work that takes no turn at the runner, which would otherwise stop it for an unmount.
    fn briefly<T>(
        &self,
        relay: &Relay<'_>,
        work: impl FnOnce(&dyn Watch) -> Result<T>,
    ) -> Result<T> {
        match work(&UntilUnmount(relay, &self.stopping)) {
            Err(Error::Interrupted) if self.is_stopping() => Err(self.stopped(Stop::Unmounted)),
            outcome => outcome,
        }
    }

    fn run(&self, job: &Job, owner: Owner, client: &UnixStream) -> Result<Value> {
        self.attend(owner, client, |relay| {
            self.check_places(&job.named_drives())?;
            if let Job::CreateSnapshot(_) = job {
                self.served
                    .flush_mappings(&self.mount, SNAPSHOT_FLUSH_LIMIT);
            }
            match (job, job.ticket(owner)) {
                (Job::Status, _) => status_report(&self.pool, Some(&self.runner)),
                (_, None) => self.briefly(relay, |watch| job.run(&self.pool, watch)),
                (_, Some(ticket)) => {
                    let (outcome, stop) = self
                        .runner
                        .run(ticket, relay, |watch| job.run(&self.pool, watch));
                    stop.map_or(outcome, |stop| Err(self.stopped(stop)))
                }
            }
        })
    }

    fn check_places(&self, dirs: &[PathBuf]) -> Result<()> {
        let mountpoint = Place::new("the mountpoint", &self.mount.path);
        Place::drives(dirs)
            .iter()
            .try_for_each(|drive| drive.keep_out_of(&mountpoint))
    }
}

impl Watch for Shared {
    fn progress(&self, _: &str, _: u64, _: u64) -> bool {
        !self.is_stopping()
    }
}

impl Surroundings for Shared {
    fn is_mounted(&self) -> bool {
        true
    }

    fn flush_mappings(&self) {
        self.served
            .flush_mappings(&self.mount, SNAPSHOT_FLUSH_LIMIT);
    }

    fn note_demoted(&self) {
        (self.remount)();
    }
}

impl From<Result<Value>> for Reply {
    fn from(outcome: Result<Value>) -> Reply {
        outcome.map_or_else(|error| Reply::Failed(error.to_string()), Reply::Done)
    }
}

/// Passes a job's progress to its client.
struct Relay<'a> {
    client: &'a UnixStream,
    owner: Owner,
    last_sent: Mutex<Option<Instant>>,
}

impl Watch for Relay<'_> {
    fn progress(&self, phase: &str, done_bytes: u64, total_bytes: u64) -> bool {
        let mut last_sent = self.last_sent.lock();
        let mut news = Vec::new();
        if last_sent.is_none_or(|last| last.elapsed() >= PROGRESS_INTERVAL) {
            *last_sent = Some(Instant::now());
            let progress = Reply::Progress {
                phase: phase.to_owned(),
                done_bytes,
                total_bytes,
            };
            news = line(&progress).unwrap_or_default();
        }
        self.owner == Owner::Detached || offer(self.client, &news)
    }

    fn take_part(&self, part: String) -> Result<()> {
        send(self.client, &Reply::Part(part)).or(Err(Error::Interrupted))
    }

    fn note_started(&self) {
        if self.owner == Owner::Detached {
            let _ = send(self.client, &Reply::Done(Value::Null));
            let _ = self.client.shutdown(Shutdown::Both);
        }
    }

    fn warn(&self, warning: &str) {
        log::warn!("{warning}");
        // A client that has left stops the job at its next step.
        let _ = send(self.client, &Reply::Warning(warning.to_owned()));
    }
}

struct UntilUnmount<'a>(&'a Relay<'a>, &'a AtomicBool);

impl Watch for UntilUnmount<'_> {
    fn progress(&self, phase: &str, done_bytes: u64, total_bytes: u64) -> bool {
        !self.1.load(Ordering::SeqCst) && self.0.progress(phase, done_bytes, total_bytes)
    }

    fn warn(&self, warning: &str) {
        self.0.warn(warning);
    }

    fn take_part(&self, part: String) -> Result<()> {
        self.0.take_part(part)
    }
}

/// Sends a short line whole, or not at all if the client isn't reading. False if
/// the client is gone, which even an empty line finds out.
fn offer(client: &UnixStream, line: &[u8]) -> bool {
    let sent = rustix::net::send(client, line, SendFlags::DONTWAIT | SendFlags::NOSIGNAL);
    matches!(sent, Ok(_) | Err(Errno::AGAIN | Errno::INTR))
}
