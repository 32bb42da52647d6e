//! How frames are compressed: the pool's setting, and the codecs behind it.

use std::cell::RefCell;
use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use zstd::bulk::{Compressor, Decompressor};

const ZSTD_LEVELS: RangeInclusive<u8> = 1..=22;
const DEFAULT_ZSTD_LEVEL: u8 = 3;

/// What new frames go through. A later one in this order usually stores less.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub enum Compression {
    Off,
    #[default]
    Lz4,
    Zstd {
        level: u8,
    },
}

/// What a frame that isn't raw is unpacked with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Codec {
    Lz4,
    Zstd,
}

thread_local! {
    // A context is made on first use, and is dear enough to keep.
    static COMPRESSOR: RefCell<Compressor<'static>> = RefCell::default();
    static DECOMPRESSOR: RefCell<Decompressor<'static>> = RefCell::default();
}

impl Compression {
    /// `None` if zstd has no such level.
    pub fn zstd(level: u8) -> Option<Compression> {
        ZSTD_LEVELS
            .contains(&level)
            .then_some(Compression::Zstd { level })
    }

    pub fn codec(self) -> Codec {
        match self {
            Compression::Off | Compression::Lz4 => Codec::Lz4,
            Compression::Zstd { .. } => Codec::Zstd,
        }
    }

    /// Returns the length written to `out`. `None` if it is off, or `out` is too short.
    pub(super) fn compress(self, raw: &[u8], out: &mut [u8]) -> Option<usize> {
        match self {
            Compression::Off => None,
            Compression::Lz4 => lz4_flex::block::compress_into(raw, out).ok(),
            Compression::Zstd { level } => COMPRESSOR.with_borrow_mut(|zstd| {
                zstd.set_compression_level(level.into()).ok()?;
                zstd.compress_to_buffer(raw, out).ok()
            }),
        }
    }
}

impl Codec {
    /// Returns the length written to `out`. Both codecs use `out` as their window, so no
    /// input can make them take more memory or give more bytes.
    pub(super) fn decompress(self, stored: &[u8], out: &mut [u8]) -> Option<usize> {
        match self {
            Codec::Lz4 => lz4_flex::block::decompress_into(stored, out).ok(),
            Codec::Zstd => {
                DECOMPRESSOR.with_borrow_mut(|zstd| zstd.decompress_to_buffer(stored, out).ok())
            }
        }
    }
}

impl fmt::Display for Compression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Compression::Off => f.pad("off"),
            Compression::Lz4 => f.pad("lz4"),
            Compression::Zstd {
                level: DEFAULT_ZSTD_LEVEL,
            } => f.pad("zstd"),
            Compression::Zstd { level } => f.pad(&format!("zstd:{level}")),
        }
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadCompression {
    #[error("{0:?} is not a compression; use lz4, zstd, zstd:LEVEL or off")]
    Name(String),
    #[error("{0:?} is not a zstd level; use a whole number from 1 to 22")]
    Level(String),
}

impl FromStr for Compression {
    type Err = BadCompression;

    fn from_str(text: &str) -> Result<Compression, BadCompression> {
        match text.trim().to_ascii_lowercase().as_str() {
            "off" => Ok(Compression::Off),
            "lz4" => Ok(Compression::Lz4),
            "zstd" => Ok(Compression::Zstd {
                level: DEFAULT_ZSTD_LEVEL,
            }),
            other => {
                let level = other.strip_prefix("zstd:");
                let level = level.ok_or_else(|| BadCompression::Name(text.to_owned()))?;
                level
                    .parse()
                    .ok()
                    .and_then(Compression::zstd)
                    .ok_or_else(|| BadCompression::Level(level.to_owned()))
            }
        }
    }
}

impl From<Compression> for String {
    fn from(compression: Compression) -> String {
        compression.to_string()
    }
}

impl TryFrom<String> for Compression {
    type Error = BadCompression;

    fn try_from(text: String) -> Result<Compression, BadCompression> {
        text.parse()
    }
}
