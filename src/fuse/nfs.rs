//! Keeps the promises that the kernel's NFS server makes to its clients.
//!
//! The server tells a client that a change of metadata is durable once it has called the
//! filesystem's `commit_metadata`, or else `sync_inode_metadata`. FUSE passes neither on, so the
//! daemon commits each such change before it answers. It knows the server by its threads.
//!
//! File data is different. A client keeps what it has written until the server has fsynced it,
//! and sends it again if the server's *write verifier* has changed meanwhile.

use std::cell::Cell;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use rustix::io::Errno;

use super::caller::Caller;
use crate::error::Result;

/// From the kernel's include/linux/sched.h.
const PF_KTHREAD: u32 = 0x0020_0000;
/// A thread's number is reused, but not this soon.
const REMEMBER_FOR: Duration = Duration::from_millis(100);
/// The server has this long to act on the first refusal before an fsync succeeds.
const REFUSE_FOR: Duration = Duration::from_millis(500);

thread_local! {
    /// The last thread that this worker asked about, when it did, and the answer.
    static LAST: Cell<Option<(u32, Instant, bool)>> = const { Cell::new(None) };
}

pub fn is_nfs_server(caller: Caller) -> bool {
    if let Some((pid, asked, answer)) = LAST.get()
        && pid == caller.pid
        && asked.elapsed() < REMEMBER_FOR
    {
        return answer;
    }
    let stat = std::fs::read_to_string(format!("/proc/{0}/task/{0}/stat", caller.pid));
    let answer = stat.is_ok_and(|stat| describes_nfs_server(&stat));
    LAST.set(Some((caller.pid, Instant::now(), answer)));
    answer
}

/// See proc_pid_stat(5). Any program can take the name, but only the kernel has the flag.
fn describes_nfs_server(stat: &str) -> bool {
    let Some((number_and_name, rest)) = stat.rsplit_once(") ") else {
        return false;
    };
    let flags: Option<u32> = rest.split(' ').nth(6).and_then(|flags| flags.parse().ok());
    number_and_name.ends_with(" (nfsd") && flags.is_some_and(|flags| flags & PF_KTHREAD != 0)
}

/// Makes the server change its write verifier once in each mount.
///
/// The server may have outlived an earlier daemon, which died with data that a client has yet
/// to ask an fsync for. That fsync would now succeed, and the client would let go of its copy.
#[derive(Default)]
pub struct WriteVerifier {
    first_fsync: OnceLock<Instant>,
}

impl WriteVerifier {
    /// Refuses the server's first fsyncs. After `ETIMEDOUT`, `nfsd_commit` changes the verifier
    /// and tells the client to try again later, so no program sees an error.
    pub fn before_fsync(&self, caller: Caller) -> Result<()> {
        if is_nfs_server(caller)
            && self.first_fsync.get_or_init(Instant::now).elapsed() < REFUSE_FOR
        {
            return Err(Errno::TIMEDOUT.into());
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::describes_nfs_server;

    #[test]
    fn only_a_kernel_thread_named_nfsd_is_the_server() {
        let answers = [
            "612 (nfsd) D 2 0 0 0 -1 2129984 0 0",
            "613 (nfsd) S 1 613 613 0 -1 4194560 0 0",
            "614 (kworker/u4:1) I 2 0 0 0 -1 69238880 0 0",
            "615 (a (nfsd) S 2) S 1 615 615 0 -1 4194560 0 0",
        ]
        .map(describes_nfs_server);
        assert_eq!(answers, [true, false, false, false]);
    }
}
