//! Changes: the one encoding in which every table is logged and checkpointed.
//!
//! A change puts a whole row or deletes a key, so applying it twice is harmless,
//! and a checkpoint can be taken piece by piece while the rows keep changing.

use rusqlite::types::{Value, ValueRef};
use rusqlite::{Connection, params_from_iter};

use super::queries::PROTECTION_IDS;
use super::schema::{Optional, STATEMENTS, TABLES, TableId};
use crate::error::{Error, Result};
use crate::ids::SnapshotId;
use crate::wire::{Reader, Writer};

/// This plus a table's number is the tag of a row with optional fields.
const WIDE_TAG: usize = 64;

/// One well-formed change, borrowed from the bytes that hold it.
pub struct Change<'a> {
    table: usize,
    deletes: bool,
    key: &'a [u8],
    fields: &'a [u8],
    optional: Optional,
}

/// Writes a change that puts a row, of which `fields` writes all but the optional fields.
pub fn write_put(
    out: &mut Writer,
    table: usize,
    optional: Optional,
    fields: impl FnOnce(&mut Writer),
) {
    let Some(last) = optional.iter().rposition(|value| *value != 0) else {
        return fields(out.int(table as u64 * 2));
    };
    fields(out.int((WIDE_TAG + table) as u64));
    out.int(last as u64 + 1);
    optional[..=last]
        .iter()
        .for_each(|value| _ = out.int(*value));
}

pub fn write_delete(out: &mut Writer, table: usize, key: impl FnOnce(&mut Writer)) {
    key(out.int(table as u64 * 2 + 1));
}

/// Fields that only a later program knows are skipped. Its flags keep this one from writing.
fn read_optional(reader: &mut Reader<'_>) -> Option<Optional> {
    let mut optional = Optional::default();
    for index in 0..reader.int::<u8>()? {
        let value: u64 = reader.int()?;
        if let Some(known) = optional.get_mut(usize::from(index)) {
            *known = value;
        }
    }
    Some(optional)
}

fn field<'a>(reader: &mut Reader<'a>, is_bytes: bool) -> Option<ValueRef<'a>> {
    Some(match is_bytes {
        true => ValueRef::Blob(reader.bytes()?),
        false => ValueRef::Integer(reader.int::<u64>()? as i64),
    })
}

impl<'a> Change<'a> {
    /// Takes the next change from `reader`. `None` if it is malformed.
    pub fn parse(reader: &mut Reader<'a>) -> Option<Change<'a>> {
        let tag: usize = reader.int()?;
        let (table, deletes) = match tag.checked_sub(WIDE_TAG) {
            Some(table) => (table, false),
            None => (tag / 2, tag % 2 == 1),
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
            optional: match tag >= WIDE_TAG {
                true => read_optional(reader)?,
                false => Optional::default(),
            },
        })
    }

    /// Equal for changes to the same row.
    pub(super) fn row_key(&self) -> Vec<u8> {
        [&[self.table as u8], self.key].concat()
    }

    /// One of the integers that its key starts with.
    pub(super) fn key_int(&self, index: usize) -> Option<u64> {
        Some(self.values(self.key).nth(index)?.as_i64().ok()? as u64)
    }

    /// A change that puts the same row into `old`, its table of old rows.
    pub(super) fn as_old(&self, old: TableId, died: SnapshotId) -> Vec<u8> {
        let mut out = Writer::default();
        write_put(&mut out, old as usize, self.optional, |out| {
            out.0.extend_from_slice(self.key);
            (out.int(died.0).0).extend_from_slice(&self.fields[self.key.len()..]);
        });
        out.0
    }

    /// The row that this change would replace or delete, as a change that puts it, if it
    /// was born before a snapshot.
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
        (rows.next()?.map(|row| dump_row(&mut out, self.table, row)))
            .transpose()
            .map(|found| found.map(|()| out.0))
    }

    fn values(&self, fields: &'a [u8]) -> impl Iterator<Item = ValueRef<'a>> {
        let mut reader = Reader(fields);
        let kinds = STATEMENTS[self.table].is_bytes.iter();
        kinds.map_while(move |kind| field(&mut reader, *kind))
    }

    pub(super) fn apply(&self, sql: &Connection) -> rusqlite::Result<()> {
        let table = &STATEMENTS[self.table];
        let values = self.values(self.fields);
        let optional = self.optional.map(|value| ValueRef::Integer(value as i64));
        let optional_fields = if self.deletes {
            0
        } else {
            table.optional_fields
        };
        let values = values.chain(optional.into_iter().take(optional_fields));
        sql.prepare_cached(if self.deletes {
            &table.delete
        } else {
            &table.put
        })?
        .execute(params_from_iter(values))?;
        Ok(())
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

/// Whether any of them changes a drive's row, or the pool's protection from its loss.
pub(super) fn change_drives(changes: &[u8]) -> bool {
    let mut reader = Reader(changes);
    std::iter::from_fn(|| Change::parse(&mut reader)).any(|change| {
        change.table == TableId::Drives as usize
            || (change.table == TableId::Counters as usize
                && (change.key_int(0)).is_some_and(|id| PROTECTION_IDS.contains(&id)))
    })
}

fn dump_row(out: &mut Writer, table: usize, row: &rusqlite::Row<'_>) -> rusqlite::Result<()> {
    let (fixed_fields, mut optional) = (STATEMENTS[table].is_bytes.len(), Optional::default());
    let int = |index: usize| row.get::<usize, i64>(index).map(|value| value as u64);
    for (index, value) in optional[..STATEMENTS[table].optional_fields]
        .iter_mut()
        .enumerate()
    {
        *value = int(fixed_fields + index)?;
    }
    let mut written: rusqlite::Result<()> = Ok(());
    write_put(out, table, optional, |out| {
        written = (0..fixed_fields).try_for_each(|index| {
            match row.get_ref(index)? {
                ValueRef::Blob(bytes) => out.bytes(bytes),
                _ => out.int(int(index)?),
            };
            Ok(())
        });
    });
    written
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
