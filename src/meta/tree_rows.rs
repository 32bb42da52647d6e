//! The rows that describe the tree: inodes, directory entries and xattrs.

use rustix::fs::FileType;

use super::inode::{Inode, NANOS_PER_SECOND, Time, Treatment};
use super::optional::Optional;
use super::schema::{Fields, Life, Row, TableId};
use super::style::Style;
use crate::ids::{DatasetId, Ino, SnapshotId};
use crate::wire::Writer;

pub const MAX_NAME_BYTES: usize = 255;
/// The most that the values of one inode's xattrs may add up to. Earlier releases had no limit.
pub const MAX_XATTRS_BYTES: usize = 4 << 20;

fn read_time(fields: &mut Fields<'_>) -> Option<Time> {
    Some(Time {
        seconds: fields.int::<u64>()? as i64,
        nanos: fields.int().filter(|nanos| *nanos < NANOS_PER_SECOND)?,
    })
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
        let Treatment {
            dataset,
            skips_snapshots,
            style,
        } = self.treatment;
        out.ints([
            nanos,
            seconds,
            self.is_truncating.into(),
            0,
            dataset.0,
            style.to_number() << 1 | u64::from(skips_snapshots),
            self.reserved_bytes,
        ]);
    }

    fn life(&self) -> Option<Life> {
        self.is_hidden.then_some(Life::HIDDEN)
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
            atime: read_time(fields)?,
            mtime: read_time(fields)?,
            ctime: read_time(fields)?,
            target: fields.bytes()?.to_vec(),
            ..Inode::default()
        };
        let (nanos, seconds): (u32, u64) = (fields.int()?, fields.int()?);
        let btime = nanos.checked_sub(1).map(|nanos| Time {
            seconds: seconds as i64 ^ inode.atime.seconds,
            nanos: nanos ^ inode.atime.nanos,
        });
        let (is_truncating, born) = (fields.one_of(&[false, true])?, SnapshotId(fields.int()?));
        let (dataset, treatment): (DatasetId, u8) = (DatasetId(fields.int()?), fields.int()?);
        btime
            .is_none_or(|time| time.nanos < NANOS_PER_SECOND)
            .then_some(Inode {
                btime,
                is_truncating,
                is_hidden: born == SnapshotId::NEVER,
                treatment: Treatment {
                    dataset,
                    skips_snapshots: treatment & 1 == 1,
                    style: Style::from_number(treatment >> 1)?,
                },
                reserved_bytes: fields.int()?,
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

/// An entry or an xattr that no snapshot is to have. It is only ever written.
pub struct Hidden<'a, R>(pub &'a R);

impl<R: Row> Row for Hidden<'_, R> {
    const TABLE: TableId = R::TABLE;

    fn write(&self, out: &mut Writer) {
        self.0.write(out);
    }

    fn life(&self) -> Option<Life> {
        Some(Life::HIDDEN)
    }

    fn read(_: &mut Fields<'_>) -> Option<Self> {
        None
    }
}
