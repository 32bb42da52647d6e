//! A command's end of the control socket.

use std::io::{self, BufRead, BufReader, ErrorKind};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use serde_json::Value;

use super::{
    Job, Mount, Reply, Request, Restore, Rollback, VERSION, Work, address, is_trusted, peer,
    receive, send,
};
use crate::error::{Error, Result, shown};
use crate::ids::Ino;
use crate::pool::DatasetCommand;
use crate::replica::Allow;
use crate::upkeep::Watch;

/// The socket appears a moment after the mount does.
const CONNECT_LIMIT: Duration = Duration::from_secs(3);

pub struct Client {
    stream: BufReader<UnixStream>,
    mount: Mount,
    daemon_pid: i32,
}

impl Client {
    pub fn connect(mount: &Mount) -> Result<Client> {
        let path = shown(&mount.path);
        if !is_trusted(rustix::process::geteuid().as_raw(), mount) {
            let owner = mount.owner_uid;
            return Err(Error::Refused(format!(
                "{path} was mounted by user {owner}; run this as that user, or as root"
            )));
        }
        let stream = reach(mount)?;
        let daemon = peer(&stream).map_err(Error::at(&mount.path))?;
        if !is_trusted(daemon.uid, mount) {
            return Err(Error::Refused(format!(
                "user {} has taken the control socket of {path}; end process {}, then mount again",
                daemon.uid, daemon.pid
            )));
        }
        Ok(Client {
            stream: BufReader::new(stream),
            mount: mount.clone(),
            daemon_pid: daemon.pid,
        })
    }

    pub fn daemon_pid(&self) -> i32 {
        self.daemon_pid
    }

    /// Has the daemon do `job`. The job stops if this process goes away.
    pub fn run(mut self, job: &Job, watch: &dyn Watch) -> Result<Value> {
        self.ask_for(Work::Run(job.clone()));
        self.outcome(watch)
    }

    /// Has the daemon do `job` by itself. Returns once it has started.
    pub fn detach(mut self, job: &Job, watch: &dyn Watch) -> Result<()> {
        self.ask_for(Work::Detach(job.clone()));
        self.outcome(watch).map(drop)
    }

    pub fn restore(mut self, request: Restore, watch: &dyn Watch) -> Result<Value> {
        self.ask_for(Work::Restore(request));
        self.outcome(watch)
    }

    pub fn roll_back(mut self, request: Rollback, watch: &dyn Watch) -> Result<Value> {
        self.ask_for(Work::Rollback(request));
        self.outcome(watch)
    }

    pub fn change_dataset(
        mut self,
        top: Ino,
        command: DatasetCommand,
        watch: &dyn Watch,
    ) -> Result<Value> {
        self.ask_for(Work::Dataset(top, command));
        self.outcome(watch)
    }

    pub fn read_back(mut self, files: Vec<Ino>, watch: &dyn Watch) -> Result<Value> {
        self.ask_for(Work::ReadBack(files));
        self.outcome(watch)
    }

    pub fn measure_room(mut self, is_moving: bool) -> Result<Value> {
        self.ask_for(Work::MeasureRoom { is_moving });
        self.outcome(&())
    }

    /// The connection, as one end of a replication.
    pub fn serve(mut self, allow: Option<Allow>) -> Result<UnixStream> {
        self.ask_for(Work::Serve(allow));
        self.outcome(&()).map(|_| self.stream.into_inner())
    }

    /// Has the daemon send a test message, and tells how that went.
    pub fn test_event(mut self) -> Result<Value> {
        self.ask_for(Work::TestEvent);
        self.outcome(&())
    }

    /// Stops the running job, and gives its kind.
    pub fn cancel(mut self) -> Result<Option<String>> {
        self.ask(&Request::Cancel);
        Ok(self.outcome(&())?.as_str().map(str::to_owned))
    }

    /// Waits for the pages that the kernel has queued. False if they keep coming.
    pub fn drain(mut self, limit: Option<Duration>) -> Result<bool> {
        let limited = self.stream.get_ref().set_read_timeout(limit);
        limited.map_err(Error::at(&self.mount.path))?;
        self.ask(&Request::Drain);
        Ok(self.outcome(&())? == true)
    }

    /// Asks to be told how the pool's closing went. Call it before unmounting.
    pub fn follow_close(&mut self) -> Result<()> {
        self.ask(&Request::AwaitClose);
        self.outcome(&()).map(drop)
    }

    /// Waits until the pool is closed, and calls `slow` once if that takes long.
    pub fn await_close(mut self, patience: Duration, slow: impl FnOnce()) -> Result<()> {
        let waited = self.stream.get_ref().set_read_timeout(Some(patience));
        let waited = waited.and_then(|()| self.stream.fill_buf().map(drop));
        if waited.is_err_and(|error| error.kind() == ErrorKind::WouldBlock) {
            slow();
        }
        let unlimited = self.stream.get_ref().set_read_timeout(None);
        unlimited.map_err(Error::at(&self.mount.path))?;
        self.outcome(&()).map(drop)
    }

    fn ask_for(&self, work: Work) {
        let version = VERSION.to_owned();
        self.ask(&Request::Work { version, work });
    }

    fn ask(&self, request: &Request) {
        // A daemon that hung up may have said why; the next read will tell.
        let _ = send(self.stream.get_ref(), request);
    }

    fn outcome(&mut self, watch: &dyn Watch) -> Result<Value> {
        loop {
            match receive(&mut self.stream).map_err(|error| self.broken(&error))? {
                Reply::Progress {
                    phase,
                    done_bytes,
                    total_bytes,
                } => {
                    if !watch.progress(&phase, done_bytes, total_bytes) {
                        return Err(Error::Interrupted);
                    }
                }
                Reply::Warning(warning) => watch.warn(&warning),
                Reply::Part(part) => watch.take_part(part)?,
                Reply::Waiting => return Ok(Value::Null),
                Reply::Done(report) => return Ok(report),
                Reply::Failed(message) => return Err(Error::Refused(message)),
            }
        }
    }

    fn broken(&self, error: &io::Error) -> Error {
        let path = shown(&self.mount.path);
        Error::Refused(match error.kind() {
            ErrorKind::InvalidData => {
                format!("the daemon of {path} is another version of mendfs; mount the pool again")
            }
            _ => format!("the daemon of {path} ended without an answer; see the system log"),
        })
    }
}

fn reach(mount: &Mount) -> Result<UnixStream> {
    let deadline = Instant::now() + CONNECT_LIMIT;
    loop {
        match address(mount).and_then(|address| UnixStream::connect_addr(&address)) {
            Ok(stream) => return Ok(stream),
            Err(_) if mount.is_dead() => return Err(mount.dead_error()),
            Err(_) if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(20)),
            Err(error) => {
                return Err(Error::Refused(format!(
                    "can't reach the daemon of {}: {error}; run this in its network namespace",
                    shown(&mount.path)
                )));
            }
        }
    }
}
