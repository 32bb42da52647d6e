//! The pool's settings, which are one row.

use super::optional::Optional;
use super::schema::{Fields, Row, TableId, place_in};
use crate::coding::{Code, Compression, Mode, Redundancy, Scheme};
use crate::layout::pairing::SEGMENTS;
use crate::layout::policy::Policy;
use crate::layout::schedule::Schedule;
use crate::layout::width::{DEFAULT_MAX_WIDTH, Width};
use crate::wire::Writer;

/// A code is stored as its place here, so only ever append.
pub(super) const CODES: [Code; 2] = [Code::Rs, Code::Rdp];

/// A redundancy is stored as its place here, so that a row which states none has 2.
pub(super) const REDUNDANCIES: [Redundancy; 4] = [
    Redundancy::TWO,
    Redundancy::THREE,
    Redundancy::NONE,
    Redundancy::ONE,
];

/// A policy is stored as its place here.
const POLICIES: [Policy; 5] = [
    Policy::Adaptive,
    Policy::Paper,
    Policy::L,
    Policy::M,
    Policy::H,
];

fn to_number(compression: Compression) -> u64 {
    match compression {
        Compression::Lz4 => 0,
        Compression::Off => 1,
        Compression::Zstd { level } => 1 + u64::from(level),
    }
}

fn from_number(number: u8) -> Option<Compression> {
    match number {
        0 => Some(Compression::Lz4),
        1 => Some(Compression::Off),
        _ => Compression::zstd(number - 1),
    }
}

/// How new blocks and groups are made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    /// That of new groups.
    pub redundancy: Redundancy,
    /// What every group and the log have. It is lower than `redundancy` while that is being raised.
    pub least_redundancy: Redundancy,
    /// That of new groups, or with `has_auto_width` the most that they may have.
    pub width: usize,
    pub has_auto_width: bool,
    pub policy: Policy,
    pub code: Code,
    /// The size of a slot on a data drive.
    pub column_bytes: u64,
    /// The most file data in a block.
    pub block_bytes: usize,
    /// How far a log may outgrow twice its checkpoint.
    pub log_slack_bytes: u64,
    pub compression: Compression,
    /// Of all the compressions that the pool has had, the one that stores least.
    pub tightest: Compression,
    pub snapshots: Schedule,
}

impl Settings {
    pub const MAX_BLOCK_BYTES: usize = 4 << 20;

    /// The mode in which the pool holds most.
    pub fn densest_mode(&self) -> Mode {
        self.policy.fixed_mode().unwrap_or(Mode::H)
    }

    /// How a block of a new group is coded, if it has this width.
    pub fn scheme(&self, mode: Mode, width: usize) -> Option<Scheme> {
        Scheme::new(mode, self.code, self.redundancy, width)
    }

    /// The width of a group for which all of so many data drives have room.
    pub fn width_on(&self, drives: usize) -> usize {
        if self.has_auto_width {
            self.width.min(drives).max(self.redundancy.copies())
        } else {
            self.width
        }
    }

    /// An automatic width may be as great as the fixed one was, so that the pool holds no less.
    pub fn with_width(self, width: Width) -> Settings {
        let (width, has_auto_width) = match width {
            Width::Auto => (self.width.max(DEFAULT_MAX_WIDTH), true),
            Width::Fixed(width) => (width, false),
        };
        Settings {
            has_auto_width,
            ..self.at_width(width)
        }
    }

    pub fn with_compression(self, compression: Compression) -> Settings {
        Settings {
            compression,
            tightest: self.tightest.max(compression),
            ..self
        }
    }

    /// `None` if the policy is `paper`, and no block would fill a side of these columns.
    pub fn with_policy(self, policy: Policy) -> Option<Settings> {
        let side_bytes = self.column_bytes / (2 * SEGMENTS as u64);
        let fills_side = |scheme: Scheme| {
            side_bytes.is_multiple_of(4096)
                && scheme.max_payload(side_bytes) <= Settings::MAX_BLOCK_BYTES
        };
        let is_possible = policy != Policy::Paper
            || self.policy == Policy::Paper
            || self.scheme(Mode::H, self.width).is_some_and(fills_side);
        is_possible.then(|| Settings { policy, ..self }.at_width(self.width))
    }

    /// The settings for another width. Under `paper` a block fills one side of a
    /// segment, so the size of a block follows the width.
    fn at_width(self, width: usize) -> Settings {
        let side_bytes = self.column_bytes / (2 * SEGMENTS as u64);
        let block_bytes = match self.scheme(Mode::H, width) {
            Some(scheme) if self.policy == Policy::Paper => scheme.max_payload(side_bytes),
            _ => self.block_bytes,
        };
        Settings {
            width,
            block_bytes: block_bytes.min(Settings::MAX_BLOCK_BYTES),
            ..self
        }
    }
}

impl Row for Settings {
    const TABLE: TableId = TableId::Settings;

    fn write(&self, out: &mut Writer) {
        out.int(0_u8)
            .int(self.width as u64)
            .int(place_in(&POLICIES, self.policy));
        out.int(place_in(&CODES, self.code)).int(self.column_bytes);
        out.int(self.block_bytes as u64).int(self.log_slack_bytes);
    }

    fn write_optional(&self, out: &mut Optional<'_>) {
        let [hourly, daily, weekly, monthly, yearly] = self.snapshots.kept.map(u64::from);
        let [compression, tightest] = [self.compression, self.tightest].map(to_number);
        out.ints([
            compression,
            tightest,
            hourly,
            daily,
            weekly,
            monthly,
            yearly,
            place_in(&REDUNDANCIES, self.redundancy),
            place_in(&REDUNDANCIES, self.least_redundancy),
            self.has_auto_width.into(),
        ]);
    }

    fn read(fields: &mut Fields<'_>) -> Option<Settings> {
        fields.int::<u8>()?;
        let settings = Settings {
            width: fields.int()?,
            policy: fields.one_of(&POLICIES)?,
            code: fields.one_of(&CODES)?,
            column_bytes: fields.int().filter(|bytes| *bytes > 0)?,
            block_bytes: fields
                .int()
                .filter(|bytes| (1..=Settings::MAX_BLOCK_BYTES).contains(bytes))?,
            log_slack_bytes: fields.int()?,
            compression: from_number(fields.int()?)?,
            tightest: from_number(fields.int()?)?,
            snapshots: Schedule {
                kept: [
                    fields.int()?,
                    fields.int()?,
                    fields.int()?,
                    fields.int()?,
                    fields.int()?,
                ],
            },
            redundancy: fields.one_of(&REDUNDANCIES)?,
            least_redundancy: fields.one_of(&REDUNDANCIES)?,
            has_auto_width: fields.one_of(&[false, true])?,
        };
        let is_sound = settings.least_redundancy <= settings.redundancy
            && settings.scheme(Mode::H, settings.width).is_some();
        is_sound.then_some(settings)
    }
}
