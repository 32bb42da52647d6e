//! Giving space back to the host, which can wait until the drive is turning anyway.

use std::ops::Range;

use super::DriveFile;

#[derive(Debug, PartialEq, Eq)]
pub enum Tidy {
    Punch(DriveFile, Range<u64>),
    Remove(DriveFile),
}

/// The same work in the fewest calls, since writes wait behind it. No write may
/// come between any two of these.
pub fn merge(mut tidies: Vec<Tidy>) -> Vec<Tidy> {
    tidies.sort_by_key(|tidy| match tidy {
        Tidy::Remove(file) => (*file, None),
        Tidy::Punch(file, range) => (*file, Some(range.start)),
    });
    tidies.dedup_by(|next, kept| match (kept, next) {
        (Tidy::Remove(file), Tidy::Remove(other) | Tidy::Punch(other, _)) => file == other,
        (Tidy::Punch(file, range), Tidy::Punch(other, more))
            if file == other && more.start <= range.end =>
        {
            range.end = range.end.max(more.end);
            true
        }
        _ => false,
    });
    tidies
}

#[cfg(test)]
mod tests {
    use super::Tidy::{Punch, Remove};
    use super::*;
    use crate::ids::GroupId;

    #[test]
    fn only_touching_ranges_of_one_file_are_joined() {
        let [a, b, c] = [1, 2, 3].map(|group| DriveFile::Column(GroupId(group)));
        let tidies = vec![
            Punch(b, 0..4),
            Punch(a, 4..8),
            Punch(c, 10..12),
            Punch(a, 9..10),
            Remove(b),
            Punch(a, 0..4),
            Punch(a, 5..6),
        ];
        let merged = [Punch(a, 0..8), Punch(a, 9..10), Remove(b), Punch(c, 10..12)];
        assert_eq!(merge(tidies), merged);
    }
}
