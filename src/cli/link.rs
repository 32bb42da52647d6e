//! The way to one side of a replication: a pool's daemon, a pool that this process opens, or
//! `mendfs serve` at the far end of ssh. Each is a socket that speaks the same protocol.

use std::ffi::{OsStr, OsString};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Child;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use clap::ValueHint;
use crossbeam_channel::{RecvTimeoutError, bounded};
use rustix::process::{Pid, Signal, kill_process};
use signal_hook::iterator::Signals;

use super::progress::STOPPING_SIGNALS;
use super::secret::KeySource;
use super::state_dir::StateDir;
use super::target::Target;
use crate::error::{Error, Result, shown};
use crate::fuse::daemon::control::Client;
use crate::pool::{Access, Pool};
use crate::program;
use crate::replica::{self, Allow, Channel, End, Request, Session};
use crate::units::escape;

/// It gives up a connection that has died in silence, which would otherwise hold a timer for ever.
const SSH: &str = "ssh -o ServerAliveInterval=60";
const TICK: Duration = Duration::from_millis(100);

/// How the other pool is reached and opened.
#[derive(clap::Args)]
pub struct Reach {
    /// The shell command that runs a program on a host [default: ssh -o ServerAliveInterval=60]
    #[arg(long, value_name = "COMMAND")]
    ssh: Option<OsString>,
    /// A file with the passphrase or key of the replica, if --key-file is for the other pool
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    replica_key_file: Option<PathBuf>,
}

#[expect(clippy::large_enum_variant, reason = "a command has two")]
pub enum Side {
    Here(Target),
    There { host: OsString, pool: OsString },
}

/// The host and the pool of `HOST:POOL`. A word is a local pool if it has no colon, starts with
/// one, or has a slash before it.
fn split_host(word: &[u8]) -> Option<(Vec<u8>, &[u8])> {
    let first = word.iter().position(|byte| b":/[".contains(byte))?;
    match word[first] {
        b':' if first > 0 => Some((word[..first].to_vec(), &word[first + 1..])),
        b'[' => {
            let end = first + memchr::memmem::find(&word[first..], b"]:")?;
            Some((
                [&word[..first], &word[first + 1..end]].concat(),
                &word[end + 2..],
            ))
        }
        _ => None,
    }
}

impl Side {
    pub fn find(word: &Path, state_dir: &StateDir) -> Result<Side> {
        let Some((host, pool)) = split_host(word.as_os_str().as_bytes()) else {
            return Target::find(&[word.to_owned()], state_dir).map(Side::Here);
        };
        // ssh would take a dash for an option, and may put the name in a command for a shell.
        let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"._-@:%".contains(byte);
        let is_part = |part: &[u8]| part.first().is_some_and(|first| *first != b'-');
        if !host.iter().all(is_plain) || !host.split(|byte| *byte == b'@').all(is_part) {
            return Err(Error::Refused(format!(
                "'{}' is not a host's name; write [USER@]HOST:POOL, or ./ before a local path with a colon",
                escape(&host)
            )));
        }
        let [host, pool] = [&host, pool].map(|bytes| OsStr::from_bytes(bytes).to_owned());
        Ok(Side::There { host, pool })
    }
}

impl Reach {
    /// Links to a pool and to its replica. `--key-file` is for the first of them that is opened here.
    pub fn link_both(&self, pool: Side, replica: Side, writes: [bool; 2]) -> Result<[Link; 2]> {
        let id_of = |side: &Side| match side {
            Side::Here(Target::Drives { found, .. }) => found.as_ref().map(|(it, _)| it.pool),
            _ => None,
        };
        if id_of(&pool).is_some() && id_of(&pool) == id_of(&replica) {
            return Err(Error::Refused("both sides are one pool, or copies of its drives; a replica is a pool of its own, made with `mendfs create`".into()));
        }
        let has_own_key =
            self.replica_key_file.is_some() || matches!(pool, Side::Here(Target::Drives { .. }));
        let replica = match replica {
            Side::Here(target) if has_own_key => {
                let mut key = KeySource::default();
                key.key_file.clone_from(&self.replica_key_file);
                Side::Here(target.with_key(key))
            }
            replica => replica,
        };
        Ok([self.link(pool, writes[0])?, self.link(replica, writes[1])?])
    }

    fn link(&self, side: Side, writes: bool) -> Result<Link> {
        let (host, pool) = match side {
            Side::Here(target) => return Link::to(&target, writes, None),
            Side::There { host, pool } => (host, pool),
        };
        let mut script = self.ssh.clone().unwrap_or(SSH.into());
        script.push(" \"$@\"");
        let name = shown(host.as_ref());
        let start = || {
            let (ours, theirs) = UnixStream::pair()?;
            let mut ssh = program::command("sh");
            ssh.arg("-c")
                .arg(&script)
                .arg("sh")
                .arg(&host)
                .args(["mendfs", "serve"]);
            ssh.stdin(OwnedFd::from(theirs.try_clone()?))
                .stdout(OwnedFd::from(theirs));
            Ok((ours, ssh.spawn()?))
        };
        let (socket, child) = start().map_err(Error::at::<std::io::Error>(Path::new("sh")))?;
        let mut link = Link::over(socket, &name, Behind::Ssh(child))?;
        match link.end().ask(Request::Open { pool, writes }) {
            Ok(_) => Ok(link),
            Err(_) if !link.channel.has_heard() => Err(Error::Refused(format!(
                "{name}: `mendfs serve` didn't answer; check that ssh reaches that host, and that mendfs is in the PATH there"
            ))),
            Err(error) => Err(error),
        }
    }
}

enum Behind {
    Nothing,
    /// It serves a pool that this process has opened, and then closes that.
    Thread(JoinHandle<Result<()>>),
    Ssh(Child),
}

pub struct Link {
    channel: Channel<UnixStream, UnixStream>,
    socket: UnixStream,
    behind: Behind,
}

impl Link {
    fn over(socket: UnixStream, name: &str, behind: Behind) -> Result<Link> {
        let copy = || socket.try_clone().map_err(Error::at(Path::new(name)));
        Ok(Link {
            channel: Channel::new(copy()?, copy()?, name),
            socket,
            behind,
        })
    }

    /// A pool on this machine. One that isn't mounted is opened for writing only if it `writes`.
    pub fn to(target: &Target, writes: bool, allow: Option<Allow>) -> Result<Link> {
        let name = target.words();
        if let Target::Mounted(mount) = target {
            return Link::over(
                Client::connect(mount)?.serve(allow)?,
                &name,
                Behind::Nothing,
            );
        }
        let (ours, theirs) = UnixStream::pair().map_err(Error::at(Path::new(&name)))?;
        let pool = target.open(if writes { Access::Write } else { Access::Read })?;
        let thread = std::thread::spawn(move || serve_here(&pool, allow, theirs));
        Link::over(ours, &name, Behind::Thread(thread))
    }

    pub fn end(&mut self) -> &mut dyn End {
        &mut self.channel
    }

    /// For passing messages on unread, once both ends have greeted each other.
    pub fn socket(&self) -> &UnixStream {
        &self.socket
    }

    /// Has a signal hang up, since the other end may have stalled in the middle of a message.
    pub fn cut_on_signal(&self) -> Result<()> {
        let ssh = match &self.behind {
            Behind::Ssh(child) => Some(Pid::from_child(child)),
            _ => None,
        };
        let listen = || Ok((self.socket.try_clone()?, Signals::new(STOPPING_SIGNALS)?));
        let (socket, mut signals) =
            listen().map_err(Error::at::<std::io::Error>(Path::new("signals")))?;
        std::thread::spawn(move || {
            signals.forever().next();
            _ = socket.shutdown(std::net::Shutdown::Both);
            ssh.map(|pid| kill_process(pid, Signal::KILL))
        });
        Ok(())
    }

    /// Hangs up, and waits until the other end has closed any pool that it opened.
    pub fn close(&mut self) -> Result<()> {
        // It may have hung up first.
        _ = self.socket.shutdown(std::net::Shutdown::Both);
        match std::mem::replace(&mut self.behind, Behind::Nothing) {
            Behind::Nothing => Ok(()),
            Behind::Thread(thread) => thread
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
            // All that counts has been answered by now.
            Behind::Ssh(mut child) => child.wait().map(drop).map_err(Error::at(Path::new("ssh"))),
        }
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        if let Err(error) = self.close() {
            log::warn!("{error}");
        }
    }
}

/// Serves one session, and meanwhile commits on time as a daemon would.
fn serve_here(pool: &Arc<Pool>, allow: Option<Allow>, socket: UnixStream) -> Result<()> {
    let (serving, served) = bounded::<()>(0);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while served.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
                // The session meets the same failure at its next commit.
                _ = pool.tick();
            }
        });
        Session::new(pool, allow, &()).serve(&mut Channel::new(&socket, &socket, "the command"));
        drop((serving, socket));
    });
    let tidied = replica::tidy(pool, &());
    pool.close().and(tidied)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_colon_before_any_slash_names_a_host() {
        for local in ["tank", ":tank", "/mnt/a:b", "./a:b", "a[1]"] {
            assert_eq!(split_host(local.as_bytes()), None, "{local}");
        }
        for (word, host, pool) in [
            ("nas:backup", "nas", "backup"),
            ("me@nas:/srv/a:b", "me@nas", "/srv/a:b"),
            ("nas::backup", "nas", ":backup"),
            ("me@[::1]:", "me@::1", ""),
        ] {
            assert_eq!(
                split_host(word.as_bytes()),
                Some((host.into(), pool.as_bytes()))
            );
        }
    }
}
