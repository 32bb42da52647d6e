//! How a dataset has its data stored, where that differs from the pool's way.

use crate::coding::{Compression, Mode};

const MODES: [Option<Mode>; 4] = [None, Some(Mode::L), Some(Mode::M), Some(Mode::H)];

/// `None` follows the pool's setting.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Style {
    pub compression: Option<Compression>,
    pub mode: Option<Mode>,
}

impl Style {
    pub(super) fn to_number(self) -> u64 {
        let compression = self.compression.map_or(0, |it| compression_number(it) + 1);
        compression << 2 | self.mode.map_or(0, |mode| mode.index() as u64 + 1)
    }

    pub(super) fn from_number(number: u8) -> Option<Style> {
        Some(Style {
            compression: match (number >> 2).checked_sub(1) {
                Some(number) => Some(compression_of(number)?),
                None => None,
            },
            mode: MODES[usize::from(number & 3)],
        })
    }
}

pub(super) fn compression_number(compression: Compression) -> u64 {
    match compression {
        Compression::Lz4 => 0,
        Compression::Off => 1,
        Compression::Zstd { level } => 1 + u64::from(level),
    }
}

pub(super) fn compression_of(number: u8) -> Option<Compression> {
    match number {
        0 => Some(Compression::Lz4),
        1 => Some(Compression::Off),
        _ => Compression::zstd(number - 1),
    }
}
