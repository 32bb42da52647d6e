//! Changes: the one encoding in which every table is logged and checkpointed.
//!
//! A change puts a whole row or deletes a key, so applying it twice is harmless,
//! and a checkpoint can be taken piece by piece while the rows keep changing.

use rusqlite::types::{Value, ValueRef};
use rusqlite::{Connection, params_from_iter};

use super::counter::Counter;
use super::counter_ids::PROTECTION_IDS;
use super::optional::{Listing, Optional, field};
use super::schema::{STATEMENTS, TABLES, TableId};
use crate::error::{Error, Result};
use crate::ids::SnapshotId;
use crate::wire::{Reader, Writer};

/// A row with optional fields is tagged with its table's number plus one of these two constants.
const COUNTED_TAG: usize = 64;
const NUMBERED_TAG: usize = 96;

/// One well-formed change, borrowed from the bytes that hold it.
pub struct Change<'a> {
    table: usize,
    deletes: bool,
    key: &'a [u8],
    fields: &'a [u8],
    optional: Option<(Listing, &'a [u8])>,
}

/// Writes a change that puts a row. `fields` writes all but the optional fields.
pub fn write_put(
    out: &mut Writer,
    table: usize,
    fields: impl FnOnce(&mut Writer),
    optional: impl FnOnce(&mut Optional<'_>),
) {
    let tag_at = out.0.len();
    fields(out.int(table as u64 * 2));
    let fields_end = out.0.len();
    optional(&mut Optional(out));
    if out.0.len() > fields_end {
        // Every tag is below 128, and so takes one byte.
        out.0[tag_at] = (NUMBERED_TAG + table) as u8;
        out.int(0_u8);
    }
}

pub(super) fn is_secret_table(table: usize) -> bool {
    use TableId::{Blocks, Counters, Drives, Epochs, Groups, Sections, Settings};
    [Counters, Settings, Drives, Groups, Blocks, Epochs, Sections]
        .iter()
        .all(|it| *it as usize != table)
}

fn write_optional(out: &mut Optional<'_>, number: usize, value: ValueRef<'_>) {
    match value {
        ValueRef::Blob(bytes) => out.bytes(number, bytes),
        _ => out.int(number, value.as_i64().unwrap_or(0) as u64),
    }
}

pub fn write_delete(out: &mut Writer, table: usize, key: impl FnOnce(&mut Writer)) {
    key(out.int(table as u64 * 2 + 1));
}

/// Takes the optional fields of a row of `table`. Unknown fields are accepted: they are from a
/// later release, whose feature flags keep this one from writing the row back without them.
fn take_optional<'a>(reader: &mut Reader<'a>, table: usize, listing: Listing) -> Option<&'a [u8]> {
    let start = reader.0;
    listing.read(reader, |number, value| {
        let known = STATEMENTS[table].optional_is_bytes.get(number);
        let is_bytes = matches!(value, ValueRef::Blob(_));
        known.is_none_or(|known| *known == is_bytes).then_some(())
    })?;
    Some(&start[..start.len() - reader.0.len()])
}

impl<'a> Change<'a> {
    /// Takes the next change from `reader`. `None` if it is malformed.
    pub fn parse(reader: &mut Reader<'a>) -> Option<Change<'a>> {
        let tag: usize = reader.int()?;
        let (table, deletes, listing) = match tag {
            NUMBERED_TAG.. => (tag - NUMBERED_TAG, false, Some(Listing::Numbered)),
            COUNTED_TAG.. => (tag - COUNTED_TAG, false, Some(Listing::Counted)),
            _ => (tag / 2, tag % 2 == 1, None),
        };
        let (key, values) = STATEMENTS
            .get(table)?
            .is_bytes
            .split_at(TABLES[table].key_fields);
        let start = reader.0;
        let mut span = |kinds: &[bool]| -> Option<&'a [u8]> {
            kinds
                .iter()
                .try_for_each(|kind| field(reader, *kind).map(drop))?;
            Some(&start[..start.len() - reader.0.len()])
        };
        Some(Change {
            table,
            deletes,
            key: span(key)?,
            fields: span(if deletes { &[] } else { values })?,
            optional: match listing {
                Some(listing) => Some((listing, take_optional(reader, table, listing)?)),
                None => None,
            },
        })
    }

    /// Bytes that identify the row, so that two changes to one row have the same key.
    pub(super) fn row_key(&self) -> Vec<u8> {
        [&[self.table as u8], self.key].concat()
    }

    /// Whether it tells of the tree, and so is sealed in an encrypted pool.
    pub(super) fn is_secret(&self) -> bool {
        if self.table == TableId::Counters as usize {
            return self.key_int(0).is_some_and(Counter::is_sealed);
        }
        is_secret_table(self.table)
    }

    /// The sealed bytes, if it is a section.
    pub(super) fn section(&self) -> Option<&'a [u8]> {
        let is_section = self.table == TableId::Sections as usize;
        is_section.then(|| self.values(self.fields).nth(1)?.as_blob().ok())?
    }

    /// Field number `index` of the row's key, if that is an integer.
    pub(super) fn key_int(&self, index: usize) -> Option<u64> {
        Some(self.values(self.key).nth(index)?.as_i64().ok()? as u64)
    }

    /// A change that puts the same row into `old`, its table of old rows.
    pub(super) fn as_old(&self, old: TableId, died: SnapshotId) -> Vec<u8> {
        let mut out = Writer::default();
        let fields = |out: &mut Writer| {
            out.0.extend_from_slice(self.key);
            out.int(died.0);
            out.0.extend_from_slice(&self.fields[self.key.len()..]);
        };
        write_put(&mut out, old as usize, fields, |out| {
            self.visit_optional(|number, value| write_optional(out, number, value));
        });
        out.0
    }

    /// The row that this change would replace or delete, encoded as a change that puts it. `None`
    /// unless there is such a row and it was born before the snapshot `before`.
    pub(super) fn displaced(
        &self,
        sql: &Connection,
        before: SnapshotId,
    ) -> rusqlite::Result<Option<Vec<u8>>> {
        let key = self
            .values(self.key)
            .chain([ValueRef::Integer(before.0 as i64)]);
        let mut statement = sql.prepare_cached(&STATEMENTS[self.table].born_before)?;
        let mut rows = statement.query(params_from_iter(key))?;
        let mut out = Writer::default();
        rows.next()?
            .map(|row| dump_row(&mut out, self.table, row))
            .transpose()
            .map(|found| found.map(|()| out.0))
    }

    fn values(&self, fields: &'a [u8]) -> impl Iterator<Item = ValueRef<'a>> {
        let mut reader = Reader(fields);
        let kinds = STATEMENTS[self.table].is_bytes.iter();
        kinds.map_while(move |kind| field(&mut reader, *kind))
    }

    fn visit_optional(&self, mut visit: impl FnMut(usize, ValueRef<'a>)) {
        if let Some((listing, fields)) = self.optional {
            listing.read(&mut Reader(fields), |number, value| {
                visit(number, value);
                Some(())
            });
        }
    }

    pub(super) fn apply(&self, sql: &Connection) -> rusqlite::Result<()> {
        let table = &STATEMENTS[self.table];
        let values = self.values(self.fields);
        if self.deletes {
            let mut delete = sql.prepare_cached(&table.delete)?;
            return delete.execute(params_from_iter(values)).map(drop);
        }
        let left_out = |is_bytes: &bool| {
            if *is_bytes {
                ValueRef::Blob(&[])
            } else {
                ValueRef::Integer(0)
            }
        };
        let mut optional: Vec<ValueRef<'a>> =
            table.optional_is_bytes.iter().map(left_out).collect();
        self.visit_optional(|number, value| {
            if let Some(known) = optional.get_mut(number) {
                *known = value;
            }
        });
        let mut put = sql.prepare_cached(&table.put)?;
        put.execute(params_from_iter(values.chain(optional)))
            .map(drop)
    }
}

pub(super) fn parse_next<'a>(reader: &mut Reader<'a>) -> Result<Change<'a>> {
    Change::parse(reader).ok_or_else(|| Error::Corrupt("a logged change is malformed".into()))
}

pub(super) fn apply_all(sql: &Connection, changes: &[u8]) -> Result<()> {
    let mut reader = Reader(changes);
    while !reader.is_empty() {
        parse_next(&mut reader)?.apply(sql)?;
    }
    Ok(())
}

/// Whether any of `changes` touches a drive's row, or the pool's protection from a drive's loss.
pub(super) fn change_drives(changes: &[u8]) -> bool {
    let mut reader = Reader(changes);
    std::iter::from_fn(|| Change::parse(&mut reader)).any(|change| {
        change.table == TableId::Drives as usize
            || change.table == TableId::Settings as usize
            || (change.table == TableId::Counters as usize
                && change
                    .key_int(0)
                    .is_some_and(|id| PROTECTION_IDS.contains(&id)))
    })
}

fn dump_row(out: &mut Writer, table: usize, row: &rusqlite::Row<'_>) -> rusqlite::Result<()> {
    let statements = &STATEMENTS[table];
    let columns = 0..statements.is_bytes.len() + statements.optional_is_bytes.len();
    let values = columns.map(|index| row.get_ref(index));
    let values = values.collect::<rusqlite::Result<Vec<ValueRef<'_>>>>()?;
    let (fixed, optional) = values.split_at(statements.is_bytes.len());
    let fields = |out: &mut Writer| {
        for value in fixed {
            match value {
                ValueRef::Blob(bytes) => out.bytes(bytes),
                _ => out.int(value.as_i64().unwrap_or(0) as u64),
            };
        }
    };
    write_put(out, table, fields, |out| {
        for (number, value) in optional.iter().enumerate() {
            write_optional(out, number, *value);
        }
    });
    Ok(())
}

/// How far a checkpoint has come.
#[derive(Clone, Default)]
pub struct DumpCursor {
    table: usize,
    last_key: Option<Vec<Value>>,
}

impl DumpCursor {
    pub fn is_done(&self) -> bool {
        self.table == TABLES.len()
    }

    /// The next rows as changes: `limit_bytes` of them, or all that remain.
    pub(super) fn next(&mut self, sql: &Connection, limit_bytes: usize) -> Result<Vec<u8>> {
        let mut out = Writer::default();
        while !self.is_done() {
            let (table, key_fields) = (&STATEMENTS[self.table], TABLES[self.table].key_fields);
            let before_all = || vec![Value::Integer(-1); key_fields];
            let after = self.last_key.take().unwrap_or_else(before_all);
            let mut statement = sql.prepare_cached(&table.dump)?;
            let mut rows = statement.query(params_from_iter(after))?;
            while let Some(row) = rows.next()? {
                dump_row(&mut out, self.table, row)?;
                if out.0.len() >= limit_bytes {
                    let key = (0..key_fields).map(|index| row.get(index));
                    self.last_key = Some(key.collect::<rusqlite::Result<Vec<Value>>>()?);
                    return Ok(out.0);
                }
            }
            self.table += 1;
        }
        Ok(out.0)
    }
}
