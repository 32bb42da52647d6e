//! Which caches hold a pending write's replicas, after Hikida, Le and Yokota,
//! "A Study of Effects of Increasing Data Replicas on RAPoSDA".
//!
//! Each cache has one region for each replica. A pending write has a copy in one
//! region of as many different caches as there are replicas.
//!
//! Caches and data drives are positions from 0, not ids.

use std::fmt;
use std::str::FromStr;

/// Which cache holds the primary copy of a drive's pending writes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum CachePlacement {
    /// Disk group aggregation, formula (1): a disk group shares a cache.
    Dga,
    /// Cache striping, formula (2): drives take the caches in turn.
    #[default]
    Cs,
}

impl fmt::Display for CachePlacement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Dga => "dga",
            Self::Cs => "cs",
        })
    }
}

/// A name that is no cache placement's.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a cache placement; use dga or cs")]
pub struct UnknownPlacement(String);

impl FromStr for CachePlacement {
    type Err = UnknownPlacement;

    fn from_str(text: &str) -> Result<Self, UnknownPlacement> {
        [Self::Dga, Self::Cs]
            .into_iter()
            .find(|placement| placement.to_string().eq_ignore_ascii_case(text.trim()))
            .ok_or_else(|| UnknownPlacement(text.to_owned()))
    }
}

/// The shape of the buffers.
#[derive(Clone, Copy, Debug)]
pub struct Geometry {
    pub placement: CachePlacement,
    /// N_CM.
    pub caches: usize,
    /// N_DD. Disk groups are as small as lets each have a cache of its own.
    pub data_drives: usize,
    pub replicas: usize,
    /// A region overflows when it holds more than this.
    pub region_bytes: u64,
}

impl Geometry {
    /// The cache for each replica of what is bound for drive `primary`.
    pub fn caches_for(&self, primary: usize) -> Vec<usize> {
        (0..self.replicas)
            .map(|replica| self.region(primary, replica).cache)
            .collect()
    }

    /// The region for one replica of what is bound for drive `primary`.
    pub fn region(&self, primary: usize, replica: usize) -> Region {
        let disk_group_drives = self.data_drives.div_ceil(self.caches);
        let first = match self.placement {
            CachePlacement::Dga => primary / disk_group_drives,
            CachePlacement::Cs => primary,
        };
        let cache = (first + replica) % self.caches;
        Region { cache, replica }
    }
}

/// The part of one cache that holds one replica. Replica 0 is the primary.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Region {
    pub cache: usize,
    pub replica: usize,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn placements_parse_in_any_case() {
        assert_eq!("DGA".parse(), Ok(CachePlacement::Dga));
        assert_eq!("Cs".parse(), Ok(CachePlacement::Cs));
        assert!("lru".parse::<CachePlacement>().is_err());
    }
}
