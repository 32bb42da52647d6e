//! The files that a drive may hold, and their names.

use std::ffi::OsStr;
use std::fmt;

use crate::ids::GroupId;
use crate::wire::{Reader, Writer};

/// Names one log. A later generation replaces every earlier one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Generation {
    /// Counts the writable openings of the pool.
    pub epoch: u64,
    /// Counts the logs begun within the epoch.
    pub number: u64,
    /// Keeps apart the logs of two copies of a pool that went separate ways.
    pub nonce: u32,
}

impl Generation {
    pub fn write(self, out: &mut Writer) {
        out.int(self.epoch).int(self.number).int(self.nonce);
    }

    pub fn read(fields: &mut Reader<'_>) -> Option<Generation> {
        Some(Generation {
            epoch: fields.int()?,
            number: fields.int()?,
            nonce: fields.int()?,
        })
    }

    fn parse(parts: &[&str]) -> Option<Generation> {
        let [epoch, number, nonce] = parts else {
            return None;
        };
        Some(Generation {
            epoch: epoch.parse().ok()?,
            number: number.parse().ok()?,
            nonce: u32::from_str_radix(nonce, 16).ok()?,
        })
    }
}

impl fmt::Display for Generation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}-{:08x}", self.epoch, self.number, self.nonce)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum DriveFile {
    /// One of the two copies of the label.
    Label(u8),
    Log(Generation),
    /// A copy of the start of a log, on a data drive of a pool with cache drives.
    Mirror(Generation),
    /// A drive holds at most one column of a group.
    Column(GroupId),
    /// The patches for one column of a group, back to back.
    Patches(GroupId),
    /// A part of the read cache, on cache drives.
    Cache(u32),
    /// Holds room for the log. Its bytes mean nothing.
    Reserve,
}

impl DriveFile {
    /// Whether it holds symbols of blocks.
    pub fn holds_data(self) -> bool {
        matches!(self, DriveFile::Column(_) | DriveFile::Patches(_))
    }

    pub fn parse(name: &OsStr) -> Option<DriveFile> {
        let name = name.to_str()?;
        let file = match name.split('-').collect::<Vec<&str>>()[..] {
            ["label", copy] => DriveFile::Label(copy.parse().ok()?),
            ["column", group] => DriveFile::Column(GroupId(group.parse().ok()?)),
            ["patches", group] => DriveFile::Patches(GroupId(group.parse().ok()?)),
            ["reserve"] => DriveFile::Reserve,
            ["cache", part] => DriveFile::Cache(part.parse().ok()?),
            ["log", ref rest @ ..] => DriveFile::Log(Generation::parse(rest)?),
            ["mirror", ref rest @ ..] => DriveFile::Mirror(Generation::parse(rest)?),
            _ => return None,
        };
        (file.to_string() == name).then_some(file)
    }
}

impl fmt::Display for DriveFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            DriveFile::Label(copy) => write!(f, "label-{copy}"),
            DriveFile::Log(log) => write!(f, "log-{log}"),
            DriveFile::Mirror(log) => write!(f, "mirror-{log}"),
            DriveFile::Column(group) => write!(f, "column-{:08}", group.0),
            DriveFile::Patches(group) => write!(f, "patches-{:08}", group.0),
            DriveFile::Cache(part) => write!(f, "cache-{part}"),
            DriveFile::Reserve => f.write_str("reserve"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_names_that_mendfs_writes_are_recognised() {
        let log = Generation {
            epoch: 3,
            number: 1,
            nonce: 0xab,
        };
        for file in [
            DriveFile::Label(1),
            DriveFile::Log(log),
            DriveFile::Mirror(log),
            DriveFile::Column(GroupId(7)),
            DriveFile::Patches(GroupId(7)),
            DriveFile::Cache(2),
            DriveFile::Reserve,
        ] {
            assert_eq!(DriveFile::parse(file.to_string().as_ref()), Some(file));
        }
        for name in ["column-7", "label-+1", "log-1-2", "label-0.bak", ""] {
            assert_eq!(DriveFile::parse(name.as_ref()), None, "{name}");
        }
    }
}
