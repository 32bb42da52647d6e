//! Which mode a new block gets, and which old blocks to re-encode.
//!
//! `adaptive` writes a mode only while *all* the pool's data would fit in it
//! below that mode's limit. So the room that re-encoding frees is never spent on
//! blocks that must be re-encoded in turn, and filling a pool writes at most
//! about 0.5 of its raw size in L, 0.8 in M and 1.0 in H.
//!
//! No writer waits for spare copies: while the drives hold writers up, it writes H, which
//! takes the fewest bytes. Those blocks are raised to a lighter mode once the pool is idle.
//!
//! Time is a duration since any fixed start.

mod ingest;
#[cfg(test)]
mod tests;

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::coding::{Mode, Redundancy};
pub use ingest::Ingest;

/// New blocks are L below this share of the raw space.
const L_LIMIT: f64 = 0.50;
/// New blocks are M below this share.
const M_LIMIT: f64 = 0.80;
/// L goes to M before the pool reaches `M_LIMIT`, so that writers can stay in M.
const L_TO_M: Band = Band {
    low: 0.70,
    high: 0.75,
};
/// H is dear to repair, so blocks go there later.
const DOWN_TO_H: Band = Band {
    low: 0.80,
    high: 0.85,
};
/// Where not all of H fits in M, as much goes back as this band allows.
const H_TO_M: Band = Band {
    low: 0.60,
    high: 0.70,
};
/// All of H goes back if the pool, wholly in M, would be below this share.
const ALL_BACK_TO_M: f64 = 0.75;

/// Work starts at one end of a band and goes on until the other.
struct Band {
    low: f64,
    high: f64,
}

/// How a pool picks modes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Policy {
    /// By free space, re-encoding as that changes.
    #[default]
    Adaptive,
    /// By pair matching: see [`super::pairing`].
    Paper,
    L,
    M,
    H,
}

impl Policy {
    pub const ALL: [Policy; 5] = [Self::Adaptive, Self::Paper, Self::L, Self::M, Self::H];

    /// The mode of every block, if the policy has only one.
    pub fn fixed_mode(self) -> Option<Mode> {
        match self {
            Self::Adaptive | Self::Paper => None,
            Self::L => Some(Mode::L),
            Self::M => Some(Mode::M),
            Self::H => Some(Mode::H),
        }
    }

    /// The mode for a block written now. `Paper` answers H, which it uses for
    /// blocks that pair matching can't place.
    pub fn mode_for(self, fill: &Fill, ingest: &Ingest, now: Duration) -> Mode {
        if self != Self::Adaptive {
            return self.fixed_mode().unwrap_or(Mode::H);
        }
        let coming_bytes = ingest.projected_bytes(now);
        fill.distinct(if ingest.is_held(now) {
            Mode::H
        } else if fill.l_will_last(coming_bytes) {
            Mode::L
        } else if fill.m_will_last(coming_bytes) && fill.share() < M_LIMIT {
            Mode::M
        } else {
            Mode::H
        })
    }

    /// About how many compressed bytes upkeep will raise to a lighter mode, once the pool is idle.
    pub fn bytes_to_raise(self, fill: &Fill) -> u64 {
        let h_bytes = fill.coded_bytes();
        match self.fixed_mode() {
            Some(mode) => fill.payload_bytes[mode.index() + 1..].iter().sum(),
            None if self == Self::Paper || Reencoder::default().upward(fill).is_none() => 0,
            None if fill.share_all_in(Mode::M, 0) < ALL_BACK_TO_M => h_bytes,
            None => {
                let room_bytes = (H_TO_M.high - fill.share()) * fill.capacity_bytes as f64;
                let growth = fill.expansion(Mode::M) - fill.expansion(Mode::H);
                h_bytes.min((room_bytes / growth) as u64)
            }
        }
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Adaptive => "adaptive",
            Self::Paper => "paper",
            Self::L => "l",
            Self::M => "m",
            Self::H => "h",
        })
    }
}

/// A name that is no policy's.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a policy; use adaptive, paper, l, m or h")]
pub struct UnknownPolicy(String);

impl FromStr for Policy {
    type Err = UnknownPolicy;

    fn from_str(text: &str) -> Result<Self, UnknownPolicy> {
        Self::ALL
            .into_iter()
            .find(|policy| policy.to_string().eq_ignore_ascii_case(text.trim()))
            .ok_or_else(|| UnknownPolicy(text.to_owned()))
    }
}

/// How full a pool is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fill {
    /// Raw bytes that the drives can hold.
    pub capacity_bytes: u64,
    /// Raw bytes in use.
    pub used_bytes: u64,
    /// Compressed bytes in each mode, by [`Mode::index`].
    pub payload_bytes: [u64; 3],
    /// The part of Mode-H that is in groups of whole copies, which no other mode would better.
    pub mirrored_bytes: u64,
    pub redundancy: Redundancy,
    pub width: usize,
}

impl Fill {
    /// The share of the raw space in use.
    pub fn share(&self) -> f64 {
        self.share_of(self.used_bytes as f64)
    }

    fn coded_bytes(&self) -> u64 {
        self.payload_bytes[Mode::H.index()].saturating_sub(self.mirrored_bytes)
    }

    fn share_of(&self, raw_bytes: f64) -> f64 {
        match self.capacity_bytes {
            0 => 1.0,
            capacity_bytes => raw_bytes / capacity_bytes as f64,
        }
    }

    /// The share in use if every block were in `mode`, and `coming_bytes` more.
    fn share_all_in(&self, mode: Mode, coming_bytes: u64) -> f64 {
        let growth = |from: Mode| {
            self.payload_bytes[from.index()] as f64 * (self.expansion(mode) - self.expansion(from))
        };
        let recoded = self.used_bytes as f64 + Mode::ALL.into_iter().map(growth).sum::<f64>();
        self.share_of(recoded + coming_bytes as f64 * self.expansion(mode))
    }

    fn l_will_last(&self, coming_bytes: u64) -> bool {
        self.share_all_in(Mode::L, coming_bytes) < L_LIMIT
    }

    fn m_will_last(&self, coming_bytes: u64) -> bool {
        self.share_all_in(Mode::M, coming_bytes) < M_LIMIT
    }

    /// Raw bytes for each compressed byte, padding aside.
    fn expansion(&self, mode: Mode) -> f64 {
        let width = self.width.max(self.redundancy.copies());
        width as f64 * mode.column_share(self.redundancy, width)
    }

    /// The mode to use for `mode`, where several are laid out alike. In a mirror, or with no
    /// redundancy, all three are. With a redundancy of 1, M is the same as L.
    fn distinct(&self, mode: Mode) -> Mode {
        match (mode, self.redundancy) {
            (_, Redundancy::NONE) => Mode::H,
            _ if self.width <= self.redundancy.copies() => Mode::H,
            (Mode::M, Redundancy::ONE) => Mode::L,
            _ => mode,
        }
    }

    fn holds(&self, mode: Mode) -> bool {
        self.payload_bytes[mode.index()] > 0
    }
}

/// Re-encode one block that is in mode `from`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Conversion {
    pub from: Mode,
    pub to: Mode,
}

impl Conversion {
    /// The next re-encoding for a pool whose blocks should all be in one mode. The ones
    /// that free room come first.
    pub fn towards(to: Mode, fill: &Fill) -> Option<Conversion> {
        let from = Mode::ALL
            .into_iter()
            .find(|&from| from != to && fill.holds(from))?;
        Some(Conversion { from, to })
    }

    pub fn shrinks(self) -> bool {
        self.from.index() < self.to.index()
    }
}

/// Steers the background re-encoding of an `adaptive` pool.
#[derive(Clone, Debug, Default)]
pub struct Reencoder {
    last: Option<Conversion>,
}

impl Reencoder {
    /// The re-encoding to do next, if any. Ask again after each block.
    pub fn next(
        &mut self,
        fill: &Fill,
        ingest: &Ingest,
        now: Duration,
        idle: bool,
    ) -> Option<Conversion> {
        let coming_bytes = ingest.projected_bytes(now);
        let quiet = idle && coming_bytes == 0 && !ingest.is_moving(now);
        self.last = self
            .downward(fill, coming_bytes)
            .or_else(|| self.upward(fill).filter(|_| quiet));
        self.last
    }

    /// The re-encoding that frees most, for a writer that is out of room.
    /// `None` means that the pool is really full.
    pub fn urgent(fill: &Fill) -> Option<Conversion> {
        let from = [Mode::L, Mode::M].into_iter().find(|&m| fill.holds(m))?;
        Some(Conversion { from, to: Mode::H })
    }

    fn downward(&self, fill: &Fill, coming_bytes: u64) -> Option<Conversion> {
        let (conversion, band) = if fill.holds(Mode::L)
            && fill.distinct(Mode::M) == Mode::M
            && fill.m_will_last(coming_bytes)
        {
            let (from, to) = (Mode::L, Mode::M);
            (Conversion { from, to }, L_TO_M)
        } else {
            (Self::urgent(fill)?, DOWN_TO_H)
        };
        let under_way = self
            .last
            .is_some_and(|last| last.from != Mode::H && last.to == conversion.to);
        let limit = if under_way { band.low } else { band.high };
        (fill.share() > limit && fill.distinct(conversion.from) != Mode::H).then_some(conversion)
    }

    fn upward(&self, fill: &Fill) -> Option<Conversion> {
        let (from, to) = (
            Mode::H,
            fill.distinct(if fill.l_will_last(0) {
                Mode::L
            } else {
                Mode::M
            }),
        );
        let under_way = self.last.is_some_and(|last| last.from == from);
        let limit = if under_way { H_TO_M.high } else { H_TO_M.low };
        let roomy = fill.share() < limit || fill.share_all_in(to, 0) < ALL_BACK_TO_M;
        (roomy && from != to && fill.coded_bytes() > 0).then_some(Conversion { from, to })
    }
}
