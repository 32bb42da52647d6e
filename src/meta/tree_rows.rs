//! The rows that describe the tree: inodes, directory entries and xattrs.

use std::time::{Duration, SystemTime};

use rustix::fs::FileType;

use super::optional::Optional;
use super::schema::{Fields, Row, TableId};
use crate::ids::Ino;
use crate::wire::Writer;

pub const MAX_NAME_BYTES: usize = 255;
/// The most that the values of one inode's xattrs may add up to. Earlier releases had no limit.
pub const MAX_XATTRS_BYTES: usize = 4 << 20;
const NANOS_PER_SECOND: u32 = 1_000_000_000;

/// A timestamp as in `struct timespec`: `nanos` counts forward, also before 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time {
    pub seconds: i64,
    pub nanos: u32,
}

impl Time {
    /// Whole seconds since 1970, or 0 for an earlier time.
    pub fn since_1970(self) -> u64 {
        self.seconds.max(0) as u64
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Time {
        let nanos: i128 = match time.duration_since(SystemTime::UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Time {
            seconds: nanos.div_euclid(NANOS_PER_SECOND.into()) as i64,
            nanos: nanos.rem_euclid(NANOS_PER_SECOND.into()) as u32,
        }
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> SystemTime {
        let seconds = Duration::from_secs(time.seconds.unsigned_abs());
        let whole = if time.seconds < 0 {
            SystemTime::UNIX_EPOCH - seconds
        } else {
            SystemTime::UNIX_EPOCH + seconds
        };
        whole + Duration::from_nanos(time.nanos.into())
    }
}

impl Time {
    fn read(fields: &mut Fields<'_>) -> Option<Time> {
        Some(Time {
            seconds: fields.int::<u64>()? as i64,
            nanos: fields.int().filter(|nanos| *nanos < NANOS_PER_SECOND)?,
        })
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Inode {
    pub ino: Ino,
    /// The type and permission bits, as in `st_mode`.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    /// Zero for an inode that has no name, such as a file that was unlinked while open.
    pub nlink: u32,
    pub rdev: u32,
    pub size_bytes: u64,
    /// The bytes that aren't holes.
    pub allocated_bytes: u64,
    /// The directory of its latest name: `..` for a directory, a hint otherwise.
    pub parent: Ino,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
    /// Where a symlink points.
    pub target: Vec<u8>,
    /// When it was made. `None` if that was under format version 1.
    pub btime: Option<Time>,
    /// It was truncated, and the data beyond its end is yet to be freed. That data is
    /// dead, and still counts in `allocated_bytes`.
    pub is_truncating: bool,
}

impl Inode {
    pub fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.mode)
    }

    pub fn is_directory(&self) -> bool {
        self.kind() == FileType::Directory
    }
}

impl Row for Inode {
    const TABLE: TableId = TableId::Inodes;

    fn as_inode(&self) -> Option<&Inode> {
        Some(self)
    }

    fn write(&self, out: &mut Writer) {
        out.int(self.ino.0)
            .int(self.mode)
            .int(self.uid)
            .int(self.gid);
        out.int(self.nlink).int(self.rdev).int(self.size_bytes);
        out.int(self.allocated_bytes).int(self.parent.0);
        for time in [self.atime, self.mtime, self.ctime] {
            out.int(time.seconds as u64).int(time.nanos);
        }
        out.bytes(&self.target);
    }

    /// Most files keep the `atime` that they were made with, so the birth time is stored as
    /// its difference from that.
    fn write_optional(&self, out: &mut Optional<'_>) {
        let [nanos, seconds] = self.btime.map_or([0, 0], |btime| {
            let nanos = btime.nanos ^ self.atime.nanos;
            [
                u64::from(nanos) + 1,
                (btime.seconds ^ self.atime.seconds) as u64,
            ]
        });
        out.ints([nanos, seconds, self.is_truncating.into()]);
    }

    fn read(fields: &mut Fields<'_>) -> Option<Inode> {
        let inode = Inode {
            ino: Ino(fields.int()?),
            mode: fields.int()?,
            uid: fields.int()?,
            gid: fields.int()?,
            nlink: fields.int()?,
            rdev: fields.int()?,
            size_bytes: fields.int()?,
            allocated_bytes: fields.int()?,
            parent: Ino(fields.int()?),
            atime: Time::read(fields)?,
            mtime: Time::read(fields)?,
            ctime: Time::read(fields)?,
            target: fields.bytes()?.to_vec(),
            ..Inode::default()
        };
        let (nanos, seconds): (u32, u64) = (fields.int()?, fields.int()?);
        let btime = nanos.checked_sub(1).map(|nanos| Time {
            seconds: seconds as i64 ^ inode.atime.seconds,
            nanos: nanos ^ inode.atime.nanos,
        });
        btime
            .is_none_or(|time| time.nanos < NANOS_PER_SECOND)
            .then_some(Inode {
                btime,
                is_truncating: fields.one_of(&[false, true])?,
                ..inode
            })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub parent: Ino,
    /// Its place in a listing. Never changed or reused, so a listing can resume.
    pub cookie: u64,
    pub ino: Ino,
    pub kind: FileType,
    pub name: Vec<u8>,
}

impl Row for Entry {
    const TABLE: TableId = TableId::Entries;

    fn write(&self, out: &mut Writer) {
        out.int(self.parent.0).int(self.cookie).int(self.ino.0);
        out.int(self.kind.as_raw_mode() >> 12).bytes(&self.name);
    }

    fn read(fields: &mut Fields<'_>) -> Option<Entry> {
        Some(Entry {
            parent: Ino(fields.int()?),
            cookie: fields.int()?,
            ino: Ino(fields.int()?),
            kind: FileType::from_raw_mode(u32::from(fields.int::<u8>()?) << 12),
            name: fields.bytes()?.to_vec(),
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Xattr {
    pub ino: Ino,
    pub name: Vec<u8>,
    pub value: Vec<u8>,
}

impl Row for Xattr {
    const TABLE: TableId = TableId::Xattrs;

    fn write(&self, out: &mut Writer) {
        out.int(self.ino.0).bytes(&self.name).bytes(&self.value);
    }

    fn read(fields: &mut Fields<'_>) -> Option<Xattr> {
        Some(Xattr {
            ino: Ino(fields.int()?),
            name: fields.bytes()?.to_vec(),
            value: fields.bytes()?.to_vec(),
        })
    }
}
