//! The mount's line in utab, libmount's table of what the kernel's own leaves out.
//!
//! Unless a mountpoint is named there, plain `umount` asks `statfs` for its type,
//! hears only "fuse", and doesn't run our helper. The line needs no options for that.
//! It is a convenience: failing to add or remove it stops nothing.

use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::mounts::{Mount, is_mountpoint, unescape};
use crate::error::shown;

const DIRECTORY: &str = "/run/mount";
const TABLE: &str = "/run/mount/utab";
/// libmount holds an `flock` on this while it replaces the table.
const LOCK: &str = "/run/mount/utab.lock";
const LOCK_LIMIT: Duration = Duration::from_secs(1);

pub fn add(mount: &Mount) {
    let added = edit(|table| {
        // A daemon that was killed may have left the same line.
        let mut lines = without(table, |line| is_of(line, mount) && is_at(line, mount));
        lines.extend(line_of(mount));
        lines
    });
    if let Err(error) = added {
        log::warn!(
            "can't add to {TABLE} ({error}), so plain umount won't wait for {}; use `mendfs unmount`",
            shown(&mount.path)
        );
    }
}

/// Call it once the mount has ended. It also removes the pool's line if the mount
/// was moved, and the line that mount(8) adds for options such as `_netdev`.
pub fn remove(mount: &Mount) {
    let is_stale = |line: &[u8]| match (is_of(line, mount), is_at(line, mount)) {
        (true, true) => true,
        (false, false) => false,
        _ => field(line, b"TARGET=").is_some_and(|at| is_mountpoint(&at).is_ok_and(|is| !is)),
    };
    if let Err(error) = edit(|table| without(table, is_stale)) {
        log::debug!("can't remove a line from {TABLE}: {error}");
    }
}

fn line_of(mount: &Mount) -> Vec<u8> {
    let mut line = format!("SRC=mendfs:{} TARGET=", mount.pool).into_bytes();
    for &byte in mount.path.as_os_str().as_bytes() {
        match byte {
            b' ' | b'\t' | b'\n' | b'\\' => line.extend(format!("\\{byte:03o}").bytes()),
            _ => line.push(byte),
        }
    }
    line.extend(b" ROOT=/\n");
    line
}

fn field(line: &[u8], name: &[u8]) -> Option<PathBuf> {
    let mut fields = line.split(|byte| *byte == b' ');
    fields
        .find_map(|field| field.strip_prefix(name))
        .map(unescape)
}

fn is_of(line: &[u8], mount: &Mount) -> bool {
    field(line, b"SRC=mendfs:").is_some_and(|pool| pool == Path::new(&mount.pool))
}

fn is_at(line: &[u8], mount: &Mount) -> bool {
    field(line, b"TARGET=").is_some_and(|target| target == mount.path)
}

fn without(table: &[u8], is_unwanted: impl Fn(&[u8]) -> bool) -> Vec<u8> {
    let lines = table.split(|byte| *byte == b'\n');
    let kept = lines.filter(|line| !line.is_empty() && !is_unwanted(line));
    kept.flat_map(|line| [line, b"\n"].concat()).collect()
}

/// Does nothing for an ordinary user, who can't write the table, and whose own
/// `umount` always looks for the helper.
fn edit(change: impl FnOnce(&[u8]) -> Vec<u8>) -> io::Result<()> {
    if !rustix::process::geteuid().is_root() {
        return Ok(());
    }
    match DirBuilder::new().mode(0o755).create(DIRECTORY) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
        _ => {}
    }
    let _lock = lock()?;
    let old = match fs::read(TABLE) {
        Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
        read => read?,
    };
    let new = change(&old);
    if new == old {
        return Ok(());
    }
    match replace(&new) {
        // A full /run has no room for a second copy, but the table can still shrink.
        Err(error) if error.kind() == ErrorKind::StorageFull && new.len() < old.len() => {
            let mut table = File::options().write(true).open(TABLE)?;
            table.write_all(&new)?;
            table.set_len(new.len() as u64)
        }
        replaced => replaced,
    }
}

fn lock() -> io::Result<File> {
    let mut options = File::options();
    let file = options.append(true).create(true).mode(0o600).open(LOCK)?;
    let deadline = Instant::now() + LOCK_LIMIT;
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::WouldBlock) if Instant::now() < deadline => {
                std::thread::sleep(Duration::from_millis(5));
            }
            Err(error) => return Err(error.into()),
        }
    }
}

/// Readers take no lock, so they must see the old table or the new.
fn replace(table: &[u8]) -> io::Result<()> {
    let mut file = tempfile::NamedTempFile::with_prefix_in("utab.", DIRECTORY)?;
    file.write_all(table)?;
    file.as_file()
        .set_permissions(Permissions::from_mode(0o644))?;
    file.persist(TABLE)?;
    Ok(())
}
