//! Giving space back to the host, which can wait until the drive is turning anyway.

use std::ops::Range;

use super::DriveFile;

#[derive(Debug, PartialEq, Eq)]
pub enum Discard {
    Punch(DriveFile, Range<u64>),
    Remove(DriveFile),
}

/// Joins discards into the fewest calls, since writes wait behind them. No write may
/// come between any two of these.
pub fn merge(mut discards: Vec<Discard>) -> Vec<Discard> {
    discards.sort_by_key(|discard| match discard {
        Discard::Remove(file) => (*file, None),
        Discard::Punch(file, range) => (*file, Some(range.start)),
    });
    discards.dedup_by(|next, kept| match (kept, next) {
        (Discard::Remove(file), Discard::Remove(other) | Discard::Punch(other, _)) => file == other,
        (Discard::Punch(file, range), Discard::Punch(other, more))
            if file == other && more.start <= range.end =>
        {
            range.end = range.end.max(more.end);
            true
        }
        _ => false,
    });
    discards
}

#[cfg(test)]
mod tests {
    use super::Discard::{Punch, Remove};
    use super::*;
    use crate::ids::GroupId;

    #[test]
    fn only_touching_ranges_of_one_file_are_joined() {
        let [a, b, c] = [1, 2, 3].map(|group| DriveFile::Column(GroupId(group)));
        let discards = vec![
            Punch(b, 0..4),
            Punch(a, 4..8),
            Punch(c, 10..12),
            Punch(a, 9..10),
            Remove(b),
            Punch(a, 0..4),
            Punch(a, 5..6),
        ];
        let merged = [Punch(a, 0..8), Punch(a, 9..10), Remove(b), Punch(c, 10..12)];
        assert_eq!(merge(discards), merged);
    }
}
