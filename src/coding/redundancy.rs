//! How many columns a block may lose.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// The number of drives that a pool, or one of its groups, may lose.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "u8")]
pub struct Redundancy(u8);

/// Text or a number that is no redundancy.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a redundancy; give the number of drives that may be lost: 0, 1, 2 or 3")]
pub struct UnknownRedundancy(String);

impl Default for Redundancy {
    /// That of a row which states none.
    fn default() -> Redundancy {
        Redundancy::TWO
    }
}

impl Redundancy {
    pub const NONE: Redundancy = Redundancy(0);
    pub const ONE: Redundancy = Redundancy(1);
    pub const TWO: Redundancy = Redundancy(2);
    pub const THREE: Redundancy = Redundancy(3);
    pub const ALL: [Redundancy; 4] = [Self::NONE, Self::ONE, Self::TWO, Self::THREE];

    pub fn losses(self) -> usize {
        self.0.into()
    }

    pub fn survives(self, losses: usize) -> bool {
        losses <= self.losses()
    }

    /// How many more drives may go after so many losses. `None` if those were too many.
    pub fn left_after(self, losses: usize) -> Option<usize> {
        self.losses().checked_sub(losses)
    }

    /// The fewest drives that give a block, or a commit of the log, this redundancy.
    pub fn copies(self) -> usize {
        self.losses() + 1
    }

    /// Whether so many drives are enough for a block or a commit.
    pub fn is_met_by(self, drives: usize) -> bool {
        drives >= self.copies()
    }

    /// How many columns of a Mode-H block of this width hold data, and not parity.
    pub fn data_columns(self, width: usize) -> usize {
        width.saturating_sub(self.losses())
    }
}

impl TryFrom<u8> for Redundancy {
    type Error = UnknownRedundancy;

    fn try_from(losses: u8) -> Result<Redundancy, UnknownRedundancy> {
        let known = Redundancy::ALL.get(usize::from(losses)).copied();
        known.ok_or_else(|| UnknownRedundancy(losses.to_string()))
    }
}

impl FromStr for Redundancy {
    type Err = UnknownRedundancy;

    fn from_str(text: &str) -> Result<Redundancy, UnknownRedundancy> {
        let losses = text.trim().parse::<u8>();
        losses
            .map_err(|_| UnknownRedundancy(text.to_owned()))?
            .try_into()
    }
}

impl fmt::Display for Redundancy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
