//! What a directory must be to become a drive, of a new pool or of one in use.

use std::ffi::OsString;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::scan::identify;
use crate::drive::{DriveFile, DriveHandle, Owner, look_up};
use crate::error::{Error, Result, shown};
use crate::host::Host;
use crate::ids::PoolId;
use crate::units::{escape, format_size};

pub const MAX_DRIVES: usize = 256;
pub const MIN_CAPACITY_BYTES: u64 = 4 << 20;
/// Keeps every sum over the drives within 63 bits.
pub const MAX_CAPACITY_BYTES: u64 = 1 << 54;

pub fn refuse<T>(why: String) -> Result<T> {
    Err(Error::Refused(why))
}

pub fn check_capacity(capacity_bytes: u64) -> Result<()> {
    if (MIN_CAPACITY_BYTES..=MAX_CAPACITY_BYTES).contains(&capacity_bytes) {
        Ok(())
    } else {
        refuse(format!(
            "a drive's capacity must be from {} to {}, not {}",
            format_size(MIN_CAPACITY_BYTES),
            format_size(MAX_CAPACITY_BYTES),
            format_size(capacity_bytes)
        ))
    }
}

/// Refuses a directory that holds anything. One that doesn't exist is fine.
pub fn check_empty(drive: &Arc<DriveHandle>) -> Result<()> {
    let path = shown(drive.path());
    match drive.queue_read(|handle| handle.drive.list()).wait() {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        Err(error) => Err(Error::at(drive.path())(error)),
        Ok(names) => match names.first() {
            None => Ok(()),
            Some(_) if identify(drive)?.is_some() => refuse(format!(
                "{path} is already a drive of a pool; name an empty directory"
            )),
            Some(name) => refuse(format!(
                "{path} is not empty (it holds {}); name an empty directory",
                escape(name.as_encoded_bytes())
            )),
        },
    }
}

/// The path with symlinks resolved, as far as it exists.
pub(super) fn real_path(path: &Path, host: &Host) -> PathBuf {
    let resolve = |path: &Path| {
        let under = |base: &Path| {
            let real_base = base.canonicalize().ok()?;
            Some(real_base.join(path.strip_prefix(base).ok()?))
        };
        path.ancestors().find_map(under)
    };
    let resolved = look_up(host, path, host.drive_timeout, resolve).flatten();
    resolved.unwrap_or_else(|| path.to_owned())
}

/// Refuses a new drive that is one of `others`, or is inside one, or holds one.
pub fn check_apart(new: &DriveHandle, others: &[Arc<DriveHandle>]) -> Result<()> {
    let path = real_path(new.path(), new.host());
    let overlaps = |other: &&Arc<DriveHandle>| {
        let other = real_path(other.path(), other.host());
        other.starts_with(&path) || path.starts_with(other)
    };
    others.iter().find(overlaps).map_or(Ok(()), |other| {
        let (new, other) = (shown(new.path()), shown(other.path()));
        refuse(format!("{new} and {other} are the same directory, or one is inside the other; each drive needs its own"))
    })
}

/// Checks that a directory may join a pool in use, beside the drives in `others`. It
/// changes nothing.
pub fn validate_newcomer(
    new: &Arc<DriveHandle>,
    pool: PoolId,
    others: &[Arc<DriveHandle>],
    needed_bytes: u64,
) -> Result<()> {
    let path = shown(new.path());
    check_apart(new, others)?;
    let found = identify(new)?;
    if found.as_ref().is_some_and(|found| found.label.pool != pool) {
        return refuse(format!(
            "{path} is a drive of another pool; name an empty directory"
        ));
    }
    // An earlier try that was cut short may have left files, but none that holds data.
    let is_leftover = |name: &OsString| match DriveFile::parse(name) {
        Some(DriveFile::Label(_)) => true,
        Some(DriveFile::Log(_) | DriveFile::Reserve) => found.is_some(),
        _ => false,
    };
    let listed = new.queue_read(|new| new.drive.list()).wait();
    let names = listed.unwrap_or_default();
    if names.is_empty() || !names.iter().all(is_leftover) {
        check_empty(new)?;
    }
    let space = new.queue_read(|new| new.drive.space()).wait();
    let host = space.map_err(Error::at(new.path()))?;
    if host.available_bytes < needed_bytes {
        let (available, needed) = (format_size(host.available_bytes), format_size(needed_bytes));
        return refuse(format!(
            "{path} has {available} free, and needs {needed}; name a larger drive"
        ));
    }
    Ok(())
}

/// Makes the directory if need be, for `owner` if that is known, and locks it.
pub fn claim(drive: &Arc<DriveHandle>, owner: Option<Owner>) -> Result<()> {
    let locked =
        drive.queue_write(move |drive| drive.drive.make(owner).and_then(|()| drive.lock()));
    if locked.wait().map_err(Error::at(drive.path()))? {
        return Ok(());
    }
    let path = drive.path().to_owned();
    Err(Error::InUse { path, pool: None })
}
