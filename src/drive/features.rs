//! Feature flags: what a program must know to read a pool, and to write it.
//!
//! A pool with no flag is of format version 1, and one with any is of version 2. Every writable
//! opening gives a pool the flags of [`Features::EVERY_POOL`], so no code that writes asks for them.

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
    /// The flags that came with format version 2. docs/design.md says what each stands for.
    const VERSION_2: Features = Features {
        to_read: 0b1111,
        to_write: 0b11_1111,
    };
    /// Rows may have optional fields that are numbered, and that hold bytes.
    const NUMBERED_FIELDS: Features = to_read(4);
    /// Groups may have any redundancy and width, and a mirror's blocks have a single checksum.
    const LEVELS: Features = to_read(5);
    /// There may be datasets, rows that no snapshot has, and reserved ranges.
    const DATASETS: Features = to_read(6);
    /// The label is followed by a key block, and the log and the frames may be sealed.
    pub const ENCRYPTED: Features = to_read(7);
    /// The pool may be a replica, and have peers and lost extents.
    pub const REPLICATION: Features = to_read(8);
    /// Epochs have tags, which a program must keep up if it writes.
    const TAGS: Features = to_write(6);
    /// Data drives may hold mirrors of the log, which a program must keep up if it writes.
    const MIRRORS: Features = to_write(7);

    /// The flags of a new pool, and of any other once it has been opened for writing.
    pub const EVERY_POOL: Features = Features::VERSION_2
        .with(Features::NUMBERED_FIELDS)
        .with(Features::LEVELS)
        .with(Features::DATASETS)
        .with(Features::TAGS)
        .with(Features::MIRRORS);

    /// All that this program knows. A flag that only some pools get is added here alone.
    const KNOWN: Features = Features::EVERY_POOL
        .with(Features::ENCRYPTED)
        .with(Features::REPLICATION);

    const fn with(self, other: Features) -> Features {
        Features {
            to_read: self.to_read | other.to_read,
            to_write: self.to_write | other.to_write,
        }
    }

    pub fn encrypted_if(self, is_encrypted: bool) -> Features {
        let bit = Features::ENCRYPTED.to_read;
        Features {
            to_read: self.to_read & !bit | (bit * u64::from(is_encrypted)),
            ..self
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
        unknown(self.to_read & !Features::KNOWN.to_read, "read")
    }

    /// Why this program must not write to a pool with these flags, if it must not.
    pub fn why_unwritable(self) -> Option<String> {
        unknown(self.to_write & !Features::KNOWN.to_write, "write")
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
