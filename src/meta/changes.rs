//! Changes: the one encoding in which every table is logged and checkpointed.
//!
//! A change puts a whole row or deletes a key, so applying it twice is harmless,
//! and a checkpoint can be taken piece by piece while the rows keep changing.

use rusqlite::types::{Value, ValueRef};
use rusqlite::{Connection, params_from_iter};

use super::schema::{STATEMENTS, TABLES};
use crate::error::{Error, Result};
use crate::wire::{Reader, Writer};

/// One well-formed change, borrowed from the bytes that hold it.
pub struct Change<'a> {
    table: usize,
    deletes: bool,
    key: &'a [u8],
    fields: &'a [u8],
}

pub fn tag(table: usize, deletes: bool) -> u64 {
    table as u64 * 2 + u64::from(deletes)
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
        let (table, deletes) = (tag / 2, tag % 2 == 1);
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
        })
    }

    /// Equal for changes to the same row.
    pub(super) fn row_key(&self) -> Vec<u8> {
        [&[self.table as u8], self.key].concat()
    }

    pub(super) fn apply(&self, sql: &Connection) -> rusqlite::Result<()> {
        let table = &STATEMENTS[self.table];
        let mut reader = Reader(self.fields);
        let values = table
            .is_bytes
            .iter()
            .map_while(|kind| field(&mut reader, *kind));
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
                out.int(tag(self.table, false));
                for index in 0..table.is_bytes.len() {
                    match row.get_ref(index)? {
                        ValueRef::Blob(bytes) => out.bytes(bytes),
                        _ => out.int(row.get::<usize, i64>(index)? as u64),
                    };
                }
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
