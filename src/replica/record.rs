//! The records of a step's stream. docs/design.md has their format.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::description::{Description, Sum};
use super::standing::SnapshotInfo;
use crate::error::Error;
use crate::ids::{Ino, SnapshotUid};
use crate::meta::{Cursor, DatasetSettings};
use crate::pool::{Identity, copy_to_bytes};
use crate::wire::{Reader, Writer};

/// The error for a stream that no sound sender makes.
pub fn bad_stream(why: impl std::fmt::Display) -> Error {
    Error::Refused(format!(
        "the stream is bad: {why}; the replica's snapshots are as they were"
    ))
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Header {
    /// What a receiver must know besides this format. No such feature exists yet.
    pub needs: Vec<String>,
    pub source: Identity,
    pub snapshot: SnapshotInfo,
    /// The snapshot that the step starts from. With `None` it has the whole tree.
    pub base: Option<SnapshotUid>,
    /// The stream leaves out what comes before this place.
    pub cursor: Cursor,
    /// The last inode number that the source has given out.
    pub last_ino: u64,
    /// Each by its directory.
    pub datasets: Vec<(Ino, DatasetSettings)>,
}

/// What a range of a file becomes.
#[derive(Clone, Debug)]
pub enum Fill {
    Data(Bytes),
    Hole,
    /// The source couldn't read it.
    Lost,
    /// The bytes at a place in the base, or else at an earlier place of this step.
    Share {
        is_in_base: bool,
        from: Cursor,
    },
}

#[derive(Clone, Debug)]
pub enum Record {
    Begin(Box<Header>),
    Gone(Ino),
    /// Opens an inode. If it `is_new`, it keeps none of the data that its number had.
    Inode {
        description: Box<Description>,
        is_new: bool,
    },
    /// A range of the open inode, after those before.
    Range(Range<u64>, Fill),
    /// Closes the open inode, with the digest that the source's snapshot gives.
    Sum(Sum),
    End,
}

impl Record {
    pub fn write(&self, out: &mut Writer) {
        match self {
            Record::Begin(header) => {
                let json = serde_json::to_vec(header).expect("a header has only plain fields");
                out.int(0_u8).bytes(&json);
            }
            Record::Gone(ino) => _ = out.int(1_u8).int(ino.0),
            Record::Inode {
                description,
                is_new,
            } => description.write(out.int(2_u8).int(*is_new)),
            Record::Range(range, fill) => {
                out.int(3_u8).int(range.start).int(range.end - range.start);
                match fill {
                    Fill::Data(data) => out.int(0_u8).0.extend_from_slice(data),
                    Fill::Hole => _ = out.int(1_u8),
                    Fill::Lost => _ = out.int(2_u8),
                    Fill::Share { is_in_base, from } => {
                        out.int(3_u8)
                            .int(*is_in_base)
                            .int(from.ino.0)
                            .int(from.offset);
                    }
                }
            }
            Record::Sum(sum) => out.int(4_u8).0.extend_from_slice(sum),
            Record::End => _ = out.int(5_u8),
        }
    }

    /// `None` if the bytes aren't exactly one record.
    pub fn read(bytes: &[u8]) -> Option<Record> {
        let fields = &mut Reader(bytes);
        let record = match fields.int::<u8>()? {
            0 => Record::Begin(serde_json::from_slice(fields.bytes()?).ok()?),
            1 => Record::Gone(Ino(fields.int()?)),
            2 => Record::Inode {
                is_new: fields.int::<u8>()? == 1,
                description: Description::read(fields)?.into(),
            },
            3 => {
                let (start, len_bytes): (u64, usize) = (fields.int()?, fields.int()?);
                let fill = match fields.int::<u8>()? {
                    0 => Fill::Data(copy_to_bytes(fields.take(len_bytes)?)),
                    1 => Fill::Hole,
                    2 => Fill::Lost,
                    3 => Fill::Share {
                        is_in_base: fields.int::<u8>()? == 1,
                        from: Cursor {
                            ino: Ino(fields.int()?),
                            offset: fields.int()?,
                        },
                    },
                    _ => return None,
                };
                Record::Range(start..start.checked_add(len_bytes as u64)?, fill)
            }
            4 => Record::Sum(fields.take(size_of::<Sum>())?.try_into().ok()?),
            5 => Record::End,
            _ => return None,
        };
        fields.is_empty().then_some(record)
    }
}
