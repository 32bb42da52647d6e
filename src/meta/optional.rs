//! A row's optional fields, as the log stores them after its other fields.
//!
//! Each has a number, and holds an integer or bytes. One that is zero or empty is left out, so a
//! new field costs the rows that don't use it nothing.

use rusqlite::types::ValueRef;

use crate::wire::{Reader, Writer};

/// Writes the optional fields of one row, in any order.
pub struct Optional<'a>(pub(super) &'a mut Writer);

impl Optional<'_> {
    fn key(&mut self, number: usize, is_bytes: bool) -> &mut Writer {
        self.0.int((number as u64 + 1) * 2 + u64::from(is_bytes))
    }

    pub fn int(&mut self, number: usize, value: u64) {
        if value != 0 {
            self.key(number, false).int(value);
        }
    }

    /// Writes the fields that are numbered from 0 on.
    pub fn ints(&mut self, values: impl IntoIterator<Item = u64>) {
        for (number, value) in values.into_iter().enumerate() {
            self.int(number, value);
        }
    }

    pub fn bytes(&mut self, number: usize, bytes: &[u8]) {
        if !bytes.is_empty() {
            self.key(number, true).bytes(bytes);
        }
    }
}

/// How a logged row lists its optional fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Listing {
    /// A count, and then that many integers. Only logs of the first releases have these.
    Counted,
    /// A key before each field, and a zero after the last.
    Numbered,
}

impl Listing {
    /// Takes a row's optional fields from `reader`, and gives each to `visit` with its number.
    /// `None` if they are malformed.
    pub(super) fn read<'a>(
        self,
        reader: &mut Reader<'a>,
        mut visit: impl FnMut(usize, ValueRef<'a>) -> Option<()>,
    ) -> Option<()> {
        if self == Listing::Counted {
            let count: u8 = reader.int()?;
            return (0..count.into()).try_for_each(|number| visit(number, field(reader, false)?));
        }
        while let key @ 1.. = reader.int::<usize>()? {
            visit((key / 2).checked_sub(1)?, field(reader, key % 2 == 1)?)?;
        }
        Some(())
    }
}

/// Takes one field from `reader`.
pub(super) fn field<'a>(reader: &mut Reader<'a>, is_bytes: bool) -> Option<ValueRef<'a>> {
    Some(if is_bytes {
        ValueRef::Blob(reader.bytes()?)
    } else {
        ValueRef::Integer(reader.int::<u64>()? as i64)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(listing: Listing, bytes: &[u8]) -> Option<Vec<(usize, ValueRef<'_>)>> {
        let mut fields = Vec::new();
        let keep = |number, value| {
            fields.push((number, value));
            Some(())
        };
        listing.read(&mut Reader(bytes), keep).map(|()| fields)
    }

    #[test]
    fn fields_keep_their_numbers_and_those_that_are_zero_or_empty_take_no_room() {
        let mut out = Writer::default();
        let mut optional = Optional(&mut out);
        optional.bytes(200, b"key");
        optional.ints([0, 7]);
        optional.bytes(2, b"");
        assert_eq!(out.0.len(), 8);
        assert_eq!(read(Listing::Numbered, &out.0), None);
        assert_eq!(
            read(Listing::Numbered, &out.int(0_u8).0).unwrap(),
            [(200, ValueRef::Blob(b"key")), (1, ValueRef::Integer(7))]
        );
    }

    #[test]
    fn counted_fields_are_numbered_by_their_place() {
        assert_eq!(
            read(Listing::Counted, &[2, 0, 9]).unwrap(),
            [(0, ValueRef::Integer(0)), (1, ValueRef::Integer(9))]
        );
    }
}
