//! Feature flags: what a program must know to read a pool, and to write it.
//!
//! A pool with no flag is of format version 1, and one with any is of version 2.

use std::ops::BitOr;

/// A set of flags. Their bits are part of the format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Features {
    pub to_read: u64,
    pub to_write: u64,
}

const fn to_read(bit: u32) -> Features {
    Features {
        to_read: 1 << bit,
        to_write: 0,
    }
}

const fn to_write(bit: u32) -> Features {
    Features {
        to_read: 0,
        to_write: 1 << bit,
    }
}

impl Features {
    /// Rows may have optional fields.
    pub const WIDE_ROWS: Features = to_read(0);
    /// The settings name a compression, and extents may be in zstd.
    pub const COMPRESSION: Features = to_read(1);
    /// A log may continue others, in place of a checkpoint.
    pub const CONTINUED_LOGS: Features = to_read(2);
    /// The pool may have snapshots, and tables of the old rows that they keep.
    pub const SNAPSHOTS: Features = to_read(3);
    /// New inodes get a birth time.
    pub const BIRTH_TIME: Features = to_write(0);
    /// A file may have dead extents beyond its end.
    pub const LAZY_TRUNCATE: Features = to_write(1);
    /// A group's sums may still be those of an earlier policy.
    pub const POLICY_CHANGE: Features = to_write(2);
    /// The counters name the jobs that the next mount goes on with, and the last scrub.
    pub const JOBS: Features = to_write(3);
    /// Blocks may have patches, groups covered columns, and lost drives a protection.
    pub const PATCHES: Features = to_write(4);
    /// Several extents may name the same bytes of a block.
    pub const SHARED_EXTENTS: Features = to_write(5);

    /// All that this program knows. A new pool has them, and so has one that is upgraded.
    pub const ALL: Features = Features::WIDE_ROWS
        .with(Features::COMPRESSION)
        .with(Features::CONTINUED_LOGS)
        .with(Features::BIRTH_TIME)
        .with(Features::LAZY_TRUNCATE)
        .with(Features::POLICY_CHANGE)
        .with(Features::JOBS)
        .with(Features::PATCHES)
        .with(Features::SNAPSHOTS)
        .with(Features::SHARED_EXTENTS);

    const fn with(self, other: Features) -> Features {
        Features {
            to_read: self.to_read | other.to_read,
            to_write: self.to_write | other.to_write,
        }
    }

    pub fn has(self, wanted: Features) -> bool {
        self | wanted == self
    }

    pub fn format_version(self) -> u32 {
        1 + u32::from(self != Features::default())
    }

    /// Why this program can't read a pool with these flags, if it can't.
    pub fn why_unreadable(self) -> Option<String> {
        unknown(self.to_read & !Features::ALL.to_read, "read")
    }

    /// Why this program must not write to a pool with these flags, if it must not.
    pub fn why_unwritable(self) -> Option<String> {
        unknown(self.to_write & !Features::ALL.to_write, "write")
    }
}

fn unknown(bits: u64, verb: &str) -> Option<String> {
    let set = (0..u64::BITS).filter(|bit| bits >> bit & 1 == 1);
    let numbers: Vec<String> = set.map(|bit| bit.to_string()).collect();
    let flags = match numbers.len() {
        0 => return None,
        1 => "flag",
        _ => "flags",
    };
    Some(format!(
        "this mendfs lacks feature {flags} {}, needed to {verb} the pool; upgrade mendfs",
        numbers.join(", ")
    ))
}

impl BitOr for Features {
    type Output = Features;

    fn bitor(self, other: Features) -> Features {
        self.with(other)
    }
}

impl FromIterator<Features> for Features {
    fn from_iter<I: IntoIterator<Item = Features>>(all: I) -> Features {
        all.into_iter().fold(Features::default(), Features::with)
    }
}
