//! What a directory must be to become a drive, of a new pool or of one in use.

use std::io::ErrorKind;
use std::sync::Arc;

use crate::drive::{DriveHandle, Owner};
use crate::error::{Error, Result, shown};
use crate::units::{escape, format_size};

pub const MIN_CAPACITY_BYTES: u64 = 4 << 20;
/// Keeps every sum over the drives within 63 bits.
pub const MAX_CAPACITY_BYTES: u64 = 1 << 54;

pub(super) fn refuse<T>(why: String) -> Result<T> {
    Err(Error::Refused(why))
}

pub(super) fn check_capacity(capacity_bytes: u64) -> Result<()> {
    match (MIN_CAPACITY_BYTES..=MAX_CAPACITY_BYTES).contains(&capacity_bytes) {
        true => Ok(()),
        false => refuse(format!(
            "a drive's capacity must be from {} to {}, not {}",
            format_size(MIN_CAPACITY_BYTES),
            format_size(MAX_CAPACITY_BYTES),
            format_size(capacity_bytes)
        )),
    }
}

/// Refuses a directory that holds anything. One that doesn't exist is fine.
pub(super) fn check_empty(drive: &Arc<DriveHandle>) -> Result<()> {
    let path = shown(drive.path());
    match drive.drive.list() {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        Err(error) => Err(Error::at(drive.path())(error)),
        Ok(names) => match names.first() {
            None => Ok(()),
            Some(_) if super::survey::look_at(drive)?.is_some() => refuse(format!(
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
fn real_path(drive: &DriveHandle) -> std::path::PathBuf {
    let path = drive.path();
    let resolve = |base: &std::path::Path| {
        Some(
            base.canonicalize()
                .ok()?
                .join(path.strip_prefix(base).ok()?),
        )
    };
    path.ancestors()
        .find_map(resolve)
        .unwrap_or_else(|| path.to_owned())
}

/// Refuses a new drive that is one of `others`, or is inside one, or holds one.
pub(super) fn check_apart(new: &DriveHandle, others: &[Arc<DriveHandle>]) -> Result<()> {
    let path = real_path(new);
    let overlaps = |other: &&Arc<DriveHandle>| {
        real_path(other).starts_with(&path) || path.starts_with(real_path(other))
    };
    others.iter().find(overlaps).map_or(Ok(()), |other| {
        let (new, other) = (shown(new.path()), shown(other.path()));
        refuse(format!("{new} and {other} are the same directory, or one is inside the other; each drive needs its own"))
    })
}

/// Makes the directory if need be, for `owner` if that is known, and locks it.
pub(super) fn claim(drive: &DriveHandle, owner: Option<Owner>) -> Result<()> {
    match drive
        .drive
        .make(owner)
        .and_then(|()| drive.lock())
        .map_err(Error::at(drive.path()))?
    {
        true => Ok(()),
        false => Err(Error::InUse {
            path: drive.path().to_owned(),
            pool: None,
        }),
    }
}
