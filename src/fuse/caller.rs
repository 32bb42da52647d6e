//! What is known of the process behind a request, for the few rules that the
//! kernel leaves to the filesystem.
//!
//! A request names only a user, a primary group and a thread, so the rest comes from
//! `/proc`. Where that can't tell, root stands for "has the capability". If the mount
//! allows ID-mapping, a request names only the thread, and one that `/proc` can't tell of
//! is nobody.

use std::time::Duration;

use fuser::Request;

const CAP_FSETID: u32 = 4;

/// Who sent a request. Unlike that, it can be kept.
#[derive(Clone, Copy)]
pub struct Caller {
    uid: Option<u32>,
    gid: Option<u32>,
    pub pid: u32,
}

impl Caller {
    pub fn of(request: &Request) -> Caller {
        Caller {
            uid: request.uid(),
            gid: request.gid(),
            pid: request.pid(),
        }
    }
}

const CHOWN_CALLS: &[libc::c_long] = &[
    libc::SYS_fchownat,
    libc::SYS_fchown,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_chown,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_lchown,
];

pub fn uid(caller: Caller) -> Option<u32> {
    caller
        .uid
        .or_else(|| filesystem_id(&status(caller)?, "Uid:"))
}

pub fn is_root(caller: Caller) -> bool {
    uid(caller) == Some(0)
}

pub fn is_in_group(caller: Caller, gid: u32) -> bool {
    let has_it =
        |status: String| filesystem_id(&status, "Gid:") == Some(gid) || lists_group(&status, gid);
    caller.gid == Some(gid) || status(caller).is_some_and(has_it)
}

/// Whether it may change a file and leave the set-ID bits on.
pub fn has_fsetid(caller: Caller) -> bool {
    let from_proc = || {
        let mask = u64::from_str_radix(field(&status(caller)?, "CapEff:").next()?, 16).ok()?;
        // Anyone can have every capability in a user namespace of their own.
        let users = |process: &str| std::fs::read(format!("/proc/{process}/uid_map")).ok();
        Some(mask >> CAP_FSETID & 1 == 1 && users(&caller.pid.to_string()) == users("self"))
    };
    from_proc().unwrap_or_else(|| is_root(caller))
}

/// Whether it is known to be waiting in a system call of the `chown` family.
pub fn is_in_chown(caller: Caller) -> bool {
    // It may not have gone to sleep yet.
    for _ in 0..100 {
        match read(caller, "syscall")
            .as_deref()
            .and_then(|call| call.split_whitespace().next())
        {
            Some("running") => std::thread::sleep(Duration::from_millis(1)),
            Some(number) => return number.parse().is_ok_and(|call| CHOWN_CALLS.contains(&call)),
            None => break,
        }
    }
    false
}

fn read(caller: Caller, name: &str) -> Option<String> {
    let bytes = std::fs::read(format!("/proc/{}/{name}", caller.pid)).ok()?;
    Some(String::from_utf8_lossy(&bytes).into_owned())
}

/// `None` also for a thread that acts with another's credentials, as an NFS server's
/// do, because `/proc` shows only its own.
fn status(caller: Caller) -> Option<String> {
    let status = read(caller, "status")?;
    let is_own = match caller.uid {
        Some(uid) => filesystem_id(&status, "Uid:") == Some(uid),
        None => field(&status, "Kthread:").next() != Some("1"),
    };
    is_own.then_some(status)
}

fn filesystem_id(status: &str, name: &str) -> Option<u32> {
    field(status, name).nth(3)?.parse().ok()
}

fn field<'a>(status: &'a str, name: &'a str) -> impl Iterator<Item = &'a str> {
    let lines = status
        .lines()
        .filter_map(move |line| line.strip_prefix(name));
    lines.flat_map(str::split_whitespace)
}

fn lists_group(status: &str, gid: u32) -> bool {
    field(status, "Groups:").any(|group| group.parse() == Ok(gid))
}

#[cfg(test)]
mod tests {
    use super::lists_group;

    #[test]
    fn only_the_groups_line_names_groups() {
        let status = "Name:\tGroups: 7\nGid:\t5\t5\t5\t5\nGroups:\t24 1000 \n";
        let listed = [24, 1000, 100, 5, 7].map(|gid| lists_group(status, gid));
        assert_eq!(listed, [true, true, false, false, false]);
    }
}
