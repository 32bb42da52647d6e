//! The holes for which `fallocate` has set room aside. Snapshots have none of these rows.

use std::ops::Range;

use super::schema::{Fields, Row, TableId, sql};
use super::{Counter, Db, Inode, Limit};
use crate::coding::Mode;
use crate::error::Result;
use crate::ids::Ino;
use crate::wire::Writer;

/// Its key is its end, so a file that is filled from the start keeps replacing one row.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reservation {
    pub ino: Ino,
    pub range: Range<u64>,
}

impl Row for Reservation {
    const TABLE: TableId = TableId::Reservations;

    fn write(&self, out: &mut Writer) {
        out.int(self.ino.0)
            .int(self.range.end)
            .int(self.range.start);
    }

    fn read(fields: &mut Fields<'_>) -> Option<Reservation> {
        let (ino, end) = (Ino(fields.int()?), fields.int()?);
        let range = fields.int()?..end;
        (!range.is_empty()).then_some(Reservation { ino, range })
    }
}

/// The modes in which reserved bytes take more room than `df` counts, and their counters.
pub const RESERVED_BY_MODE: [(Mode, Counter); 2] = [
    (Mode::L, Counter::ReservedInL),
    (Mode::M, Counter::ReservedInM),
];

impl Db {
    pub fn has_reservations(&self) -> bool {
        self.counter(Counter::ReservedBytes) > 0
            || RESERVED_BY_MODE.iter().any(|it| self.counter(it.1) > 0)
    }

    /// Keeps the counters of the modes in step with an inode that is stored or deleted.
    pub fn note_reserved(&mut self, old: Option<&Inode>, new: Option<&Inode>) {
        for (mode, counter) in RESERVED_BY_MODE {
            let [old, new] = [old, new].map(|inode| {
                let inode = inode.filter(|it| it.treatment.style.mode == Some(mode));
                inode.map_or(0, |it| it.reserved_bytes as i64)
            });
            self.add(counter, new - old);
        }
    }

    /// The first reserved ranges that overlap a range of a file, whole and in order.
    pub fn reserved(&self, ino: Ino, range: Range<u64>, limit: Limit) -> Result<Vec<Range<u64>>> {
        let query = "SELECT * FROM reservations WHERE ino = ?1 AND stop > ?2 AND start < ?3
            AND stop <= coalesce((SELECT min(stop) FROM reservations WHERE ino = ?1 AND stop >= ?3), ?3)
            ORDER BY stop LIMIT ?4";
        let params = [sql(ino.0), sql(range.start), sql(range.end), limit.sql()];
        let rows: Vec<Reservation> = self.rows(query, params)?;
        Ok(rows.into_iter().map(|row| row.range).collect())
    }

    pub fn first_with_reservation(&self) -> Result<Option<Ino>> {
        let rows: Vec<Reservation> = self.rows(
            "SELECT * FROM reservations WHERE ino > 0 LIMIT ?",
            [Limit::ONE.sql()],
        )?;
        Ok(rows.first().map(|row| row.ino))
    }

    /// Adds a range that overlaps no other. The caller updates the inode.
    pub fn reserve(&mut self, ino: Ino, mut range: Range<u64>) -> Result<()> {
        self.add(Counter::ReservedBytes, (range.end - range.start) as i64);
        let before = range.start.saturating_sub(1)..range.start;
        if let Some(before) = self.reserved(ino, before, Limit::ONE)?.pop() {
            self.delete_reservation(ino, before.end)?;
            range.start = before.start;
        }
        self.put(&Reservation { ino, range })
    }

    /// Takes `cut` out of a reserved range that it overlaps, and returns how many bytes that was.
    /// The caller updates the inode.
    pub fn release(&mut self, ino: Ino, reserved: Range<u64>, cut: Range<u64>) -> Result<u64> {
        let cut = cut.start.max(reserved.start)..cut.end.min(reserved.end);
        self.add(Counter::ReservedBytes, -((cut.end - cut.start) as i64));
        if cut.end == reserved.end {
            self.delete_reservation(ino, reserved.end)?;
        }
        for range in [reserved.start..cut.start, cut.end..reserved.end] {
            if !range.is_empty() {
                self.put(&Reservation { ino, range })?;
            }
        }
        Ok(cut.end - cut.start)
    }

    fn delete_reservation(&mut self, ino: Ino, end: u64) -> Result<()> {
        self.delete(TableId::Reservations, |key| _ = key.int(ino.0).int(end))
    }
}
