//! The label, which is a drive's identity.
//!
//! It lives in two files that are written one after the other, so a crash tears
//! at most one. Each file holds it twice, so scattered rot rarely takes all four.

use std::io;

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::{DriveFile, DriveHandle, Features, Generation, PoolName};
use crate::ids::{DriveId, PoolId};
use crate::seal::{Key, KeyBlock};
use crate::wire::{Reader, Writer};

/// The newest format that this program knows.
pub const FORMAT_VERSION: u32 = 2;

const MAGIC: u64 = u64::from_le_bytes(*b"mendfs\0\0");
const COPY_BYTES: usize = 512;
/// A file is padded to a whole page: the host would have to read the rest of the page
/// to write less, and so couldn't mend a bad sector.
const FILE_BYTES: usize = 4096;
const CHECKED_BYTES: usize = COPY_BYTES - 8;

/// Names one epoch of one history. Two copies of a pool count their epochs alike, but each draws
/// its own random numbers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Tag {
    pub epoch: u64,
    pub random: u64,
    /// When the epoch began, in seconds since 1970. It is only for messages.
    pub seconds: u64,
}

impl Tag {
    /// That of a drive which is new, or was last written by a release without tags.
    pub const NONE: Tag = Tag {
        epoch: 0,
        random: 0,
        seconds: 0,
    };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    pub pool: PoolId,
    pub drive: DriveId,
    /// Tells this drive from one that it replaced, or that replaced it.
    pub token: u64,
    /// The newest writable opening that this drive took part in.
    pub epoch: u64,
    /// A log that was whole. Any older one is stale.
    pub floor: Generation,
    pub features: Features,
    /// A copy of the metadata's, so that a scan needn't read that.
    pub name: Option<PoolName>,
    /// The last epoch that this drive knows to have been committed.
    pub tag: Tag,
    /// Seals the pool's files in the state directory. The labels of earlier releases have none.
    pub state_key: Option<Key>,
    /// An encrypted pool has these instead. They follow the label's two copies in each file.
    pub keys: Option<KeyBlock>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BadLabel {
    Garbage,
    NewerFormat(u32),
}

impl Label {
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Writer::default();
        out.word(MAGIC).word(self.features.format_version().into());
        out.word(self.pool.0 as u64)
            .word((self.pool.0 >> 64) as u64);
        out.word(self.drive.0.into())
            .word(self.token)
            .word(self.epoch);
        out.word(self.floor.epoch)
            .word(self.floor.number)
            .word(self.floor.nonce.into());
        out.word(self.features.to_read).word(self.features.to_write);
        out.0.extend(PoolName::encode(self.name));
        out.word(self.tag.epoch)
            .word(self.tag.random)
            .word(self.tag.seconds);
        out.0.extend(self.state_key.iter().flat_map(|key| key.0));
        out.0.resize(CHECKED_BYTES, 0);
        out.word(XxHash3_64::oneshot(&out.0));
        out.0
    }

    pub fn decode(bytes: &[u8]) -> Result<Label, BadLabel> {
        let (body, sum) = bytes
            .split_at_checked(CHECKED_BYTES)
            .ok_or(BadLabel::Garbage)?;
        let mut fields = Reader(body);
        if Reader(sum).word() != Some(XxHash3_64::oneshot(body)) || fields.word() != Some(MAGIC) {
            return Err(BadLabel::Garbage);
        }
        match fields
            .word()
            .and_then(|version| u32::try_from(version).ok())
        {
            Some(1..=FORMAT_VERSION) => Label::decode_fields(fields).ok_or(BadLabel::Garbage),
            Some(version) if version > FORMAT_VERSION => Err(BadLabel::NewerFormat(version)),
            _ => Err(BadLabel::Garbage),
        }
    }

    fn decode_fields(mut fields: Reader<'_>) -> Option<Label> {
        Some(Label {
            pool: PoolId(u128::from(fields.word()?) | u128::from(fields.word()?) << 64),
            drive: DriveId(fields.word()?.try_into().ok()?),
            token: fields.word()?,
            epoch: fields.word().filter(|epoch| *epoch < u64::MAX / 2)?,
            floor: Generation {
                epoch: fields.word()?,
                number: fields.word()?,
                nonce: fields.word()?.try_into().ok()?,
            },
            features: Features {
                to_read: fields.word()?,
                to_write: fields.word()?,
            },
            name: PoolName::decode(fields.take(PoolName::MAX_BYTES)?),
            tag: Tag {
                epoch: fields.word().filter(|epoch| *epoch < u64::MAX / 2)?,
                random: fields.word()?,
                seconds: fields.word()?,
            },
            keys: None,
            state_key: Some(Key(fields.take(Key::BYTES)?.try_into().ok()?))
                .filter(|key| key.0 != [0; Key::BYTES]),
        })
    }

    /// The newest good copy with the flags of them all, and whether all copies are good.
    pub fn read(drive: &DriveHandle) -> Result<(Label, bool), BadLabel> {
        let mut good: Vec<Label> = Vec::new();
        for (copy, offset) in [(0, 0), (0, COPY_BYTES), (1, 0), (1, COPY_BYTES)] {
            let mut bytes = [0; COPY_BYTES];
            if drive
                .read(DriveFile::Label(copy), offset as u64, &mut bytes)
                .is_ok()
            {
                match Label::decode(&bytes) {
                    Ok(label) => good.push(label),
                    Err(BadLabel::Garbage) => {}
                    Err(newer) => return Err(newer),
                }
            }
        }
        let newest = good
            .iter()
            .max_by_key(|label| (label.epoch, label.tag, label.floor));
        let is_encrypted = good.iter().any(|it| it.features.has(Features::ENCRYPTED));
        let blocks = [0, 1].map(|copy| is_encrypted.then(|| read_keys(drive, copy)).flatten());
        let label = Label {
            keys: blocks.iter().flatten().max_by_key(|it| it.0).map(|it| it.1),
            features: good.iter().map(|label| label.features).collect(),
            ..*newest.ok_or(BadLabel::Garbage)?
        };
        Ok((
            label,
            good.len() == 4 && !(is_encrypted && blocks.contains(&None)),
        ))
    }

    /// Durable once it returns.
    pub fn write(&self, drive: &DriveHandle) -> io::Result<()> {
        let rest: [u8; FILE_BYTES - 2 * COPY_BYTES] = self.keys.map_or([0; _], |block| block.0);
        let bytes = self.encode();
        // If only the first file is good, writing it first could leave neither.
        drive.drive.evict(DriveFile::Label(0));
        let mut first = [0; COPY_BYTES];
        let has_its_keys =
            |it: Label| !it.features.has(Features::ENCRYPTED) || read_keys(drive, 0).is_some();
        let first_is_good = drive.read(DriveFile::Label(0), 0, &mut first).is_ok()
            && Label::decode(&first).is_ok_and(has_its_keys);
        for copy in if first_is_good { [1, 0] } else { [0, 1] } {
            drive.write(DriveFile::Label(copy), 0, &[&bytes, &bytes, &rest])?;
            drive.sync(DriveFile::Label(copy))?;
        }
        Ok(())
    }
}

/// The key block in one of a label's files, and its serial number, if it is whole.
fn read_keys(drive: &DriveHandle, copy: u8) -> Option<(u64, KeyBlock)> {
    let mut block = KeyBlock([0; _]);
    drive
        .read(DriveFile::Label(copy), 2 * COPY_BYTES as u64, &mut block.0)
        .ok()?;
    Some((block.decode()?.serial, block))
}
