//! The control socket, through which commands reach a mounted pool.
//!
//! It is an abstract socket named after the mount, so the mountpoint alone finds
//! it and a crash leaves nothing behind. Such a socket has no file mode: instead
//! each end checks that the other is the mount's owner, or root.
//!
//! A connection carries one request and its replies, each a line of JSON.

mod client;
mod patient;
mod server;

use std::io::{self, BufRead, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixStream};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub use client::Client;
pub(super) use server::Server;

use super::mounts::Mount;
use crate::fs::{Restore, Rollback};
use crate::ids::Ino;
use crate::pool::DatasetCommand;
use crate::replica::Allow;
use crate::upkeep::Job;

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// A job's arguments and its report change from one version to the next.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Work {
    Run(Job),
    /// Answered once the job has started.
    Detach(Job),
    Restore(Restore),
    Rollback(Rollback),
    Dataset(Ino, DatasetCommand),
    TestEvent,
    /// Answered with `Waiting`. The connection then carries a [`Session`](crate::replica::Session).
    Serve(Option<Allow>),
    /// Answered with each file's digest, once it is durable and has been read from the drives.
    ReadBack(Vec<Ino>),
    MeasureRoom {
        is_moving: bool,
    },
}

/// Only work carries a version. The other requests never change, so that a program that has just
/// been installed can unmount the pool of the one before it.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Request {
    /// Refused unless the daemon has the same version.
    Work { version: String, work: Work },
    /// Answered with the kind of the job, if any was running, once it has stopped.
    Cancel,
    /// Answered with `Waiting` at once, and with the outcome when the pool closes.
    AwaitClose,
    /// Answered with whether the pages that the kernel had queued are all in the pool.
    Drain,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Reply {
    Progress {
        phase: String,
        done_bytes: u64,
        total_bytes: u64,
    },
    Warning(String),
    Part(String),
    Waiting,
    Done(serde_json::Value),
    Failed(String),
}

fn address(mount: &Mount) -> io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(format!("mendfs/{}/{}", mount.pool, mount.device))
}

fn is_trusted(uid: u32, mount: &Mount) -> bool {
    uid == 0 || uid == mount.owner_uid
}

/// The user and the process at the other end.
fn peer(stream: &UnixStream) -> io::Result<libc::ucred> {
    let mut peer = libc::ucred {
        pid: 0,
        uid: u32::MAX,
        gid: u32::MAX,
    };
    let mut len_bytes = size_of_val(&peer) as libc::socklen_t;
    let fd = std::os::fd::AsRawFd::as_raw_fd(stream);
    let out = (&raw mut peer).cast();
    // SAFETY: `out` has room for `len_bytes`. rustix's wrapper won't do: its pid
    // can't hold the 0 that stands for a peer outside our PID namespace.
    match unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_PEERCRED, out, &mut len_bytes) }
    {
        0 => Ok(peer),
        _ => Err(io::Error::last_os_error()),
    }
}

fn line(message: &impl Serialize) -> io::Result<Vec<u8>> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    Ok(line)
}

fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    stream.write_all(&line(message)?)
}

fn receive<T: DeserializeOwned>(mut stream: impl BufRead) -> io::Result<T> {
    let mut line = Vec::new();
    stream.read_until(b'\n', &mut line)?;
    Ok(serde_json::from_slice(&line)?)
}
