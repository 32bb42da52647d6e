//! The rows that say where bytes are: drives, groups and blocks.
//!
//! A mask has one bit for each column of a group.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::optional::Optional;
use super::schema::{Fields, Row, TableId, list, place_in};
use super::settings::{CODES, REDUNDANCIES};
use super::style::Style;
use super::{Coverage, Settings};
use crate::coding::{Code, Mode, Redundancy, Scheme};
use crate::drive::DiskIdentity;
use crate::ids::{BlockId, DriveId, GroupId};
use crate::layout::policy::Policy;
use crate::layout::safety::Exposure;
use crate::seal::KeyNumber;
use crate::wire::Writer;

// An enum is stored as its place in one of these lists: only ever append.
const MODES: [Mode; 3] = [Mode::L, Mode::M, Mode::H];
const COUNTED_IN: [Option<Mode>; 4] = [None, Some(Mode::L), Some(Mode::M), Some(Mode::H)];
const ROLES: [Role; 4] = [Role::Data, Role::P, Role::Q, Role::Cache];
pub(super) const PROTECTIONS: [Protection; 3] =
    [Protection::None, Protection::Begun, Protection::Done];
const KINDS: [GroupKind; 3] = [GroupKind::Data, GroupKind::Set, GroupKind::Buffer];
const CONDITIONS: [BlockCondition; 7] = [
    BlockCondition::None,
    BlockCondition::Worn,
    BlockCondition::Tiny,
    BlockCondition::Sparse,
    BlockCondition::Narrow,
    BlockCondition::Missing,
    BlockCondition::Lost,
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Data,
    /// With dedicated parity, the second last column of every group.
    P,
    /// With dedicated parity, the last column of every group.
    Q,
    Cache,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DriveRow {
    pub id: DriveId,
    /// Must equal the label's.
    pub token: u64,
    pub role: Role,
    /// `None` leaves the limit to the host filesystem.
    pub capacity_bytes: Option<u64>,
    pub read_errors: u64,
    pub write_errors: u64,
    pub checksum_errors: u64,
    /// Where it was last seen, by which a user may name it once it is lost.
    pub path: PathBuf,
    /// It was absent when all the other drives turned up elsewhere. They may be copies, and then
    /// its path leads to a drive of the original.
    pub is_path_foreign: bool,
    /// The disk that it was last seen on, by which its owner finds it once it is lost.
    pub disk: DiskIdentity,
    /// How many defects the disk's SMART had reported when its owner last cleared its errors.
    pub known_defects: u64,
    /// The drive and disk whose place it took as a spare, in words, until its owner clears that.
    pub replaced: Option<String>,
    /// Its share of its host's size, when it was last seen. 0 if that is unknown.
    pub size_bytes: u64,
}

/// What tells a drive from an older copy of itself. Kept in the counters table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DriveMarks {
    /// The epoch that its label was last given.
    pub epoch: u64,
    /// That of the tag which it was last given. An opening that was cut short raises only the
    /// epoch, so this still tells a copy that has been through one.
    pub tag_epoch: u64,
    /// It was found to lack data. The groups from this one on are yet to be checked.
    pub unchecked_from: Option<GroupId>,
    pub protection: Protection,
}

/// How far the pool has come in making itself safe without a drive that is down.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protection {
    #[default]
    None,
    Begun,
    /// The metadata has enough copies elsewhere too, so an opening doesn't count its loss.
    Done,
}

impl Row for DriveRow {
    const TABLE: TableId = TableId::Drives;

    fn write(&self, out: &mut Writer) {
        out.int(self.id.0)
            .int(self.token)
            .int(place_in(&ROLES, self.role));
        out.int(self.capacity_bytes.unwrap_or(0));
        out.int(self.read_errors)
            .int(self.write_errors)
            .int(self.checksum_errors);
        out.bytes(self.path.as_os_str().as_bytes());
    }

    fn write_optional(&self, out: &mut Optional<'_>) {
        out.ints([self.is_path_foreign.into(), self.known_defects]);
        let texts = [
            &self.disk.device,
            &self.disk.model,
            &self.disk.serial,
            &self.replaced,
        ];
        for (number, text) in (2..).zip(texts) {
            out.bytes(number, text.as_deref().unwrap_or_default().as_bytes());
        }
        out.int(6, self.size_bytes);
    }

    fn read(fields: &mut Fields<'_>) -> Option<DriveRow> {
        let text = |bytes: &[u8]| {
            (!bytes.is_empty())
                .then(|| String::from_utf8_lossy(bytes).replace(char::is_control, "?"))
        };
        Some(DriveRow {
            id: DriveId(fields.int()?),
            token: fields.int()?,
            role: fields.one_of(&ROLES)?,
            capacity_bytes: Some(fields.int()?).filter(|bytes| *bytes > 0),
            read_errors: fields.int()?,
            write_errors: fields.int()?,
            checksum_errors: fields.int()?,
            path: OsStr::from_bytes(fields.bytes()?).into(),
            is_path_foreign: fields.int::<u64>()? != 0,
            known_defects: fields.int()?,
            disk: DiskIdentity {
                device: text(fields.bytes()?),
                model: text(fields.bytes()?),
                serial: text(fields.bytes()?),
            },
            replaced: text(fields.bytes()?),
            size_bytes: fields.int()?,
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GroupKind {
    /// Blocks go wherever they fit best.
    Data,
    /// One set of segments under the `paper` policy.
    Set,
    /// A write buffer on cache drives.
    Buffer,
}

/// Sums over blocks. Each group keeps its own, so that mounting, allocating and
/// `status` never scan blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// Bytes taken in each column.
    pub used_bytes: u64,
    /// What `used_bytes` would be after compacting and re-encoding all that can be.
    pub min_bytes: u64,
    /// Bytes taken in all columns.
    pub raw_bytes: u64,
    /// File bytes that are still part of a file or a snapshot. Shared ones count once.
    pub live_bytes: u64,
    /// Compressed bytes, by mode.
    pub payload_bytes: [u64; 3],
    /// The part of those that datasets keep in their modes.
    pub pinned_bytes: [u64; 3],
}

impl Usage {
    /// Combines field by field.
    pub fn merge(&mut self, other: &Usage, combine: fn(u64, u64) -> u64) {
        self.used_bytes = combine(self.used_bytes, other.used_bytes);
        self.min_bytes = combine(self.min_bytes, other.min_bytes);
        self.raw_bytes = combine(self.raw_bytes, other.raw_bytes);
        self.live_bytes = combine(self.live_bytes, other.live_bytes);
        let mine = self.payload_bytes.iter_mut().chain(&mut self.pinned_bytes);
        for (mine, theirs) in mine.zip(other.payload_bytes.into_iter().chain(other.pinned_bytes)) {
            *mine = combine(*mine, theirs);
        }
    }

    /// The compressed bytes in each mode that the pool's policy may give another.
    pub fn unpinned_bytes(&self) -> [u64; 3] {
        [0, 1, 2].map(|mode| self.payload_bytes[mode].saturating_sub(self.pinned_bytes[mode]))
    }
}

/// The file that holds the patches for one column of a group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PatchFile {
    pub column: usize,
    /// The drive that it is on.
    pub home: DriveId,
    pub len_bytes: u64,
    /// How many blocks have a patch in it. It goes with the last.
    pub blocks: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Group {
    pub id: GroupId,
    pub kind: GroupKind,
    /// Which set or buffer it is.
    pub number: u64,
    pub code: Code,
    pub redundancy: Redundancy,
    pub column_bytes: u64,
    /// Columns that are yet to be rebuilt on a replacement drive.
    pub missing: u32,
    pub usage: Usage,
    /// The drive of each column.
    pub drives: Vec<DriveId>,
    /// The mode that `usage.min_bytes` assumes, if the policy has changed since and the
    /// group is yet to be counted again.
    pub counted_in: Option<Mode>,
    /// Columns whose loss costs no safety: each block skips them, or has a patch for them.
    pub covered: u32,
    pub patches: Option<PatchFile>,
}

impl Group {
    /// Whether each column is a whole copy.
    pub fn is_mirror(&self) -> bool {
        self.drives.len() <= self.redundancy.copies()
    }

    /// How a block is coded that uses so many of its columns.
    pub fn scheme(&self, mode: Mode, width: usize) -> Option<Scheme> {
        Scheme::new(mode, self.code, self.redundancy, width)
    }

    /// The mask of the column that has a file of patches, if any has.
    pub fn with_patch_file(&self) -> u32 {
        self.patches.map_or(0, |file| 1 << file.column)
    }

    /// The mask of the column whose patches count. Those of a column that isn't covered are
    /// only a last resort: their home was replaced, or newer blocks have none.
    pub fn patched(&self) -> u32 {
        self.with_patch_file() & self.covered
    }

    /// The missing columns that no patches stand in for.
    pub fn to_rebuild(&self) -> u32 {
        self.missing & !self.patched()
    }

    /// The drive of the patches that count.
    pub fn patch_home(&self) -> Option<DriveId> {
        Some(self.patches.filter(|_| self.patched() != 0)?.home)
    }

    /// What it lacks while the drives that pass a test give nothing.
    pub fn exposure(&self, is_absent: impl Fn(DriveId) -> bool) -> Exposure {
        let absent_home = self.patch_home().filter(|home| is_absent(*home));
        Exposure {
            redundancy: self.redundancy,
            absent: self.columns_where(is_absent),
            missing: self.missing,
            covered: self.covered,
            patched: self.patched(),
            absent_home: absent_home.map(|home| self.columns_where(|drive| drive == home)),
            ..Exposure::default()
        }
    }

    /// Whether it is still as an earlier policy than this one had it.
    pub fn awaits_recount(&self, policy: Policy) -> bool {
        self.counted_in.is_some() || (self.kind == GroupKind::Set && policy != Policy::Paper)
    }

    /// Whether a column may move to a drive. No other may join the patches, which it might
    /// be too near round the ring.
    pub fn may_move(&self, column: usize, to: DriveId) -> bool {
        !self.drives.contains(&to)
            && (self.patch_home() != Some(to) || self.patched() == 1 << column)
    }

    pub fn all_columns(&self) -> u32 {
        u32::MAX >> (32 - self.drives.len())
    }

    /// The mask of the columns whose drive passes a test.
    pub fn columns_where(&self, test: impl Fn(DriveId) -> bool) -> u32 {
        let columns = self.drives.iter().enumerate();
        columns.fold(0, |mask, (index, drive)| {
            mask | u32::from(test(*drive)) << index
        })
    }

    /// The index and the drive of each column in a mask.
    pub fn columns_in(&self, mask: u32) -> impl Iterator<Item = (usize, DriveId)> {
        let columns = self.drives.iter().copied().enumerate();
        columns.filter(move |(index, _)| mask >> index & 1 == 1)
    }
}

impl Row for Group {
    const TABLE: TableId = TableId::Groups;

    fn write(&self, out: &mut Writer) {
        out.int(self.id.0)
            .int(place_in(&KINDS, self.kind))
            .int(self.number);
        out.int(place_in(&CODES, self.code))
            .int(self.column_bytes)
            .int(self.missing);
        let (usage, [l, m, h]) = (self.usage, self.usage.payload_bytes);
        out.int(usage.used_bytes)
            .int(usage.min_bytes)
            .int(usage.raw_bytes);
        out.int(usage.live_bytes).int(l).int(m).int(h);
        let mut drives = Writer::default();
        for drive in &self.drives {
            drives.int(drive.0);
        }
        out.bytes(&drives.0);
    }

    fn write_optional(&self, out: &mut Optional<'_>) {
        let [column, home, len_bytes, blocks] = self.patches.map_or([0; 4], |file| {
            [
                file.column as u64 + 1,
                file.home.0.into(),
                file.len_bytes,
                file.blocks,
            ]
        });
        let counted_in = place_in(&COUNTED_IN, self.counted_in);
        out.ints(
            [
                counted_in,
                self.covered.into(),
                column,
                home,
                len_bytes,
                blocks,
                place_in(&REDUNDANCIES, self.redundancy),
            ]
            .into_iter()
            .chain(self.usage.pinned_bytes),
        );
    }

    fn read(fields: &mut Fields<'_>) -> Option<Group> {
        let mut group = Group {
            id: GroupId(fields.int()?),
            kind: fields.one_of(&KINDS)?,
            number: fields.int()?,
            code: fields.one_of(&CODES)?,
            redundancy: Redundancy::default(),
            column_bytes: fields.int()?,
            missing: fields.int()?,
            usage: Usage {
                used_bytes: fields.int()?,
                min_bytes: fields.int()?,
                raw_bytes: fields.int()?,
                live_bytes: fields.int()?,
                payload_bytes: [fields.int()?, fields.int()?, fields.int()?],
                pinned_bytes: [0; 3],
            },
            drives: list(fields.bytes()?, |drive| drive.int().map(DriveId))?,
            counted_in: fields.one_of(&COUNTED_IN)?,
            covered: fields.int()?,
            patches: None,
        };
        let (patched, home): (usize, DriveId) = (fields.int()?, DriveId(fields.int()?));
        let (len_bytes, blocks): (u64, u64) = (fields.int()?, fields.int()?);
        group.patches = patched.checked_sub(1).map(|column| PatchFile {
            column,
            home,
            len_bytes,
            blocks,
        });
        group.redundancy = fields.one_of(&REDUNDANCIES)?;
        group.usage.pinned_bytes = [fields.int()?, fields.int()?, fields.int()?];
        let is_sound = patched <= group.drives.len()
            && len_bytes <= group.column_bytes
            && group.scheme(Mode::H, group.drives.len()).is_some();
        is_sound.then_some(group)
    }
}

/// What is most amiss with a block. It is indexed, so upkeep finds its work at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BlockCondition {
    None,
    /// Partly dead: worth compacting only when space is short.
    Worn,
    /// Mostly padding: worth merging with others.
    Tiny,
    /// Dead enough to be worth compacting.
    Sparse,
    /// Written around a lost drive, so it leaves a column unused.
    Narrow,
    /// A column is known not to hold it.
    Missing,
    /// Beyond repair when last read.
    Lost,
}

impl BlockCondition {
    pub(super) fn stored(self) -> u64 {
        place_in(&CONDITIONS, self)
    }
}

/// A block's part of its group's [`PatchFile`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Patch {
    pub position: u64,
    /// Of its mixed symbol. Zero if it is a copy of the column.
    pub checksum: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Block {
    pub id: BlockId,
    pub group: GroupId,
    /// Where its stripe starts, in every column.
    pub position: u64,
    pub mode: Mode,
    /// Columns that it doesn't use. Its width is the number of the others.
    pub skipped: u32,
    /// Columns that it uses, but that don't hold it.
    pub missing: u32,
    /// The length of its frames as stored.
    pub payload_bytes: usize,
    /// The length of its frames as file data.
    pub logical_bytes: u64,
    /// How much of that extents still name. A block goes when this reaches zero.
    pub live_bytes: u64,
    /// See [`Coverage`]. Between commits only the sum of this and `live_bytes` is exact.
    pub overlap_bytes: u64,
    pub held_bytes: u64,
    pub condition: BlockCondition,
    /// One for each symbol.
    pub checksums: Vec<u64>,
    pub patch: Option<Patch>,
    /// That of the files which it was written for.
    pub style: Style,
    /// The master key that its frames are sealed with.
    pub key: KeyNumber,
}

impl Block {
    /// Whether it has the mode that its dataset wants, and so keeps that.
    pub fn is_pinned(&self) -> bool {
        self.style.mode == Some(self.mode)
    }

    /// What it lacks, given what its group does.
    pub fn exposure(&self, group: Exposure) -> Exposure {
        Exposure {
            damaged: self.missing,
            skipped: self.skipped,
            ..group
        }
    }

    pub fn coverage(&self) -> Coverage {
        Coverage {
            live_bytes: self.live_bytes,
            overlap_bytes: self.overlap_bytes,
            held_bytes: self.held_bytes,
        }
    }

    /// Whether enough of it is dead for compaction to gain anything.
    pub fn is_worn(&self) -> bool {
        self.live_bytes * 64 < self.logical_bytes * 63
    }

    /// About what so many of its file bytes take as they are stored.
    pub fn as_stored(&self, len_bytes: u64) -> u64 {
        (self.payload_bytes as u64).saturating_mul(len_bytes) / self.logical_bytes
    }
}

impl Row for Block {
    const TABLE: TableId = TableId::Blocks;

    fn write(&self, out: &mut Writer) {
        out.int(self.id.0).int(self.group.0).int(self.position);
        out.int(place_in(&MODES, self.mode))
            .int(self.skipped)
            .int(self.missing);
        out.int(self.payload_bytes as u64)
            .int(self.logical_bytes)
            .int(self.live_bytes);
        out.int(self.condition.stored())
            .int(self.checksums.len() as u64 * 8);
        for checksum in &self.checksums {
            out.word(*checksum);
        }
    }

    fn write_optional(&self, out: &mut Optional<'_>) {
        let [at, checksum] = self
            .patch
            .map_or([0; 2], |patch| [patch.position + 1, patch.checksum]);
        out.ints([
            at,
            checksum,
            self.overlap_bytes,
            self.held_bytes,
            self.style.to_number(),
            self.key.into(),
        ]);
    }

    fn read(fields: &mut Fields<'_>) -> Option<Block> {
        Some(Block {
            id: BlockId(fields.int()?),
            group: GroupId(fields.int()?),
            position: fields.int()?,
            mode: fields.one_of(&MODES)?,
            skipped: fields.int()?,
            missing: fields.int()?,
            payload_bytes: fields
                .int()
                .filter(|bytes| (1..=Settings::MAX_BLOCK_BYTES).contains(bytes))?,
            logical_bytes: fields.int().filter(|bytes| *bytes > 0)?,
            live_bytes: fields.int()?,
            condition: fields.one_of(&CONDITIONS)?,
            checksums: list(fields.bytes()?, |checksum| checksum.word())?,
            patch: match (fields.int::<u32>()?, fields.int()?) {
                (0, _) => None,
                (at, checksum) => Some(Patch {
                    position: u64::from(at - 1),
                    checksum,
                }),
            },
            overlap_bytes: fields.int()?,
            held_bytes: fields.int()?,
            style: Style::from_number(fields.int()?)?,
            key: fields.int()?,
        })
    }
}
