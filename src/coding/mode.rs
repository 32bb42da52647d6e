//! The names of the modes and of Mode-H's codes, as people and JSON spell them.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::Redundancy;

/// How much space a block spends on cheap repair: most in L, least in H.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    /// Only copies.
    L,
    /// Two copies of the data and of its parities.
    M,
    /// Only parities.
    H,
}

/// The code behind Mode-H's parity columns.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Code {
    /// Reed-Solomon.
    Rs,
    /// Row-diagonal parity, which always has two.
    Rdp,
}

/// Text that names no mode, or no code.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{given:?} is not a {kind}: use {choices}")]
pub struct UnknownName {
    given: String,
    kind: &'static str,
    choices: &'static str,
}

impl Mode {
    pub const ALL: [Mode; 3] = [Mode::L, Mode::M, Mode::H];

    /// The position in [`Mode::ALL`].
    pub const fn index(self) -> usize {
        self as usize
    }

    /// How many columns hold each symbol.
    pub fn copies(self, redundancy: Redundancy) -> usize {
        match self {
            Mode::L => redundancy.copies(),
            Mode::M => redundancy.copies().min(2),
            Mode::H => 1,
        }
    }

    /// How many parities make up for the losses that the copies don't.
    pub fn parities(self, redundancy: Redundancy) -> usize {
        redundancy.copies() - self.copies(redundancy)
    }

    /// What each byte of payload takes of each column, padding aside.
    pub fn column_share(self, redundancy: Redundancy, width: usize) -> f64 {
        let data = width.max(redundancy.copies()) - self.parities(redundancy);
        self.copies(redundancy) as f64 / data as f64
    }
}

impl Code {
    pub const ALL: [Code; 2] = [Code::Rs, Code::Rdp];

    /// The position in [`Code::ALL`].
    pub const fn index(self) -> usize {
        self as usize
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(["L", "M", "H"][self.index()])
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(["rs", "rdp"][self.index()])
    }
}

impl FromStr for Mode {
    type Err = UnknownName;

    fn from_str(text: &str) -> Result<Mode, UnknownName> {
        find_by_name(&Mode::ALL, text, "mode", "l, m or h")
    }
}

impl FromStr for Code {
    type Err = UnknownName;

    fn from_str(text: &str) -> Result<Code, UnknownName> {
        find_by_name(&Code::ALL, text, "code", "rs or rdp")
    }
}

fn find_by_name<T: Copy + fmt::Display>(
    all: &[T],
    text: &str,
    kind: &'static str,
    choices: &'static str,
) -> Result<T, UnknownName> {
    let named = |value: &T| value.to_string().eq_ignore_ascii_case(text);
    all.iter().copied().find(named).ok_or_else(|| UnknownName {
        given: text.to_owned(),
        kind,
        choices,
    })
}
